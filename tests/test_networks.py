"""Plants built from graphs, judged by Kronecker products and `control.interconnect`."""

import copy
import pickle
import subprocess
import sys
import warnings

import control
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import sparsehinf as sh
from sparsehinf import Plant, patterns

nx = pytest.importorskip("networkx")

CART = np.array([[0.0, 1], [-1, -0.5]]), np.array([[0.0], [2]])
LAG = (-1, 1)


def arrows():
    return nx.DiGraph([("c", "a", {"weight": 3}), ("a", "b", {"weight": 0.5}), ("c", "b")])


ARROWS = np.array([[0, 0, 0], [3, 0, 0], [1, 0.5, 0]])  # in the order c, a, b


@pytest.mark.parametrize("graph", [arrows(), ARROWS, scipy.sparse.csr_array(ARROWS)])
def test_identical_nodes_give_the_kronecker_form(graph):
    (A, B), gain = CART, np.array([[4, 0.25]])
    plant = Plant.from_graph(graph, CART, gain)
    laplacian = np.diag(ARROWS.sum(1)) - ARROWS
    assert_allclose(plant.A, np.kron(np.eye(3), A) - np.kron(laplacian, B @ gain))
    assert_array_equal(plant.B, np.kron(np.eye(3), B))
    assert_array_equal(plant.G, plant.B)
    assert_array_equal(plant.C, np.kron(np.eye(3), np.eye(3, 2)))
    assert_array_equal(plant.D, np.kron(np.eye(3), [[0], [0], [1]]))
    assert plant.is_state_feedback and plant.dt == 0


@pytest.mark.parametrize("dt", [0, 0.1])
def test_unlike_nodes_agree_with_python_control(dt):
    nodes = {
        "a": control.tf(1, [1, 0.5], dt),
        "b": control.tf([1, 2], [1, 0.3, 0.2], dt),
        "c": control.ss(*CART, [1, 0], 0, dt),
    }
    plant = Plant.from_graph(arrows(), nodes, 0.7)
    apart = control.append(*(control.ss(nodes[name]) for name in "cab"))
    joined = apart.feedback(0.7 * (np.diag(ARROWS.sum(1)) - ARROWS))
    assert_allclose(plant.sys(0.3 + 1j)[-3:], np.tile(joined(0.3 + 1j), 2), atol=1e-12)
    assert plant.dt == dt and plant.control_labels == ("u[c]", "u[a]", "u[b]")


def test_an_accelerometer_feels_the_coupling_and_the_coupling_feels_no_noise():
    node = Plant.from_matrices(
        [[0, 1], [0, 0]], [0, 1], [[0, 0], [1, 0]], [0, 0], 1, [1, 0],
        Cy=[[1, 0], [0, 0]], Dyd=[[0, 0.1], [1, 0]], Dyu=[0, 1],
    )  # fmt: skip
    plant = Plant.from_graph(nx.path_graph(2), node, [[5, 0], [0, 0]])
    springs = [[-5, 0, 5, 0], [5, 0, -5, 0]]
    for rows in (plant.A[1::2], plant.Cy[1::2], plant.C):
        assert_array_equal(rows, springs)
    assert not plant.G[:, 1::2].any()


def test_relative_signals_are_differences_on_edges_and_deviations_from_the_mean():
    plant = Plant.from_graph(arrows(), CART, relative="x[0]")
    x = dict(zip(plant.state_labels, np.random.default_rng(0).normal(size=6), strict=True))
    state = np.array(list(x.values()))
    expected = {
        "x1[c]": x["x1[c]"],
        "x1[a]": x["x1[a]"],
        "x0[c]-x0[a]": x["x0[c]"] - x["x0[a]"],
        "x1[b]": x["x1[b]"],
        "x0[c]-x0[b]": x["x0[c]"] - x["x0[b]"],
        "x0[a]-x0[b]": x["x0[a]"] - x["x0[b]"],
    }
    assert plant.measurement_labels == tuple(expected)
    assert_allclose(plant.Cy @ state, list(expected.values()))
    assert plant.network.measurement_owners.tolist() == [0, 1, 1, 2, 2, 2]
    assert_allclose((plant.C @ state)[::3], state[::2] - state[::2].mean())
    assert_allclose((plant.C @ state)[1::3], state[1::2])


