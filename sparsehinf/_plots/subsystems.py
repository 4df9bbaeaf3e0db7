"""Which subsystem each control and each measurement belongs to."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._numerics.system import Array, System
from sparsehinf._plants import node_order
from sparsehinf._plants.inputs import as_integers
from sparsehinf._plants.labels import as_list
from sparsehinf._plants.network import Nodes, node_names
from sparsehinf._plants.plant import Plant

Owners = tuple[Array, Array]
_SIGNALS = ("controls", "measurements")


class Subsystems(NamedTuple):
    """The subsystems' names, and the place among them of each control and measurement."""

    names: list[str]
    rows: Array
    columns: Array
    directed: bool = True  # whether the two directions between a pair count as two links
    nodes: Nodes = ()  # those of the plant's network, if they are the subsystems

    def from_dict(self, values: Mapping[Any, Any], name: str) -> list[Any]:
        """Take a value for each subsystem, by its node or else by its default name."""
        if self.nodes:
            return node_order.from_dict(values, self.nodes, name)
        return node_order.from_dict({str(key): values[key] for key in values}, self.names, name)

    def chosen_names(self, names: Any) -> list[Any]:
        if isinstance(names, Mapping):
            return self.from_dict(names, "names")
        names = as_list(names, "names")
        if len(names) == len(self.nodes):
            node_order.check_list(names, self.nodes, "names")
        return names


def layout(
    plant: Plant, blocks: Any, owners: Any, groups: Array | None, pattern: Array | None
) -> Subsystems:
    """Take the caller's subsystems, the plant's or the design's, and guess as a last resort."""
    shape = plant._system.gain_shape
    if blocks is not None and owners is not None:
        raise ValueError("Give blocks or owners, not both.")
    if blocks is not None or owners is not None:
        given = from_blocks(blocks, shape) if owners is None else from_owners(owners, shape)
        return _numbered(*given)
    if plant.network:
        nodes, _, rows, columns = plant.network
        low, high = np.minimum(rows[:, None], columns), np.maximum(rows[:, None], columns)
        directed = groups is None or not np.array_equal(groups, low * len(nodes) + high)
        return Subsystems(list(node_names(nodes)), rows, columns, directed, nodes)
    linked = None if groups is None else from_groups(groups)
    found = _numbered(*(linked or from_pattern(pattern) or from_plant(plant._system)))
    controls, measurements = np.array(plant.control_labels), np.array(plant.measurement_labels)
    names = [
        ", ".join(controls[found.rows == i]) or ", ".join(measurements[found.columns == i])
        for i in range(len(found.names))
    ]
    if groups is None or linked is None:
        return found._replace(names=names)
    pairs = found.rows[:, None] * len(names) + found.columns
    return found._replace(names=names, directed=len(np.unique(groups)) == len(np.unique(pairs)))


def _numbered(rows: Array, columns: Array) -> Subsystems:
    ids = np.union1d(rows, columns)
    return Subsystems(
        list(map(str, ids)), np.searchsorted(ids, rows), np.searchsorted(ids, columns)
    )


def from_groups(groups: Array) -> Owners | None:
    """Return the subsystems whose links these groups are, if there are any."""
    if any(np.array_equal(groups, index) for index in np.indices(groups.shape)):
        return None  # actuators or sensors
    # `patterns.links` numbers a link i·N + j, which also places subsystems that lack a signal.
    for count in sorted({math.isqrt(abs(groups.max())) + 1, *range(1, sum(groups.shape) + 2)}):
        across, down = (ids // count + ids % count for ids in (groups[0], groups[:, 0]))  # i + j
        for first in divmod(groups[0, 0], count):
            rows, columns = down - (across[0] - first), across - first
            owners = np.concatenate([rows, columns])
            if owners.min() >= 0 and owners.max() == count - 1:
                forward = rows[:, None] * count + columns
                either = np.minimum(forward, columns * count + rows[:, None])
                if (groups == forward).all() or (groups == either).all():
                    return rows, columns
    # Any other square grid of blocks has its subsystems in order of appearance.
    rows, columns = _kinds(groups), _kinds(groups.T)
    count = rows.max() + 1
    is_grid = 1 < count == columns.max() + 1 and len(np.unique(groups)) > count
    return (rows, columns) if is_grid else None


def from_pattern(pattern: Array | None) -> Owners | None:
    """Return the blocks of a decentralised pattern, in any order of rows and columns."""
    if pattern is None:
        return None
    free = np.asarray(pattern, bool)
    rows = _kinds(free)
    columns = rows[free.argmax(axis=0)]
    is_blocks = free.any(axis=1).all() and (free == (rows[:, None] == columns)).all()
    return (rows, columns) if is_blocks and rows.any() else None


def _kinds(matrix: Array) -> Array:
    """Number the distinct rows in order of appearance."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in matrix])


def _pair(value: Any, name: str) -> list[Array]:
    """Return two vectors of integers that are not negative."""
    wanted = f"{name} must be two lists of integers: one for the controls, one for the measurements"
    try:
        first, second = value
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}.") from None
    vectors = [as_integers(part, name) for part in (first, second)]
    if any(vector.ndim != 1 or (vector < 0).any() for vector in vectors):
        raise ValueError(f"{wanted}, none of them negative.")
    return vectors


def from_blocks(blocks: Any, shape: tuple[int, ...]) -> Owners:
    sizes = _pair(blocks, "blocks")
    for size, count, signals in zip(sizes, shape, _SIGNALS, strict=True):
        if size.sum() != count:
            raise ValueError(f"blocks add up to {size.sum()} {signals}, but there are {count}.")
    rows, columns = (np.repeat(np.arange(len(size)), size) for size in sizes)
    return rows, columns


def from_owners(owners: Any, shape: tuple[int, ...]) -> Owners:
    rows, columns = vectors = _pair(owners, "owners")
    for vector, count, signals in zip(vectors, shape, _SIGNALS, strict=True):
        if len(vector) != count:
            raise ValueError(f"owners lists {len(vector)} {signals}, but there are {count}.")
    return rows, columns


def from_plant(system: System) -> Owners:
    """Give each measurement to the control that dominates its first nonzero Markov parameter.

    A measurement that no control affects becomes a subsystem of its own.
    """
    controls, measurements = system.gain_shape
    owner = np.full(measurements, -1)
    reach = system.B / np.maximum(np.abs(system.B).max(axis=0), 1e-300)
    reached = np.zeros(system.nstates, dtype=bool)
    while (owner < 0).any() and (reach.any(axis=1) & ~reached).any():
        reached |= reach.any(axis=1)
        effect = np.abs(system.Cy @ reach)
        fresh = (owner < 0) & effect.any(axis=1)
        owner[fresh] = effect[fresh].argmax(axis=1)
        reach = system.A @ (reach / np.abs(reach).max())
    owner[owner < 0] = controls + np.arange(np.count_nonzero(owner < 0))
    return np.arange(controls), owner
