"""A controller as the user builds it, and its loop around a plant."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from sparsehinf._numerics.system import Array, Loop, System, null_space
from sparsehinf._numerics.true_loop import TrueLoop
from sparsehinf._numerics.wiring import cut_at_delays, with_delays, with_states

Shape = tuple[int, int]


class Delay(NamedTuple):
    """Each link's delay: in samples or in seconds, and the order of its model; 0 if exact."""

    lengths: Array | float = 0.0
    order: int = 0


class Part(NamedTuple):
    """Controller states that are coupled, as masks, with the controls and measurements on them."""

    states: Array
    controls: Array
    measurements: Array


@dataclass(frozen=True, eq=False)
class Controller:
    """K = [[Dk, Ck], [Bk, Ak]] for ``shape`` controls and measurements, at a sampling ``period``.

    The period is 0 in continuous time. ``parameters`` are those of a PI or PID controller.
    """

    K: Array
    shape: Shape
    period: float = 0.0
    parameters: Mapping[str, Array | float] = field(default_factory=dict)

    @classmethod
    def of(cls, loop: Loop, period: float) -> "Controller":
        return cls(np.block([[loop.H, loop.C], [loop.G, loop.A]]), loop.H.shape, period)

    @classmethod
    def pid(cls, parameters: Mapping[str, Array | float], period: float) -> "Controller":
        """Realise Kp + Ki/s + Kd s/(tau s + 1), with s = (z − 1)/period in discrete time."""
        Kp, Ki = np.asarray(parameters["Kp"]), np.asarray(parameters["Ki"])
        Kd, rate = np.asarray(parameters.get("Kd", 0 * Kp)), 1 / float(parameters.get("tau", 1))
        (Ci, Bi), (Cd, Bd) = _factors(Ki), _factors(Kd)
        A = block_diag(np.zeros((len(Bi),) * 2), -rate * np.eye(len(Bd)))
        B, C = np.vstack([Bi, rate * Bd]), np.hstack([Ci, -rate * Cd])
        if period:
            A, B = np.eye(len(A)) + period * A, period * B
        controller = cls.of(Loop(A + 0.0, B, C + 0.0, Kp + rate * Kd), period)
        return replace(controller, parameters=parameters)

    @property
    def order(self) -> int:
        return len(self.K) - self.shape[0]

    @property
    def loop(self) -> Loop:
        """The controller as a system from y to u."""
        K, (m, p) = self.K, self.shape
        return Loop(K[m:, p:], K[m:, :p], K[:m, p:], K[:m, :p], bool(self.period))

    @property
    def gains(self) -> dict[str, Array]:
        """What is tuned: Kp, Ki and Kd where they exist, or else K."""
        named = {name: np.asarray(v) for name, v in self.parameters.items() if np.ndim(v)}
        return named or {"K": self.K}

    @cached_property
    def pattern(self) -> Array:
        """True where a measurement reaches a control."""
        if self.parameters:
            return np.abs(list(self.gains.values())).sum(0) != 0
        A, B, C, D = (M != 0 for M in self.loop[:4])
        return D | C @ _closure(A) @ B

    def without(self, lost: Array) -> "Controller":
        """Lose these links, and the integrators that nothing then drives or reads."""
        if self.parameters:
            kept = {
                n: np.where(lost, 0.0, v) if np.ndim(v) else v for n, v in self.parameters.items()
            }
            return Controller.pid(kept, self.period)
        K = np.where(on_entries(self.K != 0, lost, "failures"), 0.0, self.K)
        loop = replace(self, K=K).loop
        for _ in range(2):
            A, B, C, D, discrete = _without_unseen_integrators(loop)
            loop = Loop(A.T, C.T, B.T, D.T, discrete)
        return Controller.of(loop, self.period)

    def trimmed(self) -> "Controller":
        """Drop the states that no measurement drives or no control reads."""
        A, B, C, D, discrete = self.loop
        reach = _closure(A != 0)
        used = reach @ B.any(1) & C.any(0) @ reach
        return Controller.of(Loop(A[used][:, used], B[used], C[:, used], D, discrete), self.period)

    def joined(self, system: System, delay: Delay) -> tuple[System, Array]:
        """Return a plant and a static gain that close to this controller's loop.

        Its states are the plant's, the controller's and the delays', in that order.
        """
        system = with_states(system, self.order)
        if not np.any(delay.lengths):
            return system, self.K
        system, places = with_delays(system, self._lengths(delay), delay.order)
        K = np.zeros(system.gain_shape)
        K.flat[places] = self.K
        return system, K

    def close(self, system: System, delay: Delay) -> Loop:
        system, K = self.joined(system, delay)
        return system.close(K)

    def true_loop(self, system: System, delay: Delay) -> TrueLoop:
        model = self.close(system, delay)
        if self.period or not (np.any(delay.lengths) and (lengths := self._lengths(delay)).any()):
            return TrueLoop(model)
        return TrueLoop(model, *cut_at_delays(with_states(system, self.order), self.K, lengths))

    def _lengths(self, delay: Delay) -> Array:
        return on_entries(self.K != 0, np.broadcast_to(delay.lengths, self.shape), "delay")


