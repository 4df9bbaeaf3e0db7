"""The archive: a zip file of one JSON manifest and NumPy arrays."""

import json
import math
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from sparsehinf._files.controller_export import is_export
from sparsehinf._notices import muted
from sparsehinf._numerics.system import Array

Saved = TypeVar("Saved")
Decoder = Callable[[dict[str, Any], Callable[[str], Array]], Saved]

FORMAT = "sparsehinf"
MANIFEST = "sparsehinf.json"
MAX_ARRAY_BYTES = 4_000_000_000  # of all arrays, unpacked
MAX_MANIFEST_BYTES = 50_000_000


class _Refusal(ValueError):
    """A file that is refused for a reason other than damage."""


def write(file: BinaryIO, manifest: dict[str, Any], arrays: Mapping[str, Array]) -> None:
    text = json.dumps({"format": FORMAT} | manifest, indent=1, allow_nan=False)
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


def read(file: BinaryIO, path: Path, newest: int, decode: Decoder[Saved]) -> Saved:
    """Call `decode` with the manifest and a reader of arrays, up to the `newest` format version."""
    signature = file.read(100)
    if len(signature) < 2:
        raise ValueError(f"{path} is empty or truncated. Save or copy it again.")
    if is_export(signature):
        raise ValueError(
            f"{path} is a controller that Result.export wrote, which lacks the plant and the "
            "evidence. Read it with read_controller, or use Result.save to keep a whole result."
        )
    if not signature.startswith(b"PK"):
        raise ValueError(_not_ours(path))
    try:
        with muted(), zipfile.ZipFile(file) as archive:
            return decode(_manifest(archive, path, newest), _Arrays(archive, path).read)
    except _Refusal as error:
        raise ValueError(str(error)) from None
    except MemoryError:
        raise
    except Exception as error:  # whatever zip, zlib, JSON, NumPy or a constructor raises is damage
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


def _manifest(archive: zipfile.ZipFile, path: Path, newest: int) -> dict[str, Any]:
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
    if version > newest:
        raise _Refusal(
            f"{path} has format version {version}, but this sparsehinf reads only up to version "
            f"{newest}. Upgrade sparsehinf."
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
