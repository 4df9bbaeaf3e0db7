"""The H2 norm: `h2`."""

import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.centralized import h2_gain, through_y
from sparsehinf._numerics.h2 import h2_barrier, h2_norm, true_h2_norm
from sparsehinf._numerics.screening import ModalLoops, screen
from sparsehinf._numerics.system import Array, System
from sparsehinf._plants.plant import Plant
from sparsehinf._request.case import Case
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import Barrier, Lemma, Posing, Term
from sparsehinf._request.requirements.specification import ChannelSpec, Measure, View, ViewTerm
from sparsehinf._request.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class H2Term(ViewTerm):
    has_inequality = is_norm = is_smooth = True
    rate_power = 0.5

    def own_value(self, case: Case, K: Array, budget: Budget, tol: float) -> float:
        budget.check()
        return case.weight * h2_norm(case.close(K))

    def own_barrier(self, case: Case, K: Array) -> Barrier:
        return lambda at, level: h2_barrier(at.channels, at.loop, level / case.weight)

    def own_screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        def figure(loops: ModalLoops) -> Array:
            poles, G, C, H, discrete = loops
            left, right = poles[:, :, None], poles[:, None].conj()
            L = G @ G.conj().swapaxes(1, 2) / (1 - left * right if discrete else -left - right)
            return np.sqrt(np.abs((C @ L * C.conj()).sum((1, 2))) + (H * H).sum((1, 2)))

        return case.weight * screen(case.system, case.multiplier * gains, figure)

    def own_guesses(self, case: Case, decay: float, budget: Budget) -> list[Array]:
        return through_y(case.system, h2_gain(case.system, decay, budget))

    def own_lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        return [Lemma("h2", case.plant_at(K, level))]


@dataclass(frozen=True, eq=False, repr=False)
class H2Spec(ChannelSpec):
    _: KW_ONLY
    at_most: float | None = None

    kind, limits = "h2", ("at_most",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("at_most")

    def must_be_strictly_proper(self, plant: Plant) -> bool:
        return not plant.dt

    def view(self, plant: Plant) -> System:
        s, root = super().view(plant), math.sqrt(plant._period)
        # White noise that is held over a period has the variance 1/dt.
        return replace(s, C=s.C / root, D=s.D / root, H=s.H / root) if plant._source else s

    def as_norm(self, plant: Plant) -> tuple[View, bool] | None:
        return View(self.view(plant), 1 / (self.at_most or 1)), True

    def term(self, posing: Posing) -> Term:
        factor = 1 / (self.at_most or 1)
        views = (view and view._replace(factor=factor) for view in self._views(posing))
        return H2Term(repr(self), tuple(views))

    def _measures(self, loops: Loops, case: Scenario, is_stable: bool) -> list[Measure]:
        plant, norm, where = loops.plants[case.position], math.inf, ""
        if is_stable:
            norm = true_h2_norm(loop := loops.around(self.view(plant), case))
            if loop.model.H.any() and not plant.dt:
                where = f"by {self.direct_term(plant, loop.model.H)}"
        return [
            Measure(self.named("H2 norm"), self.at_most, norm, norm / (self.at_most or 1), where)
        ]
