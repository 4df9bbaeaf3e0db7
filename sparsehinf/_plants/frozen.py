"""Building blocks for objects that stay immutable through pickling and copying."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, Self

import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import read_only


def frozen_copy(value: Any, dtype: Any = float) -> Array:
    return read_only(np.array(value, dtype=dtype, order="C"))


class Rebuilt:
    """A dataclass whose copies go through ``__init__``, since NumPy's copies are writable."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {field.name: vars(self)[field.name] for field in fields(self)}

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        self.__init__(**state)

    def _fields(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _with(self, **changes: Any) -> Self:
        """Like `dataclasses.replace`, but what is computed on first use stays uncomputed."""
        return type(self)(**self.__getstate__() | changes)


class Settings(Mapping[str, Any]):
    """A read-only mapping from names to None, booleans, numbers, text and numeric arrays."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = {str(name): _plain(value, name) for name, value in values.items()}

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        return self.keys() == other.keys() and all(_equal(self[k], other[k]) for k in self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._values,)

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            return f"<array {value.shape}>" if isinstance(value, np.ndarray) else repr(value)

        return "{" + ", ".join(f"{name!r}: {brief(value)}" for name, value in self.items()) + "}"


class Parameters(Settings):
    """The same, but showing its arrays."""

    def __repr__(self) -> str:
        return repr(self._values)


def _equal(first: Any, second: Any) -> bool:
    floats = all(np.asarray(value).dtype.kind == "f" for value in (first, second))
    return np.array_equal(first, second, equal_nan=floats)


def _plain(value: Any, name: str) -> Any:
    if value is None:
        return None
    if isinstance(value, str):
        return str(value)
    if type(value) is int:  # a seed may be too long for NumPy's integers
        return value
    array = frozen_copy(value, None)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"The setting {name!r} is a {type(value).__name__}. So that results can be saved, "
            "a setting must be None, text, a real number or an array of real numbers."
        )
    return array if array.ndim else array.item()
