"""Limits on responses in time: `step` and `impulse`."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._numerics.barrier import Evaluation, Slopes
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.crests import crest_weights, heights
from sparsehinf._numerics.screening import ModalLoops, screen
from sparsehinf._numerics.system import Array, System, growth_rates
from sparsehinf._numerics.transient import FOR_EVER, Points, Trace, Transient
from sparsehinf._numerics.true_transient import layout, true_trace, unfolded
from sparsehinf._numerics.wiring import cut_at_delays
from sparsehinf._plants.inputs import as_array, as_number, read_only
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.scaling import Scaling
from sparsehinf._request.case import Case, ClosedCase
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import Barrier, Posing, Term
from sparsehinf._request.requirements.specification import ChannelSpec, Measure, View, ViewTerm
from sparsehinf._request.scenarios import Scenario

# Radians between a method's samples, and the most entries of the states that a doubling adds.
_FINENESS, _ENTRIES = 0.2, 30_000
# An overshoot below this is round-off, and counts as none.
_NO_OVERSHOOT = 1e-9
# No controller is fragile for an overshoot this small.
_SLIGHT_OVERSHOOT = 0.01
_SCREENED_TIMES = 48


class Envelope(NamedTuple):
    """From the time ``start`` on, (y − ``centre``)·``slope`` stays below 1.

    If it ``is_band``, so does its negative. The arrays have a row for each input.
    """

    quantity: str
    start: float
    centre: Array
    slope: Array
    is_band: bool

    def eased(self, leniency: float, discrete: bool) -> "Envelope":
        """Return the envelope under the default errors, whose ratios count ``leniency`` times."""
        if self.start:  # it is the time that may grow, and not the band
            start = math.floor(self.start / leniency) if discrete else self.start / leniency
            return self._replace(start=start, slope=self.slope / leniency)
        overshoot = 1 / (np.abs(self.slope * self.centre).max() or 1)
        return self._replace(slope=self.slope * min(overshoot / _SLIGHT_OVERSHOOT, 1))

    def ratios(self, y: Array, inputs: slice = slice(None)) -> Array:
        """Take and return signed values, in a column for each input and output."""
        q = (y - self.centre[inputs].ravel()) * self.slope[inputs].ravel()
        return q if self.is_band else np.maximum(q, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeTerm(ViewTerm):
    """``envelopes`` holds those of each plant, in the unit of time of its view."""

    is_step: bool
    envelopes: tuple[list[Envelope], ...]

    safety, effort = 5e-5, 5.0

    def _simulated(self, case: Case, at: ClosedCase) -> Transient | None:
        loop = at.loop
        if not (np.isfinite(loop.A).all() and growth_rates(at.poles, loop.discrete).max() < 0):
            return None
        most = max(_ENTRIES // loop.G.size, 256)
        weighted = loop._replace(C=case.weight * loop.C, H=case.weight * loop.H)
        return Transient(weighted, self.is_step, _FINENESS, most, at.poles)

    def _ratios(self, case: Case, trace: Trace) -> Iterator[tuple[Envelope, Points, Array]]:
        for envelope in self.envelopes[case.position]:
            if case.leniency != 1:
                envelope = envelope.eased(case.leniency, case.system.discrete)
            points = trace.points(envelope.start)
            yield envelope, points, envelope.ratios(points.y)

    def own_value(self, case: Case, K: Array, budget: Budget, tol: float) -> float:
        budget.check()
        if (run := self._simulated(case, case.at(K))) is None:
            return math.inf
        return float(max(np.abs(q).max() for _, _, q in self._ratios(case, run.trace)))

    def own_barrier(self, case: Case, K: Array) -> Barrier:
        def barrier(at: ClosedCase, level: float) -> Evaluation | None:
            if (run := self._simulated(case, at)) is None:
                return None
            value, pulls = 0.0, []
            for envelope, points, q in self._ratios(case, run.trace):
                if not np.abs(q).max() < level:
                    return None
                own, steepness = heights(q := q / level)
                weights = crest_weights(own)
                value += float(np.vdot(weights, own))
                pulls.append((envelope, points, q, weights * steepness))

            def slopes() -> Slopes:
                by_trace = np.zeros((2, *run.trace.y.shape))
                for envelope, points, _, by_q in pulls:
                    by_trace += run.trace.pulled_back(points, by_q * envelope.slope.ravel() / level)
                by = run.pulled_back(*by_trace)
                g = at.by_gain(by._replace(C=case.weight * by.C, H=case.weight * by.H))
                by_level = -sum(float(np.vdot(by_q, q)) for _, _, q, by_q in pulls)
                # A barrier bends by about its slope squared.
                size = np.linalg.norm(g) or 1.0
                return Slopes(g, by_level, lambda: [(g @ g.T / size, g.T @ g / size)])

            return value, slopes

        return barrier

    def own_screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        def figure(loops: ModalLoops) -> Array:
            rates = np.log(loops.poles + 1e-300) if loops.discrete else loops.poles
            first = 1 / (loops.poles - loops.discrete) if self.is_step else 1 + 0 * rates
            final = (loops.H - loops.combined(first[:, None])[:, 0].real) * self.is_step
            ends = 0.3 / np.abs(rates).max(1), -4 / rates.real.max(1)
            after = np.hstack(
                [np.zeros((len(rates), 1)), np.geomspace(*ends, _SCREENED_TIMES, axis=1)]
            )
            worst = []
            for envelope in self.envelopes[case.position]:
                t = (np.round(after) if loops.discrete else after)[:, :, None] + envelope.start
                y = (
                    loops.combined(first[:, None] * np.exp(rates[:, None] * t)).real
                    + final[:, None]
                )
                y = case.weight * y.swapaxes(2, 3).reshape(*t.shape[:2], -1)
                worst.append(np.abs(envelope.ratios(y)).max((1, 2)))
            return np.max(worst, axis=0)

        return screen(case.system, case.multiplier * gains, figure)

    @property
    def typical(self) -> float:
        return super().typical * max(np.abs(e.slope).max() for own in self.envelopes for e in own)

    def scaled(self, scaling: Scaling) -> Self:
        term, rate = super().scaled(scaling), scaling.rate
        # An impulse has an area of 1 in the unit of time.
        views = (v and View(v.system, v.factor * (1 if self.is_step else rate)) for v in term.views)
        timed = ([e._replace(start=e.start * rate) for e in own] for own in self.envelopes)
        return replace(term, views=tuple(views), envelopes=tuple(timed))


@dataclass(frozen=True, eq=False, repr=False)
class TimeSpec(ChannelSpec):
    _: KW_ONLY
    peak: float | None = None
    settling_time: float | None = None

    is_step: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("peak", "settling_time", "tolerance")

    def view(self, plant: Plant) -> System:
        source = plant._source
        return plant._holding(self.view(source)).at_samples() if source else super().view(plant)

    def envelopes(self, plant: Plant) -> list[Envelope]:
        """Return its limits, with the plant's period as the unit of time."""
        zero = np.zeros([len(each) for each in self.signals(plant)])
        asked = self.peak or not self.has_limit
        return [Envelope("peak", 0.0, zero, zero + 1 / (self.peak or 1), True)] * bool(asked)

    def _settling(self, plant: Plant, final: Array, band: Array) -> list[Envelope]:
        start = (self.settling_time or 0) / plant._period
        start = math.floor(start + 1e-9) if plant.dt and not plant._source else start
        return [Envelope("settling time", start, final, 1 / band, True)] * bool(self.settling_time)

    def refuse(self, plant: Plant, delay: Array | float, form: ControllerForm | None) -> None:
        self.envelopes(plant)
        if np.any(delay) and not plant.dt:
            # A design starts from all links, and the fewest delayed signals that those need.
            late = np.broadcast_to(delay, plant._system.gain_shape)
            lengths = cut_at_delays(plant._system, 0 * late, late)[1]
            layout(plant.A, lengths if form else np.unique(lengths))

    def height(self, plant: Plant) -> float:
        """As in python-control, a discrete impulse lasts one period and has an area of 1."""
        return 1.0 if self.is_step else 1 / plant._period

    def term(self, posing: Posing) -> Term:
        height = self.height(posing.plants[0])
        views = tuple(view and view._replace(factor=height) for view in self._views(posing))
        own = (self.envelopes(p) if v else [] for p, v in zip(posing.plants, views, strict=True))
        return TimeTerm(repr(self), views, is_step=self.is_step, envelopes=tuple(own))

    def traces(self, loops: Loops, case: Scenario) -> Iterator[Trace]:
        """Yield the true response to each input."""
        plant = loops.plants[case.position]
        view, times = self.view(plant), None
        if plant._source:
            view, times = plant._holding(self.view(plant._source)).between_samples()
        loop, height = loops.around(view, case), self.height(plant)
        for j in range(loop.model.G.shape[1]):
            loops.budget.check()
            trace = true_trace(loop, j, self.is_step)
            trace = trace if times is None else unfolded(trace, times)
            yield trace._replace(y=height * trace.y, slope=height * trace.slope)

    def _measures(self, loops: Loops, case: Scenario, is_stable: bool) -> list[Measure]:
        plant, cause = loops.plants[case.position], ""
        envelopes = self.envelopes(plant)
        if is_stable and self.must_be_strictly_proper(plant):
            H = loops.around(self.view(plant), case).model.H
            cause = f"by {self.direct_term(plant, H)}" if H.any() else ""
        if cause or not is_stable:
            return [self._measure(each, math.inf, math.inf, cause) for each in envelopes]
        traces = enumerate(self.traces(loops, case))
        found = [[self._of_input(e, j, trace, plant) for e in envelopes] for j, trace in traces]
        return [
            max(row, key=lambda m: m.ratio)._replace(value=max(m.value for m in row))
            for row in zip(*found, strict=True)
        ]

    def _of_input(self, envelope: Envelope, j: int, trace: Trace, plant: Plant) -> Measure:
        points, own = trace.points(envelope.start), slice(j, j + 1)
        q = np.nan_to_num(np.abs(envelope.ratios(points.y, own)), nan=math.inf, posinf=math.inf)
        k, i = np.unravel_index(q.argmax(), q.shape)
        ratio, t = float(q[k, i]), points.t[k, i] * plant._period
        unit = "samples" if plant.dt is True else "s"
        where = f"at {t:.4g} {unit}" if t < FOR_EVER**0.5 else "in the end"
        if envelope.centre.size > 1:
            d, z = self.signals(plant)
            where += f" in {plant.disturbance_labels[d[j]]} -> {plant.performance_labels[z[i]]}"
        if envelope.quantity == "settling time":
            at_samples = bool(plant.dt and not plant._source)
            value = _settling_time(envelope, own, trace, points, at_samples) * plant._period
        elif envelope.quantity == "overshoot":
            value = ratio / np.abs(envelope.slope * envelope.centre).max()
            value *= value > _NO_OVERSHOOT
        else:
            value = ratio * (self.peak or 1)
        return self._measure(envelope, value, ratio, where * bool(value or envelope.start))

    def _measure(self, envelope: Envelope, value: float, ratio: float, where: str) -> Measure:
        limit = getattr(self, envelope.quantity.replace(" ", "_"))
        yardstick = limit if envelope.is_band else max(limit, _SLIGHT_OVERSHOOT)
        name = self.named(f"{self.kind} {envelope.quantity}")
        return Measure(name, limit, value, ratio, where, yardstick=yardstick)


