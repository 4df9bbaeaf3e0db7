"""Stability and the H∞ norm under true delays in continuous time, by a sweep of frequencies.

A lag Λ stands in for each delay, which gives a rational loop M whose poles are known. The delays
then close M through E = e^(−sτ) − Λ. The true loop has as many more unstable poles than M as
det(I − M E) makes half turns clockwise. The sweep follows the poles of M everywhere. It follows
the delays' phase only where M E may reach 1 or raise the norm, so a long delay costs little.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.crossings import balanced
from sparsehinf._numerics.norm import Peak
from sparsehinf._numerics.resolvent import Resolvent
from sparsehinf._numerics.system import EPS, Array, Loop, System

# The lag's time constant over the delay. No round number, so that M has no undamped pole by chance.
_LAG = 0.6180339887
# Across an interval, M, each delay and I − M E change by about this share at most.
_STEP = 0.25
# This far beyond the poles M is monotone, and this far it is at its limit.
_BEYOND, _INFINITY = 1e2, 1e8
# An interval of more steps than this is first searched with M held still, for a few turns.
_MANY_STEPS, _TURNS, _MOST_HOPES = 128, 4, 32
_ACCURACY, _ACCURACY_OF_HOPES = 1e-11, 1e-7
_MOST_POINTS = 100_000


class TooManyTurns(ValueError):
    """The sweep cannot follow the delays' phase for as long as it would have to."""

    def __init__(self) -> None:
        super().__init__(
            "The loop's gain is near 1 or above it over so many turns of the delay's phase that "
            "stability cannot be decided. Check that delay is in the plant's unit of time, or "
            "add the lag of the actuators to the plant."
        )


class _Samples(NamedTuple):
    """The true loop at frequencies ``w``, with L = M E and the response's largest singular value.

    Whatever the delays' phases, L's spectral radius is below ``radius`` and that ``gain`` below
    ``ceiling``.
    """

    w: Array
    L: Array
    gain: Array
    radius: Array
    ceiling: Array

    def at(self, chosen: Array | slice) -> "_Samples":
        return _Samples(*(values[chosen] for values in self))


