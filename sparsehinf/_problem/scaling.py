"""Units for states, signals and time in which a plant's entries are of moderate size.

Every step is equivariant: the same plant in other units gives the same scaled plant, up to
round-off. A least-squares fit of the entries' logarithms removes the user's units. Balancing
of row and column norms, which is blind to negligible entries, then does the real work.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import coo_array, csr_array

from sparsehinf._numerics.system import Array, System, spectral_norm
from sparsehinf._problem.problem import Problem

_SWEEPS = 60
# An entry this many nepers below the fit has half a vote; round-off lies some 30 below.
_DOUBTFUL = 3.0
_NEGLIGIBLE = -10.0
_REFITS = 4
_SPRING = 1e-4


@dataclass(frozen=True, eq=False)
class Scaling:
    """A scaled plant, and the factors that take results back to the user's units.

    K = ``gain``∘K_scaled, γ = ``gamma``·γ_scaled, and rates and frequencies are ``rate`` times
    the scaled ones. The state is x = ``states``∘x_scaled.
    """

    system: System
    gain: Array
    gamma: float
    rate: float
    states: Array
    storage: float

    @classmethod
    def identity(cls, system: System) -> "Scaling":
        return cls(system, np.ones(system.gain_shape), 1.0, 1.0, np.ones(system.nstates), 1.0)

    def P_to_user(self, P: Array) -> Array:
        """Convert a certificate of the scaled loop at γ into one of the user's at ``gamma``·γ."""
        return self.storage * P / np.outer(self.states, self.states)


def equilibrate(system: System) -> Scaling:
    """Scale each state, control and measurement, all of d, all of z, and time."""
    with np.errstate(all="ignore"):
        x, u, y, d, z, rate = _units(system)
        per_time = (rate * x)[:, None]
        Cy = system.Cy * x / y[:, None]
        if system.is_state_feedback:
            y, Cy = x, np.eye(len(x))
        scaled = System(
            system.A * (x / x[:, None]) / rate,
            system.B * u / per_time,
            system.G * d / per_time,
            system.C * x / z,
            system.D * u / z,
            system.H * d / z,
            Cy,
            system.Dyd * d / y[:, None],
            system.discrete,
            None if system.Dyu is None else system.Dyu * u / y[:, None],
            system.own_states,
            system.parking / rate,
        )
        scaling = Scaling(scaled, u[:, None] / y, z / d, rate, x, z * d / rate)
    factors = np.concatenate([x * x, scaling.gain.ravel(), [scaling.gamma, rate, scaling.storage]])
    representable = np.all((factors > 1e-290) & (factors < 1e290))
    return scaling if representable else Scaling.identity(system)


def scaled_problem(problem: Problem, scaling: Scaling) -> Problem:
    """Restate a problem in the units of its first plant. The objective keeps its values."""
    aligned = {system: _aligned(system, scaling) for system in problem.systems[1:]}
    aligned[problem.system] = scaling.system, 1.0
    cases = tuple(
        replace(case, system=aligned[case.system][0], weight=case.weight * aligned[case.system][1])
        for case in problem.cases
    )
    return replace(
        problem,
        cases=cases,
        error=problem.error and replace(problem.error),  # without what it has found in other units
        structure=problem.structure.scaled(scaling.gain),
        gamma_weight=problem.gamma_weight * scaling.gamma,
        gamma_bound=problem.gamma_bound / scaling.gamma,
        decay=problem.decay / scaling.rate,
    )


def _aligned(system: System, shared: Scaling) -> tuple[System, float]:
    """Give another plant its own units of x, d and z, but the shared ones of K, γ and time.

    The factor that takes its norm to the shared unit comes second.
    """
    own = equilibrate(system)
    s, speed, ratio = own.system, own.rate / shared.rate, shared.gain / own.gain
    u, y = ratio[:, 0], ratio[:1].T / ratio[0, 0]
    A, B, G = speed * s.A, speed * s.B * u, speed * s.G
    system = replace(s, A=A, B=B, G=G, D=s.D * u, Cy=y * s.Cy, Dyd=y * s.Dyd)
    Dyu = None if s.Dyu is None else y * s.Dyu * u
    return replace(system, Dyu=Dyu, parking=speed * s.parking), own.gamma / shared.gamma


