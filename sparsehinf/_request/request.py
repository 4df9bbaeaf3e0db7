"""Everything that a user asks of a controller."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._controllers.gains import Gain
from sparsehinf._controllers.reading import form_in
from sparsehinf._controllers.ties import LinkRules
from sparsehinf._controllers.tunable import Tunable
from sparsehinf._controllers.wired import BlockController, Wired
from sparsehinf._numerics.system import Array
from sparsehinf._plants import inputs
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.pid_controller import PidController
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.ranges import moved
from sparsehinf._request.requirements.decay_rate import DecayRate
from sparsehinf._request.requirements.gain_limit import GainSpec
from sparsehinf._request.requirements.gamma_bound import GammaBound
from sparsehinf._request.requirements.limits import SubjectTo, for_plant, parsed
from sparsehinf._request.requirements.link_budget import MaxLinks
from sparsehinf._request.requirements.pole_region import STABLE
from sparsehinf._request.requirements.requirement import Requirement
from sparsehinf._request.requirements.specification import Spec

_ALWAYS_SHOWN = ("pattern", "max_gain")
_SHOWN_IF_GIVEN = ("design", "groups", "gain_tolerance", "failures")
_FIRST_RESERVE = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """Minimise ``gamma_weight``·γ + ``sparsity_weight``·‖W∘K‖₁, subject to the requirements.

    Those are the bound on ``gamma``, the ``decay`` rate, the ``limits`` and any ``others``. The
    worst of any ``objectives`` takes γ's place. Most other fields are the arguments of
    `Synthesizer`. ``design`` names what was called, and ``pade_order`` is that of the delays in a
    result's closed loop. A baseline is only a yardstick, and so is left as fragile as it is.

    The last plants are members of the uncertain ones at the positions ``origins``. The methods keep
    a share of every limit in ``reserve`` for the members between those.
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
    form: ControllerForm = field(default_factory=Gain)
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
    origins: tuple[int, ...] = ()
    reserve: float = 0.0

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        return self.gamma, self.decay, self.limits, *self.others

    @property
    def link_budget(self) -> MaxLinks | None:
        return next((each for each in self.others if isinstance(each, MaxLinks)), None)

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

    @cached_property
    def tunable(self) -> Tunable:
        return self.form.whole(self.link_rules, self.plants[0])

    def controller(self, K: Array, parameters: Mapping[str, Any]) -> Controller:
        """Return a result's controller, in which K is said to realise the parameters."""
        own = K, self.plants[0]._system.gain_shape, float(self.plants[0].dt or 0), parameters
        if isinstance(tunable := None if self.form.is_lone else self.tunable, Wired):
            return BlockController(*own, blocks=tunable)
        return PidController(*own) if parameters else Controller(*own)

    @property
    def uncertain(self) -> list[int]:
        """The positions of the plants that can build their members."""
        return [k for k, plant in enumerate(self.plants) if plant._builder]

    def origin_of(self, position: int) -> int:
        return [*range(len(self.plants) - len(self.origins)), *self.origins][position]

    def members_of(self, origin: int) -> list[int]:
        return [k for k in range(len(self.plants)) if self.origin_of(k) == origin]

    def with_members(self, origin: int, members: Sequence[Plant]) -> Self:
        """Add plants to which all applies that does to the one at this position."""
        added = tuple(range(len(self.plants), len(self.plants) + len(members)))
        if (each := self.gamma.each) is not None:
            each = np.append(each, [each[origin]] * len(members))

        def extended(spec: Spec) -> Spec:
            return replace(spec, on=spec.on + added) if spec.on and origin in spec.on else spec

        return replace(
            self,
            plants=(*self.plants, *members),
            origins=self.origins + (origin,) * len(members),
            gamma=replace(self.gamma, each=each),
            limits=SubjectTo(tuple(map(extended, self.limits.specs))),
            objectives=tuple(map(extended, self.objectives)),
        )

    def with_first_members(self) -> Self:
        """Add the lowest and the highest values of each uncertain plant to its centre."""
        request = self
        for k in self.uncertain:
            plant = self.plants[k]
            ends = (moved(plant._point, np.full(len(plant._point), end)) for end in (0, 1))
            members = [plant._member(point) for point in ends if point != plant._point]
            request = replace(request.with_members(k, members), reserve=_FIRST_RESERVE)
        return request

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
            plants=(self.plants[position]._plain,),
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
        if self.origins:
            shown["member_of"] = np.array(self.origins)
        delays = {"delay": self.delay, "pade_order": self.pade_order}
        return shown | {name: value for name, value in delays.items() if np.any(value)}

    @classmethod
    def read(cls, plants: tuple[Plant, ...], settings: Mapping[str, Any]) -> Self:
        """Undo `settings`, for a result that was loaded or made by hand."""
        given = {name: value for name, value in settings.items() if value is not None}
        names = (*_ALWAYS_SHOWN, *_SHOWN_IF_GIVEN, "weights", "refine", "delay", "pade_order")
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
            origins=tuple(np.ravel(given.get("member_of", ())).tolist()),
            form=form_in(settings),
            **{name: given[name] for name in names if name in given},
        )
