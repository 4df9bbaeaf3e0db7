"""Where "stable" ends: the one allowance for round-off, and the distance that methods keep."""

import math

import numpy as np
from scipy.linalg import lapack

from sparsehinf._numerics.system import Array, Loop, growth_rate

# Relative to the loop's entries, poles this near the edge are stable only by round-off.
_ROUND_OFF = 1e-12


def spare_decay(loop: Loop, rate: float = 0.0, speed: float = 1.0) -> float:
    """Return by how much the slowest mode surely beats a decay ``rate``; positive is safe.

    ``speed`` is the plant's, whose entries may have cancelled in the loop's.
    """
    if not np.isfinite(loop.A).all():
        return -math.inf
    # The eigenvalue routine balances first, so the units of the states do not matter.
    size = float(np.abs(lapack.dgebal(loop.A, scale=1)[0]).max(initial=10 * speed))
    return -growth_rate(loop.A, loop.discrete) - rate * (1 + 1e3 * _ROUND_OFF) - _ROUND_OFF * size


def clearance(A: Array) -> float:
    """Return the decay rate that barriers keep in working units, so that round-off is no doubt."""
    return 10 * _ROUND_OFF * max(float(np.linalg.norm(A)), 1e3)