def _units(system: System) -> tuple[Array, Array, Array, float, float, float]:
    """Return the units of x, u, y, d and z, and the unit rate."""
    n, (m, p) = system.nstates, system.gain_shape
    fitted, units, rate = _fit_logarithms(_entry_sizes(system), n)
    factors, speed = _balance(fitted**2, n, m)
    units, rate = units * factors, rate * speed
    x, u, y, d, z = units[:n], units[n : n + m], units[n + m : n + m + p], units[-2], units[-1]
    if system.discrete:
        # Time keeps its unit. Sharing the rate between inputs and outputs keeps γ and P near 1.
        x, rate = x * math.sqrt(rate), 1.0
        B, D = system.B * u / x[:, None], system.D * u / z
        Cy, Dyd = (system.Cy * x).T / y, system.Dyd.T * d / y
        u = u * _inverse_root((B * B).sum(0) + (D * D).sum(0))
        y = y / _inverse_root((Cy * Cy).sum(0) + (Dyd * Dyd).sum(0))
    return x, u, y, float(d), float(z), rate


def _inverse_root(squares: Array) -> Array:
    return np.where(squares > 0, squares, 1.0) ** -0.5


def _entry_sizes(system: System) -> Array:
    """Return the weights of a graph on x, u, y, d, z: entry (i, j) is how much j drives i."""
    n, (m, p) = system.nstates, system.gain_shape
    x, u, y, d, z = slice(n), slice(n, n + m), slice(n + m, n + m + p), -2, -1
    sizes = np.zeros((n + m + p + 2,) * 2)
    # A fast-sampled plant is all but the identity; its dynamics are in the rest.
    sizes[x, x] = np.abs(system.A - np.eye(n) if system.discrete else system.A)
    if system.discrete:
        sizes[range(n), range(n)] *= sizes.diagonal()[:n] > 1e-14
    sizes[x, u], sizes[y, x] = np.abs(system.B), np.abs(system.Cy)
    sizes[x, d], sizes[y, d] = np.hypot.reduce(system.G, 1), np.hypot.reduce(system.Dyd, 1)
    sizes[z, x], sizes[z, u] = np.hypot.reduce(system.C, 0), np.hypot.reduce(system.D, 0)
    sizes[z, d] = spectral_norm(system.H)
    return np.abs(sizes)


def _fit_logarithms(sizes: Array, n: int) -> tuple[Array, Array, float]:
    """Bring the logarithms of all entries nearest 0; return the entries, the units and the rate."""
    rows, columns = np.nonzero(sizes)
    edges, nodes = np.arange(len(rows)), len(sizes)
    # The unknowns are the logarithms of the units and of the rate, which divides rows of x.
    effect = coo_array(
        (
            np.concatenate([np.ones(len(rows)), -np.ones(len(rows)), -1.0 * (rows < n)]),
            (np.tile(edges, 3), np.concatenate([columns, rows, np.full(len(rows), nodes)])),
        ),
        shape=(len(rows), nodes + 1),
    ).tocsr()
    given = np.log(sizes[rows, columns])
    solution, logs = _refit(effect, given, np.ones(len(rows)))
    # Where round-off fills many of the zeros, it outvotes the true entries, which then stand far
    # above the fit. A fit that starts from the large entries is taken if it mends that.
    for weights in _leading_entries(effect, given, logs):
        other, other_logs = _refit(effect, given, weights)
        if other_logs.min() < _NEGLIGIBLE and other_logs.max() < logs.max() - _DOUBTFUL / 2:
            solution, logs = other, other_logs
    fitted = np.zeros_like(sizes)
    fitted[rows, columns] = np.exp(logs)
    return fitted, np.exp(solution[:-1]), float(np.exp(solution[-1]))


