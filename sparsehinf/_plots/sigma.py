"""The singular values of the closed loop against frequency."""

import math
from typing import Any

import control
import numpy as np

from sparsehinf._numerics.norm import peak, response
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._plots import canvas
from sparsehinf._problem.inputs import as_array
from sparsehinf._problem.plant import Plant

_MOST_CURVES = 12
_LARGE = 150  # states, beyond which each frequency takes a noticeable time


def plot_sigma(plant: Plant, K: Array, floor: float, omega: Any, ax: Any) -> control.ControlPlot:
    loop, period = plant._system.close(K), plant._period
    gamma, worst = peak(loop)
    if gamma == math.inf:
        raise ValueError(
            "The closed loop is unstable, so its frequency response says nothing about gamma. "
            "Check the sign of the gain: u = +K y here, but u = -K x in control.lqr."
        )
    w = _frequencies(loop, worst) if omega is None else _checked(omega) * period
    values = np.array([np.linalg.svd(response(loop, [x])[0], compute_uv=False) for x in w])

    (axes,) = canvas.panels(ax)
    x = w / period
    lines = axes.semilogx(x, values[:, 0], color=canvas.BLUE, lw=2, label="largest", zorder=3)
    if values.shape[1] > 1:
        count = values.shape[1] - 1
        shown = np.linspace(1, count, min(count, _MOST_CURVES)).round().astype(int)
        others = axes.plot(x, values[:, shown], color=canvas.SKY, lw=0.8)
        others[0].set_label("others" if len(shown) == count else f"{len(shown)} of {count} others")
        lines += others
    lines += canvas.level(axes, gamma, "γ =", canvas.RED, "--") + canvas.lower_bound(axes, floor)
    if w[0] <= worst <= w[-1]:
        lines += axes.plot(worst / period, gamma, "o", color=canvas.RED, zorder=4, clip_on=False)
    unit = "rad/sample" if plant.dt is True else "rad/s"
    axes.set(xlabel=f"frequency [{unit}]", ylabel="singular values from d to z")
    axes.set_ylim(0, max(1.08 * gamma, axes.get_ylim()[1]))
    axes.margins(x=0)
    axes.grid(True, alpha=0.3)
    if ax is None:
        legend = canvas.legend_above(axes, ncols=4, columnspacing=1.2)
    else:  # the caller's axes may be narrower than that row, or have a title in its place
        legend = axes.legend(loc="best", fontsize="small")
    return canvas.finished([axes], [lines], legend)


def _checked(omega: Any) -> Array:
    frequencies = np.sort(as_array(omega, "omega").ravel())
    if not frequencies.size or frequencies[0] <= 0:
        raise ValueError("omega must list positive frequencies, as the axis is logarithmic.")
    return frequencies


def _frequencies(loop: Loop, worst: float) -> Array:
    """Return a grid around the poles, with the peak and the sharpest resonances on it."""
    poles = np.linalg.eigvals(loop.A).astype(complex)
    if loop.discrete:
        poles = np.log(poles[poles != 0])
    peaks = [worst] if 0 < worst < math.inf else []
    features = np.concatenate([np.abs(poles), peaks, [math.pi] if loop.discrete else []])
    low, high = features.min() / 10, math.pi if loop.discrete else features.max() * 10
    count = 100 if len(loop.A) > _LARGE else 400
    sharp = poles[poles.imag > -5 * poles.real]
    sharp = sharp[np.argsort(-sharp.real / sharp.imag)[: count // 8]]
    flanks = sharp.imag[:, None] + sharp.real[:, None] * np.array([-1, 0, 1])
    grid = np.concatenate([np.geomspace(low, high, count), flanks.ravel(), peaks])
    return np.unique(grid[grid <= high])
