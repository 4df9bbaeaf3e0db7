"""Modes that decay too slowly and that no gain can move.

A finding is a proof of infeasibility, so the tests are strict. A mode counts as immovable only
if round-off in the plant's nonzero entries explains all of its coupling. Coupling that is weak,
even far below round-off in norm, is no obstruction.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import eig
from scipy.sparse.csgraph import connected_components

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.system import EPS, Array, System, growth_rates

# Coupling below this, relative to the matrices, may be round-off.
_ROUND_OFF = 2e-14
# Eigenvectors with coupling below this are worth a singular value decomposition.
_SUSPECT = 1e-6


class Obstruction(NamedTuple):
    kind: Literal["unstabilisable", "undetectable", "fixed"]
    eigenvalue: complex


class _Mode(NamedTuple):
    """An eigenvalue, with the computed left and right eigenvectors of all its copies."""

    value: complex
    left: Array
    right: Array


def obstruction(
    system: System, pattern: Array, decay: float, budget: Budget = UNLIMITED
) -> Obstruction | None:
    """Find a mode that grows at −``decay`` or faster under every gain in the pattern."""
    A, pattern = system.A, np.asarray(pattern, dtype=bool)
    if not len(A):
        return None
    size = float(np.linalg.norm(A)) or 1.0
    B, Cy = size * _unit_columns(system.B), size * _unit_columns(system.Cy.T).T

    def lingers(value: complex, uncertainty: float) -> bool:
        nudged = abs(value) + uncertainty if system.discrete else value.real + uncertainty
        return bool(growth_rates(np.array(nudged), system.discrete) >= -decay)

    def proof(M: Array, w: Array) -> complex | None:
        """Return the eigenvalue of a left eigenvector, if it lingers to within round-off."""
        value = complex(w.conj() @ M @ w)
        uncertainty = 16 * EPS * float(np.abs(w) @ np.abs(M) @ np.abs(w))
        real, imaginary = (part * (abs(part) > uncertainty) for part in (value.real, value.imag))
        return complex(real + 0.0, abs(imaginary)) if lingers(value, uncertainty) else None

    def suspects(couplings: list[float]) -> list[complex]:
        """Return the most weakly coupled eigenvalues, as many as there is time to examine."""
        order = np.argsort(couplings, kind="stable")[: max(4, int(2e7 / len(A) ** 3))]
        return [modes[k].value for k in order if couplings[k] <= _SUSPECT * size]

    with np.errstate(all="ignore"):
        modes = [mode for mode in _modes(A, size, budget) if lingers(mode.value, 1e3 * EPS * size)]
        for kind, M, inputs in (("unstabilisable", A, B), ("undetectable", A.T, Cy.T)):
            vectors = [mode.left if M is A else mode.right.conj() for mode in modes]
            for suspect in suspects([_coupling(W, inputs) for W in vectors]):
                w = _hidden_vector(M, inputs, suspect, size, budget)
                if w is not None and (value := proof(M, w)) is not None:
                    return Obstruction(kind, value)  # type: ignore[arg-type]
        if pattern.all() or not modes:
            return None
        # A mode that stays put under a random gain, with no slope by any free entry, is fixed.
        K = np.random.default_rng(0).uniform(0.5, 1.5, pattern.shape) * pattern
        K *= np.random.default_rng(1).choice([-1, 1], pattern.shape)
        feedback = B @ K @ Cy
        if feedback.any():
            feedback *= size / np.linalg.norm(feedback)
        closed = A + feedback
        survivors = np.array([mode.value for mode in _modes(closed, size, budget)])
        for suspect in suspects([np.abs(survivors - mode.value).min() for mode in modes]):
            w = _fixed_vector(closed, B, Cy, pattern, suspect, size, budget)
            if w is not None and (value := proof(closed, w)) is not None:
                return Obstruction("fixed", value)
    return None


class WeakMode(NamedTuple):
    """A mode, and how strongly it is coupled, from 0 to 1: by any gain, and by those allowed.

    ``reach`` is how far gains within their limits move it, to first order, over how far it must go.
    ``is_dim`` tells whether y sees less of it than u reaches.
    """

    eigenvalue: complex
    is_dim: bool
    coupled: float
    linked: float
    reach: float


def weakest_mode(system: System, limit: Array, decay: float, units: Array) -> WeakMode | None:
    """Of the modes that decay too slowly, find that on which the allowed gains have least hold.

    Whether u or y is to blame depends on the states, so that is judged in those times ``units``.
    """
    values, left, right = eig(system.A, left=True)
    excess = growth_rates(values, system.discrete) + decay
    B, Cy = _unit_columns(system.B), _unit_columns(system.Cy.T).T
    found = []
    for k in np.flatnonzero((excess > -1e-10) & (values.imag >= 0)):
        w, v = left[:, k].conj(), right[:, k]
        driven, seen = np.abs(w @ B), np.abs(Cy @ v)
        linked = (np.outer(driven, seen) * (limit > 0)).max()
        slopes = np.abs(np.outer(w @ system.B, system.Cy @ v))
        shift = float((slopes * np.where(slopes > 0, limit, 0)).sum())
        reach = shift / max(excess[k] * abs(w @ v), 1e-300)
        own_B, own_Cy = system.B * units[:, None], system.Cy / units
        is_dim = _hold(v * units, own_Cy.T) < _hold(w / units, own_B)
        found.append(WeakMode(complex(values[k]), is_dim, driven.max() * seen.max(), linked, reach))
    return min(found, key=lambda mode: (min(mode.reach, 1), mode.linked), default=None)


def _hold(vector: Array, M: Array) -> float:
    return float(np.abs(vector @ _unit_columns(M)).max() / np.linalg.norm(vector))


def _unit_columns(M: Array) -> Array:
    sizes = np.hypot.reduce(np.abs(M), 0)
    return M / np.where(sizes > 0, sizes, 1.0)


def _modes(A: Array, size: float, budget: Budget) -> list[_Mode]:
    """Group the eigenvalues that round-off cannot tell apart, one group to a conjugate pair.

    A defective eigenvalue scatters widely, but the mean of its copies is accurate.
    """
    budget.check()
    values, left, right = eig(A, left=True)
    distances = np.abs(values - values[:, None])
    radii = np.minimum(100 * EPS / np.abs((left.conj() * right).sum(0)), 1e-2) * size
    # Copies that are exactly equal come from triangular structure, and have not scattered.
    radii[(distances == 0).sum(1) > 1] = 100 * EPS * size
    count, labels = connected_components(distances <= np.minimum(radii, radii[:, None]))
    groups = (labels == label for label in range(count))
    return [
        _Mode(complex(values[group].mean()), left[:, group], right[:, group])
        for group in groups
        if values[group].imag.max() >= 0
    ]


def _coupling(vectors: Array, B: Array) -> float:
    """Return how weakly B drives the worst combination of left eigenvectors."""
    if vectors.shape[1] == 1:  # real products spare a complex copy of B for each mode
        return float(np.linalg.norm(np.hstack([vectors.real, vectors.imag]).T @ B))
    basis, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    basis = basis[:, sizes > 1e-3]
    if basis.shape[1] > B.shape[1]:
        return 0.0
    coupling = float(np.linalg.svd(basis.conj().T @ B, compute_uv=False)[-1])
    # The eigenvectors of a defective eigenvalue are too inexact to clear it.
    return coupling if basis.shape[1] == len(sizes) else min(coupling, _SUSPECT * 1e-3)


def _hidden_vector(A: Array, B: Array, value: complex, size: float, budget: Budget) -> Array | None:
    """Return a unit w with wᴴA = value·wᴴ and wᴴB = 0, if there is one (the Hautus test)."""
    for _ in range(3):
        budget.check()
        shift = value if abs(value.imag) > EPS * size else value.real
        pencil = np.hstack([A - shift * np.eye(len(A)), B])
        U, sizes, _ = np.linalg.svd(pencil, full_matrices=False)
        if sizes[-1] <= _ROUND_OFF * size:
            w = _without_noise(U[:, -1])
            return w if _is_null(w, A, shift, size) and _annihilates(w, B).all() else None
        if sizes[-1] > 1e3 * _ROUND_OFF * size:
            break
        value = complex(U[:, -1].conj() @ A @ U[:, -1])
    return None


def _fixed_vector(
    A: Array, B: Array, Cy: Array, pattern: Array, value: complex, size: float, budget: Budget
) -> Array | None:
    """Return a left eigenvector of the closed loop A, if no free gain acts on its mode."""
    budget.check()
    shift = value if abs(value.imag) > EPS * size else value.real
    U, sizes, Vh = np.linalg.svd(A - shift * np.eye(len(A)))
    if sizes[-1] > _ROUND_OFF * size:
        return None
    w, v = _without_noise(U[:, -1]), _without_noise(Vh[-1])
    if not (_is_null(w, A, shift, size) and _is_null(v, A.T, shift, size)):
        return None
    drives, sees = ~_annihilates(w, B), ~_annihilates(v, Cy.T)
    return None if pattern[np.ix_(drives, sees)].any() else w


def _without_noise(w: Array) -> Array:
    return np.where(np.abs(w) > 1e-13, w, 0)


def _is_null(w: Array, A: Array, value: complex, size: float) -> bool:
    """Test wᴴA = value·wᴴ column by column, which a vector that merely fades out fails."""
    residual = np.abs(w.conj() @ A - value * w.conj())
    return bool((residual <= 1e-9 * (np.abs(w) @ np.abs(A) + size * np.abs(w))).all())


def _annihilates(w: Array, B: Array) -> Array:
    """Tell for each column whether the terms of wᴴB cancel, as opposed to being small."""
    return np.abs(w.conj() @ B) <= 1e-11 * (np.abs(w) @ np.abs(B))
