"""The cheapest links so far that meet the bound, and the tests that a challenger must pass."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sparsehinf._methods.direct.merit import FINENESS, Merit, Sample, Sampler
from sparsehinf._methods.direct.newton import fit
from sparsehinf._numerics.budget import OutOfTime
from sparsehinf._numerics.system import Array

T = TypeVar("T")
# Yields gains with the names of their phases, is sent whether each was accepted, and returns a T.
Trials = Generator[tuple[Array, str], bool, T]
_MOST_OFFERS = 10


class MoreCases(Exception):
    """The working set has changed, so every sample is void."""


class Incumbent:
    def __init__(self, sampler: Sampler, start: Sample) -> None:
        self._sampler, self._structure = sampler, sampler.problem.structure
        self.bound, self.best = sampler.problem.lead.limit, start
        # The latest gains that met the bound on the grid.
        self.unchecked = start
        self.is_polished = False

    def until_stopped(self, trials: Trials[T]) -> Trials[T]:
        """Pass the trials on. If they are cut short, first offer what they have reached."""
        try:
            return (yield from trials)
        except (OutOfTime, KeyboardInterrupt):
            if self.saving(self.unchecked) > 0:
                yield self._structure.gain(self.unchecked.theta), "prune"
            raise

    def saving(self, x: Sample) -> float:
        """Return the share of the best links' cost that those of x save."""
        cost, least = self._structure.cost(x.theta), self._structure.cost(self.best.theta)
        return 1 - cost / least if least and not math.isclose(cost, least) else 0.0

    def tightened(self, x: Sample, merit: Merit, stages: int) -> tuple[Sample, Merit]:
        """Fit with ever less regard for the gain, while that may bring the peak below the bound."""
        for stage in range(stages):
            if x.peak < self.bound:
                break
            mu, before = merit.mu / (2 if stage else 1), x.peak
            merit = replace(merit, mu=mu, price=merit.price / 8)
            x = fit(self._sampler, merit, x, 3, enough=0.99 * self.bound)
            if x.peak / self.bound > (before / x.peak) ** (stages / 2 + 1) > 0.999:
                break
        return x, merit

    def challenge(self, x: Sample, merit: Merit, phase: str) -> Trials[bool]:
        """Make x the best if gains on its links are found whose exact norm meets the bound."""
        sampler, widened, refusals, won = self._sampler, False, 0, False
        for _ in range(_MOST_OFFERS):
            x, merit = self.tightened(x, merit, 6)
            if not x.peak < self.bound or refusals > 4:
                break
            if won := (yield self._structure.gain(x.theta), phase):
                self.best = x
                break
            if sampler.widen(x.theta):
                widened, y = True, sampler.sample(x.theta, None, merit.fineness)
                if y is None:
                    break
                x = fit(sampler, merit := merit.with_gap(y, 0.05), y, 6, enough=0.98 * self.bound)
            else:
                # A peak lies between the grid's points. If that recurs, there are many such peaks.
                merit = replace(merit, fineness=merit.fineness / (2 if refusals > 1 else 1))
                x, refusals = sampler.at_exact_peaks(x, merit.fineness), refusals + 1
        if widened:
            raise MoreCases
        return won

    def polish(self, steps: int) -> Trials[None]:
        """Offer the best links with polished gains, on ever finer grids until they are accepted."""
        sampler, x = self._sampler, self.best
        # An optimiser exploits the gaps in a grid, but a fine one is slow and may not be needed.
        finer = [2, 6] if sampler.problem.gamma_weight else [1, 2.5, 6]
        for fineness in FINENESS / np.array(finer[:1] * 2 * sampler.has_reserve + finer):
            x = self.polished(self.best, x, fineness, steps)
            unmoved = np.array_equal(x.theta, self.best.theta)
            if unmoved or (yield self._structure.gain(x.theta), "polish"):
                return
            steps = min(steps, 4)
            sampler.widen(x.theta)

    def polished(self, safe: Sample, x: Sample, fineness: float, steps: int) -> Sample:
        """Trade γ against the size of the gain inside the bound, from between x and ``safe``.

        Where γ is only bounded, doubling the gain must divide it by four. Where it is part of
        the objective, the gain may grow by several times.
        """
        sampler, bounded = self._sampler, not self._sampler.problem.gamma_weight
        price, gap = (2.0, 0.1) if bounded else (0.005, 0.003)
        ceiling = max(0.98 * self.bound, (2 * self.bound + safe.peak) / 3)
        shares = (0,) if x is safe else (1, 0.85, 0.5, 0)
        blends = (safe.theta + t * (x.theta - safe.theta) for t in shares)
        samples = (sampler.sample(theta, None, fineness) for theta in blends)
        if (inside := next((y for y in samples if y and y.peak < ceiling), None)) is None:
            return safe
        x, merit = inside, Merit(0.0, 1.0, fineness, ceiling).with_gap(inside, gap)
        for _ in range(math.ceil(steps / 4)):
            before, size = x, x.size if bounded else safe.size
            merit = replace(merit, price=price / (size or 1))
            x = fit(sampler, merit, x, min(steps, 4))
            if x is before or (bounded and x.size > 0.9 * before.size):
                break
        return x
