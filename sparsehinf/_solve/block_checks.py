"""What a controller made of blocks cannot do, found before any work."""

import numpy as np

from sparsehinf._controllers.tunable import Draw, Tunable
from sparsehinf._controllers.wired import Bracketed
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller
from sparsehinf._request.request import Request

_DRAWS = 4


def refuse_unfit_blocks(request: Request) -> None:
    if (form := request.form).is_lone:
        return
    tunable, links, plant = request.tunable, request.link_rules, request.plants[0]
    is_shared = isinstance(tunable, Bracketed)
    why = (
        "its links share blocks: that needs one factor with a gain for each link, of size "
        f"{plant.ncon} x {plant.nmeas}, and every other factor diagonal"
        if is_shared
        else "none of its links has tuned gains of its own that can be zero"
    )
    asked = {
        "A sparse design": request.sparsity_weight * links.weights.any()
        and not tunable.structure.weights.any(),
        "pattern": is_shared and not links.pattern.all(),
        "max_gain": np.isfinite(links.limit).any() and not len(tunable.carried[0]),
    }
    for what in (what for what, is_asked in asked.items() if is_asked):
        remedy = "Use Structured" if what[0] == "A" else "Fix or limit the gains in the blocks"
        raise ValueError(
            f"{what} cannot act on the links of {form!r}, because {why}. {remedy}, or use a form "
            "such as controllers.gain() * controllers.lowpass()."
        )
    gains = _generic_gains(tunable, plant._typical_rate / plant._period)
    with np.errstate(all="ignore"):
        for each in request.plants:
            if not any(
                np.isfinite(tunable.augmented(each._system).close(K).A).all() for K in gains
            ):
                raise ValueError(
                    f"The block {form!r} and the direct term from u to y of {each.name!r} form an "
                    "algebraic loop that has no solution, whatever the parameters. Change the "
                    "block's fixed direct gain, or multiply it by controllers.lowpass()."
                )
        if np.ptp(request.delay):  # which the controller's own states must be able to take
            built = Controller.of(tunable.loop(gains[0]), tunable.period)
            built.trimmed().joined(plant._system, request.delay_model._replace(order=1))


def _generic_gains(tunable: Tunable, rate: float) -> list[Array]:
    draw, structure = (
        Draw(np.full(_DRAWS, rate), np.zeros(0), np.random.default_rng(0)),
        tunable.structure,
    )
    thetas = tunable.drawn(draw) * draw.rng.uniform(0.5, 1, len(structure))
    return [structure.gain(theta.clip(structure.lower, structure.upper)) for theta in thetas]
