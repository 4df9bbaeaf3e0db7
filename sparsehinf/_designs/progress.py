"""A progress bar for terminals and notebooks."""

import sys
import warnings
from typing import Any

from tqdm import tqdm

_PATIENCE = 2.0


def progress_bar(wanted: bool | None, name: str, unit: str, total: int | None = None) -> Any:
    """Return a bar. Unless it is asked for, it shows only on long runs that someone watches."""
    in_notebook = hasattr(getattr(_shell(), "kernel", None), "do_execute")
    watched = in_notebook or (_is_terminal(sys.stderr) and _is_terminal(sys.stdout))
    shown = watched if wanted is None else wanted
    bar: Any = _Bar
    if shown and in_notebook:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets, the text bar does as well
            from tqdm import auto
        bar = auto.tqdm
    return bar(
        desc=name,
        file=sys.stdout if in_notebook else sys.stderr,  # notebooks paint stderr red
        unit=f" {unit}",
        total=total,
        disable=not shown,
        delay=0 if wanted else _PATIENCE,
        leave=bool(wanted),
        miniters=0,
    )


class _Bar(tqdm):
    monitor_interval = 0  # the monitor is a thread that would outlive the run


def _shell() -> Any:
    ipython = sys.modules.get("IPython")
    return None if ipython is None else ipython.get_ipython()


def _is_terminal(stream: Any) -> bool:
    return bool(getattr(stream, "isatty", bool)())
