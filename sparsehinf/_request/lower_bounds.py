"""The level that no controller beats in one case."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.lower_bound import direct_bound, lower_bound
from sparsehinf._numerics.system import Array
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.scaling import Scaling, equilibrate
from sparsehinf._request.scenarios import Scenario

# The points of a sweep share their plant, and so its lower bounds.
_KNOWN: WeakKeyDictionary[Plant, dict[bytes | None, float]] = WeakKeyDictionary()


def lower_bound_of(plant: Plant, lost: Array | None) -> float:
    known = _KNOWN.setdefault(plant, {})
    if (key := None if lost is None else lost.tobytes()) not in known:
        scaling = equilibrate(plant._system, for_proof=True)
        known[key] = lower_bound_without(scaling, lost, UNLIMITED)
    return known[key]


def has_own_bound(case: Scenario) -> bool:
    """A controller that is free to reroute misses only whole actuators and sensors."""
    return case.lost is None or bool(case.lost.all(0).any() or case.lost.all(1).any())


def lower_bound_without(scaling: Scaling, lost: Array | None, budget: Budget) -> float:
    """Return the plant's lower bound in the user's units, less whole actuators and sensors."""
    s = scaling.system
    if lost is not None:
        u, y = ~lost.all(1), ~lost.all(0, keepdims=True).T
        s = replace(s, B=s.B * u, D=s.D * u, Cy=s.Cy * y, Dyd=s.Dyd * y)
    return (lower_bound(s, budget) if scaling.sound else direct_bound(s)) * scaling.gamma
