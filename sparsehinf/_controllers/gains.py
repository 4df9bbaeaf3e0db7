"""The static forms: a matrix of gains, a named parameter, and a matrix of blocks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsehinf._controllers.form import (
    ANY,
    ControllerForm,
    Number,
    Size,
    acts_apart,
    as_block,
    can_carry,
    size_text,
    spelt,
)
from sparsehinf._controllers.static import Scalar, Static
from sparsehinf._controllers.ties import LinkRules
from sparsehinf._controllers.tunable import Role, Site, Tunable
from sparsehinf._controllers.wired import Member, Wired
from sparsehinf._numerics.system import Array
from sparsehinf._plants import inputs
from sparsehinf._plants.controller import Shape

# MATLAB's limit on the name of a field.
_LONGEST_NAME = 63


class LinkForm(ControllerForm):
    """A form with gains for each link. Arrays among its arguments give its size."""

    @property
    def size(self) -> Size:
        given = (v.values() if isinstance(v, dict) else [v] for v in self.arguments().values())
        shapes = (v.shape for each in given for v in each if isinstance(v, np.ndarray))
        return next((shape for shape in shapes if len(shape) == 2), ANY)

    @property
    def is_square(self) -> bool:
        return False

    @property
    def is_lone(self) -> bool:
        return not self.parts

    def is_diagonal(self, shape: Shape) -> bool:
        return False

    def has_links(self, shape: Shape) -> bool:
        return True

    def settings(self) -> dict[str, Any]:
        return {"controller": self.kind} | self.arguments()

    def each(self, value: Any, name: str, shape: Shape, default: float) -> Array:
        """Return an argument in the shape of the links."""
        if value is None or np.ndim(value) == 0:
            return np.full(shape, default if value is None else value)
        because = f"{self!r} has a row for each control and a column for each measurement"
        return value.reshape(inputs.as_matrix(np.zeros(value.shape), name, shape, because).shape)


@dataclass(frozen=True, eq=False, repr=False)
class Gain(LinkForm):
    tied: Array | None = None
    fixed: Array | None = None
    lower: Array | None = None
    upper: Array | None = None

    kind = family = "gain"

    def __post_init__(self) -> None:
        vars(self).update(
            tied=as_ties(self.tied),
            fixed=as_fixed(self.fixed, "fixed"),
            lower=as_limits(self.lower, "lower"),
            upper=as_limits(self.upper, "upper"),
        )

    def is_diagonal(self, shape: Shape) -> bool:
        fixed = self.each(self.fixed, "fixed", shape, np.nan)
        return not fixed[~np.eye(*shape, dtype=bool)].any()

    def settings(self) -> dict[str, Any]:
        return super().settings() if self.arguments() else {}

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        defaults, shape = {"tied": 0, "lower": -np.inf, "upper": np.inf}, links.pattern.shape
        given = {
            name: self.each(getattr(self, name), name, shape, default)
            for name, default in (defaults | {"fixed": np.nan}).items()
        }
        return Static(links, site.period, site.named("K", site.suffix(self.family)), **given)


@dataclass(frozen=True, eq=False, repr=False)
class Parameter(ControllerForm):
    """A ``role`` is that of a filter's own coefficient, whatever the place where it stands."""

    name: str
    lower: float | None = None
    upper: float | None = None
    role: Role | None = None

    kind = family = "parameter"

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str):
            raise TypeError(f"A parameter's name must be text, not {name!r:.40}.")
        if not (name.isascii() and name.isidentifier() and name[0] != "_") or name[_LONGEST_NAME:]:
            raise ValueError(
                f"A parameter cannot be named {name!r:.80}. Begin with a letter, and use up to "
                f"{_LONGEST_NAME} letters, digits and underscores."
            )
        for end in ("lower", "upper"):
            if (limit := as_limits(getattr(self, end), end)) is not None:
                if limit.size != 1:
                    raise ValueError(f"The parameter {name} is one number, and so is its {end}.")
                vars(self)[end] = limit.item()
        if self.limits[0] > self.limits[1]:
            raise ValueError(f"The parameter {name} has lower above upper. Swap them.")

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.lower, self.upper
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def is_coefficient(self) -> bool:
        return True

    @property
    def has_shapes(self) -> bool:
        return True

    def has_links(self, shape: Shape) -> bool:
        return True

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        if self.role is None:
            site.declare(self.name, self.limits)
        return Scalar(links, site, self.name, self.limits, self.role or role)

    def text(self, most: float = math.inf) -> str:
        return super().text(most).replace("(name=", "(", 1)


