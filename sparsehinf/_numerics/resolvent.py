"""Transfer matrices at many points s, by sparse factors where A is large and sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sparsehinf._numerics.system import Array, Loop, compact, is_sparse, shuffled


def times(M: Array | sparse.csr_array, X: Array) -> Array:
    """Multiply each of a stack of complex matrices by a real one, in real arithmetic."""
    parts = X.view(X.real.dtype)
    product = np.array([M @ each for each in parts]) if sparse.issparse(M) else M @ parts
    return product.view(X.dtype)


class Resolvent:
    """C (sI − A)⁻¹ B at any points s."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        if not is_sparse(A):
            A, B, C = shuffled(Loop(A, B, C, np.zeros(0)))[:3]
        self._A, self._B, self._C = compact(A), B, compact(C)

    def __call__(self, points: Array) -> Array:
        """Return the value at each point, stacked. A pole raises `LinAlgError`."""
        A, B = self._A, self._B
        if not sparse.issparse(A):
            x = np.linalg.solve(points[:, None, None] * np.eye(len(B)) - A, B[None])
            return times(self._C, x)
        x, identity = np.empty((len(points), *B.shape), complex), sparse.identity(len(B))
        for each, s in zip(x, points, strict=True):
            try:
                each[:] = splu(sparse.csc_matrix(s * identity - A)).solve(B + 0j)
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from error
        return times(self._C, x)