def _refit(effect: csr_array, logs: Array, weights: Array) -> tuple[Array, Array]:
    """Return the logarithms of the units, and those of the entries in these units."""
    solution = np.zeros(effect.shape[1])
    for _ in range(_REFITS):
        step = _least_squares(effect, logs, weights)
        solution, logs = solution + step, logs + effect @ step
        # Tiny entries say nothing about units, so they lose their vote.
        weights = 1 / (1 + np.square(np.square(np.minimum(logs, 0) / _DOUBTFUL)))
    return solution, logs


def _least_squares(effect: csr_array, logs: Array, weights: Array) -> Array:
    weighted = effect.T.multiply(weights).tocsr()
    normal, target = (weighted @ effect).toarray(), -(weighted @ logs)
    # These equations are singular along changes of units that alter no entry.
    factor = cho_factor(normal + 1e-7 * np.eye(len(normal)), check_finite=False)
    step = np.zeros_like(target)
    for _ in range(3):
        step += cho_solve(factor, target - normal @ step, check_finite=False)
    return step


def _leading_entries(effect: csr_array, given: Array, fitted: Array) -> Iterator[Array]:
    """Yield weights that favour the large entries: by a fit from above, then as they were given."""
    if fitted.max(initial=0) < _DOUBTFUL or np.ptp(fitted) < -_NEGLIGIBLE:
        return
    for _ in range(3 * _REFITS):
        weights = np.where(fitted > 0, 1.0, 1e-2 / (1 + np.abs(fitted)))
        fitted = fitted + effect @ _least_squares(effect, fitted, weights)
    yield np.where(fitted > _NEGLIGIBLE, 1.0, 1e-4)
    yield np.where(given > given.max() + 2 * _NEGLIGIBLE, 1.0, 1e-4)


def _balance(squares: Array, n: int, m: int) -> tuple[Array, float]:
    """Give each state equal row and column norms, each signal norm 1, and A rows of about 1."""
    A = squares[:n, :n].copy()
    own = A.diagonal().copy()
    np.fill_diagonal(A, 0)
    B, G, C = squares[:n, n : n + m], squares[:n, -2], squares[-1, :n]
    Cy, Dyd = squares[n + m : -2, :n], squares[n + m : -2, -2]
    D, H = squares[-1, n : n + m], squares[-1, -2]
    # These are the squares of the units.
    x, d, z, rate = np.ones(n), 1.0, 1.0, 1.0
    driven, seen = int(np.count_nonzero(G)) or 1, int(np.count_nonzero(C)) or 1
    # Controls and measurements count equally in all, except for a state with no other link.
    links = max(min(m, len(Cy)), 1)
    by_u = np.where(A.any(1) | (G > 0), links / max(m, 1), 1.0)
    by_y = np.where(A.any(0) | (C > 0), links / max(len(Cy), 1), 1.0)
    for sweep in range(_SWEEPS + 1):
        into = 1 / (rate * x)
        d = 1 / _positive(max(float(into @ G) / driven, H / z), 1 / d)
        z = _positive(max(float(C @ x) / seen, H * d), z)
        u = _inverse_root(into @ B + D / z) ** 2
        y = _inverse_root(Cy @ x + Dyd * d) ** -2
        if sweep == _SWEEPS:
            break
        # A state that is coupled one way only would drift for ever. Its own rate slows it,
        # and a weak spring ties it to the fit.
        anchor = own / rate + 1e-2
        row = (A @ x + by_u * (B @ u) + G * d) * into + anchor + _SPRING / x
        column = (into @ A + by_y * ((1 / y) @ Cy) + C / z + _SPRING) * x + anchor
        x = x * (row / column) ** 0.35
        rate = _positive(float(np.mean(A @ x / x + own)) if n else 1.0, rate)
    return np.sqrt(np.concatenate([x, u, y, [d, z]])), math.sqrt(rate)


def _positive(value: float, otherwise: float) -> float:
    return value if 0 < value < math.inf else otherwise
