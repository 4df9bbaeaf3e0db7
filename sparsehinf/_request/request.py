"""Everything that a user asks of a controller."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._controllers.ties import LinkRules
from sparsehinf._numerics.system import Array
from sparsehinf._plants import inputs
from sparsehinf._plants.controller import Delay
from sparsehinf._plants.plant import Plant
from sparsehinf._request.requirements.decay_rate import DecayRate
from sparsehinf._request.requirements.gain_limit import GainSpec
from sparsehinf._request.requirements.gamma_bound import GammaBound
from sparsehinf._request.requirements.limits import SubjectTo, for_plant, parsed
from sparsehinf._request.requirements.pole_region import STABLE
from sparsehinf._request.requirements.requirement import Requirement
from sparsehinf._request.requirements.specification import Spec

_ALWAYS_SHOWN = ("pattern", "max_gain")
_SHOWN_IF_GIVEN = ("design", "groups", "gain_tolerance", "failures")


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """Minimise ``gamma_weight``·γ + ``sparsity_weight``·‖W∘K‖₁, subject to the requirements.

    Those are the bound on ``gamma``, the ``decay`` rate, the ``limits`` and any ``others``. The
    worst of any ``objectives`` takes γ's place. Most other fields are the arguments of
    `Synthesizer`. ``design`` names what was called, and ``pade_order`` is that of the delays in a
    result's closed loop. A baseline is only a yardstick, and so is left as fragile as it is.
    """

    plants: tuple[Plant, ...]
    design: str | None = None
    gamma_weight: float = 1.0
    sparsity_weight: float = 0.0
    gamma: GammaBound = field(default_factory=GammaBound)
    decay: DecayRate = field(default_factory=DecayRate)
    limits: SubjectTo = field(default_factory=SubjectTo)
    others: tuple[Requirement, ...] = ()
    objectives: tuple[Spec, ...] = ()
    form: ControllerForm = field(default_factory=ControllerForm)
    pattern: Array | None = None
    max_gain: Array | float | None = None
    weights: Array | None = None
    groups: Array | None = None
    refine: bool = True
    refinement_bound: Callable[[float], float] = float
    gain_tolerance: float | None = None
    failures: str | Array | None = None
    delay: Array | float = 0.0
    pade_order: int = 0
    is_baseline: bool = False

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        return self.gamma, self.decay, self.limits, *self.others

    @property
    def specs(self) -> tuple[Spec, ...]:
        return *self.objectives, *self.limits.specs

    @property
    def has_only_limits(self) -> bool:
        """Whether γ is neither minimised nor bounded, so that the worst limit takes its place."""
        return not (self.gamma_weight or self.gamma.limit < math.inf)

    @property
    def is_led_by_gamma(self) -> bool:
        return not (self.objectives or self.has_only_limits)

    @property
    def bounds(self) -> Array:
        """Each plant's bound on γ, which may be inf."""
        return self.gamma.bounds(len(self.plants))

    @property
    def delay_model(self) -> Delay:
        """The delays of a result's closed loop, which in discrete time are exact."""
        if self.plants[0].dt:
            return Delay(np.round(self.delay / self.plants[0]._period))
        return Delay(self.delay, self.pade_order)

    @property
    def link_rules(self) -> LinkRules:
        shape = self.plants[0]._system.gain_shape
        return LinkRules(
            inputs.as_pattern(self.pattern, shape),
            inputs.as_weights(self.weights, shape),
            inputs.as_groups(self.groups, shape),
            np.broadcast_to(math.inf if self.max_gain is None else self.max_gain, shape),
        )

    def least_gamma(self) -> Self:
        """Ask for the least γ instead, or the least of what takes its place, however high."""
        if self.has_only_limits:
            return self.least_shortfall()
        unbounded = replace(self.gamma, limit=math.inf)
        return replace(self, gamma_weight=1.0, sparsity_weight=0.0, gamma=unbounded)

    def least_shortfall(self) -> Self:
        """Ask instead to come as far within the specifications and any bound on γ as can be."""
        bounds = (GainSpec(at_most=b, on=(k,)) for k, b in enumerate(self.bounds) if b < math.inf)
        goal = {"gamma_weight": 1.0, "sparsity_weight": 0.0, "gamma": GammaBound()}
        objectives = (*self.limits.specs, *bounds) or (STABLE,)
        return replace(self, objectives=objectives, limits=SubjectTo(), **goal)  # type: ignore[arg-type]

    def for_one_case(self, position: int) -> "Request":
        """Keep what applies to one plant under one failure, which breaks ties and fixed gains."""
        kept = ("decay", "others", "pattern", "weights", "groups", "refine", "delay", "pade_order")
        own = {name: getattr(self, name) for name in (*kept, "gamma_weight", "sparsity_weight")}
        return Request(
            plants=(self.plants[position],),
            gamma=GammaBound(self.bounds[position]),
            limits=SubjectTo(for_plant(self.limits.specs, position)),
            objectives=for_plant(self.objectives, position),
            **own,
        )

    def settings(self) -> dict[str, Any]:
        """Return the request as a result shows it and a file holds it."""
        shown = {name: getattr(self, name) for name in _SHOWN_IF_GIVEN}
        shown = {name: value for name, value in shown.items() if value is not None}
        shown |= {name: getattr(self, name) for name in _ALWAYS_SHOWN} | self.form.settings()
        for requirement in self.requirements:
            shown |= requirement.settings()
        if self.objectives:
            shown["objective"] = repr(list(self.objectives))
        if self.weights is not None:
            lam = self.sparsity_weight / self.gamma_weight if self.gamma_weight else None
            shown |= {"lam": lam, "weights": self.weights}
            shown |= {"groups": self.groups, "refine": self.refine}
        delays = {"delay": self.delay, "pade_order": self.pade_order}
        return shown | {name: value for name, value in delays.items() if np.any(value)}

    @classmethod
    def read(cls, plants: tuple[Plant, ...], settings: Mapping[str, Any]) -> Self:
        """Undo `settings`, for a result that was loaded or made by hand."""
        given = {name: value for name, value in settings.items() if value is not None}
        names = (*_ALWAYS_SHOWN, *_SHOWN_IF_GIVEN, "weights", "refine", "delay", "pade_order")
        form = (given.get(each.name) for each in fields(ControllerForm)[1:])
        others = [
            k for k in Requirement.kinds.values() if k not in (GammaBound, DecayRate, SubjectTo)
        ]
        return cls(
            plants=plants,
            gamma_weight=float("lam" in given or "lam" not in settings),
            sparsity_weight=given.get("lam", float("lam" in settings)),
            gamma=GammaBound.read(settings),
            decay=DecayRate.read(settings),
            limits=SubjectTo.read(settings),
            objectives=parsed(given.get("objective", "[]")),
            others=tuple(kind.read(settings) for kind in others if kind.name in given),
            form=ControllerForm(given.get("controller", "gain"), *form),
            **{name: given[name] for name in names if name in given},
        )
