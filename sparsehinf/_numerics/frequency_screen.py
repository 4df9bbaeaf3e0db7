"""Sets of controls that leave too much gain at some frequency, found quickly from Gram matrices.

At each frequency the best u leaves the part of z that its controls do not span. Adding a control is
one step of Gaussian elimination, so a set grows for a small part of what a Riccati equation costs.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.relaxation import frequency_bound
from sparsehinf._numerics.system import Array, Loop, System

# It holds so many frequencies from the start and so many learnt, and grows sets at a few.
_FIRST, _LEARNT, _TRIED = 24, 24, 3
# The screen wants this much to spare, so that the proof seldom disagrees.
_SPARE, _RIDGE = 1 + 1e-4, 1e-12


class FrequencyScreen:
    def __init__(self, s: System, level: float) -> None:
        self._s, self._level, self._m = s, level, s.B.shape[1]
        self._w, self._rng = np.zeros(0), np.random.default_rng(0)
        self._grams = np.zeros((0, *(self._m + s.G.shape[1],) * 2), complex)
        poles = np.linalg.eigvals(s.A)
        # The response at an undamped pole has no digits, but that beside it has.
        w = np.unique(np.abs(np.angle(poles) if s.discrete else poles.imag)) * 1.001 + 1e-4
        w = np.sort(np.append(w, (w[1:] + w[:-1]) / 2))
        self._w, self._grams = self._added(w[:: 1 + len(w) * (1 + s.nstates // 200) // _FIRST])

    def _added(self, frequencies: Iterable[float]) -> tuple[Array, Array]:
        s, w, grams = self._s, self._w.tolist(), list(self._grams)
        for each in frequencies:
            with suppress(np.linalg.LinAlgError):
                T = response(Loop(s.A, np.c_[s.B, s.G], s.C, np.c_[s.D, s.H], s.discrete), [each])[
                    0
                ]
                if np.isfinite(gram := T.conj().T @ T).all():
                    w, grams = [*w, each], [*grams, gram]
        return np.array(w), np.reshape(grams, (len(w), *self._grams.shape[1:]))

    def learn(self, chosen: Array, frequencies: Iterable[float]) -> None:
        """Keep that of some frequencies at which these controls leave most gain."""
        known, (w, grams) = len(self._w), self._added(frequencies)
        if len(w) > known:
            best = known + self._left(grams[known:], chosen)[1].argmax()
            kept = np.r_[
                : min(known, _FIRST), max(known - _LEARNT, min(known, _FIRST)) : known, best
            ]
            self._w, self._grams = w[kept], grams[kept]

    def _left(self, M: Array, chosen: Array) -> tuple[Array, Array]:
        """Eliminate some controls. Return what is left, and its squared gain in levels."""
        own, m = np.flatnonzero(chosen), self._m
        pivots = M[:, own][:, :, own]
        pivots = pivots + np.eye(len(own)) * (_RIDGE * pivots + 1e-300)
        M = M - M[:, :, own] @ np.linalg.solve(pivots, M[:, own])
        return M, np.linalg.eigvalsh(M[:, m:, m:])[:, -1] / self._level**2

    def rank(self) -> int:
        """Count the open loop's singular values above the level, where they are most."""
        squares = np.linalg.eigvalsh(self._grams[:, self._m :, self._m :])
        return int(
            (squares > _SPARE * self._level**2 + 1e-10 * squares[:, -1:]).sum(1).max(initial=0)
        )

    def grown(self, chosen: Array, allowed: Array) -> Array | None:
        """Return a large set of controls that holds these and provably misses the level."""
        (M, heights), m = self._left(self._grams, chosen), self._m
        above = np.flatnonzero(heights > _SPARE)
        tried = above[np.argsort(-np.log(heights[above]) * self._rng.random(len(above)))[:_TRIED]]
        found = [(self._grown_at(M[k], chosen, allowed), self._w[k]) for k in tried]
        for larger, w in sorted(found, key=lambda each: -each[0].sum()):
            s, into = self._s, np.eye(m)[:, larger] if larger.any() else np.zeros((m, 1))
            kept = System(s.A, s.B @ into, s.G, s.C, s.D @ into, s.H, s.Cy, s.Dyd, s.discrete)
            with np.errstate(all="ignore"):
                if frequency_bound(kept, w, UNLIMITED) > self._level:
                    return larger
        return None

    def _grown_at(self, M: Array, chosen: Array, allowed: Array) -> Array:
        """Add first the controls that do least against the worst disturbance."""
        m, larger, untried = self._m, chosen.copy(), allowed & ~chosen
        noise, floor = self._rng.lognormal(0, 0.5, m), _RIDGE * np.abs(M.diagonal()[:m]) + 1e-300
        worst = np.linalg.eigh(M[m:, m:])[1][:, -1]
        while untried.any():
            pivots = np.abs(M.diagonal()[:m]) + floor
            effects = noise * np.abs(M[:m, m:] @ worst) ** 2 / pivots
            untried[i := np.where(untried, effects, np.inf).argmin()] = False
            less = M - np.outer(M[:, i], M[i]) / pivots[i]
            squares, vectors = np.linalg.eigh(less[m:, m:])
            if squares[-1] > _SPARE * self._level**2:
                M, worst, larger[i] = less, vectors[:, -1], True
        return larger
