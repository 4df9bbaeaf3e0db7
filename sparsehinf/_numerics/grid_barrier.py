"""A barrier for the H∞ norm on a grid of frequencies, with its exact Hessian by K.

At each frequency T: d→z, U: u→z, V: d→y and W: u→y are the closed loop's responses, and the
barrier is −log det(I − Γ) − tr Γ with Γ = T*T/γ². Without the trace, the many singular values
far below γ would outweigh the few near it.
"""

from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.losses import Losses
from sparsehinf._numerics.responses import Batch, Closure, Responses, adjoint
from sparsehinf._numerics.system import Array

# Each batch's derivatives are as large as K, so they are added up after this many.
_AT_A_TIME = 16
# From this many controls on, single precision speeds up the derivatives.
_SINGLE_PRECISION = 16
# A product of matrices beats gathering entry by entry even if it does this much more work.
_PRODUCT_SPEED = 30


def barrier(squares: Array, weights: Array, level: float) -> tuple[float, float, float]:
    """Return the weighted barrier on squared singular values, and two derivatives by log γ."""
    q = squares / level**2
    r = q / (1 - q)
    return weights.dot(-np.log1p(-q) - q), -2 * weights.dot(r * q), 4 * weights.dot(r * (r + q))


class Expansion(NamedTuple):
    """Derivatives by K, with diagonal ``blocks`` of the Hessian.

    ``by_K`` stacks the gradient, its slope by log γ, and the stiffness: the convex part of the
    Hessian's diagonal.
    """

    by_K: Array
    blocks: list[Array]


def slopes(
    responses: Responses,
    closure: Closure,
    weights: Array,
    level: float,
    wanted: Array,
    parts: list[Array],
) -> Expansion:
    """Differentiate a weighted sum of barriers by the ``wanted`` entries of K.

    The Hessian is taken on each of the ``parts``, which are lists of flat positions.
    """
    batches = responses.batches(closure)
    shares = np.split(weights, np.cumsum([len(batch.points) for batch in batches[:-1]]))
    total = Expansion(np.zeros((3, *wanted.shape)), [np.zeros((len(part),) * 2) for part in parts])
    for start in range(0, len(batches), _AT_A_TIME):
        jobs = (each[start : start + _AT_A_TIME] for each in (batches, shares))
        for term in responses.each(
            lambda batch, w: _slopes(responses, batch, w, level, wanted, parts), *jobs
        ):
            for whole, part in zip(
                [total.by_K, *total.blocks], [term.by_K, *term.blocks], strict=True
            ):
                whole += part
    return total


def losses(
    responses: Responses, closure: Closure, level: float, entries: Array, gains: Array
) -> Losses:
    """Prepare to take these ``gains`` from these flat positions of K, below a level."""
    i, j = np.divmod(entries, responses.shape[1])
    rows, columns, batches = np.unique(i), np.unique(j), responses.batches(closure)
    m, size = len(rows), len(rows) + len(columns)
    whole = np.empty((len(closure.grid), size, size), _precision(responses))

    def fill(batch: Batch, Z: Array) -> None:
        V, W, TU, UU, S = _closed(responses, batch, level, rows, columns)
        both = np.concatenate([adjoint(TU), V], axis=1)
        np.matmul(both @ S, adjoint(both), out=Z)
        Z[:, :m] += np.concatenate([UU, adjoint(W)], axis=2)
        Z[:, m:, :m] += W

    responses.each(fill, batches, np.split(whole, np.cumsum([len(b.points) for b in batches[:-1]])))
    return Losses(whole, rows.searchsorted(i), m + columns.searchsorted(j), gains)


def _precision(responses: Responses) -> type[np.complexfloating]:
    return np.complex64 if responses.shape[0] >= _SINGLE_PRECISION else np.complex128


def _closed(
    responses: Responses, batch: Batch, level: float, rows: Array, columns: Array
) -> tuple[Array, ...]:
    """Return V, W, T*U, U*U and S at level 1, for some controls and measurements."""
    (m, p), P, level = responses.shape, responses.at(batch.points), float(level)
    room = np.eye(batch.TT.shape[1], dtype=batch.TT.dtype) - batch.TT / level**2
    factors = P[:, columns], P[:, p : p + m, :m], batch.M[..., rows], batch.X, batch.E / level, room
    y, UU, M, X, E, room = (np.asarray(factor, _precision(responses)) for factor in factors)
    V, W = (y[..., m:] + y[..., :m] @ X) / level, y[..., :m] @ M
    return V, W, adjoint(E) @ M, adjoint(M) @ UU @ M, _inverse(room)


def _slopes(
    responses: Responses,
    batch: Batch,
    weights: Array,
    level: float,
    wanted: Array,
    parts: list[Array],
) -> Expansion:
    m, p = wanted.shape
    rows, columns = np.flatnonzero(wanted.any(1)), np.flatnonzero(wanted.any(0))
    V, W, TU, UU, S = _closed(responses, batch, level, rows, columns)
    w = 2 * weights[:, None, None].astype(S.real.dtype)
    STU, VS, Vh = S @ TU, V @ S, adjoint(V)
    N, N0, R = V @ STU, V @ TU, VS @ Vh
    G = w * (N - N0)
    # Between K[i, j] and K[k, l], the Hessian is Re Σ (A[j,k] B[l,i] + Q[i,k] R[l,j]).
    A, B = _summands(w * N, G, W), _summands(N.conj(), W.conj(), G.conj())
    Q, R = _summands((w * adjoint(TU) @ STU).conj(), (w * UU).conj()), _summands(R, R - V @ Vh)
    at = [(rows.searchsorted(part // p), columns.searchsorted(part % p)) for part in parts]
    i, j = np.hstack([np.zeros((2, 0), int), *at])
    Qii, Rjj = Q.diagonal()[::2], R.diagonal()[::2]
    totals = np.zeros((3, m, p))
    totals[::2, rows[:, None], columns] = G.real.sum(0).T, Qii.T @ Rjj
    VSSTU = np.einsum("fkd,fkd->fk", VS[:, j], STU.swapaxes(1, 2)[:, i])
    totals[1, rows[i], columns[j]] = -2 * w.ravel() @ (VSSTU - N0[:, j, i]).real
    return Expansion(totals, [_block(A, B, Q, R, i, j) for i, j in at])


def _inverse(H: Array) -> Array:
    """Invert positive definite matrices by halves: products are quick, and keep the precision."""
    if (half := H.shape[1] // 2) < 14:
        return np.linalg.inv(H)
    first = _inverse(H[:, :half, :half])
    X = first @ H[:, :half, half:]
    second = _inverse(H[:, half:, half:] - H[:, half:, :half] @ X)
    Y = -X @ second
    return np.block([[first - Y @ adjoint(X), Y], [adjoint(Y), second]])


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
