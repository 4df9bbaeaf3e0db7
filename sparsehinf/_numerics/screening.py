"""Rough figures under many gains at once, to tell promising starts from the rest.

The loops are diagonalised, which is quick and mostly good to a few percent.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.system import Array, System, growth_rates

# The response is read at so many frequencies between the poles, and at the sharpest resonances.
_SPREAD, _RESONANCES = 40, 6
_BATCH = 2e6  # entries
_HUGE = 1e100


class ModalLoops(NamedTuple):
    """A stack of loops in modal form."""

    poles: Array
    G: Array
    C: Array
    H: Array
    discrete: bool

    def combined(self, modes: Array) -> Array:
        """Return C diag(m) G for each row m of each loop's ``modes``."""
        return self.C[:, None] @ (modes[..., None] * self.G[:, None])

    def frequencies(self) -> Array:
        poles = (self.poles - 1) / (self.poles + 1) if self.discrete else self.poles
        sizes = np.abs(poles).clip(min=1 / _HUGE)
        sharpest = np.argsort(-poles.imag / sizes, axis=1)[:, :_RESONANCES]
        spread = np.geomspace(sizes.min(1) / 10, sizes.max(1) * 10, _SPREAD, axis=1)
        w = np.hstack([spread, np.take_along_axis(sizes, sharpest, axis=1)])
        return 2 * np.arctan(w) if self.discrete else w

    def response(self, w: Array) -> Array:
        points = np.exp(1j * w) if self.discrete else 1j * w
        T = self.combined(1 / (points[:, :, None] - self.poles[:, None])) + self.H[:, None]
        return np.nan_to_num(T, nan=_HUGE, posinf=_HUGE, neginf=_HUGE)


def rough_poles(s: System, gains: Array) -> Array:
    """Return each loop's poles; NaN for all if any loop is ill-posed or overflows."""
    try:
        return np.linalg.eigvals(_A(s, gains[0]) + s.B @ _behind_direct_term(s, gains) @ s.Cy) + 0j
    except np.linalg.LinAlgError:
        return np.full((len(gains), s.nstates), np.nan + 0j)


def lags(s: System, gains: Array, decay: float) -> Array:
    """Return by what share of its speed each mode of each loop falls short of a decay rate."""
    poles = rough_poles(s, gains)
    excess, speeds = growth_rates(poles, s.discrete) + decay, np.abs(poles - s.discrete)
    return np.nan_to_num(excess / (speeds + 1e-3 * np.median(speeds, 1, keepdims=True)), nan=1.0)


def screen(s: System, gains: Array, figure: Callable[[ModalLoops], Array]) -> Array:
    """Return a figure of the loop under each stabilising gain."""
    entries = (s.nstates + len(s.C)) * (s.nstates + _SPREAD * s.G.shape[1])
    found = []
    for some in np.array_split(gains, min(len(gains), 1 + int(len(gains) * entries / _BATCH))):
        try:
            K = _behind_direct_term(s, some)
            poles, V = np.linalg.eig(_A(s, gains[0]) + s.B @ K @ s.Cy)
            G, C = np.linalg.solve(V, s.G + s.B @ K @ s.Dyd), (s.C + s.D @ K @ s.Cy) @ V
            found.append(figure(ModalLoops(poles + 0j, G, C, s.H + s.D @ K @ s.Dyd, s.discrete)))
        except np.linalg.LinAlgError:
            found.append(np.full(len(some), _HUGE))
    return np.nan_to_num(np.concatenate(found), nan=_HUGE, posinf=_HUGE)


def rough_norms(s: System, gains: Array) -> Array:
    return screen(s, gains, lambda loops: sizes(loops.response(loops.frequencies())).max(1))


def sizes(T: Array) -> Array:
    """Return the largest singular value of each matrix in a stack."""
    return np.linalg.norm(T, "fro" if min(T.shape[-2:]) == 1 else 2, axis=(-2, -1))


def _A(s: System, K: Array) -> Array:
    """Build in the decay of the integrators that K leaves unbuilt, as all the gains do alike."""
    if not s.own_states:
        return s.A
    return s.A + np.nan_to_num(s.close(K).A - replace(s, own_states=0).close(K).A)


def _behind_direct_term(s: System, K: Array) -> Array:
    return K if s.Dyu is None else np.linalg.solve(np.eye(K.shape[1]) - K @ s.Dyu, K)
