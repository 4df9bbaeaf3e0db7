"""A matrix P ≻ 0 that proves a bound on the H∞ norm by the bounded real lemma.

The stabilising Riccati solution X lies on the boundary of the feasible set. With L solving
FᵀL + LF = −W for the worst-case dynamics F, the Riccati residual of X + tL is exactly
−tW + t²LGGᵀL. So one Lyapunov equation gives a direction inwards, and the best t is known.
Where round-off swamps that margin, a second Riccati equation gives the largest there is.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack, schur

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.crossings import balanced, bilinear, divided
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.riccati import stable_subspace
from sparsehinf._numerics.system import EPS, Array, Loop, largest_entry

_MARGINS = (5e-4, 9.9e-4, 1e-2, 1e-1, 1.0, 9.0)
_MAX_NEWTON_STEPS = 40
# A relative margin that ends the search for a wider one; on a large loop any margin does.
_COMFORTABLE, _LARGE_LOOP = 1e-12, 150


def bounded_real_matrix(loop: Loop, P: Array, gamma: float) -> Array:
    """Return the matrix that is negative definite when P proves a norm below ``gamma``."""
    A, G, C, H, discrete = loop
    PA, PG = P @ A, P @ G
    xx, xd, dd = (A.T @ PA - P, A.T @ PG, G.T @ PG) if discrete else (PA + PA.T, PG, 0.0)
    nz, nd = H.shape
    M = np.block([[xx, xd, C.T], [xd.T, dd - gamma * np.eye(nd), H.T], [C, H, -gamma * np.eye(nz)]])
    return (M + M.T) / 2


def certifies(loop: Loop, P: Array, gamma: float) -> bool:
    """Test P ≻ 0 and the strict inequality, in a way that no diagonal scaling affects."""
    with np.errstate(all="ignore"):
        M = -bounded_real_matrix(loop, P, gamma)
        if loop.discrete:
            # AᵀPA − P cancels, so the margin must outlast the round-off of any way to form it.
            terms = np.abs(loop.A)
            M[range(len(P)), range(len(P))] -= 2 * EPS * (terms * (np.abs(P) @ terms)).sum(0)
        return _is_positive((P + P.T) / 2) and _is_positive(M)


def _is_positive(M: Array) -> bool:
    if not (np.isfinite(M).all() and (M.diagonal() > 0).all()):
        return False
    root = np.sqrt(M.diagonal())
    return not len(M) or not lapack.dpotrf(M / root / root[:, None] - 8 * EPS * np.eye(len(M)))[1]


def certify(loop: Loop, gamma: float, budget: Budget = UNLIMITED) -> tuple[Array | None, float]:
    """Prove a level just above the loop's norm ``gamma``, or failing that a looser one."""
    if not gamma < math.inf:
        return None, math.inf
    # A norm that is zero, or zero but for round-off, has to be measured against the entries.
    A, G, C, _, _ = balanced(loop)[0] if len(loop.A) else loop
    rate = 1.0 if loop.discrete else largest_entry(A) or 1.0
    size = largest_entry(G) * largest_entry(C) / rate or 1.0
    coarse = [size * 10.0**k for k in range(-12, 1, 2) if size * 10.0**k > 10 * gamma]
    for level in [gamma * (1 + margin) for margin in _MARGINS] + coarse:
        if (P := storage(loop, level, budget)) is not None:
            return P, level
    return None, math.inf


def storage(loop: Loop, level: float, budget: Budget = UNLIMITED) -> Array | None:
    """Return a P well inside the feasible set at ``level``, or None if none is found."""
    if not 0 < level < math.inf:
        return None
    if not len(loop.A):
        return np.zeros((0, 0)) if certifies(loop, np.zeros((0, 0)), level) else None
    best, widest = None, 0.0
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for P in _interior_points(loop, level, budget):
            if not certifies(loop, P, level):
                continue
            budget.check()
            margin = _plain_margin(loop, P, level)
            if margin >= widest:
                best, widest = P, margin
            if widest > (0.0 if len(P) > _LARGE_LOOP else _COMFORTABLE):
                break
    return best


def _plain_margin(loop: Loop, P: Array, level: float) -> float:
    """Measure by eigenvalues, as a user would; badly scaled coordinates can leave nothing."""
    values = np.linalg.eigvalsh(-bounded_real_matrix(loop, P, level))
    return max(float(values[0] / values[-1]), 0.0) if np.linalg.eigvalsh(P)[0] > 0 else 0.0


