"""What the user asks for, and the same in the units in which it is solved."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsehinf._errors import InfeasibleError
from sparsehinf._methods.method import Method
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.modes import obstruction, weakest_mode
from sparsehinf._numerics.norm import Peak
from sparsehinf._numerics.system import Array
from sparsehinf._problem.inputs import as_number
from sparsehinf._problem.plant import Plant
from sparsehinf._problem.problem import Problem
from sparsehinf._problem.scaling import Scaling, equilibrate, scaled_problem

# Methods aim this far inside a bound, so that any accurate norm routine finds it met.
_SAFETY = 1e-7
_OBSTRUCTIONS = {
    "unstabilisable": ("no control reaches it", "Add an actuator that acts on this mode"),
    "undetectable": ("no measurement sees it", "Add a measurement that sees this mode"),
    "fixed": ("no gain in the pattern moves it", "Free more gains in the pattern"),
}
# On an equilibrated plant, a mode with less coupling than this is all but hidden.
_BARELY = 1e-3
_OR_REMOVE = ", or take the mode out of the model if it is an artefact, such as a free angle"
_OBSTACLES = {
    "unstabilisable": ("the controls barely reach it", "Add an actuator for it" + _OR_REMOVE),
    "undetectable": ("the measurements barely see it", "Add a sensor for it" + _OR_REMOVE),
    "fixed": ("the gains in the pattern barely move it", "Free more gains in the pattern"),
    "limited": ("gains within max_gain do not move it far enough", "Raise max_gain"),
}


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


@dataclass(frozen=True, eq=False)
class Task:
    """A plant and a problem in the user's units, with the settings that a result reports.

    ``problem`` is the same in working units, and ``scaling`` leads back from those.
    """

    plant: Plant
    asked: Problem
    settings: dict[str, Any]
    equilibrated: bool = True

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

    def norm(self, K: Array, budget: Budget) -> float:
        """Return γ in the user's units, and spare the working problem from finding it again."""
        gamma, scaling = self.asked.norm(K, budget), self.scaling
        for asked, case in zip(self.asked.cases, self.problem.cases, strict=True):
            height, frequency = asked.peak(K, budget)
            height *= asked.weight / case.weight / scaling.gamma
            if case is not asked:
                case.remember(K / scaling.gain, Peak(height, frequency / scaling.rate))
        return gamma

    def is_stable(self, K: Array) -> bool:
        """Tell whether a gain in the user's units meets the decay rate by more than round-off."""
        return self.problem.spare_decay(K / self.scaling.gain) > 0

    def refuse_stuck_modes(self, budget: Budget) -> None:
        problem, plant = self.problem, self.plant
        used = problem.pattern | (problem.structure.K0 != 0)
        found = obstruction(problem.system, used, problem.decay, budget)
        if found is None:
            return
        eigenvalue = self._spelt(found.eigenvalue)
        cause, remedy = _OBSTRUCTIONS[found.kind]
        fault = "is not stable"
        if problem.decay:
            fault = f"does not decay at the rate {self.asked.decay / plant._period:.6g}"
            remedy += ", or lower decay_rate"
        kind = "a fixed mode" if found.kind == "fixed" else found.kind
        raise InfeasibleError(
            f"The eigenvalue {eigenvalue} of A {fault} and is {kind}: {cause}, so it is a pole "
            f"of every closed loop. {remedy}."
        )

    def obstacle(self) -> str | None:
        """Name the mode that probably kept a search from stabilising, and the remedy."""
        problem = self.problem
        limit = np.where(problem.structure.K0 != 0, math.inf, problem.limit)
        if (
            mode := weakest_mode(problem.system, limit, problem.decay, self.scaling.states)
        ) is None:
            return None
        if mode.coupled < _BARELY:
            kind = "undetectable" if mode.is_dim else "unstabilisable"
        elif mode.linked < _BARELY * mode.coupled:
            kind = "fixed"
        elif mode.reach < 1:
            kind = "limited"
        else:
            return None
        cause, remedy = _OBSTACLES[kind]
        return (
            f"The likely obstacle is the eigenvalue {self._spelt(mode.eigenvalue)} of A: {cause}. "
            f"{remedy}{', or lower decay_rate' if problem.decay else ''}."
        )

    def _spelt(self, eigenvalue: complex) -> str:
        value = eigenvalue * self.scaling.rate
        return f"{value.real:.6g}" + (f" ± {abs(value.imag):.6g}j" if value.imag else "")

    def refuse_bound_below(self, floor: float) -> None:
        if self.asked.gamma_bound < floor:
            raise InfeasibleError(
                f"gamma = {self.asked.gamma_bound:.9g} is below the lower bound {floor:.9g}, "
                "which no controller beats, however dense or dynamic. Ask for a larger gamma."
            )
