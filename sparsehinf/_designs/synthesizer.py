"""The template that every design follows."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._designs.choice import check_size, chosen_method
from sparsehinf._designs.evidence import BASELINES
from sparsehinf._designs.finish import finish, warn_unless_converged
from sparsehinf._designs.given import initial_gain
from sparsehinf._designs.guard import guarded
from sparsehinf._designs.integrators import without_stuck_integrators
from sparsehinf._designs.journal import Journal, NoGain
from sparsehinf._designs.keywords import SolveKeywords, spelt_out
from sparsehinf._designs.lead_up import lead_up
from sparsehinf._designs.models import Models
from sparsehinf._designs.obstacles import Floor
from sparsehinf._designs.options import Options
from sparsehinf._designs.posing import layout_of, posed
from sparsehinf._designs.refinement import refine
from sparsehinf._designs.restarts import restart
from sparsehinf._designs.result import Result
from sparsehinf._designs.revision import refined_after_a_miss, revise, suited_to
from sparsehinf._designs.shaping import shaped_start
from sparsehinf._designs.start import first_iterate, refuse_the_impossible
from sparsehinf._designs.task import Goal, Task
from sparsehinf._designs.workers import computing
from sparsehinf._errors import InfeasibleError, SynthesisError
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.grid_path import is_small
from sparsehinf._methods.method import Method
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array
from sparsehinf._problem import inputs, scenarios
from sparsehinf._problem.controllers.kinds import Controller
from sparsehinf._problem.controllers.layout import Layout
from sparsehinf._problem.controllers.pid import Pid
from sparsehinf._problem.controllers.ties import Links
from sparsehinf._problem.plant import Plant

# The share of a time limit for what only leads up to a design: a simpler form, or a fragile gain.
_SHARE_BEFORE = 0.45
# Another valley is worth a descent if it begins this far below the end of the first.
_BETTER = 0.995


class Synthesizer(ABC):
    """The base of all designs of a controller for u = +K y.

    A subclass states its `goal`. It may also choose its `starting_gain` and its
    `refinement_bound`. `solve` does the rest.

    Parameters
    ----------
    plant : Plant or list of Plant
        One controller serves them all. They share ``ncon``, ``nmeas`` and ``dt``.
    weights : array_like, optional
        The cost W of each gain, shaped like K. A gain of weight 0 is free of charge.
    groups : {"rows", "columns"} or array_like of int, optional
        Gains that are kept or dropped together: each actuator's, each sensor's, or those that
        share a number in an array shaped like K. A group costs its largest weight.
    pattern : array_like, optional
        True or 1 marks a gain that may be nonzero. By default all may.
    refine : bool
        Whether to search for fewer links than the ℓ1 solution has, and polish them.
    max_gain : float or array_like, optional
        A limit on the size of each entry of K.
    decay_rate : float
        Every closed-loop pole has a real part of at most ``-decay_rate``, or in discrete time
        a modulus of at most ``exp(-decay_rate * dt)``.
    controller : optional
        The controller's form, from `sparsehinf.controllers`. The default is a static gain.
    gain_tolerance : float, optional
        The relative error that each link's gain may have. The objective and the bound then apply
        to the worst error that a search finds, and 0 asks for the nominal optimum. By default
        they apply to the larger of γ and the worst norm under errors of 1%, divided by 1.25.
    failures : {"links", "actuators", "sensors", "groups"} or list of array_like, optional
        Any one of these may be lost. A list holds masks of the links that are lost together.
    delay : float or array_like
        Seconds on each link; in discrete time, a whole number of periods.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> class Capped(sh.Synthesizer):
    ...     def goal(self):
    ...         return sh.Goal(gamma_weight=1, sparsity_weight=10, gamma_bound=3)
    >>> Capped(sh.examples.mass_spring(2)).solve().gamma <= 3
    True
    """

    def __init__(
        self,
        plant: Plant | Sequence[Plant],
        *,
        weights: ArrayLike | None = None,
        groups: str | ArrayLike | None = None,
        pattern: ArrayLike | None = None,
        refine: bool = True,
        max_gain: ArrayLike | None = None,
        decay_rate: float = 0,
        controller: Controller | None = None,
        gain_tolerance: float | None = None,
        failures: str | ArrayLike | None = None,
        delay: ArrayLike = 0,
    ) -> None:
        self.plant, *self._other_plants = scenarios.as_plants(plant)
        shape = self.plant._system.gain_shape
        if not isinstance(controller, Controller | None):
            raise TypeError(
                "controller must come from sparsehinf.controllers, such as controllers.pi(), and "
                f"not be a {type(controller).__name__}. To start from a controller, pass it to "
                "solve(initial=...)."
            )
        if not isinstance(refine, bool | np.bool_):
            raise TypeError(f"refine must be True or False, not {refine!r}.")
        self.weights = inputs.as_weights(weights, shape)
        self.groups = None if groups is None else inputs.as_groups(groups, shape)
        self.pattern = inputs.as_pattern(pattern, shape)
        self.refine = bool(refine)
        self.max_gain = _as_limit(max_gain, shape)
        self.decay_rate = inputs.as_number(decay_rate, "decay_rate")
        # These are private, so that they cannot clash with the attributes of a subclass.
        self._controller = controller or Controller()
        self._conditions = {
            "gain_tolerance": scenarios.as_tolerance(gain_tolerance),
            "failures": scenarios.as_failures(failures, shape, groups is not None),
            "delay": scenarios.as_delay(delay, self.plant),
        }
        if controller is not None:
            self._layout()  # a contradiction should show at once

    @abstractmethod
    def goal(self) -> Goal:
        """Return what to minimise, and the bound on γ."""

    def starting_gain(self) -> ArrayLike | None:
        """Return the gain to start from when `solve` gets none; None has one found."""
        return None

    def refinement_bound(self, gamma: float) -> float:
        """Return how high γ may be while links are dropped, given the ℓ1 solution's γ."""
        return gamma

    @spelt_out(Options)
    def solve(
        self, *, initial: ArrayLike | Result | None = None, **keywords: Unpack[SolveKeywords]
    ) -> Result:
        """Design the gain. The result is a local optimum, checked afresh.

        Parameters
        ----------
        method : {"auto", "direct", "ilmi", "classic"} or Method
            "direct" moves K alone and scales to a thousand states. "ilmi" solves an SDP a
            step, and "classic" is the paper's algorithm as printed. "auto" is the one that
            measures best, which at present is "direct". A `Method` is one of your own.
        solver : str, optional
            A cvxpy solver for the SDPs, such as "CLARABEL", "SCS" or "MOSEK", in place of the
            built-in one. It makes "auto" mean "ilmi".
        initial : array_like, control.LTI or Result, optional
            A controller for u = +K y to start from, of this order or less.
            It is cut to the pattern and `max_gain`, and
            moved further if it does not stabilise or misses the bound.
        tol : float, optional
            The relative accuracy of the objective; for "classic", the paper's ε.
        max_iter : int
            The most steps to take, refinement included.
        time_limit : float, optional
            The most seconds to take.
        restarts : int, optional
            How many further, random starts to try. By default, when γ alone is minimised, the
            direct method tries more until they agree or have had a few seconds' worth of work.
            Each also gives the search for links as much work again.
        seed : int
            Fixes every random choice.
        n_jobs : int
            How many joblib workers share the restarts; -1 for one to a core.
        callback : callable, optional
            Called with each history `Record`. Returning True stops the run.
        progress : bool, optional
            Whether to show a bar. By default, long runs do in a terminal or a notebook.

        Returns
        -------
        Result
            Unless its status is "converged", a `SynthesisWarning` says why not.

        Raises
        ------
        InfeasibleError
            If no controller can meet the request.
        SynthesisError
            If none was found.
        """
        options, task = Options(**keywords), self._task(initial=initial)
        check_size(task, options)
        models = Models(task.plants, self.decay_rate, options)
        if models and (result := self._by_models(models, initial)):
            return warn_unless_converged(result, 4)
        start = self._initial(task, models.rejected or initial)
        return warn_unless_converged(self._iterate(task, models.options_after(), start), 4)

    def _on(self, models: Models) -> Self:
        design = copy.copy(self)
        design.plant, *design._other_plants = models.plants
        return design

    def _by_models(self, models: Models, initial: Any) -> Result | None:
        """Design for the models, and return None unless the plants bear that out."""
        design = self._on(models)
        # A subclass's own choices may depend on its plant.
        hooks = ("goal", "starting_gain", "refinement_bound")
        vars(design).update({name: getattr(self, name) for name in hooks})
        task = design._task(initial=initial)
        try:
            found = design._iterate(task, models.options_before(1), design._initial(task, initial))
        except InfeasibleError:  # only the plants themselves can prove that
            return None
        except SynthesisError as error:
            error.best = error.best and models.restated(error.best)
            raise
        return models.confirmed(found)

    def _iterate(
        self,
        task: Task,
        options: Options,
        initial: Array | None,
        floor: Floor | None = None,
        rough: bool = False,
    ) -> Result:
        """Refuse what is impossible, descend, revise the task if need be, and finish.

        ``floor`` is the lower bound on γ, if it is known already. A ``rough`` run is only a
        step towards another, so it is brief and lacks the last checks.
        """
        journal, rng = Journal(task, options, floor), np.random.default_rng(options.seed)
        if initial is not None:
            journal.task = suited_to(task, initial, options, journal.deadline)
        with guarded(journal) as budget:
            refuse_the_impossible(journal, floor is None, budget)
            start = self._own_start(journal, rng, budget) if initial is None else initial
            self._descend(journal, start, rng, budget, rough)
            if initial is not None and not rough:
                self._try_other_shapes(journal, rng, budget)
            if not rough:
                self._revise(journal, rng, budget)
        return finish(journal, with_checks=not rough)

    def _descend(
        self,
        journal: Journal,
        initial: Array | None,
        rng: np.random.Generator,
        budget: Budget,
        rough: bool = False,
    ) -> None:
        """The loop of the paper's Algorithms 1 to 3, then refinement or restarts."""
        task = journal.task
        refining = self.refine and task.asked.penalty_weight > 0
        # Where γ is in the objective, refinement promises to keep that of the exact solution.
        brief = rough or (refining and not task.asked.gamma_weight)
        method = chosen_method(task, journal.options, journal.scaled_floor, brief)
        units = task.in_units_of(method)
        try:
            iterate = first_iterate(method, units, initial, journal, rng, budget)
        except NoGain:
            if (initial := self._by_least_gamma(journal, budget)) is not None:
                iterate = first_iterate(method, units, initial, journal, rng, budget)
            elif refined_after_a_miss(journal):
                return self._descend(journal, None, rng, budget, rough)
            else:
                raise
        journal.record(iterate, "start", units, budget)
        while not (refining and self._needs_only_a_start(journal, method)):
            previous, iterate = iterate, method.step(units.problem, iterate, budget)
            journal.record(iterate, method.name, units, budget)
            if method.converged(units.problem, previous, iterate):
                break
        if refining:
            refine(journal, self.refinement_bound(journal.incumbent.level), rng, budget)
        else:
            more_to_come = budget.deadline < math.inf and self._is_due_to_guard(journal, budget)
            restart(journal, budget.share(_SHARE_BEFORE) if more_to_come else budget)

    def _revise(self, journal: Journal, rng: np.random.Generator, budget: Budget) -> None:
        descend = partial(self._descend, journal, rng=rng, budget=budget)
        revise(journal, descend, partial(self._is_due_to_guard, journal, budget))

    def _is_due_to_guard(self, journal: Journal, budget: Budget) -> bool:
        """Tell whether the best gain is fragile, and this design is one that looks for another."""
        task, is_direct = journal.task, journal.options.resolved_method == "direct"
        guards = self.refine and is_direct and task.settings["design"] not in BASELINES
        if not (guards and task.error.tolerance) or task.asked.error:
            return False
        if task.delay.order and not (check := journal.checked(journal.incumbent.gain)).holds:
            return False
        task = check.finer if task.delay.order else task
        return task.fragility(journal.incumbent, budget).is_fragile

    def _own_start(
        self, journal: Journal, rng: np.random.Generator, budget: Budget
    ) -> Array | None:
        """Solve for the next simpler form first, so that a higher order is never worse.

        Then look for a better valley. A sparse design does so only where that is cheap.
        """
        task, simpler = journal.task, self._controller.simpler()
        if simpler is None:
            return None
        if task.asked.penalty_weight and not (task.asked.gamma_weight and is_small(task.problem)):
            return None
        options = journal.options
        if self._controller.order is None:  # only a start, from which a further term leads far
            options = replace(options, restarts=0)
        journal.initial = self._lead_up(journal, simpler, options, budget.share(_SHARE_BEFORE))
        below = None if journal.initial is None else task.to_scaled(journal.initial)
        with suppress(OutOfTime):
            share = budget.share(_SHARE_BEFORE)
            if (K := shaped_start(task, below, journal.scaled_floor, rng, share)) is not None:
                return task.to_user(K)
        return journal.initial

    def _try_other_shapes(self, journal: Journal, rng: np.random.Generator, budget: Budget) -> None:
        """The user's start may lie in a poor valley too."""
        task, is_direct = journal.task, journal.options.resolved_method == "direct"
        if self._controller.simpler() and is_direct and not task.asked.penalty_weight:
            best = journal.incumbent
            K = shaped_start(task, task.to_scaled(best.gain), journal.scaled_floor, rng, budget)
            level = math.inf if K is None else task.problem.norm(K, budget) * task.scaling.gamma
            if K is not None and level < _BETTER * best.level:
                with suppress(NoGain):
                    self._descend(journal, task.to_user(K), rng, budget)

    def _by_least_gamma(self, journal: Journal, budget: Budget) -> Array | None:
        """Find a start as `Structured` would, so that what it can meet is never refused."""
        asked = journal.task.asked
        if journal.is_optional or not (asked.penalty_weight or asked.gamma_bound < math.inf):
            return None
        self._lead_up(journal, self._controller, journal.options, budget, until_admitted=True)
        return None if journal.best is None else journal.best.gain

    def _lead_up(
        self,
        journal: Journal,
        controller: Controller,
        options: Options,
        budget: Budget,
        until_admitted: bool = False,
    ) -> Array | None:
        """Minimise the nominal γ, or that under a stated tolerance, for a form of controller."""
        design, tolerance = copy.copy(self), self._conditions["gain_tolerance"] or 0.0
        design._controller = controller
        design._conditions = self._conditions | {"gain_tolerance": tolerance}

        def search(own: Journal, rng: np.random.Generator, share: Budget) -> None:
            design._descend(own, design._own_start(own, rng, share), rng, share)

        return lead_up(journal, design._task(), search, options, budget, until_admitted)

    def _needs_only_a_start(self, journal: Journal, method: Method) -> bool:
        """Tell whether the search for links would get nothing from a direct ℓ1 solution."""
        asked = journal.task.asked
        return (
            isinstance(method, Direct)
            and not asked.gamma_weight
            and self.refinement_bound(journal.incumbent.level) >= asked.gamma_bound
        )

    def _links(self) -> Links:
        shape = self.plant._system.gain_shape
        limit = np.broadcast_to(math.inf if self.max_gain is None else self.max_gain, shape)
        return Links(self.pattern, self.weights, inputs.as_groups(self.groups, shape), limit)

    def _layout(self) -> Layout:
        return layout_of(self._controller, self._links(), self.plant)

    def _task(self, layout: Layout | None = None, initial: Any = None) -> Task:
        if not isinstance(goal := self.goal(), Goal):
            raise TypeError(f"{type(self).__name__}.goal() must return a Goal, not {goal!r}.")
        settings = {
            "design": type(self).__name__,
            "gamma_bound": goal.gamma_bound if goal.gamma_bound < math.inf else None,
            "pattern": self.pattern,
            "max_gain": self.max_gain,
            "decay_rate": self.decay_rate,
            **self._sparsity_settings(goal),
            **self._controller.settings(),
            **{name: value for name, value in self._conditions.items() if value is not None},
        }
        if not np.any(settings["delay"]):
            del settings["delay"]
        task = posed([self.plant, *self._other_plants], layout or self._layout(), goal, settings)
        if layout or not isinstance(task.layout, Pid):
            return task
        with computing():
            start = None if initial is None else initial_gain(task, initial)
            return without_stuck_integrators(task, task.layout, start)

    def _sparsity_settings(self, goal: Goal) -> dict[str, Any]:
        lam = goal.sparsity_weight / goal.gamma_weight if goal.gamma_weight else None
        return {"lam": lam, "weights": self.weights, "groups": self.groups, "refine": self.refine}

    def _initial(self, task: Task, initial: Any) -> Array | None:
        given = self.starting_gain() if initial is None else initial
        return None if given is None else initial_gain(task, given)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.plant!r}>"


def _as_limit(max_gain: Any, shape: tuple[int, int]) -> float | Array | None:
    if max_gain is None or (np.isscalar(max_gain) and max_gain == math.inf):
        return None
    limit = inputs.as_array(max_gain, "max_gain", infinite=True)
    if limit.ndim == 0:
        return inputs.as_number(max_gain, "max_gain", positive=True)
    if (limit < 0).any():
        raise ValueError("max_gain limits the size of each gain, so no entry may be negative.")
    return inputs.for_each_gain(limit, "max_gain", shape)
