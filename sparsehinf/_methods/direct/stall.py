"""Telling a stall from an optimum, by a few exact norms that know nothing of the descent."""

import math
from collections.abc import Iterator

import numpy as np

from sparsehinf._methods.direct.descent import TOP_SPEED
from sparsehinf._methods.method import judge
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem

_MOST_DOUBLINGS = 24
# On an equilibrated plant, a norm below this is on its way to 0.
_VANISHING = 1e-3


def clearly_better(
    problem: Problem, K: Array, gamma: float, budget: Budget, share: float
) -> Array | None:
    """Return a gain whose objective is lower by at least this ``share``, if one is in sight.

    The lines tried are those of more gain, of less gain and of steepest descent. On an optimum
    they cost a norm each. A line on which γ falls without end has no best gain to offer.
    """
    structure, value = problem.structure, problem.objective(K, gamma)
    theta, best, least = structure.parameters(K), None, value * (1 - share)
    if not (len(theta) and 0 < value < math.inf) or vanishes(problem, K, gamma):
        return None
    for line in _lines(problem, K, theta, budget):
        found, lowest = K, value
        for point in line:
            trial = structure.gain(np.clip(point, structure.lower, structure.upper))
            if not (there := rough_objective(problem, trial, budget)) < 0.999 * lowest:
                break
            found, lowest = trial, there
        else:
            continue
        if lowest < least:
            best, least = found, lowest
    return best


def vanishes(problem: Problem, K: Array, gamma: float) -> bool:
    """Tell whether the gain has reached its top speed, with γ on its way to 0."""
    return gamma < _VANISHING and bool(np.linalg.norm(problem.speeds * K) > TOP_SPEED / 10)


def rough_objective(problem: Problem, K: Array, budget: Budget) -> float:
    """Return the objective to four digits, or inf if K breaks a constraint."""
    return judge(problem, K, budget, tol=1e-4)[1]


def _lines(problem: Problem, K: Array, theta: Array, budget: Budget) -> Iterator[Iterator[Array]]:
    steps = 2.0 ** np.arange(-2, _MOST_DOUBLINGS)
    yield (theta * (1 + step) for step in steps)
    yield (theta / (1 + step) for step in steps)
    # In a norm that is linear along this line, the first step gains 1%.
    slope = problem.structure.pulled_back(
        problem.lead.log_slope(problem.ranked(K, budget)[0][1], K, budget)
    )
    room = np.where(slope > 0, theta > problem.structure.lower, theta < problem.structure.upper)
    direction = -slope * room * (theta**2 + (0 if problem.penalty_weight else 1e-2))
    if (rate := -slope @ direction) > 0:
        yield (theta + direction * (0.04 * step / rate) for step in steps)
