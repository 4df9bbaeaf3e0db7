"""Blocks made of blocks. A product, a sum, a matrix and a filter differ only in their wiring."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from sparsehinf._controllers.static import Scalar, Static
from sparsehinf._controllers.ties import LinkRules, Terms
from sparsehinf._controllers.tunable import Draw, Spell, Tunable, Values
from sparsehinf._numerics.frames import (
    connected,
    fixed_frame,
    inverted,
    side_by_side,
    split,
    stateless,
)
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._plants.controller import Controller

EVERY = slice(None)


class Member(NamedTuple):
    """A block in a wiring. Any links of its own are these ``rows`` and ``columns`` of the whole.

    Its gains are the whole's if it ``amplifies``.
    """

    block: Tunable
    rows: slice = EVERY
    columns: slice = EVERY
    amplifies: bool = True


class Wired(Tunable):
    """The ``parts`` side by side, closed around a ``wiring``: a frame that has them for its K."""

    # Any part may have one, and finding out costs more than allowing for it.
    has_integrators = True
    # What the user wrote, for the block that is the whole controller.
    form: Any = None

    def __init__(
        self, links: LinkRules, period: float, wiring: System, parts: Sequence[Member]
    ) -> None:
        super().__init__(links, period)
        self._wiring, self._parts = wiring, parts
        blocks = [part.block for part in parts]
        amplifying = [part.block.is_all_gain for part in parts if part.amplifies]
        self.is_all_gain = bool(amplifying) and all(amplifying)
        self.K0 = block_diag(*(block.K0 for block in blocks))
        corners = np.cumsum([(0, 0), *(block.K0.shape for block in blocks)], axis=0)
        self._places = [np.s_[a:c, b:d] for (a, b), (c, d) in pairwise(corners)]
        self._join_parameters()
        self._join_links()

    def _join_parameters(self) -> None:
        """Give the θᵢ that share a name one place, within the limits of them all."""
        numbers: dict[object, int] = {}
        self.traits, self._own, terms = [], [], []
        flat = np.arange(self.K0.size).reshape(self.K0.shape)
        for k, (part, place) in enumerate(zip(self._parts, self._places, strict=True)):
            own = np.zeros(len(part.block.traits), int)
            for i, trait in enumerate(part.block.traits):
                own[i] = numbers.setdefault(trait.name if trait.is_shared else (k, i), len(numbers))
                if own[i] == len(self.traits):
                    self.traits.append(trait._replace(is_gain=trait.is_gain and part.amplifies))
            entries, owners, *rest = part.block.terms
            terms.append((flat[place].ravel()[entries], own[owners], *rest))
            self._own.append(own)
        entries, owners, factors, *limits = map(np.concatenate, zip(*terms, strict=True))
        lower, upper = np.full((2, len(numbers)), np.inf) * [[-1], [1]]
        np.maximum.at(lower, np.concatenate(self._own), limits[0])
        np.minimum.at(upper, np.concatenate(self._own), limits[1])
        for i in np.flatnonzero(lower > upper)[:1]:
            raise ValueError(
                f"No value of the parameter {self.traits[i].name} suits every place where it "
                "stands. Widen its limits or max_gain, or use two parameters."
            )
        self.terms = Terms(entries, owners, factors, lower, upper)

    def _join_links(self) -> None:
        numbers = np.arange(self.allowed.size).reshape(self.shape)
        carried = [np.zeros((2, 0), int)]
        self.allowed = self.wiring = np.zeros(self.shape, bool)
        for (block, rows, columns, _), own in zip(self._parts, self._own, strict=True):
            if block.links.apply:
                self.allowed[rows, columns] |= block.allowed
                self.present[rows, columns] |= block.present
                thetas, places = block.carried
                carried.append(np.array([own[thetas], numbers[rows, columns].ravel()[places]]))
        thetas, places = np.hstack(carried)
        self.carried = thetas, places

    @classmethod
    def in_series(cls, links: LinkRules, period: float, parts: Sequence[Member]) -> Self:
        """The last part acts first."""
        sizes = [part.block.shape[0] for part in parts]
        # The inputs of all the parts, after the output, are their outputs and then the input.
        D = np.roll(np.eye(sum(sizes) + links.pattern.shape[1]), links.pattern.shape[1], axis=1)
        return cls(links, period, split(stateless(D, bool(period)), *links.pattern.shape), parts)

    @classmethod
    def in_parallel(cls, links: LinkRules, period: float, parts: Sequence[Member]) -> Self:
        """Each part reads its columns, and adds to its rows."""
        m, p = links.pattern.shape
        out = np.hstack([np.eye(m)[:, part.rows] for part in parts])
        into = np.vstack([np.eye(p)[part.columns] for part in parts])
        D = np.roll(block_diag(out, into), p, axis=1)
        return cls(links, period, split(stateless(D, bool(period)), m, p), parts)

    @cached_property
    def frame(self) -> System:
        return connected(self._wiring, side_by_side([part.block.frame for part in self._parts]))

    @cached_property
    def typical(self) -> Array | None:
        is_affine = self.frame.Dyu is None and len(set(self.carried[0])) == len(self.traits)
        return None if is_affine else self.structure.projected(self.gain_of({}))

    def _each(self, K: Array) -> Iterator[tuple[Tunable, Array]]:
        return (
            (part.block, K[place]) for part, place in zip(self._parts, self._places, strict=True)
        )

    def on_entries(self, values: Array, name: str) -> Array:
        placed = np.zeros(self.K0.shape, values.dtype)
        for (block, rows, columns, _), place in zip(self._parts, self._places, strict=True):
            if block.links.apply:
                placed[place] = block.on_entries(values[rows, columns], name)
        return placed

    def loop(self, K: Array) -> Loop:
        frames = [fixed_frame(block.loop(own)) for block, own in self._each(K)]
        s = connected(self._wiring, side_by_side(frames))
        return Loop(s.A, s.G, s.C, s.H, s.discrete)

    def built(self, K: Array) -> Controller:
        """Return the controller without the states that these gains leave unused."""
        whole = Controller.of(self.loop(K), self.period)
        return whole.trimmed().without_hidden_integrators() if np.isfinite(whole.K).all() else whole

    def controller(self, K: Array) -> Controller:
        return self.controller_of(self.values(K))

    def controller_of(self, values: Values) -> "BlockController":
        K = self.built(self.gain_of(values)).K + 0.0
        return BlockController(K, self.shape, self.period, values, blocks=self)

    def gain(self, controller: Controller) -> Array:
        """Match parameters by name. Any other controller starts the block with the links."""
        names = self.values(self.gain_of({})).keys()
        if names & controller.parameters.keys() or not names:
            return self.gain_of(controller.parameters)
        if (factor := self._link_factor) is None or isinstance(controller, BlockController):
            raise ValueError(
                f"initial has none of the parameters of {self.form!r}, which are "
                f"{', '.join(names)}. Pass a result that has some, or a dict of values by name."
            )
        return self.gain_of(factor.values(factor.gain(controller)))

    @property
    def _link_factor(self) -> Tunable | None:
        """The one block that has all the links, if they are its own parameters."""
        found = [part.block for part in self._parts if part.block.links.apply]
        if len(found) > 1 or not found or found[0].shape != self.shape:
            return None
        if isinstance(factor := found[0], Wired):
            return factor._link_factor
        return factor if factor.traits and not isinstance(factor, Scalar) else None

    def values(self, K: Array) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for block, own in self._each(K):
            found |= {name: v for name, v in block.values(own).items() if name not in found}
        return found

    def gain_of(self, values: Values) -> Array:
        return block_diag(*(part.block.gain_of(values) for part in self._parts))

    def drawn(self, draw: Draw) -> Array:
        theta = np.zeros((len(draw.w), len(self.traits)))
        for part, own in reversed(list(zip(self._parts, self._own, strict=True))):
            theta[:, own] = part.block.drawn(draw)
        return theta

    def written(self, K: Array, spell: Spell) -> Iterator[tuple[str, str]]:
        for block, own in self._each(K):
            yield from block.written(own, spell)

    def link_gains(self, K: Array) -> dict[str, Array]:
        factor = self._link_factor
        return factor.link_gains(factor.gain_of(self.values(K))) if factor else {}


class Bracketed(Wired):
    """Blocks whose links are no parameters, between unit gains on each control and measurement.

    Those gains take the losses, the delays and the errors.
    """

    @classmethod
    def around(cls, block: Tunable, links: LinkRules) -> Self:
        first, last = (
            Static(LinkRules.none((n, n)), block.period, fixed=np.eye(n)) for n in block.shape
        )
        whole = cls.in_series(
            links,
            block.period,
            [Member(first, amplifies=False), Member(block), Member(last, amplifies=False)],
        )
        whole.allowed = whole.present = np.ones(block.shape, bool)
        whole.wiring = np.pad(whole.allowed, (0, 1), constant_values=True)
        return whole

    def _at_the_ends(self, by_control: Array, by_measurement: Array) -> Array:
        placed = np.zeros(self.K0.shape, by_control.dtype)
        placed[self._places[0]], placed[self._places[2]] = (
            np.diag(by_control),
            np.diag(by_measurement),
        )
        return placed

    def on_entries(self, values: Array, name: str) -> Array:
        m, p = self.shape
        if (values == values[:1]).all():
            return self._at_the_ends(np.zeros(m, values.dtype), values[0])
        if (values == values[:, :1]).all():
            return self._at_the_ends(values[:, 0], np.zeros(p, values.dtype))
        raise ValueError(
            f"The links of {self.form!r} share its blocks, so {name} must be alike among them for "
            "each measurement, or for each control. Change it, or let all factors but one be "
            "diagonal."
        )

    def error_sources(self) -> Array:
        m, p = self.shape
        numbers = self._at_the_ends(1 + np.arange(m), 1 + m + np.arange(p))
        return np.array([numbers, 0 * numbers])


class Reciprocal(Wired):
    """The inverse of a coefficient. Its gain counts from one where that inverse exists."""

    def __init__(self, block: Tunable, text: str) -> None:
        one = Wired.in_series(block.links, block.period, [Member(block, amplifies=False)])
        super().__init__(block.links, block.period, one._wiring, one._parts)
        draw = Draw(np.ones(4), np.zeros(0), np.random.default_rng(0))
        for K in (one.gain_of({}), *map(one.structure.gain, one.drawn(draw))):
            if (direct := one.loop(K).H[0, 0]) and np.isfinite(direct):
                break
        else:
            raise ValueError(f"{text} is zero whatever its parameters, so it cannot divide.")
        self._centre, self.K0 = K, self.K0 - K
        channels, H = one.frame.channels(K), one.loop(K).H
        self.frame = inverted(replace(channels, H=H))

    def _each(self, K: Array) -> Iterator[tuple[Tunable, Array]]:
        return super()._each(K + self._centre)

    def gain_of(self, values: Values) -> Array:
        return super().gain_of(values) - self._centre

    def loop(self, K: Array) -> Loop:
        with np.errstate(divide="ignore"):
            own = super().loop(K)
            return own._replace(H=np.diag(1 / own.H.diagonal()))


@dataclass(frozen=True, eq=False)
class BlockController(Controller):
    """A controller whose ``parameters`` are those of some ``blocks``."""

    blocks: Wired = field(kw_only=True)

    @cached_property
    def _gain(self) -> Array:
        return self.blocks.gain_of(self.parameters)

    @property
    def gains(self) -> dict[str, Array]:
        return self.blocks.link_gains(self._gain) or super().gains

    @property
    def wiring(self) -> Array:
        return self.blocks.wiring

    def without(self, lost: Array) -> Controller:
        return self.blocks.built(self._gain * ~self.blocks.on_entries(lost, "failures"))

    def settings(self) -> dict[str, Any]:
        pattern = None if isinstance(self.blocks, Bracketed) else self.blocks.links.pattern
        return {"controller": self.blocks.form.text(), "pattern": pattern}

    def rebuilt(self, parameters: Values) -> Controller:
        return self.blocks.controller_of(parameters)

    def written(self, spell: Spell) -> list[tuple[str, str]]:
        return list(self.blocks.written(self._gain, spell))
