"""Step responses, and how long they are worth watching."""

import math
import statistics
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from sparsehinf._numerics.system import Array, Loop, growth_rates

_SAMPLES, _FEWEST_STEPS = 1000, 10
_TIME_CONSTANTS, _SETTLED = 6, 0.02
_MOST_CYCLES = 25


def step(loop: Loop, duration: float, samples: int = _SAMPLES) -> tuple[Array, Array]:
    """Return times, and a column for each output, after a unit step in the loop's one input."""
    n = len(loop.A)
    held = np.block([[loop.A, loop.G], [np.zeros((1, n)), float(loop.discrete)]])
    times: Array
    if loop.discrete:
        steps = max(1, round(duration))
        stride = math.ceil(steps / samples)
        times, advance = np.arange(0, steps + 1, stride), np.linalg.matrix_power(held, stride)
    else:
        times, advance = np.linspace(0, duration, samples + 1), expm(held * duration / samples)
    states = [np.eye(n + 1)[n]]
    for _ in times[1:]:
        states.append(advance @ states[-1])
    return times, np.array(states) @ np.hstack([loop.C, loop.H]).T


def common_duration(loops: Sequence[Loop]) -> float:
    """Return a time in which most of these stable loops settle. A sluggish one does not set it."""
    each = [_settling_time(loop) for loop in loops]
    return min(max(each), 2 * statistics.median_low(each))


def _settling_time(loop: Loop) -> float:
    poles = np.linalg.eigvals(loop.A)
    rates = np.maximum(-growth_rates(poles, loop.discrete), 1e-12)
    turns = np.abs(np.angle(poles) if loop.discrete else poles.imag) / (2 * math.pi)
    longest, fewest = _TIME_CONSTANTS / rates.min(), _FEWEST_STEPS * loop.discrete
    # Ringing that lasts for much of that time would be drawn as a solid band.
    rings = (turns * _TIME_CONSTANTS > _MOST_CYCLES * rates) & (rates < 4 * rates.min())
    if rings.any():
        longest = min(longest, _MOST_CYCLES / turns[rings].min())
    times, outputs = step(loop, max(longest, fewest), _SAMPLES // 4)
    moving = np.abs(outputs - outputs[-1]).max(axis=1) > _SETTLED * np.abs(outputs).max()
    return max(1.2 * times[np.flatnonzero(moving)[-1] + 1] if moving.any() else longest, fewest)
