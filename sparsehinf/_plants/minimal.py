"""Remove the modes that neither z nor y sees, and check that the response stays."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvals, qr_multiply, solve_triangular

from sparsehinf._numerics.system import Array, System
from sparsehinf._numerics.unobservable import barely_seen, elimination, unseen
from sparsehinf._plants.labels import abridged, counted
from sparsehinf._plants.scaling import equilibrate

# The response may change by these shares: without a tolerance, and far above one.
_EXACT, _LOOSE = 1e-6, 0.02
_FAR_ABOVE = 100
# Modes that a tolerance removes are this many times slower than the next.
_GAP = 10
_PROBES = 16
# A mode this faint is taken for hidden. If the response then changes, the next level is tried.
_ROUND_OFF = (1e-10, 1e-12, 1e-14)
# Entries that were written with few digits may be off by this share.
_ROUNDING = 1e-3


class Reduction(NamedTuple):
    """The ``system`` on the states ``kept``, and the eigenvalues that went.

    Under a tolerance, the response differs by the share ``change`` above the frequency ``lowest``.
    """

    system: System
    kept: Array
    modes: Array
    change: float = 0.0
    lowest: float = 0.0


class _Scaled(NamedTuple):
    """A with a norm of at most 1, unit rows for [z; y], and the units of x and of rates."""

    A: Array
    C: Array
    states: Array
    rate: float


def without_hidden_modes(system: System, tol: float = 0.0) -> Reduction:
    """Remove what is hidden exactly, and what rounding shows within `tol` of rest."""
    scaled = _scaled(system)
    for threshold in _ROUND_OFF:
        exact = unseen(scaled.A, scaled.C, threshold)
        if exact.shape[1] == system.nstates:
            raise ValueError(
                "Neither z nor y sees any state, so none would be left. Check C and Cy."
            )
        found = _without(system, scaled, exact)
        speeds = np.abs(found.modes - system.discrete) / scaled.rate
        lowest = speeds[speeds > 0].min(initial=1e-3)
        if not exact.size or (change := _change(system, scaled, found, lowest)) <= _EXACT:
            return (tol and _loosely_reduced(system, scaled, exact, tol / scaled.rate)) or found
    raise ValueError(
        f"Removing the modes that seem hidden would change the response by {change:.2g} of its "
        "size, so this model is too badly conditioned. Take them out of its equations instead."
    )


def _loosely_reduced(
    system: System, scaled: _Scaled, exact: Array, radius: float
) -> Reduction | None:
    """Remove the most modes within `radius` that rounding explains and the response can spare."""
    kept, projection = elimination(exact)
    A, C = projection @ scaled.A[:, kept], scaled.C[:, kept]
    speeds = np.sort(np.abs(eigvals(A)))
    following = np.append(speeds[1:], 1.0)
    # However large the radius, it stops where rounding could reach, and at a gap in the speeds.
    is_slow = speeds <= min(radius, _ROUNDING)
    gaps = np.flatnonzero(is_slow & (following > np.maximum(_GAP * speeds, 1e-12)))
    if not gaps.size:
        return None
    inner, outer = max(speeds[gaps[-1]], 1e-16), following[gaps[-1]]
    radius, lowest = min(radius, math.sqrt(inner * outer)), min(_FAR_ABOVE * radius, outer)
    # A slow mode that is real looks the same in the response. So ask for a sign of rounding: the
    # mode is slow only because large entries cancel, or it is faint in the user's own units.
    rounded = A * (1 + _ROUNDING * np.random.default_rng(0).uniform(-1, 1, A.shape))
    cancelling = np.sum(speeds <= radius) - np.sum(np.abs(eigvals(rounded)) <= radius)
    outputs = _unit_rows(np.vstack([system.C, system.Cy]))[:, kept]
    for V in barely_seen(A, C, radius, lowest):
        own = np.linalg.qr(scaled.states[kept, None] * V)[0]
        is_rounding = V.shape[1] <= cancelling or np.abs(outputs @ own).max() < _ROUNDING
        if is_rounding and V.shape[1] < len(A):
            both = np.hstack([exact, np.eye(system.nstates)[:, kept] @ V])
            found = _without(system, scaled, np.linalg.qr(both)[0])
            if (change := _change(system, scaled, found, lowest)) <= _LOOSE:
                return found._replace(change=change, lowest=lowest * scaled.rate)
    return None


def _unit_rows(M: Array) -> Array:
    lengths = np.hypot.reduce(np.abs(M), 1, keepdims=True)
    return M / np.where(lengths > 0, lengths, 1.0)


def _scaled(system: System) -> _Scaled:
    states = equilibrate(system).states
    A, _, C = _in_units(system, states)
    # The round-off of a sampled A is that of the identity, however small the increment.
    rate = max(float(np.linalg.norm(A, 2)), 1e-4 * system.discrete) or 1.0
    return _Scaled(A / rate, _unit_rows(C), states, rate)


def _in_units(s: System, states: Array) -> tuple[Array, Array, Array]:
    """Return the plant from [d, u] to [z, y]. In discrete time, A gives the increment."""
    A = (s.A - s.discrete * np.eye(s.nstates)) * states / states[:, None]
    return A, np.hstack([s.G, s.B]) / states[:, None], np.vstack([s.C, s.Cy]) * states


def _without(system: System, scaled: _Scaled, V: Array) -> Reduction:
    kept, projection = elimination(V)
    projection = scaled.states[kept, None] * projection / scaled.states

    def projected(M: Array) -> Array:
        # What is left of terms that cancel would pass for a weak coupling.
        product = projection @ M
        return np.where(np.abs(product) > 1e-13 * (np.abs(projection) @ np.abs(M)), product, 0)

    s, block = system, V.T @ scaled.A @ V
    A, B, G = projected(s.A[:, kept]), projected(s.B), projected(s.G)
    modes, noise = np.linalg.eigvals(block), 1e-13 + 1e-7 * np.linalg.norm(block)
    real, imaginary = (np.where(abs(part) > noise, part, 0) for part in (modes.real, modes.imag))
    modes = (real + 1j * imaginary) * scaled.rate + s.discrete
    return Reduction(replace(s, A=A, B=B, G=G, C=s.C[:, kept], Cy=s.Cy[:, kept]), kept, modes)


def _change(system: System, scaled: _Scaled, found: Reduction, lowest: float) -> float:
    """Return the largest relative change in an output's response, from `lowest` up."""
    A, B, C = _in_units(system, scaled.states)
    A_new, B_new, C_new = _in_units(found.system, scaled.states[found.kept])
    # A few random mixtures of the inputs, or of the states, measure a row as well as all would.
    rng, lengths = np.random.default_rng(0), np.where(B.any(axis=0), np.linalg.norm(B, axis=0), 1)
    inputs, kicks = (rng.normal(size=(len(M), _PROBES)) / _PROBES**0.5 for M in (B.T, A))
    inputs /= lengths[:, None]
    changes = []
    # The points lie a little off the axis, where undamped modes have their poles.
    for speed in np.geomspace(lowest, 1, 2 + math.ceil(-2 * math.log10(lowest))):
        point = (0.05 + 1j) * speed * scaled.rate
        x, kicked = np.hsplit(_resolved(A, point, np.hstack([B @ inputs, kicks])), 2)
        after = C_new @ _resolved(A_new, point, B_new @ inputs)
        # Round-off in A leaves the plant's own response this uncertain.
        noise = np.linalg.norm(C @ kicked, axis=1) * np.linalg.norm(x)
        noise *= _ROUND_OFF[-1] * (scaled.rate + system.discrete)
        size, error = (np.linalg.norm(M, axis=1) for M in (C @ x, after - C @ x))
        changes.append(np.maximum(error - noise, 0) / np.maximum(size + noise, 1e-300))
    return float(np.max(changes))


