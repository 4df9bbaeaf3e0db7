"""Gains to start from: stabilising, inside the structure, and then the bound."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.descent import TOP_SPEED
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._methods.method import iterates
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.centralized import gain_at, lqr_gain, optimal_gain
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem


def is_convex(problem: Problem) -> bool:
    """Tell whether this is the centralised problem, which Riccati equations solve outright."""
    case, structure = problem.cases[0], problem.structure
    plain = (
        len(problem.cases) == 1 and np.all(case.multiplier == 1) and case.system.is_state_feedback
    )
    free = len(structure) == structure.K0.size and np.isinf(problem.limit).all()
    return bool(plain and free and not problem.decay and not problem.penalty_weight)


def stabilising_gains(
    problem: Problem, floor: float, initial: Array | None, rng: np.random.Generator, budget: Budget
) -> Iterator[Array]:
    """Yield admissible gains, the most promising first. ``floor`` is a lower bound on γ."""
    projected = problem.structure.projected
    if initial is not None and (K := stabilised(problem, projected(initial), budget)) is not None:
        yield K
    guesses = [projected(K) for K in _guesses(problem, floor, budget)]
    stable = [problem.spare_decay(K) > 0 for K in guesses]
    ready = [K for K, is_stable in zip(guesses, stable, strict=True) if is_stable]
    # A pattern or a limit may have spoilt the first guess.
    if len(ready) > 1 and not problem.penalty_weight:
        ready.sort(key=lambda K: problem.norm(K, budget, tol=1e-2))
    yield from ready
    for guess, is_stable in zip(guesses, stable, strict=True):
        if not is_stable and (K := stabilised(problem, guess, budget)) is not None:
            yield K
    for _ in range(int(np.clip(400 / problem.system.nstates, 2, 30))):
        if (K := stabilised(problem, random_gain(problem, rng), budget)) is not None:
            yield K


def within_bound(
    problem: Problem, K: Array, floor: float, budget: Budget
) -> Iterator[tuple[Array, float]]:
    """Yield K and then ever better gains, with their norms, for the caller to stop at a bound."""
    last = None
    with suppress(NumericalTrouble):
        for iterate in iterates(Direct(1e-5, floor), problem.least_gamma(), K, budget):
            if iterate.K is not last:
                yield (last := iterate.K), iterate.state.gamma


def random_gain(problem: Problem, rng: np.random.Generator) -> Array:
    """Draw a gain in the structure. Nothing says how large a good one is, so sizes vary widely."""
    size = 10 ** rng.uniform(-1.5, 1.5) / math.sqrt(max(problem.pattern.sum(1).max(), 1))
    sizes = size / np.maximum(problem.speeds, 1e-6) ** rng.uniform()
    return problem.structure.projected(problem.structure.K0 + sizes * rng.normal(size=sizes.shape))


def _guesses(problem: Problem, floor: float, budget: Budget) -> list[Array]:
    """Return a moderate centralised gain for the first plant, as near as y allows, and K₀."""
    Cy, K0 = problem.system.Cy, problem.structure.K0
    if not problem.pattern.any() or (Kx := _state_feedback(problem, floor, budget)) is None:
        return [K0]
    budget.check()
    return [Kx if np.array_equal(Cy, np.eye(Cy.shape[1])) else Kx @ np.linalg.pinv(Cy), K0]


def _state_feedback(problem: Problem, floor: float, budget: Budget) -> Array | None:
    system, bound, decay = problem.system, problem.gamma_bound, 1.05 * problem.decay
    if is_convex(problem):
        return optimal_gain(system, budget, largest=TOP_SPEED)
    # The optimum itself may need unbounded gain, from which every method is slow to return.
    relaxed = 1.5 * floor if bound == math.inf else floor + 0.7 * (bound - floor)
    for level in (relaxed, (relaxed + 99 * bound) / 100):
        own = level / problem.cases[0].weight
        if 0 < own < math.inf and (Kx := gain_at(system, own, decay, budget)) is not None:
            return Kx
    return lqr_gain(system, decay, budget)
