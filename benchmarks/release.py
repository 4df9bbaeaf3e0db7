"""Time the default designs against those of the last release, both in this run.

The release is installed from this repository's history into a temporary folder. Every job runs
alone, in a fresh process that may use all cores, and slycot checks its result. FOLDER holds the
public plants. The exit code is 1 if a target is missed.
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
from family_plants import FAMILIES, HELD_OUT, instance
from grids import read_grid, read_network

import sparsehinf as sh

RELEASE = "383c11d"
LARGE = ("new_england_39", "ieee118", "pst_48", "masses 100", "masses 200")
SEEDS, SPEED = range(5), 0.9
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
    elif kind in FAMILIES | HELD_OUT:
        (plant, bound), seed = instance(kind, *map(int, numbers[:2])), int(numbers[2])
    elif kind == "ieee118":
        plant, bound = read_network(folder / "networks/ieee118.npz"), 2
    else:
        plant, bound = read_grid(folder / f"grids/{kind}.npz")[0], 1.5
    run = attempt(sh.BoundedGamma(plant, bound).solve, seed=seed)
    found = {"links": run.nnz, "seconds": run.seconds, "note": run.note}
    return found | {"megabytes": peak_megabytes(), "units": run.seconds / schur_seconds(plant)}


class Both:
    """Runs jobs under the release and under this checkout."""

    def __init__(self, release: Path, folder: Path) -> None:
        self.paths, self.folder = (release, ROOT), folder

    def __call__(self, jobs: list[str]) -> list[list[dict]]:
        command = [sys.executable, __file__, str(self.folder), "--jobs", *jobs]
        environments = (os.environ | {"PYTHONPATH": str(path)} for path in self.paths)
        return [json.loads(subprocess.check_output(command, env=env)) for env in environments]


def links_row(case: str, runs: list[list[dict]], seeds: int = 1, more: int = 0) -> Row:
    """Compare each plant's median over its seeds. The checkout may have so many ``more`` links."""

    def medians(side: list[dict], name: str) -> np.ndarray:
        return np.median(np.reshape([run[name] for run in side], (-1, seeds)), axis=1)

    old, new = (medians(side, "links") for side in runs)
    before, after = (medians(side, "seconds") for side in runs)
    speed, units = np.median(before / after), np.median(medians(runs[1], "units"))
    links = [
        ", ".join(f"{n:g}" for n in side) if len(side) <= 3 else f"{side.sum():g}"
        for side in (new, old)
    ]
    megabytes = max(run["megabytes"] for run in runs[1])
    found = (
        f"{links[0]} links, against {links[1]}; {np.median(after):.1f} s or {units:.0f} Schur "
        f"forms, {speed:.2f} times the speed; {megabytes:.0f} MB; "
        f"{', '.join(sorted({run['note'] for run in runs[1]}))}"
    )
    met = new.sum() <= old.sum() + more and speed >= SPEED
    return Row(case, found, f"{more} more links, {SPEED} times the speed", met)


def quickest(both: Both, jobs: list[str]) -> list[list[dict]]:
    """A single run is noisy, so each job counts by the quickest of three."""
    rounds = [both(jobs) for _ in range(3)]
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
    for name in FAMILIES | HELD_OUT:
        runs = both([f"{name} {n} {k} {seed}" for k, n in enumerate(STATES, 10) for seed in SEEDS])
        every = [so_far + side for so_far, side in zip(every, runs, strict=True)]
        yield Row(*links_row(name + " (held out)" * (name in HELD_OUT), runs, len(SEEDS))[:2])
    yield links_row("all networks", every, len(SEEDS))


def large_rows(name: str, both: Both) -> Iterator[Row]:
    yield links_row(name, quickest(both, [name]), more=1)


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
    with tempfile.TemporaryDirectory() as release:
        source = f"git+{ROOT.as_uri()}@{RELEASE}"
        install = [sys.executable, "-m", "pip", "install", "-qq", "--no-deps", "--target", release]
        subprocess.run([*install, source], check=True)
        both = Both(Path(release), arguments.folder)
        return int(not report(row for name in arguments.sections for row in sections[name](both)))


if __name__ == "__main__":
    sys.exit(main())
