"""The links of a controller, by the labels of their signals."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from sparsehinf._plants.labels import counted
from sparsehinf._plants.pid_controller import PidController
from sparsehinf._request.loops import Loops
from sparsehinf._results import display
from sparsehinf._results.digits import FEWEST, spelt


class Link(NamedTuple):
    """One link: `gain` times `measurement` is added to `control`.

    In a controller of fixed order, `gain` is the entry of Dk, and the states add to it.
    """

    control: str
    measurement: str
    gain: float


class PidLink(NamedTuple):
    """One link Kp + Ki/s + Kd s/(tau s + 1). In a PI controller, `Kd` is 0."""

    control: str
    measurement: str
    Kp: float
    Ki: float
    Kd: float = 0.0

    @property
    def gain(self) -> float:
        """The same as `Kp`."""
        return self.Kp


class Links(tuple[Link | PidLink, ...]):
    """A tuple of `Link` or `PidLink` named tuples that prints as a table.

    The table has enough digits that typing its gains in gives the design.
    """

    _columns: tuple[str, ...] = ("gain",)
    _tau: float | None = None
    _digits: int | Callable[[], int] = FEWEST

    @classmethod
    def _of(cls, loops: Loops, digits: Callable[[], int]) -> Self:
        """List a controller's links. ``digits`` takes work, so only printing calls it."""
        controller, gains, plant = loops.controller, loops.controller.gains, loops.plants[0]
        kind: Any = PidLink if "Kp" in gains else Link
        u, y = plant.control_labels, plant.measurement_labels
        links = cls(
            kind(u[i], y[j], *(float(values[i, j]) for values in gains.values()))
            for i, j in np.argwhere(controller.pattern)
        )
        links._columns = ("Dk" if controller.order else "gain",) if "K" in gains else tuple(gains)
        if isinstance(controller, PidController) and "tau" in controller.parameters:
            links._tau = float(controller.parameters["tau"])
        links._digits = digits
        return links

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_digits": self._digit_count()}

    def _digit_count(self) -> int:
        return self._digits() if callable(self._digits) else self._digits

    def _table(self, limit: int | None = display.MOST_ROWS) -> display.Rows:
        digits, count = self._digit_count(), len(self._columns)
        shared = {} if self._tau is None else {"tau": spelt(self._tau, digits, "")}

        def row(link: Any) -> Iterable[str]:
            gains = (spelt(gain, digits) for gain in link[2 : 2 + count])
            return *link[:2], *gains, *shared.values()

        rows = display.shortened([tuple(row(link)) for link in self], limit or len(self))
        return [("control", "measurement", *self._columns, *shared), *rows]

    def __str__(self) -> str:
        return display.text_table(self._table(None)) if self else "no links"

    def __repr__(self) -> str:
        return display.text_table(self._table()) if self else "no links"

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return display.html_table(f"{counted(len(self), 'link')}, u = +K y", rows, header)
