"""Replace a file in one step, so that a failed write leaves the old one whole."""

import errno
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` if the block ends without an error."""
    with _drafting(path) as (target, draft, file):
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def check_writable(path: Path) -> None:
    """Raise what `replacing` would raise at its start, and leave no trace."""
    with _drafting(path) as (_, _, file):
        file.close()


@contextmanager
def _drafting(path: Path) -> Iterator[tuple[Path, Path, BinaryIO]]:
    """Yield the real target, a new file beside it, and that file opened. Errors name `path`."""
    try:
        target = Path(os.path.realpath(path))  # a symbolic link stays one
        with suppress(FileNotFoundError):
            if not stat.S_ISREG(target.stat().st_mode):
                raise ValueError(f"{path} is a folder or a device. Give the name of a file.")
            if not os.access(target, os.W_OK):
                raise PermissionError(errno.EACCES, "The file is read-only")
        # tempfile would keep the file private, and on Windows tries billions of names in a
        # folder that cannot be written.
        draft = target.with_name(f".sparsehinf-{secrets.token_hex(8)}.tmp")
        file = draft.open("xb")
        try:
            yield target, draft, file
        finally:
            with suppress(OSError):  # it is gone, or its error would hide the first one
                draft.unlink()
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
