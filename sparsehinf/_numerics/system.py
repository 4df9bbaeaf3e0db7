"""Plain-array forms of a plant and of its closed loop."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Array = NDArray[Any]
EPS = np.finfo(float).eps
# Beyond so many states, a Schur form takes long enough to be worth avoiding.
MANY_STATES = 140
_SAFE_IN_ANY_ORDER = 60  # states
# Dense routines win below this many entries, or above this share of nonzeros.
_LARGE, _SPARSE = 15_000, 0.03


class Loop(NamedTuple):
    """The system dx = A x + G d, z = C x + H d. In discrete time, dx is the next state."""

    A: Array
    G: Array
    C: Array
    H: Array
    discrete: bool = False


@dataclass(frozen=True, eq=False)
class System:
    """The plant dx = A x + B u + G d, z = C x + D u + H d, y = Cy x + Dyu u + Dyd d.

    In discrete time the unit of time is one sample, so frequencies lie in [0, π]. A Dyu of zero
    is None. The last ``own_states`` are a controller's and include integrators. One that a gain
    leaves undriven or unread would not be built, so in the loop it decays at the rate ``leakage``.
    Where some gains act only through others, units are chosen at a ``typical`` gain.
    """

    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    H: Array
    Cy: Array
    Dyd: Array
    discrete: bool = False
    Dyu: Array | None = None
    own_states: int = 0
    leakage: float = 0.0
    typical: Array | None = None

    @property
    def nstates(self) -> int:
        return self.A.shape[0]

    @property
    def gain_shape(self) -> tuple[int, int]:
        return self.B.shape[1], self.Cy.shape[0]

    @property
    def is_state_feedback(self) -> bool:
        direct = self.Dyd.any() or self.Dyu is not None
        return np.array_equal(self.Cy, np.eye(self.nstates)) and not direct

    @property
    def direct_term(self) -> Array:
        return np.zeros(self.gain_shape[::-1]) if self.Dyu is None else self.Dyu

    @cached_property
    def speeds(self) -> Array:
        """How much a unit of each gain changes A; never quite zero."""
        s = self.linearised
        return np.outer(np.linalg.norm(s.B, axis=0), np.linalg.norm(s.Cy, axis=1)) + 1e-8

    @property
    def linearised(self) -> "System":
        """The plant for a change from the typical gain, if there is one and its loop is finite."""
        if self.typical is None:
            return self
        moved = replace(self, own_states=0).around(self.typical)
        return moved if all(np.isfinite(M).all() for M in moved.whole[:4]) else self

    def around(self, K: Array) -> "System":
        """Return the loop under K as a plant for a change of gain."""
        return self.channels(K).acting_on(self.close(K))

    def acting_on(self, loop: Loop) -> "System":
        """Return the plant that has a loop's d and z, and these channels as its u and y."""
        (A, G, C, H, discrete), s = loop, self
        return System(A, s.B, G, C, s.D, H, s.Cy, s.Dyd, discrete, s.Dyu)

    @property
    def whole(self) -> Loop:
        """The open loop from (d, u) to (z, y)."""
        direct = np.block([[self.H, self.D], [self.Dyd, self.direct_term]])
        return Loop(self.A, np.c_[self.G, self.B], np.r_[self.C, self.Cy], direct, self.discrete)

    def close(self, K: Array) -> Loop:
        """Return the loop from d to z under u = +K y. An ill-posed loop is all NaN."""
        if self.Dyu is not None:
            K = K.dot(self._return_difference_inverse(K))
        if len(self.A) > MANY_STATES:
            B, D, Cy, Dyd = self._compact
            KC, KD = K @ Cy, K @ Dyd
        else:
            B, D, KC, KD = self.B, self.D, K.dot(self.Cy), K.dot(self.Dyd)
        A, G = self.A + B.dot(KC), self.G + B.dot(KD)
        loop = Loop(A, G, self.C + D.dot(KC), self.H + D.dot(KD), self.discrete)
        return self._with_leakage(loop) if self.own_states and np.isfinite(A).all() else loop

    @cached_property
    def _compact(self) -> list[Any]:
        return [compact(M) for M in (self.B, self.D, self.Cy, self.Dyd)]

    def channels(self, K: Array) -> "System":
        """Replace B, D, Cy, Dyd and Dyu by those through which a change of K acts on its loop."""
        if self.Dyu is None:
            return self
        into_y = self._return_difference_inverse(K)
        into_u = np.eye(len(K)) + K @ (Dyu := into_y @ self.Dyu)
        B, D, Cy, Dyd = self.B @ into_u, self.D @ into_u, into_y @ self.Cy, into_y @ self.Dyd
        return replace(self, B=B, D=D, Cy=Cy, Dyd=Dyd, Dyu=Dyu)

    def _return_difference_inverse(self, K: Array) -> Array:
        Dyu = self.direct_term
        identity = np.eye(len(Dyu))
        _, _, inverse, info = lapack.dgesv(identity - Dyu.dot(K), identity)
        # This measure of the round-off in the inverse does not depend on the units of y.
        error = EPS * np.abs(inverse).dot(np.abs(Dyu).dot(np.abs(K))).trace()
        return np.full_like(inverse, math.nan) if info or not error < 1e-3 else inverse

    def _with_leakage(self, loop: Loop) -> Loop:
        """Move hidden integrators along their own directions, which keeps the response."""
        A, own = loop.A, slice(self.nstates - self.own_states, None)
        held = self.discrete * np.eye(len(A))
        # Seldom is any pole at rest, and this test is far quicker than those for hidden ones.
        if lapack.dgecon(lapack.dgetrf(A - held)[0], np.abs(A).sum() + self.discrete)[0] > 1e-10:
            return loop
        step = -math.expm1(-self.leakage) if self.discrete else self.leakage
        for M, beside in ((A, loop.C), (A.T, loop.G.T)):
            V = null_space(np.vstack([M - held, beside])[:, own])
            M[own, own] -= step * V @ V.T
        return loop

    def dual(self) -> "System":
        """Transpose the plant, which swaps the roles of actuators and sensors."""
        s, Dyu = self, None if self.Dyu is None else self.Dyu.T
        return System(s.A.T, s.Cy.T, s.C.T, s.G.T, s.Dyd.T, s.H.T, s.B.T, s.D.T, s.discrete, Dyu)

    def shifted(self, rate: float) -> "System":
        """Add ``rate`` to the growth rate of every mode, whatever the controller."""
        if not self.discrete:
            return replace(self, A=self.A + rate * np.eye(self.nstates))
        factor = math.exp(rate)
        return replace(self, A=factor * self.A, B=factor * self.B, G=factor * self.G)


