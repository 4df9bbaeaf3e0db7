"""One descent of the direct method: BFGS on θ and the level, inside every case's barriers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsehinf._methods.direct.hessian import Factor, guessed_hessian
from sparsehinf._numerics.barrier import Evaluation
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.curvature import Curvature
from sparsehinf._numerics.quasi_newton import Minimiser, Penalty
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.requirement import Barrier

# These hold for an equilibrated plant, whose entries are about 1.
# Once a gain outweighs A, multiplying it by e must lower the objective by this share.
_GAIN_PRICE = 2e-4
# Where γ tends to 0, any price is worth paying. Gain then ends at poles about this fast.
TOP_SPEED = 2e5
NEGLIGIBLE_GAMMA = 1e-8
_NEARLY_FREED = 0.9
# A lone smooth value has the same minimum at any gap, and a wide one frees the level from the gain.
SMOOTH_GAP = 0.5


@dataclass(frozen=True, eq=False)
class Descent:
    """A stabilising gain and a level above its norm, with what BFGS has learnt on the way.

    Each case has the ``barriers`` of the terms, the lead first. Work is counted in ``evaluations``,
    which unlike seconds keep a run repeatable. The merit has a further ``price`` on half the gain's
    squared size.
    """

    K: Array
    level: float
    barriers: tuple[list[Barrier], ...] = ()
    evaluations: int = 0
    curvature: Curvature | None = None
    value: float = math.inf
    barrier: float = math.inf
    settled: bool = False
    price: float = 0.0
    derivatives: "Derivatives | None" = None


def anchored(
    problem: Problem, descent: Descent, levels: list[float], budget: Budget
) -> Descent | None:
    """Fit the barriers to the closed loops, and take the first of the levels above γ."""
    terms, K = (problem.lead, *problem.limits), descent.K
    barriers = tuple([term.barrier(case, K) for term in terms] for case in problem.cases)
    descent = replace(descent, barriers=barriers)
    for level in levels:
        budget.check()
        if found := _evaluated(problem, descent, K, level):
            return replace(descent, level=level, barrier=sum(lead[0] for lead, *_ in found))
    return None


def _evaluated(
    problem: Problem, descent: Descent, K: Array, level: float
) -> list[list[Evaluation]] | None:
    """Return each case's barriers, or None outside any."""
    levels, found = [level, *(term.limit for term in problem.limits)], []
    for case, barriers in zip(problem.cases, descent.barriers, strict=True):
        at, own = case.at(K), []
        # The lead's is the most work, and may presume that the limits keep the loop stable.
        for i in (*range(1, len(levels)), 0):
            if (evaluation := barriers[i](at, levels[i])) is None:
                return None
            own.append(evaluation)
        found.append([own[-1], *own[:-1]])
    return found


class Derivatives(NamedTuple):
    """The merit's derivatives at a point. ``factors`` and ``stiffness`` suggest its Hessian."""

    K: Array
    level: float
    barrier: float
    by_K: Array
    by_level: float
    stiffness: Array
    factors: Callable[[], list[Factor]]


class _Merit:
    """The smooth part of the objective, relative to its size, plus barriers and prices."""

    def __init__(self, problem: Problem, descent: Descent, mu: float) -> None:
        self.problem, self.descent = problem, descent
        self.mu = SMOOTH_GAP if problem.is_smooth else mu
        self.size = problem.objective(descent.K, descent.level) or 1.0
        self.prices = [self.mu, *(term.price(mu) for term in problem.limits)]
        self.gain_price = max(0.1 * mu, _GAIN_PRICE)
        self.squares, self.ridge = problem.speeds**2, TOP_SPEED**-2 + descent.price

    def __call__(self, K: Array, level: float) -> tuple[float, Callable[[], Derivatives]] | None:
        problem, mu = self.problem, self.mu
        barriers = _evaluated(problem, self.descent, K, level)
        if barriers is None:
            return None
        if problem.penalty_weight:
            value = slope = problem.gamma_weight * level / self.size
        else:
            value, slope = math.log(level + NEGLIGIBLE_GAMMA), level / (level + NEGLIGIBLE_GAMMA)
        for own in barriers:
            for price, (height, _) in zip(self.prices, own, strict=True):
                value += price * height
        speed_squared = float(np.vdot(self.squares * K, K))
        value += (self.gain_price * math.log1p(speed_squared) + self.ridge * speed_squared) / 2

        def sample() -> Derivatives:
            stiffness = self.squares * (self.gain_price / (1 + speed_squared) + self.ridge)
            by_K, by_level, barrier, terms = stiffness * K, slope, 0.0, []
            for case, own in zip(problem.cases, barriers, strict=True):
                each, m = [slopes() for _, slopes in own], case.multiplier
                priced = [(price, of, m) for price, of in zip(self.prices, each, strict=True)]
                by_K += sum(price * m * of.K for price, of, _ in priced)
                by_level, barrier = by_level + mu * each[0].level, barrier + own[0][0]
                terms += priced

            def factors() -> list[Factor]:
                return [(price * U, V, m) for price, of, m in terms for U, V in of.factors()]

            return Derivatives(K, level, barrier, by_K, by_level, stiffness, factors)

        return value, sample


