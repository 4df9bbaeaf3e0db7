"""What the functions of `sparsehinf.controllers` return, and their products and sums."""

import math
import numbers
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, ClassVar

import control
import numpy as np

from sparsehinf._controllers.static import Constant, Static
from sparsehinf._controllers.ties import LinkRules
from sparsehinf._controllers.tunable import Role, Site, Tunable
from sparsehinf._controllers.wired import Bracketed, Member, Reciprocal, Wired
from sparsehinf._numerics.frames import stateless
from sparsehinf._numerics.paths import closure
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._plants.controller import Shape
from sparsehinf._plants.given_controller import refuse_other_timebase
from sparsehinf._plants.inputs import Timebase, as_array, as_loop, read_only
from sparsehinf._plants.plant import Plant

# The numbers of outputs and of inputs, where they are known.
Size = tuple[int | None, int | None]
ANY: Size = None, None
_MOST_SHOWN = 16


@dataclass(frozen=True, eq=False, repr=False)
class ControllerForm(ABC):
    """The form of a controller: a block, from `sparsehinf.controllers`.

    Blocks combine by ``*``, ``+`` and ``-``, with each other, with numbers and matrices, and with
    python-control systems. In ``a * b``, b acts first.
    """

    kind: ClassVar[str]
    # Blocks of one family would give their parameters the same names.
    family: ClassVar[str] = ""
    # Whether a formula binds less tightly than a product.
    is_sum: ClassVar[bool] = False
    # NumPy must leave ``matrix * block`` to the block.
    __array_ufunc__ = None

    @property
    def parts(self) -> tuple["ControllerForm", ...]:
        return ()

    def walk(self) -> Iterator["ControllerForm"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def size(self) -> Size:
        return ANY

    @property
    def is_square(self) -> bool:
        """Whether it has as many outputs as inputs, however many those are."""
        return True

    @property
    def is_coefficient(self) -> bool:
        """Whether it is made of numbers and parameters alone."""
        return False

    @property
    def is_lone(self) -> bool:
        """Whether its parameters are just the gains of its links, or its matrices."""
        return False

    @property
    def has_integrators(self) -> bool:
        return any(part.has_integrators for part in self.parts)

    @property
    def tunes_tau(self) -> bool:
        return any(part.tunes_tau for part in self.parts)

    @property
    def has_shapes(self) -> bool:
        """Whether it has a response to shape, for which a start takes a global search."""
        return any(part.has_shapes for part in self.parts)

    def is_diagonal(self, shape: Shape) -> bool:
        """Tell whether it acts on each signal by itself."""
        return True

    def has_links(self, shape: Shape) -> bool:
        """Tell whether each of its entries has gains of its own, which multiply it."""
        return False

    def most_states(self, allowed: Array) -> int:
        """Count states that a design on these links has, without allocating any."""
        return sum(part.most_states(np.ones((1, 1), bool)) for part in self.parts)

    def simpler(self) -> "ControllerForm | None":
        """Return the form next below, whose controllers are all of this form too."""
        return None

    def whole(self, links: LinkRules, plant: Plant) -> Tunable:
        """Build it as the controller of a plant."""
        site = Site(plant, Counter(each.family for each in self.walk()))
        if self.is_lone:
            return self._tunable(links, site, Role())
        shape, what = links.pattern.shape, "the plant's controls and measurements"
        self.check_fit(shape, what)
        if can_carry(self, shape):
            tunable = Wired.in_series(links, site.period, [Member(self.tunable(links, site))])
        else:
            tunable = Bracketed.around(self.tunable(LinkRules.none(shape), site), links)
        tunable.form = self
        return tunable

    def tunable(self, links: LinkRules, site: Site, role: Role = Role()) -> Tunable:  # noqa: B008
        """Build it as a part. If it must have the links and has none, unit gains stand for them."""
        shape = links.pattern.shape
        self.check_fit(shape, "its neighbours")
        if not links.apply or self.has_links(shape):
            return self._tunable(links, site, role)
        units = Static.fixed_at(np.eye(*shape) * links.pattern, links, site.period)
        own = self._tunable(LinkRules.none(shape), site, role)
        return Wired.in_series(links, site.period, [Member(units, amplifies=False), Member(own)])

    @abstractmethod
    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable: ...

    def check_fit(self, size: Size, what: str) -> Size:
        """Return its size where ``what`` gives it this one, or raise if it cannot have that."""
        found = merged(self.size, size, self.is_square)
        if found is None:
            own = f"is {size_text(self.size)}" if any(self.size) else "acts on each signal alone"
            raise ValueError(
                f"The block {self!r} {own}, but {what} need one that is {size_text(size)}. Change "
                "its size, or put a controllers.gain() beside it to match them."
            )
        return found

    def arguments(self) -> dict[str, Any]:
        """Return the keywords that were given."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in given.items() if value is not None}

    def settings(self) -> dict[str, Any]:
        return {"controller": self.text()}

    def text(self, most: float = math.inf) -> str:
        """Write it as a user would, but for arrays of more than ``most`` entries."""
        named = (f"{name}={spelt(value, most)}" for name, value in self.arguments().items())
        return f"controllers.{self.kind}({', '.join(named)})"

    def __repr__(self) -> str:
        return self.text(_MOST_SHOWN)

    def __mul__(self, other: Any) -> "ControllerForm":
        return BlockProduct.of(self, other)

    def __rmul__(self, other: Any) -> "ControllerForm":
        return BlockProduct.of(other, self)

    def __add__(self, other: Any) -> "ControllerForm":
        return BlockSum.of(self, other)

    def __radd__(self, other: Any) -> "ControllerForm":
        return BlockSum.of(other, self)

    def __neg__(self) -> "ControllerForm":
        return BlockProduct.of(-1, self)

    def __sub__(self, other: Any) -> "ControllerForm":
        return BlockSum.of(self, -as_block(other))

    def __rsub__(self, other: Any) -> "ControllerForm":
        return BlockSum.of(other, -self)

    def __truediv__(self, other: Any) -> "ControllerForm":
        return BlockProduct.of(self, Inverse(as_block(other)))

    def __rtruediv__(self, other: Any) -> "ControllerForm":
        return BlockProduct.of(other, Inverse(self))

    def __pow__(self, power: int) -> "ControllerForm":
        if not (self.is_coefficient and isinstance(power, numbers.Integral) and 0 < power < 10):
            raise ValueError(
                f"{self!r} cannot be raised to the power {power!r}. Parameters have the powers 1 "
                "to 9; write any other block once for each factor."
            )
        return BlockProduct.of(*[self] * power)


def merged(first: Size, second: Size, is_square: bool) -> Size | None:
    """Return the size that is both of these, if there is one."""
    rows, columns = ({a, b} - {None} for a, b in zip(first, second, strict=True))
    if is_square:
        rows = columns = rows | columns
    if max(len(rows), len(columns)) > 1:
        return None
    return next(iter(rows), None), next(iter(columns), None)


def size_text(size: Size) -> str:
    return " x ".join("any" if count is None else str(count) for count in size)


def spelt(value: Any, most: float) -> str:
    if isinstance(value, ControllerForm):
        return value.text(most)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k!r}: {spelt(v, most)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(spelt(item, most) for item in value)}]"
    return repr(np.asarray(value).tolist()) if np.size(value) <= most else "..."


def can_carry(form: ControllerForm, shape: Shape) -> bool:
    return acts_apart(form, shape) or form.has_links(shape)


def acts_apart(form: ControllerForm, shape: Shape) -> bool:
    return shape == (1, 1) or (shape[0] == shape[1] and form.is_diagonal(shape))


def as_block(value: Any, name: str = "A block") -> ControllerForm:
    if isinstance(value, ControllerForm):
        return value
    if isinstance(value, control.StateSpace | control.TransferFunction):
        return FixedSystem.of(value)
    if isinstance(value, str | control.InputOutputSystem) or callable(value) or value is None:
        hint = " Call it, as in controllers.pi()." if hasattr(value, "__name__") else ""
        raise TypeError(
            f"{name} must come from sparsehinf.controllers, or be a number, a matrix or a linear "
            f"python-control system, and not a {type(value).__name__}.{hint}"
        )
    matrix = as_array(value, name)
    if matrix.ndim == 1 or not matrix.size:
        raise ValueError(f"{name} has shape {matrix.shape}. Pass a number or a 2-D array.")
    return Number(read_only(matrix))


@dataclass(frozen=True, eq=False, repr=False)
class Number(ControllerForm):
    """A fixed matrix. A lone number is that multiple of the identity, and 0 has any size."""

    value: Array

    kind = "number"

    @property
    def size(self) -> Size:
        return self.value.shape or ANY

    @property
    def is_square(self) -> bool:
        return self.is_coefficient and bool(self.value)

    @property
    def is_coefficient(self) -> bool:
        return not self.value.ndim

    def _matrix(self, shape: Shape) -> Array:
        return self.value if self.value.ndim else self.value * np.eye(*shape)

    def is_diagonal(self, shape: Shape) -> bool:
        return not (self._matrix(shape) * ~np.eye(*shape, dtype=bool)).any()

    def has_links(self, shape: Shape) -> bool:
        return True

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        matrix = self._matrix(links.pattern.shape)
        if links.apply:
            return Static.fixed_at(matrix * links.pattern, links, site.period)
        return Constant(stateless(matrix, bool(site.period)), site.period)

    def text(self, most: float = math.inf) -> str:
        return spelt(self.value, most).removesuffix(".0")

    def __neg__(self) -> ControllerForm:
        return Number(read_only(np.array(0.0 - self.value)))


@dataclass(frozen=True, eq=False, repr=False)
class FixedSystem(ControllerForm):
    """A python-control system. One with a single loop acts on each signal."""

    loop: Loop
    dt: Timebase
    fraction: tuple[Array, Array] | None = None

    kind = family = "system"

    @classmethod
    def of(cls, sys: control.StateSpace | control.TransferFunction) -> "FixedSystem":
        is_fraction = isinstance(sys, control.TransferFunction) and sys.issiso()
        fraction = (sys.num[0][0] * 1.0, sys.den[0][0] * 1.0) if is_fraction else None
        try:
            return cls(as_loop(sys), sys.dt, fraction)
        except ValueError as error:
            name = f"control.tf({spelt(fraction, _MOST_SHOWN)[1:-1]})" if fraction else sys.name
            raise ValueError(str(error).replace("sys ", f"The block {name} ", 1)) from None

    @property
    def size(self) -> Size:
        return ANY if self.is_square else self.loop.H.shape

    @property
    def is_square(self) -> bool:
        return self.loop.H.size == 1

    def is_diagonal(self, shape: Shape) -> bool:
        A, B, C, D = (M != 0 for M in self.loop[:4])
        paths = D | C @ closure(A) @ B
        return not (paths & ~np.eye(len(D), dtype=bool)).any()

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        if len(self.loop.A):
            refuse_other_timebase(f"The block {self!r}", self.dt, site.plant.dt)
        copies = np.eye(len(links.pattern) if self.is_square else 1)
        own = self.loop._replace(discrete=bool(site.period))
        A, B, C, D = (np.kron(copies, M) for M in own[:4])
        loop = Loop(A, B, C, D, own.discrete)
        return Constant(loop, site.period, (self.kind + site.suffix(self.family), own))

    def text(self, most: float = math.inf) -> str:
        if not len(self.loop.A):
            return Number(self.loop.H.squeeze() if self.is_square else self.loop.H).text(most)
        period = "" if self.dt == 0 else f", {self.dt!r}"
        name, arrays = ("tf", self.fraction) if self.fraction else ("ss", self.loop[:4])
        return f"control.{name}({spelt(arrays, most)[1:-1]}{period})"


@dataclass(frozen=True, eq=False, repr=False)
class Inverse(ControllerForm):
    divisor: ControllerForm

    kind = "inverse"

    def __post_init__(self) -> None:
        if not self.divisor.is_coefficient:
            raise TypeError(
                f"Only numbers and parameters can divide, and not {self.divisor!r}. Write a ratio "
                "of polynomials with controllers.tf."
            )

    @property
    def parts(self) -> tuple[ControllerForm, ...]:
        return (self.divisor,)

    @property
    def is_coefficient(self) -> bool:
        return True

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        low, high = role.decades
        own = role._replace(power=-role.power, size=1 / role.size, decades=(-high, -low))
        return Reciprocal(self.divisor.tunable(links, site, own), f"The block {self.divisor!r}")

    def text(self, most: float = math.inf) -> str:
        own = self.divisor.text(most)
        return f"1 / ({own})" if self.divisor.parts else f"1 / {own}"


@dataclass(frozen=True, eq=False, repr=False)
class Combination(ControllerForm):
    members: tuple[ControllerForm, ...]

    @classmethod
    def of(cls, *members: Any) -> ControllerForm:
        blocks = (as_block(member) for member in members)
        flat = [part for each in blocks for part in (each.parts if type(each) is cls else [each])]
        return cls(tuple(flat)) if len(flat) > 1 else flat[0]

    def __post_init__(self) -> None:
        self.size  # noqa: B018 (sizes that do not fit should show at once)

    @property
    def parts(self) -> tuple[ControllerForm, ...]:
        return self.members

    @property
    def is_coefficient(self) -> bool:
        return all(part.is_coefficient for part in self.parts)


class BlockProduct(Combination):
    kind = "product"

    def _widths(self, size: Size) -> list[int | None]:
        """Count the signals at the output, between the factors, and at the input."""
        widths = [size[0], *[None] * (len(self.parts) - 1), size[1]]
        for k in [*range(len(self.parts)), *reversed(range(len(self.parts)))]:
            own = widths[k], widths[k + 1]
            widths[k : k + 2] = self.parts[k].check_fit(own, "its neighbours in a product")
        return widths

    def _shapes(self, shape: Shape) -> list[Shape]:
        """A count that nothing settles is the lesser of those on either side."""
        widths = self._widths(shape)
        for k, width in enumerate(widths):
            if width is None:
                widths[k] = min(widths[k - 1] or 0, next(filter(None, widths[k:])))
        return list(pairwise(widths))  # type: ignore[arg-type]

    @property
    def size(self) -> Size:
        widths = self._widths(ANY)
        return widths[0], widths[-1]

    @property
    def is_square(self) -> bool:
        return all(part.is_square for part in self.parts)

    @property
    def has_shapes(self) -> bool:
        tuned = sum(any(each.family not in ("", "system") for each in p.walk()) for p in self.parts)
        return super().has_shapes or tuned > 1

    def is_diagonal(self, shape: Shape) -> bool:
        return all(map(acts_apart, self.parts, self._shapes(shape)))

    def _with_links(self, shape: Shape) -> int | None:
        """Return the position of the factor that has the links."""
        pairs = list(zip(self.parts, self._shapes(shape), strict=True))
        full = [k for k, pair in enumerate(pairs) if not acts_apart(*pair)]
        able = [k for k in full or range(len(pairs)) if pairs[k][0].has_links(pairs[k][1])]
        able.sort(key=lambda k: (isinstance(self.parts[k], Number), self.parts[k].is_coefficient))
        return able[0] if able and len(full) < 2 else None

    def has_links(self, shape: Shape) -> bool:
        return self._with_links(shape) is not None

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        shapes = self._shapes(shape := links.pattern.shape)
        carrier = self._with_links(shape) if links.apply else None
        if tuned := sum(not isinstance(part, Number) for part in self.parts) - 1:
            role = Role(role.power / (tuned + 1), role.decades, role.size ** (1 / (tuned + 1)))
        blocks = [
            part.tunable(links if k == carrier else LinkRules.none(own), site, role)
            for k, (part, own) in enumerate(zip(self.parts, shapes, strict=True))
        ]
        with_gain = [k for k, block in enumerate(blocks) if any(t.is_gain for t in block.traits)]
        first = sorted(with_gain, key=lambda k: (not blocks[k].is_all_gain, k != carrier))[:1]
        parts = [Member(block, amplifies=k in first) for k, block in enumerate(blocks)]
        return Wired.in_series(links, site.period, parts)

    def text(self, most: float = math.inf) -> str:
        texts = (f"({p.text(most)})" if p.is_sum else p.text(most) for p in self.parts)
        return " * ".join(texts).replace(" * 1 / ", " / ")


class BlockSum(Combination):
    kind, is_sum = "sum", True

    @property
    def size(self) -> Size:
        size = ANY
        for part in self.parts * 2:
            size = part.check_fit(size, "its neighbours in a sum")
        return size

    @property
    def is_square(self) -> bool:
        return any(part.is_square for part in self.parts)

    def is_diagonal(self, shape: Shape) -> bool:
        return all(acts_apart(part, shape) for part in self.parts)

    def has_links(self, shape: Shape) -> bool:
        return all(can_carry(part, shape) for part in self.parts)

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        parts = [Member(part.tunable(links, site, role)) for part in self.parts]
        return Wired.in_parallel(links, site.period, parts)

    def text(self, most: float = math.inf) -> str:
        return " + ".join(part.text(most) for part in self.parts).replace(" + -1 * ", " - ")
