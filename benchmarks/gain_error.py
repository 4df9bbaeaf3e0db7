"""Measure how the default designs bear errors of 1% in their gains, and what the check costs.

FOLDER holds the public plants. compleib/gain_error.csv lists the plants whose nominal optimum is
fragile, with what a trial reached on each. The exit code is 1 if a target is missed.
"""

import csv
import math
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

from common import Row, attempt, parser_for, prepare, print_header, print_row, report
from compleib import Library, share_row
from family_plants import FAMILIES, instance
from loop_judge import worst_corner

import sparsehinf as sh

RISE = 1.25


def fragile_rows(folder: Path, chosen: list[str] | None) -> list[Row]:
    with open(folder / "compleib/gain_error.csv", newline="", encoding="utf-8") as file:
        table = {row["name"]: row for row in csv.DictReader(file)}
    library = Library(folder / "compleib", chosen, 15)
    print_header(
        "plant", "γ", "worst", "searched", "trial's γ", "trial's worst", "seconds", "status"
    )
    stable, level, honest, paid = {}, {}, {}, []
    for name in filter(table.__contains__, library.names):
        run, row = library.design(name), {k: float(v) for k, v in list(table[name].items())[1:]}
        worst = searched = math.inf
        if result := run.result:
            worst, searched = result.worst_gamma, worst_corner(result.plant, result.K, starts=6)
            honest[name] = searched <= 1.05 * worst
        trial = row["gamma_trial"], row["worst_trial"]
        if trial[1] < math.inf:
            ours = max(run.gamma, max(worst, searched) / RISE)
            stable[name], level[name] = (
                ours < math.inf,
                ours <= 1.02 * max(trial[0], trial[1] / RISE),
            )
            paid += [run.gamma / row["gamma_72c4f77"] - 1] * (row["worst_72c4f77"] == math.inf)
        figures = (f"{value:.5g}" for value in (run.gamma, worst, searched, *trial))
        print_row(name, *figures, f"{run.seconds:.1f}", run.note)
    return [
        share_row("stable under 1% error, where the trial is", stable),
        share_row("max(γ, worst/1.25) within 2% of the trial's, or lower", level, 0.9),
        share_row("no corner found 5% above `worst_gamma`", honest),
        Row(
            "median rise in γ where the optimum was unstable",
            f"{statistics.median(paid or [0]):.1%}",
        ),
    ]


def cost_rows() -> Iterator[Row]:
    """Time each design with and without the guard, and keep those that were sturdy anyway."""
    chains = {f"{n} masses": (sh.examples.mass_spring(n), 5) for n in (20, 100)}
    for name, (plant, bound) in (
        chains | {name: instance(name, 18, 11) for name in FAMILIES}
    ).items():
        runs = {None: [], 0: []}
        for tolerance in [None, 0] * (3 if plant.nstates > 100 else 9):
            runs[tolerance].append(
                attempt(sh.BoundedGamma(plant, bound, gain_tolerance=tolerance).solve)
            )
        ends_as_status, plain = (min(run.seconds for run in runs[key]) for key in (None, 0))
        found = f"{ends_as_status:.2f} s against {plain:.2f} s: {ends_as_status / plain - 1:+.0%}"
        if runs[None][0].gamma == runs[0][0].gamma:
            yield Row(name, found, "+15%", ends_as_status <= 1.15 * plain)
        else:
            yield Row(
                f"{name}, which was fragile",
                f"{found}; {runs[None][0].nnz} links for {runs[0][0].nnz}",
            )


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument(
        "--sections", nargs="+", choices=["fragile", "cost"], default=["fragile", "cost"]
    )
    parser.add_argument("--plants", nargs="+")
    arguments = parser.parse_args()
    prepare()
    sections = {
        "fragile": lambda: fragile_rows(arguments.folder, arguments.plants),
        "cost": cost_rows,
    }
    met = [report(sections[name]()) for name in arguments.sections]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
