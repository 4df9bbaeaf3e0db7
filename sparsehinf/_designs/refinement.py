"""The stage that turns an ℓ1 solution into a gain with few links."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsehinf._designs.journal import Journal
from sparsehinf._designs.workers import in_parallel
from sparsehinf._methods.method import Iterate
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem
from sparsehinf._search.search import polished, sparser_gains

# The search works strictly inside its bound, so that must lie above the present γ.
_ROOM = 1e-4


def refine(journal: Journal, bound: float, rng: np.random.Generator, budget: Budget) -> None:
    """Drop links while γ stays below the bound, then polish the gains of those that remain."""
    task, options, dense = (
        journal.task,
        journal.options,
        journal.task.to_scaled(journal.incumbent.K),
    )
    journal.prefer_fewer_links(max(bound, journal.incumbent.gamma * (1 + _ROOM)))
    problem = replace(task.problem, gamma_bound=task.scaled_bound(journal.bound))
    for phase, K in sparser_gains(problem, dense, rng, budget):
        journal.record(Iterate(K), phase, task, budget)
    calls = ((problem, dense, (options.seed, 2, i), budget) for i in range(options.restarts or 0))
    for K in in_parallel(_searched_again, calls, options.n_jobs):
        if task.link_cost(task.to_user(K)) < task.link_cost(journal.incumbent.K):
            journal.offer(K, "restart")
        budget.check()
    K, structure = task.to_scaled(journal.incumbent.K), problem.structure
    kept = (structure.link_sums(structure.parameters(K) != 0) > 0) | (structure.costs == 0)
    problem = replace(problem, structure=structure.restricted(kept[structure.links]))
    journal.solved = problem.least_gamma()
    journal.record(Iterate(polished(problem, K, budget)), "polish", task, budget)


def _searched_again(problem: Problem, K: Array, seed: tuple[int, ...], budget: Budget) -> Array:
    """Return the end of a search with other random choices, or as far as time allows."""
    with suppress(OutOfTime):
        for _, sparser in sparser_gains(problem, K, np.random.default_rng(seed), budget):
            K = sparser
    return K
