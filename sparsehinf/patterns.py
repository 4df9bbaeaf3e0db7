"""Sparsity patterns and groups for the gain K of u = +K y.

K has a row for each control and a column for each measurement. In a pattern, True marks a free
gain. Patterns are boolean arrays, so ``|``, ``&`` and ``~`` combine them.

Subsystems are numbered from 0. Say which signals they own in one of two ways:

- by sizes, when each subsystem's signals are adjacent: ``controls=[1, 2]`` gives the first control
  to subsystem 0 and the next two to subsystem 1, and one integer gives each the same number;
- by owners, in any order: ``control_owners=[0, 1, 1]`` says the same.

A plant from `Plant.from_graph` knows its owners, so pass it in place of the sizes.
"""

from typing import Any

import numpy as np
import scipy.sparse.csgraph

from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import as_array, as_count, as_integers, as_number, check_size
from sparsehinf._plants.labels import abridged
from sparsehinf._plants.network import Network, as_graph, is_networkx
from sparsehinf._plants.node_order import warn_if_order_matters
from sparsehinf._plants.plant import Plant

__all__ = [
    "banded",
    "block_diagonal",
    "delays",
    "diagonal",
    "from_adjacency",
    "links",
    "network_decentralized",
]


def diagonal(ncon: int, nmeas: int | None = None) -> Array:
    """Return the pattern in which control i reads only measurement i: `banded` with width 0.

    There are `ncon` controls and `nmeas` measurements, by default as many as controls.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.patterns.diagonal(2, 3).astype(int).tolist()
    [[1, 0, 0], [0, 1, 0]]
    """
    return banded(ncon, nmeas, width=0)


def banded(ncon: int, nmeas: int | None = None, *, width: int | tuple[int, int] = 1) -> Array:
    """Return the pattern in which control i reads measurements i − width to i + width.

    Parameters
    ----------
    ncon, nmeas : int
        The numbers of controls and of measurements. The default for `nmeas` is `ncon`.
    width : int or (int, int), optional
        The number of free diagonals on each side of the main one, or (below, above).

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.patterns.banded(3, width=(1, 0)).astype(int).tolist()
    [[1, 0, 0], [1, 1, 0], [0, 1, 1]]
    """
    ncon = as_count(ncon, "ncon", minimum=1)
    nmeas = ncon if nmeas is None else as_count(nmeas, "nmeas", minimum=1)
    check_size((ncon, nmeas), "The pattern")
    widths = [as_count(side, "width") for side in _vector(width, "width")]
    if len(widths) > 2:
        raise ValueError(f"width must be an integer or a pair (below, above), but is {width!r}.")
    offset = np.arange(nmeas) - np.arange(ncon)[:, None]
    return (-widths[0] <= offset) & (offset <= widths[-1])


def block_diagonal(
    controls: Any = None,
    measurements: Any = None,
    *,
    control_owners: Any = None,
    measurement_owners: Any = None,
) -> Array:
    """Return the decentralised pattern: each subsystem reads only its own measurements.

    Parameters
    ----------
    controls, measurements : int or sequence of int, optional
        How many adjacent signals each subsystem has; the default is one. Or `controls` is a plant
        from `Plant.from_graph`, and nothing else is needed.
    control_owners, measurement_owners : sequence of int, optional
        In place of the sizes: the subsystem of each signal.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.patterns.block_diagonal([1, 1], [2, 1]).astype(int).tolist()
    [[1, 1, 0], [0, 0, 1]]
    >>> sh.patterns.block_diagonal(measurement_owners=[0, 1, 0, 1]).astype(int).tolist()
    [[1, 0, 1, 0], [0, 1, 0, 1]]
    """
    rows, columns, _ = _layout(controls, measurements, control_owners, measurement_owners)
    return rows[:, None] == columns


def from_adjacency(
    adjacency: Any,
    controls: Any = None,
    measurements: Any = None,
    *,
    hops: int = 1,
    control_owners: Any = None,
    measurement_owners: Any = None,
) -> Array:
    """Return the pattern in which each subsystem reads itself and those within `hops` links.

    Parameters
    ----------
    adjacency : array_like, sparse matrix, networkx graph or Plant
        A nonzero entry [i, j], or an edge from j to i, lets subsystem i read subsystem j. Nodes
        that are not 0, 1, ... are numbered in the graph's order, and numbers that the graph lists
        out of order give a warning. A plant from `Plant.from_graph` brings its graph and its
        owners; for another graph on its nodes, pass that, then the plant.
    controls, measurements, control_owners, measurement_owners : optional
        As in `block_diagonal`.
    hops : int, optional
        How many links a measurement may travel; 0 gives the block-diagonal pattern.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> sh.patterns.from_adjacency(path, measurements=2).astype(int).tolist()
    [[1, 1, 1, 1, 0, 0], [1, 1, 1, 1, 1, 1], [0, 0, 1, 1, 1, 1]]
    """
    hops = as_count(hops, "hops")
    return _hops(adjacency, controls, measurements, control_owners, measurement_owners) <= hops


