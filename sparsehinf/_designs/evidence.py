"""The evidence that comes with a gain: its certificate, and how it bears errors."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sparsehinf._designs.history import Entry
from sparsehinf._designs.obstacles import Floor
from sparsehinf._designs.result import Result
from sparsehinf._designs.task import Task
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.certificate import certify, storage

_NORMAL_SLACK = 1e-3
BASELINES = ("centralized", "convex_structured", "evaluate")


def certified(
    task: Task, entry: Entry, floor: Floor, message: str, budget: Budget, **fields: Any
) -> Result:
    """Make the result for an iterate, saying so if its certificate falls short."""
    law, gamma = task.law(entry.gain), entry.gamma
    P, level, why = None, math.inf, "The search for a certificate P was cut short."
    with suppress(OutOfTime, KeyboardInterrupt):
        loop, bound = law.close(task.plants[0]._system, task.delay), task.asked.gamma_bound
        # Where the bound that was asked for is near, a proof of that very bound is worth most.
        P = storage(loop, bound, budget) if gamma < bound < gamma * (1 + _NORMAL_SLACK) else None
        P, level = certify(loop, gamma, budget) if P is None else (P, bound)
        why = "Floating point allows no certificate P for this loop."
    if P is None and gamma < math.inf:
        message += f" {why}"
    elif level > gamma * (1 + _NORMAL_SLACK):
        message += f" Floating point allows no certificate P below gamma = {level:.6g}."
    return Result(
        plant=task.plants[0],
        other_plants=task.plants[1:],
        K=law.K,
        parameters=law.parameters,
        gamma=gamma,
        P=P,
        certified_gamma=level,
        # Round-off in either number must not put the bound above what was reached.
        lower_bound=min(floor.gamma, gamma),
        lower_bound_case=floor.case,
        message=message,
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
    return replace(result, worst_gamma=worst, fragile=fragile, message=result.message + note)
