"""From a dense gain to links of which none can go alone."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sparsehinf._methods.direct.merit import Merit, Sample, Sampler
from sparsehinf._methods.direct.newton import Model, fit
from sparsehinf._numerics.system import Array
from sparsehinf._search.credit import Credit
from sparsehinf._search.incumbent import Incumbent, Trials
from sparsehinf._search.moves import OVERSHOOT, Moves

_GAP = 0.02
# How far above the bound the first batch may take the peak, before the other gains make up for it.
_FIRST_SLACK, _LEAST_SLACK = 0.1, 0.03
# A batch is at most this share of the links.
_BATCH = 0.3
# A barrier's steps lead to better links, but are too slow from so far above the bound, or from
# this expense on, which is some 300 states.
_FAR, _COSTLY = 1.1, 1000
# How far above the bound a batch, or one link, may leave the peak and still be worth more gain.
_NEAR_MISS, _NEAR_MISS_OF_ONE = 1.1, 1.25
# The share of the links that must have gone since the last exact norm, on a small plant.
_WORTH_A_CHECK = 0.2
# A fit that raises the peak does so for the price, which then falls, up to so many times.
_MOST_CUTS = 3
_USUAL_POINTS = 60
# The most that the price times the size of the gain may be once pruning has ended.
_LAST_PRICE = 0.01


def truncated(sampler: Sampler, x: Sample) -> Sample:
    """Keep the links of most effect: five gains to a control, or more if the bound needs them."""
    structure, bound = sampler.problem.structure, sampler.problem.lead.limit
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


def prune(
    moves: Moves, incumbent: Incumbent, x: Sample, patience: float, polish: int = 0
) -> Trials[tuple[Sample, bool]]:
    """Drop links until one is refused, and tell if the work stopped paying before that.

    Links go in thirds on the Hessian's word for as long as that works, then in batches that
    overshoot the bound by a known slack, and last singly, while the `Credit` of ``patience``
    lasts. The price on the gain, and the gap with it, fall only on demand. The end gets so many
    steps of ``polish`` before its exact norm is taken.
    """
    sampler, bound, first_price = moves.sampler, incumbent.bound, moves.merit.price
    trail, by_thirds, refused = [x.theta], True, False
    credit = Credit(patience)
    # Among many narrow peaks a fit is slow and often fails, so links first go without one.
    is_careful = _crowding(sampler, x) > 1
    slack = _GAP if is_careful else _FIRST_SLACK
    far = _FAR if sampler.problem.expense < _COSTLY else 1
    while not refused and (count := moves.links(x)):
        # Thirds and careful batches end by themselves.
        if not (
            by_thirds or is_careful or credit.lasts(count, sampler.count, _crowding(sampler, x))
        ):
            break
        gap = _GAP * max(moves.merit.price / first_price, 0.1) ** 0.5
        merit = moves.merit.with_gap(x, gap)
        # On a crowded grid, the many lower singular values would outweigh the peak.
        merit = moves.merit = replace(merit, mu=merit.mu / _crowding(sampler, x))
        y, batch = None, math.ceil(_BATCH * count)
        if by_thirds := by_thirds and count >= 6:
            y = moves.without_many(x, count // 3)
        elif is_careful:
            y = moves.without_spare(x, bound, batch)
            is_careful = y is not None and y.peak < bound and moves.links(y) == count - batch
            if y and y.peak < bound:
                trail.append((x := y).theta)
                x = yield from _checked_if_due(moves, incumbent, x)
            continue
        elif slack > 1e-3:
            y = moves.without_spare(x, bound * (1 + slack), batch)
            slack = min(slack, max(y.peak / bound - 1, _GAP)) if y and y.peak > bound else slack
        if single := not (by_thirds or y):
            if not credit.covers_one_link():
                break
            y = moves.without_one(x, tries=3, noise=0.0, enough=bound)
        wider = slack if by_thirds else min(2 * slack, OVERSHOOT - 1)
        is_batch = y and not by_thirds and count - moves.links(y) > 1
        if y and is_batch and far < y.peak / bound < OVERSHOOT:
            y, peak = moves.made_up_for(x, y)
            wider = wider if peak is None else max(peak / bound - 1, _LEAST_SLACK)
        elif y and (single or y.peak < bound * OVERSHOOT):
            y, merit = _refitted(moves, x, y, gap), moves.merit
            if y.peak < bound * (_NEAR_MISS_OF_ONE if single else _NEAR_MISS):
                y, merit = incumbent.tightened(y, merit, stages=1 if by_thirds else 3)
        if y and y.peak < bound:
            x, moves.merit, slack = y, merit, wider
            trail.append(x.theta)
            x = yield from _checked_if_due(moves, incumbent, x)
        else:
            by_thirds, slack, refused = False, slack if by_thirds else slack / 3, single
    # The last links go only at large gains.
    moves.merit = replace(
        moves.merit, price=min(moves.merit.price, first_price / 10, _LAST_PRICE / (x.size or 1))
    )
    return (yield from _settled(moves, incumbent, x, trail, polish)), not refused and count > 0


def _settled(
    moves: Moves, incumbent: Incumbent, x: Sample, trail: list[Array], polish: int
) -> Trials[Sample]:
    """Go back along the trail, which ends at x, until the exact norm too meets the bound."""
    sample, has_taken_back = moves.sampler.sample, False
    while incumbent.saving(x) > 0:
        y = incumbent.polished(x, x, moves.merit.fineness, polish) if polish else x
        if (yield from incumbent.challenge(y, moves.merit, "prune")):
            incumbent.is_polished = y is not x
            break
        refused = trail.pop()
        x = (sample(trail[-1]) if trail else None) or incumbent.best
        # The grid now has the peak that it missed, and a few links of the last batch may do.
        if not has_taken_back and (z := sample(refused)) and moves.links(x) > moves.links(z) + 1:
            has_taken_back = True
            if (z := moves.made_up_for(x, z)[0]).peak < incumbent.bound:
                trail.append((x := z).theta)
    return x


def _crowding(sampler: Sampler, x: Sample) -> float:
    """Return how many times more work than usual a large plant's grid makes, or 1."""
    points = max(len(case.grid) for case in x.cases)
    return 1.0 if sampler.is_cheap else max(points / _USUAL_POINTS, 1.0)


