"""A local search among sets of links: pruning, then swaps by simulated annealing."""

import math
from collections.abc import Iterator

import numpy as np

from sparsehinf._methods.direct.descent import State
from sparsehinf._numerics.clock import checkpoint
from sparsehinf._numerics.system import Array
from sparsehinf._search.links import TOL, LinkMoves

# Each failed swap in a row raises the rise in merit that is typically accepted by this much.
_WARMING = 0.02
_NOISE = 0.8
# Evaluations that suffice to see where a move leads.
_A_GLANCE = 7


class LinkSearch:
    """``best`` has the cheapest links so far that can meet the bound.

    Whenever it changes, the methods yield a gain on its links that does meet it.
    """

    def __init__(self, moves: LinkMoves, state: State, rng: np.random.Generator) -> None:
        self.moves, self.best, self.rng = moves, state, rng

    def prune(self, budget: float) -> Iterator[Array]:
        """Drop the least useful links, in batches that grow while they succeed."""
        moves = self.moves
        batch, refused = max(1, int(moves.kept(self.best).sum()) // 8), 0
        while refused < min(moves.manner.choices, len(order := moves.least_useful(self.best))):
            if self.best.effort.spent > budget:
                return
            out = order[[refused]] if refused else moves.spread_out(self.best, batch)
            trial = moves.without(self.best, out)
            if trial is None and len(out) == 1 and moves.manner.rescues:
                trial = moves.rescued(self.best, out)
            if trial and (found := moves.within_bound(trial)):
                self.best, refused = trial, 0
                batch = max(1, min(len(order) // 8, math.ceil(1.3 * len(out))))
                yield found.K
            else:
                batch, refused = max(1, len(out) // 3), refused + (len(out) == 1)

    def swap(self, budget: float, patience: float) -> Iterator[Array]:
        """Anneal among sets of links cheaper than the best, until one meets the bound."""
        moves, effort = self.moves, self.best.effort
        last_success = effort.spent
        walker, failures, tested = self.best, 0, set()
        while effort.spent < min(budget, last_success + patience) and moves.kept(walker).any():
            checkpoint()
            effort.spent += 1
            trial = None if self._is_cheaper(walker) else moves.without(walker, self._weak(walker))
            if trial is None:
                trial = self._exchanged(walker)
                if trial is None or not self._accepts(walker, trial, failures):
                    failures += 1
                    continue
            walker, failures, links = trial, 0, moves.kept(trial).tobytes()
            if self._is_cheaper(walker) and links not in tested:
                tested.add(links)
                if found := moves.within_bound(walker):
                    self.best, last_success = walker, effort.spent
                    yield found.K

    def improve(self, evaluations: float) -> Iterator[Array]:
        """Exchange links of the best set, at no more cost, while that lowers the merit."""
        moves, effort = self.moves, self.best.effort
        end = effort.spent + evaluations
        while effort.spent < end and moves.kept(self.best).any():
            effort.spent += 1
            trial = self._exchanged(self.best)
            if not (trial and self._differ(trial, self.best) and trial.value < self.best.value):
                continue
            if found := moves.within_bound(trial):
                self.best = trial
                yield found.K

    def _differ(self, state: State, other: State) -> bool:
        return bool((self.moves.kept(state) != self.moves.kept(other)).any())

    def _is_cheaper(self, state: State) -> bool:
        return self.moves.cost(state) < self.moves.cost(self.best) * (1 - 1e-9)

    def _accepts(self, walker: State, trial: State, failures: int) -> bool:
        if trial.value < walker.value - TOL:
            return True
        allowance = _WARMING * failures * self.rng.exponential()
        return self._differ(trial, walker) and trial.value < walker.value + allowance

    def _exchanged(self, state: State) -> State | None:
        # Dropping first shows best what is missing, but only adding first can keep stability.
        trial = self._drop_then_add(state) if self.rng.random() < 0.75 else None
        return trial or self._add_then_drop(state)

    def _drop_then_add(self, state: State) -> State | None:
        moves, out = self.moves, self._weak(state)
        reduced = moves.without(state, out, _A_GLANCE)
        if reduced is None:
            return None
        promise = self._promise(reduced) * (moves.cost(reduced) + moves.costs <= self._cap(state))
        promise[out] = 0
        added = np.argsort(-promise)[: int(promise.any())]
        trial = moves.fitted(reduced, added, _A_GLANCE)
        if trial is None or trial.settled:
            return trial
        hopeless = trial.value - state.value > 0.5 * (reduced.value - trial.value)
        return trial if hopeless else moves.fitted(trial)

    def _add_then_drop(self, state: State) -> State | None:
        moves, promise = self.moves, self._promise(state)
        added = np.argsort(-promise)[: min(self.rng.integers(1, 3), np.count_nonzero(promise))]
        trial, spared = moves.fitted(state, added), added
        while trial and moves.cost(trial) > self._cap(state):
            order = moves.least_useful(trial)
            order = order[~np.isin(order, spared)]
            if not len(order):
                return None
            trial, spared = moves.without(trial, order[:1]), added[:0]
        return trial

    def _cap(self, state: State) -> float:
        """Return the most that the links may cost after an exchange."""
        return max(self.moves.cost(state) * (1 + 1e-12), self.moves.cost(self.best) * (1 - 2e-9))

    def _weak(self, state: State) -> Array:
        """Draw a kept link; the less useful, the likelier."""
        order = self.moves.least_useful(state)
        return order[[int(len(order) * self.rng.random() ** 1.5)]]

    def _promise(self, state: State) -> Array:
        promise = self.moves.promise(state)
        return promise * np.exp(_NOISE * self.rng.normal(size=len(promise)))
