"""The graph that a plant lives on, and which node owns each control and measurement."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._notices import warn
from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import as_array, as_integers, as_matrix, check_size, read_only
from sparsehinf._plants.labels import Labels, abridged, as_list
from sparsehinf._plants.node_order import Nodes, Shuffled, ordered


class Network(NamedTuple):
    """``adjacency[i, j]`` weighs the edge from j to i. An owner is a position in ``nodes``."""

    nodes: Nodes
    adjacency: Array
    control_owners: Array
    measurement_owners: Array


def as_network(arguments: Mapping[str, Any], shape: tuple[int, int]) -> Network | None:
    """Check the fields of a network among a plant's arguments, which may come from a file."""
    if "nodes" not in arguments:
        return None
    nodes = arguments["nodes"]
    if not isinstance(nodes, Shuffled):
        nodes = tuple(as_list(nodes, "nodes"))
    owners = []
    for name, count in zip(Network._fields[2:], shape, strict=True):
        owners.append(read_only(as_integers(arguments[name], name)))
        if owners[-1].shape != (count,) or not np.isin(owners[-1], range(len(nodes))).all():
            raise ValueError(f"{name} must give one of {len(nodes)} nodes for {count} signals.")
    return Network(
        nodes, as_matrix(arguments["adjacency"], "adjacency", (len(nodes),) * 2), *owners
    )


def is_networkx(graph: Any) -> bool:
    # Whoever holds such a graph has imported networkx, so this package never needs to.
    return isinstance(graph, getattr(sys.modules.get("networkx"), "Graph", ()))


def as_graph(graph: Any, name: str, weight: str | None = "weight") -> tuple[Nodes, Array]:
    """Return the nodes, and the matrix whose entry [i, j] weighs the edge from j to i."""
    if not is_networkx(graph):
        adjacency = as_matrix(graph, name)
        if adjacency.shape[0] != adjacency.shape[1] or not adjacency.size:
            raise ValueError(
                f"{name} must be square, with a row and a column for each subsystem, "
                f"but has shape {adjacency.shape}. For a list of edges, pass networkx.Graph(edges)."
            )
        return tuple(range(len(adjacency))), adjacency if weight else 1.0 * (adjacency != 0)
    count = len(graph)
    if not count:
        raise ValueError(f"{name} has no nodes. Add at least one.")
    check_size((count, count), name)
    nodes = ordered(graph)
    if weight:
        _warn_of_missing_weights(graph, weight)
    place, adjacency = {node: i for i, node in enumerate(nodes)}, np.zeros((count, count))
    for source, target, data in graph.edges(data=True):
        edge = f"The {weight!r} of the edge {(source, target)!r}"
        value = as_array(data.get(weight, 1), edge)
        if value.ndim:
            raise ValueError(f"{edge} must be one number, but has shape {value.shape}.")
        adjacency[place[target], place[source]] += value
    if not graph.is_directed():
        adjacency = adjacency + adjacency.T - np.diag(adjacency.diagonal())
    return nodes, adjacency


def _warn_of_missing_weights(graph: Any, weight: str) -> None:
    edges = list(graph.edges(data=True))
    bare = [repr((source, target)) for source, target, data in edges if weight not in data]
    present = dict.fromkeys(key for *_, data in edges for key in data)
    # As in networkx, the default attribute may be left out, but not misspelt.
    misspelt = any(key != weight and str(key).lower().rstrip("s") == weight for key in present)
    if not bare or (weight == "weight" and not misspelt):
        return
    found = f"the attributes {abridged(list(map(repr, present)))}" if present else "no attributes"
    if len(bare) == len(edges):
        problem = f"No edge has the attribute {weight!r}, so every weight is 1."
        remedy = "Name the right one as weight=, or pass weight=None."
    else:
        problem = f"These edges lack {weight!r}, so their weight is 1: {abridged(bare, 6)}."
        remedy = f"Set {weight!r} on every edge."
    warn(f"{problem} The edges have {found}. {remedy}")


def node_names(nodes: Sequence[Hashable]) -> Labels:
    """Return distinct text for the nodes. Those that read alike, as 1 and "1" do, get numbers."""
    names = [",".join(map(str, node)) if isinstance(node, tuple) else str(node) for node in nodes]
    # A signal's label cannot hold a dot, so names must differ by more than that.
    if len({name.replace(".", "_") for name in names}) < len(names):
        names = [f"{name}#{i}" for i, name in enumerate(names)]
    return tuple(names)
