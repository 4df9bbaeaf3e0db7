"""How much of the room below a level of the norm the loss of a gain takes, exactly.

At one frequency, let Z = [[Q, (W + N)*], [W + N, R]] in the letters of the barrier's Hessian.
Without the gain k = K[i, j], the response stays below the level exactly if
k²·Q[i, i]·R[j, j] < |1 + k·(W + N)[j, i]|², and Z changes by a matrix of rank two. So gains can
be dropped one after another without closing the loop again.
"""

import numpy as np

from sparsehinf._numerics.system import Array

# Where 1 + k·(W + N) winds around zero, a pole crosses the axis.
_HALF_A_TURN, _UNSTABLE = 2.0, 30.0
# Beyond this rank, reading the changes costs more than adding them to Z.
_MOST_RANK = 96


class Losses:
    """One loop. ``Z`` is stacked by frequency, and the gain k[e] joins its rows i[e] and j[e]."""

    def __init__(self, Z: Array, i: Array, j: Array, k: Array) -> None:
        self._Z, self._i, self._j, self._k = Z, i, j, k
        self._Q, self._R, self._N = Z[:, i, i].real, Z[:, j, j].real, Z[:, j, i]
        # The changes to Z are kept as factors, since few of its rows are ever needed.
        self._left, self._right = np.empty((2, len(Z), _MOST_RANK, Z.shape[1]), Z.dtype)
        self._rank = 0

    def only(self, wanted: Array) -> "Losses":
        """Keep to the gains that a mask marks, before any is dropped."""
        rows = np.union1d(i := self._i[wanted], j := self._j[wanted])
        Z = self._Z[:, rows[:, None], rows]
        return Losses(Z, rows.searchsorted(i), rows.searchsorted(j), self._k[wanted])

    def shares(self) -> Array:
        """Return a number for each gain that is below 1 if it can go."""
        turn = 1 + self._k * self._N
        winds = np.abs(np.angle(turn[1:] / turn[:-1]).sum(0)) > _HALF_A_TURN
        shares = self._k**2 * (self._Q * self._R / np.abs(turn) ** 2).max(0)
        return np.nan_to_num(np.where(winds, _UNSTABLE * (1 + shares), shares), nan=np.inf)

    def drop(self, e: int) -> None:
        if self._rank == _MOST_RANK:
            for Z, left, right in zip(self._Z, self._left, self._right, strict=True):
                Z += left.T @ right
            self._rank = 0
        i, j, k, rank = self._i, self._j, self._k[e], self._rank
        at = [i[e], j[e]]
        rows = self._Z[:, at] + self._left[:, :rank, at].swapaxes(1, 2) @ self._right[:, :rank]
        swap = np.array([[[0, -k], [-k, 0]]], rows.dtype)
        left, right = rows.conj(), np.linalg.solve(np.eye(2) - swap @ rows[..., at], swap) @ rows
        self._left[:, rank : rank + 2], self._right[:, rank : rank + 2] = left, right
        diagonal = (left * right).sum(1).real
        self._Q, self._R = self._Q + diagonal[:, i], self._R + diagonal[:, j]
        self._N, self._rank = self._N + (left[..., j] * right[..., i]).sum(1), rank + 2
