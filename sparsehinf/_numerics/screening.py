"""Rough norms under many gains at once, to tell promising starts from the rest."""

import numpy as np

from sparsehinf._numerics.system import Array, System, growth_rates

# The response is read at so many frequencies between the poles, and at the sharpest resonances.
_SPREAD, _RESONANCES = 40, 6
_BATCH = 2e6  # entries
# No stable loop scores this much.
_UNSTABLE = 1e3


def scores(system: System, gains: Array, decay: float) -> Array:
    """Return log γ for each gain. One that is too slow scores above all others, by how far it is.

    The loops are diagonalised, which is quick and mostly good to a few percent.
    """
    entries = (system.nstates + len(system.C)) * (system.nstates + _SPREAD * system.G.shape[1])
    batches = np.array_split(gains, min(len(gains), 1 + int(len(gains) * entries / _BATCH)))
    return np.concatenate([_scores(system, some, decay) for some in batches])


def _scores(s: System, K: Array, decay: float) -> Array:
    found = np.full(len(K), 2 * _UNSTABLE)
    try:
        if s.Dyu is not None:
            K = np.linalg.solve(np.eye(K.shape[1]) - K @ s.Dyu, K)
        poles, V = np.linalg.eig(s.A + s.B @ K @ s.Cy)
        excess, speeds = growth_rates(poles, s.discrete) + decay, np.abs(poles - s.discrete)
        worst = (excess / (speeds + 1e-3 * np.median(speeds, 1, keepdims=True))).max(1)
        found, stable = _UNSTABLE + np.nan_to_num(worst, nan=1.0), worst < -1e-9
        K, poles, V = K[stable], poles[stable] + 0j, V[stable]
        G, C = np.linalg.solve(V, s.G + s.B @ K @ s.Dyd), (s.C + s.D @ K @ s.Cy) @ V
    except np.linalg.LinAlgError:
        return np.maximum(found, _UNSTABLE)
    if not stable.any():
        return found
    modes = 1 / (_points(poles, s.discrete)[:, :, None] - poles[:, None])
    T = C[:, None] @ (modes[..., None] * G[:, None]) + (s.H + s.D @ K @ s.Dyd)[:, None]
    T = np.nan_to_num(T, nan=1e100, posinf=1e100, neginf=1e100)
    is_vector = min(s.H.shape) == 1
    heights = np.linalg.norm(T, "fro" if is_vector else 2, axis=(2, 3)).max(1)
    found[stable] = np.log(heights + 1e-300).clip(max=_UNSTABLE - 1)
    return found


def _points(poles: Array, discrete: bool) -> Array:
    poles = (poles - 1) / (poles + 1) if discrete else poles
    sizes = np.abs(poles)
    sharpest = np.argsort(-poles.imag / sizes, axis=1)[:, :_RESONANCES]
    spread = np.geomspace(sizes.min(1) / 10, sizes.max(1) * 10, _SPREAD, axis=1)
    w = np.hstack([spread, np.take_along_axis(sizes, sharpest, axis=1)])
    return np.exp(2j * np.arctan(w)) if discrete else 1j * w
