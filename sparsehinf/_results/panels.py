"""What the plots of specifications, poles, steps and sensitivities show, from the true loops."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._numerics.gain_profile import GainMask, true_profile
from sparsehinf._numerics.transient import FOR_EVER
from sparsehinf._plants.labels import counted
from sparsehinf._plots.responses import (
    FrequencyPanel,
    Panel,
    PolePanel,
    Series,
    TimePanel,
    ValuePanel,
)
from sparsehinf._request.assessment import Assessment
from sparsehinf._request.requirements.disk_margin import MarginSpec
from sparsehinf._request.requirements.gain_limit import FLAT, FrequencySpec
from sparsehinf._request.requirements.pole_region import PoleSpec
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._request.requirements.time_response import StepSpec, TimeSpec
from sparsehinf._request.scenarios import Scenario

_MOST_CASES, _MOST_SIGNALS, _MOST_OUTPUTS = 12, 60, 6
# A response is drawn until it stays within this share of its whole swing.
_SETTLED = 0.01


def spec_panels(loops: Assessment) -> Iterator[Panel]:
    if not loops.request.specs:
        raise ValueError(
            "This result has no specifications to draw. Give the design, or evaluate, subject_to=."
        )
    for spec in loops.request.specs:
        title = "\n".join(f"{m.name}: {m.value:.4g}" for m in spec.measures(loops))
        pairs = zip(loops.cases, loops.gammas, strict=True)
        unstable = sum(spec.applies_to(case.position) for case, gamma in pairs if gamma == math.inf)
        if unstable and isinstance(spec, FrequencySpec | TimeSpec):
            title += f"\n(not drawn: {counted(unstable, 'unstable case')})"
        if isinstance(spec, FrequencySpec):
            yield _frequency_panel(loops, spec, title)
        elif isinstance(spec, TimeSpec):
            yield _time_panel(loops, spec, title, None)
        elif isinstance(spec, PoleSpec):
            yield pole_panel(loops, spec, [spec], title)
        else:
            cases = [case for case in loops.cases if spec.applies_to(case.position)]
            values = [spec.measures(replace(loops, cases=[case]))[0].value for case in cases]
            limit = spec.measures(loops)[0].limit
            yield ValuePanel(title, [case.name for case in cases], np.array(values), limit)


def _stable_cases(loops: Assessment, spec: Spec) -> list[Scenario]:
    """Return those that a specification applies to; of a crowd, the first and the worst."""
    own = [k for k, case in enumerate(loops.cases) if spec.applies_to(case.position)]
    if not (stable := [k for k in own if loops.gammas[k] < math.inf]):
        raise ValueError(
            "The closed loop is unstable, so it has no such response. plot_poles() shows why. "
            "Check the sign of the gain: u = +K y here, but u = -K x in control.lqr."
        )
    if len(stable) > _MOST_CASES:
        each = {k: spec.measures(replace(loops, cases=[loops.cases[k]])) for k in stable[1:]}
        stable[1:] = sorted(each, key=lambda k: -max(m.ratio for m in each[k]))[: _MOST_CASES - 1]
    return [loops.cases[k] for k in stable]


def _unit(loops: Assessment, in_time: bool) -> str:
    unit = "sample" if loops.plants[0].dt is True else "s"
    return unit + "s" * (unit != "s") if in_time else f"rad/{unit}"


def _gain(loops: Assessment, case: Scenario, view: Any, mask: GainMask, name: str) -> Series:
    """Return a gain over all frequencies but the far asymptotes, with the crests of its ratio."""
    w, ratios = true_profile(loops.around(view, case), mask._replace(band=FLAT.band), 200)
    shown = (w > 400 * w[0]) & (w < w[-1] / 400 + 4 * view.discrete)
    return Series(name, w[shown] * mask.rate, (ratios * mask.at(w))[shown])


def _frequency_panel(loops: Assessment, spec: FrequencySpec, title: str) -> FrequencyPanel:
    mask, series = spec.mask(loops.plants[0]), []
    for case in _stable_cases(loops, spec):
        plant = loops.plants[case.position]
        series.append(_gain(loops, case, spec.view(plant), mask := spec.mask(plant), case.name))
    w = np.unique(np.concatenate([each.x for each in series]))
    w = np.unique(w.clip(*mask.band))
    limit = Series("limit", w, mask.at(w / mask.rate)) if spec.has_limit else None
    title += "\n(S - I/2, which is 1/margin)" * isinstance(spec, MarginSpec)
    return FrequencyPanel(title, series, _unit(loops, False), limit)


def sensitivity_panel(loops: Assessment, at: str) -> FrequencyPanel:
    if at not in ("controls", "measurements"):
        raise ValueError(f'at must be "controls" or "measurements", but is {at!r}.')
    spec, series = MarginSpec(at=at), []
    for case in (cases := _stable_cases(loops, spec))[:3]:
        plant = loops.plants[case.position]
        s, mask = spec.view(plant), FLAT._replace(rate=1 / plant._period)
        for letter, half in (("S", 0.5), ("T", -0.5)):
            name = letter + f", {case.name}" * (len(cases) > 1)
            series.append(
                _gain(loops, case, replace(s, H=s.H + half * np.eye(len(s.H))), mask, name)
            )
    return FrequencyPanel(f"S and T at the {at}", series, _unit(loops, False))


def _time_panel(loops: Assessment, spec: TimeSpec, title: str, end: float | None) -> TimePanel:
    cases, series, settled = _stable_cases(loops, spec), [], 1.4 * (spec.settling_time or 0)
    for case in cases:
        plant = loops.plants[case.position]
        d, z = spec.signals(plant)
        for j, trace in zip(d, spec.traces(loops, case), strict=True):
            real = trace.t < FOR_EVER**0.5
            t, final = trace.t[real] * plant._period, trace.y[-1]
            for i, y, last in zip(z, trace.y[real].T, final, strict=True):
                parts = {
                    plant.disturbance_labels[j]: len(d),
                    plant.performance_labels[i]: len(z),
                    case.name: len(cases),
                }
                name = ", ".join(part for part, count in parts.items() if count > 1)
                series.append(Series(name, t, y))
                away = np.abs(y - last)
                settled = max(settled, 1.3 * t[away > _SETTLED * away.max()].max(initial=0))
    end = end or settled or 10 * plant._period
    series = (
        sorted(series, key=lambda each: -np.abs(each.y).max())[:_MOST_SIGNALS]
        if len(series) > _MOST_SIGNALS
        else series
    )
    series = [
        Series(n, np.append(t[t <= end], end), np.append(y[t <= end], np.interp(end, t, y)))
        for n, t, y in series
    ]
    bands = []
    for _, start, centre, slope, is_band in spec.envelopes(plant) if spec.has_limit else ():
        # Where the signals have limits of their own, only what is forbidden to them all is shaded.
        up, down = (centre + sign / np.where(slope, np.abs(slope), np.nan) for sign in (1, -1))
        high = np.where(is_band | (slope > 0), up, math.inf)[slope != 0].max()
        low = np.where(is_band | (slope < 0), down, -math.inf)[slope != 0].min()
        bands.append((start * plant._period, low, high))
    return TimePanel(
        title, series, _unit(loops, True), end, bool(plant.dt and not plant._source), bands
    )


def step_panels(loops: Assessment, inputs: Any, outputs: Any, end: float | None) -> list[TimePanel]:
    """Give each of a few outputs a panel, and otherwise let all share one."""
    whole, plant = StepSpec(inputs, outputs, on=_alike(loops)), loops.plants[0]
    z = whole.signals(plant)[1]
    if len(z) > _MOST_OUTPUTS:
        return [_time_panel(loops, whole, "step responses", end)]
    each = {plant.performance_labels[i]: replace(whole, outputs=(i,)) for i in z}
    end = end or max(_time_panel(loops, spec, "", None).end for spec in each.values())
    return [
        _time_panel(loops, spec, f"step response of {name}", end) for name, spec in each.items()
    ]


def _alike(loops: Assessment) -> tuple[int, ...]:
    """Return the plants that have the first one's signals."""
    signals = [(plant.disturbance_labels, plant.performance_labels) for plant in loops.plants]
    return tuple(k for k, own in enumerate(signals) if own == signals[0])


def pole_panel(loops: Assessment, spec: PoleSpec, limits: list[PoleSpec], title: str) -> PolePanel:
    series, plant = [], loops.plants[0]
    for case in (case for case in loops.cases if spec.applies_to(case.position)):
        loop = loops.around(spec.view(loops.plants[case.position]), case).model
        A = loops.controller_in(case).loop.A if spec.of == "controller" else loop.A
        poles = np.linalg.eigvals(A) if np.isfinite(A).all() else np.zeros(0)
        series.append(
            Series(case.name if len(loops.cases) > 1 else "closed loop", poles.real, poles.imag)
        )
    title += "\n(with a Padé model of the delays)" * bool(
        loops.delay.order and spec.of != "controller"
    )
    return PolePanel(title, series, [each.region(plant) for each in limits], bool(plant.dt))
