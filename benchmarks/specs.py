"""Measure designs to specifications against a global search, HIFOO and LQRSP.

All ask for the nominal optimum, and python-control and slycot check each limit. FOLDER holds the
public plants. The exit code is 1 if a target is missed.
"""

import csv
import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import control
import numpy as np
from common import Row, parser_for, prepare, report
from compleib import Library, share_row
from grids import read_grid
from spec_judge import faults, h2

import sparsehinf as sh
from sparsehinf import controllers, examples, specs

s = control.tf("s")
# The squared norm of the dense gain, and the links that LQRSP needs within each loss.
LQRSP = {
    "50 masses": (230.71, {0.01: 468, 0.03: 290, 0.08: 98, 0.12: 98}),
    "new_england_39": (344.403, {0.002: 131, 0.005: 83, 0.01: 56, 0.016: 37}),
}


def carts(k: float) -> sh.Plant:
    """Wie and Bernstein's two carts."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
    C, names = [[0, 1, 0, 0], [0, 0, 0, 0]], {"performance": ["position", "force"], "name": f"k{k}"}
    return sh.Plant.from_matrices(A, [0, 0, 1, 0], [0, 0, 0, 1], C, [0, 1], Cy=C[0], **names)


def jobs() -> Iterator[tuple[str, float, float, dict]]:
    """Yield each job's name, its best known objective, the seconds allowed and its request."""
    yield "four lags, PID, margins", 1.5547, 10, {
        "plant": sh.Plant.from_loop(1 / (s + 1) ** 4),
        "controller": controllers.pid(),
        "objective": specs.gain("d", "y", at_most=(s + 0.001) / (s + 1)),
        "subject_to": [specs.margins(gain_db=6, phase_deg=45), specs.gain("n", "u", at_most=20)],
    }  # fmt: skip
    yield "three lags, PID, step", 1.2807, 10, {
        "plant": sh.Plant.from_loop(1 / ((s + 1) * (2 * s + 1) * (s / 2 + 1))),
        "controller": controllers.pid(),
        "objective": specs.gain("n", "u"),
        "subject_to": specs.step("r", "y", overshoot=0.05, settling_time=6),
    }  # fmt: skip
    yield "4 masses, H2, damping", 4.0678, 10, {
        "plant": examples.mass_spring(4, feedthrough=0),
        "pattern": examples.mass_spring_pattern(4),
        "objective": specs.h2(),
        "subject_to": specs.poles(damping=0.5),
    }  # fmt: skip
    yield "two carts, order 3, peak force", 0.3159, 60, {
        "plant": [carts(1), carts(0.5), carts(2)],
        "controller": controllers.fixed_order(3),
        "objective": specs.impulse(0, "force", on=[0]),
        "subject_to": [
            specs.impulse(0, "position", settling_time=15, tolerance=0.1, on=[0]),
            specs.poles(decay=0.02),
        ],
    }  # fmt: skip


def timed(design: sh.Synthesizer, **options: object) -> tuple[sh.Result | None, float]:
    """Return no result unless it passes the independent check."""
    began = time.perf_counter()
    try:
        result = design.solve(**options)
    except sh.SynthesisError:
        result = None
    seconds = time.perf_counter() - began
    return (None if result is None or faults(result) else result), seconds


def job_rows(folder: Path, seeds: int) -> Iterator[Row]:
    for name, best, allowed, request in jobs():
        runs = [timed(sh.Structured(**request, gain_tolerance=0), seed=k) for k in range(seeds)]
        values = [math.inf if result is None else result.objective for result, _ in runs]
        slowest = max(seconds for _, seconds in runs)
        found = f"{', '.join(f'{value:.5g}' for value in values)}; at most {slowest:.1f} s"
        met = max(values) <= 1.02 * best and slowest < allowed
        yield Row(name, found, f"{best} + 2%, in {allowed} s", met)


def compleib_rows(folder: Path, seeds: int) -> Iterator[Row]:
    library = Library(folder / "compleib", None, 15)
    with open(library.folder / "h2.csv", newline="", encoding="utf-8") as file:
        table = list(csv.DictReader(file))
    for column, slack, share in ("hifoo_h2", 1.01, 0.95), ("best_h2_under_bound", 1.02, 0.9):
        ratios, times = {}, []
        for row in (row for row in table if float(row[column] or "inf") < math.inf):
            limits = [] if slack == 1.01 else specs.gain(at_most=float(row["gamma_bound"]))
            request = {"objective": specs.h2(), "subject_to": limits, "gain_tolerance": 0}
            design = sh.Structured(library.plant(row["name"]), **request)
            result, seconds = timed(design, time_limit=15)
            norm = math.inf if result is None else h2(result.closed_loop())
            ratios[row["name"]], times = norm / float(row[column]), [*times, seconds]
        case = "H2 against HIFOO" if slack == 1.01 else "H2 under a bound on γ"
        yield share_row(
            f"{case}: within {slack - 1:.0%}", {n: r <= slack for n, r in ratios.items()}, share
        )
        yield Row("… more than 1% lower", str(sum(ratio < 0.99 for ratio in ratios.values())))
        yield Row("… seconds", f"median {np.median(times):.1f}, at most {max(times):.1f}")


def sparse_rows(folder: Path, seeds: int) -> Iterator[Row]:
    chain = examples.mass_spring(50)
    plants = {
        "50 masses": sh.Plant.from_lq(chain.A, chain.B, 1, 10),
        "new_england_39": read_grid(folder / "grids/new_england_39.npz")[0],
    }
    for name, (dense, theirs) in LQRSP.items():
        counts = []
        for loss, links in theirs.items():
            limit = specs.h2(at_most=math.sqrt(dense * (1 + loss)))
            design = sh.Sparsest(plants[name], subject_to=limit, gain_tolerance=0)
            runs = [timed(design, seed=seed) for seed in range(seeds)]
            own = [math.inf if result is None else result.nnz for result, _ in runs]
            slowest, counts = max(seconds for _, seconds in runs), [*counts, max(own)]
            found = f"{', '.join(map(str, own))} links; at most {slowest:.1f} s"
            yield Row(
                f"{name}, loss {loss:.1%}",
                found,
                f"{links}, in 5 s",
                max(own) <= links and slowest < 5,
            )
        saved = 1 - sum(counts) / sum(theirs.values())
        yield Row(f"{name}, all points", f"{saved:.1%} fewer links", "8%", saved >= 0.08)


def main() -> int:
    sections: dict[str, Callable] = {
        "jobs": job_rows,
        "compleib": compleib_rows,
        "sparse": sparse_rows,
    }
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    prepare()
    rows = (
        row
        for name in arguments.sections
        for row in sections[name](arguments.folder, arguments.seeds)
    )
    return int(not report(rows))


if __name__ == "__main__":
    sys.exit(main())
