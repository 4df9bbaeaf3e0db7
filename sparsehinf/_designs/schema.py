"""Results as JSON data that refer to arrays by name. docs/saving.md describes the format."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sparsehinf._designs.history import COLUMNS, History, Record
from sparsehinf._designs.result import Result
from sparsehinf._designs.tradeoff_result import TradeoffResult
from sparsehinf._numerics.system import Array
from sparsehinf._problem.plant import Plant

FORMAT = "sparsehinf"
VERSION = 1

Json = dict[str, Any]
Reader = Callable[[str], Array]

RESULT_FIELDS = (
    *("K", "P", "gamma", "certified_gamma", "lower_bound", "kkt_residual"),
    *("status", "message", "time", "level", "alpha"),
)


def encode(saved: Result | TradeoffResult) -> tuple[Json, dict[str, Array]]:
    """Return the manifest, and the arrays that it names."""
    arrays: dict[str, Array] = {}

    def packed(values: Mapping[str, Any], folder: str) -> Json:
        return {name: _pack(value, folder, name, arrays) for name, value in values.items()}

    results = [saved] if isinstance(saved, Result) else list(saved)
    plants: list[Plant] = []
    entries = []
    for i, result in enumerate(results):
        if not plants or not _same(plants[-1], result.plant):
            plants.append(result.plant)
        entries.append(
            {
                "plant": len(plants) - 1,
                "values": packed({n: getattr(result, n) for n in RESULT_FIELDS}, f"results/{i}"),
                "settings": packed(result.settings, f"results/{i}/settings"),
                "history": packed(_columns(result), f"results/{i}/history"),
            }
        )
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "feedback": "u = +K y",
        "lams": None if isinstance(saved, Result) else saved.lams.tolist(),
        "plants": [packed(plant.__getstate__(), f"plants/{i}") for i, plant in enumerate(plants)],
        "results": entries,
    }
    return manifest, arrays


def decode(manifest: Json, read: Reader) -> Result | TradeoffResult:
    def unpacked(values: Json) -> Json:
        return {name: _unpack(value, read) for name, value in values.items()}

    plants = [Plant._build(unpacked(plant)) for plant in manifest["plants"]]
    results = []
    for entry in manifest["results"]:
        plant, values = plants[entry["plant"]], unpacked(entry["values"])
        results.append(
            Result(
                plant=plant,
                settings=unpacked(entry["settings"]),
                history=_history(unpacked(entry["history"]), plant),
                **{name: values[name] for name in RESULT_FIELDS},
            )
        )
    if manifest["lams"] is not None:
        return TradeoffResult(manifest["lams"], results)
    (result,) = results
    return result


def _same(first: Plant, second: Plant) -> bool:
    """Tell whether two plants are copies, as those of a parallel sweep are."""
    if first is second:
        return True
    pairs = zip(first.__getstate__().values(), second.__getstate__().values(), strict=True)
    return all(type(a) is type(b) and np.array_equal(a, b) for a, b in pairs)


def _pack(value: Any, folder: str, name: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        stem = name if name.isascii() and name.isidentifier() else len(arrays)
        arrays[member := f"{folder}/{stem}.npy"] = value
        return {"array": member}
    if isinstance(value, float) and not math.isfinite(value):  # JSON has no such numbers
        return {"float": str(value)}
    return value


def _unpack(value: Any, read: Reader) -> Any:
    if not isinstance(value, dict):
        return value
    return float(value["float"]) if "float" in value else read(value["array"])


def _columns(result: Result) -> dict[str, Any]:
    history = result.history
    gains = np.array([record.K for record in history]).reshape(len(history), *result.K.shape)
    columns = {name: getattr(history, name) for name in COLUMNS}
    return columns | {"phase": history.phase.tolist(), "K": gains}


def _history(columns: Json, plant: Plant) -> History:
    if columns["K"].shape[1:] != plant._system.gain_shape:
        raise ValueError("the gains in the history do not fit the plant")
    names = [*COLUMNS, "K"]
    rows = zip(*(columns[name] for name in names), strict=True)
    return History(Record(**dict(zip(names, row, strict=True))) for row in rows)
