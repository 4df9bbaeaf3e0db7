"""A first Hessian for BFGS, from the Kronecker factors that the barriers supply."""

import numpy as np

from sparsehinf._controllers.structure import Structure
from sparsehinf._numerics.curvature import Guess
from sparsehinf._numerics.system import Array

# A guess is stiffened along its diagonal, as its flattest directions are the least reliable.
_DOUBT = 0.01

# U, V and a case's multiplier: the Hessian by multiplier∘K resembles U ⊗ V.
Factor = tuple[Array, Array, Array | float]


def guessed_hessian(
    structure: Structure, ids: Array, factors: list[Factor], ridge: Array, last: float, most: int
) -> Guess:
    """Guess the Hessian by θ and by one more variable, which stands alone with curvature ``last``.

    ``ridge`` is a curvature for each entry of K. Beyond ``most`` entries, give the diagonal only.
    """
    total = sum(np.abs(np.outer(U.diagonal(), V.diagonal())) * m**2 for U, V, m in factors)
    by_entry, entries = (1 + _DOUBT) * total + ridge, structure.entries
    diagonal = np.append(structure.pulled_back_diagonal(by_entry), last)
    if len(entries) >= most:
        return Guess(ids, diagonal, None)
    block = kronecker_block(entries, factors, ridge.shape)
    np.fill_diagonal(block, by_entry.flat[entries])
    matrix = np.diag(diagonal)
    matrix[:-1, :-1] = structure.pulled_back_hessian(block)
    return Guess(ids, diagonal, matrix)


def kronecker_block(entries: Array, factors: list[Factor], shape: tuple[int, ...]) -> Array:
    """Return the factors' Hessian by the entries of K at these flat positions."""
    rows, columns = np.divmod(entries, shape[1])
    block = np.zeros((len(entries), len(entries)))
    for U, V, multiplier in factors:
        m = np.broadcast_to(multiplier, shape)[rows, columns]
        block += U[rows][:, rows] * V[columns][:, columns] * np.outer(m, m)
    return block
