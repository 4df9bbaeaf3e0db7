"""The one judge of whether a controller meets a request."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.stability import spare_decay
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._request.gain_rules import gain_verdicts
from sparsehinf._request.loops import Loops
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.requirement import Claims, Verdict
from sparsehinf._request.requirements.specification import Measure, Spec
from sparsehinf._request.scenarios import scenarios

_NO_CLAIMS = Claims()


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment(Loops):
    """A controller's loops, with the verdicts on them. Each figure is computed on first use."""

    request: Request
    speed: float | None = None

    @property
    def count(self) -> int:
        """The number of groups kept, or else of links, without those that cost nothing."""
        return self.request.link_rules.count(self.controller.pattern)

    @property
    def _is_screened(self) -> bool:
        """A design judges many gains, and needs only the worst cases of each."""
        return self.speed is not None

    def verdicts(self, claims: Claims = _NO_CLAIMS) -> Iterator[Verdict]:
        """Judge stability, then each requirement, and then the gains themselves."""
        yield Verdict("stability", self.is_stable, self._slowest)
        for requirement in self.request.requirements:
            yield from requirement.verdicts(self, claims)
        yield from gain_verdicts(self.request, self.controller)

    def fault(
        self, worst_gamma: float | None = None, worst_specs: Array | None = None
    ) -> Verdict | None:
        """Return the first verdict against the controller, or None if it meets the request.

        The worst are what a search over errors in the gains found, if the request covers those.
        """
        if worst_gamma == math.inf and self.is_stable:
            return Verdict("worst_gamma", False, lambda: "an error in the gains destabilises")
        verdicts = self.verdicts(Claims(0.0, worst_gamma, worst_specs))
        return next((verdict for verdict in verdicts if verdict.passed is False), None)

    def measures(self, specs: Iterable[Spec]) -> list[Measure]:
        return [measure for spec in specs for measure in spec.measures(self)]

    @property
    def objective(self) -> float:
        """γ, or the highest ratio of the specifications that take its place."""
        if (request := self.request).is_led_by_gamma:
            return self.gamma
        found = self.measures(request.objectives or request.limits.specs)
        return (
            max((each.ratio for each in found), default=0.0) if self.gamma < math.inf else math.inf
        )

    @cached_property
    def is_stable(self) -> bool:
        return self.gamma < math.inf and (
            self.speed is None
            or all(spare_decay(self.closed(case), 0.0, self.speed) > 0 for case in self.cases)
        )

    @property
    def decays(self) -> bool:
        """Whether it is stable at the decay rate, without which a run cannot go on from it."""
        return self.is_stable and all(
            v.passed for v in self.request.decay.verdicts(self, _NO_CLAIMS)
        )

    def _slowest(self) -> str:
        rates = self.decay_rates
        return f"slowest decay rate {rates.min():.6g}{self.where(rates.argmin())}"


def assess(
    request: Request,
    controller: Controller,
    *,
    model: Delay | None = None,
    speed: float | None = None,
    budget: Budget = UNLIMITED,
) -> Assessment:
    """Judge a controller on the request's true loops, or with this ``model`` of their delays.

    Given the plant's ``speed``, a loop is stable only by a margin that round-off cannot explain.
    A design demands that of what it returns.
    """
    links = controller.pattern, controller.wiring
    cases = scenarios(request.plants, request.failures, request.groups, *links)
    loops = request.plants, controller, cases, model or request.delay_model, bool(model), budget
    return Assessment(*loops, request=request, speed=speed)
