"""A closed loop as it is built, whose delays in continuous time no rational model holds exactly."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._numerics.budget import UNLIMITED, Budget
from sparsehinf._numerics.delay_sweep import Sweep, TooManyTurns
from sparsehinf._numerics.norm import Peak, peak, response
from sparsehinf._numerics.system import Array, Loop, System, growth_rates

# No pole decays more slowly than the one reported, by more than this share.
_SLOWER = 1e-3


@dataclass(frozen=True, eq=False)
class TrueLoop:
    """The loop that a rational ``model`` stands for. Without ``lengths``, the model is exact.

    Otherwise it is the plant ``cut``, whose u[i] is its y[i] of ``lengths[i]`` seconds before.
    """

    model: Loop
    cut: System | None = None
    lengths: Array = field(default_factory=lambda: np.zeros(0))
    budget: Budget = UNLIMITED

    @cached_property
    def _sweep(self) -> Sweep | None:
        """None if the model is exact, or if the loop overflows or is ill-posed."""
        if self.cut is None or not all(np.isfinite(M).all() for M in (self.cut.A, self.cut.B)):
            return None
        return Sweep(self.cut, self.lengths)

    @cached_property
    def peak(self) -> Peak:
        if self.cut is None:
            return peak(self.model, self.budget)
        with np.errstate(all="ignore"):
            stable = self._sweep is not None and self._decays(0.0, self._sweep)
            return self._sweep.peak if self._sweep and stable else Peak(math.inf, math.nan)

    def response(self, frequencies: ArrayLike) -> Array:
        """Return the response from d to z at each frequency. At inf, it is the model's."""
        if self._sweep is None:
            return response(self.model, frequencies)
        w = np.ravel(frequencies)
        values = self._sweep.response(np.where(np.isfinite(w), w, 1.0))
        values[np.isinf(w)] = self.model.H
        return values

    def channel(self, i: int) -> "TrueLoop":
        """Return the loop from d[i] to z[i]."""
        (A, G, C, H, discrete), s, k = self.model, self.cut, slice(i, i + 1)
        cut = s and replace(s, G=s.G[:, k], C=s.C[k], D=s.D[k], H=s.H[k, k], Dyd=s.Dyd[:, k])
        return TrueLoop(Loop(A, G[:, k], C[k], H[k, k], discrete), cut, self.lengths)

    @property
    def features(self) -> Array:
        """Frequencies that follow the delays' phase wherever it matters to a stable loop."""
        return (
            self._sweep.frequencies if self._sweep and self.peak.gamma < math.inf else np.zeros(0)
        )

    def decays(self, rate: float) -> bool:
        """Tell whether every pole decays faster than ``rate``."""
        if self.cut is None or self._sweep is None:
            return bool(growth_rates(np.array(self.slowest_pole), self.model.discrete) <= -rate)
        with np.errstate(all="ignore"):
            return self._decays(rate)

    def _decays(self, rate: float, sweep: Sweep | None = None) -> bool:
        try:
            return (sweep or self._shifted(rate)).is_stable
        except np.linalg.LinAlgError:  # a pole on the axis, to working precision
            return False
        except TooManyTurns:
            # Further right the loop's gain is lower, and a pole there settles the matter too.
            for shift in np.geomspace(0.01, 40, 60) / self.lengths.max():
                with suppress(TooManyTurns):
                    if self._shifted(rate - shift).is_stable:
                        break
                    return False
            raise

    def _shifted(self, rate: float) -> Sweep:
        assert self.cut is not None
        s, factors = self.cut.shifted(rate), np.exp(rate * self.lengths)
        return Sweep(replace(s, B=s.B * factors, Dyu=s.direct_term * factors), self.lengths)

    @cached_property
    def slowest_pole(self) -> complex:
        """The pole that decays most slowly; inf if the loop overflows or is ill-posed."""
        guess = slowest_pole(self.model)
        if self.cut is None:
            return guess
        if self._sweep is None:
            return complex(math.inf)
        with np.errstate(all="ignore"):
            found = self._pole_near(guess)
            if found is not None:
                # If the poles beyond it cannot be counted, it must at least fit the verdict.
                fits = (found.real < 0) == (self.peak.gamma < math.inf)
                if self._is_right_of_all(found.real + self._doubt(found), if_undecided=fits):
                    return found
            return self._by_bisection(found or guess)

    def _is_right_of_all(self, line: float, if_undecided: bool = False) -> bool:
        with suppress(TooManyTurns):
            return self._decays(-line)
        return if_undecided

    def _doubt(self, pole: complex) -> float:
        return _SLOWER * abs(pole.real) + 1e-9 * (abs(pole) + 1 / self.lengths.max())

    def _by_bisection(self, guess: complex) -> complex:
        """Find the line through the slowest pole, and then the place where it all but touches."""
        stride = 1 / self.lengths.max()
        low = high = min(guess.real, stride) if math.isfinite(guess.real) else 0.0
        while not self._is_right_of_all(high):
            if high > 1e300:
                return complex(math.inf)
            low, high, stride = high, high + stride, 2 * stride
        while low == high or self._is_right_of_all(low):
            high, low, stride = low, low - stride, 1.2 * stride
        while high - low > self._doubt(complex(high)):
            middle = (low + high) / 2
            low, high = (low, middle) if self._is_right_of_all(middle) else (middle, high)
        sweep = self._shifted(-high)
        self._decays(-high, sweep)
        found = self._pole_near(near := complex(high, sweep.nearest_to_a_pole))
        return found if found is not None and found.real > low - self._doubt(found) else near

    def _pole_near(self, s: complex) -> complex | None:
        """Use Newton's method on a null vector of the characteristic matrix F(s)."""
        assert self.cut is not None
        cut, n = self.cut, self.cut.nstates
        x = np.random.default_rng(0).normal(size=n + len(self.lengths)) + 0j
        for attempt in range(60):
            delayed = np.vstack([cut.B, cut.direct_term]) * np.exp(-s * self.lengths)
            F = np.diag(np.append(np.full(n, s), np.ones(len(x) - n)))
            F -= np.hstack([np.vstack([cut.A, cut.Cy]), delayed])
            slope = delayed @ (self.lengths * x[n:]) + np.pad(x[:n], (0, len(x) - n))
            try:
                y = np.linalg.solve(F, slope)
            except np.linalg.LinAlgError:
                return s
            if not np.isfinite(y).all():
                break
            step, x = complex(1 / np.vdot(x, y)), y / np.linalg.norm(y)
            if attempt > 1 and abs(step) < 1e-3 * self._doubt(s):
                return complex((s - step).real, abs((s - step).imag) * (abs(s.imag) > abs(step)))
            s -= step * (attempt > 1)  # the first two only find the vector
        return None


def slowest_pole(loop: Loop) -> complex:
    """Return the pole that decays most slowly; inf if the loop overflows or is ill-posed."""
    if not np.isfinite(loop.A).all():
        return complex(math.inf)
    poles = np.linalg.eigvals(loop.A)
    return complex(poles[growth_rates(poles, loop.discrete).argmax()])
