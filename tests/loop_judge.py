"""Loops under a controller with states, errors and delays, by python-control and NumPy alone."""

import math

import control
import numpy as np
import scipy.linalg
from slycot_judge import Loop, decay, norm


def closed(plant, controller, u=1.0, y=1.0):
    """Close the loop with factors on each control and each measurement."""
    u, y = np.ones(plant.ncon)[:, None] * np.c_[u], np.ones(plant.nmeas) * y
    A, B, C, D = controller.A, controller.B * y, u * controller.C, u * controller.D * y
    # lft tests a rank, which fails in badly matched units, so u and y are balanced first.
    between = np.block([[np.eye(plant.nmeas), plant.Dyu], [D, np.eye(plant.ncon)]])
    units = scipy.linalg.matrix_balance(between, permute=False, separate=True)[1][0]
    y, u = units[: plant.nmeas], 1 / units[plant.nmeas :, None]
    into, out = (
        np.r_[np.ones(plant.ndist), 1 / u[:, 0]],
        np.r_[np.ones(plant.nperf), 1 / y][:, None],
    )
    P = plant.sys
    P = control.ss(P.A, P.B * into, out * P.C, out * P.D * into, P.dt)
    loop = P.lft(control.ss(A, B * y, u * C, u * D * y, P.dt), plant.ncon, plant.nmeas)
    return Loop(loop.A, loop.B, loop.C, loop.D, float(plant.dt or 0))


def static(plant, K):
    return control.ss([], [], [], K, plant.dt or 0)


def swept(plant, controller, factors=1.0, delay=0.0, frequencies=None, each=False):
    """Return the highest gain over a sweep, with each link multiplied and truly delayed."""
    dt, nz, nd = float(plant.dt or 0), plant.nperf, plant.ndist
    if frequencies is None:
        frequencies = np.geomspace(1e-5, np.pi / dt if dt else 1e3, 3001)
    s = np.exp(1j * frequencies * dt) if dt else 1j * frequencies
    K = _response(controller, s) * factors * np.exp(-1j * frequencies[:, None, None] * delay)
    # Solving for x and u together avoids the plant's own response, which integrators blow up.
    P, n = plant.sys, plant.nstates
    z, y = np.split(np.hstack([P.C, P.D[:, nd:], P.D[:, :nd]]), [nz])
    dx = np.hstack([P.A, P.B[:, nd:], P.B[:, :nd]]) - s[:, None, None] * np.eye(n, y.shape[1])
    rows = np.concatenate([dx, K @ y - np.eye(plant.ncon, y.shape[1], n)], axis=1)
    x_and_u = np.linalg.solve(rows[..., :-nd], -rows[..., -nd:])
    gains = np.linalg.svd(z[:, :-nd] @ x_and_u + z[:, -nd:], compute_uv=False)[:, 0]
    return gains if each else gains.max()


def _response(system, s):
    shifted = s[:, None, None] * np.eye(system.nstates) - system.A
    return system.C @ np.linalg.solve(shifted, system.B[None]) + system.D


def worst_corner(plant, K, tolerance=0.01, starts=20, seed=0):
    """Flip one gain's error at a time for as long as the norm rises, from random corners."""
    rng, worst, entries = np.random.default_rng(seed), 0.0, np.flatnonzero(K)
    found = {}

    def height(signs):
        if (key := signs.tobytes()) not in found:
            gain = K.copy()
            gain.flat[entries] *= 1 + tolerance * signs
            loop = closed(plant, static(plant, gain))
            found[key] = norm(loop)[0] if decay(loop.A, loop.dt) > 0 else math.inf
        return found[key]

    for _ in range(starts):
        signs, risen = rng.choice([-1.0, 1.0], len(entries)), True
        while risen and height(signs) < math.inf:
            risen = False
            for flip in 1 - 2 * np.eye(len(entries)):
                if height(signs * flip) > height(signs):
                    signs, risen = signs * flip, True
        if (worst := max(worst, height(signs))) == math.inf:
            break
    return worst
