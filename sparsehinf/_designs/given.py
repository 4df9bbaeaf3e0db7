"""Controllers that the user hands over, to start from or to be measured."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._numerics.system import Array, growth_rate
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.given_controller import refuse_ill_posed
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
        return plant._controller(value, name)
    controller = plant._controller(value.controller(), name)
    return replace(controller, parameters=value.parameters)


def task_for(request: Request, initial: Any = None) -> Task:
    """Pose a request. Where not all integrators can be had, those of ``initial`` stay."""
    task = without_direct_gains(posed(request, tunable_for(request)))
    if not request.is_baseline:
        refuse_direct_terms(task)
    with computing():
        start = initial_gain(task, initial) if task.tunable.has_integrators else None
        return without_stuck_integrators(task, start)


def initial_gain(task: Task, given: Any) -> Array | None:
    """Return the task's gain for a controller, unless that was most likely given by mistake."""
    if given is None:
        return None
    plant, m = task.plants[0], task.plants[0].ncon
    controller = as_controller(given, "initial", plant)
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
