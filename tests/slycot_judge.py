"""Closed loops and their norms, computed by slycot and NumPy without any of sparsehinf."""

import math
from typing import NamedTuple

import control
import numpy as np
import scipy.linalg

EPS = np.finfo(float).eps


class Model(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    G: np.ndarray
    C: np.ndarray
    D: np.ndarray
    H: np.ndarray
    Cy: np.ndarray
    Dyd: np.ndarray
    dt: float


class Loop(NamedTuple):
    A: np.ndarray
    G: np.ndarray
    C: np.ndarray
    H: np.ndarray
    dt: float


def close(plant, K):
    """Close u = +K y around a `Model` or a `sparsehinf.Plant`."""
    Kx, Kd = K @ plant.Cy, K @ plant.Dyd
    return Loop(
        plant.A + plant.B @ Kx,
        plant.G + plant.B @ Kd,
        plant.C + plant.D @ Kx,
        plant.H + plant.D @ Kd,
        float(plant.dt or 0),
    )


def decay(A, dt):
    """Return the decay rate of the slowest pole, which is positive if A is stable."""
    poles = np.linalg.eigvals(A)
    return -math.log(max(np.abs(poles).max(), 1e-300)) / dt if dt else -poles.real.max()


def norm(loop):
    """Return slycot's norm and peak frequency. It measures L∞, so stability is tested here."""
    if decay(loop.A, loop.dt) <= 0:
        return math.inf, math.nan
    A, _, _, scale, _ = scipy.linalg.lapack.dgebal(loop.A, scale=1)
    system = control.ss(A, loop.G / scale[:, None], loop.C * scale, loop.H, loop.dt)
    try:
        gamma, frequency = control.linfnorm(system, tol=1e-10)
    except ArithmeticError:
        # On a flat response slycot cannot converge that far. Norms are compared to 1e-6.
        gamma, frequency = control.linfnorm(system, tol=1e-7)
    return float(gamma), float(frequency)


def gain_at(plant, K, frequency):
    """Return the closed loop's gain at one frequency, and a bound on its rounding error."""
    A, G, C, H, dt = close(plant, K)
    # Rounding errors are relative to the terms of each sum, however much these cancel.
    terms = Model(*(np.abs(getattr(plant, name)) for name in Model._fields[:-1]), dt)
    sizes = close(terms, np.abs(K))
    if not math.isfinite(frequency):
        return np.linalg.norm(H, 2), 20 * EPS * np.linalg.norm(sizes.H, 2)
    shift = (np.exp(1j * frequency * dt) if dt else 1j * frequency) * np.eye(len(A))
    right, left = np.linalg.solve(shift - A, G), np.abs(np.linalg.solve((shift - A).T, C.T).T)
    error = (left @ (sizes.A + np.abs(shift)) + sizes.C) @ np.abs(right) + left @ sizes.G + sizes.H
    return np.linalg.norm(C @ right + H, 2), 20 * EPS * np.linalg.norm(error, 2)


def settled_norm(plant, K, frequency=math.inf):
    """Return the norm and its rounding error; (inf, 0) for an unstable loop.

    slycot sometimes misses a peak, so the response is evaluated directly at its peak frequency
    and at a rival's. Either value is a true lower bound, so the larger one stands.
    """
    loop = close(plant, K)
    if decay(loop.A, loop.dt) <= 0:
        return math.inf, 0.0
    frequencies = [w for w in (norm(loop)[1], frequency) if math.isfinite(w) or not loop.dt]
    gains, errors = zip(*(gain_at(plant, K, w) for w in [0.0, *frequencies]), strict=True)
    return float(max(gains)), float(max(errors))


def norm_faults(plant, result):
    """Yield what is wrong with a result's stability and γ."""
    if decay(close(plant, result.K).A, float(plant.dt or 0)) <= 0:
        yield "the closed loop is unstable"
        return
    gamma, error = settled_norm(plant, result.K, result.worst_case().frequency)
    if not abs(result.gamma - gamma) <= 1e-6 * gamma + error:
        yield f"gamma is {result.gamma:.10g}, but the norm is {gamma:.10g} ± {error:.1g}"


def certificate_faults(plant, result):
    """Yield what is wrong with P, by the bounded real lemma."""
    P, level = result.P, result.certified_gamma
    if P is None:
        if level != math.inf:
            yield f"certified_gamma is {level:g} without a P"
        return
    if not result.gamma <= level < math.inf:
        yield f"certified_gamma is {level:.10g} for gamma = {result.gamma:.10g}"
        return
    if not (np.allclose(P, P.T, rtol=1e-12, atol=0) and _is_positive(P)):
        yield "P is not symmetric positive definite"
    A, G, C, H, dt = close(plant, result.K)
    if dt:
        xx, xd, dd = A.T @ P @ A - P, A.T @ P @ G, G.T @ P @ G
    else:
        xx, xd, dd = A.T @ P + P @ A, P @ G, 0
    nz, nd = H.shape
    M = np.block([[xx, xd, C.T], [xd.T, dd - level * np.eye(nd), H.T], [C, H, -level * np.eye(nz)]])
    if not _is_positive(-M):
        yield f"P fails the bounded real inequality at {level:.10g}"


def _is_positive(M):
    if not (M.diagonal() > 0).all():
        return False
    root = np.sqrt(M.diagonal())
    return np.linalg.eigvalsh((M + M.T) / 2 / root / root[:, None]).min() > 0
