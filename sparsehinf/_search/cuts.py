"""The fewest items that pass a test which more items never fail, by hitting sets.

A set that is refuted grows until no item can join it. Every solution then needs an item from
outside it, which is a *cut*. The smallest set that meets all cuts is a lower bound at every round.
"""

import math
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array

# Work is counted in tests of a small plant. These are a shortcut, as a share of the plant's own
# test, and a node of the integer program with a thousand cuts.
_A_SHORTCUT, _A_NODE = 0.7, 1.0
# The integer program gets so many nodes in a round, and so many for the last word on the bound.
_MOST_NODES, _LAST_NODES = 300, 5000


class Cuts:
    """Sets are masks over the items. The ``free`` ones are in every set and are not counted.

    ``is_refuted`` is a proof, at an ``expense``. A ``shortcut`` may find a larger refuted set.
    """

    def __init__(
        self,
        is_refuted: Callable[[Array], bool],
        shortcut: Callable[[Array], Array | None],
        allowed: Array,
        free: Array,
        expense: float,
    ) -> None:
        self._is_refuted, self._shortcut, self._expense = is_refuted, shortcut, expense
        self.free, self.charged = free, allowed & ~free
        # The last are sets that were not refuted, but for which no controller was found.
        self.cuts, self._passed, self._undecided = np.zeros((3, 0, len(free)), bool)
        self.bound, self.work, self._rng = 0, 0.0, np.random.default_rng(0)

    def give_up(self, chosen: Array) -> None:
        """Propose neither this set nor a part of it again. That proves nothing."""
        self._undecided = np.vstack([self._undecided, self.charged & ~chosen])

    def least(self, budget: Budget, nodes: int = _LAST_NODES) -> Array | None:
        """Raise the bound towards the least size of a set that meets the cuts, and return one."""
        found, bound = self._solved(self.cuts, np.ones(len(self.free)), math.inf, budget, nodes)
        self.bound = max(self.bound, bound)
        return found

    def candidates(
        self, best: Callable[[], Array], work: float, budget: Budget, most: int | None = None
    ) -> Iterator[Array]:
        """Yield sets that are not refuted, and smaller than the ``best`` or of at ``most`` a size.

        Rounds take turns between a smallest set, and one as near the best as the cuts allow.
        """
        for turn in count():
            size = int(np.count_nonzero((known := best()) & self.charged))
            size, is_near = size if most is None else most + 1, turn % 2 or most is not None
            chosen = None if is_near else self.least(budget, _MOST_NODES)
            if self.bound >= size or self.work > work or budget.seconds_left < 0:
                break
            if chosen is None or chosen.sum() >= size or not (self._undecided @ chosen).all():
                costs = ~known + 0.1 * self._rng.random(len(known))
                rows = np.vstack([self.cuts, self._undecided])
                if (chosen := self._solved(rows, costs, size - 1, budget)[0]) is None:
                    break
            mended = self._mended(chosen, size - 1, work, budget)
            if mended is not None and (self._undecided @ mended).all():
                yield mended
        if most is None:
            self.least(budget.extended(1.0))

    def _mended(self, chosen: Array, most: int, work: float, budget: Budget) -> Array | None:
        """Add an item from each cut that a set misses, and at ``most`` items trade one for it.

        This finds further cuts without an integer program, and may end at a set that passes.
        """
        chosen = chosen.copy()
        for _ in range(len(chosen)):
            if self.work > work or budget.seconds_left < 0:
                break
            if (cut := self._cut_against(chosen, budget)) is None:
                return chosen
            if not cut.any():  # no set can do
                self.work = math.inf
                break
            gains = self.cuts[~(self.cuts @ chosen)].sum(0) + self._rng.random(len(cut))
            chosen[added := (gains * cut).argmax()] = True
            if chosen.sum() > most:
                alone = self.cuts[(self.cuts & chosen).sum(1) == 1]
                losses = np.where(chosen, alone.sum(0) + self._rng.random(len(cut)), np.inf)
                losses[added] = np.inf if most else 0
                chosen[losses.argmin()] = False
        return None

    def _cut_against(self, chosen: Array, budget: Budget) -> Array | None:
        """Return a cut that a set misses, known or new; None if the set is not refuted."""
        if not (met := self.cuts @ chosen).all():
            return self.cuts[self._rng.choice(np.flatnonzero(~met))]
        self.work += _A_SHORTCUT * self._expense
        if (larger := self._shortcut(chosen | self.free)) is None:
            if not self._fails(chosen):
                return None
            # The full test may have taught the shortcut something.
            larger = self._shortcut(chosen | self.free)
        cut = self.charged & ~(self._grown(chosen, budget) if larger is None else larger)
        self.cuts = np.vstack([self.cuts[(cut & ~self.cuts).any(1)], cut])
        return cut

    def _fails(self, chosen: Array) -> bool:
        if not (self._passed @ ~chosen).all():
            return False
        self.work += self._expense
        if not (is_refuted := self._is_refuted(chosen | self.free)):
            self._passed = np.vstack([self._passed, chosen])
        return is_refuted

    def _grown(self, chosen: Array, budget: Budget) -> Array:
        """Add items in halving batches, for as long as the set stays refuted."""
        # Items of few cuts go in last, so that the cuts differ.
        rest = np.flatnonzero(self.charged & ~chosen)
        rest = rest[np.argsort(self.cuts[:, rest].sum(0) * self._rng.random(len(rest)))]
        # Halving pays only where a cut takes few of the items.
        usual = self.cuts.sum() / len(self.cuts) if len(self.cuts) else 2
        batches = np.array_split(rest, max(min(len(rest), math.ceil(2.5 * usual)), 1))
        while batches and budget.seconds_left > 0:
            larger = chosen | np.isin(np.arange(len(chosen)), batch := batches.pop())
            if self._fails(larger):
                chosen = larger
            elif len(batch) > 1:
                batches += np.array_split(batch, 2)
        return chosen

    def _solved(
        self, rows: Array, costs: Array, most: float, budget: Budget, nodes: int = _MOST_NODES
    ) -> tuple[Array | None, int]:
        """Return a cheap set of at most this size that meets each row, and a bound on its cost."""
        limits = [LinearConstraint(1.0 * rows, lb=1)] * bool(len(rows))
        limits.append(LinearConstraint(np.ones((1, len(costs))), ub=most))
        seconds, gap = min(max(budget.seconds_left, 0.01), 1e6), 0.3 * (most < math.inf)
        end = milp(
            costs,
            constraints=limits,
            integrality=np.ones(len(costs)),
            bounds=Bounds(0, 1.0 * self.charged),
            options={"node_limit": nodes, "time_limit": seconds, "mip_rel_gap": gap},
        )
        self.work += 1 + _A_NODE * (50 + (end.mip_node_count or 0)) * len(rows) / 1000
        if end.x is None:
            return None, 0
        return end.x > 0.5, math.ceil((end.mip_dual_bound or 0) - 1e-6)
