"""Designs for large plants that have few inputs: found on a small model, checked on the plant."""

import math
import time
from dataclasses import replace

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.reduction import reduced
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.plant import Plant
from sparsehinf._request.assessment import assess
from sparsehinf._request.request import Request
from sparsehinf._results.result import Result
from sparsehinf._solve.evidence import LATER
from sparsehinf._solve.options import Options
from sparsehinf._solve.record import Record

# A model has served if the norm that it gave is within this share of the plant's.
_FAITHFUL = 1e-3
# An exact norm, and the climb of one peak, take about this many times as long as finding the model.
_A_CHECK, _A_QUICK_CHECK = 9, 1.2
_HURRIED = (
    " For lack of time, only a reduced model proves that no other peak is higher than gamma. "
    "verify() checks that on the plant itself."
)


class Models:
    """Stand-ins for the plants of one run. It is false if the run is to use the plants alone.

    ``rejected`` is a design that the plants did not bear out, and a start for a run on them.
    """

    def __init__(self, request: Request, options: Options) -> None:
        self._originals, self._options, self._began = request.plants, options, time.monotonic()
        self.request = request
        is_own = options.exact or any(plant._point or plant._source for plant in request.plants)
        if options.algorithm._is_quick and not is_own:
            plants = tuple(_model_of(plant, request.decay.rate) for plant in request.plants)
            self.request = replace(request, plants=plants)
        self._seconds_to_find = self._elapsed
        self.rejected: Result | None = None
        self._is_hurried = False

    def __bool__(self) -> bool:
        return any(a is not b for a, b in zip(self.request.plants, self._originals, strict=True))

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def options_before(self, checks: int) -> Options:
        """Return options that leave time to check this many designs on the plants."""
        limit, unit = self._options.seconds, self._seconds_to_find
        self._is_hurried = limit - unit * (1 + checks * _A_CHECK) < limit / 3
        reserve = unit * (1 + checks * (_A_QUICK_CHECK if self._is_hurried else _A_CHECK))
        return replace(self._options, time_limit=max(limit - reserve, limit / 6))

    def options_after(self) -> Options:
        left = max(self._options.seconds - self._elapsed, 0)
        return replace(self._options, time_limit=left) if self else self._options

    def restated(self, found: Result) -> Result:
        """Return a result for the plants themselves, with their own norm, even if time is up."""
        settings, plants = {**found.settings, **self._options.settings()}, self._originals
        loops = assess(replace(found._request, plants=plants), found._controller)
        if is_hurried := self._is_hurried and not np.any(found._request.delay):
            with computing():
                vars(loops)["peaks"] = [
                    peak(loops.closed(case), tol=math.inf, near=top.frequency)
                    for case, top in zip(loops.cases, found._loops.peaks, strict=True)
                ]
        gamma, history = loops.gamma, found.history
        same = {name: getattr(history[-1], name) for name in ("l1", "nnz", "objective", "K")}
        check = Record(
            iteration=len(history), phase="check", gamma=gamma, step_K=0, time=self._elapsed, **same
        )
        result = found._with(
            **dict.fromkeys(("P", "certified_gamma", "lower_bound", "lower_bound_case"), LATER),
            plant=plants[0],
            other_plants=plants[1:],
            gamma=gamma,
            worst_gamma=found.worst_gamma * (gamma / found.gamma if found.gamma else 1),
            history=[*history, check],
            time=check.time,
            settings=settings,
            message=found.message + _HURRIED * is_hurried,
        )
        vars(result)["_loops"] = loops
        return result

    def confirmed(self, found: Result) -> Result | None:
        """Return the restated result, if it agrees with the models' and keeps every promise."""
        result = self.restated(found)
        worst = result.worst_gamma if self.request.gain_tolerance else None
        pairs = (found.gamma, result.gamma), (found.objective, result.objective)
        is_faithful = all(math.isclose(*pair, rel_tol=_FAITHFUL) for pair in pairs)
        if is_faithful and not result._loops.fault(worst):
            return result
        self.rejected = found
        return None


def _model_of(plant: Plant, decay_rate: float) -> Plant:
    with computing():
        s = reduced(plant._system, decay_rate * plant._period, UNLIMITED)
    if s is None:
        return plant
    matrices = {"A": s.A, "B": s.B, "G": s.G, "C": s.C, "Cy": s.Cy, "states": None}
    return plant._build(plant.__getstate__() | matrices)
