"""What sparsity costs: the sweep over λ, and the front of γ or another objective against links."""

from typing import Any

import control
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sparsehinf._numerics.system import Array
from sparsehinf._plots import canvas


def plot_sweep(
    swept: str,
    lams: Array,
    values: Array,
    links: Array,
    noun: str,
    name: str,
    lower_bound: float,
    ax: Any,
) -> control.ControlPlot:
    axes = canvas.panels(ax, counts=(1, 2))
    axes[-1].set_xlabel("sparsity weight λ" if swept == "lam" else swept)
    if len(axes) == 1:
        axes.append(axes[0].twinx())
    order = np.argsort(lams)
    lams, values, links = lams[order], values[order], links[order]
    left = axes[0].plot(lams, values, "o-", color=canvas.BLUE, label=name)
    left += canvas.lower_bound(axes[0], lower_bound)
    right = axes[1].plot(lams, links, "s--", color=canvas.RED, label=noun)
    axes[0].set_ylabel(name, color=canvas.BLUE)
    axes[1].set_ylabel(noun, color=canvas.RED)
    canvas.fit_scale(axes[0], values)
    canvas.fit_scale(axes[1], links, integer=True)
    for panel in axes:
        if swept == "lam":
            _scale_lams(panel, lams)
        else:
            panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes[0].grid(True, alpha=0.3)
    legend = canvas.legend_above(axes[0], handles=left + right, ncols=3)
    return canvas.finished(axes, [left, right], legend)


def plot_front(
    links: Array, values: Array, beaten: Array, noun: str, name: str, lower_bound: float, ax: Any
) -> control.ControlPlot:
    (axes,) = canvas.panels(ax)
    order = np.argsort(links)
    links, values, beaten = links[order], values[order], beaten[order]
    # Steps, since no design is known between two points.
    style: dict[str, Any] = {"drawstyle": "steps-post", "color": canvas.BLUE, "zorder": 3}
    lines = axes.plot(links[~beaten], values[~beaten], "o-", label="best found", **style)
    if beaten.any():
        # Large enough to show behind a point that beats it only just.
        cross: dict[str, Any] = {"color": canvas.GREY, "markersize": 11, "label": "dominated"}
        lines += axes.plot(links[beaten], values[beaten], "x", **cross)
    lines += canvas.lower_bound(axes, lower_bound)
    canvas.fit_scale(axes, values)
    if links[-1] > 10 * links[0] > 0:
        axes.set_xscale("log")
        canvas.plain_log_ticks(axes.xaxis, links)
    else:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.set(xlabel=noun, ylabel=name)
    axes.grid(True, alpha=0.3)
    return canvas.finished([axes], [lines], axes.legend())


def _scale_lams(ax: Axes, lams: Array) -> None:
    positive = lams[lams > 0]
    if len(positive) == len(lams):
        ax.set_xscale("log")
    elif len(positive):  # λ = 0 sits one decade to the left of the rest
        first = 10 ** np.floor(np.log10(positive[0]))
        ax.set_xscale("symlog", linthresh=first)
        ax.set_xlim(-0.2 * first, 1.5 * positive[-1])
