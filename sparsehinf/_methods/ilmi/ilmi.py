"""Iterated LMIs that bound only the bilinear term of the bounded real lemma."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.ilmi.inequalities import at_level
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._methods.ilmi.lyapunov import Frame, beyond, decay_matrix, undamped
from sparsehinf._methods.ilmi.sdp.program import Outcome, Program
from sparsehinf._methods.ilmi.sdp.solve import solver_memory
from sparsehinf._methods.ilmi.steps import Trial, gain_change, take_step
from sparsehinf._methods.ilmi.stopping import Trend
from sparsehinf._methods.method import Iterate, Method, decays, first_storage
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.certificate import storage
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem

_PROXIMAL_K, _PROXIMAL_P = 1e-3, 1e-2
# A step is solved to this share of the last step's progress, within the two limits.
_INEXACTNESS, _COARSEST, _FINEST = 1e-2, 1e-4, 1e-8
_MAX_ATTEMPTS = 8
# A zero group stays out of the step while its pull is below this.
_PROMISING = 0.8
_MOMENTUM = 0.9


def memory_needed(problem: Problem, solver: str | None, classic: bool) -> int:
    """Estimate the bytes that one step takes at its peak."""
    system = problem.system
    n, (m, _), (nz, nd) = system.nstates, system.gain_shape, system.H.shape
    if classic:
        orders, matrices = [2 * n + nd + nz, n], 1
    else:
        matrices = 2 if problem.decay else 1
        orders = [n * (1 + system.discrete) + nd + 2 * m] * matrices
    return solver_memory(matrices * n * (n + 1) // 2 + int(problem.pattern.sum()), orders, solver)


class _Anchor(NamedTuple):
    """A point to expand around. P proves the norm ``level``; Q, if any, proves the decay."""

    K: Array
    P: Array
    level: float
    Q: Array | None = None


@dataclass(frozen=True)
class Ilmi(Method):
    """The faster iteration, with a matrix weight, momentum and a working set of gains."""

    solver: str | None = None
    tol: float = 1e-5

    name = "ilmi"
    _equilibrated = True

    def start(self, problem: Problem, K: Array, budget: Budget) -> Iterate:
        state = _State(problem, self, K, budget)
        _, P, level, _ = state.anchor or (K, None, math.nan, None)
        return Iterate(K, P, level, state)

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
        self.anchor: _Anchor | None = None
        self.finished = False
        self._begin()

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

    def _begin(self) -> None:
        """Expand around the current gain with fresh Lyapunov matrices, weights and working set."""
        self._behind: _Anchor | None = None
        self._weights: list[Array | None] = [None, None]
        self._promising, self._accuracy, self._streak = self.problem.pattern, _COARSEST, 0
        P, level = first_storage(self.problem, self._K, self._gamma, self._budget)
        if P is not None:
            Q = self.anchor.Q if self.anchor else None
            Q = None if Q is None else decay_matrix(self.problem, self._K, self._budget, Q)
            self.anchor = _Anchor(self._K, P, level, Q)

    def _restart(self) -> bool:
        """Begin afresh if the steps have become short although the gain is not stationary."""
        if kkt_residual(self.problem, self._K, self._budget) < math.sqrt(self.tol):
            self._conclusive = True
            return False
        if not self._trend.restart_may_pay():
            return False
        self._trend.mark_restart()
        self._begin()
        return True

    def _improve(self) -> Iterate | None:
        """Solve steps, with ever more care, until one lowers the true objective."""
        for _ in range(_MAX_ATTEMPTS):
            anchor = self.anchor
            if anchor is None:
                raise NumericalTrouble("floating point gives no Lyapunov matrix for the first gain")
            centre = self._extrapolated(anchor)
            trial, reached = None, centre
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                trial, reached = self._solve_around(centre)
            if trial is not None and trial.objective < self._objective:
                return self._accept(trial, reached)
            self._streak = 0
            if trial is not None and anchor.Q is None and not decays(self.problem, trial.K):
                self.anchor = anchor._replace(Q=decay_matrix(self.problem, anchor.K, self._budget))
            elif centre is anchor:
                # If this is the step's optimum, then no progress means convergence.
                if trial is not None and trial.objective < math.inf:
                    self._conclusive |= trial.solution.outcome is Outcome.OPTIMAL
                if not self._tighten():
                    break
        return None

    def _extrapolated(self, anchor: _Anchor) -> _Anchor:
        """Look ahead along the last step. The approximation is inner around any point."""
        behind = self._behind
        if behind is None or self._streak < 2:
            return anchor
        beta = min(_MOMENTUM, (self._streak - 1) / (self._streak + 1))
        K = anchor.K + beta * (anchor.K - behind.K)
        K = np.clip(np.where(K * anchor.K > 0, K, 0.0), -self.problem.limit, self.problem.limit)
        P = beyond(behind.P * behind.level, anchor.P * anchor.level, beta) / anchor.level
        Q = anchor.Q if anchor.Q is None or behind.Q is None else beyond(behind.Q, anchor.Q, beta)
        return _Anchor(K, P, anchor.level, Q)

    def _solve_around(self, centre: _Anchor) -> tuple[Trial | None, _Anchor]:
        """Solve one step, in units in which the level and the objective are both 1."""
        problem, system, (K, P, level, Q) = self.problem, self.problem.system, centre
        unit = problem.objective(K, level) or self._objective
        free = self._promising | (K != 0)
        dK = gain_change(problem, K, free, _PROXIMAL_K / max(1.0, float(np.vdot(K, K))), unit)
        unit_norm = replace(system, C=system.C / level, D=system.D / level, H=system.H / level)
        frames = [Frame(unit_norm, K, P / level, self._weights[0], dK, _PROXIMAL_P)]
        inequalities = [frames[0].inequality]
        if Q is not None:
            frames.append(Frame(undamped(problem), K, Q, self._weights[1], dK, _PROXIMAL_P))
            inequalities.append(at_level(frames[1].inequality, 0.0))
        # A margin below the bound leaves room to set the solver's near-zeros to zero.
        ceiling = min(problem.gamma_bound * (1 - self._accuracy) / level, 10.0) ** 2 - 1
        if not problem.gamma_is_free:
            inequalities[0] = at_level(inequalities[0], ceiling)
        # γ = level·√(1 + g) is concave in the SDP's unknown g, so its tangent lies above it.
        program = Program(inequalities, problem.gamma_weight * level / (2 * unit), ceiling)
        trial = take_step(
            problem, program, K, dK, self.solver, self._budget,
            accuracy=self._accuracy, scale=1.0, to_beat=self._objective,
        )  # fmt: skip
        if trial is None:
            return None, centre
        values, multipliers = trial.solution.values, trial.solution.multipliers
        square = max(1 + (trial.solution.level if program.has_level else ceiling), 1e-12)
        matrices = [frame.storage(values[frame.dP]) for frame in frames]
        if trial.objective < math.inf:
            for index, (frame, Z) in enumerate(zip(frames, multipliers, strict=True)):
                self._weights[index] = frame.next_weight(trial.K - K, values[frame.dP], Z)
        Q = None if Q is None else matrices[1] * (Q.trace() / matrices[1].trace())
        growth = math.sqrt(square)
        return trial, _Anchor(trial.K, matrices[0] * level / growth, level * growth, Q)

    def _accept(self, trial: Trial, reached: _Anchor) -> Iterate:
        problem = self.problem
        progress = 1 - trial.objective / self._objective
        self._accuracy = min(max(_INEXACTNESS * progress, _FINEST), _COARSEST)
        self._trend.add(trial.K, trial.objective)
        self._K, self._gamma = trial.K, trial.gamma
        self._behind, self.anchor = self.anchor, reached
        self._streak += 1
        self._close_slack(max(progress, self.tol))
        wanted = (trial.pull > _PROMISING) | (problem.group_sums(np.abs(trial.K)) > 0)
        self._promising = problem.pattern & (wanted[problem.groups] | (problem.weights == 0))
        return Iterate(trial.K, reached.P, reached.level, self)

    def _close_slack(self, slack: float) -> bool:
        """Take P from the Riccati equation if the level is more than ``slack`` above the norm."""
        anchor, problem = self.anchor, self.problem
        if anchor is None or not problem.gamma_weight or anchor.level <= self._gamma * (1 + slack):
            return False
        level = self._gamma * (1 + slack / 10)
        P = storage(problem.system.close(self._K), level, self._budget)
        if P is not None:
            self.anchor, self._streak = _Anchor(self._K, P, level, anchor.Q), 0
        return P is not None

    def _tighten(self) -> bool:
        """Prepare to repeat a step that did not help, or return False if nothing is left to try."""
        if self._close_slack(self.tol):
            return True
        exhausted = self._accuracy <= max(_FINEST, self.tol * _INEXACTNESS)
        self._accuracy = max(self._accuracy * _INEXACTNESS, _FINEST)
        self._promising = self.problem.pattern
        return not exhausted
