"""Gains to start from: stabilising, inside the pattern and the limits, and then the bound."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.descent import TOP_SPEED
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.stabilise import spare_decay, stabilised
from sparsehinf._numerics.centralized import gain_at, lqr_gain, optimal_gain
from sparsehinf._numerics.clock import checkpoint
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem, iterates


def is_convex(problem: Problem) -> bool:
    """Tell whether this is the centralised problem, which Riccati equations solve outright."""
    system = problem.system
    full_state = np.array_equal(system.Cy, np.eye(system.nstates)) and not system.Dyd.any()
    unconstrained = problem.pattern.all() and np.isinf(problem.limit).all() and not problem.decay
    return bool(full_state and unconstrained and not problem.penalty_weight)


def stabilising_gains(
    problem: Problem, floor: float, initial: Array | None, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield admissible gains, the most promising first. ``floor`` is a lower bound on γ."""
    if initial is not None and (K := stabilised(problem, problem.projected(initial))) is not None:
        yield K
    guesses = [problem.projected(K) for K in _guesses(problem, floor)]
    stable = [spare_decay(problem, K) > 0 for K in guesses]
    ready = [K for K, is_stable in zip(guesses, stable, strict=True) if is_stable]
    # A pattern or a limit may have spoilt the first guess.
    if len(ready) > 1 and not problem.penalty_weight:
        ready.sort(key=lambda K: peak(problem.system.close(K), tol=1e-2).gamma)
    yield from ready
    for guess, is_stable in zip(guesses, stable, strict=True):
        if not is_stable and (K := stabilised(problem, guess)) is not None:
            yield K
    for _ in range(int(np.clip(400 / problem.system.nstates, 2, 30))):
        if (K := stabilised(problem, random_gain(problem, rng))) is not None:
            yield K


def within_bound(problem: Problem, K: Array, floor: float) -> Iterator[tuple[Array, float]]:
    """Yield K and then ever better gains, with their norms, for the caller to stop at a bound."""
    yield K, peak(problem.system.close(K)).gamma
    method = Direct(problem.least_gamma(problem.pattern), 1e-5, floor=floor)
    with suppress(NumericalTrouble):
        for point in iterates(method, K):
            yield point.K, method.gamma


def random_gain(problem: Problem, rng: np.random.Generator) -> Array:
    """Draw a gain in the pattern. Nothing says how large a good one is, so sizes vary widely."""
    size = 10 ** rng.uniform(-1.5, 1.5) / math.sqrt(max(problem.pattern.sum(1).max(), 1))
    sizes = size / np.maximum(problem.system.speeds, 1e-6) ** rng.uniform()
    return problem.projected(sizes * rng.normal(size=sizes.shape))


def _guesses(problem: Problem, floor: float) -> list[Array]:
    """Return a moderate centralised gain, as near as the measurements allow, and zero."""
    system, guesses = problem.system, [np.zeros(problem.pattern.shape)]
    if not problem.pattern.any():
        return guesses
    Kx = _state_feedback(problem, floor)
    if Kx is None:
        return guesses
    checkpoint()
    if np.array_equal(system.Cy, np.eye(system.nstates)):
        return [Kx, *guesses]
    return [Kx @ np.linalg.pinv(system.Cy), *guesses]


def _state_feedback(problem: Problem, floor: float) -> Array | None:
    system, bound, decay = problem.system, problem.gamma_bound, 1.05 * problem.decay
    if is_convex(problem):
        return optimal_gain(system, largest=TOP_SPEED)
    # The optimum itself may need unbounded gain, from which every method is slow to return.
    relaxed = 1.5 * floor if bound == math.inf else floor + 0.7 * (bound - floor)
    for level in (relaxed, (relaxed + 99 * bound) / 100):
        if 0 < level < math.inf and (Kx := gain_at(system, level, decay)) is not None:
            return Kx
    return lqr_gain(system, decay)
