"""The bound on γ."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sparsehinf._numerics.barrier import bilinear_pole, norm_barrier
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.centralized import gain_at, through_y
from sparsehinf._numerics.screening import rough_norms
from sparsehinf._numerics.system import Array
from sparsehinf._plants.scaling import Scaling
from sparsehinf._request.case import Case
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import (
    Barrier,
    Claims,
    Lemma,
    Posing,
    Requirement,
    Term,
    Verdict,
    at_most,
)

# Methods aim this far inside a bound, so that any accurate norm routine finds it met.
SAFETY = 1e-7


@dataclass(frozen=True, eq=False)
class NormTerm(Term):
    """The case's weighted H∞ norm."""

    limit: float = math.inf
    unit: float = 1.0

    name = "gamma_bound"
    has_inequality = is_norm = True

    def value(self, case: Case, K: Array, budget: Budget, tol: float = 1e-10) -> float:
        return case.weight * case.peak(K, budget, tol).gamma

    def barrier(self, case: Case, K: Array) -> Barrier:
        p = bilinear_pole(case.close(K).A, case.system.discrete)
        return lambda at, level: norm_barrier(at.channels, at.loop, level / case.weight, p)

    def scaled(self, scaling: Scaling) -> Self:
        return replace(self, limit=self.limit / scaling.gamma * (1 - SAFETY), unit=scaling.gamma)

    def guesses(self, case: Case, decay: float, lower_bound: float, budget: Budget) -> list[Array]:
        # The optimum itself may need unbounded gain, from which every method is slow to return.
        bound, least = self.limit, lower_bound
        relaxed = 1.5 * least if bound == math.inf else least + 0.7 * (bound - least)
        for level in (relaxed / case.weight, (relaxed + 99 * bound) / 100 / case.weight):
            K = gain_at(case.system, level, decay, budget) if 0 < level < math.inf else None
            if K is not None:
                return through_y(case.system, K)
        return super().guesses(case, decay, lower_bound, budget)

    def screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        return case.weight * rough_norms(case.system, case.multiplier * gains)

    def log_slope(self, case: Case, K: Array, budget: Budget) -> Array:
        return case.log_slope(K, budget)

    def as_norms(self, case: Case) -> list[Case] | None:
        return [case]

    def lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        return [Lemma("hinf", case.plant_at(K, level))]


@dataclass(frozen=True, eq=False)
class GammaBound(Requirement):
    """γ is at most ``limit``. If the plants have a bound ``each``, that is the highest."""

    limit: float = math.inf
    each: Array | None = None

    name = NormTerm.name

    def bounds(self, plants: int) -> Array:
        own = self.each is not None and self.limit < math.inf
        return np.broadcast_to(self.each if own else self.limit, plants)  # type: ignore[arg-type]

    def weight(self, position: int) -> float:
        """Return the factor on a plant's norm under which ``limit`` is its bound."""
        return 1.0 if self.each is None else float(self.each.max() / self.each[position])

    def verdicts(self, loops: Loops, claims: Claims) -> Iterator[Verdict]:
        if self.limit == math.inf:
            return
        gammas, bounds = loops.gammas, self.bounds(len(loops.plants))
        gammas[gammas.argmax()] = max(gammas.max(), claims.gamma)
        own = bounds[[case.position for case in loops.cases]]
        k = np.lexsort((gammas / own, gammas > own))[-1]
        yield at_most(self.name, gammas[k], own[k], loops.where(k))
        if claims.worst_gamma is not None and math.isnan(claims.worst_gamma):
            yield Verdict("worst_gamma", None, lambda: "the search for gain errors was cut short")
        elif claims.worst_gamma is not None:
            yield at_most("worst_gamma", claims.worst_gamma, bounds.max())

    def terms(self, posing: Posing) -> list[Term]:
        return [NormTerm(self.limit)]

    def settings(self) -> dict[str, Any]:
        each = {} if self.each is None else {"gamma_bounds": self.each}
        return {self.name: self.limit if self.limit < math.inf else None} | each

    @classmethod
    def read(cls, settings: Mapping[str, Any]) -> Self:
        limit, each = settings.get(cls.name), settings.get("gamma_bounds")
        if limit is None:
            limit = math.inf if each is None else float(np.max(each))
        return cls(limit, each)
