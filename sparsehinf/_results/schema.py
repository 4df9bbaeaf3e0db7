"""Results as JSON data that refer to arrays by name. docs/saving.md describes the format."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._plants.network import Nodes, node_names
from sparsehinf._plants.plant import Plant
from sparsehinf._results.history import History
from sparsehinf._solve.record import COLUMNS, Record

VERSION = 3

Fields = Mapping[str, Any]  # by name, so that Result can import this module
Json = dict[str, Any]
Reader = Callable[[str], Array]

RESULT_FIELDS = (
    *("K", "P", "gamma", "certified_gamma", "lower_bound", "kkt_residual"),
    *("status", "message", "time", "level", "alpha"),
)
_SINCE_VERSION = {2: ("worst_gamma", "fragile", "lower_bound_case"), 3: ("worst_specs", "cuts")}


def values_of(result: Fields, version: int = VERSION) -> Fields:
    later = (name for since, names in _SINCE_VERSION.items() if since <= version for name in names)
    return {name: result[name] for name in (*RESULT_FIELDS, *later)}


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

    def stored(plant: Plant) -> int:
        if not any(_same(known, plant) for known in plants):
            plants.append(plant)
        return next(i for i, known in enumerate(plants) if _same(known, plant))

    entries = []
    for i, result in enumerate(results):
        entries.append(
            {
                "plant": stored(result["plant"]),
                "other_plants": [stored(plant) for plant in result["other_plants"]],
                "values": packed(values_of(result), f"results/{i}"),
                "parameters": packed(result["parameters"], f"results/{i}/parameters"),
                "settings": packed(result["settings"], f"results/{i}/settings"),
                "history": packed(_columns(result), f"results/{i}/history"),
            }
        )
    manifest = {
        "version": VERSION,
        "feedback": "u = +K y",
        "lams": None if lams is None else lams.tolist(),
        "plants": [packed(_arguments(plant), f"plants/{i}") for i, plant in enumerate(plants)],
        "results": entries,
    }
    return manifest, arrays


def decode(manifest: Json, read: Reader) -> Iterator[Fields]:
    def unpacked(values: Json) -> Json:
        return {name: _unpack(value, read) for name, value in values.items()}

    plants = [Plant._build(unpacked(plant)) for plant in manifest["plants"]]
    for entry in manifest["results"]:
        plant, version = plants[entry["plant"]], manifest["version"]
        columns = unpacked(entry["history"])
        if version == 1:
            entry = entry | {"other_plants": [], "parameters": {}}
            columns["order"] = np.zeros(len(columns["K"]), int)
        yield {
            "plant": plant,
            "other_plants": [plants[index] for index in entry["other_plants"]],
            "parameters": unpacked(entry["parameters"]),
            "settings": unpacked(entry["settings"]),
            "history": _history(columns, plant),
            **values_of(unpacked(entry["values"]), version),
        }


def _same(first: Plant, second: Plant) -> bool:
    """Tell whether two plants are copies, as those of a parallel sweep are."""
    if first is second:
        return True
    one, other = first._plain.__getstate__(), second._plain.__getstate__()
    return one.keys() == other.keys() and all(
        type(a) is type(b) and (np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b)
        for a, b in zip(one.values(), other.values(), strict=True)
    )


def _arguments(plant: Plant) -> Json:
    nodes = {"nodes": {"tuple": _plain_nodes(plant.network.nodes)}} if plant.network else {}
    point = [{"tuple": list(each)} for each in plant._point]
    # The function that builds an uncertain plant is code, which a file never holds.
    return plant._plain.__getstate__() | nodes | ({"point": {"tuple": point}} if point else {})


def _plain_nodes(nodes: Nodes) -> list[Any]:
    """Text, numbers and tuples of them stay as they are. If a node is more, all become names."""

    def plain(node: Any) -> Any:
        if isinstance(node, tuple):
            return {"tuple": [plain(part) for part in node]}
        if isinstance(node, numbers.Integral) and not isinstance(node, bool):
            return int(node)
        if isinstance(node, str | bool) or (isinstance(node, float) and math.isfinite(node)):
            return node
        raise TypeError

    try:
        return [plain(node) for node in nodes]
    except TypeError:
        return list(node_names(nodes))


def _unpack(value: Any, read: Reader) -> Any:
    if not isinstance(value, dict):
        return value
    if "tuple" in value:
        return tuple(_unpack(part, read) for part in value["tuple"])
    return float(value["float"]) if "float" in value else read(value["array"])


def _columns(result: Fields) -> Fields:
    """The records' controllers may differ in order, so they are padded to the highest."""
    history, (m, p) = result["history"], result["plant"]._system.gain_shape
    orders = np.array([len(record.K) - m for record in history], int)
    highest = orders.max(initial=0)
    gains = np.zeros((len(history), m + highest, p + highest))
    for padded, record, order in zip(gains, history, orders, strict=True):
        padded[: m + order, : p + order] = record.K
    return history._columns() | {"phase": history.phase.tolist(), "K": gains, "order": orders}


def _history(columns: Json, plant: Plant) -> History:
    (m, p), gains, orders = plant._system.gain_shape, columns["K"], columns["order"]
    highest = orders.max(initial=0)
    if gains.shape[1:] != (m + highest, p + highest) or (orders < 0).any():
        raise ValueError("the gains in the history do not fit the plant")
    rows = zip(gains, orders, *(columns[name] for name in COLUMNS), strict=True)
    return History(
        Record(K=K[: m + order, : p + order], **dict(zip(COLUMNS, row, strict=True)))
        for K, order, *row in rows
    )
