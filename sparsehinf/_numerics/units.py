"""Units for states, signals and time in which a plant's entries are of moderate size.

A least-squares fit of the entries' logarithms removes the user's units. Balancing of row and column
norms, which is blind to negligible entries, then does the real work. Both are equivariant: the same
plant in other units gives the same scaled plant, up to round-off.

Along a chain of states, a small bias of the fit at each step compounds into many decades, which
balancing cannot undo. The user's own units serve wherever the fit would magnify round-off far more.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from sparsehinf._numerics.crossings import balanced
from sparsehinf._numerics.resolvent import Resolvent
from sparsehinf._numerics.system import Array, Loop, System, largest_entry, spectral_norm

_SWEEPS = 60
# An entry this many nepers below the fit has half a vote; round-off lies some 30 below.
_DOUBTFUL = 3.0
_NEGLIGIBLE = -10.0
_REFITS = 4
_SPRING = 1e-4
# The fit gives way only if it magnifies round-off this many times more than it need.
_NEEDLESSLY = 1e3
# Beyond this, a true coupling can pass for round-off.
_RUINOUS = 1e11


class Units(NamedTuple):
    """The unit of each state, control and measurement, of all of d and of z, and of rates.

    Units are ``sound`` unless they are known to sink a part of the plant below round-off.
    """

    x: Array
    u: Array
    y: Array
    d: float
    z: float
    rate: float
    sound: bool = True


def working_units(system: System, for_proof: bool) -> Units:
    n, sizes = system.nstates, _entry_sizes(system)
    fitted = _balanced(system, *_fit_logarithms(sizes, n), _SWEEPS)
    if n < 2:
        return fitted
    given = _balanced(system, *(start := _as_given(sizes, n)), sweeps=0)
    # Units that differ by a factor f change the errors by about f².
    if 2 * np.ptp(np.log(fitted.x / given.x)) < math.log(_NEEDLESSLY):
        return fitted
    choices = [fitted, _balanced(system, *start, _SWEEPS), given]
    harms = _magnifications(system, choices)
    # A stiff plant is sensitive in any units, and there the fit still suits the methods best.
    tolerated = _NEEDLESSLY * max(harms.min(), 1.0) ** 2
    best = harms.argmin() if harms[0] > min(tolerated, _RUINOUS if for_proof else math.inf) else 0
    return choices[best]._replace(sound=bool(harms[best] < _RUINOUS))


def _balanced(system: System, entries: Array, units: Array, rate: float, sweeps: int) -> Units:
    """Improve on units in which the plant's entries have these sizes."""
    n, (m, p) = system.nstates, system.gain_shape
    factors, speed = _balance(entries**2, n, m, sweeps)
    units, rate = units * factors, rate * speed
    x, u, y, d, z = units[:n], units[n : n + m], units[n + m : n + m + p], units[-2], units[-1]
    if system.discrete:
        # Time keeps its unit. Sharing the rate between inputs and outputs keeps γ and P near 1.
        x, rate = x * math.sqrt(rate), 1.0
        B, D = system.B * u / x[:, None], system.D * u / z
        Cy, Dyd = (system.Cy * x).T / y, system.Dyd.T * d / y
        u = u * _inverse_root((B * B).sum(0) + (D * D).sum(0))
        y = y / _inverse_root((Cy * Cy).sum(0) + (Dyd * Dyd).sum(0))
    return Units(x, u, y, float(d), float(z), rate)


def _as_given(sizes: Array, n: int) -> tuple[Array, Array, float]:
    """Return the entries, units and rate for the user's states, evened out between neighbours."""
    A, G, C = sizes[:n, :n], sizes[:n, -2:-1], sizes[-1:, :n]
    (A, _, _, _, _), x = balanced(Loop(A, 0 * G, 0 * C, C @ G))
    rate, units = largest_entry(A) or 1.0, np.append(x, np.ones(len(sizes) - n))
    units[-2] = rate / (largest_entry(G[:, 0] / x) or rate)
    units[-1] = largest_entry(C * x) or 1.0
    entries = sizes * (units / units[:, None])
    entries[:n] /= rate
    return entries, units, rate


def _magnifications(system: System, choices: list[Units]) -> Array:
    """Tell by what factor each choice of units magnifies round-off in the plant's responses.

    To first order, an error E in A changes C R B by (C R) E (R B), R being the resolvent. The data
    are exact but for E = ε|A|, while a factorisation makes all of E as large as its largest entry.
    """
    s, n, x = system, system.nstates, choices[-1].x
    A, C = s.A * (x / x[:, None]) - s.discrete * np.eye(n), np.vstack([s.Cy, s.C]) * x
    B, D = np.hstack([s.B, s.G]) / x[:, None], np.block([[s.direct_term, s.Dyd], [s.D, s.H]])
    (m, p), resolvent, responses = s.gain_shape, Resolvent(A, np.eye(n), np.eye(n)), []
    for point in (largest_entry(A) or 1.0) * np.geomspace(1e-4, 1, 5) * (0.01 + 1j):
        with suppress(np.linalg.LinAlgError):
            R = resolvent(np.array([np.expm1(point) if s.discrete else point]))[0]
            responses.append((abs(point), np.abs(R @ B), np.abs(C @ R).T))

    def by_role(M: Array, first: int) -> Array:
        """Return the largest in each row among the signals of the loop, and among the others."""
        return np.array([part.max(1, initial=0) for part in np.hsplit(M, [first])])

    def magnification(units: Units) -> float:
        t, errors = units.x / x, np.zeros((2, 2))
        u, y = np.append(units.u, np.ones(len(s.H.T))), np.append(units.y, np.ones(len(s.H)))
        inherent = by_role(by_role(np.abs(D) * u / y[:, None], m), p)
        size = largest_entry(A * (t / t[:, None]))
        for shift, into, out in responses:
            reach, sight = by_role(into * u, m), by_role(out / y, p)
            inherent = np.maximum(inherent, sight @ (np.abs(A) + shift * np.eye(n)) @ reach.T)
            errors = np.maximum(errors, size * np.outer((sight * t).max(1), (reach / t).max(1)))
        return float((errors / np.where(inherent > 0, inherent, math.inf)).max())

    return np.nan_to_num([magnification(units) for units in choices], nan=math.inf)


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


def _balance(squares: Array, n: int, m: int, sweeps: int) -> tuple[Array, float]:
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
    # A chain of integrators has no speed of its own, and following its rows would slow it for ever.
    has_speed = own.any() or connected_components(csr_array(A), connection="strong")[0] < n
    for sweep in range(sweeps + 1):
        into = 1 / (rate * x)
        d = 1 / _positive(max(float(into @ G) / driven, H / z), 1 / d)
        z = _positive(max(float(C @ x) / seen, H * d), z)
        u = _inverse_root(into @ B + D / z) ** 2
        y = _inverse_root(Cy @ x + Dyd * d) ** -2
        if sweep == sweeps:
            break
        # A state that is coupled one way only would drift for ever. Its own rate slows it,
        # and a weak spring ties it to the fit.
        anchor = own / rate + 1e-2
        row = (A @ x + by_u * (B @ u) + G * d) * into + anchor + _SPRING / x
        column = (into @ A + by_y * ((1 / y) @ Cy) + C / z + _SPRING) * x + anchor
        x = x * (row / column) ** 0.35
        rate = _positive(float(np.mean(A @ x / x + own)) if has_speed else rate, rate)
    return np.sqrt(np.concatenate([x, u, y, [d, z]])), math.sqrt(rate)


def _positive(value: float, otherwise: float) -> float:
    return value if 0 < value < math.inf else otherwise
