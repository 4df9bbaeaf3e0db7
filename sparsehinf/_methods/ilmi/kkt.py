"""How nearly a gain satisfies the paper's KKT conditions, judged from the gain alone.

Each frequency ω and disturbance direction d give a vector ξ = (x, d, z/γ) of the closed loop's
response. The multiplier Re ξξᴴ is positive semidefinite and makes the Lagrangian stationary in
P, for every P. What remains is to mix such terms so that stationarity in K and γ, and
complementarity, hold as well as they can: a nonnegative least-squares problem. Every case that
is nearly the worst offers such terms.
"""

import math
import threading
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.optimize import nnls

from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.crossings import bilinear, level_roots, nominate
from sparsehinf._numerics.norm import Peak, response
from sparsehinf._numerics.quasi_newton import Penalty
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._request.case import Case
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.gamma_bound import NormTerm

# Terms are taken where the response is within this share of its peak.
_NEAR = 1e-3
_AT_LIMIT = 1e-4
# Cases count while they are within this share of the worst, up to this number on a small plant.
_ACTIVE, _MOST_CASES = 1e-2, 32
_SMALL_PLANT = 100
_MAX_DIRECTIONS = 24
_MAX_ROUNDS = 12
# The least-squares matrix holds at most this many numbers.
_MAX_ENTRIES = 4_000_000


class _WorstDirections(NamedTuple):
    """The nearly worst directions at one frequency.

    The mix v of them falls short of the peak by ``slack``·|v|², and has the gradient
    ``multiplier``∘Re conj(``a`` v)(``b`` v)ᵀ by K.
    """

    a: Array
    b: Array
    slack: Array
    multiplier: Array | float


def kkt_residual(problem: Problem, K: Array, budget: Budget = UNLIMITED) -> float:
    """Return a relative residual: 0 at a stationary point, about 1 far from any, nan if unstable.

    Each multiplier tried is admissible, so the value never understates the least residual.
    Out of time, the best value so far is returned. Any objective but γ gives nan.
    """
    best = math.nan
    if not isinstance(problem.lead, NormTerm):
        return best
    with np.errstate(all="ignore"), suppress(OutOfTime, np.linalg.LinAlgError):
        ranked = problem.ranked(K, budget)
        if (gamma := ranked[0][0]) == math.inf:
            return math.nan
        if not (problem.objective(K, gamma) > 0 and len(problem.structure)):
            return 0.0
        if not (n := max(system.nstates for system in problem.systems)):
            return 0.0
        most = _MOST_CASES if n <= _SMALL_PLANT else _MOST_CASES // 8
        active = [case for height, case in ranked[:most] if height >= gamma * (1 - _ACTIVE)]
        fit = _Fit(problem, K, max(gamma, 1e-100), active, budget)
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
    roots = level_roots(form, top.gamma * (1 - _NEAR), budget) if loop.H.size else np.zeros(0)
    required, optional = nominate(roots)
    inner, most = np.append(required, optional), 48 if len(loop.A) <= _SMALL_PLANT else 16
    if len(inner) > most:
        inner = required[np.linspace(0, len(required) - 1, min(most, len(required))).astype(int)]
    frequencies = np.append(inner, [0.0, math.inf])
    return np.append(top.frequency, 2 * np.arctan(frequencies) if loop.discrete else frequencies)


def _survey(
    case: Case, K: Array, gamma: float, budget: Budget
) -> tuple[list[_WorstDirections], Array]:
    """Return the samples, and for each gain the most that a unit change does to the response."""
    system, (height, frequency) = case.plant_at(K), case.peak(K, budget)
    A, _, _, H, discrete = loop = Loop(system.A, system.G, system.C, system.H, system.discrete)
    top = Peak(max(case.weight * height, 1e-100), frequency)
    (nz, nd), (m, p), wide = H.shape, K.shape, system.whole
    poles = np.linalg.eigvals(A)
    speeds = np.abs(np.log(poles + 0j + 1e-3 * (poles == 0))) if discrete else np.abs(poles)
    samples, by_u, by_y, at_once = [], np.zeros(m), np.zeros(p), np.zeros((m, p))
    # A response that is flat crosses no level, and only a grid finds its terms.
    count = 16 if len(A) <= _SMALL_PLANT else 3
    fastest = min(3 * speeds.max(), 3.0 if discrete else math.inf)
    grid = np.geomspace(speeds.min() / 3, fastest, count)
    for frequency in np.unique(np.append(_frequencies(loop, top, budget), grid)):
        budget.check()
        T = response(wide, [frequency])[0]
        Tzd, Tzu, Tyd = T[:nz, :nd], T[:nz, nd:], T[nz:, :nd]
        from_u, to_y = np.linalg.norm(Tzu, axis=0), np.linalg.norm(Tyd, axis=1)
        by_u, by_y = np.maximum(by_u, from_u), np.maximum(by_y, to_y)
        at_once = np.maximum(at_once, np.outer(from_u, to_y))
        squares, V = np.linalg.eigh(Tzd.conj().T @ Tzd / gamma**2)
        near = np.flatnonzero(squares > 0.9)[-_MAX_DIRECTIONS:]
        if len(near):
            a = Tzu.conj().T @ (Tzd @ V[:, near]) / gamma
            slack = np.maximum(1 - squares[near], 0) / 2
            samples.append(_WorstDirections(a, Tyd @ V[:, near], slack, case.multiplier))
    # Under a weight with a slow pole, u reaches z most where d does not reach y at all.
    return samples, case.multiplier * np.minimum(np.outer(by_u, by_y), 10 * at_once)


