"""Measure static output feedback on COMPleib against HIFOO and hinfstruct.

The designs ask for the nominal optimum, as those tools do.
FOLDER holds one .npz file for each plant, and hifoo.csv. Further sections compare `centralized`
with an SDP, and test that other units give the same γ. The exit code is 1 if a target is missed.
"""

import csv
import functools
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import (
    Attempt,
    Row,
    agree,
    attempt,
    data_folder,
    mark,
    parser_for,
    prepare,
    print_header,
    print_row,
    report,
    rescaled,
    settled_norm,
)
from matplotlib.figure import Figure

import sparsehinf as sh

HINFSTRUCT = {"AC15": 15.2, "HE4": 22.8, "HF2D11": 7.72e4, "DLR2": 4.01e3}
# Added to both norms, so that two values that are zero for all purposes compare as equal.
OFFSET = 1e-3
EXAMPLES = ("mass_spring", "water_network", "overlapping")


class Library:
    """The chosen plants, each designed at most once whichever sections ask for it."""

    def __init__(
        self, folder: Path, chosen: list[str] | None, time_limit: float, **request: object
    ) -> None:
        self.folder, self.time_limit, self.request = folder, time_limit, request
        known = sorted(path.stem for path in folder.glob("*.npz"))
        if unknown := set(chosen or ()) - {*known, *EXAMPLES}:
            sys.exit(f"No such plants: {', '.join(sorted(unknown))}.")
        self.names = [name for name in known if not chosen or name in chosen]
        self.examples = [name for name in EXAMPLES if not chosen or name in chosen]
        self.design = functools.cache(lambda name: self.solve(self.plant(name)))

    def plant(self, name: str, *, state_feedback: bool = False) -> sh.Plant:
        with np.load(self.folder / f"{name}.npz") as data:
            matrices = [data[key] for key in ("A", "B", "B1", "C1", "D12", "D11")]
            measured = {} if state_feedback else {"Cy": data["C"], "Dyd": data["D21"]}
        return sh.Plant.from_matrices(*matrices, **measured)

    def solve(self, plant: sh.Plant, **request: object) -> Attempt:
        return attempt(
            sh.Structured(plant, **self.request | request).solve, time_limit=self.time_limit
        )


def share_row(case: str, passed: dict[str, bool], share: float | None = 1) -> Row:
    """Count the plants that pass, and name the others unless they are meant to be most."""
    count, total = sum(passed.values()), len(passed)
    found = f"{count} of {total} ({count / max(total, 1):.0%})"
    if count < total and (share is None or share > 0.5):
        found += f"; not {', '.join(name for name, good in passed.items() if not good)}"
    if share is None or not total:
        return Row(case, found)
    return Row(case, found, "all" if share == 1 else f"≥ {share:.0%}", count >= share * total)


def plot(ratios: dict[str, float], path: Path) -> None:
    """Draw a bar for each plant, from HIFOO's γ down to ours."""
    names = sorted(ratios, key=ratios.__getitem__)
    percent = np.minimum([100 * ratios[name] for name in names], 200)  # no result counts as 200
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.axhline(100, color="0.5", linewidth=0.8)
    axes.vlines(names, 100, percent, linewidth=1)
    axes.plot(names, percent, "o", markersize=4)
    axes.set(ylabel="γ, in % of HIFOO's", xlim=(-1, len(names)), ylim=(0, 1.1 * max(100, *percent)))
    axes.tick_params("x", labelrotation=90, labelsize=7)
    axes.grid(axis="y", alpha=0.3)
    figure.savefig(path, dpi=100)


def against_hifoo(library: Library, picture: Path) -> list[Row]:
    with open(library.folder / "hifoo.csv", newline="", encoding="utf-8") as file:
        table = {row["name"]: row for row in csv.DictReader(file)}
    columns = ["γ", "HIFOO's γ", "verdict", "seconds", "HIFOO's", "largest gain", "HIFOO's"]
    print_header("plant", "states", *columns, "status")
    ratios, seconds, only_ours = {}, [], []
    for name in filter(table.__contains__, library.names):
        run, theirs = library.design(name), table[name]
        gamma = float(theirs["hifoo_gamma"])
        seconds.append((run.seconds, float(theirs["hifoo_seconds"])))
        if gamma < np.inf:
            ratio = ratios[name] = (run.gamma + OFFSET) / (gamma + OFFSET)
            verdict = "lower" if ratio < 0.99 else "equal" if ratio <= 1.01 else "**higher**"
        else:
            verdict = "neither stabilises" if run.result is None else "HIFOO does not stabilise"
            only_ours += [name] * (run.result is not None)
        print_row(
            *(name, theirs["states"], f"{run.gamma:.6g}", f"{gamma:.6g}", verdict),
            *(f"{run.seconds:.1f}", theirs["hifoo_seconds"]),
            "" if run.result is None else f"{run.result.largest_gain:.3g}",
            *(theirs["hifoo_max_gain"], run.note),
        )
    if not seconds:
        return []
    if ratios:
        plot(ratios, picture)
    ours, hifoo = map(statistics.median, zip(*seconds, strict=True))
    return [
        share_row("stabilised where HIFOO does", {n: r < np.inf for n, r in ratios.items()}),
        share_row(
            "γ within 1% of HIFOO's or lower", {n: r <= 1.01 for n, r in ratios.items()}, 0.9
        ),
        share_row("γ more than 1% lower", {n: r < 0.99 for n, r in ratios.items()}, 0.2),
        Row("stabilised where HIFOO does not", ", ".join(only_ours) or "none"),
        Row("median time", f"{ours:.2f} s", f"≤ {hifoo:.2f} s, from HIFOO's table", ours <= hifoo),
    ]


