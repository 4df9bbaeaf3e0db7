"""Disk and delay margins at each control.

python-control's `disk_margins` needs release 0.10.2 and reads a grid, and its `stability_margins`
goes through polynomials. Both margins follow from the sensitivity, whose norm is exact here.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sparsehinf._numerics import lattice
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._numerics.threads import computing
from sparsehinf._numerics.true_loop import TrueLoop
from sparsehinf._plants.plant import Plant
from sparsehinf._request.loops import Loops
from sparsehinf._request.scenarios import plant_names
from sparsehinf._results import display

_FINENESS = 0.1
_BEYOND = np.array([2.0, 5.0, 10.0])  # in log ω, for crossovers far from every pole


class Margin(NamedTuple):
    """What one control's loop tolerates, with the other loops closed.

    `disk` is the balanced disk margin α. Within it, the loop's gain may be multiplied or divided
    by less than `gain`, or its phase may shift by less than `phase` degrees. `plant` names the
    plant with the least α. `delay` is the least further delay, in seconds, that makes any of the
    plants unstable.
    """

    control: str
    disk: float
    gain: float
    phase: float
    delay: float
    plant: str


class Margins(tuple[Margin, ...]):
    """A tuple with a `Margin` named tuple for each control, which prints as a table."""

    __slots__ = ()

    def _table(self) -> display.Rows:
        rows = [
            (
                *(m.control, f"{m.disk:.3g}", f"{1 / m.gain:.3g} to {m.gain:.3g}"),
                *(f"{m.phase:.3g}", f"{m.delay:.3g}", m.plant),
            )
            for m in self
        ]
        return [("control", "disk", "gain factor", "phase [deg]", "delay [s]", "plant"), *rows]

    def __str__(self) -> str:
        return display.text_table(self._table())

    def __repr__(self) -> str:
        return display.text_table(display.shortened(self._table()))

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return display.html_table("Margins, one loop at a time", display.shortened(rows), header)


def margins(loops: Loops) -> Margins:
    names = plant_names(loops.plants)
    with computing():
        found = [list(_of_plant(loops, *each)) for each in zip(loops.plants, names, strict=True)]
    return Margins(
        min(row, key=lambda margin: margin.disk)._replace(delay=min(each.delay for each in row))
        for row in zip(*found, strict=True)
    )


def _of_plant(loops: Loops, plant: Plant, name: str) -> Iterator[Margin]:
    s, identity = plant._system, np.eye(plant.ncon)
    # With d added to u and z = u + d/2, the diagonal holds S − 1/2 for each loop.
    probed = replace(s, G=s.B, Dyd=s.direct_term, C=0 * s.B.T, D=identity, H=identity / 2)
    loop = loops.controller.true_loop(probed, loops.delay)
    singles = [loop.channel(i) for i in range(plant.ncon)]
    norms = [single.peak.gamma for single in singles]
    if math.inf in norms:
        raise ValueError(
            f"The closed loop of {name!r} is unstable, so it has no margins. Check the sign of the "
            "gain: u = +K y here, but u = -K x in control.lqr."
        )
    w = np.unique(np.concatenate([_sweep(loop.model), *(each.features for each in singles)]))
    sweeps = np.array([loop.response([x])[0].diagonal().real.copy() for x in w]).T
    for label, single, norm, real in zip(plant.control_labels, singles, norms, sweeps, strict=True):
        disk = 1 / norm if norm else math.inf
        # Round-off must not turn an unlimited gain into a huge one.
        gain = (2 + disk) / (2 - disk) if disk < 2 - 1e-9 else math.inf
        phase = math.degrees(2 * math.atan(disk / 2))
        yield Margin(label, disk, gain, phase, _delay(single, w, real) * plant._period, name)


def _sweep(loop: Loop) -> Array:
    poles = lattice.log_poles(np.linalg.eigvals(loop.A), loop.discrete)
    grid = lattice.weighted(poles, _FINENESS, None, np.zeros(0))[0][1:-1]
    w = np.exp(np.concatenate([grid[0] - _BEYOND[::-1], grid, grid[-1] + _BEYOND]))
    return 2 * np.arctan(w) if loop.discrete else w


def _delay(loop: TrueLoop, w: Array, real: Array) -> float:
    """Return the delay margin from ``loop`` = S − 1/2, whose ``real`` part is 0 where |L| = 1."""

    def at(frequency: float) -> complex:
        return complex(loop.response([frequency]).item())

    if (
        at(math.pi if loop.model.discrete else math.inf).real <= 0
    ):  # the loop's gain never falls below 1
        return 0.0
    least = math.inf
    for k in np.flatnonzero((real[:-1] > 0) != (real[1:] > 0)):
        low, high = w[k : k + 2]
        if at(low).real * at(high).real < 0:
            crossover = brentq(lambda x: at(x).real, low, high, xtol=1e-12 * low)
        else:  # round-off decides the sign at one end
            crossover = low if abs(real[k]) < abs(real[k + 1]) else high
        minus_L = 1 - 1 / (at(crossover) + 0.5)
        least = min(least, float(np.angle(minus_L) % (2 * math.pi) / crossover))
    return least
