"""From a design's arguments to its task."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._designs.task import Goal, Task
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.wiring import delay_states, with_delays
from sparsehinf._problem.case import Case
from sparsehinf._problem.controllers.fixed_order import Wired
from sparsehinf._problem.controllers.kinds import Controller
from sparsehinf._problem.controllers.layout import Layout, Static
from sparsehinf._problem.controllers.pid import Pid
from sparsehinf._problem.controllers.ties import Links
from sparsehinf._problem.gain_error import GainError
from sparsehinf._problem.inputs import MAX_STATES
from sparsehinf._problem.plant import Plant
from sparsehinf._problem.problem import Problem
from sparsehinf._problem.scenarios import delay_of, scenarios

DEFAULT_TOLERANCE = 0.01
# By default, an error within the tolerance may raise the norm by this factor.
ALLOWED_RISE = 1.25
_FIRST_DELAY_ORDER = 3
# Matrices of order n that one evaluation of the direct method holds.
_MATRICES = 150
# An integrator that would not be built decays this much slower than the plant moves.
_PARKING = 1e-3


def layout_of(controller: Controller, links: Links, plant: Plant) -> Layout:
    period = float(plant.dt or 0)
    refuse_too_many_states(plant.nstates, controller.most_states(links.pattern & (links.limit > 0)))
    if controller.kind == "gain":
        return Static(controller, links, period)
    if controller.kind == "fixed_order":
        return Wired.of_order(controller, links, period)
    return Pid(controller, links, period, _typical_rate(plant) / plant._period)


def refuse_too_many_states(plant: int, controller: int = 0, delays: int = 0) -> None:
    if (n := plant + controller + delays) <= MAX_STATES:
        return
    parts = {
        "the plant": (plant, "Reduce the model"),
        "the controller": (controller, "Lower its order, or give it fewer links"),
        "the delays": (delays, "Use fewer distinct delays, or in discrete time a longer period"),
    }
    shares = ", ".join(f"{count} of {name}" for name, (count, _) in parts.items() if count)
    whole = f"The plant has {n} states" if n == plant else f"The loop has {n} states ({shares})"
    raise ValueError(
        f"{whole}, and the limit is {MAX_STATES}: the work can need about "
        f"{_MATRICES * 8 * n**2 / 1e9:.3g} GB of memory, and hours. {max(parts.values())[1]}."
    )


def posed(
    plants: Sequence[Plant],
    layout: Layout,
    goal: Goal,
    settings: dict[str, Any],
    delay_order: int = _FIRST_DELAY_ORDER,
) -> Task:
    """Restate a request as one for a static gain on larger plants.

    The ``settings`` are those that a result reports, and they hold the rest of the request.
    """
    discrete, decay = bool(plants[0].dt), settings["decay_rate"] * plants[0]._period
    delay = delay_of(settings, plants[0])
    lengths = layout.on_entries(np.broadcast_to(delay.lengths, layout.shape), "delay")
    # In discrete time a result has the exact loop, so that must fit too.
    whole = delay_states(lengths, 0 if discrete else delay_order, discrete)
    refuse_too_many_states(max(plant.nstates for plant in plants), layout.order, whole)
    if "delay" in settings and not discrete:
        settings = settings | {"pade_order": delay_order}
    if "pade_order" in settings or delay_states(lengths, delay_order, discrete) < whole:
        delay = delay._replace(order=delay_order)
    systems = []
    for plant in plants:
        system, places = with_delays(layout.augmented(plant._system), lengths, delay.order)
        if layout.has_integrators:
            parking = max(2 * decay, _PARKING * _typical_rate(plant))
            system = replace(system, own_states=system.nstates - plant.nstates, parking=parking)
        systems.append(system)

    def moved(values: Array) -> Array:
        placed = np.zeros((*values.shape[:-2], math.prod(system.gain_shape)), values.dtype)
        placed[..., places] = values
        return placed.reshape(*values.shape[:-2], *system.gain_shape)

    failures, groups = settings.get("failures"), settings.get("groups")
    situations = scenarios(plants, failures, groups, layout.allowed, layout.wiring)
    bounds = np.broadcast_to(settings.get("gamma_bounds", 1.0), len(plants))
    cases = tuple(
        Case(
            systems[position],
            1.0 if lost is None else ~moved(layout.on_entries(lost, "failures")),
            float(bounds.max() / bounds[position]),
        )
        for _, position, lost in situations
    )
    tolerance, sources = settings.get("gain_tolerance"), moved(layout.error_sources())
    if tolerance is None:
        error = GainError(DEFAULT_TOLERANCE, sources, 1 / ALLOWED_RISE)
    else:
        error = GainError(tolerance, sources)
    # With nothing to pay for, the best of the gains that meet the bound is the least γ.
    charged = goal.sparsity_weight * bool(layout.structure.weights.any())
    problem = Problem(
        cases,
        layout.structure.moved(places, system.gain_shape),
        goal.gamma_weight or float(not charged),
        charged,
        goal.gamma_bound,
        decay,
        error if tolerance else None,
        None if layout.states is None else moved(layout.states),
    )
    return Task(tuple(plants), problem, settings, layout, places, situations, delay, error)


def with_delay_order(task: Task, order: int) -> Task:
    other = posed(task.plants, task.layout, Goal(gamma_weight=1.0), task.settings, order)
    asked = replace(task.asked, cases=other.asked.cases, error=task.asked.error and other.error)
    return replace(other, asked=asked, note=task.note)


def _typical_rate(plant: Plant) -> float:
    """Return the median speed of the plant's modes that move; in discrete time, by the sample."""
    speeds = np.abs(np.linalg.eigvals(plant.A) - bool(plant.dt))
    moving = speeds[speeds > 1e-5 * speeds.max()]
    return float(np.median(moving)) if len(moving) else 0.01 if plant.dt else 1.0
