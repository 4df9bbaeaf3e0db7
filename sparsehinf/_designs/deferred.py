"""Evidence that is dear on a large plant, and may therefore wait until it is first used."""

import enum
import warnings
from collections.abc import Callable
from typing import Any

from sparsehinf._designs.loops import Loops, has_own_floor
from sparsehinf._designs.workers import computing
from sparsehinf._errors import SynthesisWarning
from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.certificate import certify, storage
from sparsehinf._numerics.system import Array, Loop

_NORMAL_SLACK = 1e-3


class _Pending(enum.Enum):
    LATER = enum.auto()


# Stands in a field of a result. Unlike a plain object, it is still itself after pickling.
LATER: Any = _Pending.LATER


def is_pending(result: Any, name: str) -> bool:
    return vars(result)[name] is LATER


def on_first_use(name: str, find: Callable[[Loops, float], dict[str, Any]]) -> Any:
    """Make a field of a result that ``find`` fills in, with its fellows, from the loops and γ."""

    def read(result: Any) -> Any:
        if is_pending(result, name):
            with computing():
                vars(result).update(find(result._loops, result.gamma))
        return vars(result)[name]

    def write(result: Any, value: Any) -> None:
        vars(result)[name] = value

    return property(read, write)


def certificate(
    loop: Loop, gamma: float, bound: float, budget: Budget
) -> tuple[Array | None, float, str]:
    """Return P, the level that it proves, and a sentence if it falls short."""
    # Where the bound that was asked for is near, a proof of that very bound is worth most.
    P = storage(loop, bound, budget) if gamma < bound < gamma * (1 + _NORMAL_SLACK) else None
    P, level = certify(loop, gamma, budget) if P is None else (P, bound)
    if not level > gamma * (1 + _NORMAL_SLACK):
        return P, level, ""
    how_far = "for this loop" if P is None else f"below gamma = {level:.6g}"
    return P, level, f" Floating point allows no certificate P {how_far}."


def late_certificate(loops: Loops, gamma: float) -> dict[str, Any]:
    loop, bound = loops.closed(loops.cases[0]), float(loops.bounds.max())
    P, level, shortfall = certificate(loop, gamma, bound, UNLIMITED)
    if shortfall:
        warnings.warn(shortfall.strip(), SynthesisWarning, stacklevel=3)
    if P is not None:
        P.setflags(write=False)
    return {"P": P, "certified_gamma": level}


def unrefuted(floor: float, gamma: float) -> float:
    """Return a lower bound, unless a norm that was reached refutes it. Then it proves nothing."""
    if floor <= gamma:
        return floor
    warnings.warn(
        f"The lower bound {floor:.9g} is withdrawn, because this controller reaches {gamma:.9g}. "
        "Round-off has misled one of the two, so check gamma with verify(), and give the plant "
        "in better scaled states.",
        SynthesisWarning,
        stacklevel=3,
    )
    return 0.0


def late_floor(loops: Loops, gamma: float) -> dict[str, Any]:
    floors = {case.name: loops.floor(case) for case in loops.cases if has_own_floor(case)}
    name = max(floors, key=floors.__getitem__)
    return {"lower_bound": unrefuted(floors[name], gamma), "lower_bound_case": name}
