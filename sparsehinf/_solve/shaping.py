"""A start for a controller with states, from a global search among a few coefficients.

γ has many minima in such a controller's gains, and the form below starts in a poor one as often as
not. So shapes are drawn with the plant's inverse gain at a crossover, the best are bred, and
Newton's method follows a few of them far enough to choose.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import differential_evolution

from sparsehinf._controllers.fixed_order import FixedOrder
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.grid_path import by_newton, is_small, on_a_grid
from sparsehinf._methods.direct.restarts import Finding, from_stable
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._methods.direct.starts import with_idle_poles, with_idle_states_used
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.screening import lags
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import parts
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.requirement import Term
from sparsehinf._solve.plant_response import PlantResponse
from sparsehinf._solve.shapes import BlockShapes, RationalShapes, Shapes
from sparsehinf._solve.task import Task

# On a small plant, so many shapes are drawn for each coefficient, and the best of them bred.
_DRAWN, _POPULATION, _GENERATIONS = 250, 40, 30
_FEWEST_DRAWN, _MOST_CASES, _HIGHEST_ORDER = 24, 3, 4
# The gaps to which Newton's method follows each finalist, and then the winner.
_ROUGH, _FINE = 0.03, 1e-3
_STAGE = 150
# Loops are closed one at a time in so many sweeps. A mode with less damping counts as lagging.
_SWEEPS, _NEAR_THE_AXIS = 3, 0.02
# Blocks get a search for every so many of their parameters, if they have at most the second number.
_A_SEARCH, _MOST_APART, _MOST_FURTHER = 2, 24, 4
# Missing a limit by 1% counts as this many percent of γ. No stable loop scores as much as the last.
_MISS_PRICE, _UNSTABLE = 4.0, 1e3


def shaped_start(
    task: Task, below: Array | None, lower_bound: float, rng: np.random.Generator, budget: Budget
) -> Array | None:
    """Return the best start found. Gains and the ``lower_bound`` are in working units."""
    problem = replace(task.problem.least_gamma(), error=None)
    if task.request.origins and task.request.failures is None:
        # The search looks at the first few cases, and the worst members came last.
        problem = problem.on((problem.cases[0], *problem.cases[:0:-1]))
    starts = [] if below is None else [with_idle_states_used(problem, below, rng, budget)]
    if problem.pattern.any():
        plant = PlantResponse(task, lower_bound)
        families = list(_families(task, plant, below))
        for shapes in families:
            starts += _finalists(shapes, problem, rng, budget)
        is_found = any(not problem.unstable(K, budget) for K in starts)
        if families and not (is_found and task.request.form.is_lone):
            starts += _further(families[0], problem, rng, budget)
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


def _families(task: Task, plant: PlantResponse, below: Array | None) -> Iterator[Shapes]:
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
        if not isinstance(tunable, FixedOrder):
            yield BlockShapes(task, plant, direction / size, apart=False)
        elif counts and max(counts) <= _HIGHEST_ORDER:
            yield RationalShapes(task, plant, direction / size, min(counts))


def _real(M: Array) -> Array:
    """Return the real matrix that is nearest to M but for a common phase."""
    return (M * np.exp(-0.5j * np.angle((M * M).sum()))).real


def _further(
    first: Shapes, problem: Problem, rng: np.random.Generator, budget: Budget
) -> list[Array]:
    """Search again, with a coefficient for each parameter."""
    if not isinstance(first, BlockShapes):
        return []
    shapes, starts = BlockShapes(first.task, first.plant, first.direction, apart=True), []
    for _ in range(_MOST_FURTHER * (len(set(shapes.controls) - {-1}) > 1)):
        if (
            K := stabilised(problem, _loop_by_loop(shapes, problem, rng, budget), budget)
        ) is not None:
            starts.append(K)
            break
    for _ in range((shapes.count - 1) // _A_SEARCH if shapes.count <= _MOST_APART else 0):
        starts += _finalists(shapes, problem, rng, budget)[1:]
        if len(starts) >= _MOST_FURTHER:
            break
    return starts


def _loop_by_loop(
    shapes: BlockShapes, problem: Problem, rng: np.random.Generator, budget: Budget
) -> Array:
    """Close one control's loop at a time, with the earlier ones closed, and then go round again."""
    few, controls = problem.on(problem.cases[:_MOST_CASES]), sorted(set(shapes.controls) - {-1})
    count = max(int(4 * _DRAWN * _share(few) / len(controls) ** 0.5), _FEWEST_DRAWN)
    best = np.zeros(shapes.count)
    for sweep, i in product(range(_SWEEPS), controls):
        budget.check()
        w, gains = _crossovers(shapes.plant, count, rng)
        own = (shapes.controls == i) | ((shapes.controls < 0) & (i == controls[0]))
        trials = np.where(own, shapes.drawn(w, gains, rng), best)
        factors = gains / np.abs(shapes.loops(trials, w)[:, i, i])
        trials *= np.where((shapes.controls == i) & shapes.is_gain, factors[:, None], 1)
        trials = np.vstack([trials[(np.abs(trials) < 1e100).all(1)], *[best] * bool(sweep)])
        if len(trials):
            best = trials[_scores(few, shapes.gains(trials), budget, all_modes=True).argmin()]
    return shapes.gains(best[None])[0]


