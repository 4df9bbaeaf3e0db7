"""Drop a link or add one, and fit the gains that remain.

A link is a group of gains. Sets of links are compared by the least merit that their gains
reach at one fixed barrier weight: a smooth stand-in for the least γ.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsehinf._methods.direct.descent import State, anchored, descend, inside
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem

TOL = 1e-3
_SHRINK, _STAGES = 5.0, 5
_RAISED_LEVELS = (1.05, 1.2, 1.6, 4.0, 30.0)
_LARGEST_CROSS_BLOCK = 2e6
# Links whose effects correlate more than this are not dropped together.
_ALIKE = 0.2


class Manner(NamedTuple):
    """How a search fits gains, how many links it tries to prune, and whether it restabilises."""

    gap: float
    gain_price: float
    evaluations: int
    choices: int
    rescues: bool


# At a low price, gains drift onto plateaus where fits are slow and all links look alike.
MODERATE = Manner(gap=0.3, gain_price=0.1, evaluations=40, choices=3, rescues=False)
# Yet some sets of links meet the bound only with large gains, or only just.
BOLD = Manner(gap=0.3, gain_price=0.01, evaluations=60, choices=12, rescues=True)
EXACT = Manner(gap=0.02, gain_price=3e-4, evaluations=200, choices=40, rescues=True)


class LinkMoves:
    """Moves between sets of links, on the way to a cheap one that meets the problem's bound."""

    def __init__(self, problem: Problem, costs: Array, manner: Manner, near: State) -> None:
        self.problem, self.costs, self.bound = problem, costs, problem.gamma_bound
        self.manner, self.mu = manner, near.mu(manner.gap)

    def kept(self, state: State) -> Array:
        return (self.problem.group_sums(state.K != 0) > 0) & (self.costs > 0)

    def cost(self, state: State) -> float:
        return float(self.costs[self.kept(state)].sum())

    def fitted(
        self, state: State, added: Array | None = None, budget: int | None = None
    ) -> State | None:
        """Fit the gains of the state's links, and of the ``added`` ones."""
        kept = self.kept(state)
        if added is not None:
            kept[added] = True
        state = descend(
            self._on(kept),
            state,
            self.mu,
            budget=budget or self.manner.evaluations,
            tol=TOL,
            gain_price=self.manner.gain_price,
        )
        return state if state.value < math.inf else None

    def without(self, state: State, links: Array, budget: int | None = None) -> State | None:
        """Drop the links and fit the rest, or return None if that loses stability."""
        kept = self.kept(state)
        kept[links] = False
        problem = self._on(kept)
        levels = [state.level * factor for factor in _RAISED_LEVELS]
        for K in (self._compensated(state, problem.pattern), state.K):
            if found := inside(problem, replace(state, K=problem.projected(K)), levels):
                return self.fitted(replace(found, level=1.03 * found.level), budget=budget)
        return None

    def rescued(self, state: State, links: Array) -> State | None:
        """Drop links whose loss costs stability, stabilise again with the rest, and fit them."""
        kept = self.kept(state)
        kept[links] = False
        problem = self._on(kept)
        state.effort.spent += self.manner.evaluations
        K = stabilised(problem, problem.projected(state.K))
        if K is None:
            return None
        level = 1.3 * peak(problem.system.close(K), tol=0.01).gamma
        found = inside(problem, anchored(problem, replace(state, K=K, curvature=None)), [level])
        return found and self.fitted(found, budget=2 * self.manner.evaluations)

    def within_bound(self, state: State) -> State | None:
        """Return a state on the same links with a norm below the bound, if one is near."""
        problem, mu = self._on(self.kept(state)), self.mu
        # What smaller weights can still win is about the gap, and then a share of the last win.
        reach = 1.5 * MODERATE.gap
        for _ in range(_STAGES):
            if state.level <= self.bound:
                return state
            if math.log(state.level / self.bound) > reach:
                return None
            if found := inside(problem, state, [self.bound]):
                return found
            mu, before = mu / _SHRINK, state.level
            state = descend(
                problem, state, mu, budget=self.manner.evaluations, tol=0.3 * mu, enough=self.bound
            )
            reach = 0.5 * math.log(before / state.level)
        return inside(problem, state, [self.bound])

    def least_useful(self, state: State) -> Array:
        """Order the kept links by the merit that their loss would cost, for their price."""
        assert state.curvature is not None and state.guess is not None
        index = state.curvature.ids[:-1]
        stiffness = state.guess.diagonal.flat[index]
        if (inverse := state.curvature.inverse) is not None:
            # The other gains make up for much of a loss, which only the learnt model sees.
            stiffness = np.sqrt(stiffness / np.abs(inverse.diagonal()[:-1]))
        loss = np.zeros(state.K.shape)
        loss.flat[index] = stiffness * state.K.flat[index] ** 2
        kept = np.flatnonzero(self.kept(state))
        return kept[np.argsort(self.problem.group_sums(loss)[kept] / self.costs[kept])]

    def spread_out(self, state: State, count: int) -> Array:
        """Choose weak links to drop together, but none that could stand in for another."""
        order = self.least_useful(state)
        assert state.guess is not None
        present = np.flatnonzero(state.K)
        if count == 1 or len(present) ** 2 > _LARGEST_CROSS_BLOCK:
            return order[:count]
        member = self.problem.groups.flat[present] == order[: 4 * count, None]
        removal = member * state.K.flat[present]
        overlap = removal @ state.guess.block(present, present) @ removal.T
        sizes = np.sqrt(overlap.diagonal())
        alike = np.abs(overlap) > _ALIKE * np.outer(sizes, sizes)
        chosen: list[int] = []
        for candidate in range(len(member)):
            if len(chosen) < count and not alike[candidate, chosen].any():
                chosen.append(candidate)
        return order[chosen]

    def promise(self, state: State) -> Array:
        """Estimate the merit that each absent link would win, for its price."""
        assert state.gradient is not None and state.guess is not None
        gradient, stiffness = state.gradient.ravel(), state.guess.diagonal.ravel()
        present = np.flatnonzero(state.K)
        if 0 < len(present) * state.K.size < _LARGEST_CROSS_BLOCK:
            # A gain that resembles present ones can move further, as they make way for it.
            cross = state.guess.block(present, np.arange(state.K.size))
            resemblance = np.linalg.solve(cross[:, present], cross)
            gradient = gradient - gradient[present] @ resemblance
            stiffness = np.maximum(stiffness - (cross * resemblance).sum(0), 1e-3 * stiffness)
        wins = self.problem.group_sums(self.problem.pattern.ravel() * gradient**2 / stiffness)
        absent = ~self.kept(state) & (self.costs > 0)
        # Even a link with no slope is worth a try when there is no other.
        return absent * (wins + 1e-12) / np.where(absent, self.costs, 1.0)

    def _on(self, kept: Array) -> Problem:
        allowed = (kept | (self.costs == 0))[self.problem.groups]
        return self.problem.least_gamma(self.problem.pattern & allowed)

    def _compensated(self, state: State, pattern: Array) -> Array:
        """Minimise the quadratic model with the gains outside the pattern at zero."""
        assert state.curvature is not None
        index, inverse, K = state.curvature.ids[:-1], state.curvature.inverse, state.K.copy()
        if inverse is not None:
            out = np.flatnonzero(~pattern.flat[index])
            pull = np.linalg.lstsq(inverse[np.ix_(out, out)], K.flat[index[out]], rcond=None)[0]
            K.flat[index] -= inverse[:-1, out] @ pull
        return K
