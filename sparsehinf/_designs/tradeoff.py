"""A sweep over the sparsity weight λ."""

import copy
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._designs.choice import check_size, chosen_method
from sparsehinf._designs.designs import SparsityPromoting
from sparsehinf._designs.keywords import (
    DesignKeywords,
    RunKeywords,
    SweepKeywords,
    picked,
    spelt_out,
)
from sparsehinf._designs.options import Options
from sparsehinf._designs.progress import progress_bar
from sparsehinf._designs.result import Result
from sparsehinf._designs.status import Status
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._designs.tradeoff_result import TradeoffResult
from sparsehinf._designs.workers import in_parallel
from sparsehinf._errors import SynthesisError, SynthesisWarning
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._problem.inputs import as_array, as_count, as_number
from sparsehinf._problem.plant import Plant

_ROUGH, _LESS_ROUGH = 0.1, 0.02
# The search for a range starts where λ‖W∘K‖₁ is this share of γ.
_FIRST_SHARE, _STRIDE, _MAX_STRIDES = 0.03, 3.0, 24
# The range runs between these multiples of the least γ.
_AS_GOOD, _MUCH_WORSE = 1.01, 3.0
_FLAT_SHARE = 0.05


@spelt_out(Synthesizer, Options)
def tradeoff(
    plant: Plant,
    lams: ArrayLike | None = None,
    *,
    points: int = 12,
    **keywords: Unpack[SweepKeywords],
) -> TradeoffResult:
    """Design a `SparsityPromoting` gain for each λ, to see what sparsity costs.

    A rough pass from the smallest λ to the largest starts each point from the one before. The
    points are then finished independently, so the results do not depend on ``n_jobs``.

    Parameters
    ----------
    plant : Plant
    lams : array_like, optional
        The values of λ. By default they run from nearly the least γ to a very sparse gain.
    points : int
        How many values of λ to choose when ``lams`` is not given.
    time_limit : float, optional
        Seconds for the whole sweep. After that, or after Ctrl-C, unfinished points keep their
        rough gain, with a status that says so, and points not yet reached are left out.
    n_jobs : int
        How many joblib workers share the points.
    **keywords
        The others are as for `Synthesizer` and `Synthesizer.solve`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sweep = sh.tradeoff(sh.examples.mass_spring(3), points=4)
    >>> bool(sweep.gammas[0] < 2.01 and sweep.nnz[-1] <= 3)
    True
    """
    design = SparsityPromoting(plant, 0, **picked(keywords, DesignKeywords))
    options = Options(**picked(keywords, RunKeywords))
    values = None if lams is None else _as_lams(lams)
    count = as_count(points, "points", 1) if values is None else len(values)
    sweep = _Sweep(design, options, count)
    result = sweep.run(values)
    _warn_of_unfinished(result, count)
    return result


