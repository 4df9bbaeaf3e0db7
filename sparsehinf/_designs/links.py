"""The nonzeros of a gain, by the labels of their signals."""

from typing import NamedTuple

from sparsehinf._designs import display
from sparsehinf._problem.labels import counted


class Link(NamedTuple):
    """One nonzero of K: `gain` times `measurement` is added to `control`."""

    control: str
    measurement: str
    gain: float


class Links(tuple[Link, ...]):
    """A tuple of `Link` named tuples (control, measurement, gain) that prints as a table."""

    __slots__ = ()

    def _rows(self) -> display.Rows:
        return [(link.control, link.measurement, f"{link.gain:+.4g}") for link in self]

    def __str__(self) -> str:
        return display.text_table([Link._fields, *self._rows()]) if self else "no links"

    def __repr__(self) -> str:
        rows = display.shortened(self._rows())
        return display.text_table([Link._fields, *rows]) if self else "no links"

    def _repr_html_(self) -> str:
        caption = f"{counted(len(self), 'link')}, u = +K y"
        return display.html_table(caption, display.shortened(self._rows()), Link._fields)
