"""A barrier for the H∞ norm on a grid of frequencies, with its exact Hessian by K.

At each frequency T: d→z, U: u→z, V: d→y and W: u→y are the closed loop's responses, and the
barrier is −log det(I − Γ) − tr Γ with Γ = T*T/γ². Without the trace, the many singular values
far below γ would outweigh the few near it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.losses import Losses
from sparsehinf._numerics.responses import Batch, Closure, Responses, adjoint
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.unlocked import inverses

# Each batch's derivatives are as large as K, so they are added up after this many.
_AT_A_TIME = 16
# From this many controls on, single precision speeds up the derivatives.
_SINGLE_PRECISION = 16
# A product of matrices beats gathering entry by entry even if it does this much more work.
_PRODUCT_SPEED = 40
# A frequency is negligible below this share of the mean one's barrier.
_NEGLIGIBLE = 0.02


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
    shares = weights * np.square(closure.squares).sum(1)
    # Where the derivatives are rough anyway, the frequencies that add least are left out.
    matters = shares >= _NEGLIGIBLE * shares.mean() * (responses.shape[0] >= _SINGLE_PRECISION)
    places = ((b, closure.grid.searchsorted(b.points)) for b in responses.batches(closure))
    jobs = [(b, matters[at], weights[at]) for b, at in places if matters[at].any()]

    def of(batch: Batch, own: Array, w: Array) -> list[Array]:
        return _slopes(responses, batch.only(own), w[own], level, wanted, parts)

    totals = [np.zeros((3, np.count_nonzero(wanted))), *(np.zeros((len(p),) * 2) for p in parts)]
    for start in range(0, len(jobs), _AT_A_TIME):
        for terms in responses.each(lambda job: of(*job), jobs[start : start + _AT_A_TIME]):
            for whole, term in zip(totals, terms, strict=True):
                whole += term
    by_K = np.zeros((3, *wanted.shape))
    by_K[:, wanted] = totals[0]
    return Expansion(by_K, totals[1:])


def losses(
    responses: Responses, closure: Closure, level: float, entries: Array, gains: Array
) -> Losses:
    """Prepare to take these ``gains`` from these flat positions of K, below a level."""
    i, j = np.divmod(entries, responses.shape[1])
    rows, columns, batches = np.unique(i), np.unique(j), responses.batches(closure)
    m, size = len(rows), len(rows) + len(columns)
    whole = np.empty((len(closure.grid), size, size), _precision(responses))

    def fill(batch: Batch) -> None:
        V, TU, S, y, M, gram_M = _factors(responses, batch, level, rows, columns)
        STU, at = S @ TU, closure.grid.searchsorted(batch.points)
        whole[at, :m, :m] = adjoint(TU) @ STU + adjoint(M) @ gram_M
        whole[at, m:, :m] = mixed = V @ STU + y @ M
        whole[at, :m, m:], whole[at, m:, m:] = adjoint(mixed), V @ S @ adjoint(V)

    responses.each(fill, batches)
    return Losses(whole, rows.searchsorted(i), m + columns.searchsorted(j), gains)


def _precision(responses: Responses) -> type[np.complexfloating]:
    return np.complex64 if responses.shape[0] >= _SINGLE_PRECISION else np.complex128


class _Factors(NamedTuple):
    """V, T*U and S at level 1, with W = ``y`` ``M`` and U*U = ``M``* ``gram_M``."""

    V: Array
    TU: Array
    S: Array
    y: Array
    M: Array
    gram_M: Array


def _factors(
    responses: Responses, batch: Batch, level: float, rows: Array, columns: Array
) -> _Factors:
    """Keep to some controls and measurements."""
    (m, p), P, level = responses.shape, responses.at(batch.points), float(level)
    room = np.eye(batch.TT.shape[1], dtype=batch.TT.dtype) - batch.TT / level**2
    M = batch.M if len(rows) == m else batch.M.take(rows, 2)
    factors = P[:, columns], P[:, p : p + m, :m], M, batch.X, batch.E, room
    y, gram, M, X, E, room = (np.asarray(factor, _precision(responses)) for factor in factors)
    V, TU = (y[..., m:] + y[..., :m] @ X) * (1 / level), adjoint(E) @ M * (1 / level)
    return _Factors(V, TU, inverses(room), y[..., :m], M, gram @ M)


def _slopes(
    responses: Responses,
    batch: Batch,
    weights: Array,
    level: float,
    wanted: Array,
    parts: list[Array],
) -> list[Array]:
    """Return the derivatives by the wanted entries, and then the blocks of the Hessian."""
    rows, columns = np.flatnonzero(wanted.any(1)), np.flatnonzero(wanted.any(0))
    V, TU, S, y, M, gram_M = _factors(responses, batch, level, rows, columns)
    w = 2 * weights[:, None, None].astype(S.real.dtype)
    STU, VS, wTU, wM = S @ TU, V @ S, w * TU, w * M
    rise, V_rise = w * STU - wTU, VS - V
    at = [
        (rows.searchsorted(part // len(wanted.T)), columns.searchsorted(part % len(wanted.T)))
        for part in parts
    ]
    stiffness = _real_sums(wTU, STU, 1).T @ _real_sums(V, VS, 2)
    stiffness += _real_sums(wM, gram_M, 1).T @ _real_sums(V, V_rise, 2)
    totals, blocks = np.zeros((3, *stiffness.shape)), []
    totals[2] = stiffness
    if sum(map(len, parts)) < np.count_nonzero(wanted):
        totals[0] = (V @ rise).real.sum(0).T
    for i, j in at:
        # Only the rows and columns of a block are multiplied out.
        own_rows, (own_columns, column) = (
            slice(i.min(), i.max() + 1),
            np.unique(j, return_inverse=True),
        )
        row, own = i - i.min(), (..., own_rows)
        Vj, Vh = V[:, own_columns], adjoint(V[:, own_columns])
        N, G, W = Vj @ STU[own], Vj @ rise[own], y[:, own_columns] @ M[own]
        totals[0, i, j] = G[:, column, row].real.sum(0)
        VSSTU = np.einsum("fkd,fkd->fk", VS[:, j], STU.swapaxes(1, 2)[:, i]) - N[:, column, row]
        totals[1, i, j] = -2 * (w.ravel() @ VSSTU.real + totals[0, i, j])
        # Between K[i, j] and K[k, l], the Hessian is Re Σ (A[j,k] B[l,i] + Q[i,k] R[l,j]).
        A, B = _summands(w * N, G, W), _summands(N.conj(), W.conj(), G.conj())
        Q = _summands(
            wTU[own].swapaxes(1, 2) @ STU[own].conj(), wM[own].swapaxes(1, 2) @ gram_M[own].conj()
        )
        R = _summands(VS[:, own_columns] @ Vh, V_rise[:, own_columns] @ Vh)
        blocks.append(_block(A, B, Q, R, row, column))
    return [totals[:, wanted[np.ix_(rows, columns)]], *blocks]


def _real_sums(X: Array, Y: Array, axis: int) -> Array:
    """Return Re Σ x̄ y along an axis of two stacks."""
    X, Y = (np.ascontiguousarray(Z).view(Z.real.dtype) for Z in (X, Y))
    if axis == 2:
        return np.einsum("fkd,fkd->fk", X, Y)
    return np.einsum("fdk,fdk->fk", X, Y).reshape(len(X), -1, 2).sum(2)


def _summands(*stacks: Array) -> Array:
    """Put the summed index last, and view it as real: Re Σ a b̄ is then an inner product."""
    M = np.concatenate(stacks)
    return np.ascontiguousarray(M.transpose(1, 2, 0)).view(M.real.dtype)


def _block(A: Array, B: Array, Q: Array, R: Array, i: Array, j: Array) -> Array:
    (e, f), block = _upper(len(i)), np.empty((len(i), len(i)))
    convex = _products(Q, i[e] * len(Q) + i[f], R, j[f] * len(R) + j[e])
    block[e, f] = block[f, e] = convex + _products(A, j[e] * len(Q) + i[f], B, j[f] * len(Q) + i[e])
    return block


_upper = lru_cache(maxsize=4)(np.triu_indices)


def _products(X: Array, of_X: Array, Y: Array, of_Y: Array) -> Array:
    """Return the inner products of the entries of X and Y at these flat positions."""
    X, Y = X.reshape(-1, X.shape[2]), Y.reshape(-1, Y.shape[2])
    if of_X.size * _PRODUCT_SPEED > len(X) * len(Y):
        return (X @ Y.T)[of_X, of_Y]
    return np.einsum("ak,ak->a", X.take(of_X, 0), Y.take(of_Y, 0))
