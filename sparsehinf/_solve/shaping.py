"""A start for a controller with states, from a global search among a few coefficients.

γ has many minima in such a controller's gains, and the form below starts in a poor one as often as
not. So shapes are drawn with the plant's inverse gain at a crossover, the best are bred, and
Newton's method follows a few of them far enough to choose.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import differential_evolution

from sparsehinf._controllers.pid import Pid
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.grid_path import by_newton, is_small, on_a_grid
from sparsehinf._methods.direct.restarts import Finding, from_stable
from sparsehinf._methods.direct.starts import with_idle_poles, with_idle_states_used
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.screening import lags
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._plants.controller import parts
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.requirement import Term
from sparsehinf._solve.shapes import PidShapes, RationalShapes, Shapes
from sparsehinf._solve.task import Task

# On a small plant, so many shapes are drawn for each coefficient, and the best of them bred.
_DRAWN, _POPULATION, _GENERATIONS = 250, 40, 30
_FEWEST_DRAWN, _MOST_CASES, _HIGHEST_ORDER = 24, 3, 4
# The gaps to which Newton's method follows each finalist, and then the winner.
_ROUGH, _FINE = 0.03, 1e-3
_STAGE = 150
# Missing a limit by 1% counts as this many percent of γ. No stable loop scores as much as the last.
_MISS_PRICE, _UNSTABLE = 4.0, 1e3


def shaped_start(
    task: Task, below: Array | None, lower_bound: float, rng: np.random.Generator, budget: Budget
) -> Array | None:
    """Return the best start found. Gains and the ``lower_bound`` are in working units."""
    problem = replace(task.problem.least_gamma(), error=None)
    starts = [] if below is None else [with_idle_states_used(problem, below, rng, budget)]
    if problem.pattern.any():
        plant = _PlantResponse(task, lower_bound)
        for shapes in _families(task, plant, below):
            starts += _finalists(shapes, plant, problem, rng, budget)
    starts = [K for K in starts if not problem.unstable(K, budget)]
    grid, method = on_a_grid(problem), Direct(_ROUGH / 5, lower_bound, _STAGE)
    if grid is None:
        ends = [from_stable(method, problem, K, budget) for K in starts]
        best = min(ends, key=lambda end: end.objective, default=Finding())
        return starts[-1] if best.K is None and starts else best.K
    for gap in (_ROUGH, _FINE):
        for K in starts[:] if is_small(problem) else ():
            with suppress(np.linalg.LinAlgError):
                starts.append(by_newton(grid, K, gap, budget)[0])
        starts = sorted(starts, key=lambda K: problem.norm(K, budget, tol=1e-4))[:1]
    return starts[0] if starts else None


class _PlantResponse:
    """The first plant's response from u to y, in working units, at frequencies in rad/s.

    ``crossover`` is where the open loop's gain from d to z has come down to near the lower bound.
    """

    def __init__(self, task: Task, lower_bound: float) -> None:
        scaling, period = task.plant_scalings[0], task.plants[0]._period
        s, self._per_second = scaling.system, scaling.rate / period
        speeds = np.abs(np.linalg.eigvals(s.A) - s.discrete)
        speeds = speeds[speeds > 1e-7 * speeds.max()] if speeds.any() else np.ones(1)
        top = 3.0 if s.discrete else 1e3 * speeds.max()
        # The odd factor keeps clear of undamped poles.
        w = np.geomspace(min(speeds.min(), top) / math.pi, top, 24 if s.nstates > 100 else 120)
        self.values = response(Loop(s.A, s.B, s.Cy, s.direct_term, s.discrete), w)
        gains = np.linalg.norm(response(Loop(s.A, s.G, s.C, s.H, s.discrete), w), 2, axis=(1, 2))
        above = w[gains > 1.5 * lower_bound * task.scaling.gamma / scaling.gamma]
        crossover = above.max() if 0 < len(above) < len(w) else np.median(speeds)
        self.w, self.crossover = w * self._per_second, float(crossover * self._per_second)
        self.units = scaling.gain

    def near_crossover(self) -> Array:
        return self.values[np.abs(np.log(self.w / self.crossover)).argmin()]

    def loop_gains(self, direction: Array, w: Array) -> Array:
        """Return the loop's gain under a static gain in the user's units."""
        gains = np.abs(np.linalg.eigvals((direction / self.units) @ self.values)).max(1)
        return np.exp(np.interp(np.log(w), np.log(self.w), np.log(gains + 1e-300)))


def _families(task: Task, plant: _PlantResponse, below: Array | None) -> Iterator[Shapes]:
    """The directions are the plant's inverse within the pattern, and that of the gain below."""
    tunable, G = task.tunable, _real(plant.near_crossover())
    directions = [np.zeros(tunable.shape)]
    for j, allowed in enumerate(tunable.allowed.T):
        directions[0][allowed, j] = np.linalg.pinv(G[:, allowed], 1e-6)[:, j]
    if below is not None and tunable.allowed.sum() > 1:
        at = min(
            plant.crossover * (tunable.period or 1),
            3 if tunable.period else math.inf,
        )
        directions.append(
            _real(response(task.controller(task.to_user(below)).loop, at)[0] / plant.units)
        )
    counts = [part.states.sum() for part in parts(tunable.wiring, tunable.shape)]
    for direction in (each * plant.units for each in directions):
        if not 1e-200 < (size := plant.loop_gains(direction, np.array(plant.crossover))) < 1e200:
            continue
        if isinstance(tunable, Pid):
            yield PidShapes(task, direction / size, plant.crossover)
        elif counts and max(counts) <= _HIGHEST_ORDER:
            yield RationalShapes(task, direction / size, plant.crossover, min(counts))


