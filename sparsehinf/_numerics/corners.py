"""Which signs of small errors in the gains are likely to do most harm.

To first order, the errors Δ change the response by U Δ V. In the closed loop's modal form, a
power iteration then seeks the worst signs and directions at all frequencies at once.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from sparsehinf._numerics import lattice
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array, Loop, System, growth_rates

_STARTS, _ITERATIONS, _RANDOM = 2, 10, 4
# Once errors move a pole by this share of its margin, the first order no longer holds.
_SENSITIVE = 0.1
# A dense gain on a large plant has a million errors. Only so many signs are held at once.
_SIGNS = 2_000_000

Nominee = tuple[float, Array]


def nominated(
    channels: System, loop: Loop, K: Array, effects: csr_array, gamma: float, budget: Budget
) -> list[Nominee]:
    """Return signs, each with a generous guess at the norm under them.

    ``effects`` has a row for each error, with the share by which it changes each nonzero of K.
    """
    modal, most = _Modal(channels, loop, K, effects, budget), max(_SIGNS // effects.shape[1], 4)
    found = list(modal.by_poles(gamma, most))
    stable = modal.poles - 2 * np.maximum(modal.poles.real, 0) * (not loop.discrete)
    grid = lattice.weighted(lattice.log_poles(stable, loop.discrete), 1.0, None, np.zeros(0))[0]
    w = np.tile(np.exp(np.clip(grid, -200, 200)), _STARTS)
    for some in np.array_split(w, math.ceil(len(w) / most)):
        found = sorted([*found, *modal.by_response(some)], key=lambda each: -each[0])[: 2 * most]
    return found


class _Modal:
    """The loop in modal form. The nonzeros ``k`` of K stand in its rows ``i`` and columns ``j``."""

    def __init__(
        self, channels: System, loop: Loop, K: Array, effects: csr_array, budget: Budget
    ) -> None:
        self.channels, self.loop, self.effects, self.budget = channels, loop, effects, budget
        self.rng, (self.i, self.j) = np.random.default_rng(0), np.nonzero(K)
        # A nudge gives a repeated pole its eigenvectors.
        nudge = 1e-12 * np.abs(loop.A).max() * self.rng.normal(size=loop.A.shape)
        self.poles, V = budget.awaited(np.linalg.eig, loop.A + nudge)
        self.B, self.G = (np.linalg.solve(V, M) for M in (channels.B, loop.G))
        self.C, self.Cy, self.k = loop.C @ V, channels.Cy @ V, K[self.i, self.j][:, None]

    def by_poles(self, gamma: float, most: int) -> Iterator[Nominee]:
        """Push the most sensitive poles outwards."""
        poles, discrete, k, i, j = self.poles, self.loop.discrete, self.k, self.i, self.j
        margins, units = np.abs(growth_rates(poles, discrete)), poles if discrete else 1 + 0 * poles
        sizes = np.zeros(self.channels.gain_shape)
        sizes[i, j] = np.abs(k[:, 0]) * self.effects.sum(0)
        at_most = (np.abs(self.B) @ sizes * np.abs(self.Cy).T).sum(1) / np.abs(units) / margins
        suspects = np.flatnonzero((at_most > _SENSITIVE) & (poles.imag >= 0))
        furthest = 0.0
        for pole in np.sort(suspects[np.argsort(-at_most[suspects])[:most]]):
            self.budget.check()
            shifts = self.effects @ (k[:, 0] * self.B[pole, i] * self.Cy[j, pole] / units[pole])
            moved = np.nan_to_num(np.abs(shifts).sum() / margins[pole])
            outward, along, furthest = shifts.real, shifts.imag, max(furthest, moved)
            if moved > _SENSITIVE:
                yield gamma * (1 + 2 * np.abs(outward).sum() / margins[pole]), outward
            if moved > 2 * _SENSITIVE:  # a pair of poles may split, whichever way it is pushed
                doubt = gamma * (1 + min(2 * moved, 1))
                yield from ((doubt, signs) for signs in (along, -along, -outward))
        if furthest > 2 * _SENSITIVE:
            for signs in self.rng.normal(size=(_RANDOM, self.effects.shape[0])):
                yield gamma * (1 + min(furthest, 0.9)), signs

    def by_response(self, w: Array) -> Iterator[Nominee]:
        """Raise the response at each of these frequencies."""
        channels, loop, effects = self.channels, self.loop, self.effects
        k, i, j = self.k, self.i, self.j
        B, G, C, Cy, poles, rng = self.B, self.G, self.C, self.Cy, self.poles, self.rng
        modes = 1 / ((np.exp(2j * np.arctan(w)) if loop.discrete else 1j * w) - poles[:, None])
        into_u, into_y = (
            csr_array((np.ones(len(i)), (line, np.arange(len(i)))), shape=(size, len(i)))
            for line, size in zip((i, j), channels.gain_shape, strict=True)
        )
        d = rng.normal(size=(G.shape[1], 2 * len(w))).view(complex)
        signs = rng.choice([-1.0, 1.0], (effects.shape[0], len(w)))
        for _ in range(_ITERATIONS):
            self.budget.check()
            d = d / (np.linalg.norm(d, axis=0) + 1e-300)
            x = modes * (G @ d)
            y = Cy @ x + channels.Dyd @ d
            u = into_u @ (k * (effects.T @ signs) * y[j])
            z = C @ (x + modes * (B @ u)) + loop.H @ d + channels.D @ u
            heights = np.linalg.norm(z, axis=0)
            back = z.conj() / (heights + 1e-300)
            costate = modes * (C.T @ back)
            by_u = B.T @ costate + channels.D.T @ back
            slopes = effects @ (k * by_u[i] * y[j]).real
            signs = np.where(slopes < 0, -1.0, 1.0)
            by_y = into_y @ (k * (effects.T @ signs) * by_u[i])
            d = G.T @ (costate + modes * (Cy.T @ by_y)) + loop.H.T @ back + channels.Dyd.T @ by_y
            d = d.conj()
        hopes = np.nan_to_num(heights + np.abs(slopes).sum(0), nan=math.inf)
        return zip(hopes.tolist(), signs.T, strict=True)
