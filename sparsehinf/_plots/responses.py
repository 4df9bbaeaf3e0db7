"""Responses in frequency and in time, and poles, each with its forbidden region shaded."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import control
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sparsehinf._numerics.regions import Region
from sparsehinf._numerics.system import Array
from sparsehinf._plots import canvas

_COLORS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PINK, canvas.SKY, "black")
_FORBIDDEN: dict[str, Any] = {"color": canvas.RED, "alpha": 0.16, "lw": 0, "zorder": 0}
_MOST_COLUMNS = 3
# A pole map leaves out the poles that are this many times faster than the next slower one.
_FAR = 8.0


class Series(NamedTuple):
    name: str
    x: Array
    y: Array


class FrequencyPanel(NamedTuple):
    """Gains, which must stay below any ``limit``."""

    title: str
    series: list[Series]
    unit: str
    limit: Series | None = None

    def draw(self, ax: Axes) -> list[Line2D]:
        lines = _drawn(ax, self.series)
        gains = np.concatenate(
            [each.y for each in (*self.series, self.limit) if each] or [np.ones(1)]
        )
        top = 2.5 * (gains[np.isfinite(gains)].max(initial=0) or 1)
        top = min(top, 30 * max((each.y.max() for each in self.series), default=0) or top)
        ax.set(xscale="log", yscale="log", xlabel=f"frequency [{self.unit}]", ylabel="gain")
        ax.set_ylim(min(max(gains.min() / 1.5, 1e-4 * top), top / 10), top)
        canvas.plain_log_ticks(ax.yaxis, np.array(ax.get_ylim()))
        if self.limit:
            ax.fill_between(self.limit.x, self.limit.y.clip(max=top), top, **_FORBIDDEN)
            ax.plot(self.limit.x, self.limit.y, color=canvas.RED, lw=1)
        ax.margins(x=0)
        return lines


class TimePanel(NamedTuple):
    """Signals. Each of the ``bands`` is a time, and the lowest and highest values from then on."""

    title: str
    series: list[Series]
    unit: str
    end: float
    is_sampled: bool
    bands: Sequence[tuple[float, float, float]] = ()

    def draw(self, ax: Axes) -> list[Line2D]:
        lines = _drawn(ax, self.series, drawstyle="steps-post" if self.is_sampled else "default")
        shown = [each.y[each.x <= self.end] for each in self.series]
        values = np.concatenate([[0], *shown, *(band[1:] for band in self.bands)])
        values = values[np.isfinite(values)]
        low, high = np.array([values.min(), values.max()]) + np.array([-0.1, 0.15]) * (
            np.ptp(values) or 1
        )
        for start, lowest, highest in self.bands:
            ax.fill_between([start, self.end], min(highest, high), high, **_FORBIDDEN)
            ax.fill_between([start, self.end], low, max(lowest, low), **_FORBIDDEN)
        ax.set(xlim=(0, self.end), ylim=(low, high), xlabel=f"time [{self.unit}]")
        return lines


class PolePanel(NamedTuple):
    """Poles, by their real and imaginary parts, which must lie in all the ``regions``."""

    title: str
    series: list[Series]
    regions: list[Region]
    discrete: bool
    open_loop: Array | None = None

    def draw(self, ax: Axes) -> list[Line2D]:
        lines = _drawn(ax, self.series, ls="", marker="x", mew=1.5)
        poles = np.concatenate(
            [each.x + 1j * each.y for each in self.series] or [np.zeros(0, complex)]
        )
        if self.open_loop is not None:
            style: dict[str, Any] = {"color": canvas.GREY, "mfc": "none", "ms": 4, "zorder": 1}
            lines += ax.plot(
                self.open_loop.real, self.open_loop.imag, "o", label="open loop", **style
            )
        left, right, top = (-1.1, 1.1, 1.1) if self.discrete else self._window(poles)
        right = max(right, 1.1 * poles.real.max(initial=-math.inf))
        x, y = np.linspace(left, right, 500), np.linspace(-top, top, 501)
        points = x + 1j * y[:, None]
        ratios = [np.abs(points) if self.discrete else 1 + points.real / top]
        ratios += [own for region in self.regions for _, own in region.ratios(points).values()]
        worst = np.max(ratios, axis=0).clip(max=2)
        ax.contourf(x, y, worst, [1, 3], colors=canvas.RED, alpha=_FORBIDDEN["alpha"], zorder=0)
        beyond = ((poles.real < left) | (np.abs(poles.imag) > top)).sum()
        note = f" ({beyond} more beyond the plot)" if beyond else ""
        ax.set(
            xlim=(left, right), ylim=(-top, top), xlabel=f"real part{note}", ylabel="imaginary part"
        )
        if self.discrete:
            ax.set_aspect("equal")
        return lines

    def _window(self, poles: Array) -> tuple[float, float, float]:
        """Return the left, the right and the top edge."""
        limits = [limit for region in self.regions for limit in (region.decay, region.frequency)]
        sizes = np.sort(np.abs(poles[poles != 0]))
        gaps = np.flatnonzero(sizes[1:] > _FAR * sizes[:-1])
        gaps = gaps[gaps + 1 >= len(sizes) / 2]
        reach = max(
            [*sizes[: gaps[0] + 1 if len(gaps) else None], *filter(None, limits)], default=1.0
        )
        near = poles[np.abs(poles) <= reach]
        width = max([-near.real.min(initial=0), *filter(None, limits)]) or reach
        top = max([np.abs(near.imag).max(initial=0), *filter(None, limits[1::2])]) or width
        return -1.15 * width, 0.12 * width, 1.15 * max(top, 0.3 * width)


class ValuePanel(NamedTuple):
    """One number for each case, which must stay below any ``limit``."""

    title: str
    names: list[str]
    values: Array
    limit: float | None

    def draw(self, ax: Axes) -> list[Line2D]:
        finite = self.values[np.isfinite(self.values)]
        edge = 1.25 * (max(finite.max(initial=0), self.limit or 0) or 1)
        worst = np.argsort(-self.values, kind="stable")[: 2 * len(_COLORS)]
        bars = ax.barh(range(len(worst)), self.values[worst].clip(max=edge), 0.5, color=canvas.BLUE)
        texts = [f"{value:.5g}" for value in self.values[worst]]
        ax.bar_label(bars, texts, label_type="center", color="white")
        labels = [canvas.short(self.names[k]) for k in worst]
        ax.set_yticks(range(len(worst)), labels, fontsize="small", **canvas.LITERAL)
        ax.set(xlim=(0, edge), ylim=(len(worst) + 0.2, -1.2))
        if self.limit:
            ax.axvspan(self.limit, edge, **_FORBIDDEN)
        return []


Panel = FrequencyPanel | TimePanel | PolePanel | ValuePanel


def plot_panels(panels: Sequence[Panel], ax: Any) -> control.ControlPlot:
    if ax is None:
        rows = math.ceil(len(panels) / _MOST_COLUMNS)
        columns = math.ceil(len(panels) / rows)
        size = (6.4, 4.2) if len(panels) == 1 else (4.2 * columns, 3.4 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    axes, lines = canvas.panels(ax, counts=(len(panels),)), []
    for panel, own in zip(panels, axes, strict=True):
        lines.append(panel.draw(own))
        own.set_title(panel.title, fontsize="medium", **canvas.LITERAL)
        if not isinstance(panel, ValuePanel):
            own.grid(True, alpha=0.3)
        if len(named := [line for line in lines[-1] if str(line.get_label())[0] != "_"]) > 1:
            for text in own.legend(handles=named, fontsize="small").get_texts():
                text.set(**canvas.LITERAL)
    return canvas.finished(axes, lines)


def _drawn(ax: Axes, series: Sequence[Series], **style: Any) -> list[Line2D]:
    """Name each of a few. A crowd is drawn in one colour."""
    if len(series) > len(_COLORS):
        return [
            ax.plot(x, y, color=canvas.BLUE, lw=0.8, alpha=0.6, **style)[0] for _, x, y in series
        ]
    return [
        ax.plot(x, y, color=color, label=f" {canvas.short(name, 40)}", **style)[0]
        for (name, x, y), color in zip(series, _COLORS, strict=False)
    ]
