"""The point that an ILMI step expands around: a gain, and Lyapunov matrices for a few cases."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from sparsehinf._controllers.structure import Structure
from sparsehinf._methods.ilmi.lyapunov import beyond, lyapunov_matrix
from sparsehinf._methods.method import first_storage
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.certificate import certify, storage
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._request.case import Case
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.requirement import Term


class Anchor(NamedTuple):
    """Each P proves that the weighted norm of its case is below ``level``.

    The cases of P are the working set. A Q proves a further term, once a step has broken it.
    """

    K: Array
    level: float
    P: dict[Case, Array]
    Q: dict[tuple[Term, Case], Array]

    @classmethod
    def first(cls, working: Problem, K: Array, budget: Budget) -> "Anchor | None":
        gamma = working.norm(K, budget)
        proofs = {c: first_storage(working, _loop(c, K), gamma, budget) for c in working.cases}
        return cls(K, 0.0, {}, {})._joined(proofs)

    def at(self, level: float, budget: Budget) -> "Anchor | None":
        """Take every P afresh from the Riccati equation."""
        proofs = {case: (storage(_loop(case, self.K), level, budget), level) for case in self.P}
        return self._replace(level=level)._joined(proofs)

    def with_cases(self, cases: Iterable[Case], budget: Budget) -> "Anchor | None":
        """Change the working set, and raise the level if a new case needs that."""
        kept, proofs = {}, {}
        for case in cases:
            if case in self.P:
                kept[case] = self.P[case]
                continue
            loop, gamma = _loop(case, self.K), case.weight * case.peak(self.K, budget).gamma
            P = storage(loop, self.level, budget) if gamma < self.level else None
            proofs[case] = certify(loop, gamma, budget) if P is None else (P, self.level)
        Q = {key: Q for key, Q in self.Q.items() if key[1] in kept}
        return self._replace(P=kept, Q=Q)._joined(proofs)

    def _joined(self, proofs: dict[Case, tuple[Array | None, float]]) -> "Anchor | None":
        """Bring all to the highest level, which leaves each P·level as it is."""
        proofs = {case: (P, self.level) for case, P in self.P.items()} | proofs
        level = max(own for _, own in proofs.values())
        found = {case: P * (own / level) for case, (P, own) in proofs.items() if P is not None}
        return self._replace(level=level, P=found) if len(found) == len(proofs) else None

    def with_limits(self, problem: Problem, K: Array, budget: Budget) -> "Anchor":
        """Add a Q for each term and case that the gain K breaks."""
        added = {
            (term, case): lyapunov_matrix(term, case, self.K, budget)
            for term, case in product(problem.limits, self.P)
            if (term, case) not in self.Q and not term.holds(case, K)
        }
        return self._replace(Q=self.Q | added) if added else self

    def ahead_of(self, behind: "Anchor", beta: float, structure: Structure) -> "Anchor":
        """Look ahead along the last step. The approximation is inner around any point."""
        here, level = structure.parameters(self.K), self.level
        theta = here + beta * (here - structure.parameters(behind.K))
        theta = np.clip(np.where(theta * here > 0, theta, 0.0), structure.lower, structure.upper)
        P = {
            case: beyond(behind.P[case] * behind.level, self.P[case] * level, beta) / level
            for case in self.P
            if case in behind.P
        }
        Q = {key: beyond(behind.Q[key], self.Q[key], beta) for key in self.Q if key in behind.Q}
        return Anchor(structure.gain(theta), level, self.P | P, self.Q | Q)


def _loop(case: Case, K: Array) -> Loop:
    loop = case.close(K)
    return loop._replace(C=case.weight * loop.C, H=case.weight * loop.H)
