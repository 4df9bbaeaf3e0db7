"""How a run ends: a certified result with its status, or an error."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsehinf._designs.evidence import certified
from sparsehinf._designs.history import Record
from sparsehinf._designs.journal import GRACE, Journal
from sparsehinf._designs.result import Result
from sparsehinf._designs.status import Status
from sparsehinf._designs.workers import computing
from sparsehinf._errors import SynthesisError, SynthesisWarning
from sparsehinf._methods.direct.high_gain import gain_runs_away
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._numerics.budget import Budget, OutOfTime

# How many times A a gain must be to deserve a warning. Few links call for more of it.
_FAST, _FAST_WHEN_SPARSE = 30.0, 300.0


def finish(journal: Journal, with_residual: bool = True) -> Result:
    """Return the best verified iterate with its certificate, or raise if there is none."""
    task, best, budget = journal.task, journal.best, journal.deadline.extended(GRACE)
    with computing():
        if best is None:
            raise _failure(journal, budget)
        problem, K, residual = journal.solved or task.problem, task.to_scaled(best.K), math.nan
        gamma, floor = best.gamma / task.scaling.gamma, journal.scaled_floor
        fast = _FAST_WHEN_SPARSE if journal.solved else _FAST
        # Ctrl-C at this stage skips a check, rather than lose the design.
        with suppress(OutOfTime, KeyboardInterrupt):
            converged = journal.status == Status.CONVERGED
            if converged and gain_runs_away(problem, K, gamma, floor, fast, journal.deadline):
                journal.status = Status.GAIN_UNBOUNDED
        result = _result(journal, best, journal.status.advice + journal.detail, budget)
        with suppress(OutOfTime, KeyboardInterrupt, np.linalg.LinAlgError):
            residual = kkt_residual(problem, K, budget) if with_residual else math.nan
    return replace(result, kkt_residual=residual, time=journal.elapsed)


def _result(journal: Journal, record: Record, message: str, budget: Budget) -> Result:
    return certified(
        journal.task,
        record.K,
        record.gamma,
        journal.floor,
        message,
        budget,
        status=journal.status,
        history=journal.history() or [record],
        time=journal.elapsed,
        settings=journal.task.settings | journal.options.settings(),
    )


def _failure(journal: Journal, budget: Budget) -> SynthesisError:
    asked, miss = journal.task.asked, journal.near_miss
    wanted = "stabilising gain" + (" with this decay_rate" if asked.decay else "")
    advice = (
        "This is no proof that none exists. Try another seed, an initial gain, more free "
        "gains or measurements, or looser limits."
    )
    if journal.status == Status.TIME_LIMIT:
        advice = "The time ran out; raise time_limit."
    if miss is None:
        return SynthesisError(f"No {wanted} was found.{journal.detail} {advice}")
    message = "This gain stabilises the plant, but misses the bound on gamma."
    return SynthesisError(
        f"No gain with gamma <= {asked.gamma_bound:.6g} was found. The best reaches "
        f"{miss.gamma:.6g} and is this error's .best; the lower bound is {journal.floor:.6g}. "
        f"Ask for a larger gamma.{journal.detail} {advice}",
        _result(journal, miss, message, budget),
    )


def warn_unless_converged(result: Result, stacklevel: int) -> Result:
    if result.status != Status.CONVERGED:
        warnings.warn(result.message, SynthesisWarning, stacklevel=stacklevel)
    return result
