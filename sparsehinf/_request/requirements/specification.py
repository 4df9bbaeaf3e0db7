"""What the kinds of specification share: signals, the plants they apply to, measures and text."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array, System
from sparsehinf._numerics.threads import computing
from sparsehinf._plants import labels
from sparsehinf._plants.inputs import as_count, as_number
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.scaling import Scaling, aligned
from sparsehinf._request.case import Case, ClosedCase
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import FAR, Barrier, Lemma, Posing, Term
from sparsehinf._request.scenarios import Scenario

Signals = tuple[str | int, ...] | None


class Measure(NamedTuple):
    """A quantity of a loop, and its limit. The ``ratio`` is at most 1 where the limit is met.

    Without a limit, the ratio is what an objective minimises. ``is_least`` marks a lower limit.
    Given a ``yardstick``, the default errors in the gains are judged by the value over that.
    """

    name: str
    limit: float | None
    value: float
    ratio: float
    where: str = ""
    is_least: bool = False
    yardstick: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spec(ABC):
    """A specification, from `sparsehinf.specs`. It is immutable, and prints as it was written."""

    on: tuple[int, ...] | None = None

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Spec"]]] = {}
    # The arguments of which a hard limit needs one.
    limits: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls.kinds[cls.kind] = cls

    def __post_init__(self) -> None:
        if self.on is not None:
            several = labels.as_list(self.on, "on") if np.iterable(self.on) else [self.on]
            vars(self)["on"] = tuple(as_count(each, "Each index in on") for each in several)
            if not self.on:
                raise ValueError(
                    "on is empty. Give the indices of plants, or leave it out for all."
                )

    def _check_numbers(self, *names: str, positive: bool = True) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = as_number(value, name, positive=positive)

    @property
    def has_limit(self) -> bool:
        return any(getattr(self, name) is not None for name in self.limits)

    @property
    def least_decay(self) -> float:
        """The decay rate that it demands of the loop's poles."""
        return 0.0

    def applies_to(self, position: int) -> bool:
        return self.on is None or position in self.on

    def refuse(self, plant: Plant, delay: Array | float, form: ControllerForm | None) -> None:
        """Raise ValueError if it has no meaning here. A design has a ``form``."""
        self.view(plant)

    def must_be_strictly_proper(self, plant: Plant) -> bool:
        """Tell whether any direct term of the closed loop's view makes its value infinite."""
        return False

    def as_norm(self, plant: Plant) -> "tuple[View, bool] | None":
        """Return any view whose norm is its ratio, and whether that is the H2 norm."""
        return None

    @abstractmethod
    def view(self, plant: Plant) -> System:
        """Return the plant with the d and z that it is about."""

    @abstractmethod
    def term(self, posing: Posing) -> Term:
        """Return the term whose value is the highest ratio."""

    @abstractmethod
    def _measures(self, loops: Loops, case: Scenario, is_stable: bool) -> list[Measure]: ...

    def measures(self, loops: Loops) -> list[Measure]:
        """Return each of its quantities in the case where that is worst."""
        if self not in loops.known:
            found = []
            for k, case in enumerate(loops.cases):
                if self.applies_to(case.position):
                    with computing():
                        own = self._measures(loops, case, loops.peaks[k].gamma < math.inf)
                    found.append(
                        [m._replace(where=(m.where + loops.where(k)).strip()) for m in own]
                    )
            loops.known[self] = [
                max(row, key=lambda m: m.ratio) for row in zip(*found, strict=True)
            ]
        return loops.known[self]

    def _views(self, posing: Posing) -> tuple["View | None", ...]:
        return tuple(
            View(posing.joined(self.view(plant), plant)) if self.applies_to(position) else None
            for position, plant in enumerate(posing.plants)
        )

    def _arguments(self) -> list[str]:
        named = sorted(fields(self), key=lambda each: each.name == "on")
        given = ((each, getattr(self, each.name)) for each in named)
        return [
            f"{each.name}=" * bool(each.kw_only) + _written(value)
            for each, value in given
            if not (each.kw_only and _written(value) == _written(each.default))
        ]

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(self._arguments())})"


def _written(value: Any) -> str:
    if type(value) is tuple:
        return repr(value[0] if len(value) == 1 else list(value))
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)


