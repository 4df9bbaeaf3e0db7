"""The H2 norm and its derivatives, from Gramians or, under true delays, by quadrature."""

import math
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.barrier import Evaluation, Slopes
from sparsehinf._numerics.crests import frequency_grid
from sparsehinf._numerics.crossings import balanced
from sparsehinf._numerics.doubling import eye, invert, squarings, stein
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._numerics.true_loop import TrueLoop

# Where z does not penalise u, this share of u's effect through the states stands in for that.
_THROUGH_STATES = 0.02
# The quadrature follows the delays' phase for so many half turns, and then averages over it.
_HALF_TURNS, _PHASES = 500, 8


class Lyapunov(NamedTuple):
    """The two Lyapunov equations of a stable A, as Stein equations whose sources pass ``N``."""

    powers: list[Array]
    N: Array
    p: float

    @classmethod
    def of(cls, A: Array, discrete: bool) -> "Lyapunov | None":
        """Return None unless A is stable."""
        N = identity = eye(len(A))
        p = 1.0
        if not discrete:
            # The pole of the bilinear map is the geometric mean of A's.
            p = math.exp(np.linalg.slogdet(A)[1] / len(A))
            N, log_det = invert(p * identity - A)
            if math.isnan(log_det) or not p > 0:
                return None
            A, N = 2 * p * N - identity, math.sqrt(2 * p) * N
        powers = squarings(A)
        return None if powers is None else cls(powers, N, p)

    def reachability(self, G: Array) -> Array:
        source = self.N.dot(G)
        return stein(self.powers, source.dot(source.T))

    def observability(self, C: Array) -> Array:
        source = C.dot(self.N)
        return stein([power.T for power in self.powers], source.T.dot(source))


def h2_norm(loop: Loop) -> float:
    """Return inf if the loop is unstable or, in continuous time, has a direct term."""
    if not np.isfinite(loop.A).all() or (loop.H.any() and not loop.discrete):
        return math.inf
    A, G, C, H, discrete = balanced(loop)[0]
    if (equations := Lyapunov.of(A, discrete)) is None:
        return math.inf
    equations.powers.append(equations.powers[-1] @ equations.powers[-1])
    return math.sqrt(max(np.vdot(C @ equations.reachability(G), C) + np.vdot(H, H), 0))


def h2_barrier(system: System, loop: Loop, level: float) -> Evaluation | None:
    """Evaluate −log(1 − (‖loop‖₂/level)²), or return None outside it."""
    A, G, C, H, discrete = loop
    if (equations := Lyapunov.of(A, discrete)) is None:
        return None
    L = equations.reachability(G)
    square = float(np.vdot(C.dot(L), C) + np.vdot(H, H))
    if not (room := level**2 - square) > 0:
        return None

    def slopes() -> Slopes:
        B, D, Cy, Dyd = system.B, system.D, system.Cy, system.Dyd
        BP, LC = B.T.dot(equations.observability(C)), L.dot(Cy.T)
        by_x, by_d = (BP.dot(A) if discrete else BP) + D.T.dot(C), BP.dot(G) + D.T.dot(H)

        def factors() -> list[tuple[Array, Array]]:
            # Near an optimum, the Hessian is about that of Anderson and Moore's iteration.
            R, BPB, M, noise = D.T @ D, BP @ B, Cy @ LC, Dyd @ Dyd.T
            if discrete:
                return [(2 / room * (R + BPB), M + noise)]
            pairs = [(R + _THROUGH_STATES / equations.p * BPB, M), (BPB, noise)]
            return [(2 / room * U, V) for U, V in pairs if V.any()]

        return Slopes(2 / room * (by_x.dot(LC) + by_d.dot(Dyd.T)), -2 * square / room, factors)

    return -math.log(room / level**2), slopes


def true_h2_norm(loop: TrueLoop) -> float:
    """Return the norm of a stable loop."""
    if loop.cut is None or loop.model.H.any():
        return h2_norm(loop.model)
    half_turn = math.pi / loop.lengths.max()
    followed = half_turn * np.arange(_HALF_TURNS + 1)
    grid = np.exp(frequency_grid(np.linalg.eigvals(loop.model.A), False, 0.5))
    beyond = np.geomspace(followed[-1], 1e4 * max(grid[-1], followed[-1]), 80)
    edges = np.unique(np.concatenate([followed, grid, loop.features, beyond]))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    widths = np.diff(edges)[:, None] / 2
    w, weights = (edges[:-1, None] + widths * (nodes + 1)).ravel(), (widths * weights).ravel()
    is_far = w > followed[-1]
    shifts = 2 * half_turn * (np.arange(_PHASES) + 0.5) / _PHASES - half_turn
    w = np.append(w[~is_far], w[is_far, None] + shifts)
    weights = np.append(weights[~is_far], weights[is_far].repeat(_PHASES) / _PHASES)
    squares = (
        np.linalg.norm(loop.response(some), axis=(1, 2)) ** 2 for some in np.array_split(w, 16)
    )
    return math.sqrt(weights @ np.concatenate([*squares]) / math.pi)
