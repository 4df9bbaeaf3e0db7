"""When a slowly converging descent has nothing more to give."""

import math

import numpy as np

from sparsehinf._numerics.system import Array

# Once the gain is large, doubling it must lower the objective by this many tolerances.
_LARGE_GAIN, _GAIN_PRICE = 100.0, 30.0
# Beyond this size the price rises in proportion, since accuracy is being lost as well.
_HUGE_GAIN = 1e4
_SHORTEST_RUN = 3


class Trend:
    """The objective and the largest gain, step by step, in equilibrated units.

    Where the objective can fall to zero, progress is also measured against ``typical``.
    """

    def __init__(self, tol: float, typical: float) -> None:
        self.tol, self.typical = tol, typical
        self.objectives: list[float] = []
        self._sizes: list[float] = []
        self._restarted = -1

    def add(self, K: Array, objective: float) -> None:
        self.objectives.append(objective)
        self._sizes.append(float(np.abs(K).max(initial=0)))

    def mark_restart(self) -> None:
        self._restarted = len(self.objectives) - 1

    @property
    def just_restarted(self) -> bool:
        return self._restarted == len(self.objectives) - 1

    @property
    def _unit(self) -> float:
        return self.tol * (self.objectives[-1] + 1e-3 * self.typical)

    @property
    def _window(self) -> int:
        """The longer the run, the longer a slow patch has to last."""
        return _SHORTEST_RUN + len(self.objectives) // 10

    def is_slow(self) -> bool:
        """Tell whether the last few steps gained less than the tolerance each, with no upturn."""
        if len(self.objectives) <= self._window + max(self._restarted, 0):
            return False
        gains = -np.diff(self.objectives[-1 - self._window :])
        quickening = gains[-1] > gains[-2] > gains[-3] and gains[-1] > 0.1 * self._unit
        return bool(gains.mean() <= self._unit and not quickening)

    def restart_may_pay(self) -> bool:
        """Tell whether there has been no restart yet, or the last one paid."""
        gained = self.objectives[self._restarted] - self.objectives[-1]
        return self._restarted < 0 or gained > 2 * self._window * self._unit

    def is_exhausted(self) -> bool:
        """Tell whether the objective is as good as zero, or more gain no longer pays."""
        last, size = self.objectives[-1], self._sizes[-1]
        if last <= 1e-3 * self.tol * self.typical:
            return True
        halves = np.flatnonzero(2 * np.array(self._sizes) < size)
        if size < _LARGE_GAIN or not len(halves):
            return False
        doublings = math.log2(size / max(self._sizes[halves[-1]], 1.0))
        price = _GAIN_PRICE * self.tol * (last + self.typical) * max(1.0, size / _HUGE_GAIN)
        return self.objectives[halves[-1]] - last < doublings * price
