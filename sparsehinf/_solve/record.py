"""One step of a run."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.sparse import issparse

from sparsehinf._numerics.resolvent import compact
from sparsehinf._numerics.system import Array
from sparsehinf._plants.frozen import Rebuilt, frozen_copy
from sparsehinf._plants.labels import seconds


def _stored(name: str) -> Any:
    """A gain that is stored sparsely if it is large and sparse, and is always read as an array."""

    def read(record: "Record") -> Array:
        M = vars(record)[name]
        return frozen_copy(M.toarray()) if issparse(M) else M

    def write(record: "Record", M: Array) -> None:
        vars(record)[name] = M if issparse(M) else compact(frozen_copy(M))

    return property(read, write)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record(Rebuilt):
    """One iterate of a run.

    Attributes
    ----------
    iteration : int
        0 is the start.
    phase : str
        What produced the iterate, such as "start", "ilmi", "direct", "prune" or "polish".
    gamma : float
        The H∞ norm of the closed loop under `K`, in the worst case; inf if unstable.
    l1 : float
        The sum of the sizes of the entries of `K`.
    nnz : int
        The number of links, which for a static gain are the nonzeros of `K`.
    objective : float
        The value that the run minimises.
    step_K : float
        The size of the change in K that led here; nan where there is none.
    step_P : float
        The same for P.
    time : float
        Seconds since the run began.
    K : ndarray
        The controller, as in `Result`. It is read-only.
    """

    iteration: int
    phase: str
    gamma: float
    l1: float
    nnz: int
    objective: float
    step_K: float = math.nan
    step_P: float = math.nan
    time: float
    K: Array

    def __post_init__(self) -> None:
        vars(self).update({name: kind(getattr(self, name)) for name, kind in COLUMNS.items()})

    def __repr__(self) -> str:
        return (
            f"<Record {self.iteration} ({self.phase}): gamma={self.gamma:.6g}, "
            f"l1={self.l1:.6g}, nnz={self.nnz}, time={seconds(self.time)}>"
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Entry(Record):
    """A record with what its run needs: the problem's gain, and what the bound applies to."""

    gain: Array
    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.array_equal(self.gain, self.K):
            vars(self)["gain"] = vars(self)["K"]


Record.K, Entry.gain = _stored("K"), _stored("gain")

# Every field of a record except K, with its type.
COLUMNS: dict[str, Any] = {field.name: field.type for field in fields(Record) if field.name != "K"}
