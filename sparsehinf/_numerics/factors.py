"""Repeated and common factors of real polynomials whose coefficients carry round-off.

Computed roots cannot be compared: m copies of a root scatter by the m-th root of the round-off.
So a factor counts if a change of each coefficient, by a relative ``tol``, makes it exact.
Coefficients run from the highest power down. A complex root stands for its conjugate too.
"""

from collections.abc import Iterable
from functools import lru_cache, reduce
from itertools import accumulate

import numpy as np

from sparsehinf._numerics.system import Array

Roots = list[complex]


def expanded(roots: Iterable[complex]) -> Array:
    """Return the monic polynomial with these roots."""
    factors = ([1, -2 * r.real, abs(r) ** 2] if r.imag else [1, -r.real] for r in roots)
    return reduce(np.convolve, factors, np.ones(1))


def envelope(p: Array) -> Array:
    """Return the sizes that the coefficients would have if no terms had cancelled in them."""
    return _envelope(tuple(p))


@lru_cache(maxsize=512)
def _envelope(p: tuple[float, ...]) -> Array:
    return abs(p[0]) * expanded(-np.abs(np.roots(p)))


def taylor(p: Array, at: complex, count: int) -> Array:
    """Return the first coefficients of p in powers of s − ``at``, from the lowest up."""
    terms, rest = [], p.tolist()
    for _ in range(count):
        *rest, remainder = accumulate(rest or [0], lambda value, term: value * at + term)
        terms.append(remainder)
    return np.array(terms)


class Dividend:
    """A polynomial, the ``roots`` that have been divided out of it, and the ``quotient``."""

    def __init__(self, p: Array, tol: float) -> None:
        self.p, self.tol, self.sizes = p, tol, envelope(p)
        self.roots: Roots = []
        self.quotient = p

    def divided(self, roots: Roots) -> Array | None:
        """Return the quotient by these further roots, or None if they leave a remainder."""
        if not all(map(self.has, roots)):
            return None
        # Dividing the original each time keeps errors from piling up. Zeros are exact.
        whole, zeros = self.roots + roots, int((self.p[::-1] != 0).argmax())
        factor, rows = expanded(r for r in whole if r), slice(len(self.p) - zeros)
        p, sizes = self.p[rows], self.sizes[rows]
        if whole.count(0) > zeros or len(factor) > len(p):
            return None
        M = np.zeros((len(p), len(p) - len(factor) + 1))
        for k, column in enumerate(M.T):
            column[k : k + len(factor)] = factor
        M /= sizes[:, None]
        lengths = np.abs(M).max(0)
        if not np.isfinite(lengths).all():
            return None
        Q, R = np.linalg.qr(M / lengths)
        along = Q.T @ (p / sizes)
        if not np.abs(p / sizes - Q @ along).max() <= self.tol:
            return None
        return np.append(np.linalg.solve(R, along) / lengths, np.zeros(zeros - whole.count(0)))

    def has(self, point: complex) -> bool:
        """Tell whether a point can be a root of the original."""
        return bool(abs(taylor(self.p, point, 1)) <= self.tol * taylor(self.sizes, abs(point), 1))

    def divide(self, roots: Roots) -> bool:
        """Divide these roots out if that leaves no remainder, and tell whether it did."""
        if not roots or (quotient := self.divided(roots)) is None:
            return False
        self.roots, self.quotient = self.roots + roots, quotient
        return True

    def factorised(self, centre: complex, known: Iterable[Roots] = ()) -> Roots:
        """Return all roots, with equal copies. ``known`` factors and ``centre`` are preferred."""
        for roots in known:
            while self.divide(roots):
                pass
        for copies in range(len(self.quotient) - 1, 0, -1):
            self.divide([centre] * copies)
            while 1 < copies < len(self.quotient):
                # A root with m copies is a simple root of the derivative of order m − 1.
                candidates = _upper_roots(np.polyder(self.quotient, copies - 1))
                if not any(self.divide([r] * copies) for r in candidates):
                    break
        return self.roots + _upper_roots(self.quotient)


def _upper_roots(p: Array) -> Roots:
    return [complex(root) for root in np.roots(p) if root.imag >= 0]


def cancelled(
    numerator: Array, denominator: Array, centre: complex, tol: float
) -> tuple[Array, Array]:
    """Return the fraction without its common factors."""
    pair = Dividend(numerator, tol), Dividend(denominator, tol)
    # Either polynomial may be the one that fixes a common root more exactly.
    roots = [r for each in pair for r in Dividend(each.p, tol).factorised(centre)]
    for root in sorted(roots, key=lambda r: (r != centre, -roots.count(r))):
        if all(each.divided([root]) is not None for each in pair):
            for each in pair:
                each.divide([root])
    return pair[0].quotient, pair[1].quotient
