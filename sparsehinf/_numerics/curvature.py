"""BFGS models of a Hessian that outlive a change of variables.

Variables carry sorted integer ids, so what was learnt about the gains that stay is kept
when others are dropped or added. Models are immutable.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sparsehinf._numerics.system import Array

_MEMORY = 20


class Guess(NamedTuple):
    """A rough Hessian by the variables ``ids``: its diagonal and, if they are few, all of it."""

    ids: Array
    diagonal: Array
    matrix: Array | None


@dataclass(frozen=True, eq=False)
class Curvature:
    """A Hessian model: ``matrix`` when there is one, else limited-memory ``pairs``.

    ``scale`` times ``guess`` stands for the directions that no step has explored.
    """

    guess: Guess
    scale: float = 1.0
    matrix: Array | None = None
    pairs: tuple[tuple[Array, Array], ...] = ()
    learnt: bool = False

    @classmethod
    def guessed(cls, guess: Guess, scale: float = 1.0) -> "Curvature":
        return cls(guess, scale, None if guess.matrix is None else scale * guess.matrix)

    def on(self, guess: Guess) -> "Curvature":
        """Carry the model over to the variables of a fresh guess."""
        ids = guess.ids
        _, old, new = np.intersect1d(self.guess.ids, ids, assume_unique=True, return_indices=True)
        moved = replace(self.guessed(guess, self.scale), learnt=self.learnt)
        if self.matrix is not None and moved.matrix is not None:
            return replace(moved, matrix=_merged(moved.matrix, new, self.matrix[old][:, old]))
        for old_pair in self.pairs:
            pair = np.zeros((2, len(ids)))
            pair[:, new] = old_pair[0][old], old_pair[1][old]
            moved = moved.updated(*pair)
        return moved

    def updated(self, step: Array, change: Array) -> "Curvature":
        """Learn that the gradient changed by ``change`` over ``step``."""
        bend = step.dot(change)
        diagonal = self.guess.diagonal
        stiffness = change.dot((step != 0) * change / diagonal)
        if not bend > 1e-9 * np.sqrt(stiffness * step.dot(diagonal * step)):
            return self
        if self.matrix is None:
            pairs = (*self.pairs[-_MEMORY + 1 :], (step, change))
            return Curvature(self.guess, stiffness / bend, None, pairs, True)
        scale, matrix = self.scale, self.matrix
        if not self.learnt:
            surprise = bend / step.dot(matrix).dot(step)
            scale, matrix = surprise * scale, surprise * matrix
        expected = matrix.dot(step)
        expected_bend = step.dot(expected)
        if not expected_bend > 0:
            return self
        directions = np.array([change, expected])
        matrix = matrix + (directions.T / [bend, -expected_bend]).dot(directions)
        return Curvature(self.guess, scale, matrix, (), True)

    def solve(self, gradient: Array, free: Array) -> Array:
        """Apply the inverse of the model restricted to the ``free`` variables."""
        solution = np.zeros_like(gradient)
        if self.matrix is None:
            solution[free] = self._two_loop(gradient[free], free)
            return solution
        block = self.matrix if free.all() else self.matrix[free][:, free]
        for jitter in (0, 1e-14, 1e-10, 1e-6):
            lifted = block + np.diag(jitter * np.abs(block.diagonal())) if jitter else block
            _, values, info = lapack.dposv(lifted, gradient[free])
            if not info:
                solution[free] = values
                break
        return solution

    def _two_loop(self, vector: Array, free: Array) -> Array:
        used = []
        for whole_step, whole_change in reversed(self.pairs):
            step, change = whole_step[free], whole_change[free]
            bend = step.dot(change)
            if bend > 0.01 * whole_step.dot(whole_change):
                weight = step.dot(vector) / bend
                vector = vector - weight * change
                used.append((step, change, bend, weight))
        vector = vector / (self.scale * self.guess.diagonal[free])
        for step, change, bend, weight in reversed(used):
            vector = vector + (weight - change.dot(vector) / bend) * step
        return vector


def _merged(guessed: Array, known: Array, learnt: Array) -> Array:
    """Put a learnt block into a guess, keeping how the other variables resemble the known."""
    if len(known) == len(guessed):
        return learnt
    block = guessed[known][:, known]
    _, resemblance, info = lapack.dposv(block, guessed[known])
    return guessed if info else guessed + resemblance.T @ (learnt - block) @ resemblance
