"""The ranges of a plant's uncertain parameters, and the function that builds each member."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._notices import muted
from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import as_array

# A positive range whose ends are further apart than this factor is searched by its logarithm.
_WIDE = 10.0
_REMEMBERED = 3e7  # entries of plants
_SIZES = ("nstates", "ncon", "nmeas", "ndist", "nperf", "dt")


class Ranged(NamedTuple):
    """One parameter of one member."""

    name: str
    value: float
    low: float
    high: float

    @property
    def is_wide(self) -> bool:
        return self.high > _WIDE * self.low > 0

    @property
    def share(self) -> float:
        """Where the value lies in the range, from 0 to 1."""
        value, low, high = np.log(self[1:]) if self.is_wide else self[1:]
        return float((value - low) / (high - low)) if high > low else 0.5

    def at(self, share: float) -> "Ranged":
        low, high = self.low, self.high
        value = low * (high / low) ** share if self.is_wide else low + (high - low) * share
        return self._replace(value=high if share >= 1 else min(max(float(value), low), high))


Point = tuple[Ranged, ...]


def as_centre(ranges: Mapping[str, Any]) -> Point:
    if not ranges:
        raise TypeError("Plant.uncertain needs the range of a parameter, such as k=(0.5, 2).")
    found = []
    for name, given in ranges.items():
        ends = as_array(given, f"The range of {name}")
        if ends.shape != (2,) or not ends[0] <= ends[1] or not math.isfinite(np.ptp(ends)):
            raise ValueError(
                f"The range of {name} must be (low, high) with low <= high, but is {given!r:.60}."
            )
        found.append(Ranged(name, 0.0, float(ends[0]), float(ends[1])).at(0.5))
    return tuple(found)


def values_text(point: Point, exact: bool = False) -> str:
    return ", ".join(f"{p.name}={p.value!r}" if exact else f"{p.name}={p.value:.6g}" for p in point)


def ranges_text(point: Point) -> str:
    return ", ".join(f"{each.name} in [{each.low:.6g}, {each.high:.6g}]" for each in point)


def placed(point: Point, values: Mapping[str, Any]) -> Point:
    names = [each.name for each in point]
    if unknown := [name for name in values if name not in names]:
        raise TypeError(f"There is no parameter {unknown[0]}. They are {', '.join(names)}.")
    given = {name: as_array(value, name).item() for name, value in values.items()}
    return tuple(each._replace(value=given.get(each.name, each.value)) for each in point)


def moved(point: Point, shares: Array) -> Point:
    return tuple(each.at(share) for each, share in zip(point, shares, strict=True))


@dataclass(frozen=True, eq=False)
class Builder:
    """The user's ``build``, which must return a ``kind`` of one size, and what is done ``then``.

    Those steps are a method's name with its arguments. A plant is untyped here, so that it can
    import this module.
    """

    build: Callable[..., Any]
    kind: type
    then: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    _known: dict[Point, Any] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.build, self.kind, self.then)

    def member(self, point: Point, like: Any = None) -> Any:
        """Return the plant at a point, with the sizes and the name of the one it is ``like``."""
        if point not in self._known:
            plant = self._built(point)
            for size in _SIZES if like else ():
                own, usual = getattr(plant, size), getattr(like, size)
                if (own or 0) != (usual or 0):
                    raise ValueError(
                        f"build({values_text(point, True)}) has {size}={own}, but "
                        f"build({values_text(like._point, True)}) has {size}={usual}. Keep the "
                        "plant's sizes and time base the same over the ranges, or narrow those."
                    )
            plant = plant._placed(point, None, (like or plant).name)
            if len(self._known) * (plant.nstates + 20) ** 2 > _REMEMBERED:
                return plant
            self._known[point] = plant
        return self._known[point]

    def _built(self, point: Point) -> Any:
        call = f"build({values_text(point, True)})"
        try:
            plant = self.build(**{each.name: each.value for each in point})
            for name, arguments in self.then if isinstance(plant, self.kind) else ():
                with muted():  # the first plant has given any warning
                    plant = getattr(plant, name)(*arguments)
        except Exception as error:
            raise ValueError(
                f"{call} raised {type(error).__name__}: {error}. Make it work for these values, or "
                "narrow the ranges."
            ) from error
        if getattr(plant, "_builder", None) or not isinstance(plant, self.kind):
            found = "an uncertain plant" if isinstance(plant, self.kind) else type(plant).__name__
            raise TypeError(
                f"{call} must return a plain Plant, not {found}. Wrap a python-control system "
                "with Plant(sys, ncon=...), and give all ranges to one Plant.uncertain."
            )
        return plant
