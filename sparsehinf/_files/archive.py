"""Save and load results: a zip file of one JSON manifest and NumPy arrays."""

import io
import json
import math
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsehinf._designs.result import Result
from sparsehinf._designs.schema import FORMAT, VERSION, decode, encode
from sparsehinf._designs.tradeoff_result import TradeoffResult
from sparsehinf._files import matlab_export
from sparsehinf._files.atomic import replacing
from sparsehinf._numerics.system import Array

MANIFEST = "sparsehinf.json"
MAX_ARRAY_BYTES = 4_000_000_000  # of all arrays, unpacked
MAX_MANIFEST_BYTES = 50_000_000


class _Refusal(ValueError):
    """A file that is refused for a reason other than damage."""


def save(saved: Result | TradeoffResult, path: str | os.PathLike[str]) -> None:
    target = _as_path(path)
    with replacing(target) as file:
        if _is_matlab(target):
            _write(saved, archive := io.BytesIO())
            matlab_export.write(saved, archive.getvalue(), file)
        else:
            _write(saved, file)


def load(path: str | os.PathLike[str]) -> Result | TradeoffResult:
    """Read a result or a trade-off that its ``save`` method wrote.

    Nothing in the file is unpickled or run. The figures are read as stored; `Result.verify`
    checks them again.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Result or TradeoffResult
        Whichever was saved.

    Raises
    ------
    ValueError
        If the file is damaged, too large, of another kind or from a newer format version.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import sparsehinf as sh
    >>> result = sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(path := pathlib.Path(folder, "design.shinf"))
    ...     sh.load(path).K.tolist()
    [[-3.0]]
    """
    source = _as_path(path)
    source.stat()  # a missing file is an OSError
    if not source.is_file():  # reading a pipe or a device might never end
        raise ValueError(f"{source} is not a regular file.")
    if _is_matlab(source):
        return matlab_export.read(source, lambda data: _read(io.BytesIO(data), source))
    with source.open("rb") as file:
        return _read(file, source)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def _is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def _write(saved: Result | TradeoffResult, file: BinaryIO) -> None:
    manifest, arrays = encode(saved)
    text = json.dumps(manifest, indent=1, allow_nan=False)
    size = sum(array.nbytes for array in arrays.values())
    if size > MAX_ARRAY_BYTES or len(text) > MAX_MANIFEST_BYTES:
        raise ValueError(
            f"This takes {(size + len(text)) / 1e6:,.0f} MB, beyond the size limit, so it could "
            "not be loaded again. Save the points of a trade-off one by one, or drop the history "
            "with dataclasses.replace(result, history=())."
        )
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(MANIFEST, "w") as member:
            member.write(text.encode())
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def _read(file: BinaryIO, path: Path) -> Result | TradeoffResult:
    signature = file.read(2)
    if len(signature) < 2:
        raise ValueError(f"{path} is empty or truncated. Save or copy it again.")
    if signature != b"PK":
        raise ValueError(_not_ours(path))
    with _blaming(path), zipfile.ZipFile(file) as archive:
        return decode(_manifest(archive, path), _Arrays(archive, path).read)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Report whatever zip, zlib, JSON, NumPy or a constructor raises as damage to the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _Refusal as error:
        raise ValueError(str(error)) from None
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated or corrupted ({type(error).__name__}: {error!s:.200}). "
            "Save or copy it again."
        ) from error


def _not_ours(path: Path) -> str:
    return (
        f"{path} is not a file that Result.save wrote, or it is corrupted. Pickles are never "
        "loaded. To read a plant, use Plant.from_file."
    )


def _too_large(path: Path, what: str, limit: int) -> _Refusal:
    return _Refusal(f"{path} is beyond the size limit of {limit / 1e6:,.0f} MB for {what}.")


def _manifest(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    if MANIFEST not in archive.namelist():
        raise _Refusal(_not_ours(path))
    with archive.open(MANIFEST) as member:
        text = member.read(MAX_MANIFEST_BYTES + 1)
    if len(text) > MAX_MANIFEST_BYTES:
        raise _too_large(path, "its manifest", MAX_MANIFEST_BYTES)
    manifest = json.loads(text)
    if manifest["format"] != FORMAT:
        raise _Refusal(_not_ours(path))
    version = manifest["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"{version!r} is not a format version")
    if version > VERSION:
        raise _Refusal(
            f"{path} has format version {version}, but this sparsehinf reads only up to version "
            f"{VERSION}. Upgrade sparsehinf."
        )
    return manifest


class _Arrays:
    """The arrays of an archive. Each header is judged before its data are unpacked."""

    def __init__(self, archive: zipfile.ZipFile, path: Path) -> None:
        self.archive, self.path, self.bytes_left = archive, path, MAX_ARRAY_BYTES

    def read(self, name: str) -> Array:
        with self.archive.open(name) as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype.kind not in "biuf":
                raise ValueError(f"{name} does not hold plain numbers")
            size = math.prod(shape) * dtype.itemsize
            # Reading a member to its very end is also what makes zipfile test its checksum.
            if member.tell() + size != self.archive.getinfo(name).file_size:
                raise ValueError(f"{name} is not as long as its header says")
            self.bytes_left -= size
            if self.bytes_left < 0:
                raise _too_large(self.path, "its unpacked arrays", MAX_ARRAY_BYTES)
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)
