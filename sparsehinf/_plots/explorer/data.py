"""What the explorer's script draws, as plain lists with no more digits than a screen shows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._numerics.system import Array, Loop
from sparsehinf._plants.labels import counted
from sparsehinf._plants.plant import Plant
from sparsehinf._plots import sigma
from sparsehinf._plots.explorer.steps import common_duration, step
from sparsehinf._plots.pattern import edges

Json = dict[str, Any]

_MOST_CURVES, _MOST_VERTICES = 4, 300
_MOST_CELLS, _MOST_BORDERS = 100, 500  # cells along a side, and sides of cells in all
_PIXEL = 2e-3  # as a share of a plot's height


class Point(NamedTuple):
    """`stepped` runs from one disturbance to z and then u, and is None if it is unstable.

    `gamma` is the objective, if there is another. The `tables` begin with their headers.
    """

    place: int
    figures: Sequence[Sequence[str]]
    tables: Sequence[Sequence[Sequence[str]]]
    links: int
    gamma: float
    dominated: bool
    sizes: tuple[Array, str]
    cases: Sequence[sigma.Curve]
    stepped: Loop | None


def collect(
    plant: Plant, points: Sequence[Point], groups: Array | None, duration: float | None
) -> Json:
    """`duration` is in the plant's unit of time. Every point shares the axes that it can."""
    shape = plant.ncon, plant.nmeas
    block = [math.ceil(count / _MOST_CELLS) for count in shape]
    sides = np.zeros(0) if groups is None or max(block) > 1 else edges(groups) + 0.5
    signals, responses = _responses(plant, points, duration)
    pieces = zip(points, _singular_values(points, plant._period), responses, strict=True)
    return {
        "controls": plant.control_labels,
        "measurements": plant.measurement_labels,
        "block": block,
        "borders": sides.astype(int).reshape(-1, 4).tolist() if len(sides) <= _MOST_BORDERS else [],
        "units": ["rad/sample", "samples"] if plant.dt is True else ["rad/s", "s"],
        "signals": signals,
        "points": [
            {
                "index": point.place,
                "figures": point.figures,
                "tables": point.tables,
                "links": point.links,
                "gamma": _rounded([point.gamma], 6)[0] if point.gamma < math.inf else None,
                "dominated": point.dominated,
                "pattern": _cells(*point.sizes, block),
                "sigma": curves,
                "step": response,
            }
            for point, curves, response in pieces
        ],
    }


def _cells(K: Array, meaning: str, block: Sequence[int]) -> Json:
    """List the nonzeros by the gaps between them. In a big K, a block's largest stands for it."""
    (m, p), (down, across) = K.shape, block
    padded = np.pad(K, [(0, -m % down), (0, -p % across)])
    tiles = padded.reshape(len(padded) // down, down, -1, across).swapaxes(1, 2)
    blocks = tiles.reshape(-1, down * across)
    values = blocks[np.arange(len(blocks)), np.abs(blocks).argmax(axis=1)]
    places = np.flatnonzero(values)
    gaps = np.diff(places, prepend=0).tolist()
    return {"gaps": gaps, "values": _rounded(values[places], 3), "meaning": meaning}


def _singular_values(points: Sequence[Point], period: float) -> list[Json]:
    """Draw the largest few singular values of one case, or the largest of the few worst cases."""
    stable = [[case for case in point.cases if case.peak.gamma < math.inf] for point in points]
    shown = [sorted(cases, key=lambda case: -case.peak.gamma)[:_MOST_CURVES] for cases in stable]
    everything = [case for cases in shown for case in cases]
    grids, panels = iter(sigma.grids(everything) if everything else []), []
    for point, cases, sound in zip(points, shown, stable, strict=True):
        count, curves = len(point.cases), []
        for case in cases:
            values = sigma.singular_values(case.loop, w := next(grids)).T
            names = [case.name] if count > 1 else [f"σ{digit}" for digit in "₁₂₃₄"]
            for name, y in zip(names, values, strict=False):
                kept = _vertices(np.log(w), y, case.peak.gamma)
                curves.append(
                    {"name": name, "x": _rounded(w[kept] / period), "y": _rounded(y[kept])}
                )
        which = (
            f"the {len(cases)} worst of {count} cases" if len(sound) > len(cases) else "each case"
        )
        unstable = f"; {counted(count - len(sound), 'case')} unstable" * (count > len(sound))
        panels.append({"curves": curves, "note": f"the largest in {which}{unstable}" * (count > 1)})
    return panels


def _responses(
    plant: Plant, points: Sequence[Point], duration: float | None
) -> tuple[Json, list[Json | None]]:
    """Return the signals that move most anywhere on the trade-off, and each point's curves."""
    loops = {k: point.stepped for k, point in enumerate(points) if point.stepped is not None}
    if not loops:
        return {}, [None] * len(points)
    length = duration / plant._period if duration else common_duration(list(loops.values()))
    runs = {k: step(loop, length) for k, loop in loops.items()}
    peaks = np.array([np.abs(outputs).max(axis=0) for _, outputs in runs.values()])
    z, u = plant.performance_labels, plant.control_labels
    chosen = {}
    for kind, columns in {"z": np.arange(len(z)), "u": len(z) + np.arange(len(u))}.items():
        # As shares of each point's largest, so that one poor design does not make the choice.
        shares = peaks[:, columns] / np.maximum(peaks[:, columns].max(1, keepdims=True), 1e-300)
        chosen[kind] = np.sort(columns[np.argsort(-shares.sum(0), kind="stable")[:_MOST_CURVES]])

    def curves(times: Array, outputs: Array) -> list[Json]:
        kept = (_vertices(times, y, np.abs(outputs).max()) for y in outputs.T)
        return [
            {"x": _rounded(times[k] * plant._period), "y": _rounded(y[k])}
            for k, y in zip(kept, outputs.T, strict=True)
        ]

    drawn = {
        k: {kind: curves(times, outputs[:, columns]) for kind, columns in chosen.items()}
        for k, (times, outputs) in runs.items()
    }
    labels = {
        kind: {"names": [(z + u)[i] for i in chosen[kind]], "count": len(names)}
        for kind, names in {"z": z, "u": u}.items()
    }
    return labels, [drawn.get(k) for k in range(len(points))]


def _vertices(x: Array, y: Array, height: float) -> Array:
    """Return the few indices whose straight lines stay within a pixel of the curve."""
    kept = np.zeros(len(x), bool)
    kept[[0, -1, int(np.abs(y).argmax())]] = True
    for _ in range(_MOST_VERTICES):
        errors = np.abs(np.interp(x, x[kept], y[kept]) - y)
        if errors.max() <= _PIXEL * height:
            break
        kept[errors.argmax()] = True
    return np.flatnonzero(kept)


def _rounded(values: Any, digits: int = 4) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in values]