def _real(M: Array) -> Array:
    """Return the real matrix that is nearest to M but for a common phase."""
    return (M * np.exp(-0.5j * np.angle((M * M).sum()))).real


def _finalists(
    shapes: Shapes,
    plant: _PlantResponse,
    problem: Problem,
    rng: np.random.Generator,
    budget: Budget,
) -> list[Array]:
    """Return the gains of the best shape that was drawn, and of the best that breeding finds."""
    cases, typical = problem.cases[:_MOST_CASES], shapes.gains(np.ones((1, shapes.count)))[0]
    idle = with_idle_poles(problem, typical) - typical

    def scored(coefficients: Array) -> Array:
        budget.check()
        return _scores(problem.on(cases), shapes.gains(coefficients) + idle, budget)

    # Work is counted, as a share of what the smallest plants get.
    share = 1 / sum(1 + (case.system.nstates / 20) ** 3 for case in cases)
    drawn = _drawn(shapes, plant, max(int(_DRAWN * shapes.count * share), _FEWEST_DRAWN), rng)
    if len(best := drawn[np.argsort(scored(drawn))[:_POPULATION]]) < 5:
        return []
    finalists = [best[0]]
    if generations := int(_GENERATIONS * min(2 * share, 1)):
        # This scale is logarithmic on either side of zero.
        small = np.quantile(np.abs(best), 0.1, axis=0) + 1e-300
        x = np.arcsinh(best / small)
        bred = differential_evolution(
            lambda x: scored(small * np.sinh(x.T)),
            np.outer(np.abs(x).max(0) + 10, [-1, 1]),
            strategy="rand1bin",
            maxiter=generations,
            init=x,
            recombination=0.9,
            tol=0,
            seed=rng,
            polish=False,
            updating="deferred",
            vectorized=True,
        )
        finalists.append(small * np.sinh(bred.x))
    return [with_idle_poles(problem, K) for K in shapes.gains(np.array(finalists))]


def _drawn(shapes: Shapes, plant: _PlantResponse, count: int, rng: np.random.Generator) -> Array:
    """Draw coefficients of either sign, most of them with a crossover near the weight's."""
    anywhere = plant.w[0] * (plant.w[-1] / plant.w[0]) ** rng.random(count)
    near = (plant.crossover * 10 ** rng.uniform(-1.5, 1, count)).clip(max=plant.w[-1])
    w = np.where(rng.random(count) < 0.3, anywhere, near)
    # A resonance may allow no crossover at all.
    gains = rng.choice([-1, 1], count) * 10 ** rng.triangular(-1.5, 0, 0.5, count)
    unit = shapes.drawn(w / plant.crossover, rng)
    drawn = shapes.amplified(unit, gains / plant.loop_gains(shapes.direction, w))
    return drawn[(np.abs(drawn) < 1e100).all(1)]


def _scores(problem: Problem, gains: Array, budget: Budget) -> Array:
    """Return log γ, plus a price on any missed limit. A gain that is too slow scores above all."""
    cases = problem.cases
    lag = np.max([lags(c.system, c.multiplier * gains, problem.decay) for c in cases], axis=0)
    scores, stable = _UNSTABLE + lag, lag < -1e-9

    def logarithms(term: Term) -> Array:
        values = np.max([term.screened(case, gains[stable], budget) for case in cases], axis=0)
        return np.log(np.nan_to_num(values, nan=1e100).clip(1e-100, 1e100))

    if stable.any():
        misses = [logarithms(term) - math.log(term.limit) for term in problem.limits if term.limit]
        price = _MISS_PRICE * np.maximum(misses, 0).sum(0)
        scores[stable] = (logarithms(problem.lead) + price).clip(max=_UNSTABLE - 1)
    return scores
