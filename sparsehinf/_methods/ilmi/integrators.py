"""Integrators that a gain leaves unbuilt. The loop jumps when one is built, unseen by a step."""

import math
from dataclasses import replace

import numpy as np

from sparsehinf._methods.method import judge
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.case import Case
from sparsehinf._request.problem import Problem

_FIRST_GAINS = np.outer(10.0 ** -np.arange(6), [1, -1]).ravel()
# A larger first gain is preferred while it costs less than this share of the objective.
_AFFORDABLE = 1e-3


def same_integrators(problem: Problem, K: Array, other: Array) -> bool:
    """Tell whether two gains leave the same integrators unbuilt."""

    def shift(case: Case, K: Array) -> Array:
        return case.close(K).A - replace(case.system, own_states=0).close(case.multiplier * K).A

    return all(
        np.allclose(shift(case, K), shift(case, other), 0, 1e-3 * case.system.leakage)
        for case in problem.cases
        if case.system.own_states
    )


def adds_integrator(problem: Problem, K: Array) -> Array:
    """Mark the θᵢ that would build an integrator if they left zero."""
    theta = problem.structure.parameters(K)
    marked = (theta == 0) & bool(problem.system.own_states)
    for i in np.flatnonzero(marked).tolist():
        marked[i] = not same_integrators(problem, K, _with(problem, K, i, 1e-6))
    return marked


def with_integrators(problem: Problem, K: Array, budget: Budget) -> Array:
    """Build each integrator for which a gain of some sign and size keeps the constraints."""
    for i in np.flatnonzero(adds_integrator(problem, K)).tolist():
        if same_integrators(problem, K, _with(problem, K, i, 1e-6)):
            continue
        gains = [_with(problem, K, i, value) for value in _FIRST_GAINS]
        objectives = np.array([judge(problem, gain, budget)[1] for gain in gains])
        if objectives.min() < math.inf:
            K = gains[np.argmax(objectives <= objectives.min() * (1 + _AFFORDABLE))]
    return K


def _with(problem: Problem, K: Array, i: int, value: float) -> Array:
    structure = problem.structure
    theta = structure.parameters(K)
    theta[i] = np.clip(value, structure.lower[i], structure.upper[i])
    return structure.gain(theta)
