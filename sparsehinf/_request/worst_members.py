"""The members of an uncertain plant on which a controller does worst."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparsehinf._numerics.box_search import Hill, spread
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.paths import feedback_part
from sparsehinf._numerics.system import Array, growth_rates
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.ranges import moved
from sparsehinf._request.assessment import Assessment, assess
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.specification import Spec

# A member must beat those in hand by this share to be worth a case.
_NOTICEABLY = 1e-6
# So many hills of γ are climbed, and so many of each other figure.
_FOR_GAMMA, _FOR_OTHERS = 6, 3
_REMEMBERED = 2e7  # entries of loops
_TINY = 1e-12

Figure = Callable[[Assessment], float]


def with_worst_members(
    request: Request, controllers: Sequence[Controller], model: Delay | None, budget: Budget
) -> Request:
    """Add the members that are worst for any of the controllers, by γ or by any requirement."""
    wider = request
    for position in request.uncertain:
        known = [request.plants[k] for k in request.members_of(position)]
        found: list[Plant] = []
        for controller in controllers:
            search = Members(request, position, controller, model, budget)
            found += search.worse_than([*known, *found])
        wider = wider.with_members(position, found)
    return wider


class Members:
    """A controller's loops around each member, by its place in the unit cube."""

    def __init__(
        self,
        request: Request,
        position: int,
        controller: Controller,
        model: Delay | None,
        budget: Budget,
    ) -> None:
        self._centre, self._controller = request.plants[position], controller
        self._request = replace(request.for_one_case(position), failures=request.failures)
        self._model, self._budget = model, budget
        self._known: dict[bytes, Assessment] = {}

    def at(self, x: Array) -> Assessment:
        if (loops := self._known.get(key := x.tobytes())) is None:
            plant = self._centre._member(moved(self._centre._point, x))
            request = replace(self._request, plants=(plant,))
            loops = assess(request, self._controller, model=self._model)
            if len(self._known) * (plant.nstates + 20) ** 2 < _REMEMBERED:
                self._known[key] = loops
        return loops

    def worse_than(self, known: list[Plant]) -> list[Plant]:
        own = np.array([[each.share for each in plant._point] for plant in known])
        points = np.vstack([own, spread(own.shape[1])])
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

        def hill(figure: Figure) -> Hill:
            return Hill(lambda x: figure(self.at(x)), points, self._budget)

        # A narrow peak of the norm may hide below a plateau, but the poles that make it do not.
        guides, leads = [hill(_growth), hill(_lack_of_damping)], []
        for guide in guides:
            leads += guide.climbed(guide.summits(_FOR_OTHERS))
        gamma = hill(lambda loops: _logarithm(loops.gamma))
        gamma.climbed([*gamma.summits(_FOR_GAMMA), *leads])
        if gamma.height == math.inf:
            is_known = any(self.at(x).gamma == math.inf for x in own)
            worst = guides[0].top if self.at(guides[0].top).gamma == math.inf else gamma.top
            return [] if is_known else [self.at(worst).plants[0]]
        hills = [gamma]
        for figure in self._other_figures(self.at(own[0])):
            hills.append(other := hill(figure))
            other.climbed([*other.summits(_FOR_OTHERS), gamma.top])
        found: dict[bytes, Array] = {}
        for each in hills:
            top, level = each.top, each.height - _NOTICEABLY
            if all(each(x) < level for x in [*own, *found.values()]):
                found[top.tobytes()] = top
        return [self.at(x).plants[0] for x in found.values()]

    def _other_figures(self, loops: Assessment) -> Iterator[Figure]:
        if rate := self._request.decay.rate:
            yield lambda loops: -loops.decay_rates.min() / rate
        for spec in self._request.specs:
            for k in range(len(spec.measures(loops))):
                yield partial(_ratio, spec, k)


def _ratio(spec: Spec, k: int, loops: Assessment) -> float:
    return _logarithm(spec.measures(loops)[k].ratio)


def _logarithm(value: float) -> float:
    return math.log(max(value, _TINY))


def _rates(loops: Assessment) -> Array:
    """Return the poles of the feedback loops as in continuous time, by the plant's own speed."""
    if "rates" not in loops.known:
        plant = loops.plants[0]
        s = feedback_part(plant._system)
        matrices = [loops.controller_in(case).close(s, loops.delay).A for case in loops.cases]
        poles = np.concatenate([[0j], *(np.linalg.eigvals(np.nan_to_num(A)) for A in matrices)])[1:]
        rates = growth_rates(poles, s.discrete) + 1j * (
            np.angle(poles) if s.discrete else poles.imag
        )
        loops.known["rates"] = rates if len(rates) else -np.ones(1)
    return loops.known["rates"]


def _growth(loops: Assessment) -> float:
    """Return the rightmost real part, on a scale that is logarithmic on either side of zero."""
    rates = _rates(loops)
    return float(np.arcsinh(rates.real.max() / (1e-4 * np.median(np.abs(rates)) + _TINY)))


def _lack_of_damping(loops: Assessment) -> float:
    rates = _rates(loops)
    return float(np.arcsinh(1e4 * (rates.real / (np.abs(rates) + _TINY)).max()))
