"""Turn what users pass into checked, private arrays and numbers."""

import math
import numbers
from typing import Any

import control
import numpy as np
import scipy.sparse

from sparsehinf._numerics.realization import realize
from sparsehinf._numerics.system import Array, Loop

Shape = tuple[int | None, int | None]
Timebase = float | bool | None

MAX_ENTRIES = 25_000_000  # 5,000 × 5,000, or 200 MB of floats
MAX_STATES = 2000

_GAIN_LAYOUT = "K has a row for each control and a column for each measurement"


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


def check_size(shape: tuple[int, ...], name: str) -> None:
    """Refuse a shape whose dense form is beyond the size limit, before it is allocated."""
    if math.prod(max(int(length), 1) for length in shape) > MAX_ENTRIES:
        raise ValueError(
            f"{name} has shape {tuple(map(int, shape))}, beyond the limit of {MAX_ENTRIES:,} "
            "entries for a dense matrix. Reduce the model first."
        )


def as_array(value: Any, name: str, *, infinite: bool = False) -> Array:
    """Return a fresh array of floats, finite unless `infinite`, with at most two dimensions."""
    if scipy.sparse.issparse(value):
        check_size(value.shape, name)
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in first.")
    if isinstance(value, control.InputOutputSystem):
        raise TypeError(f"{name} must be a matrix, not a system. For a static gain, pass its .D.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is not rectangular: give every row the same length.") from None
    check_size(array.shape, name)
    array = _numeric(array, name, value)
    if array.dtype.kind == "c":
        advice = "Complex entries are not supported; if they are round-off, pass the real part."
        _refuse(array.imag != 0, array, name, advice)
    with np.errstate(all="ignore"):
        array = np.array(array.real, dtype=float, order="C")
    if array.ndim > 2:
        raise ValueError(f"{name} must be a matrix, but has shape {array.shape}.")
    if infinite:
        _refuse(np.isnan(array), array, name, "Every entry must be a number or infinity.")
    else:
        advice = "Every entry must be finite (no NaN or infinity)."
        _refuse(~np.isfinite(array), array, name, advice)
    return array


