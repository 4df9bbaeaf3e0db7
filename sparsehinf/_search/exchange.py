"""Simulated annealing among sets of links that are cheaper than the best."""

import math

from sparsehinf._methods.direct.merit import Sample
from sparsehinf._methods.direct.newton import fit
from sparsehinf._search.incumbent import Incumbent
from sparsehinf._search.moves import Moves

_GAP = 0.05
# Each failure in a row adds this much to the rise in merit that is typically accepted.
_WARMING = 0.01


def exchange(
    moves: Moves, incumbent: Incumbent, x: Sample, patience: float, allowance: float
) -> bool:
    """Go on until ``patience`` samples have brought no success, or tell that work ran out."""
    sampler, failures, lowest_refused = moves.sampler, 0, math.inf
    merit = moves.merit = moves.merit.with_gap(x, _GAP)
    since, end, challenged = sampler.count, sampler.count + allowance, set()
    while sampler.count < since + patience and moves.links(incumbent.best):
        if sampler.count > end:
            return True
        sampler.count += 1
        if incumbent.saving(x) <= 0 and (y := moves.without_one(x, merit, tries=4, noise=0.7)):
            x, lowest_refused = fit(sampler, merit, y, 8), math.inf
        else:
            to_beat = merit(x) + _WARMING * failures * moves.rng.exponential()
            if (y := _exchanged(moves, x, to_beat)) is None or merit(y) > to_beat:
                failures += 1
                continue
            x = y
        failures, links = 0, (x.theta != 0).tobytes()
        hopeful = merit(x) < lowest_refused and x.peak < 1.2 * incumbent.bound
        if incumbent.saving(x) > 0 and hopeful and links not in challenged:
            challenged.add(links)
            if incumbent.challenge(x, merit, "swap"):
                since = sampler.count
            else:
                lowest_refused = merit(x)
    return False


def _exchanged(moves: Moves, x: Sample, to_beat: float) -> Sample | None:
    # Dropping first shows best what is missing, but only adding first can keep stability.
    sampler, merit = moves.sampler, moves.merit
    if moves.rng.random() < 0.7 and (y := moves.without_one(x, merit, tries=1, noise=1.5)):
        return moves.with_one(fit(sampler, merit, y, 1), x, 8, to_beat)
    y = moves.without_one(moves.with_one(x, x, 2), merit, tries=4, noise=0.7, among=x)
    return y and fit(sampler, merit, y, 8, to_beat=to_beat)
