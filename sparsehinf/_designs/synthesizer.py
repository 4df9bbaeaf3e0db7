"""The base of all designs, which turns its arguments into a request."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._controllers.gains import Gain
from sparsehinf._designs.given import initial_gain, task_for
from sparsehinf._designs.goal import Goal
from sparsehinf._designs.keywords import SolveKeywords, spelt_out
from sparsehinf._designs.models import Models
from sparsehinf._designs.template import run, warn_unless_converged
from sparsehinf._errors import InfeasibleError, SynthesisError
from sparsehinf._numerics.system import Array
from sparsehinf._plants import inputs
from sparsehinf._plants.plant import Plant
from sparsehinf._request import scenarios
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.decay_rate import DecayRate
from sparsehinf._request.requirements.gamma_bound import GammaBound
from sparsehinf._request.requirements.limits import SubjectTo, checked_specs
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._results.result import Result
from sparsehinf._solve.journal import Journal
from sparsehinf._solve.options import Options
from sparsehinf._solve.posing import tunable_for


class Synthesizer(ABC):
    """The base of all designs of a controller for u = +K y.

    A subclass states its `goal`. It may also choose its `starting_gain` and its
    `refinement_bound`. `solve` does the rest.

    Parameters
    ----------
    plant : Plant or list of Plant
        One controller is designed for them all, and for all the ranges of any `Plant.uncertain`.
        They share ``ncon``, ``nmeas`` and ``dt``.
    weights : array_like, optional
        The cost W of each gain, shaped like K. A gain of weight 0 is not penalised.
    groups : {"rows", "columns"} or array_like of int, optional
        Gains that are kept or dropped together: each actuator's, each sensor's, or those that
        share a number in an array shaped like K. A group costs its largest weight.
    pattern : array_like, optional
        True or 1 marks a gain that may be nonzero. By default all may.
    refine : bool
        Whether to search for fewer links than the ℓ1 solution has, and tune those again.
    max_gain : float or array_like, optional
        A limit on the size of each entry of K.
    decay_rate : float
        Every closed-loop pole has a real part of at most ``-decay_rate``, or in discrete time
        a modulus of at most ``exp(-decay_rate * dt)``.
    controller : optional
        The controller's form: a block from `sparsehinf.controllers`, or a formula of several. The
        default is a static gain.
    gain_tolerance : float, optional
        The relative error that each link's gain may have. The objective and the bound then apply
        to the worst error that a search finds, and 0 asks for the nominal optimum. By default
        they apply to the larger of γ and the worst norm under errors of 1%, divided by 1.25.
    failures : {"links", "actuators", "sensors", "groups"} or list of array_like, optional
        Any one of these may be lost. A list holds masks of the links that are lost together.
    delay : float or array_like
        Seconds on each link; in discrete time, a whole number of periods.
    subject_to : specification or list of them, optional
        Hard limits from `sparsehinf.specs`, such as margins, overshoot or damping. They hold with
        no tolerance, and `gain_tolerance`, `failures` and `delay` apply to them as they do to γ.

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
        controller: ControllerForm | None = None,
        gain_tolerance: float | None = None,
        failures: str | ArrayLike | None = None,
        delay: ArrayLike = 0,
        subject_to: Spec | Sequence[Spec] | None = None,
    ) -> None:
        self.plant, *self._other_plants = scenarios.as_plants(plant)
        shape = self.plant._system.gain_shape
        if not isinstance(controller, ControllerForm | None):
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
        self._form = controller or Gain()
        self._gain_tolerance = scenarios.as_tolerance(gain_tolerance)
        self._failures = scenarios.as_failures(failures, shape, groups is not None)
        self._delay = scenarios.as_delay(delay, self.plant)
        self._limits = self._checked(subject_to, "subject_to")
        for spec in self._limits:
            if not spec.has_limit:
                raise ValueError(
                    f"{spec!r} has no limit, so subject_to would ask nothing. Give it "
                    f"{' or '.join(spec.limits)}, or make it the objective of Structured."
                )
        if controller is not None:
            tunable_for(self._arguments())  # a contradiction should show at once

    def _checked(self, specs: Any, name: str) -> tuple[Spec, ...]:
        return checked_specs(
            specs, name, (self.plant, *self._other_plants), self._delay, self._form
        )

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
        self,
        *,
        initial: ArrayLike | Result | Mapping[str, Any] | None = None,
        **keywords: Unpack[SolveKeywords],
    ) -> Result:
        """Design the gain. The result is a local optimum, verified on the closed loop.

        Parameters
        ----------
        method : {"auto", "direct", "ilmi", "classic"} or Method
            "direct" moves K alone and scales to a thousand states. "ilmi" solves an SDP a
            step, and "classic" is the paper's algorithm as printed. "auto" is "direct", unless
            there is a `solver`. A `Method` is one of your own.
        solver : str, optional
            A cvxpy solver for the SDPs, such as "CLARABEL", "SCS" or "MOSEK", in place of the
            built-in one. It makes "auto" mean "ilmi".
        initial : array_like, control.LTI, Result or dict, optional
            A controller for u = +K y to start from, of this order or less. Blocks start from a
            result's `parameters` or a dict of them, by name. The start is projected onto the
            pattern and the limits, and moved further if it does not stabilise or misses the bound.
        tol : float, optional
            The relative accuracy of the objective; for "classic", the paper's ε.
        max_iter : int
            The most steps to take, refinement included.
        time_limit : float, optional
            The most seconds to take.
        restarts : int, optional
            How many further, random starts to try. By default, when γ alone is minimised, the
            direct method tries more until they agree or reach a limit on evaluations.
            Each also gives the search for links as much work again.
        seed : int
            Fixes every random choice.
        n_jobs : int
            How many joblib workers share the restarts; -1 for one to a core.
        callback : callable, optional
            Called with each history `Record`. Returning True stops the run.
        progress : bool, optional
            Whether to show a bar. By default, long runs do in a terminal or a notebook.
        exact : bool
            Whether a sparse design goes on until its count meets `Result.count_bound`. For
            actuators under state feedback that usually ends in a proof; otherwise it improves
            both numbers as far as a limit on its work allows.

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
        options, request = Options(**keywords), self._request().with_first_members()
        task = task_for(request, initial)
        options.algorithm._refuse(request, task.asked)
        if options.exact and not (request.refine and task.asked.penalty_weight):
            raise ValueError(
                "exact=True proves the fewest links, but this design drops none. Use BoundedGamma "
                "or Sparsest, with refine=True."
            )
        start = self.starting_gain() if initial is None else initial
        models = Models(request, options)
        if models and (result := _by_models(models, initial, start)):
            return warn_unless_converged(result, 4)
        journal = Journal(task, models.options_after())
        return warn_unless_converged(run(journal, initial_gain(task, models.rejected or start)), 4)

    def _request(self) -> Request:
        if not isinstance(goal := self.goal(), Goal):
            raise TypeError(f"{type(self).__name__}.goal() must return a Goal, not {goal!r}.")
        return replace(
            self._arguments(),
            gamma_weight=goal.gamma_weight,
            sparsity_weight=goal.sparsity_weight,
            gamma=GammaBound(goal.gamma_bound),
        )

    def _arguments(self) -> Request:
        return Request(
            plants=(self.plant, *self._other_plants),
            design=type(self).__name__,
            decay=DecayRate(self.decay_rate),
            limits=SubjectTo(self._limits),
            form=self._form,
            pattern=self.pattern,
            max_gain=self.max_gain,
            weights=self.weights,
            groups=self.groups,
            refine=self.refine,
            refinement_bound=self.refinement_bound,
            gain_tolerance=self._gain_tolerance,
            failures=self._failures,
            delay=self._delay,
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.plant!r}>"


def _by_models(models: Models, initial: Any, start: Any) -> Result | None:
    """Design for the models, and return None unless the plants bear that out."""
    task = task_for(models.request, initial)
    try:
        found = run(Journal(task, models.options_before(1)), initial_gain(task, start))
    except InfeasibleError:  # only the plants themselves can prove that
        return None
    except SynthesisError as error:
        error.best = error.best and models.restated(error.best)
        raise
    return models.confirmed(found)


def _as_limit(max_gain: Any, shape: tuple[int, int]) -> float | Array | None:
    if max_gain is None or (np.isscalar(max_gain) and max_gain == math.inf):
        return None
    limit = inputs.as_array(max_gain, "max_gain", infinite=True)
    if limit.ndim == 0:
        return inputs.as_number(max_gain, "max_gain", positive=True)
    if (limit < 0).any():
        raise ValueError("max_gain limits the size of each gain, so no entry may be negative.")
    return inputs.for_each_gain(limit, "max_gain", shape)
