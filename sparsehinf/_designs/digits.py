"""How many digits a controller's gains need, so that typing them in gives the design."""

import math
from dataclasses import replace

import numpy as np

from sparsehinf._designs.loops import Loops
from sparsehinf._designs.verification import gain_checks
from sparsehinf._designs.workers import computing
from sparsehinf._numerics.system import Array
from sparsehinf._problem.controllers.law import Law

FEWEST, EXACT = 4, 17
_DRIFT = 1e-3
# The work of one trial, in cubed states, up to which every count of digits is tried, or a few.
_SMALL, _LARGE = 2e6, 2e7
_FEW_TRIALS = (6, 10)
_OVERHEAD = 25  # in states


def spelt(gain: float, digits: int, sign: str = "+") -> str:
    return f"{gain:{sign}.{digits}g}" if digits < EXACT else f"{float(gain):{sign}}"


def digits_needed(loops: Loops, gamma: float, worst_gamma: float) -> int:
    """Return the fewest digits found to keep γ and the requests. What is not tried is exact."""
    if gamma == math.inf:
        return FEWEST
    work = len(loops.cases) * (len(loops.closed(loops.cases[0]).A) + _OVERHEAD) ** 3
    trials = range(EXACT) if work <= _SMALL else _FEW_TRIALS if work <= _LARGE else ()
    # The search for the worst error is not repeated, so its slope stands in for it.
    tolerance, room = loops.settings.get("gain_tolerance"), float(loops.bounds.max()) - worst_gamma
    slope = (worst_gamma - gamma) / tolerance if tolerance and room >= 0 else 0.0
    for digits in trials:
        if digits < FEWEST or (slope and slope * 10.0 ** (1 - digits) > room):
            continue
        rounded = replace(loops, law=_rounded(loops.law, digits))
        with computing():
            if np.array_equal(rounded.law.K, loops.law.K) or _serves(rounded, loops, gamma):
                return digits
    return EXACT


def _rounded(law: Law, digits: int) -> Law:
    def typed(values: Array | float) -> Array:
        result = np.array(values)
        result[result != 0] = [float(spelt(value, digits)) for value in result[result != 0]]
        return result

    if law.parameters:
        return Law.pid({name: typed(value) for name, value in law.parameters.items()}, law.period)
    return replace(law, K=typed(law.K))


def _serves(rounded: Loops, loops: Loops, gamma: float) -> bool:
    # A fixed gain is the user's own number, so it need not be printed in full.
    pairs = zip(gain_checks(loops), gain_checks(rounded), strict=True)
    if any(old.passed and not new.passed and old.name != "fixed" for old, new in pairs):
        return False
    highest = 0.0
    for case in loops.cases:
        bound = loops.bounds[case.position] if gamma <= loops.bounds.max() else math.inf
        highest = max(highest, norm := rounded.true(case).peak.gamma)
        if norm > min(bound, gamma * (1 + _DRIFT)):
            return False
    return highest >= gamma * (1 - _DRIFT) and rounded.decays()
