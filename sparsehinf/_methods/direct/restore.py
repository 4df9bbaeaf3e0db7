"""Back below the bound, by damped Gauss–Newton steps on what exceeds it.

A barrier's step moves the peak by a few percent at most, however far above the bound it is.
"""

from functools import cached_property

import numpy as np

from sparsehinf._methods.direct.merit import Closed, Sample, Sampler
from sparsehinf._methods.direct.newton import block_numbers, over_the_cases, reweighted
from sparsehinf._numerics.grid_barrier import Expansion
from sparsehinf._numerics.grid_excess import excess, excess_slopes
from sparsehinf._numerics.responses import Responses
from sparsehinf._numerics.system import Array

# A step aims below the first share of the bound by the overshoot, but never below the second.
_AIM, _LOWEST_AIM = 0.94, 0.8
# The weight of other limits' barriers, and the least decrease worth a step, per unit of excess.
_BARRIERS, _WORTH_A_STEP = 0.02, 0.03
_FIRST_DAMPING, _ATTEMPTS, _MOST_STEPS = 0.2, 4, 8
# Links come back until the next promises less than this share of the first.
_LEAST_PROMISE, _RIDGE = 0.4, 0.1


class _Excess:
    """The expansion of the excess by the free θᵢ, block by block and in ``units`` of its own."""

    def __init__(self, sampler: Sampler, x: Sample, free: Array) -> None:
        bound, theta = sampler.problem.lead.limit, x.theta[free]
        self._moving = moving = sampler.problem.structure.restricted(free)
        self._theta, self._free = x.theta, free
        self._level = bound * max(_AIM - (x.peak / bound - 1), _LOWEST_AIM)
        self.value = excess(x.squares, x.weights, self._level)
        numbers = block_numbers(len(theta))
        self.blocks = [numbers == k for k in np.unique(numbers)]
        parts = [moving.restricted(block) for block in self.blocks]
        entries = [part.entries for part in parts]

        def of(responses: Responses, closed: Closed, weight: float) -> Expansion:
            level = self._level / weight
            return excess_slopes(responses, closed.closure, closed.weights, level, entries)

        by_K, hessians = over_the_cases(sampler, x, of, _BARRIERS * self.value, entries)
        hessians = [p.pulled_back_hessian(H) for p, H in zip(parts, hessians, strict=True)]
        # Where the excess is flat, a gain may change by about its own size.
        speeds, gradient = sampler.squared_speeds[free], moving.pulled_back(by_K[0])
        sizes = theta**2 * speeds
        usual = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        stiffness = self.value * speeds * (theta != 0) / (sizes + 0.01 * usual) + 1e-300
        stiffness += 0.3 * np.abs(np.concatenate([H.diagonal() for H in hessians]))
        pinned = np.where(gradient > 0, theta <= moving.lower, theta >= moving.upper)
        self.units = units = stiffness**-0.5 * ~pinned
        self.gradient = gradient * units
        self.hessians = [
            H * units[b] * units[b, None] for b, H in zip(self.blocks, hessians, strict=True)
        ]

    @cached_property
    def _spectra(self) -> list[tuple[Array, Array]]:
        return [np.linalg.eigh(H) for H in self.hessians]

    def at(self, y: Sample) -> float:
        return excess(y.squares, y.weights, self._level) + _BARRIERS * self.value * y.barriers

    def step(self, damping: float) -> tuple[Array, float]:
        """Return θ after a damped step, and the decrease that is expected of it."""
        g, x, theta = self.gradient, np.zeros(len(self.gradient)), self._theta.copy()
        for b, (values, axes) in zip(self.blocks, self._spectra, strict=True):
            x[b] = axes @ (g[b] @ axes / (np.abs(values) + damping))
        moved = theta[self._free] - x * self.units
        theta[self._free] = np.clip(moved, self._moving.lower, self._moving.upper)
        return theta, float(x @ (g + damping * x)) / 2


def restored(sampler: Sampler, x: Sample, fineness: float) -> Sample:
    """Lower the peak on x's own links, for as long as two more steps may get it below the bound."""
    structure, bound = sampler.problem.structure, sampler.problem.lead.limit
    free, damping = structure.free(structure.kept(x.theta)), _FIRST_DAMPING
    best, peaks = x, [x.peak]
    while free.any() and x.peak > 0.999 * bound and len(peaks) <= _MOST_STEPS:
        model = _Excess(sampler, x, free)
        for _ in range(_ATTEMPTS):
            theta, expected = model.step(damping)
            if not expected > _WORTH_A_STEP * model.value:
                return best
            y = sampler.sample(theta, x, fineness)
            if y and (won := model.at(x) - model.at(reweighted(y, x))) > 0:
                break
            damping *= 5
        else:
            return best
        damping *= 0.3 if won > 0.6 * expected else 1 if won > 0.25 * expected else 3
        x, best = y, y if y.peak < best.peak else best
        peaks.append(best.peak)
        if len(peaks) > 2 and best.peak - bound > peaks[-3] - best.peak:
            break
    return best


def most_missed(sampler: Sampler, x: Sample, gone: Array, most: int) -> Array:
    """Mark up to so many of the links that are ``gone``, whose return would lower the excess most.

    The gains that x has, and those chosen before, are taken to follow.
    """
    structure, chosen = sampler.problem.structure, np.zeros(len(gone), bool)
    free = structure.free(structure.kept(x.theta) | gone)
    model, links = _Excess(sampler, x, free), structure.links[free]
    # For each block, the Schur complement on the absent θᵢ, with the gradient as a last column.
    rests = []
    for b, H in zip(model.blocks, model.hessians, strict=True):
        H = np.c_[H + _RIDGE * np.eye(len(H)), model.gradient[b]]
        own, rest = ~gone[links[b]], np.append(gone[links[b]], True)
        followed = np.linalg.solve(H[own][:, ~rest], H[own][:, rest])
        rests.append((links[b][~own], H[~own][:, rest] - H[~own][:, ~rest] @ followed))
    first = 0.0
    for _ in range(most):
        promises = (
            sum(
                np.bincount(names, R[:, -1] ** 2 / R.diagonal().clip(1e-9), len(gone))
                for names, R in rests
            )
            * (gone & ~chosen)
            / (structure.costs + 1e-300)
        )
        first = first or promises.max()
        if not promises.max() > _LEAST_PROMISE * first:
            break
        chosen[link := promises.argmax()] = True
        for names, R in rests:
            for k in np.flatnonzero(names == link):
                R -= np.outer(R[:, k], R[k] / max(R[k, k], 1e-9))
    return chosen
