"""Controllers that a user hands in."""

from typing import Any

import control
import numpy as np

from sparsehinf._numerics.system import System
from sparsehinf._plants.controller import Controller, Delay, Shape
from sparsehinf._plants.inputs import Timebase, as_gain, as_loop
from sparsehinf._plants.partition import realization


def as_controller(value: Any, name: str, shape: Shape, dt: Timebase) -> Controller:
    """Return the controller of u = +K y from a matrix or a python-control system."""
    period = float(dt or 0)
    if not isinstance(value, control.StateSpace | control.TransferFunction):
        return Controller(as_gain(value, name, shape), shape, period)
    loop = realization(value) if isinstance(value, control.TransferFunction) else as_loop(value)
    as_gain(loop.H, name, shape)
    if len(loop.A):
        refuse_other_timebase(name, value.dt, dt)
    return Controller.of(loop, period)


def refuse_other_timebase(name: str, own: Timebase, dt: Timebase) -> None:
    unstated = own is None or (own is True and dt) or (dt is True and own)
    if not unstated and not np.isclose(own or 0, dt or 0, rtol=1e-9, atol=0):
        raise ValueError(
            f"{name} has dt={own}, but the plant has dt={dt}. Give them one time base, "
            "such as with control.c2d."
        )


def refuse_ill_posed(controller: Controller, system: System, delay: Delay) -> None:
    if system.Dyu is None:
        return
    system, K = controller.joined(system, delay)
    if np.isnan(system.channels(K).direct_term).any():
        raise ValueError(
            "The loop is ill-posed: I - Dyu K is singular, so u = +K y has no unique solution. "
            "Change the controller's direct gain, or add the lag of the sensors or actuators to "
            "the plant."
        )
