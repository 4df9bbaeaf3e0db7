"""Controllers that the user hands over, to start from or to be measured."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._designs.result import Result
from sparsehinf._designs.task import Task
from sparsehinf._numerics.system import Array, growth_rate
from sparsehinf._problem.controllers.given import refuse_ill_posed
from sparsehinf._problem.controllers.law import Delay, Law
from sparsehinf._problem.plant import Plant


def as_law(value: Any, name: str, plant: Plant) -> Law:
    """Return the controller of a result, a matrix or a python-control system."""
    if not isinstance(value, Result):
        return plant._law(value, name)
    law = plant._law(value.controller(), name)
    return replace(law, parameters=value.parameters)


def initial_gain(task: Task, given: Any) -> Array:
    """Return the task's gain for a controller, unless that was most likely given by mistake."""
    plant = task.plants[0]
    law = as_law(given, "initial", plant)
    K, system = task.embedded(law), plant._system
    negated = replace(law, K=np.vstack([-law.K[: law.shape[0]], law.K[law.shape[0] :]]))
    with np.errstate(all="ignore"):
        refuse_ill_posed(law, system, Delay())
        loops = np.array([each.close(system, Delay()).A for each in (law, negated)])
    loops[1] = np.nan_to_num(loops[1])  # which may be ill-posed
    if not np.isfinite(loops[0]).all():
        raise ValueError("initial is so large that the closed loop overflows. Scale it down.")
    if growth_rate(loops[0], system.discrete) >= 0 > growth_rate(loops[1], system.discrete):
        raise ValueError(
            "initial does not stabilise the plant, but its negative does. The sign here is "
            "u = +K y, while control.lqr uses u = -K x, so pass initial=-K."
        )
    return K
