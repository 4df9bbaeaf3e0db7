"""The H∞ norm by level sets, with Newton's method on each peak.

The search climbs the most promising peak, then asks a Hamiltonian matrix whether the
response exceeds that height anywhere. Usually it does not, and one eigenvalue problem is all
it takes. Every value reported is a singular value of the response, solved for directly.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.crossings import (
    STIFF,
    bilinear,
    level_roots,
    needs_pencil,
    nominate,
    reciprocal,
)
from sparsehinf._numerics.resolvent import Resolvent
from sparsehinf._numerics.system import (
    EPS,
    MANY_STATES,
    Array,
    Loop,
    largest_entry,
    shuffled,
    spectral_norm,
)

_ROUND_OFF = 4 * EPS
# Up to this many states, exact gains at all trial frequencies cost less than estimates.
_SMALL = 14
_MAX_LEVELS, _MANY_FREQUENCIES = 60, 32
_MAX_NEWTON_STEPS = 60
# Nearer its direct term than this, a large loop has hundreds of crossings, and is left unresolved.
_ABOVE_DIRECT = 1 + 1e-6


class Peak(NamedTuple):
    """The H∞ norm and a frequency that attains it: nan if unstable, inf if only H does."""

    gamma: float
    frequency: float


_UNSTABLE = Peak(math.inf, math.nan)


def response(loop: Loop, frequencies: ArrayLike) -> Array:
    """Return the response from d to z at each frequency, with shape (k, nz, nd)."""
    loop, frequencies = shuffled(loop), np.asarray(frequencies, dtype=float).ravel()
    values = np.full((len(frequencies), *loop.H.shape), loop.H, complex)
    finite = np.flatnonzero(np.isfinite(frequencies))
    batch, solved = max(1, 200_000 // max(loop.A.size, 1)), _solver(loop)
    for start in range(0, len(finite), batch):
        chosen = finite[start : start + batch]
        values[chosen] = solved(frequencies[chosen])
    return values


def _solver(loop: Loop) -> Callable[[Array], Array]:
    resolvent = Resolvent(*loop[:3])
    return lambda frequencies: resolvent(_points(frequencies, loop.discrete)) + loop.H


def peak(
    loop: Loop, budget: Budget = UNLIMITED, *, tol: float = 1e-10, near: float | None = None
) -> Peak:
    """Return the H∞ norm to the relative tolerance ``tol``, and where it is attained.

    A ``tol`` of inf climbs only the most promising peak, or the one ``near`` a frequency.
    """
    A, G, C, H, discrete = shuffled(loop)
    sizes = [largest_entry(M) for M in (A, G, C, H)]
    if not math.isfinite(sum(sizes)):
        return _UNSTABLE
    if not len(A):
        return Peak(spectral_norm(H), 0.0)
    with np.errstate(all="ignore"):
        if H.shape[1] > H.shape[0]:
            A, G, C, H = A.T, C.T, G.T, H.T
        A, _, _, scale, _ = lapack.dgebal(A, scale=1)
        G, C = G / scale[:, None], C * scale
        # Powers of two bring time and signals near 1 without error, so squares cannot overflow.
        rate = 1.0 if discrete else _power_of_two(np.abs(A).max())
        into, out = (_power_of_two(largest_entry(M)) for M in (G, C))
        unit = max(into * out / rate, _power_of_two(sizes[3]) if sizes[3] else 0.0)
        if not 0 < unit < math.inf:
            unit = 1.0
        scaled = Loop(A / rate, G / into, C * (into / rate / unit), H / unit, discrete)
        try:
            curve = _Curve(scaled, budget, with_modes=near is None or tol < math.inf)
            if not curve.stable:
                return _UNSTABLE
            if not (sizes[1] and sizes[2]):
                return Peak(spectral_norm(H), 0.0)
            found = _highest_peak(curve, tol, None if near is None else near / rate)
        except np.linalg.LinAlgError:  # a pole on the axis, to working precision
            return _UNSTABLE
    return Peak(found.gamma * unit, found.frequency * rate)


def _power_of_two(size: float) -> float:
    return math.ldexp(0.5, math.frexp(size)[1])


def _points(frequencies: Array, discrete: bool) -> Array:
    return np.exp(1j * frequencies) if discrete else 1j * frequencies


class _Curve:
    """The largest singular value against frequency, for a loop with no more inputs than outputs."""

    def __init__(self, loop: Loop, budget: Budget, with_modes: bool) -> None:
        self.loop, self.budget = loop, budget
        A, self.discrete = loop.A, loop.discrete
        self.has_modes = with_modes and len(A) > _SMALL
        real, imaginary, _, self._vectors, info = lapack.dgeev(
            A, compute_vl=0, compute_vr=self.has_modes, lwork=64 * len(A) + 4200
        )
        self.poles = real + 1j * imaginary
        sizes = np.abs(self.poles)
        margins = 1 - sizes if self.discrete else -real
        self.stable = not info and bool((margins > _ROUND_OFF * sizes).all())
        self.top = math.pi if self.discrete else math.inf
        self._solved = _solver(loop)
        self._identity = np.eye(len(A), dtype=complex, order="F")
        A, G, C, H = (np.asfortranarray(M, dtype=complex) for M in loop[:4])
        self._complex = Loop(A, G, C, H, self.discrete)

    def first_guesses(self) -> Array:
        poles = self.poles[self.poles.imag >= 0]
        if self.discrete:
            poles = np.log(poles + 1e-3 * (poles == 0))
        resonant = np.abs(poles.imag) > np.abs(poles.real)
        guesses = np.where(resonant, np.abs(poles.imag), 0.93 * np.abs(poles))
        return np.minimum(guesses, 0.97 * self.top, where=~resonant, out=guesses)

    def estimates(self, frequencies: Array) -> Array:
        """Rank frequencies by power iteration on the modal form, all of them at once."""
        G, C = self._modal_form
        H = self.loop.H.astype(G.dtype) if self.loop.H.any() else None
        weights = 1 / (_points(frequencies, self.discrete) - self.poles[:, None])
        # The most excited mode supplies the first direction.
        excited = np.abs(weights) * np.sqrt(_column_squares(G.T) * _column_squares(C))[:, None]
        d = G[excited.argmax(0)].conj().T
        d = d / np.sqrt(_column_squares(d) + 1e-300) + 0.1 / len(d) * np.cos(np.c_[: len(d)])
        d, weights = d.astype(G.dtype), weights.astype(G.dtype)
        sizes, alive = np.zeros(len(frequencies)), np.arange(len(frequencies))
        for remaining in range(0 if len(d) == 1 else 3, -1, -1):
            self.budget.check()
            d /= np.sqrt(_column_squares(d))
            z = C.dot(weights * G.dot(d)) + (0 if H is None else H.dot(d))
            sizes[alive] = np.nan_to_num(np.sqrt(_column_squares(z)))
            if remaining:
                if len(alive) > _MANY_FREQUENCIES:  # the lower half drops out
                    higher = np.argsort(sizes[alive])[len(alive) // 2 :]
                    alive, z, weights = alive[higher], z[:, higher], weights[:, higher]
                back = z.conj()
                d = (G.T.dot(weights * C.T.dot(back)) + (0 if H is None else H.T.dot(back))).conj()
        return sizes

    @cached_property
    def _modal_form(self) -> tuple[Array, Array]:
        V, upper = self._vectors, np.flatnonzero(self.poles.imag > 0)
        G = lapack.dgesv(V, self.loop.G)[2].astype(complex)
        C = self.loop.C.dot(V).astype(complex)
        G[upper] = (G[upper] - 1j * G[upper + 1]) / 2
        C[:, upper] += 1j * C[:, upper + 1]
        G[upper + 1], C[:, upper + 1] = G[upper].conj(), C[:, upper].conj()
        # Single precision is twice as quick, and enough unless the modes all but cancel.
        is_single = len(V) > MANY_STATES and largest_entry(G) < 1e3
        return (G.astype(np.complex64), C.astype(np.complex64)) if is_single else (G, C)

    def best_of(self, required: Array, optional: Array, level: float) -> Peak:
        """Find a high point. Unless it exceeds ``level``, no required frequency does."""
        frequencies = np.concatenate([required, optional])
        if not self.has_modes or len(frequencies) <= 2:
            return self._highest(frequencies)
        order = np.argsort(-self.estimates(frequencies))
        best = self._highest(frequencies[order[:2]])
        rest = frequencies[order[2:][order[2:] < len(required)]]
        for start in range(0, len(rest), 4):
            if best.gamma > level:
                break
            best = max(best, self._highest(rest[start : start + 4]))
        return best

    def _highest(self, frequencies: Array) -> Peak:
        if not len(frequencies):
            return Peak(0.0, 0.0)
        self.budget.check()
        T = self._solved(frequencies)
        gains = np.sqrt(np.linalg.eigvalsh(T.conj().transpose(0, 2, 1) @ T)[:, -1])
        index = gains.argmax()
        return Peak(float(gains[index]), float(frequencies[index]))

    def derivatives(self, frequency: float) -> tuple[float, float, float]:
        """Return the squared gain and its first two derivatives by frequency."""
        A, G, C, H, _ = self._complex
        s = complex(math.cos(frequency), math.sin(frequency)) if self.discrete else 1j * frequency
        lu, pivots, X, info = lapack.zgesv(s * self._identity - A, G, overwrite_a=1)
        T = C.dot(X) + H
        adjoint = T.conj().T
        squares, V, failed = lapack.zheevd(adjoint.dot(T))
        if info or failed:
            raise np.linalg.LinAlgError
        square, v = float(squares[-1]), V[:, -1]
        ds = 1j * s if self.discrete else 1j
        x1 = lapack.zgetrs(lu, pivots, X.dot(v))[0]
        x2 = lapack.zgetrs(lu, pivots, x1)[0]
        z, z1 = T.dot(v), C.dot(x1) * -ds
        slope = complex(np.vdot(z, z1))
        bend = 2 * ds * ds * np.vdot(z, C.dot(x2)) + np.vdot(z1, z1) + 1j * slope * self.discrete
        if len(v) > 1:
            costate = lapack.zgetrs(lu, pivots, z.conj().dot(C), trans=1)[0]
            mixing = (z1.conj().dot(T) - ds * costate.dot(X)).dot(V[:, :-1])
            bend += np.vdot(mixing, mixing / (square * (1 + 1e-12) - squares[:-1]))
        return square, 2 * slope.real, 2 * float(bend.real)

    def climb(self, start: Peak) -> Peak:
        """Ascend to a local maximum by Newton's method on 1/gain², exact for a lone resonance."""
        w, low, high = start.frequency, 0.0, self.top
        square, slope, bend = self.derivatives(w)
        for _ in range(_MAX_NEWTON_STEPS):
            if not square > 0:
                break
            if w in (0.0, self.top):  # the curve is symmetric about both ends
                slope = 0.0
            curvature = 2 * slope * slope / square - bend
            if curvature > 0 and slope * slope <= 1e-15 * square * curvature:
                break
            upward = slope > 0 or w == 0
            low, high = (w, high) if upward else (low, w)
            reach = float(np.abs(self.poles - (np.exp(1j * w) if self.discrete else 1j * w)).min())
            length = min(abs(slope) / curvature, 2 * reach) if curvature > 0 else reach / 2
            trial = min(max(w + length if upward else w - length, 0.0), self.top)
            if not (low < trial < high or trial == low == 0 or trial == high == self.top):
                trial = (low + high) / 2
            step = abs(trial - w)
            promise = abs(slope) * step + max(bend, 0.0) * step * step
            if not promise > 1e-15 * square:
                break
            self.budget.check()
            there = self.derivatives(trial)
            # So near the top, round-off hides the rise, and only the slope shows progress.
            last = promise < 1e-12 * square
            if there[0] > square or (last and abs(there[1]) < abs(slope)):
                w, (square, slope, bend) = trial, there
            else:
                # The nudge keeps an end of the range from being tried twice.
                trial = min(max(trial, 1e-300), self.top * (1 - _ROUND_OFF))
                low, high = (low, trial) if upward else (trial, high)
            if last:
                break
        return Peak(max(math.sqrt(max(square, 0.0)), start.gamma), w)


