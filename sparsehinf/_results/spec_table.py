"""The table of a result's specifications."""

import math
from dataclasses import dataclass

from sparsehinf._numerics.system import Array
from sparsehinf._request.assessment import Assessment
from sparsehinf._results import display

# A limit binds once its ratio is within this share of 1.
_BINDING = 0.01


@dataclass(frozen=True, kw_only=True)
class SpecRow:
    """One quantity that a design minimised or limited.

    Attributes
    ----------
    name : str
    limit : float or None
        A least value for damping, a decay rate or a margin, and otherwise a highest one.
    value : float
        That of the true loop, in the worst case.
    ratio : float
        How much of its limit it uses, which is at most 1 where the limit is met. For a settling
        time, it is the largest error after the limit over the tolerance. Without a limit, it is
        the value, or for a margin its inverse.
    where : str
        The frequency, time or pole at which it is worst, and in which case.
    is_objective : bool
    met : bool or None
        None for an objective, and where there is no limit.
    binding : bool
        Whether it is met with less than 1% to spare, or is the worst of the objectives.
    worst : float
        The value under the worst errors in the gains that were found; nan without a search.
    """

    name: str
    limit: float | None
    value: float
    ratio: float
    where: str
    is_objective: bool
    met: bool | None
    binding: bool
    worst: float
    _relation: str


class SpecTable(tuple[SpecRow, ...]):
    """A tuple with a `SpecRow` for each quantity, which prints as a table."""

    _error = ""

    def _table(self) -> display.Rows:
        several = sum(row.is_objective for row in self) > 1
        columns = {
            "specification": [row.name for row in self],
            "limit": ["-" if r.limit is None else f"{r._relation}{r.limit:.5g}" for r in self],
            "value": [f"{row.value:.5g}" for row in self],
            f"with errors of {self._error}": [f"{row.worst:.5g}" for row in self],
            "verdict": [_verdict(row, several) for row in self],
            "worst": [row.where or "-" for row in self],
        }
        if not self._error:
            del columns["with errors of "]
        return [list(columns), *zip(*columns.values(), strict=True)]

    def __repr__(self) -> str:
        return display.text_table(self._table()) if self else "No specifications."

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return display.html_table("Specifications", rows, header)


def _verdict(row: SpecRow, several: bool) -> str:
    if row.is_objective:
        return "minimised" + ", binding" * (row.binding and several)
    return "-" if row.met is None else "binding" if row.binding else "met" if row.met else "MISSED"


def spec_table(loops: Assessment, worst_specs: Array | None, error: str) -> SpecTable:
    """Under a stated tolerance, a verdict is that of the worst error in the gains."""
    request, rows = loops.request, []
    objectives = len(loops.measures(request.objectives))
    found = loops.measures(request.specs)
    worst = [(math.nan, math.nan)] * len(found) if worst_specs is None else worst_specs.tolist()
    covered = [
        max(m.ratio, w[1]) if request.gain_tolerance else m.ratio
        for m, w in zip(found, worst, strict=True)
    ]
    for k, (measure, ratio) in enumerate(zip(found, covered, strict=True)):
        is_limit = k >= objectives and measure.limit is not None
        top = 1.0 if is_limit else max(covered[:objectives], default=math.nan)
        rows.append(
            SpecRow(
                **{name: getattr(measure, name) for name in ("name", "limit", "where")},
                value=float(measure.value),
                ratio=float(measure.ratio),
                is_objective=k < objectives,
                met=bool(ratio <= 1) if is_limit else None,
                binding=bool((1 - _BINDING) * top <= ratio <= top),
                worst=worst[k][0],
                _relation=(">= " if measure.is_least else "<= ") * is_limit,
            )
        )
    table = SpecTable(rows)
    table._error = error * (worst_specs is not None)
    return table
