"""The diagonal D that makes the largest singular value of D M D⁻¹ least, for stacks of M.

That value bounds the structured singular value for complex scalar blocks, and equals it for up to
three. It is convex in log D, which is what every function here takes and returns.
"""

import numpy as np

from sparsehinf._numerics.system import Array

_MOST_SWEEPS, _STEPS = 8, 40
# An entry below this share of the largest counts as that large, which keeps D finite.
_FAINT = 1e-7
# Singular values that tie share the gradient, by their ratio to this power.
_SHARPNESS = 4000
# A matrix is improved only while it is within this share of the highest.
_CONTENDER = 0.85


def scaled(M: Array, log_D: Array) -> Array:
    return M * np.exp(log_D[:, :, None] - log_D[:, None])


def balancing(M: Array) -> Array:
    """Even out the rows and columns by Osborne's iteration, which for two loops is the optimum."""
    return _sweeps(M)[1][-1]


def through_balancing(M: Array, by_log_D: Array) -> Array:
    """Turn a gradient by the `balancing` of M into one by M."""
    (sizes, trail), by_sizes, m = _sweeps(M), np.zeros(M.shape), M.shape[1]
    for log_D in reversed(trail[:-1]):
        now, pull = scaled(sizes, 2 * log_D), by_log_D * ((m - 1) / m / 4)
        by_now = (pull / now.sum(1))[:, None] - (pull / now.sum(2))[:, :, None]
        by_sizes += scaled(by_now, 2 * log_D)
        by_log_D = by_log_D + 2 * ((by_now * now).sum(2) - (by_now * now).sum(1))
    return 2 * by_sizes * (1 - np.eye(m)) * M


def _sweeps(M: Array) -> tuple[Array, list[Array]]:
    """Return the squared sizes off the diagonal, and the scaling after each sweep."""
    m, sizes = M.shape[1], np.abs(M) ** 2
    floor = _FAINT**2 * np.diagonal(sizes, axis1=1, axis2=2).max(1) + 1e-100
    sizes, trail = (sizes + floor[:, None, None]) * (1 - np.eye(m)), [np.zeros(M.shape[:2])]
    for _ in range(1 if m == 2 else min(2 * m, _MOST_SWEEPS)):
        now = scaled(sizes, 2 * trail[-1])
        trail.append(trail[-1] + np.log(now.sum(1) / now.sum(2)) * ((m - 1) / m / 4))
    return sizes, trail


def best_scaling(M: Array, log_D: Array) -> Array:
    """Improve on a scaling by BFGS, with one trial a step for all matrices at once."""
    count, m = log_D.shape
    if m < 3:
        return log_D
    log_D, (value, slope) = log_D.copy(), _log_norm(M, log_D)
    inverse, length = np.tile(np.eye(m), (count, 1, 1)), np.ones(count)
    for _ in range(_STEPS + 2 * m):
        step = -length[:, None] * np.einsum("kij,kj->ki", inverse, slope)
        promising = -(step * slope).sum(1) > 1e-9
        if not len(k := np.flatnonzero(promising & (value > value.max() + np.log(_CONTENDER)))):
            break
        s = step[k] / np.maximum(np.abs(step[k]).max(1, keepdims=True), 1)
        there, new = _log_norm(M[k], log_D[k] + s)
        y, better = new - slope[k], there < value[k]
        bend = (s * y).sum(1)
        rho = (bend > 1e-14) / np.maximum(bend, 1e-14)
        turn = np.eye(m) - rho[:, None, None] * s[:, :, None] * y[:, None]
        inverse[k] = turn @ inverse[k] @ turn.swapaxes(1, 2)
        inverse[k] += rho[:, None, None] * s[:, :, None] * s[:, None]
        length[k] = np.where(better, np.minimum(2 * length[k], 1), length[k] / 2)
        moved = k[better]
        log_D[moved] += s[better]
        value[moved], slope[moved] = there[better], new[better]
    return log_D


def _log_norm(M: Array, log_D: Array) -> tuple[Array, Array]:
    U, sizes, Vh = np.linalg.svd(scaled(M, log_D))
    top = sizes[:, 0] + 1e-300
    shares = (sizes / top[:, None]) ** _SHARPNESS + 1e-300
    total = shares.sum(1)
    by_value = np.abs(U) ** 2 - np.abs(Vh.swapaxes(1, 2)) ** 2
    slope = np.einsum("kij,kj->ki", by_value, shares / total[:, None])
    return np.log(top) + np.log(total) / _SHARPNESS, slope
