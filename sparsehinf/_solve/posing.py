"""From a request to its task."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparsehinf._controllers.tunable import Tunable
from sparsehinf._numerics.system import Array, System
from sparsehinf._numerics.wiring import delay_states, with_delays
from sparsehinf._plants.inputs import MAX_STATES
from sparsehinf._plants.plant import Plant
from sparsehinf._request.case import Case
from sparsehinf._request.gain_error import GainError
from sparsehinf._request.problem import Problem
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.pole_region import STABLE
from sparsehinf._request.requirements.requirement import Posing, Term
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._request.requirements.worst import WorstTerm
from sparsehinf._request.scenarios import scenarios
from sparsehinf._solve.block_checks import refuse_unfit_blocks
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
    links = request.link_rules
    own = request.form.most_states(links.pattern & (links.limit > 0))
    refuse_too_many_states(request.plants[0].nstates, own)
    refuse_unfit_blocks(request)
    return request.tunable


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
    request: Request,
    tunable: Tunable,
    delay_order: int = _FIRST_DELAY_ORDER,
    shares: Mapping[Spec, float] | None = None,
    typical: Array | None = None,
) -> Task:
    """Restate a request as one for a static gain on larger plants, with the task's ``shares``.

    Units are chosen at a ``typical`` gain of the tunable, if it needs one.
    """
    typical = tunable.typical if typical is None else typical
    plants, delay = request.plants, request.delay_model
    discrete = bool(plants[0].dt)
    lengths = tunable.on_entries(np.broadcast_to(delay.lengths, tunable.shape), "delay")
    # In discrete time a result has the exact loop, so that must fit too.
    whole = delay_states(lengths, 0 if discrete else delay_order, discrete)
    refuse_too_many_states(max(plant.nstates for plant in plants), tunable.order, whole)
    if np.any(request.delay) and not discrete:
        request = replace(request, pade_order=delay_order)
    if request.pade_order or delay_states(lengths, delay_order, discrete) < whole:
        delay = delay._replace(order=delay_order)
    decay = max([request.decay.rate, *(spec.least_decay for spec in request.specs)])

    def joined(own: System, plant: Plant) -> System:
        system = with_delays(tunable.augmented(own), lengths, delay.order)[0]
        system = system if typical is None else replace(system, typical=moved(typical))
        if not tunable.has_integrators:
            return system
        leakage = max(_LEAKAGE * plant._typical_rate, 2 * decay * plant._period)
        return replace(system, own_states=system.nstates - own.nstates, leakage=leakage)

    system, places = with_delays(tunable.augmented(plants[0]._system), lengths, delay.order)

    def moved(values: Array) -> Array:
        placed = np.zeros((*values.shape[:-2], math.prod(system.gain_shape)), values.dtype)
        placed[..., places] = values
        return placed.reshape(*values.shape[:-2], *system.gain_shape)

    systems = [joined(plant._system, plant) for plant in plants]
    posing, shares = Posing(plants, joined, tunable.order), shares or {}
    lead, limits = _terms(request, posing, shares)
    situations = scenarios(
        plants, request.failures, request.groups, tunable.allowed, tunable.wiring
    )
    cases = tuple(
        Case(
            systems[position],
            1.0 if lost is None else ~moved(tunable.on_entries(lost, "failures")),
            request.gamma.weight(position),
            position,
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
        limits,
        error if tolerance else None,
        None if tunable.states is None else moved(tunable.states),
    )
    return Task(request, problem, tunable, places, situations, delay, error, shares)


def _terms(
    request: Request, posing: Posing, shares: Mapping[Spec, float]
) -> tuple[Term, tuple[Term, ...]]:
    """Return the lead and the limits."""
    kept = 1 - request.reserve
    decay = replace(request.decay, rate=request.decay.rate / kept)
    (gamma,) = replace(request.gamma, limit=request.gamma.limit * kept).terms(posing)
    limits = [term for each in (decay, *request.others) for term in each.terms(posing)]
    pairs = zip(request.limits.specs, request.limits.terms(posing), strict=True)
    specs = [replace(term, limit=kept * shares.get(spec, 1.0)) for spec, term in pairs]  # type: ignore[type-var]
    if request.has_only_limits:
        return WorstTerm(tuple(specs or [STABLE.term(posing)]), 1.0), tuple(limits)
    if not request.objectives:
        return gamma, (*limits, *specs)
    lead = WorstTerm(tuple(spec.term(posing) for spec in request.objectives))
    return lead, (*limits, *specs, *[gamma] * (gamma.limit < math.inf))


def reposed(task: Task, delay_order: int, shares: Mapping[Spec, float] | None = None) -> Task:
    """Return the task with another model of the delays, or other shares of its limits."""
    return _like(task, posed(task.request, task.tunable, delay_order, shares, task.typical))


def for_request(task: Task, request: Request) -> Task:
    """Return the task for a request with further members of its uncertain plants."""
    pairs = zip(task.request.limits.specs, request.limits.specs, strict=True)
    shares = {new: task.shares[old] for old, new in pairs if old in task.shares}
    return _like(task, posed(request, task.tunable, task.delay.order, shares, task.typical))


def in_units_at(task: Task, K: Array) -> Task:
    """Return the task with units that suit gains near K, where that makes a difference."""
    if task.typical is None:
        return task
    order, typical = task.delay.order, K.flat[task.places]
    return _like(task, posed(task.request, task.tunable, order, task.shares, typical))


def _like(task: Task, other: Task) -> Task:
    """Keep the gains that a task leaves out, and its choice of whether errors count."""
    terms = {name: getattr(other.asked, name) for name in ("cases", "lead", "limits")}
    asked = replace(task.asked, **terms, error=task.asked.error and other.error)
    return replace(other, asked=asked, note=task.note)
