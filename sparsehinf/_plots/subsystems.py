"""Which subsystem each control and each measurement belongs to."""

from typing import Any

import numpy as np

from sparsehinf._numerics.system import Array, System
from sparsehinf._problem.inputs import as_integers

Owners = tuple[Array, Array]
_SIGNALS = ("controls", "measurements")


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
