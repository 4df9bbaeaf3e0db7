"""A trade-off to browse with a slider."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsehinf._files.atomic import replacing
from sparsehinf._numerics.system import Loop
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.inputs import as_number
from sparsehinf._plants.labels import find
from sparsehinf._plants.reading.contents import as_path
from sparsehinf._plots.explorer import page
from sparsehinf._plots.explorer.data import Point, collect
from sparsehinf._plots.pattern import link_sizes, typical_frequency
from sparsehinf._results import display, summary
from sparsehinf._results.result import Result

_MOST_LINKS = 120


class Explorer:
    """A slider along a trade-off. It shows as the last value of a notebook's cell."""

    def __init__(self, title: str, fragment: str) -> None:
        self._title, self._fragment = title, fragment

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.html`` file, which needs no server and no network."""
        target = as_path(path)
        if target.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{target} must end in .html, so that a browser opens it.")
        with replacing(target) as file:
            file.write(page.document(self._title, self._fragment).encode())

    def __repr__(self) -> str:
        return "<Explorer: show it in a notebook, or call .save('sweep.html')>"

    def _repr_html_(self) -> str:
        return self._fragment


# A `sweep` is untyped here, so that TradeoffResult can import this module.
def explore(sweep: Any, disturbance: Any, duration: Any) -> Explorer:
    first: Result = sweep[0]
    plant, title = first.plant, sweep._title()
    if len({_signals(result) for result in sweep}) > 1:
        raise ValueError(
            "The points of this trade-off differ in their signals or in dt, so they cannot share "
            "plots. Put them side by side with compare."
        )
    duration = None if duration is None else as_number(duration, "duration", positive=True)
    with computing():
        column = _most_harmful(sweep) if disturbance is None else _chosen(first, disturbance)
        header, *rows = sweep._table()
        counts, dominated = sweep.link_counts.tolist(), sweep.dominated.tolist()
        (name, least), objectives = sweep._objective_axis, sweep.objectives.tolist()
        dynamic = (each._controller for each in sweep if each._controller.order)
        w = next((typical_frequency(controller, plant) for controller in dynamic), 0.0)
        points = [
            Point(
                place=k,
                figures=_figures(
                    sweep[k], dict(zip(header, rows[k], strict=True)), min(objectives), name
                ),
                tables=_tables(sweep[k]),
                links=counts[k],
                gamma=objectives[k],
                dominated=dominated[k],
                sizes=link_sizes(sweep[k]._controller, sweep[k].plant, w),
                cases=sweep[k]._curves(),
                stepped=_stepped(sweep[k], column),
            )
            # The slider runs as the plot's axis does.
            for k in np.lexsort((-sweep.lams, counts)).tolist()
        ]
        data = collect(plant, points, first._groups, duration)
    case = f", for {next(iter(first.cases))!r}" if len(first.cases) > 1 else ""
    data |= {
        "title": title,
        "noun": sweep._link_axis.replace("nonzeros", "links"),
        "objective": [name, least if least < math.inf else 0],
        "lowerBound": first.lower_bound if first.lower_bound < math.inf else 0,
        "stepNote": f"in {plant.disturbance_labels[column]}{case}",
    }
    return Explorer(title, page.fragment(data, sweep._repr_html_()))


def _signals(result: Result) -> tuple[Any, ...]:
    plant = result.plant
    return plant.ncon, plant.nmeas, plant.ndist, len(plant.performance_labels), plant.dt or 0


def _chosen(result: Result, disturbance: Any) -> int:
    columns = find(disturbance, "disturbance", result.plant.disturbance_labels)
    if len(columns) > 1:
        raise ValueError(f"disturbance names {len(columns)} signals. Give one label or index.")
    return columns[0]


def _most_harmful(results: Sequence[Result]) -> int:
    """Return the disturbance that is amplified most at the highest peak of any point."""
    stable = [result._loops for result in results if result._loops.peaks[0].gamma < math.inf]
    if not stable:
        return 0
    loops = max(stable, key=lambda loops: loops.peaks[0].gamma)
    at_peak = loops.true(loops.cases[0]).response([loops.peaks[0].frequency])[0]
    return int(np.linalg.norm(at_peak, axis=0).argmax())


def _stepped(result: Result, column: int) -> Loop | None:
    if result._loops.peaks[0].gamma == math.inf:
        return None
    loop = result.closed_loop(outputs=("z", "u"))
    return Loop(loop.A, loop.B[:, [column]], loop.C, loop.D[:, [column]], bool(loop.dt))


def _figures(result: Result, columns: dict[str, str], best: float, name: str) -> display.Rows:
    """Return a row of the trade-off's table, with the figures that the table has no room for."""
    status, figures = columns.pop("status"), {"links": columns.pop("nonzeros")}
    if "links" in columns:
        columns["links that count"] = columns.pop("links")
    figures |= {title.replace("gamma", "γ").replace("lam", "λ"): v for title, v in columns.items()}
    if result.gamma < math.inf:
        figures[f"above the best {name}"] = f"{result.objective / best - 1:.1%}" if best else "-"
        if summary.is_quickly_counted(result):
            noun = "links" if result.kept_groups is None else "groups"
            figures[f"{noun} needed to do as well"] = f"at least {result.count_bound}"
    if error := summary.gain_error(result):
        figures[f"worst γ ({error})"] = f"{result.worst_gamma:.6g}"
    figures["slowest pole"] = summary.pole_text(summary.slowest(result._loops)[0], result._loops)
    figures["controller"] = summary.form_text(result._controller)
    if dt := result.plant.dt:
        figures["period"] = "not stated" if dt is True else f"{dt:g} s"
    return [*figures.items(), ("status", status)]


def _tables(result: Result) -> list[display.Rows]:
    """Return any specifications, and the links with their gains."""
    specs = [result.specs._table()] if result._request.specs else []
    return specs + [result.links()._table(_MOST_LINKS)] * bool(result.nnz)
