import copy
import json
import pickle
import sys

import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch
from result_cases import example, measured

from sparsehinf import Plant, evaluate, examples, patterns

PLANT = examples.mass_spring(3)
OWNERS = [0, 1, 2], [0, 1, 2] * 2
K = [[-1, 0, 0, -2, 0, 0], [0.3, 0, 0, -0.4, -1, 0], [0, 0.1, 0, 0, 0, 0]]


def test_edges_run_from_the_measurement_to_the_control():
    networkx = pytest.importorskip("networkx")
    graph = measured(PLANT, K).graph(owners=OWNERS, names=["a", 7, "c"])
    u, y = PLANT.control_labels, PLANT.measurement_labels
    assert type(graph) is networkx.DiGraph and list(graph) == ["a", 7, "c"]
    assert list(graph.edges(data="weight")) == [("a", 7, 0.4), (7, "c", 0.1)]
    assert graph.edges["a", 7]["links"] == [(u[1], y[0], 0.3), (u[1], y[3], -0.4)]
    assert dict(graph.nodes(data="weight")) == {"a": 2, 7: 1, "c": 0}
    expected = {"controls": (u[1],), "measurements": (y[1], y[4]), "links": [(u[1], y[4], -1)]}
    assert graph.nodes[7] == expected | {"weight": 1}


@pytest.mark.parametrize(
    ("settings", "arguments"),
    [
        ({}, {}),
        ({"groups": patterns.links(measurement_owners=[2, 0, 1] * 2)}, {}),
        ({}, {"blocks": ([1, 2], [1, 5])}),
    ],
)
def test_it_is_the_graph_that_is_drawn(settings, arguments):
    pytest.importorskip("networkx")
    result = measured(PLANT, K, **settings)
    graph, ax = result.graph(**arguments), result.plot_graph(**arguments).axes[0, 0]
    assert ax.get_title().startswith(f"{graph.number_of_edges()} link")
    assert [text.get_text() for text in ax.texts] == list(graph)
    arrows = [artist for artist in ax.get_children() if isinstance(artist, FancyArrowPatch)]
    assert len(arrows) == graph.to_undirected().number_of_edges() > 0


def test_a_dynamic_controller_and_no_controller():
    pytest.importorskip("networkx")
    result = example("pi")
    ((sender, receiver, edge),) = result.graph(owners=([0], [1])).edges(data=True)
    assert (sender, receiver) == ("1", "0") and edge["links"] == list(result.links())
    assert edge["weight"] >= abs(result.parameters["Kp"].item())
    assert not measured(PLANT, np.zeros((3, 6))).graph().edges


@pytest.mark.parametrize("names", [["a", "b"], ["a", "b", "a"], [[], [], []], [None, 1, 2]])
def test_names_must_tell_the_nodes_apart(names):
    pytest.importorskip("networkx")
    with pytest.raises(ValueError, match="a different name for each of the 3"):
        measured(PLANT, K).graph(names=names)


def test_without_networkx_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ImportError, match="pip install networkx"):
        measured(PLANT, K).graph()


def test_a_network_gets_its_own_nodes_back():
    grid = pytest.importorskip("networkx").grid_2d_graph(2, 2)
    plant = Plant.from_graph(grid, (-1, 1), coupling=1)
    found = evaluate(plant, -0.1 * patterns.from_adjacency(plant)).graph()
    assert list(found) == list(grid) and set(found.edges) == set(grid.to_directed().edges)


@pytest.mark.parametrize("writer", ["write_graphml", "write_graphml_xml", "write_gexf"])
def test_the_graph_is_written_with_its_links_as_json(writer, tmp_path):
    networkx = pytest.importorskip("networkx")
    write, path = getattr(networkx, writer), tmp_path / "graph.xml"
    read = networkx.read_gexf if "gexf" in writer else networkx.read_graphml
    graph = measured(PLANT, K).graph(owners=OWNERS, names=["a", 7, "c"])
    links = [("u[1]", "p[0]", 0.3), ("u[1]", "v[0]", -0.4)]
    copies = graph.copy(), copy.deepcopy(graph), pickle.loads(pickle.dumps(graph))
    for each in (graph, *copies, graph.to_undirected(), graph.subgraph(["a", 7])):
        write(each, path)
        found = read(path)
        edge, node = found.edges["a", "7"], found.nodes["7"]
        assert [tuple(link.values()) for link in json.loads(edge["links"])] == links
        assert json.loads(node["measurements"]) == ["p[1]", "v[1]"] and edge["weight"] == 0.4
        kept = each.edges["a", 7]["links"]
        assert isinstance(kept, list) and repr(kept) == repr(list(kept)) and kept[1].gain == -0.4
        assert kept == links and each.nodes[7]["controls"] == ("u[1]",)
    result = example("pi")
    write(result.graph(), path)
    ((_, text),) = read(path).nodes(data="links")
    assert json.loads(text) == [result.links()[0]._asdict()]


def test_other_graphs_are_written_as_networkx_would(tmp_path):
    networkx = pytest.importorskip("networkx")
    graph = measured(PLANT, K).graph()
    graph.add_node("mine", links=[1, 2])
    with pytest.raises((networkx.NetworkXError, TypeError), match="does not support"):
        networkx.write_graphml(graph, tmp_path / "graph.xml")
