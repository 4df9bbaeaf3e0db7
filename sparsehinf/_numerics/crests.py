"""The local maxima of a curve between its samples, and a barrier that holds them all down.

Frequencies are given by their logarithms, and in discrete time by log tan(ω/2), as in `lattice`.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsehinf._numerics import lattice
from sparsehinf._numerics.system import Array

# Beyond the poles a response follows its asymptote, so these few further points suffice.
_BEYOND = np.array([0.7, 1.5, 3.0, 5.0, 7.0, 9.0])
# A crest below this share of the highest is left at its sample.
_WORTH_REFINING, _MOST_REFINED = 0.7, 64
_BESIDE_AN_EDGE = 1e-3

# Takes frequencies, and returns a row of values for each, the highest first.
Curve = Callable[[Array], Array]


def to_frequency(x: Array, discrete: bool) -> Array:
    return 2 * np.arctan(np.exp(x)) if discrete else np.exp(x)


def from_frequency(w: Array, discrete: bool) -> Array:
    with np.errstate(divide="ignore"):
        return (
            np.where(w < math.pi, np.log(np.abs(np.tan(w / 2))), np.inf) if discrete else np.log(w)
        )


def frequency_grid(poles: Array, discrete: bool, fineness: float) -> Array:
    """Follow the poles of a response, which may lie anywhere."""
    s = (poles - 1) / (poles + 1 + 1e-300) if discrete else poles + 0j
    s = s[(np.abs(s) > 1e-100) & (np.abs(s) < 1e100)]
    s = (
        -np.maximum(np.abs(s.real), 1e-9 * np.abs(s)) + 1j * np.abs(s.imag)
        if len(s)
        else -np.ones(1)
    )
    x = lattice.weighted(lattice.log_poles(s, False), fineness, None, np.zeros(0))[0][1:-1]
    return np.concatenate([x[0] - _BEYOND[::-1], x, x[-1] + _BEYOND])


def within(x: Array, low: float, high: float) -> Array:
    """Cut a grid to a band. A point just inside each edge shows which way the curve goes there."""
    inward = min(_BESIDE_AN_EDGE, (high - low) / 3)
    edges = np.array([low, low + inward, high - inward, high])
    return np.union1d(x[(x > low) & (x < high)], edges[np.isfinite(edges)])


def refined(curve: Curve, x: Array, values: Array, rounds: int) -> tuple[Array, Array]:
    """Add points at the crests of a sampled curve. Each round gains some three digits."""
    for _ in range(rounds):
        top = values[:, 0]
        middle = top[1:-1]
        is_crest = (
            (middle > top[:-2]) & (middle >= top[2:]) & (middle > _WORTH_REFINING * top.max())
        )
        k = 1 + np.flatnonzero(is_crest)
        k = k[np.argsort(-top[k])[:_MOST_REFINED]]
        # Near a lone resonance, the inverse square is a parabola.
        left, right = x[k - 1] - x[k], x[k + 1] - x[k]
        a, b = (np.minimum((top[k] / top[k + side]) ** 2 - 1, 1e12) for side in (-1, 1))
        vertex = (a * right**2 - b * left**2) / (2 * (a * right - b * left) + 1e-300)
        reach = np.minimum(vertex - left, right - vertex)[:, None] * [-0.2, 0, 0.2]
        if not len(more := np.setdiff1d((x[k] + vertex)[:, None] + reach, x)):
            break
        order = np.argsort(x := np.append(x, more))
        x, values = x[order], np.concatenate([values, curve(more)])[order]
    return x, values


def heights(q: Array) -> tuple[Array, Array]:
    """Return a barrier on values below 1, and its slope. It is all but flat far from 1."""
    squares = q * q
    return -np.log1p(-squares) - squares, 2 * q * squares / (1 - squares)


def crest_weights(curves: Array) -> Array:
    """Weigh the samples down each column: 1 at a local maximum, and −1 at a local minimum.

    The weighted sum is half the curve's total variation. It does not depend on the grid, and
    unlike the sum of the maxima alone it does not jump when a crest appears.
    """
    zero = np.zeros_like(curves[:1])
    return -np.diff(np.sign(np.diff(curves, axis=0, prepend=zero, append=zero)), axis=0) / 2