def parts(used: Array, shape: Shape) -> Iterator[Part]:
    """Split the states of a controller whose K may be nonzero where ``used``."""
    m, p = shape
    count, labels = connected_components(csr_array(used[m:, p:]), directed=False)
    for states in (labels == label for label in range(count)):
        yield Part(states, used[:m, p:] @ states, states @ used[m:, :p])


def on_entries(used: Array, values: Array, name: str) -> Array:
    """Place a value for each link on the ``used`` entries of K, once along each path."""
    m, p = values.shape
    placed = np.pad(values, (0, len(used) - m))
    for states, controls, measurements in parts(used, (m, p)) if len(used) > m else ():
        block = values[np.ix_(controls, measurements)]
        if (block == block[:1]).all():
            placed[m:, :p][np.ix_(states, measurements)] = block[:1] if len(block) else 0
        elif (block == block[:, :1]).all():
            placed[:m, p:][np.ix_(controls, states)] = block[:, :1]
        else:
            raise ValueError(
                f"The links from the measurements {np.flatnonzero(measurements).tolist()} to the "
                f"controls {np.flatnonzero(controls).tolist()} share controller states, so {name} "
                "must be alike among them for each measurement, or for each control. Change it, "
                "or give each control its own states with fixed_order(owners=...)."
            )
    return placed * used


def cover(pattern: Array) -> tuple[Array, Array]:
    """Return the fewest rows and columns that hold all of a pattern, by König's theorem."""
    partner = maximum_bipartite_matching(csr_array(pattern), perm_type="row")
    rows = ~np.isin(np.arange(len(pattern)), partner)
    while True:
        columns = rows @ pattern
        if rows[partner[columns]].all():
            return ~rows, columns
        rows[partner[columns]] = True


def _factors(M: Array) -> tuple[Array, Array]:
    """Return C and B with M = C B and the least inner size, sparse where M is."""
    rows, columns = cover(M != 0)
    C = np.hstack([np.eye(len(M))[:, rows], (M * ~rows[:, None])[:, columns]])
    B = np.vstack([M[rows], np.eye(M.shape[1])[columns]])
    if not (null_space(C).size or null_space(B.T).size):
        return C, B
    # Tied gains can have a lower rank than their pattern.
    rank = M.shape[1] - null_space(M).shape[1]
    C = M[:, np.sort(qr(M, mode="r", pivoting=True)[1][:rank])]
    B = np.linalg.lstsq(C, M, rcond=None)[0]
    return C, B * (np.abs(B) > 1e-13)


def _closure(A: Array) -> Array:
    reach = A | np.eye(len(A), dtype=bool)
    for _ in range(len(A).bit_length()):
        reach = reach @ reach
    return reach


def _without_unseen_integrators(loop: Loop) -> Loop:
    A, B, C, D, discrete = loop
    V = null_space(np.vstack([A - discrete * np.eye(len(A)), C]))
    if not V.size:
        return loop
    gone, kept = np.split(qr(V.T, mode="r", pivoting=True)[1], [V.shape[1]])
    identity, kept = np.eye(len(A)), np.sort(kept)
    T = identity[kept] - V[kept] @ np.linalg.solve(V[gone], identity[gone])
    return Loop(T @ A[:, kept], T @ B, C[:, kept], D, discrete)