@dataclass(frozen=True, eq=False, repr=False)
class BlockMatrix(ControllerForm):
    rows: tuple[tuple[ControllerForm, ...], ...]

    kind = "block"

    def __post_init__(self) -> None:
        advice = "block takes a list of rows of equal length, such as [[pi(), 0], [0, pi()]]."
        kinds = list | tuple | np.ndarray
        if not (isinstance(self.rows, kinds) and all(isinstance(r, kinds) for r in self.rows)):
            raise TypeError(advice)
        if len({len(row) for row in self.rows}) != 1 or not len(self.rows[0]):
            raise ValueError(advice)
        vars(self)["rows"] = tuple(
            tuple(as_block(cell, f"The entry [{i}][{j}] of block") for j, cell in enumerate(row))
            for i, row in enumerate(self.rows)
        )
        self._cells()

    def _cells(self) -> list[tuple[ControllerForm, slice, slice]]:
        """Place each entry. One without a size is 1 × 1, and a zero fits any place."""

        def places(lines: Any, axis: int) -> list[slice]:
            ends = [0]
            for k, line in enumerate(lines):
                sized = [c for c in line if c.is_square or not c.is_coefficient]
                counts = [cell.size[axis] or 1 for cell in sized]
                if len(set(counts)) > 1:
                    odd = sized[next(i for i, count in enumerate(counts) if count != counts[0])]
                    first, other = ((c.size[0] or 1, c.size[1] or 1) for c in (sized[0], odd))
                    raise ValueError(
                        f"In {('row', 'column')[axis]} {k} of block, {sized[0]!r} is "
                        f"{size_text(first)} but {odd!r} is {size_text(other)}. Give them the same "
                        f"number of {('outputs', 'inputs')[axis]}; a block without a size is 1 x 1."
                    )
                ends.append(ends[-1] + max(counts, default=1))
            return list(map(slice, ends, ends[1:]))

        down, across = places(self.rows, 0), places(zip(*self.rows, strict=True), 1)
        return [(c, down[i], across[j]) for i, r in enumerate(self.rows) for j, c in enumerate(r)]

    def _nonzero(self) -> list[tuple[ControllerForm, slice, slice, Shape]]:
        cells = (c for c in self._cells() if not isinstance(c[0], Number) or c[0].value.any())
        return [(c, i, j, (i.stop - i.start, j.stop - j.start)) for c, i, j in cells]

    @property
    def parts(self) -> tuple[ControllerForm, ...]:
        return tuple(cell for row in self.rows for cell in row)

    @property
    def size(self) -> Size:
        _, rows, columns = self._cells()[-1]
        return rows.stop, columns.stop

    @property
    def is_square(self) -> bool:
        return False

    def is_diagonal(self, shape: Shape) -> bool:
        return all(i == j and acts_apart(cell, own) for cell, i, j, own in self._nonzero())

    def has_links(self, shape: Shape) -> bool:
        return all(can_carry(cell, own) for cell, _, _, own in self._nonzero())

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        cells = [cell[:3] for cell in self._nonzero()] or self._cells()
        parts = [Member(cell.tunable(links.within(i, j), site), i, j) for cell, i, j in cells]
        return Wired.in_parallel(links, site.period, parts)

    def text(self, most: float = math.inf) -> str:
        return f"controllers.block({spelt(self.rows, most)})"


def as_ties(tied: Any) -> Array | None:
    return None if tied is None else inputs.read_only(inputs.as_integers(tied, "tied"))


def as_limits(value: Any, name: str) -> Array | None:
    if value is None:
        return None
    limits = inputs.as_array(value, name, infinite=True)
    if (limits == (np.inf if name.startswith("lower") else -np.inf)).any():
        raise ValueError(f"No gain can meet an infinite {name} limit of that sign. Negate it.")
    return inputs.read_only(limits)


def as_fixed(fixed: Any, name: str) -> Array | None:
    if fixed is None:
        return None
    try:
        tuned = np.isnan(values := np.array(fixed, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be an array of numbers, with NaN where the gain is tuned. For "
            "parameters in single entries, use controllers.block."
        ) from None
    inputs.as_array(np.where(tuned, 0, values), name)
    return inputs.read_only(values)
