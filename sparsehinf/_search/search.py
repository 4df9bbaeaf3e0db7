"""The search for few links: rounds of pruning and exchanges, then a polish."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import joblib
import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.grid_path import on_a_grid
from sparsehinf._methods.direct.merit import Merit, Sampler
from sparsehinf._methods.direct.newton import fit
from sparsehinf._methods.method import Iterate, Method
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem
from sparsehinf._search.any_terms import search_any_terms
from sparsehinf._search.exchange import exchange
from sparsehinf._search.incumbent import Incumbent, MoreCases, Trials
from sparsehinf._search.moves import Moves
from sparsehinf._search.prune import prune, truncated
from sparsehinf._search.rescue import Rescues

# Each round's first price on the gain, relative to the start's size. It steers which links stay.
_PRICES = (1.2, 0.15, 0.04, 0.4)
_MOST_WIDENINGS = 40
# From this expense on, which is some 70 states, only restarts pay for exchanges.
_TOO_LARGE_TO_EXCHANGE = 12


@dataclass
class Proposal:
    """An iterate's state. Whoever runs the search sets ``is_accepted`` before the next step.

    The last has no ``phase``, and tells if the work ran out while links were still being dropped.
    """

    rest: Trials[bool]
    phase: str = ""
    is_accepted: bool | None = None
    ran_out: bool = False


@dataclass(frozen=True)
class LinkSearch(Method):
    """Each step proposes a gain on cheaper links, fitted by Newton's method on a grid.

    Terms other than H∞ norms and a decay rate are fitted by BFGS instead.

    It starts from a K within all limits, or from a ``sparser`` one. Work is counted in samples,
    which unlike seconds keep a run repeatable, and ``effort`` multiplies it. Below 1, there are
    no exchanges.
    """

    rng: np.random.Generator
    effort: float = 1
    sparser: Array | None = None

    name = "direct"
    _equilibrated = True

    def start(self, problem: Problem, K: Array, budget: Budget) -> Iterate:
        if (grid := on_a_grid(problem)) is None:
            first = K if self.sparser is None else self.sparser
            trials = search_any_terms(problem, first, self.rng, budget, self.effort)
        else:
            trials = _trials(grid, K, self.rng, budget, self.effort, self.sparser)
        return Iterate(K, state=Proposal(trials))

    def step(self, problem: Problem, iterate: Iterate, budget: Budget) -> Iterate:
        rest = iterate.state.rest
        try:
            K, phase = rest.send(iterate.state.is_accepted)
        except StopIteration as end:
            return Iterate(iterate.K, state=Proposal(rest, ran_out=end.value))
        return Iterate(K, state=Proposal(rest, phase))

    def converged(self, problem: Problem, previous: Iterate, iterate: Iterate) -> bool:
        return not iterate.state.phase


def _trials(
    problem: Problem,
    K: Array,
    rng: np.random.Generator,
    budget: Budget,
    effort: float,
    sparser: Array | None,
) -> Trials[bool]:
    if problem.lead.limit < 1e-30:  # an exact cancellation, inside which no barrier fits
        return False
    expense, parameters = problem.expense, problem.structure.parameters
    to_prune, patience = max(effort, 1) * (4 + 1500 / expense), 150 / expense**0.5
    all_exchanges, before_last_round = max(effort, 1) * 2500 / expense**0.9, 600 / expense**1.5
    with ThreadPoolExecutor(min(joblib.cpu_count(), 8)) as threads:
        sampler = Sampler(problem, K, threads, budget)
        if (start := sampler.sample(parameters(K))) is None:
            raise NumericalTrouble("the loop is too near instability to search for fewer links")
        if sparser is not None and (best := sampler.sample(parameters(sparser))):
            # Its gains were polished, and large gains hide what each link does.
            merit = Merit(_PRICES[1] / (start.size or 1)).with_gap(best, 0.02)
            incumbent, first = Incumbent(sampler, best), fit(sampler, merit, best, 4)
        else:
            incumbent, first = Incumbent(sampler, start), truncated(sampler, start)
        rescues = Rescues(budget)
        polish = min(math.ceil(effort * patience / 3), 30)
        exchanges = effort > 1 or expense < _TOO_LARGE_TO_EXCHANGE
        # Where pruning is all, one exact norm serves both it and the polish.
        at_once = not (exchanges or sampler.has_reserve or problem.gamma_weight)
        for price in _PRICES:
            moves = Moves(sampler, Merit(price / (start.size or 1)), rng, rescues)
            began = sampler.count
            origin, cut_short = first, True
            for _ in range(math.ceil(max(effort, 1) * _MOST_WIDENINGS)):
                try:
                    pruning = prune(moves, incumbent, origin, to_prune, polish * at_once)
                    x, cut_short = yield from incumbent.until_stopped(pruning)
                    # Beyond the work of pruning, another round is more likely to pay.
                    # On a larger plant, an exchange seldom pays unless the first does.
                    in_vain = min(patience, max(sampler.count - began, 85), 400 / expense)
                    in_vain *= int(effort) * exchanges
                    if not cut_short:
                        cut_short = yield from exchange(moves, incumbent, x, in_vain, all_exchanges)
                    break
                except MoreCases:
                    cut_short = True
                    if (again := sampler.sample(incumbent.best.theta)) is None:
                        return True
                    first = origin = incumbent.best = again
            if cut_short or sampler.count > effort * before_last_round:
                break
        if not incumbent.is_polished:
            yield from incumbent.polish(polish)
    return cut_short
