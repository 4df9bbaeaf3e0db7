"""What a result shows of its uncertain parameters."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.system import Array
from sparsehinf._plants.ranges import Point, Ranged
from sparsehinf._request.assessment import Assessment
from sparsehinf._request.worst_members import Members

_ON_A_LINE, _ON_A_SIDE = 151, 31


def worst_point(loops: Assessment) -> tuple[int, Point]:
    """Return the uncertain plant that has the highest γ, by its position, and its values there."""
    request = loops.request
    positions = [loops.cases[k].position for k in np.argsort(-loops.gammas, kind="stable")]
    worst = next((k for k in positions if request.plants[k]._point), 0)
    return request.origin_of(worst), request.plants[worst]._point


def gamma_map(
    loops: Assessment, names: Sequence[str]
) -> tuple[list[Ranged], list[Array], Array, Point, float]:
    """Return the arguments of the plot: γ on a grid through the worst case."""
    position, worst = worst_point(loops)
    if position not in loops.request.uncertain:
        raise ValueError(
            "This result has no uncertain plant to build, which a saved one never has. Measure its "
            "controller with evaluate(Plant.uncertain(build, ...), result), and plot that."
        )
    known = {each.name: k for k, each in enumerate(worst) if each.low < each.high}
    chosen = list(names or known)
    if not 0 < len(set(chosen)) == len(chosen) < 3 or not known.keys() >= set(chosen):
        raise ValueError(f"Name one or two of the uncertain parameters: {', '.join(known)}.")
    axes, x = [known[name] for name in chosen], np.array([each.share for each in worst])
    even = np.linspace(0, 1, _ON_A_LINE if len(axes) == 1 else _ON_A_SIDE)
    shares = [np.union1d(even, x[k].round(9)) for k in axes]
    members = Members(loops.request, position, loops.controller, None, UNLIMITED)
    gammas = []
    for own in product(*shares):
        x[axes] = own
        gammas.append(members.at(x).gamma)
    grids = [
        np.array([worst[k].at(s).value for s in own]) for k, own in zip(axes, shares, strict=True)
    ]
    held = tuple(each for k, each in enumerate(worst) if k not in axes)
    table = np.reshape(gammas, [len(own) for own in shares])
    return [worst[k] for k in axes], grids, table, held, loops.request.bounds[position]
