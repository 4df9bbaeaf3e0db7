"""What every requirement offers: a verdict for `assess`, and a term for the methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from sparsehinf._numerics.barrier import Evaluation, Slopes
from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.centralized import lqr_gain, through_y
from sparsehinf._numerics.system import Array, System
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.scaling import Scaling
from sparsehinf._request.case import Case, ClosedCase
from sparsehinf._request.loops import Loops

# Takes a closed case and a level, and returns None unless the term's value is below the level.
Barrier = Callable[[ClosedCase, float], Evaluation | None]
# A term counts as active at a stationary point while it is within this share of its limit.
ACTIVE = 0.1
# What a lazy barrier gives far from its limit, where it has no weight.
FAR: Evaluation = -math.inf, lambda: Slopes(np.zeros(()), 0.0, list)


class Verdict(NamedTuple):
    """Whether one condition holds; None without evidence. Its ``detail`` can take work.

    Where the condition is a limit on a value, ``ratio`` is that value over the limit.
    """

    name: str
    passed: bool | None
    detail: Callable[[], str]
    ratio: float = 0.0


class Claims(NamedTuple):
    """What others have found of a controller: its γ, and the worst under errors in its gains."""

    gamma: float = 0.0
    worst_gamma: float | None = None
    worst_specs: Array | None = None


class Posing(NamedTuple):
    """What a term is made from. ``joined`` adds the controller's and the delays' states to a plant.

    The controller has ``order`` states, which come before those of the delays.
    """

    plants: tuple[Plant, ...]
    joined: Callable[[System, Plant], System]
    order: int

    @property
    def period(self) -> float:
        """The unit of time in seconds, which is 1 in continuous time."""
        return self.plants[0]._period


class Lemma(NamedTuple):
    """A matrix inequality on a ``plant`` for a change of gain, which receives so many ``copies``.

    It says that the H∞ norm or the H2 norm is below 1, or only that the loop is stable.
    """

    kind: Literal["hinf", "h2", "stable"]
    plant: System
    copies: int = 1


class Term(ABC):
    """A requirement as the methods see it: in each case, a value that must stay below ``limit``.

    Subclasses are frozen dataclasses. Values are positive, except where the limit is 0.
    """

    # What the user calls it, for a method that must refuse it.
    name: str
    limit: float
    # Whether it says no more than that the loop is stable.
    is_implied = False
    # The decay rate that it demands of every pole, which guides the search for a start.
    decay = 0.0
    # Whether `lemmas` is written, without which the SDP methods refuse the term.
    has_inequality = False
    # Whether its lemmas scale with the level, so that the SDP methods can also minimise it.
    is_norm = False
    # Whether its value is differentiable.
    is_smooth = False
    # The work of its barrier on a small plant, as a multiple of γ's.
    effort = 1.0
    # What a value of 1 is in the user's units.
    unit = 1.0

    @property
    def parts(self) -> tuple["Term", ...]:
        """The terms of which this is the worst."""
        return (self,)

    @property
    def limited_parts(self) -> tuple["Term", ...]:
        """Those, each with the limit that this one's puts on it."""
        return (self,)

    @abstractmethod
    def value(self, case: Case, K: Array, budget: Budget, tol: float = 1e-10) -> float:
        """Return the exact value."""

    @abstractmethod
    def barrier(self, case: Case, K: Array) -> Barrier:
        """Return a smooth barrier for gains near K. Its slope by the level is by the logarithm."""

    @abstractmethod
    def scaled(self, scaling: Scaling) -> Self:
        """Return the term in working units."""

    def holds(self, case: Case, K: Array) -> bool:
        return self.is_implied or self.value(case, K, UNLIMITED) < self.limit

    def price(self, mu: float) -> float:
        """Return the weight of its barrier, where that of the objective's is ``mu``."""
        return mu

    def guesses(self, case: Case, decay: float, lower_bound: float, budget: Budget) -> list[Array]:
        """Return centralised gains that do well by it, and whose modes would beat ``decay``."""
        return through_y(case.system, lqr_gain(case.system, decay, budget))

    def screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        """Return a rough value for each of many stabilising gains."""
        return np.array([self.value(case, K, budget, 1e-2) for K in gains])

    def log_slope(self, case: Case, K: Array, budget: Budget) -> Array:
        """Differentiate the logarithm of the value by K."""
        value = self.value(case, K, budget)
        for room in (1e-6, 1e-3) if 0 < value < math.inf else ():
            found = self.barrier(case, K)(case.at(K), value * (1 + room))
            if found and (slopes := found[1]()).level:
                return case.multiplier * slopes.K / -slopes.level
        return 0 * K

    def as_norms(self, case: Case) -> list[Case] | None:
        """Return the cases whose highest weighted H∞ norm is its value, if it is of that kind."""
        return None

    def lazy_barrier(self, case: Case, K: Array) -> Barrier:
        """Return a barrier that may spare its work, and be `FAR`, far from the limit."""
        return self.barrier(case, K)

    def lemma_orders(self, states: int) -> list[int]:
        """Count the states of each of its lemmas, for a loop with so many."""
        return [states]

    def lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        """Return the inequalities that together say that the value is below a level."""
        raise NotImplementedError

    def active_gradients(self, case: Case, K: Array) -> Iterator[tuple[Array, float]]:
        """Yield the gradient by K and the slack, both relative, of each part near the limit."""
        if (slack := abs(self.value(case, K, UNLIMITED) / self.limit - 1)) < ACTIVE:
            yield self.log_slope(case, K, UNLIMITED), slack


class Requirement(ABC):
    """A hard limit, in the user's units. Defining a subclass is all that adds one."""

    name: ClassVar[str]
    kinds: ClassVar[dict[str, type["Requirement"]]] = {}

    def __init_subclass__(cls) -> None:
        cls.kinds[cls.name] = cls

    @abstractmethod
    def verdicts(self, loops: Loops, claims: Claims) -> Iterator[Verdict]:
        """Judge the true loops. A requirement that was left at its default yields nothing."""

    @abstractmethod
    def terms(self, posing: Posing) -> list[Term]:
        """Return what the methods are to keep."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return what a result shows and saves of it, under its ``name`` at least."""

    @classmethod
    @abstractmethod
    def read(cls, settings: Mapping[str, Any]) -> Self:
        """Undo `settings`."""


def at_most(name: str, small: float, large: float, where: str = "") -> Verdict:
    holds = bool(small <= large)
    relation = "<=" if holds else "exceeds"
    return Verdict(
        name,
        holds,
        lambda: f"{small:.9g} {relation} {large:.9g}{where}",
        small / large if large > 0 else 0.0,
    )
