"""Read the named matrices of a .mat, .npz, .npy or .json file, whatever they mean."""

import importlib.util
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from sparsehinf._notices import muted
from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import MAX_ENTRIES
from sparsehinf._plants.labels import abridged
from sparsehinf._plants.reading import matlab_reader
from sparsehinf._plants.reading.matlab_reader import UNREADABLE, quoted

MAX_BYTES = 500_000_000  # of unpacked matrices in one file
MAX_TEXT_BYTES = 50_000_000
MAT_SECONDS = 30.0
NULL = "null"
_OBJECT = "an object"
_PICKLED = "a pickled object, which is never loaded: save a dense array of numbers"
_NOT_MAT = {
    "in a format of Octave's": rb"[#%] |Octave-",
    "plain HDF5": rb"\x89HDF",
    "compressed with gzip, as by Octave's -zip": rb"\x1f\x8b",
    "a table of text, as from -ascii": rb"(?i)(?:[-+.,e\d\s]|inf|nan?)+[afin]*\Z",
}

# A field of a struct is named "struct.field". Words stand for whatever is not a matrix.
Variables = dict[str, Array | str]


def plain_name(name: str) -> str:
    """Return a variable's name without its struct, letter case, spaces and underscores."""
    return name.rpartition(".")[2].strip().replace("_", "").lower()


def is_unreadable(value: object) -> bool:
    """Tell whether a variable may hold anything, for all that could be read of it."""
    return isinstance(value, str) and value in (UNREADABLE, _PICKLED)


@dataclass(frozen=True)
class Contents:
    path: Path
    variables: Variables

    def error(self, problem: str) -> ValueError:
        """Return an error that also lists what the file holds."""
        found = abridged([self.describe(name) for name in self.variables], 40) or "nothing"
        return ValueError(f"{self.path}: {problem}\nThe file holds {found}.")

    def describe(self, name: str) -> str:
        value = self.variables[name]
        words = value if isinstance(value, str) else "×".join(map(str, value.shape)) or "scalar"
        return f"{name if name.isprintable() else ascii(name)} ({words})"

    def matrix(self, name: str) -> Any:
        """Return a variable. MATLAB has no 1-D arrays, so its rows and columns stand for them."""
        value = self.variables[name]
        if self.path.suffix.lower() != ".mat" or isinstance(value, str):
            return value
        return value.ravel() if value.ndim == 2 and 1 in value.shape else value

    def find(self, wanted: str, struct: str = "") -> str:
        """Return the full name of the variable that a user calls `wanted`."""
        for name in (f"{struct}.{wanted}", wanted):
            if name in self.variables:
                return name
        matches = [name for name in self.variables if f".{name}".endswith(f".{wanted}")] or [
            name for name in self.variables if f".{name}".lower().endswith(f".{wanted}".lower())
        ]
        if not matches:
            raise self.error(f"there is no variable {wanted!r}.")
        if len(matches) > 1:
            raise self.error(f"{wanted!r} could be {' or '.join(matches)}. Give the full name.")
        return matches[0]


def read_contents(path: str | os.PathLike[str]) -> Contents:
    readers = {".mat": _read_mat, ".npz": _read_npz, ".json": _read_json, ".npy": _read_npy}
    file = checked_path(path, readers)
    return Contents(file, readers[file.suffix.lower()](file))


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    file = Path(path)
    # A tilde means a home only in ~ and ~user/...; a file or a folder may itself start with one.
    first, *rest = file.parts or ("",)
    if first == "~" or (first.startswith("~") and rest and not os.path.isdir(first)):
        return Path(os.path.expanduser(file))
    return file


def regular_file(path: Any) -> Path:
    file = as_path(path)
    file.stat()  # a missing file is an OSError
    if not file.is_file():  # reading a pipe or a device might never end
        raise ValueError(f"{file} is not a regular file.")
    return file


