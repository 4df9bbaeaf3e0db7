"""Stein and bounded-real Riccati equations by doubling.

Each step doubles the time horizon and costs only matrix products, which run several times
faster than a Schur form. A horizon that cannot be doubled shows that no solution exists.
"""

import math
import operator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array

# Beyond 2^45 samples a mode cannot be told from an undamped one.
_MAX_DOUBLINGS = 45
# A game that needs more is better left to a Schur form.
_MOST_FOR_A_GAME = 18
# Once ‖E‖² is this small, one more doubling leaves an error of its square.
_LAST_STEP, _LAST_SQUARING = 1e-6, 1e-4


class RiccatiPair(NamedTuple):
    """The stabilising solutions of both equations, (I − YX)⁻¹ and log det(I − YX)."""

    X: Array
    Y: Array
    coupling: Array
    log_det: float


@lru_cache(maxsize=8)
def eye(order: int) -> Array:
    """Return a shared identity. On a small plant, making one costs as much as a product."""
    identity = np.eye(order)
    identity.setflags(write=False)
    return identity


def invert(M: Array) -> tuple[Array, float]:
    """Return M⁻¹ and log det M, which is nan unless the determinant is positive."""
    # Factoring the transpose hands LAPACK the memory order it wants.
    lu, pivots, info = lapack.dgetrf(M.T)
    if info:
        return M, math.nan
    diagonal = lu.diagonal()
    # At these lengths, lists are quicker than NumPy's calls.
    swaps = sum(map(operator.ne, pivots.tolist(), range(len(M))))
    sign_flips = swaps + len([entry for entry in diagonal.tolist() if entry < 0])
    log_det = math.nan if sign_flips % 2 else float(np.add.reduce(np.log(np.abs(diagonal))))
    return lapack.dgetri(lu, pivots, lwork=32 * len(M), overwrite_lu=True)[0].T, log_det


def squarings(A: Array) -> list[Array] | None:
    """Return A, A², A⁴, ... until they vanish, or None when A is not Schur stable."""
    powers = [A]
    for _ in range(_MAX_DOUBLINGS):
        size = np.vdot(A, A)
        if size < _LAST_SQUARING:
            return powers
        if not size < 1e40:
            break
        A = A.dot(A)
        powers.append(A)
    return None


def stein(powers: list[Array], Q: Array) -> Array:
    """Solve L = A L Aᵀ + Q, given the `squarings` of A."""
    for power in powers:
        Q = Q + power.dot(Q).dot(power.T)
    return Q


def riccati_pair(E: Array, M: Array, Q: Array) -> RiccatiPair | None:
    """Solve X = Q + EᵀX(I − MX)⁻¹E and its dual, for M, Q ⪰ 0.

    Return None unless both have stabilising solutions with the spectral radius of YX below 1.
    """
    X, Y, identity = Q, M, eye(len(E))
    previous, finished = 0.0, False
    for _ in range(_MAX_DOUBLINGS):
        W, log_det = invert(identity - Y.dot(X))
        # X and Y grow with the horizon, so the determinant can only fall.
        if not log_det <= previous + 1e-6:
            return None
        if finished:
            return RiccatiPair(X, Y, W, log_det) if _is_contraction(X, Y) else None
        previous, size, small = log_det, np.vdot(E, E), _LAST_STEP * len(E)
        finished = bool(size < small and size * (1 + abs(W.trace())) < small)
        EW = E.dot(W)
        X = X + E.T.dot(X.dot(W).dot(E))
        Y = Y + EW.dot(Y).dot(E.T)
        E = EW.dot(E)
    return None


def stabilising_solution(hamiltonian: Array, budget: Budget) -> Array | None:
    """Return the X ⪰ 0 of a game's stable subspace [I; X] to a few digits, or None if it fails."""
    n = len(hamiltonian) // 2
    identity, R, Q = np.eye(n), -hamiltonian[:n, n:], -hamiltonian[n:, :n]
    # The bilinear map is about the root mean square of the eigenvalues.
    p = 1.1 * math.sqrt(np.abs((hamiltonian * hamiltonian.T).sum(1)).mean())
    N = np.linalg.inv(shifted := hamiltonian[:n, :n] - p * identity)
    W = 2 * p * np.linalg.inv(shifted.T + Q @ (NR := N @ R))
    E, X, Y = identity + W.T, W @ Q @ N, NR @ W
    for _ in range(_MOST_FOR_A_GAME):
        budget.check()
        W, log_det = invert(identity + Y @ X)
        if math.isnan(log_det):
            break
        WE = W @ E
        X = X + (step := E.T @ (X @ WE))
        if not X.diagonal().min() >= 0:
            break
        if np.abs(step).max() < _LAST_SQUARING * np.abs(X).max():
            return (X + X.T) / 2
        Y, E = Y + E @ (W @ Y) @ E.T, E @ WE
    return None


def _is_contraction(X: Array, Y: Array) -> bool:
    """Test X ⪰ 0 and ρ(YX) < 1; the determinant misses an even number of violations."""
    identity = eye(len(X))
    root, info = lapack.dpotrf(X + (1e-12 * X.trace() + 1e-300) * identity)
    return not info and not lapack.dpotrf(identity - root.dot(Y).dot(root.T))[1]
