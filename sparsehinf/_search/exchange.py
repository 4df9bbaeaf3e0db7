"""A local search among sets of links that are cheaper than the best."""

import math

import numpy as np

from sparsehinf._methods.direct.merit import Sample
from sparsehinf._methods.direct.newton import fit
from sparsehinf._search.incumbent import Incumbent, Trials
from sparsehinf._search.moves import OVERSHOOT, Moves

_GAP = 0.05
# An exchange is of a random share of the links, between these.
_SHARES = (0.1, 0.3)
# Below so many links, that would be one at a time, which seldom leaves a poor set.
_FEW = 6


def exchange(
    moves: Moves, incumbent: Incumbent, x: Sample, patience: float, allowance: float
) -> Trials[bool]:
    """Go on until ``patience`` samples have brought no success, or tell that work ran out."""
    sampler, lowest_refused = moves.sampler, math.inf
    merit = moves.merit = moves.merit.with_gap(x, _GAP)
    since, end, challenged = sampler.count, sampler.count + allowance, set()
    while sampler.count < since + patience and moves.links(incumbent.best):
        if sampler.count > end:
            return True
        sampler.count += 1
        if incumbent.saving(x) <= 0 and (y := moves.without_one(x, tries=3, noise=0.7)):
            x, lowest_refused = fit(sampler, merit, y, 8), math.inf
        elif (y := _exchanged(moves, x)) and merit(y) < merit(x):
            x = y
        else:
            continue
        links = (x.theta != 0).tobytes()
        hopeful = merit(x) < lowest_refused and x.peak < 1.2 * incumbent.bound
        if incumbent.saving(x) > 0 and hopeful and links not in challenged:
            challenged.add(links)
            if (yield from incumbent.challenge(x, merit, "swap")):
                since = sampler.count
            else:
                lowest_refused = merit(x)
    return False


def _exchanged(moves: Moves, x: Sample) -> Sample | None:
    """Add some links, and drop as many."""
    sampler, merit, count = moves.sampler, moves.merit, moves.links(x)
    added = math.ceil(count * moves.rng.uniform(*_SHARES))
    more = moves.with_more(x, added + (int(moves.rng.integers(3)) if count < _FEW else 0))
    surplus = moves.links(more) - count
    y: Sample | None = moves.without_spare(more, OVERSHOOT * more.peak, surplus, 0.5) or more
    while y and moves.links(y) > count:
        y = moves.without_one(fit(sampler, merit, y, 1), tries=2, noise=0.3)
    if y is None or np.array_equal(y.theta != 0, x.theta != 0):
        return None
    return fit(sampler, merit, y, 8, to_beat=merit(x))
