"""Noticing where γ keeps falling as the gain grows."""

import numpy as np

from sparsehinf._methods.direct.descent import TOP_SPEED
from sparsehinf._methods.direct.direct import DEFAULT_TOL, is_optimal
from sparsehinf._methods.direct.stall import rough_objective, vanishes
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem


def gain_runs_away(
    problem: Problem, K: Array, gamma: float, lower_bound: float, fast: float, budget: Budget
) -> bool:
    """Tell whether a gain is held by its price alone, so that far more of it does no harm.

    A gain that changes A by less than ``fast`` times its size counts as moderate.
    """
    structure = problem.structure
    unbounded = np.isinf(np.where(structure.parameters(K) < 0, structure.lower, structure.upper))
    unlimited = (K - structure.K0) * structure.spread(unbounded)
    speed = np.linalg.norm(problem.speeds * unlimited)
    if speed < fast or problem.penalty_weight:
        return False
    if (
        is_optimal(problem, problem.objective(K, gamma), lower_bound, DEFAULT_TOL)
        and speed < 30 * fast
    ):
        return False
    # What grows is usually a combination of measurements, rather than single entries.
    U, sizes, Vt = np.linalg.svd(unlimited, full_matrices=False)
    harmless = 1.01 * problem.objective(K, gamma)
    for share in (0.0, 0.03, 0.5):
        part = (U * sizes * (sizes >= share * sizes[0])) @ Vt
        # Doubling alone does little harm at a flat optimum, too.
        larger = (structure.projected(K + (factor - 1) * part) for factor in (2, 30))
        if all(rough_objective(problem, gain, budget) < harmless for gain in larger):
            return True
    if speed < TOP_SPEED / 10:
        return False
    # Huge gains that balance each other grow along no straight line. A gain that is huge only by
    # the scaling has no such balance to lose when it is halved.
    halved = rough_objective(problem, structure.projected(K - unlimited / 2), budget)
    return vanishes(problem, unlimited, gamma) or halved > 3 * harmless
