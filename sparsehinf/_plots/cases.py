"""γ in each case, as bars."""

import math
from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._plots import canvas

_MOST_BARS = 40
_LONGEST_NAME = 44
_LABEL_WIDTH = 0.2  # of the axes


def plot_cases(
    names: Sequence[str], gammas: Array, intact: Array, bounds: Array, lower_bound: float, ax: Any
) -> control.ControlPlot:
    """Draw the worst case on top. Of a crowd, the mildest failures are left out."""
    chosen = np.lexsort((-gammas, ~(intact | (gammas == gammas.max()))))[:_MOST_BARS]
    shown = chosen[np.argsort(-gammas[chosen], kind="stable")]
    values, bounds, rows = gammas[shown], bounds[shown], np.arange(len(shown))
    stable = np.isfinite(values)
    lower_bound *= stable.all()  # that of a case which nothing stabilises would dwarf the bars
    marks = np.concatenate([values, bounds, [lower_bound]])
    edge = 1.18 * (marks[np.isfinite(marks)].max() or 1.0)

    (axes,) = canvas.panels(ax, (7.5, 1.6 + 0.22 * max(len(shown), 4)))
    size = "small" if len(shown) > 12 else "medium"
    kinds = [
        (stable & intact[shown], "intact", canvas.BLUE),
        (stable & ~intact[shown], "with a failure", canvas.SKY),
        (~stable, "unstable", canvas.RED),
    ]
    for where, label, color in kinds:
        if where.any():
            axes.barh(rows[where], np.minimum(values[where], edge), color=color, label=label)
    for row in np.flatnonzero(stable):
        # A label stands beyond any line that would cross it.
        x = values[row]
        for line in sorted([bounds[row], lower_bound]):
            x = line if 0 <= line - x < _LABEL_WIDTH * edge else x
        beside: dict[str, Any] = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        axes.annotate(f"{values[row]:.4g}", (x, row), fontsize=size, **beside)
    lines = []
    if bounds.min() < math.inf:
        ends = (rows[:, None] + np.array([-0.5, 0.5])).ravel()
        lines += axes.plot(bounds.repeat(2), ends, "--", color="black", lw=1.3, label="requested")
    if lower_bound:
        label = f"lower bound {lower_bound:.5g}"
        lines.append(axes.axvline(lower_bound, color=canvas.GREEN, ls=":", lw=1.3, label=label))
    labels = [canvas.short(names[k], _LONGEST_NAME) for k in shown]
    axes.set_yticks(rows, labels, fontsize=size, **canvas.LITERAL)
    left_out = len(names) - len(shown)
    note = f" ({left_out} more cases are not shown)" if left_out else ""
    axes.set(xlim=(0, edge), ylim=(len(shown) - 0.4, -0.6), xlabel=f"γ{note}")
    legend = canvas.legend_above(axes, ncols=3, columnspacing=1.2, fontsize="small")
    return canvas.finished([axes], [lines], legend)
