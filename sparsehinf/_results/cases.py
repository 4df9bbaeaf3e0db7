"""The results for each of a design's cases, which are made when they are first asked for."""

from collections.abc import Callable, ItemsView, Iterable, Iterator, Mapping, ValuesView
from typing import Generic, TypeVar

from sparsehinf._plants.labels import abridged
from sparsehinf._request.scenarios import Scenario
from sparsehinf._solve.workers import configured_workers, in_parallel

T = TypeVar("T")


class Cases(Mapping[str, T], Generic[T]):
    """A read-only mapping from the name of each case to its result.

    Inside a ``joblib.parallel_config``, `values` and `items` share the cases among its workers.
    """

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

    def values(self) -> ValuesView[T]:
        self._share_out()
        return super().values()

    def items(self) -> ItemsView[str, T]:
        self._share_out()
        return super().items()

    def _share_out(self) -> None:
        missing = [case for name, case in self._scenarios.items() if name not in self._made]
        if (count := min(len(missing), configured_workers())) > 1:
            # Each job carries the whole design, so a worker gets only one.
            calls = [(self._evaluated, missing[i::count]) for i in range(count)]
            for made in in_parallel(_each, calls, count):
                self._made |= made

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


def _each(evaluated: Callable[[Scenario], T], cases: list[Scenario]) -> dict[str, T]:
    return {case.name: evaluated(case) for case in cases}
