"""Noticing where γ keeps falling as the gain grows."""

import numpy as np

from sparsehinf._methods.direct.descent import TOP_SPEED
from sparsehinf._methods.direct.direct import DEFAULT_TOL, is_at_floor
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem


def gain_runs_away(
    problem: Problem, K: Array, gamma: float, floor: float, fast: float, budget: Budget
) -> bool:
    """Tell whether a gain is held by its price alone, so that doubling it does no harm.

    A gain that changes A by less than ``fast`` times its size counts as moderate.
    """
    structure = problem.structure
    unbounded = np.isinf(np.where(structure.parameters(K) < 0, structure.lower, structure.upper))
    unlimited = (K - structure.K0) * structure.spread(unbounded)
    speed = np.linalg.norm(problem.speeds * unlimited)
    if speed < fast or problem.penalty_weight:
        return False
    if is_at_floor(problem, problem.objective(K, gamma), floor, DEFAULT_TOL) and speed < 30 * fast:
        return False
    # What grows is usually a combination of measurements, rather than single entries.
    U, sizes, Vt = np.linalg.svd(unlimited, full_matrices=False)
    for share in (0.0, 0.03, 0.5):
        doubled = structure.projected(K + (U * sizes * (sizes >= share * sizes[0])) @ Vt)
        if problem.norm(doubled, budget, tol=1e-4) < 1.01 * gamma:
            return True
    return bool(speed > TOP_SPEED / 10)
