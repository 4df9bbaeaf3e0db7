"""The search for links under any terms: it prunes and exchanges by saliency, and fits by BFGS."""

import math

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem
from sparsehinf._search.fitter import Fit, Fitter
from sparsehinf._search.incumbent import Trials

# Each round's first price on the gain, relative to the start's size. It steers which links stay.
_PRICES = (1.5, 0.3, 0.05, 0.7)
# The share of the links that the first batch may take.
_FIRST_SHARE = 0.6
# Identical subsystems have identical gains, and this much noise chooses among them.
_TIE_BREAK = 0.003
# An exchange is of a random share of the links, between these.
_SHARES = (0.05, 0.3)
# On the smallest plants the search gets so many evaluations. Exchanges give up after this share of
# them in vain, or after so many moves for each link that there could be.
_WORK, _PATIENCE, _MOVES_A_LINK = 4500, 0.1, 2
_MOST_OFFERS, _TRIES, _FEW_LINKS = 8, 3, 30


def search_any_terms(
    problem: Problem, K: Array, rng: np.random.Generator, budget: Budget, effort: float
) -> Trials[bool]:
    """Offer ever cheaper links. Pruning always runs to its end, so the work never runs out."""
    fitter = Fitter(problem, K, budget)
    search, work = _Rounds(fitter, K, rng), int(effort) * _WORK / fitter.expense
    for price in _PRICES:
        began = fitter.evaluations
        if (x := fitter.first(K, price)) is None:
            raise NumericalTrouble("the loop is too near instability to search for fewer links")
        x = yield from search.prune(x)
        pruning = fitter.evaluations - began
        yield from search.exchange(x, work, _PATIENCE * work, effort)
        if fitter.evaluations + pruning > work or not search.cost:
            break
    if (polished := fitter.polished(search.best)) is not search.best:
        yield polished, "polish"
    return False


class _Rounds:
    """``best`` is the cheapest gain that was accepted."""

    def __init__(self, fitter: Fitter, K: Array, rng: np.random.Generator) -> None:
        self.fitter, self.best, self.cost, self._rng = fitter, K, fitter.cost(K), rng
        self._added = np.ones(len(fitter.structure.costs))
        self._tried: set[bytes] = set()

    def prune(self, x: Fit) -> Trials[Fit]:
        """Drop links in batches that shrink with the room left, until none can go alone."""
        fitter, share, trust, trail = self.fitter, _FIRST_SHARE, 1.0, [x]
        while x.links:
            count, room = math.ceil(share * x.links), trust * fitter.room(x)
            theta, gone = fitter.model(x).without(count, room, self._noise(_TIE_BREAK))
            is_batch = len(gone) > 1
            y = fitter.without(x, theta, gone) if is_batch else self._without_one(x, 0.0)
            y = y and fitter.tightened(y, 1 if is_batch else 4)
            # An exact check is slow, but a run that is cut short should have something to show.
            if y and y.peak < 1 and (fitter.has_reserve or fitter.cost(y.K) < self.cost / 3):
                y = yield from self._challenge(y, "prune")
            if y and y.peak < 1:
                trail.append(x := y)
                trust *= 1.5
            elif is_batch:
                share, trust = len(gone) / x.links / 2, trust / 2
            else:
                break
        for x in reversed(trail):
            x = yield from self._challenge(x, "prune")
            if fitter.cost(x.K) >= self.cost:
                break
        return x

    def exchange(self, x: Fit, end: float, patience: float, effort: float) -> Trials[None]:
        """Search among sets of links that are cheaper than the best."""
        fitter, idle, since = self.fitter, 0, self.fitter.evaluations
        most_idle = effort * _MOVES_A_LINK * np.count_nonzero(fitter.structure.costs)
        while fitter.evaluations < min(end, since + patience) and self.cost and idle < most_idle:
            idle, cost = idle + 1, self.cost
            if fitter.cost(x.K) >= cost:
                x = self._without_one(x, 0.5) or x
            elif (y := self._exchanged(x)) and y.merit < x.merit:
                x = y
            else:
                continue
            y = yield from self._challenge(x, "swap")
            if self.cost < cost:
                x, idle, since = y, 0, fitter.evaluations

    def _challenge(self, x: Fit, phase: str) -> Trials[Fit]:
        """Make x the best, if gains on its links are found that every case accepts."""
        for _ in range(_MOST_OFFERS):
            if (
                not self.fitter.cost(x.K) < self.cost
                or (x := self.fitter.tightened(x, 4)).peak >= 1
            ):
                break
            if (yield x.K, phase):
                self.best, self.cost = x.K, self.fitter.cost(x.K)
            elif (y := self.fitter.widened(x)) is None:
                return x._replace(peak=max(x.peak, 1.0))
            else:
                x = y
        return x

    def _without_one(self, x: Fit, noise: float) -> Fit | None:
        """Try the links that the others may make up for, until a peak is below 1."""
        model, prices = self.fitter.model(x), self._noise(noise)
        found: list[Fit] = []
        for _ in range(min(_TRIES, x.links)):
            theta, gone = model.without(1, 0.0, prices)
            prices[gone] = math.inf
            if y := self.fitter.without(x, theta, gone, rescue=not found):
                found.append(y)
                if y.peak < 1 or x.links > _FEW_LINKS:
                    break
        return min(found, key=lambda y: y.merit, default=None)

    def _exchanged(self, x: Fit) -> Fit | None:
        """Add some links, and drop as many. Those that were often added are less likely to be."""
        fitter, count = self.fitter, math.ceil(max(x.links, 1) * self._rng.uniform(*_SHARES))
        promises = fitter.model(x).promises() * self._noise(0.5) / self._added
        chosen = np.argsort(-promises)[: min(count, (promises > 0).sum())]
        self._added[chosen] += 1
        if not len(chosen) or (y := fitter.with_more(x, chosen)) is None:
            return None
        theta, gone = fitter.model(y).without(len(chosen), math.inf, self._noise(0.1))
        self._tried.add(np.flatnonzero(x.kept).tobytes())
        if (links := np.setdiff1d(np.flatnonzero(y.kept), gone).tobytes()) in self._tried:
            return None
        self._tried.add(links)
        return fitter.without(y, theta, gone)

    def _noise(self, spread: float) -> Array:
        return self._rng.lognormal(0, spread, len(self._added))
