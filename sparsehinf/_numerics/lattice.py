"""Frequency grids that follow the poles.

Everything is in log ω, where a pole p lies at log|p|, off the axis by its angle to the
imaginary one. A response cannot change much over a fraction of that distance. All grids are
parts of one binary lattice, so they share most of their points. A discrete pole z stands for
s = (z − 1)/(z + 1).
"""

import numpy as np

from sparsehinf._numerics.system import Array

_WIDEST, _NARROWEST = 4.0, 1e-9
# This far beyond the poles, the response is all but that at 0 or at ∞.
_TAIL = 0.5
# A grid is kept until it is this much too coarse, or has far more points than it needs.
_SLACK = 1.4


def log_poles(poles: Array, discrete: bool) -> Array:
    """Place the stable poles in the plane of log ω, one of each conjugate pair."""
    poles = poles[poles.imag >= 0] + 0j
    return np.log(-1j * ((poles - 1) / (poles + 1) if discrete else poles))


def weighted(poles: Array, fineness: float, old: Array | None, extra: Array) -> tuple[Array, Array]:
    """Return a grid, the old one if it still serves, and weights for a sum over it.

    The sum then hardly depends on the grid, and a narrow peak counts as much as a broad one.
    A new grid has the ``extra`` points too.
    """
    if old is not None:
        shares = _coarseness(old, poles)
        if (
            shares.max() > _SLACK * fineness
            or len(old) - len(extra) > 6 + 2.5 * shares.sum() / fineness
        ):
            old = None
    if (grid := old) is None:
        grid = np.union1d(_following(poles, fineness), extra)
        shares = _coarseness(grid, poles)
    return grid, (np.append(shares, 1) + np.append(1, shares)) / 2 + 1e-3


def around(grid: Array, frequency: float, discrete: bool) -> Array:
    """Return the points that quarter a frequency's interval or, beyond the grid, surround it."""
    point = np.log(np.tan(frequency / 2) if discrete else frequency)
    if np.isfinite(point) and not grid[1] <= point <= grid[-2]:
        return point + _TAIL * np.array([-0.5, 0, 0.5])
    above = np.clip(np.searchsorted(grid, point), 2, len(grid) - 2)
    return np.linspace(grid[above - 1], grid[above], 5)[1:-1]


def _following(poles: Array, fineness: float) -> Array:
    """Bisect until no interval is wider than ``fineness`` times its distance to a pole."""
    low, high = poles.real.min() - _TAIL, poles.real.max() + _TAIL
    width = _WIDEST
    starts = width * np.arange(np.floor(low / width), high / width)
    points = [starts, starts[-1:] + width]
    while len(starts) and width > _NARROWEST:
        starts = starts[width > fineness * _distances(starts + width / 2, poles)]
        width /= 2
        points.append(starts + width)
        starts = np.concatenate([starts, starts + width])
    grid = np.sort(np.concatenate(points))
    inner = grid[np.searchsorted(grid, low, "right") - 1 : np.searchsorted(grid, high) + 1]
    return np.concatenate([[-np.inf], inner, [np.inf]])


def _coarseness(grid: Array, poles: Array) -> Array:
    """Return each interval's width over its distance to a pole, as far as the poles reach."""
    edges = np.clip(grid, poles.real.min() - _TAIL, poles.real.max() + _TAIL)
    return np.diff(edges) / _distances((edges[1:] + edges[:-1]) / 2, poles)


def _distances(points: Array, poles: Array) -> Array:
    return np.abs(points[:, None] - poles).min(axis=1)
