"""Gains on given links under any terms, by BFGS.

All limits become one lead, the highest ratio, which a move may overshoot until a fit restores it.
A price on the gain keeps the fits where their quadratic model holds, and falls only on demand.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.descent import SMOOTH_GAP, Descent, anchored, descend
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._methods.method import iterates
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.worst import WorstTerm
from sparsehinf._search.saliency import Saliency

# Each ratio is stretched until its least value lies this far below 1, on a logarithmic scale.
_ROOM, _MOST_STRETCH = 0.3, 1e3
# A fit's gap, its most evaluations, and the work of its model and its checks in those.
_GAP, _EVALUATIONS, _OVERHEAD = 0.05, 40, 6
# Each stage of tightening divides the price and the gap by these.
_CHEAPER, _FINER = 5.0, 2.0
# A pole gets its barrier once it is this many times nearer the edge than at the start.
_NEARER = 30.0
# Below this expense, a loop that a loss has made unstable is stabilised afresh, for so much work.
_CHEAP, _A_RESCUE = 4.0, 60
_MOST_CORNERS = 6


class Fit(NamedTuple):
    """Gains on the ``kept`` links. ``peak`` is the highest ratio in the working set."""

    kept: Array
    peak: float
    size: float
    descent: Descent

    @property
    def K(self) -> Array:
        return self.descent.K

    @property
    def links(self) -> int:
        return int(self.kept.sum())

    @property
    def merit(self) -> float:
        return math.log(self.peak) + self.descent.price * self.size / 2


class Fitter:
    """Fits near a gain K that is within every limit, and counts their work in ``evaluations``."""

    def __init__(self, problem: Problem, K: Array, budget: Budget) -> None:
        self.structure, self.evaluations = problem.structure, 0.0
        self._problem, self._budget, goal = problem, budget, problem.least_shortfall()
        cases = goal.working_set(K, budget).cases
        self.has_reserve = len(cases) < len(goal.cases) or goal.error is not None
        self._least_spare = 0.0 if goal.decay else goal.on(cases).spare_decay(K) / _NEARER
        # How much of its price a fit has lately gained when that was lowered.
        self._give = 0.5
        stretches, parts = [], goal.lead.parts
        for term in parts:
            self._working = replace(goal.on(cases), lead=WorstTerm((term,)))
            alone = self._fit(K, self._kept(K), 0.0, None, _GAP / 5, math.exp(-_ROOM))
            room = -math.log(alone.peak) if alone else _ROOM
            stretches.append(_ROOM / float(np.clip(room, _ROOM / _MOST_STRETCH, _ROOM)))
        self._goal = replace(goal, lead=WorstTerm(parts, stretches=tuple(stretches)))
        self._working = self._goal.on(cases)
        # The time of an evaluation, as a multiple of that on the smallest plants.
        self.expense = 1 + (problem.system.nstates / 45) ** 3

    def cost(self, K: Array) -> float:
        return self.structure.cost(self.structure.parameters(K))

    def model(self, x: Fit) -> Saliency:
        assert x.descent.derivatives
        theta = self.structure.parameters(x.K)
        return Saliency(self.structure, theta, x.kept, x.descent.derivatives)

    def room(self, x: Fit) -> float:
        """Return how much the merit may rise, before and after the price has given way."""
        return -math.log(x.peak) + self._give * x.descent.price * x.size

    def first(self, K: Array, price: float) -> Fit | None:
        """Fit under a price relative to the size of K, or a lower one if the limits need that."""
        x = self._fit(K, self._kept(K), price / (self._size(K) or 1.0), None)
        return x and self.tightened(x, 8)

    def with_more(self, x: Fit, links: Array) -> Fit | None:
        return self._fit(x.K, x.kept | self._marked(links), x.descent.price, x)

    def without(self, x: Fit, theta: Array, gone: Array, rescue: bool = False) -> Fit | None:
        """Fit from the model's θ or, if that does not stabilise, from other gains on its links."""
        kept, price = x.kept & ~self._marked(gone), x.descent.price
        own, K = self.structure.restricted(self.structure.free(kept)), self.structure.gain(theta)
        y = self._fit(K, kept, price, x) or self._fit(own.projected(x.K), kept, price, x)
        if y is None and rescue and self.expense < _CHEAP:
            self.evaluations += _A_RESCUE
            stable = stabilised(self._working.least_gamma(own), own.projected(K), self._budget)
            return None if stable is None else self._fit(stable, kept, price, None)
        return y

    def widened(self, x: Fit) -> Fit | None:
        """Take in the cases in which x does worst and fit again, if there are any."""
        if (wider := self._goal.widened(self._working, x.K, self._budget, _MOST_CORNERS)) is None:
            return None
        self._working = wider
        return self.without(x, self.structure.parameters(x.K), np.zeros(0, int), rescue=True)

    def tightened(self, x: Fit, stages: int) -> Fit:
        """Fit with ever less regard for the gain, while that may bring the peak below 1."""
        hope = 4 * self._give * (x.descent.price * x.size + _GAP) + (not x.descent.settled) / 2
        for stage in range(stages):
            if not 0 <= math.log(x.peak) < hope:
                break
            price, gap = x.descent.price / _CHEAPER, _GAP / _FINER ** (stage + 1)
            if (y := self._fit(x.K, x.kept, price, x, gap, 0.97)) is None or y.peak >= x.peak:
                break
            gained = math.log(x.peak / y.peak)
            self._give = min(max(gained / (x.descent.price * x.size + _GAP), self._give / 3), 0.5)
            x, hope = y, 2 * gained
        return x

    def polished(self, K: Array) -> Array:
        """Trade the lead against the size of the gain on K's links, inside every limit.

        Under limits alone, doubling the gain must divide the highest ratio by four.
        """
        own, budget = self.structure.restricted(self.structure.free(self._kept(K))), self._budget
        if is_bounded := not self._problem.gamma_weight:
            value = self._goal.norm(K, budget)
            problem = self._goal.below(max(0.98, (2 + value) / 3))
        else:
            problem, value = self._problem, self._problem.norm(K, budget)
        price = (2.0 if is_bounded else 0.003) * value / (problem.penalty(K) or math.inf)
        problem = replace(problem, structure=own, gamma_weight=1.0, penalty_weight=price)
        with suppress(NumericalTrouble):
            method = Direct(0.03 if is_bounded else 1e-3, stage_length=_EVALUATIONS)
            for iterate in iterates(method, problem, K, budget):
                K = iterate.K
        return K

    def _fit(
        self,
        K: Array,
        kept: Array,
        price: float,
        near: Fit | None,
        gap: float = _GAP,
        enough: float = 0.0,
    ) -> Fit | None:
        """Descend on these links until the peak is below ``enough``. None means unstable."""
        # The barrier for stability doubles the work, so it waits until a pole has neared the edge.
        budget, is_lazy = self._budget, self._least_spare > 0
        working = replace(self._working, limits=()) if is_lazy else self._working
        self.evaluations += _OVERHEAD
        if not (peak := max(working.norm(K, budget, 1e-4), 1e-9)) < 1e30:
            return None
        first = Descent(K, peak, curvature=near and near.descent.curvature, price=price)
        levels = [peak * math.exp(SMOOTH_GAP if working.is_smooth else gap), 2 * peak]
        if (descent := anchored(working, first, levels, budget)) is None:
            return None
        free = self.structure.free(kept)
        descent = descend(working, descent, gap, _EVALUATIONS, budget, free, enough)
        self.evaluations += descent.evaluations * math.sqrt(working.effort * len(working.cases))
        if descent.derivatives is None:
            return None
        if is_lazy and not self._working.spare_decay(descent.K) > self._least_spare:
            if not self._working.spare_decay(K) > 0:
                return None
            self._least_spare = 0.0
            return self._fit(K, kept, price, near, gap, enough)
        peak = max(working.norm(descent.K, budget, 1e-4), 1e-9)
        return Fit(kept, peak, self._size(descent.K), descent)

    def _size(self, K: Array) -> float:
        return float(np.square(self._problem.speeds * K).sum())

    def _kept(self, K: Array) -> Array:
        return self.structure.kept(self.structure.parameters(K))

    def _marked(self, links: Array) -> Array:
        return np.isin(np.arange(len(self.structure.costs)), links)
