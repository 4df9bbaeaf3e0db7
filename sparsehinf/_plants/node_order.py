"""Match values to the nodes of a graph, and warn where their order could be read in two ways."""

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sparsehinf._notices import warn
from sparsehinf._plants.labels import abridged

Nodes = tuple[Hashable, ...]


class Shuffled(tuple[Hashable, ...]):
    """Numbered nodes that their graph lists out of order.

    ``rival`` has their positions in the other order that a user may have in mind.
    """

    rival: list[int]


def ordered(graph: Iterable[Any]) -> Nodes:
    """Nodes 0, 1, ... keep their numbers, in whatever order the edges brought them in."""
    listed = tuple(graph)
    if set(listed) == set(range(len(listed))):
        nodes, rival = tuple(range(len(listed))), listed
    elif all(isinstance(node, numbers.Integral) for node in listed):
        nodes, rival = listed, tuple(sorted(listed))
    else:
        return listed
    if nodes == rival:
        return nodes
    shuffled, place = Shuffled(nodes), {node: i for i, node in enumerate(nodes)}
    shuffled.rival = [place[node] for node in rival]
    return shuffled


def warn_if_order_matters(
    nodes: Nodes, matters: Callable[[list[int]], bool], subject: str, remedy: str
) -> None:
    """`matters` tells whether taking the nodes at these positions would change the outcome."""
    if isinstance(nodes, Shuffled) and matters(nodes.rival):
        rival = _listed([nodes[i] for i in nodes.rival])
        whose = "the graph's own order" if _is_ascending(nodes) else "ascending order"
        warn(
            f"{subject} the nodes in the order {_listed(nodes)}, not in {whose}, {rival}. {remedy}"
        )


def check_list(values: Sequence[Any], nodes: Nodes, name: str) -> None:
    """Warn about a list with a value for each node, unless both orders give the same."""

    def same(a: Any, b: Any) -> bool:
        return a is b or (isinstance(a, float | np.ndarray) and np.array_equal(a, b))

    warn_if_order_matters(
        nodes,
        lambda rival: not all(map(same, values, (values[i] for i in rival))),
        f"{name} is a list, which is matched to",
        f"To leave no doubt, pass a dict by node, such as dict(zip(graph, {name})) for a list in "
        "the graph's order.",
    )


def from_dict(values: Mapping[Any, Any], nodes: Sequence[Hashable], name: str) -> list[Any]:
    known = set(nodes)
    spare = [key for key in values if key not in known]
    if missing := [node for node in nodes if node not in values]:
        hint = f" These of its keys are not nodes: {_listed(spare)}." if spare else ""
        raise ValueError(f"{name} has no entry for node {_listed(missing)}.{hint}")
    if spare:
        warn(
            f"{name} has keys that are not nodes, and they are ignored: {_listed(spare)}. Drop "
            "them, or add them to the graph: a list of edges leaves out a node that has none."
        )
    return [values[node] for node in nodes]


def _is_ascending(nodes: Sequence[Any]) -> bool:
    return list(nodes) == sorted(nodes)


def _listed(nodes: Sequence[Hashable]) -> str:
    return abridged([repr(node) if isinstance(node, str) else str(node) for node in nodes], 8)
