"""Disk, classical and delay margins at each control.

python-control's `disk_margins` needs release 0.10.2 and reads a grid, and its `stability_margins`
goes through polynomials. All margins follow from the sensitivity, whose norm is exact here.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sparsehinf._numerics.crests import to_frequency
from sparsehinf._numerics.gain_profile import true_grid
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.threads import computing
from sparsehinf._numerics.true_loop import TrueLoop
from sparsehinf._plants.plant import Plant
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.disk_margin import gain_and_phase, probed
from sparsehinf._request.scenarios import plant_names
from sparsehinf._results import display

# Under a delay the phase crosses for ever, so only this many crossings are located.
_MOST_PHASE_CROSSINGS = 8
# A loop's gain beyond this, or below its inverse, is round-off.
_ROUND_OFF = 1e11


class _DiskMargin(NamedTuple):
    control: str
    disk: float
    gain: float
    phase: float
    delay: float
    plant: str


class Margin(_DiskMargin):
    """What one control's loop tolerates, with the other loops closed.

    It is the named tuple (control, disk, gain, phase, delay, plant), with the classical margins
    as further attributes. Each of those is the least over the crossovers and the plants.

    Attributes
    ----------
    disk : float
        The balanced disk margin α. Within it, the loop's gain may be multiplied or divided by less
        than `gain`, or its phase may shift by less than `phase` degrees.
    delay : float
        The least further delay, in seconds, that makes any of the plants unstable.
    plant : str
        The plant with the least α.
    gain_margin, phase_crossover : float
        The factor on the gain, above 1 or below it, that first makes the loop unstable, and the
        frequency in rad/s at which it does. They are inf and nan if none does.
    phase_margin, gain_crossover : float
        Likewise the least lag in degrees, which is negative if a lead does so sooner.
    """

    gain_margin, phase_crossover = math.inf, math.nan
    phase_margin, gain_crossover = math.inf, math.nan


class Margins(tuple[Margin, ...]):
    """A tuple with a `Margin` named tuple for each control, which prints as a table."""

    __slots__ = ()

    def _table(self) -> display.Rows:
        def at(margin: float, w: float) -> str:
            return "inf" if math.isnan(w) else f"{margin:.3g} at {w:.3g}"

        rows = [
            (
                *(m.control, f"{m.disk:.3g}", f"{1 / m.gain:.3g} to {m.gain:.3g}"),
                *(f"{m.phase:.3g}", f"{m.delay:.3g}", m.plant),
                at(20 * math.log10(m.gain_margin), m.phase_crossover),
                at(m.phase_margin, m.gain_crossover),
            )
            for m in self
        ]
        disk = "control", "disk", "gain factor", "phase [deg]", "delay [s]", "plant"
        return [(*disk, "GM [dB at rad/s]", "PM [deg at rad/s]"), *rows]

    def __str__(self) -> str:
        return display.text_table(self._table())

    def __repr__(self) -> str:
        return display.text_table(display.shortened(self._table()))

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return display.html_table("Margins, one loop at a time", display.shortened(rows), header)


class _Crossovers(NamedTuple):
    """One loop of one plant: its margins, each with its frequency."""

    plant: str
    disk: float
    delay: float
    gains: list[tuple[float, float]]
    phases: list[tuple[float, float]]


def margins(loops: Loops) -> Margins:
    names = plant_names(loops.plants)
    with computing():
        found = [list(_of_plant(loops, *each)) for each in zip(loops.plants, names, strict=True)]
    return Margins(map(_worst, loops.plants[0].control_labels, zip(*found, strict=True)))


def _worst(control: str, plants: tuple[_Crossovers, ...]) -> Margin:
    name, disk = min(plants, key=lambda each: each.disk)[:2]
    margin = Margin(control, disk, *gain_and_phase(disk), min(p.delay for p in plants), name)
    if gains := [pair for each in plants for pair in each.gains]:
        margin.gain_margin, margin.phase_crossover = min(gains, key=lambda g: abs(math.log(g[0])))
    if phases := [pair for each in plants for pair in each.phases]:
        margin.phase_margin, margin.gain_crossover = min(phases, key=lambda p: abs(p[0]))
    return margin


def _of_plant(loops: Loops, plant: Plant, name: str) -> Iterator[_Crossovers]:
    # The diagonal holds S − 1/2 for each loop.
    loop = loops.controller.true_loop(probed(plant._system, "controls"), loops.delay)
    singles = [loop.channel(i) for i in range(plant.ncon)]
    norms = [single.peak.gamma for single in singles]
    if math.inf in norms:
        raise ValueError(
            f"The closed loop of {name!r} is unstable, so it has no margins. Check the sign of the "
            "gain: u = +K y here, but u = -K x in control.lqr."
        )
    w = to_frequency(true_grid(loop, np.zeros(0)), bool(plant.dt))
    w = np.unique(np.concatenate([w, *(each.features for each in singles)]))
    batches = np.array_split(w, 1 + len(w) * plant.ncon**2 // 10**6)
    sweeps = np.vstack([loop.response(some).diagonal(0, 1, 2).copy() for some in batches]).T
    for single, norm, sweep in zip(singles, norms, sweeps, strict=True):
        delay, gains, phases = _classical(single, w, sweep)
        in_seconds = ([(margin, x / plant._period) for margin, x in own] for own in (gains, phases))
        yield _Crossovers(name, 1 / norm if norm else math.inf, delay * plant._period, *in_seconds)


def _classical(
    loop: TrueLoop, w: Array, sweep: Array
) -> tuple[float, list[tuple[float, float]], list[tuple[float, float]]]:
    """Return the delay, gain and phase margins from ``loop`` = S − 1/2, which is ``sweep`` at w.

    That is imaginary where |L| = 1, and real where L is.
    """

    def at(frequency: float) -> complex:
        return complex(loop.response([frequency]).item())

    def minus_L(frequency: float) -> complex:
        return 1 - 1 / np.complex128(at(frequency) + 0.5)

    top = math.pi if loop.model.discrete else math.inf
    crossovers = [_root(lambda x: at(x).real, w[k], w[k + 1]) for k in _changes(sweep.real)]
    phases = [(math.degrees(np.angle(minus_L(x))), x) for x in crossovers]
    delays = [math.radians(phase % 360) / x for phase, x in phases]
    # No delay is tolerated by a loop whose gain never falls below 1.
    delay = 0.0 if at(top).real <= 0 else min(delays, default=math.inf)

    sampled, k = 1 - 1 / (sweep + 0.5), _changes(sweep.imag)
    k = k[(sampled[k].real > 0) | (sampled[k + 1].real > 0)]
    k = k[np.argsort(np.abs(np.log(np.abs(sampled[k]))))[:_MOST_PHASE_CROSSINGS]]
    crossings = [0.0, top, *(_root(lambda x: at(x).imag, w[i], w[i + 1]) for i in k)]
    sizes = ((float(minus_L(x).real), x) for x in crossings)
    return delay, [(1 / size, x) for size, x in sizes if 1 / _ROUND_OFF < size < _ROUND_OFF], phases


def _changes(values: Array) -> Array:
    return np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    if (left := function(low)) * (right := function(high)) < 0:
        return float(brentq(function, low, high, xtol=1e-12 * low))
    return float(low if abs(left) < abs(right) else high)  # round-off decides the sign at one end
