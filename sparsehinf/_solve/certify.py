"""How a run ends: a certified result with its status, or an error."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from sparsehinf._errors import SynthesisError
from sparsehinf._methods.direct.direct import is_optimal
from sparsehinf._methods.direct.high_gain import gain_runs_away
from sparsehinf._methods.direct.stall import clearly_better
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.threads import computing
from sparsehinf._request.assessment import assess
from sparsehinf._request.requirements.gamma_bound import NormTerm
from sparsehinf._request.requirements.requirement import Verdict
from sparsehinf._solve.evidence import LATER, Fields, with_evidence
from sparsehinf._solve.journal import GRACE, Journal
from sparsehinf._solve.obstacles import likely_obstacle
from sparsehinf._solve.record import Entry
from sparsehinf._solve.revision import keep_nominal_unless_cured, keep_what_holds
from sparsehinf._solve.status import Status
from sparsehinf._solve.uncertainty import widened

R = TypeVar("R")

# How many times A a gain must be to deserve a warning. Few links call for more of it.
_FAST, _FAST_WHEN_SPARSE = 30.0, 300.0
# A gain that is this share better, on a straight line from the last, shows a stall.
_CLEARLY = 0.02
# Limits conflict if each is missed by at least this share of the worst miss.
_TIED = 0.8
_FILTER_RUNS_AWAY = " That does not limit 1/tau, so if tau is tiny, choose it with pid(tau=...)."
_BLOCK_RUNS_AWAY = (
    " That limits only the gains of the links, so give any other value that has run away limits "
    "with controllers.parameter."
)
_STALLED = " The cause: the descent stalled, although a better gain lies nearby."


def certified(journal: Journal, result: Callable[..., R]) -> R:
    """Make a ``result`` of the best iterate and its evidence, or raise if there is none."""
    with_checks = not journal.is_rough
    is_interrupted = journal.status == Status.INTERRUPTED
    budget = (Budget.of(0) if is_interrupted else journal.deadline).extended(GRACE)
    with computing():
        journal.fall_back()
        keep_nominal_unless_cured(journal, budget)
        keep_what_holds(journal, budget)
        if (best := journal.best) is None:
            raise _failure(journal, result, budget)
        task = journal.task
        problem, K, residual = journal.solved or task.problem, task.to_scaled(best.gain), math.nan
        gamma, lower_bound = best.level / task.unit, journal.scaled_lower_bound
        fast = _FAST_WHEN_SPARSE if journal.solved else _FAST
        # Ctrl-C at this stage skips a check, rather than lose the design.
        with suppress(OutOfTime, KeyboardInterrupt):
            converged = journal.status == Status.CONVERGED
            if converged and gain_runs_away(problem, K, gamma, lower_bound, fast, journal.deadline):
                journal.status = Status.GAIN_UNBOUNDED
                if not task.request.form.is_lone:
                    journal.detail += _BLOCK_RUNS_AWAY
                elif task.request.form.tunes_tau:
                    journal.detail += _FILTER_RUNS_AWAY
            elif converged and with_checks and _has_stalled(journal, K, gamma):
                journal.status, journal.detail = Status.NUMERICAL_TROUBLE, _STALLED
        advice = journal.status.advice
        advice = (
            advice if task.request.is_led_by_gamma else advice.replace("Gamma", "The objective")
        )
        message = advice + journal.detail + _where_options_go(journal) + task.note
        fields = _fields(journal, best, message, budget, with_checks)
        with suppress(OutOfTime, KeyboardInterrupt, np.linalg.LinAlgError):
            if with_checks and not journal.lower_bound.case:
                residual = LATER
            elif with_checks:
                residual = kkt_residual(problem, K, budget)
    # Cuts for the objective in hand say nothing of one that the true loops have since raised.
    is_raised = task.request.gamma_weight and (task.delay.order or task.request.uncertain)
    cuts = None if is_raised else journal.cuts
    return result(**fields | {"kkt_residual": residual, "time": journal.elapsed, "cuts": cuts})


def _has_stalled(journal: Journal, K: Array, gamma: float) -> bool:
    """Test the end of a method that claims an optimum. Others stop by rules of their own."""
    problem, options, tol = journal.task.problem, journal.options, journal.options.tol or 0.0
    if journal.solved or not options.algorithm._is_general:
        return False
    if is_optimal(problem, problem.objective(K, gamma), journal.scaled_lower_bound, 1e-2):
        return False
    return clearly_better(problem, K, gamma, journal.deadline, max(_CLEARLY, 20 * tol)) is not None


def _where_options_go(journal: Journal) -> str:
    """Advice names options, and `centralized` takes only the limits."""
    others = journal.status not in (Status.CONVERGED, Status.GAIN_UNBOUNDED)
    if others and journal.task.request.design == "centralized":
        return " For options other than the limits, use Structured(plant).solve(...)."
    return ""


def _fields(
    journal: Journal, record: Entry, message: str, budget: Budget, with_checks: bool = False
) -> Fields:
    return with_evidence(
        journal.checked(record.gain) if journal.task.delay.order else journal.task,
        record,
        journal.lower_bound,
        message,
        budget,
        with_checks,
        status=journal.status,
        history=journal.history() if record is journal.best else [replace(record, iteration=0)],
        time=journal.elapsed,
        settings=journal.options.settings(),
    )


def _failure(journal: Journal, result: Callable[..., Any], budget: Budget) -> SynthesisError:
    asked, miss = journal.task.asked, journal.near_miss
    if miss and journal.task.request.uncertain:
        journal.task = widened(journal.task, miss.gain, budget)
        miss = journal.measured(miss.gain, miss.phase, budget=UNLIMITED)
        miss = miss if miss.gamma < math.inf else None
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
    loops = assess(journal.task.request, journal.task.controller(miss.gain))
    missed = sorted((v for v in loops.verdicts() if v.passed is False), key=lambda v: -v.ratio)
    if not journal.task.request.limits.specs and {v.name for v in missed} <= {NormTerm.name}:
        names = "the bound on gamma"
        how = (
            f"with gamma <= {asked.gamma_bound:.6g} was found. The best reaches {miss.level:.6g} "
            f"and is this error's .best; the lower bound is {journal.lower_bound.gamma:.6g}. Ask "
            "for a larger gamma."
        )
    else:
        names, how = _conflict(missed)
    message = f"This gain stabilises the plant, but misses {names}."
    best = _fields(journal, miss, message, budget, with_checks=not missed)
    return SynthesisError(f"No gain {how}{journal.detail} {advice}", result(**best))


def _conflict(missed: list[Verdict]) -> tuple[str, str]:
    """Name what the best gain misses. Those that it misses most cannot be traded for each other."""
    if not missed:
        return "its limits under errors in the gains", (
            "was found that meets the limits under errors in the gains. This error's .best meets "
            "them without errors. Lower gain_tolerance, or loosen a limit."
        )
    tied = [v.name for v in missed if v.ratio - 1 >= _TIED * (missed[0].ratio - 1)] or [
        missed[0].name
    ]
    names = " and ".join(dict.fromkeys(tied))
    values = "; ".join(f"{verdict.name}: {verdict.detail()}" for verdict in missed)
    together, remedy = (" together", "one of these") if len(tied) > 1 else ("", "that limit")
    return names, (
        f"that meets {names}{together} was found. The nearest is this error's .best, with "
        f"{values}. Loosen {remedy}, or give the controller more freedom."
    )


def _further_tries(journal: Journal) -> str:
    task, design = journal.task, str(journal.task.request.design)
    remedies = {
        "another seed": design != "centralized",
        "more free gains": not task.tunable.allowed.all(),
        "a higher max_gain": task.request.max_gain is not None,
        "a lower decay_rate": task.asked.decay > 0,
        "more measurements": not task.plants[0].is_state_feedback,
    }
    tries = "".join(f"{remedy}, " for remedy, applies in remedies.items() if applies)
    start = f"a start of your own with {design.replace('centralized', 'Structured')}(...)"
    return f"Try {tries}{'or ' * bool(tries)}{start}.solve(initial=K)."
