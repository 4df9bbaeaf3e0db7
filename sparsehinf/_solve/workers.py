"""Work that joblib's workers share."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from sparsehinf._notices import muted
from sparsehinf._numerics.threads import computing

T = TypeVar("T")


def in_parallel(
    function: Callable[..., T], calls: Iterable[tuple[Any, ...]], n_jobs: int
) -> Iterator[T]:
    """Yield ``function(*call)`` for each call, in order."""
    if n_jobs == 1:
        yield from (function(*call) for call in calls)
        return
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    jobs = (delayed(_computed)(function, call) for call in calls)
    if not get_active_backend()[0].supports_return_generator:  # such as multiprocessing
        yield from Parallel(n_jobs=n_jobs)(jobs)
        return
    outcomes = Parallel(n_jobs=n_jobs, return_as="generator")(jobs)
    try:
        for outcome in outcomes:  # noqa: UP028 (yield from would close it noisily)
            yield outcome
    finally:
        with muted():  # joblib reports the jobs that an early end cancels
            outcomes.close()


def configured_workers() -> int:
    """Return how many workers the caller's ``joblib.parallel_config`` offers; 1 without one."""
    from joblib import effective_n_jobs

    return int(effective_n_jobs(None))


def _computed(function: Callable[..., T], call: tuple[Any, ...]) -> T:
    with computing():
        return function(*call)
