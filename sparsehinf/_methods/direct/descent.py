"""One descent of the direct method: BFGS on the gains and the level, inside the barriers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.barrier import bilinear_pole, norm_barrier, stability_barrier
from sparsehinf._numerics.clock import checkpoint
from sparsehinf._numerics.curvature import Curvature, Guess
from sparsehinf._numerics.quasi_newton import Minimiser, Penalty
from sparsehinf._numerics.system import Array, growth_rate
from sparsehinf._problem.problem import Problem

# These hold for an equilibrated plant, whose entries are about 1.
# Once a gain outweighs A, multiplying it by e must lower the objective by this share.
GAIN_PRICE = 2e-4
# Likewise for moving a pole e times nearer the edge, which it never passes.
_POLE_PRICE = 1e-5
_POLE_MARGIN = 1e-8
# Where γ tends to 0, any price is worth paying. Gain then ends at poles about this fast.
TOP_SPEED = 2e5
NEGLIGIBLE_GAMMA = 1e-8
_NEARLY_FREED = 0.9


@dataclass
class Effort:
    """Counts evaluations. Budgets in this unit, unlike seconds, keep a run repeatable."""

    spent: int = 0


@dataclass(frozen=True, eq=False)
class State:
    """A stabilising gain and a level above its norm, with what the last descent learnt.

    ``p`` is the parameter of the bilinear map, and ``decay`` the rate that the poles keep.
    """

    K: Array
    level: float
    p: float = 1.0
    decay: float = 0.0
    effort: Effort = field(default_factory=Effort)
    curvature: Curvature | None = None
    value: float = math.inf
    barrier: float = math.inf
    gradient: Array | None = None
    guess: Guess | None = None
    settled: bool = False

    def mu(self, gap: float) -> float:
        """Return the barrier weight that leaves a relative gap of about this size."""
        return gap / max(self.barrier, 3.0)


def anchored(problem: Problem, state: State) -> State:
    """Fit the bilinear map and the pole margin to the state's closed loop."""
    A, discrete = problem.system.close(state.K).A, problem.system.discrete
    margin = max(_POLE_MARGIN, 1e-11 * float(np.linalg.norm(A)))
    decay = max(problem.decay, min(margin, -0.9 * growth_rate(A, discrete)))
    return replace(state, p=1.0 if discrete else bilinear_pole(A), decay=decay)


def inside(problem: Problem, state: State, levels: list[float]) -> State | None:
    """Return the state at the first of the levels that lies above its norm."""
    loop = problem.system.close(state.K)
    state.effort.spent += 1
    if stability_barrier(problem.system, loop.A, state.decay, state.p) is None:
        return None
    for level in levels:
        checkpoint()
        if found := norm_barrier(problem.system, loop, level, state.p):
            return replace(state, level=level, barrier=found[0])
    return None


class _Sample(NamedTuple):
    K: Array
    level: float
    barrier: float
    gradient: Array
    by_level: float
    guess: Callable[[], Guess]


class _Merit:
    """The smooth part of the objective, relative to its size, plus barriers and prices."""

    def __init__(self, problem: Problem, state: State, mu: float, gain_price: float) -> None:
        self.problem, self.state, self.mu = problem, state, mu
        self.size = problem.objective(state.K, state.level) or 1.0
        self.pole_price = max(0.1 * mu, _POLE_PRICE)
        self.gain_price = max(0.1 * mu, gain_price)
        self.squares = problem.system.speeds**2

    def __call__(self, K: Array, level: float) -> tuple[float, Callable[[], _Sample]] | None:
        system, state = self.problem.system, self.state
        loop = system.close(K)
        poles = stability_barrier(system, loop.A, state.decay, state.p)
        norm = norm_barrier(system, loop, level, state.p) if poles else None
        if poles is None or norm is None:
            return None
        if self.problem.penalty_weight:
            performance = by_level = self.problem.gamma_weight * level / self.size
        else:
            performance = math.log(level + NEGLIGIBLE_GAMMA)
            by_level = level / (level + NEGLIGIBLE_GAMMA)
        speed_squared = np.vdot(self.squares * K, K)
        value = performance + self.mu * norm[0] + self.pole_price * poles[0]
        value += (self.gain_price * math.log1p(speed_squared) + speed_squared / TOP_SPEED**2) / 2

        def sample() -> _Sample:
            of_norm, of_poles = norm[1](), poles[1]()
            mu = self.mu
            stiffness = self.squares * (self.gain_price / (1 + speed_squared) + TOP_SPEED**-2)

            def guess() -> Guess:
                factors = [(mu * U, V) for U, V in of_norm.factors()]
                factors += [(self.pole_price * U, V) for U, V in of_poles.factors()]
                return Guess(factors, stiffness, 1 / (mu * max(norm[0], 3)))

            by_K = mu * of_norm.K + self.pole_price * of_poles.K + stiffness * K
            return _Sample(K, level, norm[0], by_K, by_level + mu * of_norm.level, guess)

        return value, sample


