"""Attributes of a graph that are lists and tuples in Python, and JSON text in GraphML and GEXF.

networkx's writers accept a value only if its exact type is a scalar one, and offer no hook for
others. So importing this module wraps them, in a way that affects only the two types here.
"""

import functools
import json
from collections.abc import Callable
from typing import Any

from networkx.readwrite import gexf, graphml


class LinkList(list[Any]):
    """A list of named tuples, which is written as a JSON list of objects."""


class LabelTuple(tuple[str, ...]):
    """A tuple of labels, which is written as a JSON list."""


def _own(graph: Any) -> list[tuple[dict[Any, Any], Any]]:
    """Return the dict and the key of each attribute that has one of these types."""
    holders = (item[-1] for view in (graph.nodes, graph.edges) for item in view(data=True))
    return [(d, key) for d in holders for key in d if isinstance(d[key], LinkList | LabelTuple)]


def _with_text(write: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    @functools.wraps(write)
    def wrapped(writer: Any, G: Any) -> None:
        if _own(G):
            for holder, key in _own(G := G.copy()):
                items = [x._asdict() if hasattr(x, "_asdict") else x for x in holder[key]]
                holder[key] = json.dumps(items, ensure_ascii=False)
        write(writer, G)

    return wrapped


for _module, _writer, _method in (
    (graphml, "GraphMLWriter", "add_graph_element"),
    (graphml, "GraphMLWriterLxml", "add_graph_element"),
    (gexf, "GEXFWriter", "add_graph"),
):
    # If a later networkx renames one, the graph itself must still work.
    if _write := getattr(getattr(_module, _writer, None), _method, None):
        setattr(getattr(_module, _writer), _method, _with_text(_write))
