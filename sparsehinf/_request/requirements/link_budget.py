"""The most links, or groups, that a controller may have."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import (
    Claims,
    Posing,
    Requirement,
    Term,
    Verdict,
    at_most,
)


@dataclass(frozen=True)
class MaxLinks(Requirement):
    """No term expresses a count, so a design chooses its links before any method tunes them."""

    most: int

    name = "max_links"

    def verdicts(self, loops: Loops, claims: Claims) -> Iterator[Verdict]:
        yield at_most(self.name, loops.count, self.most)

    def terms(self, posing: Posing) -> list[Term]:
        return []

    def settings(self) -> dict[str, Any]:
        return {self.name: self.most}

    @classmethod
    def read(cls, settings: Mapping[str, Any]) -> Self:
        return cls(int(settings[cls.name]))


class MaxGroups(MaxLinks):
    name = "max_groups"