class _Fit:
    """The residual as a function of the multipliers' sizes.

    Its rows are the θᵢ, each relative to the terms that compete for it; then γ; then
    complementarity. The last two are relative to the objective.
    """

    def __init__(
        self, problem: Problem, K: Array, gamma: float, active: list[Case], budget: Budget
    ) -> None:
        self.problem, self.K, self.gamma = problem, K, gamma
        self.objective = objective = problem.objective(K, gamma)
        surveys = [_survey(case, K, gamma, budget) for case in active]
        self.samples = [sample for samples, _ in surveys for sample in samples]
        by_entry = np.max([reach for _, reach in surveys], axis=0)
        self.structure = structure = problem.structure
        bounds = np.array([structure.lower, structure.upper])
        self.theta = theta = structure.parameters(K)
        self.penalty = Penalty(problem.penalty_weight * structure.weights, structure.links)
        # A bound of zero has no size of its own to be near by.
        sizes = np.abs(np.where(bounds == 0, _AT_LIMIT * np.abs(theta).max(), bounds))
        at_limit = np.isfinite(bounds) & (np.abs(theta - bounds) <= _AT_LIMIT * sizes)
        self.at_lower, self.at_upper = at_limit
        influence = np.sqrt(structure.pulled_back_diagonal(by_entry**2))
        units = self.penalty.weights + problem.gamma_weight * influence
        units = np.where(units > 0, units, objective / self.gamma * influence)
        self.scale = np.where(units > 0, 1 / units, 0.0)
        self.scale /= max(1.0, float(np.linalg.norm(self.scale * self.penalty.gradient(theta))))
        self.base = np.append(0 * theta, [-problem.gamma_weight * self.gamma / objective, 0])
        self.columns = [self._term(each, np.eye(len(each.slack))[-1]) for each in self.samples]
        for term in problem.stated_limits:
            for case in problem.distinct(K):
                budget.check()
                for by_K, slack in term.active_gradients(case, K):
                    column = np.append(structure.pulled_back(by_K) * objective, [0, slack])
                    self.columns += [column] * bool(np.isfinite(column).all())
        if problem.lead.limit < math.inf:
            slack = abs(problem.lead.limit / self.gamma - 1)
            self.columns.append(np.append(0 * theta, [-1, slack]))
        self.total = self.base

    def _term(self, sample: _WorstDirections, v: Array) -> Array:
        by_entry = np.outer((sample.a @ v).conj(), sample.b @ v).real
        gradient = self.structure.pulled_back(sample.multiplier * by_entry)
        return np.append(gradient * (self.objective / self.gamma), [1, sample.slack @ abs(v) ** 2])

    def _residual(self, total: Array) -> Array:
        """Return what is left once the subgradients and the gain limits absorb what they can."""
        # A limit of zero takes its share first, or it would use up its link's subgradient.
        force = np.where(self.penalty.at_zero(self.theta), self._unblocked(total[:-2]), total[:-2])
        force = self._unblocked(self.penalty.steepest(self.theta, force))
        return np.append(force * self.scale, total[-2:])

    def _unblocked(self, force: Array) -> Array:
        return np.where(np.where(force > 0, self.at_lower, self.at_upper), 0.0, force)

    def size(self) -> float:
        return float(np.linalg.norm(self._residual(self.total)))

    def improve(self) -> None:
        """Take Gauss-Newton steps over the rows that nothing absorbs."""
        if not self.columns:
            return
        columns, scale = np.array(self.columns), np.append(self.scale, [1, 1])
        absorbed = self.penalty.at_zero(self.theta) | self.at_lower | self.at_upper
        always = np.append(~absorbed, [True, True])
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
                M = sample.a.conj().T @ (sample.multiplier * E) @ sample.b
                M = (M + M.conj().T) / 2 + np.diag(residual[-1] * sample.slack)
                rates, V = np.linalg.eigh(M)
                rates += residual[-2]
                offers += [(rates[k], sample, V[:, k]) for k in np.flatnonzero(rates < 0)[:3]]
        offers.sort(key=lambda offer: offer[0])
        room = min(20, _MAX_ENTRIES // len(residual) - len(self.columns))
        self.columns += [self._term(sample, v) for _, sample, v in offers[: max(room, 0)]]


# Threads that overlap in `catch_warnings` would leave its filter in place.
_CHANGING_FILTERS = threading.Lock()


def _nonnegative_fit(A: Array, b: Array) -> Array:
    lengths = np.linalg.norm(A, axis=0) + 1e-300
    both = np.column_stack([A / lengths, b])
    if not np.isfinite(both).all():
        raise np.linalg.LinAlgError
    R = np.asarray(np.linalg.qr(both, mode="r"))
    count = len(lengths)
    for _ in range(2):
        with (
            _CHANGING_FILTERS,
            suppress(RuntimeError, LinAlgWarning, np.linalg.LinAlgError),
            warnings.catch_warnings(action="error", category=LinAlgWarning),
        ):
            return nnls(R[:, :-1], R[:, -1], maxiter=30 * count)[0] / lengths
        # SciPy 1.12 solves normal equations, which need a ridge where columns are dependent.
        R = np.vstack([R, 1e-6 * np.eye(count, count + 1)])
    return np.zeros(count)
