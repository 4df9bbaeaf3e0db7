"""The stage that chooses the best links within a budget.

The search for links finds few under a given level of the objective, so it is run for the least
level at which it needs no more than the budget.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from sparsehinf._errors import InfeasibleError
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.request import Request
from sparsehinf._search.counts import Counts
from sparsehinf._solve.exact import exchange_actuators
from sparsehinf._solve.journal import Journal, NoGain, Optimise
from sparsehinf._solve.lead_up import leading_up
from sparsehinf._solve.sparsify import sparsify
from sparsehinf._solve.status import Status

# Until the budget is met, the level rises by these factors.
_RISES = (1.3, 1.6, 2.5, 6.0, 30.0, 1e3, 1e5)
# Brief searches narrow the level down to this factor. Full ones then aim this far below the best,
# until so many have failed.
_NARROW, _BETTER, _FAILURES = 1.04, 0.995, 3
_MOST_SEARCHES = 8
# A search starts best from moderate gains, which an ℓ1 penalty of this share of the level gives.
_PENALTY, _ROUGH = 0.03, 0.02
# The share of a time limit for the dense gain, and for all of this stage.
_FOR_DENSE, _FOR_LINKS = 0.15, 0.85
_WORK_FOR_A_PROOF = 200


class _Dense(NamedTuple):
    K: Array
    level: float


def choose_links(
    journal: Journal, optimise: Optimise, initial: Array | None, budget: Budget
) -> Array:
    """Narrow the journal's task to the best links that are found, and return their gain."""
    if initial is not None:
        journal.initial = initial
        journal.offer(journal.task.to_scaled(initial), "start")
    levels = _Levels(journal, optimise, budget.share(_FOR_LINKS))
    levels.solve_densely(initial)
    levels.bracket()
    if journal.best is None:
        budget.check()
        _refuse_the_budget(journal, budget)
        raise NoGain
    searched = journal.best
    exchange_actuators(journal, levels.most, _BETTER, levels.budget)
    if journal.best is searched:
        levels.lower()
    task, K = journal.task, journal.incumbent.gain
    journal.task = replace(task, asked=task.asked.on_links_of(K))
    if levels.budget.seconds_left < 0:
        journal.status = Status.TIME_LIMIT
    return K


class _Levels:
    """Runs without the budget, whose every step is offered to the journal."""

    def __init__(self, journal: Journal, optimise: Optimise, budget: Budget) -> None:
        self._journal, self._optimise, self.budget = journal, optimise, budget
        request = journal.task.request
        assert request.link_budget
        self.most = request.link_budget.most
        others = tuple(each for each in request.others if each is not request.link_budget)
        self._request = replace(request, others=others, weights=request.link_rules.weights)
        self._options = replace(journal.options, method="direct", solver=None, restarts=0)
        self._starts: list[_Dense] = []

    def solve_densely(self, initial: Array | None) -> None:
        """Find the least level, and a gain of moderate size near it."""
        journal, share = self._journal, self.budget.share(_FOR_DENSE)
        if (least := self._dense(self._request, initial, share)) is None:
            raise NoGain
        self._starts = [least]
        if size := journal.task.asked.penalty(least.K):
            weight = _PENALTY * (least.level or 1.0) / size
            self._request = replace(self._request, sparsity_weight=weight)
            request, share = replace(self._request, refine=False), self.budget.share(_FOR_DENSE)
            self._starts += filter(None, [self._dense(request, least.K, share)])

    def _dense(self, request: Request, K: Array | None, share: Budget) -> _Dense | None:
        options = replace(self._options, tol=_ROUGH)
        with leading_up(self._journal, request, options, share, rough=True) as (own, budget):
            own.is_optional = False
            self._optimise(own, K, budget)
        if own.best is None and own.near_miss:
            self._journal.relay(own.task.controller(own.near_miss.gain), "start")
        return _Dense(own.best.gain, own.best.level) if own.best else None

    def bracket(self) -> None:
        """Raise the level until a brief search meets the budget, and then bisect."""
        low = max(self._starts[0].level, 1e-300)
        for rise in _RISES:
            if self._journal.best or self._search(low * rise, is_brief=rise < _RISES[2]):
                break
            low *= rise
        for _ in range(_MOST_SEARCHES):
            if not (best := self._journal.best) or best.level < _NARROW * low:
                break
            if not self._search(middle := math.sqrt(low * best.level), is_brief=True):
                low = middle

    def lower(self) -> None:
        failures, allowed = 0, _FAILURES + (self._journal.options.restarts or 0)
        for _ in range(_MOST_SEARCHES + allowed):
            level = _BETTER * self._journal.incumbent.level
            if failures == allowed or level < self._starts[0].level:
                break
            failures += not self._search(level, is_brief=False)

    def _search(self, level: float, is_brief: bool) -> bool:
        """Look for few links under a level, and tell whether the journal has such a gain now."""
        journal = self._journal
        if self.budget.seconds_left > 0:
            start = next((s for s in self._starts[::-1] if s.level < level), self._starts[0])
            request = replace(self._request, refinement_bound=lambda _: level)
            with leading_up(journal, request, self._options, self.budget) as (own, budget):
                own.rng = journal.rng
                own.best = own.measured(start.K, "start")
                sparsify(own, budget, is_brief=is_brief)
        return journal.best is not None and journal.best.level <= level


def _refuse_the_budget(journal: Journal, budget: Budget) -> None:
    """Raise `InfeasibleError` if stability and the limits alone are proved to need more."""
    request = journal.task.request
    assert request.link_budget
    counts, most = Counts(request, math.inf, budget), request.link_budget.most
    counts.search(request.link_rules.pattern, _WORK_FOR_A_PROOF, budget)
    if (least := max(counts.bounds)) > most:
        name = request.link_budget.name
        raise InfeasibleError(
            f"{name}={most} is too few: no controller with fewer than {least} "
            f"{name.removeprefix('max_')} is stable and within the limits. Raise {name}. "
            "Sparsest(...).solve().count_proof tells which actuators and sensors are needed."
        )
