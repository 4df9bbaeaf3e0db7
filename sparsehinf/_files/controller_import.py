"""Read back what `controller_export` wrote."""

import csv
import io
import json
import re
from itertools import groupby
from pathlib import Path
from typing import Any

from sparsehinf._files.controller_export import PARAMETER, Exported, is_export
from sparsehinf._numerics.frames import stateless
from sparsehinf._plants.inputs import as_matrix, as_timebase

_LARGEST = 10**9  # bytes
_CORNER = re.compile(r"(\w+) \(.*dt = (.*)\)")


def read(path: Path) -> Exported:
    with path.open("rb") as file:
        if not is_export(content := file.read(_LARGEST)):
            raise ValueError(
                f"{path} is not a controller that Result.export wrote. Use load for a result."
            )
    try:
        text = content.decode("utf-8-sig")
        return _exported(json.loads(text) if text.startswith("{") else _from_csv(text))
    except (ValueError, TypeError, LookupError, RecursionError, csv.Error) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {fault}. Export the controller again.") from None


def _from_csv(text: str) -> dict[str, Any]:
    """Return the fields of the JSON layout."""
    lines = (
        [cell.removeprefix("'") for cell in row if cell] for row in csv.reader(io.StringIO(text))
    )
    fields: dict[str, Any] = {"version": 1, "states": []}
    for (name, *across), *rows in (list(rows) for has, rows in groupby(lines, bool) if has):
        if corner := _CORNER.fullmatch(name):
            name, fields["dt"] = corner[1], corner[2] == "True" or float(corner[2])
        fields[name] = [[float(cell) for cell in row[1:]] for row in rows]
        if not rows:
            (fields[name],) = across if name == "blocks" else map(float, across)
        elif name in ("K", "Dk"):
            fields |= {"controls": [row[0] for row in rows], "measurements": across}
        elif name == "Ak":
            fields["states"] = across
    return fields


def _exported(fields: dict[str, Any]) -> Exported:
    if fields["version"] != 1:
        raise ValueError(f"it has version {fields['version']}, and this release reads 1")
    u, y, x = (list(map(str, fields[role])) for role in ("controls", "measurements", "states"))
    sides = {"Ak": (x, x), "Bk": (x, y), "Ck": (u, x), "Dk": (u, y)} if x else {"K": (u, y)}
    matrices = [as_matrix(fields[n], n, (len(a), len(b))) for n, (a, b) in sides.items()]
    blocks, parameters = {}, {n: v for n, v in fields.items() if n in ("Kp", "Ki", "Kd", "tau")}
    if "blocks" in fields:
        blocks = {"controller": str(fields["blocks"]), "pattern": fields.get("pattern")}
        parameters = {
            n.removeprefix(PARAMETER): v for n, v in fields.items() if n.startswith(PARAMETER)
        }
    parameters = {
        n: as_matrix(v, n) if isinstance(v, list) else float(v) for n, v in parameters.items()
    }
    whole = matrices if x else stateless(matrices[0], False)[:4]
    return Exported(whole, parameters, as_timebase(fields["dt"]) or 0, u, y, x, blocks)