class _Equation:
    """AᵀX + XA + XGGᵀX + Q = 0, the bounded-real equation of a continuous loop at level 1."""

    def __init__(self, A: Array, G: Array, Q: Array, budget: Budget) -> None:
        self.A, self.G, self.Q, self.budget = A, G, Q, budget

    @classmethod
    def of(cls, loop: Loop, budget: Budget) -> "_Equation":
        A, G, C, H, _ = loop
        root = np.linalg.cholesky(np.eye(H.shape[1]) - H.T @ H)
        G, HC = np.linalg.solve(root, G.T).T, np.linalg.solve(root, H.T @ C)
        return cls(A + G @ HC, G, C.T @ C + HC.T @ HC, budget)

    def solve(self) -> Array | None:
        """Polish the Schur method's solution or, where slow poles defeat it, start from zero."""
        if (X := self.by_schur()) is not None:
            X = self.by_newton(X)
        return self.by_newton(np.zeros_like(self.A)) if X is None else X

    def by_schur(self) -> Array | None:
        hamiltonian = np.block([[self.A, self.G @ self.G.T], [-self.Q, -self.A.T]])
        found = stable_subspace(hamiltonian, self.budget)
        return None if found is None else found.solution()

    def by_newton(self, X: Array) -> Array | None:
        previous = math.inf
        for _ in range(_MAX_NEWTON_STEPS):
            if not self.linearise(X):
                return None
            step = self.newton_step(X)
            X = X + step
            sizes = np.abs(X.diagonal()) + EPS * np.abs(X).max() + 1e-300
            change = np.max(np.abs(step.diagonal()) / sizes)
            if change < 1e-8 or previous <= change < 1e-3:
                break
            previous = change
        return X

    def newton_step(self, X: Array) -> Array:
        XA, XG = X @ self.A, X @ self.G
        return self.lyapunov(XA + XA.T + XG @ XG.T + self.Q)

    def linearise(self, X: Array) -> bool:
        """Factor the worst-case dynamics at X, and tell whether they are stable."""
        self.budget.check()
        F = self.A + self.G @ (self.G.T @ X)
        if not np.isfinite(F).all():
            return False
        F, _, _, self._scale, _ = lapack.dgebal(F, scale=1)
        self._T, self._Z = schur(F)
        return bool((self._T.diagonal() < 0).all())

    def lyapunov(self, W: Array) -> Array:
        """Solve FᵀL + LF + W = 0 for the dynamics last factored."""
        self.budget.check()
        T, Z, both = self._T, self._Z, np.outer(self._scale, self._scale)
        L, factor, _ = lapack.dtrsyl(T, T, -Z.T @ (W * both) @ Z, trana="T")
        L = Z @ L @ Z.T / (factor * both)
        return (L + L.T) / 2

    def inward(self, X: Array) -> Array:
        """Return the multiple of L whose residual is furthest below zero."""
        L = self.lyapunov(np.eye(len(X)))
        push = L @ self.G
        bend = np.linalg.eigvalsh(push.T @ push).max(initial=0)
        return L / max(2 * bend, _brake(L, X))

    def deep_step(self, X: Array, E: Array) -> Array | None:
        """Return the step whose residual is −ε·EᵀE, for half the largest ε that there is."""
        F, W = self.A + self.G @ (self.G.T @ X), E.T @ E
        loop = Loop(F, self.G, E, np.zeros((len(E), self.G.shape[1])))
        reach = peak(loop, self.budget, tol=1e-2).gamma
        if not reach < math.inf:
            return None
        Q = W / max(2 * reach * reach, _brake(self.lyapunov(W), X))
        return _Equation(F, self.G, Q, self.budget).solve()


def _brake(L: Array, X: Array) -> float:
    """Return a divisor that keeps a step along L moderate where d reaches nothing."""
    return 1e-2 * L.trace() / max(X.trace(), len(X))


def _interior_points(loop: Loop, level: float, budget: Budget) -> Iterator[Array]:
    """Yield candidates for P, the cheapest first."""
    unit = divided(loop, level)
    if not all(np.isfinite(M).all() for M in unit[:4]):
        return
    unit, scale = balanced(unit)
    both = np.outer(scale, scale)
    if loop.discrete:
        poles = np.linalg.eigvals(unit.A)
        # z → −z leaves P as it is, and keeps poles away from where the map is singular.
        if np.abs(poles + 1).min() < 0.1 * np.abs(poles - 1).min():
            unit = unit._replace(A=-unit.A, G=-unit.G)
        unit = bilinear(unit)
    equation = _Equation.of(unit, budget)
    X = equation.by_schur()
    if X is not None and equation.linearise(X):
        X = X + equation.newton_step(X)
        yield (X + equation.inward(X)) / both

    # A high gain gives large entries that all but cancel. In Schur coordinates they stand
    # apart, and balancing can remove them.
    T, Z = schur(unit.A)
    graded, grades = balanced(Loop(T, Z.T @ unit.G, unit.C @ Z, unit.H))
    into, back = Z * grades, (Z / grades).T
    equation = _Equation.of(graded, budget)
    X = equation.solve()
    if X is None or not equation.linearise(X):
        return
    # The set is convex, so a mean of steps has the margins of all of them.
    steps = []
    for weights in _weightings(unit, back.T @ X @ back, scale):
        step = equation.deep_step(X, np.sqrt(weights)[:, None] * into)
        if step is not None:
            steps.append(step)
            P = back.T @ (X + sum(steps) / len(steps)) @ back
            yield (P + P.T) / (2 * both)


def _weightings(loop: Loop, X: Array, scale: Array) -> Iterator[Array]:
    """Spread the margin evenly in the caller's units, as round-off falls, and in balanced units."""
    yield (scale / scale.max()) ** 2
    noise = (np.abs(X) @ np.abs(loop.A)).diagonal() + (loop.C**2).sum(0)
    if noise.max() > 0:
        yield noise / noise.max() + 1e-24
    yield np.ones(len(X))
