"""A plant and its closed loops as labelled python-control systems.

A ``plant`` is untyped here, so that Plant can import this module.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import control
import numpy as np

from sparsehinf._plants import labels
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.given_controller import refuse_ill_posed
from sparsehinf._plants.labels import Labels


def closed_loop(
    plant: Any, controller: Controller, delay: Delay, outputs: Any
) -> control.StateSpace:
    (n, m), nd = plant.B.shape, plant.ndist
    # Each signal is a matrix on (x, u, d).
    signals = {
        "z": (plant.C, plant.D, plant.H, plant.performance_labels),
        "u": (np.zeros((m, n)), np.eye(m), np.zeros((m, nd)), plant.control_labels),
        "x": (np.eye(n), 0 * plant.B, 0 * plant.G, labels.without_dots(plant.state_labels)),
        "y": (plant.Cy, plant.Dyu, plant.Dyd, plant.measurement_labels),
    }
    is_several = np.iterable(outputs) and not isinstance(outputs, str | Mapping)
    chosen = list(outputs) if is_several else [outputs]
    if not chosen or any(letter not in list(signals) for letter in chosen):
        raise ValueError(
            f"outputs must be 'z', 'u', 'x', 'y' or a tuple of these, but is {outputs!r}."
        )
    names: Labels = ()
    for letter in map(str, chosen):
        names += labels.kept_apart(signals[letter][3], plant.disturbance_labels + names, letter)
    C, D, H = (np.vstack([signals[str(each)][part] for each in chosen]) for part in range(3))
    refuse_ill_posed(controller, plant._system, delay)
    loop = controller.close(replace(plant._system, C=C, D=D, H=H), delay)
    own = labels.numbered("xk", controller.order) + labels.numbered(
        "xd", len(loop.A) - n - controller.order
    )
    states = labels.kept_apart(own, plant.state_labels, "k")
    name = f"{plant._system_name}_closed_loop"
    return state_space(plant, loop[:4], plant.disturbance_labels, names, name, states)


def state_space(
    plant: Any, matrices: Any, inputs: Labels, outputs: Labels, name: str, states: Labels = ()
) -> control.StateSpace:
    return control.StateSpace(
        *(matrix.copy() for matrix in matrices),
        plant.dt or 0,  # python-control would simulate dt=None as discrete
        inputs=list(inputs),
        outputs=list(outputs),
        states=list(plant.state_labels + states),
        name=name,
        remove_useless_states=False,
    )
