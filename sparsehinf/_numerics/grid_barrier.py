"""A barrier for the H∞ norm on a grid of frequencies, with its exact Hessian by K.

At each frequency T: d→z, U: u→z, V: d→y and W: u→y are the closed loop's responses, and the
barrier is −log det(I − Γ) − tr Γ with Γ = T*T/γ². Without the trace, the many singular values
far below γ would outweigh the few near it. The states drop out: the loop is closed around
stored responses, by one inverse of the order of u.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.losses import Losses
from sparsehinf._numerics.system import Array, System

T = TypeVar("T")

# Frequencies are stacked into batches of up to this many entries. Threads pay from the second.
_BATCH, _WORTH_THREADS = 1.3e6, 1.5e5
_STORED_BYTES = 2e8
# From this many controls on, single precision speeds up the derivatives.
_SINGLE_PRECISION = 16
# A product of matrices beats gathering entry by entry even if it does this much more work.
_PRODUCT_SPEED = 30


def barrier(squares: Array, weights: Array, level: float) -> tuple[float, float, float]:
    """Return the weighted barrier on squared singular values, and two derivatives by log γ."""
    q = squares / level**2
    r = q / (1 - q)
    return weights.dot(-np.log1p(-q) - q), -2 * weights.dot(r * q), 4 * weights.dot(r * (r + q))


class Batch(NamedTuple):
    """The loop closed at a few frequencies, with the eigenvalues ``squares`` of ``TT`` = T*T.

    With an input w added, u = ``X`` d + ``M`` w, and U*T is ``M``* ``E``.
    """

    points: Array
    M: Array
    X: Array
    E: Array
    TT: Array
    squares: Array


class Slopes(NamedTuple):
    """A batch's derivatives by K, with diagonal ``blocks`` of the Hessian.

    ``by_K`` stacks the gradient, its slope by log γ, and the stiffness: the convex part of the
    Hessian's diagonal.
    """

    by_K: Array
    blocks: list[Array]


class Responses:
    """A plant's responses under a stabilising gain K₀, from which those under any K follow.

    Unlike the open loop's, they are of moderate size at every frequency.
    """

    def __init__(self, system: System, K0: Array, threads: Executor | None, budget: Budget) -> None:
        self._K0, self._threads, self._budget = K0, threads, budget
        # Once glibc has freed a block this large, it keeps the memory of smaller temporaries
        # instead of faulting it in again each time, which saves a sixth of the time.
        np.empty(30_000_000, np.uint8)
        # A hidden integrator makes the loop singular at 0, so the lowest point then lies beside it.
        self._lowest = 0.0
        if system.own_states:
            poles = np.linalg.eigvals(system.close(K0).A)
            self._lowest = 0.01 * float(np.abs(poles - system.discrete).min())
        self._A, G, C, H, self._discrete = replace(system, own_states=0).close(K0)
        system = system.channels(K0)
        self._inputs, self._outputs = np.hstack([system.B, G]), np.vstack([system.Cy, C])
        self._direct = np.block([[system.direct_term, system.Dyd], [system.D, H]])
        self._stored: dict[float, Array] = {}
        self._latest: tuple[list[float], Array] = [], self._direct
        self._entries = (len(K0.T) + len(self._inputs.T)) * len(self._inputs.T)

    def close(self, K: Array, grid: Array) -> list[Batch]:
        """Close the loop at each log ω of the grid."""
        stored, points, dK = self._stored, grid.tolist(), K - self._K0
        if missing := [point for point in points if point not in stored]:
            excess = len(stored) + len(missing) - int(_STORED_BYTES / 16 / self._entries)
            for point in [point for point in stored if point not in points][: max(excess, 0)]:
                del stored[point]
            batches = _batches(np.array(missing), max(self._entries, self._A.size))
            found = (P.copy() for batch in self._each(self._respond, batches) for P in batch)
            stored.update(zip(missing, found, strict=True))
        return self._each(lambda batch: self._close(dK, batch), _batches(grid, self._entries))

    def slopes(
        self, batches: list[Batch], weights: Array, level: float, wanted: Array, parts: list[Array]
    ) -> list[Slopes]:
        """Differentiate a weighted sum of barriers by the ``wanted`` entries of K.

        The Hessian is taken on each of the ``parts``, which are lists of flat positions.
        """
        shares = np.split(weights, np.cumsum([len(batch.points) for batch in batches[:-1]]))
        return self._each(lambda b, w: self._slopes(b, w, level, wanted, parts), batches, shares)

    def losses(self, batches: list[Batch], level: float, entries: Array, gains: Array) -> Losses:
        """Prepare to take these ``gains`` from these flat positions of K, below a level."""
        i, j = np.divmod(entries, self._K0.shape[1])
        rows, columns = np.unique(i), np.unique(j)

        def game(batch: Batch) -> Array:
            V, W, TU, UU, S = self._closed(batch, level, rows, columns)
            both, m = np.concatenate([_adjoint(TU), V], axis=1), len(rows)
            Z = both @ S @ _adjoint(both)
            Z[:, :m] += np.concatenate([UU, _adjoint(W)], axis=2)
            Z[:, m:, :m] += W
            return Z

        Z = np.concatenate(self._each(game, batches))
        return Losses(Z, rows.searchsorted(i), len(rows) + columns.searchsorted(j), gains)

    def _each(self, function: Callable[..., T], *jobs: list) -> list[T]:
        """Share the jobs among the threads. The results do not depend on their number."""

        def run(*job: object) -> T:
            self._budget.check()
            with np.errstate(all="ignore"):
                return function(*job)

        return list((self._threads.map if self._threads and len(jobs[0]) > 1 else map)(run, *jobs))

    def _respond(self, points: Array) -> Array:
        """Return [W V] above the Gram matrix of [U T], for each point."""
        A, w = self._A, np.maximum(np.exp(points), self._lowest)
        finite = np.isfinite(w) | self._discrete
        s = np.exp(2j * np.arctan(w)) if self._discrete else 1j * np.where(finite, w, 1)
        x = np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, self._inputs[None])
        P = (self._outputs @ x.view(float)).view(complex) * finite[:, None, None] + self._direct
        y, z = np.split(P, [len(self._K0.T)], axis=1)
        return np.concatenate([y, _adjoint(z) @ z], axis=1)

    def _stacked(self, points: Array) -> tuple[Array, Array]:
        key, P = self._latest
        if key != (wanted := points.tolist()):
            known = all(point in self._stored for point in wanted)
            P = np.array([self._stored[w] for w in wanted]) if known else self._respond(points)
            self._latest = wanted, P
        return P[:, : len(self._K0.T)], P[:, len(self._K0.T) :]

    def _close(self, dK: Array, points: Array) -> Batch:
        m, (y, gram) = len(dK), self._stacked(points)
        u = (dK @ y.view(float)).view(complex)
        M = np.linalg.inv(np.eye(m) - u[..., :m])
        X = M @ u[..., m:]
        both = gram[..., :m] @ X + gram[..., m:]
        E = both[:, :m].copy()
        TT = both[:, m:] + _adjoint(X) @ E
        return Batch(points, M, X, E, TT, np.linalg.eigvalsh(TT))

    def _closed(self, batch: Batch, level: float, rows: Array, columns: Array) -> tuple[Array, ...]:
        """Return V, W, T*U, U*U and S at level 1, for some controls and measurements."""
        m, (y, gram) = len(self._K0), self._stacked(batch.points)
        kind = np.complex64 if m >= _SINGLE_PRECISION else complex
        room = np.eye(batch.TT.shape[1]) - batch.TT / level**2
        factors = y[:, columns], gram[:, :m, :m], batch.M[..., rows], batch.X, batch.E / level, room
        y, UU, M, X, E, room = (np.asarray(factor, kind) for factor in factors)
        V, W = (y[..., m:] + y[..., :m] @ X) / float(level), y[..., :m] @ M
        return V, W, _adjoint(E) @ M, _adjoint(M) @ UU @ M, _inverse(room)

    def _slopes(
        self, batch: Batch, weights: Array, level: float, wanted: Array, parts: list[Array]
    ) -> Slopes:
        m, p = wanted.shape
        rows, columns = np.flatnonzero(wanted.any(1)), np.flatnonzero(wanted.any(0))
        V, W, TU, UU, S = self._closed(batch, level, rows, columns)
        w = 2 * weights[:, None, None].astype(S.real.dtype)
        STU, VS, Vh = S @ TU, V @ S, _adjoint(V)
        N, N0, R = V @ STU, V @ TU, VS @ Vh
        G = w * (N - N0)
        # Between K[i, j] and K[k, l], the Hessian is Re Σ (A[j,k] B[l,i] + Q[i,k] R[l,j]).
        A, B = _summands(w * N, G, W), _summands(N.conj(), W.conj(), G.conj())
        Q, R = _summands((w * _adjoint(TU) @ STU).conj(), (w * UU).conj()), _summands(R, R - V @ Vh)
        at = [(rows.searchsorted(part // p), columns.searchsorted(part % p)) for part in parts]
        i, j = np.hstack([np.zeros((2, 0), int), *at])
        Qii, Rjj = Q.diagonal()[::2], R.diagonal()[::2]
        totals = np.zeros((3, m, p))
        totals[::2, rows[:, None], columns] = G.real.sum(0).T, Qii.T @ Rjj
        VSSTU = np.einsum("fkd,fkd->fk", VS[:, j], STU.swapaxes(1, 2)[:, i])
        totals[1, rows[i], columns[j]] = -2 * w.ravel() @ (VSSTU - N0[:, j, i]).real
        return Slopes(totals, [_block(A, B, Q, R, i, j) for i, j in at])


def _batches(points: Array, entries: int) -> list[Array]:
    work = len(points) * entries
    count = 1 if work < _WORTH_THREADS else 2 * math.ceil(work / (2 * _BATCH))
    return np.array_split(points, min(len(points), count))


def _adjoint(M: Array) -> Array:
    return M.conj().swapaxes(1, 2)


def _inverse(H: Array) -> Array:
    """Invert positive definite matrices by halves: products are quick, and keep the precision."""
    if (half := H.shape[1] // 2) < 14:
        return np.linalg.inv(H)
    first = _inverse(H[:, :half, :half])
    X = first @ H[:, :half, half:]
    second = _inverse(H[:, half:, half:] - H[:, half:, :half] @ X)
    Y = -X @ second
    return np.block([[first - Y @ _adjoint(X), Y], [_adjoint(Y), second]])


def _summands(*stacks: Array) -> Array:
    """Put the summed index last, and view it as real: Re Σ a b̄ is then an inner product."""
    M = np.concatenate(stacks)
    return np.ascontiguousarray(M.transpose(1, 2, 0)).view(M.real.dtype)


def _block(A: Array, B: Array, Q: Array, R: Array, i: Array, j: Array) -> Array:
    rows, i = slice(i.min(), i.max() + 1), i - i.min()
    across, within = j[:, None] * (i.max() + 1) + i, i[:, None] * (i.max() + 1) + i
    convex = _products(Q[rows, rows], within, R, j * len(R) + j[:, None])
    return convex + _products(A[:, rows], across, B[:, rows], across.T)


def _products(X: Array, of_X: Array, Y: Array, of_Y: Array) -> Array:
    """Return the inner products of the entries of X and Y at these flat positions."""
    X, Y = X.reshape(-1, X.shape[2]), Y.reshape(-1, Y.shape[2])
    if of_X.size * _PRODUCT_SPEED > len(X) * len(Y):
        return (X @ Y.T)[of_X, of_Y]
    return np.einsum("abk,abk->ab", X[of_X], Y[of_Y])
