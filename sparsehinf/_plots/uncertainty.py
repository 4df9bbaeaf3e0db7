"""γ over one or two uncertain parameters."""

import math
from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch

from sparsehinf._numerics.system import Array
from sparsehinf._plants.ranges import Point, Ranged, values_text
from sparsehinf._plots import canvas


def plot_uncertainty(
    shown: Sequence[Ranged],
    grids: Sequence[Array],
    gammas: Array,
    held: Point,
    bound: float,
    ax: Any,
) -> control.ControlPlot:
    """The parameters that are ``shown`` have their worst values, and so have those ``held``."""
    (axes,), unstable = canvas.panels(ax), gammas == math.inf
    finite, extra = np.ma.masked_invalid(gammas), []
    worst = [each.value for each in shown]
    if len(shown) == 1:
        lines = axes.plot(grids[0], finite, color=canvas.BLUE, label="γ")
        lines += canvas.level(axes, bound, "requested", "black", "--")
        across = axes.get_xaxis_transform()
        axes.fill_between(grids[0], 0, 1, unstable, color=canvas.RED, alpha=0.3, transform=across)
        canvas.fit_scale(axes, gammas)
        lines.append(axes.axvline(worst[0], color=canvas.GREY, ls=":", label="worst case"))
        axes.set_ylabel("γ")
    else:
        is_steep = finite.count() and finite.max() > 30 * finite.min() > 0
        axes.pcolormesh(*grids, np.ma.masked_equal(unstable.T, 0), cmap="autumn", alpha=0.3)
        mesh = axes.pcolormesh(*grids, finite.T, norm=LogNorm() if is_steep else Normalize())
        axes.figure.colorbar(mesh, ax=axes, label="γ")
        style: dict[str, Any] = {"mec": "black", "mfc": "white", "ms": 13, "clip_on": False}
        lines = axes.plot(*worst, "*", label="worst case", **style)
        axes.set(yscale="log" if shown[1].is_wide else "linear", ylim=shown[1][2:])
        axes.set_ylabel(shown[1].name, **canvas.LITERAL)
    if unstable.any():
        extra.append(Patch(color=canvas.RED, alpha=0.3, label="unstable"))
    axes.set(xscale="log" if shown[0].is_wide else "linear", xlim=shown[0][2:])
    note = f"  (at {canvas.short(values_text(held), 60)})" * bool(held)
    axes.set_xlabel(shown[0].name + note, **canvas.LITERAL)
    legend = canvas.legend_above(axes, handles=[*lines, *extra], ncols=4, fontsize="small")
    return canvas.finished([axes], [lines], legend)
