"""Measure designs for single weighted loops against a global search, and what a long delay costs.

The loops are seeded. They have time scales and gains over four decades, resonances, and unstable
poles and zeros. The exit code is 1 if a target is missed.
"""

import math
import statistics
import sys
import time
from collections.abc import Iterator

import numpy as np
from common import Row, parser_for, prepare, report
from global_search import FORMS, best_controller, controller_form
from graded_cases import weighted
from loop_judge import closed
from slycot_judge import norm

import sparsehinf as sh


def reached(design: sh.Synthesizer, **options: int) -> tuple[float, float]:
    """Return slycot's norm for a design, or inf if it fails, and the seconds that it took."""
    began = time.perf_counter()
    try:
        result = design.solve(**options)
    except sh.SynthesisError:
        return math.inf, time.perf_counter() - began
    return norm(closed(result.plant, result.controller()))[0], result.time


def optimum_rows(seeds: range) -> Iterator[Row]:
    for form in FORMS:
        runs: dict[str, list[tuple[float, float]]] = {"default": [], "`restarts=0`": []}
        bounded = []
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
            yield Row(f"{form}, {name}", text, *target)
        met = f"{sum(bounded)} of {len(bounded)}"
        yield Row(f"{form}, `BoundedGamma` at 1.01 times that", met, "all", all(bounded))


def delay_rows() -> Iterator[Row]:
    """The same half second of delay, sampled ever faster."""
    seconds = {}
    for samples in (10, 10, 100, 1000):  # the first run warms up
        plant = sh.examples.mass_spring(1, feedthrough=0).sample(0.5 / samples)
        seconds[samples] = sh.Structured(plant, delay=0.5).solve().time
    for samples in (100, 1000):
        text = f"{seconds[samples]:.1f} s, {seconds[samples] / seconds[10]:.1f} times that of 10"
        limit = samples // 10
        yield Row(
            f"a delay of {samples} samples",
            text,
            str(limit),
            seconds[samples] <= limit * seconds[10],
        )


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(200, 232), metavar=("FIRST", "END"))
    parser.add_argument(
        "--sections", nargs="+", choices=["optima", "delay"], default=["optima", "delay"]
    )
    arguments = parser.parse_args()
    prepare()
    sections = {"optima": lambda: optimum_rows(range(*arguments.seeds)), "delay": delay_rows}
    met = [report(sections[name]()) for name in arguments.sections]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
