"""What a plant's pattern of nonzeros shows, whatever their values."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._numerics.system import Array, System


def reached(edges: Array, first: ArrayLike) -> Array:
    """Mark what the ``first`` lead to, where ``edges[i, j]`` leads from j to i."""
    found, newest = np.array(first), np.asarray(first)
    while (newest := edges[:, newest].any(1) & ~found).any():
        found |= newest
    return found


def closure(edges: Array) -> Array:
    """Mark, for each j, all that it leads to."""
    reach = edges | np.eye(len(edges), dtype=bool)
    for _ in range(len(edges).bit_length()):
        reach = reach @ reach
    return reach


def feedback_part(s: System) -> System:
    """Keep the states on a path from u to y. The rest, such as a weight's, keep their poles."""
    on = reached(s.A != 0, s.B.any(1)) & reached(s.A.T != 0, s.Cy.any(0))
    return replace(s, A=s.A[np.ix_(on, on)], B=s.B[on], G=s.G[on], C=s.C[:, on], Cy=s.Cy[:, on])


def direct_gains(s: System, pattern: Array) -> Array:
    """Mark the gains in a pattern by which d begins a path to z that passes no state."""
    leading_to_z = reached((pattern @ (s.direct_term != 0)).T, s.D.any(0))
    return pattern & np.outer(leading_to_z, s.Dyd.any(1))
