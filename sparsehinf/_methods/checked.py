"""A user's method, with every iterate checked before the run relies on it."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.method import Iterate, Method, Run
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._plants.frozen import frozen_copy
from sparsehinf._request.problem import Problem
from sparsehinf._request.request import Request

# A solver meets the pattern and the limits only to about this share of the largest gain.
_SOLVER_NOISE = 1e-6


class Checked(Method):
    """Mistakes in the code raise. What a failing solver may cause is `NumericalTrouble`.

    Iterates are read-only copies, since a step that changed one would seem not to have moved.
    """

    def __init__(self, method: Method, run: Run | None = None) -> None:
        self.name, self._equilibrated = method.name, method._equilibrated
        self._method, self._run = method, run

    def _for_run(self, run: Run) -> Method:
        return Checked(self._method, run)

    def _refuse(self, request: Request, problem: Problem) -> None:
        """Refuse a request that one plant and arrays shaped like K do not describe in full."""
        structure = problem.structure
        hidden = {
            ("several plants", "Give one plant"): len(request.plants) > 1,
            ("failures", "Leave out failures"): len(problem.cases) > 1,
            ("a gain_tolerance", "Leave it out"): problem.error,
            ("a tuned tau", "Give pid(tau=...)"): request.form.tunes_tau,
            ("tuned blocks", "Give one block"): problem.system.typical is not None,
            ("tied gains", "Untie them"): len(structure.entries) > len(structure),
            ("fixed gains", "Add them to the plant"): structure.K0.any(),
            ("unequal lower and upper limits", "Use max_gain"): any(
                structure.lower != -structure.upper
            ),
            ("a direct term from u to y", "Filter y to remove it"): problem.system.Dyu is not None,
            **{(term.name, "Leave it out"): True for term in problem.further_terms},
        }
        for (what, remedy), is_asked in hidden.items():
            if is_asked:
                raise ValueError(
                    f"The method {self.name} sees only problem.system and arrays shaped like K, "
                    f'which cannot describe {what}. {remedy}, or use method="direct" or '
                    'method="ilmi".'
                )

    def start(self, problem: Problem, K: Array, budget: Budget) -> Iterate:
        first = self._method.start(problem, K, budget)
        try:
            return self._checked(problem, first, "start")
        except NumericalTrouble as trouble:
            raise ValueError(f"{trouble}. Start from the gain that it is given.") from None

    def step(self, problem: Problem, iterate: Iterate, budget: Budget) -> Iterate:
        try:
            following = self._method.step(problem, iterate, budget)
        except Exception as error:
            kind = type(error)
            if kind.__name__ == "SolverError" or kind.__module__.partition(".")[0] == "mosek":
                raise NumericalTrouble(f"the solver raised {kind.__name__}: {error}") from error
            raise
        return self._checked(problem, following, "step")

    def converged(self, problem: Problem, previous: Iterate, iterate: Iterate) -> bool:
        return self._method.converged(problem, previous, iterate)

    def _checked(self, problem: Problem, iterate: Any, call: str) -> Iterate:
        source = f"{type(self._method).__name__}.{call} returned"
        if not isinstance(iterate, Iterate):
            raise TypeError(f"{source} a {type(iterate).__name__}. Return sparsehinf.Iterate(K).")
        given = _matrix(iterate.K, problem.pattern.shape, f"{source} a K")
        square = problem.system.A.shape
        P = None if iterate.P is None else _matrix(iterate.P, square, f"{source} a P")
        K = problem.structure.projected(given)
        excess = np.abs(given - K) > _SOLVER_NOISE * np.abs(K).max(initial=0)
        if excess.any():
            i, j = np.argwhere(excess)[0]
            rule = "problem.limit" if problem.pattern[i, j] else "problem.pattern"
            raise ValueError(f"{source} K[{i}, {j}] = {given[i, j]:.6g}. Keep K within {rule}.")
        if fault := self._run and self._run.fault(K):
            what = f"misses {fault.name}: {fault.detail()}"
            what = "does not stabilise under u = +K y" if fault.name == "stability" else what
            raise NumericalTrouble(f"{source} a gain that {what}")
        return replace(iterate, K=frozen_copy(K), P=P)


def _matrix(value: Any, shape: tuple[int, ...], source: str) -> Array:
    if value is None:
        raise NumericalTrouble(f"{source} that is None, as cvxpy gives when it finds no solution")
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{source} of something other than real numbers. In cvxpy, take .value.")
    if array.shape != shape:
        raise ValueError(f"{source} of shape {array.shape}. It must have the shape {shape}.")
    if not np.isfinite(array).all():
        raise NumericalTrouble(f"{source} that holds NaN or infinity")
    return frozen_copy(array)
