"""The record of a run: every iterate, checked afresh in the user's units, and the best one."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.method import Iterate
from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.requirement import Verdict
from sparsehinf._solve.delays import DelayCheck
from sparsehinf._solve.obstacles import LowerBound
from sparsehinf._solve.options import Options
from sparsehinf._solve.progress import progress_bar
from sparsehinf._solve.record import Entry, Record
from sparsehinf._solve.status import Status
from sparsehinf._solve.task import Task

# Checking and certifying the last gain may run this many seconds past the time limit.
GRACE = 0.7
_RECONSIDERED = 8


class Stop(Exception):
    """The run is to end here, for the reason in ``status``."""

    def __init__(self, status: Status) -> None:
        self.status = status


class NoGain(Stop):
    """No start was found."""

    def __init__(self) -> None:
        super().__init__(Status.CONVERGED)


class Journal:
    """What the stages of a run have found, for `certified` to make a result of.

    ``best`` is the latest record of least ``rank`` among those that keep every promise, and
    ``near_miss`` the stabilising start that came nearest its limits. ``initial`` is the
    user's gain, to fall back on, and ``nominal`` how the run stood before it turned to gain
    error. ``solved`` is the scaled problem that a refined gain ends on. A ``rough`` run is only a
    step towards another, so it is brief and lacks the last checks.
    """

    def __init__(
        self, task: Task, options: Options, known: LowerBound | None = None, rough: bool = False
    ) -> None:
        self.task, self.options, self.lower_bound = task, options, known or LowerBound()
        self.is_rough, self.rng = rough, np.random.default_rng(options.seed)
        self.deadline = Budget.of(options.seconds)
        self.status, self.detail = Status.CONVERGED, ""
        self.records: list[Entry] = []
        self.best: Entry | None = None
        self.near_miss: Entry | None = None
        self.initial: Array | None = None
        self.solved: Problem | None = None
        self.nominal: tuple[Task, Entry, Status, Problem | None] | None = None
        self.bound = task.asked.gamma_bound
        self.rank: Callable[[Entry], float] = _by_objective
        # Whether the run has something else to return, should this descent find no start.
        self.is_optional = False
        # Whether it only follows a small change of the task, for which no restart is needed.
        self.is_nearly_done = False
        # The gain for which the uncertain plants were last searched, and the count of plants then.
        self.searched: tuple[Array, int] = np.zeros(0), 0
        # What an exact run has proved of the actuators and the sensors.
        self.cuts: Array | None = None
        self._P: Array | None = None
        self._relayed = 0
        self._shortfall = math.inf, math.inf
        self._check: DelayCheck | None = None
        self.bar = progress_bar(options.progress, task.request.design or "", "steps")
        self._began = time.monotonic()
        self._float_errors = np.geterr()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def scaled_lower_bound(self) -> float:
        """The least that the working problem's lead can be."""
        return self.lower_bound.gamma / self.task.unit * self.task.request.is_led_by_gamma

    @property
    def incumbent(self) -> Entry:
        """The best record, for a stage that cannot go on without one."""
        if self.best is None:
            raise NumericalTrouble("no iterate passed the checks in the plant's own units")
        return self.best

    def resume(self, history: Iterable[Record]) -> None:
        """Go on from the end of an earlier run, with its records and its clock."""
        self.records = [record for record in history if isinstance(record, Entry)]
        self.best = self.records[-1]
        self._began -= self.best.time
        # That run may have had another model of the delays, or other members of its plants.
        if self.task.delay.order or self.task.request.origins:
            self.best = self.measured(self.best.gain, self.best.phase, budget=UNLIMITED)

    def begin_again(self, task: Task) -> None:
        """Turn to a harder task, under which the best so far is one of a few earlier iterates."""
        earlier, before = self.a_few_records(), dict(vars(self))
        self.task, self.bound, self.rank = task, task.asked.gamma_bound, _by_objective
        self.best = self.near_miss = self.solved = self.initial = self._P = None
        try:
            for record in earlier:
                if self.improves(again := self.measured(record.gain, record.phase)):
                    self.best = again
        except (OutOfTime, KeyboardInterrupt):
            if self.best is None:  # an early end must not lose the design
                vars(self).update(before)
            raise

    def a_few_records(self) -> list[Entry]:
        """Return the best record, the first, and some between."""
        spread = self.records[:: -1 - len(self.records) // _RECONSIDERED]
        return list(dict.fromkeys(filter(None, [self.best, *spread, *self.records[:1]])))

    def checked(self, K: Array) -> DelayCheck:
        """Judge a gain in the user's units under the true delays. No time limit excuses this."""
        known = self._check
        if known is None or known.task is not self.task or not np.array_equal(known.K, K):
            known = self._check = DelayCheck(self.task, K, self.deadline.extended(GRACE))
        return known

    def prefer_fewer_links(self, bound: float) -> None:
        """From now on, rank gains with γ ≤ ``bound`` by the cost of their links."""
        self.bound, task = min(self.bound, bound), self.task
        self.rank = lambda record: task.link_cost(record.gain)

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

    def relay(self, controller: Controller, phase: str) -> None:
        """Enter a step of a run that leads up to this one, and has a ``max_iter`` of its own."""
        K = self.task.asked.structure.projected(self.task.embedded(controller))
        self._relayed += 1
        self._enter(record := self.measured(K, phase))
        self.note_miss(record)

    def note_miss(self, record: Entry) -> None:
        loops = self.task.assess(record.gain, UNLIMITED)
        if record.gamma < math.inf and loops.decays:
            ratios = (verdict.ratio for verdict in loops.verdicts())
            shortfall = max(record.level / self.task.asked.gamma_bound, *ratios), record.level
            if self.near_miss is None or shortfall < self._shortfall:
                self.near_miss, self._shortfall = record, shortfall

    def return_to_nominal(self) -> None:
        if self.nominal is not None:
            self.task, self.best, status, self.solved = self.nominal
            self.status = status if self.status == Status.CONVERGED else self.status
            self.nominal = None

    def fall_back(self) -> None:
        """Judge the user's gain, however late, if the run ended before it had any of its own.

        If it was looking for a gain that tolerates errors, return to the nominal one.
        """
        if self.best is None:
            self.return_to_nominal()
        if self.initial is None or self.best is not None:
            return
        K = self.task.asked.structure.projected(self.initial)
        if self.improves(record := self.measured(K, "start", budget=UNLIMITED)):
            self.records.append(record)
            self.best = record
        else:
            self.note_miss(record)

    def measured(
        self, K: Array, phase: str, step_P: float = math.nan, budget: Budget | None = None
    ) -> Entry:
        """Describe a gain in the user's units as the next iterate."""
        task, last = self.task, self.records[-1] if self.records else None
        budget = budget or self.deadline.extended(GRACE / 2)
        controller, gamma = (loops := task.assess(K, budget)).controller, loops.gamma
        level = task.level(K, loops.objective, budget)
        return Entry(
            iteration=len(self.records),
            phase=phase,
            gamma=gamma,
            l1=sum(np.abs(gains).sum() for gains in controller.gains.values()),
            nnz=int(controller.pattern.sum()),
            objective=task.asked.objective(K, level),
            step_K=float(np.linalg.norm(K - last.gain)) if last else math.nan,
            step_P=step_P,
            time=self.elapsed,
            K=controller.K,
            gain=K,
            level=level,
        )

    def fault(self, record: Entry) -> Verdict | None:
        return self.task.fault(record.gain, record.level)

    def admits(self, record: Entry) -> bool:
        return record.level <= self.bound and not self.fault(record)

    def improves(self, record: Entry) -> bool:
        better = self.best is None or self.rank(record) <= self.rank(self.best)
        return better and self.admits(record)

    def _enter(self, record: Entry) -> None:
        """Add a record, and raise `Stop` if the user wants no more."""
        if len(self.records) - self._relayed > self.options.max_iter:
            raise Stop(Status.MAX_ITER)
        improves = self.improves(record)
        self.records.append(record)
        self.best = record if improves else self.best
        self.bar.set_postfix_str(f"gamma={record.gamma:.6g}, nonzeros={record.nnz}", refresh=False)
        self.bar.update(int(record.iteration > 0))
        if self._callback_stops(record):
            raise Stop(Status.STOPPED)

    def history(self) -> list[Entry]:
        """Return the records, ending with the best."""
        best, records = self.best, self.records
        if best is None or (
            np.array_equal(best.gain, records[-1].gain) and best.gamma == records[-1].gamma
        ):
            return records
        step = float(np.linalg.norm(best.gain - records[-1].gain))
        rollback = replace(best, iteration=len(records), phase="rollback", time=self.elapsed)
        return [*records, replace(rollback, step_K=step, step_P=math.nan)]

    def _callback_stops(self, record: Entry) -> bool:
        if self.options.callback is None:
            return False
        try:
            with np.errstate(**self._float_errors):
                answer = self.options.callback(record)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)


# The template's stage that descends from a gain, or from a start of its own. Others call it again.
Optimise = Callable[[Journal, Array | None, Budget], None]


def _by_objective(record: Entry) -> float:
    return record.objective
