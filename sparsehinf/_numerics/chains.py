"""A factorised transfer matrix as a chain of sections for each input, less what no output sees."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsehinf._numerics.factors import Roots, envelope, taylor
from sparsehinf._numerics.system import Array


class Ratio(NamedTuple):
    numerator: Array
    poles: Counter[complex]


class Chains:
    """For each column, its poles from fast to slow and its numerators over all of those."""

    def __init__(self, columns: list[list[Ratio]], centre: float, tol: float) -> None:
        self.columns, self.centre, self.poles = columns, centre, []
        for column in columns:
            common: Counter[complex] = Counter()
            for entry in column:
                common |= entry.poles
            self.poles.append(sorted(common.elements(), key=lambda r: -abs(r - centre)))
        distinct = dict.fromkeys(r for poles in self.poles for r in poles)
        self.unseen = {r: self._unseen(r, 10 * tol) for r in distinct}
        self.order = sum(
            (sum(poles.count(r) for poles in self.poles) - len(null.T)) * (2 if r.imag else 1)
            for r, null in self.unseen.items()
        )

    def _missing(self, j: int, entry: Ratio) -> Roots:
        return list((Counter(self.poles[j]) - entry.poles).elements())

    def _unseen(self, pole: complex, tol: float) -> Array:
        """Return the combinations of the chains' Jordan vectors at a pole that no output sees."""
        counts = [poles.count(pole) for poles in self.poles]
        M = np.zeros((2, len(self.columns[0]), max(counts), sum(counts)), complex)
        for j, start in enumerate(np.cumsum([0, *counts[:-1]])):
            for i, entry in enumerate(self.columns[j]):
                if count := counts[j] * (pole in entry.poles):
                    others = _series(self._missing(j, entry), pole, count)
                    values = np.convolve(taylor(entry.numerator, pole, count), others)
                    sizes = taylor(envelope(entry.numerator), abs(pole), count)
                    both = np.array([values, tol * np.convolve(sizes, abs(others))])
                    for k in range(count):
                        M[:, i, k, start + k : start + count] = both[:, : count - k]
        values, errors = M.reshape(2, -1, sum(counts))
        return _null_space(values, errors.real)

    def reduced(self, rate: float) -> tuple[Array, Array, Array, Array]:
        """Return the matrices, in states that are of like size at frequencies about ``rate``."""
        chains = [self._chain(j, rate) for j in range(len(self.poles))]
        As, Gs, Cs, Hs, scales = zip(*chains, strict=True)
        A, G = scipy.linalg.block_diag(*As), scipy.linalg.block_diag(*Gs)
        C, H = np.hstack(Cs), np.array(Hs).T
        vectors = []
        for pole, null in self.unseen.items():
            if null.size:
                jordan = (self._jordan(j, pole) / scale[:, None] for j, scale in enumerate(scales))
                V = scipy.linalg.block_diag(*jordan) @ null
                V /= np.abs(V).max(0)
                vectors += [V.real, V.imag] if pole.imag else [V.real]
        if not vectors or not np.isfinite(V := np.hstack(vectors)).all():
            return A, G, C, H
        order = scipy.linalg.qr(V.T, mode="r", pivoting=True)[1]
        gone, kept = order[: len(V.T)], np.sort(order[len(V.T) :])
        try:
            M = np.linalg.solve(V[gone].T, V[kept].T).T
        except np.linalg.LinAlgError:
            return A, G, C, H
        return (A[kept] - M @ A[gone])[:, kept], G[kept] - M @ G[gone], C[:, kept], H

    def _chain(self, j: int, rate: float) -> tuple[Array, Array, Array, Array, Array]:
        """Realise one column, and give the units of its states."""
        poles = self.poles[j]
        roots = np.array([r for pole in poles for r in [pole] * (2 if pole.imag else 1)], complex)
        n = len(roots)
        A = np.diag(roots.real) + np.eye(n, k=-1)
        C, H = np.zeros((len(self.columns[j]), n)), np.zeros(len(self.columns[j]))
        for k in np.flatnonzero(roots.imag)[::2]:
            A[k, k + 1] = -(roots[k].imag ** 2)
        for i, entry in enumerate(self.columns[j]):
            # The numerator is evaluated at A factor by factor, which keeps zeros exact.
            whole = np.block([[np.zeros((1, n + 1))], [np.eye(n, 1), A]])
            row, last = np.zeros(n + 1), np.eye(n + 1)[-1]
            for r in self._missing(j, entry):
                shifted = whole - r.real * np.eye(n + 1)
                last = last @ (shifted @ shifted + r.imag**2 * np.eye(n + 1) if r.imag else shifted)
            for coefficient in entry.numerator:
                row = row @ whole + coefficient * last
            H[i], C[i] = row[0], row[1:]
        scale = 1 / np.cumprod(np.maximum(np.abs(roots - self.centre), rate))
        scale = 2 ** np.round(np.log2(scale / (np.abs(C * scale).max(initial=0) or 1)))
        return A * scale / scale[:, None], np.eye(n, 1) / scale[:, None], C * scale, H, scale

    def _jordan(self, j: int, pole: complex) -> Array:
        """Expand at a pole the response of each state of a chain, times the denominator."""
        poles, rows = self.poles[j], []
        count = poles.count(pole)
        for k, own in enumerate(poles):
            if own.imag:
                rows.append(_series([own.real, *poles[k + 1 :]], pole, count))
            rows.append(_series(poles[k + 1 :], pole, count))
        return np.array(rows, complex).reshape(len(rows), count)


def _series(roots: Roots, at: complex, count: int) -> Array:
    """Expand the polynomial with these roots in the first powers of s − ``at``."""
    terms = np.eye(1, count, dtype=complex)[0]
    for root in roots if count else ():
        for r in (root, root.conjugate()) if root.imag else (root,):
            terms = np.convolve(terms, [at - r, 1])[:count]
    return terms


def _null_space(M: Array, errors: Array) -> Array:
    """Eliminate, taking for zero each entry within its error. Units then do not matter."""
    rows: list[np.intp] = []
    columns: list[np.intp] = []
    while True:
        M = np.where(np.abs(M) > errors, M, 0)
        certainty = np.abs(M) / (errors + 1e-300)
        certainty[rows] = 0
        if not certainty.max() > 0:
            break
        i, j = np.unravel_index(certainty.argmax(), M.shape)
        share, row = M[:, j] / M[i, j], M[i] / M[i, j]
        share[i] = 0
        doubt = errors[:, j] + np.abs(share) * errors[i, j]
        errors = errors + np.outer(np.abs(share), errors[i]) + np.outer(doubt, np.abs(row))
        M = M - np.outer(share, M[i])
        M[:, j] *= np.arange(len(M)) == i
        errors[:, j] = 0
        rows.append(i)
        columns.append(j)
    null = np.eye(M.shape[1], dtype=complex)
    null[columns] = -M[rows] / M[rows, columns][:, None]
    return np.delete(null, columns, 1)
