"""A continuous design as a computer runs it, and the longest period at which that works.

A ``result`` is untyped here, so that Result can import this module.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._controllers.gains import Gain
from sparsehinf._notices import muted
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.controller import Controller
from sparsehinf._plants.inputs import MAX_STATES, as_loop, as_number
from sparsehinf._plants.sampling import discretised
from sparsehinf._request.assessment import Assessment, assess
from sparsehinf._request.request import Request
from sparsehinf._solve.evaluation import evaluated

# A delay this near a whole number of periods is one.
_WHOLE = 1e-9
# The search begins at this share of the fastest time constant, or of the longest delay.
_FIRST, _FIRST_OF_A_DELAY = 0.05, 0.02
# It goes down by the first factor so many times, up by the second, and then bisects to the third.
_DOWN, _MOST_DOWN, _UP, _ACCURACY = 4.0, 6, 1.2, 1.005
_LOWER = 0.97
_BEYOND_NYQUIST = (
    " gamma is lower than in continuous time only because that peak lies beyond the Nyquist "
    "frequency, which a d that is constant over each period barely reaches."
)
_FOR_EVER = 300.0  # of the slowest time constant


def sampled(result: Any, dt: Any, method: Any, alpha: Any, prewarp: Any) -> Any:
    began = time.monotonic()
    _refuse_discrete(result)
    request, controller, note = _as_run(result, dt, method, alpha, prewarp)
    fields = evaluated(request, controller, began)
    found = type(result)(**fields)
    if found.gamma == math.inf:
        message = f"Sampled every {dt:g} s, the loop is unstable. Sample faster."
        message = message if result.gamma < math.inf else result.message
    else:
        missed = [v.name for v in found._loops.verdicts(found._claims) if v.passed is False]
        verdict = f"misses {', '.join(missed)}" if missed else "meets the request"
        rest = found.message.removeprefix(found.status.advice)
        message = f"Sampled every {dt:g} s, the controller {verdict}.{rest}"
        w = result._loops.peaks[result._loops.gammas.argmax()].frequency
        message += _BEYOND_NYQUIST * (w * dt > math.pi and found.gamma < _LOWER * result.gamma)
    return found._with(message=message + note, settings={**found.settings, "sampled_by": method})


def _refuse_discrete(result: Any) -> None:
    if result.plant.dt:
        raise ValueError(
            f"This result is in discrete time already, at dt={result.plant.dt}. Sample the result "
            "of a continuous design."
        )


def _as_run(
    result: Any, dt: Any, method: Any, alpha: Any, prewarp: Any
) -> tuple[Request, Controller, str]:
    """Return the request on the held plants, the discrete controller, and a note for the user."""
    request, dt, note = result._request, as_number(dt, "dt", positive=True), ""
    loop = as_loop(discretised(result.controller(), dt, method, alpha, prewarp, "controller"))
    delays = np.broadcast_to(request.delay, result.pattern.shape) / dt
    # A measurement is read early by the least delay of its links.
    least = np.where(result.pattern, delays, np.inf).min(0)
    least = np.where(np.isfinite(least), least, 0)
    lags = least - np.floor(least + _WHOLE)
    lags *= lags > _WHOLE
    whole = np.ceil(delays - lags - _WHOLE).clip(min=0) * result.pattern
    if whole.max() > MAX_STATES:
        raise ValueError(
            f"At dt={dt:g}, the delay is {whole.max():.0f} periods, which needs as many states; "
            f"the limit is {MAX_STATES}. Choose a longer period."
        )
    if (result.pattern & (whole + lags - delays > 1e3 * _WHOLE)).any():
        note = " Delays that differ among a measurement's links are rounded up to whole periods."
    if request.origins and not request.uncertain:
        note += " Without build, only the saved values of the uncertain parameters were tried."
    plants = tuple(plant._held(dt, lags * dt) for plant in request.plants)
    for spec in request.specs:
        for position in spec.on or range(len(plants)):
            spec.refuse(plants[position], 0.0, None)
    request = replace(
        request,
        **{"plants": plants, "delay": whole * dt if whole.any() else 0.0, "pade_order": 0},
        **{"form": Gain(), "max_gain": None, "weights": None, "is_baseline": True},
        gamma_weight=1.0,
        sparsity_weight=0.0,
    )
    return request, Controller.of(loop, dt), note


def longest_period(result: Any, method: Any, loss: Any) -> float:
    _refuse_discrete(result)
    allowed = math.inf if loss is None else result.objective * (1 + as_number(loss, "loss"))
    poles = np.linalg.eigvals(np.nan_to_num(result._loops.closed(result._loops.cases[0]).A))
    speeds, delay = np.abs(poles[poles != 0]), float(np.max(result._request.delay))
    first = max(_FIRST / speeds.max(initial=result.plant._typical_rate), _FIRST_OF_A_DELAY * delay)
    discretised(result.controller(), first, method, None, None, "controller")

    def is_within(loops: Assessment) -> bool:
        return (loops.objective if loops.request.objectives else loops.gamma) <= allowed

    def on_the_cases(dt: float) -> bool:
        try:
            loops = assess(*_as_run(result, dt, method, None, None)[:2])
            return not loops.fault() and is_within(loops)
        except ValueError:  # such as a band beyond the Nyquist frequency
            return False

    def in_full(dt: float) -> bool:
        if not on_the_cases(dt):
            return False
        found = sampled(result, dt, method, None, None)
        verdicts = found._loops.verdicts(found._claims)
        is_robust = found.worst_gamma < math.inf or not result._request.gain_tolerance
        return (
            is_robust and is_within(found._loops) and all(v.passed is not False for v in verdicts)
        )

    with computing(), muted():
        tries = 2 if delay else _MOST_DOWN
        end = _FOR_EVER / speeds.min(initial=result.plant._typical_rate)
        period = _last(on_the_cases, first, tries, end)
        # The searches for worse members and for errors in the gains are too slow for every trial.
        searches = result._request.uncertain or result._request.gain_tolerance
        if searches and period and not in_full(top := min(period, end)):
            return _last(in_full, top / _UP, tries, top)
        return period


def _last(holds: Callable[[float], bool], low: float, tries: int, end: float) -> float:
    """Return a period of three digits at which a test holds, just before the first that fails."""

    def rounded(dt: float) -> float:
        return float(f"{dt:.3g}")

    high = math.inf
    while not holds(low := rounded(low)):
        if not (tries := tries - 1):
            return 0.0
        low, high = low / _DOWN, low
    while high > low * _ACCURACY:
        trial = rounded(low * _UP if high == math.inf else math.sqrt(low * high))
        if trial in (low, high):
            break
        low, high = (trial, high) if holds(trial) else (low, trial)
        if low > end:
            return math.inf
    return low
