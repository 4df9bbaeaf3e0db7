"""Reweighted ℓ1: small gains are charged more, until most of them vanish."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsehinf._methods.direct.descent import State, descend
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem

# Many short rounds under a heavy barrier end sparser than a few exact ones.
_ROUNDS, _EVALUATIONS_A_ROUND, _GAP = 12, 15, 0.3
# Groups below this share of a typical one are all charged about the same.
_SMALL = 0.3
# Identical subsystems get identical gains, and without noise none would yield to another.
_NOISE = 0.2


def reweighted(
    problem: Problem, state: State, costs: Array, rng: np.random.Generator
) -> Iterator[State]:
    """Yield a state after each round. The norm stays below ``problem.gamma_bound``."""
    problem = replace(problem, gamma_weight=0.0, penalty_weight=1.0)
    state = descend(problem, state, state.mu(_GAP), budget=0, tol=0)
    for _ in range(_ROUNDS):
        if state.guess is None:
            return
        # Sizes are measured by their effect on the loop, so that units do not matter.
        effect = np.sqrt(state.guess.diagonal)
        sizes = np.sqrt(problem.group_sums((effect * state.K) ** 2))
        if not (sizes * costs).any():
            return
        typical = np.sqrt((sizes**3).sum() / sizes.sum())
        prices = costs * np.exp(_NOISE * rng.normal(size=len(costs))) / (sizes + _SMALL * typical)
        state = descend(
            replace(problem, weights=effect * prices[problem.groups]),
            state,
            state.mu(_GAP),
            budget=_EVALUATIONS_A_ROUND,
            tol=3e-4,
            patience=5,
        )
        yield state
