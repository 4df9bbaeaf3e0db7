"""A finished controller in each of its cases, rebuilt from what a result stores."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sparsehinf._designs.workers import computing
from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.lower_bound import direct_bound, lower_bound
from sparsehinf._numerics.norm import Peak
from sparsehinf._numerics.system import Array, Loop, growth_rates
from sparsehinf._numerics.true_loop import TrueLoop
from sparsehinf._problem.controllers.law import Delay, Law
from sparsehinf._problem.plant import Plant
from sparsehinf._problem.scaling import Scaling, equilibrate
from sparsehinf._problem.scenarios import Scenario, delay_of, scenarios

# The points of a sweep share their plant, and so its lower bounds.
_FLOORS: WeakKeyDictionary[Plant, dict[bytes | None, float]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Loops:
    """The loops that a ``law`` closes. The first case is the first plant, intact."""

    plants: tuple[Plant, ...]
    law: Law
    settings: Mapping[str, Any]

    @property
    def delay(self) -> Delay:
        return delay_of(self.settings, self.plants[0])

    @property
    def bounds(self) -> Array:
        """Each plant's bound on γ, which may be inf."""
        return bounds_of(self.settings, len(self.plants))

    @cached_property
    def cases(self) -> list[Scenario]:
        law, failures, groups = self.law, self.settings.get("failures"), self.settings.get("groups")
        # Each link of a PID controller stands alone, however it is realised.
        wiring = law.pattern if law.parameters else law.K != 0
        return scenarios(self.plants, failures, groups, law.pattern, wiring)

    def law_in(self, case: Scenario) -> Law:
        return self.law if case.lost is None else self.law.without(case.lost)

    def closed(self, case: Scenario, delay: Delay | None = None) -> Loop:
        """Return a rational loop, with this model of the delays or else with the result's."""
        system = self.plants[case.position]._system
        with np.errstate(all="ignore"):
            return self.law_in(case).close(system, delay or self.delay)

    def true(self, case: Scenario) -> TrueLoop:
        if (loop := self._swept.get(case.name)) is None:
            with np.errstate(all="ignore"):
                loop = self.law_in(case).true_loop(self.plants[case.position]._system, self.delay)
            if loop.cut is not None:
                self._swept[case.name] = loop
        return loop

    @cached_property
    def _swept(self) -> dict[str, TrueLoop]:
        """The loops with delays, each of which keeps its sweep."""
        return {}

    @cached_property
    def peaks(self) -> list[Peak]:
        with computing():
            return [self.true(case).peak for case in self.cases]

    @cached_property
    def slowest_poles(self) -> list[complex]:
        with computing():
            return [self.true(case).slowest_pole for case in self.cases]

    def decays(self) -> bool:
        """Tell whether every case has the decay rate that was asked for, if any was."""
        rate = (self.settings.get("decay_rate") or 0) * self.plants[0]._period
        with computing():
            return not rate or all(self.true(case).decays(rate) for case in self.cases)

    def decay_rate(self, pole: complex) -> float:
        plant = self.plants[0]
        return -float(growth_rates(np.array(pole), bool(plant.dt))) / plant._period

    def floor(self, case: Scenario) -> float:
        """Return a lower bound on γ for controllers that lack the actuators and sensors lost."""
        plant = self.plants[case.position]
        known = _FLOORS.setdefault(plant, {})
        if (key := None if case.lost is None else case.lost.tobytes()) not in known:
            scaling = equilibrate(plant._system, for_proof=True)
            known[key] = floor_without(scaling, case.lost, UNLIMITED)
        return known[key]


def bounds_of(settings: Mapping[str, Any], plants: int) -> Array:
    common = settings.get("gamma_bound")
    each = settings.get("gamma_bounds", math.inf if common is None else common)
    return np.broadcast_to(each, plants)


def has_own_floor(case: Scenario) -> bool:
    """A controller that is free to reroute misses only whole actuators and sensors."""
    return case.lost is None or bool(case.lost.all(0).any() or case.lost.all(1).any())


def floor_without(scaling: Scaling, lost: Array | None, budget: Budget) -> float:
    """Return the plant's lower bound in the user's units, less whole actuators and sensors."""
    s = scaling.system
    if lost is not None:
        u, y = ~lost.all(1), ~lost.all(0, keepdims=True).T
        s = replace(s, B=s.B * u, D=s.D * u, Cy=s.Cy * y, Dyd=s.Dyd * y)
    return (lower_bound(s, budget) if scaling.sound else direct_bound(s)) * scaling.gamma
