"""Read the matrices of a .mat file. As a script, copy them into an .npz file.

HDF5's reader can crash or loop on a damaged file, and any format can exhaust time or memory, so
reading gets a process of its own. This imports nothing from the package, to start quickly.

    python matlab_reader.py {4,5,7.3} SOURCE TARGET MAX_ENTRIES MAX_BYTES
"""

import contextlib
import io
import math
import struct
import sys
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

MAX_DEPTH = 3
UNREADABLE = "unreadable or corrupted"
HEADER_BYTES, _TAG_BYTES = 128, 8
MATRIX, COMPRESSED = 14, 15  # types of element in version 5
_NUMBER_TYPES = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4"], 1))
_NUMBER_TYPES |= {9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _OBJECT, CHAR, _SPARSE, _OPAQUE = 2, 3, 4, 5, 17  # classes of matrix
_OTHER_CLASSES = {1: "a cell array", _STRUCT: "a struct array", 16: "a function"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_PEEK_BYTES = 4096  # enough for a variable's name and shape
_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


Element = tuple[int, memoryview]  # a type and its data


def quoted(text: str) -> str:
    """Return the words that stand for a variable of text."""
    return f"the text {text[:40]!a}"


class Collector:
    """The variables read so far: arrays, or words that describe what is not a matrix."""

    def __init__(self, max_entries: int, max_bytes: int) -> None:
        self.found: dict[str, Any] = {}
        self.max_entries = max_entries
        self.bytes_left = max_bytes

    def add(self, name: str, value: Any) -> None:
        if name in self.found:
            raise ValueError(f"the variable {name} occurs twice")
        self.found[name] = value
        if not isinstance(value, str):
            self.bytes_left -= 8 * value.size

    def admits(self, name: str, shape: tuple[int, ...]) -> bool:
        """Tell whether a matrix is within the limits, and note it if not."""
        entries = math.prod(max(int(length), 1) for length in shape)
        if entries <= self.max_entries and 8 * entries <= self.bytes_left:
            return True
        self.add(name, f"{'×'.join(map(str, shape))}, beyond the size limit")
        return False

    def add_sparse(self, name: str, matrix: Any) -> None:
        if self.admits(name, matrix.shape):
            if matrix.format == "csc":  # toarray trusts the indices
                if (np.diff(matrix.indptr) < 0).any():
                    raise ValueError(f"the sparse matrix {name} has broken indices")
                matrix.check_format(full_check=True)
            self.add(name, matrix.toarray())


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def read_version_4(file: BinaryIO, collector: Collector) -> None:
    """Nothing is compressed here, so the file's size bounds what is read."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # SciPy only warns of data it cannot trust
        variables = scipy.io.loadmat(file)
    for name, value in variables.items():
        if scipy.sparse.issparse(value):
            collector.add_sparse(name, value)
        elif value.dtype.kind == "U":
            collector.add(name, quoted("".join(value.flat)))
        elif collector.admits(name, value.shape):
            collector.add(name, value)


def read_version_5(file: BinaryIO, collector: Collector) -> None:
    """Read one variable at a time, after checking its length and checksum.

    SciPy's reader gives up a whole struct for one odd field, and misreads Octave's sparse masks.
    """
    end = file.seek(0, io.SEEK_END)
    file.seek(0)
    order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
    tag = struct.Struct(f"{order}II")
    while file.tell() < end:
        kind, length = tag.unpack(opening := file.read(_TAG_BYTES))
        following = file.tell() + length
        if following > end or kind not in (MATRIX, COMPRESSED):
            raise ValueError("a variable is cut short or has a broken header")
        peek = file.read(min(length, _PEEK_BYTES))
        start = opening + peek if kind == MATRIX else zlib.decompressobj().decompress(peek)
        size = _TAG_BYTES + tag.unpack_from(start)[1]
        name = _heading(elements(memoryview(start)[_TAG_BYTES:], order), order)[2]
        if size > collector.bytes_left:
            collector.add(name, f"{size / 1e6:.0f} MB, beyond the size limit")
        elif name:  # MATLAB's own storage for objects has none
            stored = peek + file.read(length - len(peek))
            element = opening + stored if kind == MATRIX else _inflate(stored, size)
            _add_element(name, memoryview(element)[_TAG_BYTES:], order, collector)
        file.seek(following)


def elements(data: memoryview, order: str) -> Iterator[Element]:
    """Yield the elements that lie end to end in `data`."""
    while len(data):
        element, data = _first(data, order)
        yield element


def _first(data: memoryview, order: str) -> tuple[Element, memoryview]:
    """Split off one element."""
    kind, length = struct.unpack_from(f"{order}II", data)
    start = _TAG_BYTES
    if kind >> 16:  # up to four bytes of data share the tag
        kind, length, start = kind & 0xFFFF, kind >> 16, 4
    elif kind == MATRIX and length:
        length = _measured(data[start:], order) or length
    if start + length > len(data):
        raise ValueError("a variable is cut short")
    return (kind, data[start : start + length]), data[(start + length + 7) // 8 * 8 :]


def _measured(data: memoryview, order: str) -> int | None:
    """Return the length of a single struct or object, which Octave can declare wrongly."""
    flags, shape, _ = _heading(parts := elements(data, order), order)
    if flags & 0xFF not in (_STRUCT, _OBJECT) or math.prod(shape) != 1:
        return None
    is_object = flags & 0xFF == _OBJECT
    if is_object:
        next(parts)  # the name of its class
    rest = data
    for _ in range(5 + is_object + len(_field_names(parts, order))):
        rest = _first(rest, order)[1]
    return len(data) - len(rest)


def _field_names(parts: Iterator[Element], order: str) -> list[str]:
    width, names = int(_numbers(next(parts), order)[0]), bytes(next(parts)[1])
    starts = range(0, len(names), width or 1)
    return [_text(names[i : i + width].partition(b"\0")[0]) for i in starts]


def _numbers(element: Element, order: str) -> Any:
    return np.frombuffer(element[1], order + _NUMBER_TYPES[element[0]])


def _letters(element: Element) -> str:
    """Return text well enough to recognise ASCII, which only gains zeros in wider encodings."""
    return bytes(element[1][:_PEEK_BYTES]).replace(b"\0", b"").decode(errors="replace")


def _heading(parts: Iterator[Element], order: str) -> tuple[int, tuple[int, ...], str]:
    """Take a matrix's flags, shape and name from its parts."""
    flags = int(_numbers(next(parts), order)[0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(_numbers(next(parts), order).tolist())
    return flags, shape, _letters(next(parts))


def _add_element(name: str, data: memoryview, order: str, collector: Collector) -> None:
    """Add a variable or a field. One that cannot be read matters only if it is needed."""
    if not len(data):
        return collector.add(name, np.zeros((0, 0)))
    try:
        parts = elements(data, order)
        flags, shape, _ = _heading(parts, order)
        kind = flags & 0xFF
        if kind == _STRUCT and math.prod(shape) == 1 and name.count(".") < MAX_DEPTH:
            keys = _field_names(parts, order)
            fields, counts = dict(zip(keys, parts, strict=True)), Counter(keys)
            for key, (_, field) in fields.items():
                if counts[key] > 1:  # old files cut long names short
                    collector.add(f"{name}.{key}", UNREADABLE)
                else:
                    _add_element(f"{name}.{key}", field, order, collector)
        elif kind in (_OBJECT, _OPAQUE):
            if kind == _OPAQUE:
                next(parts)  # the type system
            collector.add(name, f"a MATLAB {_letters(next(parts))} object")
        elif kind == CHAR:
            collector.add(name, quoted("".join(map(_letters, parts))))
        elif kind in _OTHER_CLASSES:
            collector.add(name, _OTHER_CLASSES[kind])
        elif collector.admits(name, shape):
            _add_numbers(name, flags, shape, list(parts), order, collector)
    except (ValueError, LookupError, OverflowError, RuntimeError, StopIteration, struct.error):
        collector.add(name, UNREADABLE)


def _add_numbers(
    name: str,
    flags: int,
    shape: tuple[int, ...],
    parts: list[Element],
    order: str,
    collector: Collector,
) -> None:
    # Octave gives a sparse logical matrix a dense class, but its indices show what it is.
    is_sparse = flags & 0xFF == _SPARSE or len(parts) > 2
    if is_sparse:
        rows, starts = (_numbers(parts.pop(0), order) for _ in range(2))
    if is_sparse and flags & _LOGICAL:  # MATLAB declares the wrong type for these values
        values = np.ones(len(rows), bool)
    else:
        values = _numbers(parts[0], order)
        values = values + 1j * _numbers(parts[1], order) if flags & _COMPLEX else values
        values = values.astype(bool if flags & _LOGICAL else values.dtype.newbyteorder("="))
    if is_sparse:
        arrays = values[: starts[-1]], rows[: starts[-1]], starts
        collector.add_sparse(name, scipy.sparse.csc_matrix(arrays, shape=shape))
    else:
        collector.add(name, values.reshape(shape, order="F"))


def _inflate(stored: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    element = stream.decompress(stored, size + _TAG_BYTES)
    if not stream.eof:
        raise ValueError("a compressed variable does not end where it should")
    return element


def read_version_7_3(file: BinaryIO, collector: Collector) -> None:
    import h5py

    def visit(group: Any, prefix: str) -> None:
        for key in list(group):  # a struct is listed whole or not at all
            if _text(key).startswith("#"):  # MATLAB's own storage for cells and objects
                continue
            try:
                add(group, key, prefix + _text(key))
            except Exception:  # h5py raises many kinds. One matters only if the variable is needed.
                collector.add(prefix + _text(key), UNREADABLE)

    def add(group: Any, key: str, name: str) -> None:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            return collector.add(name, "a link")
        node = group[key]
        kind = _text(node.attrs.get("MATLAB_class", "unknown"))
        if kind in _NUMERIC_CLASSES:
            _add_hdf5_matrix(name, node, collector)
        elif kind == "char" and node.size < _PEEK_BYTES:
            collector.add(name, quoted("".join(map(chr, _hdf5_values(node).flat))))
        elif kind == "struct" and isinstance(node, h5py.Group) and name.count(".") < MAX_DEPTH:
            visit(node, f"{name}.")
        else:
            words = {"char": "text", "cell": "a cell array", "unknown": "not a matrix"}
            collector.add(name, words.get(kind, f"a MATLAB {kind} object"))

    with h5py.File(file, "r") as root:
        visit(root, "")


def _add_hdf5_matrix(name: str, node: Any, collector: Collector) -> None:
    if node.attrs.get("MATLAB_empty", 0):
        collector.add(name, np.zeros((0, 0)))
    elif "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
        parts = [node[key] for key in ("data", "ir", "jc") if key in node]
        if collector.admits(name, shape) and all(collector.admits(name, p.shape) for p in parts):
            arrays = tuple(_hdf5_values(part).ravel() for part in parts)
            if len(arrays) == 1 and not arrays[0].any():  # MATLAB stores only jc for a zero matrix
                collector.add(name, np.zeros(shape))
            else:
                collector.add_sparse(name, scipy.sparse.csc_matrix(arrays, shape=shape))
    elif collector.admits(name, node.shape[::-1]):
        values = _hdf5_values(node).T  # MATLAB stores columns first
        is_logical = _text(node.attrs["MATLAB_class"]) == "logical"
        collector.add(name, values.astype(bool) if is_logical else values)


def _hdf5_values(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"the data of {dataset.name} lie in another file")
    values = np.asarray(dataset[()])
    values = values["real"] + 1j * values["imag"] if values.dtype.names else values
    if values.dtype.kind not in "biufc":
        raise ValueError(f"the data of {dataset.name} are not numbers")
    return values


def _limit_memory(extra_bytes: int) -> None:
    """Make an absurd size fail at once, where the system allows that."""
    with contextlib.suppress(ImportError, OSError, ValueError), open("/proc/self/statm") as usage:
        import resource

        limit = int(usage.read().split()[0]) * resource.getpagesize() + extra_bytes
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def read(version: str, source: str, max_entries: int, max_bytes: int) -> dict[str, Any]:
    reader = {"4": read_version_4, "5": read_version_5, "7.3": read_version_7_3}[version]
    collector = Collector(max_entries, max_bytes)
    with open(source, "rb") as file:
        reader(file, collector)
    return collector.found


def main(version: str, source: str, target: str, max_entries: str, max_bytes: str) -> None:
    _limit_memory(4 * int(max_bytes))
    found = read(version, source, int(max_entries), int(max_bytes))
    np.savez(target, *found.values(), names=np.array(list(found), dtype=str))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except MemoryError:
        sys.exit("it declares a variable beyond the size limit")
    except Exception as error:
        sys.exit(str(error) or type(error).__name__)
