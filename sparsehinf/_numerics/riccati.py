"""The Riccati equation of the game in which u minimises, and d maximises, |z|² − level²·|d|²."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import EPS, Array, System


class Subspace(NamedTuple):
    """A Hamiltonian's stable subspace, spanned by the orthonormal columns of [U; V].

    The basis is for states x/``scale``. ``roots`` are all the eigenvalues, after a bilinear map
    in discrete time. ``error`` estimates the angle to the true subspace; it is infinite, and
    the basis means nothing, when the roots do not split evenly.
    """

    U: Array
    V: Array
    scale: Array
    roots: Array
    error: float

    def solution(self) -> Array | None:
        """Return X = V U⁻¹ in the caller's coordinates."""
        if not self.error < math.inf:
            return None
        X, info = lapack.dgesv(self.U.T, self.V.T)[2:]
        if info or not np.isfinite(X).all():
            return None
        return (X + X.T) / (2 * np.outer(self.scale, self.scale))


def stable_subspace(
    hamiltonian: Array, budget: Budget, terms: Array | float = 0.0, *, for_proof: bool = False
) -> Subspace | None:
    """Balance the matrix and order its Schur form; return None if LAPACK cannot.

    Each entry is uncertain by round-off in its ``terms``, which balancing can magnify. The
    error follows from the roots' distance to the axis, which is too hopeful where they cluster.
    One ``for_proof`` also has the subspace's response to such round-off.
    """
    budget.check()
    if not (hamiltonian.size and np.isfinite(hamiltonian).all()):
        return None
    n = len(hamiltonian) // 2
    # Scaling states and costates inversely keeps the matrix Hamiltonian.
    factors = np.log2(lapack.dgebal(hamiltonian, scale=1)[3])
    scale = np.exp2(np.round((factors[:n] - factors[n:]) / 2))
    both = np.concatenate([scale, 1 / scale])
    ratios = both / both[:, None]
    matrix = hamiltonian * ratios
    T, count, real, imaginary, Z, _, info = lapack.dgees(
        lambda re, im: re < 0, matrix, sort_t=1, lwork=128 * n + 4200
    )
    if 0 < info <= 2 * n:
        return None
    U, V, gap = Z[:n, :n], Z[n:, :n], np.abs(real).min()
    error = math.inf
    if not info and count == n and gap > 0:
        product = U.T.dot(V)
        noise = EPS * (np.abs(matrix) + terms * ratios)
        error = np.abs(product - product.T).max() + noise.max() / gap
        if for_proof:
            budget.check()
            shaken = matrix + noise * np.random.default_rng(0).normal(size=noise.shape)
            error += _newton_step(shaken, T, Z)
    return Subspace(U, V, scale, real + 1j * imaginary, float(error))


def _newton_step(matrix: Array, T: Array, Z: Array) -> float:
    """Return how far a nearby matrix's subspace is from the leading half of a Schur form's."""
    n = len(T) // 2
    residual = Z[:, n:].T.dot(matrix).dot(Z[:, :n])
    step, factor, _ = lapack.dtrsyl(T[n:, n:], T[:n, :n], residual, isgn=-1)
    return float(np.nan_to_num(np.abs(step).max() / factor, nan=math.inf))


class Game:
    """The full-information problem, with ``regularisation``·(|x|² + |u|²) added to |z|²."""

    def __init__(self, system: System, level: float, regularisation: float = 0.0) -> None:
        n, self.controls = system.B.shape
        self.A, self.discrete = system.A, system.discrete
        disturbances = system.G.shape[1] if level < math.inf else 0
        self.inputs = np.hstack([system.B, system.G[:, :disturbances] / level])
        direct = np.hstack([system.D, system.H[:, :disturbances] / level])
        offsets = np.repeat([regularisation, -1.0], [self.controls, disturbances])
        self.Q = system.C.T.dot(system.C) + regularisation * np.eye(n)
        self.S = system.C.T.dot(direct)
        self.R = direct.T.dot(direct) + np.diag(offsets)

    def subspace(self, budget: Budget, *, for_proof: bool = False) -> Subspace | None:
        try:
            hamiltonian, terms = self.hamiltonian()
            return stable_subspace(hamiltonian, budget, terms, for_proof=for_proof)
        except np.linalg.LinAlgError:
            return None

    def hamiltonian(self) -> tuple[Array, Array]:
        """Return the matrix, and the size of the terms summed in each entry."""
        return self._sampled() if self.discrete else self._continuous()

    def _continuous(self) -> tuple[Array, Array]:
        n, B = len(self.A), self.inputs
        solved, spread = _solve(self.R, np.hstack([self.S.T, B.T]))
        factor = np.vstack([-B, self.S])
        matrix, terms = factor.dot(solved), np.abs(factor).dot(spread)
        matrix[:n, :n] += self.A
        matrix[n:, :n] -= self.Q
        matrix[n:, n:] -= self.A.T
        return matrix, terms

    def _sampled(self) -> tuple[Array, Array]:
        """Map the symplectic pencil to a Hamiltonian matrix; R and A may be singular."""
        n, B = len(self.A), self.inputs
        identity, zero = np.eye(n), np.zeros((n, n))
        plus = np.block(
            [
                [self.A + identity, zero, B],
                [-self.Q, self.A.T + identity, -self.S],
                [self.S.T, -B.T, self.R],
            ]
        )
        minus = np.block(
            [[self.A - identity, zero], [-self.Q, identity - self.A.T], [self.S.T, B.T]]
        )
        matrix, terms = _solve(plus, minus)
        return matrix[: 2 * n], terms[: 2 * n]

    def curvature(self, X: Array) -> Array:
        """Return the Hessian of the game's value by (u, d)."""
        return self.R + self.inputs.T.dot(X).dot(self.inputs) if self.discrete else self.R

    def gain(self, X: Array) -> Array:
        """Return the saddle point's u = +K x."""
        BX = self.inputs.T.dot(X)
        slope = (BX.dot(self.A) if self.discrete else BX) + self.S.T
        return -np.linalg.solve(self.curvature(X), slope)[: self.controls]


def _solve(M: Array, right: Array) -> tuple[Array, Array]:
    """Return M⁻¹·right, and a bound on each entry's error in units of round-off."""
    solved, inverse = np.linalg.solve(M, right), np.linalg.inv(M)
    # Pivoting leaves errors in entries that should be zero; only the residual shows them.
    spread = np.abs(M).dot(np.abs(solved)) + np.abs(right) + np.abs(right - M.dot(solved)) / EPS
    return solved, np.abs(inverse).dot(spread)