def _share(problem: Problem) -> float:
    """Work is counted, as a share of what the smallest plants get."""
    return 1 / sum(1 + (case.system.nstates / 20) ** 3 for case in problem.cases)


def _finalists(
    shapes: Shapes, problem: Problem, rng: np.random.Generator, budget: Budget
) -> list[Array]:
    """Return the gains of the best shape that was drawn, and of the best that breeding finds."""
    cases, typical = problem.cases[:_MOST_CASES], shapes.gains(np.ones((1, shapes.count)))[0]
    idle = with_idle_poles(problem, typical) - typical

    def scored(coefficients: Array) -> Array:
        budget.check()
        return _scores(problem.on(cases), shapes.gains(coefficients) + idle, budget)

    share = _share(problem.on(cases))
    count = max(int(_DRAWN * min(shapes.count, _MOST_APART) * share), _FEWEST_DRAWN)
    drawn = shapes.drawn(*_crossovers(shapes.plant, count, rng), rng)
    drawn = drawn[(np.abs(drawn) < 1e100).all(1)]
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


def _crossovers(plant: PlantResponse, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw frequencies, most of them near the weight's, and a loop gain of either sign for each."""
    anywhere = plant.w[0] * (plant.w[-1] / plant.w[0]) ** rng.random(count)
    near = (plant.crossover * 10 ** rng.uniform(-1.5, 1, count)).clip(max=plant.w[-1])
    w = np.where(rng.random(count) < 0.3, anywhere, near)
    # A resonance may allow no crossover at all.
    return w, rng.choice([-1, 1], count) * 10 ** rng.triangular(-1.5, 0, 0.5, count)


def _scores(problem: Problem, gains: Array, budget: Budget, all_modes: bool = False) -> Array:
    """Return log γ, plus a price on any missed limit.

    A gain that is too slow scores above all, by its worst mode or by ``all_modes`` that lag.
    """
    cases = problem.cases
    each = np.hstack([lags(c.system, c.multiplier * gains, problem.decay) for c in cases])
    lag = np.logaddexp(0, each / _NEAR_THE_AXIS).sum(1) if all_modes else each.max(1)
    scores, stable = _UNSTABLE + lag, each.max(1) < -1e-9

    def logarithms(term: Term) -> Array:
        values = np.max([term.screened(case, gains[stable], budget) for case in cases], axis=0)
        return np.log(np.nan_to_num(values, nan=1e100).clip(1e-100, 1e100))

    if stable.any():
        misses = [logarithms(term) - math.log(term.limit) for term in problem.limits if term.limit]
        price = _MISS_PRICE * np.maximum(misses, 0).sum(0)
        scores[stable] = (logarithms(problem.lead) + price).clip(max=_UNSTABLE - 1)
    return scores
