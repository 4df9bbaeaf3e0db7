"""The stage that looks for a better optimum from further starts."""

from sparsehinf._designs.journal import Journal
from sparsehinf._designs.status import Status
from sparsehinf._designs.workers import in_parallel
from sparsehinf._methods.direct.direct import DEFAULT_TOL, Direct, is_at_floor
from sparsehinf._methods.direct.restarts import (
    Finding,
    finalists,
    more_restarts,
    rough_descent,
    settle,
)
from sparsehinf._numerics.budget import Budget

_AT_THE_FLOOR = 1e-3
# The deadline is checked between batches of restarts.
_LARGEST_BATCH = 128


def restart(journal: Journal, budget: Budget) -> None:
    """Descend roughly from random starts, follow the best few to their ends, and keep the best."""
    task, options, floor = journal.task, journal.options, journal.scaled_floor
    findings = [Finding(journal.incumbent.objective)]
    idle = None if journal.initial is None else task.to_scaled(journal.initial)
    # The finalists need some of the time that is left.
    share = budget.share(0.7)
    while share.seconds_left > 0 and (count := _batch_size(journal, findings)):
        near, first = task.to_scaled(journal.incumbent.gain), len(findings)
        seeds = [(options.seed, 1, first + i) for i in range(count)]
        calls = [(task.problem, near, floor, seed, share, idle) for seed in seeds]
        for finding in in_parallel(rough_descent, calls, options.n_jobs):
            findings.append(finding)
            journal.offer(finding.K, "restart")
    hurried, method = share.seconds_left < 0, Direct(options.tol or DEFAULT_TOL, floor)
    finals = [(method, task.problem, K, budget) for K in finalists(findings)]
    for finding in in_parallel(settle, finals, options.n_jobs):
        journal.offer(finding.K, "restart")
    if hurried:
        journal.status = Status.TIME_LIMIT


def _batch_size(journal: Journal, findings: list[Finding]) -> int:
    problem, options = journal.task.problem, journal.options
    if is_at_floor(problem, journal.incumbent.objective, journal.scaled_floor, _AT_THE_FLOOR):
        return 0
    if options.restarts is not None:
        return min(options.restarts + 1 - len(findings), _LARGEST_BATCH)
    return more_restarts(problem, findings) if options.resolved_method == "direct" else 0
