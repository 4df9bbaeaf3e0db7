"""A continuous plant between a hold and a sampler, with what happens between the samples.

Both u and d are constant over each period. A measurement with a *lag* is read that long before
the sample, which takes a state to keep it in.
"""

import math

import numpy as np
from scipy.linalg import expm, matrix_balance

from sparsehinf._numerics.frames import split
from sparsehinf._numerics.paths import closure
from sparsehinf._numerics.system import Array, Loop, System

# Gauss's rule with so many nodes is exact to round-off over this many radians.
_NODES, _RADIANS = 6, 0.5
_NEGLIGIBLE = 1e-9
# A response is read at so many radians of each mode, for so many of its time constants.
_FINENESS, _LIFETIME, _MOST_READINGS = 0.15, 25.0, 2000


class Held:
    """Over a period, ξ = (x, d, u) follows dξ = F ξ, and z = M ξ."""

    def __init__(self, s: System, period: float, lags: Array) -> None:
        self._s, self._period, self._lags = s, period, lags
        (A, B, C, D, _), nz = s.whole, len(s.C)
        self._F = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))
        self._M, self._Y = np.split(np.hstack([C, D]), [nz])
        self._paths = closure(self._F != 0)

    def _after(self, t: float) -> Array:
        return expm(t * self._F) * self._paths

    def at_samples(self) -> System:
        return self._with_outputs(self._M)

    def by_energy(self) -> System:
        """Return the plant whose z has, at each step, the mean square of the true z over it."""
        A = matrix_balance(self._s.A, permute=False)[0] if self._s.nstates else self._s.A
        halvings = math.ceil(
            math.log2(max(np.abs(A).sum(0).max(initial=0) * self._period / _RADIANS, 1))
        )
        step, (nodes, weights) = self._period / 2**halvings, np.polynomial.legendre.leggauss(_NODES)
        pairs = zip(step * (nodes + 1) / 2, np.sqrt(weights / 2), strict=True)
        R = np.vstack([root * self._M @ self._after(t) for t, root in pairs])
        for k in range(halvings):
            R = np.linalg.qr(np.vstack([R, R @ self._after(step * 2**k)]))[1] / math.sqrt(2)
        lengths = np.linalg.norm(R, axis=0)
        U, sizes, _ = np.linalg.svd(R / np.where(lengths, lengths, 1), full_matrices=False)
        return self._with_outputs(U[:, : max(np.count_nonzero(sizes > _NEGLIGIBLE), 1)].T @ R)

    def between_samples(self) -> tuple[System, Array]:
        """Return the plant whose z is the true one at some times in a period, and then its slope.

        Those times come second. They and the slopes are by the period.
        """
        poles, times = np.append(np.linalg.eigvals(self._s.A) * self._period, 0.3j), [0.0]
        while (t := times[-1]) < 1:
            if len(times) > _MOST_READINGS:
                raise ValueError(
                    f"At dt={self._period:g}, the plant oscillates too often in a period to follow "
                    "its time response. Sample faster."
                )
            ages = np.maximum(-poles.real * t, 0)
            spans = _FINENESS * np.exp(np.minimum(ages, _LIFETIME) / 4) / (np.abs(poles) + 1e-300)
            times.append(min(t + spans[ages < _LIFETIME].min(), 1.0))
        values = np.vstack([self._M @ self._after(t * self._period) for t in times])
        return self._with_outputs(np.vstack([values, self._period * values @ self._F])), np.array(
            times
        )

    def _with_outputs(self, M: Array) -> System:
        n, late = self._s.nstates, np.flatnonzero(self._lags)
        kept = [self._Y[[j]] @ self._after(self._period - self._lags[j]) for j in late]
        rows = np.vstack(
            [self._after(self._period)[:n], *kept, M, self._Y * (self._lags == 0)[:, None]]
        )
        rows, k = np.insert(rows, [n] * len(late), 0.0, axis=1), n + len(late)
        rows[k + len(M) + late, np.arange(n, k)] = 1
        whole = Loop(rows[:k, :k], rows[:k, k:], rows[k:, :k], rows[k:, k:], True)
        return split(whole, len(M), self._s.G.shape[1])
