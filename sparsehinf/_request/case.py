"""One of the closed loops that a gain must serve."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.norm import Peak, peak, response
from sparsehinf._numerics.system import EPS, Array, Loop, System
from sparsehinf._numerics.unlocked import quick_poles


@dataclass(frozen=True, eq=False)
class ClosedCase:
    """A plant with the ``gain`` that it receives."""

    system: System
    gain: Array

    @cached_property
    def loop(self) -> Loop:
        return self.system.close(self.gain)

    @cached_property
    def channels(self) -> System:
        """The plant through whose B, D, Cy, Dyd and Dyu a change of gain acts on the loop."""
        return self.system.channels(self.gain)

    @property
    def plant(self) -> System:
        """The loop as a plant for a change of gain."""
        return self.channels.acting_on(self.loop)

    def by_gain(self, by: Loop) -> Array:
        """Turn gradients by the loop's matrices into that by the gain."""
        s = self.channels
        return (s.B.T @ by.A + s.D.T @ by.C) @ s.Cy.T + (s.B.T @ by.G + s.D.T @ by.H) @ s.Dyd.T

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.loop.A)


class RoughCase(ClosedCase):
    """One whose poles need only place a grid, and show that the loop is stable."""

    @cached_property
    def poles(self) -> Array:
        return quick_poles(self.loop.A, self.system.discrete)


@dataclass(frozen=True, eq=False)
class Case:
    """A plant that receives ``multiplier``∘K in place of K, and whose norm counts ``weight`` times.

    ``position`` is the plant's among the user's. A multiplier of 0 is a lost link. Factors of 1 ± ε
    in it are ``errors`` in the gain and make the case a corner, which must be stable but need not
    keep a decay rate. Every value in it counts ``leniency`` times, which the weight includes.
    """

    system: System
    multiplier: Array | float = 1.0
    weight: float = 1.0
    position: int = 0
    errors: Array | None = None
    leniency: float = 1.0
    _latest: list[tuple[Array, float, Peak]] = field(default_factory=list, init=False, repr=False)
    _views: dict[System, "Case"] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_corner(self) -> bool:
        return self.errors is not None

    def seen_as(self, system: System, weight: float) -> "Case":
        """Return the same case of a plant with other d and z."""
        if system not in self._views:
            self._views[system] = replace(self, system=system, weight=weight)
        return self._views[system]

    def close(self, K: Array) -> Loop:
        return self.system.close(self.multiplier * K)

    def at(self, K: Array) -> ClosedCase:
        return ClosedCase(self.system, self.multiplier * K)

    def plant_at(self, K: Array, level: float = 1.0) -> System:
        """Return the loop under K as a plant for a change of gain, with z counted in ``level``s."""
        s, unit = self.at(K).plant, level / self.weight
        return replace(s, C=s.C / unit, D=s.D / unit, H=s.H / unit)

    def rate(self, decay: float) -> float:
        """Return how much of a decay rate this case must keep."""
        return 0.0 if self.is_corner else decay

    def peak(self, K: Array, budget: Budget, tol: float = 1e-10) -> Peak:
        """Return the unweighted norm. One stage often asks for what the last has just found."""
        for known, accuracy, found in self._latest:
            if accuracy <= tol and is_same_gain(K, known):
                return found
        self.remember(K, found := peak(self.close(K), budget, tol=tol), tol)
        return found

    def remember(self, K: Array, found: Peak, tol: float = 1e-10) -> None:
        self._latest[:] = [(K.copy(), tol, found)]

    def log_slope(self, K: Array, budget: Budget, tol: float = 1e-10) -> Array:
        """Differentiate the logarithm of the highest peak by K."""
        nz, nd = self.system.H.shape
        R = response(self.at(K).plant.whole, self.peak(K, budget, tol).frequency)[0]
        left, sizes, right = np.linalg.svd(R[:nz, :nd], full_matrices=False)
        slope = np.outer(left[:, 0].conj() @ R[:nz, nd:], R[nz:, :nd] @ right[0].conj())
        return self.multiplier * slope.real / (sizes[0] or 1.0)


def is_same_gain(K: Array, other: Array) -> bool:
    """Allow for the last bits, which a change of units and back alters."""
    return bool((np.abs(K - other) <= 4 * EPS * np.abs(K)).all())