def checked_path(path: Any, suffixes: Collection[str]) -> Path:
    file = regular_file(path)
    if file.suffix.lower() not in suffixes:
        raise ValueError(f"{file}: the name must end in one of {', '.join(suffixes)}.")
    if not file.stat().st_size:
        raise ValueError(f"{file} is empty. Save or copy it again.")
    return file


def _damaged(path: Path, reason: object) -> ValueError:
    return ValueError(
        f"{path} is truncated, corrupted or not a {path.suffix} file ({reason!s:.200}). "
        "Save or copy it again."
    )


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Report whatever the many layers of a parser raise as damage to the file."""
    try:
        with muted():
            yield
    except Exception as error:
        raise _damaged(path, str(error) or type(error).__name__) from error


def _read_mat(path: Path) -> Variables:
    version = _mat_version(path)
    script = Path(matlab_reader.__file__)
    if not (_has_interpreter() and script.is_file()):
        with _blaming(path):
            return matlab_reader.read(version, str(path), MAX_ENTRIES, MAX_BYTES)
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "variables.npz")
        arguments = [script, version, path, target, MAX_ENTRIES, MAX_BYTES]
        entries = [entry for entry in sys.path if isinstance(entry, str)]  # as import does
        search_path = os.pathsep.join(entry for entry in entries if entry not in ("", os.getcwd()))
        try:
            run = subprocess.run(
                [sys.executable, "-P", *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=MAT_SECONDS,
                env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
            )
        except subprocess.TimeoutExpired:
            raise _damaged(path, f"reading it took more than {MAT_SECONDS:g} s") from None
        if run.returncode:
            lines = run.stderr.decode(errors="replace").strip().splitlines()
            raise _damaged(path, lines[-1] if lines else "it crashed the MAT reader")
        with np.load(target, allow_pickle=False) as archive:
            values = {str(name): archive[f"arr_{i}"] for i, name in enumerate(archive["names"])}
    return {name: str(v) if v.dtype.kind == "U" else v for name, v in values.items()}


def _has_interpreter() -> bool:
    """In a frozen or embedding application, `sys.executable` would start that application."""
    program = Path(sys.executable or "")
    is_python = program.name.lower().startswith(("python", "pypy")) and program.is_file()
    return is_python and not getattr(sys, "frozen", False)


def _mat_version(path: Path) -> str:
    with path.open("rb") as file:
        header = file.read(128)
    for kind, opening in _NOT_MAT.items():
        if re.match(opening, header):
            raise ValueError(
                f"{path} is {kind}, not in MATLAB's binary format. "
                "Save it with: save('-v7', 'plant.mat', ...), and no other option."
            )
    if 0 in header[:4]:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"{path} is beyond the size limit of {MAX_BYTES // 10**6} MB.")
        return "4"
    if header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "5"
    if header[124:] not in (b"\x00\x02IM", b"\x02\x00MI"):
        raise _damaged(path, "it has no MAT header")
    if importlib.util.find_spec("h5py") is None:
        raise ValueError(
            f"{path} is a v7.3 file, which needs h5py. Run pip install 'sparsehinf[hdf5]', "
            "or save it in MATLAB with the option '-v7'."
        )
    return "7.3"


def _read_npz(path: Path) -> Variables:
    variables: Variables = {}
    bytes_left = MAX_BYTES
    with path.open("rb") as file, _blaming(path), zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name in variables:
                raise ValueError(f"the variable {name} occurs twice")
            if member.comment:  # a damaged length here would swallow the entries that follow
                raise ValueError("its directory is broken")
            with archive.open(member) as stream:
                is_array = member.filename.endswith(".npy")
                value = variables[name] = _read_array(stream, bytes_left) if is_array else "a file"
                if isinstance(value, str):
                    _verify_checksum(stream, member.file_size)
                else:
                    bytes_left -= 8 * value.size
    return variables


def _verify_checksum(stream: IO[bytes], size: int) -> None:
    """Read on to the end, so that a damaged header is not taken for a variable to skip."""
    if size <= MAX_BYTES:
        while stream.read(1 << 20):
            pass


def _read_npy(path: Path) -> Variables:
    with path.open("rb") as file, _blaming(path):
        return {path.stem.replace(".", "_"): _read_array(file, MAX_BYTES)}


def _read_array(stream: IO[bytes], bytes_left: int) -> Array | str:
    """Read NumPy's format, judging the header before any data are unpacked."""
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header: Any = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        return _PICKLED
    entries = math.prod(max(length, 1) for length in shape)
    is_short_text = dtype.kind in "US" and entries == 1 and dtype.itemsize <= 4096
    if dtype.kind not in "biufc" and not is_short_text:
        return "text" if dtype.kind in "US" else "not a matrix"
    if entries > MAX_ENTRIES or 8 * entries > bytes_left:
        return f"{'×'.join(map(str, shape))}, beyond the size limit"
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    if stream.read(1):
        raise ValueError("an array is longer than its header says")
    return quoted(str(array.item())) if is_short_text else array


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} is beyond the limit of {MAX_TEXT_BYTES // 10**6} MB for a text file. "
            "Save the matrices as .npz or .mat."
        )
    data = path.read_bytes()
    encoding = json.detect_encoding(data)
    # Numbers and standard names are ASCII, so a legacy code page can only garble comments.
    with _blaming(path):
        text = data.decode(encoding, "replace" if encoding.startswith("utf-8") else "strict")
    return text.lstrip("\ufeff")