def descend(
    problem: Problem,
    state: State,
    mu: float,
    *,
    budget: int,
    tol: float,
    patience: int = 3,
    enough: float = 0.0,
    gain_price: float = GAIN_PRICE,
) -> State:
    """Minimise the merit with barrier weight ``mu``, or until the level is below ``enough``."""
    checkpoint()
    merit = _Merit(problem, state, mu, gain_price)
    first = merit(state.K, state.level)
    start = None if first is None else first[1]()
    if first is None or start is None or not np.isfinite(start.gradient).all():
        state.effort.spent += 1
        return replace(state, value=math.inf, settled=True)
    weights = problem.weights * (problem.penalty_weight / merit.size)
    index = _working_set(problem, weights, start)
    x0, latest = np.append(state.K.flat[index], math.log(state.level)), start

    def function(x: Array) -> tuple[float, Callable[[], Array]] | None:
        K = np.zeros_like(state.K)
        K.flat[index] = x[:-1]
        level = min(math.exp(x[-1]), problem.gamma_bound)
        found = (first[0], lambda: start) if x is x0 else merit(K, level)
        if found is None:
            return None

        def gradient() -> Array:
            nonlocal latest
            sample = found[1]()
            values = np.append(sample.gradient.flat[index], sample.by_level)
            # The minimiser moves to every point whose gradient it can use.
            latest = sample if np.isfinite(values).all() else latest
            return values

        return found[0], gradient

    limit, ceiling = problem.limit.flat[index], min(math.log(problem.gamma_bound), x0[-1] + 50)
    minimiser = Minimiser(function, np.append(-limit, x0[-1] - 50), np.append(limit, ceiling))
    if problem.penalty_weight:
        groups = np.append(problem.groups.flat[index], 0)
        minimiser.penalty = Penalty(np.append(weights.flat[index], 0), groups)
    ids = np.append(index, state.K.size)
    dense = len(ids) <= max(300, 5 * problem.system.nstates)
    end = minimiser.run(
        x0,
        (state.curvature.on if state.curvature else Curvature.guessed)(ids, start.guess(), dense),
        budget=budget,
        tol=tol,
        patience=patience,
        good_enough=lambda x: math.exp(x[-1]) < enough,
    )
    state.effort.spent += minimiser.evaluations
    return replace(
        state,
        K=latest.K,
        level=latest.level,
        barrier=latest.barrier,
        gradient=latest.gradient,
        guess=latest.guess(),
        curvature=end.curvature,
        value=end.value,
        # Zeros left out of the working set may have become worth moving in the meantime.
        settled=end.converged and not (problem.penalty_weight and end.decrease > 5 * tol),
    )


def _working_set(problem: Problem, weights: Array, start: _Sample) -> Array:
    """Return the gains to move: all in the pattern but the zeros that the penalty holds firmly."""
    free = (problem.pattern & (problem.limit > 0)).ravel()
    if problem.penalty_weight:
        penalty, K = Penalty(weights.ravel(), problem.groups.ravel()), start.K.ravel()
        pull = start.gradient.ravel() * free / _NEARLY_FREED
        free &= ~(penalty.at_zero(K) & (penalty.steepest(K, pull) == 0))
    return np.flatnonzero(free)
