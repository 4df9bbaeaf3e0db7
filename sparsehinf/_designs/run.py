"""One call of `solve`: its stages, its deadline and the ways in which it ends."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from sparsehinf._designs.choice import Printed, check_size, make_method, method_name
from sparsehinf._designs.evidence import certified, floor_of
from sparsehinf._designs.history import Record
from sparsehinf._designs.journal import Journal, Stop
from sparsehinf._designs.options import Options
from sparsehinf._designs.result import Result
from sparsehinf._designs.status import Status
from sparsehinf._designs.task import Task
from sparsehinf._designs.workers import computing, in_parallel
from sparsehinf._errors import NumericalTrouble, SynthesisError, SynthesisWarning
from sparsehinf._methods.direct.direct import is_at_floor
from sparsehinf._methods.direct.high_gain import Polish, gain_runs_away
from sparsehinf._methods.direct.restarts import (
    Finding,
    finalists,
    more_restarts,
    resparsify,
    scout,
    settle,
)
from sparsehinf._methods.direct.starts import stabilising_gains, within_bound
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._numerics.clock import OutOfTime, checkpoint, seconds_left, time_allowed
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Method, Point, iterates
from sparsehinf._search.sparsify import sparser_gains

# Checking and certifying the last gain may run this many seconds past the time limit.
_GRACE = 0.7
# The same work, in eigenvalue computations of A.
_FINISHING_COST = 80
# How many times A a gain must be to deserve a warning. Few links call for more of it.
_FAST, _FAST_WHEN_SPARSE = 30.0, 300.0
_AT_THE_FLOOR = 1e-3
# Stabilising gains to descend from before the bound on γ is given up.
_ATTEMPTS = 12
# The deadline is checked between batches of restarts.
_LARGEST_BATCH = 128
# Refinement works strictly inside its bound, so that must lie above the present γ.
_ROOM = 1e-4


class Run:
    """Points pass through here in scaled units; the journal holds them in the user's."""

    def __init__(
        self, task: Task, options: Options, floor: float | None = None, thoroughness: float = 1.0
    ) -> None:
        check_size(task, options)
        self.task, self.options, self.thoroughness = task, options, thoroughness
        self.journal = Journal(task, options)
        self.status, self.detail = Status.CONVERGED, ""
        self.floor, self._floor_is_known = floor or 0.0, floor is not None
        self._rng = np.random.default_rng(options.seed)
        self._near_miss: Record | None = None
        self._P: Array | None = None
        self._solved = task.problem

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn every early end into a status."""
        try:
            with computing(), time_allowed(self._working_time()):
                yield
                checkpoint()
        except OutOfTime:
            self.status = Status.TIME_LIMIT
        except Stop as stop:
            self.status = stop.status
        except KeyboardInterrupt:
            if self.journal.best is None:
                raise
            self.status = Status.INTERRUPTED
        except (NumericalTrouble, np.linalg.LinAlgError, MemoryError) as trouble:
            self.status, self.detail = Status.NUMERICAL_TROUBLE, f" The cause: {trouble}."
        finally:
            self.journal.bar.close()

    def refuse_the_impossible(self) -> None:
        """Find the lower bound, and raise `InfeasibleError` where there is a proof."""
        with time_allowed(seconds_left() + _GRACE / 3):
            self.task.refuse_stuck_modes()
        if not self._floor_is_known:
            with time_allowed(max(seconds_left() / 4, _GRACE / 10)):
                self.floor = floor_of(self.task)
        self.task.refuse_bound_below(self.floor)

    def method(self, refining: bool) -> Method:
        return make_method(self.task, self.options, self._scaled_floor, refining)

    def start(self, method: Method, initial: Array | None) -> Point:
        """Return a first iterate that meets every constraint."""
        # Without a first iterate there is nothing to return, so it may be a little late.
        with time_allowed(seconds_left() + _GRACE / 3):
            point = None
            if isinstance(method, Printed) and initial is None:
                point = method.printed_start()
            return replace(point or method.start(self._admissible_gain(initial)), phase="start")

    def record(self, point: Point) -> None:
        P = None if point.P is None else self.task.scaling.P_to_user(point.P)
        step_P = math.nan if P is None or self._P is None else float(np.linalg.norm(P - self._P))
        self._P = P
        self.journal.enter(self._measured(point.K, point.phase, step_P))
        checkpoint()

    def restart(self) -> None:
        """Scout other valleys, follow the best few to their ends, and record what improves."""
        task, options, floor = self.task, self.options, self._scaled_floor
        findings = [Finding(self.best.objective)]
        # The finalists need some of the time that is left.
        with time_allowed(0.7 * seconds_left()):
            while seconds_left() > 0 and (count := self._next_scouts(findings)):
                near, first = task.to_scaled(self.best.K), len(findings)
                seeds = [(options.seed, 1, first + i) for i in range(count)]
                calls = [(task.problem, near, floor, seed) for seed in seeds]
                for finding in in_parallel(scout, calls, options.n_jobs):
                    findings.append(finding)
                    self._offer(finding.K, "restart")
            hurried = seconds_left() < 0
        finals = [(task.problem, K, floor, options.tol) for K in finalists(findings)]
        for finding in in_parallel(settle, finals, options.n_jobs):
            self._offer(finding.K, "restart")
        if hurried:
            raise OutOfTime

    def _next_scouts(self, findings: list[Finding]) -> int:
        problem, asked = self.task.problem, self.options.restarts
        if is_at_floor(problem, self.best.objective, self._scaled_floor, _AT_THE_FLOOR):
            return 0
        if asked is not None:
            return min(asked + 1 - len(findings), _LARGEST_BATCH)
        direct = method_name(self.options) == "direct"
        return more_restarts(problem, findings) if direct else 0

    def refine(self, bound: float) -> None:
        """Drop links while γ stays below the bound, then minimise γ on those that remain."""
        task, options, dense = self.task, self.options, self.task.to_scaled(self.best.K)
        self.journal.prefer_fewer_links(max(bound, self.best.gamma * (1 + _ROOM)))
        problem = replace(task.problem, gamma_bound=task.scaled_bound(self.journal.bound))
        for point in sparser_gains(problem, dense, task.costs, self._rng, self.thoroughness):
            self.record(point)
        seeds = ((options.seed, 2, i) for i in range(options.restarts or 0))
        calls = ((problem, dense, task.costs, seed) for seed in seeds)
        for K in in_parallel(resparsify, calls, options.n_jobs):
            self._offer(K, "restart")
            checkpoint()
        # Among equally cheap sets of links, the search ends with the most promising.
        promising = min(self.journal.records[-1].K, self.best.K, key=task.link_cost)
        self._polish(promising)
        if not np.array_equal(self.best.K != 0, promising != 0):
            self._polish(self.best.K)

    def _polish(self, K: Array) -> None:
        task, problem = self.task, self.task.problem
        kept = (problem.group_sums(K != 0) > 0) | (task.costs == 0)
        self._solved = problem.least_gamma(problem.pattern & kept[problem.groups])
        polish = Polish(self._solved, self.options.tol, task.scaled_bound(self.journal.bound))
        for point in iterates(polish, task.to_scaled(K)):
            self.record(point)

    @property
    def best(self) -> Record:
        if self.journal.best is None:
            raise NumericalTrouble("no iterate passed the checks in the plant's own units")
        return self.journal.best

    def finish(self) -> Result:
        """Return the best verified iterate with its certificate, or raise if there is none."""
        with computing(self._time_left + _GRACE):
            best = self.journal.best
            if best is None:
                raise self._failure()
            K, residual = self.task.to_scaled(best.K), math.nan
            # Ctrl-C at this stage skips a check, rather than lose the design.
            with suppress(OutOfTime, KeyboardInterrupt), time_allowed(self._time_left):
                if self.status == Status.CONVERGED and self._runs_away(K, best.gamma):
                    self.status = Status.GAIN_UNBOUNDED
            result = self._result(best, self.status.advice + self.detail)
            with suppress(OutOfTime, KeyboardInterrupt, np.linalg.LinAlgError):
                residual = kkt_residual(self._solved, K)
        return replace(result, kkt_residual=residual, time=self.journal.elapsed)

    @property
    def _time_left(self) -> float:
        return self.options.seconds - self.journal.elapsed

    @property
    def _scaled_floor(self) -> float:
        return self.floor / self.task.scaling.gamma

    def _working_time(self) -> float:
        """Return the time for the search, which leaves enough to certify its end."""
        if self.options.time_limit is None:
            return math.inf
        began = time.monotonic()
        np.linalg.eigvals(self.task.problem.system.A)
        finishing = _FINISHING_COST * (time.monotonic() - began)
        return self._time_left - min(finishing, self.options.time_limit / 3)

    def _measured(self, K: Array, phase: str, step_P: float = math.nan) -> Record:
        with time_allowed(self._time_left + _GRACE / 2):
            return self.journal.measured(self.task.to_user(K), phase, step_P)

    def _offer(self, K: Array | None, phase: str) -> None:
        """Record a gain from elsewhere only if it is the best so far."""
        self.journal.bar.update(0)
        if K is not None and self.journal.improves(record := self._measured(K, phase)):
            self.journal.enter(record)

    def _admissible_gain(self, initial: Array | None) -> Array:
        task, problem, floor = self.task, self.task.problem, self._scaled_floor
        guess = None if initial is None else initial / task.scaling.gain
        for stable in islice(stabilising_gains(problem, floor, guess, self._rng), _ATTEMPTS):
            for K, gamma in within_bound(problem, stable, floor):
                record = self._measured(K, "start")
                if gamma < problem.gamma_bound and self.journal.improves(record):
                    return K
                closest = math.inf if self._near_miss is None else self._near_miss.gamma
                if record.gamma < closest and task.is_stable(record.K):
                    self._near_miss = record
        raise Stop(Status.CONVERGED)

    def _runs_away(self, K: Array, gamma: float) -> bool:
        scaled = gamma / self.task.scaling.gamma
        fast = _FAST if self._solved is self.task.problem else _FAST_WHEN_SPARSE
        return gain_runs_away(self._solved, K, scaled, self._scaled_floor, fast)

    def _result(self, record: Record, message: str) -> Result:
        return certified(
            self.task,
            record.K,
            record.gamma,
            self.floor,
            message,
            status=self.status,
            history=self.journal.history() or [record],
            time=self.journal.elapsed,
            settings=self.task.settings | self.options.settings(),
        )

    def _failure(self) -> SynthesisError:
        asked, miss = self.task.asked, self._near_miss
        wanted = "stabilising gain" + (" with this decay_rate" if asked.decay else "")
        advice = (
            "This is no proof that none exists. Try another seed, an initial gain, more free "
            "gains or measurements, or looser limits."
        )
        if self.status == Status.TIME_LIMIT:
            advice = "The time ran out; raise time_limit."
        if miss is None:
            return SynthesisError(f"No {wanted} was found.{self.detail} {advice}")
        return SynthesisError(
            f"No gain with gamma <= {asked.gamma_bound:.6g} was found. The best reaches "
            f"{miss.gamma:.6g} and is this error's .best; the lower bound is {self.floor:.6g}. "
            f"Ask for a larger gamma.{self.detail} {advice}",
            self._result(miss, "This gain stabilises the plant, but misses the bound on gamma."),
        )


def warn_unless_converged(result: Result) -> Result:
    """Warn at the line that called the public function that calls this one."""
    if result.status != Status.CONVERGED:
        warnings.warn(result.message, SynthesisWarning, stacklevel=3)
    return result
