"""The one optimisation problem behind all designs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.system import Array, System, growth_rate
from sparsehinf._problem.case import Case
from sparsehinf._problem.structure import Structure

# Relative to the loop's entries, poles this near the edge are stable only by round-off.
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``gamma_weight``·γ + ``penalty_weight``·Σ_links ‖(W∘θ)_link‖₂ over a structure.

    γ is the highest weighted norm over the cases, and is at most ``gamma_bound``. No mode of
    any case decays slower than ``decay``.
    """

    cases: tuple[Case, ...]
    structure: Structure
    gamma_weight: float = 1.0
    penalty_weight: float = 0.0
    gamma_bound: float = math.inf
    decay: float = 0.0

    @property
    def system(self) -> System:
        """The plant of the first case."""
        return self.cases[0].system

    @property
    def gamma_is_free(self) -> bool:
        """Whether γ is an unknown, and not simply held at its bound."""
        return bool(self.gamma_weight) or self.gamma_bound == math.inf

    @cached_property
    def speeds(self) -> Array:
        """The most that a unit of each gain changes the A of any plant."""
        return np.max([case.system.speeds for case in self.cases], axis=0)

    @cached_property
    def expense(self) -> float:
        """The work of closing all loops on a grid, as a multiple of that on the smallest plants."""
        operations = 0
        for system in (case.system for case in self.cases):
            (m, p), nd = system.gain_shape, system.G.shape[1]
            operations += 8 * system.nstates**3 + 40 * (m + nd) ** 2 * (m + p)
        return 1 + operations / 2e6

    # The structure in arrays shaped like K, for methods that move its entries one by one.
    # They describe it in full when it has no ties, no K₀, and symmetric bounds.

    @property
    def pattern(self) -> Array:
        return self.structure.pattern

    @cached_property
    def weights(self) -> Array:
        return self.structure.spread(self.structure.weights)

    @cached_property
    def groups(self) -> Array:
        return self.structure.spread(self.structure.links)

    @cached_property
    def limit(self) -> Array:
        return self.structure.spread(np.minimum(-self.structure.lower, self.structure.upper))

    def group_sums(self, values: Array) -> Array:
        """Add up an array shaped like K over the pattern, link by link."""
        return np.bincount(self.groups.ravel(), np.where(self.pattern, values, 0).ravel())

    def norm(self, K: Array, budget: Budget = UNLIMITED, tol: float = 1e-10) -> float:
        """Return γ, which is inf if any case is unstable."""
        return max(c.weight * c.peak(K, budget, tol).gamma for c in self.cases)

    def spare_decay(self, K: Array) -> float:
        """Return how much faster than required the slowest mode decays; positive is safe."""
        spare = math.inf
        for case in self.cases:
            A = case.close(K).A
            if not np.isfinite(A).all():
                return -math.inf
            required = self.decay * (1 + 1e-9) + _ROUND_OFF * float(np.abs(A).max(initial=10.0))
            spare = min(spare, -growth_rate(A, case.system.discrete) - required)
        return spare

    def penalty(self, K: Array) -> float:
        return self.structure.penalty(self.structure.parameters(K))

    def objective(self, K: Array, gamma: float) -> float:
        performance = self.gamma_weight * gamma if self.gamma_weight else 0.0
        return performance + (self.penalty_weight * self.penalty(K) if self.penalty_weight else 0.0)

    def least_gamma(self, structure: Structure | None = None) -> "Problem":
        """Return the problem of minimising γ alone, on this structure or another."""
        structure = self.structure if structure is None else structure
        return replace(
            self, structure=structure, gamma_weight=1.0, penalty_weight=0.0, gamma_bound=math.inf
        )