class _Sweep:
    def __init__(self, design: SparsityPromoting, options: Options, count: int) -> None:
        self.design, self.options, self.count = design, options, count
        self.rough = replace(options, method="direct", solver=None, tol=_ROUGH, restarts=0)
        self.results: dict[int, Result] = {}

    def run(self, lams: Array | None) -> TradeoffResult:
        # A method that cannot take this problem should say so before the rough pass.
        task, budget = self.design._task(), Budget.of(self.options.seconds)
        check_size(task, self.options)
        chosen_method(task, self.options, 0.0, False)
        bar = progress_bar(self.options.progress, "tradeoff", "solves", 2 * self.count)
        finished, ending = set(), Status.TIME_LIMIT
        with bar:
            if lams is None:
                lams = self._useful_lams(budget.share(1 / 3))
            try:
                for index, result in self._solves(lams, budget):
                    if index in self.results:
                        finished.add(index)
                    self.results[index] = result
                    if result.status == Status.INTERRUPTED:
                        raise KeyboardInterrupt
                    bar.set_postfix_str(f"gamma={result.gamma:.6g}, nonzeros={result.nnz}", False)
                    bar.update()
            except KeyboardInterrupt:
                if not self.results:
                    raise
                ending = Status.INTERRUPTED
        for index in self.results.keys() - finished:
            self.results[index] = replace(self.results[index], status=ending, message="")
        order = sorted(self.results)
        return TradeoffResult(lams[order], [self.results[index] for index in order])

    def _solves(self, lams: Array, budget: Budget) -> Iterator[tuple[int, Result]]:
        """Yield each point's index and result twice: rough, and then finished."""
        last: Result | None = None
        for index in np.argsort(lams, kind="stable").tolist():
            following = _solve_point(self._at(lams[index], False), self.rough, last, budget)
            if following is None:
                return
            yield index, (last := following)
        starts = list(self.results.items())
        calls = [
            (self._at(lams[i], self.design.refine), self.options, r, budget) for i, r in starts
        ]
        outcomes = in_parallel(_solve_point, calls, self.options.n_jobs)
        for (index, _), result in zip(starts, outcomes, strict=True):
            if result is not None:
                yield index, replace(result, plant=self.design.plant)

    def _at(self, lam: float, refine: bool) -> SparsityPromoting:
        design = copy.copy(self.design)
        design.lam, design.refine = float(lam), refine
        return design

    def _useful_lams(self, budget: Budget) -> Array:
        """Space λ so that γ rises evenly, from just before it starts to rise."""
        lams, gammas = np.array(list(self._strides(budget))).T
        rises = np.log(np.maximum.accumulate(np.maximum(gammas / (gammas.min() or 1.0), 1.0)))
        first = max(np.count_nonzero(rises < math.log(_AS_GOOD)) - 2, 0)
        logs = np.log(lams[first:] if len(lams) > 1 else lams * [1, _STRIDE])
        # Where γ is flat, λ itself still counts for a little.
        distance = rises[first:] + _FLAT_SHARE * logs
        return np.exp(np.interp(np.linspace(distance[0], distance[-1], self.count), distance, logs))

    def _strides(self, budget: Budget) -> Iterator[tuple[float, float]]:
        """Yield λ and a rough γ, raising λ until that stops paying."""
        point = _solve_point(self._at(0, False), self.rough, None, budget)
        assert point is not None
        task = self.design._task()
        penalty = task.asked.penalty
        size, least = penalty(point.K), point.gamma
        lam = _FIRST_SHARE * (least / size if least and size else 1.0)
        scanning = replace(self.rough, tol=_LESS_ROUGH)
        for _ in range(_MAX_STRIDES):
            point = _solve_point(self._at(lam, False), scanning, point, budget) or point
            yield lam, point.gamma
            before, size, least = size, penalty(point.K), min(least, point.gamma)
            # Once the penalty rules the objective, a gain that stays is needed for stability.
            stuck = lam * size > 5 * point.gamma and size > 0.9 * before
            moderate = np.abs(task.problem.speeds * task.to_scaled(point.K)).max() < 10
            costly = moderate and point.gamma > least * _MUCH_WORSE
            if not size or stuck or costly or budget.seconds_left < 0:
                return
            lam *= _STRIDE


def _solve_point(
    design: SparsityPromoting, options: Options, start: Result | None, budget: Budget
) -> Result | None:
    """Solve one point in the time that is left. Only the first may fail."""
    options = replace(options, time_limit=max(budget.seconds_left, 0), n_jobs=1, progress=False)
    if start is None:
        return design._iterate(design._task(), options, None)
    if not options.seconds:
        return None
    try:
        return design._iterate(design._task(), options, start.K, start.lower_bound)
    except SynthesisError:
        if budget.seconds_left > options.seconds / 2:
            raise
        return None


def _as_lams(lams: Any) -> Array:
    values = as_array(lams, "lams")
    if not values.size or values.size not in (*values.shape, 1):
        raise ValueError(
            f"lams must be a list of at least one number, not of shape {values.shape}."
        )
    return np.array([as_number(lam, "each of lams") for lam in values.ravel()])


def _warn_of_unfinished(sweep: TradeoffResult, count: int) -> None:
    statuses = [result.status for result in sweep if result.status != Status.CONVERGED]
    for status in dict.fromkeys(statuses):
        missing = f", and {count - len(sweep)} were not reached" if len(sweep) < count else ""
        warnings.warn(
            f'{statuses.count(status)} of {count} points have the status "{status}"{missing}. '
            f"{status.advice}",
            SynthesisWarning,
            stacklevel=4,
        )
