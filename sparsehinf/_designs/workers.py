"""The conditions under which numerics run, in this process or in joblib's workers."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from sparsehinf._notices import muted

T = TypeVar("T")


class _SingleThreaded:
    """Holds BLAS at one thread for as long as any thread of this process is solving.

    Threads slow down small products, and their number would change the last bits of a result.
    A library has one setting for the process, which the last thread to finish restores, or else
    one for each thread, as MKL and OpenMP builds have, which only that thread can restore.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._is_shared: dict[LibController, bool] = {}
        self._originals: dict[LibController, int] = {}  # of the shared settings

    @contextmanager
    def held(self) -> Iterator[None]:
        own: dict[LibController, int] = {}
        with self._lock:
            self._users += 1
        try:
            with self._lock:
                for library in _libraries():
                    if (count := library.num_threads or 1) > 1:
                        self._limit(library, count, own)
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    own, self._originals = own | self._originals, {}
                for library, count in own.items():
                    _set(library, count)

    def _limit(self, library: LibController, count: int, own: dict[LibController, int]) -> None:
        """Set one thread, and note the `count` where it will be restored from."""
        is_new = library not in self._is_shared
        before = _seen_elsewhere(library) if is_new else None
        _set(library, 1)
        if library.num_threads == 1:  # it is not while another thread holds a limit of the user's
            if is_new:
                self._is_shared[library] = _seen_elsewhere(library) != before
            (self._originals if self._is_shared[library] else own).setdefault(library, count)


_single_threaded = _SingleThreaded()


@cache
def _libraries() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set(library: LibController, count: int) -> None:
    library.set_num_threads(count)
    # Recent threadpoolctl ignores every other thread until the one that set OpenBLAS lets go.
    if let_go := getattr(library, "clear_controlling_thread", None):
        let_go()


def _seen_elsewhere(library: LibController) -> int | None:
    seen: list[int | None] = []
    thread = threading.Thread(target=lambda: seen.append(library.num_threads))
    thread.start()
    thread.join()
    return seen[0]


@contextmanager
def computing() -> Iterator[None]:
    """Use one BLAS thread, and keep NumPy quiet about trial points."""
    with _single_threaded.held(), np.errstate(all="ignore"):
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
        with muted():  # joblib reports the jobs that an early end cancels
            outcomes.close()


def configured_workers() -> int:
    """Return how many workers the caller's ``joblib.parallel_config`` offers; 1 without one."""
    from joblib import effective_n_jobs

    return int(effective_n_jobs(None))


def _computed(function: Callable[..., T], call: tuple[Any, ...]) -> T:
    with computing():
        return function(*call)
