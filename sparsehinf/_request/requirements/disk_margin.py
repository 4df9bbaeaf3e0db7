"""Gain and phase margins of all loops at once: `margins`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsehinf._numerics.gain_profile import GainMask
from sparsehinf._numerics.system import System
from sparsehinf._plants.plant import Plant
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.gain_limit import FLAT, FrequencySpec, frequency_text
from sparsehinf._request.requirements.specification import Measure
from sparsehinf._request.scenarios import Scenario

_PLACES = ("controls", "measurements", "both")


def probed(s: System, at: str) -> System:
    """Return the plant whose closed loop is S − I/2 where the loops are broken.

    A d is added to each of those signals, and its z is the signal plus half of that d.
    """
    (m, p), n = s.gain_shape, s.nstates
    own = np.repeat([at != "measurements", at != "controls"], [m, p])
    G, C = np.hstack([s.B, np.zeros((n, p))]), np.vstack([np.zeros((m, n)), s.Cy])
    D, Dyd = np.vstack([np.eye(m), s.direct_term]), np.hstack([s.direct_term, np.eye(p)])
    H = np.eye(m + p) / 2
    H[m:, :m] = s.direct_term
    return replace(s, G=G[:, own], C=C[own], D=D[own], H=H[np.ix_(own, own)], Dyd=Dyd[:, own])


def gain_and_phase(disk: float) -> tuple[float, float]:
    """Return the factor on the gain and the degrees of phase that a disk margin allows."""
    # Round-off must not turn an unlimited gain into a huge one.
    gain = (2 + disk) / (2 - disk) if disk < 2 - 1e-9 else math.inf
    return gain, math.degrees(2 * math.atan(disk / 2))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarginSpec(FrequencySpec):
    gain_db: float | None = None
    phase_deg: float | None = None
    at: str = "controls"

    kind, limits = "margins", ("gain_db", "phase_deg")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers(*self.limits)
        if not isinstance(self.at, str) or self.at not in _PLACES:
            raise ValueError(f"Unknown at={self.at!r}. Break the loops at one of {_PLACES}.")
        if (self.phase_deg or 0) >= 90:
            raise ValueError(
                f"phase_deg is {self.phase_deg:g}, but a loop whose gain rolls off has a disk "
                "margin of at most 90 degrees. Ask for less."
            )

    @property
    def disk(self) -> float | None:
        """The least balanced disk margin."""
        by_gain = 2 * math.tanh((self.gain_db or 0) * math.log(10) / 40)
        return max(by_gain, 2 * math.tan(math.radians(self.phase_deg or 0) / 2)) or None

    def view(self, plant: Plant) -> System:
        return probed(plant._system, self.at)

    def mask(self, plant: Plant) -> GainMask:
        several = len(self.view(plant).C) > 1
        limit = np.array([1 / (self.disk or 1)])
        return FLAT._replace(numerator=limit, rate=1 / plant._period, is_scalable=several)

    def _measures(self, loops: Loops, case: Scenario, is_stable: bool) -> list[Measure]:
        ratio, w = self.peak(loops, case) if is_stable else (math.inf, math.nan)
        disk = (self.disk or 1) / ratio if ratio else math.inf
        gain, phase = gain_and_phase(disk)
        allowed = f"{20 * math.log10(gain):.3g} dB, {phase:.3g} deg"
        where = f"{frequency_text(w, loops.plants[0])} ({allowed})"
        name = f"disk margin at {'both ends' if self.at == 'both' else self.at}"
        return [Measure(name, self.disk, disk, ratio, where * is_stable, is_least=True)]
