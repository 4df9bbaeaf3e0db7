"""The time that a computation may take. Whatever can run long is handed one."""

import math
import time
from dataclasses import dataclass


class OutOfTime(Exception):
    """The deadline passed."""


@dataclass(frozen=True)
class Budget:
    """A deadline on the wall clock, which means the same in another process."""

    deadline: float = math.inf

    @classmethod
    def of(cls, seconds: float) -> "Budget":
        return cls(time.time() + seconds)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.time()

    def share(self, fraction: float) -> "Budget":
        return Budget.of(fraction * self.seconds_left)

    def extended(self, seconds: float) -> "Budget":
        return Budget(self.deadline + seconds)

    def check(self) -> None:
        """Raise `OutOfTime` once the deadline has passed."""
        if self.seconds_left < 0:
            raise OutOfTime


UNLIMITED = Budget()
