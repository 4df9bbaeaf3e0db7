"""Controllers that the user hands over, to start from or to be measured."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._numerics.system import Array, growth_rate
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.given_controller import refuse_ill_posed
from sparsehinf._plants.inputs import as_array
from sparsehinf._plants.plant import Plant
from sparsehinf._request.request import Request
from sparsehinf._results.result import Result
from sparsehinf._solve.direct_terms import refuse_direct_terms, without_direct_gains
from sparsehinf._solve.integrators import without_stuck_integrators
from sparsehinf._solve.posing import posed, tunable_for
from sparsehinf._solve.task import Task


def as_controller(value: Any, name: str, plant: Plant) -> Controller:
    """Return the controller of a result, a matrix or a python-control system."""
    if not isinstance(value, Result):
        plain = plant._controller(value, name)
        return _with_parameters(plain, value, plant) if hasattr(value, "_blocks") else plain
    plant._controller(value.controller(), name)
    return replace(value._controller, period=float(plant.dt or 0))


def _with_parameters(plain: Controller, exported: Any, plant: Plant) -> Controller:
    """Give a controller that was read from a file the form that it had."""
    controller = Request.read((plant,), exported._blocks).controller(plain.K, exported.parameters)
    if not controller.is_realised:
        raise ValueError(
            "The exported controller's matrices and its parameters disagree, so one of them was "
            "changed. To use the matrices alone, pass control.ss(K.A, K.B, K.C, K.D, K.dt)."
        )
    return controller


def task_for(request: Request, initial: Any = None) -> Task:
    """Pose a request. Where not all integrators can be had, those of ``initial`` stay."""
    task = without_direct_gains(posed(request, tunable_for(request)))
    if not request.is_baseline:
        refuse_direct_terms(task)
    with computing():
        start = initial_gain(task, initial) if task.tunable.has_integrators else None
        return without_stuck_integrators(task, start)


def _by_name(task: Task, given: Mapping[str, Any]) -> Controller:
    tunable = task.tunable
    names = tunable.values(tunable.gain_of({}))
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"initial names {unknown[0]!r}, but the parameters of {task.request.form!r} are "
            f"{', '.join(names)}. Use those names."
        )
    values = {name: as_array(value, f"initial[{name!r}]") for name, value in given.items()}
    return tunable.controller(tunable.structure.projected(tunable.gain_of(values)))


def initial_gain(task: Task, given: Any) -> Array | None:
    """Return the task's gain for a controller, unless that was most likely given by mistake."""
    if given is None:
        return None
    plant, m = task.plants[0], task.plants[0].ncon
    is_named = isinstance(given, Mapping)
    controller = _by_name(task, given) if is_named else as_controller(given, "initial", plant)
    K, system = task.embedded(controller), plant._system
    negated = replace(controller, K=np.vstack([-controller.K[:m], controller.K[m:]]))
    with np.errstate(all="ignore"):
        refuse_ill_posed(controller, system, Delay())
        loops = np.array([each.close(system, Delay()).A for each in (controller, negated)])
    loops[1] = np.nan_to_num(loops[1])  # which may be ill-posed
    if not np.isfinite(loops[0]).all():
        raise ValueError("initial is so large that the closed loop overflows. Scale it down.")
    if growth_rate(loops[0], system.discrete) >= 0 > growth_rate(loops[1], system.discrete):
        raise ValueError(
            "initial does not stabilise the plant, but its negative does. The sign here is "
            "u = +K y, while control.lqr uses u = -K x, so pass initial=-K."
        )
    return K
