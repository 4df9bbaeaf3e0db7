"""Gains to start from: stabilising, inside the structure, and then the bound."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.descent import TOP_SPEED
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._methods.method import iterates
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.centralized import optimal_gain, through_y
from sparsehinf._numerics.system import Array
from sparsehinf._request.case import Case
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.gamma_bound import NormTerm

MOST_TRIES, _SCATTERS = 30, 20
# Missed limits are lowered to this share, or to this accuracy, in stages of this length.
_INSIDE, _NEARLY, _STAGE = 0.95, 1e-3, 100


def is_convex(problem: Problem) -> bool:
    """Tell whether this is the centralised problem, which Riccati equations solve outright."""
    case, structure = problem.cases[0], problem.structure
    plain = (
        len(problem.cases) == 1 and np.all(case.multiplier == 1) and case.system.is_state_feedback
    )
    free = (
        len(structure) == structure.K0.size and np.isinf([structure.lower, structure.upper]).all()
    )
    plain = plain and isinstance(problem.lead, NormTerm)
    nominal = not (problem.stated_limits or problem.error or problem.penalty_weight)
    return bool(plain and free and nominal and problem.states is None)


def stabilising_gains(
    problem: Problem,
    lower_bound: float,
    initial: Array | None,
    rng: np.random.Generator,
    budget: Budget,
    tries: int = MOST_TRIES,
) -> Iterator[Array]:
    """Yield admissible gains, the most promising first."""

    def projected(K: Array) -> Array:
        return with_idle_states_used(problem, problem.structure.projected(K), rng, budget)

    if initial is not None and (K := stabilised(problem, projected(initial), budget)) is not None:
        yield K
    guesses = [projected(K) for K in _guesses(problem, lower_bound, budget)]
    stable = [not problem.unstable(K, budget) for K in guesses]
    ready = [K for K, is_stable in zip(guesses, stable, strict=True) if is_stable]
    # A pattern or a limit may have spoilt the first guess.
    if len(ready) > 1 and not problem.penalty_weight:
        ready.sort(key=lambda K: problem.norm(K, budget, tol=1e-2))
    yield from ready
    for guess, is_stable in zip(guesses, stable, strict=True):
        if not is_stable and (K := stabilised(problem, guess, budget)) is not None:
            yield K
    for _ in range(int(np.clip(400 / problem.system.nstates, 2, tries))):
        if (K := stabilised(problem, random_gain(problem, rng), budget)) is not None:
            yield K


def toward_the_limits(
    problem: Problem, K: Array, lower_bound: float, budget: Budget
) -> Iterator[tuple[Array, bool]]:
    """Yield a stabilising K and then ever better gains, and whether each is within all limits.

    The worst of the limits is lowered until they all hold, and then the lead.
    """
    if not problem.within_limits(K):
        K = _within(problem, K, budget)
    if not problem.within_limits(K):
        yield K, False
        return
    last = None
    with suppress(NumericalTrouble):
        for iterate in iterates(Direct(1e-5, lower_bound), problem.least_gamma(), K, budget):
            if iterate.K is not last:
                yield (last := iterate.K), iterate.state.gamma < problem.lead.limit


def _within(problem: Problem, K: Array, budget: Budget) -> Array:
    with suppress(NumericalTrouble):
        method = Direct(_NEARLY, _INSIDE, stage_length=_STAGE)
        for iterate in iterates(method, problem.least_shortfall(), K, budget):
            K = iterate.K
            if iterate.state.gamma < max(_INSIDE, 1 - iterate.state.gap):
                break
    return K


def random_gain(problem: Problem, rng: np.random.Generator) -> Array:
    """Draw a gain in the structure. Nothing says how large a good one is, so sizes vary widely."""
    if (typical := problem.system.typical) is not None:
        return _near(problem, typical, rng)
    size = 10 ** rng.uniform(-1.5, 1.5) / math.sqrt(max(problem.pattern.sum(1).max(), 1))
    sizes = size / np.maximum(problem.speeds, 1e-6) ** rng.uniform()
    K = sizes * rng.normal(size=sizes.shape)
    return problem.structure.projected(problem.structure.K0 + K)


def _near(problem: Problem, typical: Array, rng: np.random.Generator) -> Array:
    """Scatter the parameters of blocks by factors, as widely as leaves the loop stable."""
    structure = problem.structure
    theta = structure.parameters(typical)
    for spread in np.geomspace(2, 0.1, _SCATTERS):
        K = structure.projected(structure.gain(theta * rng.lognormal(0, spread, len(theta))))
        if problem.spare_decay(K) > 0:
            break
    return K


def with_idle_states_used(
    problem: Problem, K: Array, rng: np.random.Generator, budget: Budget
) -> Array:
    """Give each idle state of the controller a pole near the loop's action, and one side's gains.

    The response stays the same, but the other side's gains now have a slope.
    """
    if problem.states is None or not (idle := _idle_states(problem.states, K)):
        return K
    (drives, reads), case, discrete = problem.states, problem.cases[0], problem.system.discrete
    if not np.isfinite(case.close(K).A).all():
        return K
    K = with_idle_poles(problem, K)
    poles = np.linalg.eigvals(case.close(K).A)
    rates, top = np.abs(poles - discrete), case.peak(K, budget, 1e-2).frequency
    for state in idle:
        centre = top if 0 < top < math.inf and rng.random() < 0.5 else rng.choice(rates)
        rate = max(centre * 10 ** rng.uniform(-1, 1), 2 * problem.decay, 1e-6)
        own = (drives == state) & (reads == state)
        side = (
            (drives == state) & (reads == 0)
            if rng.random() < 0.5
            else (reads == state) & (drives == 0)
        )
        K[own] = (math.exp(-rate) if discrete else -rate) / problem.speeds[own]
        K[side] = rng.normal(size=side.sum()) * math.sqrt(min(rate, 1) if discrete else rate)
    return problem.structure.projected(K)


def with_idle_poles(problem: Problem, K: Array) -> Array:
    """Make the controller's idle states decay, so that the loop is as stable as without them."""
    if problem.states is None:
        return K
    K, (drives, reads), rate = K.copy(), problem.states, max(1.0, 2 * problem.decay)
    for state in _idle_states(problem.states, K):
        own = (drives == state) & (reads == state) & problem.pattern
        pole = (0.5**rate if problem.system.discrete else -rate) / problem.speeds[own]
        K[own] = pole.clip(-problem.limit[own], problem.limit[own])
    return K


