"""Mixed-sensitivity plants, each as a transfer matrix and in the state-space form it came from."""

from fractions import Fraction

import control
import numpy as np
import scipy.linalg
import scipy.signal


def converted(sys):
    """Convert as python-control does without slycot: every entry gets every pole."""
    columns = [scipy.signal.ss2tf(sys.A, sys.B, sys.C, sys.D, j) for j in range(sys.ninputs)]
    numerators = [[n[i] for n, _ in columns] for i in range(sys.noutputs)]
    return control.tf(numerators, [[d for _, d in columns]] * sys.noutputs, sys.dt)


def lag(poles, zeros, gain, dt):
    """Return a transfer function, and a cascade of its sections in which the poles are exact."""
    if dt:
        gain *= dt ** (len(poles) - len(zeros))
        poles, zeros = np.exp(dt * np.array(poles)), np.exp(dt * np.array(zeros))
    cascade = control.ss([], [], [], gain, dt)
    for k, pole in enumerate(poles):
        C, D = (pole - zeros[k], 1) if k < len(zeros) else (1, 0)
        cascade = control.ss(pole, 1, C, D, dt) * cascade
    return control.tf(gain * np.poly(zeros), np.poly(poles), dt), cascade


def mixed_sensitivity(G, W, mixing):
    """Return [[W, -W M], [0, I], [I, -M]] in both forms, for M = mixing[0]·diag(G)·mixing[1]."""
    size, dt = len(G), W[0].dt
    zero, one, left, right = control.tf(0, 1, dt), control.tf(1, 1, dt), *mixing
    span = range(size)
    M = [
        [sum((left[i, k] * right[k, j] * G[k][0] for k in span), zero) for j in span] for i in span
    ]
    unit = [[one if i == j else zero for j in span] for i in span]
    rows = [[W[0] * x for x in unit[i]] + [-W[0] * x for x in M[i]] for i in span]
    rows += [[zero] * size + unit[i] for i in span]
    rows += [unit[i] + [-x for x in M[i]] for i in span]
    transfer = control.tf(
        [[x.num[0][0] for x in row] for row in rows],
        [[x.den[0][0] for x in row] for row in rows],
        dt,
    )
    g, w = control.append(*(each[1] for each in G)), control.append(*[W[1]] * size)
    n, k, eye, blank = g.nstates, w.nstates, np.eye(size), np.zeros((size, size))
    A, Cy = scipy.linalg.block_diag(g.A, w.A), np.hstack([-left @ g.C, np.zeros((size, k))])
    A[n:] += w.B @ Cy
    B = np.block([[np.zeros((n, size)), g.B @ right], [w.B, np.zeros((k, size))]])
    C = np.vstack([w.D @ Cy + np.hstack([np.zeros((size, n)), w.C]), 0 * Cy, Cy])
    return transfer, control.ss(A, B, C, np.block([[w.D, blank], [blank, eye], [eye, blank]]), dt)


def random_problem(seed, size, dt):
    """Draw integrators, near-integrators, and repeated and unstable poles."""
    rng = np.random.default_rng(seed)
    slow = [[0], [-1e-5], [0, 0], [-1e-3], [0.3], [-0.5, -0.5]]
    G = []
    for _ in range(size):
        poles = slow[rng.integers(len(slow))] + [-rng.choice([0.12, 1, 3, 10])]
        zeros = [-rng.uniform(0.2, 0.8)] * (len(poles) - 2)
        G.append(lag(poles, zeros, rng.uniform(1, 12), dt))
    W = lag([-rng.choice([2e-7, 1e-4, 1e-2])], [-rng.choice([0.4, 30])], 1 / 1.5, dt)
    return mixed_sensitivity(G, W, np.eye(size) + 0.3 * rng.normal(size=(2, size, size)))


def sampled(seed, order, dt):
    """Draw a dense 2×2 system, which may be unstable, with all its poles near z = 1."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(order, order)) / np.sqrt(order)
    A -= (np.linalg.eigvals(A).real.max() + rng.choice([0.1, 0.1, -0.1])) * np.eye(order)
    return control.ss(A, rng.normal(size=(order, 2)), rng.normal(size=(2, order)), 0).sample(dt)


def exact_response(transfer, point):
    """Evaluate the coefficients as they are given, in rational arithmetic."""
    x, y = Fraction(point.real), Fraction(point.imag)

    def value(polynomial):
        real = imag = Fraction(0)
        for coefficient in polynomial:
            real, imag = real * x - imag * y + Fraction(float(coefficient)), real * y + imag * x
        return complex(real, imag)

    rows = zip(transfer.num, transfer.den, strict=True)
    return np.array([[value(n) / value(d) for n, d in zip(*row, strict=True)] for row in rows])
