"""Proofs that some actuators and sensors cannot meet a request, whatever the controller."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.frequency_screen import FrequencyScreen
from sparsehinf._numerics.lower_bound import h2_exceeds, norm_exceeds
from sparsehinf._numerics.modes import obstruction
from sparsehinf._numerics.system import Array, System
from sparsehinf._plants.scaling import Scaling, equilibrate
from sparsehinf._request.request import Request

# A level is refuted only with this much to spare.
_DOUBT = 1e-6


class NormLimit(NamedTuple):
    """The H2 or H∞ norm of a plant in working units must not exceed a ``level``."""

    scaling: Scaling
    level: float
    is_h2: bool


class Necessity:
    """What a request needs. Without a bound on γ, its objective must be as low as ``reached``."""

    def __init__(self, request: Request, reached: float) -> None:
        own = [equilibrate(plant._system, for_proof=True) for plant in request.plants]
        rate = request.decay.rate * request.plants[0]._period
        self._plants = [(scaling.system, rate / scaling.rate) for scaling in own]
        self._screens: dict[tuple[int, int], FrequencyScreen] = {}
        self.limits = [
            NormLimit(
                scaling, (1 + _DOUBT) * level / scaling.gamma / scaling.rate ** (is_h2 / 2), is_h2
            )
            for scaling, level, is_h2 in _limits(request, own, reached)
            if scaling.sound and 0 < level < math.inf
        ]
        self.expense = (
            len(self.limits) * (1 + (max(s.nstates for s, _ in self._plants) / 50) ** 3) + 0.2
        )

    def is_refuted(self, u: Array, y: Array, budget: Budget) -> bool:
        """Tell whether no controller from these measurements to these controls can do."""
        is_stabilisable = False
        for k, (scaling, level, is_h2) in enumerate(self.limits):
            s = only(scaling.system, u, y)
            with suppress(np.linalg.LinAlgError):
                if is_h2 and h2_exceeds(s, level, budget):
                    return True
                exceeds, frequencies = (None, ()) if is_h2 else norm_exceeds(s, level, budget)
                if exceeds:
                    for side, own in enumerate((u, y)):
                        if (k, side) in self._screens and not own.all():
                            self._screens[k, side].learn(own, frequencies)
                    return True
                is_stabilisable |= exceeds is False
        parts = ((only(s, u, y), rate) for s, rate in self._plants if rate or not is_stabilisable)
        return any(obstruction(s, np.ones(s.gain_shape, bool), rate, budget) for s, rate in parts)

    def _screens_of(self, side: int) -> Iterator[FrequencyScreen]:
        for k, (scaling, level, is_h2) in enumerate(self.limits):
            if not is_h2:
                if (k, side) not in self._screens:
                    s = scaling.system.dual() if side else scaling.system
                    self._screens[k, side] = FrequencyScreen(s, level)
                yield self._screens[k, side]

    def grown(self, side: int, allowed: Array, chosen: Array) -> Array | None:
        """Return a refuted set that holds these controls, or on side 1 these measurements."""
        with suppress(np.linalg.LinAlgError):
            found = (screen.grown(chosen, allowed) for screen in self._screens_of(side))
            return next((larger for larger in found if larger is not None), None)
        return None

    def least_rank(self) -> int:
        """A controller of rank k leaves all but k of the open loop's singular values in place."""
        return max((screen.rank() for screen in self._screens_of(0)), default=0)


def _limits(
    request: Request, scalings: list[Scaling], reached: float
) -> Iterator[tuple[Scaling, float, bool]]:
    reached = reached if request.gamma_weight and request.gamma.limit == math.inf else math.inf
    shares = [(spec, 1.0) for spec in request.limits.specs if spec.has_limit]
    shares += [(spec, reached) for spec in request.objectives]
    for k, (plant, bound) in enumerate(zip(request.plants, request.bounds, strict=True)):
        yield scalings[k], min(bound, reached if request.is_led_by_gamma else math.inf), False
        for spec, share in shares:
            if spec.applies_to(k) and (found := spec.as_norm(plant)):
                view, is_h2 = found
                yield equilibrate(view.system, for_proof=True), share / view.factor, is_h2


def only(s: System, u: Array, y: Array) -> System:
    """Keep some controls and measurements. For none at all, one that is zero stands in."""
    into, out = (np.eye(len(m))[:, m] if m.any() else np.zeros((len(m), 1)) for m in (u, y))
    Dyu = None if s.Dyu is None else out.T @ s.Dyu @ into
    return replace(s, B=s.B @ into, D=s.D @ into, Cy=out.T @ s.Cy, Dyd=out.T @ s.Dyd, Dyu=Dyu)
