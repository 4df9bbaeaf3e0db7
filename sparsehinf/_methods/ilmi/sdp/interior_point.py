"""A primal-dual interior-point solver for programs whose variables are matrices.

It follows the central path from an infeasible start, with Nesterov-Todd scaling and
Mehrotra's predictor-corrector. An iteration costs one dense Cholesky factorisation.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import blas, lapack

from sparsehinf._methods.ilmi.sdp.cones import Limits, Norms, Semidefinite
from sparsehinf._methods.ilmi.sdp.layout import UnknownsLayout
from sparsehinf._methods.ilmi.sdp.program import Outcome, Program, Solution
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array

_MAX_ITERATIONS = 100
# Multipliers that start too large shrink in a few iterations; too small ones grow slowly.
_FIRST_GAP = 100.0
# Iterations in a row that may pass without progress.
_PATIENCE = 8
# Multipliers this many times the objective's size show that no point of sane size is feasible.
_DIVERGED = 1e9


def solve(
    program: Program, accuracy: float, scale: float, reach: float, budget: Budget
) -> Solution:
    """Minimise to within ``accuracy``·max(``scale``, |cost|). Points returned are feasible.

    The search starts at zero, with every slack widened by ``reach``.
    """
    best, lowest, gaps = Solution(Outcome.FAILED), math.inf, []
    # Once round-off ends the path, the best feasible point stands.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        path = _Path(program, _FIRST_GAP * reach * scale, reach, budget)
        for iteration in range(_MAX_ITERATIONS):
            budget.check()
            feasible = path.linearise()
            cost = program.cost(*path.layout.unpacked(path.x))
            size = max(scale, abs(cost))
            if not math.isfinite(cost + path.gap):
                break
            if feasible and path.error(size) <= accuracy:
                return path.solution(Outcome.OPTIMAL)
            if feasible and iteration and cost < lowest:
                best, lowest = path.solution(Outcome.INACCURATE), cost
            if not (feasible or best.found) and path.proves_infeasible(scale):
                return Solution(Outcome.INFEASIBLE)
            gaps.append(path.gap)
            if len(gaps) > _PATIENCE and max(gaps[-_PATIENCE:]) < 1.2 * min(gaps[-_PATIENCE:]):
                break
            path.step(0.2 * accuracy * size)
    return best


class _Path:
    """The iterate x, with the slacks and multipliers that its cones hold."""

    def __init__(self, program: Program, gap: float, shift: float, budget: Budget) -> None:
        self.budget = budget
        layout = self.layout = UnknownsLayout(program, budget)
        self.x, self.linear, self.curvature = np.zeros((3, layout.size))
        lower, upper = np.full(layout.size, -math.inf), np.full(layout.size, math.inf)
        if layout.has_level:
            self.linear[-1], upper[-1] = program.level_cost, program.level_limit
        mu = gap / sum(len(each.constant) for each in program.inequalities)
        self.matrices = [Semidefinite(each, layout, mu, shift) for each in program.inequalities]
        norms = []
        for variable in program.variables:
            block = layout.blocks[variable]
            self.curvature[block.span] = block.curvature()
            lower[block.span] = block.entries(variable.lower)
            upper[block.span] = block.entries(variable.upper)
            if variable.penalty is not None and variable.penalty.weights[variable.mask].any():
                norms.append(Norms(block, variable.penalty, mu))
        cones = [*self.matrices, Limits(lower, upper, mu), *norms]
        self.cones = [cone for cone in cones if cone.degree]
        self.degree = sum(cone.degree for cone in self.cones)
        self.H = np.empty((layout.size, layout.size))
        self.dual_infeasibility = 1.0

    def linearise(self) -> bool:
        """Form Newton's system, and tell whether x meets every constraint."""
        self.H.fill(0)
        np.fill_diagonal(self.H, self.curvature)
        self.gradient = self.linear + self.curvature * self.x
        feasible = [cone.linearise(self.x, self.H, self.gradient) for cone in self.cones]
        self.gap = sum(cone.gap() for cone in self.cones)
        return all(feasible)

    def error(self, size: float) -> float:
        """Estimate how far the cost is above its minimum, relative to ``size``."""
        excess = self.gap + abs(float(self.gradient @ self.x))
        return max(excess / size, 0.01 * self.dual_infeasibility)

    def proves_infeasible(self, scale: float) -> bool:
        """Test the multipliers as a Farkas certificate: ⟨Z, F(x)⟩ is huge and all but constant."""
        violation = sum(np.vdot(cone.multiplier(), cone.value) for cone in self.matrices)
        slope = np.linalg.norm(self.gradient) + np.linalg.norm(self.curvature * self.x)
        return bool(violation > _DIVERGED * (scale + slope))

    def solution(self, outcome: Outcome) -> Solution:
        multipliers = [cone.multiplier() for cone in self.matrices]
        return Solution(outcome, *self.layout.unpacked(self.x), multipliers)

    def step(self, least_gap: float) -> None:
        """Aim no lower than ``least_gap``: from there on, steps are spent on feasibility."""
        factor = self._factorise()
        _, primal, dual = self._direction(factor, None)
        primal, dual = min(primal, 1.0), min(dual, 1.0)
        shortest = min(primal, dual)
        predicted = max(sum(cone.gap(primal, dual) for cone in self.cones), 0.0)
        centring = min(1.0, predicted / self.gap) ** max(1.0, 3 * shortest**2)
        target = max(centring * self.gap, min(least_gap, self.gap)) / self.degree
        dx, primal, dual = self._direction(factor, target)
        fraction = 0.9 + 0.09 * min(primal, dual, 1.0)
        primal, dual = min(1.0, fraction * primal), min(1.0, fraction * dual)
        # Steps of unequal length would leave the quadratic cost's gradient unbalanced.
        if abs(primal - dual) * (self.curvature @ dx**2) > 0.1 * self.gap:
            primal = dual = min(primal, dual)
        self.x = self.x + primal * dx
        self.dual_infeasibility *= 1 - dual
        for cone in self.cones:
            cone.advance(primal, dual)

    def _factorise(self) -> Array:
        self.budget.check()
        diagonal = self.H.diagonal()
        np.fill_diagonal(self.H, np.where(diagonal > 0, diagonal * (1 + 1e-15), 1.0))
        factor, failed = lapack.dpotrf(self.H.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError
        return factor

    def _direction(self, factor: Array, target: float | None) -> tuple[Array, float, float]:
        """Return Newton's direction, and the longest primal and dual steps along it."""
        rhs = -self.gradient
        for cone in self.cones:
            cone.aim(target, rhs)
        dx = blas.dtrsv(factor, blas.dtrsv(factor, rhs, lower=1), lower=1, trans=1)
        if not np.isfinite(dx).all():
            raise np.linalg.LinAlgError
        primal, dual = np.max([cone.follow(dx) for cone in self.cones], 0)
        return dx, 1 / max(primal, 1e-3), 1 / max(dual, 1e-3)
