"""Errors in the gains, and the search for the corner at which they do most harm."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby, product

import numpy as np
from scipy.sparse import csr_array

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.corners import nominated
from sparsehinf._numerics.system import MANY_STATES, Array
from sparsehinf._request.case import Case, is_same_gain
from sparsehinf._request.requirements.gamma_bound import NormTerm
from sparsehinf._request.requirements.requirement import Term

Ranked = list[tuple[float, Case]]

# A corner is worth an exact norm if it may beat the worst so far by this factor.
_WORTH_A_NORM = 1.02
_MOST_CLIMBS = 6
# For other terms: so many cases are searched, for so many steps while each gains this factor. Up to
# so many errors, every corner is tried.
_FEW, _WORTH_A_CLIMB = 3, 1.001
_NORM = NormTerm()


@dataclass(frozen=True, eq=False)
class GainError:
    """Independent errors of up to ``tolerance``, under which every value counts ``weight`` times.

    ``sources`` stacks two arrays shaped like K. They number the errors that multiply each entry,
    with 0 for none.
    """

    tolerance: float
    sources: Array
    weight: float = 1.0
    _latest: dict[Term, tuple[Array, Ranked]] = field(default_factory=dict, init=False, repr=False)

    def corners(self, term: Term, cases: Iterable[Case], K: Array, budget: Budget) -> Ranked:
        """Return the corners that were tried around these cases, with a term's values there."""
        term, cases = _NORM if isinstance(term, NormTerm) else term, list(cases)
        if term in self._latest and is_same_gain(K, self._latest[term][0]):
            return self._latest[term][1]
        if term is _NORM:
            # Plants with bounds of their own each have a worst corner.
            by_bound = groupby(
                sorted(cases, key=lambda case: case.weight), lambda case: case.weight
            )
            found = [each for _, some in by_bound for each in self._searched(list(some), K, budget)]
        else:
            # The search for the highest norm is also the one for an unstable loop.
            worst = max(
                self.corners(_NORM, cases, K, budget), key=lambda each: each[0], default=None
            )
            found = [worst] if worst and worst[0] == math.inf else []
            for part in () if found else term.parts:
                corners = self._climbed(part, cases, K, worst and worst[1], budget)
                found += [(term.value(corner, K, budget), corner) for corner in corners]
        self._latest[term] = K.copy(), found
        return found

    def _climbed(
        self, term: Term, cases: list[Case], K: Array, suspect: Case | None, budget: Budget
    ) -> list[Case]:
        """Return a term's few worst corners: of all if they are few, or else by its slopes."""
        values = {case: term.value(case, K, budget) for case in cases}
        tried: dict[tuple[Case, bytes], tuple[float, Case]] = {}
        for case in sorted(cases, key=lambda case: -values[case])[:_FEW]:
            if not (values[case] < math.inf and (own := case.multiplier * K).any()):
                continue
            used, effects = self._effects(own)

            def uphill(at: Case, effects: csr_array = effects, own: Array = own) -> Array:
                return np.where(
                    effects @ (term.log_slope(at, K, budget) * K)[own != 0] < 0, -1.0, 1.0
                )

            is_few = np.count_nonzero(used) <= _FEW
            if is_few:
                starts = list(np.array([*product(*([1.0, -1.0] if k else [1.0] for k in used))]))
            else:
                starts = [uphill(at) for at in (case, suspect) if at]
                # At an optimum the slopes vanish, or point to one of several ties.
                starts += [-starts[0], np.ones(len(used)), -np.ones(len(used))]
            for signs in starts:
                height = 0.0
                for _ in range(1 if is_few else _FEW):
                    if (key := (case, signs.tobytes())) in tried:
                        break
                    before, corner = height, self._corner(case, used, signs)
                    tried[key] = (height := term.value(corner, K, budget)), corner
                    if (
                        is_few
                        or not _WORTH_A_CLIMB * max(before, values[case] * self.weight)
                        < height
                        < math.inf
                    ):
                        break
                    signs = uphill(corner)
        return [corner for _, corner in sorted(tried.values(), key=lambda each: -each[0])[:_FEW]]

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
        norms = int(np.clip(2e6 / (n := cases[0].system.nstates) ** 2.5, 3, 40))
        # Where the errors only get an allowance, its corners are climbed but not proved.
        tol = math.inf if n > MANY_STATES and self.weight < 1 else 1e-10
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
                height = case.weight * corner.peak(K, budget, tol).gamma
                tried[key], worst = (self.weight * height, corner), max(worst, height)
                if height == math.inf:
                    break
                slopes = effects @ (corner.log_slope(K, budget, tol) * K)[case.multiplier * K != 0]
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
        weight, multiplier = case.weight * self.weight, case.multiplier * factors
        return Case(case.system, multiplier, weight, case.position, factors, self.weight)
