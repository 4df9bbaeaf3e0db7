"""What makes a finished descent start again: a coarse model of a delay, or a fragile gain."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from sparsehinf._designs.journal import Journal, NoGain
from sparsehinf._designs.posing import with_pade_order
from sparsehinf._designs.task import Task
from sparsehinf._errors import NumericalTrouble
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._problem.controllers.true_delay import true_delay_norm

# A model of the delays serves if its norm is within this share of theirs.
_FAITHFUL, _HIGHEST_PADE_ORDER = 0.004, 24
UNFAITHFUL = (
    "The loop's gain does not fall off at high frequencies, so no Padé model of the delays gives "
    "its norm to 1%."
)


def revise(
    journal: Journal,
    descend: Callable[[Array], None],
    must_guard: Callable[[], bool],
    budget: Budget,
) -> None:
    """Call ``descend`` from the best gain for as long as the task proves to have been too easy."""
    while True:
        task, best = journal.task, journal.incumbent
        if (finer := with_finer_delays(task, best.gain, budget)) is not task:
            journal.begin_again(finer)
            descend((journal.best or best).gain)
        elif must_guard():
            journal.nominal = task, best, journal.status, journal.solved
            journal.is_optional = True
            journal.begin_again(replace(task, asked=replace(task.asked, error=task.error)))
            with suppress(NoGain, NumericalTrouble):
                descend((journal.best or best).gain)
            if journal.best is None:
                return
        else:
            return


def with_finer_delays(task: Task, K: Array, budget: Budget) -> Task:
    """Raise the order of Padé's approximant until the norm under K is that of the true delays."""
    while 0 < task.delay.order < _HIGHEST_PADE_ORDER and not is_faithful(task, K, budget):
        task = with_pade_order(task, 2 * task.delay.order)
    return task


def is_faithful(task: Task, K: Array, budget: Budget) -> bool:
    """A sweep of the true response cannot see instability, but a far finer model does."""
    if not task.delay.order:
        return True
    finer, law = with_pade_order(task, 2 * task.delay.order + 1), task.law(K)
    gamma = task.gamma(K, budget)
    if not math.isclose(gamma, finer.gamma(K, budget), rel_tol=_FAITHFUL):
        return False
    true = (
        true_delay_norm(
            law if lost is None else law.without(lost), task.plants[at]._system, task.delay
        )
        for _, at, lost in task.scenarios
        if lost is None or (lost & law.pattern).any()
    )
    return gamma == math.inf or max(true) <= gamma * (1 + _FAITHFUL)
