"""What the benchmarks share: tables, timing, memory and the independent check of a result."""

import argparse
import multiprocessing
import resource
import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur
from threadpoolctl import threadpool_limits

import sparsehinf as sh

ROOT = Path(__file__).resolve().parents[1]
# The judge and the random cases are those of the tests.
sys.path.append(str(ROOT / "tests"))

from slycot_judge import certificate_faults, norm_faults, settled_norm  # noqa: E402

__all__ = ["settled_norm"]  # for the scripts, which cannot see tests/ before this import


class Row(NamedTuple):
    case: str
    measured: str
    target: str = ""
    met: bool | None = None


def prepare() -> None:
    """Use one BLAS thread, and leave it to the tables to show each status."""
    threadpool_limits(1)
    warnings.simplefilter("ignore", sh.SynthesisWarning)


def parser_for(docstring: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def print_header(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)


def print_row(*cells: object) -> None:
    texts = (" ".join(str(cell).replace("|", r"\|").split()) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def mark(met: bool | None) -> str:
    return "" if met is None else "met" if met else "**missed**"


def report(rows: Iterable[Row]) -> bool:
    """Print each row as it comes, and return whether no target was missed."""
    print_header("case", "measured", "target", "verdict")
    missed = False
    for case, measured, target, met in rows:
        print_row(case, measured, target, mark(met))
        missed |= met is not None and not met
    return not missed


class Attempt(NamedTuple):
    """A timed design. One that fails the independent check counts as having no result."""

    result: sh.Result | None
    seconds: float
    note: str  # the status, or what went wrong
    error: sh.SynthesisError | None = None

    @property
    def gamma(self) -> float:
        return np.inf if self.result is None else self.result.gamma

    @property
    def nnz(self) -> float:
        return np.inf if self.result is None else self.result.nnz


def attempt(design: Callable[..., sh.Result], *arguments: Any, **options: Any) -> Attempt:
    began = time.perf_counter()
    try:
        result = design(*arguments, **options)
    except sh.SynthesisError as error:
        return Attempt(None, time.perf_counter() - began, type(error).__name__, error)
    seconds = time.perf_counter() - began
    if wrong := faults(result):
        return Attempt(None, seconds, f"**wrong**: {'; '.join(wrong)}")
    return Attempt(result, seconds, str(result.status) + ", no P" * (result.P is None))


def faults(result: sh.Result) -> list[str]:
    """Check stability, γ, the certificate, and any bound or pattern, with slycot and NumPy."""
    found = [*norm_faults(result.plant, result), *certificate_faults(result.plant, result)]
    bound, pattern = result.settings.get("gamma_bound"), result.settings.get("pattern")
    if bound is not None and result.gamma > bound:
        found.append("γ exceeds the bound")
    if pattern is not None and result.K[~pattern].any():
        found.append("K leaves the pattern")
    return found


def rescaled(plant: sh.Plant) -> tuple[sh.Plant, np.ndarray]:
    """Return the plant with states in other units (1e-3 to 1e3), running 1e3 times as fast.

    The factors of the states come second. Under state feedback, K becomes K / factors.
    """
    factors = np.random.default_rng(0).permutation(np.logspace(-3, 3, plant.nstates))
    into = 1e3 * factors[:, None]
    measured = {} if plant.is_state_feedback else {"Cy": plant.Cy / factors, "Dyd": plant.Dyd}
    dynamics = into * plant.A / factors, into * plant.B, into * plant.G
    outputs = plant.C / factors, plant.D, plant.H
    return sh.Plant.from_matrices(*dynamics, *outputs, **measured), factors


def agree(first: float, second: float) -> bool:
    """Test whether two norms are within 1% of each other."""
    return max(first, second) <= 1.01 * min(first, second)


def data_folder(folder: Path, name: str) -> Path:
    """Accept the folder of all plants, or its subfolder of that name."""
    folder = folder / name if (folder / name).is_dir() else folder
    if not any(folder.glob("*.npz")):
        sys.exit(f"{folder} holds neither .npz files nor a folder {name}/ of them.")
    return folder


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def schur_seconds(plant: sh.Plant) -> float:
    """Time one Schur form of twice the plant's order, on one thread."""
    M = np.random.default_rng(0).normal(size=(2 * plant.nstates,) * 2)
    with threadpool_limits(1):
        return min(timeit.repeat(lambda: schur(M), number=1, repeat=5 if len(M) < 500 else 1))


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a fresh interpreter, so that the peak memory is that of this job alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare) as pool:
        return pool.submit(function, *arguments).result()
