"""Loops under true delays in continuous time, by methods that share nothing with the package."""

import numpy as np
from loop_judge import swept
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import minimize_scalar


def poles(plant, controller, delay, nodes=80):
    """Find the poles by Chebyshev collocation of the past of y. They hold up to ωτ ≈ ``nodes``.

    A controller with states must have one delay for all its links.
    """
    p, k, lengths = plant, controller, np.broadcast_to(delay, controller.D.shape)
    t = lengths.max() * (np.cos(np.pi * np.arange(nodes + 1) / nodes) - 1) / 2
    weights = (-1.0) ** np.arange(nodes + 1) * np.r_[0.5, np.ones(nodes - 1), 0.5]
    slope = weights / weights[:, None] / (t[:, None] - t + np.eye(nodes + 1))
    slope -= np.diag(slope.sum(1))
    then = BarycentricInterpolator(t, np.eye(nodes + 1), wi=weights)(-lengths)
    # The unknowns are x, the controller's states, and y at each node.
    u = np.einsum("ij,ijn->inj", k.D, then).reshape(p.ncon, -1)
    u = np.hstack([np.zeros((p.ncon, p.nstates)), k.C, u])
    n, size = p.nstates + k.nstates, u.shape[1]
    x, now = np.eye(p.nstates, size), slice(n, n + p.nmeas)
    M = np.vstack(
        [
            p.A @ x + p.B @ u,
            np.hstack([np.zeros((k.nstates, p.nstates)), k.A, np.kron(then[0, 0], k.B)]),
            np.hstack([np.zeros((size - n, n)), np.kron(slope, np.eye(p.nmeas))]),
        ]
    )
    y, rest = p.Cy @ x + p.Dyu @ u, np.delete(np.arange(size), now)
    present = np.linalg.solve(np.eye(p.nmeas) - y[:, now], y[:, rest])
    found = np.linalg.eigvals(M[rest][:, rest] + M[rest, now] @ present)
    return found[abs(found) * lengths.max() < nodes]


def true_norm(plant, controller, delay, top, points=6001):
    """Sweep up to a frequency, and climb the highest few peaks."""

    def gain(w):
        return swept(plant, controller, delay=delay, frequencies=np.atleast_1d(w), each=True)

    w = np.union1d(np.linspace(0, top, points)[1:], top * np.geomspace(1e-7, 1, 500))
    w = w[np.diff(w, prepend=0) > 1e-9 * w]
    gains = gain(w)
    tops = 1 + np.flatnonzero((gains[1:-1] >= gains[:-2]) & (gains[1:-1] >= gains[2:]))
    climbs = (
        minimize_scalar(lambda x: -gain(x)[0], bounds=w[[k - 1, k + 1]], options={"xatol": 1e-11})
        for k in tops[np.argsort(-gains[tops])[:5]]
    )
    return max([gains.max(), *(-climb.fun for climb in climbs)])
