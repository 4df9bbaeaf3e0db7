"""Find a stabilising gain in the pattern, by raising a smoothed decay rate.

For a weight μ, the maximum of δ − μ·log tr L(K, δ) over δ lies just below the loop's true
decay rate, and is smooth where poles cross or merge. μ shrinks until the loop is stable.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsehinf._numerics.barrier import bilinear_pole, stability_barrier
from sparsehinf._numerics.clock import checkpoint
from sparsehinf._numerics.curvature import Curvature, Guess
from sparsehinf._numerics.quasi_newton import Minimiser
from sparsehinf._numerics.system import Array, growth_rate
from sparsehinf._problem.problem import Problem

_STAGES = 12
_SHRINK = 4.0
_EVALUATIONS_A_STAGE = 150
_GAIN_PRICE = 0.03
# Relative to the loop's entries, poles this near the edge are stable only by round-off.
ROUND_OFF = 1e-12


def spare_decay(problem: Problem, K: Array) -> float:
    """Return how much faster than required the slowest mode decays; positive is safe."""
    A = problem.system.close(K).A
    if not np.isfinite(A).all():
        return -math.inf
    required = problem.decay * (1 + 1e-9) + ROUND_OFF * max(float(np.abs(A).max()), 10.0)
    return -growth_rate(A, problem.system.discrete) - required


def stabilised(problem: Problem, K: Array) -> Array | None:
    """Move K until every mode decays fast enough, or return None if that stalls."""
    spare = spare_decay(problem, K)
    if spare == -math.inf:
        return None
    mu = max(-0.3 * spare, 0.03)
    for _ in range(_STAGES):
        if spare > 0:
            break
        K = _faster(problem, K, problem.decay + spare - mu, mu)
        before, spare = spare, spare_decay(problem, K)
        if -spare > 100 * max(mu, spare - before):
            break
        mu /= _SHRINK
    return K if spare > 0 else None


def _faster(problem: Problem, K: Array, decay: float, mu: float) -> Array:
    checkpoint()
    system, index = problem.system, np.flatnonzero(problem.pattern)
    A = system.close(K).A
    p = 1.0 if system.discrete else bilinear_pole(A + decay * np.eye(len(A)))
    first = stability_barrier(system, A, decay, p)
    if first is None or not len(index):
        return K

    def gain(x: Array) -> Array:
        K = np.zeros(system.gain_shape)
        K.flat[index] = x[:-1]
        return K

    def function(x: Array) -> tuple[float, Callable[[], Array]] | None:
        found = stability_barrier(system, system.close(gain(x)).A, x[-1], p)
        if found is None:
            return None
        weighted = system.speeds.flat[index] ** 2 * x[:-1]
        size = 1 + weighted.dot(x[:-1])

        def gradient() -> Array:
            slopes = found[1]()
            by_K = slopes.K.flat[index] + 2 * _GAIN_PRICE * weighted / size
            return np.append(by_K, slopes.level - 1 / mu)

        return found[0] + _GAIN_PRICE * math.log(size) - x[-1] / mu, gradient

    limit, wanted = problem.limit.flat[index], 1.05 * problem.decay + 1e-3
    ids = np.append(index, K.size)
    ridge = _GAIN_PRICE * system.speeds**2 / (1 + np.square(system.speeds * K).sum())
    guess = Guess(first[1]().factors(), ridge, mu**-2)
    minimiser = Minimiser(function, np.append(-limit, -np.inf), np.append(limit, 2 * wanted))
    end = minimiser.run(
        np.append(K.flat[index], decay),
        Curvature.guessed(ids, guess, dense=len(ids) <= 500),
        budget=_EVALUATIONS_A_STAGE,
        tol=0.01,
        patience=8,
        good_enough=lambda x: x[-1] > wanted,
    )
    return gain(end.x)
