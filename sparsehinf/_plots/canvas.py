"""What the plots share: axes, colours, literal text and the return value."""

import math
from collections.abc import Sequence
from typing import Any

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from sparsehinf._numerics.system import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN = "#0072b2", "#d55e00", "#009e73"
ORANGE, PINK, SKY = "#e69f00", "#cc79a7", "#56b4e9"
GREY = "#707070"
# Labels are the user's text, never TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 24


def panels(
    ax: Any, size: tuple[float, float] = (7.0, 4.2), rows: int = 1, counts: Sequence[int] = (1,)
) -> list[Axes]:
    """Return the caller's axes, which must number one of `counts`, or `rows` new ones."""
    if ax is None:
        ax = plt.subplots(rows, figsize=size, sharex=True, layout="constrained")[1]
    axes = list(np.array(ax, dtype=object).flat)
    if not all(isinstance(item, Axes) for item in axes):
        raise TypeError(f"ax must be a matplotlib Axes, not {type(ax).__name__}.")
    if len(axes) not in counts:
        wanted = " or ".join(map(str, counts))
        raise ValueError(f"ax must hold {wanted} Axes for this plot, but holds {len(axes)}.")
    return axes


def legend_above(ax: Axes, **style: Any) -> Legend:
    return ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, **style)


def short(label: str, longest: int = _LONGEST_LABEL) -> str:
    """Cut the middle out of a label that would crowd out the plot."""
    half = longest // 2
    return label if len(label) <= longest else f"{label[: half - 1]}…{label[-half:]}"


def level(ax: Axes, value: float, name: str, color: str, style: str) -> list[Line2D]:
    """Draw a labelled horizontal line, if there is one to draw."""
    if not math.isfinite(value):
        return []
    return [ax.axhline(value, color=color, linestyle=style, lw=1.3, label=f"{name} {value:.5g}")]


def lower_bound(ax: Axes, lower_bound: float) -> list[Line2D]:
    return level(ax, lower_bound, "lower bound", GREEN, ":") if lower_bound else []


def fit_scale(ax: Axes, values: Any, *, integer: bool = False) -> None:
    """Use a logarithmic vertical scale where the values span too much for a linear one."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    if values.size and values.max() > 30 * values.min() > 0:
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis, values)
    elif integer:
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)


def plain_log_ticks(axis: Any, values: Array) -> None:
    axis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if values.max() < 200 * values.min() else (1,))
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def finished(
    axes: Sequence[Axes], lines: Sequence[Sequence[Line2D]], legend: Legend | None = None
) -> control.ControlPlot:
    """Return python-control's description of a column of axes."""
    grid = np.empty((len(axes), 1), dtype=object)
    for row, drawn in enumerate(lines):
        grid[row, 0] = list(drawn)
    return control.ControlPlot(grid, np.array(axes).reshape(-1, 1), axes[0].figure, legend)
