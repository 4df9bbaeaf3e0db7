"""Measure controllers from blocks, the search of uncertain parameters, and the sampled loop.

The references are those of a global search or of a fine grid, and slycot checks each norm. The exit
code is 1 if a target is missed.
"""

import math
import sys
import time
from collections.abc import Iterator
from itertools import product

import control
import numpy as np
from common import Row, parser_for, prepare, report
from controllers import two_masses

# isort: split
from block_cases import elastic_arm, uncertain_chain, weighted
from loop_judge import closed, swept
from slycot_judge import decay, norm

import sparsehinf as sh
from sparsehinf import controllers as c

s, nan = control.tf("s"), math.nan
GRID = {1: 801, 2: 51, 3: 15}


def checked(plant: sh.Plant, controller: control.LTI) -> float:
    loop = closed(plant, controller := control.ss(controller))
    try:
        return norm(loop)[0] if decay(loop.A, loop.dt) > 0 else math.inf
    except ArithmeticError:  # slycot's QR iteration does not always converge
        return swept(plant, controller)


def structures() -> Iterator[tuple[str, sh.Plant, object, float]]:
    flexible = 1 / (s**2 + 0.1 * s + 0.1) * 64 / (s**2 + 0.16 * s + 64)
    plant = weighted(flexible, (s / 2**0.5 + 1) ** 2 / (s + 0.03) ** 2, 2e-3)
    yield "flexible mode, PID and notch", plant, c.pid() * c.notch(), 0.9074
    column = control.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
    form = c.gain(fixed=[[1, nan], [nan, -1]]) * c.block([[c.pi(), 0], [0, c.pi()]])
    plant = weighted(column, (s / 2 + 0.1) / (s + 1e-4), 0.02)
    yield "distillation, decoupler and PI loops", plant, form, 0.5386


def block_rows(seeds: int) -> Iterator[Row]:
    for name, plant, form, optimum in structures():
        design = sh.Structured(plant, controller=form, gain_tolerance=0)
        found = [design.solve(seed=seed) for seed in range(seeds)]
        gamma = max(checked(plant, result.controller()) for result in found)
        seconds = max(result.time for result in found)
        met = gamma <= 1.02 * optimum and seconds < 20
        yield Row(name, f"γ ≤ {gamma:.4f}, in {seconds:.1f} s", f"{optimum} + 2%, in 20 s", met)
        shares = [found[0].sample(dt).gamma / found[0].gamma for dt in (1e-3, 1e-4)]
        text = ", ".join(f"{share - 1:+.2%}" for share in shares)
        yield Row("… sampled at 1 ms and 0.1 ms", text, "3%", max(shares) < 1.03)
    washout = control.ss(s / (s + 0.1))
    for name, plant, gamma in [
        ("10 masses", sh.examples.mass_spring(10), 14),
        ("20 masses", sh.examples.mass_spring(20), 50),
        (
            "ring of 12 machines",
            sh.examples.swing(np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)).minimal(
                verbose=False
            ),
            None,
        ),
    ]:
        filters = control.append(
            control.ss([], [], [], np.eye(plant.nperf)), *[washout] * plant.nmeas
        )
        inside = sh.Plant(filters * plant.sys, ncon=plant.ncon, nmeas=plant.nmeas)
        gamma = gamma or 1.5 * sh.Structured(inside, max_gain=10).solve(restarts=0).gamma
        ours = sh.BoundedGamma(plant, gamma, controller=c.gain() * washout).solve().nnz
        static = sh.BoundedGamma(inside, gamma).solve().nnz
        yield Row(
            f"{name}, `gain() * washout`", f"{ours} links", f"{static} + 1", ours <= static + 1
        )


def arm_rows(seeds: int) -> Iterator[Row]:
    found = []
    for joints, seed in product((2, 3, 4), range(8)):
        design = sh.Structured(
            elastic_arm(joints, seed), np.eye(joints), controller=c.pid(), gain_tolerance=0
        )
        try:
            found.append(design.solve(restarts=0, tol=0.01).gamma < math.inf)
        except sh.SynthesisError:
            found.append(False)
    yield Row("elastic arms that a diagonal PID stabilises", f"{sum(found)} of {len(found)}")


def search_rows(seeds: int) -> Iterator[Row]:
    plant = sh.Plant.uncertain(two_masses, k=(0.5, 2))
    result = sh.Structured(plant, controller=c.fixed_order(3), gain_tolerance=0).solve()
    worst = max(checked(two_masses(k), result.controller()) for k in np.linspace(0.5, 2, 601))
    text = f"γ = {result.gamma:.4f}, {worst:.4f} on a grid, in {result.time:.0f} s"
    yield Row("two masses, any spring, order 3", text, "6.123 + 3%", worst <= 1.03 * 6.123)
    for count, points in GRID.items():
        shares, inside = [], 0
        for seed in range(10 * seeds):
            build, ranges, K = uncertain_chain(seed, count)
            result = sh.evaluate(sh.Plant.uncertain(build, **ranges), K, gain_tolerance=0)
            grid = product(*(np.linspace(*ends, points) for ends in ranges.values()))
            worst = max(checked(build(**dict(zip(ranges, x, strict=True))), K) for x in grid)
            shares.append(1.0 if result.gamma == math.inf else result.gamma / worst)
            inside += any(v not in ranges[name] for name, v in result.worst_values.items())
        text = f"at least {min(shares):.5f} of the grid's; {inside} of {len(shares)} off a vertex"
        yield Row(f"search, {count} parameters", text, "0.999", min(shares) >= 0.999)
    for count in (1, 2, 3, 6, 9, 12):
        calls, began = [], time.perf_counter()
        for seed in range(3):
            build, ranges, K = uncertain_chain(seed, count)

            def counted(build=build, calls=calls, **values: float) -> sh.Plant:
                calls.append(values)
                return build(**values)

            sh.evaluate(sh.Plant.uncertain(counted, **ranges), K, gain_tolerance=0)
        seconds = (time.perf_counter() - began) / 3
        yield Row(f"cost, {count} parameters", f"{len(calls) // 3} plants, {seconds:.1f} s")


def main() -> int:
    sections = {"blocks": block_rows, "arms": arm_rows, "search": search_rows}
    parser = parser_for(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    arguments = parser.parse_args()
    prepare()
    met = [report(sections[name](arguments.seeds)) for name in arguments.sections]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
