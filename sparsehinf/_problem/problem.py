"""The one optimisation problem behind all designs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.system import Array, System, growth_rate
from sparsehinf._problem.case import Case
from sparsehinf._problem.gain_error import GainError, Ranked
from sparsehinf._problem.structure import Structure

# Relative to the loop's entries, poles this near the edge are stable only by round-off.
_ROUND_OFF = 1e-12
# A working set grows by up to this many cases, each worse than it by this share.
_A_FEW, _NOTICEABLY = 3, 1e-4


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``gamma_weight``·γ + ``penalty_weight``·Σ_links ‖(W∘θ)_link‖₂ over a structure.

    γ is the highest weighted norm over the cases and, under an ``error`` in the gains, over their
    corners. It is at most ``gamma_bound``. No mode of any case decays slower than ``decay``.
    Methods work ``on`` a working set of the cases, and add those that prove to lie ``beyond`` it.
    ``states`` is that of the controller's `Layout`.
    """

    cases: tuple[Case, ...]
    structure: Structure
    gamma_weight: float = 1.0
    penalty_weight: float = 0.0
    gamma_bound: float = math.inf
    decay: float = 0.0
    error: GainError | None = None
    states: Array | None = None

    @property
    def system(self) -> System:
        """The plant of the first case."""
        return self.cases[0].system

    @cached_property
    def systems(self) -> list[System]:
        return list(dict.fromkeys(case.system for case in self.cases))

    @property
    def gamma_is_free(self) -> bool:
        """Whether γ is an unknown, and not simply held at its bound."""
        return bool(self.gamma_weight) or self.gamma_bound == math.inf

    @cached_property
    def speeds(self) -> Array:
        """The most that a unit of each gain changes the A of any plant."""
        return np.max([system.speeds for system in self.systems], axis=0)

    @cached_property
    def expense(self) -> float:
        """The work of closing all loops on a grid, as a multiple of that on the smallest plants."""
        operations = 0
        for system in (case.system for case in self.cases[:_A_FEW]):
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
        return self.structure.spread(np.maximum(-self.structure.lower, self.structure.upper))

    def norm(self, K: Array, budget: Budget = UNLIMITED, tol: float = 1e-10) -> float:
        """Return γ, which is inf if any case is unstable."""
        return self.ranked(K, budget, tol)[0][0]

    def ranked(self, K: Array, budget: Budget, tol: float = 1e-10) -> Ranked:
        """Return the cases and corners with their weighted norms, the highest first."""
        cases = self.distinct(K)
        found = [(case.weight * case.peak(K, budget, tol).gamma, case) for case in cases]
        found += self.error.corners(cases, K, budget) if self.error else []
        return sorted(found, key=lambda each: -each[0])

    def distinct(self, K: Array) -> list[Case]:
        """Leave out the failures of links that K does not have."""
        if len(self.cases) == 1:
            return list(self.cases)
        found: dict[tuple[System, bytes, float], Case] = {}
        for case in self.cases:
            found.setdefault(
                (case.system, (case.multiplier * K + 0.0).tobytes(), case.weight), case
            )
        return list(found.values())

    def on(self, cases: Sequence[Case]) -> "Problem":
        """Return the problem for a working set."""
        whole = self.error is None and tuple(cases) == self.cases
        return self if whole else replace(self, cases=tuple(cases), error=None)

    def working_set(self, K: Array, budget: Budget) -> "Problem":
        """Return the problem for the cases to begin with."""
        first = self.on(self.cases if len(self.cases) <= _A_FEW else self.cases[:1])
        return self.on([*first.cases, *self.beyond(first, K, budget)])

    def beyond(self, working: "Problem", K: Array, budget: Budget) -> list[Case]:
        """Return a few cases under which K does worse than in all of the working set."""
        if working is self:
            return []
        ranked, level = self.ranked(K, budget), working.norm(K, budget)
        level = min(level * (1 + _NOTICEABLY), max(level, self.gamma_bound))
        worse = [
            case
            for height, case in ranked
            if case not in working.cases
            and (height > level or height == math.inf or (self.decay and self._spare(case, K) <= 0))
        ]
        return worse[:_A_FEW]

    def worth_keeping(self, K: Array, places: int, budget: Budget) -> list[Case]:
        """Rank a working set's cases, and leave out the corners below the first few ``places``."""
        ranked = sorted(self.cases, key=lambda case: -case.weight * case.peak(K, budget).gamma)
        return [case for rank, case in enumerate(ranked) if rank < places or not case.is_corner]

    def unstable(self, K: Array, budget: Budget) -> list[Case]:
        """Return a few cases or corners in which a mode does not decay fast enough."""
        spares = {case: self._spare(case, K) for case in self.distinct(K)}
        if self.error and min(spares.values()) > 0:
            spares = {
                case: self._spare(case, K) for _, case in self.error.corners(spares, K, budget)
            }
        slowest = sorted(spares, key=spares.__getitem__)[:_A_FEW]
        return [case for case in slowest if spares[case] <= 0]

    def decay_of(self, case: Case) -> float:
        return 0.0 if case.is_corner else self.decay

    def spare_decay(self, K: Array) -> float:
        """Return how much faster than required the slowest mode decays; positive is safe."""
        return min(self._spare(case, K) for case in self.distinct(K))

    def _spare(self, case: Case, K: Array) -> float:
        if not np.isfinite(A := case.close(K).A).all():
            return -math.inf
        # The eigenvalue routine balances first, so the units of the states do not matter.
        round_off = _ROUND_OFF * float(np.abs(lapack.dgebal(A, scale=1)[0]).max(initial=10.0))
        return -growth_rate(A, case.system.discrete) - self.decay_of(case) * (1 + 1e-9) - round_off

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
