"""Run the tutorials and their solutions, and store their outputs.

python tutorials/refresh.py        # all of them
python tutorials/refresh.py 2 7    # only these
"""

import base64
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parent
TUTORIALS = sorted(FOLDER.glob("*.ipynb"))
PROGRESS_BAR = re.compile(r"\r[^\n]*\r")  # it ends by wiping its line


def read(path):
    return nbformat.read(path, as_version=4)


def solutions_of(path):
    return path.parent / "solutions" / path.name


def execute(cells, folder):
    """Run the cells in `folder` with this interpreter. An error or a warning raises."""
    with tempfile.TemporaryDirectory() as scratch:
        kernel = Path(scratch, "current")
        kernel.mkdir()
        (kernel / "matplotlibrc").write_text("figure.dpi: 72\n")
        specification = {
            "argv": [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
            "display_name": "current",
            "language": "python",
            "env": {
                "IPYTHONDIR": str(kernel / "ipython"),
                "MATPLOTLIBRC": str(kernel / "matplotlibrc"),
                "MPLBACKEND": "module://matplotlib_inline.backend_inline",
                "OMP_NUM_THREADS": "1",
                "OPENBLAS_NUM_THREADS": "1",
            },
        }
        (kernel / "kernel.json").write_text(json.dumps(specification))
        manager = AsyncKernelManager(
            kernel_name="current", kernel_spec_manager=KernelSpecManager(kernel_dirs=[scratch])
        )
        notebook = nbformat.v4.new_notebook()
        notebook.cells = cells
        options = {"timeout": 300, "record_timing": False, "coalesce_streams": False}
        NotebookClient(notebook, km=manager, **options).execute(cwd=str(folder), cleanup_kc=True)
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    if noise := "".join(output.text for output in outputs if output.get("name") == "stderr"):
        raise RuntimeError(f"A cell wrote to stderr:\n{noise}")


def run_with_solutions(path, folder):
    """Return a tutorial and its solutions, run in one kernel in place of the latter's %run."""
    tutorial, solutions = read(path), read(solutions_of(path))
    execute(tutorial.cells + [c for c in solutions.cells if "%run" not in c.source], folder)
    return tutorial, solutions


def with_palette(png):
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    image = image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(buffer := io.BytesIO(), "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def tidy(outputs):
    """Return the outputs without progress bars, with joined text and with smaller pictures."""
    kept = []
    for output in outputs:
        data = output.get("data", {})
        if "image/png" in data:
            data["image/png"] = with_palette(data["image/png"])
        if "text" in output and kept and "text" in kept[-1]:
            kept[-1].text += output.text
        elif "application/vnd.jupyter.widget-view+json" not in data:
            kept.append(output)
    for output in kept:
        if "text" in output:
            output.text = PROGRESS_BAR.sub("", output.text)
    return [output for output in kept if output.get("text") != ""]


def store(notebook, path):
    for count, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        cell.outputs, cell.execution_count = tidy(cell.outputs), count
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
    nbformat.write(notebook, path)
    print(f"{path.stat().st_size / 1000:4.0f} kB  {path.relative_to(FOLDER)}", flush=True)


if __name__ == "__main__":
    numbered = {str(int(path.name[:2])): path for path in TUTORIALS}
    if not set(sys.argv[1:]) <= set(numbered):
        sys.exit(__doc__)
    for path in (numbered[number] for number in sys.argv[1:] or numbered):
        with tempfile.TemporaryDirectory() as folder:
            tutorial, solutions = run_with_solutions(path, folder)
        store(tutorial, path)
        store(solutions, solutions_of(path))