@dataclass(frozen=True, eq=False, repr=False)
class ChannelSpec(Spec):
    """A specification of the response from some disturbances to some performance outputs."""

    inputs: Signals = None
    outputs: Signals = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("inputs", "outputs"):
            if (value := getattr(self, name)) is not None:
                is_several = np.iterable(value) and not isinstance(value, str)
                items = labels.as_list(value, name) if is_several else [value]
                vars(self)[name] = tuple(_as_signal(item, name) for item in items)

    def signals(self, plant: Plant) -> tuple[list[int], list[int]]:
        """Return the positions of its inputs in d, and of its outputs in z."""
        d, z = (
            labels.find(wanted, f"the {name} of {self.kind}(), which are {role}", known)
            if wanted is not None
            else list(range(len(known)))
            for name, wanted, role, known in (
                ("inputs", self.inputs, "disturbances", plant.disturbance_labels),
                ("outputs", self.outputs, "performance outputs", plant.performance_labels),
            )
        )
        labels.check_distinct([plant.disturbance_labels[j] for j in d], f"the inputs of {self!r}")
        labels.check_distinct([plant.performance_labels[i] for i in z], f"the outputs of {self!r}")
        return d, z

    def view(self, plant: Plant) -> System:
        if plant._source:
            return plant._holding(self.view(plant._source)).by_energy()
        return self._channels(plant)

    def _channels(self, plant: Plant) -> System:
        s, (d, z) = plant._system, self.signals(plant)
        return replace(s, G=s.G[:, d], Dyd=s.Dyd[:, d], C=s.C[z], D=s.D[z], H=s.H[np.ix_(z, d)])

    def named(self, quantity: str) -> str:
        if self.inputs is None and self.outputs is None:
            return quantity
        ends = (
            "all" if wanted is None else labels.abridged([f"{item}" for item in wanted], 3)
            for wanted in (self.inputs, self.outputs)
        )
        return f"{quantity} {' -> '.join(ends)}"

    def direct_term(self, plant: Plant, H: Array) -> str:
        """Name the first nonzero of a direct term of its view."""
        (d, z), (i, j) = self.signals(plant), np.argwhere(H)[0]
        source, target = plant.disturbance_labels[d[j]], plant.performance_labels[z[i]]
        return f"the direct term from {source} to {target}"

    def _arguments(self) -> list[str]:
        arguments = super()._arguments()
        return arguments[2:] if arguments[:2] == ["None"] * 2 else arguments


def _as_signal(item: Any, name: str) -> str | int:
    if isinstance(item, str):
        return str(item)
    if isinstance(item, int | np.integer) and not isinstance(item, bool):
        return int(item)
    raise TypeError(f"{name} must be names or indices of signals, but holds {item!r:.40}.")


class View(NamedTuple):
    """A plant with a specification's d and z, whose response counts ``factor`` times."""

    system: System
    factor: float = 1.0


@dataclass(frozen=True, eq=False)
class ViewTerm(Term):
    """A term on a view of each plant that it applies to. Its value is a ratio to its limit.

    A subclass writes the methods that begin with ``own``, which get the case of that view.
    """

    name: str
    views: tuple[View | None, ...]
    limit: float = 1.0

    # The power of the unit of frequency by which the factor grows.
    rate_power: ClassVar[float] = 0.0
    # Methods aim this far inside the limit, which covers the error of their value.
    safety: ClassVar[float] = 1e-7

    @abstractmethod
    def own_value(self, case: Case, K: Array, budget: Budget, tol: float) -> float: ...

    @abstractmethod
    def own_barrier(self, case: Case, K: Array) -> Barrier: ...

    @abstractmethod
    def own_screened(self, case: Case, gains: Array, budget: Budget) -> Array: ...

    def own_guesses(self, case: Case, decay: float, budget: Budget) -> list[Array]:
        return []

    def own_lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        raise NotImplementedError

    @property
    def typical(self) -> float:
        """Its value for a response of size 1 in working units."""
        return max(view.factor for view in self.views if view) if any(self.views) else 1.0

    def _of(self, case: Case, function: Callable[[Case, float], Any], otherwise: Any) -> Any:
        """Apply a function to the case's view, and to the factor on every value there."""
        if (view := self.views[case.position]) is None:
            return otherwise
        return function(case.seen_as(*view), case.leniency * (1 + self.safety))

    def value(self, case: Case, K: Array, budget: Budget, tol: float = 1e-10) -> float:
        return self._of(case, lambda own, f: f * self.own_value(own, K, budget, tol), 0.0)

    def barrier(self, case: Case, K: Array) -> Barrier:
        def of_view(own: Case, f: float) -> Barrier:
            barrier = self.own_barrier(own, K)
            return lambda at, level: barrier(ClosedCase(own.system, at.gain), level / f)

        return self._of(case, of_view, lambda at, level: (0.0, FAR[1]))

    def screened(self, case: Case, gains: Array, budget: Budget) -> Array:
        nothing = np.zeros(len(gains))
        return self._of(case, lambda own, f: f * self.own_screened(own, gains, budget), nothing)

    def guesses(self, case: Case, decay: float, lower_bound: float, budget: Budget) -> list[Array]:
        return self._of(case, lambda own, _: self.own_guesses(own, decay, budget), [])

    def lemmas(self, case: Case, K: Array, level: float) -> list[Lemma]:
        return self._of(case, lambda own, f: self.own_lemmas(own, K, level / f), [])

    def scaled(self, scaling: Scaling) -> Self:
        def working(view: View) -> View:
            system, share = aligned(view.system, scaling)
            return View(system, view.factor * share * scaling.gamma * scaling.rate**self.rate_power)

        return replace(self, views=tuple(view and working(view) for view in self.views))
