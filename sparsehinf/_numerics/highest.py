"""The highest few of many norms. One test of a level shows that a loop is not among them."""

import heapq
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.crossings import STIFF, bilinear, level_roots, needs_pencil, nominate
from sparsehinf._numerics.stability import spare_decay
from sparsehinf._numerics.system import Loop

_FEW = 12
# The test aims this far down, where a crossing that round-off hides would still do no harm.
_MARGIN = 0.999


class Highest:
    def __init__(self, budget: Budget) -> None:
        self._heights: list[float] = []
        self._budget = budget

    def excludes(self, loop: Callable[[], Loop], weight: float = 1.0) -> bool:
        """Tell whether a loop's weighted norm is below a dozen that were noted."""
        heights, budget = self._heights, self._budget
        return len(heights) == _FEW and is_below(loop(), _MARGIN * heights[0] / weight, budget)

    def note(self, height: float) -> float:
        (heapq.heappushpop if len(self._heights) == _FEW else heapq.heappush)(self._heights, height)
        return height


def is_below(loop: Loop, level: float, budget: Budget) -> bool:
    """Tell whether a loop is stable and its norm clearly below a level. Any doubt means no."""
    budget.check()
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if 0 < level < np.inf and (spare := spare_decay(loop)) > 0:
            form = bilinear(loop) if loop.discrete else loop
            if np.abs(form.A).max() < STIFF * spare and not needs_pencil(form.H, level):
                return not len(nominate(level_roots(form, level, budget))[0])
    return False
