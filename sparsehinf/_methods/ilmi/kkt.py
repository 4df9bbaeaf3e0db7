"""How nearly a gain satisfies the paper's KKT conditions, judged from the gain alone.

Each frequency ω and disturbance direction d give a vector ξ = (x, d, z/γ) of the closed loop's
response. The multiplier Re ξξᴴ is positive semidefinite and makes the Lagrangian stationary in
P, for every P. What remains is to mix such terms so that stationarity in K and γ, and
complementarity, hold as well as they can: a nonnegative least-squares problem.
"""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning, eig
from scipy.optimize import nnls

from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.crossings import bilinear, level_roots, nominate
from sparsehinf._numerics.norm import Peak, response
from sparsehinf._numerics.quasi_newton import Penalty
from sparsehinf._numerics.system import Array, Loop, growth_rates
from sparsehinf._problem.problem import Problem

# Terms are taken where the response is within this share of its peak.
_NEAR = 1e-3
_AT_LIMIT = 1 - 1e-4
_SMALL_PLANT = 100
_MAX_DIRECTIONS = 24
_MAX_ROUNDS = 12
# The least-squares matrix holds at most this many numbers.
_MAX_ENTRIES = 4_000_000


class _Sample(NamedTuple):
    """The nearly worst directions at one frequency.

    The mix v of them falls short of the peak by ``slack``·|v|², and has the gradient
    Re conj(``a`` v)(``b`` v)ᵀ by K.
    """

    a: Array
    b: Array
    slack: Array


def kkt_residual(problem: Problem, K: Array, budget: Budget = UNLIMITED) -> float:
    """Return a relative residual: 0 at a stationary point, about 1 far from any, nan if unstable.

    Each multiplier tried is admissible, so the value never understates the least residual.
    Out of time, the best value so far is returned.
    """
    best = math.nan
    with np.errstate(all="ignore"), suppress(OutOfTime, np.linalg.LinAlgError):
        top = problem.cases[0].peak(K, budget)
        if top.gamma == math.inf:
            return math.nan
        objective = problem.objective(K, top.gamma)
        if not (objective > 0 and problem.pattern.any() and problem.system.nstates):
            return 0.0
        fit = _Fit(problem, K, Peak(max(top.gamma, 1e-100), top.frequency), budget)
        best = fit.size()
        for _ in range(_MAX_ROUNDS):
            budget.check()
            fit.improve()
            previous, best = best, min(best, fit.size())
            if best < 1e-6 or best > 0.97 * previous:
                break
            fit.add_directions()
    return best


def _frequencies(loop: Loop, top: Peak, budget: Budget) -> Array:
    """List the peak, both ends of the axis, and the stretches on which the gain is near γ."""
    budget.check()
    form = bilinear(loop) if loop.discrete else loop
    roots = level_roots(form, top.gamma * (1 - _NEAR)) if loop.H.size else np.zeros(0)
    required, optional = nominate(roots)
    inner, most = np.append(required, optional), 48 if len(loop.A) <= _SMALL_PLANT else 16
    if len(inner) > most:
        inner = required[np.linspace(0, len(required) - 1, min(most, len(required))).astype(int)]
    frequencies = np.append(inner, [0.0, math.inf])
    return np.append(top.frequency, 2 * np.arctan(frequencies) if loop.discrete else frequencies)


def _survey(problem: Problem, K: Array, top: Peak, budget: Budget) -> tuple[list[_Sample], Array]:
    """Return the samples, and for each gain the most that a unit change does to the response."""
    system, gamma = problem.system, top.gamma
    A, G, C, H, discrete = loop = system.close(K)
    (nz, nd), (m, p) = H.shape, K.shape
    direct = np.block([[H, system.D], [system.Dyd, np.zeros((p, m))]])
    wide = Loop(A, np.hstack([G, system.B]), np.vstack([C, system.Cy]), direct, discrete)
    poles = np.linalg.eigvals(A)
    speeds = np.abs(np.log(poles + 0j + 1e-3 * (poles == 0))) if discrete else np.abs(poles)
    samples, by_u, by_y = [], np.zeros(m), np.zeros(p)
    # A response that is flat crosses no level, and only a grid finds its terms.
    count = 16 if len(A) <= _SMALL_PLANT else 3
    fastest = min(3 * speeds.max(), 3.0 if discrete else math.inf)
    grid = np.geomspace(speeds.min() / 3, fastest, count)
    for frequency in np.unique(np.append(_frequencies(loop, top, budget), grid)):
        budget.check()
        T = response(wide, [frequency])[0]
        Tzd, Tzu, Tyd = T[:nz, :nd], T[:nz, nd:], T[nz:, :nd]
        by_u = np.maximum(by_u, np.linalg.norm(Tzu, axis=0))
        by_y = np.maximum(by_y, np.linalg.norm(Tyd, axis=1))
        squares, V = np.linalg.eigh(Tzd.conj().T @ Tzd / gamma**2)
        near = np.flatnonzero(squares > 0.9)[-_MAX_DIRECTIONS:]
        if len(near):
            a = Tzu.conj().T @ (Tzd @ V[:, near]) / gamma
            samples.append(_Sample(a, Tyd @ V[:, near], np.maximum(1 - squares[near], 0) / 2))
    return samples, np.outer(by_u, by_y)


