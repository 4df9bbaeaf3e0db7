"""Regions for poles, and barriers that stay smooth where poles meet.

A condition maps the poles into a half plane or a disk. Its barrier sums, over all pairs of them,
the kernel of that domain's Lyapunov equation. Such a sum is analytic in A, unlike any one pole.
A discrete pole z stands for s = log z.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.system import Array

# The damping of a discrete pole nearer 0 than this is too high, and too sensitive, to count.
_DEADBEAT = 1e-6


class Mapped(NamedTuple):
    """Poles in the right half plane or the unit disk, with slopes by each pole and by log level."""

    at: Array
    by_pole: Array
    by_level: Array
    is_disk: bool


class Region(NamedTuple):
    """Limits on the poles, each of which may be None. A decay rate's shortfall counts in ``scale``.

    A pole's *ratio* to a limit is below 1 inside it. Far inside a least value it is limit/value,
    and outside it grows linearly, so that it serves unstable poles too.
    """

    decay: float | None
    damping: float | None
    frequency: float | None
    scale: float
    discrete: bool

    def in_units_of(self, rate: float) -> "Region":
        decay, frequency = (x and x / rate for x in (self.decay, self.frequency))
        return self._replace(decay=decay, frequency=frequency, scale=self.scale / rate)

    def ratios(self, poles: Array) -> dict[str, tuple[Array, Array]]:
        """Return each limited quantity of the poles, and its ratios."""
        s, found = self._in_s_plane(poles), {}
        if self.decay is not None:
            found["decay"] = -s.real, _ratio((-s.real - self.decay) / self.scale)
        if self.damping is not None:
            angles = np.abs(np.angle(-s)) * (s != 0)
            linear = np.maximum(np.cos(angles), 0) + np.minimum(math.pi / 2 - angles, 0)
            found["damping"] = np.cos(angles), _ratio(linear / self.damping - 1)
        if self.frequency is not None:
            found["frequency"] = np.abs(s), np.abs(s) / self.frequency
        return found

    def at_level(self, level: float) -> tuple[float | None, float | None, float | None]:
        """Return the limits that hold where all ratios are below a level."""
        spare = 1 / level - 1 if level < 1 else 1 - level
        decay = None if self.decay is None else self.decay + self.scale * spare
        return (
            decay,
            self.damping and self.damping * (1 + spare),
            self.frequency and self.frequency * level,
        )

    def barrier(self, poles: Array, level: float) -> tuple[float, Array, float] | None:
        """Return the barrier, and its slopes by each pole and by log level; None outside it."""
        value, by_pole, by_level = 0.0, np.zeros(len(poles), complex), 0.0
        for at, own, with_level, is_disk in self._mapped(poles, level):
            if not ((np.abs(at) < 1) if is_disk else (at.real > 0)).all():
                return None
            if is_disk:
                kernel = 1 / (1 - np.outer(at, at.conj()))
                total, slopes = 1 + (kernel - 1).real.sum(), 2 * kernel**2 @ at.conj()
            else:
                kernel = 1 / (at[:, None] + at.conj())
                total, slopes = 1 + kernel.real.sum(), -2 * (kernel**2).sum(1)
            value, by_pole = value + math.log(total), by_pole + slopes * own / total
            by_level += (slopes * with_level).real.sum() / total
        return value, by_pole, by_level

    def _in_s_plane(self, poles: Array) -> Array:
        return np.log(poles + 1e-300 + 0j) if self.discrete else poles + 0j

    def _mapped(self, poles: Array, level: float) -> Iterator[Mapped]:
        (rate, zeta, radius), by_level = self.at_level(level), -max(level, 1 / level)
        s, ones = self._in_s_plane(poles), np.ones(len(poles))
        by_pole = 1 / (poles + 1e-300) if self.discrete else ones
        if rate is not None:
            if self.discrete:
                factor = math.exp(min(rate, 700))
                yield Mapped(
                    factor * poles, factor * ones, factor * poles * self.scale * by_level, True
                )
            else:
                yield Mapped(-(s + rate) / self.scale, -ones / self.scale, -by_level * ones, False)
        if self.damping and zeta is not None:
            counts = np.abs(poles) > _DEADBEAT * self.discrete
            angle = math.acos(min(zeta, 1)) if zeta > 0 else math.pi / 2 - zeta
            turning = -self.damping * by_level / max(math.sin(min(angle, math.pi / 2)), 1e-12)
            own = np.where(counts, s, -1)
            at = np.where(counts, angle - 1j * np.log(-own), 1e6)
            yield Mapped(at, -1j * counts * by_pole / own, turning * counts, False)
        if radius is not None:
            yield Mapped(s / radius, by_pole / radius, -s / radius, True)


def _ratio(spare: Array) -> Array:
    return np.where(spare > 0, 1 / (1 + np.abs(spare)), 1 - spare)
