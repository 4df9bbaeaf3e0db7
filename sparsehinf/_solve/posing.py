"""From a request to its task."""

import math
from dataclasses import replace

import numpy as np

from sparsehinf._controllers.fixed_order import FixedOrder
from sparsehinf._controllers.pid import Pid
from sparsehinf._controllers.tunable import Static, Tunable
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.wiring import delay_states, with_delays
from sparsehinf._plants.inputs import MAX_STATES
from sparsehinf._plants.plant import Plant
from sparsehinf._request.case import Case
from sparsehinf._request.gain_error import GainError
from sparsehinf._request.problem import Problem
from sparsehinf._request.request import Request
from sparsehinf._request.scenarios import scenarios
from sparsehinf._solve.task import Task

DEFAULT_TOLERANCE = 0.01
# By default, an error within the tolerance may raise the norm by this factor.
ALLOWED_RISE = 1.25
_FIRST_DELAY_ORDER = 3
# Matrices of order n that one evaluation of the direct method holds.
_MATRICES = 150
# An integrator that would not be built decays this much slower than the plant moves.
_LEAKAGE = 1e-3


def tunable_for(request: Request) -> Tunable:
    form, links, plant = request.form, request.link_rules, request.plants[0]
    period = float(plant.dt or 0)
    refuse_too_many_states(plant.nstates, form.most_states(links.pattern & (links.limit > 0)))
    if form.kind == "gain":
        return Static(form, links, period)
    if form.kind == "fixed_order":
        return FixedOrder.of_order(form, links, period)
    return Pid(form, links, period, _typical_rate(plant) / plant._period)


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


def posed(request: Request, tunable: Tunable, delay_order: int = _FIRST_DELAY_ORDER) -> Task:
    """Restate a request as one for a static gain on larger plants."""
    plants, delay = request.plants, request.delay_model
    discrete = bool(plants[0].dt)
    lead, *limits = (each.term(plants[0]._period) for each in request.requirements)
    lengths = tunable.on_entries(np.broadcast_to(delay.lengths, tunable.shape), "delay")
    # In discrete time a result has the exact loop, so that must fit too.
    whole = delay_states(lengths, 0 if discrete else delay_order, discrete)
    refuse_too_many_states(max(plant.nstates for plant in plants), tunable.order, whole)
    if np.any(request.delay) and not discrete:
        request = replace(request, pade_order=delay_order)
    if request.pade_order or delay_states(lengths, delay_order, discrete) < whole:
        delay = delay._replace(order=delay_order)
    systems = []
    for plant in plants:
        system, places = with_delays(tunable.augmented(plant._system), lengths, delay.order)
        if tunable.has_integrators:
            leakage = max(_LEAKAGE * _typical_rate(plant), *(2 * term.decay for term in limits))
            system = replace(system, own_states=system.nstates - plant.nstates, leakage=leakage)
        systems.append(system)

    def moved(values: Array) -> Array:
        placed = np.zeros((*values.shape[:-2], math.prod(system.gain_shape)), values.dtype)
        placed[..., places] = values
        return placed.reshape(*values.shape[:-2], *system.gain_shape)

    situations = scenarios(
        plants, request.failures, request.groups, tunable.allowed, tunable.wiring
    )
    cases = tuple(
        Case(
            systems[position],
            1.0 if lost is None else ~moved(tunable.on_entries(lost, "failures")),
            request.gamma.weight(position),
        )
        for _, position, lost in situations
    )
    tolerance, sources = request.gain_tolerance, moved(tunable.error_sources())
    if tolerance is None:
        error = GainError(DEFAULT_TOLERANCE, sources, 1 / ALLOWED_RISE)
    else:
        error = GainError(tolerance, sources)
    # With nothing to pay for, the best of the gains that meet the bound is the least γ.
    charged = request.sparsity_weight * bool(tunable.structure.weights.any())
    problem = Problem(
        cases,
        tunable.structure.moved(places, system.gain_shape),
        request.gamma_weight or float(not charged),
        charged,
        lead,
        tuple(limits),
        error if tolerance else None,
        None if tunable.states is None else moved(tunable.states),
    )
    return Task(request, problem, tunable, places, situations, delay, error)


def with_delay_order(task: Task, order: int) -> Task:
    other = posed(task.request, task.tunable, order)
    asked = replace(task.asked, cases=other.asked.cases, error=task.asked.error and other.error)
    return replace(other, asked=asked, note=task.note)


def _typical_rate(plant: Plant) -> float:
    """Return the median speed of the plant's modes that move; in discrete time, by the sample."""
    speeds = np.abs(np.linalg.eigvals(plant.A) - bool(plant.dt))
    moving = speeds[speeds > 1e-7 * speeds.max()]
    return float(np.median(moving)) if len(moving) else 0.01 if plant.dt else 1.0
