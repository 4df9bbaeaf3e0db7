"""Minimising γ by Newton's method on a grid of frequencies.

Unlike BFGS on the Riccati barrier, it is not misled by poles or gains that lie decades apart.
"""

import numpy as np

from sparsehinf._methods.direct.descent import NEGLIGIBLE_GAMMA
from sparsehinf._methods.direct.merit import FINENESS, Merit, Sampler
from sparsehinf._methods.direct.newton import fit
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem

_FIRST_GAP, _SHRINK, _ROUNDS, _STEPS = 0.3, 4.0, 6, 15
# Beside the gap: the price on the gain, and the least progress of a round.
_PRICE, _PROGRESS = 0.03, 0.05
_SMALL, _FEW_GAINS = 2.0, 60


def is_small(problem: Problem) -> bool:
    """Tell whether the whole path costs a fraction of a second."""
    return problem.expense < _SMALL and len(problem.structure) <= _FEW_GAINS


def on_a_grid(problem: Problem) -> Problem | None:
    """Return the problem as this method takes it. Its model of any other limit is too crude."""
    return None if any(term.limit for term in problem.limits) else problem.as_norms()


def by_newton(problem: Problem, K: Array, tol: float, budget: Budget) -> tuple[Array, int]:
    """Follow the barrier path on a grid to a gap of ``tol``, and count the samples."""
    sampler = Sampler(problem.below(NEGLIGIBLE_GAMMA), K, None, budget)
    theta, gap = problem.structure.parameters(K), _FIRST_GAP
    every_link = np.ones(len(problem.structure.costs), bool)
    while gap > tol / _SHRINK:
        fineness = max(min(FINENESS, 3 * gap**0.5), 0.1)
        for _ in range(_ROUNDS):
            if (x := sampler.sample(theta, None, fineness)) is None:
                break
            merit = Merit(_PRICE * gap / (1 + x.size), fineness=fineness, drift=0.1).with_gap(
                x, gap
            )
            y = fit(sampler, merit, x, _STEPS, every_link, tol=0.003)
            settled = merit(x) - merit(y) < _PROGRESS * gap
            if sampler.has_reserve and sampler.widen(y.theta):
                continue
            theta = y.theta
            if settled:
                break
        gap /= _SHRINK
    return problem.structure.gain(theta), sampler.count
