"""The least decay rate of the poles. At a rate of 0, its term keeps the loop stable."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from scipy.linalg import eig

from sparsehinf._numerics.barrier import Evaluation, bilinear_pole, stability_barrier
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.stability import clearance, spare_decay
from sparsehinf._numerics.system import Array, growth_rate, growth_rates
from sparsehinf._numerics.unlocked import quick_poles
from sparsehinf._plants.scaling import Scaling
from sparsehinf._request.case import Case, ClosedCase
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import (
    ACTIVE,
    FAR,
    Barrier,
    Claims,
    Lemma,
    Posing,
    Requirement,
    Term,
    Verdict,
    at_most,
)

# Moving a pole e times nearer the edge must lower the objective by this share.
_LEAST_PRICE = 1e-5
# z may not see a pole, so one gets a barrier once it is this many times nearer the edge than at
# the start. Poles are expected to press against a decay rate, and then always have it.
_NEARER, _ALWAYS = 30.0, 1e-6


@dataclass(frozen=True, eq=False)
class PoleTerm(Term):
    """How far the slowest mode falls short of ``decay``. Under gain error it need only decay."""

    decay: float = 0.0
    limit: float = 0.0

    name = "decay_rate"
    has_inequality = True

    @property
    def is_implied(self) -> bool:  # type: ignore[override]
        return not self.decay

    def value(self, case: Case, K: Array, budget: Budget, tol: float = 1e-10) -> float:
        return -spare_decay(case.close(K), case.rate(self.decay))

    def barrier(self, case: Case, K: Array) -> Barrier:
        A, discrete = case.close(K).A, case.system.discrete
        decay = max(case.rate(self.decay), min(clearance(A), -0.9 * growth_rate(A, discrete)))
        p = bilinear_pole(A, discrete)
        return lambda at, _: stability_barrier(at.channels, at.loop.A, decay, p)

    def lazy_barrier(self, case: Case, K: Array) -> Barrier:
        A, discrete, decay = case.close(K).A, case.system.discrete, case.rate(self.decay)
        nearer = _ALWAYS if decay else _NEARER
        near = abs(growth_rates(quick_poles(A, discrete), discrete).max() + decay) / nearer

        @cache
        def at_the_start() -> tuple[float, float]:
            first = stability_barrier(case.system, A, decay, p := bilinear_pole(A, discrete))
            return p, (first[0] if first else 0.0) + math.log(nearer)

        def barrier(at: ClosedCase, _: float) -> Evaluation | None:
            spare = -growth_rates(at.poles, discrete).max() - decay
            if not spare > min(clearance(at.loop.A), near):
                return None
            if spare >= near:
                return FAR
            p, offset = at_the_start()
            found = stability_barrier(at.channels, at.loop.A, decay, p)
            return found and (found[0] - offset, found[1])

        return barrier

    def scaled(self, scaling: Scaling) -> Self:
        return replace(self, decay=self.decay / scaling.rate)

    def holds(self, case: Case, K: Array) -> bool:
        return case.is_corner or super().holds(case, K)

    def price(self, mu: float) -> float:
        return max(0.1 * mu, _LEAST_PRICE)

    def lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        return [Lemma("stable", case.plant_at(K).shifted(self.decay * (1 + 1e-6)))]

    def active_gradients(self, case: Case, K: Array) -> Iterator[tuple[Array, float]]:
        if not (decay := case.rate(self.decay)):
            return
        s = case.plant_at(K)
        poles, left, right = eig(s.A, left=True)
        slacks = np.abs(growth_rates(poles, s.discrete) / decay + 1)
        for k in np.flatnonzero((slacks < ACTIVE) & (poles.imag >= 0)):
            w, v = left[:, k].conj(), right[:, k]
            shift = np.outer(w @ s.B, s.Cy @ v) / (w @ v * (poles[k] if s.discrete else 1))
            yield case.multiplier * shift.real / decay, slacks[k]


@dataclass(frozen=True)
class DecayRate(Requirement):
    """Every pole decays at least at this ``rate`` a second."""

    rate: float = 0.0

    name = PoleTerm.name

    def verdicts(self, loops: Loops, claims: Claims) -> Iterator[Verdict]:
        def detail() -> str:
            rates = loops.decay_rates
            return at_most(self.name, self.rate, rates.min(), loops.where(rates.argmin())).detail()

        if self.rate:
            yield Verdict(self.name, loops.decay_at(self.rate), detail)

    def terms(self, posing: Posing) -> list[Term]:
        return [PoleTerm(self.rate * posing.period)]

    def settings(self) -> dict[str, Any]:
        return {self.name: self.rate}

    @classmethod
    def read(cls, settings: Mapping[str, Any]) -> Self:
        return cls(settings.get(cls.name) or 0.0)
