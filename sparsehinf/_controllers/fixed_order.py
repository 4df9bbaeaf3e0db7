"""Controllers whose states are wired freely, within subsystems."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsehinf._controllers.form import ANY, ControllerForm, Size
from sparsehinf._controllers.gains import Gain, LinkForm
from sparsehinf._controllers.ties import LinkRules, tied_terms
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
from sparsehinf._numerics.frames import gain_frame
from sparsehinf._numerics.system import Array, System, null_space
from sparsehinf._numerics.wiring import with_states
from sparsehinf._plants import inputs
from sparsehinf._plants.controller import Controller, Shape, on_entries, parts

_MATRICES = ("Ak", "Bk", "Ck", "Dk")


@dataclass(frozen=True, eq=False, repr=False)
class FixedOrderForm(LinkForm):
    order: int
    owners: Array | None = None

    kind = family = "fixed_order"

    @property
    def size(self) -> Size:
        return ANY if self.owners is None else (len(self.owners), None)

    @property
    def has_shapes(self) -> bool:
        return True

    def has_links(self, shape: Shape) -> bool:
        return shape == (1, 1)

    def most_states(self, allowed: Array) -> int:
        return self.order * (1 if self.owners is None else len(np.unique(self.owners)))

    def simpler(self) -> ControllerForm | None:
        return FixedOrderForm(self.order - 1, self.owners) if self.order > 1 else Gain()

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        tunable, suffix = FixedOrder.of_order(self, links, site.period), site.suffix(self.family)
        tunable.names, tunable.site = [site.named(name, suffix) for name in _MATRICES], site
        return tunable


def fixed_order_form(order: Any, owners: Any = None) -> ControllerForm:
    order = inputs.as_count(order, "order")
    if owners is not None:
        is_pair = isinstance(owners, tuple | list | np.ndarray) and len(owners) == 2
        owners = inputs.as_integers(
            owners[0] if is_pair and np.ndim(owners[0]) else owners, "owners"
        )
        if owners.ndim != 1:
            raise ValueError("owners must list the subsystem of each control, such as [0, 0, 1].")
    return FixedOrderForm(order, owners) if order else Gain()


class FixedOrder(Tunable):
    """K = [[Dk, Ck], [Bk, Ak]], which may be nonzero where ``used``."""

    _is_given = False
    names: list[str]
    site: Site

    def __init__(self, used: Array, links: LinkRules, period: float) -> None:
        super().__init__(links, period)
        (m, p), self.wiring = self.shape, used
        self._parts = list(parts(used, self.shape))
        numbers = np.arange(self.allowed.size).reshape(self.shape)
        limit = np.pad(links.limit, (0, len(used) - m))
        flat = np.arange(used.size).reshape(used.shape)
        pairs = [np.c_[flat[:m, :p][used[:m, :p]], numbers[used[:m, :p]]]]
        for states, controls, measurements in self._parts:
            block = np.ix_(controls, measurements)
            into, out = np.ix_(states, measurements), np.ix_(controls, states)
            limit[m:, :p][into] = links.limit[block].min(0, initial=np.inf)
            limit[:m, p:][out] = links.limit[block].min(1, initial=np.inf)[:, None]
            limit[m:, p:][np.ix_(states, states)] = links.limit[block].max(initial=0)
            # Links through shared states go by measurement, unless each control is a group.
            groups = links.groups[block]
            by_control = groups.shape[1] > 1 and (groups == groups[:, :1]).all()
            ends = flat[:m, p:][out].T[:, :, None] if by_control else flat[m:, :p][into][:, None]
            pairs.append(np.reshape(np.broadcast_arrays(ends, numbers[block]), (2, -1)).T)
        self.terms = terms = tied_terms(used, np.zeros(used.shape, int), -limit, limit)
        entries, places = np.concatenate(pairs).T
        self.carried = (
            terms.entries.searchsorted(entries[used.flat[entries]]),
            places[used.flat[entries]],
        )
        self.K0 = np.zeros(used.shape)
        self.traits = [
            Trait(f"K[{i}, {j}]", i < m, origin=float(bool(period) and i - m == j - p >= 0))
            for i, j in np.argwhere(used).tolist()
        ]
        self.states = np.maximum(np.indices(used.shape) + 1 - np.reshape(self.shape, (2, 1, 1)), 0)

    @classmethod
    def of_order(cls, form: FixedOrderForm, links: LinkRules, period: float) -> "FixedOrder":
        """Without owners, controls that read the same measurements share states, dealt in turn."""
        allowed, order = links.pattern & (links.limit > 0), form.order
        if (owners := form.owners) is None:
            _, first, kinds = np.unique(allowed, axis=0, return_index=True, return_inverse=True)
            owners = first[kinds.ravel()]
            states = np.sort(np.resize(np.unique(owners[allowed.any(1)]), order * allowed.any()))
        elif len(owners) == len(allowed):
            states = np.repeat(np.unique(owners), order)
        else:
            raise ValueError(
                f"owners names the subsystems of {len(owners)} controls, but the plant has "
                f"{len(allowed)}. Give one number for each control."
            )
        C = (owners[:, None] == states) & allowed.any(1, keepdims=True)
        B = ~(C.T @ ~allowed)
        live = C.any(0) & B.any(1)
        A = (states[:, None] == states)[np.ix_(live, live)]
        return cls(np.block([[allowed, C[:, live]], [B[live], A]]), links, period)

    @classmethod
    def around(cls, controller: Controller, links: LinkRules) -> "FixedOrder":
        """Return the form in which a given controller's nonzeros are the gains."""
        tunable, A = cls(controller.K != 0, links, controller.period), controller.loop.A
        tunable.has_integrators = bool(
            null_space(A - bool(controller.period) * np.eye(len(A))).size
        )
        tunable._is_given = True
        return tunable

    @property
    def order(self) -> int:
        return len(self.wiring) - self.shape[0]

    @cached_property
    def frame(self) -> System:
        return with_states(gain_frame(*self.shape, bool(self.period)), self.order)

    def on_entries(self, values: Array, name: str) -> Array:
        return on_entries(self.wiring, values, name)

    def error_sources(self) -> Array:
        """Where links share states, each measurement and each control has an error instead."""
        if all(part.controls.sum() * part.measurements.sum() <= 1 for part in self._parts):
            return super().error_sources()
        (m, p), (i, j) = self.shape, np.indices(self.wiring.shape)
        return np.array([(1 + i) * (i < m), (1 + m + j) * (j < p)])

    def controller(self, K: Array) -> Controller:
        controller = Controller(K, self.shape, self.period)
        return controller if self._is_given else controller.trimmed()

    def gain(self, controller: Controller) -> Array:
        """Give each part of the controller states that reach its controls. The rest lie idle."""
        (m, p), order = self.shape, self.order
        if controller.K.shape == self.wiring.shape and not controller.K[~self.wiring].any():
            return controller.K
        slots = np.full(controller.order, -1)
        for part in parts(controller.K != 0, self.shape):
            vacant = (own.states & ~np.isin(np.arange(order), slots) for own in self._parts)
            rooms = [
                np.flatnonzero(states)
                for states, own in zip(vacant, self._parts, strict=True)
                if states.sum() >= part.states.sum() and not (part.controls & ~own.controls).any()
            ]
            if not rooms:
                raise ValueError(
                    f"initial has {controller.order} states, which do not fit among the {order} of "
                    "this design and its subsystems. Raise the order, or reduce initial first."
                )
            slots[part.states] = rooms[0][: part.states.sum()]
        K = np.zeros(self.wiring.shape)
        K[np.ix_(np.r_[:m, m + slots], np.r_[:p, p + slots])] = controller.K
        return K

    def values(self, K: Array) -> dict[str, Any]:
        matrices = Controller(K, self.shape, self.period).loop[:4]
        return {name: M for name, M in zip(self.names, matrices, strict=True) if M.size}

    def gain_of(self, values: Values) -> Array:
        (m, p), n, rate = self.shape, self.order, self.site.rate
        idle = (0.5 if self.period else -rate) * np.eye(n)
        shapes = zip(
            self.names, [(n, n), (n, p), (m, n), (m, p)], [idle, *np.zeros((3, 1))], strict=True
        )
        A, B, C, D = (matrix_among(values, *each) for each in shapes)
        if self.names[0] in values:  # states that a start leaves unused must decay
            A = np.where(A.any(0) | A.any(1) | B.any(1), A, idle)
        return np.block([[D, C], [B, A]]) * self.wiring

    def drawn(self, draw: Draw) -> Array:
        (m, p), count = self.shape, len(draw.w)
        K = draw.scatter(self.wiring.size).reshape(count, *self.wiring.shape)
        rates = np.array([draw.w * draw.decades(-2, 2) for _ in range(self.order)]).reshape(
            -1, count
        )
        own = np.eye(self.order)
        K[:, m:, p:] = 0.03 * K[:, m:, p:] * (1 - own) - own
        K[:, m:] *= (
            (rates.T * self.period).clip(max=1)[..., None] if self.period else rates.T[..., None]
        )
        K[:, m:, p:] += bool(self.period) * own
        return K[:, self.wiring]

    def written(self, K: Array, spell: Spell) -> Iterator[tuple[str, str]]:
        return ((name, matrix_text(M, spell)) for name, M in self.values(K).items())
