"""A controller as labelled CSV or JSON, for other programs. docs/comparing.md has the layout."""

import codecs
import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._files.atomic import replacing
from sparsehinf._numerics.system import Array
from sparsehinf._plants.labels import numbered

FORMAT = "sparsehinf controller"
FEEDBACK = "u = +K y"
# A user's parameter may have any name, so in a file it follows this.
PARAMETER = "parameter "
# A spreadsheet would run these as formulas. The apostrophe is there so that escapes can be undone.
_NEEDS_ESCAPE = re.compile(r"['\t\r\n]|\s*[=+\-@]")
_OPENING = re.compile(rf'\{{\s*"format": "{FORMAT}"|"?(K|Ak) \({re.escape(FEEDBACK)}; dt'.encode())


class Exported(NamedTuple):
    """`matrices` are A, B, C and D. Unless the `parameters` are a PI or PID controller's, `blocks`
    has the formula of the "controller" that they are for, and its "pattern".
    """

    matrices: Sequence[Array]
    parameters: Mapping[str, Array | float]
    dt: float
    controls: Sequence[str]
    measurements: Sequence[str]
    states: Sequence[str]
    blocks: Mapping[str, Any]


def write(path: Path, controller: Exported) -> None:
    check_name(path)
    content = _WRITERS[path.suffix.lower()](controller)
    with replacing(path) as file:
        file.write(content)


def is_export_name(path: Path) -> bool:
    return path.suffix.lower() in _WRITERS


def is_export(opening: bytes) -> bool:
    """Tell from its first bytes whether `write` made a file."""
    return bool(_OPENING.match(opening.removeprefix(codecs.BOM_UTF8)))


def check_name(path: Path) -> None:
    if not is_export_name(path):
        raise ValueError(
            f"Cannot export to {path}: the name must end in .csv or .json. For MATLAB, or to "
            "load the design again, save the result instead."
        )


def _blocks(controller: Exported) -> dict[str, tuple[Array, Sequence[str], Sequence[str]]]:
    """Return each matrix with the labels of its rows and columns."""
    (A, B, C, D), parameters, _, u, y, x, blocks = controller
    dynamic = {"Ak": (A, x, x), "Bk": (B, x, y), "Ck": (C, u, x), "Dk": (D, u, y)}
    gains = {name: (np.asarray(M), u, y) for name, M in parameters.items() if np.ndim(M)}
    if blocks:
        gains = {
            PARAMETER + name: (M, numbered("out", len(M)), numbered("in", M.shape[1]))
            for name, (M, _, _) in gains.items()
        }
    if blocks.get("pattern") is not None:
        gains["pattern"] = 1 * blocks["pattern"], u, y
    return (dynamic if x else {"K": (D, u, y)}) | gains


def _numbers(controller: Exported) -> dict[str, float | str]:
    """Return the parameters that are single numbers, after the formula of any blocks."""
    formula, prefix = controller.blocks.get("controller"), PARAMETER * bool(controller.blocks)
    own = {prefix + name: float(v) for name, v in controller.parameters.items() if not np.ndim(v)}
    return {"blocks": formula, **own} if formula else {**own}


def _csv(controller: Exported) -> bytes:
    def escaped(label: str) -> str:
        return f"'{label}" if _NEEDS_ESCAPE.match(label) else label

    rows: list[list[Any]] = []
    for name, (M, down, across) in _blocks(controller).items():
        rows += [[], [name, *map(escaped, across)]]
        rows += [[escaped(label), *row] for label, row in zip(down, M.tolist(), strict=True)]
    for name, value in _numbers(controller).items():
        rows += [[], [name, escaped(value) if isinstance(value, str) else value]]
    # In the corner, these leave a static gain a plain table that any reader takes.
    rows[1][0] += f" ({FEEDBACK}; dt = {controller.dt})"
    text, width = io.StringIO(), max(map(len, rows))
    padded = (row + [""] * (width - len(row)) for row in rows[1:])
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(padded)
    # Excel reads UTF-8 only after a byte order mark, which other readers do not expect.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _json(controller: Exported) -> bytes:
    fields = {"format": FORMAT, "version": 1, "feedback": FEEDBACK, "dt": controller.dt}
    fields |= {name: getattr(controller, name) for name in ("controls", "measurements", "states")}
    texts = {name: json.dumps(value) for name, value in (fields | _numbers(controller)).items()}
    for name, (M, _, _) in _blocks(controller).items():  # a row to a line, to be read by eye
        texts[name] = "[\n    " + ",\n    ".join(map(json.dumps, M.tolist())) + "\n  ]"
    lines = ",\n".join(f'  "{name}": {text}' for name, text in texts.items())
    return f"{{\n{lines}\n}}\n".encode()


_WRITERS = {".csv": _csv, ".json": _json}
