"""How a run ends: a certified result with its status, or an error."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsehinf._designs.evidence import with_evidence
from sparsehinf._designs.history import Entry
from sparsehinf._designs.journal import GRACE, Journal
from sparsehinf._designs.obstacles import likely_obstacle
from sparsehinf._designs.result import Result
from sparsehinf._designs.revision import keep_nominal_unless_cured, keep_what_holds
from sparsehinf._designs.status import Status
from sparsehinf._designs.workers import computing
from sparsehinf._errors import SynthesisError, SynthesisWarning
from sparsehinf._methods.direct.direct import is_at_floor
from sparsehinf._methods.direct.high_gain import gain_runs_away
from sparsehinf._methods.direct.stall import clearly_better
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array

# How many times A a gain must be to deserve a warning. Few links call for more of it.
_FAST, _FAST_WHEN_SPARSE = 30.0, 300.0
# A gain that is this share better, on a straight line from the last, shows a stall.
_CLEARLY = 0.02
_FILTER_RUNS_AWAY = " That does not limit 1/tau, so if tau is tiny, choose it with pid(tau=...)."
_STALLED = " The cause: the descent stalled, although a better gain lies nearby."


def finish(journal: Journal, with_checks: bool = True) -> Result:
    """Return the best verified iterate with its certificate, or raise if there is none."""
    is_interrupted = journal.status == Status.INTERRUPTED
    budget = (Budget.of(0) if is_interrupted else journal.deadline).extended(GRACE)
    with computing():
        journal.fall_back()
        keep_nominal_unless_cured(journal, budget)
        keep_what_holds(journal)
        if (best := journal.best) is None:
            raise _failure(journal, budget)
        task = journal.task
        problem, K, residual = journal.solved or task.problem, task.to_scaled(best.gain), math.nan
        gamma, floor = best.level / task.scaling.gamma, journal.scaled_floor
        fast = _FAST_WHEN_SPARSE if journal.solved else _FAST
        # Ctrl-C at this stage skips a check, rather than lose the design.
        with suppress(OutOfTime, KeyboardInterrupt):
            converged = journal.status == Status.CONVERGED
            if converged and gain_runs_away(problem, K, gamma, floor, fast, journal.deadline):
                journal.status = Status.GAIN_UNBOUNDED
                if task.settings.get("controller") == "pid" and "tau" not in task.settings:
                    journal.detail += _FILTER_RUNS_AWAY
            elif converged and with_checks and _has_stalled(journal, K, gamma):
                journal.status, journal.detail = Status.NUMERICAL_TROUBLE, _STALLED
        message = journal.status.advice + journal.detail + _where_options_go(journal) + task.note
        result = _result(journal, best, message, budget, with_checks)
        with suppress(OutOfTime, KeyboardInterrupt, np.linalg.LinAlgError):
            residual = kkt_residual(problem, K, budget) if with_checks else math.nan
    return result._with(kkt_residual=residual, time=journal.elapsed)


def _has_stalled(journal: Journal, K: Array, gamma: float) -> bool:
    """Test the end of a method that claims an optimum. Others stop by rules of their own."""
    problem, options, tol = journal.task.problem, journal.options, journal.options.tol or 0.0
    if journal.solved or options.resolved_method not in ("direct", "ilmi"):
        return False
    if is_at_floor(problem, problem.objective(K, gamma), journal.scaled_floor, 1e-2):
        return False
    return clearly_better(problem, K, gamma, journal.deadline, max(_CLEARLY, 20 * tol)) is not None


def _where_options_go(journal: Journal) -> str:
    """Advice names options, and `centralized` takes only the limits."""
    others = journal.status not in (Status.CONVERGED, Status.GAIN_UNBOUNDED)
    if others and journal.task.settings["design"] == "centralized":
        return " For options other than the limits, use Structured(plant).solve(...)."
    return ""


def _result(
    journal: Journal, record: Entry, message: str, budget: Budget, with_checks: bool = False
) -> Result:
    return with_evidence(
        journal.checked(record.gain) if journal.task.delay.order else journal.task,
        record,
        journal.floor,
        message,
        budget,
        with_checks,
        status=journal.status,
        history=journal.history() if record is journal.best else [replace(record, iteration=0)],
        time=journal.elapsed,
        settings=journal.options.settings(),
    )


def _failure(journal: Journal, budget: Budget) -> SynthesisError:
    asked, miss = journal.task.asked, journal.near_miss
    if miss and journal.task.delay.order and not journal.checked(miss.gain).is_stable:
        miss = None
    wanted = "stabilising gain" + (" with this decay_rate" if asked.decay else "")
    if journal.status == Status.TIME_LIMIT:
        advice = "The time ran out; raise time_limit."
    else:
        obstacle = None
        with suppress(OutOfTime):
            obstacle = None if miss else likely_obstacle(journal.task, budget)
        advice = f"This is no proof that none exists. {obstacle or _further_tries(journal)}"
    if miss is None:
        return SynthesisError(f"No {wanted} was found.{journal.detail} {advice}")
    message = "This gain stabilises the plant, but misses the bound on gamma."
    return SynthesisError(
        f"No gain with gamma <= {asked.gamma_bound:.6g} was found. The best reaches "
        f"{miss.level:.6g} and is this error's .best; the lower bound is "
        f"{journal.floor.gamma:.6g}. Ask for a larger gamma.{journal.detail} {advice}",
        _result(journal, miss, message, budget),
    )


def _further_tries(journal: Journal) -> str:
    asked = journal.task.asked
    remedies = {
        "another seed": journal.task.settings["design"] != "centralized",
        "more free gains": not journal.task.layout.allowed.all(),
        "a higher max_gain": journal.task.settings["max_gain"] is not None,
        "a lower decay_rate": asked.decay > 0,
        "more measurements": not journal.task.plants[0].is_state_feedback,
    }
    tries = ", ".join(remedy for remedy, applies in remedies.items() if applies)
    return f"Try {tries}{', or ' if tries else ''}{_from_a_gain(journal)}."


def _from_a_gain(journal: Journal) -> str:
    design = journal.task.settings["design"].replace("centralized", "Structured")
    return f"a start of your own with {design}(...).solve(initial=K)"


def warn_unless_converged(result: Result, stacklevel: int) -> Result:
    if result.fragile or result.status not in (Status.CONVERGED, Status.EVALUATED, Status.UNSTABLE):
        warnings.warn(result.message, SynthesisWarning, stacklevel=stacklevel)
    return result
