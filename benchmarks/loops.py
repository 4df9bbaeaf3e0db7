"""Measure designs for single weighted loops against a global search, and what a long delay costs.

The loops are seeded. They have time scales and gains over four decades, resonances, and unstable
poles and zeros. The exit code is 1 if a target is missed.
"""

import math
import statistics
import sys
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import Row, parser_for, prepare, report
from global_search import FORMS, best_controller, controller_form
from graded_cases import weighted
from joblib import Parallel, delayed
from loop_judge import closed
from slycot_judge import norm

import sparsehinf as sh


def reached(design: sh.Synthesizer, **options: int) -> tuple[float, float]:
    """Return slycot's norm for a design, or inf if it fails, and the processor's seconds."""
    began = time.process_time()
    try:
        result = design.solve(**options)
    except sh.SynthesisError:
        return math.inf, time.process_time() - began
    seconds = time.process_time() - began
    return norm(closed(result.plant, result.controller()))[0], seconds


def form_rows(form: str, seeds: range) -> list[Row]:
    prepare()
    runs: dict[str, list[tuple[float, float]]] = {"default": [], "`restarts=0`": []}
    bounded, rows = [], []
    for loop in map(weighted, seeds):
        with np.errstate(all="ignore"):
            best, _ = best_controller(loop, form)
        if best == math.inf:
            continue
        plant, controller = loop.plant, controller_form(form, loop)
        design = sh.Structured(plant, controller=controller)
        for name, options in zip(runs, ({}, {"restarts": 0}), strict=True):
            gamma, seconds = reached(design, **options)
            runs[name].append((gamma / best, seconds))
        if (bound := 1.01 * best * runs["default"][-1][0]) < math.inf:
            sparse = sh.BoundedGamma(plant, bound, controller=controller)
            bounded.append(reached(sparse)[0] <= bound)
    for name, found in runs.items():
        ratios, seconds = np.array(found).T
        level, ahead = (ratios <= 1.03).sum(), (ratios < 0.97).sum()
        text = f"{level} of {len(found)}, {ahead} ahead, in {statistics.median(seconds):.1f} s"
        target = ("all within 3%", level == len(found)) if name == "default" else ()
        rows.append(Row(f"{form}, {name}", text, *target))
    met = f"{sum(bounded)} of {len(bounded)}"
    return [*rows, Row(f"{form}, `BoundedGamma` at 1.01 times that", met, "all", all(bounded))]


def optimum_rows(seeds: range, jobs: int) -> Iterator[Row]:
    calls = (delayed(form_rows)(form, seeds) for form in reversed(FORMS))
    for rows in Parallel(jobs, return_as="generator")(calls):
        yield from rows


def delay_rows() -> Iterator[Row]:
    """The same half second of delay, sampled ever faster."""
    seconds = {}
    for samples in (10, 10, 100, 1000):  # the first run warms up
        plant = sh.examples.mass_spring(1, feedthrough=0).sample(0.5 / samples)
        seconds[samples] = sh.Structured(plant, delay=0.5).solve().time
    for samples in (100, 1000):
        ratio = seconds[samples] / seconds[samples // 10]
        text = f"{seconds[samples]:.1f} s, {ratio:.1f} times that of {samples // 10}"
        yield Row(f"a delay of {samples} samples", text)


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(200, 232), metavar=("FIRST", "END"))
    parser.add_argument(
        "--sections", nargs="+", choices=["optima", "delay"], default=["optima", "delay"]
    )
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    prepare()
    optima = partial(optimum_rows, range(*arguments.seeds), arguments.jobs)
    sections = {"optima": optima, "delay": delay_rows}
    met = [report(sections[name]()) for name in arguments.sections]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
