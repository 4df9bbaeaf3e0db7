"""Find a stabilising gain in the structure, by raising a smoothed decay rate.

For a weight μ, the maximum of δ − μ·log tr L(K, δ) over δ lies just below the loop's true
decay rate, and is smooth where poles cross or merge. μ shrinks until the loop is stable.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsehinf._methods.direct.hessian import guessed_hessian
from sparsehinf._numerics.barrier import Evaluation, bilinear_pole, stability_barrier
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.curvature import Curvature
from sparsehinf._numerics.quasi_newton import Minimiser
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem

_MOST_ROUNDS, _STAGES = 20, 12
_SHRINK = 4.0
_EVALUATIONS_A_STAGE = 150
_GAIN_PRICE = 0.03


def stabilised(problem: Problem, K: Array, budget: Budget, patience: float = 100) -> Array | None:
    """Move K until every mode decays fast enough in every case, or return None if that stalls.

    It has stalled once ``patience`` stages like the last would not do.
    """
    working = [problem.cases[0]]
    for _ in range(_MOST_ROUNDS):
        if not (unstable := problem.unstable(K, budget)):
            return K
        working += [case for case in unstable if case not in working]
        if (moved := _stabilised(problem.on(working), K, budget, patience)) is None:
            break
        K = moved
    return None


def _stabilised(problem: Problem, K: Array, budget: Budget, patience: float) -> Array | None:
    spare = problem.spare_decay(K)
    if spare == -math.inf:
        return None
    mu = max(-0.3 * spare, 0.03)
    for _ in range(_STAGES):
        if spare > 0:
            break
        K = _faster(problem, K, problem.decay + spare - mu, mu, budget)
        before, spare = spare, problem.spare_decay(K)
        if -spare > patience * max(mu, spare - before):
            break
        mu /= _SHRINK
    return K if spare > 0 else None


def _faster(problem: Problem, K: Array, decay: float, mu: float, budget: Budget) -> Array:
    budget.check()
    cases, structure, squares = problem.cases, problem.structure, problem.speeds**2
    shifted = [case.close(K).A + decay * np.eye(case.system.nstates) for case in cases]
    poles = [bilinear_pole(A, problem.system.discrete) for A in shifted]

    def barriers(K: Array, decay: float) -> list[tuple[Evaluation, Array | float]]:
        """Return each case's barrier and multiplier, or nothing if a mode outlasts ``decay``."""
        found = []
        for case, p in zip(cases, poles, strict=True):
            at, slack = case.at(K), problem.decay - case.rate(problem.decay)
            if (barrier := stability_barrier(at.channels, at.loop.A, decay - slack, p)) is None:
                return []
            found.append((barrier, case.multiplier))
        return found

    def function(x: Array) -> tuple[float, Callable[[], Array]] | None:
        K = structure.gain(x[:-1])
        if not (found := barriers(K, x[-1])):
            return None
        weighted = squares * K
        size = 1 + np.vdot(weighted, K)

        def gradient() -> Array:
            by_K, by_decay = 2 * _GAIN_PRICE * weighted / size, -1 / mu
            for barrier, multiplier in found:
                slopes = barrier[1]()
                by_K, by_decay = by_K + multiplier * slopes.K, by_decay + slopes.level
            return np.append(structure.pulled_back(by_K), by_decay)

        value = sum(barrier[0] for barrier, _ in found)
        return value + _GAIN_PRICE * math.log(size) - x[-1] / mu, gradient

    first = barriers(K, decay)
    if not (first and len(structure)):
        return K
    factors = [(U, V, m) for barrier, m in first for U, V in barrier[1]().factors()]
    ridge = _GAIN_PRICE * squares / (1 + np.square(problem.speeds * K).sum())
    guess = guessed_hessian(structure, np.arange(len(structure) + 1), factors, ridge, mu**-2, 500)
    wanted = 1.05 * problem.decay + 1e-3
    lower, upper = np.append(structure.lower, -np.inf), np.append(structure.upper, 2 * wanted)
    end = Minimiser(function, lower, upper, budget).run(
        np.append(structure.parameters(K), decay),
        Curvature.guessed(guess),
        evaluations=_EVALUATIONS_A_STAGE,
        tol=0.01,
        patience=8,
        good_enough=lambda x: x[-1] > wanted,
    )
    return structure.gain(end.x[:-1])
