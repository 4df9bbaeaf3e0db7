"""What a sparse design is compared with: the optimum, a convex design, or any given gain."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from numpy.typing import ArrayLike

from sparsehinf._designs.designs import Structured
from sparsehinf._designs.given import as_controller, task_for
from sparsehinf._designs.keywords import CaseKeywords, LimitKeywords, spelt_out
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._designs.template import run, warn_unless_converged
from sparsehinf._errors import NumericalTrouble, SynthesisError
from sparsehinf._methods.direct.starts import is_convex
from sparsehinf._methods.ilmi.ferrante import structured_lmi
from sparsehinf._methods.ilmi.ilmi import refuse_too_large
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.centralized import optimal_gain
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.inputs import as_loop, as_number
from sparsehinf._plants.plant import Plant
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.limits import SubjectTo, checked_specs
from sparsehinf._results.result import Result
from sparsehinf._solve.evaluation import evaluated, measured
from sparsehinf._solve.journal import Journal
from sparsehinf._solve.obstacles import refuse_stuck_modes
from sparsehinf._solve.options import Options
from sparsehinf._solve.status import Status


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
        The generalised plant.
    **keywords
        ``max_gain`` and ``decay_rate``, as for `Synthesizer`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> round(sh.centralized(sh.examples.mass_spring(5)).gamma, 3)
    2.0
    """
    request = _request("centralized", plant, None, **keywords).with_first_members()
    task, optimum = task_for(request), None
    if is_convex(task.problem):
        # This is a yardstick, so it may use more gain than a design would stop at.
        with computing():
            optimum = optimal_gain(task.problem.system)
    initial = None if optimum is None else task.to_user(optimum)
    return warn_unless_converged(run(Journal(task, Options()), initial), stacklevel=4)


@spelt_out(Synthesizer)
def evaluate(
    plant: Plant | Sequence[Plant],
    K: Any = None,
    *,
    controller: Any = None,
    **keywords: Unpack[CaseKeywords],
) -> Result:
    """Measure any controller for u = +K y on the same terms as a designed one.

    A gain from `control.lqr` is for u = −K x, so negate it. A controller that does not stabilise
    gives the status "unstable" and an infinite γ. A fragile one gives a warning.

    Parameters
    ----------
    plant : Plant or list of Plant
    K, controller : array_like, control.LTI or Result
        The controller, under either name.
    gain_tolerance : float, optional
        The relative error in each link's gain that `worst_gamma` allows for; 1% by default.
    groups : {"rows", "columns"} or array_like of int, optional
        The gains that are counted together, and lost together under ``failures="groups"``.
    subject_to : specification or list of them, optional
        What `Result.specs` is to measure, with or without limits. `Result.verify` fails on a
        limit that is missed.
    **keywords
        As for `Synthesizer`.

    Examples
    --------
    >>> import control, numpy as np, sparsehinf as sh
    >>> plant = sh.examples.mass_spring(3)
    >>> K = control.lqr(plant.A, plant.B, np.eye(6), np.eye(3))[0]
    >>> str(sh.evaluate(plant, -K).status), str(sh.evaluate(plant, K).status)
    ('evaluated', 'unstable')
    """
    if (K is None) == (controller is None):
        raise TypeError("evaluate needs one controller, as K or as controller.")
    began, specs = time.monotonic(), keywords.pop("subject_to", None)
    request = _request("evaluate", plant, None, **keywords)
    specs = checked_specs(specs, "subject_to", request.plants, request.delay, None)
    request = replace(request, limits=SubjectTo(specs)).with_first_members()
    given = as_controller(controller if K is None else K, "K", request.plants[0])
    return warn_unless_converged(Result(**evaluated(request, given, began)), stacklevel=4)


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
    began, task = time.monotonic(), task_for(_request("convex_structured", plant, pattern))
    alpha = None if alpha is None else as_number(alpha, "alpha", positive=True)
    lmi_bound = None if lmi_bound is None else as_number(lmi_bound, "lmi_bound", positive=True)
    if len(task.plants) > 1 or task.request.uncertain:
        raise ValueError("The convex condition is for one plant. For several, use Structured.")
    options = Options(method="classic", solver=solver)
    refuse_too_large(task.asked, options.solver, True, "convex_structured", "Use Structured")
    with computing():
        refuse_stuck_modes(task, UNLIMITED)
        free = task.asked.pattern
        try:
            design = structured_lmi(task.asked.system, free, alpha, lmi_bound, options.solver)
        except NumericalTrouble as trouble:
            raise SynthesisError(f"{trouble}. Leave solver=None for the built-in one.") from None
        if design is None or not task.assess(design.K, UNLIMITED).is_stable:
            raise SynthesisError(
                "The convex condition gave no stabilising gain. It is only sufficient, so one "
                "may exist: try another alpha or lmi_bound, or Structured(plant, pattern)."
            )
        result = Result(**measured(task, design.K + 0.0, began))
    result = replace(
        result,
        status=Status.CONVERGED,
        message=result.message.replace(Status.EVALUATED.advice, "The convex condition was solved."),
        level=design.level,
        alpha=design.alpha,
        settings=task.request.settings() | {"lmi_bound": lmi_bound, "solver": options.solver},
    )
    return warn_unless_converged(result, stacklevel=3)


def _request(name: str, *arguments: Any, **keywords: Any) -> Request:
    return replace(Structured(*arguments, **keywords)._request(), design=name, is_baseline=True)
