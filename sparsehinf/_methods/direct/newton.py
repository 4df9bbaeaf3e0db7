"""Newton's method on the gains of a few links."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from sparsehinf._methods.direct.merit import Closed, Merit, Sample, Sampler, same_grids
from sparsehinf._numerics.grid_barrier import Expansion, barrier, slopes
from sparsehinf._numerics.responses import Responses
from sparsehinf._numerics.system import Array

# The Hessian is kept in diagonal blocks of up to this many θᵢ, which are neighbouring rows of K.
_BLOCK = 200
# Flat directions mislead the choice of links, but a descent must follow them.
_FLATTEST, _FLATTEST_TO_FOLLOW = 1e-3, 1e-6
# A large plant gets few steps, so they begin longer.
_FIRST_DAMPING, _BOLD_DAMPING = 0.3, 0.2
# A descent ends once a step gains this share of the barrier's weight.
_TOL = 0.06


class Model:
    """The merit's expansion by the free θᵢ, each in ``units`` that give it a stiffness of 1.

    ``promise`` estimates what it gains by moving a θᵢ alone; a ``survey`` does so for all.
    """

    def __init__(
        self, sampler: Sampler, merit: Merit, sample: Sample, free: Array, survey: bool = False
    ) -> None:
        structure, self.sample, self.free = sampler.problem.structure, sample, free
        self.structure = moving = structure.restricted(free)
        self._mu = merit.mu
        theta, level = sample.theta[free], merit.level(sample)
        self.block_of = block_numbers(len(theta))
        self.blocks = [self.block_of == k for k in np.unique(self.block_of)]
        parts = [moving.restricted(block) for block in self.blocks]
        wanted, entries = (structure if survey else moving).pattern, [p.entries for p in parts]
        # The price is no part of the expansion, and often all that has changed.
        if (key := (merit.mu, merit.drift, level, survey, free.tobytes())) not in sample.expansions:
            sample.expansions.clear()
            sample.expansions[key] = _expansion(sampler, merit, level, sample, wanted, entries)
        by_K, hessians = sample.expansions[key]
        prices = merit.price * sampler.squared_speeds
        gradient = structure.pulled_back(by_K[0]) + prices * sample.theta
        self.stiffness = np.abs(structure.pulled_back_diagonal(by_K[2])) + prices + 1e-300
        self.promise, self.units = gradient**2 / self.stiffness, self.stiffness[free] ** -0.5
        pinned = np.where(gradient[free] > 0, theta <= moving.lower, theta >= moving.upper)
        scale = self.units * ~pinned
        self._gradient, self._spectra = gradient[free] * scale, []
        # The level follows θ, unless the ceiling holds it.
        bend = merit.mu * barrier(sample.squares, sample.weights, level)[2]
        mixed = moving.pulled_back(by_K[1]) * (level < merit.ceiling) / math.sqrt(bend)
        flattest = _FLATTEST_TO_FOLLOW if merit.drift else _FLATTEST
        for b, part, by_entries in zip(self.blocks, parts, hessians, strict=True):
            H = part.pulled_back_hessian(by_entries) + np.diag(prices[free][b])
            H = (H - np.outer(mixed[b], mixed[b])) * np.outer(scale[b], scale[b])
            values, axes = np.linalg.eigh(H + np.diag(1.0 * pinned[b]))
            self._spectra.append((np.maximum(np.abs(values), flattest), axes))

    @cached_property
    def inverses(self) -> list[Array]:
        """The inverse of each block of the Hessian, made positive definite."""
        return [(axes / values) @ axes.T for values, axes in self._spectra]

    def step(self, damping: float = _FIRST_DAMPING) -> tuple[Array, float]:
        """Return the free θᵢ after a damped step, and the decrease that is expected of it."""
        g, x = self._gradient, np.zeros(len(self._gradient))
        shift = damping * np.linalg.norm(g) / math.sqrt(self._mu)
        for b, (values, axes) in zip(self.blocks, self._spectra, strict=True):
            x[b] = axes @ (g[b] @ axes / (values + shift))
        return self.sample.theta[self.free] - x * self.units, float(x @ (g + shift * x)) / 2

    def completed(self, values: Array) -> Array:
        """Return the θ that has these free θᵢ, within their bounds."""
        theta = np.zeros(len(self.free))
        theta[self.free] = np.clip(values, self.structure.lower, self.structure.upper)
        return theta


def block_numbers(count: int) -> Array:
    """Share so many θᵢ evenly among the Hessian's blocks."""
    return np.arange(count) * math.ceil(count / _BLOCK) // max(count, 1)


