"""The course of a run."""

import itertools
from collections.abc import Mapping
from typing import Any

import control
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from sparsehinf._numerics.system import Array
from sparsehinf._plots import canvas

Columns = Mapping[str, Array]

_SHADES = (canvas.GREY, canvas.SKY, canvas.ORANGE, canvas.GREEN, canvas.PINK, "#f0e442", "#5d3fd3")
_MOST_MARKED = 60


def plot_history(
    history: Columns, bound: float, lower_bound: float, ax: Any
) -> control.ControlPlot:
    steps = history["iteration"]
    if not steps.size:
        raise ValueError("This result has no history to plot.")
    axes = canvas.panels(ax, (8.0, 5.6), rows=3, counts=(1, 3))
    panels = list(axes)
    lines = [_draw_gamma(axes[0], history, bound, lower_bound)]
    if len(axes) == 3:
        lines.append(_draw_column(axes[1], history, "l1", "‖K‖₁", "black"))
    else:
        axes.append(axes[0].twinx())
    lines.append(_draw_column(axes[-1], history, "nnz", "nonzeros", canvas.RED))
    for panel in panels:
        phases = _shade_phases(panel, history)
        panel.set_xlim(steps[0] - 0.5, steps[-1] + 0.5)
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    panels[-1].set_xlabel("iteration")
    handles, ncols = [*lines[0][1:], *phases], 5 if len(panels) == 3 else 3
    legend = canvas.legend_above(axes[0], handles=handles, ncols=ncols, columnspacing=1.2)
    for text in legend.get_texts():
        text.set(**canvas.LITERAL)
    return canvas.finished(axes, lines, legend)


def _draw_column(ax: Axes, history: Columns, name: str, label: str, color: str) -> list[Line2D]:
    values = history[name]
    finite = np.where(np.isfinite(values), values, np.nan)
    marker = "o" if len(values) <= _MOST_MARKED else ""
    lines = ax.plot(history["iteration"], finite, color=color, marker=marker, ms=4, label=label)
    ax.set_ylabel(label, color=color)
    canvas.fit_scale(ax, values, integer=name == "nnz")
    return lines


def _draw_gamma(ax: Axes, history: Columns, bound: float, lower_bound: float) -> list[Line2D]:
    lines = _draw_column(ax, history, "gamma", "γ", canvas.BLUE)
    lines += canvas.level(ax, bound, "requested", "black", "--")
    lines += canvas.lower_bound(ax, lower_bound)
    unstable = history["iteration"][np.isinf(history["gamma"])]
    if unstable.size:
        top = np.full(len(unstable), 0.94)
        edge = ax.get_xaxis_transform()
        lines += ax.plot(unstable, top, "^", color=canvas.BLUE, transform=edge, label="unstable")
    return lines


def _shade_phases(ax: Axes, history: Columns) -> list[Patch]:
    shades = dict(zip(dict.fromkeys(history["phase"].tolist()), itertools.cycle(_SHADES)))
    for phase, run in itertools.groupby(enumerate(history["phase"]), lambda row: row[1]):
        steps = [history["iteration"][i] for i, _ in run]
        ax.axvspan(steps[0] - 0.5, steps[-1] + 0.5, color=shades[phase], alpha=0.22, linewidth=0)
    return [Patch(color=shade, alpha=0.3, lw=0, label=phase) for phase, shade in shades.items()]
