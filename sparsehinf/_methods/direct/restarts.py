"""Searches from further starts. Each depends on its seed alone, so they can run anywhere."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._methods.direct.starts import is_convex, random_gain, within_bound
from sparsehinf._numerics.clock import OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem, iterates
from sparsehinf._search.sparsify import sparser_gains

# A scout goes just far enough for its valley to be compared with others.
_SCOUTING_TOL, _SCOUTING_STAGE = 5e-3, 400
_A_ROUND, _MOST_RESTARTS = 6, 48
# Scouts that end within this share of each other count as having found the same valley.
_SAME, _CONSENSUS = 0.005, 4
_EVALUATIONS = 9000
_FINALISTS, _HOPE = 3, 1.05


class Finding(NamedTuple):
    objective: float = math.inf
    K: Array | None = None
    evaluations: int = 100


def more_restarts(problem: Problem, findings: list[Finding]) -> int:
    """Return how many scouts to send next: none once they agree, or have had a few seconds.

    ``findings`` begins with that of the first run.
    """
    if problem.penalty_weight or is_convex(problem):
        return 0
    best = min(finding.objective for finding in findings)
    agreeing = sum(finding.objective <= best * (1 + _SAME) for finding in findings)
    if agreeing >= _CONSENSUS or len(findings) > _MOST_RESTARTS:
        return 0
    # An evaluation costs its overhead plus n³, and a scout needs more with more gains.
    budget = _EVALUATIONS / (1 + (problem.system.nstates / 30) ** 3)
    left = budget - sum(finding.evaluations for finding in findings[1:])
    return int(np.clip(left / (200 + 10 * problem.pattern.sum()), 0, _A_ROUND))


def finalists(findings: list[Finding]) -> list[Array]:
    """Return the gains of the best few scouts, if they could still win."""
    ranked = sorted(findings, key=lambda finding: finding.objective)[:_FINALISTS]
    return [K for objective, K, _ in ranked if K is not None and objective < _HOPE * ranked[0][0]]


def scout(problem: Problem, near: Array, floor: float, seed: tuple[int, ...]) -> Finding:
    """Descend roughly from a random gain or, one time in three, from a shaken ``near``."""
    rng = np.random.default_rng(seed)
    guess = random_gain(problem, rng)
    if seed[-1] % 3 == 2:
        guess = problem.projected(near * rng.normal(0.5, 1.0, near.shape) + 0.1 * guess)
    with suppress(OutOfTime):
        if (stable := stabilised(problem, guess)) is not None:
            for K, gamma in within_bound(problem, stable, floor):
                if gamma < problem.gamma_bound:
                    return settle(problem, K, floor, _SCOUTING_TOL, _SCOUTING_STAGE)
    return Finding()


def settle(
    problem: Problem, K: Array, floor: float, tol: float | None, stage_budget: int | None = None
) -> Finding:
    """Run the direct method to its end, or as far as time and round-off allow."""
    method, found = Direct(problem, tol, floor=floor, stage_budget=stage_budget), Finding()
    with suppress(OutOfTime, NumericalTrouble):
        for point in iterates(method, K):
            found = Finding(method.objective, point.K)
    return found._replace(evaluations=found.evaluations + method.evaluations)


def resparsify(problem: Problem, K: Array, costs: Array, seed: tuple[int, ...]) -> Array:
    """Refine the dense gain K again, with other random choices."""
    with suppress(OutOfTime):
        for point in sparser_gains(problem, K, costs, np.random.default_rng(seed)):
            K = point.K
    return K
