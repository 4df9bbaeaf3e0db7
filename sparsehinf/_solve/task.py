"""A request as a problem for a static gain, in the user's units and in working ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparsehinf._controllers.tunable import Tunable
from sparsehinf._methods.direct.starts import with_idle_poles
from sparsehinf._methods.method import Method
from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.norm import Peak
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.scaling import Scaling, equilibrate
from sparsehinf._request.assessment import Assessment, assess
from sparsehinf._request.gain_error import GainError
from sparsehinf._request.problem import Problem
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.limits import SubjectTo
from sparsehinf._request.requirements.requirement import Verdict
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._request.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class Task:
    """The problem that is ``asked`` to meet a request, in the user's units.

    ``problem`` is the same in working units, and ``scaling`` leads back from those. The entries
    of the ``tunable``'s gain stand at flat ``places`` in the problem's, which has a case for each
    of the ``scenarios``. Every result is checked under the ``error``, be it in the problem or not.
    Where a model of the delays flatters a specification, ``shares`` holds how much of its limit
    the problem may use. The ``note`` tells the user of any gains that the problem leaves out.
    """

    request: Request
    asked: Problem
    tunable: Tunable
    places: Array
    scenarios: list[Scenario]
    delay: Delay
    error: GainError
    shares: Mapping[Spec, float]
    equilibrated: bool = True
    note: str = ""
    _latest: list[tuple[Array, Assessment]] = field(default_factory=list, init=False, repr=False)

    @property
    def plants(self) -> tuple[Plant, ...]:
        return self.request.plants

    @property
    def is_plain(self) -> bool:
        """Whether the problem's plants are the user's own, with no states added."""
        return self.asked.system is self.plants[0]._system

    @property
    def typical(self) -> Array | None:
        """The tunable's gain at which the working units are chosen."""
        typical = self.asked.system.typical
        return None if typical is None else typical.flat[self.places]

    @property
    def entry_delays(self) -> Array:
        """The delay of each entry of the tunable gain."""
        lengths = np.broadcast_to(self.delay.lengths, self.tunable.shape)
        return self.tunable.on_entries(lengths, "delay")

    @cached_property
    def plant_scalings(self) -> list[Scaling]:
        """Working units for each plant by itself, in which to prove things of it."""
        return [
            self.scaling
            if plant._system is self.asked.system and self.scaling.sound
            else equilibrate(plant._system, for_proof=True)
            for plant in self.plants
        ]

    def in_units_of(self, method: Method) -> "Task":
        """Return the task whose working units are those that a method asks for."""
        return self if method._equilibrated else replace(self, equilibrated=False)

    @cached_property
    def scaling(self) -> Scaling:
        return (equilibrate if self.equilibrated else Scaling.identity)(self.asked.system)

    @cached_property
    def problem(self) -> Problem:
        return self.asked.scaled(self.scaling)

    @property
    def unit(self) -> float:
        """What a value of 1 of the working problem's lead is in the user's units."""
        return self.problem.lead.unit

    def link_cost(self, K: Array) -> float:
        return self.asked.structure.cost(self.asked.structure.parameters(K))

    def to_user(self, K: Array) -> Array:
        # Scaling back can overshoot a limit by one bit.
        return self.asked.structure.projected(K * self.scaling.gain)

    def to_scaled(self, K: Array) -> Array:
        return self.problem.structure.projected(K / self.scaling.gain)

    def assess(self, K: Array, budget: Budget) -> Assessment:
        """Judge the controller that the user would build from a gain, on this model of the delays.

        Its norms are found at once, which spares the working problem from finding them.
        """
        for known, found in self._latest:
            if np.array_equal(K, known):
                return found
        scaling, controller, model = self.scaling, self.controller(K), self.delay
        found = assess(self.request, controller, model=model, speed=scaling.rate, budget=budget)
        peaks = {case.name: top for case, top in zip(found.cases, found.peaks, strict=True)}
        cases = zip(self.scenarios, self.asked.cases, self.problem.cases, strict=True)
        for scenario, asked, own in cases if self.is_plain else ():
            if (top := peaks.get(scenario.name)) and top.gamma:
                gamma = top.gamma * asked.weight / own.weight / scaling.gamma
                own.remember(K / scaling.gain, Peak(gamma, top.frequency / scaling.rate))
        self._latest[:] = [(K.copy(), found)]
        return found

    def level(self, K: Array, nominal: float, budget: Budget) -> float:
        """Return what the objective and the bound apply to, given the assessment's objective."""
        if self.asked.error or self.request.gamma.each is not None or self.shares:
            return max(nominal, self.unit * self.problem.norm(K / self.scaling.gain, budget))
        return nominal

    def fault(self, K: Array, level: float) -> Verdict | None:
        """Return the first verdict against a gain, under errors too if the problem has them."""
        loops, problem = self.assess(K, UNLIMITED), self.problem
        covers = problem.error and (self.request.is_led_by_gamma or level == math.inf)
        if (fault := loops.fault(level if covers else None)) or not self.request.limits.specs:
            return fault
        if (problem.error or self.shares) and not problem.within_limits(K / self.scaling.gain):
            return Verdict(SubjectTo.name, False, lambda: "it fails under errors in the gains")
        return None

    def controller(self, K: Array) -> Controller:
        """Return the controller that a gain in the user's units stands for."""
        return self.tunable.controller(K if self.is_plain else K.flat[self.places])

    def gain(self, controller: Controller) -> Array:
        K = np.zeros(self.asked.pattern.shape)
        K.flat[self.places] = self.tunable.gain(controller)
        return K

    def embedded(self, controller: Controller) -> Array:
        """Return the gain for a controller of this form or below, with any spare states stable."""
        K = self.gain(controller)
        if self.asked.states is None:
            return K
        scaled = K / self.scaling.gain
        stable = with_idle_poles(self.problem, scaled)
        return np.where(stable == scaled, K, stable * self.scaling.gain)
