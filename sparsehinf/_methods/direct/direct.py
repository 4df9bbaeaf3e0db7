"""The direct method: follow the barrier path in K alone, at O(n³) an evaluation."""

import math

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.descent import (
    GAIN_PRICE,
    NEGLIGIBLE_GAMMA,
    State,
    anchored,
    descend,
    inside,
)
from sparsehinf._numerics.clock import seconds_left
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Point, Problem

DEFAULT_TOL = 1e-4
_SHRINK = 5.0
_EVALUATIONS_A_STEP = 100


class Direct:
    """Each step is a run of BFGS. When one settles, the barrier's weight shrinks.

    The path does not lower the true objective at every step, so a step reports the best gain
    so far. The method ends at the relative gap ``tol``, or once γ is within it of ``floor``.
    A stage that has not settled after ``stage_budget`` evaluations is creeping, and ends too.
    """

    phase = "direct"
    gain_price = GAIN_PRICE
    first_gap = 0.3

    def __init__(
        self,
        problem: Problem,
        tol: float | None = None,
        *,
        floor: float = 0.0,
        stage_budget: int | None = None,
    ) -> None:
        self.problem, self.floor = problem, floor
        self.tol = DEFAULT_TOL if tol is None else tol
        self._gap = self.first_gap
        self._stage_budget = stage_budget or int(np.clip(4e4 / problem.system.nstates, 200, 1000))
        self._stage_start, self._done = 0, False
        self._state: State | None = None

    def start(self, K: Array) -> Point:
        self.gamma = peak(self.problem.system.close(K)).gamma
        self.objective = self.score(K, self.gamma)
        return Point(K, self.phase)

    def step(self, point: Point) -> Point:
        problem = self.problem
        if self._is_optimal():
            return Point(point.K, self.phase)
        state = self._resumed(self._state) if self._state else self._entered(point.K)
        self._state = state = self._descended(state)
        if state.settled or state.effort.spent >= self._stage_start + self._stage_budget:
            self._done = self._gap <= self.tol * _SHRINK or state.value == math.inf
            self._gap, self._stage_start = self._gap / _SHRINK, state.effort.spent
        gamma = peak(problem.system.close(state.K)).gamma
        objective = self.score(state.K, gamma)
        if not objective < self.objective:
            return Point(point.K, self.phase)
        self.gamma, self.objective = gamma, objective
        return Point(state.K, self.phase)

    def score(self, K: Array, gamma: float) -> float:
        """Return what a step must lower to count as progress."""
        admissible = gamma <= self.problem.gamma_bound and gamma < math.inf
        return self.problem.objective(K, gamma) if admissible else math.inf

    @property
    def evaluations(self) -> int:
        return self._state.effort.spent if self._state else 0

    def converged(self, previous: Point, point: Point) -> bool:
        return self._done or self._is_optimal()

    def _descended(self, state: State) -> State:
        """Spend one step's evaluations. With a penalty, each descent may free further zeros."""
        end = state.effort.spent + min(_EVALUATIONS_A_STEP, self._stage_budget)
        while True:
            state = descend(
                self.problem,
                state,
                state.mu(self._gap),
                budget=end - state.effort.spent,
                tol=self._gap * 0.003,
                patience=int(np.clip(np.count_nonzero(state.K), 4, 10)),
                gain_price=self.gain_price,
            )
            if state.settled or state.effort.spent >= end or seconds_left() < 0:
                return state

    def _is_optimal(self) -> bool:
        return is_at_floor(self.problem, self.objective, self.floor, self.tol)

    def _entered(self, K: Array) -> State:
        problem, gamma = self.problem, max(self.gamma, NEGLIGIBLE_GAMMA)
        factors = (1 + self.first_gap, 4, 300) if problem.gamma_weight else (1e6,)
        levels = [min(gamma * factor, problem.gamma_bound) for factor in factors]
        state = inside(problem, anchored(problem, State(K, gamma)), levels)
        if state is None:
            raise NumericalTrouble("the loop is too ill-conditioned for the Riccati equations")
        return state

    def _resumed(self, state: State) -> State:
        """Follow the poles with the bilinear map, unless round-off then loses the barrier."""
        return inside(self.problem, anchored(self.problem, state), [state.level]) or state


def is_at_floor(problem: Problem, objective: float, floor: float, tol: float) -> bool:
    """Tell whether the lower bound on γ, or an empty pattern, leaves nothing to gain."""
    least = problem.gamma_weight * (floor + NEGLIGIBLE_GAMMA)
    return objective <= least * (1 + tol) or not problem.pattern.any()


def brief_stages(problem: Problem) -> int:
    """Return the stage budget for a descent that is only one part of a longer search."""
    return int(np.clip(1e6 / problem.system.nstates**2, 15, 120))
