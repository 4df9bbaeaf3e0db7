"""The highest values of functions on the unit cube, at a cost that grows gently with its dimension.

Points of low discrepancy show where the hills are, and a quasi-Newton method climbs the highest.
A norm is the largest of smooth functions, so its kinks are valleys and do not hold a climb up.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from itertools import product, takewhile

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array

# Up to this dimension every vertex is tried, and beyond it as many.
_ALL_VERTICES = 4
# The points spread this far beyond each face, and those outside fall onto it.
_OVERHANG = 0.06
_DIFFERENCE, _MOST_STEPS = 3e-6, 40
# So many points are looked at, however late it is.
_FEWEST = 16


class _Infinite(Exception):
    """No climb can get higher."""


@cache
def spread(n: int) -> Array:
    """Return the points to look at first. Any leading part of them is well spread too."""
    if n == 1:
        return np.vstack([[1.0], qmc.Sobol(1, scramble=False).random(64)])
    points = qmc.Sobol(n, seed=0).random(128 if n == 2 else 256)
    vertices = np.array([*product((0, 1), repeat=n)]) if n <= _ALL_VERTICES else points[:32].round()
    inner = ((1 + 2 * _OVERHANG) * points - _OVERHANG).clip(0, 1)
    return np.vstack([vertices, inner])


class Hill:
    """One function of a point. It remembers the ``top`` of all that it was asked for."""

    def __init__(self, function: Callable[[Array], float], points: Array, budget: Budget) -> None:
        self._function, self._budget = function, budget
        self.top, self.height = points[0], -math.inf
        in_time = takewhile(lambda k: k < _FEWEST or budget.seconds_left > 0, range(len(points)))
        self.heights = np.array([self(points[k]) for k in in_time])
        self._points = points[: len(self.heights)]
        self._reach = 0.5 * len(points) ** (-1 / points.shape[1])

    def __call__(self, x: Array) -> float:
        if (height := self._function(x)) > self.height:
            self.top, self.height = x.copy(), height
        return height

    def summits(self, most: int) -> Array:
        """Return the highest of the first points that no neighbour beats."""
        points, heights = self._points, self.heights
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        neighbours = distances.argsort(1)[:, 1 : 1 + min(2 * points.shape[1], 5)]
        # On a plateau there is nothing to climb.
        is_top = (heights >= heights[neighbours].max(1)) & (
            heights > heights[neighbours].min(1) + 1e-9
        )
        order = np.argsort(-heights)
        return points[order[is_top[order] | (order == order[0])][:most]]

    def climbed(self, starts: Iterable[Array]) -> list[Array]:
        """Return the end of a climb from each start, for as long as there is time."""
        ends = []
        with suppress(_Infinite):
            for start in starts:
                if self._budget.seconds_left > 0 and self.height < math.inf:
                    ends.append(self._climb(start))
        return ends

    def _climb(self, start: Array) -> Array:
        # The first step has length 1, and in these units stays on the hill.
        reach = self._reach

        def depth(v: Array) -> float:
            if (height := self((v * reach).clip(0, 1))) == math.inf:
                raise _Infinite
            return -height

        end = minimize(
            depth,
            start / reach,
            method="L-BFGS-B",
            bounds=[(0, 1 / reach)] * len(start),
            options={
                "eps": _DIFFERENCE / reach,
                "ftol": 1e-7,
                "gtol": 1e-5,
                "maxiter": _MOST_STEPS,
            },
        ).x
        return (end * reach).round(12).clip(0, 1)
