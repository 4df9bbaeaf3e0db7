"""The Lyapunov matrices of the ILMI step, and the weights that bound their bilinear terms."""

import math
from dataclasses import replace

import numpy as np

from sparsehinf._methods.ilmi.inequalities import h2_step, tangent_step
from sparsehinf._methods.ilmi.sdp.program import Spread, Variable
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.certificate import certify, storage
from sparsehinf._numerics.h2 import Lyapunov
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array, Loop, System, growth_rate
from sparsehinf._request.requirements.requirement import Lemma

# Both sides of the weight's balance get this share of their mean, which limits its change.
_DAMPING = 0.01
_WEIGHT_SPREAD = 1e4
_LEAST_SHARE = 1e-4


class Frame:
    """The step's inequality for a lemma, and any ``further`` ones, in the states in which P is I.

    The proximal term on ΔP is then relative in every direction, whatever the plant's units.
    """

    def __init__(
        self, lemma: Lemma, K: Array, P: Array, S: Array | None, dK: Spread, proximal: float
    ) -> None:
        n, system = len(P), lemma.plant
        if lemma.kind == "stable":
            nothing = np.zeros((0, n)), np.zeros((0, system.B.shape[1])), np.eye(0)
            system = System(
                system.A,
                system.B,
                nothing[0].T,
                *nothing,
                system.Cy,
                system.Cy[:, :0],
                system.discrete,
                system.Dyu,
            )
        root = np.linalg.cholesky(P).T
        inverse = np.linalg.inv(root)
        # Of all such states, these set the slow motions apart from the fast ones.
        turn = np.linalg.svd(root @ (system.A - system.discrete * np.eye(n)) @ inverse)[2]
        self._into, back = turn @ root, inverse @ turn.T
        moved = replace(
            system,
            A=self._into @ system.A @ back,
            B=self._into @ system.B,
            G=self._into @ system.G,
            C=system.C @ back,
            Cy=system.Cy @ back,
        )
        self.S = _first_weight(moved, K) if S is None else S
        self.dP = Variable.symmetric_matrix(n, proximal / n)
        # Without d, the bounded real lemma is Lyapunov's inequality.
        unforced = replace(moved, G=moved.G[:, :0], H=moved.H[:, :0], Dyd=moved.Dyd[:, :0])
        own = moved if lemma.kind == "hinf" else unforced
        self._dK, self._tangent = dK, tangent_step(own, np.eye(n), self.S, dK, self.dP)
        self.inequality = self._tangent.inequality
        self.further = h2_step(moved, dK, self.dP) if lemma.kind == "h2" else []

    def storage(self, dP: Array) -> Array:
        """Return the new P in the plant's own states, kept safely positive definite."""
        values, vectors = np.linalg.eigh(dP)
        root = np.sqrt(np.maximum(1 + values, _LEAST_SHARE))[:, None] * vectors.T @ self._into
        return root.T @ root

    def next_weight(self, change: Array, dP: Array, Z: Array) -> Array:
        """Move S halfway to the weight under which this ``change`` of θ would have lost least.

        The bound overstates the bilinear term by ½EᵀE, E = S U − S⁻ᵀΔK y. Priced by the
        multiplier Z, that is least when SᵀS is a geometric mean of two matrices.
        """
        (_, Bt, v, y, Dyu, costate), dK = self._tangent, self._dK.matrix(change)
        X = self.S @ (Bt @ dP @ v + (dK @ Dyu).T @ costate)
        Y = np.linalg.solve(self.S.T, dK @ y)
        by_P, by_K = X @ Z @ X.T, Y @ Z @ Y.T
        ridge = _DAMPING * (by_P.trace() + by_K.trace()) / len(X)
        if not ridge > 0:
            return self.S
        by_P, by_K = (_power(M / ridge, 1.0) + np.eye(len(X)) for M in (by_P, by_K))
        root, inverse = _power(by_P, 0.5), _power(by_P, -0.5)
        S = _power(inverse @ _power(root @ by_K @ root, 0.5) @ inverse, 0.25) @ self.S
        _, sizes, axes = np.linalg.svd(S)
        return np.maximum(sizes, sizes[0] / _WEIGHT_SPREAD)[:, None] * axes


def _power(M: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(M)
    return (vectors * np.maximum(values, 0) ** exponent) @ vectors.T


def _first_weight(system: System, K: Array) -> Array:
    """Expect P and K to change by the same fraction of their sizes."""
    measured = np.hstack([system.Cy, system.Dyd])
    by_K = np.linalg.norm(K @ measured) + 0.1 * np.linalg.norm(measured)
    by_P = np.linalg.norm(system.B)
    return np.eye(len(K)) * (np.sqrt(by_K / by_P) if by_K and by_P else 1.0)


def proof(
    lemma: Lemma, level: float, budget: Budget, current: Array | None = None, decay: float = 0.0
) -> tuple[Array, float] | None:
    """Return a P, as an `Anchor` holds it, for a lemma at a level; and the level that it proves."""
    s = lemma.plant
    if lemma.kind == "stable":
        return _lyapunov_matrix(s, decay, budget, current), level
    loop = Loop(s.A, s.G, level * s.C, level * s.H, s.discrete)
    if lemma.kind == "hinf":
        P = storage(loop, level, budget)
        P, level = certify(loop, peak(loop, budget).gamma, budget) if P is None else (P, level)
        return None if P is None else (P * level, level)
    if (equations := Lyapunov.of(s.A, s.discrete)) is None:
        return None
    # The Gramian of z is on the edge of the feasible set, and that of the states leads inwards.
    X, inwards = equations.observability(loop.C), equations.observability(np.eye(s.nstates))
    square = np.vdot(X @ s.G, s.G) + np.vdot(loop.H, loop.H)
    room = max(level**2 - square, 1e-6 * level**2)
    step = min(
        room / 2 / (np.vdot(inwards @ s.G, s.G) + 1e-300), (X.trace() or 1) / inwards.trace()
    )
    return X + step * inwards, level if square < level**2 else math.sqrt(square + room)


def _lyapunov_matrix(s: System, decay: float, budget: Budget, current: Array | None) -> Array:
    """Return a well-conditioned Lyapunov matrix, to replace ``current``.

    Near the edge a Lyapunov equation weights the slowest mode so heavily that steps all but
    stop. The eigenvectors weight all modes alike, but fail where poles coincide.
    """
    A, discrete = s.A, s.discrete
    left = np.linalg.eig(A.T)[1]
    candidates = [(left @ left.conj().T).real]
    excess = max(growth_rate(A, discrete) + 1e-3 * decay, 0.0)
    identity = np.eye(len(A))
    A = A * math.exp(-excess) if discrete else A - excess * identity
    zero = np.zeros((len(A), 1))
    if current is None:
        current = storage(Loop(A, zero, identity, zero, discrete), 1.0, budget)
    Q = min(candidates if current is None else [*candidates, current], key=np.linalg.cond)
    return Q * (len(Q) / Q.trace())


def beyond(behind: Array, here: Array, beta: float) -> Array:
    """Extrapolate along a straight line, but let no direction shrink by more than half."""
    root = np.linalg.cholesky(here)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, behind).T))
    V = root @ vectors
    return (V * np.maximum(1 + beta * (1 - values), 0.5)) @ V.T
