"""The record of a run: every iterate, checked afresh in the user's units, and the best one."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsehinf._designs.history import History, Record
from sparsehinf._designs.options import Options
from sparsehinf._designs.progress import progress_bar
from sparsehinf._designs.status import Status
from sparsehinf._designs.task import Task
from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.method import Iterate
from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem

# Checking and certifying the last gain may run this many seconds past the time limit.
GRACE = 0.7


class Stop(Exception):
    """The run is to end here, for the reason in ``status``."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Journal:
    """What the stages of a run have found, for `finish` to make a result of.

    ``best`` is the latest record of least ``rank`` among those that keep every promise, and
    ``near_miss`` the stabilising start that came nearest the bound. ``initial`` is the
    user's gain, to fall back on. ``floor`` is the lower bound on γ,
    and ``solved`` the scaled problem that a refined gain ends on.
    """

    def __init__(self, task: Task, options: Options, floor: float = 0.0) -> None:
        self.task, self.options, self.floor = task, options, floor
        self.deadline = Budget.of(options.seconds)
        self.status, self.detail = Status.CONVERGED, ""
        self.records: list[Record] = []
        self.best: Record | None = None
        self.near_miss: Record | None = None
        self.initial: Array | None = None
        self.solved: Problem | None = None
        self.bound = task.asked.gamma_bound
        self.rank: Callable[[Record], float] = lambda record: record.objective
        self._P: Array | None = None
        self.bar = progress_bar(options.progress, task.settings["design"], "steps")
        self._began = time.monotonic()
        self._float_errors = np.geterr()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def scaled_floor(self) -> float:
        return self.floor / self.task.scaling.gamma

    @property
    def incumbent(self) -> Record:
        """The best record, for a stage that cannot go on without one."""
        if self.best is None:
            raise NumericalTrouble("no iterate passed the checks in the plant's own units")
        return self.best

    def resume(self, history: History) -> None:
        """Go on from the end of an earlier run, with its records and its clock."""
        self.records, self.best = list(history), history[-1]
        self._began -= self.best.time

    def prefer_fewer_links(self, bound: float) -> None:
        """From now on, rank gains with γ ≤ ``bound`` by the cost of their links."""
        self.bound, task = min(self.bound, bound), self.task
        self.rank = lambda record: task.link_cost(record.K)

    def record(self, iterate: Iterate, phase: str, units: Task, budget: Budget) -> None:
        """Enter an iterate that is in the working units of ``units``, and check the time."""
        P = None if iterate.P is None else units.scaling.P_to_user(iterate.P)
        step_P = math.nan if P is None or self._P is None else float(np.linalg.norm(P - self._P))
        self._P = P
        self._enter(self.measured(units.to_user(iterate.K), phase, step_P))
        budget.check()

    def offer(self, K: Array | None, phase: str) -> bool:
        """Enter a scaled gain from elsewhere only if it is the best so far, and tell if it is."""
        self.bar.update(0)
        if K is None or not self.improves(record := self.measured(self.task.to_user(K), phase)):
            return False
        self._enter(record)
        return True

    def fall_back(self) -> None:
        """Judge the user's gain, however late, if the run ended before it had any of its own."""
        if self.initial is None or self.best is not None:
            return
        K = self.task.asked.structure.projected(self.initial)
        if not self.task.is_stable(K):
            return
        if self.improves(record := self.measured(K, "start", budget=UNLIMITED)):
            self.records.append(record)
            self.best = record
        elif record.gamma < (self.near_miss.gamma if self.near_miss else math.inf):
            self.near_miss = record

    def measured(
        self, K: Array, phase: str, step_P: float = math.nan, budget: Budget | None = None
    ) -> Record:
        """Describe a gain in the user's units as the next iterate."""
        last, asked = self.records[-1] if self.records else None, self.task.asked
        unmoved = last is not None and np.array_equal(K, last.K)
        budget = budget or self.deadline.extended(GRACE / 2)
        gamma = last.gamma if last and unmoved else self.task.norm(K, budget)
        return Record(
            iteration=len(self.records),
            phase=phase,
            gamma=gamma,
            l1=np.abs(K).sum(),
            nnz=int(np.count_nonzero(K)),
            objective=asked.objective(K, gamma),
            step_K=float(np.linalg.norm(K - last.K)) if last else math.nan,
            step_P=step_P,
            time=self.elapsed,
            K=K,
        )

    def improves(self, record: Record) -> bool:
        if not (record.gamma <= self.bound and record.gamma < math.inf):
            return False
        better = self.best is None or self.rank(record) <= self.rank(self.best)
        return better and self.task.is_stable(record.K)

    def _enter(self, record: Record) -> None:
        """Add a record, and raise `Stop` if the user wants no more."""
        if len(self.records) > self.options.max_iter:
            raise Stop(Status.MAX_ITER)
        improves = self.improves(record)
        self.records.append(record)
        self.best = record if improves else self.best
        self.bar.set_postfix_str(f"gamma={record.gamma:.6g}, nonzeros={record.nnz}", refresh=False)
        self.bar.update(int(record.iteration > 0))
        if self._callback_stops(record):
            raise Stop(Status.STOPPED)

    def history(self) -> list[Record]:
        """Return the records, ending with the best."""
        best, records = self.best, self.records
        if best is None or np.array_equal(best.K, records[-1].K):
            return records
        step = float(np.linalg.norm(best.K - records[-1].K))
        rollback = replace(best, iteration=len(records), phase="rollback", time=self.elapsed)
        return [*records, replace(rollback, step_K=step, step_P=math.nan)]

    def _callback_stops(self, record: Record) -> bool:
        if self.options.callback is None:
            return False
        try:
            with np.errstate(**self._float_errors):
                answer = self.options.callback(record)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)
