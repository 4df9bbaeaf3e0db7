"""Step and impulse responses over all time, between their samples too, with derivatives.

One matrix exponential gives the first step. Each squaring of it doubles the horizon, and the
samples thin out as the fast modes die. A cubic through the values and slopes joins them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from sparsehinf._numerics.h2 import Lyapunov
from sparsehinf._numerics.system import Array, Loop

# A mode is dead after this many time constants.
_LIFETIME = 25.0
_MOST_DOUBLINGS = 60
# In discrete time, a cubic stands for the samples only where it skips at least this many.
_LEAST_STRIDE = 16
# The time of the samples that stand for all that follows the simulation.
FOR_EVER = 1e100


class Points(NamedTuple):
    """Each interval's start and its extremum, in order of time, with a column for each signal.

    A value is the sum of its four ``shares`` of the ends' values and slopes.
    """

    t: Array
    y: Array
    shares: Array


class Trace(NamedTuple):
    """Signals in columns. An interval that is not ``curved`` holds nothing beyond its ends."""

    t: Array
    y: Array
    slope: Array
    curved: Array

    def points(self, start: float = 0.0) -> Points:
        """Return the points from a time on, among which is every local extremum."""
        first = min(int(self.t.searchsorted(start, "right")), len(self.t) - 1) - 1
        t, y, slope = self.t[first:, None], self.y[first:], self.slope[first:]
        width = np.diff(t, axis=0)
        h, rise = width * self.curved[first:, None], np.diff(y, axis=0)
        m0, m1 = h * slope[:-1], h * slope[1:]
        a, b, turns = m0 + m1 - 2 * rise, 3 * rise - 2 * m0 - m1, m0 * m1 < 0
        f = np.zeros((len(h), 2, y.shape[1]))
        f[0] = np.clip((start - t[0]) / (width[0] + 1e-300), 0, 1)
        # This root of the cubic's slope is the one between the ends.
        a, b, m = a[turns], b[turns], m0[turns]
        root = -m / (b - np.sign(m) * np.sqrt(np.maximum(b * b - 3 * a * m, 0)))
        f[:, 1][turns] = np.clip(np.nan_to_num(root), f[:, 0][turns], 1)
        g, h = 1 - f, h[:, None]
        shares = np.array([g * g * (1 + 2 * f), f * f * (1 + 2 * g), h * f * g * g, -h * f * f * g])
        ends = np.array([y[:-1], y[1:], slope[:-1], slope[1:]])[:, :, None]
        times, values = t[:-1, None] + f * width[:, None], (shares * ends).sum(0)
        return Points(times.reshape(-1, y.shape[1]), values.reshape(-1, y.shape[1]), shares)

    def pulled_back(self, points: Points, by_point: Array) -> tuple[Array, Array]:
        """Turn a gradient by the points' values into those by the samples and by their slopes."""
        by_end = (points.shares * by_point.reshape(points.shares.shape[1:])).sum(2)
        both, count = np.zeros((2, *self.y.shape)), by_end.shape[1]
        both[:, -count - 1 : -1] += by_end[::2]
        both[:, -count:] += by_end[1::2]
        return both[0], both[1]


