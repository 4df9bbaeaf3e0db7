"""The norm under the true delays, by a sweep of frequencies."""

import math

import numpy as np

from sparsehinf._numerics import lattice
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.system import Loop, System
from sparsehinf._problem.controllers.law import Delay, Law

# Besides following the poles, the sweep follows this many turns of the longest delay's phase.
_TURNS, _POINTS_A_TURN = 20, 24


def true_delay_norm(law: Law, system: System, delay: Delay) -> float:
    """Return the highest singular value that the sweep finds. The loop's model must be stable."""
    s, poles = system, np.linalg.eigvals(law.close(system, delay).A)
    near_poles = lattice.weighted(lattice.log_poles(poles, False), 0.1, None, np.zeros(0))[0]
    turns = np.arange(1, _TURNS * _POINTS_A_TURN) * (2 * math.pi / _POINTS_A_TURN)
    # The offset keeps clear of the open loop's poles on the axis.
    w = np.append(np.exp(near_poles[1:-1]), turns / np.max(delay.lengths)) * (1 + 1e-7 * math.pi)
    direct = np.block([[s.H, s.D], [s.Dyd, s.direct_term]])
    whole, (nz, nd), highest = Loop(s.A, np.c_[s.G, s.B], np.r_[s.C, s.Cy], direct), s.H.shape, 0.0
    for some in np.array_split(w, 1 + len(w) * direct.size // 10**6):
        P = response(whole, some)
        K = response(law.loop, some) * np.exp(-1j * some[:, None, None] * delay.lengths)
        u = np.linalg.solve(np.eye(law.shape[0]) - K @ P[:, nz:, nd:], K @ P[:, nz:, :nd])
        T = P[:, :nz, :nd] + P[:, :nz, nd:] @ u
        highest = max(highest, float(np.linalg.svd(T, compute_uv=False).max(initial=0)))
    return highest
