"""A state feedback for a large network, which meets a level with each control's nearest links.

The Riccati gain is optimal for |z|² plus ε·|x|². A change ΔK adds ΔKᵀRΔK to that equation, so its
solution still proves the level as long as this stays below ε, and small entries can go at once.
"""

import math

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.doubling import stabilising_solution
from sparsehinf._numerics.riccati import Game
from sparsehinf._numerics.system import Array, System, spectral_norm

# Each try aims at a share of the bound, with this √ε.
_TRIES = ((0.8, 1.0), (0.85, 0.1), (0.99, 0.01))


def local_gain(
    system: System, bound: float, worth: Array, fewest: int, budget: Budget
) -> Array | None:
    """Keep at least the ``fewest`` entries that are largest for their ``worth``; 0 rules one out.

    The plant should be equilibrated. None means only that this short cut failed.
    """
    direct = spectral_norm(system.H)
    for share, root in _TRIES:
        level = direct + share * (bound - direct)
        game = Game(system, level, epsilon := (root * min(level, 1.0)) ** 2)
        if (X := stabilising_solution(game.hamiltonian()[0], budget)) is None:
            continue
        K = game.gain(X)
        R = np.linalg.cholesky(game.curvature(X)[: len(K), : len(K)])
        ranks = np.argsort(np.argsort(-np.abs(K * worth), axis=None)).reshape(K.shape)
        count, allowed = fewest, np.count_nonzero(worth)
        while True:
            budget.check()
            kept = (ranks < count) & (worth > 0)
            change = R.T @ (K * ~kept)
            if np.linalg.eigvalsh(change @ change.T)[-1] < epsilon:
                return K * kept
            if count >= allowed:
                return None
            count = math.ceil(1.6 * count)
    return None
