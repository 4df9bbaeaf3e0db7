"""The matrix variables as one vector, and the Schur complement in those coordinates."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from sparsehinf._methods.ilmi.sdp.program import Program, Term, Variable
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array

# So many products at a time stay in the processor's cache.
_CHUNK = 50_000

# For each variable V, the pairs (A, B) of its terms Sym(A V Bᵀ).
_Factors = dict[Variable, list[tuple[Array, Array]]]


class Block:
    """The free entries of one variable. A symmetric V is U + Uᵀ, with U upper triangular."""

    def __init__(self, variable: Variable, start: int) -> None:
        self.variable = variable
        self.rows, self.columns = np.nonzero(
            np.triu(variable.mask) if variable.symmetric else variable.mask
        )
        self.flat = self.rows * variable.mask.shape[1] + self.columns
        self.span = slice(start, start + len(self.flat))

    def matrix(self, x: Array) -> Array:
        V = np.zeros(self.variable.mask.shape)
        V.put(self.flat, x[self.span])
        return V + V.T if self.variable.symmetric else V

    def gradient(self, by_entry: Array) -> Array:
        return (by_entry + by_entry.T if self.variable.symmetric else by_entry).take(self.flat)

    def entries(self, values: Array | float) -> Array:
        return np.broadcast_to(values, self.variable.mask.shape)[self.rows, self.columns]

    def curvature(self) -> Array:
        """Return the diagonal Hessian of the proximal term."""
        copies = np.where(self.rows == self.columns, 4.0, 2.0) if self.variable.symmetric else 1.0
        return 2 * self.variable.proximal * copies * np.ones(len(self.flat))


class Layout:
    """Positions in the vector x. The level, if there is one, comes last."""

    def __init__(self, program: Program, budget: Budget) -> None:
        self.budget = budget
        self.blocks: dict[Variable, Block] = {}
        self.size = 0
        for variable in program.variables:
            self.blocks[variable] = Block(variable, self.size)
            self.size = self.blocks[variable].span.stop
        self.has_level = program.has_level
        self.size += self.has_level

    def unpacked(self, x: Array) -> tuple[dict[Variable, Array], float]:
        matrices = {variable: block.matrix(x) for variable, block in self.blocks.items()}
        return matrices, float(x[-1]) if self.has_level else 0.0

    def add_gram(self, H: Array, terms: Sequence[Term]) -> None:
        """Add the inner products of the matrices Σ Sym(L E R), E ranging over the free entries.

        Only the upper triangle of H is complete.
        """
        factors: _Factors = {}
        for L, variable, R in terms:
            pairs = factors.setdefault(variable, [])
            pairs.append((L, R.T))
            if variable.symmetric:
                pairs.append((R.T, L))
        blocks = [block for variable, block in self.blocks.items() if variable in factors]
        for first, second in combinations_with_replacement(blocks, 2):
            _add_block(H, first, second, factors, self.budget)


def _add_block(H: Array, first: Block, second: Block, factors: _Factors, budget: Budget) -> None:
    """Use ⟨Sym(a bᵀ), Sym(c dᵀ)⟩ = 2 (aᵀc)(bᵀd) + 2 (aᵀd)(bᵀc).

    A row of the block is thus a matrix of low rank, and one batched product forms many rows.
    """
    first_factors, second_factors = factors[first.variable], factors[second.variable]
    C, D = (np.hstack(side) for side in zip(*second_factors, strict=True))
    height, width = second.variable.mask.shape
    count, lefts, rights = len(second_factors), [], []
    for A, B in first_factors:
        sides = (A, first.rows), (B, first.columns)
        for (M, index), (N, other) in (sides, sides[::-1]):
            lefts.append((2 * M.T @ C).reshape(M.shape[1], count, height)[index])
            rights.append((N.T @ D).reshape(N.shape[1], count, width)[other])
    left, right = np.concatenate(lefts, 1).transpose(0, 2, 1), np.concatenate(rights, 1)
    target = H[first.span, second.span]
    batch = max(1, _CHUNK // max(height * width, 1))
    for start in range(0, len(target) if target.size else 0, batch):
        budget.check()
        stop = min(start + batch, len(target))
        skipped = start if first is second else 0
        top = second.rows[skipped]
        products = (left[start:stop, top:] @ right[start:stop]).reshape(stop - start, -1)
        target[start:stop, skipped:] += products.take(second.flat[skipped:] - top * width, 1)