class _Fit:
    """The residual as a function of the multipliers' sizes.

    Its rows are the θᵢ, each relative to the terms that compete for it; then γ; then
    complementarity. The last two are relative to the objective.
    """

    def __init__(self, problem: Problem, K: Array, top: Peak, budget: Budget) -> None:
        self.problem, self.K, self.gamma = problem, K, top.gamma
        self.objective = objective = problem.objective(K, top.gamma)
        self.samples, by_entry = _survey(problem, K, top, budget)
        self.structure = structure = problem.structure
        lower, upper = structure.lower, structure.upper
        self.theta = theta = structure.parameters(K)
        self.penalty = Penalty(problem.penalty_weight * structure.weights, structure.links)
        # This is +1 or −1 where θ is at its upper or lower limit.
        self.side = 1.0 * (theta >= _AT_LIMIT * upper) - (theta <= _AT_LIMIT * lower)
        influence = np.sqrt(structure.pulled_back_diagonal(by_entry**2))
        units = self.penalty.weights + problem.gamma_weight * influence
        units = np.where(units > 0, units, objective / self.gamma * influence)
        self.scale = np.where(units > 0, 1 / units, 0.0)
        self.scale /= max(1.0, float(np.linalg.norm(self.scale * self.penalty.gradient(theta))))
        self.base = np.append(0 * theta, [-problem.gamma_weight * self.gamma / objective, 0])
        self.columns = [self._term(each, np.eye(len(each.slack))[-1]) for each in self.samples]
        self.columns += self._decay_columns()
        if problem.gamma_bound < math.inf:
            slack = abs(problem.gamma_bound / self.gamma - 1)
            self.columns.append(np.append(0 * theta, [-1, slack]))
        self.total = self.base

    def _term(self, sample: _Sample, v: Array) -> Array:
        gradient = self.structure.pulled_back(np.outer((sample.a @ v).conj(), sample.b @ v).real)
        return np.append(gradient * (self.objective / self.gamma), [1, sample.slack @ abs(v) ** 2])

    def _decay_columns(self) -> list[Array]:
        system, decay = self.problem.system, self.problem.decay
        if not decay:
            return []
        poles, left, right = eig(system.close(self.K).A, left=True)
        slacks = np.abs(growth_rates(poles, system.discrete) / decay + 1)
        columns, units = [], poles if system.discrete else np.ones(len(poles))
        for k in np.flatnonzero((slacks < 0.1) & (poles.imag >= 0)):
            w, v = left[:, k].conj(), right[:, k]
            shift = np.outer(w @ system.B, system.Cy @ v) / (w @ v * units[k])
            gradient = self.structure.pulled_back(shift.real)
            columns.append(np.append(gradient * (self.objective / decay), [0, slacks[k]]))
        return [column for column in columns if np.isfinite(column).all()]

    def _residual(self, total: Array) -> Array:
        """Return what is left once the subgradients and the gain limits absorb what they can."""
        force = self.penalty.steepest(self.theta, total[:-2])
        return np.append(np.where(force * self.side < 0, 0.0, force * self.scale), total[-2:])

    def size(self) -> float:
        return float(np.linalg.norm(self._residual(self.total)))

    def improve(self) -> None:
        """Take Gauss-Newton steps over the rows that nothing absorbs."""
        if not self.columns:
            return
        columns, scale = np.array(self.columns), np.append(self.scale, [1, 1])
        always = np.append(~self.penalty.at_zero(self.theta) & (self.side == 0), [True, True])
        for _ in range(3):
            residual = self._residual(self.total)
            rows = np.flatnonzero(always | (residual != 0))
            target = ((self.total - self.base) * scale - residual)[rows]
            weights = _nonnegative_fit((columns[:, rows] * scale[rows]).T, target)
            direction, before = self.base + weights @ columns - self.total, self.size()
            trials = [self.total + length * direction for length in (1.0, 0.5, 0.1, 0.0)]
            self.total = min(trials, key=lambda total: np.linalg.norm(self._residual(total)))
            if self.total is trials[0] and self.size() > 0.9 * before:
                break

    def add_directions(self) -> None:
        """Add the mixes of singular vectors along which the residual falls fastest."""
        residual = self._residual(self.total)
        by_theta = residual[:-2] * self.scale * (self.objective / self.gamma)
        E = self.structure.gain(by_theta) - self.structure.K0
        offers = []
        for sample in self.samples:
            if len(sample.slack) > 1:
                M = sample.a.conj().T @ E @ sample.b
                M = (M + M.conj().T) / 2 + np.diag(residual[-1] * sample.slack)
                rates, V = np.linalg.eigh(M)
                rates += residual[-2]
                offers += [(rates[k], sample, V[:, k]) for k in np.flatnonzero(rates < 0)[:3]]
        offers.sort(key=lambda offer: offer[0])
        room = min(20, _MAX_ENTRIES // len(residual) - len(self.columns))
        self.columns += [self._term(sample, v) for _, sample, v in offers[: max(room, 0)]]


def _nonnegative_fit(A: Array, b: Array) -> Array:
    lengths = np.linalg.norm(A, axis=0) + 1e-300
    both = np.column_stack([A / lengths, b])
    if not np.isfinite(both).all():
        raise np.linalg.LinAlgError
    R = np.asarray(np.linalg.qr(both, mode="r"))
    count = len(lengths)
    for _ in range(2):
        with (
            suppress(RuntimeError, LinAlgWarning, np.linalg.LinAlgError),
            warnings.catch_warnings(action="error", category=LinAlgWarning),
        ):
            return nnls(R[:, :-1], R[:, -1], maxiter=30 * count)[0] / lengths
        # SciPy 1.12 solves normal equations, which need a ridge where columns are dependent.
        R = np.vstack([R, 1e-6 * np.eye(count, count + 1)])
    return np.zeros(count)
