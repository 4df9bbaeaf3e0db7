"""What both ILMI methods do around an SDP: pose the gain, then clean and check the answer."""

from typing import NamedTuple

import numpy as np

from sparsehinf._controllers.structure import Structure
from sparsehinf._methods.ilmi.sdp.program import PenaltyCost, Program, Solution, Spread, Variable
from sparsehinf._methods.ilmi.sdp.solve import solve
from sparsehinf._methods.method import judge
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem

# New near-zero entries are kept only for progress of this many times the solver's accuracy.
_WORTH_NEAR_ZEROS = 100.0


class Trial(NamedTuple):
    """A step's gain with its true norm. The objective is inf unless all constraints hold.

    ``pull`` is each link's Lagrangian gradient over its weight: a zero link with a pull
    above 1 would pay its way.
    """

    K: Array
    gamma: float
    objective: float
    solution: Solution
    pull: Array


def gain_change(problem: Problem, K: Array, free: Array, proximal: float, unit: float) -> Variable:
    """Return the variable Δθ, with the penalty counted in multiples of ``unit``."""
    structure = problem.structure
    theta, weights = structure.parameters(K), problem.penalty_weight / unit * structure.weights
    penalty = PenaltyCost(weights, theta, structure.links) if problem.penalty_weight else None
    lower, upper = structure.lower - theta, structure.upper - theta
    free = free & (lower < upper)
    return Variable(free, proximal=proximal, penalty=penalty, lower=lower, upper=upper)


def as_gain(
    change: Variable, structure: Structure, multiplier: Array | float = 1.0, copies: int = 1
) -> Spread:
    """Return the ΔK that a plant receives from Δθ in a case, as copies along a diagonal."""
    (m, p), entries = structure.K0.shape, structure.entries
    factors = structure.factors * np.broadcast_to(multiplier, (m, p)).take(entries)
    k = np.arange(copies)[:, None]
    places = ((entries // p + k * m) * (copies * p) + entries % p + k * p).ravel()
    owners = np.tile(structure.owners, copies)
    return Spread(change, (copies * m, copies * p), places, owners, np.tile(factors, copies))


def take_step(
    problem: Problem,
    program: Program,
    K0: Array,
    change: Variable,
    solver: str | None,
    budget: Budget,
    *,
    accuracy: float,
    scale: float,
    to_beat: float,
) -> Trial | None:
    """Solve for Δθ and give K exact zeros. None means that the solver found no point.

    Where setting entries to zero spoils the step, it is solved again with them held there.
    If that fails too, they are small but needed, and they stay.
    """

    def tried(theta: Array) -> Trial:
        K = structure.gain(theta)
        return Trial(K, *judge(problem, K, budget), solution, pull)

    structure, trial, spare = problem.structure, None, None
    first = theta = structure.parameters(K0)
    for _ in range(3):
        solution = solve(program, solver, budget, accuracy=accuracy, scale=scale, reach=0.01)
        if not solution.found:
            break
        step = np.where(change.mask, solution.values[change], 0)
        exact = np.clip(theta + step, structure.lower, structure.upper)
        pull, near_zero = _near_zeros(structure, program, solution, change, exact, accuracy * scale)
        trial = tried(np.where(near_zero, 0.0, exact))
        if trial.objective < to_beat:
            return trial
        if not near_zero.any():
            break
        unrounded = tried(exact)
        if unrounded.objective >= to_beat:
            break
        # Entries that were zero already are seldom the needed ones.
        tidier = tried(np.where(near_zero & (first == 0), 0.0, exact))
        if tidier.objective < to_beat:
            spare = tidier
        elif unrounded.objective < to_beat * (1 - _WORTH_NEAR_ZEROS * accuracy):
            spare = unrounded
        program, change = program.pinned(change, near_zero, -theta)
        theta = np.where(near_zero, 0.0, theta)
    return spare or trial


def _near_zeros(
    structure: Structure,
    program: Program,
    solution: Solution,
    change: Variable,
    theta: Array,
    gap: float,
) -> tuple[Array, Array]:
    """Return each link's pull, and the θᵢ that an exact solver would have left at zero.

    At the optimum a link's size or its 1 − pull is zero. An interior point makes both positive,
    and the smaller of the two tells which. So it is with a θᵢ and its force on a bound of zero.
    """
    force = program.force(change, solution) + 2 * change.proximal * solution.values[change]
    blocked = np.where(force > 0, structure.lower, structure.upper) == 0
    near_zero, pull = (
        blocked & (np.abs(theta) < 0.01 * np.abs(force)),
        np.ones(len(structure.costs)),
    )
    if change.penalty is not None:
        weights = change.penalty.weights
        priced = weights > 0
        pulls = np.divide(force, weights, where=priced & ~blocked, out=0 * theta)
        pull, sizes = (np.sqrt(structure.link_sums(v**2)) for v in (pulls, weights * theta))
        small = sizes < np.maximum(1 - pull, 1e-6) * max(0.01 * sizes.max(initial=0), gap)
        near_zero |= small[structure.links] & priced
    return pull, near_zero & change.mask
