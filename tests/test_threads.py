"""Work that overlaps in several threads leaves the process as it found it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from threadpoolctl import ThreadpoolController

import sparsehinf as sh
from sparsehinf._notices import muted
from sparsehinf._numerics import threads
from sparsehinf._results import loading

PLANT = sh.Plant.from_lq(-1, 1, 1, 1)


@contextmanager
def paused(pool, work):
    """Run `work` in a pool until it calls its argument, and yield a function that lets it end."""
    reached, resume = threading.Event(), threading.Event()

    def pause(*_):
        reached.set()
        resume.wait()

    def finish():
        resume.set()
        return future.result()

    future = pool.submit(work, pause)
    future.add_done_callback(lambda _: reached.set())
    reached.wait()
    try:
        yield finish
    finally:
        resume.set()


@pytest.fixture
def pools():
    """Two threads that outlive their work, as those of a server do."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield first, second


def solve(pause):
    return sh.Structured(PLANT).solve(callback=pause, restarts=0)


class ForEachThread(threading.local):
    """A library with a setting for each thread, as MKL has."""

    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_overlapping_solves_restore_blas(pools):
    blas, seen = ThreadpoolController().select(user_api="blas"), set()

    def counts():
        return [library.num_threads for library in blas.lib_controllers]

    def watched(pause):
        return solve(lambda _: pause() or seen.update(counts()))

    with blas.limit(limits=1):  # which puts back what the suite had
        for library in blas.lib_controllers:
            library.set_num_threads(2)
            # Otherwise threadpoolctl lets no other thread set a limit.
            getattr(library, "clear_controlling_thread", bool)()
        before = [pool.submit(counts).result() for pool in pools]
        with paused(pools[0], watched) as first, paused(pools[1], watched) as second:
            first(), second()
        after = [pool.submit(counts).result() for pool in pools]
    assert after == before and seen <= {1}


def test_each_thread_restores_a_setting_of_its_own(pools, monkeypatch):
    library, seen = ForEachThread(), set()
    monkeypatch.setattr(threads, "_libraries", lambda: [library])
    pools[1].submit(library.set_num_threads, 3).result()

    def watched(pause):
        return solve(lambda _: pause() or seen.add(library.num_threads))

    with paused(pools[0], watched) as first, paused(pools[1], watched) as second:
        first(), second()
    assert seen == {1}
    assert [pool.submit(lambda: library.num_threads).result() for pool in pools] == [4, 3]


def test_overlapping_loads_hide_no_warning(pools, monkeypatch, tmp_path):
    sh.evaluate(PLANT, -1).save(path := tmp_path / "design.shinf")
    rebuilt, here = loading._rebuilt, threading.local()
    monkeypatch.setattr(loading, "_rebuilt", lambda *given: here.pause() or rebuilt(*given))

    def load(pause):
        here.pause = pause
        return sh.load(path)

    with warnings.catch_warnings(record=True, action="always") as caught:
        with paused(pools[0], load) as first, paused(pools[1], load) as second:
            warnings.warn("during", stacklevel=1)
            first(), second()
        with muted():
            warnings.warn("muted", stacklevel=1)
        warnings.warn("after", stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["during", "after"]
