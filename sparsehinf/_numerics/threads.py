"""The conditions under which numerics run: one BLAS thread, and no warnings from NumPy."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import LibController, ThreadpoolController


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
