"""What Newton's method minimises: a smooth stand-in for log γ, and a price on the gain."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics import lattice
from sparsehinf._numerics.barrier import Evaluation
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.grid_barrier import Expansion, barrier
from sparsehinf._numerics.responses import Closure, Responses
from sparsehinf._numerics.system import Array
from sparsehinf._request.case import Case, ClosedCase, RoughCase
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.requirement import Term

FINENESS = 0.7
# A norm below this share of the bound is as good as zero.
_AMPLE = 0.3
_MOST_CORNERS = 4
# Up to this expense, which is some 40 states, the Riccati equations cost about as much as a sample.
_CHEAP = 4.0


class Closed(NamedTuple):
    """One case under one gain. ``barriers`` are those of the limits that are near.

    ``drift`` grows as any pole nears 0, even if another that no gain moves is nearer still.
    """

    grid: Array
    weights: Array
    closure: Closure
    barriers: list[Evaluation]
    drift: float


@dataclass(frozen=True, eq=False)
class Sample:
    """A stabilising θ, with the squared singular values of all cases and their weights."""

    theta: Array
    size: float
    cases: list[Closed]
    squares: Array
    weights: Array
    expansions: dict[object, tuple[Array, list[Array]]] = field(default_factory=dict, init=False)

    @cached_property
    def peak(self) -> float:
        """The highest singular value on the grids."""
        return math.sqrt(self.squares.max())

    @property
    def barriers(self) -> float:
        """The sum of those of the other limits."""
        return sum(np.logaddexp(0, b) for case in self.cases for b, _ in case.barriers)


def same_grids(x: Sample, y: Sample) -> bool:
    return all(a.grid is b.grid for a, b in zip(x.cases, y.cases, strict=True))


class _CaseSampler:
    def __init__(self, case: Case, limits: Sequence[Term], K: Array, responses: Responses) -> None:
        self.case, self.responses, self.extra = case, responses, np.zeros(0)
        self._barriers = [(term.lazy_barrier(case, K), term.limit) for term in limits]
        self._kind = ClosedCase if any(term.decay for term in limits) else RoughCase
        self._rate = np.median(
            np.abs(RoughCase(case.system, case.multiplier * K).poles - case.system.discrete)
        )

    def close(self, K: Array, fineness: float, grid: Array | None) -> Closed | None:
        system, near = self.case.system, []
        at = self._kind(system, self.case.multiplier * K)
        if not np.isfinite(at.loop.A).all():
            return None
        known = self.responses.ahead(at.gain, grid, meanwhile=lambda: at.poles)
        for barrier_of, limit in self._barriers:
            if (found := barrier_of(at, limit)) is None:
                return None
            near += [found] * (found[0] > -math.inf)
        poles = at.poles
        grid, weights = lattice.weighted(
            lattice.log_poles(poles, system.discrete), fineness, grid, self.extra
        )
        drift = np.log(np.abs(1 - self._rate / (poles - system.discrete))).sum()
        closure = self.responses.close(at.gain, grid, known)
        return Closed(grid, weights, closure, near, drift)

    def drift_slopes(self, K: Array, parts: list[Array]) -> Expansion:
        """Differentiate log det(A − rate·I) − log det A, whose slopes are responses from u to y."""
        A = (s := self.case.plant_at(K)).A
        shifts = (s.discrete + rate for rate in (0, self._rate))
        W0, W1 = (s.Cy @ np.linalg.solve(shift * np.eye(len(A)) - A, s.B) for shift in shifts)
        crossed = (W0[part % len(W0)][:, part // len(W0)] for part in parts)
        return Expansion(np.array([(W0 - W1).T, 0 * K, W0.T**2]), [W * W.T for W in crossed])


class Sampler:
    """Closes a working set's loops on grids, and counts. K is a gain that meets its constraints."""

    def __init__(
        self, problem: Problem, K: Array, threads: Executor | None, budget: Budget
    ) -> None:
        self.problem, self.budget, self.count = problem, budget, 0
        self.is_cheap = problem.expense < _CHEAP
        self.squared_speeds = problem.structure.pulled_back_diagonal(problem.speeds**2)
        self._K, self._threads = K, threads
        self.cases = [self._sampler_of(case) for case in problem.working_set(K, budget).cases]
        self.has_reserve = len(self.cases) < len(problem.cases) or problem.error is not None

    def _sampler_of(self, case: Case) -> _CaseSampler:
        responses = Responses(case.system, case.multiplier * self._K, self._threads, self.budget)
        return _CaseSampler(case, self.problem.limits, self._K, responses)

    def widen(self, theta: Array) -> bool:
        """Add the cases in which θ does worst, if there are any. Earlier samples are then void."""
        problem, K = self.problem, self.problem.structure.gain(theta)
        working = problem.on([each.case for each in self.cases])
        if not (wider := problem.widened(working, K, self.budget, _MOST_CORNERS)):
            return False
        known = {each.case: each for each in self.cases}
        self.cases = [known.get(case) or self._sampler_of(case) for case in wider.cases]
        return True

    def sample(
        self, theta: Array, near: Sample | None = None, fineness: float = FINENESS
    ) -> Sample | None:
        """Return None beyond a limit. Grids of ``near`` stay if they serve."""
        K, cases = self.problem.structure.gain(theta), []
        squares, weights = [np.square([_AMPLE * self.problem.lead.limit])], [np.ones(1)]
        self.count += 1
        for index, each in enumerate(self.cases):
            closed = each.close(K, fineness, near.cases[index].grid if near else None)
            if closed is None:
                return None
            cases.append(closed)
            squares.append(each.case.weight**2 * closed.closure.squares.ravel())
            weights.append(np.repeat(closed.weights, closed.closure.squares.shape[1]))
        size = float(self.squared_speeds @ theta**2)
        return Sample(theta, size, cases, np.concatenate(squares), np.concatenate(weights))

    def on_both_grids(self, x: Sample, y: Sample) -> Sample:
        """Sample x again, at the frequencies of y too."""
        kept = [each.extra for each in self.cases]
        for each, a, b in zip(self.cases, x.cases, y.cases, strict=True):
            each.extra = np.union1d(a.grid, b.grid)
        both = self.sample(x.theta)
        for each, extra in zip(self.cases, kept, strict=True):
            each.extra = extra
        return both or x

    def at_exact_peaks(self, x: Sample, fineness: float) -> Sample:
        """Make grids fine around the frequency of each case's norm, from now on."""
        K = self.problem.structure.gain(x.theta)
        for each, closed in zip(self.cases, x.cases, strict=True):
            frequency = each.case.peak(K, self.budget, 1e-4).frequency
            points = lattice.around(closed.grid, frequency, each.case.system.discrete)
            each.extra = np.append(each.extra[-9:], points)
        return self.sample(x.theta, None, fineness) or x


