"""Plain-array forms of a plant and of its closed loop."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = np.finfo(float).eps


class Loop(NamedTuple):
    """The system dx = A x + G d, z = C x + H d. In discrete time, dx is the next state."""

    A: Array
    G: Array
    C: Array
    H: Array
    discrete: bool = False


@dataclass(frozen=True, eq=False)
class System:
    """The plant dx = A x + B u + G d, z = C x + D u + H d, y = Cy x + Dyd d.

    In discrete time the unit of time is one sample, so frequencies lie in [0, π].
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

    @property
    def nstates(self) -> int:
        return self.A.shape[0]

    @property
    def gain_shape(self) -> tuple[int, int]:
        return self.B.shape[1], self.Cy.shape[0]

    @property
    def is_state_feedback(self) -> bool:
        return np.array_equal(self.Cy, np.eye(self.nstates)) and not self.Dyd.any()

    @cached_property
    def speeds(self) -> Array:
        """How much a unit of each gain changes A; never quite zero."""
        return np.outer(np.linalg.norm(self.B, axis=0), np.linalg.norm(self.Cy, axis=1)) + 1e-8

    def close(self, K: Array) -> Loop:
        """Return the loop from d to z under u = +K y."""
        KC, KD = K.dot(self.Cy), K.dot(self.Dyd)
        A, G = self.A + self.B.dot(KC), self.G + self.B.dot(KD)
        return Loop(A, G, self.C + self.D.dot(KC), self.H + self.D.dot(KD), self.discrete)

    def dual(self) -> "System":
        """Transpose the plant, which swaps the roles of actuators and sensors."""
        s = self
        return System(s.A.T, s.Cy.T, s.C.T, s.G.T, s.Dyd.T, s.H.T, s.B.T, s.D.T, s.discrete)

    def shifted(self, rate: float) -> "System":
        """Add ``rate`` to the growth rate of every mode, whatever the controller."""
        if not self.discrete:
            return replace(self, A=self.A + rate * np.eye(self.nstates))
        factor = math.exp(rate)
        return replace(self, A=factor * self.A, B=factor * self.B, G=factor * self.G)


def growth_rates(poles: Array, discrete: bool) -> Array:
    """Return each mode's exponential growth rate: Re λ, or log |λ| in discrete time."""
    return np.log(np.maximum(np.abs(poles), 1e-300)) if discrete else np.real(poles)


def growth_rate(A: Array, discrete: bool) -> float:
    """Return the growth rate of the slowest-decaying mode; negative means stable."""
    return float(growth_rates(np.linalg.eigvals(A), discrete).max(initial=-np.inf))


def largest_entry(M: Array) -> float:
    return float(np.abs(M).max(initial=0))


def spectral_norm(M: Array) -> float:
    return float(np.linalg.svd(M, compute_uv=False)[0]) if M.any() else 0.0