def _refitted(moves: Moves, x: Sample, y: Sample, gap: float) -> Sample:
    """Bring the peak of y, which is x without some links, below the bound if a few steps can."""
    sampler, bound = moves.sampler, moves.sampler.problem.lead.limit
    descend = partial(fit, sampler, too_high=(highest := max(1.001 * y.peak, bound)))
    for _ in range(_MOST_CUTS):
        merit, z = moves.merit, y
        if y.peak > 1.03 * bound:
            # A step moves the peak by about the gap.
            z = descend(merit.with_gap(y, 3 * gap), y, 2, enough=1.02 * bound)
        steps, to_beat = 4 * (highest >= z.peak > 0.99 * bound), math.log(1.03 * bound / x.peak)
        z = descend(merit, z, steps, enough=0.99 * bound, to_beat=merit(x) + to_beat)
        if z.peak <= highest:
            return z
        moves.merit = replace(merit, price=merit.price / 4)
    return y


def _checked_if_due(moves: Moves, incumbent: Incumbent, x: Sample) -> Trials[Sample]:
    """Where an exact norm is quick, it shows the progress, and any peak that the grid misses."""
    share = _WORTH_A_CHECK if moves.sampler.is_cheap else 1.0
    incumbent.unchecked = x
    if incumbent.saving(x) > (0 if moves.sampler.has_reserve else share):
        if (yield from incumbent.challenge(x, moves.merit, "prune")):
            return incumbent.best
        if moves.sampler.is_cheap:
            moves.merit = replace(moves.merit, fineness=max(moves.merit.fineness / 2, 0.1))
    return x
