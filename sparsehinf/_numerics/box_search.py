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

from sparsehinf._notices import muted
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array

# Up to this dimension every vertex is tried, and beyond it as many.
_ALL_VERTICES = 4
# The points spread this far beyond each face, and those outside fall onto it.
_OVERHANG = 0.06
_DIFFERENCE, _ACCURACY, _FIRST_STEPS, _MOST_STEPS = 3e-6, 1e-7, 4, 30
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
        """Climb from each start for as long as there is time, and return the highest ends."""
        ends, is_large = list(starts), self._points.shape[1] > _ALL_VERTICES
        # A slope takes a value for each dimension, so in many only the best climbs go on.
        stages = [(_MOST_STEPS, len(ends))]
        if is_large:
            stages = [
                (_FIRST_STEPS, len(ends)),
                (3 * _FIRST_STEPS, len(ends) // 3 + 1),
                (_MOST_STEPS, 1),
            ]
        with suppress(_Infinite):
            for steps, count in stages:
                for k, start in enumerate(ends := ends[:count]):
                    if self._budget.seconds_left > 0 and self.height < math.inf:
                        ends[k] = self._climb(start, steps)
                ends.sort(key=self, reverse=True)
        return ends

    def _climb(self, start: Array, steps: int) -> Array:
        # In these units the first step, which is the slope, tends to stay on the hill.
        reach = self._reach

        def depth(v: Array) -> float:
            if (height := self((v * reach).clip(0, 1))) == math.inf:
                raise _Infinite
            return -height

        options = {"eps": _DIFFERENCE / reach, "ftol": _ACCURACY, "maxiter": steps}
        bounds = [(0, 1 / reach)] * len(start)
        # A full Hessian follows a narrow ridge in far fewer steps than L-BFGS-B's does.
        with muted():
            end = minimize(depth, start / reach, method="SLSQP", bounds=bounds, options=options).x
        return (end * reach).round(12).clip(0, 1)
