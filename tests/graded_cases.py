"""Seeded plants whose entries span many decades, and slycot's best controller for each.

Fields are long chains with local actuators and sensors. Sampling them, or giving them smooth
footprints, leaves entries far below round-off. Loops are the mixed-sensitivity problems that
newcomers pose, with time scales and gains over four decades.
"""

import math
import warnings
from typing import NamedTuple

import control
import numpy as np
import pytest
import scipy.linalg
from loop_judge import closed
from slycot_judge import norm

import sparsehinf as sh

s = control.tf("s")
FIELDS = ("rod", "flow", "masses", "lags", "elements")


def rod(states=50):
    A, e = np.eye(states, k=1) + np.eye(states, k=-1) - 2 * np.eye(states), np.eye(states)
    return sh.Plant.from_matrices(A, e[3], e[5], [e[4], 0 * e[4]], [0, 0.1], Cy=e[[5, 3]])


def field(seed, most=60):
    """Return a stable plant. Most are sampled, and the rest have Gaussian footprints."""
    rng, kind = np.random.default_rng(seed), FIELDS[seed % len(FIELDS)]
    n = int(rng.integers(most // 2, most + 1)) // (2 if kind == "masses" else 1)
    e, up, down = np.eye(n), np.eye(n, k=1), np.eye(n, k=-1)
    T, speed = up + down - 2 * e, rng.uniform(0.3, 3)
    A = {
        "rod": T,
        "flow": T + speed * (down - e),
        "masses": np.block([[0 * e, e], [T, 0.1 * speed * (T - e)]]),
        "lags": down - (1 + 0.05 * speed) * e,
        "elements": np.linalg.solve(e + T / 6, T),
    }[kind]
    dt = 10 ** rng.uniform(-1.5, 0.5) if rng.random() < 0.75 else 0
    width = 0.01 if dt and rng.random() < 0.7 else rng.uniform(1, 3)
    places = np.sort(rng.integers(0, rng.choice([8, n]), 4))[:, None]
    u, d, y, z = np.exp(-(((np.arange(n) - places) / width) ** 2))[rng.permutation(4)]
    B, G = (np.pad(each, (len(A) - n, 0)) for each in (u, d))
    C, Cy = (np.pad(rows, ((0, 0), (0, len(A) - n))) for rows in ([z, 0 * z], [y, u]))
    effort = 10 ** rng.uniform(-2, 0)
    plant = sh.Plant.from_matrices(A, B, G, C, [0, effort], Cy=Cy, name=kind)
    with warnings.catch_warnings(action="ignore"):
        return plant.sample(dt) if dt else plant


def in_other_units(plant, seed):
    x = 10 ** np.random.default_rng(seed).uniform(-2, 2, (plant.nstates, 1))
    matrices = plant.A * x.T / x, plant.B / x, plant.G / x, plant.C * x.T, plant.D, plant.H
    return sh.Plant.from_matrices(*matrices, Cy=plant.Cy * x.T, Dyd=plant.Dyd, dt=plant.dt)


class Weighted(NamedTuple):
    """Minimise the norm of [W1 S; W2 K S] for the plant G, with a crossover near ``bandwidth``."""

    G: control.TransferFunction
    W1: control.TransferFunction
    W2: control.TransferFunction
    bandwidth: float = 1.0
    kind: str = ""

    @property
    def plant(self):
        W2 = control.tf(self.W2, 1) if np.isscalar(self.W2) else self.W2
        loops = self.G.ninputs
        with warnings.catch_warnings(action="ignore"):  # augw calls a deprecated function
            return sh.Plant(control.augw(self.G, self.W1, W2), ncon=loops, nmeas=loops)


def weighted(seed):
    rng = np.random.default_rng([seed, 7])

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    w = between(0.01, 100)
    p = s / w

    def mode(frequency, damping):
        return frequency**2 / (p**2 + 2 * damping * frequency * p + frequency**2)

    def lag(frequency):
        return frequency / (p + frequency)

    zero, damping = between(2, 10), between(0.005, 0.05)
    shapes = {
        "lags": lag(between(0.1, 1)) * lag(between(0.5, 3)) * lag(between(2, 20)),
        "two modes": mode(between(1, 4), 0.7) * mode(between(8, 30), 0.7),
        "mass": mode(between(0.03, 0.3), between(0.05, 0.7)),
        "resonance": mode(between(0.05, 0.5), between(0.05, 0.7)) * mode(between(6, 30), damping),
        "unstable pole": lag(between(3, 20)) / (p - between(0.05, 0.5)),
        "unstable zero": (zero - p) / (zero + p) * lag(between(0.1, 1)) * lag(between(1, 10)),
        "motor": lag(between(0.2, 5)) / (p + 1e-3),
        "pendulum": lag(between(10, 50)) / (p**2 - between(0.1, 0.6) ** 2),
    }
    kind = list(shapes)[seed % len(shapes)]
    G, peak = between(0.01, 100) * shapes[kind] / abs(shapes[kind](1j * w)), between(1.4, 2.2)
    if rng.random() < 0.3:
        W1 = (p / peak**0.5 + 1) ** 2 / (p + between(0.01, 0.1)) ** 2
    else:
        W1 = (p / peak + 1) / (p + between(1e-4, 1e-2))
    effort, corner = between(1e-3, 0.3) * abs(G(1j * w)), between(3, 50)
    rises = (p / corner + 1) / (p / (corner * between(30, 1000)) + 1)
    return Weighted(G, W1, effort * (rises if rng.random() < 0.5 else p**0), w, kind)


def reached(plant, level):
    """Return the norm under slycot's Riccati controller for a level; inf if it has none.

    A little noise and effort make the problem regular. The norm is that of the plant itself.
    """
    slycot, p = pytest.importorskip("slycot"), plant
    (n, m), (q, nd) = p.B.shape, p.Dyd.shape
    noise = 0 if np.linalg.matrix_rank(p.Dyd) == q else 2e-3
    A, _, _, x, _ = scipy.linalg.lapack.dgebal(p.A - bool(p.dt) * np.eye(n), scale=1)
    B, C = np.hstack([p.G, np.zeros((n, q)), p.B]) / x[:, None], np.vstack([p.C, p.Cy]) * x
    D = np.block([[p.H, np.zeros((p.nperf, q)), p.D], [p.Dyd, noise * np.eye(q), p.Dyu]])
    sizes = n, nd + q + m, p.nperf + q, m, q
    if p.dt:  # Tustin's map keeps the norm
        N = np.linalg.inv(A + 2 * np.eye(n))
        A, B, C, D = N @ A, 2**0.5 * N @ B, 2**0.5 * C @ N, D - C @ N @ B
    try:
        Ak, Bk, Ck, Dk = slycot.sb10fd(*sizes, level, A, B, C, D)[:4]
    except slycot.exceptions.SlycotError:
        return math.inf
    if p.dt:
        N = np.linalg.inv(np.eye(n) - Ak)
        Ak, Bk, Ck, Dk = N @ (np.eye(n) + Ak), 2**0.5 * N @ Bk, 2**0.5 * Ck @ N, Dk + Ck @ N @ Bk
    return norm(closed(plant, control.ss(Ak, Bk, Ck, Dk, p.dt)))[0]
