"""The evidence that comes with a gain: its certificate and the lower bound."""

import math
from contextlib import suppress
from typing import Any

from sparsehinf._designs.result import Result
from sparsehinf._designs.task import Task
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.certificate import certify, storage
from sparsehinf._numerics.lower_bound import lower_bound
from sparsehinf._numerics.system import Array

_NORMAL_SLACK = 1e-3


def floor_of(task: Task, budget: Budget) -> float:
    """Return the lower bound on γ in the user's units; out of time, the best proved so far."""
    bounds = (case.weight * lower_bound(case.system, budget) for case in task.problem.cases)
    return max(bounds) * task.scaling.gamma


def certified(
    task: Task, K: Array, gamma: float, floor: float, message: str, budget: Budget, **fields: Any
) -> Result:
    """Make the result for a gain of known norm, saying so if its certificate falls short."""
    P, level, why = None, math.inf, "The search for a certificate P was cut short."
    with suppress(OutOfTime, KeyboardInterrupt):
        loop, bound = task.asked.system.close(K), task.asked.gamma_bound
        # Where the bound that was asked for is near, a proof of that very bound is worth most.
        P = storage(loop, bound, budget) if gamma < bound < gamma * (1 + _NORMAL_SLACK) else None
        P, level = certify(loop, gamma, budget) if P is None else (P, bound)
        why = "Floating point allows no certificate P for this loop."
    if P is None and gamma < math.inf:
        message += f" {why}"
    elif level > gamma * (1 + _NORMAL_SLACK):
        message += f" Floating point allows no certificate P below gamma = {level:.6g}."
    return Result(
        plant=task.plant,
        K=K,
        gamma=gamma,
        P=P,
        certified_gamma=level,
        # Round-off in either number must not put the bound above what was reached.
        lower_bound=min(floor, gamma),
        message=message,
        **fields,
    )