class Transient:
    """A stable loop's responses. The signal of input j and output i is column j·nz + i.

    The live modes turn by at most ``fineness`` radians between samples, unless a doubling would
    then need more than ``most``. A method, which gives the ``poles``, then samples coarsely. Any
    other run is rigorous, and ends there.
    The last four samples are the final value, and for a rigorous run the band around it that holds
    all the rest. A discrete impulse is a pulse of height 1.
    """

    def __init__(
        self, loop: Loop, is_step: bool, fineness: float, most: int, poles: Array | None = None
    ) -> None:
        A, G, C, H, discrete = self._loop = loop
        self._is_step, self._motion = is_step, A - discrete * np.eye(len(A))
        self._first = np.linalg.solve(self._motion, G) if is_step else G
        rigorous = poles is None
        poles = (np.linalg.eigvals(A) if poles is None else poles) + 0j
        rates = np.log(poles + 1e-300) if discrete else poles
        self._step = 1.0 if discrete else fineness / np.abs(rates).max()
        steps, is_resolved = self._simulate(rates * self._step, fineness, most, rigorous)
        motion = self._motion
        self._by_time = C @ (motion - motion @ motion / 2 if discrete else motion)
        X, count = self._X.reshape(-1, len(A)), len(steps)
        final = (H - C @ self._first).T.ravel() * is_step
        y, slope = X.dot(C.T).reshape(count, -1) + final, X.dot(self._by_time.T).reshape(count, -1)
        tail = final + np.outer([0, 1, -1, 0], self._bound() if rigorous else 0 * final)
        curved = is_resolved[:-1] & (np.diff(steps) > discrete)
        t = np.append(np.append(steps, 2 * steps[-1] + 1) * self._step, [FOR_EVER] * 3)
        y, curved = np.vstack([y, tail]), np.append(curved, [False] * 4)
        self._lag = lag = int(discrete and not is_step)
        if lag:
            t, y, curved = (
                np.append(0, t + 1),
                np.vstack([H.T.ravel(), y]),
                np.append(False, curved),
            )
        self.trace = Trace(t, y, np.concatenate([0 * y[:lag], slope, 0 * y[-4:]]), curved)

    def _simulate(
        self, rates: Array, fineness: float, most: int, rigorous: bool
    ) -> tuple[Array, Array]:
        """Find the states less their final values, and return each sample's count of steps."""
        n, discrete = len(self._motion), self._loop.discrete
        # Powers are held less the identity, in which slow modes would lose their digits.
        E = self._motion
        if not discrete:
            twice = np.zeros((2 * n, 2, n))
            twice[:n] = self._step * E[:, None]
            E = expm(twice.reshape(2 * n, -1))[:n, n:]
        # The latest samples at one stride from 0 on, with their places among all.
        even, places, blocks = self._first.T[None], np.zeros(1, int), [self._first.T[None]]
        steps, resolved, count, stride = [places], [True], 1, 1
        self._doublings: list[tuple[Array, Array, Array]] = []
        modes = sorted(zip(np.abs(rates).tolist(), (-rates.real).tolist(), strict=True))
        for horizon in (2**k for k in range(_MOST_DOUBLINGS)):
            # The states of a delay in discrete time have no pole to show how long they last.
            is_early = discrete and horizon <= n
            while modes and modes[-1][1] * horizon >= _LIFETIME:
                modes.pop()
            if not (modes or is_early):
                break
            wanted = 2 ** int(max(math.log2(fineness / (modes[-1][0] if modes else 1)), 0))
            if discrete and (is_early or wanted < _LEAST_STRIDE):
                wanted = 1
            is_fine = horizon <= most * wanted and stride <= wanted
            if rigorous and not is_fine:
                break
            skip = (
                max(stride, min(wanted, horizon), 2 ** math.ceil(math.log2(horizon / most)))
                // stride
            )
            even, places, stride = even[::skip], places[::skip], stride * skip
            source = even.reshape(-1, n)
            blocks.append((source + source.dot(E.T)).reshape(even.shape))
            steps.append(np.arange(horizon, 2 * horizon, stride))
            resolved.append(is_fine)
            self._doublings.append((E, places, source))
            even = np.concatenate([even, blocks[-1]])
            places = np.concatenate([places, np.arange(count, count := count + len(places))])
            E = 2 * E + E.dot(E)
        self._X = np.concatenate(blocks)
        return np.concatenate(steps), np.repeat(resolved, [len(each) for each in steps])

    def _bound(self) -> Array:
        """Bound each signal's distance from its final value after the last sample."""
        A, _, C, _, discrete = self._loop
        if (equations := Lyapunov.of(A, discrete)) is None:
            return np.full(self._X.shape[1] * len(C), 1e100)
        # xᵀ P x never rises.
        P, x = equations.observability(np.eye(len(A))), self._X[-1]
        energies, reaches = (x @ P * x).sum(1), (C * np.linalg.solve(P, C.T).T).sum(1)
        return np.sqrt(np.abs(np.outer(energies, reaches))).ravel()

    def pulled_back(self, by_y: Array, by_slope: Array) -> Loop:
        """Turn gradients by the trace into those by the loop's matrices."""
        (_, _, C, H, discrete), X, lag = self._loop, self._X, self._lag
        (count, nd, n), motion = X.shape, self._motion
        by_final = by_y.sum(0).reshape(nd, -1).T * self._is_step
        by_H = by_y[0].reshape(nd, -1).T if lag else by_final
        by_y, by_slope = (M[lag : lag + count].reshape(-1, len(H)) for M in (by_y, by_slope))
        by_rate = by_slope.T @ X.reshape(-1, n)
        by_C = by_y.T @ X.reshape(-1, n) + by_rate @ motion.T - by_final @ self._first.T
        by_X, by_E = (by_y @ C + by_slope @ self._by_time).reshape(X.shape), np.zeros((n, n))
        for E, chosen, source in reversed(self._doublings):
            count -= len(chosen)
            later = by_X[count : count + len(chosen)].reshape(-1, n)
            by_E = 2 * by_E + by_E.dot(E.T) + E.T.dot(by_E) + later.T.dot(source)
            by_X[chosen] += (later + later.dot(E)).reshape(-1, nd, n)
        if not discrete:
            size, M = np.abs(by_E).max() + 1e-300, self._step * motion.T
            by_E = expm(np.block([[M, by_E / size], [0 * M, M]]))[:n, n:] * (size * self._step)
        by_A, by_G = by_E + C.T @ by_rate, by_X[0].T - C.T @ by_final
        if self._is_step:
            by_G = np.linalg.solve(motion.T, by_G)
            by_A -= by_G @ self._first.T
        return Loop(by_A, by_G, by_C, by_H)