def _idle_states(states: Array, K: Array) -> list[int]:
    drives, reads = states
    return [s for s in range(1, drives.max() + 1) if not K[(drives == s) != (reads == s)].any()]


def _guesses(problem: Problem, lower_bound: float, budget: Budget) -> list[Array]:
    """Return moderate centralised gains for the first plant, as near as y allows, and K₀."""
    case, K0 = problem.cases[0], problem.structure.K0
    if not problem.pattern.any():
        return [K0]
    if case.system.typical is not None:
        return _guesses_for_links(problem, case.system.typical, lower_bound, budget)
    if is_convex(problem):
        gains = through_y(case.system, optimal_gain(case.system, budget, largest=TOP_SPEED))
    else:
        gains = problem.lead.guesses(case, 1.05 * problem.decay, lower_bound, budget)
    budget.check()
    return [*gains, K0]


def _guesses_for_links(
    problem: Problem, typical: Array, lower_bound: float, budget: Budget
) -> list[Array]:
    """Hold the other gains at their typical values, and guess those of the links."""
    links = problem.weights > 0
    if not links.any():
        return [typical]
    rest, rows, columns = typical * ~links, links.any(1), links.any(0)
    s, gains = problem.system.around(rest), []
    s = replace(s, B=s.B[:, rows], D=s.D[:, rows], Cy=s.Cy[columns], Dyd=s.Dyd[columns], Dyu=None)
    term = problem.lead if isinstance(problem.lead, NormTerm) else NormTerm()
    for own in term.guesses(Case(s), 1.05 * problem.decay, lower_bound, budget):
        gains.append(K := rest.copy())
        K[np.ix_(rows, columns)] += own * links[np.ix_(rows, columns)]
    return [*gains, typical]
