"""A sweep over the sparsity weight λ."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._designs.count_sweep import as_counts, sweep_counts
from sparsehinf._designs.designs import SparsityPromoting
from sparsehinf._designs.given import task_for
from sparsehinf._designs.keywords import (
    DesignKeywords,
    RunKeywords,
    SweepKeywords,
    picked,
    spelt_out,
)
from sparsehinf._designs.models import Models
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._designs.template import optimise, run
from sparsehinf._errors import InfeasibleError, SynthesisError, SynthesisWarning
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import as_array, as_count, as_number
from sparsehinf._plants.plant import Plant
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._results.result import Result
from sparsehinf._results.tradeoff_result import TradeoffResult
from sparsehinf._solve.block_checks import refuse_unfit_blocks
from sparsehinf._solve.certify import certified
from sparsehinf._solve.endings import ends_as_status
from sparsehinf._solve.journal import Journal
from sparsehinf._solve.obstacles import LowerBound
from sparsehinf._solve.options import Options
from sparsehinf._solve.progress import progress_bar
from sparsehinf._solve.record import Entry
from sparsehinf._solve.revision import revise, suited_to
from sparsehinf._solve.sparsify import lower_at_this_cost, sparsify
from sparsehinf._solve.status import Status
from sparsehinf._solve.workers import in_parallel

_ROUGH = 0.02
# The search for a range starts where λ‖W∘K‖₁ is this share of γ.
_FIRST_SHARE, _STRIDE, _MAX_STRIDES = 0.03, 3.0, 24
# The range runs between these multiples of the least γ.
_AS_GOOD, _MUCH_WORSE = 1.01, 3.0
# A smooth objective is flat at its optimum, so most links go within a percent or two of that.
_AS_GOOD_IF_SMOOTH = 1.001
# Where γ is flat, λ itself still counts for a little.
_FLAT_SHARE = 0.02


@spelt_out(Synthesizer, Options)
def tradeoff(
    plant: Plant | Sequence[Plant],
    lams: ArrayLike | None = None,
    *,
    points: int = 12,
    counts: ArrayLike | None = None,
    objective: Spec | Sequence[Spec] | None = None,
    **keywords: Unpack[SweepKeywords],
) -> TradeoffResult:
    """Design a `SparsityPromoting` gain for each λ, to see what sparsity costs.

    Each point starts from the one with the next smaller λ, so refined points never gain links.
    Refinement keeps γ within 0.01% of the ℓ1 solution that the sweep found for that λ. With its
    own λ, the sweep solves for ℓ1 only roughly, to about 2% of the objective. A point's γ can then
    lie some 10% above that of ``SparsityPromoting(plant, lam, refine=False)``, usually with fewer
    links. Give ``lams`` or a small ``tol`` to solve for ℓ1 exactly.

    Parameters
    ----------
    plant : Plant or list of Plant
    lams : array_like, optional
        The values of λ. By default they run from nearly the least γ to a very sparse gain.
    points : int
        How many values of λ to choose when ``lams`` is not given. None of them is then dominated
        or repeats another's number of links, so a small plant may give fewer.
    counts : list of int, optional
        Sweep these numbers of links, or with ``groups`` of groups, in place of λ. Each point is
        then a `Structured` design within that budget, which takes longer and is usually better.
        A count for which no controller is found is left out, with a warning.
    objective : specification or list of them, optional
        What to trade against the links in place of γ, as for `SparsityPromoting`.
    time_limit : float, optional
        Seconds for the whole sweep. After that, or after Ctrl-C, unfinished points keep their
        approximate gain, with a status that says so, and points not yet reached are left out.
    n_jobs : int
        How many joblib workers share any restarts, and the ℓ1 problems where those are solved
        exactly: with ``lams``, ``refine=False``, a ``tol`` or another ``method``.
    **keywords
        The others are as for `Synthesizer` and `Synthesizer.solve`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sweep = sh.tradeoff(sh.examples.mass_spring(3), points=4)
    >>> print(sweep.nnz, sweep.gammas.round(1))
    [6 4 3 2] [2.  2.3 2.6 4.9]
    """
    if counts is not None:
        if lams is not None:
            raise ValueError("A sweep is over lams or over counts. Give one of the two.")
        sweep = sweep_counts(plant, as_counts(counts), objective, keywords)
        _warn_of_unfinished(sweep, len(sweep))
        return sweep
    request = SparsityPromoting(
        plant, 0, objective=objective, **picked(keywords, DesignKeywords)
    )._request()
    request = request.with_first_members()
    options = Options(**picked(keywords, RunKeywords))
    values = None if lams is None else _as_lams(lams)
    count = as_count(points, "points", 1) if values is None else len(values)
    # A method that cannot take this problem should say so before the rough pass.
    options.algorithm._refuse(request, task_for(request).asked)
    refuse_unfit_blocks(replace(request, sparsity_weight=1.0))
    models = Models(request, options)
    result = _by_models(models, count, values) if models else None
    result = result or _Sweep(request, models.options_after(), count).run(values)
    _warn_of_unfinished(result, count)
    return result


def _by_models(models: Models, count: int, lams: list[float] | None) -> TradeoffResult | None:
    """Sweep on the models, and return None unless the plants bear out every point."""
    try:
        found = _Sweep(models.request, models.options_before(count), count).run(lams)
    except InfeasibleError:  # only the plants themselves can prove that
        return None
    points = []
    try:
        for point in found:
            if (confirmed := models.confirmed(point)) is None:
                return None
            points.append(confirmed)
    except KeyboardInterrupt:
        if not points:
            raise
        points[-1] = points[-1]._with(status=Status.INTERRUPTED, message="")
    return TradeoffResult(found.lams[: len(points)], points)


class _Sweep:
    """``l1`` holds the ℓ1 solution for each λ, and ``results`` how far each point has come."""

    def __init__(self, request: Request, options: Options, count: int) -> None:
        self.request, self.options, self.count = request, options, count
        self.budget = Budget.of(options.seconds)
        self.l1: dict[float, Result] = {}
        self.results: dict[float, Result] = {}
        self.finished: set[float] = set()
        self.searched: set[float] = set()
        self.is_smooth = all(part.is_smooth for part in task_for(request).asked.lead.parts)
        self.as_good = _AS_GOOD_IF_SMOOTH if self.is_smooth else _AS_GOOD

    def run(self, lams: list[float] | None) -> TradeoffResult:
        ending = Status.TIME_LIMIT
        with progress_bar(self.options.progress, "tradeoff", "points", self.count) as self.bar:
            try:
                self._solve(lams or self._range(), exactly=bool(lams))
                for _ in range(0 if lams else 2 * self.count):
                    tried = sorted(self.results)
                    lam = _between(tried, -np.diff(self._points(tried).link_counts) - 1)
                    if lam is None or len(self._front()) >= self.count:
                        break
                    self._solve([lam], exactly=False)
            except OutOfTime:
                pass
            except KeyboardInterrupt:
                if not self.results:
                    raise
                ending = Status.INTERRUPTED
        for lam in (unfinished := self.results.keys() - self.finished):
            self.results[lam] = self.results[lam]._with(status=ending, message="")
        chosen = lams or (sorted(self.results)[: self.count] if unfinished else self._front())
        return self._points([lam for lam in chosen if lam in self.results])

    def _solve(self, lams: list[float], exactly: bool) -> None:
        """Solve for ℓ1 roughly in turn, then exactly in parallel, and refine in turn."""
        lams, options = sorted(set(lams)), self.options
        for lam in lams:
            self._enter(lam, self._rough(lam))
        # Refinement takes only its bound from the ℓ1 solution. A front needs no particular one.
        if exactly or options.tol or not (self.request.refine and options.algorithm._is_quick):
            exact = replace(options, restarts=0) if self.request.refine else options
            calls = [(self._at(lam), exact, self.l1[lam], self.budget) for lam in lams]
            solved = in_parallel(_solve_point, calls, options.n_jobs)
            for lam, result in zip(lams, solved, strict=True):
                self.l1[lam] = self._enter(lam, result)
        for lam in lams:
            if self.request.refine:
                self._enter(lam, (not exactly and self._repeated(lam)) or self._refined(lam))
            self.finished.add(lam)
            self.bar.update()

    def _rough(self, lam: float) -> Result:
        if lam not in self.l1:
            options = replace(self.options, method="direct", solver=None, tol=_ROUGH, restarts=0)
            start = self._before(lam, self.l1)
            rough = _solve_point(self._at(lam), options, start, self.budget, rough=True)
            self.l1[lam] = self._enter(lam, rough)
        return self.l1[lam]

    def _repeated(self, lam: float) -> Result | None:
        """Return the point before, if this λ allows so little more γ that no link would go."""
        searched = max((other for other in self.searched if other < lam), default=None)
        if (
            searched is None
            or self.l1[lam].objective > self.as_good**3 * self.l1[searched].objective
        ):
            return None
        point = self.results[searched]
        return point._with(settings={**point.settings, "lam": lam})

    def _refined(self, lam: float) -> Result:
        l1, left = self.l1[lam], self.budget.seconds_left
        task = suited_to(task_for(self._at(lam, True)), _gain(l1), self.options, self.budget)
        self.budget.check()
        self.searched.add(lam)
        options = replace(self.options, time_limit=left, progress=False)
        journal = Journal(task, options, _lower_bound(l1))
        journal.resume(l1.history)
        neighbour = self._before(lam, self.results)
        with ends_as_status(journal) as budget:
            if task.asked.penalty_weight:
                # The choice of few groups is too coarse to get right without exchanges.
                is_brief = self.request.groups is None
                sparsify(journal, budget, _gain(neighbour or l1), is_brief=is_brief)
                if not is_brief:
                    lower_at_this_cost(journal, _gain(self.l1[min(self.l1)]), budget)
            else:
                journal.status = l1.status
            revise(journal, optimise, budget)
        return certified(journal, Result)

    def _enter(self, lam: float, result: Result | None) -> Result:
        if result is None:
            raise OutOfTime
        self.results[lam] = result._with(plant=self.request.plants[0])
        # The members that one point has found are likely to matter for the next.
        own, known = result._request, {(k, p._point) for k, p in self._members(self.request)}
        for origin, plant in self._members(own):
            if (origin, plant._point) not in known:
                self.request = self.request.with_members(origin, [plant])
        self.bar.set_postfix_str(f"gamma={result.gamma:.6g}, nonzeros={result.nnz}", False)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return result

    @staticmethod
    def _members(request: Request) -> Iterator[tuple[int, Plant]]:
        return zip(request.origins[::-1], request.plants[::-1], strict=False)

    def _before(self, lam: float, results: dict[float, Result]) -> Result | None:
        return results.get(max((other for other in results if other < lam), default=-1.0))

    def _points(self, lams: list[float]) -> TradeoffResult:
        return TradeoffResult(lams, [self.results[lam] for lam in lams])

    def _front(self) -> list[float]:
        """Return a λ for each number of links, without the points that are dominated."""
        sweep = self._points(sorted(self.results))
        best = np.flatnonzero(~sweep.dominated)
        distinct = best[np.unique(sweep.link_counts[best], return_index=True)[1]]
        return sorted(sweep.lams[distinct].tolist())

    def _at(self, lam: float, refine: bool = False) -> Request:
        return replace(self.request, sparsity_weight=float(lam), refine=refine)

    def _range(self) -> list[float]:
        """Raise λ in strides until that stops paying, then bisect so that γ rises evenly."""
        task, point = task_for(self.request), self._rough(0.0)
        size, least = task.asked.penalty(_gain(point)), point.objective
        lams = [_FIRST_SHARE * (least / size if least and size else 1.0)]
        for stride in range(_MAX_STRIDES + 1):
            point, before = self._rough(lam := lams[-1]), size
            size, least = task.asked.penalty(_gain(point)), min(least, point.objective)
            lams = lams[-2:] if point.objective < least * self.as_good else lams
            # Once the penalty rules the objective, a gain that stays is needed for stability.
            stuck = lam * size > 5 * point.objective and size > 0.9 * before
            moderate = np.abs(task.problem.speeds * task.to_scaled(_gain(point))).max() < 10
            costly = moderate and point.objective > least * _MUCH_WORSE
            if not size or stuck or costly or stride == _MAX_STRIDES:
                break
            lams.append(lam * _STRIDE)
        while len(lams) < self.count:
            base = (
                self.is_smooth * min(point.objective for point in self.l1.values()) / self.as_good
            )
            rises = np.diff([math.log(self.l1[lam].objective - base or 1.0) for lam in lams])
            if (middle := _between(lams, rises + _FLAT_SHARE)) is None:
                break
            lams = sorted([*lams, middle])
            self._rough(middle)
        self.results.clear()
        spread = np.linspace(0, len(lams) - 1, min(self.count, len(lams))).round()
        return [lams[int(index)] for index in spread]


def _gain(result: Result) -> Array:
    return cast(Entry, result.history[-1]).gain


def _lower_bound(result: Result) -> LowerBound:
    return LowerBound(result.lower_bound, result.lower_bound_case)


def _between(lams: list[float], gaps: Array) -> float | None:
    """Return a λ in the widest gap. A solution can jump, so close values of λ count for less."""
    room = gaps * np.sqrt(widths := np.diff(np.log(lams))) * (widths > 0.03)
    if not room.max(initial=0) > 0:
        return None
    return math.sqrt(lams[room.argmax()] * lams[room.argmax() + 1])


def _solve_point(
    request: Request,
    options: Options,
    start: Result | None,
    budget: Budget,
    rough: bool = False,
) -> Result | None:
    """Solve one point in the time that is left. Only the first may fail."""
    options = replace(options, time_limit=max(budget.seconds_left, 0), n_jobs=1, progress=False)
    if start is None:
        return run(Journal(task_for(request), options, rough=rough), None)
    if not options.seconds:
        return None
    try:
        return run(Journal(task_for(request), options, _lower_bound(start), rough), _gain(start))
    except SynthesisError:
        if budget.seconds_left > options.seconds / 2:
            raise
        return None


def _as_lams(lams: Any) -> list[float]:
    values = as_array(lams, "lams")
    if not values.size or values.size not in (*values.shape, 1):
        raise ValueError(
            f"lams must be a list of at least one number, not of shape {values.shape}."
        )
    return [as_number(lam, "each of lams") for lam in values.ravel()]


def _warn_of_unfinished(sweep: TradeoffResult, count: int) -> None:
    statuses = [result.status for result in sweep if result.status != Status.CONVERGED]
    name, values = sweep._swept
    if fragile := [f"{value:.4g}" for value, r in zip(values, sweep, strict=True) if r.fragile]:
        message = f"The points at {name} = {', '.join(fragile)} are fragile. See their worst_gamma."
        warnings.warn(message, SynthesisWarning, stacklevel=4)
    for status in dict.fromkeys(statuses):
        short = len(sweep) < count and status in (Status.TIME_LIMIT, Status.INTERRUPTED)
        missing = f", and {count - len(sweep)} more were not reached" if short else ""
        warnings.warn(
            f'{statuses.count(status)} of {len(sweep)} points have the status "{status}"{missing}. '
            f"{status.advice}",
            SynthesisWarning,
            stacklevel=4,
        )
