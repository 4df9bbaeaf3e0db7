"""The convex condition for a structured gain of Ferrante, Dabbene and Ravazzi."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.ilmi.inequalities import at_least, bounded_below, dilated
from sparsehinf._methods.ilmi.sdp.program import Program, Variable
from sparsehinf._methods.ilmi.sdp.solve import solve
from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array, System
from sparsehinf._plants.scaling import Scaling, equilibrate

_LEAST_EIGENVALUE = 1e-5
# The least level is often approached only as the unknowns diverge. This cost keeps them finite.
_TETHER = 1e-10
# The search tries these multiples of the plant's time scale, as powers of ten.
_GRID = (-1.0, 0.0, -2.0, 1.0, -0.5, 0.5, -1.5, -3.0, 2.0)
_REFINEMENTS = 8
_GOLDEN = (3 - math.sqrt(5)) / 2
# An outside solver meets the inequality only to its tolerance.
_SLACK = 1e-3


class StructuredDesign(NamedTuple):
    """A gain for u = +K x, and a P that satisfies the paper's Lemma 1 at ``level``."""

    K: Array
    P: Array
    level: float
    alpha: float


def structured_lmi(
    system: System,
    pattern: Array,
    alpha: float | None,
    lmi_bound: float | None,
    solver: str | None,
    budget: Budget = UNLIMITED,
) -> StructuredDesign | None:
    """Minimise the LMI's level, over α too if that is None. None means that it has no solution."""
    if system.discrete or not system.is_state_feedback:
        raise ValueError(
            "The convex structured LMI covers continuous-time state feedback only. "
            "Use Structured(plant, pattern) for this plant."
        )
    # The bound is stated in the user's units. Without it, the LMI is the same in all units.
    units = equilibrate(system) if lmi_bound is None else Scaling.identity(system)
    design_at = partial(_design, units.system, pattern, lmi_bound, solver, budget)
    design = _search(design_at, units.system.A) if alpha is None else design_at(alpha * units.rate)
    if design is None:
        return None
    K, P, level = design.K * units.gain, units.P_to_user(design.P), design.level * units.gamma
    return StructuredDesign(K, P, level, design.alpha / units.rate if alpha is None else alpha)


def _search(
    design_at: Callable[[float], StructuredDesign | None], A: Array
) -> StructuredDesign | None:
    """Scan α on a logarithmic grid, then close in on the best by golden sections."""
    designs: dict[float, StructuredDesign | None] = {}
    time_scale = 1 / (float(np.abs(np.linalg.eigvals(A)).max()) or 1.0)

    def level(power: float) -> float:
        if power not in designs:
            try:
                designs[power] = design_at(time_scale * 10**power)
            except NumericalTrouble:
                if not any(designs.values()):
                    raise
                designs[power] = None  # a solver that breaks down leaves the designs so far
        design = designs[power]
        return math.inf if design is None else design.level

    try:
        best = min(_GRID, key=level)
        low = max((power for power in _GRID if power < best), default=best - 1)
        high = min((power for power in _GRID if power > best), default=best + 1)
        for _ in range(_REFINEMENTS if level(best) < math.inf else 0):
            trial = best + _GOLDEN * (high - best if high - best > best - low else low - best)
            if level(trial) < level(best):
                best, trial = trial, best
            low, high = (trial, high) if trial < best else (low, trial)
    except OutOfTime:
        if not any(designs.values()):
            raise
    return designs[min(designs, key=level)]


def multiplier_pattern(pattern: Array) -> Array:
    """Return the X that keep K X in the pattern: column i must lie within column j."""
    return pattern.T.astype(int) @ ~pattern == 0


def _design(
    system: System,
    pattern: Array,
    lmi_bound: float | None,
    solver: str | None,
    budget: Budget,
    alpha: float,
) -> StructuredDesign | None:
    tether = _TETHER if lmi_bound is None else 0.0
    P = Variable.symmetric_matrix(system.nstates, tether)
    X, R = (Variable(mask, proximal=tether) for mask in (multiplier_pattern(pattern), pattern))
    inequalities = [dilated(system, alpha, P, X, R), at_least(_LEAST_EIGENVALUE, P)]
    if lmi_bound is not None:
        inequalities.append(bounded_below(inequalities[0], lmi_bound))
    program = Program(inequalities, level_cost=1.0)
    solution = solve(program, solver, budget, accuracy=1e-7, scale=1e-2, reach=1e3)
    if not solution.found:
        return None
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        K = np.where(pattern, np.linalg.solve(solution.values[X].T, solution.values[R].T).T, 0.0)
        if peak(system.close(K), budget).gamma <= solution.level * (1 + _SLACK):
            inverse = np.linalg.inv(solution.values[P])
            return StructuredDesign(K, (inverse + inverse.T) / 2, solution.level, alpha)
    return None
