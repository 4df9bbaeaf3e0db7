"""Replace a docstring's ``**keywords`` entry by an entry for each argument that it stands for.

The designs share their keywords, which only `Synthesizer` and its `solve` describe in the source.
"""

import inspect
from itertools import takewhile

from sphinx.util import logging

from sparsehinf import Synthesizer


def parameters_section(lines):
    """Return the slice of `lines` that holds the entries under "Parameters"."""
    start = lines.index("Parameters") + 2
    return slice(start, start + len(list(takewhile(str.strip, lines[start:]))))


def entries(lines):
    """Map each parameter's name to the lines of its entry. Several names may share an entry."""
    found = {}
    for line in lines[parameters_section(lines)]:
        if not line.startswith(" "):
            entry = []
            found |= dict.fromkeys(line.partition(" :")[0].split(", "), entry)
        entry.append(line)
    return found


def expand(app, what, name, documented, options, lines):
    if "**keywords" not in lines:
        return
    own, shared, listed = entries(lines), {}, []
    for source in (Synthesizer, Synthesizer.solve):
        shared |= entries(inspect.getdoc(source).splitlines())
    for argument in inspect.signature(documented).parameters:
        entry, inherited = own.get(argument), shared.get(argument)
        # A bare entry inherits too, unless its type differs: the description might not fit.
        if inherited and entry in (None, inherited[:1]):
            entry = inherited
        if entry is None:
            logging.getLogger(__name__).warning("Nothing describes %s of %s.", argument, name)
        elif entry not in listed:
            listed.append(entry)
    lines[parameters_section(lines)] = [line for entry in listed for line in entry]


def setup(app):
    app.connect("autodoc-process-docstring", expand, priority=400)  # before napoleon, at 500
    return {"parallel_read_safe": True}