def test_weights_parallel_edges_and_numbered_nodes():
    graph = nx.MultiGraph([(2, 0, {"b": 4}), (0, 2, {"b": 1}), (1, 0), (1, 1, {"b": 9})])
    with pytest.warns(UserWarning, match=r"lack 'b'.*\(0, 1\)"):
        plant = Plant.from_graph(graph, (0, 1), 1, weight="b", dt=True)
    assert_array_equal(plant.A, -nx.laplacian_matrix(graph, range(3), "b").toarray())
    assert plant.network.nodes == (0, 1, 2) and plant.dt is True
    assert_array_equal(Plant.from_graph(ARROWS, LAG, weight=None).network.adjacency, ARROWS != 0)


def test_default_labels_of_a_partitioned_node_stay_apart():
    node = Plant(control.ss(-1, [[1, 2]], [[1], [3]], 0), ncon=1, nmeas=1)
    plant = Plant.from_graph(nx.path_graph("ab"), node)
    assert plant.sys.input_labels == ["u0[a]", "u0[b]", "u1[a]", "u1[b]"]


def assert_same_network(found, expected, nodes=None):
    assert found.network.nodes == (nodes or expected.network.nodes)
    for one, other in zip(found.network[1:], expected.network[1:], strict=True):
        assert_array_equal(one, other)
        assert not one.flags.writeable
    assert found.measurement_labels == expected.measurement_labels


@pytest.mark.parametrize("suffix", [".shinf", ".mat"])
@pytest.mark.parametrize(
    ("nodes", "saved"),
    [
        ([1, "1", 1.5, "1_5", (0, ("a", 2)), np.int64(7), False, ""], None),
        ([frozenset([1]), "bus.2"], ("frozenset({1})", "bus.2")),
    ],
)
def test_any_nodes_survive_copies_and_files(nodes, saved, suffix, tmp_path):
    plant = Plant.from_graph(nx.path_graph(nodes), LAG, 1)
    assert plant.network.nodes == tuple(nodes)
    for other in (pickle.loads(pickle.dumps(plant)), copy.deepcopy(plant), plant.sample(0.1)):
        assert_same_network(other, plant)
    bare = Plant.from_matrices(plant.A, plant.B, plant.G, plant.C, plant.D)
    sh.evaluate([plant, bare], -np.eye(len(nodes))).save(tmp_path / f"net{suffix}")
    loaded = sh.load(tmp_path / f"net{suffix}")
    assert_same_network(loaded.plant, plant, saved)
    assert loaded.other_plants[0].network is None


def test_patterns_take_the_plant():
    plant, sizes = Plant.from_graph(arrows(), CART), ([1, 1, 1], 2)
    assert_array_equal(patterns.block_diagonal(plant), np.kron(np.eye(3), [1, 1]))
    assert_array_equal(patterns.network_decentralized(plant), np.kron(np.eye(3), [1, 1]))
    assert_array_equal(patterns.from_adjacency(plant), np.kron(np.tri(3), [1, 1]))
    assert_array_equal(patterns.from_adjacency(arrows()), np.tri(3))
    assert_array_equal(patterns.links(plant), patterns.links(*sizes))
    radio = nx.DiGraph([("b", "a"), ("a", "c")])  # the plant's order is c, a, b
    assert_array_equal(patterns.from_adjacency(radio, plant)[:, ::2], np.eye(3) + np.eye(3, k=1))


def test_delays_count_hops():
    graph = nx.gnp_random_graph(9, 0.15, seed=1, directed=True)
    routes = dict(nx.all_pairs_shortest_path_length(graph))
    beyond = 1 + max(max(row.values()) for row in routes.values())
    hops = np.array([[routes[j].get(i, beyond) for j in range(9)] for i in range(9)])
    assert (hops == beyond).any()
    assert_allclose(patterns.delays(Plant.from_graph(graph, LAG), per_hop=0.1), 0.1 * hops)
    assert_allclose(patterns.delays(graph, per_hop=2), 2 * hops)


def test_the_picture_names_the_nodes():
    plant = Plant.from_graph(nx.path_graph(["north", (1, 2), 7]), LAG)
    K = -np.eye(3) + 0.1 * (np.eye(3, k=1) + np.eye(3, k=-1))
    axes = sh.evaluate(plant, K).plot_graph().axes[0, 0]
    assert [text.get_text() for text in axes.texts] == ["north", "1,2", "7"]
    assert axes.get_title().startswith("4 links between 3")
    both_ways = sh.evaluate(plant, K, groups=patterns.links(plant, directed=False))
    assert both_ways.plot_graph().axes[0, 0].get_title().startswith("2 links between 3")


