"""The search for fewer links, and the polish of those that remain."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.direct import Direct, brief_stages
from sparsehinf._methods.method import iterates
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem


def sparser_gains(
    problem: Problem, K: Array, rng: np.random.Generator, budget: Budget
) -> Iterator[tuple[str, Array]]:
    """Yield phases and gains on ever cheaper links, all with norms below the bound."""
    structure, theta = problem.structure, problem.structure.parameters(K)
    for link in rng.permutation(np.flatnonzero(structure.link_sums(theta != 0) * structure.costs)):
        trial = theta * (structure.links != link)
        K = structure.gain(trial)
        if problem.spare_decay(K) > 0 and problem.norm(K, budget) < problem.gamma_bound:
            theta = trial
            yield "prune", K


def polished(problem: Problem, K: Array, budget: Budget) -> Array:
    """Lower γ on the problem's structure, keeping it below the bound."""
    method = Direct(1e-2, stage_length=brief_stages(problem))
    with suppress(NumericalTrouble):
        *_, last = iterates(method, problem.least_gamma(), K, budget)
        K = last.K
    return K
