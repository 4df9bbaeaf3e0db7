"""The entries of a gain as coloured cells."""

import math
from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, SymLogNorm
from matplotlib.ticker import FuncFormatter

from sparsehinf._numerics.norm import response
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.plant import Plant
from sparsehinf._plots import canvas, subsystems

# The colours jump at zero, so that even the smallest gain shows its sign and differs from a zero.
_COLORS = LinearSegmentedColormap.from_list(
    "gains", [(0, "#08306b"), (0.5, "#9ccbe8"), (0.5, "#fdc692"), (1, "#9c1c06")]
)
_MOST_NUMBERED, _MOST_LABELLED, _MOST_RULED = 10, 40, 100
_MOST_DOTS = 5000
_DECADES = 4


def typical_frequency(controller: Controller, plant: Plant) -> float:
    """Return the median speed of the closed loop's poles, in rad/s."""
    loop = controller.close(plant._system, Delay())
    speeds = np.abs(np.linalg.eigvals(np.nan_to_num(loop.A)) - loop.discrete)
    # The offset keeps clear of a controller's poles on the axis.
    return float(f"{np.median(speeds) / plant._period or 1.0:.2g}") * (1 + 1e-9 * math.pi)


def link_sizes(controller: Controller, plant: Plant, w: float = 0.0) -> tuple[Array, str]:
    """Return a signed size for each link, and what it means if it is not the gain itself.

    A dynamic link is shown by its response at ``w``, or else at a typical frequency.
    """
    if not controller.order:
        return controller.K, ""
    w = w or typical_frequency(controller, plant)
    values = response(controller.loop, [w * plant._period])[0]
    sizes = np.maximum(np.abs(values), np.finfo(float).tiny) * np.where(values.real < 0, -1, 1)
    return sizes * controller.pattern, f"|K| at ω = {w:.2g}, with the sign of Re K"


def plot_pattern(
    plant: Plant,
    sizes: tuple[Array, str],
    gamma: float,
    prefix: str,
    groups: Array | None,
    blocks: Any,
    ax: Any,
) -> control.ControlPlot:
    K, meaning = sizes
    regions = groups
    if blocks is not None:
        controls, measurements = subsystems.from_blocks(blocks, K.shape)
        regions = controls[:, None] * (measurements.max() + 1) + measurements
    rows, columns = K.shape
    ratio = min(max(rows / columns, 0.25), 1.0)
    width = 4.5 if max(K.shape) <= 4 else 6.5 if ratio < 0.8 else 5.0
    (axes,) = canvas.panels(ax, (width + 2.0, width * ratio + 1.3))
    _draw_cells(axes, K, meaning or "K in u = +K y")
    if regions is not None:
        borders = edges(regions)
        crowding = len(borders) / K.size * max(K.shape)
        # Borders so close that they hide the gains are drawn only on request.
        if crowding <= 2 * _MOST_LABELLED or blocks is not None:
            _draw_lines(axes, borders, "#404040", min(1.2, 20 / max(crowding, 1)))
    _label(axes.xaxis, plant.measurement_labels, _MOST_LABELLED, turn=True)
    _label(axes.yaxis, plant.control_labels, max(10, round(_MOST_LABELLED * ratio)))
    axes.set(xlabel="measurement y", ylabel="control u")
    noun = "links" if meaning else "nonzeros"
    axes.set_title(f"{prefix}{np.count_nonzero(K)} of {K.size} {noun}, γ = {gamma:.5g}")
    return canvas.finished([axes], [[]])


def _scale(K: Array) -> tuple[Normalize, list[float] | None]:
    """Return a scale that is symmetric about zero, with ticks if it is logarithmic."""
    sizes = np.abs(K[K != 0]) if K.any() else np.ones(1)
    top = sizes.max()
    if top <= 100 * sizes.min():
        return Normalize(-top, top), None
    last = math.floor(math.log10(top))
    first = max(math.ceil(math.log10(sizes.min())), last - _DECADES + 1)
    ticks = [sign * 10.0**power for sign in (-1, 1) for power in range(first, last + 1)]
    return SymLogNorm(10.0**first, vmin=-top, vmax=top), sorted([0.0, *ticks])


def _draw_cells(ax: Axes, K: Array, label: str) -> None:
    norm, ticks = _scale(K)
    cells = np.ma.masked_equal(K, 0)
    image = ax.imshow(cells, cmap=_COLORS, norm=norm, aspect="auto", interpolation="nearest")
    bar = ax.figure.colorbar(
        image,
        cax=ax.inset_axes((1.03, 0, 0.03, 1)),
        ticks=ticks,
        format=FuncFormatter(lambda value, _: f"{value:g}"),
        label=label,
    )
    bar.minorticks_off()
    rows, columns = np.nonzero(K)
    if max(K.shape) <= _MOST_RULED:
        _draw_lines(ax, edges(np.arange(K.size).reshape(K.shape)), "#e4e4e4", 0.5)
    elif len(rows) <= _MOST_DOTS:  # a lone cell of a pixel or two would be overlooked
        dots: dict[str, Any] = {"s": 7, "marker": "s", "linewidths": 0, "zorder": 3}
        ax.scatter(columns, rows, c=K[rows, columns], cmap=_COLORS, norm=norm, **dots)
    if max(K.shape) <= _MOST_NUMBERED:
        size = "medium" if max(K.shape) <= 6 else "x-small"
        for i, j in np.argwhere(K).tolist():
            color = "white" if abs(norm(K[i, j]) - 0.5) > 0.25 else "black"
            ax.text(j, i, f"{K[i, j]:.3g}", ha="center", va="center", color=color, size=size)


def edges(regions: Array) -> Array:
    """Return the cell sides that part different regions, as segments of (x, y) points."""
    beside = np.argwhere(regions[:, 1:] != regions[:, :-1])[:, None, ::-1]
    below = np.argwhere(regions[1:] != regions[:-1])[:, None, ::-1]
    side = np.array([[0.5, -0.5], [0.5, 0.5]])
    return np.concatenate([beside + side, below + side[:, ::-1]])


def _draw_lines(ax: Axes, segments: Array, color: str, width: float) -> None:
    lines = LineCollection(list(segments), colors=color, linewidths=width, capstyle="projecting")
    ax.add_collection(lines, autolim=False)


def _label(axis: Any, labels: Sequence[str], most: int, turn: bool = False) -> None:
    step = 1
    if len(labels) > most:
        least = 2 * len(labels) / most
        step = next(k * 10**p for p in range(9) for k in (1, 2, 5) if k * 10**p >= least)
    texts = [canvas.short(label) for label in labels[::step]]
    rotation = 90 if turn and len(texts) * (max(map(len, texts)) + 2) > 55 else 0
    size = "small" if len(texts) > most / 2 else "medium"
    axis.set_ticks(
        range(0, len(labels), step), texts, rotation=rotation, fontsize=size, **canvas.LITERAL
    )