def delays(
    adjacency: Any,
    controls: Any = None,
    measurements: Any = None,
    *,
    per_hop: float,
    control_owners: Any = None,
    measurement_owners: Any = None,
) -> Array:
    """Return ``delay=`` for measurements that take `per_hop` seconds over each edge of a graph.

    They take the route with the fewest edges. The other arguments are as in `from_adjacency`,
    whose patterns leave out the links that have no route. Such a link gets the longest delay
    that there is, and one hop more.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.patterns.delays(sh.examples.platoon(3), per_hop=0.1)[0].tolist()
    [0.0, 0.0, 0.0, 0.1, 0.1, 0.1, 0.2, 0.2, 0.2]
    """
    hops = _hops(adjacency, controls, measurements, control_owners, measurement_owners)
    longest = hops[np.isfinite(hops)].max(initial=0)
    return as_number(per_hop, "per_hop") * np.minimum(hops, longest + 1)


def network_decentralized(B: Any, states: Any = None, *, state_owners: Any = None) -> Array:
    """Return the state-feedback pattern in which each control reads the subsystems it acts on.

    Parameters
    ----------
    B : array_like, sparse matrix or Plant
        The plant's control matrix. The result is the block pattern of Bᵀ. A plant from
        `Plant.from_graph` brings the owners too.
    states : int or sequence of int, optional
        How many adjacent states each subsystem has; the default is one.
    state_owners : sequence of int, optional
        In place of the sizes: the subsystem of each state.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> pattern = sh.patterns.network_decentralized(sh.examples.water_network().B, 3)
    >>> bool((pattern == sh.examples.water_network_pattern()).all())
    True
    """
    if isinstance(B, Plant):
        owners = _network(B, states, state_owners).measurement_owners
        if not B.is_state_feedback:
            raise ValueError("This pattern is for state feedback. Use from_adjacency(plant).")
        return network_decentralized(B.B, state_owners=owners)
    matrix = as_array(B, "B")
    acts = (matrix if matrix.ndim == 2 else matrix.reshape(-1, 1)) != 0
    n = len(acts)
    implied = _count("state", states, state_owners)
    count = implied or n // as_count(1 if states is None else states, "states", minimum=1)
    owners = _owners("state", states, state_owners, count)
    if len(owners) != n:
        raise ValueError(f"B has {n} rows, but the subsystems have {len(owners)} states in all.")
    return acts.T.astype(float) @ (owners[:, None] == owners) > 0


def links(
    controls: Any = None,
    measurements: Any = None,
    *,
    control_owners: Any = None,
    measurement_owners: Any = None,
    directed: bool = True,
) -> Array:
    """Return ``groups=`` for a design that counts links between subsystems, not single gains.

    With N subsystems, the gains by which subsystem i reads subsystem j get the id i·N + j. A
    subsystem's own gains form a group too; ``weights=~block_diagonal(...)`` makes them free.

    The sizes and owners are as in `block_diagonal`. If `directed` is False, both directions of a
    link are one group, under the smaller id.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.patterns.links([1, 1], [2, 1]).tolist()
    [[0, 0, 1], [2, 2, 3]]
    """
    rows, columns, count = _layout(controls, measurements, control_owners, measurement_owners)
    forward, backward = rows[:, None] * count + columns, columns * count + rows[:, None]
    if directed not in (True, False):
        raise TypeError(f"directed must be True or False, not {directed!r:.40}.")
    return forward if directed else np.minimum(forward, backward)


def _network(plant: Plant, *others: Any) -> Network:
    if plant.network is None:
        raise ValueError(
            f"The plant {plant.name!r} has no graph. Build it with Plant.from_graph, or give the "
            "subsystems' sizes or owners in its place."
        )
    if any(other is not None for other in others):
        raise ValueError("The plant brings its own subsystems. Leave out the sizes and owners.")
    return plant.network


