"""The singular values of the closed loop against frequency."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import control
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sparsehinf._numerics.norm import Peak
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.true_loop import TrueLoop
from sparsehinf._plants.inputs import as_array
from sparsehinf._plants.labels import counted
from sparsehinf._plants.plant import Plant
from sparsehinf._plots import canvas

_MOST_CURVES = 12
_LARGE = 150  # states, beyond which each frequency takes a noticeable time
_COLORS = (canvas.BLUE, "black", canvas.ORANGE, canvas.PINK, canvas.SKY, "#5d3fd3")
_LONGEST_NAME = 40


class Curve(NamedTuple):
    name: str
    loop: TrueLoop
    peak: Peak


def plot_sigma(
    plant: Plant, cases: Sequence[Curve], lower_bound: float, omega: Any, ax: Any
) -> control.ControlPlot:
    """Draw all singular values of one case, or the largest of each of several."""
    stable = [case for case in cases if case.peak.gamma < math.inf]
    if not stable:
        raise ValueError(
            "The closed loop is unstable, so its frequency response says nothing about gamma. "
            "Check the sign of the gain: u = +K y here, but u = -K x in control.lqr."
        )
    stable.sort(key=lambda case: -case.peak.gamma)
    (gamma, worst), period = stable[0].peak, plant._period
    omegas = grids(stable) if omega is None else [_checked(omega) * period] * len(stable)
    curves = [
        (w / period, singular_values(case.loop, w)) for case, w in zip(stable, omegas, strict=True)
    ]

    (axes,) = canvas.panels(ax, (7.0, 4.2 if len(cases) == 1 else 4.8))
    if len(cases) == 1:
        lines = _draw_one(axes, *curves[0])
    else:
        lines = _draw_several(axes, [case.name for case in stable], cases[0].name, curves)
    if unstable := len(cases) - len(stable):
        lines += axes.plot([], [], " ", label=f"not drawn: {counted(unstable, 'unstable case')}")
    else:
        lines += canvas.level(axes, gamma, "γ =", canvas.RED, "--") + canvas.lower_bound(
            axes, lower_bound
        )
    if omegas[0][0] <= worst <= omegas[0][-1]:
        lines += axes.plot(worst / period, gamma, "o", color=canvas.RED, zorder=4, clip_on=False)
    unit = "rad/sample" if plant.dt is True else "rad/s"
    shown = "singular values" if len(cases) == 1 else "largest singular value"
    axes.set(xlabel=f"frequency [{unit}]", ylabel=f"{shown} from d to z")
    axes.set_ylim(0, max(1.08 * gamma, axes.get_ylim()[1]))
    axes.margins(x=0)
    axes.grid(True, alpha=0.3)
    if ax is None:
        legend = canvas.legend_above(axes, ncols=4 if len(cases) == 1 else 2, columnspacing=1.2)
    else:  # the caller's axes may be narrower than that row, or have a title in its place
        legend = axes.legend(loc="best", fontsize="small")
    for text in legend.get_texts():
        text.set(**canvas.LITERAL)
    return canvas.finished([axes], [lines], legend)


def _draw_one(ax: Axes, x: Array, values: Array) -> list[Line2D]:
    lines = ax.semilogx(x, values[:, 0], color=canvas.BLUE, lw=2, label="largest", zorder=3)
    if count := values.shape[1] - 1:
        shown = np.linspace(1, count, min(count, _MOST_CURVES)).round().astype(int)
        others = ax.plot(x, values[:, shown], color=canvas.SKY, lw=0.8)
        others[0].set_label("others" if len(shown) == count else f"{len(shown)} of {count} others")
        lines += others
    return lines


def _draw_several(
    ax: Axes, names: Sequence[str], first: str, curves: Sequence[tuple[Array, Array]]
) -> list[Line2D]:
    """The cases come worst first. In a crowd, only the three worst and the ``first`` are named."""
    named = [n for k, n in enumerate(names) if len(names) <= len(_COLORS) or k < 3 or n == first]
    lines, crowd = [], []
    for name, (x, values) in zip(names, curves, strict=True):
        if name in named:
            label = re.sub("^_", " _", canvas.short(name, _LONGEST_NAME))  # or the legend skips it
            rank = named.index(name)
            style: dict[str, Any] = {"lw": 1.3 if rank else 2.2, "zorder": 3 - 0.1 * rank}
            lines += ax.semilogx(x, values[:, 0], color=_COLORS[rank], label=label, **style)
        else:
            crowd += ax.semilogx(x, values[:, 0], color=canvas.GREY, lw=0.6, alpha=0.45)
    if crowd:
        crowd[0].set_label(counted(len(crowd), "other case"))
    return lines + crowd


def singular_values(loop: TrueLoop, w: Array) -> Array:
    batches = np.array_split(w, 1 + len(w) * loop.model.H.size // 10**6)
    return np.vstack([np.linalg.svd(loop.response(some), compute_uv=False) for some in batches])


def _checked(omega: Any) -> Array:
    frequencies = np.sort(as_array(omega, "omega").ravel())
    if not frequencies.size or frequencies[0] <= 0:
        raise ValueError("omega must list positive frequencies, as the axis is logarithmic.")
    return frequencies


def grids(cases: Sequence[Curve]) -> list[Array]:
    """Return grids over one range, each with its case's peak and sharpest resonances on it."""
    discrete = cases[0].loop.model.discrete
    count = 100 if len(cases[0].loop.model.A) * len(cases) ** (1 / 3) > _LARGE else 400
    features, extras = [math.pi] * discrete, []
    for _, loop, (_, worst) in cases:
        poles = np.linalg.eigvals(loop.model.A).astype(complex)
        if discrete:
            poles = np.log(poles[poles != 0])
        peaks = [worst] if 0 < worst < math.inf else []
        features += [*np.abs(poles), *peaks]
        if worst == 0:  # go low enough that the curve is seen to reach γ
            features += [*np.abs(poles) / 3]
        sharp = poles[poles.imag > -5 * poles.real]
        sharp = sharp[np.argsort(-sharp.real / sharp.imag)[: count // 8]]
        flanks = sharp.imag[:, None] + sharp.real[:, None] * np.array([-1, 0, 1])
        extras.append(np.concatenate([flanks.ravel(), peaks, loop.features]))
    high = math.pi if discrete else max(features) * 10
    common = np.geomspace(min(features) / 10, high, count)
    return [np.union1d(common, extra[(extra <= high) & (extra >= common[0])]) for extra in extras]
