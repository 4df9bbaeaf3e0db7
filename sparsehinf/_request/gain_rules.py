"""Whether the gains themselves are as asked: the pattern, the limits, ties and fixed values."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsehinf._controllers.tunable import Tunable
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller, parts
from sparsehinf._plants.labels import counted
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.requirement import Verdict

# A time constant is held as the difference of two rates.
_ROUND_OFF = 1e-7


def gain_verdicts(request: Request, controller: Controller) -> Iterator[Verdict]:
    form, shape = request.form, controller.shape
    gains = np.array(list(controller.gains.values()))

    def each(value: Any, default: Any = None) -> Array:
        value = default if value is None else value
        return np.reshape(value, shape) if np.ndim(value) else np.full(shape, value)

    def none_of(name: str, broken: Array, fault: str, noun: str = "gain") -> Verdict:
        count = int(np.count_nonzero(broken))
        return Verdict(name, not count, lambda: f"{counted(count, noun)} {fault}")

    if controller.parameters:
        same = controller.is_realised
        verb = "realises" if same else "does not realise"
        yield Verdict("parameters", same, lambda: f"K {verb} them")
    pattern, limit = each(request.pattern, True) != 0, each(request.max_gain, math.inf) * 1.0
    if request.pattern is not None:
        noun = "link" if controller.order else "nonzero"
        yield none_of("pattern", controller.pattern & ~pattern, "outside it", noun)
    if not (given := form.settings()).get("controller", "gain").isidentifier():
        beyond = _beyond_limits(request.tunable, controller)
        yield Verdict("limits", not beyond, lambda: f"broken by {beyond or 'no parameter'}")
        return
    if np.isfinite(limit).any():
        sizes = np.abs(gains)
        over = sizes > (limit if controller.parameters else _on_entries(limit, controller))
        yield none_of("max_gain", over, f"above the limit; the largest is {sizes.max():.6g}")
    allowed = pattern & (limit > 0)
    if "tied" in given:
        members = allowed & ((tied := each(given["tied"])) != 0)
        _, first, ties = np.unique(np.abs(tied[members]), return_index=True, return_inverse=True)
        values = (gains * np.sign(tied))[:, members]
        yield none_of("tied", values != values[:, first[ties]], "unlike the first of their tie")
    if "fixed" in given:
        fixed = each(given["fixed"])
        yield none_of("fixed", (gains != fixed) & ~np.isnan(fixed), "not at the value given")
    if "lower" in given:
        yield none_of("lower", allowed & (gains < each(given["lower"])), "below the limit")
    if "upper" in given:
        yield none_of("upper", allowed & (gains > each(given["upper"])), "above the limit")


def _beyond_limits(tunable: Tunable, controller: Controller) -> str:
    """Name the parameters that break a limit, a tie or a fixed value by more than round-off."""
    nearest = tunable.values(tunable.structure.projected(tunable.gain(controller)))
    given = controller.parameters
    return ", ".join(
        name
        for name, value in nearest.items()
        if name not in given or not np.allclose(given[name], value, rtol=_ROUND_OFF, atol=0)
    )


def _on_entries(limit: Array, controller: Controller) -> Array:
    """An entry of Bk or Ck has the least limit of the links that it serves, and Ak the highest."""
    (m, p), order = controller.shape, controller.order
    placed = np.pad(limit, (0, order), constant_values=limit.max())
    for states, controls, measurements in parts(controller.K != 0, (m, p)) if order else ():
        block = limit[np.ix_(controls, measurements)]
        placed[m:, :p][np.ix_(states, measurements)] = block.min(0, initial=math.inf)
        placed[:m, p:][np.ix_(controls, states)] = block.min(1, initial=math.inf)[:, None]
    return placed
