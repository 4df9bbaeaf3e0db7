"""From a dense gain to links of which none can go alone."""

import math
from dataclasses import replace

import numpy as np

from sparsehinf._methods.direct.merit import Merit, Sample, Sampler
from sparsehinf._methods.direct.newton import Model, fit
from sparsehinf._search.incumbent import Incumbent
from sparsehinf._search.moves import Moves

_GAP = 0.02
# Ranked at a gap this many times narrower, only the highest peaks count, so other links go.
_NARROWER = 7
# How far above the bound a batch, or one link, may leave the peak and still be worth more gain.
_NEAR_MISS, _NEAR_MISS_OF_ONE = 1.06, 1.25


def truncated(sampler: Sampler, x: Sample) -> Sample:
    """Keep the links of most effect: five gains to a control, or more if the bound needs them."""
    structure, bound = sampler.problem.structure, sampler.problem.gamma_bound
    keep, merit = max(5 * len(structure.K0), 100), Merit(0.1 / (x.size or 1)).with_gap(x, _GAP)
    if np.count_nonzero(x.theta) <= 2 * keep:
        return x
    survey = Model(sampler, merit, x, np.zeros(len(structure), bool), survey=True)
    effects = structure.link_sums(survey.stiffness * x.theta**2) / structure.costs
    order = np.argsort(-np.where(structure.kept(x.theta), effects, 0))
    gains_so_far = np.cumsum(np.bincount(structure.links)[order])[np.argsort(order)]
    while keep < np.count_nonzero(x.theta):
        y = sampler.sample(x.theta * structure.free(gains_so_far <= keep))
        if y and bound <= y.peak < 1.5 * bound:
            y = fit(sampler, merit, y, 8, enough=bound)
        if y and y.peak < bound:
            return y
        keep *= 2
    return x


def prune(moves: Moves, incumbent: Incumbent, x: Sample, allowance: float) -> tuple[Sample, bool]:
    """Drop links in batches that grow while they succeed, and tell if the work ran out.

    Each halving of the links may take ``allowance`` samples. The price on the gain, and the
    gap with it, fall only when the bound asks for it.
    """
    sampler, bound, first_price = moves.sampler, incumbent.bound, moves.merit.price
    trail, began, first_count = [x.theta], sampler.count, moves.links(x)
    batch, narrow, refusals, is_large = math.inf, False, 0, sampler.problem.system.nstates > 50
    while refusals < 2 and (count := moves.links(x)):
        if sampler.count - began > allowance * max(math.log2(first_count / count), 1):
            break
        gap, batch = _GAP * max(moves.merit.price / first_price, 0.1) ** 0.5, min(batch, count / 3)
        merit = moves.merit = moves.merit.with_gap(x, gap)
        ranking = merit.with_gap(x, gap / _NARROWER) if narrow else merit
        if single := batch < 2:
            y = moves.without_one(x, ranking, tries=4, noise=0.0, enough=bound)
        else:
            y = moves.without_many(x, ranking, int(batch))
        if y and y.peak > 0.97 * bound:
            steps, to_beat = 1 if y.peak < bound else 4, merit(x) + math.log(1.03 * bound / x.peak)
            before, y = y.peak, fit(sampler, merit, y, steps, enough=0.97 * bound, to_beat=to_beat)
            if y.peak > max(1.001 * before, bound) and merit.price > 1e-6 * first_price:
                moves.merit = replace(merit, price=merit.price / 4)  # it is the price that fails
                continue
        if y and y.peak < bound * (_NEAR_MISS_OF_ONE if single else _NEAR_MISS):
            y, merit = incumbent.tightened(y, merit, stages=3 if single else 1)
        if y and y.peak < bound:
            x, moves.merit, batch, refusals = y, merit, 1.5 * max(batch, 1), 0
            trail.append(x.theta)
            # An exact norm can be dear, but a run that is cut short should have something to show.
            due = incumbent.saving(x) > (0.7 if is_large else 0)
            if due and incumbent.challenge(x, merit, "prune"):
                x = incumbent.best
            elif due and not is_large:
                moves.merit = replace(merit, fineness=max(merit.fineness / 2, 0.1))
        else:
            batch, narrow, refusals = batch / 2.5, not narrow, refusals + single
    # The last links go only at large gains.
    moves.merit = replace(moves.merit, price=min(moves.merit.price, first_price / 10))
    while incumbent.saving(x) > 0 and not incumbent.challenge(x, moves.merit, "prune"):
        trail.pop()
        x = (sampler.sample(trail[-1]) if trail else None) or incumbent.best
    return x, refusals < 2 and count > 0
