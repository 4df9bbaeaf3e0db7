"""The template that every design follows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._designs.history import Record
from sparsehinf._designs.options import MAX_ITER, Options
from sparsehinf._designs.result import Result
from sparsehinf._designs.run import Run, warn_unless_converged
from sparsehinf._designs.task import Goal, Task
from sparsehinf._numerics.system import Array, growth_rate
from sparsehinf._problem import inputs
from sparsehinf._problem.plant import Plant
from sparsehinf._problem.problem import Problem


class Synthesizer(ABC):
    """The base of all designs of a static gain for u = +K y.

    A subclass states its `goal`. It may also choose its `starting_gain` and its
    `refinement_bound`. `solve` does the rest.

    Parameters
    ----------
    plant : Plant
    weights : array_like, optional
        The cost W of each gain, shaped like K. A gain of weight 0 is free of charge.
    groups : {"rows", "columns"} or array_like of int, optional
        Gains that are kept or dropped together: each actuator's, each sensor's, or those that
        share a number in an array shaped like K. A group costs its largest weight.
    pattern : array_like, optional
        True or 1 marks a gain that may be nonzero. By default all may.
    refine : bool
        Whether to reweight, prune, swap and polish the ℓ1 solution.
    max_gain : float or array_like, optional
        A limit on the size of each entry of K.
    decay_rate : float
        Every closed-loop pole has a real part of at most ``-decay_rate``, or in discrete time
        a modulus of at most ``exp(-decay_rate * dt)``.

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
        plant: Plant,
        *,
        weights: ArrayLike | None = None,
        groups: str | ArrayLike | None = None,
        pattern: ArrayLike | None = None,
        refine: bool = True,
        max_gain: ArrayLike | None = None,
        decay_rate: float = 0,
    ) -> None:
        self.plant = as_plant(plant)
        shape = plant._system.gain_shape
        if not isinstance(refine, bool | np.bool_):
            raise TypeError(f"refine must be True or False, not {refine!r}.")
        self.weights = inputs.as_weights(weights, shape)
        self.groups = None if groups is None else inputs.as_groups(groups, shape)
        self.pattern = inputs.as_pattern(pattern, shape)
        self.refine = bool(refine)
        self.max_gain = _as_limit(max_gain, shape)
        self.decay_rate = inputs.as_number(decay_rate, "decay_rate")

    @abstractmethod
    def goal(self) -> Goal:
        """Return what to minimise, and the bound on γ."""

    def starting_gain(self) -> ArrayLike | None:
        """Return the gain to start from when `solve` gets none; None has one found."""
        return None

    def refinement_bound(self, gamma: float) -> float:
        """Return how high γ may be while links are dropped, given the ℓ1 solution's γ."""
        return gamma

    def solve(
        self,
        *,
        method: str = "auto",
        solver: str | None = None,
        initial: ArrayLike | Result | None = None,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        time_limit: float | None = None,
        restarts: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        callback: Callable[[Record], Any] | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Design the gain. The result is a local optimum, checked afresh.

        Parameters
        ----------
        method : {"auto", "direct", "ilmi", "classic"}
            "direct" moves K alone and scales to hundreds of states. "ilmi" solves an SDP a
            step, and "classic" is the paper's algorithm as printed. "auto" is the one that
            measures best, which at present is "direct".
        solver : str, optional
            A cvxpy solver for the SDPs, such as "CLARABEL", "SCS" or "MOSEK", in place of the
            built-in one. It makes "auto" mean "ilmi".
        initial : array_like or Result, optional
            A gain for u = +K y to start from. It is cut to the pattern and `max_gain`, and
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
        options = Options(
            method=method,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            restarts=restarts,
            seed=seed,
            n_jobs=n_jobs,
            callback=callback,
            progress=progress,
        )
        first_gain = self._initial(initial)
        return warn_unless_converged(self._iterate(Run(self._task(), options), first_gain))

    def _iterate(self, run: Run, initial: Array | None) -> Result:
        """The loop of the paper's Algorithms 1 to 3, then refinement or restarts."""
        refining = self.refine and run.task.asked.penalty_weight > 0
        with run.guarded():
            run.refuse_the_impossible()
            method = run.method(refining)
            point = run.start(method, initial)
            run.record(point)
            while True:
                previous, point = point, method.step(point)
                run.record(point)
                if method.converged(previous, point):
                    break
            if refining:
                run.refine(self.refinement_bound(run.best.gamma))
            else:
                run.restart()
        return run.finish()

    def _task(self) -> Task:
        goal, plant = self.goal(), self.plant
        if not isinstance(goal, Goal):
            raise TypeError(f"{type(self).__name__}.goal() must return a Goal, not {goal!r}.")
        shape = plant._system.gain_shape
        limit = np.broadcast_to(math.inf if self.max_gain is None else self.max_gain, shape)
        groups = np.unique(inputs.as_groups(self.groups, shape), return_inverse=True)[1]
        pattern = self.pattern & (limit > 0)
        # With nothing to pay for, the best of the gains that meet the bound is the least γ.
        charged = goal.sparsity_weight * bool(self.weights[pattern].any())
        problem = Problem(
            plant._system,
            pattern,
            self.weights,
            groups.reshape(shape),
            limit,
            goal.gamma_weight or float(not charged),
            charged,
            goal.gamma_bound,
            self.decay_rate * plant._period,
        )
        settings = {
            "design": type(self).__name__,
            "gamma_bound": goal.gamma_bound if goal.gamma_bound < math.inf else None,
            "pattern": self.pattern,
            "max_gain": self.max_gain,
            "decay_rate": self.decay_rate,
        }
        return Task(plant, problem, settings | self._sparsity_settings(goal))

    def _sparsity_settings(self, goal: Goal) -> dict[str, Any]:
        lam = goal.sparsity_weight / goal.gamma_weight if goal.gamma_weight else None
        return {"lam": lam, "weights": self.weights, "groups": self.groups, "refine": self.refine}

    def _initial(self, initial: ArrayLike | Result | None) -> Array | None:
        given = self.starting_gain() if initial is None else initial
        if given is None:
            return None
        system = self.plant._system
        K = given.K if isinstance(given, Result) else given
        K = inputs.as_gain(K, "initial", system.gain_shape)
        with np.errstate(all="ignore"):
            loops = [system.close(sign * K).A for sign in (1, -1)]
        if not np.isfinite(loops).all():
            raise ValueError("initial is so large that the closed loop overflows. Scale it down.")
        if growth_rate(loops[0], system.discrete) >= 0 > growth_rate(loops[1], system.discrete):
            raise ValueError(
                "initial does not stabilise the plant, but its negative does. The sign here is "
                "u = +K y, while control.lqr uses u = -K x, so pass initial=-K."
            )
        return K

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.plant!r}>"


def as_plant(plant: Any) -> Plant:
    if not isinstance(plant, Plant):
        raise TypeError(
            f"plant must be a sparsehinf Plant, not a {type(plant).__name__}. Wrap a "
            "python-control system with Plant(sys, ncon=...), or use Plant.from_matrices."
        )
    return plant


def _as_limit(max_gain: Any, shape: tuple[int, int]) -> float | Array | None:
    if max_gain is None or (np.isscalar(max_gain) and max_gain == math.inf):
        return None
    if inputs.as_array(max_gain, "max_gain").ndim == 0:
        return inputs.as_number(max_gain, "max_gain", positive=True)
    limit = inputs.as_matrix(max_gain, "max_gain", shape)
    if (limit < 0).any():
        raise ValueError("max_gain limits the size of each gain, so no entry may be negative.")
    return limit