def against_hinfstruct(library: Library) -> Iterator[Row]:
    for name in filter(HINFSTRUCT.__contains__, library.names):
        gamma, published = library.design(name).gamma, HINFSTRUCT[name]
        met = float(f"{gamma:.3g}") <= published
        yield Row(f"{name} against hinfstruct", f"{gamma:.6g}", f"≤ {published:g} to 3 digits", met)


def sdp_norm(plant: sh.Plant, time_limit: float) -> float:
    """Return the true norm under the gain of the textbook SDP; inf unless that stabilises."""
    import cvxpy as cp

    n, (nz, nd) = plant.nstates, plant.H.shape
    X, Y, level = cp.Variable((n, n), symmetric=True), cp.Variable((plant.ncon, n)), cp.Variable()
    F, Z = plant.A @ X + plant.B @ Y, plant.C @ X + plant.D @ Y
    lmi = cp.bmat(
        [
            [F + F.T, plant.G, Z.T],
            [plant.G.T, -level * np.eye(nd), plant.H.T],
            [Z, plant.H, -level * np.eye(nz)],
        ]
    )
    problem = cp.Problem(cp.Minimize(level), [lmi << 0, X >> 1e-8 * np.eye(n)])
    try:
        with warnings.catch_warnings(action="ignore"):  # an inaccurate solution is judged below
            problem.solve(solver="CLARABEL", max_threads=1, time_limit=time_limit)
        if X.value is None:
            return np.inf
        return settled_norm(plant, np.linalg.solve(X.value, Y.value.T).T)[0]
    except (cp.SolverError, np.linalg.LinAlgError):
        return np.inf


def against_sdp(library: Library, sdp_seconds: float) -> list[Row]:
    columns = ["`centralized`", "seconds", "status", "norm under the SDP's gain", "seconds"]
    print_header("plant, y = x", *columns, "within 1%")
    answered, strict, lenient = {}, {}, {}
    for name in library.names:
        plant = library.plant(name, state_feedback=True)
        run, began = attempt(sh.centralized, plant), time.perf_counter()
        theirs = sdp_norm(plant, sdp_seconds)
        seconds = time.perf_counter() - began
        proved = isinstance(run.error, sh.InfeasibleError) and theirs == np.inf
        answered[name] = run.result is not None or proved
        if theirs < np.inf:
            strict[name] = run.gamma <= 1.01 * theirs
            lenient[name] = run.gamma + OFFSET <= 1.01 * (theirs + OFFSET)
        print_row(
            *(name, f"{run.gamma:.6g}", f"{run.seconds:.1f}", run.note),
            *(f"{theirs:.6g}", f"{seconds:.1f}", mark(strict.get(name))),
        )
    return [
        share_row("`centralized`: verified, or proved infeasible", answered),
        share_row("within 1% of the SDP's gain or lower, where that stabilises", strict),
        share_row("… with 1e-3 added to both", lenient, None),
    ]


def in_both_units(library: Library) -> Iterator[tuple[str, Attempt, Attempt]]:
    for name in library.names:
        yield name, library.design(name), library.solve(rescaled(library.plant(name))[0])
    for name in library.examples:
        plant, pattern = getattr(sh.examples, name)(), getattr(sh.examples, f"{name}_pattern")()
        other, factors = rescaled(plant)
        limits = None, None
        if name == "overlapping":  # its γ falls for as long as the gain grows
            limits = 300, np.full(pattern.shape, 300) / factors
        first = library.solve(plant, pattern=pattern, max_gain=limits[0])
        yield name, first, library.solve(other, pattern=pattern, max_gain=limits[1])


def against_rescaled(library: Library) -> list[Row]:
    print_header("plant", "γ", "status", "γ in other units", "status", "within 1%")
    strict, lenient = {}, {}
    for name, first, second in in_both_units(library):
        if first.result is not None or second.result is not None:
            strict[name] = agree(first.gamma, second.gamma)
            lenient[name] = agree(first.gamma + OFFSET, second.gamma + OFFSET)
        print_row(
            *(name, f"{first.gamma:.6g}", first.note),
            *(f"{second.gamma:.6g}", second.note, mark(strict.get(name))),
        )
    return [
        share_row("the same γ within 1% in other units, where either stabilises", strict),
        share_row("… with 1e-3 added to both", lenient, None),
    ]


def main() -> int:
    parser = parser_for(__doc__)
    names = ["hifoo", "hinfstruct", "centralized", "rescaled"]
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--sections", nargs="+", choices=names, default=names)
    parser.add_argument("--plants", nargs="+", help=f"such as AC1, or {', '.join(EXAMPLES)}")
    parser.add_argument("--time-limit", type=float, default=15, help="seconds for each design")
    parser.add_argument("--sdp-seconds", type=float, default=120, help="seconds for each SDP")
    parser.add_argument("--out", type=Path, default=Path("compleib.png"))
    arguments = parser.parse_args()
    prepare()
    folder = data_folder(arguments.folder, "compleib")
    library = Library(folder, arguments.plants, arguments.time_limit, gain_tolerance=0)
    sections = {
        "hifoo": functools.partial(against_hifoo, picture=arguments.out),
        "hinfstruct": against_hinfstruct,
        "centralized": functools.partial(against_sdp, sdp_seconds=arguments.sdp_seconds),
        "rescaled": against_rescaled,
    }
    met = [report(sections[name](library)) for name in arguments.sections]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