def _column_squares(M: Array) -> Array:
    return (M.real**2 + M.imag**2).sum(0)


def _highest_peak(curve: _Curve, tol: float, near: float | None) -> Peak:
    loop = curve.loop
    ends, guesses = [0.0, math.pi] if loop.discrete else [0.0], curve.first_guesses()
    if near is not None:
        ends, guesses = [near] if near < math.inf else ends, guesses[:0]
    best = curve.best_of(np.array(ends), guesses, math.inf)
    at_infinity = Peak(0.0 if loop.discrete else spectral_norm(loop.H), math.inf)
    if not max(best.gamma, at_infinity.gamma) > 0:
        # Only a zero response vanishes at more frequencies than it has states.
        best = curve.best_of(np.linspace(0.1, 3, len(loop.A) + 1), guesses[:0], 0.0)
        if not best.gamma > 0:
            return Peak(0.0, 0.0)
    best = curve.climb(best) if best.gamma >= at_infinity.gamma else at_infinity
    if tol == math.inf:
        return best

    lowest = _ABOVE_DIRECT * at_infinity.gamma * (len(loop.A) > MANY_STATES)
    forms = [bilinear(loop) if loop.discrete else loop]
    speeds = np.abs((curve.poles - 1) / (curve.poles + 1) if loop.discrete else curve.poles)
    if np.abs(forms[0].A).max() > STIFF * speeds.min():
        forms.append(reciprocal(forms[0]))
    for _ in range(_MAX_LEVELS):
        if not best.gamma < math.inf:
            return _UNSTABLE
        level = max(best.gamma * (1 + tol), lowest)
        required, optional = nominate(_trusted_roots(forms, level, curve.budget))
        if loop.discrete:
            required, optional = 2 * np.arctan(required), 2 * np.arctan(optional)
        higher = curve.best_of(required, optional, level)
        if not higher.gamma > level:
            break
        best = curve.climb(higher)
    return best


def _trusted_roots(forms: list[Loop], level: float, budget: Budget) -> Array:
    """Return the level's roots from the loop and, if it is stiff, from its reciprocal too."""
    budget.check()
    if len(forms) == 1 and len(forms[0].A) > _SMALL and needs_pencil(forms[0].H, level):
        # The pencil costs three times as much, and the other end may well be lower.
        roots = 1 / level_roots(reciprocal(forms[0]), level, budget)
    else:
        roots = level_roots(forms[0], level, budget)
    if len(forms) > 1:
        budget.check()
        slow = 1 / level_roots(forms[1], level, budget)
        # Each form is trusted at its own end of the spectrum; they overlap generously.
        middle = math.sqrt(np.abs(forms[0].A).max() / np.abs(forms[1].A).max())
        roots = np.concatenate([roots[abs(roots) > middle / 30], slow[abs(slow) < middle * 30]])
    return roots[np.isfinite(roots)]
