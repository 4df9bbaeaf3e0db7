"""Errors in the gains, and the search for the corner at which they do most harm."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from scipy.sparse import csr_array

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.corners import nominated
from sparsehinf._numerics.system import Array
from sparsehinf._request.case import Case, is_same_gain

Ranked = list[tuple[float, Case]]

# A corner is worth an exact norm if it may beat the worst so far by this factor.
_WORTH_A_NORM = 1.02
_MOST_CLIMBS = 6


@dataclass(frozen=True, eq=False)
class GainError:
    """Independent errors of up to ``tolerance``, under which the norm counts ``weight`` times.

    ``sources`` stacks two arrays shaped like K. They number the errors that multiply each entry,
    with 0 for none.
    """

    tolerance: float
    sources: Array
    weight: float = 1.0
    _latest: list[tuple[Array, Ranked]] = field(default_factory=list, init=False, repr=False)

    def corners(self, cases: Iterable[Case], K: Array, budget: Budget) -> Ranked:
        """Return the corners that were tried around these cases, with their weighted norms."""
        for known, found in self._latest:
            if is_same_gain(K, known):
                return found
        # Plants with bounds of their own each have a worst corner.
        by_bound = groupby(sorted(cases, key=lambda case: case.weight), lambda case: case.weight)
        found = [corner for _, some in by_bound for corner in self._searched(list(some), K, budget)]
        self._latest[:] = [(K.copy(), found)]
        return found

    def _searched(self, cases: list[Case], K: Array, budget: Budget) -> Ranked:
        heights = [case.peak(K, budget).gamma for case in cases]
        hopes = [
            (case.weight * hope, case, used, effects, signs)
            for case, gamma in zip(cases, heights, strict=True)
            if max(heights) < math.inf and (own := case.multiplier * K).any()
            for used, effects in [self._effects(own)]
            for at in [case.at(K)]
            for hope, signs in nominated(at.channels, at.loop, own, effects, gamma, budget)
        ]
        hopes.sort(key=lambda each: -each[0])
        # A large plant can afford few norms.
        norms = int(np.clip(2e6 / cases[0].system.nstates ** 2.5, 3, 40))
        tried: dict[tuple[Case, bytes], tuple[float, Case]] = {}
        worst = 0.0
        for hope, case, used, effects, slopes in hopes:
            for _ in range(_MOST_CLIMBS):
                signs = np.where(slopes < 0, -1.0, 1.0)
                if hope < _WORTH_A_NORM * worst or len(tried) >= norms or worst == math.inf:
                    break
                if (key := (case, signs.tobytes())) in tried:
                    break
                corner = self._corner(case, used, signs)
                height = case.weight * corner.peak(K, budget).gamma
                tried[key], worst = (self.weight * height, corner), max(worst, height)
                if height == math.inf:
                    break
                slopes = effects @ (corner.log_slope(K, budget) * K)[case.multiplier * K != 0]
                hope = height * (1 + 2 * (np.abs(slopes) - slopes * signs).sum())
        return list(tried.values())

    def _effects(self, K: Array) -> tuple[Array, csr_array]:
        """Return the errors that act on K, and by what share each changes each of its nonzeros."""
        sources = self.sources[:, K != 0]
        used, rows = np.unique(sources.ravel(), return_inverse=True)
        places = rows, np.indices(sources.shape)[1].ravel()
        return used, csr_array((self.tolerance * (sources.ravel() > 0), places))

    def _corner(self, case: Case, used: Array, signs: Array) -> Case:
        errors = np.full(int(self.sources.max()) + 1, self.tolerance)
        errors[used] *= signs
        factors = (1 + errors[self.sources] * (self.sources > 0)).prod(0)
        return Case(case.system, case.multiplier * factors, case.weight * self.weight, True)
