"""Results as JSON data that refer to arrays by name. docs/saving.md describes the format."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sparsehinf._designs.history import COLUMNS, History, Record
from sparsehinf._numerics.system import Array
from sparsehinf._problem.plant import Plant

VERSION = 1

Fields = Mapping[str, Any]  # by name, so that Result can import this module
Json = dict[str, Any]
Reader = Callable[[str], Array]

RESULT_FIELDS = (
    *("K", "P", "gamma", "certified_gamma", "lower_bound", "kkt_residual"),
    *("status", "message", "time", "level", "alpha"),
)


def values_of(result: Fields) -> Fields:
    return {name: result[name] for name in RESULT_FIELDS}


def encode(results: Sequence[Fields], lams: Array | None) -> tuple[Json, dict[str, Array]]:
    """Return the manifest, and the arrays that it names."""
    arrays: dict[str, Array] = {}

    def packed(values: Fields, folder: str) -> Json:
        plain = dict(values)
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                stem = name if name.isascii() and name.isidentifier() else len(arrays)
                arrays[member := f"{folder}/{stem}.npy"] = value
                plain[name] = {"array": member}
            elif isinstance(value, float) and not math.isfinite(value):  # JSON has no such numbers
                plain[name] = {"float": str(value)}
        return plain

    plants: list[Plant] = []
    entries = []
    for i, result in enumerate(results):
        if not plants or not _same(plants[-1], result["plant"]):
            plants.append(result["plant"])
        entries.append(
            {
                "plant": len(plants) - 1,
                "values": packed(values_of(result), f"results/{i}"),
                "settings": packed(result["settings"], f"results/{i}/settings"),
                "history": packed(_columns(result), f"results/{i}/history"),
            }
        )
    manifest = {
        "version": VERSION,
        "feedback": "u = +K y",
        "lams": None if lams is None else lams.tolist(),
        "plants": [packed(plant.__getstate__(), f"plants/{i}") for i, plant in enumerate(plants)],
        "results": entries,
    }
    return manifest, arrays


def decode(manifest: Json, read: Reader) -> Iterator[Fields]:
    def unpacked(values: Json) -> Json:
        return {name: _unpack(value, read) for name, value in values.items()}

    plants = [Plant._build(unpacked(plant)) for plant in manifest["plants"]]
    for entry in manifest["results"]:
        plant, values = plants[entry["plant"]], unpacked(entry["values"])
        settings, history = unpacked(entry["settings"]), _history(unpacked(entry["history"]), plant)
        yield {"plant": plant, "settings": settings, "history": history, **values_of(values)}


def _same(first: Plant, second: Plant) -> bool:
    """Tell whether two plants are copies, as those of a parallel sweep are."""
    if first is second:
        return True
    pairs = zip(first.__getstate__().values(), second.__getstate__().values(), strict=True)
    return all(type(a) is type(b) and np.array_equal(a, b) for a, b in pairs)


def _unpack(value: Any, read: Reader) -> Any:
    if not isinstance(value, dict):
        return value
    return float(value["float"]) if "float" in value else read(value["array"])


def _columns(result: Fields) -> Fields:
    history = result["history"]
    gains = np.array([record.K for record in history]).reshape(len(history), *result["K"].shape)
    return history._columns() | {"phase": history.phase.tolist(), "K": gains}


def _history(columns: Json, plant: Plant) -> History:
    if columns["K"].shape[1:] != plant._system.gain_shape:
        raise ValueError("the gains in the history do not fit the plant")
    names = [*COLUMNS, "K"]
    rows = zip(*(columns[name] for name in names), strict=True)
    return History(Record(**dict(zip(names, row, strict=True))) for row in rows)
