"""Easier problems than H∞ control, whose optimum is therefore a lower bound.

Each rank decision errs towards giving the controller more, or gives up.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import EPS, Array, System, largest_entry, spectral_norm

# Relative singular values: below the first they are round-off, and up to the second their
# directions are too uncertain to use. Up to the third, an input is all but free of cost.
_ZERO, _UNCERTAIN, _CHEAP = 2e-14, 1e-9, 1e-5
_HORIZON = 12


def _unit_columns(M: Array) -> Array:
    M = M[:, M.any(0)]
    M = M / np.abs(M).max(0, initial=0)
    return M / np.linalg.norm(M, axis=0)


def _unreachable(target: Array, reach: Array, noise: float, negligible: float) -> float:
    """Return the norm of ``target`` off the range of ``reach``, less what ``noise`` can explain."""
    if not reach.any():
        return spectral_norm(target)
    U, sizes, _ = np.linalg.svd(reach, full_matrices=False)
    kept = sizes > negligible
    U = U[:, kept]
    doubt = 10 * noise / sizes[kept].min(initial=math.inf) * float(np.linalg.norm(target))
    return max(spectral_norm(target - U @ (U.conj().T @ target)) - doubt, 0.0)


def feedthrough_bound(system: System) -> float:
    """Return the part of H that no control can cancel at once."""
    return _unreachable(system.H, _unit_columns(system.D), 8 * EPS, 8 * EPS)


class _Sinusoids(NamedTuple):
    """All z = forced·d + reach·v that the plant allows at one frequency, v being free."""

    forced: Array
    reach: Array
    noise: float
    negligible: float
    forced_error: float

    def rank(self, factor: float = 1.0) -> int:
        sizes = np.linalg.svd(self.reach, compute_uv=False) if self.reach.any() else np.zeros(0)
        return int(np.count_nonzero(sizes > factor * self.negligible))


def _sinusoids(system: System, s: complex, budget: Budget) -> _Sinusoids | None:
    budget.check()
    n, inputs = system.nstates, _unit_columns(np.vstack([system.B, system.D]))
    dynamics = np.hstack([(s if s.imag else s.real) * np.eye(n) - system.A, -inputs[:n]])
    output = np.hstack([system.C, inputs[n:]])
    rows = np.abs(dynamics).max(1, keepdims=True)
    if not rows.all():
        return None
    U, sizes, Vh = np.linalg.svd(dynamics / rows)
    if not sizes[-1] > 1e-11 * sizes[0]:
        return None
    motion = Vh[:n].conj().T @ (U.conj().T @ (system.G / rows) / sizes[:, None])
    # Ill-conditioned dynamics tilt the free motions and blur the forced one.
    size = largest_entry(output)
    noise = 8 * EPS * size * sizes[0] / sizes[-1]
    negligible, error = min(4 * noise, 1e-12 * size), noise * float(np.linalg.norm(motion))
    forced, reach = output @ motion + system.H, output @ Vh[n:].conj().T
    return _Sinusoids(forced, reach, noise, negligible, error)


def frequency_bound(system: System, frequency: float, budget: Budget) -> float:
    """Return the gain from d to z that is left when u is the best sinusoid for each d.

    Any stable loop settles on some (x, u) that obeys the plant, even at one of its poles.
    """
    s = complex(np.exp(1j * frequency) if system.discrete else 1j * frequency)
    here = _sinusoids(system, s, budget)
    if here is None:
        return 0.0
    bound = _unreachable(here.forced, here.reach, here.noise, here.negligible) - here.forced_error
    if bound > 0 and (rank := here.rank()) < min(here.reach.shape):
        # A multiple zero well off the axis also looks like a loss of rank. A simple one on
        # the axis differs in that the rank returns at once.
        far = _sinusoids(system, 0.61 + 0.83j, budget)
        if far is None:
            return 0.0
        if far.rank() > rank:
            near = _sinusoids(system, s + 1e-7, budget)
            if near is None or near.rank(100) < far.rank():
                return 0.0
    return max(bound, 0.0)


def regular_part(system: System, budget: Budget) -> tuple[System, Array] | None:
    """Relax the plant until D has full column rank; return it and the basis of its states.

    A state that a cost-free input drives may as well be an input itself.
    """
    A, G, C, H = system.A, system.G, system.C, system.H
    inputs = _unit_columns(np.vstack([system.B, system.D]))
    B, D, basis = inputs[: len(A)], inputs[len(A) :], np.eye(len(A))
    size = max(1.0, largest_entry(A), largest_entry(C))
    while True:
        budget.check()
        U, costs, Vh = np.linalg.svd(D)
        costly, used = (np.count_nonzero(costs > limit * size) for limit in (_CHEAP, _ZERO))
        driven, strengths, _ = np.linalg.svd(B @ Vh[costly:].T)
        free = np.count_nonzero(strengths > _ZERO * size)
        if (np.concatenate([costs[:used], strengths[:free]]) < _UNCERTAIN * size).any():
            return None
        # A cheap input is split in two: one drives the states, the other acts on z.
        B = np.hstack([B @ Vh[:costly].T / costs[:costly], np.zeros((len(A), used - costly))])
        D = U[:, :used]
        if not free:
            # Cancelling what u can of z at once keeps the Riccati equation's CᵀC semidefinite.
            A, C = A - B @ (D.T @ C), U[:, used:] @ (U[:, used:].T @ C)
            Cy, Dyd = np.eye(len(A)), np.zeros_like(G)
            return System(A, B, G, C, D, H, Cy, Dyd, system.discrete), basis
        # Undo the normalisation, so that round-off in B is not magnified at the next stage.
        lengths = np.concatenate([costs[:costly], np.ones(used - costly)])
        freed, kept = driven[:, :free], driven[:, free:]
        B, D = kept.T @ np.hstack([B * lengths, A @ freed]), np.hstack([D * lengths, C @ freed])
        A, G, C, basis = kept.T @ A @ kept, kept.T @ G, C @ kept, basis @ kept


def loses_early(system: System, level: float, X: Array | None, budget: Budget) -> bool:
    """Tell whether d wins the discrete game within a few samples, whatever the rank of D.

    Play ends with the value xᵀXx, which must not exceed the true one. Unless y sees d, u
    cannot depend on the present d.
    """
    n, inputs = system.nstates, _unit_columns(np.vstack([system.B, system.D]))
    values, vectors = np.linalg.eigh(np.zeros((n, n)) if X is None else X)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    for _ in range(min(2 * n + 2, _HORIZON)):
        budget.check()
        by_x = np.vstack([system.C, root @ system.A])
        by_u = np.vstack([inputs[n:], root @ inputs[:n]])
        by_d = np.vstack([system.H, root @ system.G]) / level
        size = max(map(largest_entry, (root, by_x, by_u)))
        if system.Dyd.any():
            if (cancelled := _certain_range(by_u, size)) is None:
                return False
            by_x, by_d = (M - cancelled @ (cancelled.T @ M) for M in (by_x, by_d))
        U, gains, _ = np.linalg.svd(by_d, full_matrices=False)
        if gains[0] > 1 - 1e-8:
            return bool(gains[0] > 1 + 1e-6 + 1e-8 * size / level)
        # The worst d stretches the cost along these directions.
        stretch = U * ((1 - gains**2) ** -0.5 - 1)
        by_x, by_u = (M + stretch @ (U.T @ M) for M in (by_x, by_u))
        if not system.Dyd.any():
            if (cancelled := _certain_range(by_u, size)) is None:
                return False
            by_x = by_x - cancelled @ (cancelled.T @ by_x)
        _, sizes, root = np.linalg.svd(by_x, full_matrices=False)
        # Dropping the smallest costs is a relaxation, and keeps round-off from growing.
        root = (sizes[:, None] * root)[sizes > _CHEAP * size]
    return False


def _certain_range(M: Array, size: float) -> Array | None:
    U, sizes, _ = np.linalg.svd(M, full_matrices=False)
    kept = sizes > _ZERO * size
    return None if (sizes[kept] < 1e-7 * size).any() else U[:, kept]
