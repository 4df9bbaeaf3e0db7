"""Starts that take a run of their own: a simpler form, another shape, or the least γ."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import cast

from sparsehinf._errors import InfeasibleError
from sparsehinf._methods.direct.grid_path import is_small
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._request.request import Request
from sparsehinf._solve.direct_terms import without_direct_gains
from sparsehinf._solve.endings import ends_as_status
from sparsehinf._solve.integrators import without_stuck_integrators
from sparsehinf._solve.journal import Journal, NoGain, Optimise, Stop
from sparsehinf._solve.options import Options
from sparsehinf._solve.posing import posed, reposed
from sparsehinf._solve.record import Entry, Record
from sparsehinf._solve.shaping import shaped_start
from sparsehinf._solve.status import Status

# The share of a time limit for what only leads up to a design: a simpler form, or a fragile gain.
SHARE_BEFORE = 0.45
# Another start is worth a descent if it begins this far below the end of the first.
_BETTER = 0.995


def from_simpler_form(journal: Journal, optimise: Optimise, budget: Budget) -> Array | None:
    """Solve for the next simpler form first, so that a higher order is never worse.

    Then look for a better start. A sparse design does so only where that is cheap.
    """
    task, form, options = journal.task, journal.task.request.form, journal.options
    if not form.has_shapes:
        return None
    if task.asked.penalty_weight and not (task.asked.gamma_weight and is_small(task.problem)):
        return None
    if form.kind != "fixed_order":  # only a start, from which a further term leads far
        options = replace(options, restarts=0)
    if simpler := form.simpler():
        request = replace(task.request.least_gamma(), form=simpler)
        journal.initial = _lead_up(journal, request, optimise, options, budget.share(SHARE_BEFORE))
    below = None if journal.initial is None else task.to_scaled(journal.initial)
    with suppress(OutOfTime):
        share, lower_bound = budget.share(SHARE_BEFORE), journal.scaled_lower_bound
        if (K := shaped_start(task, below, lower_bound, journal.rng, share)) is not None:
            return task.to_user(K)
    return journal.initial


def try_other_shapes(journal: Journal, optimise: Optimise, budget: Budget) -> None:
    """The user's start may lead to a poor local minimum too."""
    task, is_quick = journal.task, journal.options.algorithm._is_quick
    if task.request.form.has_shapes and is_quick and not task.asked.penalty_weight:
        best, lower_bound = journal.incumbent, journal.scaled_lower_bound
        K = shaped_start(task, task.to_scaled(best.gain), lower_bound, journal.rng, budget)
        level = math.inf if K is None else task.problem.norm(K, budget) * task.unit
        if K is not None and level < _BETTER * best.level:
            with suppress(NoGain):
                optimise(journal, task.to_user(K), budget)


def by_least_gamma(journal: Journal, optimise: Optimise, budget: Budget) -> Array | None:
    """Find a start as `Structured` would, so that what it can meet is never refused."""
    asked, request = journal.task.asked, journal.task.request
    has_limits = asked.gamma_bound < math.inf or request.limits.specs
    if journal.is_optional or not (asked.penalty_weight or has_limits):
        return None
    _lead_up(journal, _easiest(request), optimise, journal.options, budget, until_admitted=True)
    return None if journal.best is None else journal.best.gain


def on_pattern(journal: Journal, mask: Array, optimise: Optimise, budget: Budget) -> None:
    """Look for a gain within a mask that meets the request, and offer it to the journal."""
    request = journal.task.request
    request = replace(request, pattern=request.link_rules.pattern & mask)
    with suppress(InfeasibleError, ValueError):  # the mask may leave out a fixed gain
        _lead_up(journal, _easiest(request), optimise, replace(journal.options, restarts=0), budget)


def _easiest(request: Request) -> Request:
    """Ask only to come as far within the limits as can be."""
    return request.least_shortfall() if request.limits.specs else request.least_gamma()


def _lead_up(
    journal: Journal,
    request: Request,
    optimise: Optimise,
    options: Options,
    budget: Budget,
    until_admitted: bool = False,
) -> Array | None:
    """Solve a simpler request for the journal's gain."""
    if until_admitted or not options.algorithm._is_general:
        options = replace(options, method="direct", solver=None)
    with leading_up(journal, request, options, budget, until_admitted) as (own, share):
        optimise(own, from_simpler_form(own, optimise, share), share)
    own.fall_back()
    return None if own.best is None else journal.task.embedded(own.task.controller(own.best.gain))


@contextmanager
def leading_up(
    journal: Journal,
    request: Request,
    options: Options,
    budget: Budget,
    until_admitted: bool = False,
    rough: bool = False,
) -> Iterator[tuple[Journal, Budget]]:
    """Open a run for another request, which is nominal unless it states a tolerance.

    The journal gets every step, so its callback sees them and an early end keeps the best.
    """
    request, stops = replace(request, gain_tolerance=request.gain_tolerance or 0.0), []
    task = without_stuck_integrators(without_direct_gains(posed(request, request.tunable)))

    def relay(record: Record) -> bool:
        try:
            journal.relay(task.controller(cast(Entry, record).gain), record.phase)
        except Stop as stop:
            stops.append(stop)
            raise
        return until_admitted and journal.best is not None

    if task.delay.order and journal.task.delay.order:
        task = reposed(task, journal.task.delay.order)
    seconds = max(budget.seconds_left, 0)
    options = replace(options, time_limit=seconds, callback=relay, progress=False)
    own = Journal(task, options, journal.lower_bound, rough)
    own.is_optional = not until_admitted
    with ends_as_status(own) as share:
        yield own, share
    if own.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if stops:
        raise stops[0]
