"""Iterated LMIs that bound only the bilinear term of the bounded real lemma."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.ilmi.anchor import Anchor, Condition
from sparsehinf._methods.ilmi.inequalities import at_level
from sparsehinf._methods.ilmi.integrators import adds_integrator, same_integrators, with_integrators
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._methods.ilmi.lyapunov import Frame
from sparsehinf._methods.ilmi.sdp.program import Outcome, Program
from sparsehinf._methods.ilmi.sdp.solve import solver_memory
from sparsehinf._methods.ilmi.steps import Trial, as_gain, gain_change, take_step
from sparsehinf._methods.ilmi.stopping import Trend
from sparsehinf._methods.method import Iterate, Method
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import A_FEW, Problem
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.gamma_bound import NormTerm

_PROXIMAL_K, _PROXIMAL_P = 1e-3, 1e-2
# The term on P all but stops a nearly singular P from turning, so a restart has this weight.
_LEAST_PROXIMAL = 1e-9
# A step is solved to this share of the last step's progress, within the two limits.
_INEXACTNESS, _COARSEST, _FINEST = 1e-2, 1e-4, 1e-8
_MAX_ATTEMPTS = 8
# A zero link stays out of the step while its pull is below this.
_PROMISING = 0.8
_MOMENTUM = 0.9
# The working set holds at most so many cases, and corners only among its highest few.
_MOST_CASES, _MOST_CORNERS = 24, 7
MEMORY_LIMIT = 4e9


def memory_needed(problem: Problem, solver: str | None, classic: bool) -> int:
    """Estimate the bytes that one step takes at its peak, with the largest working set."""
    systems = sorted((case.system for case in problem.cases), key=lambda system: -system.nstates)
    # A few corners have just joined, and one of the highest places is a case's own.
    corners = systems[:1] * (_MOST_CORNERS + A_FEW - 1) if problem.error else []
    working = [*corners, *systems][:_MOST_CASES]
    held = [
        (s, n) for term in problem.lead.parts for s in working for n in term.lemma_orders(s.nstates)
    ]
    for term in problem.stated_limits:
        held += [(s, n) for s in systems[:_MOST_CASES] for n in term.lemma_orders(s.nstates)]
    m, unknowns = len(problem.pattern), sum(math.comb(n + 1, 2) for _, n in held)
    if classic:
        orders = [2 * problem.system.nstates + sum(problem.system.H.shape), problem.system.nstates]
    else:
        orders = [n * (1 + s.discrete) + s.G.shape[1] + 2 * m for s, n in held]
    return solver_memory(unknowns + int(problem.pattern.sum()), orders, solver)


def refuse_too_large(
    problem: Problem, solver: str | None, classic: bool, caller: str, remedy: str = "Solve"
) -> None:
    if (needed := memory_needed(problem, solver, classic)) > MEMORY_LIMIT:
        n = max(system.nstates for system in problem.systems)
        several = " and a P for each case" * (len(problem.cases) > 1 or bool(problem.error))
        raise ValueError(
            f"With {n} states{several}, {caller} would need about {needed / 1e9:.3g} GB of memory, "
            f'and the limit is {MEMORY_LIMIT / 1e9:g} GB. {remedy} with method="direct" instead.'
        )


@dataclass(frozen=True)
class Ilmi(Method):
    """The faster iteration, with a matrix weight, momentum, and working sets of gains and cases."""

    solver: str | None = None
    tol: float = 1e-5

    name = "ilmi"
    _equilibrated = _is_general = True

    def _refuse(self, request: Request, problem: Problem) -> None:
        for term in (*problem.lead.parts, *problem.limits):
            is_minimised = term in problem.lead.parts and problem.gamma_is_free
            if not term.has_inequality or (is_minimised and not term.is_norm):
                role = " as an objective" * term.has_inequality
                raise ValueError(
                    f'method="ilmi" has no matrix inequality for {term.name}{role}. '
                    'Use method="direct".'
                )
        refuse_too_large(problem, self.solver, False, 'method="ilmi"')

    def start(self, problem: Problem, K: Array, budget: Budget) -> Iterate:
        state = _State(problem, self, K, budget)
        anchor = state.anchor
        return state.iterate(anchor) if anchor and anchor.K is K else Iterate(K, state=state)

    def step(self, problem: Problem, iterate: Iterate, budget: Budget) -> Iterate:
        return iterate.state.advance(budget) or iterate

    def converged(self, problem: Problem, previous: Iterate, iterate: Iterate) -> bool:
        return iterate.state.finished


class _State:
    """What one run has learnt. Its iterates share it, so only the latest can be stepped from."""

    def __init__(self, problem: Problem, settings: Ilmi, K: Array, budget: Budget) -> None:
        self.problem, self.solver, self.tol = problem, settings.solver, settings.tol
        self._K, self._gamma, self._budget = K, problem.norm(K, budget), budget
        self._trend = Trend(self.tol, self.problem.gamma_weight * min(self._gamma, 1.0))
        self._trend.add(K, self.problem.objective(K, self._gamma))
        self.anchor: Anchor | None = None
        self.finished, self._proximal = False, _PROXIMAL_P
        self._everything = np.ones(len(problem.structure), bool)
        working = problem.working_set(K, budget)
        self._begin(working, with_integrators(working, K, budget))

    def iterate(self, anchor: Anchor) -> Iterate:
        lead, first, level = self.problem.lead, self.problem.cases[0], anchor.level
        if not isinstance(lead, NormTerm):  # only γ's P is that of the paper's lemma
            return Iterate(anchor.K, state=self)
        P = anchor.P[Condition(lead, first, 0)] / level
        return Iterate(anchor.K, P / first.weight, level / first.weight, self)

    def advance(self, budget: Budget) -> Iterate | None:
        """Take a step, and return the iterate if it is a better one."""
        self._budget = budget
        movable = self.problem.pattern.any() and self.problem.system.nstates
        if self._trend.is_exhausted() or not movable:
            self.finished = True
            return None
        # A run that had already slowed to a halt has converged even if its restart fails.
        self._conclusive = self._trend.just_restarted
        better = self._improve()
        if better is None and self._restart():
            better = self._improve()
        if better is None and not self._conclusive:
            raise NumericalTrouble("the step's SDP gave no better gain that meets the constraints")
        self.finished = (
            better is None
            or self._trend.is_exhausted()
            or (self._trend.is_slow() and not self._restart())
        )
        return better

    @property
    def _objective(self) -> float:
        return self._trend.objectives[-1]

    @property
    def _working(self) -> Problem:
        return self.problem.on(self.anchor.cases) if self.anchor else self.problem

    def _begin(self, working: Problem, K: Array) -> None:
        """Expand around a gain with fresh Lyapunov matrices, weights and working set."""
        self._behind: Anchor | None = None
        # The weight that goes with each P.
        self._weights: dict[Condition, Array] = {}
        self._promising, self._accuracy, self._streak = self._everything, _COARSEST, 0
        if (anchor := Anchor.first(working, K, self._budget)) is not None:
            known = self.anchor.P.items() if self.anchor else ()
            limits = {condition: P for condition, P in known if condition.term is not working.lead}
            self.anchor = anchor.proved(dict(limits), self._budget)
        elif K is not self._K:
            self._begin(working, self._K)

    def _restart(self) -> bool:
        """Begin afresh if the steps have become short although the gain is not stationary."""
        working = self._working
        if kkt_residual(working, self._K, self._budget) < math.sqrt(self.tol):
            self._conclusive = True
            if not adds_integrator(working, self._K).any():
                return False
        if not self._trend.restart_may_pay():
            return False
        self._trend.mark_restart()
        self._proximal = _LEAST_PROXIMAL
        self._begin(working, with_integrators(working, self._K, self._budget))
        return True

    def _improve(self) -> Iterate | None:
        """Solve steps, with ever more care, until one lowers the true objective."""
        for _ in range(_MAX_ATTEMPTS + (self._working is not self.problem) * _MOST_CASES):
            if (anchor := self.anchor) is None:
                raise NumericalTrouble("floating point gives no Lyapunov matrix for the first gain")
            centre = anchor
            if self._behind is not None and self._streak > 1:
                beta = min(_MOMENTUM, (self._streak - 1) / (self._streak + 1))
                centre = anchor.ahead_of(self._behind, beta)
            trial, reached = None, centre
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                trial, reached = self._solve_around(centre)
            if trial is not None and trial.objective < self._objective:
                return self._accept(trial, reached, centre)
            self._streak = 0
            if trial is not None:
                widened = self._widened(anchor, trial.K)
                self.anchor = widened.with_limits(trial.K, self._budget)
            if self.anchor is not anchor or centre is not anchor:
                continue
            if anchor.K is not self._K:  # the integrators did not pay
                self._begin(self._working, self._K)
                continue
            # If this is the step's optimum, then no progress means convergence.
            if trial is not None and trial.objective < math.inf:
                self._conclusive |= trial.solution.outcome is Outcome.OPTIMAL
            if not self._tighten():
                break
        return None

    def _widened(self, anchor: Anchor, K: Array) -> Anchor:
        """Take in the cases in which K does worse than in the working set, and make room."""
        working = self.problem.on(anchor.cases)
        wider = self.problem.widened(working, K, self._budget, _MOST_CORNERS, _MOST_CASES)
        return (wider and anchor.with_cases(wider.cases, self._budget)) or anchor

    def _solve_around(self, centre: Anchor) -> tuple[Trial | None, Anchor]:
        """Solve one step, in units in which the level and the objective are both 1."""
        problem, structure, K, level = self.problem, self.problem.structure, centre.K, centre.level
        unit, theta = problem.objective(K, level) or self._objective, structure.parameters(K)
        free = (self._promising & ~adds_integrator(problem.on(centre.cases), K)) | (theta != 0)
        change = gain_change(problem, K, free, _PROXIMAL_K / max(1.0, float(np.vdot(K, K))), unit)
        # A margin below the bound leaves room to set the solver's near-zeros to zero.
        ceiling = min(problem.lead.limit * (1 - self._accuracy) / level, 10.0) ** 2 - 1
        frames, lemmas, posed = {}, {}, []
        for condition, P in centre.P.items():
            own_level, multiplier = centre.level_of(condition), condition.case.multiplier
            lemma = lemmas[condition] = condition.lemma(K, own_level)
            dK = as_gain(change, structure, multiplier, lemma.copies)
            gain, S = np.kron(np.eye(lemma.copies), multiplier * K), self._weights.get(condition)
            P = P if lemma.kind == "stable" else P / own_level**2
            frame = frames[condition] = Frame(
                lemma, gain, P, S, dK, self._proximal / len(centre.cases)
            )
            first, *rest = frame.inequality, *frame.further
            if condition.term is not problem.lead or not problem.gamma_is_free:
                room = ceiling if condition.term is problem.lead else -2 * self._accuracy
                first, *rest = (at_level(each, room) for each in (first, *rest))
            posed.append([first, *rest])
        inequalities = [own[0] for own in posed] + [each for own in posed for each in own[1:]]
        # γ = level·√(1 + g) is concave in the SDP's unknown g, so its tangent lies above it.
        program = Program(inequalities, problem.gamma_weight * level / (2 * unit), ceiling)
        trial = take_step(
            problem, program, K, change, self.solver, self._budget,
            accuracy=self._accuracy, scale=1.0, to_beat=self._objective,
        )  # fmt: skip
        if trial is None:
            return None, centre
        values, multipliers = trial.solution.values, trial.solution.multipliers
        if trial.objective < math.inf:
            step = structure.parameters(trial.K) - theta
            self._weights = {
                key: frame.next_weight(step, values[frame.dP], Z)
                for (key, frame), Z in zip(frames.items(), multipliers, strict=False)
            }
        growth = math.sqrt(max(1 + (trial.solution.level if program.has_level else ceiling), 1e-12))
        reached = centre._replace(K=trial.K, level=level * growth, P={})
        for condition, frame in frames.items():
            M, is_norm = frame.storage(values[frame.dP]), lemmas[condition].kind != "stable"
            reached.P[condition] = M * (
                centre.level_of(condition) ** 2
                if is_norm
                else centre.P[condition].trace() / M.trace()
            )
        return trial, reached

    def _accept(self, trial: Trial, reached: Anchor, centre: Anchor) -> Iterate:
        structure = self.problem.structure
        progress = 1 - trial.objective / self._objective
        self._accuracy = min(max(_INEXACTNESS * progress, _FINEST), _COARSEST)
        self._trend.add(trial.K, trial.objective)
        self._K, self._gamma = trial.K, trial.gamma
        self._behind, self.anchor = self.anchor, self._widened(reached, trial.K)
        self._streak += 1
        if not same_integrators(self._working, centre.K, trial.K):
            self._begin(self._working, trial.K)
        self._close_slack(max(progress, self.tol))
        present = structure.link_sums(structure.parameters(trial.K) != 0) > 0
        wanted = (trial.pull > _PROMISING) | present
        self._promising = wanted[structure.links] | (structure.weights == 0)
        return self.iterate(reached)

    def _close_slack(self, slack: float) -> bool:
        """Take P from the Riccati equation if the level is more than ``slack`` above the norm."""
        anchor, problem = self.anchor, self.problem
        if anchor is None or not problem.gamma_weight or anchor.level <= self._gamma * (1 + slack):
            return False
        if (fresh := anchor.at(self._gamma * (1 + slack / 10), self._budget)) is not None:
            self.anchor, self._streak = fresh, 0
        return fresh is not None

    def _tighten(self) -> bool:
        """Prepare to repeat a step that did not help, or return False if nothing is left to try."""
        if self._close_slack(self.tol):
            return True
        exhausted = self._accuracy <= max(_FINEST, self.tol * _INEXACTNESS)
        self._accuracy = max(self._accuracy * _INEXACTNESS, _FINEST)
        self._promising = self._everything
        return not exhausted