def _expansion(
    sampler: Sampler, merit: Merit, level: float, sample: Sample, wanted: Array, parts: list[Array]
) -> tuple[Array, list[Array]]:
    def of(responses: Responses, closed: Closed, weight: float) -> Expansion:
        weights = merit.mu * closed.weights
        return slopes(responses, closed.closure, weights, level / weight, wanted, parts)

    return over_the_cases(sampler, sample, of, merit.mu, parts, merit.drift)


def over_the_cases(
    sampler: Sampler,
    sample: Sample,
    of_the_norm: Callable[[Responses, Closed, float], Expansion],
    mu: float,
    parts: list[Array],
    drift: float = 0.0,
) -> tuple[Array, list[Array]]:
    """Sum the derivatives by K, and the Hessians on the parts, with ``mu`` times the barriers'.

    ``of_the_norm`` is also given the case's weight.
    """
    structure = sampler.problem.structure
    by_K, hessians = np.zeros((3, *structure.K0.shape)), [np.zeros((len(p),) * 2) for p in parts]
    for each, closed in zip(sampler.cases, sample.cases, strict=True):
        multiplier = each.case.multiplier * np.ones(structure.K0.shape)
        terms = [of_the_norm(each.responses, closed, each.case.weight)]
        for height, slopes_of in closed.barriers:
            # A barrier is about −log of a margin, which bends by its slope squared.
            g, price = slopes_of().K, mu * expit(height)
            blocks = [price * np.outer(g.flat[part], g.flat[part]) for part in parts]
            terms.append(Expansion(price * np.array([g, 0 * g, g**2]), blocks))
        if price := mu * drift:
            by_drift, blocks = each.drift_slopes(structure.gain(sample.theta), parts)
            terms.append(Expansion(price * by_drift, [price * block for block in blocks]))
        for term in terms:
            by_K += term.by_K * [multiplier, multiplier, multiplier**2]
            for hessian, part, block in zip(hessians, parts, term.blocks, strict=True):
                hessian += block * np.outer(multiplier.flat[part], multiplier.flat[part])
    return by_K, hessians


def fit(
    sampler: Sampler,
    merit: Merit,
    sample: Sample,
    steps: int,
    links: Array | None = None,
    *,
    enough: float = 0.0,
    to_beat: float = math.inf,
    too_high: float = math.inf,
    tol: float = _TOL,
) -> Sample:
    """Descend on the sample's own links, or these, until the peak is below ``enough``.

    The descent also ends once the merit ``to_beat`` is out of reach, or the peak is ``too_high``.
    """
    structure = sampler.problem.structure
    damping = _FIRST_DAMPING if sampler.is_cheap else _BOLD_DAMPING
    free = structure.free(structure.kept(sample.theta) if links is None else links)
    for _ in range(steps if free.any() else 0):
        model, value = Model(sampler, merit, sample, free), merit(sample)
        for attempt in range(5):
            values, expected = model.step(damping)
            if not (attempt or expected > tol * merit.mu):
                return sample
            trial = sampler.sample(model.completed(values), sample, merit.fineness)
            if trial and (won := value - merit(reweighted(trial, sample))) > 0:
                break
            damping *= 3
        else:
            return sample
        sample = trial
        damping *= 0.5 if won > 0.6 * expected else 1 if won > 0.25 * expected else 2
        if (
            not enough <= sample.peak <= too_high
            or won < tol * merit.mu
            or value - 4 * won > to_beat
        ):
            break
    return sample


def reweighted(trial: Sample, sample: Sample) -> Sample:
    """The model holds the weights still, so a step is judged by those where the grids allow."""
    return replace(trial, weights=sample.weights) if same_grids(trial, sample) else trial
