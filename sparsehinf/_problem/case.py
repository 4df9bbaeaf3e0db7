"""One of the closed loops that a gain must serve."""

from dataclasses import dataclass, field

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.norm import Peak, peak
from sparsehinf._numerics.system import EPS, Array, Loop, System


@dataclass(frozen=True, eq=False)
class Case:
    """A plant that receives ``multiplier``∘K in place of K, and whose norm counts ``weight`` times.

    A multiplier of 0 is a lost link, and one of 1 ± ε an error in its gain.
    """

    system: System
    multiplier: Array | float = 1.0
    weight: float = 1.0
    _latest: list[tuple[Array, float, Peak]] = field(default_factory=list, init=False, repr=False)

    def close(self, K: Array) -> Loop:
        return self.system.close(self.multiplier * K)

    def peak(self, K: Array, budget: Budget, tol: float = 1e-10) -> Peak:
        """Return the unweighted norm. One stage often asks for what the last has just found."""
        for known, accuracy, found in self._latest:
            # A gain that has been to other units and back differs in its last bits.
            if accuracy <= tol and (np.abs(K - known) <= 4 * EPS * np.abs(K)).all():
                return found
        self.remember(K, found := peak(self.close(K), budget, tol=tol), tol)
        return found

    def remember(self, K: Array, found: Peak, tol: float = 1e-10) -> None:
        self._latest[:] = [(K.copy(), tol, found)]
