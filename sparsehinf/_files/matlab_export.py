"""Export results to MATLAB, with a copy of the archive inside so that they can come back."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from sparsehinf._designs.history import COLUMNS
from sparsehinf._designs.result import Result
from sparsehinf._designs.schema import RESULT_FIELDS
from sparsehinf._designs.tradeoff_result import TradeoffResult
from sparsehinf._numerics.system import Array
from sparsehinf._problem.inputs import MAX_ENTRIES
from sparsehinf._problem.matrices import LETTERS
from sparsehinf._problem.plant import Plant
from sparsehinf._problem.reading.contents import read_contents

Saved = Result | TradeoffResult

_ARCHIVE = "sparsehinf_archive"
_README = (
    "dx = A x + B u + G d, z = C x + D u + H d, y = Cy x + Dyd d. The feedback is u = +K y, as in "
    "lft and hinfsyn; lqr uses u = -K x. gamma is the H-infinity norm from d to z. Ts is 0 in "
    f"continuous time and -1 for an unspecified period. {_ARCHIVE} is for sparsehinf.load."
)
_ROLES = ("state", "control", "measurement", "disturbance", "performance")


def write(saved: Saved, archive: bytes, file: BinaryIO) -> None:
    variables = _variables(saved) | {_ARCHIVE: np.frombuffer(archive, np.uint8)}
    scipy.io.savemat(file, variables, long_field_names=True, do_compression=True, oned_as="column")


def read(path: Path, open_archive: Callable[[bytes], Saved]) -> Saved:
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
    saved = open_archive(archive.astype(np.uint8).tobytes())
    # Someone may have tuned K in MATLAB and saved the workspace, stale archive and all.
    for name, value in _variables(saved).items():
        if name in (*LETTERS, "Ts", "K") and not _unchanged(found.get(name, ""), value):
            raise ValueError(
                f"{path}: {name} was changed after the export, so the saved result no longer "
                "applies. Read the plant with Plant.from_file, and measure the gain with evaluate."
            )
    return saved


def _unchanged(found: Array | str, value: Any) -> bool:
    return not isinstance(found, str) and np.array_equal(found.squeeze(), np.squeeze(value))


def _variables(saved: Saved) -> dict[str, Any]:
    if isinstance(saved, Result):
        return _plant(saved.plant) | _result(saved)
    points = [_result(result) for result in saved]
    results = np.empty(len(points), dtype=[(name, object) for name in points[0]])
    for i, point in enumerate(points):
        results[i] = tuple(point.values())
    return _plant(saved[0].plant) | {
        "lams": saved.lams,
        "gammas": saved.gammas,
        "nonzeros": saved.nnz.astype(float),
        "dominated": saved.dominated,
        "K": np.dstack([result.K for result in saved]),
        "results": results,
    }


def _plant(plant: Plant) -> dict[str, Any]:
    return {letter: getattr(plant, letter) for letter in LETTERS} | {
        "Ts": -1.0 if plant.dt is True else float(plant.dt or 0),
        "labels": {role: _cells(getattr(plant, f"{role}_labels")) for role in _ROLES},
        "readme": _README,
    }


def _result(result: Result) -> dict[str, Any]:
    history = {name: _value(getattr(result.history, name)) for name in COLUMNS}
    settings = {_field(name): _value(value) for name, value in result.settings.items()}
    return {name: _value(getattr(result, name)) for name in RESULT_FIELDS} | {
        "settings": settings or _value(None),
        "history": history,
    }


def _field(name: str) -> str:
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    return (name if name[:1].isalpha() else f"x{name}")[:63]


def _cells(texts: Iterable[str]) -> Array:
    return np.array([str(text) for text in texts], dtype=object)


def _value(value: Any) -> Any:
    """Convert to what MATLAB code expects: [] for nothing, doubles, and cells of text."""
    if value is None:
        return np.zeros((0, 0))
    if isinstance(value, str) or (isinstance(value, int) and abs(value) > 2**53):
        return str(value)
    array = np.asarray(value)
    if array.dtype.kind == "U":
        return _cells(array)
    return array if array.dtype == bool else array.astype(float)
