"""The best controller of a form for a weighted loop, by differential evolution on polynomials."""

import control
import numpy as np
from loop_judge import closed
from scipy.optimize import differential_evolution
from slycot_judge import norm

import sparsehinf as sh

# Each form's number of coefficients. "pid(tau)" has its filter a decade above the bandwidth.
FORMS = {"gain": 1, "pi": 2, "pid(tau)": 3, "pid": 4, "order 1": 3, "order 2": 5, "order 3": 7}
_OPTIONS = {"strategy": "rand1bin", "popsize": 20, "recombination": 0.9, "tol": 0, "atol": 2e-4}
_OPTIONS |= {"polish": False, "updating": "deferred", "vectorized": True}


def controller_form(name, loop):
    if name.startswith("order"):
        return sh.controllers.fixed_order(int(name[-1]))
    if name == "pid(tau)":
        return sh.controllers.pid(tau=0.1 / loop.bandwidth)
    return getattr(sh.controllers, name)()


def best_controller(loop, form, seeds=2, generations=400):
    """Return the least norm found, as slycot measures it, and the controller."""
    w0, unit = loop.bandwidth, 1 / abs(loop.G(1j * loop.bandwidth))
    top, bottom = (np.ravel(p) * w0 ** np.arange(np.size(p))[::-1] for p in control.tfdata(loop.G))
    W2 = control.tf(loop.W2, 1) if np.isscalar(loop.W2) else loop.W2
    modes = np.roots(bottom)
    modes = modes[modes.imag > 0, None]
    w = np.append(np.geomspace(1e-6, 1e7, 326), abs(modes.imag + modes.real * np.arange(-4, 5)))
    fixed = [M(1j * w * w0) for M in (loop.G, loop.W1, W2)]

    def norms(x):
        num, den = _polynomials(form, x.T)
        char = _added(_times(den, bottom), _times(unit * num, top))
        companion = np.eye(char.shape[1] - 1, k=-1) + 0 * char[:, 1:, None]
        companion[:, 0] = -char[:, 1:] / char[:, :1]
        poles = np.linalg.eigvals(companion)
        at = np.take_along_axis(poles, np.argsort(-poles.imag / abs(poles))[:, :2], 1).imag + 1e-6
        own = [M(1j * abs(at).ravel() * w0).reshape(at.shape) for M in (loop.G, loop.W1, W2)]
        gains = [_gains(unit * num, den, 1j * f, *r) for f, r in ((w, fixed), (abs(at), own))]
        growth = (poles.real / (abs(poles) + 1e-3)).max(1)
        return np.where(growth < 0, np.log(np.maximum(*gains)), 100 + growth)

    found = []
    for seed in range(seeds):
        bounds = [(-5 if seed % 2 else -20, 20)] * FORMS[form]
        x = differential_evolution(norms, bounds, maxiter=generations, seed=seed, **_OPTIONS).x
        num, den = (p[0] / w0 ** np.arange(p.size)[::-1] for p in _polynomials(form, x[None]))
        controller = control.ss(control.tf(unit * num, den))
        found.append((norm(closed(loop.plant, controller))[0], controller))
    return min(found, key=lambda each: each[0])


def _polynomials(form, x):
    """The coefficients have either sign, and sizes over nine decades."""
    c, one = 1e-3 * np.sinh(x), np.ones((len(x), 1))
    if form == "gain":
        return c, one
    if form == "pi":
        return c, one * [1, 0]
    if form.startswith("order"):
        order = int(form[-1])
        return c[:, : order + 1], np.hstack([one, c[:, order + 1 :]])
    Kp, Ki, Kd = c.T[:3]
    tau = 0.1 * one[:, 0] if form == "pid(tau)" else 1 / (abs(c[:, 3]) + 1e-2)
    return np.c_[Kp * tau + Kd, Kp + Ki * tau, Ki], np.c_[tau, one, 0 * one]


def _times(rows, p):
    return rows @ np.array([np.pad(p, (k, rows.shape[1] - 1 - k)) for k in range(rows.shape[1])])


def _added(long, short):
    return long + np.pad(short, ((0, 0), (long.shape[1] - short.shape[1], 0)))


def _gains(num, den, s, G, W1, W2):
    N, D = (np.polynomial.polynomial.polyval(s, p.T[::-1, :, None], False) for p in (num, den))
    return (np.hypot(abs(W1 * D), abs(W2 * N)) / abs(D + G * N)).max(1)
