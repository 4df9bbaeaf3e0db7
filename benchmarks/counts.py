"""Measure the fewest actuators that are found and proved, and the best γ within a budget.

FOLDER holds the public plants. The exit code is 1 if a target is missed.
"""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

from common import Row, attempt, parser_for, prepare, report
from large import read_network

import sparsehinf as sh


def rows(folder: Path) -> Iterator[Row]:
    chain, grid = sh.examples.mass_spring, read_network(folder / "networks/ieee118.npz")
    for name, plant, gamma, most, least, seconds in [
        ("20 masses", chain(20), 5, 10, 10, 30),
        ("20 masses", chain(20), 10, 5, 5, 30),
        ("30 masses", chain(30), 5, 15, 14, 60),
        ("`ieee118`", grid, 2, 44, 0, math.inf),
    ]:
        design = sh.BoundedGamma(plant, gamma, groups="rows", gain_tolerance=0)
        usual, exact = attempt(design.solve), attempt(design.solve, exact=True)
        counts = [(len(run.result.kept_groups), run.result.count_bound) for run in (usual, exact)]
        text = "{} (at least {}); exact {} (at least {})".format(*counts[0], *counts[1])
        met = counts[1][0] <= most and counts[1][1] >= least and exact.seconds <= seconds
        target = f"{most} (at least {least}), in {seconds} s"
        yield Row(f"{name}, γ ≤ {gamma}", f"{text}, in {exact.seconds:.0f} s", target, met)
        if len(plant.A) == 40:
            budget = sh.Structured(plant, groups="rows", max_groups=least, gain_tolerance=0)
            yield within_budget(f"{name}, `max_groups={least}`", budget, 1.01 * gamma)
    yield within_budget("20 masses, `max_links=20`", sh.Structured(chain(20), max_links=20), 5.03)


def within_budget(name: str, design: sh.Structured, gamma: float) -> Row:
    runs = [attempt(design.solve, seed=seed) for seed in range(2)]
    gammas, seconds = [run.gamma for run in runs], max(run.seconds for run in runs)
    found = f"γ = {min(gammas):.3f} to {max(gammas):.3f}, in at most {seconds:.0f} s"
    return Row(name, found, f"γ ≤ {gamma:g}", max(gammas) <= gamma)


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    prepare()
    return int(not report(rows(folder)))


if __name__ == "__main__":
    sys.exit(main())
