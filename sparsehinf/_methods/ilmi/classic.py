"""Algorithms 1 to 3 of Yang et al., as printed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.ilmi.ferrante import structured_lmi
from sparsehinf._methods.ilmi.ilmi import refuse_too_large
from sparsehinf._methods.ilmi.inequalities import at_least, at_level, centralised, printed_step
from sparsehinf._methods.ilmi.sdp.program import Program, Variable
from sparsehinf._methods.ilmi.sdp.solve import solve
from sparsehinf._methods.ilmi.steps import as_gain, gain_change, take_step
from sparsehinf._methods.method import Iterate, Method, judge
from sparsehinf._numerics.budget import Budget
from sparsehinf._plants.scaling import equilibrate
from sparsehinf._request.problem import Problem
from sparsehinf._request.request import Request

_ACCURACY = 1e-8
_UNBOUNDED = 1e6
_START_ACCURACY = 1e-5
# Steps in a row that may lower the level without lowering the true objective.
_MAX_HIDDEN_STEPS = 50
_MARGINS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


@dataclass(frozen=True)
class Classic(Method):
    """The printed iteration: the whole product P(A + BK) bounded, and unit proximal terms.

    Those terms and the stopping rule hold in the user's units. An iterate's state tells
    whether the rule was met.
    """

    solver: str | None = None
    tol: float = Method.tol

    name = "classic"

    def _refuse(self, request: Request, problem: Problem) -> None:
        form = request.form
        extras = {
            "discrete time": problem.system.discrete,
            **{term.name: True for term in (*problem.further_terms, *problem.stated_limits)},
            f"controllers.{form.kind}" if form.is_lone else "blocks": form.kind != "gain",
            **{f"{name} gains": name in form.arguments() for name in ("tied", "fixed")},
            "lower or upper limits": form.arguments().keys() & {"lower", "upper"},
            "delay": np.any(request.delay),
            "failures": request.failures is not None,
            "gain_tolerance": problem.error,
            "several plants": len(problem.cases) > 1,
            "a direct term from u to y": problem.system.Dyu is not None,
        }
        if what := next((name for name, asked in extras.items() if asked), None):
            raise ValueError(
                f'method="classic" is the paper\'s algorithm, which does not cover {what}. '
                'Use method="ilmi" or method="direct".'
            )
        refuse_too_large(problem, self.solver, True, 'method="classic"')

    def _own_start(self, problem: Problem, budget: Budget) -> Iterate | None:
        """Return the centralised optimum or, under a pattern, the solution of Ferrante's LMI."""
        if not problem.system.is_state_feedback:
            return None
        if problem.pattern.all():
            first = self._centralised(problem, budget)
        else:
            found = structured_lmi(problem.system, problem.pattern, None, None, self.solver, budget)
            first = None if found is None else Iterate(found.K, found.P, found.level)
        if first is None or (np.abs(first.K) > problem.limit).any():
            return None
        # Where the optimum needs unbounded gain, no step can be computed from it.
        if np.abs(first.K / equilibrate(problem.system).gain).max(initial=0) > _UNBOUNDED:
            return None
        feasible = first.level <= problem.lead.limit
        return first if feasible and judge(problem, first.K, budget)[1] < math.inf else None

    def _centralised(self, problem: Problem, budget: Budget) -> Iterate | None:
        X, Y = Variable.symmetric_matrix(problem.system.nstates), Variable(problem.pattern)
        program = Program([centralised(problem.system, X, Y), at_least(0.0, X)], level_cost=1.0)
        solution = solve(program, self.solver, budget, accuracy=_START_ACCURACY, reach=10.0)
        if not (solution.found and np.linalg.eigvalsh(solution.values[X])[0] > 0):
            return None
        P = np.linalg.inv(solution.values[X])
        return Iterate(solution.values[Y] @ P, (P + P.T) / 2, solution.level)

    def step(self, problem: Problem, iterate: Iterate, budget: Budget) -> Iterate:
        """Take a printed step, or several while the level falls but the true objective does not."""
        to_beat, centre = judge(problem, iterate.K, budget)[1], iterate
        for _ in range(_MAX_HIDDEN_STEPS):
            previous = centre
            centre, objective = self._printed_step(problem, previous, to_beat, budget)
            settled = super().converged(problem, previous, centre)
            if objective <= to_beat:
                return replace(centre, state=settled)
            if settled or not problem.gamma_is_free:
                return replace(iterate, state=True)
        raise NumericalTrouble("the steps lower the bound on γ, but not γ itself")

    def converged(self, problem: Problem, previous: Iterate, iterate: Iterate) -> bool:
        return iterate.state

    def _printed_step(
        self, problem: Problem, centre: Iterate, to_beat: float, budget: Budget
    ) -> tuple[Iterate, float]:
        K, P, level = centre.K, centre.P, centre.level
        if P is None:
            raise NumericalTrouble("floating point gives no Lyapunov matrix for the first gain")
        change = gain_change(problem, K, np.ones(len(problem.structure), bool), 1.0, 1.0)
        dK = as_gain(change, problem.structure)
        dP = Variable.symmetric_matrix(len(P), 1.0)
        inequality = printed_step(problem.system, K, P, level, dK, dP)
        scale = problem.objective(K, level) or 1.0
        # Solvers meet the bound only to their tolerance, so it is tightened until it holds.
        for margin in _MARGINS:
            ceiling = problem.lead.limit * (1 - margin) - level
            lemma = inequality if problem.gamma_is_free else at_level(inequality, ceiling)
            program = Program([lemma, at_least(0.0, dP, P)], problem.gamma_weight, ceiling)
            trial = take_step(
                problem, program, K, change, self.solver, budget,
                accuracy=_ACCURACY, scale=scale, to_beat=to_beat,
            )  # fmt: skip
            if trial is None:
                break
            if trial.objective < math.inf:
                rise = trial.solution.level if program.has_level else ceiling
                reached = Iterate(trial.K, P + trial.solution.values[dP], level + rise)
                return reached, trial.objective
        raise NumericalTrouble("the step's SDP gave no gain that meets the constraints")
