"""The tutorials and their solutions run from top to bottom, and are stored fit to show."""

import re

import nbformat
import pytest
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell
from refresh import FOLDER, TUTORIALS, execute, read, run_with_solutions, solutions_of, tidy

NUMBERED = {int(path.name[:2]): path for path in TUTORIALS}


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.stem}")


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def printed(cells):
    return "".join(o.get("text", "") for cell in cells for o in tidy(cell.get("outputs", [])))


@each([NUMBERED[1]])
def test_runs_quietly_and_draws(path, tmp_path):
    notebook = read(path)
    execute(notebook.cells, tmp_path)
    assert pictures(notebook) == pictures(read(path)) >= 2


@pytest.mark.slow
@each(TUTORIALS)
def test_runs_with_its_solutions(path, tmp_path):
    tutorial, solutions = run_with_solutions(path, tmp_path)
    assert pictures(tutorial) == pictures(read(path)) >= 2
    assert pictures(solutions) == pictures(read(solutions_of(path)))


@pytest.mark.slow
def test_solutions_run_on_their_own():
    path = solutions_of(NUMBERED[1])
    notebook = read(path)
    execute(notebook.cells, path.parent)
    assert notebook.cells[1].outputs == []
    assert "H2 norms" in printed(notebook.cells)


@pytest.mark.slow
def test_the_pid_tutorial_runs_without_slycot(tmp_path):
    cells = [new_code_cell("import sys; sys.modules['slycot'] = None"), *read(NUMBERED[7]).cells]
    execute(cells, tmp_path)
    assert "mixsyn is left out" in printed(cells)


@each(TUTORIALS + [solutions_of(path) for path in TUTORIALS])
def test_is_stored_with_small_clean_outputs(path):
    notebook = read(path)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Run tutorials/refresh.py."
    assert outputs(notebook) and path.stat().st_size < 150_000
    assert not any("execution" in cell.metadata for cell in notebook.cells)
    for output in outputs(notebook):
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"[\r\x1b]|\.py\b| at 0x", text)


@each(TUTORIALS + [solutions_of(path) for path in TUTORIALS])
def test_every_figure_has_alt_text_of_its_own(path):
    for cell in read(path).cells:
        drawn = sum("image/png" in output.get("data", {}) for output in cell.get("outputs", []))
        alt = cell.metadata.get("mystnb", {}).get("image", {}).get("alt", "")
        is_sentence = len(alt.split()) >= 5 and alt.endswith(".")
        assert drawn == is_sentence, f"See tutorials/README.md on alt text for:\n{cell.source}"


@each(TUTORIALS)
def test_every_exercise_has_a_solution(path):
    exercises = read(path).cells[-1].source.partition("## Exercises")[2]
    solutions = read(solutions_of(path)).cells
    text = "\n".join(cell.source for cell in solutions)
    asked = re.findall(r"^(\d)\. ", exercises, flags=re.MULTILINE)
    assert asked == re.findall(r"^## Exercise (\d)", text, flags=re.MULTILINE) == ["1", "2", "3"]
    assert solutions[1].source == f"%%capture\n%run ../{path.name}"


def test_the_table_lists_every_tutorial():
    page = (FOLDER.parent / "docs" / "tutorials.md").read_text(encoding="utf-8")
    listed = re.findall(r"\[(.+)\]\(\.\./tutorials/(\w+\.ipynb)\)", page)
    titles = [read(path).cells[0].source.splitlines()[0].removeprefix("# ") for path in TUTORIALS]
    assert listed == list(zip(titles, (path.name for path in TUTORIALS), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "source, error, words",
    [
        ("import warnings; warnings.warn('look here')", RuntimeError, "UserWarning: look here"),
        ("1 / 0", CellExecutionError, "ZeroDivisionError"),
    ],
)
def test_a_warning_or_an_error_would_be_noticed(source, error, words, tmp_path):
    with pytest.raises(error, match=words):
        execute([new_code_cell(source)], tmp_path)


@pytest.mark.slow
def test_a_progress_bar_is_not_stored(tmp_path):
    bar = "for _ in tqdm.trange(2, file=sys.stdout, leave=False): pass"
    cell = new_code_cell(f"import sys, tqdm\nprint('before')\n{bar}\nprint('after')")
    execute([cell], tmp_path)
    assert any("\r" in output.text for output in cell.outputs)
    assert printed([cell]) == "before\nafter\n"
