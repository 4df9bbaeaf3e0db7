"""The disturbance that a closed loop amplifies most, as a signal to simulate."""

import math
from dataclasses import dataclass

import numpy as np

from sparsehinf._numerics.norm import peak, response
from sparsehinf._numerics.resolvent import Resolvent
from sparsehinf._numerics.system import Array, Loop, growth_rate
from sparsehinf._plants.frozen import Rebuilt, frozen_copy

# Simulators join samples by straight lines, which at this rate loses 0.08% of a sine's amplitude.
_SAMPLES_A_CYCLE = 64
_MIN_CYCLES = 10
_TIME_CONSTANTS = 12
_MIN_SAMPLES, _MAX_SAMPLES = 200, 20_000
_NEAR_PEAK = 0.999


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WorstCase(Rebuilt):
    """The disturbance d(t) = Re(direction · exp(jωt)) that the closed loop amplifies by γ.

    In the steady state, the root mean square of z is γ times that of d.

    Attributes
    ----------
    gamma : float
        The H∞ norm.
    frequency : float
        The peak frequency in rad/s (rad/sample if ``dt=True``). It is 0 if a constant is worst.
        It is inf if γ is only approached as the frequency grows.
    signal_frequency : float
        The ω of the signal. It equals `frequency` unless that is inf; it is then a frequency at
        which the gain is within 0.1% of γ.
    direction : ndarray
        A complex unit vector with the size and phase of each disturbance.
    time : ndarray
        Evenly spaced times: long enough for the transient to die, up to 20,000 steps.
    inputs : ndarray
        The real signal, with a row for each disturbance and a column for each time.
    initial_state : ndarray
        The state from which the response has no transient.
    """

    gamma: float
    frequency: float
    signal_frequency: float
    direction: Array
    time: Array
    inputs: Array
    initial_state: Array

    def __post_init__(self) -> None:
        for name in ("direction", "time", "inputs", "initial_state"):
            vars(self)[name] = frozen_copy(getattr(self, name), None)

    def __repr__(self) -> str:
        return (
            f"<WorstCase: gamma={self.gamma:.6g} at {self.frequency:.6g} rad/s, "
            f"{len(self.time)} samples up to t={self.time[-1]:.4g}>"
        )


def worst_case(loop: Loop, period: float) -> WorstCase:
    gamma, frequency = peak(loop)
    if gamma == math.inf:
        raise ValueError(
            "The closed loop is unstable, so no disturbance is the worst. Check the sign of the "
            "gain: u = +K y here, but u = -K x in control.lqr."
        )
    w = frequency if frequency < math.inf else _high_frequency(loop, gamma)
    direction = _direction(loop, w)
    time = _times(loop, w)
    s = np.exp(1j * w) if loop.discrete else 1j * w
    state = Resolvent(loop.A, loop.G, np.eye(len(loop.A)))(np.array([s]))[0] @ direction
    return WorstCase(
        gamma=gamma,
        frequency=frequency / period,
        signal_frequency=w / period,
        direction=direction,
        time=time * period,
        inputs=np.outer(direction, np.exp(1j * w * time)).real,
        initial_state=state.real,
    )


def _high_frequency(loop: Loop, gamma: float) -> float:
    """Return a frequency beyond the poles at which the gain is close to its limit."""
    w = float(np.abs(np.linalg.eigvals(loop.A)).max())
    while np.linalg.norm(response(loop, [w])[0], 2) < _NEAR_PEAK * gamma:
        w *= 2
    return w


def _direction(loop: Loop, w: float) -> Array:
    T = response(loop, [w])[0]
    if w == 0 or (loop.discrete and w == math.pi):  # here a signal has no phase to choose
        T = T.real
    v = np.linalg.svd(T, full_matrices=False)[2][0].conj().astype(complex)
    largest = v[np.abs(v).argmax()]
    return v * (abs(largest) / largest)


def _times(loop: Loop, w: float) -> Array:
    settling = _TIME_CONSTANTS / -growth_rate(loop.A, loop.discrete)
    cycle = 2 * math.pi / w if w else 0.0
    if loop.discrete:
        steps = max(settling, _MIN_CYCLES * cycle, _MIN_SAMPLES)
        return np.arange(math.ceil(min(steps, _MAX_SAMPLES)) + 1.0)
    if not w:
        return np.linspace(0, settling, 5 * _MIN_SAMPLES + 1)
    cycles = math.ceil(min(max(settling / cycle, _MIN_CYCLES), _MAX_SAMPLES // _SAMPLES_A_CYCLE))
    return np.linspace(0, cycles * cycle, cycles * _SAMPLES_A_CYCLE + 1)
