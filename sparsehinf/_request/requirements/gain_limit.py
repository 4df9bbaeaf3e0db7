"""Limits on the gain at each frequency: `gain` and `tracking`."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import control
import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.diagonal_scaling import balancing, scaled
from sparsehinf._numerics.gain_profile import GainMask, ProfileBarrier, true_peak
from sparsehinf._numerics.norm import Peak
from sparsehinf._numerics.paths import reached
from sparsehinf._numerics.screening import ModalLoops, screen, sizes
from sparsehinf._numerics.system import Array, System, growth_rates
from sparsehinf._numerics.wiring import with_filtered_outputs
from sparsehinf._plants.inputs import as_array, as_loop, as_number, as_timebase
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.scaling import Scaling
from sparsehinf._request.case import Case
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.gamma_bound import NormTerm
from sparsehinf._request.requirements.requirement import Barrier, Lemma, Posing, Term
from sparsehinf._request.requirements.specification import (
    ChannelSpec,
    Measure,
    Spec,
    View,
    ViewTerm,
)
from sparsehinf._request.scenarios import Scenario

_NORM = NormTerm()
FLAT = GainMask(np.ones(1), np.ones(1))


class Rational(NamedTuple):
    """A transfer function by its coefficients, which prints as python-control would take it."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    dt: float | bool = 0

    def __repr__(self) -> str:
        period = f", {self.dt!r}" * bool(self.dt)
        return f"tf({list(self.numerator)}, {list(self.denominator)}{period})"


@dataclass(frozen=True, eq=False)
class WeightedNormTerm(ViewTerm):
    """The H∞ norm of a view that holds the inverse of the limit as a weight."""

    has_inequality = is_norm = True

    def own_value(self, case: Case, K: Array, budget: Budget, tol: float) -> float:
        return _NORM.value(case, K, budget, tol)

    def own_barrier(self, case: Case, K: Array) -> Barrier:
        return _NORM.barrier(case, K)

    def own_screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        return _NORM.screened(case, gains, budget)

    def own_guesses(self, case: Case, decay: float, budget: Budget) -> list[Array]:
        return NormTerm(1.0).guesses(case, decay, 0.0, budget)

    def own_lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        return _NORM.lemmas(case, K, level)

    def as_norms(self, case: Case) -> list[Case] | None:
        return self._of(case, lambda own, f: [replace(own, weight=f * own.weight)], [])


@dataclass(frozen=True, eq=False)
class ProfileTerm(ViewTerm):
    """The highest gain over a mask that no stable weight stands for."""

    mask: GainMask = FLAT

    safety, effort = 1e-4, 6.0

    def own_value(self, case: Case, K: Array, budget: Budget, tol: float) -> float:
        budget.check()
        return case.weight * ProfileBarrier(case.close(K), self.mask).value

    def own_barrier(self, case: Case, K: Array) -> Barrier:
        barrier = ProfileBarrier(case.close(K), self.mask)
        return lambda at, level: barrier(at.plant, level / case.weight)

    def own_screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        def figure(loops: ModalLoops) -> Array:
            w = loops.frequencies().clip(*np.divide(self.mask.band, self.mask.rate))
            T = loops.response(w) / self.mask.at(w)[..., None, None]
            T = T.reshape(-1, *T.shape[2:])
            return (
                sizes(scaled(T, balancing(T)) if self.mask.is_scalable else T)
                .reshape(w.shape)
                .max(1)
            )

        return case.weight * screen(case.system, case.multiplier * gains, figure)

    def scaled(self, scaling: Scaling) -> Self:
        mask = self.mask._replace(rate=self.mask.rate * scaling.rate)
        return replace(super().scaled(scaling), mask=mask)


