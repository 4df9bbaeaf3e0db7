"""How many digits a controller's gains need, so that typing them in gives the design."""

import math
from dataclasses import replace

import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.controller import Controller
from sparsehinf._request.assessment import Assessment, assess

FEWEST, EXACT = 4, 17
_DRIFT = 1e-3
# The work of one trial, in cubed states, up to which every count of digits is tried, or a few.
_SMALL, _LARGE = 2e6, 2e7
_FEW_TRIALS = (6, 10)
_OVERHEAD = 25  # in states


def spelt(gain: float, digits: int, sign: str = "+") -> str:
    return f"{gain:{sign}.{digits}g}" if digits < EXACT else f"{float(gain):{sign}}"


def digits_needed(loops: Assessment, gamma: float, worst_gamma: float) -> int:
    """Return the fewest digits found to keep γ and the requests. What is not tried is exact."""
    if gamma == math.inf:
        return FEWEST
    work = len(loops.cases) * (len(loops.closed(loops.cases[0]).A) + _OVERHEAD) ** 3
    trials = range(EXACT) if work <= _SMALL else _FEW_TRIALS if work <= _LARGE else ()
    # The search for the worst error is not repeated, so its slope stands in for it.
    tolerance, room = loops.request.gain_tolerance, loops.request.gamma.limit - worst_gamma
    slope = (worst_gamma - gamma) / tolerance if tolerance and room >= 0 else 0.0
    for digits in trials:
        if digits < FEWEST or (slope and slope * 10.0 ** (1 - digits) > room):
            continue
        rounded = assess(loops.request, _rounded(loops.controller, digits))
        with computing():
            is_same = np.array_equal(rounded.controller.K, loops.controller.K)
            if is_same or _serves(rounded, loops, gamma):
                return digits
    return EXACT


def _rounded(controller: Controller, digits: int) -> Controller:
    def typed(values: Array | float) -> Array:
        result = np.array(values)
        result[result != 0] = [float(spelt(value, digits)) for value in result[result != 0]]
        return result

    if controller.parameters:
        return controller.rebuilt({name: typed(v) for name, v in controller.parameters.items()})
    return replace(controller, K=typed(controller.K))


def _serves(rounded: Assessment, loops: Assessment, gamma: float) -> bool:
    if not abs(rounded.gamma - gamma) <= _DRIFT * gamma:
        return False
    # A fixed gain is the user's own number, so it need not be printed in full.
    failed = {each.name for each in rounded.verdicts() if each.passed is False} - {"fixed"}
    return not (failed and any(each.passed and each.name in failed for each in loops.verdicts()))
