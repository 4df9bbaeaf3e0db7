"""Where γ keeps falling as the gain grows: noticing it, and polishing without giving in."""

import math

import numpy as np

from sparsehinf._methods.direct.descent import TOP_SPEED
from sparsehinf._methods.direct.direct import DEFAULT_TOL, Direct, brief_stages, is_at_floor
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem


class Polish(Direct):
    """Minimises γ on the links of a sparse design, keeping it below ``bound``.

    That design has met its goal already, so more gain has to buy more γ than elsewhere.
    """

    phase = "polish"
    gain_price = 5e-3
    first_gap = 0.05

    def __init__(self, problem: Problem, tol: float | None, bound: float) -> None:
        super().__init__(problem, tol or self.gain_price / 10, stage_budget=brief_stages(problem))
        self.bound = bound

    def score(self, K: Array, gamma: float) -> float:
        return priced(self.problem, K, gamma) if gamma <= self.bound else math.inf


def priced(problem: Problem, K: Array, gamma: float) -> float:
    """Return γ with the price that `Polish` puts on the gain."""
    return gamma * math.hypot(1, np.linalg.norm(problem.system.speeds * K)) ** Polish.gain_price


def gain_runs_away(problem: Problem, K: Array, gamma: float, floor: float, fast: float) -> bool:
    """Tell whether a gain is held by its price alone, so that doubling it does no harm.

    A gain that changes A by less than ``fast`` times its size counts as moderate.
    """
    unlimited = K * np.isinf(problem.limit)
    speed = np.linalg.norm(problem.system.speeds * unlimited)
    if speed < fast or problem.penalty_weight:
        return False
    if is_at_floor(problem, problem.objective(K, gamma), floor, DEFAULT_TOL) and speed < 30 * fast:
        return False
    # What grows is usually a combination of measurements, rather than single entries.
    U, sizes, Vt = np.linalg.svd(unlimited, full_matrices=False)
    for share in (0.0, 0.03, 0.5):
        doubled = problem.projected(K + (U * sizes * (sizes >= share * sizes[0])) @ Vt)
        if peak(problem.system.close(doubled), tol=1e-4).gamma < 1.01 * gamma:
            return True
    return bool(speed > TOP_SPEED / 10)
