"""What an engineer looks at before shaping a loop."""

import math

import numpy as np

from sparsehinf._numerics.norm import response
from sparsehinf._numerics.paths import feedback_part
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._solve.task import Task


class PlantResponse:
    """The first plant's response from u to y, in working units, at frequencies in rad/s.

    ``crossover`` is where the open loop's gain from d to z has come down to near the lower bound.
    The ``resonances`` are the frequencies of its lightly damped modes.
    """

    def __init__(self, task: Task, lower_bound: float) -> None:
        scaling, period = task.plant_scalings[0], task.plants[0]._period
        s, self._per_second = scaling.system, scaling.rate / period
        speeds = np.abs(np.linalg.eigvals(s.A) - s.discrete)
        speeds = speeds[speeds > 1e-7 * speeds.max()] if speeds.any() else np.ones(1)
        top = 3.0 if s.discrete else 1e3 * speeds.max()
        # The odd factor keeps clear of undamped poles.
        w = np.geomspace(min(speeds.min(), top) / math.pi, top, 24 if s.nstates > 100 else 120)
        self.values = response(Loop(s.A, s.B, s.Cy, s.direct_term, s.discrete), w)
        gains = np.linalg.norm(response(Loop(s.A, s.G, s.C, s.H, s.discrete), w), 2, axis=(1, 2))
        above = w[gains > 1.5 * lower_bound * task.scaling.gamma / scaling.gamma]
        crossover = above.max() if 0 < len(above) < len(w) else np.median(speeds)
        self.w, self.crossover = w * self._per_second, float(crossover * self._per_second)
        self.units = scaling.gain
        poles = np.linalg.eigvals(feedback_part(s).A) + 0j
        poles = np.log(poles[poles != 0]) if s.discrete else poles
        self.resonances = np.abs(poles[poles.imag > 2 * np.abs(poles.real)]) * self._per_second

    def near_crossover(self) -> Array:
        return self.values[np.abs(np.log(self.w / self.crossover)).argmin()]

    def nearest(self, w: Array) -> Array:
        """Return the position on the grid of each frequency."""
        return self.w.searchsorted(w).clip(max=len(self.w) - 1)

    def loop_gains(self, direction: Array, w: Array) -> Array:
        """Return the loop's gain under a static gain in the user's units."""
        gains = np.abs(np.linalg.eigvals((direction / self.units) @ self.values)).max(1)
        return np.exp(np.interp(np.log(w), np.log(self.w), np.log(gains + 1e-300)))
