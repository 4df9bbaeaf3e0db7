"""What makes a finished descent start again: a worse member, a coarse delay, or a fragile gain."""

import math
from contextlib import suppress
from dataclasses import replace

from sparsehinf._errors import NumericalTrouble
from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.threads import computing
from sparsehinf._solve.delays import DelayCheck
from sparsehinf._solve.fragility import fragility
from sparsehinf._solve.journal import Journal, NoGain, Optimise
from sparsehinf._solve.options import Options
from sparsehinf._solve.status import Status
from sparsehinf._solve.task import Task
from sparsehinf._solve.uncertainty import has_searched, revise_for_members, widen

_MISLED = " The cause: the best gain for a model of the delays fails under the delays themselves."
_UNSETTLED = " The cause: each design failed for some other values of the uncertain parameters."
_LAST_SEARCHES = 6


def revise(journal: Journal, optimise: Optimise, budget: Budget) -> None:
    """Optimise from the best gain for as long as the task proves to have been too easy."""
    while True:
        revise_for_members(journal, optimise, budget)
        task, best = journal.task, journal.incumbent
        check = journal.checked(best.gain) if task.delay.order else None
        if check and (finer := _affordable(check.for_a_method, task, journal.options)) is not task:
            journal.begin_again(finer)
            optimise(journal, (journal.best or best).gain, budget)
        elif is_curably_fragile(journal, budget):
            journal.nominal = task, best, journal.status, journal.solved
            journal.is_optional = True
            task = check.finer if check else task
            journal.begin_again(replace(task, asked=replace(task.asked, error=task.error)))
            with suppress(NoGain, NumericalTrouble):
                optimise(journal, (journal.best or best).gain, budget)
            if journal.best is None:
                return
        else:
            return


def is_curably_fragile(journal: Journal, budget: Budget) -> bool:
    """Tell whether the best gain is fragile, and this run is one that looks for another."""
    task, request = journal.task, journal.task.request
    looks = request.refine and journal.options.algorithm._is_quick and not request.is_baseline
    if not (looks and task.error.tolerance) or task.asked.error:
        return False
    if task.delay.order and not (check := journal.checked(journal.incumbent.gain)).holds:
        return False
    task = check.finer if task.delay.order else task
    return fragility(task, journal.incumbent, budget).is_fragile


def refined_after_a_miss(journal: Journal) -> bool:
    """Turn to a finer model of the delays if the gain that came nearest the bound calls for one."""
    task, miss = journal.task, journal.near_miss
    if not (task.delay.order and miss) or journal.is_optional:
        return False
    finer = _affordable(journal.checked(miss.gain).for_a_method, task, journal.options)
    if finer is not task:
        journal.begin_again(finer)
    return finer is not task


def suited_to(task: Task, K: Array, options: Options, budget: Budget) -> Task:
    """Return the task with a model of the delays that does justice to a start."""
    if not task.delay.order:
        return task
    with computing():
        check = DelayCheck(task, task.asked.structure.projected(K), budget)
        return _affordable(check.for_a_method, task, options) if check.is_stable else task


def keep_nominal_unless_cured(journal: Journal, budget: Budget) -> None:
    """γ is given up only for a gain that is no longer fragile."""
    with suppress(OutOfTime, KeyboardInterrupt):
        if journal.nominal and fragility(journal.task, journal.incumbent, budget).is_fragile:
            journal.return_to_nominal()


def keep_what_holds(journal: Journal, budget: Budget) -> None:
    """Leave the journal with a best gain that meets the request on the true loops, or none."""
    for _ in range(_LAST_SEARCHES):
        _keep_what_bears_the_delays(journal)
        if has_searched(journal):
            return
        if widen(journal, budget) == math.inf and journal.status == Status.CONVERGED:
            journal.status = Status.NUMERICAL_TROUBLE
            journal.detail += _UNSETTLED
    journal.best = None


def _keep_what_bears_the_delays(journal: Journal) -> None:
    if not (journal.task.delay.order and journal.best) or journal.checked(journal.best.gain).holds:
        return
    # Less gain brings the loop's crossover down to where the model was right.
    projected, best = journal.task.asked.structure.projected, journal.best.gain
    gains = [record.gain for record in journal.a_few_records()[1:]]
    gains += [projected(share * best) for share in (0.9, 0.7, 0.5, 0.25, 0.1, 0.01)]
    journal.best, journal.solved, least = None, None, (math.inf, math.inf)
    for K in gains:
        if (check := journal.checked(K)).holds:
            record = journal.measured(K, "rollback", budget=UNLIMITED)
            objective = journal.task.asked.objective(K, level := check.objective)
            record = replace(record, gamma=check.gamma, level=level, objective=objective)
            if (rank := (journal.rank(record), level)) < least:
                journal.best, least = record, rank
    if journal.status == Status.CONVERGED:
        journal.status = Status.NUMERICAL_TROUBLE
    journal.detail += _MISLED


def _affordable(finer: Task, task: Task, options: Options) -> Task:
    with suppress(ValueError):
        if finer is not task:
            options.algorithm._refuse(finer.request, finer.asked)
        return finer
    return task
