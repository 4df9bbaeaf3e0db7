"""A small model of a large plant that has few inputs.

The responses (sI − A)⁻¹[B G] along the frequency axis then all but lie in a small subspace, and the
plant is projected onto that. The model keeps every signal, so a controller for it fits the plant.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from sparsehinf._numerics import lattice
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.crossings import balanced
from sparsehinf._numerics.resolvent import Resolvent
from sparsehinf._numerics.system import Array, Loop, System, growth_rates

# Reduction is tried from this many states on, if there are this many for each input.
_LARGE, _STATES_TO_AN_INPUT = 300, 15
# It is given up beyond this many frequencies, as under light damping, or this share of the states.
_MOST_POINTS, _MOST_KEPT = 100, 0.4
# What the subspace may miss of a response, and the model of a response between the frequencies.
_MISSED, _ERROR = 1e-5, 1e-3
_FINENESS = 0.7


def reduced(system: System, decay: float, budget: Budget) -> System | None:
    """Return a model with far fewer states and the same slow modes, or None if there is none."""
    inputs = np.hstack([system.B, system.G])
    if system.nstates < max(_LARGE, _STATES_TO_AN_INPUT * inputs.shape[1]):
        return None
    # A projection keeps a plant's dissipation in the physical units, so those are altered little.
    outputs = np.vstack([system.C, system.Cy])
    (A, inputs, outputs, _, _), _ = balanced(Loop(system.A, inputs, outputs, system.H))
    poles = budget.awaited(np.linalg.eigvals, A)
    if (grid := _grid(poles, system.discrete)) is None:
        return None
    try:
        resolvent = Resolvent(A, inputs, np.eye(len(A)))
        if (V := _subspace(resolvent, inputs, _points(grid, system.discrete), budget)) is None:
            return None
        V = _without_false_modes(A, V, poles, decay, system.discrete)
        if V is None:
            return None
        A, inputs, seen = V.T @ A @ V, V.T @ inputs, outputs @ V
        for s in _points((grid[1:] + grid[:-1])[::3] / 2, system.discrete)[:, None]:
            budget.check()
            x = resolvent(s)[0]
            errors = np.abs(outputs @ x - Resolvent(A, inputs, seen)(s)[0])
            sizes = np.outer(np.linalg.norm(outputs, axis=1), np.linalg.norm(x, axis=0))
            if not (errors <= _ERROR * sizes).all():
                return None
    except np.linalg.LinAlgError:
        return None
    (B, G), (C, Cy) = np.hsplit(inputs, [system.B.shape[1]]), np.vsplit(seen, [len(system.C)])
    return replace(system, A=A, B=B, G=G, C=C, Cy=Cy)


def _grid(poles: Array, discrete: bool) -> Array | None:
    """Return log ω at points that follow the poles, be they stable or not."""
    poles = poles[poles.imag >= 0] + 0j
    s = (poles - 1) / (poles + 1 + 1e-12) if discrete else poles
    least = max(1e-6 * np.median(np.abs(s)), 1e-300)
    stable = -np.maximum(np.abs(s.real), least) + 1j * np.abs(s.imag)
    grid = lattice.weighted(lattice.log_poles(stable, False), _FINENESS, None, np.zeros(0))[0]
    return grid[1:-1] if len(grid) <= _MOST_POINTS else None


def _points(grid: Array, discrete: bool) -> Array:
    return np.exp(2j * np.arctan(np.exp(grid))) if discrete else 1j * np.exp(grid)


def _subspace(resolvent: Resolvent, inputs: Array, points: Array, budget: Budget) -> Array | None:
    """Return an orthonormal basis that holds the inputs, and nearly each of their responses."""
    weighted = _compressed(_unit(inputs) / _MISSED**0.5)
    for s in points[:, None]:
        budget.check()
        weighted = _compressed(np.hstack([weighted, _unit(resolvent(s)[0]).view(float)]))
        if weighted.shape[1] > _MOST_KEPT * len(inputs):
            return None
    return np.linalg.qr(weighted)[0]


def _unit(M: Array) -> Array:
    return np.ascontiguousarray(M / (np.linalg.norm(M, axis=0) + 1e-300))


def _compressed(M: Array) -> Array:
    """Return the principal directions of the columns that matter, each times its size."""
    U, sizes, _ = np.linalg.svd(M, full_matrices=False)
    return (U * sizes)[:, sizes > _MISSED]


def _without_false_modes(
    A: Array, V: Array, poles: Array, decay: float, discrete: bool
) -> Array | None:
    """Drop slow modes that only the projection has. Return None if it lacks one of the plant's."""
    near = 1e-6 * np.median(np.abs(poles - discrete))
    slow = poles[growth_rates(poles, discrete) > -decay - near]

    def is_true(value: complex) -> bool:
        return bool((np.abs(poles - value) <= _ERROR * abs(value - discrete) + near).any())

    def is_slow(value: complex) -> bool:
        return bool(growth_rates(np.array(value), discrete) > -decay - near)

    def stays(re: float, im: float) -> bool:
        return not is_slow(complex(re, im)) or is_true(complex(re, im))

    T, Z, count = schur(V.T @ A @ V, sort=stays)
    kept = sum(map(is_slow, np.linalg.eigvals(T[:count, :count])))
    return V @ Z[:, :count] if kept == len(slow) else None