def _hops(graph: Any, controls: Any, *others: Any) -> Array:
    """Return the fewest edges from each measurement to each control; inf if there is no route."""
    if isinstance(graph, Plant):
        network = _network(graph, controls, *others)
        hops = scipy.sparse.csgraph.dijkstra(network.adjacency != 0, unweighted=True)
        return hops[np.ix_(network.control_owners, network.measurement_owners)]
    nodes, edges = as_graph(graph, "adjacency", weight=None)
    if isinstance(controls, Plant):
        own = _network(controls).nodes
        wanted = own if is_networkx(graph) else range(len(own))
        if odd := sorted(map(repr, set(nodes) ^ set(wanted))):
            raise ValueError(
                f"The graph and the plant must have the same nodes, but only one of them has "
                f"{abridged(odd, 6)}."
            )
        order = [nodes.index(node) for node in wanted]
        edges = edges[np.ix_(order, order)]
        if not is_networkx(graph):
            warn_if_order_matters(
                own,
                lambda rival: not np.array_equal(edges, edges[np.ix_(rival, rival)]),
                "adjacency is a matrix, whose rows and columns are matched to",
                "To leave no doubt, pass a networkx graph on the plant's nodes.",
            )
    measurements, control_owners, measurement_owners = others
    rows, columns, _ = _layout(
        controls, measurements, control_owners, measurement_owners, len(edges)
    )
    hops = scipy.sparse.csgraph.dijkstra(edges, unweighted=True)
    found = hops[np.ix_(rows, columns)]
    # Owners name the nodes themselves if those are 0, 1, ...
    by_owners = control_owners is not None and measurement_owners is not None
    if not isinstance(controls, Plant) and not (by_owners and nodes == tuple(range(len(nodes)))):
        warn_if_order_matters(
            nodes,
            lambda rival: not np.array_equal(found, hops[rival][:, rival][np.ix_(rows, columns)]),
            "The subsystems of this pattern are",
            "To leave no doubt, pass a plant from Plant.from_graph after the graph, or pass "
            "networkx.to_numpy_array(graph, nodelist).T with the nodes in the order of your plant.",
        )
    return found


def _vector(value: Any, name: str) -> Array:
    vector = np.atleast_1d(as_integers(value, name).squeeze())
    if vector.ndim != 1 or not vector.size or vector.min() < 0:
        raise ValueError(
            f"{name} must be a flat, non-empty list of integers that are not negative."
        )
    return vector


def _count(kind: str, sizes: Any, owners: Any) -> int:
    """Return how many subsystems the sizes or owners of one kind of signal imply, or else 0."""
    if owners is None:
        return len(_vector(sizes, f"{kind}s")) if np.iterable(sizes) else 0
    if sizes is not None:
        raise ValueError(f"Give {kind}s (sizes) or {kind}_owners, not both.")
    return int(_vector(owners, f"{kind}_owners").max()) + 1


def _owners(kind: str, sizes: Any, owners: Any, count: int) -> Array:
    implied = _count(kind, sizes, owners) or count
    if owners is not None:
        if implied > count:
            raise ValueError(
                f"{kind}_owners names subsystem {implied - 1}, but there are {count} subsystems, "
                "numbered from 0."
            )
        return _vector(owners, f"{kind}_owners")
    if implied != count:
        raise ValueError(
            f"{kind}s gives the sizes of {implied} subsystems, but there are {count}. "
            f"To give the subsystem of each signal instead, use {kind}_owners=."
        )
    sizes = np.broadcast_to(_vector(1 if sizes is None else sizes, f"{kind}s"), count)
    check_size((count,), "The list of subsystems")
    check_size((sizes.sum(dtype=float),), f"The list of {kind}s")
    return np.repeat(np.arange(count), sizes)


def _layout(
    controls: Any, measurements: Any, control_owners: Any, measurement_owners: Any, count: int = 0
) -> tuple[Array, Array, int]:
    """Return the owner of each row and each column of K, and the number of subsystems."""
    if isinstance(controls, Plant):
        network = _network(controls, measurements, control_owners, measurement_owners)
        return network.control_owners, network.measurement_owners, len(network.nodes)
    sides = ("control", controls, control_owners), ("measurement", measurements, measurement_owners)
    count = count or max(_count(*side) for side in sides)
    if not count:
        raise ValueError(
            "The number of subsystems is unknown. Give a size for each, as in controls=[1, 1, 1], "
            "or give the owners."
        )
    rows, columns = (_owners(*side, count) for side in sides)
    check_size((len(rows), len(columns)), "The pattern")
    return rows, columns, count
