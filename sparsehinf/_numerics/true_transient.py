"""The step and impulse responses of a loop as it is built, with any delays in continuous time.

Delays that are whole multiples of one period make the loop a discrete system. Its state is x with
the delayed signals' recent past, as polynomials on pieces of a period. Every jump and kink falls
on the end of a piece, so the polynomials are accurate to about eight digits.
"""

import math
from fractions import Fraction

import numpy as np
from numpy.polynomial import chebyshev

from sparsehinf._numerics.crossings import balanced
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._numerics.transient import Trace, Transient
from sparsehinf._numerics.true_loop import TrueLoop

# A cubic through samples this many radians apart is off by 3e-7 of a mode's amplitude.
_FINENESS, _ENTRIES = 0.1, 2e6
# A piece spans so many radians of a live mode. It has so many nodes, and is read at more.
_RADIANS, _NODES, _READINGS = 4.0, 11, 48
_MOST_STATES, _MOST_PERIODS = 2000, 200


def true_trace(loop: TrueLoop, j: int, is_step: bool) -> Trace:
    """Return the response of a stable loop to its input j, with a bound on the tail."""
    if loop.cut is None:
        A, G, C, H, discrete = loop.model
        own = balanced(Loop(A, G[:, [j]], C, H[:, [j]], discrete))[0]
        return Transient(own, is_step, _FINENESS, _most(own)).trace
    period, counts, edges = layout(loop.cut.A, loop.lengths)
    lifted, offsets = _lifted(loop.cut, j, counts, edges, int(not is_step))
    whole = Transient(lifted, True, _FINENESS, _most(lifted)).trace
    y, slope = whole.y.reshape(len(whole.t), 2, len(offsets), -1).swapaxes(0, 1)
    t = (whole.t[:, None] * period + offsets).ravel()
    curved = np.ones((len(whole.t), len(offsets)), bool)
    curved[:-1, -1], curved[-4:] = whole.curved, False
    y, slope = y.reshape(len(t), -1), slope.reshape(len(t), -1)
    return Trace(np.maximum.accumulate(t), y, slope, curved.ravel()[:-1])


def unfolded(whole: Trace, times: Array) -> Trace:
    """Lay out in time a discrete response whose signals are values and slopes within a period."""
    steps, ends = len(whole.t), [0, *range(len(times)), -1]
    y, slope = whole.y.reshape(steps, 2, len(times), -1)[:, :, ends].swapaxes(0, 1)
    # Where periods are skipped, the two ends are there again with the slopes of the slow motion.
    slope[:, [0, -1]] = whole.slope.reshape(steps, 2, len(times), -1)[:, 0, [0, -1]]
    curved = np.ones((steps, len(ends)), bool)
    curved[:-1, -1], curved[-4:] = whole.curved, False
    t = np.maximum.accumulate((whole.t[:, None] + times[ends]).ravel())
    return Trace(t, y.reshape(len(t), -1), slope.reshape(len(t), -1), curved.ravel()[:-1])


def layout(A: Array, lengths: Array) -> tuple[float, Array, Array]:
    """Return the longest period of which all delays are multiples, those, and its pieces' edges."""
    shares = lengths / lengths.max()
    parts = math.lcm(*(Fraction(s).limit_denominator(_MOST_PERIODS).denominator for s in shares))
    parts = min(parts, _MOST_PERIODS)
    counts, edges = np.round(shares * parts), _pieces(A, period := lengths.max() / parts)
    states = len(A) + (len(edges) - 1) * _NODES * counts.sum()
    if states > _MOST_STATES or not np.allclose(counts, shares * parts, rtol=1e-9, atol=0):
        raise ValueError(
            "A time response under these delays cannot be computed exactly: they are too many, "
            "have too little in common, or span too many of the loop's oscillations. Round them "
            "to a few multiples of one period, or design in discrete time with plant.sample(dt)."
        )
    return float(period), counts.astype(int), edges


def _most(loop: Loop) -> int:
    return int(_ENTRIES / (len(loop.A) + len(loop.C)))


def _pieces(A: Array, period: float) -> Array:
    """Split a period. Each start sets off the fast modes again, and the pieces grow as they die."""
    poles, edges = np.append(np.linalg.eigvals(A), 2j * _RADIANS / period), [0.0]
    while (t := edges[-1]) < period and len(edges) * _NODES <= _MOST_STATES:
        spans = np.maximum(_RADIANS, -poles.real * t) / (np.abs(poles) + 1e-300)
        edges.append(t + np.where(-poles.real * t > 30, np.maximum(spans, t), spans).min())
    return np.array(edges) * (period / edges[-1])


def _lifted(s: System, j: int, counts: Array, edges: Array, order: int) -> tuple[Loop, Array]:
    """Return the map over one period, and the times in it at which its outputs are read.

    Those are a derivative of z of this ``order``, and then the next derivative.
    """
    n, a_period = s.nstates, (len(edges) - 1) * _NODES
    starts = n + a_period * np.append(0, np.cumsum(counts))
    nodes, readings = chebyshev.chebpts2(_NODES), chebyshev.chebpts2(_READINGS)
    basis = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))

    def derivative(count: int, at: Array) -> Array:
        return chebyshev.chebval(at, chebyshev.chebder(basis, count)).T

    # Every signal is a matrix on the state and, last, on the input. The oldest past comes first.
    state = np.eye(starts[-1] + 1)
    following, x, d = np.roll(state, -a_period, 0)[:-1], state[:n], state[-1:]
    by_node, outputs = derivative(1, nodes), []
    for piece, width in enumerate(np.diff(edges)):
        places = piece * _NODES + np.arange(_NODES)[:, None]
        u, slopes = state[starts[:-1] + places], by_node * (2 / width)
        collocation = np.kron(slopes[1:, 1:], np.eye(n)) - np.kron(np.eye(_NODES - 1), s.A)
        forcing = s.B @ u[1:] + s.G[:, [j]] * d - slopes[1:, :1, None] * x
        later = np.linalg.solve(collocation, forcing.reshape(len(collocation), -1))
        X = np.concatenate([x[None], later.reshape(forcing.shape)])
        following[starts[1:] - a_period + places] = s.Cy @ X + s.direct_term @ u + s.Dyd[:, [j]] * d
        z, x = s.C @ X + s.D @ u + s.H[:, [j]] * d, X[-1]
        read = [derivative(k, readings) * (2 / width) ** k for k in (order, order + 1)]
        outputs.append(np.tensordot(read, z, 1))
    following[:n], out = x, np.concatenate(outputs, axis=1).reshape(-1, len(state))
    offsets = (edges[:-1, None] + np.diff(edges)[:, None] * (readings + 1) / 2).ravel()
    loop = Loop(following[:, :-1], following[:, -1:], out[:, :-1], out[:, -1:], True)
    return balanced(loop)[0], offsets