@dataclass(frozen=True)
class Merit:
    """The least of log γ + ``mu``·barriers over γ ≤ ``ceiling``, plus ``price``·size/2.

    ``drift`` weighs that of the poles beside the barriers.
    """

    price: float
    mu: float = 1.0
    fineness: float = FINENESS
    ceiling: float = math.inf
    drift: float = 0.0

    def with_gap(self, sample: Sample, gap: float) -> "Merit":
        """Choose ``mu`` so that the best γ lies this share above the sample's peak."""
        slope = barrier(sample.squares, sample.weights, sample.peak * (1 + gap))[1]
        return replace(self, mu=-1 / slope)

    def level(self, sample: Sample) -> float:
        """Find the best γ by Newton's method on the barrier's inverse slope, from below."""
        level = sample.peak * math.sqrt(
            1 + min(self.mu * sample.weights[sample.squares.argmax()], 0.1)
        )
        while level < self.ceiling:
            _, slope, bend = barrier(sample.squares, sample.weights, level)
            excess = -self.mu * slope - 1
            level *= math.exp(-excess * slope / bend)
            if not excess > 0.02:
                break
        return min(level, self.ceiling)

    def __call__(self, sample: Sample) -> float:
        if not sample.peak < self.ceiling:
            return math.inf
        level = self.level(sample)
        limits = sample.barriers + self.drift * sum(case.drift for case in sample.cases)
        barriers = barrier(sample.squares, sample.weights, level)[0] + limits
        return math.log(level) + self.mu * barriers + self.price * sample.size / 2
