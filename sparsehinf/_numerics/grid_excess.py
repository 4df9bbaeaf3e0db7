"""The excess of the singular values over a level on a grid, with its derivatives by K.

The letters are those of `grid_barrier`, and the excess is Σ max(q − 1, 0)²/2 over the eigenvalues
q of Γ. Only the few frequencies at which it is not zero cost anything.
"""

import numpy as np

from sparsehinf._numerics.grid_barrier import Expansion
from sparsehinf._numerics.responses import Batch, Closure, Responses, adjoint
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.unlocked import hermitian_eigenvectors

# Frequencies are stacked up to this many entries of the Hessian.
_BATCH = 1e5


def excess(squares: Array, weights: Array, level: float) -> float:
    return float(weights @ np.maximum(squares / level**2 - 1, 0) ** 2) / 2


def excess_slopes(
    responses: Responses, closure: Closure, weights: Array, level: float, parts: list[Array]
) -> Expansion:
    """Return the gradient and a Gauss–Newton Hessian on each list of flat positions in K."""
    jobs, most = [], max(int(_BATCH / max(map(len, parts)) ** 2), 1)
    for batch in responses.batches(closure):
        above = np.flatnonzero(batch.squares[:, -1] > level**2)
        jobs += [(batch, above[k : k + most]) for k in range(0, len(above), most)]

    def of(whole: Batch, own: Array) -> list[tuple[Array, Array]]:
        batch = Batch(*(M[own] for M in whole))
        w = weights[closure.grid.searchsorted(batch.points)]
        return _slopes(responses, batch, w, float(level), parts)

    total = Expansion(np.zeros((3, *responses.shape)), [np.zeros((len(p),) * 2) for p in parts])
    for terms in responses.each(lambda job: of(*job), jobs):
        for part, block, (gradient, hessian) in zip(parts, total.blocks, terms, strict=True):
            total.by_K[0].flat[part] += gradient
            block += hessian
    return total


def _slopes(
    responses: Responses, batch: Batch, weights: Array, level: float, parts: list[Array]
) -> list[tuple[Array, Array]]:
    """V and T*U are taken along the eigenvectors of Γ, of which the ``top`` few lie above 1."""
    (m, p), P = responses.shape, responses.at(batch.points)
    q, Q = hermitian_eigenvectors(batch.TT / level**2)
    q, over = q[:, None], np.maximum(q[:, None] - 1, 0)
    w = weights[:, None, None].astype(q.dtype)
    top = (..., slice(-max(np.count_nonzero(over, axis=2).max(), 1), None))
    # Between an eigenvalue above 1 and one below, the slope's divided difference is
    # over/(over + 1 − q). With the mean of `over` in its denominator, it is a product.
    mean = (over**2).sum(2, keepdims=True) / (over.sum(2, keepdims=True) + 1e-30)
    below, above = (q <= 1) / (np.abs(mean + 1 - q) + 1e-6), (q > 1).astype(q.dtype)
    found, EQ, XQ = [], batch.E @ Q / level, batch.X @ Q / level
    for part in parts:
        i, j = np.divmod(part, p)
        y, M = P[:, j], batch.M[:, :, i]
        V, TU = y[..., m:] @ Q / level + y[..., :m] @ XQ, M.swapaxes(1, 2) @ EQ.conj()
        UU = M.swapaxes(1, 2) @ (P[:, p : p + m, :m] @ M).conj()
        V_over, TU_over = (Y[top] * (w * over)[top] for Y in (V, TU))
        crossed = V_over @ TU[top].swapaxes(1, 2)
        half = 2 * crossed.swapaxes(1, 2) * ((V * below) @ TU.swapaxes(1, 2))
        half += (TU_over @ adjoint(TU[top])) * ((V * below) @ adjoint(V))
        half += (V_over @ adjoint(V[top])) * ((TU * below) @ adjoint(TU) + UU)
        V, TU = (Y[top] * above[top] for Y in (V, TU))
        N = V @ TU.swapaxes(1, 2)
        half += w * ((TU @ adjoint(TU)) * (V @ adjoint(V)) + N * N.swapaxes(1, 2))
        H = half.real.sum(0)
        found.append((2 * crossed.diagonal(0, 1, 2).real.sum(0), H + H.T))
    return found
