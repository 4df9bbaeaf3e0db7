"""The direct method: follow the barrier path in θ alone, at O(n³) an evaluation."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.descent import NEGLIGIBLE_GAMMA, Descent, anchored, descend
from sparsehinf._methods.direct.grid_path import by_newton, is_small, on_a_grid
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._methods.direct.stall import clearly_better, vanishes
from sparsehinf._methods.method import Iterate, Method, Run, judge
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem

DEFAULT_TOL = 1e-4
_FIRST_GAP, _SHRINK = 0.3, 5.0
# The search for links leaves the ℓ1 solution at once, and keeps at most its γ.
_BRIEF_TOL, _BRIEF_GAP = 3e-3, 0.06
_EVALUATIONS_A_STEP = 100
_MOST_RESUMPTIONS, _MOST_WIDENINGS = 4, 60
# Corners further down the working set than this leave it.
_MOST_CORNERS = 9
# Newton's method prices the gain lower, so it must do this much better.
_WORTH_MORE_GAIN = 5e-3


class Progress(NamedTuple):
    """An iterate's state: its true γ and objective, and how far along the path the descent is."""

    gamma: float
    objective: float
    working: Problem
    descent: Descent | None = None
    gap: float = 0.0
    stage_start: int = 0
    done: bool = False
    resumptions: int = 0
    widenings: int = 0
    by_newton: int = 0

    @property
    def evaluations(self) -> int:
        return self.descent.evaluations if self.descent else 0


@dataclass(frozen=True)
class Direct(Method):
    """Each step is a run of BFGS. When one settles, the barrier's weight shrinks.

    The path does not lower the true objective at every step, so a step reports the best gain
    so far. The method ends at the relative gap ``tol``, or once γ is within it of ``lower_bound``.
    A stage that has not settled after ``stage_length`` evaluations is creeping, and ends too.
    Without that limit, an end that proves to be a stall starts the path again from a better gain.
    The descent is on a working set, which a step widens if its end does worse in other cases.
    """

    tol: float = DEFAULT_TOL
    lower_bound: float = 0.0
    stage_length: int | None = None
    is_brief: bool = False

    name = "direct"
    _equilibrated = _is_quick = _is_general = True

    def _for_run(self, run: Run) -> Method:
        if not run.brief:
            return replace(self, lower_bound=run.lower_bound)
        return replace(self, tol=run.tol or _BRIEF_TOL, lower_bound=run.lower_bound, is_brief=True)

    def start(self, problem: Problem, K: Array, budget: Budget) -> Iterate:
        working, gap = problem.working_set(K, budget), _BRIEF_GAP if self.is_brief else _FIRST_GAP
        return Iterate(K, state=Progress(*judge(problem, K, budget), working, gap=gap))

    def step(self, problem: Problem, iterate: Iterate, budget: Budget) -> Iterate:
        K, state = iterate.K, iterate.state
        if is_optimal(problem, state.objective, self.lower_bound, self.tol):
            return iterate
        n = problem.system.nstates
        limit = int(np.clip(1e6 / n**2, 15, 80)) if self.is_brief else self.stage_length
        length = limit or int(np.clip(4e4 / n, 200, 1000))
        try:
            descent, gap = _resumed(K, state, budget), state.gap
        except NumericalTrouble:
            if problem.penalty_weight or not on_a_grid(problem):
                raise
            return self._by_newton(problem, iterate, budget)
        # With a penalty, each descent may free further zeros.
        end = descent.evaluations + min(_EVALUATIONS_A_STEP, length)
        while True:
            descent = descend(state.working, descent, state.gap, end - descent.evaluations, budget)
            if descent.settled or descent.evaluations >= end or budget.seconds_left < 0:
                break
        state = state._replace(descent=descent)
        if descent.settled or descent.evaluations >= state.stage_start + length:
            done = state.gap <= self.tol * _SHRINK or descent.value == math.inf
            state = state._replace(
                gap=state.gap / _SHRINK, stage_start=state.evaluations, done=done
            )
        gamma, objective = judge(problem, descent.K, budget)
        if objective < state.objective:
            K, state = descent.K, state._replace(gamma=gamma, objective=objective)
        wider = problem.widened(state.working, descent.K, budget, _MOST_CORNERS)
        if wider and state.widenings < _MOST_WIDENINGS:
            origin = descent.K if objective < math.inf else K
            state = _widened(problem, state._replace(gap=gap), descent, wider, origin, budget)
        iterate = Iterate(K, state=state)
        if state.done and not limit and state.resumptions < _MOST_RESUMPTIONS:
            # The gain in hand is worth more than the check.
            with suppress(OutOfTime, NumericalTrouble, np.linalg.LinAlgError):
                return self._past_a_stall(problem, iterate, budget)
        return iterate

    def _past_a_stall(self, problem: Problem, iterate: Iterate, budget: Budget) -> Iterate:
        K, state = iterate.K, iterate.state
        if (better := clearly_better(problem, K, state.gamma, budget, 20 * self.tol)) is not None:
            fresh = self.start(problem, better, budget).state
            return Iterate(better, state=fresh._replace(resumptions=state.resumptions + 1))
        if problem.penalty_weight or not is_small(problem) or vanishes(problem, K, state.gamma):
            return iterate
        # BFGS can creep to a halt in a curved valley, which no straight line shows.
        return self._by_newton(problem, iterate, budget, _WORTH_MORE_GAIN)

    def _by_newton(
        self, problem: Problem, iterate: Iterate, budget: Budget, share: float = 0.0
    ) -> Iterate:
        """End the run with a step that BFGS may not manage, if that gains this ``share``."""
        if (own := on_a_grid(problem)) is None:
            return iterate
        K, samples = by_newton(own, iterate.K, 3 * self.tol, budget)
        gamma, objective = judge(problem, K, budget)
        state = iterate.state._replace(by_newton=samples, done=True)
        if not objective < state.objective * (1 - share):
            return Iterate(iterate.K, state=state)
        return Iterate(K, state=state._replace(gamma=gamma, objective=objective))

    def converged(self, problem: Problem, previous: Iterate, iterate: Iterate) -> bool:
        state = iterate.state
        return state.done or is_optimal(problem, state.objective, self.lower_bound, self.tol)


