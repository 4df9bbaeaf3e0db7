"""The stage that looks for a better optimum from further starts."""

from sparsehinf._methods.direct.direct import DEFAULT_TOL, Direct, is_optimal
from sparsehinf._methods.direct.restarts import (
    Finding,
    finalists,
    more_restarts,
    rough_descent,
    settle,
)
from sparsehinf._numerics.budget import Budget
from sparsehinf._solve.journal import Journal
from sparsehinf._solve.status import Status
from sparsehinf._solve.workers import in_parallel

# No restart can gain more than this share once γ is so near its lower bound.
_NEAR = 1e-3
# The deadline is checked between batches of restarts.
_LARGEST_BATCH = 128


def restart(journal: Journal, budget: Budget) -> None:
    """Descend roughly from random starts, follow the best few to their ends, and keep the best."""
    task, options, lower_bound = journal.task, journal.options, journal.scaled_lower_bound
    findings = [Finding(journal.incumbent.objective)]
    # The finalists need some of the time that is left.
    share = budget.share(0.7)
    while share.seconds_left > 0 and (count := _batch_size(journal, findings)):
        seeds = [(options.seed, 1, len(findings) + i) for i in range(count)]
        calls = [(task.problem.afresh(), lower_bound, seed, share) for seed in seeds]
        for finding in in_parallel(rough_descent, calls, options.n_jobs):
            findings.append(finding)
            journal.offer(finding.K, "restart")
    hurried, method = share.seconds_left < 0, Direct(options.tol or DEFAULT_TOL, lower_bound)
    finals = [(method, task.problem.afresh(), K, budget) for K in finalists(findings)]
    for finding in in_parallel(settle, finals, options.n_jobs):
        journal.offer(finding.K, "restart")
    if hurried:
        journal.status = Status.TIME_LIMIT


def _batch_size(journal: Journal, findings: list[Finding]) -> int:
    problem, options = journal.task.problem, journal.options
    if journal.is_nearly_done:
        return 0
    if is_optimal(problem, journal.incumbent.objective, journal.scaled_lower_bound, _NEAR):
        return 0
    if options.restarts is not None:
        return min(options.restarts + 1 - len(findings), _LARGEST_BATCH)
    return more_restarts(problem, findings) if options.algorithm._is_quick else 0
