"""The stage that turns a gain into one with few links."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sparsehinf._methods.method import judge, steps
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.gamma_bound import SAFETY
from sparsehinf._search.search import LinkSearch
from sparsehinf._solve.journal import Journal
from sparsehinf._solve.status import Status
from sparsehinf._solve.workers import in_parallel

# The search works strictly inside its bound, so that must lie above the present γ.
_ROOM = 1e-4
_BRIEF = 0.15
# Searches for a lower level aim at these shares of the best so far.
_LOWER_LEVELS = (0.8, 0.88, 0.95)


def sparsify(
    journal: Journal,
    budget: Budget,
    neighbour: Array | None = None,
    more: int = 0,
    is_brief: bool = False,
) -> None:
    """Drop links while γ stays below the refinement bound, then polish the rest.

    A ``neighbour`` is a refined gain for a tighter bound, from which the search begins.
    There are so many ``more`` restarts than the options ask for.
    """
    task, options, restarts = journal.task, journal.options, (journal.options.restarts or 0) + more
    gamma = journal.incumbent.level
    journal.prefer_fewer_links(max(task.request.refinement_bound(gamma), gamma * (1 + _ROOM)))
    effort = _BRIEF if is_brief else 1 + restarts
    K, first = task.to_scaled(journal.incumbent.gain), None
    if neighbour is not None and journal.offer(task.to_scaled(neighbour), "neighbour"):
        first = task.to_scaled(neighbour)
    problem = task.problem.below(journal.bound / task.unit * (1 - SAFETY))
    # A search that is cut short has had the restarts' work already.
    if _searched(LinkSearch(journal.rng, effort, first), problem, K, journal.offer, budget):
        journal.status, restarts = Status.WORK_LIMIT, 0
    calls = ((problem.afresh(), K, (options.seed, 2, i), budget) for i in range(restarts))
    for other in in_parallel(_searched_again, calls, options.n_jobs):
        if task.link_cost(task.to_user(other)) < task.link_cost(journal.incumbent.gain):
            journal.offer(other, "restart")
        budget.check()
    journal.solved = problem.on_links_of(task.to_scaled(journal.incumbent.gain))


def lower_at_this_cost(journal: Journal, dense: Array, budget: Budget) -> None:
    """Search again from a dense gain, for links that cost no more and reach a lower level."""
    task, K = journal.task, journal.task.to_scaled(dense)
    for attempt, share in enumerate(_LOWER_LEVELS):
        level = share * journal.incumbent.level
        problem = task.problem.below(level / task.unit).afresh()
        if judge(problem, K, budget)[1] == math.inf:
            continue
        found = _searched_again(problem, K, (journal.options.seed, 3, attempt), budget)
        if journal.offer(found, "swap"):
            journal.solved = problem.on_links_of(found)
    budget.check()


def _searched(
    search: LinkSearch,
    problem: Problem,
    K: Array,
    offer: Callable[[Array, str], bool],
    budget: Budget,
) -> bool:
    """Offer each gain that the search proposes, and tell whether its work ran out."""
    for iterate in steps(search, problem, search.start(problem, K, budget), budget):
        proposal = iterate.state
        proposal.is_accepted = bool(proposal.phase) and offer(iterate.K, proposal.phase)
    return bool(proposal.ran_out)


def _searched_again(problem: Problem, K: Array, seed: tuple[int, ...], budget: Budget) -> Array:
    """Return the end of a search with other random choices, or as far as time allows."""
    found = [K]

    def offer(gain: Array, phase: str) -> bool:
        if judge(problem, gain, budget)[1] < math.inf:
            found.append(gain)
        return found[-1] is gain

    with suppress(OutOfTime):
        _searched(LinkSearch(np.random.default_rng(seed)), problem, K, offer, budget)
    return found[-1]
