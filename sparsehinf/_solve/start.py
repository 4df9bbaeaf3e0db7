"""How a run begins: a proof that it cannot succeed, or an iterate that meets every constraint."""

from contextlib import suppress
from itertools import islice

import numpy as np

from sparsehinf._methods.direct.starts import MOST_TRIES, stabilising_gains, toward_the_limits
from sparsehinf._methods.method import Iterate, Method, Run
from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.local_gain import local_gain
from sparsehinf._numerics.system import MANY_STATES, Array
from sparsehinf._request.requirements.gamma_bound import NormTerm
from sparsehinf._request.requirements.requirement import Verdict
from sparsehinf._solve.journal import GRACE, Journal
from sparsehinf._solve.obstacles import highest_lower_bound, refuse_stuck_modes
from sparsehinf._solve.task import Task

# Stabilising gains to descend from before the bound on γ is given up.
_ATTEMPTS, _ATTEMPTS_AT_SPECS = 12, 2
_FEW_TRIES = 4
_LINKS_A_CONTROL = 5


def local_start(journal: Journal, budget: Budget) -> Array | None:
    """Return a sparse gain within the bound, for a large network whose links are to be chosen.

    Since it meets the request, there is nothing to refuse, and the lower bound can wait.
    """
    task, request = journal.task, journal.task.request
    (case, *others), asked = task.asked.cases, task.asked
    is_network = task.is_plain and case.system.is_state_feedback and not (others or asked.error)
    only_links = request.refine and asked.penalty_weight and not asked.gamma_weight
    is_simple = isinstance(asked.lead, NormTerm) and not asked.stated_limits
    if not (is_network and only_links and is_simple and case.system.nstates > MANY_STATES):
        return None
    problem, structure = task.problem, task.problem.structure
    if not journal.options.algorithm._is_quick or journal.options.exact:
        return None
    worth = structure.spread(1 / (structure.costs[structure.links] + 1e-100))
    with suppress(np.linalg.LinAlgError):
        fewest, budget = _LINKS_A_CONTROL * len(worth), budget.extended(GRACE / 3)
        if (K := local_gain(problem.system, problem.lead.limit, worth, fewest, budget)) is not None:
            # Without it there is nothing to return, so no deadline cuts its check short.
            record = journal.measured(task.to_user(K), "start", budget=UNLIMITED)
            return record.gain if journal.admits(record) else None
    return None


def refuse_the_impossible(journal: Journal, budget: Budget) -> None:
    """Find the lower bound unless it is known, and raise `InfeasibleError` given a proof."""
    # A run that has no time for a proof may still have a gain to return.
    with suppress(OutOfTime):
        refuse_stuck_modes(journal.task, budget.extended(GRACE / 3))
    if not journal.lower_bound.case:
        share = Budget.of(max(budget.seconds_left / 4, GRACE / 10))
        journal.lower_bound = highest_lower_bound(journal.task, share)


def chosen_method(journal: Journal, brief: bool) -> tuple[Method, Task]:
    """Return the method for this run, and the task in the units that it works in."""
    options = journal.options
    units = journal.task.in_units_of(method := options.algorithm)

    def fault(K: Array) -> Verdict | None:
        return journal.fault(journal.measured(units.to_user(K), method.name))

    return method._for_run(Run(options.tol, journal.scaled_lower_bound, brief, fault)), units


def first_iterate(
    method: Method, units: Task, initial: Array | None, journal: Journal, budget: Budget
) -> Iterate | None:
    """Start the method, in its own units, from the user's gain or from one that is found."""
    # Without a first iterate there is nothing to return, so it may be a little late.
    budget, task = budget.extended(GRACE / 3), journal.task
    journal.initial = initial
    own = method._own_start(units.problem, budget) if initial is None else None
    if own and journal.admits(journal.measured(units.to_user(own.K), "start")):
        return own
    if (K := _admissible_gain(initial, journal, budget)) is None:
        return None
    return method.start(units.problem, K if units is task else task.to_user(K), budget)


def _admissible_gain(initial: Array | None, journal: Journal, budget: Budget) -> Array | None:
    task, problem, lower_bound = journal.task, journal.task.problem, journal.scaled_lower_bound
    guess = None if initial is None else initial / task.scaling.gain
    tries = _FEW_TRIES if journal.is_optional else MOST_TRIES
    # A miss of a specification is followed by a whole run on the worst limit.
    attempts = _ATTEMPTS_AT_SPECS if task.request.limits.specs else min(tries, _ATTEMPTS)
    gains = stabilising_gains(problem, lower_bound, guess, journal.rng, budget, tries)
    for stable in islice(gains, attempts):
        journal.measured(task.to_user(stable), "start")  # which the descent then need not do
        for K, is_within in toward_the_limits(problem, stable, lower_bound, budget):
            record = journal.measured(task.to_user(K), "start")
            if is_within and journal.admits(record):
                return K
            journal.note_miss(record)
    return None
