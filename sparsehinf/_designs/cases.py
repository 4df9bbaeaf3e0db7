"""The results for each of a design's cases, which are made when they are first asked for."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Generic, TypeVar

from sparsehinf._problem.labels import abridged
from sparsehinf._problem.scenarios import Scenario

T = TypeVar("T")


class Cases(Mapping[str, T], Generic[T]):
    """A read-only mapping from the name of each case to its result."""

    def __init__(self, scenarios: Iterable[Scenario], evaluated: Callable[[Scenario], T]) -> None:
        self._scenarios = {scenario.name: scenario for scenario in scenarios}
        self._evaluated = evaluated
        self._made: dict[str, T] = {}

    def __getitem__(self, name: str) -> T:
        if name not in self._scenarios:
            raise KeyError(f"There is no case {name!r}. The cases are {self._listed()}.")
        if name not in self._made:
            self._made[name] = self._evaluated(self._scenarios[name])
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._scenarios

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def __len__(self) -> int:
        return len(self._scenarios)

    def __repr__(self) -> str:
        return f"<Cases {self._listed()}>"

    def _listed(self) -> str:
        return abridged([repr(name) for name in self], 8)
