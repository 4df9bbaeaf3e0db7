"""Refinement: reweight, prune and swap links while the norm stays below a bound."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsehinf._methods.direct.descent import State, anchored, inside
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Point, Problem
from sparsehinf._search.link_search import LinkSearch
from sparsehinf._search.links import BOLD, EXACT, MODERATE, LinkMoves, Manner
from sparsehinf._search.reweight import reweighted

# A pass gets this many evaluations: fewer with many states, as each then costs more.
_MOST, _FEWEST, _TIMES_STATES = 3000, 400, 160_000
# Swapping gives up after this share of them without a success, or sooner if links are few.
_PATIENCE, _PATIENCE_A_LINK = 0.4, 50
# This share of the patience goes to lowering γ without adding to the cost of the links.
_IMPROVING = 0.2
# Small plants can afford further passes, for as long as those disagree on the cost.
_SMALL_PLANT, _MORE_PASSES, _CONSENSUS = 30, 5, 3


def sparser_gains(
    problem: Problem,
    K: Array,
    costs: Array,
    rng: np.random.Generator,
    thoroughness: float = 1.0,
) -> Iterator[Point]:
    """Yield gains on ever cheaper links, all with norms below ``problem.gamma_bound``.

    A ``thoroughness`` below 1 shortens the search that goes on without a success.
    """
    bound = problem.gamma_bound
    start = inside(problem, anchored(problem, State(K, bound)), [bound])
    if start is None:
        return
    n, effort = problem.system.nstates, start.effort
    budget = float(np.clip(_TIMES_STATES / n, _FEWEST, _MOST))
    links = int(np.count_nonzero(costs))
    patience = thoroughness * min(_PATIENCE * budget, _PATIENCE_A_LINK * links)
    state, fewest = start, np.count_nonzero(K)
    for state in reweighted(problem, start, costs, rng):
        if np.count_nonzero(state.K) < fewest:
            fewest = np.count_nonzero(state.K)
            yield Point(state.K, "reweight")
    passes = _Passes(problem, costs, rng, state)
    if n > _SMALL_PLANT or thoroughness < 1:
        yield from passes.run(MODERATE, state, budget, patience)
    else:
        yield from passes.run(MODERATE, state, budget, patience / 2)
        for _ in range(_MORE_PASSES):
            if passes.agreeing >= _CONSENSUS or effort.spent > 0.7 * _TIMES_STATES / n:
                break
            *_, state = start, *reweighted(problem, start, costs, rng)
            yield from passes.run(BOLD, state, effort.spent + budget, patience / 2)
        if passes.agreeing < _CONSENSUS:
            yield from passes.run(BOLD, passes.record, effort.spent + budget, patience / 2)
        yield from passes.run(EXACT, passes.record, effort.spent + budget, 0)
    yield from passes.improve(_IMPROVING * patience)


class _Passes:
    """Searches in several manners. ``record`` has the cheapest links that any has found."""

    def __init__(
        self, problem: Problem, costs: Array, rng: np.random.Generator, first: State
    ) -> None:
        self._moves = {m: LinkMoves(problem, costs, m, first) for m in (MODERATE, BOLD, EXACT)}
        self._cost, self._rng = self._moves[MODERATE].cost, rng
        self.record, self._ends = first, list[float]()

    @property
    def agreeing(self) -> int:
        """The number of passes that ended at the record's cost."""
        return self._ends.count(self._cost(self.record))

    def run(self, manner: Manner, state: State, end: float, patience: float) -> Iterator[Point]:
        """Prune and swap, until the effort reaches ``end`` at the latest."""
        if self._cost(state) < self._cost(self.record):
            self.record = state
            yield Point(state.K, "reweight")
        if search := self._search(manner, state):
            for phase, found in ("prune", search.prune(end)), ("swap", search.swap(end, patience)):
                for K in found:
                    if self._cost(search.best) < self._cost(self.record):
                        self.record = search.best
                        yield Point(K, phase)
            self._ends.append(self._cost(search.best))

    def improve(self, evaluations: float) -> Iterator[Point]:
        if search := self._search(MODERATE, self.record):
            yield from (Point(K, "swap") for K in search.improve(evaluations))

    def _search(self, manner: Manner, state: State) -> LinkSearch | None:
        moves = self._moves[manner]
        fitted = moves.fitted(replace(state, curvature=None), budget=100)
        return None if fitted is None else LinkSearch(moves, fitted, self._rng)
