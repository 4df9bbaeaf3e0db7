"""The time that a computation may take. Whatever can run long is handed one."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

from sparsehinf._numerics.system import Array

T = TypeVar("T")

# From this order on, one call of LAPACK outlasts a user's patience.
_LARGE, _GLANCE = 700, 0.05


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

    def awaited(self, function: Callable[[Array], T], M: Array) -> T:
        """Apply one of NumPy's factorisations, in a way that the deadline and Ctrl-C can cut short.

        LAPACK cannot be interrupted, so a large matrix gets a thread, which may be left to finish.
        """
        if len(M) < _LARGE:
            return function(M)
        self.check()
        thread = ThreadPoolExecutor(1)
        outcome = thread.submit(function, M)
        thread.shutdown(wait=False)
        while not wait([outcome], _GLANCE).done:
            self.check()
        return outcome.result()


UNLIMITED = Budget()
