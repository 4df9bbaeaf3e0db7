"""BFGS with bounds and an ℓ1 or group penalty, for functions that are not defined everywhere.

SciPy's optimisers assume a finite value at every trial point. Here a trial can leave the
stable set, and the weak Wolfe search (Lewis and Overton) must also cope with kinks. The
penalty is handled orthant by orthant (Andrew and Gao), which gives exact zeros.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.curvature import Curvature
from sparsehinf._numerics.system import Array

# Maps x to its value and a function that gives the gradient, or to None outside the domain.
Function = Callable[[Array], tuple[float, Callable[[], Array]] | None]

_SUFFICIENT_DECREASE = 1e-4
_FLATTENING = 0.9
_MAX_TRIALS = 25


class Penalty:
    """The sum over groups of ‖(weights∘x)_group‖₂. Variables of weight zero are exempt."""

    def __init__(self, weights: Array, groups: Array) -> None:
        self.weights, self.charged = weights, weights > 0
        self.groups = np.unique(np.where(self.charged, groups, -1), return_inverse=True)[1]
        self._squares = np.where(self.charged, weights, 1.0) ** 2

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.groups, values)[self.groups]

    def sizes(self, x: Array) -> Array:
        return np.sqrt(self._sums((self.weights * x) ** 2))

    def value(self, x: Array) -> float:
        return float(np.sqrt(np.bincount(self.groups, (self.weights * x) ** 2)).sum())

    def gradient(self, x: Array) -> Array:
        return self.weights**2 * x / np.maximum(self.sizes(x), 1e-300)

    def at_zero(self, x: Array) -> Array:
        return self.charged & (self.sizes(x) == 0)

    def steepest(self, x: Array, gradient: Array) -> Array:
        """Return the smallest subgradient of the penalised function."""
        pull = np.sqrt(self._sums(gradient**2 / self._squares))
        shrunk = gradient * (1 - 1 / np.maximum(pull, 1))
        return np.where(self.at_zero(x), shrunk, gradient + self.gradient(x))

    def aligned(self, x: Array, steepest: Array, direction: Array) -> Array:
        """Let groups leave zero only along their steepest descent."""
        way = steepest / self._squares
        length = self._sums(direction * steepest) / np.maximum(self._sums(way * steepest), 1e-300)
        return np.where(self.at_zero(x), np.minimum(length, 0) * way, direction)

    def moved(self, x: Array, step: Array) -> Array:
        """Take the step, but stop each group at zero instead of passing it."""
        radial = self._sums(self.weights**2 * x * step) / np.maximum(self.sizes(x) ** 2, 1e-300)
        remaining = np.maximum(1 + radial, 0)
        return np.where(radial < 0, remaining * (x + step - radial * x), x + step)


class Minimum(NamedTuple):
    x: Array
    value: float
    decrease: float
    curvature: Curvature
    converged: bool


class _Trial(NamedTuple):
    x: Array
    value: float
    gradient: Array


@dataclass
class Minimiser:
    """Minimise ``function`` plus ``penalty`` between ``lower`` and ``upper``."""

    function: Function
    lower: Array
    upper: Array
    budget: Budget
    penalty: Penalty | None = None
    evaluations: int = 0

    def run(
        self,
        x: Array,
        curvature: Curvature,
        *,
        evaluations: int,
        tol: float,
        patience: int,
        good_enough: Callable[[Array], bool] = lambda x: False,
    ) -> Minimum:
        """Descend until ``patience`` steps together gain less than ``tol``.

        The search also ends when the ``evaluations`` or the time are used up.
        """
        first = self._evaluate(x)
        if first is None:
            return Minimum(x, math.inf, 0.0, curvature, True)
        point, length = _Trial(x, first[0], first[1]()), 1.0
        values, converged = [point.value], False
        while self.evaluations < evaluations and self.budget.seconds_left > 0:
            stalled = len(values) > patience and values[-patience - 1] - point.value < tol
            if converged := stalled or good_enough(point.x):
                break
            found = self._search(point, curvature, min(1.0, 4 * length), 1e-4 * tol)
            if found is not None:
                previous, (point, length) = point, found
                curvature = curvature.updated(point.x - previous.x, self._change(previous, point))
                values.append(point.value)
            elif len(values) == 1 and curvature.learnt:
                # It was learnt on another function.
                curvature = Curvature.guessed(curvature.guess, curvature.scale)
            else:
                converged = self.budget.seconds_left > 0
                break
        return Minimum(point.x, point.value, values[0] - point.value, curvature, converged)

    def _evaluate(self, x: Array) -> tuple[float, Callable[[], Array]] | None:
        self.evaluations += 1
        outcome = self.function(x)
        if outcome is None or self.penalty is None:
            return outcome
        return outcome[0] + self.penalty.value(x), outcome[1]

    def _steepest(self, point: _Trial) -> Array:
        return self.penalty.steepest(point.x, point.gradient) if self.penalty else point.gradient

    def _change(self, old: _Trial, new: _Trial) -> Array:
        change = new.gradient - old.gradient
        if self.penalty:
            smooth = ~(self.penalty.at_zero(old.x) | self.penalty.at_zero(new.x))
            change += smooth * (self.penalty.gradient(new.x) - self.penalty.gradient(old.x))
        return change

    def _direction(self, x: Array, steepest: Array, curvature: Curvature) -> Array:
        at_lower, at_upper = x <= self.lower, x >= self.upper
        free = ~((at_lower & (steepest > 0)) | (at_upper & (steepest < 0)))
        if self.penalty:
            free &= (steepest != 0) | ~self.penalty.at_zero(x)
        direction = np.zeros_like(x)
        for _ in range(3):
            if not free.any():
                break
            wanted = -curvature.solve(steepest, free)
            direction = self.penalty.aligned(x, steepest, wanted) if self.penalty else wanted
            direction = direction * ~((at_lower & (wanted < 0)) | (at_upper & (wanted > 0)))
            # The others counted on the blocked variables moving, so they are asked again.
            blocked = (direction == 0) & (wanted != 0)
            if not blocked.any():
                break
            free &= ~blocked
        return direction

    def _search(
        self, point: _Trial, curvature: Curvature, length: float, resolution: float
    ) -> tuple[_Trial, float] | None:
        steepest = self._steepest(point)
        direction = self._direction(point.x, steepest, curvature)
        slope = steepest.dot(direction)
        low, high, best = 0.0, math.inf, None
        for _ in range(_MAX_TRIALS):
            if not -slope * length > resolution or self.budget.seconds_left < 0:
                break
            step = length * direction
            x = self.penalty.moved(point.x, step) if self.penalty else point.x + step
            x = np.minimum(np.maximum(x, self.lower), self.upper)
            promised = min(steepest.dot(x - point.x), 0.0)
            outcome = self._evaluate(x)
            if outcome is None or not outcome[0] < point.value + _SUFFICIENT_DECREASE * promised:
                high = length
                if best is None:
                    length *= _shrinkage(slope * length, outcome, point.value)
                    continue
            else:
                trial = _Trial(x, outcome[0], outcome[1]())
                if not np.isfinite(trial.gradient).all():
                    break
                best, low = (trial, length), length
                if self._steepest(trial).dot(x - point.x) >= _FLATTENING * promised:
                    break
            length = 3 * low if high == math.inf else (low + high) / 2
        return best


def _shrinkage(promised: float, outcome: tuple[float, object] | None, start: float) -> float:
    """Return the minimiser of the parabola through a rejected trial, as a share of its step."""
    if outcome is None or not outcome[0] - start > promised:
        return 0.3
    return min(0.5, max(0.1, -promised / (2 * (outcome[0] - start - promised))))
