"""A semidefinite program as data. Every solver reads this one description."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._numerics.system import Array


class PenaltyCost(NamedTuple):
    """The cost Σ_groups ‖(weights∘(offset + V))_group‖₂, which is ℓ1 with one entry a group."""

    weights: Array
    offset: Array
    groups: Array


@dataclass(frozen=True, eq=False)
class Variable:
    """A matrix or vector V that is zero outside ``mask`` and costs ``proximal``·‖V‖_F².

    A symmetric variable does not take a penalty or limits on its entries.
    """

    mask: Array
    symmetric: bool = False
    proximal: float = 0.0
    penalty: PenaltyCost | None = None
    lower: Array | float = -math.inf
    upper: Array | float = math.inf

    @classmethod
    def symmetric_matrix(cls, order: int, proximal: float = 0.0) -> "Variable":
        return cls(np.ones((order, order), bool), symmetric=True, proximal=proximal)


@dataclass(frozen=True, eq=False)
class Spread:
    """The matrix V with V.flat[``entries``] = ``factors``·v[``owners``], for a vector variable v.

    One inequality may hold only one spread of a variable.
    """

    variable: Variable
    shape: tuple[int, ...]
    entries: Array
    owners: Array
    factors: Array

    def matrix(self, v: Array) -> Array:
        V = np.zeros(self.shape)
        V.put(self.entries, self.factors * v[self.owners])
        return V

    def pulled_back(self, by_entry: Array) -> Array:
        """Turn a gradient by V into one by v."""
        by_owner = self.factors * by_entry.take(self.entries)
        return np.bincount(self.owners, by_owner, len(self.variable.mask))


Operand = Variable | Spread


class Product(NamedTuple):
    """Sym(L V R) = L V R + (L V R)ᵀ."""

    L: Array
    variable: Operand
    R: Array


class Inequality(NamedTuple):
    """``constant`` + level·diag(``level``) + Σ ``terms`` ⪯ 0."""

    constant: Array
    terms: Sequence[Product]
    level: Array | None = None

    def value(self, values: Mapping[Operand, Any], level: Any) -> Any:
        """Return the matrix, for numbers or for cvxpy's expressions."""
        half: Any = sum(L @ values[variable] @ R for L, variable, R in self.terms)
        total = self.constant + half + half.T
        return total if self.level is None else total + level * np.diag(self.level)

    def congruent(self, factors: Array) -> "Inequality":
        """Return the same constraint with its rows and columns multiplied by ``factors``."""
        return Inequality(
            self.constant * factors * factors[:, None],
            [Product(L * factors[:, None], variable, R * factors) for L, variable, R in self.terms],
            None if self.level is None else self.level * factors**2,
        )


class Outcome(StrEnum):
    OPTIMAL = "optimal"
    INACCURATE = "feasible, but short of the accuracy asked for"
    INFEASIBLE = "infeasible"
    FAILED = "failed to reach a feasible point"


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer, with one multiplier for each inequality. Empty unless `found`."""

    outcome: Outcome
    values: Mapping[Operand, Array] = field(default_factory=dict)
    level: float = math.nan
    multipliers: Sequence[Array] = ()

    @property
    def found(self) -> bool:
        return self.outcome in (Outcome.OPTIMAL, Outcome.INACCURATE)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``level_cost``·level plus the variables' own costs, subject to the inequalities.

    The scalar level, at most ``level_limit``, is a variable if any inequality contains it.
    """

    inequalities: Sequence[Inequality]
    level_cost: float = 0.0
    level_limit: float = math.inf

    @cached_property
    def operands(self) -> list[Operand]:
        return list({term.variable: None for each in self.inequalities for term in each.terms})

    @cached_property
    def variables(self) -> list[Variable]:
        return list({V.variable if isinstance(V, Spread) else V: None for V in self.operands})

    def spreads(self, variable: Variable) -> list[Spread]:
        return [V for V in self.operands if isinstance(V, Spread) and V.variable is variable]

    @property
    def has_level(self) -> bool:
        return any(each.level is not None for each in self.inequalities)

    def cost(self, values: Mapping[Operand, Array], level: float) -> float:
        total = self.level_cost * level if self.has_level else 0.0
        for variable in self.variables:
            V = values[variable]
            total += variable.proximal * np.vdot(V, V)
            if variable.penalty is not None:
                weights, offset, groups = variable.penalty
                squares = (weights * (offset + V)) ** 2
                total += np.sqrt(np.bincount(groups.ravel(), squares.ravel())).sum()
        return float(total)

    def force(self, variable: Variable, solution: Solution) -> Array:
        """Return the gradient of Σ⟨multiplier, inequality⟩ by all of a vector, masked or not."""
        total = np.zeros(variable.mask.shape)
        for inequality, Z in zip(self.inequalities, solution.multipliers, strict=True):
            for L, V, R in inequality.terms:
                if isinstance(V, Spread) and V.variable is variable:
                    total += V.pulled_back(2 * L.T @ Z @ R.T)
        return total

    def pinned(self, variable: Variable, where: Array, v: Array) -> tuple["Program", Variable]:
        """Fix a vector's entries ``where`` at those of v. Also return what is left of it."""
        v, penalty = np.where(where, v, 0.0), variable.penalty
        if penalty is not None:
            penalty = penalty._replace(offset=penalty.offset + v)
        rest = replace(variable, mask=variable.mask & ~where, penalty=penalty)
        fixed: dict[Operand, Array] = {V: V.matrix(v) for V in self.spreads(variable)}
        left: dict[Operand, Spread] = {V: replace(V, variable=rest) for V in self.spreads(variable)}
        inequalities = []
        for constant, terms, level in self.inequalities:
            half = sum(L @ fixed[V] @ R for L, V, R in terms if V in fixed)
            terms = [Product(L, left.get(V, V), R) for L, V, R in terms]
            inequalities.append(Inequality(constant + half + np.transpose(half), terms, level))
        return replace(self, inequalities=inequalities), rest
