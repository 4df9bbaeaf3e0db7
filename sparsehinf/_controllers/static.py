"""Blocks without tuned states: a matrix of gains, a named parameter, and a fixed system."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sparsehinf._controllers.formulas import fraction_text
from sparsehinf._controllers.ties import LinkRules, Terms, fixed_gains, tied_terms
from sparsehinf._controllers.tunable import (
    Draw,
    Role,
    Site,
    Spell,
    Trait,
    Tunable,
    Values,
    matrix_among,
    matrix_text,
)
from sparsehinf._numerics.frames import fixed_frame, gain_frame
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._plants.controller import Controller
from sparsehinf._plants.labels import counted


class Static(Tunable):
    """A matrix of gains. Without a ``name`` it is wiring, and no parameter."""

    def __init__(
        self,
        links: LinkRules,
        period: float,
        name: str = "",
        tied: Any = 0,
        fixed: Any = np.nan,
        lower: Any = -np.inf,
        upper: Any = np.inf,
    ) -> None:
        super().__init__(links, period)
        self.name = name
        tied, fixed = np.broadcast_to(tied, self.shape), np.broadcast_to(fixed, self.shape)
        lower, upper = np.maximum(lower, -links.limit), np.minimum(upper, links.limit)
        fixed = fixed_gains(self.allowed, tied, fixed, lower, upper)
        self.allowed, self.K0 = self.allowed & (fixed != 0), np.nan_to_num(fixed)
        self.terms = tied_terms(self.allowed & np.isnan(fixed), tied, lower, upper)
        self.carried, self.present = (self.terms.owners, self.terms.entries), self.K0 != 0
        self.is_all_gain = not self.present.any()
        self.traits = [Trait(name)] * len(self.terms.lower)

    @classmethod
    def fixed_at(cls, values: Array, links: LinkRules, period: float) -> "Static":
        """Return gains that are there only to be lost, delayed or off by an error."""
        return cls(links.unlimited(), period, fixed=values)

    @cached_property
    def frame(self) -> System:
        return gain_frame(*self.shape, bool(self.period))

    @property
    def order(self) -> int:
        return 0

    def augmented(self, system: System) -> System:
        return system

    def on_entries(self, values: Array, name: str) -> Array:
        return values * self.allowed

    def controller(self, K: Array) -> Controller:
        return Controller(K, self.shape, self.period)

    def gain(self, controller: Controller) -> Array:
        if controller.order:
            raise ValueError(
                "initial has dynamics, but the design is of a static gain. Pass its .D, or ask "
                f"for controller=controllers.fixed_order({controller.order})."
            )
        return controller.K

    def values(self, K: Array) -> dict[str, Any]:
        return {self.name: K} if self.name else {}

    def gain_of(self, values: Values) -> Array:
        neutral = self.K0 + self.structure.pattern * np.eye(*self.shape) * (not self.links.apply)
        return matrix_among(values, self.name, self.shape, neutral) * self.allowed

    def drawn(self, draw: Draw) -> Array:
        count = len(self.traits)
        return np.ones((len(draw.w), count)) if self.links.apply else draw.scatter(count)

    def written(self, K: Array, spell: Spell) -> Iterator[tuple[str, str]]:
        if self.name:
            yield self.name.replace("K", "gain"), matrix_text(K, spell)

    def link_gains(self, K: Array) -> dict[str, Array]:
        return {"gain": K} if self.name else {}


class Scalar(Static):
    """A named parameter, times the identity."""

    def __init__(
        self, links: LinkRules, site: Site, name: str, limits: tuple[float, float], role: Role
    ) -> None:
        identity, unit = np.eye(len(links.pattern)), role.size * site.rate**role.power
        self._role, self._limits = role, within(name, limits, role.least * site.rate**role.power)
        low, high = (np.where(identity, limit, 0) for limit in self._limits)
        fixed = np.where(identity, np.nan, 0)
        super().__init__(links, site.period, name, identity.astype(int), fixed, low, high)
        self.traits = [Trait(name, is_shared=True)] * len(self.traits)
        self._neutral = inside(role.neutral * unit, self._limits)

    def values(self, K: Array) -> dict[str, Any]:
        own = K[self.allowed]
        return {self.name: float(np.clip(own[0], *self._limits))} if len(own) else {}

    def gain_of(self, values: Values) -> Array:
        return matrix_among(values, self.name, (1, 1), self._neutral) * self.allowed

    def drawn(self, draw: Draw) -> Array:
        return drawn_in(self._role, self._limits, draw)[:, None][:, : len(self.traits)]

    def written(self, K: Array, spell: Spell) -> Iterator[tuple[str, str]]:
        yield from ()

    def link_gains(self, K: Array) -> dict[str, Array]:
        return {}


def within(name: str, limits: tuple[float, float], least: float) -> tuple[float, float]:
    """Narrow a parameter's limits to what its place in a block allows."""
    low, high = limits
    if high <= 0 <= least and high < least:
        raise ValueError(
            f"The parameter {name} stands for a frequency, a time or a damping ratio, but its "
            f"upper limit is {high:g}. Give it positive limits."
        )
    return low if low > 0 else max(low, min(least, high)), high


