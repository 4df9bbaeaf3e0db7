"""Several designs' figures, as bars side by side."""

import math
from collections.abc import Sequence
from typing import Any

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator

from sparsehinf._numerics.system import Array
from sparsehinf._plots import canvas

_TITLES = ("links", "γ", "largest gain", "decay rate of\nthe slowest pole")
_BESIDE: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
_ROOM = 1.45  # for the number beside the longest bar


def plot_comparison(
    names: Sequence[str],
    links: Array,
    gammas: Array,
    worst: Array,
    gains: Array,
    rates: Array,
    lower_bound: float,
    ax: Any,
) -> control.ControlPlot:
    """Draw a row for each design. A worst γ of nan and a `lower_bound` of 0 are left out."""
    if ax is None:
        size = (9.5, 1.3 + 0.45 * max(len(names), 2))
        ax = plt.subplots(1, 4, figsize=size, layout="constrained")[1]
    axes, rows = canvas.panels(ax, counts=(4,)), np.arange(len(names))
    searched = ~np.isnan(worst)
    _bars(axes[0], rows, [links], "{:.0f}")
    _bars(axes[1], rows, [gammas, worst] if searched.any() else [gammas])
    _bars(axes[2], rows, [gains])
    _bars(axes[3], rows, [np.where(np.isfinite(gammas), rates, math.inf)])
    for panel, title in zip(axes, _TITLES, strict=True):
        note = " (log scale)" if panel.get_xscale() == "log" else ""
        panel.set_yticks(rows, [canvas.short(name) for name in names], **canvas.LITERAL)
        panel.set(ylim=(len(names) - 0.4, -0.6), xlabel=title + note)
        place = panel.get_subplotspec()
        panel.tick_params(
            left=False, labelleft=panel is axes[0] or not place or place.is_first_col()
        )
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    keys: list[Patch | Line2D] = [Patch(color=canvas.BLUE, label="as designed")]
    keys += [Patch(color=canvas.ORANGE, label="worst, with gain errors")] * int(searched.any())
    lines = []
    if lower_bound and np.isfinite(gammas).any():
        label = f"lower bound {lower_bound:.5g}"
        lines.append(axes[1].axvline(lower_bound, color=canvas.GREEN, ls=":", lw=1.5, label=label))
    legend = None
    if len(keys + lines) > 1:
        legend = canvas.legend_above(axes[1], handles=keys + lines, fontsize="small")
    return canvas.finished(axes, [[], lines, [], []], legend)


def _bars(ax: Axes, rows: Array, series: Sequence[Array], form: str = "{:.4g}") -> None:
    """Draw bars with their values, which stand in for ticks. Inf is unstable, and nan absent."""
    shown = np.concatenate(series)
    shown = shown[np.isfinite(shown) & (shown > 0)]
    low, high = (shown.min(), shown.max()) if shown.size else (1.0, 1.0)
    if high > 100 * low:
        ax.set_xscale("log")
        left = low / 3
        right = left * (high / left) ** _ROOM
    else:
        left, right = 0.0, _ROOM * high
    height = 0.7 / len(series)
    for k, (values, color) in enumerate(zip(series, (canvas.BLUE, canvas.ORANGE), strict=False)):
        places, finite = rows + height * (k - (len(series) - 1) / 2), np.isfinite(values)
        ax.barh(places[finite], values[finite], height, color=color)
        for place, value in zip(places, values, strict=True):
            if value == math.inf:
                ax.annotate("unstable", (left, place), (3, 0), color=canvas.RED, **_BESIDE)
            elif not math.isnan(value):
                ax.annotate(form.format(value), (max(value, left), place), (3, 0), **_BESIDE)
    ax.set_xlim(left, right)
    ax.xaxis.set(major_locator=NullLocator(), minor_locator=NullLocator())
