"""How few links can do, and why."""

import warnings
from dataclasses import dataclass

import numpy as np

from sparsehinf._errors import SynthesisWarning
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.labels import Labels, abridged, counted
from sparsehinf._request.assessment import Assessment
from sparsehinf._search.counts import Counts

# Without exact=True, each side gets the work of so many tests of a small plant.
_WORK = 60
_MOST_SHOWN = 20


@dataclass(frozen=True, repr=False)
class CountProof:
    """Why no controller that meets the request has fewer than `bound` links or groups.

    Attributes
    ----------
    bound : int
    actuators, sensors : tuple of tuple of str
        Sets of labels. Every solution needs one from each set, since no controller does without.
    rank : int
        How many singular values of an open loop exceed its limit at one frequency, less those that
        free links can move. Each link moves at most one.
    reason : str
        Which of the three gives the bound.
    """

    bound: int
    actuators: tuple[Labels, ...]
    sensors: tuple[Labels, ...]
    rank: int
    reason: str

    def __repr__(self) -> str:
        lines = [f"The count is at least {self.bound}: {self.reason}."]
        for noun, sets in (("actuators", self.actuators), ("sensors", self.sensors)):
            lines += [f"Every solution needs one of these {noun}:"] * bool(sets)
            lines += [f"  {abridged(labels, 30)}" for labels in sets[:_MOST_SHOWN]]
            lines += [f"  ... and {len(sets) - _MOST_SHOWN} more sets"] * (len(sets) > _MOST_SHOWN)
        return "\n".join(lines)


def count_proof(loops: Assessment, count: int, cuts: Array | None) -> CountProof:
    """Use the ``cuts`` of an exact run, or else look for some."""
    pattern, plant = loops.controller.pattern, loops.plants[0]
    with computing():
        counts = Counts(loops.request, loops.objective, UNLIMITED)
        if cuts is not None:
            counts.adopt(cuts != 0, UNLIMITED)
        else:
            counts.search(pattern, _WORK, UNLIMITED)
        bounds = counts.bounds
        if max(bounds) > count and not loops.fault():
            warnings.warn(
                f"The bound of {max(bounds)} on the count is withdrawn, because this controller "
                f"meets the request with {count}. Give the plant in better scaled states.",
                SynthesisWarning,
                stacklevel=4,
            )
            return CountProof(0, (), (), 0, "round-off has misled the proof")
    u, y = (
        tuple(sorted((tuple(np.array(labels)[cut].tolist()) for cut in side.cuts), key=len))
        for side, labels in zip(
            counts.sides, (plant.control_labels, plant.measurement_labels), strict=True
        )
    )
    reasons = [
        *(
            f"it takes {counted(side.bound, noun)} to have one from each set below"
            for side, noun in zip(counts.sides, ("actuator", "sensor"), strict=True)
        ),
        f"at one frequency, feedback must lower {counted(counts.rank, 'singular value')}",
    ]
    reason = reasons[int(np.argmax(bounds))] if max(bounds) else "nothing more was proved"
    return CountProof(max(bounds), u, y, max(counts.rank, 0), reason)