def descend(
    problem: Problem,
    descent: Descent,
    gap: float,
    evaluations: int,
    budget: Budget,
    free: Array | None = None,
    enough: float = 0.0,
) -> Descent:
    """Minimise the merit, under a barrier weight that leaves a relative gap of about ``gap``.

    Any θᵢ that is not ``free`` must be zero, and stays so. A level below ``enough`` ends it.
    """
    budget.check()
    mu, tol = gap / max(descent.barrier, 3.0), gap * 0.003
    merit = _Merit(problem, descent, mu)
    first = merit(descent.K, descent.level)
    start = None if first is None else first[1]()
    if first is None or start is None or not np.isfinite(start.by_K).all():
        return replace(descent, evaluations=descent.evaluations + 1, value=math.inf, settled=True)
    price, theta = problem.penalty_weight / merit.size, problem.structure.parameters(descent.K)
    free = _working_set(problem, price, theta, start) if free is None else free
    moving = problem.structure.restricted(free)
    x0, latest = np.append(theta[free], math.log(descent.level)), start

    def function(x: Array) -> tuple[float, Callable[[], Array]] | None:
        level = min(math.exp(x[-1]), problem.lead.limit)
        found = (first[0], lambda: start) if x is x0 else merit(moving.gain(x[:-1]), level)
        if found is None:
            return None

        def gradient() -> Array:
            nonlocal latest
            sample, values = found[1](), np.empty(len(x))
            values[:-1], values[-1] = moving.pulled_back(sample.by_K), sample.by_level
            # The minimiser moves to every point whose gradient it can use.
            latest = sample if np.isfinite(values).all() else latest
            return values

        return found[0], gradient

    lower = np.append(moving.lower, x0[-1] - 50)
    upper = np.append(moving.upper, min(math.log(problem.lead.limit), x0[-1] + 50))
    minimiser = Minimiser(function, lower, upper, budget)
    if problem.penalty_weight:
        weights = np.append(price * moving.weights, 0)
        minimiser.penalty = Penalty(weights, np.append(moving.links, 0))
    ids, most = np.flatnonzero(np.append(free, True)), max(300, 5 * problem.system.nstates)
    last = 1 / (merit.mu * max(start.barrier, 1 if problem.is_smooth else 3))
    guess = guessed_hessian(moving, ids, start.factors(), start.stiffness, last, most)
    curvature = descent.curvature.on(guess) if descent.curvature else Curvature.guessed(guess)
    patience = 2 if problem.is_smooth else min(max(int(np.count_nonzero(theta)), 4), 10)
    end = minimiser.run(
        x0,
        curvature,
        evaluations=evaluations,
        tol=tol,
        patience=patience,
        good_enough=lambda x: math.exp(x[-1]) < enough,
    )
    return replace(
        descent,
        K=latest.K,
        level=latest.level,
        barrier=latest.barrier,
        evaluations=descent.evaluations + minimiser.evaluations,
        curvature=end.curvature,
        value=end.value,
        derivatives=latest,
        # Zeros left out of the working set may have become worth moving in the meantime.
        settled=end.converged and not (problem.penalty_weight and end.decrease > 5 * tol),
    )


def _working_set(problem: Problem, price: float, theta: Array, start: Derivatives) -> Array:
    """Mark the θᵢ to move: all but the zeros that the penalty holds firmly."""
    structure = problem.structure
    if not (price and len(structure)):
        return np.ones(len(structure), bool)
    penalty = Penalty(price * structure.weights, structure.links)
    pull = structure.pulled_back(start.by_K) / _NEARLY_FREED
    return ~(penalty.at_zero(theta) & (penalty.steepest(theta, pull) == 0))