def is_sparse(M: Array) -> bool:
    return bool(M.size >= _LARGE and np.count_nonzero(M) < _SPARSE * M.size)


def compact(M: Array) -> Array | sparse.csr_array:
    """Return the form of M that multiplies more quickly."""
    return sparse.csr_array(M) if is_sparse(M) else M


def shuffled(loop: Loop) -> Loop:
    """Put a large loop's states in a fixed random order, which changes no entry.

    Gaussian elimination that follows a ring of subsystems can amplify round-off exponentially.
    """
    A, G, C, H, discrete = loop
    if len(A) <= _SAFE_IN_ANY_ORDER:
        return loop
    order = np.random.default_rng(0).permutation(len(A))
    return Loop(A[np.ix_(order, order)], G[order], C[:, order], H, discrete)


def growth_rates(poles: Array, discrete: bool) -> Array:
    """Return each mode's exponential growth rate: Re λ, or log |λ| in discrete time."""
    return np.log(np.maximum(np.abs(poles), 1e-300)) if discrete else np.real(poles)


def growth_rate(A: Array, discrete: bool) -> float:
    """Return the growth rate of the slowest-decaying mode; negative means stable."""
    return float(growth_rates(np.linalg.eigvals(A), discrete).max(initial=-np.inf))


def null_space(M: Array) -> Array:
    """Return an orthonormal basis for the combinations of columns that cancel to round-off."""
    if not M.size:
        return np.eye(M.shape[1])
    lengths = np.linalg.norm(M, axis=0)
    lengths[lengths == 0] = 1
    _, sizes, axes = np.linalg.svd(M / lengths, full_matrices=len(M) < M.shape[1])
    V = (axes[np.count_nonzero(sizes > 1e-13) :] / lengths).T
    return np.linalg.qr(V)[0] if V.size else V


def largest_entry(M: Array) -> float:
    return float(np.abs(M).max(initial=0))


def spectral_norm(M: Array) -> float:
    return float(np.linalg.svd(M, compute_uv=False)[0]) if M.any() else 0.0
