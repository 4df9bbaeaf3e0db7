"""Solve (sI − A) x = B at many points s, by sparse factors where A is large and sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sparsehinf._numerics.system import Array

# Dense routines win below this many entries, or above this share of nonzeros.
_LARGE, _SPARSE = 40_000, 0.03


def is_sparse(M: Array) -> bool:
    return bool(M.size >= _LARGE and np.count_nonzero(M) < _SPARSE * M.size)


def times(M: Array | sparse.csr_array, X: Array) -> Array:
    """Multiply each of a stack of complex matrices by a real one, in real arithmetic."""
    parts = X.view(X.real.dtype)
    product = np.array([M @ each for each in parts]) if sparse.issparse(M) else M @ parts
    return product.view(X.dtype)


def compact(M: Array) -> Array | sparse.csr_array:
    """Return the form of M that multiplies more quickly."""
    return sparse.csr_array(M) if is_sparse(M) else M


class Resolvent:
    def __init__(self, A: Array, B: Array) -> None:
        self._A, self._B = compact(A), B

    def __call__(self, points: Array) -> Array:
        """Return x for each point, stacked. A pole raises `LinAlgError`."""
        A, B = self._A, self._B
        if not sparse.issparse(A):
            return np.linalg.solve(points[:, None, None] * np.eye(len(B)) - A, B[None])
        x, identity = np.empty((len(points), *B.shape), complex), sparse.identity(len(B))
        for each, s in zip(x, points, strict=True):
            try:
                each[:] = splu(sparse.csc_matrix(s * identity - A)).solve(B + 0j)
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from error
        return x
