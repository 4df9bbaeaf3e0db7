"""What every block offers: a static gain with ties, in a frame that holds its states."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._controllers.structure import Structure
from sparsehinf._controllers.ties import LinkRules, Terms, assembled
from sparsehinf._numerics.frames import connected
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._plants.controller import Controller, Shape
from sparsehinf._plants.plant import Plant

# Parameters by name, in the user's units.
Values = Mapping[str, Any]
# Writes a number with as many digits as the design needs.
Spell = Callable[[float], str]


class Role(NamedTuple):
    """What a coefficient stands for, which tells where to look for its value.

    That is within some ``decades`` of ``size`` times a crossover to this ``power``. At the plant's
    own rate, it is ``least`` that many times, and ``neutral`` times for a start that lacks it.
    """

    power: float = 0.0
    decades: tuple[float, float] = (-2.0, 2.0)
    size: float = 1.0
    least: float = -math.inf
    neutral: float = 1.0
    is_resonance: bool = False


class Trait(NamedTuple):
    """What a search for a start knows of one θᵢ, whose quantity is zero at ``origin``.

    Multiplying those that are a block's ``is_gain`` multiplies the block. All that ``is_shared``
    under one name are one value.
    """

    name: str
    is_gain: bool = True
    is_shared: bool = False
    origin: float = 0.0


class Draw(NamedTuple):
    """Each draw has a crossover ``w``. It and the plant's ``resonances`` are in rad/s."""

    w: Array
    resonances: Array
    rng: np.random.Generator

    def decades(self, low: float, high: float) -> Array:
        return 10 ** self.rng.uniform(low, high, len(self.w))

    def signs(self) -> Array:
        """Most good controllers are stable and of minimum phase, but not all."""
        return np.where(self.rng.random(len(self.w)) < 0.1, -1.0, 1.0)

    def scatter(self, count: int) -> Array:
        """Draw factors of either sign for gains of which nothing is known."""
        shape = len(self.w), count
        return self.rng.choice([-1, 1], shape) * 10 ** self.rng.triangular(-2.5, 0, 2.5, shape)


@dataclass
class Site:
    """Where blocks are built: in the loop of a ``plant``.

    ``totals`` counts the blocks of each family, whose names get a number if there are several.
    """

    plant: Plant
    totals: Counter[str]
    _seen: Counter[str] = field(default_factory=Counter)
    _limits: dict[str, tuple[float, float] | None] = field(default_factory=dict)

    @property
    def period(self) -> float:
        return float(self.plant.dt or 0)

    @property
    def rate(self) -> float:
        """The plant's typical speed, by the second."""
        return self.plant._typical_rate / self.plant._period

    def suffix(self, family: str) -> str:
        self._seen[family] += 1
        return f"_{self._seen[family]}" * (self.totals[family] > 1)

    def named(self, coefficient: str, suffix: str) -> str:
        """Enter and return the name of a block's own parameter."""
        self.declare(coefficient + suffix, None)
        return coefficient + suffix

    def declare(self, name: str, limits: tuple[float, float] | None) -> None:
        """Enter a parameter. One that the user has named has ``limits``."""
        if (known := self._limits.setdefault(name, limits)) != limits:
            clash = "have different limits" if known and limits else "include a block's own"
            raise ValueError(
                f"The parameters named {name} {clash}. Those of one name are one value, so use "
                "the same parameter in each place, or give one another name."
            )


class Tunable(ABC):
    """A controller as the loop of a ``frame`` under K = ``K0`` + the ``terms``.

    θ[``carried[0]``] needs the links at the flat positions ``carried[1]``, and the links that are
    ``present`` are there whatever θ is. ``states`` tells, for each entry of K, which freely wired
    state it drives and which it reads, counting from 1. ``wiring`` marks the entries of Dk and of
    such states.
    """

    K0: Array
    terms: Terms
    traits: list[Trait]
    carried: tuple[Array, Array]
    states: Array | None = None
    has_integrators = False
    # Whether multiplying the θᵢ that are gains multiplies the whole response.
    is_all_gain = True

    def __init__(self, links: LinkRules, period: float) -> None:
        self.links, self.period = links, period
        self.shape: Shape = links.pattern.shape
        self.allowed = self.wiring = links.pattern & (links.limit > 0)
        self.present = np.zeros(self.shape, bool)

    @property
    @abstractmethod
    def frame(self) -> System: ...

    @property
    def order(self) -> int:
        return self.frame.nstates

    @property
    def typical(self) -> Array | None:
        """A gain at which to choose units, if the loop's matrices are far from affine in K."""
        return None

    @cached_property
    def structure(self) -> Structure:
        return assembled(self.K0, self.terms, self.carried, self.present, self.links)

    def augmented(self, system: System) -> System:
        """Return the plant on which the controller is the static gain K."""
        return connected(system, self.frame)

    @abstractmethod
    def on_entries(self, values: Array, name: str) -> Array:
        """Place a value for each link on the entries of the gain, once along each path."""

    def error_sources(self) -> Array:
        """Number the errors that multiply each entry: one for each link."""
        numbers = self.on_entries(1 + np.arange(self.allowed.size).reshape(self.shape), "")
        return np.array([numbers, 0 * numbers])

    @abstractmethod
    def controller(self, K: Array) -> Controller:
        """Return the controller that a gain stands for."""

    @abstractmethod
    def gain(self, controller: Controller) -> Array:
        """Return the gain that comes nearest to a controller."""

    def loop(self, K: Array) -> Loop:
        return self.controller(K).loop

    @abstractmethod
    def values(self, K: Array) -> dict[str, Any]:
        """Return the parameters under a gain."""

    @abstractmethod
    def gain_of(self, values: Values) -> Array:
        """Undo `values`. What they lack is neutral."""

    @abstractmethod
    def drawn(self, draw: Draw) -> Array:
        """Return a row of θ for each crossover, where the block's gain is then about 1."""

    def written(self, K: Array, spell: Spell) -> Iterator[tuple[str, str]]:
        """Yield the name and the formula of each block that the user wrote."""
        yield from ()

    def link_gains(self, K: Array) -> dict[str, Array]:
        """Return the matrices of gains with an entry for each link, if the block has such."""
        return {}


def matrix_among(values: Values, name: str, shape: Shape, otherwise: Array | float = 0.0) -> Array:
    value = np.asarray(values.get(name, otherwise), float)
    if value.size != 1 and value.shape != shape:
        raise ValueError(
            f"The parameter {name} has shape {value.shape}, but this design's has shape {shape}. "
            "Start from a controller of the same sizes."
        )
    return np.broadcast_to(value.squeeze() if value.size == 1 else value, shape)


def matrix_text(M: Array, spell: Spell) -> str:
    if M.size == 1 or M.size > 36:
        return spell(M.item()) if M.size == 1 else f"a {len(M)} x {M.shape[1]} matrix"
    return f"[[{'], ['.join(', '.join(map(spell, row)) for row in M + 0.0)}]]"
