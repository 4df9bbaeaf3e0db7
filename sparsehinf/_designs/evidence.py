"""The evidence that comes with a gain: its certificate, and how it bears errors."""

import math
from contextlib import suppress
from typing import Any

from sparsehinf._designs.deferred import LATER, certificate, unrefuted
from sparsehinf._designs.history import Entry
from sparsehinf._designs.obstacles import Floor
from sparsehinf._designs.result import Result
from sparsehinf._designs.task import Task
from sparsehinf._numerics.budget import Budget, OutOfTime

_CERTIFIED_AT_ONCE = 300  # states
BASELINES = ("centralized", "convex_structured", "evaluate")


def certified(
    task: Task, entry: Entry, floor: Floor, message: str, budget: Budget, **fields: Any
) -> Result:
    """Make the result for an iterate, saying so if its certificate falls short."""
    law, gamma = task.law(entry.gain), entry.gamma
    loop, (P, level, shortfall) = law.close(task.plants[0]._system, task.delay), (LATER, LATER, "")
    with suppress(OutOfTime, KeyboardInterrupt):
        if len(loop.A) <= _CERTIFIED_AT_ONCE or gamma == math.inf:
            P, level, shortfall = certificate(loop, gamma, task.asked.gamma_bound, budget)
    return Result(
        plant=task.plants[0],
        other_plants=task.plants[1:],
        K=law.K,
        parameters=law.parameters,
        gamma=gamma,
        P=P,
        certified_gamma=level,
        lower_bound=unrefuted(floor.gamma, gamma),
        lower_bound_case=floor.case,
        message=message + shortfall,
        **fields,
    )


def with_worst_gamma(result: Result, task: Task, entry: Entry, budget: Budget) -> Result:
    """Add how the norm bears errors in the gains, and say so if it does not."""
    worst, fragile, note = math.nan, False, " The check for errors in the gains was cut short."
    with suppress(OutOfTime, KeyboardInterrupt):
        (worst, fragile), note = task.fragility(entry, budget), ""
    if fragile:
        effect = "make the loop unstable" if worst == math.inf else f"raise gamma to {worst:.6g}"
        remedy = (
            "Set max_gain, or accept it with gain_tolerance=0."
            if task.settings["design"] not in BASELINES
            else "A design such as Structured looks for a sturdier one."
        )
        note = f" The controller is fragile: errors of 1% in its gains can {effect}. {remedy}"
    return result._with(worst_gamma=worst, fragile=fragile, message=result.message + note)
