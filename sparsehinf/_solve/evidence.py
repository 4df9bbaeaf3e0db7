"""The evidence that comes with a gain: its certificate, and how it bears errors."""

import enum
import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._errors import SynthesisWarning
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.certificate import certify, storage
from sparsehinf._numerics.system import MANY_STATES, Array, Loop
from sparsehinf._solve.delays import DelayCheck
from sparsehinf._solve.fragility import Fragility, fragility
from sparsehinf._solve.obstacles import LowerBound
from sparsehinf._solve.record import Entry
from sparsehinf._solve.status import Status
from sparsehinf._solve.task import Task

_NORMAL_SLACK = 1e-3

# The arguments of a `Result`.
Fields = dict[str, Any]


class _Pending(enum.Enum):
    LATER = enum.auto()


# Stands in a field of a result. Unlike a plain object, it is still itself after pickling.
LATER: Any = _Pending.LATER


def with_evidence(
    judge: Task | DelayCheck,
    entry: Entry,
    lower_bound: LowerBound,
    message: str,
    budget: Budget,
    with_checks: bool,
    **fields: Any,
) -> Fields:
    """Complete the fields for an iterate. Under delays, its γ is that of the check."""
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
    controller, gamma, plants = task.controller(entry.gain), entry.gamma, task.plants
    loop, shortfall = controller.close(plants[0]._system, task.delay), ""
    P, level = (LATER, LATER) if is_matched else (None, math.inf)
    with suppress(OutOfTime, KeyboardInterrupt):
        if is_matched and (len(loop.A) <= MANY_STATES or gamma == math.inf):
            P, level, shortfall = certificate(loop, gamma, task.request.gamma.limit, budget)
    found, note = Fragility(math.nan, False), ""
    if with_checks and is_matched:
        searched = judge.for_gain_errors if isinstance(judge, DelayCheck) else task
        found, note = _under_gain_error(searched, entry, budget)
    return fields | {
        "plant": plants[0],
        "other_plants": plants[1:],
        "K": controller.K,
        "parameters": controller.parameters,
        "gamma": gamma,
        "P": P,
        "certified_gamma": level,
        "lower_bound": unrefuted(lower_bound.gamma, gamma) if lower_bound.case else LATER,
        "lower_bound_case": lower_bound.case or LATER,
        "worst_gamma": found.worst_gamma,
        "worst_specs": found.worst_specs,
        "fragile": found.is_fragile,
        "message": message + shortfall + note,
        "settings": task.request.settings() | fields["settings"],
    }


def _under_gain_error(task: Task, entry: Entry, budget: Budget) -> tuple[Fragility, str]:
    """Return what the search finds, and a sentence if the user must know."""
    try:
        found = fragility(task, entry, budget)
    except (OutOfTime, KeyboardInterrupt):
        return Fragility(math.nan, False), " The check for errors in the gains was cut short."
    effect = f"raise gamma to {found.worst_gamma:.6g}"
    if found.worst_gamma == math.inf:
        effect = "make the loop unstable"
    elif found.harm:
        effect = found.harm
    remedy = "Set max_gain, or accept it with gain_tolerance=0."
    if task.request.is_baseline:
        remedy = "A design such as Structured looks for one that tolerates them."
    note = f" The controller is fragile: errors of 1% in its gains can {effect}. {remedy}"
    return found, note * found.is_fragile


def certificate(
    loop: Loop, gamma: float, bound: float, budget: Budget
) -> tuple[Array | None, float, str]:
    """Return P, the level that it proves, and a sentence if it falls short."""
    # Where the bound that was asked for is near, a proof of that very bound is worth most.
    P = storage(loop, bound, budget) if gamma < bound < gamma * (1 + _NORMAL_SLACK) else None
    P, level = certify(loop, gamma, budget) if P is None else (P, bound)
    if not level > gamma * (1 + _NORMAL_SLACK):
        return P, level, ""
    how_far = "for this loop" if P is None else f"below gamma = {level:.6g}"
    return P, level, f" Floating point allows no certificate P {how_far}."


def unrefuted(lower_bound: float, gamma: float) -> float:
    """Return a lower bound, unless a norm that was reached refutes it. Then it proves nothing."""
    if lower_bound <= gamma:
        return lower_bound
    warnings.warn(
        f"The lower bound {lower_bound:.9g} is withdrawn, because this controller reaches "
        f"{gamma:.9g}. Round-off has misled one of the two, so check gamma with verify(), and "
        "give the plant in better scaled states.",
        SynthesisWarning,
        stacklevel=3,
    )
    return 0.0
