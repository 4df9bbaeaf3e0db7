"""Which signs of small errors in the gains are likely to do most harm.

To first order, the errors Δ change the response by U Δ V. In the closed loop's modal form, a
power iteration then seeks the worst signs and directions at all frequencies at once.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from sparsehinf._numerics import lattice
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array, Loop, System, growth_rates

_STARTS, _ITERATIONS, _RANDOM = 2, 10, 4
# Once errors move a pole by this share of its margin, the first order no longer holds.
_SENSITIVE = 0.1


def nominated(
    channels: System, loop: Loop, K: Array, effects: csr_array, gamma: float, budget: Budget
) -> list[tuple[float, Array]]:
    """Return signs, each with a generous guess at the norm under them.

    ``effects`` has a row for each error, with the share by which it changes each nonzero of K.
    """
    rng, (i, j), n = np.random.default_rng(0), np.nonzero(K), len(loop.A)
    # A nudge gives a repeated pole its eigenvectors.
    nudged = loop.A + 1e-12 * np.abs(loop.A).max() * rng.normal(size=(n, n))
    poles, V = budget.awaited(np.linalg.eig, nudged)
    margins = np.abs(growth_rates(poles, loop.discrete))
    B, G = (np.linalg.solve(V, M) for M in (channels.B, loop.G))
    C, Cy, k = loop.C @ V, channels.Cy @ V, K[i, j][:, None]

    shifts = effects @ (k * B.T[i] * Cy[j] / (poles if loop.discrete else 1))
    moved = np.nan_to_num(np.abs(shifts).sum(0) / margins)
    found = []
    for pole in np.flatnonzero((moved > _SENSITIVE) & (poles.imag >= 0)):
        outward, along = shifts[:, pole].real, shifts[:, pole].imag
        hope = gamma * (1 + 2 * np.abs(outward).sum() / margins[pole])
        # A pair of poles may split, whichever way it is pushed.
        others = [along, -along, -outward] if moved[pole] > 2 * _SENSITIVE else []
        doubt = gamma * (1 + min(2 * moved[pole], 1))
        found += [(hope, outward), *((doubt, signs) for signs in others)]
    if moved.max() > 2 * _SENSITIVE:
        doubt = gamma * (1 + min(moved.max(), 0.9))
        found += [(doubt, signs) for signs in rng.normal(size=(_RANDOM, effects.shape[0]))]

    stable = poles - 2 * np.maximum(poles.real, 0) * (not loop.discrete)
    grid = lattice.weighted(lattice.log_poles(stable, loop.discrete), 1.0, None, np.zeros(0))[0]
    w = np.tile(np.exp(np.clip(grid, -200, 200)), _STARTS)
    modes = 1 / ((np.exp(2j * np.arctan(w)) if loop.discrete else 1j * w) - poles[:, None])
    into_u, into_y = (
        csr_array((np.ones(len(i)), (line, np.arange(len(i)))), shape=(size, len(i)))
        for line, size in zip((i, j), K.shape, strict=True)
    )
    d = rng.normal(size=(G.shape[1], 2 * len(w))).view(complex)
    signs = rng.choice([-1.0, 1.0], (effects.shape[0], len(w)))
    for _ in range(_ITERATIONS):
        budget.check()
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
    return [*found, *zip(hopes.tolist(), signs.T, strict=True)]
