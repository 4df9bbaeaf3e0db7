"""Values reach the nodes that they were meant for, or a warning says that they may not."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sparsehinf as sh
from sparsehinf import Plant, patterns

nx = pytest.importorskip("networkx")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHUFFLED = nx.Graph([(2, 0), (0, 1)])
FROM_ONE = nx.Graph([(3, 1), (1, 2)])
DYNAMICS = {node: (-1.0 - node, 1) for node in (2, 0, 1)}
PLANT = Plant.from_graph(SHUFFLED, DYNAMICS)
RESULT = sh.evaluate(PLANT, -np.eye(3))
ORDERS = "order 0, 1, 2, not in the graph's own order, 2, 0, 1"


def warns(message, call, *arguments, **keywords):
    """Return what a call gives, along with exactly one warning that points at the caller."""
    with pytest.warns(UserWarning, match=message) as caught:
        found = call(*arguments, **keywords)
    assert [warning.filename for warning in caught] == [__file__]
    return found


def drawn(plot):
    places = {text.get_text(): tuple(text.xy) for text in plot.axes[0, 0].texts}
    return places


def test_a_dict_goes_by_node_and_an_ambiguous_list_warns():
    assert PLANT.A.diagonal().tolist() == [-1, -2, -3] and PLANT.network.nodes == (0, 1, 2)
    listed = [DYNAMICS[node] for node in SHUFFLED]
    plant = warns(f"dynamics is a list.*{ORDERS}.*dict", Plant.from_graph, SHUFFLED, listed)
    assert plant.A.diagonal().tolist() == [-3, -1, -2]
    warns("order 3, 1, 2, not in ascending order, 1, 2, 3", Plant.from_graph, FROM_ONE, listed)


@pytest.mark.parametrize("nodes", [[0, 1, 2], [1, 5, 7], "cab", [2, "a", 0]])
def test_a_list_with_one_reading_is_silent(nodes):
    plant = Plant.from_graph(nx.path_graph(nodes), list(DYNAMICS.values()))
    assert plant.A.diagonal().tolist() == [-3, -1, -2] and plant.network.nodes == tuple(nodes)
    assert_array_equal(Plant.from_graph(SHUFFLED, [(-1, 1)] * 3).A, -np.eye(3))


def test_keys_that_are_no_nodes():
    spare = DYNAMICS | {7: (-1, 1)}
    assert_array_equal(warns("ignored: 7", Plant.from_graph, SHUFFLED, spare).A, PLANT.A)
    with pytest.raises(ValueError, match=r"no entry for node 0, 1, 2.*not nodes: '2', '0', '1'"):
        Plant.from_graph(SHUFFLED, {str(node): value for node, value in DYNAMICS.items()})


@pytest.mark.parametrize("name", ["inertia", "damping"])
def test_generators_get_their_own_values(name):
    expected = sh.examples.swing(nx.to_numpy_array(SHUFFLED, range(3)), **{name: [1, 2, 3]})
    assert_array_equal(sh.examples.swing(SHUFFLED, **{name: {2: 3, 0: 1, 1: 2}}).A, expected.A)
    listed = warns(f"{name} is a list.*{ORDERS}", sh.examples.swing, SHUFFLED, **{name: [1, 2, 3]})
    assert_array_equal(listed.A, expected.A)
    assert sh.examples.swing(SHUFFLED, **{name: [2, 2, 2]}).network.nodes == (0, 1, 2)
    assert sh.examples.consensus(SHUFFLED).network.nodes == (0, 1, 2)


def test_a_pattern_warns_unless_a_plant_or_owners_fix_the_order():
    matrix = nx.to_numpy_array(SHUFFLED, range(3))
    expected, owners = matrix + np.eye(3), {"control_owners": range(3)}
    assert_array_equal(warns(ORDERS, patterns.from_adjacency, SHUFFLED), expected)
    warns(ORDERS, patterns.delays, SHUFFLED, [1, 2, 1], per_hop=1)
    warns("ascending", patterns.from_adjacency, FROM_ONE)
    assert_array_equal(
        warns(f"a matrix.*{ORDERS}", patterns.from_adjacency, matrix, PLANT), expected
    )
    for found in (
        patterns.from_adjacency(PLANT),
        patterns.from_adjacency(SHUFFLED, PLANT),
        patterns.from_adjacency(nx.Graph([(1, 0), (0, 2)]), PLANT),
        patterns.from_adjacency(SHUFFLED, **owners, measurement_owners=range(3)),
        patterns.from_adjacency(matrix),
    ):
        assert_array_equal(found, expected)
    assert patterns.from_adjacency(nx.complete_graph([2, 0, 1])).all()


def test_names_and_positions_go_by_node():
    names, places = {2: "c", 0: "a", 1: "b"}, {2: (2, 4), 0: (0, 0), 1: (1, 1)}
    expected = {names[node]: places[node] for node in names}
    assert drawn(RESULT.plot_graph(names=names, positions=places)) == expected
    assert drawn(RESULT.plot_graph(names=names, positions=expected)) == expected
    assert RESULT.graph(names=names).nodes["c"]["controls"] == ("u[2]",)


def test_lists_of_names_and_positions_warn_in_every_copy_of_the_plant():
    plant = pickle.loads(pickle.dumps(PLANT.sample(0.1).minimal(verbose=False)))
    result = sh.evaluate(plant, -np.eye(3))
    assert list(warns(f"names.*{ORDERS}", result.graph, names=["a", "b", "c"])) == ["a", "b", "c"]
    assert list(drawn(warns(f"names.*{ORDERS}", result.plot_graph, names=[4, 5, 6]))) == [*"456"]
    plot = warns(f"positions.*{ORDERS}", result.plot_graph, positions=np.eye(3, 2))
    assert drawn(plot)["0"] == (1, 0)


@pytest.mark.parametrize("keywords", [{}, {"owners": ([0, 1], [0, 1, 0, 1])}, {"names": [7, 8]}])
def test_a_layout_from_networkx_fits_any_plant(keywords):
    result = sh.evaluate(sh.examples.mass_spring(2), -np.eye(2, 4, k=2))
    places = dict(reversed(nx.circular_layout(result.graph(**keywords)).items()))
    expected = {str(node): tuple(place) for node, place in places.items()}
    assert drawn(result.plot_graph(positions=places, **keywords)) == expected


@pytest.mark.parametrize(
    ("data", "weight", "message"),
    [
        ([{"b": 2}, {"b": 3, "km": 1}], "B", "No edge has the attribute 'B'.*attributes 'b', 'km'"),
        ([{}, {}], "b", "No edge has the attribute 'b'.*no attributes"),
        ([{"b": 2}, {"B": 3}], "b", r"lack 'b', so their weight is 1: \(1, 2\).*'b', 'B'"),
        ([{"Weight": 2}, {"weights": 3}], "weight", "No edge has.*'Weight', 'weights'"),
        ([{"weight": 2}, {}], "weight", None),
        ([{"km": 2}, {}], "weight", None),
        ([{"b": 2}, {"b": 3}], "b", None),
        ([{"b": 2}, {}], None, None),
    ],
)
def test_a_weight_that_edges_lack_warns(data, weight, message):
    graph = nx.Graph([(0, 1, data[0]), (1, 2, data[1])])
    build = functools.partial(Plant.from_graph, graph, (-1, 1), 1, weight=weight)
    plant = warns(message, build) if message else build()
    assert plant.A.diagonal(1).tolist() == [edge.get(weight, 1) for edge in data]
