"""Seeded plants and independent judges for the tests of the numerical kernels."""

import warnings

import numpy as np
import pytest
from scipy.linalg import expm

from sparsehinf._controllers.static import Static
from sparsehinf._controllers.ties import LinkRules
from sparsehinf._designs.given import task_for
from sparsehinf._numerics.system import Loop, System
from sparsehinf._request.case import Case
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.decay_rate import PoleTerm
from sparsehinf._request.requirements.gamma_bound import NormTerm


def matrix(value):
    return np.atleast_2d(np.array(value, dtype=float))


def loop(A, G, C, H, discrete=False):
    return Loop(matrix(A), matrix(G), matrix(C), matrix(H), discrete)


def plant(A, B, G=None, C=None, D=None, H=None, Cy=None, Dyd=None, discrete=False):
    A, B = matrix(A), matrix(B)
    G, C, Cy = (np.eye(len(A)) if M is None else matrix(M) for M in (G, C, Cy))
    D = np.zeros((len(C), B.shape[1])) if D is None else matrix(D)
    H = np.zeros((len(C), G.shape[1])) if H is None else matrix(H)
    Dyd = np.zeros((len(Cy), G.shape[1])) if Dyd is None else matrix(Dyd)
    return System(A, B, G, C, D, H, Cy, Dyd, discrete)


def static(pattern, weights, groups, limit):
    return Static(LinkRules(pattern, weights, groups, limit), 0).structure


def pose(system, pattern=True, weights=1.0, groups=None, limit=np.inf, **goal):
    """The problem of one plant and a static gain."""
    shape = system.gain_shape
    groups = np.arange(shape[0] * shape[1]).reshape(shape) if groups is None else groups
    arrays = (np.broadcast_to(M, shape) for M in (pattern, weights, groups, limit))
    return problem_of((Case(system),), static(*arrays), **goal)


def problem_of(*arguments, gamma_bound=np.inf, decay=0.0, **fields):
    return Problem(*arguments, lead=NormTerm(gamma_bound), limits=(PoleTerm(decay),), **fields)


def task_of(design):
    return task_for(design._request())


def chain(masses, feedthrough=2.0, period=None):
    one, zero = np.eye(masses), np.zeros((masses, masses))
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one
    A, B = np.block([[zero, one], [springs, zero]]), np.vstack([zero, one])
    if period:
        held = expm(period * np.block([[A, B], [zero, zero, zero]]))[: 2 * masses]
        A, B = held[:, : 2 * masses], held[:, 2 * masses :]
    last = np.vstack([zero, zero, one])
    C = np.eye(3 * masses, 2 * masses)
    return plant(A, B, B, C, 2 * last, feedthrough * last, discrete=bool(period))


def random_loop(seed, most=20):
    """A stable loop, discrete for odd seeds, with margins and feedthrough of all sizes."""
    rng = np.random.default_rng(seed)
    n, nz, nd = rng.integers(1, most + 1), *rng.integers(1, 5, 2)
    A, margin = rng.normal(size=(n, n)), 10 ** rng.uniform(-4, 0)
    poles = np.linalg.eigvals(A)
    if seed % 2:
        A /= np.abs(poles).max() * (1 + margin)
    else:
        A -= (poles.real.max() + margin) * np.eye(n)
    H = rng.normal(size=(nz, nd)) * rng.choice([0, 1, 100])
    return Loop(A, rng.normal(size=(n, nd)), rng.normal(size=(nz, n)), H, bool(seed % 2))


def random_plant(seed, most=5, measured=False):
    """A plant, discrete for odd seeds, often unstable, sparse or rank-deficient."""
    rng = np.random.default_rng(seed)
    n, m, nd, nz, ny = rng.integers(1, most + 1), *rng.integers(1, 4, 4)

    def block(rows, columns, kinds):
        M, kind = rng.normal(size=(rows, columns)), rng.choice(kinds)
        if kind == "sparse":
            return np.round(M) * (rng.random(M.shape) < 0.7)
        return {"full": M, "zero": 0 * M, "rank one": np.outer(M[:, 0], M[0])}[kind]

    usual, direct = ["full", "full", "sparse", "rank one"], ["full", "zero", "rank one", "sparse"]
    A = block(n, n, usual) * (0.7 if seed % 2 else 1)
    parts = [block(n, m, usual[:2] + usual), block(n, nd, usual), block(nz, n, usual)]
    parts += [block(nz, m, direct), block(nz, nd, direct)]
    sensors = [block(ny, n, ["full"]), block(ny, nd, direct)] if measured else []
    return plant(A, *parts, *sensors, discrete=bool(seed % 2))


def in_other_units(system, seed, rate=1e3):
    """Rescale states, controls, measurements (unless they are the states) and time."""
    rng, s = np.random.default_rng(seed), system
    x, u, y = (10 ** rng.uniform(-3, 3, size) for size in (s.nstates, *s.gain_shape))
    rows, y = (1 if s.discrete else rate) / x[:, None], y[:, None]
    Cy = s.Cy if np.array_equal(s.Cy, np.eye(s.nstates)) and not s.Dyd.any() else s.Cy * x / y
    parts = rows * s.A * x, rows * s.B * u, rows * s.G, s.C * x, s.D * u, s.H, Cy, s.Dyd / y
    return System(*parts, s.discrete)


def slycot_norm(loop):
    """The H∞ norm by SLICOT, and a frequency that attains it."""
    slycot = pytest.importorskip("slycot")
    A, G, C, H, discrete = loop
    poles = np.linalg.eigvals(A)
    if (np.abs(poles) - 1 if discrete else poles.real).max() >= 0:
        return np.inf, np.nan
    kind, (nz, nd) = "D" if discrete else "C", H.shape
    return slycot.ab13dd(kind, "I", "S", "D", len(A), nd, nz, A, np.eye(len(A)), G, C, H, 1e-12)


def sdp_gain(system):
    """The state-feedback gain of the textbook SDP and the level it claims, or None."""
    import cvxpy as cp

    s, (n, m), (nz, nd) = system, system.B.shape, system.H.shape
    X, Y, level = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
    AX, CX = s.A @ X + s.B @ Y, s.C @ X + s.D @ Y
    by_d, by_z = -level * np.eye(nd), -level * np.eye(nz)
    if s.discrete:
        rows = [
            [-X, AX, s.G, np.zeros((n, nz))],
            [AX.T, -X, np.zeros((n, nd)), CX.T],
            [s.G.T, np.zeros((nd, n)), by_d, s.H.T],
            [np.zeros((nz, n)), CX, s.H, by_z],
        ]
    else:
        rows = [[AX + AX.T, s.G, CX.T], [s.G.T, by_d, s.H.T], [CX, s.H, by_z]]
    problem = cp.Problem(cp.Minimize(level), [cp.bmat(rows) << 0, X >> 1e-7 * np.eye(n)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            return None
    return None if X.value is None else (Y.value @ np.linalg.pinv(X.value), float(level.value))
