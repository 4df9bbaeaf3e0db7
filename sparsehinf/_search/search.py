"""The search for few links: rounds of pruning and exchanges, then a polish."""

import math
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.merit import Merit, Sampler
from sparsehinf._methods.direct.newton import fit
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Problem
from sparsehinf._search.exchange import exchange
from sparsehinf._search.incumbent import Incumbent, MoreCases, Offer
from sparsehinf._search.moves import Moves
from sparsehinf._search.prune import prune, truncated

# Each round's first price on the gain, relative to the start's size. It steers which links stay.
_PRICES = (1.2, 0.15, 0.04, 0.4)
_MOST_WIDENINGS = 40


def search_links(
    problem: Problem,
    K: Array,
    offer: Offer,
    rng: np.random.Generator,
    budget: Budget,
    effort: float = 1,
    sparser: Array | None = None,
) -> bool:
    """Offer gains on ever cheaper links, from a K that meets the bound, or a ``sparser`` one.

    Return True if the work ran out while links were still going. Work is counted in samples,
    which unlike seconds keep a run repeatable, and ``effort`` multiplies it. Below 1, there are
    no exchanges.
    """
    if problem.gamma_bound < 1e-30:  # an exact cancellation, inside which no barrier fits
        return False
    expense, parameters = problem.expense, problem.structure.parameters
    a_halving, patience = max(effort, 1) * (14 + 1000 / expense), 150 / expense**0.5
    all_exchanges, before_last_round = max(effort, 1) * 2500 / expense**0.9, 600 / expense**1.5
    with ThreadPoolExecutor(min(joblib.cpu_count(), 8)) as threads:
        sampler = Sampler(problem, K, threads, budget)
        if (start := sampler.sample(parameters(K))) is None:
            raise NumericalTrouble("the loop is too near instability to search for fewer links")
        if sparser is not None and (best := sampler.sample(parameters(sparser))):
            # Its gains were polished, and large gains hide what each link does.
            merit = Merit(_PRICES[1] / (start.size or 1)).with_gap(best, 0.02)
            incumbent, first = Incumbent(sampler, best, offer), fit(sampler, merit, best, 4)
        else:
            incumbent, first = Incumbent(sampler, start, offer), truncated(sampler, start)
        for price in _PRICES:
            moves, began = Moves(sampler, Merit(price / (start.size or 1)), rng), sampler.count
            origin, cut_short = first, True
            for _ in range(math.ceil(max(effort, 1) * _MOST_WIDENINGS)):
                try:
                    x, ran_out = prune(moves, incumbent, origin, a_halving)
                    # Beyond the work of pruning, another round is more likely to pay.
                    # On a large plant, an exchange seldom pays unless the first does.
                    in_vain = min(patience, max(sampler.count - began, 85), 400 / expense)
                    in_vain *= int(effort)
                    cut_short = ran_out or exchange(moves, incumbent, x, in_vain, all_exchanges)
                    break
                except MoreCases:
                    if (again := sampler.sample(incumbent.best.theta)) is None:
                        return True
                    first = origin = incumbent.best = again
            if cut_short or sampler.count > effort * before_last_round:
                break
        incumbent.polish(steps=min(math.ceil(effort * patience / 3), 30))
    return cut_short