def inside(value: float, limits: tuple[float, float]) -> float:
    """Return a value, or one well within the limits if it is not."""
    low, high = limits
    if low < value < high:
        return value
    if math.isfinite(high - low):
        return math.copysign(math.sqrt(low * high), low) if low * high > 0 else (low + high) / 2
    return low + max(abs(low), abs(value)) if value <= low else high - max(abs(high), abs(value))


def drawn_in(role: Role, limits: tuple[float, float], draw: Draw) -> Array:
    """Draw values for a role. Where they miss the limits, draw within those."""
    (low, high), (w, resonances, rng) = limits, draw
    values = role.size * w**role.power * draw.decades(*role.decades)
    if role.is_resonance and len(resonances):
        near = rng.choice(resonances, len(w)) * 10 ** rng.normal(0, 0.03, len(w))
        values = np.where(rng.random(len(w)) < 0.7, near, values)
    values *= 1 if low >= 0 else -1 if high <= 0 else draw.signs()
    if not math.isfinite(high - low):
        spread = np.abs(values.clip(low, high)) * draw.decades(-2, 1.5)
        anywhere = low + spread if low > -math.inf else high - spread
    elif low * high > 0:
        anywhere = low * (high / low) ** rng.random(len(w))
    else:
        anywhere = rng.uniform(low, high, len(w))
    is_narrow = (rng.random(len(w)) < 0.3) & math.isfinite(high - low)
    return np.where((values < low) | (values > high) | is_narrow, anywhere, values)


class Constant(Tunable):
    """A system with nothing to tune. It may be ``shown`` under a name, as it was given."""

    def __init__(self, loop: Loop, period: float, shown: tuple[str, Loop] | None = None) -> None:
        super().__init__(LinkRules.none(loop.H.shape), period)
        self._loop, self._shown, nothing = loop, shown, np.zeros(0, int)
        self.K0, self.traits, self.carried = np.zeros((0, 0)), [], (nothing, nothing)
        self.is_all_gain = not (loop.H.any() or len(loop.A))
        self.terms = Terms(nothing, nothing, *np.zeros((3, 0)))

    @cached_property
    def frame(self) -> System:
        return fixed_frame(self._loop)

    def on_entries(self, values: Array, name: str) -> Array:
        return np.zeros((0, 0), values.dtype)

    def controller(self, K: Array) -> Controller:
        return Controller.of(self._loop, self.period)

    def gain(self, controller: Controller) -> Array:
        return self.K0

    def values(self, K: Array) -> dict[str, Any]:
        return {}

    def gain_of(self, values: Values) -> Array:
        return self.K0

    def drawn(self, draw: Draw) -> Array:
        return np.zeros((len(draw.w), 0))

    def written(self, K: Array, spell: Spell) -> Iterator[tuple[str, str]]:
        if self._shown is None:
            return
        name, (A, B, C, D, discrete) = self._shown
        if D.size > 1 or len(A) > 6:
            yield name, f"a {len(D)} x {D.shape[1]} system with {counted(len(A), 'state')}"
        else:
            bottom, moved = (np.atleast_1d(np.poly(np.linalg.eigvals(M))) for M in (A, A - B @ C))
            top = moved + (D.item() - 1) * bottom
            top *= np.abs(top) > 1e-12 * np.abs(bottom)
            yield name, fraction_text(top, bottom, "z" if discrete else "s", spell)
