"""The template that every design follows: start, optimise, sparsify, certify."""

import math
import warnings

from sparsehinf._errors import SynthesisWarning
from sparsehinf._methods.method import steps
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._results.result import Result
from sparsehinf._solve.certify import certified
from sparsehinf._solve.endings import ends_as_status
from sparsehinf._solve.exact import close_the_gap
from sparsehinf._solve.journal import Journal, NoGain
from sparsehinf._solve.lead_up import (
    SHARE_BEFORE,
    by_least_gamma,
    from_simpler_form,
    try_other_shapes,
)
from sparsehinf._solve.link_budget import choose_links
from sparsehinf._solve.posing import in_units_at
from sparsehinf._solve.restarts import restart
from sparsehinf._solve.revision import is_curably_fragile, refined_after_a_miss, revise, suited_to
from sparsehinf._solve.sparsify import sparsify
from sparsehinf._solve.start import chosen_method, first_iterate, local_start, refuse_the_impossible
from sparsehinf._solve.status import Status
from sparsehinf._solve.uncertainty import revise_for_members


def run(journal: Journal, initial: Array | None) -> Result:
    """Refuse what is impossible, optimise, revise the task if it was too easy, and certify."""
    if initial is not None:
        journal.task = suited_to(journal.task, initial, journal.options, journal.deadline)
    with ends_as_status(journal) as budget:
        if initial is not None or (start := local_start(journal, budget)) is None:
            refuse_the_impossible(journal, budget)
            start = from_simpler_form(journal, optimise, budget) if initial is None else initial
        if journal.task.request.link_budget:
            start = choose_links(journal, optimise, start, budget)
        optimise(journal, start, budget)
        if journal.is_rough:
            revise_for_members(journal, optimise, budget)
        else:
            if initial is not None:
                try_other_shapes(journal, optimise, budget)
            revise(journal, optimise, budget)
            if journal.options.exact:
                close_the_gap(journal, optimise, budget)
                revise_for_members(journal, optimise, budget)
    return certified(journal, Result)


def optimise(journal: Journal, initial: Array | None, budget: Budget) -> None:
    """Step until the method converges, and then drop links or try other starts."""
    if initial is not None:
        journal.task = in_units_at(journal.task, initial)
    request, asked = journal.task.request, journal.task.asked
    sparse = request.refine and asked.penalty_weight > 0
    # Where γ is in the objective, the search promises to keep that of the exact ℓ1 solution.
    only_links = sparse and not asked.gamma_weight
    method, units = chosen_method(journal, brief=journal.is_rough or only_links)

    first = first_iterate(method, units, initial, journal, budget)
    if not first and (initial := by_least_gamma(journal, optimise, budget)) is not None:
        first = first_iterate(method, units, initial, journal, budget)
    if not first:
        if not refined_after_a_miss(journal):
            raise NoGain
        return optimise(journal, None, budget)
    journal.record(first, "start", units, budget)

    # A search that may use the whole bound gains nothing from a quick method's ℓ1 solution.
    skips = only_links and method._is_quick
    if not (skips and request.refinement_bound(journal.incumbent.level) >= asked.gamma_bound):
        for iterate in steps(method, units.problem, first, budget):
            journal.record(iterate, method.name, units, budget)

    if sparse:
        sparsify(journal, budget)
    else:
        more_to_come = budget.deadline < math.inf and is_curably_fragile(journal, budget)
        restart(journal, budget.share(SHARE_BEFORE) if more_to_come else budget)


def warn_unless_converged(result: Result, stacklevel: int) -> Result:
    if result.fragile or result.status not in (Status.CONVERGED, Status.EVALUATED, Status.UNSTABLE):
        warnings.warn(result.message, SynthesisWarning, stacklevel=stacklevel)
    return result
