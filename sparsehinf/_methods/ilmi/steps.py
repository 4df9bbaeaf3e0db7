"""What both ILMI methods do around an SDP: pose the gain, then clean and check the answer."""

from typing import NamedTuple

import numpy as np

from sparsehinf._methods.ilmi.sdp.program import Penalty, Program, Solution, Variable
from sparsehinf._methods.ilmi.sdp.solve import solve
from sparsehinf._methods.method import judge
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem

# New near-zero entries are kept only for progress of this many times the solver's accuracy.
_WORTH_DUST = 100.0


class Trial(NamedTuple):
    """A step's gain with its true norm. The objective is inf unless all constraints hold.

    ``pull`` is each group's Lagrangian gradient over its weight: a zero group with a pull
    above 1 would pay its way.
    """

    K: Array
    gamma: float
    objective: float
    solution: Solution
    pull: Array


def gain_change(problem: Problem, K: Array, free: Array, proximal: float, unit: float) -> Variable:
    """Return the variable ΔK, with the penalty counted in multiples of ``unit``."""
    weights = problem.penalty_weight / unit * problem.weights
    penalty = Penalty(weights, K, problem.groups) if problem.penalty_weight else None
    lower, upper = -problem.limit - K, problem.limit - K
    return Variable(free, proximal=proximal, penalty=penalty, lower=lower, upper=upper)


def take_step(
    problem: Problem,
    program: Program,
    K0: Array,
    dK: Variable,
    solver: str | None,
    budget: Budget,
    *,
    accuracy: float,
    scale: float,
    to_beat: float,
) -> Trial | None:
    """Solve for ΔK and give K exact zeros. None means that the solver found no point.

    Where setting entries to zero spoils the step, it is solved again with them held there.
    If that fails too, they are small but needed, and they stay.
    """

    def tried(K: Array) -> Trial:
        return Trial(K, *judge(problem, K, budget), solution, pull)

    trial, spare, K = None, None, K0
    for _ in range(3):
        solution = solve(program, solver, budget, accuracy=accuracy, scale=scale, reach=0.01)
        if not solution.found:
            break
        change = np.where(dK.mask, solution.values[dK], 0)
        exact = np.clip(K + change, -problem.limit, problem.limit)
        pull, dust = _dust(problem, program, solution, dK, exact, accuracy * scale)
        trial = tried(np.where(dust, 0.0, exact))
        if trial.objective < to_beat:
            return trial
        if not dust.any():
            break
        dusty = tried(exact)
        if dusty.objective >= to_beat:
            break
        # Entries that were zero already are seldom the needed ones.
        tidier = tried(np.where(dust & (K0 == 0), 0.0, exact))
        if tidier.objective < to_beat:
            spare = tidier
        elif dusty.objective < to_beat * (1 - _WORTH_DUST * accuracy):
            spare = dusty
        program, dK = program.pinned(dK, dust, -K)
        K = np.where(dust, 0.0, K)
    return spare or trial


def _dust(
    problem: Problem, program: Program, solution: Solution, dK: Variable, K: Array, gap: float
) -> tuple[Array, Array]:
    """Return each group's pull, and the entries that an exact solver would have left at zero.

    At the optimum a group's size or its 1 − pull is zero. An interior point makes both
    positive, and the smaller of the two tells which.
    """
    if dK.penalty is None:
        return np.ones(problem.groups.max() + 1), np.zeros(K.shape, bool)
    weights = dK.penalty.weights
    priced = problem.pattern & (weights > 0)
    force = program.force(dK, solution) + 2 * dK.proximal * solution.values[dK]
    pull = np.sqrt(problem.group_sums(np.divide(force, weights, where=priced, out=0 * K) ** 2))
    sizes = np.sqrt(problem.group_sums((weights * K) ** 2))
    small = sizes < np.maximum(1 - pull, 1e-6) * max(0.01 * sizes.max(), gap)
    return pull, small[problem.groups] & priced & dK.mask