class FrequencySpec(Spec):
    """A specification that keeps the gain of its view below a mask."""

    def mask(self, plant: Plant) -> GainMask:
        raise NotImplementedError

    def peak(self, loops: Loops, case: Scenario) -> Peak:
        """Return the highest gain over the mask, and its frequency in rad/s."""
        plant = loops.plants[case.position]
        if (weighted := self._weighted(plant)) is None:
            height, w = true_peak(loops.around(self.view(plant), case), self.mask(plant))
        else:
            height, w = loops.around(weighted.system, case).peak
            height *= weighted.factor
        return Peak(height, w / plant._period)

    def term(self, posing: Posing) -> Term:
        weighted = [
            self._weighted(plant) if self.applies_to(k) else None
            for k, plant in enumerate(posing.plants)
        ]
        if not any(weighted):
            return ProfileTerm(repr(self), self._views(posing), mask=self.mask(posing.plants[0]))
        views = (
            view and view._replace(system=posing.joined(view.system, plant))
            for view, plant in zip(weighted, posing.plants, strict=True)
        )
        return WeightedNormTerm(repr(self), tuple(views))

    def as_norm(self, plant: Plant) -> tuple[View, bool] | None:
        view = self._weighted(plant)
        return view and (view, False)

    def _weighted(self, plant: Plant) -> View | None:
        """Join the inverse of the mask to the view, if that inverse is a stable system."""
        if plant._source and isinstance(self, ChannelSpec):
            own = self._weighted(plant._source)
            return own and own._replace(system=plant._holding(own.system).by_energy())
        mask, view, discrete = self.mask(plant), self.view(plant), bool(plant.dt)
        top, bottom = mask.denominator, mask.numerator
        if mask.is_scalable or mask.band != FLAT.band or len(top) > len(bottom):
            return None
        if len(bottom) == 1:
            return View(view, abs(top[0] / bottom[0]))
        rates = growth_rates(zeros := np.roots(bottom), discrete)
        if bool(mask.period) != discrete or not (rates < -1e-9 * np.abs(zeros).max()).all():
            return None
        weight = as_loop(control.tf(top, bottom, plant.dt or 0))
        if len(view.C) <= view.G.shape[1]:
            return View(with_filtered_outputs(view, weight))
        return View(with_filtered_outputs(view.dual(), weight).dual())


def frequency_text(w: float, plant: Plant) -> str:
    if w == math.inf:
        return "at high frequency"
    return "" if math.isnan(w) else f"at {w:.4g} rad/{'sample' if plant.dt is True else 's'}"


@dataclass(frozen=True, eq=False, repr=False)
class GainSpec(FrequencySpec, ChannelSpec):
    _: KW_ONLY
    at_most: float | Rational | None = None
    band: tuple[float, float] | None = None

    kind, limits = "gain", ("at_most",)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(at_most=_as_limit(self.at_most), band=_as_band(self.band))

    def mask(self, plant: Plant) -> GainMask:
        limit, mask = (
            self.at_most,
            FLAT._replace(band=self.band or FLAT.band, rate=1 / plant._period),
        )
        if not isinstance(limit, Rational):
            return mask._replace(numerator=np.array([limit or 1.0]))
        top, bottom = np.array(limit.numerator), np.array(limit.denominator)
        return mask._replace(
            numerator=top, denominator=bottom, period=bool(limit.dt) * plant._period
        )

    def refuse(self, plant: Plant, delay: Array | float, form: ControllerForm | None) -> None:
        super().refuse(plant, delay, form)
        dt = self.at_most.dt if isinstance(self.at_most, Rational) else 0
        if dt and not (plant.dt and (dt is True or dt == plant.dt)):
            raise ValueError(
                f"at_most has dt={dt}, but the plant has dt={plant.dt}. Give the limit in "
                "continuous time, or at the plant's period."
            )
        if plant.dt and self.band and self.band[0] >= (nyquist := math.pi / plant._period):
            raise ValueError(
                f"band begins at {self.band[0]:g} rad/s, but the plant's frequencies end at "
                f"{nyquist:.6g}. Lower the band, or sample faster."
            )

    def _measures(self, loops: Loops, case: Scenario, is_stable: bool) -> list[Measure]:
        ratio, w = self.peak(loops, case) if is_stable else (math.inf, math.nan)
        where, limit = frequency_text(w, loops.plants[0]), self.at_most
        band = f" from {self.band[0]:g} to {self.band[1]:g} rad/s" if self.band else ""
        if isinstance(limit, Rational):
            return [Measure(self.named("gain/limit") + band, 1.0, ratio, ratio, where)]
        return [Measure(self.named("gain") + band, limit, ratio * (limit or 1), ratio, where)]


