"""The one optimisation problem behind all designs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from sparsehinf._controllers.structure import Structure
from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.highest import Highest
from sparsehinf._numerics.stability import spare_decay
from sparsehinf._numerics.system import Array, System
from sparsehinf._plants.scaling import Scaling, aligned
from sparsehinf._request.case import Case
from sparsehinf._request.gain_error import GainError, Ranked
from sparsehinf._request.requirements.decay_rate import PoleTerm
from sparsehinf._request.requirements.gamma_bound import NormTerm
from sparsehinf._request.requirements.requirement import Term
from sparsehinf._request.requirements.worst import WorstTerm

# A working set grows by up to this many cases, each worse than it by this share.
A_FEW, _NOTICEABLY = 3, 1e-4


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``gamma_weight``·γ + ``penalty_weight``·Σ_links ‖(W∘θ)_link‖₂ over a structure.

    γ is the highest value of the ``lead`` term over the cases and, under an ``error`` in the gains,
    over their corners. It and the other ``limits`` stay below their limits in every case. Methods
    work ``on`` a working set of the cases, which is `widened` by those that prove worse.
    ``states`` is that of the controller's `Tunable`.
    """

    cases: tuple[Case, ...]
    structure: Structure
    gamma_weight: float = 1.0
    penalty_weight: float = 0.0
    lead: Term = field(default_factory=NormTerm)
    limits: tuple[Term, ...] = field(default_factory=lambda: (PoleTerm(),))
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
    def gamma_bound(self) -> float:
        return self.lead.limit

    @cached_property
    def stated_limits(self) -> list[Term]:
        """The limits that ask for more than a stable loop."""
        return [term for term in self.limits if not term.is_implied]

    @property
    def further_terms(self) -> list[Term]:
        """The terms besides γ and the decay rate, which `Method` does not document."""
        parts = (*self.lead.parts, *self.limits)
        return [term for term in parts if not isinstance(term, NormTerm | PoleTerm)]

    @cached_property
    def decay(self) -> float:
        """The decay rate that the terms demand of every pole."""
        return max(term.decay for term in self.limits)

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
        for system in (case.system for case in self.cases[:A_FEW]):
            (m, p), nd = system.gain_shape, system.G.shape[1]
            operations += 8 * system.nstates**3 + 40 * (m + nd) ** 2 * (m + p)
        return 1 + operations / 2e6

    @property
    def is_smooth(self) -> bool:
        """Whether it is just one value without kinks, on which a descent never pauses."""
        (term, *others), limits = self.lead.parts, self.limits
        return term.is_smooth and not (others or limits or self.penalty_weight or self.cases[1:])

    @property
    def effort(self) -> float:
        """The work of a case's barriers, as a multiple of that for γ and stability."""
        return sum(term.effort for term in (*self.lead.parts, *self.limits) if term.limit)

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
        """Return the cases and corners with their weighted norms, the highest first.

        An H∞ norm that is not among the highest dozen may be given as 0.
        """
        cases, highest, found = self.distinct(K), Highest(budget), []
        is_norm = isinstance(self.lead, NormTerm)
        for case in cases:
            if is_norm and highest.excludes(partial(case.close, K), case.weight):
                found.append((0.0, case))
            else:
                found.append((highest.note(self.lead.value(case, K, budget, tol)), case))
        found += self.error.corners(self.lead, cases, K, budget) if self.error else []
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

    def afresh(self) -> "Problem":
        """Return it without the norms that it remembers, whose last bits depend on their source."""
        cases = tuple(replace(case) for case in self.cases)
        return replace(self, cases=cases, error=self.error and replace(self.error))

    def working_set(self, K: Array, budget: Budget) -> "Problem":
        """Return the problem for the cases to begin with."""
        first = self.on(self.cases if len(self.cases) <= A_FEW else self.cases[:1])
        return self.widened(first, K, budget, len(first.cases)) or first

    def widened(
        self, working: "Problem", K: Array, budget: Budget, places: int, most: int | None = None
    ) -> "Problem | None":
        """Add a few cases in which K does worse than in all of a working set, if there are any.

        Corners below the first few ``places`` leave, and so do the mildest cases beyond ``most``.
        """
        if working is self:
            return None
        ranked, level = self.ranked(K, budget), working.norm(K, budget)
        level = min(level * (1 + _NOTICEABLY), max(level, self.lead.limit))
        more = [
            case
            for height, case in ranked
            if case not in working.cases
            and (height > level or height == math.inf or not self.on([case]).within_limits(K))
        ]
        more = more[:A_FEW] or list(islice(self._corners_beyond_limits(K, budget), A_FEW))
        if not more:
            return None

        def severity(case: Case) -> float:
            ratios = (t.value(case, K, budget) / t.limit for t in self.stated_limits if t.limit)
            return max(self.lead.value(case, K, budget), level * max(ratios, default=0.0))

        order = sorted(working.cases, key=severity, reverse=True)
        kept = [case for rank, case in enumerate(order) if rank < places or not case.is_corner]
        kept = [working.cases[0], *kept[: most and most - len(more) - 1]]
        return self.on([case for case in working.cases if case in kept] + more)

    def within_limits(self, K: Array) -> bool:
        """Tell whether the terms besides the lead hold, given that every case is stable."""
        if not all(term.holds(case, K) for term in self.stated_limits for case in self.distinct(K)):
            return False
        return not any(self._corners_beyond_limits(K, UNLIMITED))

    def _corners_beyond_limits(self, K: Array, budget: Budget) -> Iterator[Case]:
        for term in self.stated_limits:
            if self.error and term.limit:
                found = self.error.corners(term, self.distinct(K), K, budget)
                yield from (corner for value, corner in found if not value < term.limit)

    def unstable(self, K: Array, budget: Budget) -> list[Case]:
        """Return a few cases or corners in which a mode does not decay fast enough."""
        spares = {case: self._spare(case, K) for case in self.distinct(K)}
        if self.error and min(spares.values()) > 0:
            corners = self.error.corners(NormTerm(), spares, K, budget)
            spares = {case: self._spare(case, K) for _, case in corners}
        slowest = sorted(spares, key=spares.__getitem__)[:A_FEW]
        return [case for case in slowest if spares[case] <= 0]

    def spare_decay(self, K: Array) -> float:
        """Return how much faster than required the slowest mode decays; positive is safe."""
        return min(self._spare(case, K) for case in self.distinct(K))

    def _spare(self, case: Case, K: Array) -> float:
        return spare_decay(case.close(K), case.rate(self.decay))

    def penalty(self, K: Array) -> float:
        return self.structure.penalty(self.structure.parameters(K))

    def objective(self, K: Array, gamma: float) -> float:
        performance = self.gamma_weight * gamma if self.gamma_weight else 0.0
        return performance + (self.penalty_weight * self.penalty(K) if self.penalty_weight else 0.0)

    def below(self, limit: float) -> "Problem":
        """Return the problem with another limit on γ."""
        return replace(self, lead=replace(self.lead, limit=limit))  # type: ignore[type-var]

    def least_gamma(self, structure: Structure | None = None) -> "Problem":
        """Return the problem of minimising γ alone, on this structure or another."""
        structure = self.structure if structure is None else structure
        changed = replace(self, structure=structure, gamma_weight=1.0, penalty_weight=0.0)
        return changed.below(math.inf)

    def on_links_of(self, K: Array) -> "Problem":
        """Return the problem that is left once a gain's links are chosen."""
        structure = self.structure
        kept = structure.restricted(structure.free(structure.kept(structure.parameters(K))))
        return self.least_gamma(kept) if self.gamma_weight else replace(self, structure=kept)

    def least_shortfall(self) -> "Problem":
        """Return the problem of minimising the highest ratio of a value to its limit."""
        bounded = self.lead.limited_parts if self.lead.limit < math.inf else ()
        ratios = (*bounded, *(term for term in self.limits if term.limit))
        rest = tuple(term for term in self.limits if not term.limit)
        return replace(
            self, lead=WorstTerm(ratios), limits=rest, gamma_weight=1.0, penalty_weight=0.0
        )

    def as_norms(self) -> "Problem | None":
        """Restate it for Newton's method on a grid, which needs a lead that is an H∞ norm."""
        if isinstance(self.lead, NormTerm):
            return self
        found = [self.lead.as_norms(case) for case in self.cases]
        if any(own is None for own in found):
            return None
        cases = tuple(case for own in found for case in own or ())
        # Every loop must stay stable, and a weight's poles need not keep a decay rate.
        if not all(found) or (
            self.decay and max(c.system.nstates for c in cases) > self.system.nstates
        ):
            return None
        return replace(
            self,
            cases=cases,
            lead=NormTerm(self.lead.limit),
            error=self.error and replace(self.error),
        )

    def scaled(self, scaling: Scaling) -> "Problem":
        """Restate it in the working units of its first plant. The objective keeps its values."""
        units = {system: aligned(system, scaling) for system in self.systems[1:]}
        units[self.system] = scaling.system, 1.0
        cases = tuple(
            replace(case, system=units[case.system][0], weight=case.weight * units[case.system][1])
            for case in self.cases
        )
        lead = self.lead.scaled(scaling)
        return replace(
            self,
            cases=cases,
            error=self.error and replace(self.error),  # without what it has found in other units
            structure=self.structure.scaled(scaling.gain),
            gamma_weight=self.gamma_weight * lead.unit,
            lead=lead,
            limits=tuple(term.scaled(scaling) for term in self.limits),
        )
