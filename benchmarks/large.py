"""Measure `BoundedGamma` on large plants, and plot time and memory against size.

Each design runs alone in a fresh process that may use all cores. A unit is one Schur form of twice
the plant's order, on one thread of that process. FOLDER holds the public plants. The exit code is 1
if a target is missed.
"""

import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import Row, in_own_process, parser_for, peak_megabytes, report, schur_seconds
from family_plants import heated_plate
from grids import read_network
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

import sparsehinf as sh

FAMILIES = {
    "plate": ["10", "20", "30", "40"],
    "masses": ["50", "100", "200", "500"],
    "network": ["ieee118", "pegase1354", "activsg2000"],
}
CASES = [f"{family} {size}" for family, sizes in FAMILIES.items() for size in sizes]
# These have a time limit, and may end this many seconds after it.
LIMITED, LATE = ["plate 40 3", "masses 500 10", "masses 500 55"], 1
# The most links and units; each may take 4 GB.
TARGETS = {"plate 40": (2, 15), "network pegase1354": (330, 300), "masses 500": (670, 120)}


class Run(NamedTuple):
    states: int
    links: int
    seconds: float
    units: float
    megabytes: float
    status: str
    is_right: bool


def measure(case: str, folder: Path) -> Run:
    family, size, *limit = case.split()
    if family == "network":
        plant, bound = read_network(folder / f"networks/{size}.npz"), 2
    elif family == "plate":
        plant, bound = heated_plate(int(size)), 1.5
    else:
        plant, bound = sh.examples.mass_spring(int(size)), 5
    return solved(plant, bound, float(limit[0]) if limit else None)


def solved(plant: sh.Plant, bound: float, time_limit: float | None = None) -> Run:
    began = time.perf_counter()
    result = sh.BoundedGamma(plant, bound).solve(time_limit=time_limit)
    seconds, megabytes = time.perf_counter() - began, peak_megabytes()
    units = seconds / schur_seconds(plant)
    is_right = result.gamma <= bound and has_its_norm(result)
    return Run(plant.nstates, result.nnz, seconds, units, megabytes, result.status, is_right)


def has_its_norm(result: sh.Result) -> bool:
    """Check that the loop is stable and attains γ, and that its response stays below 1.001 γ.

    slycot would take far longer than the design, so this uses the textbook's Hamiltonian matrix.
    """
    loop, level = result.closed_loop(), 1.001 * result.gamma
    A, G, C, H = loop.A, loop.B, loop.C / level, loop.D / level
    inverse = np.linalg.inv(np.eye(len(H.T)) - H.T @ H)
    F, Q = A + G @ inverse @ H.T @ C, C.T @ C + C.T @ H @ inverse @ H.T @ C
    roots = np.linalg.eigvals(np.block([[F, G @ inverse @ G.T], [-Q, -F.T]]))
    s = 1j * min(result.worst_case().frequency, 1e12)
    height = level * np.linalg.norm(C @ np.linalg.solve(s * np.eye(len(A)) - A, G) + H, 2)
    is_below = (np.abs(roots.real) > 1e-7 * np.abs(roots)).all()
    is_stable = np.linalg.eigvals(A).real.max() < 0
    return bool(is_stable and is_below and np.isclose(height, result.gamma, 1e-6))


def row(case: str, run: Run) -> Row:
    found = (
        f"{run.states} states, {run.links} links, {run.seconds:.1f} s, {run.units:.3g} units, "
        f"{run.megabytes:.0f} MB, {run.status}{', **wrong**' * (not run.is_right)}"
    )
    if case in LIMITED:
        limit = float(case.split()[-1])
        return Row(case, found, f"{limit + LATE:g} s", run.is_right and run.seconds < limit + LATE)
    if case not in TARGETS:
        return Row(case, found, "", None if run.is_right else False)
    links, units = TARGETS[case]
    met = run.is_right and run.links <= links and run.units <= units and run.megabytes < 4000
    return Row(case, found, f"{links} links, {units} units, 4,000 MB", met)


def exponent(runs: list[Run]) -> float:
    return np.polyfit(*np.log([(run.states, run.seconds) for run in runs]).T, 1)[0]


def plot(runs: dict[str, Run], path: Path) -> None:
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    names = "heated plate, 16 controls", "chain of masses", "transmission network"
    for axes, column in zip(figure.subplots(1, 2), ("seconds", "megabytes"), strict=True):
        for family, name, marker in zip(FAMILIES, names, "so^", strict=True):
            own = [run for case, run in runs.items() if case.startswith(family) and case in CASES]
            states, values = ([getattr(run, key) for run in own] for key in ("states", column))
            if len(own) > 1:
                name += f"\ntime ∝ states^{exponent(own):.1f}"
            axes.loglog(states, values, marker=marker, label=name)
        ticks = [1, 3, 10, 30, 100, 300] if column == "seconds" else [200, 500, 1000, 2000, 4000]
        axes.set(xlabel="states", ylabel=column, xticks=[100, 200, 400, 800, 1600], yticks=ticks)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--cases", nargs="+", choices=CASES + LIMITED, default=CASES + LIMITED)
    parser.add_argument("--out", type=Path, default=Path("large.png"))
    arguments, runs = parser.parse_args(), {}
    met = report(
        row(case, runs.setdefault(case, in_own_process(measure, case, arguments.folder)))
        for case in arguments.cases
    )
    plot(runs, arguments.out)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