def _numeric(array: Array, name: str, value: Any) -> Array:
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind != "O":
        found = "text" if array.dtype.kind in "US" else f"entries of type {array.dtype}"
        raise TypeError(f"{name} must hold numbers, but holds {found}.")
    for entry in array.flat:
        if not hasattr(entry, "__float__") and not isinstance(entry, complex):
            raise TypeError(f"{name} must hold numbers, but holds a {type(entry).__name__}.")
    try:
        return array.astype(complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(
            f"{name} must hold numbers, but this {type(value).__name__} does not: {error}."
        ) from None


def _refuse(bad: Array, array: Array, name: str, advice: str) -> None:
    """Raise for the first entry that `bad` marks."""
    if bad.any():
        index = np.unravel_index(np.argmax(bad), array.shape)
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{place} is {array[index]:g}. {advice}")


def as_matrix(value: Any, name: str, shape: Shape | None = None, because: str = "") -> Array:
    """Return a fresh, read-only float matrix.

    A length of None in `shape` is free. A scalar 0 fills a fully known shape, and a 1-D vector
    becomes the row or column that fits. `because` tells the user where `shape` comes from.
    """
    array = as_array(value, name)
    rows, columns = wanted = shape or (None, None)
    if array.ndim == 0 and array == 0 and rows is not None and columns is not None:
        check_size((rows, columns), name)
        return read_only(np.zeros((rows, columns)))
    readings = {array.shape} if array.ndim == 2 else {(array.size, 1), (1, array.size)}
    fitting = [reading for reading in readings if _fits(reading, wanted)]
    if len(fitting) > 1:
        raise ValueError(f"{name} is 1-D and could be a row or a column. Pass a 2-D array.")
    if fitting:
        return read_only(array.reshape(fitting[0]).copy())
    target = ", ".join("any" if length is None else str(length) for length in wanted)
    found = f"has shape {array.shape}" if array.ndim else "is a scalar"
    message = f"{name} {found} but must have shape ({target})"
    message += f": {because}." if because else "."
    if array.ndim == 2 and _fits(array.shape[::-1], wanted):
        message += f" It looks transposed; try {name}.T."
    raise ValueError(message)


def _fits(shape: tuple[int, ...], wanted: Shape) -> bool:
    return all(want in (None, have) for have, want in zip(shape, wanted, strict=True))


def as_gain(value: Any, name: str, shape: tuple[int, int]) -> Array:
    return as_matrix(value, name, shape, _GAIN_LAYOUT)


def as_pattern(value: Any, shape: tuple[int, int]) -> Array:
    """Return a boolean array in which True marks a free gain. None frees them all."""
    if value is None:
        return read_only(np.ones(shape, dtype=bool))
    array = as_matrix(value, "pattern", shape, _GAIN_LAYOUT)
    advice = (
        "A pattern holds only True or 1 (a free gain) and False or 0. "
        "For the pattern of a gain K, pass K != 0."
    )
    _refuse((array != 0) & (array != 1), array, "pattern", advice)
    return read_only(array != 0)


def as_weights(value: Any, shape: tuple[int, int]) -> Array:
    """Return the cost of each gain. None means 1."""
    array = as_array(1.0 if value is None else value, "weights")
    _refuse(array < 0, array, "weights", "Weights must not be negative; 0 makes a gain free.")
    return for_each_gain(array, "weights", shape)


def for_each_gain(array: Array, name: str, shape: tuple[int, int]) -> Array:
    """Spread one value, or one for each control or for each measurement, over K."""
    ncon, nmeas = shape
    readings = {array.shape} if array.ndim == 2 else {(array.size, 1), (1, array.size)}
    fitting = readings & {shape, (ncon, 1), (1, nmeas), (1, 1)}
    if len(fitting) > 1 and (array != array[0]).any():
        raise ValueError(
            f"{name} is 1-D, and there are {ncon} controls and as many measurements. Pass "
            f"np.reshape({name}, (-1, 1)) for one value to each control, or "
            f"np.reshape({name}, (1, -1)) for one to each measurement."
        )
    if not fitting:
        hint = f" It looks transposed; try {name}.T." if array.shape[::-1] == shape else ""
        raise ValueError(
            f"{name} has shape {array.shape} but must have shape {shape}, {(ncon, 1)} or "
            f"{(1, nmeas)}: {_GAIN_LAYOUT}.{hint}"
        )
    return read_only(np.broadcast_to(array.reshape(fitting.pop()), shape).copy())


def as_groups(value: Any, shape: tuple[int, int]) -> Array:
    """Return each gain's group id. None gives every gain a group of its own."""
    if value is None:
        return read_only(np.arange(math.prod(shape)).reshape(shape))
    if isinstance(value, str):
        if value not in ("rows", "columns"):
            raise ValueError(
                f"Unknown groups {value!r}. Use 'rows' (actuators), 'columns' (sensors) "
                "or an integer array shaped like K."
            )
        return read_only(np.indices(shape)[0 if value == "rows" else 1].copy())
    array = as_matrix(value, "groups", shape, _GAIN_LAYOUT)
    if getattr(value, "dtype", None) == np.dtype(bool):
        raise TypeError("groups must hold integer ids, not booleans. Did you mean pattern=?")
    return read_only(as_integers(array, "groups"))


def as_integers(value: Any, name: str) -> Array:
    array = as_array(value, name)
    inexact = (array != np.round(array)) | (np.abs(array) >= 2**53)
    _refuse(inexact, array, name, "Entries must be integers (below 2**53 in size).")
    return array.astype(np.int64)


def _as_float(value: Any, name: str, kind: str) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {kind}, not {type(value).__name__} ({value!r:.40}).")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """Return a finite float that is not negative, and not zero either if `positive`."""
    number = _as_float(value, name, "a real number")
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {number}.")
    if positive and number <= 0:
        raise ValueError(f"{name} must be positive, but is {number:g}.")
    if number < 0:
        raise ValueError(f"{name} must not be negative, but is {number:g}.")
    return number


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        value = _as_float(value, name, "an integer")
        if not value.is_integer():
            raise ValueError(f"{name} must be an integer, but is {value:g}.")
    count = int(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {count}.")
    return count


def as_timebase(dt: Any) -> Timebase:
    """Return python-control's `dt`: 0, True, a period or None."""
    if dt is None:
        return None
    if isinstance(dt, np.ndarray) and dt.size == 1:
        dt = dt.flat[0]
    if isinstance(dt, np.floating):  # in single precision, 0.1 would not match another system's
        dt = float(str(dt))
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0
    try:
        return as_number(dt, "dt") or 0
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{error} Use 0 for continuous time, the sampling period, "
            "or True for discrete time with no stated period."
        ) from None


def as_loop(sys: Any, strict: bool = False) -> Loop:
    """Return the matrices of a state-space system, or a realisation of a transfer function."""
    if isinstance(sys, control.TransferFunction):
        rows = [[_fraction(sys, i, j) for j in range(sys.ninputs)] for i in range(sys.noutputs)]
        return realize(rows, discrete=bool(sys.dt), strict=strict)
    if not isinstance(sys, control.StateSpace):
        raise TypeError(
            f"sys must be a control.StateSpace or control.TransferFunction, not "
            f"{type(sys).__name__}. Build one with control.ss(A, B, C, D), or linearise a "
            "nonlinear system with control.linearize."
        )
    A, G, C, H = (as_matrix(getattr(sys, letter), f"sys.{letter}") for letter in "ABCD")
    return Loop(A, G, C, H, bool(sys.dt))


def _fraction(sys: control.TransferFunction, i: int, j: int) -> tuple[Array, Array]:
    numerator = np.trim_zeros(as_array(sys.num[i][j], f"sys.num[{i}][{j}]"), "f")
    denominator = np.trim_zeros(as_array(sys.den[i][j], f"sys.den[{i}][{j}]"), "f")
    if numerator.size > denominator.size:
        raise ValueError(
            f"sys is improper: from input {j} to output {i} its numerator has a higher degree "
            "than its denominator, so it has no state-space form. Add the missing poles."
        )
    return numerator, denominator
