"""Measure four linearised power grids, and the structured examples.

FOLDER holds pst_ne.npz, pst_14.npz, pst_48.npz and new_england_39.npz. A link is an ordered pair
of machines, one of which reads a state of the other. The exit code is 1 if a target is missed.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import (
    Attempt,
    Row,
    agree,
    attempt,
    data_folder,
    parser_for,
    prepare,
    report,
    rescaled,
)
from family_plants import second_order

import sparsehinf as sh

LOCAL_TARGETS = {"pst_ne": 1.022, "pst_14": 1.162}
SPARSE_GRIDS = ("new_england_39", "pst_48")
BOUND = 1.5


def read_grid(path: Path) -> tuple[sh.Plant, np.ndarray]:
    """Return the plant, and the pattern in which each machine reads its own states."""
    with np.load(path) as data:
        A, Q, R = data["A"], data["Q"], data["R"]
        if "K_mask" in data:
            return sh.Plant.from_lq(A, data["B"], Q, R), data["K_mask"] != 0
        plant = sh.Plant.from_lq(A, data["B2"], Q, R, G=data["B1"])
    # New England: seven states, then eight to a generator; the last four have no control.
    owners = (np.arange(plant.nstates) + 1) // 8
    return plant, np.arange(plant.ncon)[:, None] == owners


def read_network(path: Path) -> sh.Plant:
    """Return the swing equations of a transmission network, Kron-reduced to its machines."""
    with np.load(path) as data:
        L = np.zeros((int(data["n_bus"]),) * 2)
        np.subtract.at(L, tuple(data["edges"].T), data["susceptance"])
        machines = np.unique(data["gen_bus"])
        M = np.maximum(np.bincount(data["gen_bus"], data["gen_pmax_mw"])[machines], 100) / 4000
    L = L + L.T
    L -= np.diag(L.sum(axis=1))
    loads = np.setdiff1d(np.arange(len(L)), machines)
    across = L[np.ix_(loads, machines)]
    L = L[np.ix_(machines, machines)] - across.T @ np.linalg.solve(L[np.ix_(loads, loads)], across)
    return second_order(M, 0.5 * M, L, effort=1)


def links_between_machines(K: np.ndarray, local: np.ndarray) -> int:
    """Controls with equal rows of the local pattern are one machine's, and so for states."""
    readers = np.unique(local, axis=0, return_inverse=True)[1].ravel()
    owners = np.unique(local, axis=1, return_inverse=True)[1].ravel()
    return len({(readers[i], owners[j]) for i, j in np.argwhere((K != 0) & ~local)})


def describe(run: Attempt, local: np.ndarray | None = None) -> str:
    effort = f"{run.seconds:.1f} s, {run.note}"
    if run.result is None:
        return effort
    K = run.result.K
    links = "" if local is None else f"{links_between_machines(K, local)} links between machines, "
    return (
        f"γ = {run.gamma:.5f}, {run.nnz} of {K.size} gains nonzero, {links}"
        f"largest gain {run.result.largest_gain:.3g}, {effort}"
    )


def local_rows(path: Path, time_limit: float, rescale: bool) -> Iterator[Row]:
    (plant, local), target = read_grid(path), LOCAL_TARGETS[path.stem]
    run = attempt(sh.Structured(plant, local).solve, time_limit=time_limit)
    yield Row(f"`{path.stem}`, local gains", describe(run), f"γ ≤ {target}", run.gamma <= target)
    if rescale:
        other = attempt(sh.Structured(rescaled(plant)[0], local).solve, time_limit=time_limit)
        met = other.result is not None and agree(run.gamma, other.gamma)
        yield Row("… in other units", describe(other), "the same γ within 1%", met)


def sparse_rows(path: Path, time_limit: float | None) -> Iterator[Row]:
    plant, local = read_grid(path)
    run = attempt(sh.BoundedGamma(plant, BOUND).solve, time_limit=time_limit)
    level = np.inf if run.result is None else run.result.certified_gamma
    found = f"{describe(run, local)}, certified at {level:.5f}"
    yield Row(f"`{path.stem}`, γ ≤ {BOUND}", found, "a certified design", level <= 1.001 * BOUND)


def example_rows() -> Iterator[Row]:
    design = sh.Structured(sh.examples.mass_spring(20), sh.examples.mass_spring_pattern(20))
    run = attempt(design.solve)
    found = f"γ = {run.gamma:.5f} in {run.seconds:.1f} s, {run.note}"
    yield Row("20 masses, each reading its own states", found, "≤ 2.001", run.gamma <= 2.001)
    design = sh.Structured(sh.examples.water_network(), sh.examples.water_network_pattern())
    run = attempt(design.solve)
    largest = float("inf") if run.result is None else run.result.largest_gain
    found = f"γ = {run.gamma:.5f}, largest gain {largest:,.0f}, in {run.seconds:.1f} s, {run.note}"
    yield Row("water network", found, "≤ 1.786, gain < 1e4", run.gamma <= 1.786 and largest < 1e4)
    plant = sh.examples.mass_spring(10, feedthrough=0, dt=0.01)
    run = attempt(sh.Structured(plant, sh.examples.mass_spring_pattern(10)).solve)
    yield Row("10 masses sampled at 0.01 s", describe(run), "γ ≤ 2.002", run.gamma <= 2.002)


def main() -> int:
    parser = parser_for(__doc__)
    names = ["examples", *LOCAL_TARGETS, *SPARSE_GRIDS]
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--time-limit", type=float, help="default: 120 s if local, else none")
    parser.add_argument("--rescaled", action="store_true", help="repeat local ones in other units")
    arguments = parser.parse_args()
    prepare()
    folder, limit = data_folder(arguments.folder, "grids"), arguments.time_limit

    def rows() -> Iterator[Row]:
        for name in arguments.cases:
            if name in LOCAL_TARGETS:
                yield from local_rows(folder / f"{name}.npz", limit or 120, arguments.rescaled)
            elif name in SPARSE_GRIDS:
                yield from sparse_rows(folder / f"{name}.npz", limit)
            else:
                yield from example_rows()

    return int(not report(rows()))


if __name__ == "__main__":
    sys.exit(main())
