"""Searches from further starts. Each depends on its seed alone, so they can run anywhere."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._methods.direct.starts import is_convex, random_gain, toward_the_limits
from sparsehinf._methods.method import iterates
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem

# A rough descent goes just far enough for its minimum to be compared with others.
_ROUGH_TOL, _ROUGH_STAGE = 5e-3, 400
_A_ROUND, _MOST_RESTARTS = 6, 48
# Restarts that end within this share of each other count as having found the same minimum.
_SAME, _CONSENSUS = 0.005, 4
# Restarts get so many evaluations. Bringing one within its limits takes about the second number.
_EVALUATIONS, _TO_THE_LIMITS = 9000, 150
# A working set under gain error typically has this many more cases.
_CORNERS = 10
_FINALISTS, _HOPE = 3, 1.05


class Finding(NamedTuple):
    objective: float = math.inf
    K: Array | None = None
    evaluations: int = 100


def more_restarts(problem: Problem, findings: list[Finding]) -> int:
    """Return how many restarts to run next: none once they agree, or have had a few seconds.

    ``findings`` begins with that of the first run.
    """
    if problem.penalty_weight or is_convex(problem):
        return 0
    if problem.system.typical is not None and findings[1:]:
        return 0  # blocks began with several global searches, beside which one round is enough
    best = min(finding.objective for finding in findings)
    agreeing = sum(finding.objective <= best * (1 + _SAME) for finding in findings)
    if agreeing >= _CONSENSUS or len(findings) > _MOST_RESTARTS:
        return 0
    # An evaluation costs its overhead plus n³, and a restart needs more with more gains.
    allowed = _EVALUATIONS / problem.effort / (1 + (problem.system.nstates / 30) ** 3)
    left = allowed - sum(finding.evaluations for finding in findings[1:])
    cases = min(len(problem.cases), 4) + (_CORNERS if problem.error else 0)
    a_round = _A_ROUND if cases == problem.effort == 1 else _CONSENSUS - 1
    each = 200 + 10 * len(problem.structure) + 3 * _TO_THE_LIMITS * (problem.effort > 1)
    return int(np.clip(left / cases / each, 0, a_round))


def finalists(findings: list[Finding]) -> list[Array]:
    """Return the gains of the best few restarts, if they could still win."""
    ranked = sorted(findings, key=lambda finding: finding.objective)[:_FINALISTS]
    return [K for objective, K, _ in ranked if K is not None and objective < _HOPE * ranked[0][0]]


def rough_descent(
    problem: Problem, lower_bound: float, seed: tuple[int, ...], budget: Budget
) -> Finding:
    """Descend roughly from a random gain."""
    guess = random_gain(problem, np.random.default_rng(seed))
    with suppress(OutOfTime):
        if (stable := stabilised(problem, guess, budget)) is not None:
            return from_stable(
                Direct(_ROUGH_TOL, lower_bound, _ROUGH_STAGE), problem, stable, budget
            )
    return Finding()


def from_stable(method: Direct, problem: Problem, stable: Array, budget: Budget) -> Finding:
    """Bring a stabilising gain within the limits, and then run the method."""
    spent = 0 if problem.within_limits(stable) else _TO_THE_LIMITS
    for K, is_within in toward_the_limits(problem, stable, method.lower_bound, budget):
        if is_within:
            found = settle(method, problem, K, budget)
            return found._replace(evaluations=found.evaluations + spent)
    return Finding(evaluations=Finding().evaluations + spent)


def settle(method: Direct, problem: Problem, K: Array, budget: Budget) -> Finding:
    """Run the direct method to its end, or as far as time and round-off allow."""
    found, spent = Finding(), 0
    with suppress(OutOfTime, NumericalTrouble):
        for iterate in iterates(method, problem, K, budget):
            state = iterate.state
            spent = (state.evaluations + 10 * state.by_newton) * len(state.working.cases)
            if iterate.K is not K:
                found = Finding(iterate.state.objective, iterate.K)
    return found._replace(evaluations=found.evaluations + spent)
