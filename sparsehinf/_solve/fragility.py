"""What errors in its gains do to a controller's norm and to its specifications."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.delay_sweep import TooManyTurns
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._request.assessment import Assessment, assess
from sparsehinf._request.requirements.gamma_bound import NormTerm
from sparsehinf._solve.record import Entry
from sparsehinf._solve.task import Task

# A gain is fragile once its errors exceed what is allowed by this share.
_BEYOND_DOUBT = 0.005
# In working units, a norm below this says nothing about errors in the gains.
_ROUND_OFF = 1e-12


class Fragility(NamedTuple):
    """``harm`` tells of the specification that suffers most, if it suffers more than γ."""

    worst_gamma: float
    is_fragile: bool
    worst_specs: Array | None = None
    harm: str = ""


def fragility(task: Task, entry: Entry, budget: Budget) -> Fragility:
    """Search for the worst error in the gains of an iterate."""
    if not (task.error.tolerance and entry.gamma < math.inf):
        return Fragility(entry.gamma, False)
    worst, excess = _worst_gamma(task, entry, budget)
    specs, harm = None, ""
    if task.request.specs:
        specs, of_specs = worst_specs(corner_loops(task, entry.gain, budget), task.error.weight)
        excess, harm = max((excess, harm), of_specs)
    is_fragile = task.request.gain_tolerance is None and excess > 1 + _BEYOND_DOUBT
    return Fragility(worst, is_fragile, specs, harm)


def _worst_gamma(task: Task, entry: Entry, budget: Budget) -> tuple[float, float]:
    """Return the highest norm found, and how many times what is allowed that is."""
    problem, K, unit = task.problem, entry.gain / task.scaling.gain, task.scaling.gamma
    corners = (problem.error or task.error).corners(NormTerm(), problem.distinct(K), K, budget)
    corners = [(height, case) for height, case in corners if height > _ROUND_OFF]
    pairs = zip(problem.cases, task.asked.cases, strict=True)
    units = {own.system: own.weight / asked.weight * unit for own, asked in pairs}
    worst = max([entry.gamma, *(units[c.system] * height / c.weight for height, c in corners)])
    if worst == math.inf or not (corners and task.request.is_led_by_gamma):
        return worst, math.inf if worst == math.inf else 0.0
    nominal = unit * problem.on(problem.cases).norm(K, budget)
    allowed = nominal if task.asked.gamma_weight else task.asked.gamma_bound
    return worst, unit * max(height for height, _ in corners) / allowed if allowed else math.inf


def corner_controllers(task: Task, K: Array, budget: Budget) -> list[Controller]:
    """Return a gain's controller, and then those under the errors that each term finds worst."""
    problem, scaled = task.problem, K / task.scaling.gain
    error, terms = problem.error or task.error, (problem.lead, *problem.limits)
    found = (error.corners(t, problem.distinct(scaled), scaled, budget) for t in terms if t.limit)
    errors = {c.errors.tobytes(): c.errors for own in found for _, c in own if c.errors is not None}
    return [task.controller(K * factors) for factors in (1.0, *errors.values())]


def corner_loops(
    task: Task, K: Array, budget: Budget, model: Delay | None = None
) -> list[Assessment]:
    """Judge each of a gain's `corner_controllers`.

    The loops have the true delays, unless a ``model`` is given or they cannot be decided.
    """
    request, controllers = task.request, corner_controllers(task, K, budget)
    with suppress(TooManyTurns):
        loops = [assess(request, each, model=model, budget=budget) for each in controllers]
        for each in loops:
            each.measures(request.specs)
        return loops
    return corner_loops(task, K, budget, task.delay)


def worst_specs(loops: list[Assessment], leniency: float) -> tuple[Array, tuple[float, str]]:
    """Return each measure's worst value and ratio, and that furthest beyond what is allowed."""
    nominal, worst, harms = loops[0], [], []
    request = nominal.request
    objectives = len(nominal.measures(request.objectives))
    for k, row in enumerate(zip(*(each.measures(request.specs) for each in loops), strict=True)):
        own, ratio = row[0], max(m.ratio for m in row)
        value = (min if own.is_least else max)(m.value for m in row)
        worst.append((value, ratio))
        if k < objectives:
            allowed = nominal.objective
        elif own.yardstick:
            ratio, allowed = value, max(own.value, own.yardstick)
        else:
            allowed = max(own.ratio, own.limit is not None)
        excess = leniency * ratio / allowed if 0 < allowed < math.inf else 0.0
        harms.append((float(excess), f"take the {own.name} to {value:.6g}"))
    return np.array(worst), max(harms)