def _read_json(path: Path) -> Variables:
    text = read_text(path)
    try:
        # Objects become tuples of pairs, which keeps duplicate keys in sight.
        document = _unwrapped(json.loads(text, object_pairs_hook=tuple, parse_int=float))
        if not isinstance(document, tuple):
            return {path.stem.replace(".", "_"): _json_value(document)}
        pairs = list(_flatten(document, ""))
    except json.JSONDecodeError as error:
        advice = " It is not Unicode text: save it as UTF-8." if "\ufffd" in text else ""
        raise ValueError(
            f"{path} is truncated or is not valid JSON: {error.msg} "
            f"(line {error.lineno}, column {error.colno}).{advice}"
        ) from None
    except RecursionError:
        raise _damaged(path, "it is nested too deeply") from None
    variables: Variables = {}
    for name, value in pairs:
        if name in variables:
            raise ValueError(f"{path}: the key {name!r} occurs twice. Remove one of them.")
        variables[name] = value
    return {name: value for name, value in variables.items() if value is not _OBJECT}


def _unwrapped(value: Any) -> Any:
    """Treat a list of one object as that object, which is how many tools export a record."""
    is_wrapped = isinstance(value, list) and len(value) == 1 and isinstance(value[0], tuple)
    return value[0] if is_wrapped else value


def _flatten(pairs: tuple[tuple[str, Any], ...], prefix: str) -> Iterator[tuple[str, Array | str]]:
    for key, value in pairs:
        if isinstance(fields := _unwrapped(value), tuple):
            yield prefix + key, _OBJECT
            yield from _flatten(fields, f"{prefix}{key}.")
        else:
            yield prefix + key, _json_value(value)


def _json_value(value: Any) -> Array | str:
    if value is None:
        return NULL
    if isinstance(value, str):
        return quoted(value)
    entries = [value]
    while entries and all(isinstance(entry, list) for entry in entries):
        if len({len(entry) for entry in entries}) > 1:
            return "a list whose rows differ in length"
        entries = [item for entry in entries for item in entry]
    for entry in entries:
        if isinstance(entry, str):
            return f"{quoted(entry)}; numbers take no quotes"
        if not isinstance(entry, float | bool):
            return "a list with null" if entry is None else "a list of mixed content"
    try:
        return np.array(value)
    except ValueError:
        return "a list nested too deeply"
