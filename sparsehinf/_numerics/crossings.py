"""The frequencies at which a singular value of the response equals a given level.

They are the imaginary eigenvalues of a Hamiltonian matrix. Round-off moves these off the
axis, so this module only nominates frequencies; the response itself has the last word.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.system import Array, Loop

# The matrix loses 1/(1 − ‖H‖²) in accuracy. Closer to 1 than this, the pencil takes over.
_FEEDTHROUGH_LIMIT = 1 - 1e-4
# With poles spread wider than this, the Hamiltonian matrix blurs the slow crossings.
STIFF = 1e5


def balanced(loop: Loop) -> tuple[Loop, Array]:
    """Even out rows and columns by x = scale·x_new, in powers of two and so without error."""
    A, G, C, H, discrete = loop
    n = len(A)
    bordered = np.zeros((n + 1, n + 1))
    bordered[:n, :n] = A - np.eye(n) if discrete else A
    bordered[:n, n] = np.abs(G).max(1, initial=0)
    bordered[n, :n] = np.abs(C).max(0, initial=0)
    factors = lapack.dgebal(bordered, scale=1)[3]
    scale = factors[:n] / factors[n]
    return Loop(A * (scale / scale[:, None]), G / scale[:, None], C * scale, H, discrete), scale


def bilinear(loop: Loop) -> Loop:
    """Map a discrete loop to continuous time by z = (1 + s)/(1 − s); the norm and P stay."""
    A, G, C, H, _ = loop
    identity = np.eye(len(A))
    N = np.linalg.inv(A + identity)
    NG = N.dot(G)
    return Loop(N.dot(A - identity), math.sqrt(2) * NG, math.sqrt(2) * C.dot(N), H - C.dot(NG))


def reciprocal(loop: Loop) -> Loop:
    """Replace s by 1/s in a continuous loop; the norm and P stay."""
    A, G, C, H, _ = loop
    N = np.linalg.inv(A)
    NG = N.dot(G)
    return Loop(N, NG, -C.dot(N), H - C.dot(NG))


def divided(loop: Loop, level: float) -> Loop:
    """Divide the response by ``level``; P stays."""
    A, G, C, H, discrete = loop
    return Loop(A, G / math.sqrt(level), C / math.sqrt(level), H / level, discrete)


def needs_pencil(H: Array, level: float) -> bool:
    """Tell whether the level is too near the feedthrough for the Hamiltonian matrix."""
    return bool(lapack.dpotrf(_FEEDTHROUGH_LIMIT * level**2 * np.eye(H.shape[1]) - H.T.dot(H))[1])


def level_roots(loop: Loop, level: float, budget: Budget = UNLIMITED) -> Array:
    """Return the finite zeros of level²·I − T(−s)ᵀT(s) for a continuous loop."""
    A, G, C, H, _ = loop = divided(loop, level)
    if not needs_pencil(H, 1.0):
        unit = lapack.dtrtri(lapack.dpotrf(np.eye(H.shape[1]) - H.T.dot(H))[0])[0]
        G, HC = G.dot(unit), unit.T.dot(H.T.dot(C))
        F, Q = A + G.dot(HC), C.T.dot(C) + HC.T.dot(HC)
        hamiltonian = np.vstack([np.hstack([F, G.dot(G.T)]), -np.hstack([Q, F.T])])
        with suppress(np.linalg.LinAlgError):  # as for entries that have overflowed
            return budget.awaited(np.linalg.eigvals, hamiltonian) + 0j
    return _pencil_roots(loop)


def _pencil_roots(loop: Loop) -> Array:
    """Find the roots for level 1 without inverting I − HᵀH."""
    A, G, C, H, _ = balanced(loop)[0]
    rate = np.abs(A).max()
    A, G, C = A / rate, G / math.sqrt(rate), C / math.sqrt(rate)
    n, (nz, nd) = len(A), H.shape
    by_state = np.zeros((2 * n + nz + nd, 2 * n))
    by_signal = np.zeros((2 * n + nz + nd, nd + nz))
    x, p, z, d = slice(n), slice(n, 2 * n), slice(2 * n, 2 * n + nz), slice(2 * n + nz, None)
    by_state[x, x], by_state[p, p], by_state[z, x], by_state[d, p] = A, -A.T, C, G.T
    by_signal[x, :nd], by_signal[p, nd:] = G, -C.T
    by_signal[z, :nd], by_signal[z, nd:] = H, -np.eye(nz)
    by_signal[d, :nd], by_signal[d, nd:] = -np.eye(nd), H.T
    free = np.linalg.qr(by_signal, mode="complete")[0][:, nd + nz :].T
    real, imaginary, beta = lapack.dggev(
        free.dot(by_state), free[:, : 2 * n], compute_vl=0, compute_vr=0, lwork=128 * n + 4200
    )[:3]
    roots = rate * (real + 1j * imaginary) / beta
    return roots[np.isfinite(roots)]


def nominate(roots: Array) -> tuple[Array, Array]:
    """Return frequencies that must be checked, and others that are worth a glance.

    A root that is truly off the axis has a mirror image. One without is taken as a crossing,
    and the response can exceed the level only between two crossings.
    """
    roots = roots[roots.imag >= 0]
    offset, size = np.abs(roots.real), np.abs(roots)
    mismatch = np.abs(roots[:, None] + roots.conj()).min(1, initial=math.inf)
    on_axis = (mismatch >= 0.01 * offset) | (offset <= 1e-9 * size)
    glance = roots.imag[~on_axis & (roots.real > 0) & (offset < 0.3 * size)]
    if not on_axis.any():
        return glance[:0], glance
    # Round-off can also turn a pair of crossings near zero into real roots.
    edges = np.unique(np.where(roots.imag > 0, roots.imag, size)[on_axis])
    low, high = edges[:-1], edges[1:]
    middles = np.where(high > 4 * low, np.sqrt(low * high), (low + high) / 2)
    ends = [edges[0] / 2, edges[-1] * 2]
    return np.concatenate([middles, ends]), np.concatenate([glance, edges])
