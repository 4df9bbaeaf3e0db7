"""A region for the poles: `poles`."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._numerics.barrier import Evaluation, Slopes
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.centralized import lqr_gain, through_y
from sparsehinf._numerics.paths import feedback_part
from sparsehinf._numerics.regions import Region
from sparsehinf._numerics.screening import rough_poles
from sparsehinf._numerics.system import Array, System, largest_entry
from sparsehinf._plants.labels import conjugates
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.scaling import Scaling
from sparsehinf._request.case import Case, ClosedCase
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import Barrier, Lemma, Posing, Term
from sparsehinf._request.requirements.specification import Measure, Spec, View, ViewTerm
from sparsehinf._request.scenarios import Scenario

_OWNERS = ("loop", "feedback", "controller")
_QUANTITIES = {"decay": "decay rate", "damping": "damping", "frequency": "pole frequency"}
# Where the least decay rate is 0, a pole is well inside it at this share of the plant's speed.
_BARELY_STABLE = 0.01
# An SDP's answer may break its inequalities by this share.
_SOLVER_ERROR = 1e-4
# Beyond this condition number, a pole counts as repeated.
_DEFECTIVE, _MOST_FACTORS = 1e8, 16


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionTerm(ViewTerm):
    region: Region

    safety = 1e-6

    @property
    def has_inequality(self) -> bool:  # type: ignore[override]
        return not (self.region.discrete and (self.region.damping or self.region.frequency))

    @property
    def typical(self) -> float:
        return 1.0

    def own_value(self, case: Case, K: Array, budget: Budget, tol: float) -> float:
        return (
            float(self._worst(at.poles))
            if np.isfinite((at := case.at(K)).loop.A).all()
            else math.inf
        )

    def own_screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        return self._worst(rough_poles(case.system, case.multiplier * gains))

    def _worst(self, poles: Array) -> Array:
        return np.max([ratios.max(-1) for _, ratios in self.region.ratios(poles).values()], axis=0)

    def own_barrier(self, case: Case, K: Array) -> Barrier:
        def barrier(at: ClosedCase, level: float) -> Evaluation | None:
            if not np.isfinite(at.loop.A).all():
                return None
            found = self.region.barrier(at.poles + 0j, level)
            return found and (found[0], lambda: self._slopes(at, level))

        return barrier

    def _slopes(self, at: ClosedCase, level: float) -> Slopes:
        A, s = at.loop.A, at.channels
        # The barrier is smooth where poles meet, but only parted poles have eigenvectors.
        for nudge in (0, 1e-13, 1e-10, 1e-8):
            noise = nudge and nudge * largest_entry(A) * np.random.default_rng(0).normal(
                size=A.shape
            )
            poles, V = np.linalg.eig(A + noise)
            if np.linalg.cond(V, 1) < _DEFECTIVE:
                break
        if (found := self.region.barrier(poles + 0j, level)) is None:
            return Slopes(math.nan * at.gain, math.nan, list)
        a, b, (_, by_pole, by_level) = np.linalg.solve(V, s.B), (s.Cy @ V).T, found

        def factors() -> list[tuple[Array, Array]]:
            shares = np.abs(by_pole * (poles.real + 0.0)) * (poles.imag >= 0)
            return [
                (
                    abs(by_pole[k]) ** 2 * np.outer(a[k], a[k].conj()).real,
                    np.outer(b[k], b[k].conj()).real,
                )
                for k in np.argsort(-shares)[:_MOST_FACTORS]
            ]

        return Slopes((a.T * by_pole @ b).real, by_level, factors)

    def own_guesses(self, case: Case, decay: float, budget: Budget) -> list[Array]:
        s, rate = case.system, max(decay, 1.05 * (self.region.decay or 0))
        return through_y(s, lqr_gain(s, rate, budget))

    def lemma_orders(self, states: int) -> list[int]:
        decay, damping, frequency = (limit is not None for limit in self.region[:3])
        return [states] * (decay + frequency) + [2 * states] * damping

    def own_lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        s, (decay, damping, frequency) = (
            case.at(K).plant,
            self.region.at_level(level * (1 - _SOLVER_ERROR)),
        )
        found = [] if decay is None else [Lemma("stable", s.shifted(decay))]
        if damping is not None:
            # The real form of A·exp(jφ), which receives the gain twice.
            turn = np.array([[c := math.sqrt(1 - damping**2), -damping], [damping, c]])
            A, B, Cy = np.kron(turn, s.A), np.kron(turn, s.B), np.kron(np.eye(2), s.Cy)
            Dyu = None if s.Dyu is None else np.kron(np.eye(2), s.Dyu)
            found.append(Lemma("stable", replace(s, A=A, B=B, Cy=Cy, Dyu=Dyu), 2))
        if frequency is not None:
            found.append(
                Lemma("stable", replace(s, A=s.A / frequency, B=s.B / frequency, discrete=True))
            )
        return found

    def scaled(self, scaling: Scaling) -> Self:
        return replace(super().scaled(scaling), region=self.region.in_units_of(scaling.rate))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PoleSpec(Spec):
    decay: float | None = None
    damping: float | None = None
    max_frequency: float | None = None
    of: str = "loop"

    kind, limits = "poles", ("decay", "damping", "max_frequency")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("decay", "damping", positive=False)
        self._check_numbers("max_frequency")
        if not isinstance(self.of, str) or self.of not in _OWNERS:
            raise ValueError(f"Unknown of={self.of!r}. The poles are those of one of {_OWNERS}.")
        if (self.damping or 0) >= 1:
            raise ValueError(
                f"damping is a ratio below 1, but is {self.damping:g}. For 10%, pass 0.1, and for "
                "poles that are all but real, 0.99."
            )
        if self.damping == 0 or (self.of == "controller" and not self.has_limit):
            vars(self).update(damping=None, decay=self.decay or 0.0)
        if not self.has_limit:
            raise TypeError("poles needs at least one of decay, damping and max_frequency.")
        if self.max_frequency and (self.decay or 0) >= self.max_frequency:
            raise ValueError(
                f"No pole decays at the rate {self.decay:g} within max_frequency="
                f"{self.max_frequency:g}. Lower decay, or raise max_frequency."
            )

    @property
    def least_decay(self) -> float:
        return self.decay or 0.0

    def refuse(self, plant: Plant, delay: Array | float, form: ControllerForm | None) -> None:
        if self.of != "controller":
            if np.any(delay) and not plant.dt and (self.damping or self.max_frequency):
                raise ValueError(
                    f"{self!r} cannot hold under a delay, which gives the loop ever faster and "
                    "less damped poles without end. Limit only their decay, or ask for margins()."
                )
        elif self.decay and form and form.has_integrators:
            raise ValueError(
                f"{self!r} cannot hold for {form!r}, whose integrators do not decay. Leave out "
                "decay, or use controllers.fixed_order()."
            )

    def view(self, plant: Plant) -> System:
        s, (m, p) = plant._system, plant._system.gain_shape
        if self.of != "controller":
            return feedback_part(s) if self.of == "feedback" else s
        # With y = d and z = u, the closed loop is the controller.
        B, G, C, Cy = (np.zeros(shape) for shape in ((0, m), (0, p), (m, 0), (p, 0)))
        return System(np.eye(0), B, G, C, np.eye(m), np.zeros((m, p)), Cy, np.eye(p), s.discrete)

    def region(self, plant: Plant) -> Region:
        """Return the region, with the plant's period as the unit of time."""
        decay, period = self.decay, plant._period
        scale = decay * period if decay else _BARELY_STABLE * plant._typical_rate
        frequency = self.max_frequency and self.max_frequency * period
        return Region(decay and decay * period, self.damping, frequency, scale, bool(plant.dt))

    def term(self, posing: Posing) -> Term:
        views, region = self._views(posing), self.region(posing.plants[0])
        if self.of == "controller":
            # The states of the delays come last, and are not the controller's.
            views = tuple(view and View(_leading(view.system, posing.order)) for view in views)
        views = tuple(view if view and view.system.nstates else None for view in views)
        return RegionTerm(repr(self), views, region=region)

    def poles(self, loops: Loops, case: Scenario) -> Array:
        """Return the poles in a case. Under a delay, the slowest stands for them all."""
        if self.of == "controller":
            return np.linalg.eigvals(loops.controller_in(case).loop.A)
        loop = loops.around(self.view(loops.plants[case.position]), case)
        if loop.cut is None and np.isfinite(loop.model.A).all():
            return np.linalg.eigvals(loop.model.A)
        return np.array([loop.slowest_pole])

    def _measures(self, loops: Loops, case: Scenario, is_stable: bool) -> list[Measure]:
        plant, poles, found = loops.plants[case.position], self.poles(loops, case), []
        limits = {"decay": self.decay, "damping": self.damping, "frequency": self.max_frequency}
        for key, (values, ratios) in self.region(loops.plants[0]).ratios(poles).items():
            name = "controller's " * (self.of == "controller") + _QUANTITIES[key]
            value, ratio, where = math.nan, 0.0, "no poles"
            if len(poles):
                k = int(np.nan_to_num(ratios, nan=math.inf).argmax())
                value = values[k] / (1 if key == "damping" else plant._period) + 0.0
                ratio, where = (
                    ratios[k] if ratios[k] >= 0 else math.inf,
                    f"at {conjugates(poles[k])}",
                )
            found.append(Measure(name, limits[key], value, float(ratio), where, key != "frequency"))
        if self.decay and self.of != "controller" and found[0].ratio <= 1:
            # The slowest pole under a delay is located roughly, but the slower ones are counted.
            loop = loops.around(self.view(plant), case)
            if loop.cut is not None and not loop.decays(self.decay):
                found[0] = found[0]._replace(ratio=1 + 1e-9, where="by a pole just beyond it")
        return found


# What is left of a request that has no other limit.
STABLE = PoleSpec(decay=0)


def _leading(s: System, n: int) -> System:
    own = min(s.own_states, n)
    return replace(
        s, A=s.A[:n, :n], B=s.B[:n], G=s.G[:n], C=s.C[:, :n], Cy=s.Cy[:, :n], own_states=own
    )
