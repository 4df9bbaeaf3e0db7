"""Measure PI, PID and fixed-order designs, and designs for several cases.

The known optima come from an independent global search, and the orders are set against HIFOO's.
FOLDER holds the public plants. The exit code is 1 if a target is missed.
"""

import csv
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import control
import numpy as np
from common import Row, parser_for, prepare, print_header, print_row, report
from compleib import Library
from loop_judge import closed, swept
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf import controllers
from sparsehinf.examples import mass_spring, mass_spring_pattern


def two_masses(k: float) -> sh.Plant:
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
    G, C = np.outer([0, 0, 0, 1], [1, 0]), np.outer([1, 0], [0, 1, 0, 0])
    return sh.Plant.from_matrices(A, [0, 0, 1, 0], G, C, [0, 1], Cy=[0, 1, 0, 0], Dyd=[0, 0.1])


def known_optima(folder: Path) -> Iterator[tuple[str, float, float, sh.Structured]]:
    """Yield each case's name, its optimum, the seconds allowed, and the design."""
    s = control.tf("s")

    def mixed(G: control.LTI, W1: control.LTI, W2: float) -> sh.Plant:
        return sh.Plant(control.augw(G, W1, control.tf(W2, 1)), ncon=1, nmeas=1)

    lags = mixed(1 / (s + 1) ** 3, (0.5 * s + 0.3) / (s + 0.003), 0.05)
    motor = mixed(11.2 / (s * (s + 0.12)), (s / 1.5 + 20) / (s + 2e-7), 1)
    with np.load(folder / "wind_turbine.npz") as data:
        turbine = sh.Plant(control.ss(*(data[letter] for letter in "ABCD")), ncon=1, nmeas=1)
    for name, plant, form, optimum in [
        ("three lags", lags, controllers.pid(tau=0.1), 0.6728),
        ("wind turbine", turbine, controllers.pi(), 1.272),
        ("wind turbine", turbine, controllers.pid(), 1.158),
        ("motor", motor, controllers.pid(), 4.46),
        ("motor", motor, controllers.fixed_order(3), 4.46),
    ]:
        yield f"{name}, `{form}`", optimum, 10, sh.Structured(plant, controller=form)

    def chain(masses: int, **request: object) -> sh.Structured:
        plant = mass_spring(masses, feedthrough=0)
        return sh.Structured(plant, mass_spring_pattern(masses), **request)

    shared = controllers.gain(tied=np.kron([1, 2], np.eye(20)))
    yield "20 masses, two shared gains", 2.2379, 10, chain(20, controller=shared, max_gain=3)
    springs = [two_masses(k) for k in (0.5, 1, 2)]
    third = sh.Structured(springs, controller=controllers.fixed_order(3))
    yield "two masses, three springs, order 3", 6.123, 15, third
    yield "6 masses, any actuator lost", 4.559, 15, chain(6, failures="actuators", max_gain=3)
    yield "4 masses, a delay of 0.4", 3.593, 15, chain(4, delay=0.4)


def checked_norm(result: sh.Result) -> float:
    """Return the highest norm over the cases, by slycot or by a sweep under the true delay."""
    if delay := result.settings.get("delay"):
        return swept(result.plant, result.controller(), delay=delay)
    return max(norm(closed(case.plant, case.controller()))[0] for case in result.cases.values())


def optimum_rows(folder: Path) -> Iterator[Row]:
    for name, optimum, seconds, design in known_optima(folder):
        began = time.perf_counter()
        result = design.solve()
        spent, gamma = time.perf_counter() - began, max(result.gamma, checked_norm(result))
        found = f"γ = {gamma:.5g} in {spent:.1f} s, {result.status}"
        met = gamma <= 1.01 * optimum and spent <= seconds
        yield Row(name, found, f"{optimum} to 1%, {seconds} s", met)


def order_rows(folder: Path) -> list[Row]:
    with open(folder / "compleib/hifoo_orders.csv", newline="", encoding="utf-8") as file:
        table = list(csv.DictReader(file))
    library, found, ratios = Library(folder / "compleib", None, 10), {}, []
    print_header("plant", "order", "γ", "HIFOO's", "seconds", "status")
    for row in table:
        name, order, theirs = row["name"], int(row["order"]), float(row["best_up_to_order"])
        form = controllers.fixed_order(order)
        design = sh.Structured(library.plant(name), controller=form, gain_tolerance=0)
        result = design.solve(time_limit=10)
        gamma = found[name, order] = max(result.gamma, checked_norm(result))
        ratios.append(gamma / theirs)
        print_row(name, order, f"{gamma:.5g}", f"{theirs:.5g}", f"{result.time:.1f}", result.status)
    level, ahead = sum(r <= 1.01 for r in ratios), sum(r < 0.99 for r in ratios)
    worse = [name for name, order in found if found[name, order] > 1.000001 * found[name, 1]]
    return [
        Row("within 1% of HIFOO, or lower", f"{level} of {len(ratios)}", "30", level >= 30),
        Row("more than 1% lower", str(ahead), "8", ahead >= 8),
        Row("order 2 worse than order 1", ", ".join(worse) or "none", "none", not worse),
    ]


def main() -> int:
    sections = {"optima": optimum_rows, "orders": order_rows}
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    arguments = parser.parse_args()
    prepare()
    met = [report(sections[name](arguments.folder)) for name in arguments.sections]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