class Sweep:
    """A plant whose control u[i] is its measurement y[i] of ``lengths[i]`` seconds before."""

    def __init__(self, system: System, lengths: Array) -> None:
        s, q, rates = system, len(lengths), np.diag(1 / (_LAG * lengths))
        A = np.block([[s.A, s.B], [rates @ s.Cy, rates @ s.direct_term - rates]])
        into = np.block([[s.B, s.G], [rates @ s.direct_term, rates @ s.Dyd]])
        out = np.block([[s.Cy, s.direct_term], [s.C, s.D]])
        self._direct = np.block([[s.direct_term, s.Dyd], [s.D, s.H]])
        A, into, out, _, _ = balanced(Loop(A, into, out, self._direct))[0]
        self._lengths, self._resolvent, self._q = lengths, Resolvent(A, into, out), q
        self._poles = np.linalg.eigvals(A)
        self._size = max(len(A), *self._direct.shape)
        self._top = max(np.abs(self._poles).max(), 1 / lengths.min())
        self._seen: list[tuple[Array, ...]] = []
        self._open: list[tuple[_Samples, _Samples]] = []

    def response(self, w: Array) -> Array:
        """Return the response from d to z at each finite frequency."""
        return np.concatenate([self._closed(self._M(some), some)[1] for some in self._batches(w)])

    @cached_property
    def is_stable(self) -> bool:
        """Whether every pole is left of the axis, and stays so under tiny changes of the delays."""
        poles, sizes = self._poles, np.abs(self._poles)
        if (np.abs(poles.real) <= 4 * EPS * np.maximum(sizes, 1e-2 * sizes.max())).any():
            return False
        if self._diverges():
            return False
        grid = self._sampled(self._grid())
        left, right, turned = grid.at(slice(-1)), grid.at(slice(1, None)), 0.0
        while len(left.w):
            safe = np.maximum(left.radius, right.radius) * (1 + self._bend(left.w, right.w)) < 1
            turned += (_angles(right.L[safe]) - _angles(left.L[safe])).sum()
            self._open.append((left.at(safe), right.at(safe)))
            left, right = left.at(~safe), right.at(~safe)
            if (right.w - left.w <= 16 * EPS * np.maximum(right.w, sizes.min())).any():
                return False  # a pole on the axis, to working precision
            steps = self._steps(left.w, right.w)
            if steps.sum() > _MOST_POINTS / (1 + (self._size / 20) ** 2) + 2000:
                raise TooManyTurns
            ratios = _ratios(left, right, steps <= 1)
            fine = np.abs(ratios - 1).max(1) <= _STEP
            turned += np.angle(ratios[fine]).sum()
            left, right = self._halved(left.at(~fine), right.at(~fine))
        turned -= _angles(grid.L[-1:]).sum()
        return bool(abs((poles.real > 0).sum() - turned / math.pi) < 0.5)

    @cached_property
    def peak(self) -> Peak:
        """The norm of a stable loop."""
        if not self.is_stable:
            return Peak(math.inf, math.nan)
        left, right = (_joined(side) for side in zip(*self._open, strict=True))
        self._open.clear()
        while len(left.w):
            best, steps = self._gains()[1].max(), self._steps(left.w, right.w)
            room = 1 + self._bend(left.w, right.w)
            hopeful = np.maximum(left.ceiling, right.ceiling) * room > best
            if (wide := np.flatnonzero(hopeful & (steps > _MANY_STEPS))).size:
                ends, places = np.unique([left.w[wide], right.w[wide]], return_inverse=True)
                hopes = self._crests(ends)[places].reshape(2, -1).max(0) * room[wide]
                hopeful[wide] = hopes > self._gains()[1].max() * (1 + _ACCURACY_OF_HOPES)
                hopeful[wide[np.argsort(-hopes)[_MOST_HOPES:]]] = False
                hopeful[wide] &= room[wide] > 1
            coarse = np.abs(_ratios(left, right, hopeful & (steps <= 1)) - 1).max(1) > _STEP
            left, right = self._halved(left.at(hopeful & coarse), right.at(hopeful & coarse))
        gamma, frequency = self._climbed()
        return Peak(gamma, frequency if frequency < _BEYOND * self._top else math.inf)

    @property
    def frequencies(self) -> Array:
        """The frequencies visited so far, which show every feature that was looked for."""
        w = self._gains()[0]
        return w[(w > 0) & (w < _BEYOND * self._top)]

    @property
    def nearest_to_a_pole(self) -> float:
        w, _, distances = map(np.concatenate, zip(*self._seen, strict=True))
        return float(w[distances.argmin()])

    def _diverges(self) -> bool:
        """Tell whether the direct terms alone, at some phases of the delays, have a gain of 1."""
        distinct, which = np.unique(self._lengths, return_inverse=True)
        D = self._direct[: self._q, : self._q]
        if _radii(np.abs(D)) < 1:
            return False
        phases = np.random.default_rng(0).uniform(0, 2 * math.pi, (200, len(distinct)))
        return bool(_radii(D * np.exp(1j * phases[:, None, which])).max() >= 1)

    def _grid(self) -> Array:
        low, high = min(np.abs(self._poles).min(), 1 / self._lengths.max()), _BEYOND * self._top
        near = np.geomspace(low / 8, high, 2 + int(math.log2(8 * high / low)))
        w = np.concatenate([[0], near, np.geomspace(high, _INFINITY * self._top, 7)[1:]])
        while (coarse := self._bend(w[:-1], w[1:]) > _STEP**2).any():
            w = np.sort(np.append(w, (w[:-1] + w[1:])[coarse] / 2))
        return w

    def _bend(self, low: Array, high: Array) -> Array:
        """Bound the share by which a function of M exceeds its values at an interval's ends."""
        closeness = (high - low)[:, None] / np.abs(0.5j * (low + high)[:, None] - self._poles)
        return np.sqrt((closeness**4).sum(1)) * (low < _BEYOND * self._top)

    def _steps(self, low: Array, high: Array) -> Array:
        return (high - low) * self._lengths.max() / _STEP

    def _halved(self, left: _Samples, right: _Samples) -> tuple[_Samples, _Samples]:
        middle = self._sampled((left.w + right.w) / 2) if len(left.w) else left
        return _joined([left, middle]), _joined([middle, right])

    def _batches(self, w: Array) -> list[Array]:
        return np.array_split(w, min(1 + len(w) * self._size**2 // 500_000, max(len(w), 1)))

    def _M(self, w: Array) -> Array:
        return self._resolvent(1j * w) + self._direct

    def _closed(self, M: Array, w: Array, ahead: Array | float = 0.0) -> tuple[Array, Array]:
        """Return L and the response, with the delays' phases of the frequencies ``ahead`` of w."""
        q, x = self._q, 1j * np.multiply.outer(w, self._lengths)
        E = np.exp(-1j * np.multiply.outer(w + ahead, self._lengths)) - 1 / (1 + _LAG * x)
        ME = M[..., :q] * E[..., None, :]
        y = np.linalg.solve(np.eye(q) - ME[..., :q, :], M[..., :q, q:])
        return ME[..., :q, :], M[..., q:, q:] + ME[..., q:, :] @ y

    def _sampled(self, w: Array) -> _Samples:
        q, parts = self._q, []
        for some in self._batches(w):
            L, T = self._closed(M := self._M(some), some)
            x = np.outer(some, self._lengths)
            most = (1 + np.abs(1 / (1 + 1j * _LAG * x)))[:, None]
            sizes = np.abs(M[..., :q]) * most
            radius, ceiling = _radii(sizes[:, :q]), np.full(len(some), math.inf)
            small = radius < 1
            y = np.linalg.solve(np.eye(q) - sizes[small, :q], np.abs(M[small, :q, q:]))
            ceiling[small] = _gain(M[small, q:, q:]) + _gain(sizes[small, q:] @ y)
            if q > 1 and not np.ptp(self._lengths):  # one phase turns all eigenvalues alike
                radius = _radii(M[:, :q, :q] * most)
            parts.append(_Samples(some, L, _gain(T), radius, ceiling))
        found = _joined(parts)
        self._seen.append((w, found.gain, np.linalg.slogdet(np.eye(q) - found.L)[1]))
        return found

    def _gains(self) -> tuple[Array, Array]:
        w, gains, _ = map(np.concatenate, zip(*self._seen, strict=True))
        w, first = np.unique(w, return_index=True)
        return w, gains[first]

    def _crests(self, w: Array) -> Array:
        """Return the highest gain over a few turns of the phase after each w, and sample there."""
        step = _STEP / self._lengths.max()
        ahead = step * np.arange(_TURNS * 2 * math.pi / _STEP if np.ptp(self._lengths) else 26)
        heights, places = np.zeros((2, len(w)))
        for k, M in enumerate(M for some in self._batches(w) for M in self._M(some)):
            trials = ahead
            for zoom in range(6):
                gains = _gain(self._closed(M[None], w[k : k + 1], trials)[1])
                heights[k], places[k] = gains.max(), trials[gains.argmax()]
                trials = places[k] + np.linspace(-step, step, 11) / 5**zoom
        self._sampled(np.abs(w + places))
        return heights

    def _climbed(self) -> Peak:
        """Close in on each local maximum for as long as it may prove the highest."""
        w, gains = self._gains()
        # An optimal loop is nearly flat, and one singular value's ripple hides behind another's.
        for room in _STEP**2 / 4.0 ** np.arange(5):
            heights = np.maximum(gains[:-1], gains[1:]) * (w[1:] < _BEYOND * self._top)
            near = np.argsort(-heights)[: min((heights > gains.max() * (1 - room)).sum(), 512)]
            if len(near):
                middles = (w[near] + w[near + 1]) / 2
                gains = np.insert(gains, near + 1, _gain(self.response(middles)))
                w = np.insert(w, near + 1, middles)
        best, padded = Peak(float(gains.max()), float(w[gains.argmax()])), np.pad(gains, 1)
        tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
        tops = tops[(gains[tops] > best.gamma * (1 - 2 * _STEP**2))]
        tops = tops[np.argsort(-gains[tops])[: 8 * _MOST_HOPES]]
        widths = np.diff(w, prepend=w[0], append=w[-1])
        low, high = w[tops] - widths[tops], w[tops] + widths[tops + 1]
        turn = math.pi / self._lengths.max()
        low, high = np.maximum(low, w[tops] - turn), np.minimum(high, w[tops] + turn)
        for _ in range(12):
            points = np.linspace(low, high, 9).T
            gains = _gain(self.response(points.ravel())).reshape(points.shape)
            best = max(best, Peak(float(gains.max()), float(points.flat[gains.argmax()])))
            rows, top = np.arange(len(points)), gains.argmax(1).clip(1, 7)
            rise = gains.max(1) - np.minimum(gains[rows, top - 1], gains[rows, top + 1])
            if not (alive := gains.max(1) + rise > best.gamma * (1 + _ACCURACY)).any():
                break
            low, high = points[rows, top - 1][alive], points[rows, top + 1][alive]
        return best


def _joined(parts: list[_Samples] | tuple[_Samples, ...]) -> _Samples:
    return _Samples(*map(np.concatenate, zip(*parts, strict=True)))


def _gain(T: Array) -> Array:
    return np.linalg.svd(T, compute_uv=False).max(-1, initial=0)


def _radii(L: Array) -> Array:
    return np.abs(np.linalg.eigvals(L)).max(-1)


def _angles(L: Array) -> Array:
    """Return the phase of det(I − L), which is continuous while L's spectral radius is below 1."""
    return np.angle(1 - np.linalg.eigvals(L)).sum(-1)


def _ratios(left: _Samples, right: _Samples, wanted: Array) -> Array:
    """Return the eigenvalues of the factor by which I − L changes; inf where not ``wanted``."""
    identity = np.eye(left.L.shape[1])
    ratios = np.full(left.L.shape[:2], math.inf, complex)
    factors = np.linalg.solve(identity - left.L[wanted], identity - right.L[wanted])
    ratios[wanted] = np.linalg.eigvals(factors)
    return ratios
