"""The worst of several terms, each over its limit."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsehinf._numerics.barrier import Evaluation, Slopes
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._plants.scaling import Scaling
from sparsehinf._request.case import Case, ClosedCase
from sparsehinf._request.requirements.requirement import Barrier, Lemma, Term


@dataclass(frozen=True, eq=False)
class WorstTerm(Term):
    """The highest of the ``terms``' values over their limits, in ``unit``s.

    Where one has a ``stretch``, its ratio is raised to that power. That changes no verdict, but
    lets a term that has little room compete with those that have much.
    """

    terms: tuple[Term, ...]
    limit: float = math.inf
    unit: float = 1.0
    stretches: tuple[float, ...] = ()

    @property
    def name(self) -> str:  # type: ignore[override]
        return " and ".join(term.name for term in self.terms)

    @property
    def parts(self) -> tuple[Term, ...]:
        return self.terms

    @property
    def limited_parts(self) -> tuple[Term, ...]:
        factor = self.limit * self.unit
        return tuple(replace(t, limit=t.limit * factor) for t in self.terms)  # type: ignore[type-var]

    @property
    def _each(self) -> list[tuple[Term, float]]:
        return list(zip(self.terms, self.stretches or [1.0] * len(self.terms), strict=True))

    def value(self, case: Case, K: Array, budget: Budget, tol: float = 1e-10) -> float:
        ratios = (np.float64(t.value(case, K, budget, tol) / t.limit) ** p for t, p in self._each)
        return float(max(ratios)) / self.unit

    def screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        ratios = [(t.screened(case, gains, budget) / t.limit) ** p for t, p in self._each]
        return np.max(ratios, axis=0) / self.unit

    def barrier(self, case: Case, K: Array) -> Barrier:
        barriers = [(term.barrier(case, K), term.limit, p) for term, p in self._each]

        def barrier(at: ClosedCase, level: float) -> Evaluation | None:
            found = []
            for own, limit, p in barriers:
                if (evaluation := own(at, limit * (level * self.unit) ** (1 / p))) is None:
                    return None
                found.append((*evaluation, p))

            def slopes() -> Slopes:
                each = [(of(), p) for _, of, p in found]
                return Slopes(
                    sum((of.K for of, _ in each), 0 * at.gain),
                    sum(of.level / p for of, p in each),
                    lambda: [pair for of, _ in each for pair in of.factors()],
                )

            return sum(height for height, _, _ in found), slopes

        return barrier

    def guesses(self, case: Case, decay: float, lower_bound: float, budget: Budget) -> list[Array]:
        own = [K for term in self.terms for K in term.guesses(case, decay, 0.0, budget)]
        return own or super().guesses(case, decay, 0.0, budget)

    def as_norms(self, case: Case) -> list[Case] | None:
        found = []
        for term, p in self._each:
            if (own := term.as_norms(case)) is None or p != 1:
                return None
            found += [replace(c, weight=c.weight / term.limit / self.unit) for c in own]
        return found

    def lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        return [x for t in self.terms for x in t.lemmas(case, K, t.limit * level * self.unit)]

    def scaled(self, scaling: Scaling) -> Self:
        terms = tuple(term.scaled(scaling) for term in self.terms)
        # What is minimised needs a unit in which "negligible" means something.
        unit = 1.0 if self.limit < math.inf else max(getattr(t, "typical", 1.0) for t in terms)
        return replace(self, terms=terms, unit=unit)
