"""Measure and plot time against size for each method, on the chain with γ ≤ 5.

A method stops at the first size that it does not finish in the time allowed. A hollow marker is a
run that ended before it converged. The exit code is 1 if a result fails the independent check.
"""

import sys
from pathlib import Path

from common import Attempt, attempt, parser_for, prepare, print_header, print_row
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

import sparsehinf as sh

BOUND = 5.0
MASSES = [2, 3, 5, 7, 10, 14, 20, 30, 50, 70, 100, 140, 200]
METHODS = ["classic", "ilmi", "direct", "default"]

Curve = dict[int, Attempt]  # by the number of states


def measure(method: str, sizes: list[int], seconds: float) -> Curve:
    curve = {}
    options = {} if method == "default" else {"method": method}
    for masses in sizes:
        design = sh.BoundedGamma(sh.examples.mass_spring(masses), BOUND, refine=not options)
        run = curve[2 * masses] = attempt(design.solve, time_limit=seconds, **options)
        result = run.result
        found = ["", ""] if result is None else [len(result.history) - 1, f"{result.l1:.4f}"]
        print_row(method, 2 * masses, f"{run.seconds:.2f}", *found, run.nnz, run.note)
        if result is None or result.status == sh.Status.TIME_LIMIT:
            break
    return curve


def plot(curves: dict[str, Curve], path: Path) -> None:
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    axes = figure.subplots()
    for (method, curve), marker in zip(curves.items(), "s^oD", strict=False):
        times = {states: run.seconds for states, run in curve.items()}
        label = "default (refined)" if method == "default" else f"{method} (ℓ1 only)"
        (line,) = axes.loglog(list(times), list(times.values()), marker=marker, label=label)
        for states, run in curve.items():
            if run.result is None or run.result.status != sh.Status.CONVERGED:
                axes.plot(states, run.seconds, marker, color=line.get_color(), mfc="white")
    axes.plot([], [], "o", color="grey", mfc="white", label="stopped before converging")
    axes.set(xlabel="states", ylabel="seconds", title="Mass-spring chain, γ ≤ 5")
    axes.set_xticks(sorted({states for curve in curves.values() for states in curve}))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--masses", nargs="+", type=int, default=MASSES)
    parser.add_argument("--seconds", type=float, default=30, help="the time allowed for a run")
    parser.add_argument("--out", type=Path, default=Path("time-against-size.png"))
    arguments = parser.parse_args()
    prepare()
    sh.BoundedGamma(sh.examples.mass_spring(2), BOUND).solve()  # the first call pays for imports
    print_header("method", "states", "seconds", "steps", "‖K‖₁", "nonzeros", "status")
    curves = {
        name: measure(name, arguments.masses, arguments.seconds) for name in arguments.methods
    }
    plot(curves, arguments.out)
    runs = [run for curve in curves.values() for run in curve.values()]
    return int(any(run.result is None and run.error is None for run in runs))


if __name__ == "__main__":
    sys.exit(main())
