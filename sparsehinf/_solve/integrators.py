"""Which integrators of a PI or PID controller the plants can stabilise.

Each needs a direction of its own in the steady-state gain from u to y. One that has none keeps a
pole at zero, so its links get no integral term.
"""

from dataclasses import replace

import numpy as np

from sparsehinf._controllers.pid import Pid
from sparsehinf._errors import InfeasibleError
from sparsehinf._numerics.system import EPS, Array, System, null_space
from sparsehinf._plants.labels import abridged
from sparsehinf._plants.plant import Plant
from sparsehinf._request.scenarios import link_name
from sparsehinf._solve.task import Task

# A steady-state gain counts as none if this many times its round-off explains it.
_ROUND_OFF = 1e3 * EPS


def without_stuck_integrators(task: Task, start: Array | None = None) -> Task:
    """Hold Ki at zero where it must be. Given the choice, keep the integrators of a ``start``."""
    if not (isinstance(tunable := task.tunable, Pid) and tunable.has_integrators):
        return task
    structure, feeds = task.problem.structure, tunable.integrator_of_parameters()
    rng, free = np.random.default_rng(0), np.ones(len(structure), bool)
    # Under generic gains the rank is the highest that any gains reach.
    theta, low, high = rng.uniform(0.02, 0.1, len(free)), structure.lower, structure.upper
    theta *= np.where(low >= 0, 1, np.where(high <= 0, -1, rng.choice([-1, 1], len(free))))
    theta = theta.clip(low, high) * [trait.is_gain for trait in tunable.traits]
    used = np.zeros(len(free)) if start is None else task.asked.structure.parameters(start) != 0
    order = np.argsort(~(used @ feeds).astype(bool), kind="stable")
    chooses_links = task.asked.penalty_weight > 0
    for case, scenario in zip(task.problem.cases, task.scenarios, strict=True):
        plant = task.plants[scenario.position]
        while True:
            K = case.multiplier * structure.gain(theta * free)
            if (found := _steady_gain(case.system, K, plant.nstates + order)) is None:
                break
            # Ties and failures can lower the rank of Ki, and then fewer integrators are built.
            Ki, dependent = task.controller(K * task.scaling.gain).gains["Ki"], _dependent(*found)
            gone = free & feeds[:, order[dependent]].any(1) & (structure.parameters(K) != 0)
            if (~dependent).sum() >= Ki.shape[1] - null_space(Ki).shape[1] or not gone.any():
                break
            lost = np.abs(found[0]) <= found[1]
            idle = gone & feeds[:, order[lost.all(0) | lost.all(1)]].any(1)
            # A design that chooses its links may do without these.
            if idle.any() and free.all() and scenario.lost is None and not chooses_links:
                raise InfeasibleError(_refusal(plant, _named(task, idle)))
            if (gone & ((low > 0) | (high < 0))).any():
                break
            free &= ~gone
    if free.all():
        return task
    return replace(
        task,
        asked=replace(task.asked, structure=task.asked.structure.restricted(free)),
        note=f" Ki is held at zero on {_named(task, ~free)}: the steady-state gain from u to y "
        "has too low a rank for more integrators.",
    )


def _steady_gain(system: System, K: Array, states: Array) -> tuple[Array, Array] | None:
    """Return the gain at rest from these integrators to their inputs, and its round-off."""
    A = replace(system, own_states=0).close(K).A - system.discrete * np.eye(system.nstates)
    rest = np.setdiff1d(np.arange(len(A)), states)
    inner, into, out = A[np.ix_(rest, rest)], A[np.ix_(rest, states)], A[np.ix_(states, rest)]
    # A pole that stays at zero without them is the plant's own.
    if not np.isfinite(A).all() or np.linalg.matrix_rank(inner) < len(inner):
        return None
    right, left = np.linalg.solve(inner, into), np.linalg.solve(inner.T, out.T).T
    M = A[np.ix_(states, states)] - out @ right
    # Each sum is held to its own terms, since a weight's fast pole says nothing of the others.
    terms = np.abs(left) @ (np.abs(inner) + system.discrete * np.eye(len(inner))) @ np.abs(right)
    solved = np.abs(left @ (into - inner @ right))
    return M, _ROUND_OFF * (terms + np.abs(M)) + 2 * solved


def _dependent(M: Array, noise: Array) -> Array:
    """Mark the integrators that add no rank to those before them, by Gaussian elimination."""
    marks = np.zeros(len(M), bool)
    for k in range(len(M)):
        marks[k] = abs(M[k, k]) <= noise[k, k]
        if not marks[k]:
            column, row = M[:, k] / M[k, k], M[k] / M[k, k]
            noise = noise + np.outer(np.abs(column), noise[k]) + np.outer(noise[:, k], np.abs(row))
            M = M - np.outer(column, M[k])
    return marks


def _refusal(plant: Plant, links: str) -> str:
    return (
        f"The plant {plant.name!r} cannot stabilise the integrator of {links}: the steady-state "
        "gain from u to y is zero there, so any Ki but 0 leaves a pole at "
        f"{'z = 1' if plant.dt else 's = 0'}. Take such links out of the pattern, or use "
        "controllers.gain() or controllers.fixed_order()."
    )


def _named(task: Task, parameters: Array) -> str:
    links = np.argwhere(task.controller(task.asked.structure.gain(1.0 * parameters)).pattern)
    return abridged([f"K[{i}, {j}] ({link_name(task.plants[0], i, j)})" for i, j in links], 6)
