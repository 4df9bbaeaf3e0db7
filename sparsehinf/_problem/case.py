"""One of the closed loops that a gain must serve."""

from dataclasses import dataclass

from sparsehinf._numerics.system import Array, Loop, System


@dataclass(frozen=True, eq=False)
class Case:
    """A plant that receives ``multiplier``∘K in place of K, and whose norm counts ``weight`` times.

    A multiplier of 0 is a lost link, and one of 1 ± ε an error in its gain.
    """

    system: System
    multiplier: Array | float = 1.0
    weight: float = 1.0

    def close(self, K: Array) -> Loop:
        return self.system.close(self.multiplier * K)
