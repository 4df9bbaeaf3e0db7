"""Time the default designs against those of release 0.2.0, both in this run.

The releases are installed from this repository's history into temporary folders. Every job runs
alone, in a fresh process that may use all cores. slycot checks its result, or on a large plant a
Hamiltonian matrix does. FOLDER holds the public plants. The exit code is 1 if a target is missed.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import large
import numpy as np
from common import (
    ROOT,
    Row,
    agree,
    attempt,
    faults,
    parser_for,
    peak_megabytes,
    report,
    schur_seconds,
)
from compleib import OFFSET, Library
from family_plants import FAMILIES, MORE_FAMILIES, instance
from grids import read_grid, read_network

import sparsehinf as sh

RELEASE, FIRST_RELEASE = "383c11d", "72c4f77"
SEEDS, SPEED = range(5), 0.9
# Each large case with the least speed, the most further links, and how often it is timed.
LARGE = {
    "new_england_39": (SPEED, 1, 3),
    "ieee118": (SPEED, 1, 3),
    "pst_48": (SPEED, 1, 1),
    "masses 100": (2, 0, 3),
    "platoon 180 10 0": (2, 0, 2),
    "swing 300 10 0": (2, 0, 1),
    "masses 200": (3, 0, 1),
    "pegase1354": (3, 0, 1),
    "masses 500": (3, 0, 1),
}
FAMILY_SPEEDS, MOST_MEGABYTES = {"unstable": 2.5, "dense": 1}, 2500
STATES = (12, 18, 30)


def measure(job: str, folder: Path) -> dict:
    """Run one job with whichever sparsehinf this process imports."""
    kind, *numbers = job.split()
    if kind == "tradeoff":
        began = time.perf_counter()
        sweep = sh.tradeoff(sh.examples.mass_spring(20))
        seconds, wrong = time.perf_counter() - began, any(map(faults, sweep))
        spare = len(sweep) - len(set(sweep.nnz[~sweep.dominated]))
        return {"seconds": seconds, "points": 0 if wrong else len(sweep), "spare": spare}
    if kind == "compleib":
        run = Library(folder / "compleib", numbers, 15, gain_tolerance=0).design(numbers[0])
        return {"seconds": run.seconds, "gamma": run.gamma}
    seed = 0
    if kind == "masses":
        plant, bound, seed = sh.examples.mass_spring(int(numbers[0])), 5, int([*numbers, 0][1])
    elif kind in FAMILIES | MORE_FAMILIES:
        (plant, bound), seed = instance(kind, *map(int, numbers[:2])), int(numbers[2])
    elif (network := folder / f"networks/{kind}.npz").exists():
        plant, bound = read_network(network), 2
    else:
        plant, bound = read_grid(folder / f"grids/{kind}.npz")[0], 1.5
    if plant.nstates > 140:
        run = large.solved(plant, bound)
        found = {"links": run.links if run.is_right else np.inf, "note": run.status}
        return found | {name: getattr(run, name) for name in ("seconds", "megabytes", "units")}
    run = attempt(sh.BoundedGamma(plant, bound).solve, seed=seed)
    found = {"links": run.nnz, "seconds": run.seconds, "note": run.note}
    return found | {"megabytes": peak_megabytes(), "units": run.seconds / schur_seconds(plant)}


class Both:
    """Runs jobs under the release and under this checkout."""

    def __init__(self, releases: Path, folder: Path) -> None:
        self.releases, self.folder = releases, folder

    def __call__(self, jobs: list[str]) -> list[list[dict]]:
        return [self.under(path, jobs) for path in (self.releases / RELEASE, ROOT)]

    def under(self, path: Path, jobs: list[str]) -> list[dict]:
        command = [sys.executable, __file__, str(self.folder), "--jobs", *jobs]
        environment = os.environ | {"PYTHONPATH": str(path)}
        return json.loads(subprocess.check_output(command, env=environment))

    def first_links(self, jobs: list[str]) -> list[float]:
        """Return the links of release 0.1.0, which is too slow for more than one seed."""
        return [run["links"] for run in self.under(self.releases / FIRST_RELEASE, jobs)]


def links_row(
    case: str,
    runs: list[list[dict]],
    seeds: int = 1,
    more: int = 0,
    least_speed: float = SPEED,
    first: list[float] | None = None,
) -> Row:
    """Compare each plant's median over its seeds. The checkout may have so many ``more`` links.

    ``first`` are the links of the first release.
    """

    def medians(side: list[dict], name: str) -> np.ndarray:
        return np.median(np.reshape([run[name] for run in side], (-1, seeds)), axis=1)

    old, new = (medians(side, "links") for side in runs)
    before, after = (medians(side, "seconds") for side in runs)
    speed, units = np.median(before / after), np.median(medians(runs[1], "units"))
    links = [
        ", ".join(f"{n:g}" for n in side) if len(side) <= 6 else f"{sum(side):g}"
        for side in (new, old, first or old)
    ]
    megabytes = max(run["megabytes"] for run in runs[1])
    found = (
        f"{links[0]} links, against {links[1]}{f' and {links[2]}' * bool(first)}; "
        f"{np.median(after):.1f} s or {units:.0f} Schur "
        f"forms, {speed:.2f} times the speed; {megabytes:.0f} MB; "
        f"{', '.join(sorted({run['note'] for run in runs[1]}))}"
    )
    fewest = min(old.sum(), sum(first or old))
    met = new.sum() <= fewest + more and speed >= least_speed and megabytes < MOST_MEGABYTES
    return Row(
        case,
        found,
        f"{more} more links" + f", {least_speed} times the speed" * bool(least_speed),
        met,
    )


def quickest(both: Both, jobs: list[str], times: int = 3) -> list[list[dict]]:
    """A short run is noisy, so each job counts by the quickest of several."""
    rounds = [both(jobs) for _ in range(times)]
    sides = (zip(*side, strict=True) for side in zip(*rounds, strict=True))
    return [[min(same, key=lambda run: run["seconds"]) for same in side] for side in sides]


def chain_rows(both: Both) -> Iterator[Row]:
    runs = quickest(both, [f"masses 20 {seed}" for seed in SEEDS])
    yield links_row("20 masses", runs, len(SEEDS))
    (old,), (new,) = quickest(both, ["tradeoff"])
    ratio = old["seconds"] / new["seconds"]
    found = (
        f"{new['points']} points, {new['spare']} dominated or repeated, in {new['seconds']:.1f} s: "
        f"{ratio:.2f} times the speed"
    )
    met = ratio >= SPEED and new["points"] == 12 and not new["spare"]
    yield Row("`tradeoff` on 20 masses", found, f"a clean front, {SPEED} times the speed", met)


def network_rows(both: Both) -> Iterator[Row]:
    every: list[list[dict]] = [[], []]
    for name in FAMILIES | MORE_FAMILIES:
        runs = both([f"{name} {n} {k} {seed}" for k, n in enumerate(STATES, 10) for seed in SEEDS])
        every = [so_far + side for so_far, side in zip(every, runs, strict=True)]
        first = both.first_links([f"{name} {n} {k} 0" for k, n in enumerate(STATES, 10)])
        yield links_row(name, runs, len(SEEDS), 0, FAMILY_SPEEDS.get(name, 0), first)
    yield links_row("all networks", every, len(SEEDS))


def hard_rows(both: Both) -> Iterator[Row]:
    sizes = enumerate((12, 16, 20, 24, 32, 40), 20)
    runs = both([f"unstable {n} {k} {seed}" for k, n in sizes for seed in range(3)])
    yield links_row("unstable nodes, 12 to 40 states", runs, 3, 0, FAMILY_SPEEDS["unstable"])
    runs = both([f"swing 80 {k} {seed}" for k in (10, 11) for seed in range(3)])
    first = both.first_links([f"swing 80 {k} 0" for k in (10, 11)])
    yield links_row("swing equations, 80 states", runs, 3, 0, 1.5, first)


def large_rows(name: str, both: Both) -> Iterator[Row]:
    speed, more, times = LARGE[name]
    yield links_row(name, quickest(both, [name], times), 1, more, speed)


def compleib_rows(both: Both) -> Iterator[Row]:
    with open(both.folder / "compleib/hifoo.csv", newline="", encoding="utf-8") as file:
        table = {row["name"]: float(row["hifoo_gamma"]) for row in csv.DictReader(file)}
    hifoo = {name: gamma for name, gamma in table.items() if gamma < float("inf")}
    old, new = both([f"compleib {name}" for name in hifoo])
    counts = []
    for side in new, old:
        ratios = np.array([run["gamma"] + OFFSET for run in side]) / np.add(
            [*hifoo.values()], OFFSET
        )
        counts.append(((ratios <= 1.01).sum(), (ratios < 0.99).sum()))
    found, target = (f"level or ahead on {level}, ahead on {ahead}" for level, ahead in counts)
    yield Row(
        f"{len(hifoo)} of COMPleib against HIFOO", found, target, counts[0][0] >= counts[1][0]
    )
    for name, was, now in zip(hifoo, old, new, strict=True):
        if not agree(was["gamma"] + OFFSET, now["gamma"] + OFFSET):
            yield Row(f"… {name}", f"γ = {now['gamma']:.5g}, against {was['gamma']:.5g}")
    before, after = (sum(run["seconds"] for run in side) for side in (old, new))
    yield Row("… its time", f"{after:.0f} s, against {before:.0f} s")


def main() -> int:
    sections = {
        "chain": chain_rows,
        "networks": network_rows,
        "hard": hard_rows,
        **{name: partial(large_rows, name) for name in LARGE},
        "compleib": compleib_rows,
    }
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--jobs", nargs="+", help="run only these, and print their figures as JSON")
    arguments = parser.parse_args()
    if arguments.jobs:
        warnings.simplefilter("ignore", sh.SynthesisWarning)
        print(json.dumps([measure(job, arguments.folder) for job in arguments.jobs]))
        return 0
    with tempfile.TemporaryDirectory() as releases:
        install = [sys.executable, "-m", "pip", "install", "-qq", "--no-deps", "--target"]
        for commit in (RELEASE, FIRST_RELEASE):
            source = f"git+{ROOT.as_uri()}@{commit}"
            subprocess.run([*install, Path(releases, commit), source], check=True)
        both = Both(Path(releases), arguments.folder)
        return int(not report(row for name in arguments.sections for row in sections[name](both)))


if __name__ == "__main__":
    sys.exit(main())
