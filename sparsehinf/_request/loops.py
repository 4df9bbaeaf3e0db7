"""A controller's closed loops, one for each plant and failure, in the user's units."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.highest import Highest
from sparsehinf._numerics.norm import Peak
from sparsehinf._numerics.system import Array, Loop, System, growth_rates
from sparsehinf._numerics.threads import computing
from sparsehinf._numerics.true_loop import TrueLoop
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.plant import Plant
from sparsehinf._request.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class Loops:
    """The first of the ``cases`` is the first plant, intact.

    The figures are those of the true delays or, if ``is_modelled``, those of the model ``delay``.
    """

    plants: tuple[Plant, ...]
    controller: Controller
    cases: list[Scenario]
    delay: Delay
    is_modelled: bool = False
    budget: Budget = UNLIMITED

    @property
    def count(self) -> int:
        """The number of links."""
        return int(self.controller.pattern.sum())

    @property
    def _is_screened(self) -> bool:
        return False

    def controller_in(self, case: Scenario) -> Controller:
        return self.controller if case.lost is None else self.controller.without(case.lost)

    def closed(self, case: Scenario) -> Loop:
        """Return the rational loop, with the model of the delays."""
        with np.errstate(all="ignore"):
            return self.controller_in(case).close(self.plants[case.position]._system, self.delay)

    def true(self, case: Scenario) -> TrueLoop:
        if (loop := self._swept.get(case.name)) is None:
            loop = self.around(self.plants[case.position]._system, case)
            if loop.cut is not None:
                self._swept[case.name] = loop
        return loop

    def around(self, system: System, case: Scenario) -> TrueLoop:
        """Close a case's controller around a plant with the same u and y."""
        with np.errstate(all="ignore"):
            if self.is_modelled:
                loop = self.controller_in(case).close(system, self.delay)
                return TrueLoop(loop, budget=self.budget)
            return self.controller_in(case).true_loop(system, self.delay)

    @cached_property
    def known(self) -> dict[object, Any]:
        """What requirements have found of these loops, each under itself."""
        return {}

    @cached_property
    def _swept(self) -> dict[str, TrueLoop]:
        """The loops with delays, each of which keeps its sweep."""
        return {}

    @cached_property
    def peaks(self) -> list[Peak]:
        """Where they are screened, those below a plant's highest dozen may be given as 0."""
        found, highest = [], [Highest(self.budget) for _ in self.plants]
        with computing():
            for case in self.cases:
                own = highest[case.position]
                if self._is_screened and own.excludes(partial(self.closed, case)):
                    found.append(Peak(0.0, math.nan))
                else:
                    found.append(self.true(case).peak)
                    own.note(found[-1].gamma)
        return found

    @property
    def gammas(self) -> Array:
        return np.array([top.gamma for top in self.peaks])

    @property
    def gamma(self) -> float:
        return max(top.gamma for top in self.peaks)

    @cached_property
    def slowest_poles(self) -> list[complex]:
        with computing():
            return [self.true(case).slowest_pole for case in self.cases]

    @property
    def decay_rates(self) -> Array:
        return np.array([self.decay_rate(pole) for pole in self.slowest_poles])

    def decay_rate(self, pole: complex) -> float:
        plant = self.plants[0]
        return -float(growth_rates(np.array(pole), bool(plant.dt))) / plant._period

    def decay_at(self, rate: float) -> bool:
        """Tell whether all poles have this rate. Under delays it counts them, and locates none."""
        with computing():
            return all(self.true(case).decays(rate * self.plants[0]._period) for case in self.cases)

    def where(self, index: int | np.integer) -> str:
        return f" in {self.cases[index].name!r}" if len(self.cases) > 1 else ""
