"""Export results to MATLAB, with a copy of the archive inside so that they can come back."""

import io
import re
import struct
import sys
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io

from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import MAX_ENTRIES
from sparsehinf._plants.matrices import LETTERS
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.reading.contents import read_contents
from sparsehinf._plants.reading.matlab_reader import (
    CHAR,
    COMPRESSED,
    HEADER_BYTES,
    MATRIX,
    elements,
)

Named = Mapping[str, Any]

_ARCHIVE = "sparsehinf_archive"
_README = (
    "dx = A x + B u + G d, z = C x + D u + H d, y = Cy x + Dyu u + Dyd d. The feedback is "
    "u = +K y, as in lft and hinfsyn; lqr uses u = -K x. The controller is ss(Ak, Bk, Ck, Dk, Ts), "
    "and K is [Dk Ck; Bk Ak]. gamma is the H-infinity norm from d to z, in the worst case. Ts is 0 "
    f"in continuous time and -1 for an unspecified period. {_ARCHIVE} is for sparsehinf.load."
)
_WIDE_TYPES = {16: 17, 32: 18}  # the types of element for UTF-16 and UTF-32
_ROLES = ("state", "control", "measurement", "disturbance", "performance")


class SavedResult(NamedTuple):
    """One result. Its history is given by column."""

    values: Named
    parameters: Named
    settings: Named
    history: Named


def is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def write(
    file: BinaryIO,
    plants: Sequence[Plant],
    points: Sequence[SavedResult],
    sweep: Named,
    copy: bytes,
) -> None:
    results = [_result(point, plants[0]) for point in points]
    variables = _plant(plants[0]) | (_sweep(results, sweep) if sweep else results[0])
    others = np.array([_plant(plant) for plant in plants[1:]], object)
    variables |= {"other_plants": others if len(others) else _value(None), "readme": _README}
    variables[_ARCHIVE] = np.frombuffer(copy, np.uint8)
    scipy.io.savemat(plain := io.BytesIO(), variables, long_field_names=True, oned_as="column")
    data = plain.getbuffer()
    file.write(data[:HEADER_BYTES])
    for element in elements(data[HEADER_BYTES:], "="):
        packed = zlib.compress(_with_wide_text(*element))
        file.write(struct.pack("=II", COMPRESSED, len(packed)) + packed)


def _with_wide_text(kind: int, data: memoryview) -> bytes:
    """Write an element with one code unit to a letter. Octave cuts SciPy's UTF-8 short."""
    content = bytes(data)
    if kind == MATRIX and content:
        parts = list(elements(data, "="))
        is_text = struct.unpack_from("=I", parts[0][1])[0] & 0xFF == CHAR
        if is_text and not (text := str(parts[-1][1], "utf-8")).isascii():
            bits = 16 if ord(max(text)) <= 0xFFFF else 32
            wide = text.encode(f"utf-{bits}-{sys.byteorder[0]}e")
            parts[-1] = _WIDE_TYPES[bits], memoryview(wide)
        content = b"".join(_with_wide_text(*part) for part in parts)
    if 0 < len(content) <= 4:
        return struct.pack("=I4s", len(content) << 16 | kind, content)
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)


def read(path: Path) -> tuple[Named, BinaryIO]:
    """Return the variables of an export, and its copy of the archive."""
    found = read_contents(path).variables
    archive = found.get(_ARCHIVE)
    if archive is None:
        raise ValueError(
            f"{path} is not a whole export of Result.save: it lacks the variable {_ARCHIVE}. "
            "Read a plant with Plant.from_file, and measure a gain on it with evaluate."
        )
    if isinstance(archive, str):
        raise ValueError(
            f"{path} cannot be restored: {_ARCHIVE} is {archive}. A result of more than "
            f"{MAX_ENTRIES // 10**6} MB comes back only from a name that does not end in .mat."
        )
    return found, io.BytesIO(archive.astype(np.uint8).tobytes())


def refuse_edits(path: Path, found: Named, plant: Plant, points: Sequence[SavedResult]) -> None:
    """Someone may have tuned K in MATLAB and saved the workspace, stale archive and all."""
    exported = _plant(plant) | {"K": _stacked([point.values["K"] for point in points])}
    exported |= _controller(points[0].values["K"], plant)
    exported |= {f"parameters.{name}": value for name, value in points[0].parameters.items()}
    del exported["labels"], exported["name"]
    # Version 1 lacks Dyu and the controller's matrices, and a trade-off keeps those in `results`.
    required = {*LETTERS, "Ts", "K"} - (set() if plant.Dyu.any() else {"Dyu"})
    for name, original in exported.items():
        if name not in required and not (name in found and np.size(original)):
            continue
        value, original = found.get(name, ""), np.squeeze(original)
        if isinstance(value, str) or not np.array_equal(value.squeeze(), original):
            raise ValueError(
                f"{path}: {name} was changed after the export, so the saved result no longer "
                "applies. Read the plant with Plant.from_file, and measure the gain with evaluate."
            )


def _sweep(points: Sequence[Named], vectors: Named) -> dict[str, Any]:
    fields = [(name, object) for name in points[0]]
    results = np.array([tuple(point.values()) for point in points], dtype=fields)
    gains = _stacked([point["K"] for point in points])
    return _converted(vectors) | {"K": gains, "results": results}


def _stacked(gains: Sequence[Array]) -> Array:
    """Pad controllers of lower order with zeros."""
    rows = max(map(len, gains))
    return np.dstack([np.pad(K, (0, rows - len(K))) for K in gains])


def _plant(plant: Plant) -> dict[str, Any]:
    return {letter: getattr(plant, letter) for letter in LETTERS} | {
        "Ts": -1.0 if plant.dt is True else float(plant.dt or 0),
        "labels": {role: np.array(getattr(plant, f"{role}_labels"), object) for role in _ROLES},
        "name": plant.name,
    }


def _controller(K: Array, plant: Plant) -> dict[str, Array]:
    m, p = plant._system.gain_shape
    return {"Ak": K[m:, p:], "Bk": K[m:, :p], "Ck": K[:m, p:], "Dk": K[:m, :p]}


def _result(point: SavedResult, plant: Plant) -> dict[str, Any]:
    values, *structs = (_converted(part) or _value(None) for part in point)
    named = dict(zip(SavedResult._fields[1:], structs, strict=True))
    return values | _controller(values["K"], plant) | named


def _converted(values: Named) -> dict[str, Any]:
    return {_field(name): _value(value) for name, value in values.items()}


def _field(name: str) -> str:
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    return (name if name[:1].isalpha() else f"x{name}")[:63]


def _value(value: Any) -> Any:
    """Convert to what MATLAB code expects: [] for nothing, doubles, and cells of text."""
    if value is None:
        return np.zeros((0, 0))
    if isinstance(value, str) or (isinstance(value, int) and abs(value) > 2**53):
        return str(value)
    array = np.asarray(value)
    if array.dtype.kind == "U":
        return array.astype(object)
    return array if array.dtype == bool else array.astype(float)
