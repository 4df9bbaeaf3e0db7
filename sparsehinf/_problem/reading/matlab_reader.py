"""A script that copies the matrices of a .mat file into an .npz file.

The compiled readers in SciPy and HDF5 can crash or loop on a damaged file, so they get a process
of their own. The script imports nothing from the package, which keeps its start quick.

    python matlab_reader.py {4,5,7.3} SOURCE TARGET MAX_ENTRIES MAX_BYTES
"""

import contextlib
import io
import math
import struct
import sys
import warnings
import zlib
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

MAX_DEPTH = 3
_HEADER_BYTES, _TAG_BYTES, _MATRIX, _COMPRESSED = 128, 8, 14, 15
_PEEK_BYTES = 4096  # enough for a variable's name and shape
_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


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

    def add_loaded(self, name: str, value: Any) -> None:
        """Add what `scipy.io.loadmat` returned for a variable."""
        if scipy.sparse.issparse(value):
            self.add_sparse(name, value)
        elif isinstance(value, scipy.io.matlab.MatlabOpaque):
            own_name, kind = _opaque_names(value)
            self.add(name if "." in name else own_name or name, f"a MATLAB {kind} object")
        elif isinstance(value, scipy.io.matlab.MatlabObject):
            self.add(name, f"a MATLAB {getattr(value, 'classname', '')} object")
        elif isinstance(value, scipy.io.matlab.MatlabFunction):
            self.add(name, "a function")
        elif not isinstance(value, np.ndarray):
            raise ValueError(f"the variable {name} is unreadable")
        elif value.dtype.names and value.size == 1 and name.count(".") < MAX_DEPTH:
            for field in value.dtype.names:
                self.add_loaded(f"{name}.{field}", value[field].flat[0])
        elif value.dtype.kind not in "biufc":
            words = {"U": "text", "V": "a struct array"}
            self.add(name, words.get(value.dtype.kind, "a cell array"))
        elif self.admits(name, value.shape):
            self.add(name, value)


def _opaque_names(value: Any) -> tuple[str, str]:
    """Return the variable's name, where SciPy keeps it inside, and the name of its class."""
    record = value.flat[0]
    if "s0" in value.dtype.names:
        return _text(record["s0"]), _text(record["s2"])
    return "", _text(record["_Class"])


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def read_whole(file: BinaryIO, collector: Collector) -> None:
    """Read data that are not compressed, so that their size bounds what is read."""
    for name, value in scipy.io.loadmat(file).items():
        if not name.startswith("__"):
            collector.add_loaded(name, value)


def read_version_5(file: BinaryIO, collector: Collector) -> None:
    """Hand SciPy one variable at a time, after checking its length and checksum."""
    end = file.seek(0, io.SEEK_END)
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    while file.tell() < end:
        kind, length = tag.unpack(opening := file.read(_TAG_BYTES))
        following = file.tell() + length
        if following > end or kind not in (_MATRIX, _COMPRESSED):
            raise ValueError("a variable is cut short or has a broken header")
        peek = file.read(min(length, _PEEK_BYTES))
        start = opening + peek if kind == _MATRIX else zlib.decompressobj().decompress(peek)
        size = _TAG_BYTES + tag.unpack_from(start)[1]
        if size > collector.bytes_left:
            name = scipy.io.whosmat(io.BytesIO(header + start))[0][0]
            collector.add(name, f"{size / 1e6:.0f} MB, beyond the size limit")
        else:
            stored = peek + file.read(length - len(peek))
            element = opening + stored if kind == _MATRIX else _inflate(stored, size)
            read_whole(io.BytesIO(header + element), collector)
        file.seek(following)


def _inflate(stored: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    element = stream.decompress(stored, size + _TAG_BYTES)
    if not stream.eof:
        raise ValueError("a compressed variable does not end where it should")
    return element


def read_version_7_3(file: BinaryIO, collector: Collector) -> None:
    import h5py

    def visit(group: Any, prefix: str) -> None:
        for key in group:
            if key.startswith("#"):  # MATLAB's own storage for cells and objects
                continue
            name = prefix + key
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                collector.add(name, "a link")
                continue
            node = group[key]
            kind = _text(node.attrs.get("MATLAB_class", "unknown"))
            if kind in _NUMERIC_CLASSES:
                _add_hdf5_matrix(name, node, collector)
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
        collector.add_loaded(name, _hdf5_values(node).T)  # MATLAB stores columns first


def _hdf5_values(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"the data of {dataset.name} lie in another file")
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _limit_memory(extra_bytes: int) -> None:
    """Make an absurd size inside a struct or cell fail at once, where the system allows that."""
    with contextlib.suppress(ImportError, OSError, ValueError), open("/proc/self/statm") as usage:
        import resource

        limit = int(usage.read().split()[0]) * resource.getpagesize() + extra_bytes
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def main(version: str, source: str, target: str, max_entries: str, max_bytes: str) -> None:
    read = {"4": read_whole, "5": read_version_5, "7.3": read_version_7_3}[version]
    collector = Collector(int(max_entries), int(max_bytes))
    _limit_memory(4 * int(max_bytes))
    warnings.simplefilter("error", UserWarning)  # SciPy only warns of data that it cannot trust
    with open(source, "rb") as file:
        read(file, collector)
    np.savez(target, *collector.found.values(), names=np.array(list(collector.found), dtype=str))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except MemoryError:
        sys.exit("it declares a variable beyond the size limit")
    except Exception as error:
        sys.exit(str(error) or type(error).__name__)
