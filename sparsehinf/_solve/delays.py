"""Methods see rational models of the delays. Here their gains meet the delays themselves."""

import math
from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.delay_sweep import TooManyTurns
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._numerics.wiring import delay_states
from sparsehinf._plants.controller import Controller
from sparsehinf._request.assessment import assess
from sparsehinf._solve.fragility import corner_loops, worst_specs
from sparsehinf._solve.posing import reposed
from sparsehinf._solve.task import Task

# A model with norms this near the true ones serves a method, and one this near serves a result.
_FOR_A_METHOD, _FOR_A_RESULT = 4e-4, 1e-8
# Beyond these, a model's order grows no further.
_HIGHEST_ORDER, _MOST_STATES = 160, 640
# Errors in the gains may bring a loop gain this high to 1, so the model must have its phase.
_NEARLY_ONE = 0.8
# The first model holds up to this phase.
_FIRST_PHASE = 4.0
# For specifications, the order grows this far or until they are this accurate.
_HIGHEST_FOR_SPECS, _FOR_SPECS = 12, 3e-3
# A limit is then tightened by this power of its miss, unless the model hides more than this factor.
_STRICTER, _MOST_HIDDEN = 1.2, 3.0


class DelayCheck:
    """A gain of a task with delays, in the user's units, and what the true delays make of it.

    The ``budget`` limits the search for a finer model, and never the verdict.
    """

    def __init__(self, task: Task, K: Array, budget: Budget = UNLIMITED) -> None:
        self.task, self.K, self._budget = task, K, budget
        self._loops = assess(task.request, task.controller(K))
        self._error = cache(self._error_at)

    @property
    def gamma(self) -> float:
        return self._loops.gamma

    @property
    def objective(self) -> float:
        return self._loops.objective

    @property
    def is_stable(self) -> bool:
        """Whether every case is stable, at the decay rate. What cannot be decided is not."""
        with suppress(TooManyTurns):
            return self._loops.decays
        return False

    @cached_property
    def holds(self) -> bool:
        """Whether the request is met. Errors in the gains are searched on the nearest model."""
        with suppress(TooManyTurns):
            if self._loops.fault():
                return False
            if not (self.task.request.gain_tolerance and self.is_matched):
                return True
            task, specs = self.for_gain_errors, None
            level = task.level(self.K, self.objective, UNLIMITED)
            if task.request.limits.specs:
                specs = worst_specs(corner_loops(task, self.K, UNLIMITED), 1.0)[0]
            is_gamma = task.request.is_led_by_gamma or level == math.inf
            return not self._loops.fault(level if is_gamma else None, specs)
        return False

    @cached_property
    def for_a_method(self) -> Task:
        """The task, with a model of the delays on which a method may go on from this gain."""
        try:
            order = self.task.delay.order
            if order >= self._least_order and self._error(order) <= _FOR_A_METHOD and self.holds:
                return self.task
            return self.finer if self.finer is not self.task else self._stricter
        except (TooManyTurns, OutOfTime):
            return self.task

    @property
    def _stricter(self) -> Task:
        """The task, less as much of each missed limit as its model of the delays hides."""
        task, shares = self.task, dict(self.task.shares)
        both = [task.assess(self.K, UNLIMITED)], [self._loops]
        if task.request.gain_tolerance and task.request.limits.specs:
            both = (
                corner_loops(task, self.K, UNLIMITED, task.delay),
                corner_loops(task, self.K, UNLIMITED),
            )
        for spec in task.request.limits.specs:
            seen, real = (max(m.ratio for each in own for m in spec.measures(each)) for own in both)
            if 1 < real < _MOST_HIDDEN * seen and seen <= shares.get(spec, 1.0) * _STRICTER:
                shares[spec] = seen / real**_STRICTER / (1 + _FOR_A_METHOD)
        is_hopeless = min(shares.values(), default=1) < 1 / _MOST_HIDDEN
        return (
            task
            if shares == task.shares or is_hopeless
            else reposed(task, task.delay.order, shares)
        )

    @property
    def finer(self) -> Task:
        return self._nearest[0]

    @cached_property
    def _nearest(self) -> tuple[Task, float]:
        """The task with the first model that has the true norms, or the nearest, and its error."""
        task = self.task
        highest = min(
            _HIGHEST_ORDER, _MOST_STATES // max(delay_states(task.entry_delays, 1, False), 1)
        )
        order = max(task.delay.order, min(self._least_order, highest))
        errors: dict[int, float] = {}
        with suppress(OutOfTime):
            errors[order] = self._error(order)
            while errors[order] > _FOR_A_RESULT and order < highest:
                before, order = errors[order], min(math.ceil(1.3 * order) + 1, highest)
                errors[order] = self._error(order)
                if before < _FOR_A_METHOD / 10 and math.isclose(before, errors[order], rel_tol=0.1):
                    break  # what is left is not the model's
        errors = errors or {task.delay.order: math.inf}
        least = max(2 * min(errors.values()), _FOR_A_RESULT)
        order = min(order for order, error in errors.items() if error <= least)
        return task if order == task.delay.order else reposed(task, order), errors[order]

    @cached_property
    def for_a_result(self) -> Task:
        """The task whose model a result shows. In discrete time that is exact."""
        return reposed(self.task, 0) if self.task.plants[0].dt else self.finer

    @property
    def for_gain_errors(self) -> Task:
        """A search takes many norms, so a matching model stands in for a long discrete delay."""
        return self.finer if self._nearest[1] <= 100 * _FOR_A_RESULT else self.for_a_result

    @property
    def is_matched(self) -> bool:
        """Whether the norms of that model say much about the true loop."""
        return not self.for_a_result.delay.order or self._nearest[1] <= _FOR_A_METHOD

    @property
    def mismatch(self) -> str:
        """A sentence for the user, unless that model has the true norms."""
        order = self.for_a_result.delay.order
        if not order or self._nearest[1] <= _FOR_A_RESULT * 100 or self.gamma == math.inf:
            return ""
        lead = f" gamma is that of the true delays. closed_loop() has Padé models of order {order}"
        if self.is_matched:
            return f"{lead}, whose norm is off by {100 * self._nearest[1]:.2g}%."
        return (
            f"{lead}. No model{' that there was time for' * (self._budget.seconds_left < 0)} comes "
            "near, so there is no certificate P and no worst_gamma."
        )

    @cached_property
    def _least_order(self) -> int:
        """The order that has the delays' phase wherever the loop's gain comes near 1.

        A model that lacks it can have the right norm, and yet a false limit on the gain.
        """
        task, controller = self.task, self._loops.controller
        longest = float(np.max(task.delay.lengths))
        threshold = _NEARLY_ONE / (1 + task.error.tolerance) ** 2
        lowest = _FIRST_PHASE / longest
        reach = max(_reach(plant._system, controller, threshold, lowest) for plant in task.plants)
        phase = longest * (2 * math.tan(min(reach, 3) / 2) if controller.period else reach)
        # Padé's approximant has the right phase up to nearly twice its order.
        order = math.ceil(phase / 2 + phase ** (1 / 3))
        return max(order, self._order_for_specs) if task.request.specs else order

    @property
    def _order_for_specs(self) -> int:
        """A model never has a time response's jumps, so this order is only a modest one."""
        true, order = self._loops, self.task.delay.order
        real = np.array([m.ratio for m in true.measures(true.request.specs)])
        sizes = np.maximum(
            real, np.arange(len(real)) >= len(true.measures(true.request.objectives))
        )
        while order < _HIGHEST_FOR_SPECS and np.isfinite(real).all():
            model = assess(
                true.request, true.controller, model=self.task.delay._replace(order=order)
            )
            if (
                np.abs([m.ratio for m in model.measures(true.request.specs)] - real)
                <= _FOR_SPECS * sizes
            ).all():
                break
            order = math.ceil(1.5 * order)
        return order

    def _error_at(self, order: int) -> float:
        """Return the largest relative error in a case's norm."""
        model, true = self.task.delay._replace(order=order), self._loops
        norms = assess(true.request, true.controller, model=model, budget=self._budget).gammas
        errors = np.abs(norms - true.gammas) / np.minimum(norms, true.gammas)
        return float(np.where(norms == true.gammas, 0, np.nan_to_num(errors, nan=math.inf)).max())


def _reach(s: System, controller: Controller, threshold: float, lowest: float) -> float:
    """Return the highest frequency above ``lowest`` at which the loop has this gain, or else 0."""
    poles = np.append(np.linalg.eigvals(s.A), np.linalg.eigvals(controller.loop.A))
    modes = np.angle(poles) if s.discrete else poles.imag
    top = math.pi if s.discrete else 1e3 * max(np.abs(poles).max(initial=0), lowest)
    # The offset keeps clear of undamped poles.
    w = np.append(modes[modes > lowest] * (1 + 1e-7), np.geomspace(min(lowest, top), top, 60))
    try:
        L = response(controller.loop, w) @ response(
            Loop(s.A, s.B, s.Cy, s.direct_term, s.discrete), w
        )
        gains = np.abs(np.linalg.eigvals(L)).max(1)
    except np.linalg.LinAlgError:
        return 0.0
    # What direct terms keep up for ever, every model meets at every phase.
    return float(w[gains > max(threshold, 1.05 * gains[-1] * (not s.discrete))].max(initial=0))
