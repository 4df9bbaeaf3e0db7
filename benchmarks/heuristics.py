"""Remove each heuristic in turn, and measure what the designs lose.

A design's score is its number of links, or else its objective. Times are the processor's, as a
ratio to those with every heuristic in place. FOLDER holds the public plants.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from unittest.mock import patch

import control
import numpy as np
from common import parser_for, prepare, print_header, print_row
from compleib import OFFSET, Library
from family_plants import FAMILIES, MORE_FAMILIES, instance
from global_search import controller_form
from graded_cases import Weighted, weighted
from grids import read_grid, read_network
from joblib import Parallel, delayed

import sparsehinf as sh
from sparsehinf import examples


def nothing(*_: object, **__: object) -> None:
    return None


def no_trials(*_: object) -> Iterator[None]:
    return iter(())


def unchecked(moves: object, incumbent: object, x: object) -> Iterator[None]:
    yield from ()
    return x


# For each suite, what to replace, below `sparsehinf`, to do without each heuristic.
SEARCH = {
    "exchanges": ("_search.search.exchange", no_trials),
    "further rounds": ("_search.search._PRICES", (1.2,)),
    "dropping links in thirds": ("_search.moves.Moves.without_many", nothing),
    "dropping spare links in batches": ("_search.moves.Moves.without_spare", nothing),
    "steps on the excess": ("_search.prune._FAR", 2),
    "taking links back": ("_search.moves._MOST_RETURNS", 0),
    "stabilising after a loss": ("_search.moves.Moves._stabilised", nothing),
    "choosing again on a finer grid": ("_search.moves.same_grids", lambda *_: True),
    "exact norms while pruning": ("_search.prune._checked_if_due", unchecked),
    "truncating first": ("_search.search.truncated", lambda sampler, x: x),
}
DESCENT = {
    "Newton's method at the end": ("_methods.direct.direct.is_small", nothing),
    "going on past a stall": ("_methods.direct.direct.clearly_better", nothing),
    "the guessed Hessian": ("_methods.direct.hessian._DOUBT", 1e3),
    "keeping the curvature": ("_numerics.curvature.Curvature.on", lambda c, g: c.guessed(g)),
}
STARTS = {
    "the simpler form first": ("_solve.lead_up._lead_up", nothing),
    "drawing loop shapes": ("_solve.shaping._families", no_trials),
    "differential evolution": ("_solve.shaping._GENERATIONS", 0),
    "Newton's method on the finalists": ("_solve.shaping.is_small", nothing),
}
ILMI = {
    "momentum": ("_methods.ilmi.ilmi._MOMENTUM", 0.0),
    "fresh Lyapunov matrices": ("_methods.ilmi.ilmi._State._close_slack", nothing),
    "restarting": ("_methods.ilmi.stopping.Trend.restart_may_pay", nothing),
    "leaving out zero links": ("_methods.ilmi.ilmi._PROMISING", -1.0),
    "adapting the weight": ("_methods.ilmi.lyapunov.Frame.next_weight", lambda f, *_: f.S),
}
Job = Callable[[], float]


def links(plant: sh.Plant, bound: float, seed: int = 0, **request: object) -> float:
    return sh.BoundedGamma(plant, bound, **request).solve(seed=seed).nnz


def objective(design: sh.Synthesizer, **options: object) -> float:
    return design.solve(restarts=0, **options).history[-1].objective + OFFSET


def families(folder: Path) -> Iterator[Job]:
    for name in FAMILIES | MORE_FAMILIES:
        for seed, states in enumerate((12, 18, 30), 10):
            yield partial(links, *instance(name, states, seed))
    yield from (partial(links, examples.mass_spring(20), 5, seed) for seed in range(3))
    yield partial(links, examples.mass_spring(4), 6, failures="actuators")
    yield partial(links, examples.mass_spring(6), 4, decay_rate=0.2)
    yield partial(links, *instance("unstable", 12, 20), groups="columns")


def large(folder: Path) -> Iterator[Job]:
    yield partial(links, examples.mass_spring(100), 5)
    yield partial(links, *instance("swing", 200, 11))
    yield partial(links, *instance("platoon", 120, 11))
    yield partial(links, read_network(folder / "networks/ieee118.npz"), 2)
    yield partial(links, read_grid(folder / "grids/new_england_39.npz")[0], 1.5)


def single_loops(folder: Path) -> Iterator[Job]:
    for seed in range(400, 448):
        loop = weighted(seed)
        form = controller_form(["pi", "pid", "order 1", "order 2", "pid(tau)"][seed % 5], loop)
        yield partial(objective, sh.Structured(loop.plant, controller=form, gain_tolerance=0))


def compleib(folder: Path, most_states: int) -> list[sh.Synthesizer]:
    library = Library(folder / "compleib", None, math.inf)
    plants = (plant for plant in map(library.plant, library.names) if plant.nstates <= most_states)
    return [sh.Structured(plant, gain_tolerance=0) for plant in plants]


def by_descent(folder: Path) -> Iterator[Job]:
    chains = (sh.SparsityPromoting(examples.mass_spring(n), 0.1, refine=False) for n in (10, 20))
    motors = (
        Weighted(11.2 / ((s + pole) * (s + 0.12)), (s / 1.5 + 20) / (s + 2e-7), 1).plant
        for s, pole in product([control.tf("s")], (0, 1e-5, 1e-3))
    )
    designs = *compleib(folder, 60), *chains, *map(sh.Structured, motors)
    yield from (partial(objective, design) for design in designs)
    yield from single_loops(folder)


def by_ilmi(folder: Path) -> Iterator[Job]:
    designs = [
        *(sh.BoundedGamma(*instance(name, 8, 10), refine=False) for name in FAMILIES),
        sh.BoundedGamma(examples.mass_spring(20), 5, refine=False),
        sh.SparsityPromoting(examples.mass_spring(5), 0.1, refine=False),
        sh.Structured(examples.water_network(), examples.water_network_pattern()),
        *compleib(folder, 7),
    ]
    return (partial(objective, design, method="ilmi", max_iter=200) for design in designs)


SUITES = {
    "families": (families, SEARCH),
    "large": (large, SEARCH),
    "descent": (by_descent, DESCENT),
    "starts": (single_loops, STARTS),
    "ilmi": (by_ilmi, ILMI),
}


def measure(suite: str, heuristic: str | None, folder: Path) -> tuple[np.ndarray, float]:
    """Return each design's score, which is inf if it fails, and the seconds for them all."""
    prepare()
    jobs, removals = SUITES[suite]
    scores, todo, began = [], list(jobs(folder)), time.process_time()
    target, replacement = removals.get(heuristic, (None, None))
    with patch(f"sparsehinf.{target}", replacement) if target else nullcontext():
        for job in todo:
            try:
                scores.append(job())
            except sh.SynthesisError:
                scores.append(math.inf)
    return np.array(scores), time.process_time() - began


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for suite in arguments.suites:
        names = [None, *SUITES[suite][1]]
        calls = (delayed(measure)(suite, name, arguments.folder) for name in names)
        outcomes = Parallel(arguments.jobs, return_as="generator")(calls)
        whole, seconds = next(outcomes)
        print_header(f"{len(whole)} of {suite}, without", "worse", "better", "mean score", "time")
        for name, (scores, spent) in zip(names[1:], outcomes, strict=True):
            both = np.isfinite(scores) & np.isfinite(whole)
            mean = np.exp(np.log(scores[both] / whole[both]).mean())
            worse, better = (scores > 1.01 * whole).sum(), (scores < whole / 1.01).sum()
            print_row(name, worse, better, f"{mean:.3f}", f"{spent / seconds:.2f}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
