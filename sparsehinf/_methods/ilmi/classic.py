"""Algorithms 1 to 3 of Yang et al., as printed."""

import math

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.ilmi.ferrante import is_state_feedback, structured_lmi
from sparsehinf._methods.ilmi.inequalities import at_least, at_level, centralised, printed_step
from sparsehinf._methods.ilmi.sdp.program import Program, Variable
from sparsehinf._methods.ilmi.sdp.solve import solve
from sparsehinf._methods.ilmi.steps import (
    Trial,
    first_storage,
    gain_change,
    gamma_is_free,
    judge,
    take_step,
)
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Point, Problem
from sparsehinf._problem.scaling import equilibrate

_EPSILON = 1e-3
_ACCURACY = 1e-8
_UNBOUNDED = 1e6
_START_ACCURACY = 1e-5
# Steps in a row that may lower the level without lowering the true objective.
_MAX_HIDDEN_STEPS = 50
_MARGINS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


class Classic:
    """The printed iteration: the whole product P(A + BK) bounded, and unit proximal terms."""

    def __init__(self, problem: Problem, solver: str | None, tol: float | None) -> None:
        if problem.system.discrete or problem.decay:
            what = "discrete time" if problem.system.discrete else "a decay rate"
            raise ValueError(
                f'method="classic" is the paper\'s algorithm, which does not cover {what}. '
                'Use method="ilmi" or method="direct".'
            )
        self.problem, self.solver = problem, solver
        self.tol = _EPSILON if tol is None else tol
        self._settled = False

    def printed_start(self) -> Point | None:
        """Return the centralised optimum or, under a pattern, the solution of Ferrante's LMI."""
        problem = self.problem
        if not is_state_feedback(problem.system):
            return None
        if problem.pattern.all():
            point = self._centralised()
        else:
            design = structured_lmi(problem.system, problem.pattern, None, None, self.solver)
            point = None if design is None else Point(design.K, "classic", design.P, design.level)
        if point is None or (np.abs(point.K) > problem.limit).any():
            return None
        # Where the optimum needs unbounded gain, no step can be computed from it.
        if np.abs(point.K / equilibrate(problem.system).gain).max(initial=0) > _UNBOUNDED:
            return None
        feasible = point.level <= problem.gamma_bound and judge(problem, point.K)[1] < math.inf
        return point if feasible else None

    def _centralised(self) -> Point | None:
        system = self.problem.system
        X, Y = Variable.symmetric_matrix(system.nstates), Variable(self.problem.pattern)
        program = Program([centralised(system, X, Y), at_least(0.0, X)], level_cost=1.0)
        solution = solve(program, self.solver, accuracy=_START_ACCURACY, reach=10.0)
        if not (solution.found and np.linalg.eigvalsh(solution.values[X])[0] > 0):
            return None
        P = np.linalg.inv(solution.values[X])
        return Point(solution.values[Y] @ P, "classic", (P + P.T) / 2, solution.level)

    def start(self, K: Array) -> Point:
        return Point(K, "classic", *first_storage(self.problem, K, judge(self.problem, K)[0]))

    def step(self, point: Point) -> Point:
        """Take a printed step, or several while the level falls but the true objective does not."""
        to_beat, centre = judge(self.problem, point.K)[1], point
        for _ in range(_MAX_HIDDEN_STEPS):
            previous = centre
            centre, objective = self._printed_step(previous, to_beat)
            self._settled = self._is_short(previous, centre)
            if objective <= to_beat:
                return centre
            if self._settled or not gamma_is_free(self.problem):
                self._settled = True
                return point
        raise NumericalTrouble("the steps lower the bound on γ, but not γ itself")

    def converged(self, previous: Point, point: Point) -> bool:
        return self._settled

    def _is_short(self, previous: Point, point: Point) -> bool:
        if point.P is None or previous.P is None:
            return False
        changes = point.K - previous.K, point.P - previous.P
        return all(np.linalg.norm(change) < self.tol for change in changes)

    def _printed_step(self, point: Point, to_beat: float) -> tuple[Point, float]:
        if point.P is None:
            raise NumericalTrouble("floating point gives no Lyapunov matrix for the first gain")
        # Solvers meet the bound only to their tolerance, so it is tightened until it holds.
        for margin in _MARGINS:
            trial, reached = self._solve(point.K, point.P, point.level, margin, to_beat)
            if trial is None or reached is None:
                break
            if trial.objective < math.inf:
                return reached, trial.objective
        raise NumericalTrouble("the step's SDP gave no gain that meets the constraints")

    def _solve(
        self, K: Array, P: Array, level: float, margin: float, to_beat: float
    ) -> tuple[Trial | None, Point | None]:
        problem = self.problem
        dK = gain_change(problem, K, problem.pattern & (problem.limit > 0), 1.0, 1.0)
        dP = Variable.symmetric_matrix(len(P), 1.0)
        ceiling = problem.gamma_bound * (1 - margin) - level
        inequality = printed_step(problem.system, K, P, level, dK, dP)
        if not gamma_is_free(problem):
            inequality = at_level(inequality, ceiling)
        program = Program([inequality, at_least(0.0, dP, P)], problem.gamma_weight, ceiling)
        scale = problem.objective(K, level) or 1.0
        trial = take_step(
            problem, program, K, dK, self.solver,
            accuracy=_ACCURACY, scale=scale, reach=0.01, to_beat=to_beat,
        )  # fmt: skip
        if trial is None:
            return None, None
        change = trial.solution.level if program.has_level else ceiling
        return trial, Point(trial.K, "classic", P + trial.solution.values[dP], level + change)
