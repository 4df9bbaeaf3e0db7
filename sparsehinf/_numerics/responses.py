"""A plant's responses on a grid of frequencies, and loops closed around them.

The states drop out: once a frequency's responses are stored, closing the loop there is one inverse
of the order of u.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.resolvent import Resolvent, times
from sparsehinf._numerics.system import Array, System, compact, is_sparse
from sparsehinf._numerics.unlocked import hermitian_eigenvalues, inverses

T = TypeVar("T")

# Frequencies are stacked into batches of up to this many entries. Threads pay from the second.
_BATCH, _WORTH_THREADS = 5e5, 1.5e5
# Responses are stored for this many frequencies, but in no fewer or more bytes than these.
_STORED_POINTS, _STORED_BYTES = 250, (2e8, 7.5e8)
_CLOSED_BYTES, _STACKS = 6e8, 6
# From this many controls on, loops are closed in single precision for as long as that is accurate.
_SINGLE_PRECISION, _ACCURATE = 40, 1e-3


class Batch(NamedTuple):
    """The loop closed at a few frequencies. T: d→z and U: u→z are its responses, and ``TT`` = T*T.

    Its eigenvalues are ``squares``. With an input w added, u = ``X`` d + ``M`` w, and U*T is
    ``M``* ``E``.
    """

    points: Array
    M: Array
    X: Array
    E: Array
    TT: Array
    squares: Array

    def only(self, wanted: Array) -> "Batch":
        """Keep the points that a mask marks."""
        return self if wanted.all() else Batch(*(M[wanted] for M in self))


@dataclass(eq=False)
class Closure:
    """The loop under K, with the eigenvalues of T*T for each log ω of the grid.

    ``kept`` is in no order, and is emptied when memory is short; `Responses.batches` restores it.
    """

    K: Array
    grid: Array
    squares: Array
    kept: list[Batch]


class Responses:
    """A plant's responses under a stabilising gain K₀, from which those under any K follow.

    Unlike the open loop's, they are of moderate size at every frequency.
    """

    def __init__(self, system: System, K0: Array, threads: Executor | None, budget: Budget) -> None:
        self._system, self._threads, self._budget = system, threads, budget
        # Once glibc has freed a block this large, it keeps the memory of smaller temporaries
        # instead of faulting it in again each time, which saves a sixth of the time.
        np.empty(30_000_000, np.uint8)
        # A hidden integrator makes the loop singular at 0, so the lowest point then lies beside it.
        self._lowest = 0.0
        if system.own_states:
            poles = np.linalg.eigvals(system.close(K0).A)
            self._lowest = 0.01 * float(np.abs(poles - system.discrete).min())
        (m, p), nd = K0.shape, system.G.shape[1]
        self.shape, self._entries = (m, p), (p + m + nd) * (m + nd)
        self._closures: list[weakref.ref[Closure]] = []
        self._count = 0
        self._base_on(K0, np.complex64 if m >= _SINGLE_PRECISION else np.complex128)

    def _base_on(self, K0: Array, kind: type) -> None:
        A, G, C, H, _ = replace(self._system, own_states=0).close(K0)
        system = self._system.channels(K0)
        self._K0, self._kind, self._is_sparse = K0, kind, is_sparse(A)
        self._resolvent = Resolvent(A, np.hstack([system.B, G]), np.vstack([system.Cy, C]))
        self._direct = np.block([[system.direct_term, system.Dyd], [system.D, H]])
        self._stored: dict[float, Array] = {}
        self._stacks: dict[tuple[float, ...], Array] = {}
        self._forget_beyond(0)

    def ahead(self, K: Array, grid: Array | None, meanwhile: Callable[[], object]) -> list[Batch]:
        """Close the loop on a grid that is likely to serve, if threads can do that meanwhile."""
        if grid is None or len(_batches(grid, self._entries)) == 1:
            return []
        with suppress(np.linalg.LinAlgError):  # K need not stabilise
            return self._closed_at(K, grid, meanwhile)
        return []

    def close(self, K: Array, grid: Array, known: Sequence[Batch] = ()) -> Closure:
        """Close the loop at each log ω of the grid where it is not ``known``. K must stabilise."""
        if not self._is_sparse and is_sparse(K) and is_sparse(self._system.close(K).A):
            self._base_on(K, self._kind)
        kept = [b.only(wanted) for b in known if (wanted := np.isin(b.points, grid)).any()]
        missing = np.setdiff1d(grid, np.concatenate([b.points for b in kept])) if kept else grid
        kept += self._closed_at(K, missing) if len(missing) else []
        closure = Closure(K, grid, np.empty((len(grid), self._system.G.shape[1])), kept)
        for batch in kept:
            closure.squares[grid.searchsorted(batch.points)] = batch.squares
        self._closures.append(weakref.ref(closure))
        self._count += 1
        if self._kind is np.complex64 and self._count.bit_count() == 1:
            top = closure.squares[:, -1].argmax()
            P = self._respond(grid[[top]], np.complex128)
            true = self._closed(K - self._K0, grid[[top]], P).squares.max()
            if not math.isclose(true, closure.squares[top, -1], rel_tol=_ACCURATE):
                self._base_on(self._K0, np.complex128)
                return self.close(K, grid)
        return closure

    def batches(self, closure: Closure) -> list[Batch]:
        if not closure.kept:
            closure.kept = self._closed_at(closure.K, closure.grid)
            self._closures.append(weakref.ref(closure))
        return closure.kept

    def _closed_at(
        self, K: Array, points: Array, meanwhile: Callable[[], object] | None = None
    ) -> list[Batch]:
        self._store(points.tolist())
        size, (m, _), nd = np.dtype(self._kind).itemsize, self.shape, self._system.G.shape[1]
        self._forget_beyond(_CLOSED_BYTES - len(points) * size * (m + nd) ** 2)
        dK = compact((K - self._K0).astype(np.finfo(self._kind).dtype))
        batches = _batches(points, self._entries)
        return self.each(lambda w: self._closed(dK, w, self.at(w)), batches, meanwhile=meanwhile)

    def at(self, points: Array) -> Array:
        """Return [W V] above the Gram matrix of [U T], for each point, all under K₀."""
        key, stored, stacks = tuple(points.tolist()), self._stored, self._stacks
        if len(key) == 1 and key[0] in stored:
            return stored[key[0]][None]
        if (P := stacks.get(key)) is None:
            known = all(w in stored for w in key)
            P = np.array([stored[w] for w in key]) if known else self._respond(points, self._kind)
            # Threads share the stacks, so the dictionary is replaced and never changed.
            self._stacks = dict([*stacks.items(), (key, P)][-_STACKS:])
        return P

    def each(
        self, function: Callable[..., T], *jobs: list, meanwhile: Callable[[], object] | None = None
    ) -> list[T]:
        """Share the jobs among the threads. The results do not depend on their number."""

        def run(*job: object) -> T:
            self._budget.check()
            with np.errstate(all="ignore"):
                return function(*job)

        found = (self._threads.map if self._threads and len(jobs[0]) > 1 else map)(run, *jobs)
        if meanwhile:
            meanwhile()
        return list(found)

    def _forget_beyond(self, room: float) -> None:
        """Empty the oldest closures that are still in use, until the rest fit into these bytes."""
        alive = [closure for ref in self._closures if (closure := ref()) and closure.kept]
        for closure in reversed(alive):
            room -= sum(M.nbytes for batch in closure.kept for M in batch)
            closure.kept = closure.kept if room >= 0 else []
        self._closures = [weakref.ref(closure) for closure in alive]

    def _store(self, points: list[float]) -> None:
        stored, size = self._stored, np.dtype(self._kind).itemsize * self._entries
        if missing := [point for point in points if point not in stored]:
            room = int(np.clip(_STORED_POINTS * size, *_STORED_BYTES) / size)
            spare = [point for point in stored if point not in points]
            for point in spare[: max(len(stored) + len(missing) - room, 0)]:
                del stored[point]

            def found(batch: Array) -> list[Array]:
                return [P.copy() for P in self._respond(batch, self._kind)]

            batches = _batches(np.array(missing), max(self._entries, self._system.A.size))
            values = (P for batch in self.each(found, batches) for P in batch)
            stored.update(zip(missing, values, strict=True))

    def _respond(self, points: Array, kind: type) -> Array:
        w, discrete = np.maximum(np.exp(points), self._lowest), self._system.discrete
        finite = np.isfinite(w) | discrete
        s = np.exp(2j * np.arctan(w)) if discrete else 1j * np.where(finite, w, 1)
        P = self._resolvent(s) * finite[:, None, None] + self._direct
        y, z = np.split(P.astype(kind, copy=False), [self.shape[1]], axis=1)
        return np.concatenate([y, adjoint(z) @ z], axis=1)

    def _closed(self, dK: Array, points: Array, P: Array) -> Batch:
        m, (y, gram) = self.shape[0], np.split(P, [self.shape[1]], axis=1)
        u = times(dK, y)
        M = inverses(np.eye(m, dtype=u.dtype) - u[..., :m])
        X = M @ u[..., m:]
        both = gram[..., :m] @ X + gram[..., m:]
        E = both[:, :m].copy()
        TT = both[:, m:] + adjoint(X) @ E
        return Batch(points, M, X, E, TT, hermitian_eigenvalues(TT))


def adjoint(M: Array) -> Array:
    return M.conj().swapaxes(1, 2)


def _batches(points: Array, entries: int) -> list[Array]:
    work = len(points) * entries
    count = 1 if work < _WORTH_THREADS else 2 * math.ceil(work / (2 * _BATCH))
    return np.array_split(points, min(len(points), count))
