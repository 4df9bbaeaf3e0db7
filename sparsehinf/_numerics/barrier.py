"""Smooth barriers in K for an H∞ level and for stability, at O(n³) an evaluation.

Let X and Y be the stabilising solutions of the two bounded-real Riccati equations of the
loop divided by γ. The eigenvalues of XY lie in [0, 1), and one tends to 1 for each peak of
the response that tends to γ. So −log det(I − XY) bounds all peaks at once, however narrow,
and does not depend on the state coordinates. A continuous loop is first mapped to discrete
time by s = p(z − 1)/(z + 1), which changes neither X nor Y.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sparsehinf._numerics.doubling import eye, invert, riccati_pair, squarings, stein
from sparsehinf._numerics.system import Array, Loop, System


class Slopes(NamedTuple):
    """The derivatives by K and by the level, and a rough Hessian by K.

    ``factors`` is called for pairs (U, V) such that the Hessian resembles the sum of the U ⊗ V.
    """

    K: Array
    level: float
    factors: Callable[[], list[tuple[Array, Array]]]


# Gradients cost as much again, so they wait until a line search wants them.
Evaluation = tuple[float, Callable[[], Slopes]]


def bilinear_pole(A: Array, discrete: bool) -> float:
    """Choose the p that maps the eigenvalues of a continuous A furthest inside the unit circle."""
    poles = np.zeros(1) if discrete else np.linalg.eigvals(A)
    sizes = np.abs(poles)
    if not sizes.max() > 0:
        return 1.0
    sizes = np.maximum(sizes, 1e-12 * sizes.max())
    damping = np.maximum(np.abs(poles.real), 1e-3 * sizes)
    candidates = np.geomspace(sizes.min(), sizes.max(), 25)[:, None]
    margins = (candidates * damping / (candidates**2 + sizes**2)).min(axis=1)
    return float(candidates[margins.argmax(), 0])


def _sampled(system: System, loop: Loop, p: float) -> System | None:
    """Return the closed loop in discrete time, with the channels by which a change of K acts."""
    A, G, C, H, discrete = loop
    if discrete:
        return System(A, system.B, G, C, system.D, H, system.Cy, system.Dyd, True)
    identity = eye(len(A))
    N, log_det = invert(p * identity - A)
    if math.isnan(log_det):
        return None
    root, NB, NG = math.sqrt(2 * p), N.dot(system.B), N.dot(G)
    B, D = root * NB, system.D + C.dot(NB)
    Cy, Dyd = root * system.Cy.dot(N), system.Dyd + system.Cy.dot(NG)
    A, G, C, H = 2 * p * N - identity, root * NG, root * C.dot(N), H + C.dot(NG)
    return System(A, B, G, C, D, H, Cy, Dyd, True)


def norm_barrier(system: System, loop: Loop, level: float, p: float) -> Evaluation | None:
    """Evaluate the barrier for ‖loop‖∞ < level, or return None outside it.

    The slope by the level is by its logarithm. The term in H keeps the barrier finite only
    inside the level when the response is flat.
    """
    sampled = _sampled(system, loop, p)
    if sampled is None:
        return None
    A, G, C, H = sampled.A, sampled.G, sampled.C / level, sampled.H / level
    root, info = lapack.dpotrf(eye(G.shape[1]) - H.T.dot(H))
    if info:
        return None
    inverse_root = lapack.dtrtri(root)[0]
    G_unit, H_unit = G.dot(inverse_root), H.dot(inverse_root)
    HC = H_unit.T.dot(C)
    pair = riccati_pair(A + G_unit.dot(HC), G_unit.dot(G_unit.T), C.T.dot(C) + HC.T.dot(HC))
    if pair is None:
        return None

    def slopes() -> Slopes:
        B, D, Cy, Dyd = sampled.B, sampled.D / level, sampled.Cy, sampled.Dyd
        X, Y, W = pair.X, pair.Y, pair.coupling
        divided = System(A, B, G, C, D, H, Cy, Dyd, True)
        by_X, XL, F = _riccati_slope(divided, X, W.dot(Y))
        by_Y, YL, F_dual = _riccati_slope(divided.dual(), Y, X.dot(W))
        worst_energy = np.vdot(F.dot(XL), F) + np.vdot(F_dual.dot(YL), F_dual)
        by_level = -2 * (worst_energy + W.trace() - len(W))
        by_H = 2 * H_unit.dot(inverse_root.T)
        return Slopes(
            by_X + by_Y.T + D.T.dot(by_H).dot(Dyd.T),
            by_level - np.vdot(by_H, H),
            lambda: [
                (B.T @ X @ B + D.T @ D, Cy @ XL @ Cy.T),
                (B.T @ YL @ B, Cy @ Y @ Cy.T + Dyd @ Dyd.T),
            ],
        )

    return -pair.log_det - 2 * float(np.log(root.diagonal()).sum()), slopes


def _riccati_slope(sampled: System, X: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Differentiate tr(weight·X) by K; also return the adjoint Gramian and F.

    The worst disturbance d = F x is stationary, so it can be held fixed.
    """
    A, G, C, H = sampled.A, sampled.G, sampled.C, sampled.H
    GX = G.T.dot(X)
    F = lapack.dgesv(eye(G.shape[1]) - H.T.dot(H) - GX.dot(G), GX.dot(A) + H.T.dot(C))[2]
    A_worst, C_worst = A + G.dot(F), C + H.dot(F)
    powers = squarings(A_worst)
    L = stein(powers, weight) if powers else np.full_like(X, math.nan)
    into_K = sampled.B.T.dot(X).dot(A_worst) + sampled.D.T.dot(C_worst)
    by_K = 2 * into_K.dot(L).dot((sampled.Cy + sampled.Dyd.dot(F)).T)
    return by_K, L, F


def stability_barrier(system: System, A: Array, decay: float, p: float) -> Evaluation | None:
    """Evaluate log tr L, L being a Gramian of A, or return None if a mode outlasts ``decay``.

    The slope by the level is by ``decay``.
    """
    identity = eye(len(A))
    if system.discrete:
        E = A * math.exp(decay)
    else:
        N, log_det = invert((p - decay) * identity - A)
        if math.isnan(log_det):
            return None
        E = 2 * p * N - identity
    powers = squarings(E)
    if powers is None:
        return None
    L = stein(powers, identity)
    size = float(L.trace())
    if not size >= 1:
        return None

    def slopes() -> Slopes:
        dual = stein([power.T for power in powers], identity)
        by_E = dual.dot(E).dot(L) * (2 / size)
        if system.discrete:
            by_A, by_decay = by_E * math.exp(decay), np.vdot(by_E, E)
        else:
            by_A = 2 * p * N.T.dot(by_E).dot(N.T)
            by_decay = by_A.trace()
        B, Cy = system.B, system.Cy
        by_K = B.T.dot(by_A).dot(Cy.T)
        return Slopes(by_K, by_decay, lambda: [(B.T @ dual @ B / size, Cy @ L @ Cy.T)])

    return math.log(size), slopes
