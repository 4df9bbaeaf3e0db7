"""A controller as the user builds it, and its loop around a plant."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sparsehinf._numerics.paths import closure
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

    The period is 0 in continuous time. Subclasses have the ``parameters`` that K realises.
    """

    K: Array
    shape: Shape
    period: float = 0.0
    parameters: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, loop: Loop, period: float) -> Self:
        return cls(np.block([[loop.H, loop.C], [loop.G, loop.A]]), loop.H.shape, period)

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
        """What is tuned: matrices with an entry for each link where there are such, or else K."""
        return {"K": self.K}

    @cached_property
    def pattern(self) -> Array:
        """True where a measurement reaches a control."""
        A, B, C, D = (M != 0 for M in self.loop[:4])
        return D | C @ closure(A) @ B

    @property
    def wiring(self) -> Array:
        """Marks the entries of Dk, and those of states that links may share."""
        return self.K != 0

    def settings(self) -> dict[str, Any]:
        """Return what gives its parameters their meaning, where their names do not."""
        return {}

    def rebuilt(self, parameters: Mapping[str, Any]) -> "Controller":
        """Return the controller of this form with other parameters."""
        return self

    @property
    def is_realised(self) -> bool:
        """Whether K is what the parameters give."""
        made = self.rebuilt(self.parameters).K
        return made.shape == self.K.shape and np.allclose(made, self.K, rtol=1e-7, atol=1e-12)

    def without(self, lost: Array) -> "Controller":
        """Lose these links, and the integrators that nothing then drives or reads."""
        K = np.where(on_entries(self.K != 0, lost, "failures"), 0.0, self.K)
        return replace(self, K=K).without_hidden_integrators()

    def without_hidden_integrators(self) -> "Controller":
        loop = self.loop
        for _ in range(2):
            A, B, C, D, discrete = _without_unseen_integrators(loop)
            loop = Loop(A.T, C.T, B.T, D.T, discrete)
        return Controller.of(loop, self.period)

    def trimmed(self) -> "Controller":
        """Drop the states that no measurement drives or no control reads."""
        A, B, C, D, discrete = self.loop
        reach = closure(A != 0)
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


def _without_unseen_integrators(loop: Loop) -> Loop:
    A, B, C, D, discrete = loop
    V = null_space(np.vstack([A - discrete * np.eye(len(A)), C]))
    if not V.size:
        return loop
    gone, kept = np.split(qr(V.T, mode="r", pivoting=True)[1], [V.shape[1]])
    identity, kept = np.eye(len(A)), np.sort(kept)
    T = identity[kept] - V[kept] @ np.linalg.solve(V[gone], identity[gone])
    return Loop(T @ A[:, kept], T @ B, C[:, kept], D, discrete)
