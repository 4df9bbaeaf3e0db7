"""A bound on the number of links or groups, from the fewest actuators and sensors and the rank."""

import math
from functools import cached_property, partial

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.necessity import Necessity
from sparsehinf._request.request import Request
from sparsehinf._search.cuts import Cuts


class Counts:
    """``sides`` holds the cuts on the actuators, and those on the sensors.

    One link or group brings at most so many of each as ``spans`` tells.
    """

    def __init__(self, request: Request, reached: float, budget: Budget) -> None:
        rules, self.necessity = request.link_rules, Necessity(request, reached)
        allowed, charged, self.count = rules.pattern & (rules.limit > 0), rules.charged, rules.count
        u, y = (np.asarray(allowed.any(axis)) for axis in (1, 0))
        free, needs = allowed & ~charged, self.necessity
        tests = (
            partial(needs.is_refuted, y=y, budget=budget),
            partial(needs.is_refuted, u, budget=budget),
        )
        self.sides = [
            Cuts(
                tests[k],
                partial(needs.grown, k, own),
                own,
                np.asarray(free.any(1 - k)),
                needs.expense,
            )
            for k, own in enumerate((u, y))
        ]
        pairs = (np.unique(np.c_[rules.groups[charged], k], axis=0) for k in np.nonzero(charged))
        self.spans = [int(np.unique(p[:, 0], return_counts=True)[1].max(initial=1)) for p in pairs]

    def search(self, pattern: Array, work: float, budget: Budget) -> None:
        """Raise the bound with this much work on each side, given the links of a solution."""
        for k in (0, 1):
            if k in self.worth_a_search(pattern):
                passing = [pattern.any(1 - k)]
                for chosen in self.sides[k].candidates(lambda own=passing: own[-1], work, budget):  # type: ignore[misc]
                    passing.append(chosen)

    @cached_property
    def rank(self) -> int:
        """The least rank of the links that count."""
        return self.necessity.least_rank() - min(int(side.free.sum()) for side in self.sides)

    @property
    def bounds(self) -> list[int]:
        """What the actuators, the sensors and the rank each prove."""
        needs = [*(side.bound for side in self.sides), self.rank]
        spans = [*self.spans, min(self.spans)]
        return [max(math.ceil(need / span), 0) for need, span in zip(needs, spans, strict=True)]

    def worth_a_search(self, pattern: Array) -> list[int]:
        """Return the sides on which a bound could beat the one in hand."""
        used = (pattern.any(1 - k) & side.charged for k, side in enumerate(self.sides))
        hopes = [math.ceil(own.sum() / span) for own, span in zip(used, self.spans, strict=True)]
        return [k for k in (0, 1) if hopes[k] > max(self.bounds)]

    @property
    def cuts(self) -> Array:
        """A row for each cut, with a column for each control and then for each measurement."""
        u, y = (side.cuts for side in self.sides)
        return np.vstack(
            [np.pad(u, ((0, 0), (0, y.shape[1]))), np.pad(y, ((0, 0), (u.shape[1], 0)))]
        )

    def adopt(self, cuts: Array, budget: Budget) -> None:
        for side, own in zip(self.sides, np.hsplit(cuts, [len(self.sides[0].free)]), strict=True):
            side.cuts = own
            side.least(budget)
