"""What a sparse design is compared with: the optimum, a convex design, or any given gain."""

import math
import time
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._designs.choice import check_size
from sparsehinf._designs.designs import Structured
from sparsehinf._designs.evidence import certified, floor_of
from sparsehinf._designs.finish import warn_unless_converged
from sparsehinf._designs.journal import Journal
from sparsehinf._designs.keywords import LimitKeywords, spelt_out
from sparsehinf._designs.options import Options
from sparsehinf._designs.result import Result
from sparsehinf._designs.status import Status
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._designs.task import Task
from sparsehinf._designs.workers import computing
from sparsehinf._errors import SynthesisError
from sparsehinf._methods.direct.starts import is_convex
from sparsehinf._methods.ilmi.ferrante import structured_lmi
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.centralized import optimal_gain
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array
from sparsehinf._problem.inputs import as_gain, as_loop, as_number
from sparsehinf._problem.plant import Plant


def hinf_norm(sys: Any) -> float:
    """Return the H∞ norm of a linear system, or inf if it is not stable.

    The method is that of level sets, with Newton's method on each peak. It is accurate to
    about 1e-8 for any shape and frequency scale, and does not use slycot.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        In continuous or discrete time. A factor that cancels in a transfer function is not a
        pole, while an unstable mode of a state-space system counts even if it is hidden.

    Examples
    --------
    >>> import control, sparsehinf as sh
    >>> round(sh.hinf_norm(control.ss(-1, [[1, 1]], 1, [[1, 2]])), 3)
    3.606
    """
    loop = as_loop(sys)
    with computing():
        return float(peak(loop).gamma)


@spelt_out(Synthesizer)
def centralized(plant: Plant, **keywords: Unpack[LimitKeywords]) -> Result:
    """Return the best gain for u = +K y with no constraint on its pattern.

    With state feedback this is the global optimum, from Riccati equations, or as near as a
    finite gain comes; if that takes a large gain, a warning says so.
    With measurements or limits it is the best static gain that `Structured` finds.

    Parameters
    ----------
    plant : Plant
    **keywords
        ``max_gain`` and ``decay_rate``, as for `Synthesizer`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> round(sh.centralized(sh.examples.mass_spring(5)).gamma, 3)
    2.0
    """
    design = Structured(plant, None, **keywords)
    task, optimum = _named(design, "centralized"), None
    check_size(task, Options())
    if is_convex(task.problem):
        # This is a yardstick, so it may use more gain than a design would stop at.
        with computing():
            optimum = optimal_gain(task.problem.system)
    initial = None if optimum is None else task.to_user(optimum)
    return warn_unless_converged(design._iterate(task, Options(), initial), stacklevel=3)


def evaluate(plant: Plant, K: ArrayLike) -> Result:
    """Measure any gain for u = +K y on the same terms as a designed one.

    A gain from `control.lqr` is for u = −K x, so negate it. A gain that does not stabilise
    gives the status "unstable" and an infinite γ.

    Examples
    --------
    >>> import control, numpy as np, sparsehinf as sh
    >>> plant = sh.examples.mass_spring(3)
    >>> K = control.lqr(plant.A, plant.B, np.eye(6), np.eye(3))[0]
    >>> str(sh.evaluate(plant, -K).status), str(sh.evaluate(plant, K).status)
    ('evaluated', 'unstable')
    """
    task = _named(Structured(plant), "evaluate")
    gain = as_gain(K, "K", plant._system.gain_shape)
    with computing():
        return _assessed(task, gain, gain != 0, time.monotonic())


def convex_structured(
    plant: Plant,
    pattern: ArrayLike,
    *,
    alpha: float | None = None,
    lmi_bound: float | None = None,
    solver: str | None = None,
) -> Result:
    """Design a structured gain for u = +K x with the convex condition of Ferrante et al.

    The condition is only sufficient, so `Structured` usually does better. It covers state
    feedback in continuous time.

    Parameters
    ----------
    plant : Plant
    pattern : array_like
        True or 1 marks a free gain.
    alpha : float, optional
        The condition's scalar α. By default the best is searched for.
    lmi_bound : float, optional
        Also hold the LMI's matrix above ``-lmi_bound``·I, which keeps the gain finite.
    solver : str, optional
        A cvxpy solver, in place of the built-in one.

    Returns
    -------
    Result
        Its ``level`` is the LMI's bound on γ, and ``alpha`` is the α used.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant, pattern = sh.examples.overlapping(), sh.examples.overlapping_pattern()
    >>> round(sh.convex_structured(plant, pattern, alpha=0.09, lmi_bound=200).level, 4)
    0.1372
    """
    began, task = time.monotonic(), _named(Structured(plant, pattern), "convex_structured")
    alpha = None if alpha is None else as_number(alpha, "alpha", positive=True)
    lmi_bound = None if lmi_bound is None else as_number(lmi_bound, "lmi_bound", positive=True)
    options = Options(method="classic", solver=solver)
    check_size(task, options, "convex_structured")
    with computing():
        task.refuse_stuck_modes(UNLIMITED)
        free = task.asked.pattern
        design = structured_lmi(plant._system, free, alpha, lmi_bound, options.solver)
        if design is None or not task.is_stable(design.K):
            raise SynthesisError(
                "The convex condition gave no stabilising gain. It is only sufficient, so one "
                "may exist: try another alpha or lmi_bound, or Structured(plant, pattern)."
            )
        result = _assessed(task, design.K + 0.0, free, began)
    return replace(
        result,
        status=Status.CONVERGED,
        message=result.message.replace(Status.EVALUATED.advice, "The convex condition was solved."),
        level=design.level,
        alpha=design.alpha,
        settings=task.settings | {"lmi_bound": lmi_bound, "solver": options.solver},
    )


def _named(design: Structured, name: str) -> Task:
    task = design._task()
    return replace(task, settings=task.settings | {"design": name})


def _assessed(task: Task, K: Array, free: Array, began: float) -> Result:
    """Make a result for one gain. The KKT residual is for minimising γ over the free gains."""
    record = Journal(task, Options(progress=False)).measured(K, "start")
    stable = record.gamma < math.inf
    status = Status.EVALUATED if stable else Status.UNSTABLE
    structure = task.problem.structure
    problem = task.problem.least_gamma(structure.restricted(free.flat[structure.entries]))
    residual = kkt_residual(problem, task.to_scaled(K)) if stable else np.nan
    result = certified(
        task,
        K,
        record.gamma,
        floor_of(task, UNLIMITED),
        status.advice,
        UNLIMITED,
        status=status,
        kkt_residual=residual,
        history=[record],
        settings=task.settings,
    )
    return replace(result, time=time.monotonic() - began)
