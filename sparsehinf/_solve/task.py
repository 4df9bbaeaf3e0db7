"""A request as a problem for a static gain, in the user's units and in working ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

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
from sparsehinf._request.requirements.gamma_bound import NormTerm
from sparsehinf._request.requirements.limits import SubjectTo
from sparsehinf._request.requirements.requirement import Verdict
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._request.scenarios import Scenario
from sparsehinf._solve.record import Entry

# A gain is fragile once its errors exceed what is allowed by this share.
_BEYOND_DOUBT = 0.005
# In working units, a norm below this says nothing about errors in the gains.
_ROUND_OFF = 1e-12


class Fragility(NamedTuple):
    """What errors in the gains do. ``harm`` tells of the specification that suffers most."""

    worst_gamma: float
    is_fragile: bool
    worst_specs: Array | None = None
    harm: str = ""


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
            if top := peaks.get(scenario.name):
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

    def fragility(self, entry: Entry, budget: Budget) -> Fragility:
        """Search for the worst error in the gains of an iterate."""
        if not (self.error.tolerance and entry.gamma < math.inf):
            return Fragility(entry.gamma, False)
        problem, K, request = self.problem, entry.gain / self.scaling.gain, self.request
        error, cases = problem.error or self.error, problem.distinct(K)
        corners = [
            each for each in error.corners(NormTerm(), cases, K, budget) if each[0] > _ROUND_OFF
        ]
        pairs = zip(problem.cases, self.asked.cases, strict=True)
        units = {own.system: own.weight / asked.weight * self.scaling.gamma for own, asked in pairs}
        worst = max([entry.gamma, *(units[c.system] * c.peak(K, budget).gamma for _, c in corners)])
        excess, worst_specs, harm = math.inf if worst == math.inf else 0.0, None, ""
        if request.is_led_by_gamma:
            level = max((height for height, _ in corners), default=0.0) * self.scaling.gamma
            nominal = self.scaling.gamma * problem.on(problem.cases).norm(K, budget)
            allowed = nominal if self.asked.gamma_weight else self.asked.gamma_bound
            excess = level / allowed if allowed else math.inf if level else 0.0
        if request.specs:
            worst_specs, of_specs = self._worst_specs(entry.gain, error, budget)
            excess, harm = max((excess, harm), of_specs)
        is_fragile = request.gain_tolerance is None and excess > 1 + _BEYOND_DOUBT
        return Fragility(worst, is_fragile, worst_specs, harm)

    def _worst_specs(
        self, K: Array, error: GainError, budget: Budget
    ) -> tuple[Array, tuple[float, str]]:
        """Return each measure's worst value and ratio, and that furthest beyond what is allowed."""
        problem, request, scaled = self.problem, self.request, K / self.scaling.gain
        terms = (term for term in (problem.lead, *problem.limits) if term.limit)
        found = (error.corners(term, problem.distinct(scaled), scaled, budget) for term in terms)
        errors = {
            c.errors.tobytes(): c.errors for own in found for _, c in own if c.errors is not None
        }
        nominal = self.assess(K, budget)
        others = (
            assess(request, self.controller(K * e), model=self.delay, budget=budget)
            for e in errors.values()
        )
        rows = list(
            zip(*(each.measures(request.specs) for each in (nominal, *others)), strict=True)
        )
        found_worst, harms, objectives = [], [], len(nominal.measures(request.objectives))
        for k, row in enumerate(rows):
            own, ratio = row[0], max(m.ratio for m in row)
            value = (min if own.is_least else max)(m.value for m in row)
            found_worst.append((value, ratio))
            if k >= objectives and own.yardstick:
                ratio, allowed = value, max(own.value, own.yardstick)
            else:
                allowed = (
                    nominal.objective if k < objectives else max(own.ratio, own.limit is not None)
                )
            excess = error.weight * ratio / allowed if 0 < allowed < math.inf else 0.0
            harms.append((float(excess), f"take the {own.name} to {value:.6g}"))
        return np.array(found_worst), max(harms)
