"""A loop's gain over a limit that varies with frequency, within a band or under diagonal scalings.

No Hamiltonian matrix tests these, so they are sampled on a grid that follows the poles, and each
crest is then located between the samples.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._numerics import crests
from sparsehinf._numerics.barrier import Evaluation, Slopes
from sparsehinf._numerics.diagonal_scaling import balancing, best_scaling, scaled, through_balancing
from sparsehinf._numerics.norm import Peak, response
from sparsehinf._numerics.system import Array, Loop, System, growth_rates
from sparsehinf._numerics.true_loop import TrueLoop

# The grid's fineness for a method, and for a verdict.
_COARSE, _FINE = 0.35, 0.12
# Between two points of the grid, the delays' phase is followed in such steps for so many of them.
_PHASE_STEP, _PHASE_STEPS = 0.25, 104
# Eigenvectors worse conditioned than this do not give the response.
_ILL_CONDITIONED = 1e6
_MOST_FACTORS, _ROUND_OFF = 12, 1e-7

Respond = Callable[[Array], Array]
# Frequencies, and at each what the best scaling adds to that which only balances.
Correction = tuple[Array, Array]


class GainMask(NamedTuple):
    """The magnitude of a rational function within a ``band``, in rad/s.

    Its variable is s or, given a ``period``, z. A frequency of 1 in the loop is ``rate`` rad/s.
    If the gain ``is_scalable``, the best diagonal scaling applies to it at each frequency.
    """

    numerator: Array
    denominator: Array
    period: float = 0.0
    band: tuple[float, float] = (0.0, math.inf)
    rate: float = 1.0
    is_scalable: bool = False

    def at(self, w: Array) -> Array:
        s = np.exp(1j * w * self.rate * self.period) if self.period else 1j * w * self.rate
        return np.abs(np.polyval(self.numerator, s) / np.polyval(self.denominator, s))

    def edges(self, discrete: bool) -> Array:
        return crests.from_frequency(np.array(self.band) / self.rate, discrete)

    def corners(self, discrete: bool) -> Array:
        """Return its poles and zeros in the loop's plane."""
        roots = np.append(np.roots(self.numerator), np.roots(self.denominator)) + 0j
        if self.period:
            return roots
        roots = roots / self.rate
        if not discrete:
            return roots
        # Unlike a discrete response, it has a slope at the Nyquist frequency.
        return np.append(np.exp(roots[np.abs(roots) < 30]), [0, -0.9999][: 2 * bool(len(roots))])


class GainProfile:
    """The singular values of a response over its mask."""

    def __init__(self, respond: Respond, mask: GainMask, discrete: bool) -> None:
        self._respond, self._mask, self._discrete = respond, mask, discrete
        self.correction: Correction | None = None

    def __call__(self, x: Array) -> Array:
        T = self._matrices(x)
        T = scaled(T, self.scalings(x, T)) if self._mask.is_scalable else T
        if min(T.shape[1:]) == 1:
            return np.linalg.norm(T, axis=(1, 2))[:, None]
        return np.linalg.svd(T, compute_uv=False)

    def scalings(self, x: Array, T: Array) -> Array:
        if self.correction is None:
            return balancing(T)
        nodes, added = self.correction
        return balancing(T) + np.array([np.interp(x, nodes, each) for each in added.T]).T

    def sampled(self, x: Array, rounds: int) -> tuple[Array, Array]:
        return crests.refined(self, x, self(x), rounds)

    def optimised(self, x: Array, rounds: int) -> tuple[Array, Array]:
        """Sample under the best scalings, which are found on the grid and again at the crests."""
        for _ in range(2 * (self._mask.is_scalable and self._matrices(x[:1]).shape[1] > 2)):
            T = self._matrices(x)
            self.correction = x, best_scaling(T, self.scalings(x, T)) - balancing(T)
            x = self.sampled(x, 1)[0]
        return self.sampled(x, rounds)

    def _matrices(self, x: Array) -> Array:
        w = crests.to_frequency(x, self._discrete)
        return self._respond(w) / np.maximum(self._mask.at(w), 1e-150)[:, None, None]


def true_grid(loop: TrueLoop, corners: Array, edges: ArrayLike = (-math.inf, math.inf)) -> Array:
    """Return a grid that follows a stable loop's poles and delays, and these ``corners`` too."""
    poles = np.append(np.linalg.eigvals(loop.model.A), corners)
    x = crests.frequency_grid(poles, loop.model.discrete, _FINE)
    x = crests.within(np.append(x, np.log(loop.features)), *np.ravel(edges))
    return x if loop.cut is None else _following_phase(x, _PHASE_STEP / loop.lengths.max())


def true_profile(loop: TrueLoop, mask: GainMask, more: int = 0) -> tuple[Array, Array]:
    """Return frequencies among which are the crests of a stable loop's gain, and that gain.

    A plot asks for so many ``more``, evenly spread.
    """
    discrete = loop.model.discrete
    x = true_grid(loop, mask.corners(discrete), mask.edges(discrete))
    x = np.union1d(x, np.linspace(x[0], x[-1], more))
    x, values = GainProfile(loop.response, mask, discrete).optimised(x, 4)
    return crests.to_frequency(x, discrete), values[:, 0]


