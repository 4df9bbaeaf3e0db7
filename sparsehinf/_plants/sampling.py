"""Take a plant to discrete time, and warn where that makes it another problem."""

import math
from typing import Any

import control
import numpy as np

from sparsehinf._notices import warn
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import as_loop, as_number
from sparsehinf._plants.labels import abridged

_HOLDS = ("zoh", "foh", "impulse")
# The others all put (z − 1)/(dt (α z + 1 − α)) for s.
_ALPHAS = {"tustin": 0.5, "bilinear": 0.5, "euler": 0.0, "forward_diff": 0.0, "backward_diff": 1.0}
_METHODS = (*_HOLDS, *_ALPHAS, "gbt")
# In Nyquist frequencies: a pole that is far too fast, and the band in which gains are compared.
_FAR, _BAND = 10, np.array([0.03, 0.1, 0.3])
_OVERSTATED = 2
_REMEDY = (
    'Use method="tustin", or sample the system and its weights apart before you join them, the '
    'weights by "tustin".'
)


def sampled(
    sys: control.StateSpace, dt: Any, method: Any, alpha: Any, prewarp: Any
) -> control.StateSpace:
    found = discretised(sys, dt, method, alpha, prewarp, "plant")
    if method in ("zoh", "impulse"):
        _warn_of_fast_poles(sys, found, method)
    elif (alpha := _alpha(method, alpha)) is not None and alpha < 0.5:
        _warn_of_lost_stability(sys.A, found.dt, alpha, method)
    return found


def discretised(
    sys: control.StateSpace, dt: Any, method: Any, alpha: Any, prewarp: Any, what: str
) -> control.StateSpace:
    dt = as_number(dt, "dt", positive=True)
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"Unknown method {method!r:.40}. Use {', '.join(map(repr, _METHODS))}.")
    alpha = _alpha(method, alpha)
    if prewarp is not None:
        prewarp = _prewarp(prewarp, alpha, dt)
    if not sys.nstates:
        return control.StateSpace(sys.A, sys.B, sys.C, sys.D, dt)
    try:
        with np.errstate(all="ignore"):
            found = sys.sample(dt, method, alpha, prewarp)
    except np.linalg.LinAlgError:
        found = None
    if found is None or not np.isfinite(found.A).all():
        raise ValueError(
            f"At dt={dt:g}, {method!r} sends an unstable pole of this {what} to infinity. Sample "
            "faster."
        )
    return found


def _alpha(method: str, alpha: Any) -> float | None:
    if method != "gbt":
        if alpha is not None:
            raise ValueError(f'alpha belongs to method="gbt", not {method!r}. Leave it out.')
        return _ALPHAS.get(method)
    if alpha is None or (alpha := as_number(alpha, "alpha")) > 1:
        raise ValueError(
            f'method="gbt" needs an alpha from 0 to 1, but it is {alpha}. Pass 0 for Euler\'s '
            "method, 0.5 for Tustin's, or 1 for backward differences."
        )
    return alpha


def _prewarp(value: Any, alpha: float | None, dt: float) -> float:
    if alpha != 0.5:
        raise ValueError('prewarp_frequency needs method="tustin", or "gbt" with alpha=0.5.')
    frequency = as_number(value, "prewarp_frequency", positive=True)
    if frequency >= math.pi / dt:
        raise ValueError(
            f"prewarp_frequency must be below the Nyquist frequency, {math.pi / dt:.4g} rad/s, "
            f"but is {frequency:g}. Lower it, or sample faster."
        )
    return frequency


def _warn_of_fast_poles(sys: control.StateSpace, found: control.StateSpace, method: str) -> None:
    dt, nyquist = found.dt, math.pi / found.dt
    if np.linalg.norm(sys.A, 1) * dt <= 1:  # this bounds the poles, and costs far less
        return
    poles = np.linalg.eigvals(sys.A)
    speed = np.abs(poles).max() / nyquist
    factor, path = _overstatement(sys, found) if speed * math.pi > 1 else (1.0, "")
    if factor > _OVERSTATED:
        fast = poles[np.abs(poles) * dt > 1]
        harm = f"That makes the gain {path} {factor:.3g} times too high, and so can distort γ."
    elif speed > _FAR:
        fast = poles[np.abs(poles) > _FAR * nyquist]
        harm = (
            "That can distort γ if the pole is a weight's or a resonance; a fast lag is harmless."
        )
    else:
        return
    warn(
        f"This plant has {_named(fast)}, {'up to ' * (len(fast) > 1)}{speed:.3g} times the Nyquist "
        f"frequency of {nyquist:.4g} rad/s. {method!r} samples every input and output, those of "
        f"the weights too, so it misses what happens between samples. {harm} {_REMEDY}"
    )


def _overstatement(sys: control.StateSpace, found: control.StateSpace) -> tuple[float, str]:
    """Return the most that sampling raises a gain with a direct term, and which gain that is.

    A fast pole cancels most of such a term at once, but the samples show it for a whole period.
    """
    if not sys.D.any():
        return 1.0, ""
    try:
        true, held = (
            np.abs(response(as_loop(each), math.pi * _BAND / period)).max(axis=0)
            for each, period in ((sys, found.dt), (found, 1))
        )
    except np.linalg.LinAlgError:  # an undamped pole at one of these frequencies
        return 1.0, ""
    factors = np.divide(held, true, out=np.ones(true.shape), where=(sys.D != 0) & (true > 0))
    i, j = np.unravel_index(factors.argmax(), factors.shape)
    return float(factors[i, j]), f"from {sys.input_labels[j]} to {sys.output_labels[i]}"


def _warn_of_lost_stability(A: Array, dt: float, alpha: float, method: str) -> None:
    poles = np.linalg.eigvals(A)
    damped = poles[poles.real < -1e-8 * np.abs(poles).max()]
    longest = -2 * damped.real / ((1 - 2 * alpha) * np.abs(damped) ** 2)  # periods with |z| < 1
    if (longest <= dt).any():
        warn(
            f"This plant has {_named(damped[longest <= dt])}, which {method!r} makes unstable at "
            f'dt={dt:g}. Use method="tustin", or a dt below {longest.min():.3g}.'
        )


def _named(poles: Array) -> str:
    upper = sorted(poles[poles.imag >= 0], key=abs, reverse=True)
    texts = [f"{p.real:.4g}" + (f" +/- {p.imag:.4g}j" if p.imag else "") for p in upper]
    return f"{'poles' if len(poles) > 1 else 'a pole'} at {abridged(texts, 3)}"
