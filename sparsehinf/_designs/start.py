"""How a run begins: a proof that it cannot succeed, or an iterate that meets every constraint."""

from contextlib import suppress
from itertools import islice

import numpy as np

from sparsehinf._designs.journal import GRACE, Journal, NoGain
from sparsehinf._designs.obstacles import highest_floor, refuse_stuck_modes
from sparsehinf._designs.status import Status
from sparsehinf._designs.task import Task
from sparsehinf._methods.direct.starts import MOST_TRIES, stabilising_gains, within_bound
from sparsehinf._methods.ilmi.classic import Classic
from sparsehinf._methods.method import Iterate, Method
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array

# Stabilising gains to descend from before the bound on γ is given up.
_ATTEMPTS = 12
_FEW_TRIES = 4


def refuse_the_impossible(journal: Journal, find_floor: bool, budget: Budget) -> None:
    """Find the lower bound, and raise `InfeasibleError` where there is a proof."""
    task = journal.task
    # A run that has no time for a proof may still have a gain to return.
    with suppress(OutOfTime):
        refuse_stuck_modes(task, budget.extended(GRACE / 3))
    if find_floor:
        journal.floor = highest_floor(task, Budget.of(max(budget.seconds_left / 4, GRACE / 10)))


def first_iterate(
    method: Method,
    units: Task,
    initial: Array | None,
    journal: Journal,
    rng: np.random.Generator,
    budget: Budget,
) -> Iterate:
    """Start the method, in its own units, from the user's gain or from one that is found."""
    # Without a first iterate there is nothing to return, so it may be a little late.
    budget, task = budget.extended(GRACE / 3), journal.task
    journal.initial = initial
    if isinstance(method, Classic) and initial is None:
        printed = method.printed_start(units.problem, budget)
        if printed is not None and task.is_stable(printed.K):
            return printed
    K = _admissible_gain(initial, journal, rng, budget)
    return method.start(units.problem, K if units is task else task.to_user(K), budget)


def _admissible_gain(
    initial: Array | None, journal: Journal, rng: np.random.Generator, budget: Budget
) -> Array:
    task, problem, floor = journal.task, journal.task.problem, journal.scaled_floor
    guess = None if initial is None else initial / task.scaling.gain
    tries = _FEW_TRIES if journal.is_optional else MOST_TRIES
    gains = stabilising_gains(problem, floor, guess, rng, budget, tries)
    for stable in islice(gains, min(tries, _ATTEMPTS)):
        journal.measured(task.to_user(stable), "start")  # which the descent then need not do
        for K, gamma in within_bound(problem, stable, floor, budget):
            record = journal.measured(task.to_user(K), "start")
            if gamma < problem.gamma_bound and journal.admits(record):
                return K
            journal.note_miss(record)
    raise NoGain(Status.CONVERGED)
