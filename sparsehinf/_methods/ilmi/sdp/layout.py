"""The matrix variables as one vector, and the Schur complement in those coordinates."""

from collections.abc import Sequence
from copy import copy
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import csr_array

from sparsehinf._methods.ilmi.sdp.program import Operand, Product, Program, Spread, Variable
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array

# So many products at a time stay in the processor's cache.
_CHUNK = 50_000

# The pairs (A, B) of one matrix's terms Sym(A V Bᵀ).
_Factors = list[tuple[Array, Array]]


class Block:
    """The free entries of one variable. A symmetric V is U + Uᵀ, with U upper triangular.

    They stand at the ascending positions ``flat`` in the matrix, and at ``span`` in x.
    """

    # The derivative of those entries by x[span], transposed. None is the identity.
    mixing: csr_array | None = None
    _unmixing: csr_array

    def __init__(self, variable: Variable, start: int) -> None:
        self.variable, self.shape = variable, variable.mask.shape
        self.flat = np.flatnonzero(np.triu(variable.mask) if variable.symmetric else variable.mask)
        self.rows, self.columns = np.divmod(self.flat, max(self.shape[-1], 1))
        self.span = slice(start, start + len(self.flat))

    def matrix(self, x: Array) -> Array:
        V = np.zeros(self.shape)
        V.put(self.flat, x[self.span] if self.mixing is None else self._unmixing @ x[self.span])
        return V + V.T if self.variable.symmetric else V

    def gradient(self, by_entry: Array) -> Array:
        both = by_entry + by_entry.T if self.variable.symmetric else by_entry
        return self.mixed(both.take(self.flat))

    def mixed(self, by_entry: Array) -> Array:
        return by_entry if self.mixing is None else self.mixing @ by_entry

    def entries(self, values: Array | float) -> Array:
        return np.broadcast_to(values, self.shape).take(self.flat)

    def curvature(self) -> Array:
        """Return the diagonal Hessian of the proximal term."""
        copies = np.where(self.rows == self.columns, 4.0, 2.0) if self.variable.symmetric else 1.0
        return 2 * self.variable.proximal * copies * np.ones(len(self.flat))

    def spread(self, V: Spread) -> "Block":
        """Return the block of a matrix that is made of this vector's entries."""
        block, free = copy(self), self.variable.mask
        moving = np.flatnonzero(free[V.owners] & (V.factors != 0))
        moving = moving[np.argsort(V.entries[moving])]
        block.shape, block.flat = V.shape, V.entries[moving]
        block.rows, block.columns = np.divmod(block.flat, V.shape[1])
        owners, factors = (np.cumsum(free) - 1)[V.owners[moving]], V.factors[moving]
        if not (np.array_equal(owners, np.arange(len(self.flat))) and (factors == 1).all()):
            places = owners, np.arange(len(moving))
            block.mixing = csr_array((factors, places), shape=(len(self.flat), len(moving)))
            block._unmixing = block.mixing.T
        return block


class UnknownsLayout:
    """Positions in the vector x. The level, if there is one, comes last."""

    def __init__(self, program: Program, budget: Budget) -> None:
        self.budget = budget
        self.blocks: dict[Operand, Block] = {}
        self.size = 0
        for variable in program.variables:
            self.blocks[variable] = block = Block(variable, self.size)
            self.blocks |= {V: block.spread(V) for V in program.spreads(variable)}
            self.size = block.span.stop
        self.has_level = program.has_level
        self.size += self.has_level

    def unpacked(
        self, x: Array, terms: Sequence[Product] | None = None
    ) -> tuple[dict[Operand, Array], float]:
        """Return the matrices, or only those in some terms, and the level."""
        wanted = self.blocks if terms is None else {term.variable for term in terms}
        matrices = {V: self.blocks[V].matrix(x) for V in wanted}
        return matrices, float(x[-1]) if self.has_level else 0.0

    def add_gram(self, H: Array, terms: Sequence[Product]) -> None:
        """Add the inner products of the matrices Σ Sym(L E R), E ranging over the free entries.

        Only the upper triangle of H is complete.
        """
        factors: dict[Block, _Factors] = {}
        for L, V, R in terms:
            pairs = factors.setdefault(block := self.blocks[V], [])
            pairs.append((L, R.T))
            if block.variable.symmetric:
                pairs.append((R.T, L))
        blocks = sorted(factors, key=lambda block: block.span.start)
        for first, second in combinations_with_replacement(blocks, 2):
            if first.mixing is None and second.mixing is None:
                _add_block(H[first.span, second.span], first, second, factors, self.budget)
                continue
            by_entry = np.zeros((len(first.flat), len(second.flat)))
            _add_block(by_entry, first, second, factors, self.budget)
            if first is second:
                by_entry = np.triu(by_entry) + np.triu(by_entry, 1).T
            H[first.span, second.span] += first.mixed(second.mixed(by_entry.T).T)


def _add_block(
    target: Array, first: Block, second: Block, factors: dict[Block, _Factors], budget: Budget
) -> None:
    """Use ⟨Sym(a bᵀ), Sym(c dᵀ)⟩ = 2 (aᵀc)(bᵀd) + 2 (aᵀd)(bᵀc).

    A row of the block is thus a matrix of low rank, and one batched product forms many rows.
    """
    first_factors, second_factors = factors[first], factors[second]
    C, D = (np.hstack(side) for side in zip(*second_factors, strict=True))
    height, width = second.shape
    count, lefts, rights = len(second_factors), [], []
    for A, B in first_factors:
        sides = (A, first.rows), (B, first.columns)
        for (M, index), (N, other) in (sides, sides[::-1]):
            lefts.append((2 * M.T @ C).reshape(M.shape[1], count, height)[index])
            rights.append((N.T @ D).reshape(N.shape[1], count, width)[other])
    left, right = np.concatenate(lefts, 1).transpose(0, 2, 1), np.concatenate(rights, 1)
    batch = max(1, _CHUNK // max(height * width, 1))
    for start in range(0, len(target) if target.size else 0, batch):
        budget.check()
        stop = min(start + batch, len(target))
        skipped = start if first is second else 0
        top = second.rows[skipped]
        products = (left[start:stop, top:] @ right[start:stop]).reshape(stop - start, -1)
        target[start:stop, skipped:] += products.take(second.flat[skipped:] - top * width, 1)
