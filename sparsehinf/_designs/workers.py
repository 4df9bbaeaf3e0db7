"""The conditions under which numerics run, in this process or in joblib's workers."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")


class _SingleThreaded:
    """Holds BLAS at one thread for as long as any thread of this process is solving.

    Threads slow down small products, and their number would change the last bits of a result.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


_single_threaded = _SingleThreaded()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def computing() -> Iterator[None]:
    """Use one BLAS thread, and keep NumPy quiet about trial points."""
    with _single_threaded, np.errstate(all="ignore"):
        yield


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib reports the jobs that an early end cancels
            outcomes.close()


def configured_workers() -> int:
    """Return how many workers the caller's ``joblib.parallel_config`` offers; 1 without one."""
    from joblib import effective_n_jobs

    return int(effective_n_jobs(None))


def _computed(function: Callable[..., T], call: tuple[Any, ...]) -> T:
    with computing():
        return function(*call)
