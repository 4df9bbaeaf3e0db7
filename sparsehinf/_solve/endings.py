"""The conditions under which a run's stages work: its time, and the ways it may end early."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.threads import computing
from sparsehinf._solve.journal import Journal, Stop
from sparsehinf._solve.status import Status

# The work of checking and certifying the last gain, in eigenvalue computations of A.
_FINISHING_COST = 80
# The share of a time limit that is kept for the last search of any uncertain parameters.
_FOR_THE_RANGES = 0.25


@contextmanager
def ends_as_status(journal: Journal) -> Iterator[Budget]:
    """Give the stages their budget, and turn every early end into the journal's status."""
    try:
        with computing():
            budget = _working_budget(journal)
            yield budget
            budget.check()
    except OutOfTime:
        journal.status = Status.TIME_LIMIT
    except Stop as stop:
        journal.status = stop.status
    except KeyboardInterrupt:
        if journal.best is None:
            raise
        journal.status = Status.INTERRUPTED
    except (NumericalTrouble, np.linalg.LinAlgError, MemoryError) as trouble:
        journal.status, journal.detail = Status.NUMERICAL_TROUBLE, f" The cause: {trouble}."
    finally:
        journal.bar.close()


def _working_budget(journal: Journal) -> Budget:
    """Return the time for the search, which leaves enough to certify its end."""
    if journal.options.time_limit is None:
        return journal.deadline
    A = journal.task.problem.system.A
    began = time.monotonic()
    np.linalg.eigvals(A)
    finishing = _FINISHING_COST * (time.monotonic() - began)
    finishing += _FOR_THE_RANGES * journal.options.time_limit * bool(journal.task.request.uncertain)
    return journal.deadline.extended(-min(finishing, journal.options.time_limit / 3))
