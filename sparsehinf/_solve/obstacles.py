"""Why a request cannot be met: the proofs, and the likely cause where there is none."""

import math
from typing import NamedTuple

import numpy as np

from sparsehinf._errors import InfeasibleError
from sparsehinf._methods.direct.starts import stabilising_gains
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.modes import obstruction, weakest_mode
from sparsehinf._numerics.system import Array, System
from sparsehinf._plants.minimal import removing_tolerance, spelt
from sparsehinf._plants.scaling import Scaling
from sparsehinf._request.lower_bounds import has_own_bound, lower_bound_without
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.pole_region import PoleSpec
from sparsehinf._request.scenarios import Scenario
from sparsehinf._solve.task import Task

_OBSTRUCTIONS = {
    "unstabilisable": ("no control reaches it", "Add an actuator that acts on this mode"),
    "undetectable": ("no measurement sees it", "Add a measurement that sees this mode"),
    "fixed": ("no gain in the pattern moves it", "Free more gains in the pattern"),
}
# On an equilibrated plant, a mode with less coupling than this is all but hidden.
_BARELY = 1e-3
_OR_REMOVE = ", or take the mode out of the model if it is an artefact, such as a free angle"
_OBSTACLES = {
    "unstabilisable": ("the controls barely reach it", "Add an actuator for it" + _OR_REMOVE),
    "undetectable": ("the measurements barely see it", "Add a sensor for it" + _OR_REMOVE),
    "fixed": ("the gains in the pattern barely move it", "Free more gains in the pattern"),
    "limited": ("gains within max_gain do not move it far enough", "Raise max_gain"),
}
_MOST_TRIED_ALONE = 30


class LowerBound(NamedTuple):
    """A lower bound on γ, and the name of the case that it comes from."""

    gamma: float = 0.0
    case: str = ""


def highest_lower_bound(task: Task, budget: Budget) -> LowerBound:
    """Return the best bound proved in the time, and raise `InfeasibleError` if it rules out γ."""
    highest = LowerBound(-1.0)
    for case in filter(has_own_bound, task.scenarios):
        if case.lost is not None and budget.seconds_left <= 0:
            break
        least = lower_bound_without(task.plant_scalings[case.position], case.lost, budget)
        if (bound := task.request.bounds[case.position]) < least:
            raise InfeasibleError(
                f"gamma = {bound:.9g} is below the lower bound {least:.9g}{_of(task, case)}, "
                "which no controller beats, however dense or dynamic. Ask for a larger gamma."
            )
        highest = LowerBound(least, case.name) if least > highest.gamma else highest
    return highest


def refuse_stuck_modes(task: Task, budget: Budget) -> None:
    for scenario in task.scenarios:
        scaling, allowed = task.plant_scalings[scenario.position], _allowed(task, scenario)
        rate, lower = _least_decay(task.request, scenario.position)
        decay = rate * task.plants[0]._period / scaling.rate
        if found := obstruction(scaling.system, _paths(scaling.system, allowed), decay, budget):
            (cause, remedy), fault = _OBSTRUCTIONS[found.kind], "is not stable"
            if decay:
                fault = f"does not decay at the rate {rate:.6g}"
                remedy += f", or {lower}"
            remedy += "" if scenario.lost is None else ", or leave this failure out"
            remedy = _removal(task, scenario, found.eigenvalue) or remedy
            kind = "a fixed mode" if found.kind == "fixed" else found.kind
            raise InfeasibleError(
                f"The eigenvalue {_spelt(found.eigenvalue, scaling)} of A{_of(task, scenario)} "
                f"{fault} and is {kind}: {cause}, so it is a pole of every closed loop. {remedy}."
            )


def _least_decay(request: Request, position: int) -> tuple[float, str]:
    """Return the rate at which all poles of a plant's loop must decay, and how to ask for less."""
    own = (s for s in request.limits.specs if isinstance(s, PoleSpec) and s.applies_to(position))
    remedy = 'lower decay, or leave out the poles of weights with poles(of="feedback")'
    rates = [(spec.least_decay, remedy) for spec in own if spec.of == "loop"]
    return max([(request.decay.rate, "lower decay_rate"), *rates])


def likely_obstacle(task: Task, budget: Budget) -> str | None:
    """Name what probably kept a search from stabilising, and the remedy."""
    scenario, problem = task.scenarios[0], task.problem
    if len(task.scenarios) > 1 or problem.error:
        for index, case in enumerate(problem.cases[:_MOST_TRIED_ALONE]):
            scenario, rng = task.scenarios[index], np.random.default_rng(0)
            if next(stabilising_gains(problem.on([case]), 0.0, None, rng, budget), None) is None:
                break
        else:
            if len(task.scenarios) == 1:
                return (
                    "The plant can be stabilised, but not under gain error. Lower gain_tolerance."
                )
            return (
                "Each case that was tried can be stabilised alone, but not all together. Try "
                "fewer cases, more free gains, or a controller of higher order."
            )
    named = f"No gain stabilised {scenario.name!r} even alone. " * (len(task.scenarios) > 1)
    scaling = task.plant_scalings[scenario.position]
    limit = np.where(_allowed(task, scenario), math.inf, 0)
    if task.is_plain:
        limit = np.where(limit * (problem.structure.K0 == 0) > 0, problem.limit, limit)
    mode = weakest_mode(scaling.system, limit, task.asked.decay / scaling.rate, scaling.states)
    if mode is None or not scaling.sound:
        return named or None
    lead = f"{named}The likely obstacle is the eigenvalue {_spelt(mode.eigenvalue, scaling)} of A"
    if removal := _removal(task, scenario, mode.eigenvalue):
        return f"{lead}. {removal}."
    if mode.coupled < _BARELY:
        kind = "undetectable" if mode.is_dim else "unstabilisable"
    elif mode.linked < _BARELY * mode.coupled:
        kind = "fixed"
    elif mode.reach < 1:
        kind = "limited"
    else:
        return f"{named}Free more gains, or raise the order." if named else None
    cause, remedy = _OBSTACLES[kind]
    return f"{lead}: {cause}. {remedy}{', or lower decay_rate' if problem.decay else ''}."


def _removal(task: Task, scenario: Scenario, eigenvalue: complex) -> str | None:
    """Name the call that removes a mode, given in working units, if there is one."""
    plant, rate = task.plants[scenario.position], task.plant_scalings[scenario.position].rate
    tol = removing_tolerance(plant._system, eigenvalue * rate, plant._period)
    if tol is None:
        return None
    seen, argument = (" beyond rounding", f"tol={tol:g}") if tol else ("", "")
    return (
        f"Neither z nor y sees it{seen}, so design for plant.minimal({argument}), which removes it"
    )


def _allowed(task: Task, scenario: Scenario) -> Array:
    return task.tunable.allowed & (True if scenario.lost is None else ~scenario.lost)


def _paths(system: System, pattern: Array) -> Array:
    """Add the links that arise by way of a direct term from u to y."""
    while (
        system.Dyu is not None and (more := pattern @ (system.Dyu != 0) @ pattern & ~pattern).any()
    ):
        pattern = pattern | more
    return pattern


def _of(task: Task, scenario: Scenario, joint: str = " of ") -> str:
    return f"{joint}{scenario.name!r}" if len(task.scenarios) > 1 else ""


def _spelt(eigenvalue: complex, scaling: Scaling) -> str:
    return spelt(eigenvalue * scaling.rate)