def true_peak(loop: TrueLoop, mask: GainMask) -> Peak:
    (w, gains), discrete = true_profile(loop, mask), loop.model.discrete
    x, edges, top = crests.from_frequency(w, discrete), mask.edges(discrete), gains.argmax()
    found = Peak(float(gains[top]), float(w[top]))
    for end, frequency in (0, 0.0), (-1, math.pi if discrete else math.inf):
        if np.isinf(edges[end]) and len(inner := gains[np.abs(x - x[end]) > 1]):
            # The grid ends on an asymptote. If that still rises, it does so for ever.
            if gains[end] > max(2 * inner[end], _ROUND_OFF * found.gamma):
                return Peak(math.inf, frequency)
            if gains[end] >= found.gamma * (1 - _ROUND_OFF):
                found = found._replace(frequency=frequency)
    return found


def _following_phase(x: Array, step: float) -> Array:
    w = np.exp(x)
    ahead = step * np.arange(1, _PHASE_STEPS)
    return np.union1d(x, np.log((w[:-1, None] + ahead)[ahead < np.diff(w)[:, None] - step / 2]))


class ProfileBarrier:
    """Holds the profile of rational loops near a first one below a level.

    ``value`` is the first loop's peak. Its scalings serve all the others, which is safe.
    """

    def __init__(self, loop: Loop, mask: GainMask) -> None:
        self._mask, self._corners = mask, mask.corners(loop.discrete)
        self._correction: Correction | None = None
        self.value = math.inf
        if found := self._profile(loop):
            self.value = float(found[0].optimised(found[1], 2)[1].max())
            self._correction = found[0].correction

    def __call__(self, plant: System, level: float) -> Evaluation | None:
        """``plant`` is the loop, with the channels by which a change of gain acts."""
        if not (found := self._profile(Loop(plant.A, plant.G, plant.C, plant.H, plant.discrete))):
            return None
        profile = found[0]
        x, values = profile.sampled(found[1], 2)
        if not values.max() < level:
            return None
        heights, steepness = crests.heights(q := values / level)
        weights = crests.crest_weights(heights := heights.sum(1))

        def slopes() -> Slopes:
            k, (nz, nd) = np.flatnonzero(weights), plant.H.shape
            w, by_q = crests.to_frequency(x[k], plant.discrete), weights[k, None] * steepness[k]
            R, unit = response(plant.whole, w), level * self._mask.at(w)[:, None, None]
            T, U, V = R[:, :nz, :nd] / unit, R[:, :nz, nd:] / unit, R[:, nz:, :nd]
            is_scalable = self._mask.is_scalable
            log_D = profile.scalings(x[k], T) if is_scalable else np.zeros((len(k), 1))
            left, _, right = np.linalg.svd(scaled(T, log_D), full_matrices=False)
            by_T = scaled(left * by_q[:, None] @ right, log_D)
            if is_scalable:
                shares = np.abs(left) ** 2 - np.abs(right.swapaxes(1, 2)) ** 2
                by_T += through_balancing(T, (shares * (by_q * q[k])[:, None]).sum(2))
            by_K = (U.swapaxes(1, 2) @ by_T.conj() @ V.swapaxes(1, 2)).real.sum(0)
            U, V = U * np.exp(log_D)[:, :, None], V / np.exp(log_D)[:, None]

            def factors() -> list[tuple[Array, Array]]:
                bends = by_q[:, 0] * (1 + by_q[:, 0])
                return [
                    (bends[i] * (U[i].conj().T @ U[i]).real, (V[i] @ V[i].conj().T).real)
                    for i in np.argsort(-by_q[:, 0])[:_MOST_FACTORS]
                    if by_q[i, 0] > 0
                ]

            return Slopes(by_K, -float(np.vdot(by_q, q[k])), factors)

        return float(weights @ heights), slopes

    def _profile(self, loop: Loop) -> tuple[GainProfile, Array] | None:
        """Return the profile and its grid, or None for an unstable loop."""
        A, G, C, H, discrete = loop
        if not np.isfinite(A).all():
            return None
        poles, vectors = np.linalg.eig(A)
        if not growth_rates(poles, discrete).max() < 0:
            return None
        into = np.linalg.lstsq(vectors, G, rcond=1 / _ILL_CONDITIONED)

        def respond(w: Array) -> Array:
            if into[2] < len(A):
                return response(loop, w)
            modes = 1 / ((np.exp(1j * w) if discrete else 1j * w)[:, None] - poles)
            return (C @ vectors * modes[:, None]) @ into[0] + H

        profile = GainProfile(respond, self._mask, discrete)
        profile.correction = self._correction
        x = crests.frequency_grid(np.append(poles, self._corners), discrete, _COARSE)
        return profile, crests.within(x, *self._mask.edges(discrete))
