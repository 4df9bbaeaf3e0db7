"""One of the closed loops that a gain must serve."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.norm import Peak, peak, response
from sparsehinf._numerics.system import EPS, Array, Loop, System


@dataclass(frozen=True, eq=False)
class ClosedCase:
    """The ``gain`` that a case receives, its ``loop``, and the ``channels`` of a change of gain."""

    gain: Array
    loop: Loop
    channels: System

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.loop.A)


@dataclass(frozen=True, eq=False)
class Case:
    """A plant that receives ``multiplier``∘K in place of K, and whose norm counts ``weight`` times.

    A multiplier of 0 is a lost link. One of 1 ± ε is an error in the gain and makes the case a
    corner, which must be stable but need not keep a decay rate.
    """

    system: System
    multiplier: Array | float = 1.0
    weight: float = 1.0
    is_corner: bool = False
    _latest: list[tuple[Array, float, Peak]] = field(default_factory=list, init=False, repr=False)

    def close(self, K: Array) -> Loop:
        return self.system.close(self.multiplier * K)

    def at(self, K: Array) -> ClosedCase:
        gain = self.multiplier * K
        return ClosedCase(gain, self.system.close(gain), self.system.channels(gain))

    def plant_at(self, K: Array, level: float = 1.0) -> System:
        """Return the loop under K as a plant for a change of gain, with z counted in ``level``s."""
        (A, G, C, H, _), s, unit = (at := self.at(K)).loop, at.channels, level / self.weight
        return System(A, s.B, G, C / unit, s.D / unit, H / unit, s.Cy, s.Dyd, s.discrete, s.Dyu)

    def rate(self, decay: float) -> float:
        """Return how much of a decay rate this case must keep."""
        return 0.0 if self.is_corner else decay

    def peak(self, K: Array, budget: Budget, tol: float = 1e-10) -> Peak:
        """Return the unweighted norm. One stage often asks for what the last has just found."""
        for known, accuracy, found in self._latest:
            if accuracy <= tol and is_same_gain(K, known):
                return found
        self.remember(K, found := peak(self.close(K), budget, tol=tol), tol)
        return found

    def remember(self, K: Array, found: Peak, tol: float = 1e-10) -> None:
        self._latest[:] = [(K.copy(), tol, found)]

    def log_slope(self, K: Array, budget: Budget) -> Array:
        """Differentiate the logarithm of the highest peak by K."""
        nz, nd = self.system.H.shape
        R = response(self.plant_at(K, self.weight).whole, self.peak(K, budget).frequency)[0]
        left, sizes, right = np.linalg.svd(R[:nz, :nd], full_matrices=False)
        slope = np.outer(left[:, 0].conj() @ R[:nz, nd:], R[nz:, :nd] @ right[0].conj())
        return self.multiplier * slope.real / (sizes[0] or 1.0)


def is_same_gain(K: Array, other: Array) -> bool:
    """Allow for the last bits, which a change of units and back alters."""
    return bool((np.abs(K - other) <= 4 * EPS * np.abs(K)).all())