def test_a_thousand_states():
    plant = Plant.from_graph(nx.cycle_graph(500), CART, [1, 0])
    laplacian = nx.laplacian_matrix(nx.cycle_graph(500)).toarray()
    assert_array_equal(plant.A[1::2, ::2], -np.eye(500) - 2 * laplacian)


@pytest.mark.slow
def test_networkx_is_optional():
    code = (
        "import sys; sys.modules['networkx'] = None; import sparsehinf as sh; "
        "print(sh.patterns.from_adjacency(sh.examples.platoon(3)).sum())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "21"


PAIR = [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Plant.from_graph([(0, 1), (1, 2), (2, 0)], LAG), "list of edges"),
        (lambda: Plant.from_graph(nx.Graph(), LAG), "no nodes"),
        (lambda: Plant.from_graph(nx.Graph([(0, 1, {"weight": np.nan})]), LAG), r"edge \(0, 1\)"),
        (lambda: Plant.from_graph(PAIR, [LAG] * 3), "3 systems.*2 nodes"),
        (lambda: Plant.from_graph(PAIR, {0: LAG}), "no entry for node 1"),
        (lambda: Plant.from_graph(PAIR, list(CART)), r"At node 0.*tuple \(A, B\)"),
        (lambda: Plant.from_graph(PAIR, [LAG, (CART[0], [1, 2, 3])]), "At node 1: B has shape"),
        (lambda: Plant.from_graph(PAIR, control.tf(1, [1, 1]), dt=0.1), r"\.sample"),
        (lambda: Plant.from_graph(PAIR, CART, 1), r"coupling.*\(1, 2\)"),
        (lambda: Plant.from_graph(PAIR, [LAG, CART], 1), "as many"),
        (lambda: Plant.from_graph(PAIR, control.tf([1, 0], [1, 1]), 1), "algebraic loop"),
        (lambda: Plant.from_graph(PAIR, CART, relative="angle"), "Unknown label 'angle'"),
        (lambda: Plant.from_graph(PAIR, [LAG, CART], relative=True), "all nodes share"),
        (lambda: Plant.from_graph(np.eye(2), LAG, relative=True), "no edges"),
        (lambda: sh.examples.swing(3, inertia=[1, 2]), "one number, or 3"),
        (lambda: patterns.links(sh.examples.mass_spring(2)), "from_graph"),
        (lambda: patterns.links(sh.examples.platoon(2), 3), "Leave out the sizes"),
        (lambda: patterns.from_adjacency(arrows(), sh.examples.platoon(3)), "same nodes"),
        (lambda: patterns.network_decentralized(sh.examples.platoon(2)), "state feedback"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_platoon_follows_its_kinematics():
    plant, rng = sh.examples.platoon(3, lag=0.4, headway=0.7, noise=0), np.random.default_rng(0)
    x, u, wind = rng.normal(size=9), rng.normal(size=3), rng.normal(size=3)
    _, speed, accel = x.reshape(3, 3).T
    gap_rate = np.r_[0, speed[:-1]] - speed - 0.7 * (accel + wind)
    expected = np.column_stack([gap_rate, accel + wind, (u - accel) / 0.4]).ravel()
    assert_allclose(plant.A @ x + plant.B @ u + plant.G @ wind, expected)


def test_the_grid_follows_the_swing_equations():
    lines, M, D = np.array([[0, 2, 0], [2, 0, 5], [0, 5, 0]]), [1, 2, 4], [0.1, 0, 0.3]
    plant, s = sh.examples.swing(lines, inertia=M, damping=D), 0.2 + 1j
    angles = np.linalg.inv(np.diag(M) * s**2 + np.diag(D) * s + np.diag(lines.sum(1)) - lines)
    response = plant.sys(s)
    assert plant.nstates == 5
    assert_allclose(response[0:9:3, -3:], angles - angles.mean(0))
    assert_allclose(response[1:9:3, 0:9:3], -s * angles)


@pytest.mark.parametrize("name", ["platoon", "consensus", "swing"])
@pytest.mark.slow
def test_examples_design_with_defaults(name):
    with warnings.catch_warnings(action="error"):
        plant = getattr(sh.examples, name)()
        result = sh.Structured(plant, patterns.from_adjacency(plant)).solve()
    loop = plant.sys.lft(control.ss([], [], [], result.K), plant.ncon, plant.nmeas)
    assert loop.poles().real.max() < 0
    assert result.gamma == pytest.approx(control.linfnorm(loop)[0], rel=1e-6)
