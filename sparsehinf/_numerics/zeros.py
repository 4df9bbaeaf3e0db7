"""The zeros of a system of any shape. python-control needs slycot for one that is not square."""

import numpy as np
from scipy.linalg import eigvals

from sparsehinf._numerics.crossings import balanced
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.system import Array, Loop

# Two zeros this near are the same, and one this many times the largest entry is at infinity.
_SAME, _INFINITE = 1e-5, 1e9


def transmission_zeros(loop: Loop) -> Array:
    """Return the points at which the system's matrix loses rank.

    Two random mixes of the signals make it square and of full rank. Its zeros are those of both.
    """
    A, G, C, H, _ = loop = balanced(loop)[0]
    rng, size = np.random.default_rng(0), max(np.abs(A).max(), 1e-300)
    rank = np.linalg.matrix_rank(response(loop, [0.7 if loop.discrete else 0.7 * size + 0.01])[0])
    found = []
    for _ in range(2):
        left, right = rng.normal(size=(rank, len(C))), rng.normal(size=(G.shape[1], rank))
        pencil = np.block([[A, G @ right], [left @ C, left @ H @ right]])
        a, b = eigvals(
            pencil, np.diag(np.arange(len(pencil)) < len(A)) * 1.0, homogeneous_eigvals=True
        )
        finite = np.abs(a) < _INFINITE * np.abs(pencil).max() * np.abs(b)
        found.append(a[finite] / b[finite])
    distances = np.abs(found[0][:, None] - found[1]).min(1, initial=np.inf)
    return found[0][distances <= _SAME * np.abs(found[0]) + 1e-12 * size]
