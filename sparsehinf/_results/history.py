"""What a run did, one record for each step."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, overload

from sparsehinf._numerics.system import Array
from sparsehinf._plants.frozen import frozen_copy
from sparsehinf._plants.labels import abridged, counted
from sparsehinf._results import display
from sparsehinf._solve.record import COLUMNS, Record


def _column(name: str) -> Any:
    def values(history: "History") -> Array:
        return frozen_copy([getattr(record, name) for record in history], COLUMNS[name])

    return property(values, doc=f"The `{name}` of each record, as an array.")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class History(Sequence[Record]):
    """An immutable sequence of `Record` objects. Entry 0 is the start.

    Each field of the records except K is also an array: ``history.gamma``, ``history.nnz`` and so
    on. ``print(history)`` gives the whole table.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> history = sh.BoundedGamma(sh.examples.mass_spring(2), 5).solve().history
    >>> history[0].iteration, history.gamma.shape == (len(history),)
    (0, True)
    """

    _records: tuple[Record, ...]

    def __init__(self, records: Iterable[Record] = ()) -> None:
        vars(self).update(_records=tuple(records))

    iteration = _column("iteration")
    phase = _column("phase")
    gamma = _column("gamma")
    l1 = _column("l1")
    nnz = _column("nnz")
    objective = _column("objective")
    step_K = _column("step_K")
    step_P = _column("step_P")
    time = _column("time")

    def _columns(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in COLUMNS}

    def __len__(self) -> int:
        return len(self._records)

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice) -> "History": ...
    def __getitem__(self, index: int | slice) -> "Record | History":
        return History(self._records[index]) if isinstance(index, slice) else self._records[index]

    def __repr__(self) -> str:
        runs = [(phase, len(list(run))) for phase, run in itertools.groupby(self.phase)]
        phases = abridged([f"{phase} x{n}" if n > 1 else str(phase) for phase, n in runs], 8)
        return f"<History of {counted(len(self), 'record')}{': ' if phases else ''}{phases}>"

    def __str__(self) -> str:
        rows = [[display.cell(getattr(record, name)) for name in COLUMNS] for record in self]
        return display.text_table([list(COLUMNS), *rows])
