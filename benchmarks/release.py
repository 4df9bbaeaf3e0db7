"""Time the default designs against those of the first release, both in this run.

The release is installed from this repository's history into a temporary folder. Every job runs
alone, in a fresh process that may use all cores, and slycot checks its result. FOLDER holds the
public plants. The exit code is 1 if a target is missed.
"""

import csv
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from common import ROOT, Row, attempt, faults, parser_for, peak_megabytes, report
from compleib import OFFSET, Library
from family_plants import FAMILIES, HELD_OUT, instance
from grids import read_grid, read_network

import sparsehinf as sh

RELEASE = "72c4f77"
# Each case's most links, and how many times quicker than the release it must be.
LARGE = {
    "new_england_39": (21, 5),
    "ieee118": (66, 8),
    "pst_48": (111, 5),
    "masses 100": (128, 8),
    "masses 200": (265, 8),
}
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
        nominal = {"gain_tolerance": 0} if hasattr(sh, "controllers") else {}
        run = Library(folder / "compleib", numbers, 15, **nominal).design(numbers[0])
        return {"seconds": run.seconds, "gamma": run.gamma}
    seed = 0
    if kind == "masses":
        plant, bound, seed = sh.examples.mass_spring(int(numbers[0])), 5, int([*numbers, 0][1])
    elif kind in FAMILIES | HELD_OUT:
        plant, bound = instance(kind, *map(int, numbers))
    elif kind == "ieee118":
        plant, bound = read_network(folder / "networks/ieee118.npz"), 2
    else:
        plant, bound = read_grid(folder / f"grids/{kind}.npz")[0], 1.5
    run = attempt(sh.BoundedGamma(plant, bound).solve, seed=seed)
    found = {"links": run.nnz, "seconds": run.seconds, "note": run.note}
    return found | {"megabytes": peak_megabytes()}


class Both:
    """Runs jobs under the release and under this checkout."""

    def __init__(self, release: Path, folder: Path) -> None:
        self.paths, self.folder = (release, ROOT), folder

    def __call__(self, jobs: list[str]) -> list[list[dict]]:
        command = [sys.executable, __file__, str(self.folder), "--jobs", *jobs]
        environments = (os.environ | {"PYTHONPATH": str(path)} for path in self.paths)
        return [json.loads(subprocess.check_output(command, env=env)) for env in environments]


def links_row(case: str, runs: list[list[dict]], most: float | None, speed: float) -> Row:
    """Compare medians. Without ``most``, the release's links on the same plant are the target."""
    old, new = runs
    pairs = list(zip(old, new, strict=True))
    ratio = statistics.median(a["seconds"] / b["seconds"] for a, b in pairs)
    excess = statistics.median(b["links"] - (most or a["links"]) for a, b in pairs)
    links = [", ".join(str(run["links"]) for run in side) for side in runs]
    seconds = [statistics.median(run["seconds"] for run in side) for side in runs]
    megabytes, notes = max(run["megabytes"] for run in new), sorted({run["note"] for run in new})
    found = (
        f"{links[1]} links in {seconds[1]:.1f} s, against {links[0]} in {seconds[0]:.1f} s: "
        f"{ratio:.1f} times quicker; {megabytes:.0f} MB; {', '.join(notes)}"
    )
    target = f"≤ {most or 'the release'}, {speed} times, < 1,000 MB"
    return Row(case, found, target, excess <= 0 and ratio >= speed and megabytes < 1000)


def chain_rows(both: Both) -> Iterator[Row]:
    yield links_row("20 masses, seeds 0 to 4", both([f"masses 20 {k}" for k in range(5)]), 20, 4)
    (old,), (new,) = both(["tradeoff"])
    ratio = old["seconds"] / new["seconds"]
    found = (
        f"{new['points']} points, {new['spare']} dominated or repeated, in {new['seconds']:.1f} s, "
        f"against {old['spare']} in {old['seconds']:.1f} s: {ratio:.1f} times quicker"
    )
    met = ratio >= 4 and new["points"] == 12 and not new["spare"]
    yield Row("`tradeoff` on 20 masses", found, "a clean front, 4 times", met)


def network_rows(both: Both) -> Iterator[Row]:
    names = [*FAMILIES, *HELD_OUT]
    runs = both([f"{name} {n} {10 + k}" for name in names for k, n in enumerate(STATES)])
    for index, name in enumerate(names):
        own = [side[index * len(STATES) : (index + 1) * len(STATES)] for side in runs]
        yield Row(*links_row(name + " (held out)" * (name in HELD_OUT), own, None, 4)[:2])
    yield links_row("all networks", runs, None, 4)


def large_rows(name: str, both: Both) -> Iterator[Row]:
    yield links_row(name, both([name]), *LARGE[name])


def compleib_rows(both: Both) -> Iterator[Row]:
    with open(both.folder / "compleib/hifoo.csv", newline="", encoding="utf-8") as file:
        table = {row["name"]: float(row["hifoo_gamma"]) for row in csv.DictReader(file)}
    hifoo = {name: gamma for name, gamma in table.items() if gamma < float("inf")}
    old, new = both([f"compleib {name}" for name in hifoo])
    ratios = [
        (r["gamma"] + OFFSET) / (g + OFFSET) for r, g in zip(new, hifoo.values(), strict=True)
    ]
    level, ahead = sum(r <= 1.01 for r in ratios), sum(r < 0.99 for r in ratios)
    found = f"level or ahead on {level} of {len(ratios)}, ahead on {ahead}"
    yield Row("COMPleib against HIFOO", found, "all; 26", level == len(ratios) and ahead >= 26)
    before, after = (sum(run["seconds"] for run in side) for side in (old, new))
    yield Row("… its time", f"{after:.0f} s, against {before:.0f} s", "no longer", after <= before)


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
