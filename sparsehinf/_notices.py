"""Give warnings, and hold back those of other libraries."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_muted = ContextVar("is_muted", default=False)


def warn(message: str) -> None:
    """Warn at the user's own call, however deep in the package the doubt arose."""
    frames = (frame.frame.f_globals.get("__name__", "") for frame in inspect.stack(0))
    inside = (name.partition(".")[0] == "sparsehinf" for name in frames)
    warnings.warn(message, stacklevel=[*inside, False].index(False) + 1)


class _MatchWhileMuted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_muted.get()


class _Muted(Warning, metaclass=_MatchWhileMuted):
    """In a filter, this stands for every warning inside `muted` and for none elsewhere."""


@contextmanager
def muted() -> Iterator[None]:
    """Ignore the warnings of this thread.

    `warnings.catch_warnings` restores the filters of the whole process, so two threads that
    overlap in it leave every warning ignored for good. This filter can safely stay.
    """
    warnings.simplefilter("ignore", _Muted)
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
