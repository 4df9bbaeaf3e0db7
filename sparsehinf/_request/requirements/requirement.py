"""What every requirement offers: a verdict for `assess`, and a term for the methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sparsehinf._numerics.barrier import Evaluation, Slopes
from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.centralized import lqr_gain
from sparsehinf._numerics.system import Array, System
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
    """Whether one condition holds; None without evidence. Its ``detail`` can take work."""

    name: str
    passed: bool | None
    detail: Callable[[], str]


class Claims(NamedTuple):
    """What others have found of a controller: its γ, and the highest under errors in its gains."""

    gamma: float = 0.0
    worst_gamma: float | None = None


class Term(ABC):
    """A requirement as the methods see it: in each case, a value that must stay below ``limit``.

    Subclasses are frozen dataclasses. Values are positive, except those of terms on the poles.
    """

    # What the user calls it, for a method that must refuse it.
    name: str
    limit: float
    # Whether it says no more than that the loop is stable.
    is_implied = False
    # The decay rate that it demands of every pole, which guides the search for a start.
    decay = 0.0
    # Whether `as_stability` is written, without which the SDP methods refuse the term.
    has_inequality = False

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

    def state_feedbacks(
        self, case: Case, decay: float, lower_bound: float, budget: Budget
    ) -> list[Array]:
        """Return gains on all states that do well by it, and whose modes beat ``decay``."""
        return [K for K in [lqr_gain(case.system, decay, budget)] if K is not None]

    def lazy_barrier(self, case: Case, K: Array) -> Barrier:
        """Return a barrier that may spare its work, and be `FAR`, far from the limit."""
        return self.barrier(case, K)

    def as_stability(self, case: Case, K: Array) -> System:
        """Return a plant for a change of gain, which is stable exactly when the term holds."""
        raise NotImplementedError

    def active_gradients(self, case: Case, K: Array) -> Iterator[tuple[Array, float]]:
        """Yield the gradient by K and the slack, both relative, of each part near the limit."""
        value = self.value(case, K, UNLIMITED)
        if (slack := abs(value / self.limit - 1)) < ACTIVE:
            found = self.barrier(case, K)(case.at(K), value * (1 + 1e-6))
            if found and (slopes := found[1]()).level:
                yield case.multiplier * slopes.K / -slopes.level, slack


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
    def term(self, period: float) -> Term:
        """Return its term. The unit of time is ``period``, which is 1 in continuous time."""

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
    return Verdict(name, holds, lambda: f"{small:.9g} {relation} {large:.9g}{where}")
