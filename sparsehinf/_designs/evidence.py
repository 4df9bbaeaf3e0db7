"""The evidence that comes with a gain: its certificate, and how it bears errors."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._designs.deferred import LATER, certificate, unrefuted
from sparsehinf._designs.delays import DelayCheck
from sparsehinf._designs.history import Entry
from sparsehinf._designs.obstacles import Floor
from sparsehinf._designs.result import Result
from sparsehinf._designs.status import Status
from sparsehinf._designs.task import Task
from sparsehinf._numerics.budget import Budget, OutOfTime

_CERTIFIED_AT_ONCE = 300  # states
BASELINES = ("centralized", "convex_structured", "evaluate")


def with_evidence(
    judge: Task | DelayCheck,
    entry: Entry,
    floor: Floor,
    message: str,
    budget: Budget,
    with_checks: bool,
    **fields: Any,
) -> Result:
    """Make the result for an iterate. Under delays, its γ is that of the check and not its own."""
    task, is_matched = judge, True
    if isinstance(task, DelayCheck):
        check, last = task, fields["history"][-1]
        task, is_matched, message = check.for_a_result, check.is_matched, message + check.mismatch
        entry = replace(entry, gamma=check.gamma)
        if fields["status"] in (Status.EVALUATED, Status.UNSTABLE):
            fields["history"] = [replace(entry, objective=entry.gamma)]
        elif last.gamma != entry.gamma and np.array_equal(last.gain, entry.gain):
            step = {"iteration": last.iteration + 1, "step_K": 0.0, "step_P": math.nan}
            fields["history"] += [replace(last, phase="check", gamma=entry.gamma, **step)]
    fields["settings"] = task.settings | fields["settings"]
    result = _certified(task, entry, floor, message, budget, is_matched, fields)
    return _with_worst_gamma(result, task, entry, budget) if with_checks and is_matched else result


def _certified(
    task: Task,
    entry: Entry,
    floor: Floor,
    message: str,
    budget: Budget,
    is_matched: bool,
    fields: dict[str, Any],
) -> Result:
    law, gamma = task.law(entry.gain), entry.gamma
    loop, (P, level, shortfall) = law.close(task.plants[0]._system, task.delay), (LATER, LATER, "")
    with suppress(OutOfTime, KeyboardInterrupt):
        if not is_matched:
            P, level = None, math.inf
        elif len(loop.A) <= _CERTIFIED_AT_ONCE or gamma == math.inf:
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


def _with_worst_gamma(result: Result, task: Task, entry: Entry, budget: Budget) -> Result:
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
