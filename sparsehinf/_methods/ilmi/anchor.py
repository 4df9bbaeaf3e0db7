"""The point that an ILMI step expands around: a gain, and Lyapunov matrices for a few cases."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sparsehinf._methods.ilmi.lyapunov import beyond, proof
from sparsehinf._methods.method import first_level
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import Array
from sparsehinf._request.case import Case
from sparsehinf._request.problem import Problem
from sparsehinf._request.requirements.requirement import Lemma, Term


class Condition(NamedTuple):
    """One of a term's inequalities in one case, by its ``place`` among them."""

    term: Term
    case: Case
    place: int

    def lemma(self, K: Array, level: float) -> Lemma:
        return self.term.lemmas(self.case, K, level)[self.place]


class Anchor(NamedTuple):
    """In the working set of ``cases``, the lead is below ``level``.

    Each condition has its own P, which proves its lemma at the lead's level or at the term's limit.
    A norm's P is held times that level squared, so it proves any higher level too. A term other
    than the lead has conditions only once a step has broken it.
    """

    problem: Problem
    K: Array
    level: float
    cases: tuple[Case, ...]
    P: dict[Condition, Array]

    @classmethod
    def first(cls, working: Problem, K: Array, budget: Budget) -> "Anchor | None":
        level = first_level(working, working.norm(K, budget))
        return cls(working, K, level, (), {}).with_cases(working.cases, budget)

    def level_of(self, condition: Condition) -> float:
        return self.level if condition.term is self.problem.lead else condition.term.limit

    def at(self, level: float, budget: Budget) -> "Anchor | None":
        """Take the lead's every P afresh."""
        others = {
            condition: P
            for condition, P in self.P.items()
            if condition.term is not self.problem.lead
        }
        fresh = self._replace(level=level, cases=(), P=others).with_cases(self.cases, budget)
        return fresh if fresh and fresh.level == level else None

    def with_cases(self, cases: Iterable[Case], budget: Budget) -> "Anchor | None":
        """Change the working set, and raise the level if a new case needs that."""
        cases, lead, level = tuple(cases), self.problem.lead, self.level
        P = {condition: own for condition, own in self.P.items() if condition.case in cases}
        for case in (case for case in cases if case not in self.cases):
            for condition, lemma in self._conditions(lead, case, self.level):
                if (found := proof(lemma, self.level, budget)) is None:
                    return None
                P[condition], level = found[0], max(level, found[1])
        return self._replace(level=level, cases=cases, P=P)

    def with_limits(self, K: Array, budget: Budget) -> "Anchor":
        """Add the conditions of each term and case that the gain K breaks."""
        known, terms = {condition[:2] for condition in self.P}, self.problem.limits
        absent = ((t, case) for t in terms for case in self.cases if (t, case) not in known)
        broken = [pair for pair in absent if not pair[0].holds(pair[1], K)]
        conditions = (
            condition for t, case in broken for condition, _ in self._conditions(t, case, t.limit)
        )
        added = self.proved(dict.fromkeys(conditions), budget)
        return added if len(added.P) > len(self.P) else self

    def proved(self, conditions: dict[Condition, Array | None], budget: Budget) -> "Anchor":
        """Give these conditions of the limits a P afresh, which replaces any that they have."""
        P = dict(self.P)
        for condition, current in conditions.items():
            limit = condition.term.limit
            if found := proof(
                condition.lemma(self.K, limit), limit, budget, current, condition.term.decay
            ):
                P[condition] = found[0]
        return self._replace(P=P)

    def _conditions(
        self, term: Term, case: Case, level: float
    ) -> Iterator[tuple[Condition, Lemma]]:
        return (
            (Condition(term, case, k), own)
            for k, own in enumerate(term.lemmas(case, self.K, level))
        )

    def ahead_of(self, behind: "Anchor", beta: float) -> "Anchor":
        """Look ahead along the last step. The approximation is inner around any point."""
        structure = self.problem.structure
        here = structure.parameters(self.K)
        theta = here + beta * (here - structure.parameters(behind.K))
        theta = np.clip(np.where(theta * here > 0, theta, 0.0), structure.lower, structure.upper)
        P = {
            b: beyond(behind.P[b], own, beta) if b in behind.P else own for b, own in self.P.items()
        }
        return self._replace(K=structure.gain(theta), P=P)
