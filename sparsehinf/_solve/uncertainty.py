"""A design is made for a few members of an uncertain plant. Those that prove worse join them."""

import math
from dataclasses import replace

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.request import Request
from sparsehinf._request.worst_members import with_worst_members
from sparsehinf._solve.fragility import corner_controllers
from sparsehinf._solve.journal import Journal, NoGain, Optimise
from sparsehinf._solve.lead_up import from_simpler_form, try_other_shapes
from sparsehinf._solve.posing import for_request
from sparsehinf._solve.task import Task

# An objective that new members raise by more than these factors is minimised again, from where it
# is or from other starts too.
_WORTH_A_DESCENT, _WORTH_OTHER_STARTS = 1.003, 1.2
# The worst member moves with the gain, so after a slight miss the methods keep a share in reserve.
_SLIGHT, _MOST_RESERVE = 0.02, 0.03
_ROUNDS, _ROUNDS_A_PARAMETER = 10, 3
CUT_SHORT = " The search of the parameters' ranges was cut short, so it may have missed the worst."


def widened(task: Task, K: Array, budget: Budget) -> Task:
    """Return the task with the members on which a gain does worst; itself if it has them."""
    if not task.request.uncertain:
        return task
    controllers = (
        corner_controllers(task, K, UNLIMITED) if task.asked.error else [task.controller(K)]
    )
    model = task.delay if task.delay.order else None
    request = with_worst_members(task.request, controllers, model, budget)
    return task if len(request.plants) == len(task.plants) else for_request(task, request)


def has_searched(journal: Journal) -> bool:
    if journal.best is None or not journal.task.request.uncertain:
        return True
    K, members = journal.searched
    return np.array_equal(K, journal.best.gain) and members <= len(journal.task.plants)


def widen(journal: Journal, budget: Budget) -> float:
    """Judge the best gain on its worst members, and return by what factor those are worse.

    If the gain then misses the request, the factor is inf, and an earlier one may take its place.
    """
    before = dict(vars(journal))
    try:
        journal.deadline = UNLIMITED
        return _widen(journal, budget)
    except BaseException:  # a gain must never stand beside members that it was not judged on
        vars(journal).update(before)
        raise
    finally:
        journal.deadline = before["deadline"]


def _widen(journal: Journal, budget: Budget) -> float:
    task, best = journal.task, journal.incumbent
    model = journal.checked(best.gain).finer if task.delay.order else task
    found = widened(model, best.gain, budget).request
    if budget.seconds_left <= 0 and CUT_SHORT not in journal.detail:
        journal.detail += CUT_SHORT
    journal.searched = best.gain, len(found.plants)
    if len(found.plants) == len(task.plants):
        return 1.0
    journal.task = for_request(task, replace(found, pade_order=task.request.pade_order))
    record = journal.measured(best.gain, "check")
    if not (fault := journal.fault(record)):
        journal.records = [*journal.records, record]
        journal.best = record
        return record.level / best.level if task.asked.gamma_weight and best.level else 1.0
    journal.begin_again(for_request(journal.task, _with_reserve(journal.task.request, fault.ratio)))
    journal.note_miss(record)
    return math.inf


def _with_reserve(request: Request, ratio: float) -> Request:
    if not 1 < ratio < 1 + _SLIGHT:
        return request
    return replace(request, reserve=min(2 * max(request.reserve, ratio - 1), _MOST_RESERVE))


def revise_for_members(journal: Journal, optimise: Optimise, budget: Budget) -> None:
    """Optimise again for as long as the search finds members that matter."""
    count = sum(len(journal.task.plants[k]._point) for k in journal.task.request.uncertain)
    for _ in range(_ROUNDS + _ROUNDS_A_PARAMETER * count):
        if has_searched(journal):
            return
        K = journal.incumbent.gain
        if (harm := widen(journal, journal.deadline)) < _WORTH_A_DESCENT:
            return
        if harm < math.inf:
            journal.begin_again(journal.task)
        is_far = harm > _WORTH_OTHER_STARTS and not (journal.near_miss and harm == math.inf)
        journal.is_nearly_done = not is_far
        try:
            optimise(journal, K, budget)
            if is_far:
                try_other_shapes(journal, optimise, budget)
        except NoGain:
            journal.is_nearly_done = False
            optimise(journal, from_simpler_form(journal, optimise, budget), budget)
