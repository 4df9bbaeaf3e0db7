"""The stage that turns a gain into one with few links."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsehinf._designs.journal import Journal
from sparsehinf._designs.status import Status
from sparsehinf._designs.workers import in_parallel
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem
from sparsehinf._search.search import search_links

# The search works strictly inside its bound, so that must lie above the present γ.
_ROOM = 1e-4
_BESIDE_A_NEIGHBOUR = 0.15


def refine(
    journal: Journal,
    bound: float,
    rng: np.random.Generator,
    budget: Budget,
    neighbour: Array | None = None,
) -> None:
    """Drop links while γ stays below the bound, then polish the gains of those that remain.

    A ``neighbour`` is a refined gain for a tighter bound, from which a short search is enough.
    """
    task, options, restarts = journal.task, journal.options, journal.options.restarts or 0
    journal.prefer_fewer_links(max(bound, journal.incumbent.level * (1 + _ROOM)))
    effort = 1 + restarts if neighbour is None else _BESIDE_A_NEIGHBOUR
    K, first = task.to_scaled(journal.incumbent.gain), None
    if neighbour is not None and journal.offer(task.to_scaled(neighbour), "neighbour"):
        first = task.to_scaled(neighbour)
    problem = replace(task.problem, gamma_bound=task.scaled_bound(journal.bound))
    # A search that is cut short has had the restarts' work already.
    if search_links(problem, K, journal.offer, rng, budget, effort, first):
        journal.status, restarts = Status.WORK_LIMIT, 0
    calls = ((problem, K, (options.seed, 2, i), budget) for i in range(restarts))
    for other in in_parallel(_searched_again, calls, options.n_jobs):
        if task.link_cost(task.to_user(other)) < task.link_cost(journal.incumbent.gain):
            journal.offer(other, "restart")
        budget.check()
    structure = problem.structure
    theta = structure.parameters(task.to_scaled(journal.incumbent.gain))
    kept = structure.restricted(structure.free(structure.kept(theta)))
    journal.solved = (
        problem.least_gamma(kept) if problem.gamma_weight else replace(problem, structure=kept)
    )


def _searched_again(problem: Problem, K: Array, seed: tuple[int, ...], budget: Budget) -> Array:
    """Return the end of a search with other random choices, or as far as time allows."""
    found = [K]

    def offer(gain: Array, phase: str) -> bool:
        if problem.norm(gain, budget) < problem.gamma_bound:
            found.append(gain)
        return found[-1] is gain

    with suppress(OutOfTime):
        search_links(problem, K, offer, np.random.default_rng(seed), budget)
    return found[-1]