def _resolved(A: Array, point: complex, B: Array) -> Array:
    """Return (point − A)⁻¹ B by QR. On a long ring, the pivots of LU grow exponentially."""
    rotated, R = qr_multiply(point * np.eye(len(A)) - A, B.T, conjugate=True)
    return solve_triangular(R, rotated.T)


def describe(found: Reduction, states: Sequence[str], period: float) -> str:
    if not found.modes.size:
        return "Removed nothing. For a mode that rounding has moved off zero, give or raise tol."
    modes = [spelt(mode) for mode in found.modes if mode.imag >= 0]
    gone = [states[i] for i in np.setdiff1d(range(len(states)), found.kept)]
    text = (
        f"Removed {counted(len(gone), 'mode')} that neither z nor y sees, at {abridged(modes, 6)}."
        f"\nDropped {abridged(gone, 6)}; states that moved along are now relative."
    )
    if found.lowest:
        where = f"Above {found.lowest / period:.2g} rad/s"
        text += f"\n{where}, the response changes by about {found.change:.1g} of its size."
    return text


def removing_tolerance(system: System, eigenvalue: complex, period: float) -> float | None:
    """Return a round `tol` for `Plant.minimal` that is seen to remove this mode, if any does."""
    rate, speed = _scaled(system).rate, abs(eigenvalue - system.discrete)
    radii = [r for r in (2 * speed, 1e-4 * rate) if 1e-12 * rate < r < 1e-2 * rate and r > speed]
    for tol in (0.0, *(10.0 ** math.ceil(math.log10(radius / period)) for radius in radii)):
        with suppress(ValueError):
            modes = without_hidden_modes(system, tol * period).modes
            if (np.abs(modes - eigenvalue) <= 1e-5 * rate).any():
                return tol
    return None


def spelt(eigenvalue: complex) -> str:
    return f"{eigenvalue.real:.6g}" + (f" ± {abs(eigenvalue.imag):.6g}j" if eigenvalue.imag else "")
