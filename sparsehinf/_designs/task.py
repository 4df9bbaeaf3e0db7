"""What the user asks for, and the same in the units in which it is solved."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._designs.history import Entry
from sparsehinf._designs.loops import Loops
from sparsehinf._methods.direct.starts import with_idle_poles
from sparsehinf._methods.method import Method
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.norm import Peak, peak
from sparsehinf._numerics.system import Array
from sparsehinf._problem.controllers.law import Delay, Law
from sparsehinf._problem.controllers.layout import Layout
from sparsehinf._problem.gain_error import GainError
from sparsehinf._problem.inputs import as_number
from sparsehinf._problem.plant import Plant
from sparsehinf._problem.problem import Problem
from sparsehinf._problem.scaling import Scaling, equilibrate, scaled_problem
from sparsehinf._problem.scenarios import Scenario

# Methods aim this far inside a bound, so that any accurate norm routine finds it met.
_SAFETY = 1e-7
# A gain is fragile once its errors exceed what is allowed by this share.
_BEYOND_DOUBT = 0.005
# In working units, a norm below this says nothing about errors in the gains.
_ROUND_OFF = 1e-12


@dataclass(frozen=True, kw_only=True)
class Goal:
    """Minimise ``gamma_weight``·γ + ``sparsity_weight``·‖W∘K‖₁ subject to γ ≤ ``gamma_bound``.

    `Synthesizer.goal` returns one. With groups, the ℓ1 norm is the sum of the groups' 2-norms.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.Goal(sparsity_weight=1, gamma_bound=5)
    Goal(gamma_weight=0.0, sparsity_weight=1.0, gamma_bound=5.0)
    """

    gamma_weight: float = 0.0
    sparsity_weight: float = 0.0
    gamma_bound: float = math.inf

    def __post_init__(self) -> None:
        for name in ("gamma_weight", "sparsity_weight"):
            vars(self)[name] = as_number(getattr(self, name), name)
        if self.gamma_bound != math.inf:
            vars(self)["gamma_bound"] = as_number(self.gamma_bound, "gamma_bound", positive=True)
        if not self.gamma_weight and (not self.sparsity_weight or self.gamma_bound == math.inf):
            raise ValueError(
                "This goal leaves gamma free to grow. Give a gamma_weight, or both a "
                "sparsity_weight and a gamma_bound."
            )


class Fragility(NamedTuple):
    worst_gamma: float
    is_fragile: bool


@dataclass(frozen=True, eq=False)
class Task:
    """Plants and a problem in the user's units, with the settings that a result reports.

    ``problem`` is the same in working units, and ``scaling`` leads back from those. The entries
    of the ``layout``'s gain stand at flat ``places`` in the problem's, which has a case for each
    of the ``scenarios``. Every result is checked under the ``error``, be it in the problem or not.
    The ``note`` tells the user of any gains that the problem leaves out.
    """

    plants: tuple[Plant, ...]
    asked: Problem
    settings: dict[str, Any]
    layout: Layout
    places: Array
    scenarios: list[Scenario]
    delay: Delay
    error: GainError
    equilibrated: bool = True
    note: str = ""

    @property
    def is_plain(self) -> bool:
        """Whether the problem's plants are the user's own, with no states added."""
        return self.asked.system is self.plants[0]._system

    @property
    def entry_delays(self) -> Array:
        """The delay of each entry of the layout's gain."""
        lengths = np.broadcast_to(self.delay.lengths, self.layout.shape)
        return self.layout.on_entries(lengths, "delay")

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
        problem = scaled_problem(self.asked, self.scaling) if self.equilibrated else self.asked
        return replace(problem, gamma_bound=self.scaled_bound(self.asked.gamma_bound))

    def scaled_bound(self, gamma: float) -> float:
        return gamma / self.scaling.gamma * (1 - _SAFETY)

    def link_cost(self, K: Array) -> float:
        return self.asked.structure.cost(self.asked.structure.parameters(K))

    def to_user(self, K: Array) -> Array:
        # Scaling back can overshoot a limit by one bit.
        return self.asked.structure.projected(K * self.scaling.gain)

    def to_scaled(self, K: Array) -> Array:
        return self.problem.structure.projected(K / self.scaling.gain)

    def gamma(self, K: Array, budget: Budget) -> float:
        """Return the highest norm over the cases, and spare the working problem from finding it."""
        if not self.is_plain:
            # What counts is the loop under the controller that the user will build.
            loops = Loops(self.plants, self.law(K), self.settings)
            return max(peak(loops.closed(case, self.delay), budget).gamma for case in loops.cases)
        scaling, highest, distinct = self.scaling, 0.0, set(self.asked.distinct(K))
        for asked, case in zip(self.asked.cases, self.problem.cases, strict=True):
            if asked in distinct:
                height, frequency = asked.peak(K, budget)
                scaled = height * asked.weight / case.weight / scaling.gamma
                case.remember(K / scaling.gain, Peak(scaled, frequency / scaling.rate))
                highest = max(highest, height)
        return highest

    def level(self, K: Array, gamma: float, budget: Budget) -> float:
        """Return what the objective and the bound apply to, for a gain with this γ."""
        if self.asked.error or "gamma_bounds" in self.settings:
            return max(gamma, self.scaling.gamma * self.problem.norm(K / self.scaling.gain, budget))
        return gamma

    def is_stable(self, K: Array) -> bool:
        """Tell whether a gain in the user's units meets the decay rate by more than round-off."""
        return self.problem.spare_decay(K / self.scaling.gain) > 0

    def law(self, K: Array) -> Law:
        """Return the controller that a gain in the user's units stands for."""
        return self.layout.law(K if self.is_plain else K.flat[self.places])

    def gain(self, law: Law) -> Array:
        K = np.zeros(self.asked.pattern.shape)
        K.flat[self.places] = self.layout.gain(law)
        return K

    def embedded(self, law: Law) -> Array:
        """Return the gain for a controller of this form or below, with any spare states stable."""
        K = self.gain(law)
        if self.asked.states is None:
            return K
        scaled = K / self.scaling.gain
        stable = with_idle_poles(self.problem, scaled)
        return np.where(stable == scaled, K, stable * self.scaling.gain)

    def fragility(self, entry: Entry, budget: Budget) -> Fragility:
        """Search for the worst error in the gains of an iterate."""
        if not (self.error.tolerance and entry.gamma < math.inf):
            return Fragility(entry.gamma, False)
        problem, K = self.problem, entry.gain / self.scaling.gain
        corners = (problem.error or self.error).corners(problem.distinct(K), K, budget)
        corners = [(height, case) for height, case in corners if height > _ROUND_OFF]
        pairs = zip(problem.cases, self.asked.cases, strict=True)
        units = {own.system: own.weight / asked.weight * self.scaling.gamma for own, asked in pairs}
        worst = [units[case.system] * case.peak(K, budget).gamma for _, case in corners]
        level = max((height for height, _ in corners), default=0.0) * self.scaling.gamma
        nominal = self.scaling.gamma * problem.on(problem.cases).norm(K, budget)
        allowed = nominal if self.asked.gamma_weight else self.asked.gamma_bound
        by_default = self.settings.get("gain_tolerance") is None
        is_fragile = by_default and level > allowed * (1 + _BEYOND_DOUBT)
        return Fragility(max([entry.gamma, *worst]), is_fragile)
