"""A run that minimises γ alone, to give another run its start."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._designs.guard import guarded
from sparsehinf._designs.journal import Journal, Stop
from sparsehinf._designs.options import Options
from sparsehinf._designs.posing import with_delay_order
from sparsehinf._designs.status import Status
from sparsehinf._designs.task import Task
from sparsehinf._methods.method import Method
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array


def lead_up(
    journal: Journal,
    task: Task,
    search: Callable[[Journal, np.random.Generator, Budget], None],
    options: Options,
    budget: Budget,
    until_admitted: bool,
) -> Array | None:
    """Return the best gain for a task of the same form or a lower one, as a gain of the journal's.

    The journal gets every step, so its callback sees them and an early end keeps the best.
    """
    stops: list[Stop] = []

    def relay(record: Any) -> bool:
        try:
            journal.relay(task.law(record.gain), record.phase)
        except Stop as stop:
            stops.append(stop)
            raise
        return until_admitted and journal.best is not None

    if task.delay.order and journal.task.delay.order:
        task = with_delay_order(task, journal.task.delay.order)
    seconds = max(budget.seconds_left, 0)
    options = replace(options, time_limit=seconds, callback=relay, progress=False)
    if until_admitted or isinstance(options.method, Method):
        options = replace(options, method="direct", solver=None)
    own = Journal(replace(task, asked=task.asked.least_gamma()), options, journal.floor)
    own.is_optional = not until_admitted
    with guarded(own) as share:
        search(own, np.random.default_rng(options.seed), share)
    if own.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if stops:
        raise stops[0]
    own.fall_back()
    return None if own.best is None else journal.task.embedded(task.law(own.best.gain))