@dataclass(frozen=True, eq=False, repr=False)
class TrackingSpec(FrequencySpec, ChannelSpec):
    _: KW_ONLY
    response_time: float | None = None
    steady_error: float = 0.001
    peak_error: float = 2.0

    kind, limits = "tracking", ("response_time",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.response_time is None:
            raise TypeError("tracking needs response_time, the seconds that it may take.")
        vars(self)["steady_error"] = as_number(self.steady_error, "steady_error")
        vars(self)["peak_error"] = as_number(self.peak_error, "peak_error")
        self._check_numbers("response_time")
        if not self.steady_error < 1 < self.peak_error:
            raise ValueError(
                "steady_error must be below 1 and peak_error above it, since both are shares of "
                f"the reference; they are {self.steady_error:g} and {self.peak_error:g}. For an "
                "error of 2%, pass 0.02."
            )

    def _channels(self, plant: Plant) -> System:
        s = super()._channels(plant)
        if len(s.H) != s.H.shape[1]:
            raise ValueError(
                f"{self!r} has {s.H.shape[1]} inputs and {len(s.H)} outputs. Name one output for "
                "each reference."
            )
        # What equals the reference before any control acts is the error already.
        identity = np.eye(len(s.H))
        is_error = np.array_equal(s.H, identity) and not s.C[:, reached(s.A != 0, s.G.any(1))].any()
        return s if is_error else replace(s, H=s.H - identity)

    def mask(self, plant: Plant) -> GainMask:
        speed, period = (
            2 / (self.response_time or 1),
            plant._period * bool(plant.dt and not plant._source),
        )
        top, bottom = np.array([[1, speed * self.steady_error], [1 / self.peak_error, speed]])
        if period:  # Tustin's map keeps the limit at both ends
            top, bottom = (a * np.array([2, -2]) + b * period for a, b in (top, bottom))
        return GainMask(top, bottom, period, rate=1 / plant._period)

    def _measures(self, loops: Loops, case: Scenario, is_stable: bool) -> list[Measure]:
        ratio, w = self.peak(loops, case) if is_stable else (math.inf, math.nan)
        where = frequency_text(w, loops.plants[0])
        return [Measure(self.named("tracking error/limit"), 1.0, ratio, ratio, where)]


def _as_limit(value: Any) -> float | Rational | None:
    if isinstance(value, control.StateSpace | control.TransferFunction):
        if not value.issiso():
            raise ValueError(
                "at_most must have one input and one output: its magnitude limits the largest "
                "singular value. For several limits, give a gain() for each."
            )
        fraction = control.tf(value)
        value = Rational(fraction.num[0][0], fraction.den[0][0], value.dt or 0)
    if not isinstance(value, Rational):
        return None if value is None else as_number(value, "at_most", positive=True)
    top, bottom = (np.trim_zeros(as_array(part, "at_most").ravel(), "f") for part in value[:2])
    if not (len(top) and len(bottom)):
        raise ValueError("at_most is zero at every frequency. Give a limit that can be met.")
    return Rational(tuple(top.tolist()), tuple(bottom.tolist()), as_timebase(value.dt) or 0)


def _as_band(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    band = as_array(value, "band", infinite=True)
    if band.shape != (2,) or not 0 <= band[0] < band[1]:
        raise ValueError(
            f"band must be (low, high) in rad/s with 0 <= low < high, but is {value!r:.60}. "
            "high may be inf."
        )
    return float(band[0]), float(band[1])
