"""A progress bar for terminals and notebooks."""

import sys
from typing import Any

from tqdm import tqdm

from sparsehinf._notices import muted

_PATIENCE = 2.0


def progress_bar(wanted: bool | None, name: str, unit: str, total: int | None = None) -> Any:
    """Return a bar. Unless it is asked for, it shows only on long runs that someone watches."""
    ipython = sys.modules.get("IPython")
    shell = None if ipython is None else ipython.get_ipython()
    in_notebook = hasattr(getattr(shell, "kernel", None), "do_execute")
    in_terminal = all(getattr(stream, "isatty", bool)() for stream in (sys.stderr, sys.stdout))
    shown = (in_notebook or in_terminal) if wanted is None else wanted
    bar: Any = _Bar
    if shown and in_notebook:
        with muted():  # without ipywidgets, a text bar will do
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
