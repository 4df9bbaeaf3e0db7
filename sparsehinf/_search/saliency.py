"""What dropping or adding a link does to a merit, on a quadratic model from the terms' factors."""

import math

import numpy as np
from scipy.linalg import blas

from sparsehinf._controllers.structure import Structure
from sparsehinf._methods.direct.descent import Derivatives
from sparsehinf._methods.direct.hessian import Factor, kronecker_block
from sparsehinf._numerics.system import Array

# The Hessian is kept in diagonal blocks of whole rows of K, each with about this many θᵢ.
_BLOCK = 60
# The share of the diagonal that is added, since the model's flattest directions are its worst.
_DOUBT = 1e-3


class Saliency:
    """The model about a fitted θ, whose ``kept`` links are present."""

    def __init__(self, structure: Structure, theta: Array, kept: Array, at: Derivatives) -> None:
        self._structure, self._theta, self._kept, self._at = (
            structure,
            theta.copy(),
            kept.copy(),
            at,
        )
        self._factors: list[Factor] = at.factors()

    def promises(self) -> Array:
        """Estimate what each absent link would gain, once the gains of its rows have followed."""
        structure, at = self._structure, self._at
        present, stiffness = structure.spread(structure.free(self._kept)), at.stiffness + 1e-300
        for i, own in enumerate(present):
            rows = ((U[i, i], V, np.broadcast_to(m, present.shape)[i]) for U, V, m in self._factors)
            H = sum((u * V * np.outer(m, m) for u, V, m in rows), np.diag(stiffness[i]))
            H += np.diag(_DOUBT * H.diagonal())
            shared = np.linalg.solve(H[np.ix_(own, own)], H[own])
            stiffness[i] = np.maximum(
                H.diagonal() - (H[own] * shared).sum(0), _DOUBT * H.diagonal()
            )
        slopes = structure.pulled_back(at.by_K)
        blocked = np.where(slopes > 0, structure.lower, structure.upper) == 0
        gains = slopes**2 * ~blocked / structure.pulled_back_diagonal(stiffness) / 2
        absent = ~self._kept & (structure.costs > 0)
        return np.where(absent, structure.link_sums(gains) / (structure.costs + 1e-300), -1.0)

    def without(self, count: int, room: float, prices: Array) -> tuple[Array, Array]:
        """Drop up to ``count`` links in turn, while the loss stays within ``room``; at least one.

        The least loss times its price goes first. Return θ, in which the other gains make up for
        the losses, and the links that went.
        """
        structure, theta = self._structure, self._theta.copy()
        gone: list[int] = []
        blocks = self._blocks(theta)
        losses, holders = np.zeros(len(prices)), [[] for _ in prices]  # type: ignore[var-annotated]
        for block in blocks:
            losses[block.names] += block.losses
            for link in block.names.tolist():
                holders[link].append(block)
        prices = np.where(self._kept, prices / (structure.costs + 1e-300), math.inf)
        losses[~self._kept] = math.inf
        for _ in range(min(count, self._kept.sum())):
            link = int(((losses + 1e-200) * prices).argmin())
            if (room := room - losses[link]) < 0 and gone:
                break
            for block in holders[link]:
                losses[block.names] -= block.losses
                block.drop(link)
                losses[block.names] += block.losses
            losses[link] = math.inf
            gone.append(link)
        for block in blocks:
            theta[block.members] = block.theta
        return np.clip(theta, structure.lower, structure.upper), np.array(gone, int)

    def _blocks(self, theta: Array) -> list["_Block"]:
        structure, at, free = self._structure, self._at, self._structure.free(self._kept)
        rows = np.zeros(len(structure), int)
        rows[structure.owners] = structure.entries // structure.K0.shape[1]
        before = np.cumsum(counts := np.bincount(rows[free], minlength=len(structure.K0))) - counts
        numbers, blocks = (before // _BLOCK)[rows], []
        for members in (free & (numbers == k) for k in np.unique(numbers[free])):
            part = structure.restricted(members)
            H = kronecker_block(part.entries, self._factors, structure.K0.shape)
            H += np.diag(_DOUBT * H.diagonal() + at.stiffness.flat[part.entries] + 1e-300)
            blocks.append(_Block(members, theta[members], part.links, part.pulled_back_hessian(H)))
        return blocks


class _Block:
    """Some θᵢ, with the inverse of their Hessian as links are held at zero.

    ``names`` are its links, and ``losses`` what each would cost here.
    """

    def __init__(self, members: Array, theta: Array, links: Array, hessian: Array) -> None:
        self.members, self.theta, self._links = members, theta, links
        units = hessian.diagonal() ** -0.5
        self._inverse = np.linalg.inv(hessian * units * units[:, None]) * units * units[:, None]
        self.names, self._places, sizes = np.unique(links, return_inverse=True, return_counts=True)
        self._several = {k: np.flatnonzero(self._places == k) for k in np.flatnonzero(sizes > 1)}
        self._weigh()

    def _weigh(self) -> None:
        alone = self.theta**2 / np.maximum(self._inverse.diagonal(), 1e-300) / 2
        self.losses = np.bincount(self._places, alone)
        for k, own in self._several.items():
            if (theta := self.theta[own]).any():
                self.losses[k] = (
                    abs(theta @ np.linalg.solve(self._inverse[np.ix_(own, own)], theta)) / 2
                )

    def drop(self, link: int) -> None:
        for i in np.flatnonzero(self._links == link):
            row = self._inverse[i].copy()
            self.theta -= self.theta[i] * row / row[i]
            blas.dger(-1 / row[i], row, row, a=self._inverse.T, overwrite_a=True)
            self.theta[i] = self._inverse[i] = self._inverse[:, i] = 0
        self._weigh()
