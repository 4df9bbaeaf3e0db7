"""Evidence that takes long on a large plant, and may therefore wait until it is first used."""

import warnings
from collections.abc import Callable
from typing import Any

from sparsehinf._errors import SynthesisWarning
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.threads import computing
from sparsehinf._request.assessment import Assessment
from sparsehinf._request.lower_bounds import has_own_bound, lower_bound_of
from sparsehinf._solve.evidence import LATER, certificate, unrefuted
from sparsehinf._solve.posing import posed


def is_pending(result: Any, name: str) -> bool:
    return vars(result)[name] is LATER


def on_first_use(name: str, find: Callable[[Assessment, float], dict[str, Any]]) -> Any:
    """Make a field of a result that ``find`` fills in, with its fellows, from the loops and γ."""

    def read(result: Any) -> Any:
        if is_pending(result, name):
            with computing():
                vars(result).update(find(result._loops, result.gamma))
        return vars(result)[name]

    def write(result: Any, value: Any) -> None:
        vars(result)[name] = value

    return property(read, write)


def late_certificate(loops: Assessment, gamma: float) -> dict[str, Any]:
    loop, bound = loops.closed(loops.cases[0]), float(loops.request.bounds.max())
    P, level, shortfall = certificate(loop, gamma, bound, UNLIMITED)
    if shortfall:
        warnings.warn(shortfall.strip(), SynthesisWarning, stacklevel=3)
    if P is not None:
        P.setflags(write=False)
    return {"P": P, "certified_gamma": level}


def late_residual(loops: Assessment, gamma: float) -> dict[str, Any]:
    task = posed(loops.request, loops.request.tunable)
    K = task.to_scaled(task.gain(loops.controller))
    return {"kkt_residual": kkt_residual(task.problem.on_links_of(K), K)}


def late_lower_bound(loops: Assessment, gamma: float) -> dict[str, Any]:
    own = filter(has_own_bound, loops.cases)
    found = {case.name: lower_bound_of(loops.plants[case.position], case.lost) for case in own}
    name = max(found, key=found.__getitem__)
    return {"lower_bound": unrefuted(found[name], gamma), "lower_bound_case": name}
