"""The stage that goes on until the count meets its bound, or the work runs out."""

from functools import partial
from itertools import islice

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.centralized import gain_at, h2_gain
from sparsehinf._numerics.system import Array
from sparsehinf._request.necessity import only
from sparsehinf._search.counts import Counts
from sparsehinf._solve.journal import Journal, Optimise
from sparsehinf._solve.lead_up import on_pattern
from sparsehinf._solve.sparsify import sparsify
from sparsehinf._solve.status import Status

# The work for the cuts, in tests of a small plant, where they decide the count and where they only
# bound it. A set that Riccati equations give no gain for takes a design, of which there are few.
_DECIDING, _BOUNDING, _MOST_DESIGNS = 6000, 600, 6
_MORE_SEARCHES = 3
# Within a budget, the cuts get this much work to find better actuators.
_EXCHANGING = 1500
# The Riccati gain aims at these shares of the bound, of which the lowest gives the largest gain.
_LEVELS = (0.99, 0.999, 0.99999)
# Where the level is to be minimised, these come first.
_LOWER_LEVELS = (0.8, 0.9, 0.95, 0.98)


def close_the_gap(journal: Journal, optimise: Optimise, budget: Budget) -> None:
    counts, first = Counts(journal.task.request, journal.bound, budget), journal.incumbent
    try:
        if min(counts.spans) == 1 < max(counts.spans):  # each group is an actuator, or a sensor
            _choose(journal, counts, counts.spans.index(1), optimise, budget)
        counts.search(_pattern(journal, counts), _BOUNDING, budget)
    finally:
        journal.cuts = counts.cuts
    budget.check()
    is_open = counts.count(_pattern(journal, counts)) > max(counts.bounds)
    if journal.status == Status.WORK_LIMIT and not is_open:
        journal.status = Status.CONVERGED
    if is_open and max(counts.spans) == 1:
        sparsify(journal, budget, more=_MORE_SEARCHES)
    elif journal.incumbent is not first:  # only a polish is left
        sparsify(journal, budget, journal.incumbent.gain, is_brief=True)


def exchange_actuators(journal: Journal, most: int, better: float, budget: Budget) -> None:
    """Look for other sets of so many actuators that do ``better`` by a factor."""
    task, known = journal.task, None
    while task.is_plain and task.plants[0].is_state_feedback and budget.seconds_left > 0:
        counts = Counts(task.request, better * journal.incumbent.level, budget)
        if not (counts.spans[0] == 1 < counts.spans[1] and counts.necessity.limits):
            return
        side, best = counts.sides[0], journal.incumbent
        if known:  # a cut holds at every lower level too
            side.cuts, side.work = known.cuts, known.work
        known, used = side, partial(_actuators, journal)
        sets = side.candidates(used, _EXCHANGING, budget, most)
        for chosen in islice(sets, _MOST_DESIGNS):
            if _by_riccati(journal, counts, chosen | side.free, budget):
                break
            side.give_up(chosen)
        if not journal.incumbent.level < better * best.level:
            return


def _actuators(journal: Journal) -> Array:
    return np.asarray(journal.task.controller(journal.incumbent.gain).pattern.any(1))


def _pattern(journal: Journal, counts: Counts) -> Array:
    """Return the best gain's links, and show their count beside its bound."""
    pattern = journal.task.controller(journal.incumbent.gain).pattern
    journal.bar.set_postfix_str(f"count={counts.count(pattern)}, bound={max(counts.bounds)}")
    return pattern


def _choose(journal: Journal, counts: Counts, k: int, optimise: Optimise, budget: Budget) -> None:
    """Find cuts on the actuators, or for k = 1 the sensors, and design for the sets that pass."""
    side, designs = counts.sides[k], _MOST_DESIGNS

    def best() -> Array:
        return np.asarray(_pattern(journal, counts).any(1 - k))

    for chosen in side.candidates(best, _DECIDING, budget):
        before, mask = journal.incumbent, np.expand_dims(chosen | side.free, 1 - k)
        if k or not _by_riccati(journal, counts, mask[:, 0], budget):
            if not designs:
                return
            on_pattern(journal, mask, optimise, budget)
            designs -= 1
        if journal.task.link_cost(journal.incumbent.gain) >= journal.task.link_cost(before.gain):
            side.give_up(chosen)


def _by_riccati(journal: Journal, counts: Counts, u: Array, budget: Budget) -> bool:
    """Offer the state feedback that meets a limit with these actuators. Tell if it was taken."""
    task = journal.task
    if not (task.is_plain and task.plants[0].is_state_feedback and u.any()):
        return False
    for scaling, level, is_h2 in counts.necessity.limits:
        if scaling.system.nstates != task.plants[0].nstates:
            continue
        s, K = only(scaling.system, u, np.ones(scaling.system.nstates, bool)), 0 * scaling.gain
        decay = task.asked.decay / scaling.rate
        shares = _LOWER_LEVELS * bool(task.request.link_budget) + _LEVELS
        for share in shares[: 1 if is_h2 else None]:
            own = h2_gain(s, decay, budget) if is_h2 else gain_at(s, share * level, decay, budget)
            if own is not None:
                K[u] = own
                if journal.offer(task.to_scaled(K * scaling.gain), "exact"):
                    return True
    return False
