"""Copy the tutorials to docs/tutorials/, since Sphinx reads only its own folder.

Links between pages and notebooks are written for the repository, and are redirected here.
"""

import os
import re
from pathlib import Path


def copy_notebooks(app):
    folder = Path(app.srcdir, "tutorials")
    folder.mkdir(exist_ok=True)
    originals = {path.name: path for path in (folder.parents[1] / "tutorials").glob("*.ipynb")}
    for copy in folder.glob("*.ipynb"):
        if copy.name not in originals:
            copy.unlink(missing_ok=True)
    for name, path in originals.items():
        content, copy = path.read_bytes().replace(b"](../docs/", b"](../"), folder / name
        if not copy.exists() or copy.read_bytes() != content:
            draft = copy.with_suffix(f".{os.getpid()}")  # another build may be reading the copy
            draft.write_bytes(content)
            draft.replace(copy)


def redirect_links(app, docname, source):
    source[0] = re.sub(r"\]\(\.\./(tutorials/\w+\.ipynb)", r"](\1", source[0])


def setup(app):
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", redirect_links)
    return {"parallel_read_safe": True}
