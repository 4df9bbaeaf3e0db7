"""The communication graph between subsystems."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import control
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.patheffects import withStroke

from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import as_matrix
from sparsehinf._plants.labels import counted
from sparsehinf._plants.node_order import check_list
from sparsehinf._plots import canvas
from sparsehinf._plots.subsystems import Subsystems

_MOST_NAMES = 40
_MOST_ARROWS = 400


def plot_graph(
    K: Array, gamma: float, layout: Subsystems, names: Any, positions: Any, ax: Any
) -> control.ControlPlot:
    rows, columns, count = layout.rows, layout.columns, len(layout.names)
    names = layout.names if names is None else layout.chosen_names(names)
    if len(names) != count:
        raise ValueError(f"names must list one name for each of the {count} subsystems.")
    on_circle = positions is None
    points = _circle(count) if on_circle else _points(positions, layout, names)
    sizes = np.zeros((count, count))  # the largest gain to each subsystem from each
    np.maximum.at(sizes, (rows[:, None], columns), np.abs(K))
    local = sizes.diagonal() > 0
    np.fill_diagonal(sizes, 0)

    (axes,) = canvas.panels(ax, (6.0, 6.0) if on_circle else _figure_size(points))
    diameter = min(max(280 / count, 3.5), 20.0)
    if len(_pairs(sizes)) <= _MOST_ARROWS:
        _draw_arrows(axes, points, sizes, diameter, on_circle)
    else:
        _draw_arcs(axes, points, sizes, on_circle)
    lines = _draw_nodes(axes, points, local, diameter)
    _draw_names(axes, points, names, diameter, on_circle)
    axes.margins(0.2)
    if on_circle:
        axes.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35))
    axes.set_aspect("equal", adjustable="box" if on_circle else "datalim")
    axes.set_axis_off()
    links = counted(int((sizes > 0).sum()) if layout.directed else len(_pairs(sizes)), "link")
    axes.set_title(f"{links} between {counted(count, 'subsystem')}, γ = {gamma:.5g}")
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False}
    legend = axes.legend(handles=lines, ncols=2, markerscale=9 / diameter, **below)
    return canvas.finished([axes], [lines], legend)


def _points(positions: Any, layout: Subsystems, names: Sequence[Any]) -> Array:
    shape = len(names), 2
    if not isinstance(positions, Mapping):
        points = as_matrix(positions, "positions", shape)
        check_list(list(points), layout.nodes, "positions")
        return points
    # A layout that networkx made for graph(names=...) has those names as its keys.
    keys, by_node = list(positions), layout.nodes and set(layout.nodes) <= set(positions)
    if not by_node and all(name in keys for name in names):
        return as_matrix([positions[name] for name in names], "positions", shape)
    return as_matrix(layout.from_dict(positions, "positions"), "positions", shape)


def _figure_size(points: Array) -> tuple[float, float]:
    """Give a wide map a wide figure, so that it is not drawn small between empty bands."""
    width, height = np.ptp(points, axis=0)
    return (9.0, max(3.0, 1.4 + 8 * height / width)) if width > 1.7 * height else (6.0, 6.0)


def _circle(count: int) -> Array:
    angles = math.pi * (0.5 if count > 2 else 1) - 2 * math.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)]) * (count > 1)


def _bend(start: Array, end: Array, on_circle: bool) -> float:
    """Return a link's sideways bulge for its length. Short chords arch inwards, to be seen."""
    if not on_circle:
        return 0.12
    chord, middle = end - start, (start + end) / 2
    length = float(np.hypot(*chord))
    inwards = math.copysign(1, chord[0] * middle[1] - chord[1] * middle[0])
    return inwards * float(np.hypot(*middle)) * (0.1 + 0.14 / length)


def _draw_arrows(ax: Axes, points: Array, sizes: Array, diameter: float, on_circle: bool) -> None:
    """Draw one arc for each pair, with a head at each end that receives."""
    for i, j, weight in _pairs(sizes):
        arrow = FancyArrowPatch(
            tuple(points[i]),
            tuple(points[j]),
            arrowstyle=f"{'<|' if sizes[i, j] else ''}-{'|>' if sizes[j, i] else ''}",
            connectionstyle=f"arc3,rad={_bend(points[i], points[j], on_circle)}",
            shrinkA=diameter / 2 + 1,
            shrinkB=diameter / 2 + 1,
            mutation_scale=4 + diameter / 2,
            linewidth=(0.5 + 1.5 * weight) * min(1, 0.3 + diameter / 15),
            color=canvas.RED,
            alpha=0.45 + 0.55 * weight,
        )
        ax.add_artist(arrow)


def _draw_arcs(ax: Axes, points: Array, sizes: Array, on_circle: bool) -> None:
    """Draw a crowd of links without heads, and so faintly that the strong ones stand out."""
    t = np.linspace(0, 1, 15)[:, None]
    pairs = _pairs(sizes)
    faintest = max(0.02, 0.4 * _MOST_ARROWS / len(pairs))
    arcs, colors = [], []
    for i, j, weight in pairs:
        chord = points[j] - points[i]
        bulge = _bend(points[i], points[j], on_circle) * np.array([chord[1], -chord[0]])
        arcs.append(points[i] + t * chord + 2 * t * (1 - t) * bulge)
        colors.append(to_rgba(canvas.RED, max(faintest, weight**2)))
    ax.add_collection(LineCollection(arcs, colors=colors, linewidths=0.6))


def _pairs(sizes: Array) -> list[tuple[int, int, float]]:
    """Return the pairs of subsystems that communicate, each with a weight of at most 1."""
    stronger = np.triu(np.maximum(sizes, sizes.T))
    largest = stronger.max()
    return [(i, j, math.sqrt(stronger[i, j] / largest)) for i, j in np.argwhere(stronger)]


def _draw_nodes(ax: Axes, points: Array, local: Array, diameter: float) -> list[Line2D]:
    kinds = [(local, canvas.BLUE, "local feedback"), (~local, "white", "no local feedback")]
    style: dict[str, Any] = {"ms": diameter, "mec": canvas.BLUE, "mew": 0.4 + diameter / 20}
    return [
        ax.plot(*points[chosen].T, "o", mfc=color, label=label, zorder=3, **style)[0]
        for chosen, color, label in kinds
        if chosen.any()
    ]


def _draw_names(
    ax: Axes, points: Array, names: Sequence[Any], diameter: float, on_circle: bool
) -> None:
    step = 1 if len(points) <= _MOST_NAMES else 5 * math.ceil(len(points) / 100)
    for point, name in list(zip(points, names, strict=True))[::step]:
        away = point if on_circle and point.any() else np.array([0.0, 1.0])
        angle = math.degrees(math.atan2(away[1], away[0]))
        style: dict[str, Any] = {
            "ha": "center" if abs(away[0]) < 0.1 else "left" if away[0] > 0 else "right",
            "va": "center" if abs(away[1]) < 0.5 else "bottom" if away[1] > 0 else "top",
        }
        if on_circle and len(points) > 12:  # along the radius, names cannot collide
            left = away[0] < -1e-9
            style = {"ha": "right" if left else "left", "va": "center"}
            style |= {"rotation": angle + 180 * left, "rotation_mode": "anchor"}
        ax.annotate(
            canvas.short(str(name)),
            tuple(point),
            tuple(away * (diameter / 2 + 4)),
            textcoords="offset points",
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            **style,
            **canvas.LITERAL,
        )
