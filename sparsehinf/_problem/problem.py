"""The one optimisation problem behind all synthesizers, and what a method must offer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sparsehinf._numerics.system import Array, System


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``gamma_weight``·γ + ``penalty_weight``·Σ_groups ‖(W∘K)_group‖₂.

    The closed loop has H∞ norm γ ≤ ``gamma_bound`` and no mode that decays slower than
    ``decay``. K is zero outside ``pattern``, and |K| ≤ ``limit`` entry by entry.
    ``groups`` numbers the groups 0, 1, ...; with one gain to a group the sum is ‖W∘K‖₁.
    """

    system: System
    pattern: Array
    weights: Array
    groups: Array
    limit: Array
    gamma_weight: float = 1.0
    penalty_weight: float = 0.0
    gamma_bound: float = math.inf
    decay: float = 0.0

    def group_sums(self, values: Array) -> Array:
        """Add up an array shaped like K, group by group."""
        return np.bincount(self.groups.ravel(), values.ravel())

    def penalty(self, K: Array) -> float:
        return float(np.sqrt(self.group_sums((self.weights * K) ** 2)).sum())

    def objective(self, K: Array, gamma: float) -> float:
        performance = self.gamma_weight * gamma if self.gamma_weight else 0.0
        return performance + self.penalty_weight * self.penalty(K)

    def least_gamma(self, pattern: Array) -> "Problem":
        """Return the problem of minimising γ alone on a pattern, under the same limits."""
        return replace(
            self, pattern=pattern, gamma_weight=1.0, penalty_weight=0.0, gamma_bound=math.inf
        )

    def projected(self, K: Array) -> Array:
        """Return the nearest gain that keeps to the pattern and the limits."""
        return np.where(self.pattern, np.clip(K, -self.limit, self.limit), 0.0)


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate. The ILMI methods also carry P and the level at which it certifies K."""

    K: Array
    phase: str
    P: Array | None = None
    level: float = math.nan


class Method(Protocol):
    """A way to improve a gain, one step at a time. An instance serves one run."""

    def start(self, K: Array) -> Point:
        """Make the first iterate from a gain that meets every constraint strictly."""

    def step(self, point: Point) -> Point:
        """Return the next iterate, or raise `NumericalTrouble`."""

    def converged(self, previous: Point, point: Point) -> bool: ...


def iterates(method: Method, K: Array, max_steps: int = 1000) -> Iterator[Point]:
    """Run a method from K, for the inner searches that nobody watches step by step."""
    point = method.start(K)
    for _ in range(max_steps):
        previous, point = point, method.step(point)
        if point.K is not previous.K:
            yield point
        if method.converged(previous, point):
            return
