"""One of the closed loops that a gain must serve."""

from dataclasses import dataclass, field

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.norm import Peak, peak
from sparsehinf._numerics.system import Array, Loop, System


@dataclass(frozen=True, eq=False)
class Case:
    """A plant that receives ``multiplier``∘K in place of K, and whose norm counts ``weight`` times.

    A multiplier of 0 is a lost link, and one of 1 ± ε an error in its gain.
    """

    system: System
    multiplier: Array | float = 1.0
    weight: float = 1.0
    _latest: dict[tuple[bytes, float], Peak] = field(default_factory=dict, init=False, repr=False)

    def close(self, K: Array) -> Loop:
        return self.system.close(self.multiplier * K)

    def peak(self, K: Array, budget: Budget, tol: float = 1e-10) -> Peak:
        """Return the unweighted norm. One stage often asks for what the last has just found."""
        if (found := self._latest.get(key := (K.tobytes(), tol))) is None:
            found = peak(self.close(K), budget, tol=tol)
            self._latest.clear()
            self._latest[key] = found
        return found