def _widened(
    problem: Problem, state: Progress, descent: Descent, working: Problem, K: Array, budget: Budget
) -> Progress:
    """Go on from K with more cases, and with a gap as wide as the harm that they did."""
    harm = problem.norm(descent.K, budget) / (state.working.norm(descent.K, budget) or 1.0) - 1
    # The search for corners can have missed one at K.
    if (stable := stabilised(working, K, budget)) is None:
        return state._replace(done=True)
    gap = max(state.gap, min(harm, _FIRST_GAP) / _SHRINK)
    fresh = state._replace(
        gamma=working.norm(stable, budget), working=working, descent=None, gap=gap
    )
    if not fresh.gamma < problem.lead.limit:
        return state._replace(done=True)
    first = _resumed(stable, fresh, budget, gap)
    first = replace(first, curvature=descent.curvature, evaluations=descent.evaluations)
    return fresh._replace(
        gamma=state.gamma,
        descent=first,
        stage_start=descent.evaluations,
        done=False,
        widenings=state.widenings + 1,
    )


def _resumed(K: Array, state: Progress, budget: Budget, gap: float = _FIRST_GAP) -> Descent:
    """Follow the poles with the bilinear map, unless round-off then loses the barrier."""
    problem = state.working
    if state.descent is not None:
        descent = replace(state.descent, evaluations=state.evaluations + 1)
        return anchored(problem, descent, [descent.level], budget) or descent
    gamma = max(state.gamma, NEGLIGIBLE_GAMMA)
    factors = (1 + gap, 4, 300) if problem.gamma_weight else (1e6,)
    levels = [min(gamma * factor, problem.lead.limit) for factor in factors]
    first = anchored(problem, Descent(K, gamma, evaluations=1), levels, budget)
    if first is None:
        raise NumericalTrouble("the loop is too ill-conditioned for the Riccati equations")
    return first


def is_optimal(problem: Problem, objective: float, lower_bound: float, tol: float) -> bool:
    """Tell whether the lower bound on γ, or an empty structure, leaves nothing to gain."""
    least = problem.gamma_weight * (lower_bound + NEGLIGIBLE_GAMMA)
    # An objective below the bound refutes it.
    is_true = objective >= problem.gamma_weight * lower_bound * (1 - 1e-6)
    return (is_true and objective <= least * (1 + tol)) or not len(problem.structure)