def _settling_time(band: Envelope, own: slice, trace: Trace, late: Points, discrete: bool) -> float:
    """Return the time from which all signals stay in the band."""
    early, latest = trace.points(), 0.0
    for i in range(early.y.shape[1]):
        before = early.t[:, i] < band.start
        t, y = np.append(early.t[before, i], late.t[:, i]), np.vstack([early.y[before], late.y])
        q = np.abs(band.ratios(y, own)[:, i])
        if len(outside := np.flatnonzero(q > 1)):
            if t[k := outside[-1]] > FOR_EVER**0.5 or t[k + 1] > FOR_EVER**0.5:
                return math.inf
            crossing = t[k] + (t[k + 1] - t[k]) * (q[k] - 1) / (q[k] - q[k + 1])
            latest = max(latest, math.ceil(crossing) if discrete else crossing)
    return float(latest)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StepSpec(TimeSpec):
    final: Array | float = 1.0
    overshoot: float | None = None
    tolerance: float = 0.02

    kind, limits, is_step = "step", ("overshoot", "settling_time", "peak"), True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("overshoot", positive=False)
        final = as_array(self.final, "final")
        vars(self)["final"] = read_only(final) if final.ndim else float(final)
        vars(self)["tolerance"] = as_number(self.tolerance, "tolerance", positive=True)
        if (self.overshoot or 0) >= 1:
            raise ValueError(
                f"overshoot is a fraction below 1, but is {self.overshoot:g}. For 5%, pass 0.05. "
                "For more than 100%, limit the peak."
            )
        if self.overshoot is not None and not final.any():
            raise ValueError("A response whose final value is 0 has no overshoot. Limit its peak.")
        if self.tolerance >= 1 and final.any():
            raise ValueError(
                f"tolerance is a share of the final value, but is {self.tolerance:g}. For 2%, "
                "pass 0.02."
            )

    def envelopes(self, plant: Plant) -> list[Envelope]:
        (nd, nz), final = (len(each) for each in self.signals(plant)), np.asarray(self.final)
        if not final.ndim:
            final = final * (np.eye(nd) if nd == nz else np.ones((nz, nd)))
        if final.shape != (nz, nd) and not (final.shape == (nz * nd,) and 1 in (nz, nd)):
            raise ValueError(
                f"final has shape {final.shape}. Give one number, or a row for each of the {nz} "
                f"outputs and a column for each of the {nd} inputs."
            )
        final = final.reshape(nz, nd).T
        # An output that is to return to 0 is held to a share of the step that the others make.
        largest = np.abs(final).max(1, keepdims=True)
        sizes = np.where(final, np.abs(final), np.where(largest, largest, 1))
        slope = np.sign(final) / sizes / max(self.overshoot or 0, _NO_OVERSHOOT)
        over = [Envelope("overshoot", 0.0, final, slope, False)] * (self.overshoot is not None)
        return (
            over + self._settling(plant, final, self.tolerance * sizes) + super().envelopes(plant)
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ImpulseSpec(TimeSpec):
    tolerance: float | None = None

    kind, limits, is_step = "impulse", ("settling_time", "peak"), False

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.tolerance is None) != (self.settling_time is None):
            raise TypeError(
                "impulse needs settling_time and tolerance together: the response is within "
                "tolerance of zero, in its own units, after that time."
            )

    def must_be_strictly_proper(self, plant: Plant) -> bool:
        return not plant.dt

    def envelopes(self, plant: Plant) -> list[Envelope]:
        zero = np.zeros([len(each) for each in self.signals(plant)])
        return self._settling(plant, zero, zero + (self.tolerance or 1)) + super().envelopes(plant)
