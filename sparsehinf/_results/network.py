"""The communication graph, for networkx."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._plants.network import node_names
from sparsehinf._plants.plant import Plant
from sparsehinf._plots.subsystems import Subsystems
from sparsehinf._results.links import Links


def digraph(plant: Plant, links: Links, sizes: Array, layout: Subsystems, names: Any) -> Any:
    """`sizes` has a nonzero for each of the `links`, which run row by row."""
    try:
        import networkx
    except ImportError as error:
        raise ImportError(
            "graph() needs networkx: pip install networkx. plot_graph() works without it."
        ) from error
    from sparsehinf._files.graph_formats import LabelTuple, LinkList

    nodes: Sequence[Any] = layout.names
    if names is not None:
        nodes = layout.chosen_names(names)
    elif plant.network and tuple(layout.names) == node_names(plant.network.nodes):
        nodes = plant.network.nodes  # the user's own nodes, which need not be text
    count = len(layout.names)
    usable = {node for node in nodes if isinstance(node, Hashable) and node is not None}
    if not len(nodes) == len(usable) == count:
        raise ValueError(f"names must list a different name for each of the {count} subsystems.")
    graph = networkx.DiGraph(name=plant.name)
    for k, node in enumerate(nodes):
        u = LabelTuple(plant.control_labels[i] for i in np.flatnonzero(layout.rows == k))
        y = LabelTuple(plant.measurement_labels[j] for j in np.flatnonzero(layout.columns == k))
        graph.add_node(node, controls=u, measurements=y, links=LinkList(), weight=0.0)
    for link, (i, j) in zip(links, np.argwhere(sizes), strict=True):
        sender, receiver = nodes[layout.columns[j]], nodes[layout.rows[i]]
        if sender != receiver and not graph.has_edge(sender, receiver):
            graph.add_edge(sender, receiver, links=LinkList(), weight=0.0)
        holder = graph.nodes[sender] if sender == receiver else graph.edges[sender, receiver]
        holder["links"].append(link)
        holder["weight"] = max(holder["weight"], abs(float(sizes[i, j])))
    return graph
