"""The plants of Yang et al., arXiv 2411.00370, with their patterns, and common networks.

In a pattern, True marks a free gain of u = +K y.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from sparsehinf._numerics.system import Array
from sparsehinf._plants import node_order
from sparsehinf._plants.inputs import as_array, as_count, as_number, check_size
from sparsehinf._plants.labels import numbered
from sparsehinf._plants.network import as_graph
from sparsehinf._plants.plant import Plant

__all__ = [
    "consensus",
    "mass_spring",
    "mass_spring_pattern",
    "overlapping",
    "overlapping_pattern",
    "platoon",
    "swing",
    "water_network",
    "water_network_pattern",
]


def mass_spring(
    masses: int = 20, *, damping: float = 0.0, feedthrough: float = 2.0, dt: float = 0
) -> Plant:
    """Return a chain of unit masses and unit springs between two walls.

    The states are all positions, then all velocities. A control force and a disturbance act on
    each mass, and z = [x; 2 u + feedthrough · d]. The defaults give the paper's plant, on which
    the best γ of any controller is 2.

    Parameters
    ----------
    masses : int, optional
    damping : float, optional
        Viscous friction on each mass.
    feedthrough : float, optional
        The size of the direct term from d to z; 0 gives H = 0.
    dt : float, optional
        A sampling period, at which u and d are held. The default is continuous time.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.examples.mass_spring(2).state_labels
    ('p[0]', 'p[1]', 'v[0]', 'v[1]')
    """
    n = as_count(masses, "masses", minimum=1)
    check_size((3 * n, 2 * n), "C")
    dt = as_number(dt, "dt")
    identity, zero = np.eye(n), np.zeros((n, n))
    springs = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * identity
    A = np.block([[zero, identity], [springs, zero - as_number(damping, "damping") * identity]])
    B = np.vstack([zero, identity])
    if dt:
        held = scipy.linalg.expm(dt * np.block([[A, B], [zero, zero, zero]]))
        A, B = held[: 2 * n, : 2 * n], held[: 2 * n, 2 * n :]
    last_rows = np.vstack([zero, zero, identity])
    return Plant.from_matrices(
        A,
        B,
        B,
        np.eye(3 * n, 2 * n),
        2 * last_rows,
        as_number(feedthrough, "feedthrough") * last_rows,
        dt=dt,
        states=numbered("p", n) + numbered("v", n),
        performance=numbered("position", n) + numbered("velocity", n) + numbered("effort", n),
        name="mass_spring",
    )


def mass_spring_pattern(masses: int = 20, *, neighbors: int = 0) -> Array:
    """Return the pattern in which each force reads the position and velocity of its own mass.

    The chain has `masses` masses, and a force may also read `neighbors` of them on either side.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.examples.mass_spring_pattern(2).astype(int).tolist()
    [[1, 0, 1, 0], [0, 1, 0, 1]]
    """
    index = np.arange(as_count(masses, "masses", minimum=1))
    near = np.abs(index[:, None] - index) <= as_count(neighbors, "neighbors")
    return np.hstack([near, near])


def water_network() -> Plant:
    """Return the water distribution network: five subsystems joined by six controlled flows.

    Each subsystem has two reservoirs and an integrator on the second. A disturbance acts on every
    state, and z = x. No controller gets γ below 1.78136, so the paper's 1.65 is out of reach.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.examples.water_network().B.shape
    (15, 6)
    """
    rates = [(15, 0), (20, 0), (16, 12), (16.7, 0), (14, 22)]
    A = scipy.linalg.block_diag(
        *([[-xi, beta, 0], [xi, -beta, 0], [0, 1, 0]] for xi, beta in rates)
    )
    up, down, none = np.eye(3, 1), np.eye(3, 1, k=-1), np.zeros((3, 1))
    B = np.block(
        [
            [up, -down, none, none, none, none],
            [none, up, -down, none, none, -down],
            [none, none, down, -up, none, none],
            [none, none, none, down, up, none],
            [none, none, none, none, up, down],
        ]
    )
    states = [f"{part}[{i}]" for i in range(5) for part in ("upper", "lower", "integral")]
    return Plant.from_matrices(
        A, B, np.eye(15), np.eye(15), states=states, controls="flow", name="water_network"
    )


def water_network_pattern() -> Array:
    """Return the pattern in which each flow reads the subsystems that it joins.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> int(sh.examples.water_network_pattern().sum())
    33
    """
    joins = water_network().B.T.reshape(6, 5, 3).any(axis=2)  # by flow, subsystem and state
    return np.repeat(joins, 3, axis=1)


def overlapping() -> Plant:
    """Return the unstable three-state plant whose two controllers share the middle state.

    The paper misprints A, G and C; these are the matrices of Ferrante et al. γ keeps falling as
    the gain grows, so design with `max_gain`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.examples.overlapping().C.tolist()
    [[0.0, 1.0, 0.0]]
    """
    A = [[1, 4, 0], [1, 2, 2], [0, -2, 3]]
    B = [[1, 0], [0, 0], [0, 1]]
    return Plant.from_matrices(A, B, G=[0, 1, 0], C=[0, 1, 0], name="overlapping")


def overlapping_pattern() -> Array:
    """Return the pattern in which each control reads its own state and the shared one.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.examples.overlapping_pattern().astype(int).tolist()
    [[1, 1, 0], [0, 1, 1]]
    """
    return np.array([[True, True, False], [False, True, True]])


def _node(
    A: Any, B: Any, G: Any, states: list[str], judged: int, cause: str, noise: float
) -> Plant:
    """Return a node that measures all its states, and has the first few and its control in z."""
    n, noise = len(states), as_number(noise, "noise")
    noises = [f"{state}_noise" for state in states if noise]
    return Plant.from_matrices(
        A,
        B,
        np.outer(G, np.eye(1, 1 + len(noises))),
        np.vstack([np.eye(judged, n), np.zeros(n)]),
        np.eye(judged + 1)[-1],
        Dyd=noise * np.eye(n, 1 + len(noises), k=1),
        states=states,
        disturbances=[cause, *noises],
        performance=[*states[:judged], "effort"],
        measurements=states,
    )


def platoon(
    vehicles: int = 5, *, lag: float = 0.5, headway: float = 0.5, noise: float = 0.1
) -> Plant:
    """Return a line of vehicles behind a leader at constant speed.

    Vehicle i has the errors gap[i], to the one ahead, and speed[i]. Its acceleration accel[i]
    follows the command u[i], and wind[i] adds to it. All states are measured, and
    z = [gap; speed; u]. The plant's graph joins each vehicle to those next to it.

    Parameters
    ----------
    vehicles : int, optional
    lag : float, optional
        The time constant of the drive, in seconds.
    headway : float, optional
        The wanted gap grows by this many seconds of the vehicle's speed; 0 keeps it constant.
    noise : float, optional
        The size of a disturbance on each sensor. Without any, γ keeps falling as the gain grows.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.examples.platoon(2)
    >>> plant.state_labels
    ('gap[0]', 'speed[0]', 'accel[0]', 'gap[1]', 'speed[1]', 'accel[1]')
    >>> sh.patterns.block_diagonal(plant).astype(int).tolist()
    [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]]
    """
    n = as_count(vehicles, "vehicles", minimum=1)
    check_size((3 * n, 3 * n), "A")
    rate, headway = 1 / as_number(lag, "lag", positive=True), as_number(headway, "headway")
    vehicle = _node(
        A=[[0, -1, -headway], [0, 0, 1], [0, 0, -rate]],
        B=[0, 0, rate],
        G=[-headway, 1, 0],
        states=["gap", "speed", "accel"],
        judged=2,
        cause="wind",
        noise=noise,
    )
    ahead = np.eye(n, k=-1)
    apart = Plant.from_graph(ahead + ahead.T, vehicle, name="platoon")
    # Radio links run both ways, but a gap opens only with the speed of the vehicle ahead.
    opening = np.kron(ahead, np.outer([1, 0, 0], [0, 1, 0]))
    return Plant._build(apart.__getstate__() | {"A": apart.A + opening})


def consensus(graph: Any = 8, *, noise: float = 0.1) -> Plant:
    """Return integrators dx = u + d that should agree, and measure only differences on edges.

    z = [x − mean(x); u]. The common value has been removed with `Plant.minimal`, so the states are
    relative to the first node's.

    Parameters
    ----------
    graph : int, networkx graph, array_like or sparse matrix, optional
        As in `Plant.from_graph`. A number gives a ring of so many nodes.
    noise : float, optional
        The size of a disturbance on each node's reading of its x.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.examples.consensus(4).measurement_labels[:2]
    ('x[1]-x[0]', 'x[3]-x[0]')
    """
    agent = _node(0, 1, 1, states=["x"], judged=1, cause="d", noise=noise)
    plant = Plant.from_graph(_or_ring(graph), agent, relative="x", name="consensus")
    return plant.minimal(verbose=False)


def swing(graph: Any = 6, *, inertia: Any = 1.0, damping: Any = 0.1, noise: float = 0.1) -> Plant:
    """Return generators on a grid: M θ″ + D θ′ = u − load + Σ b (θⱼ − θ), linearised.

    Each measures its frequency and the angles across its lines, and z = [θ − mean(θ); θ′; u]. The
    common angle has been removed with `Plant.minimal`, so the first node is the reference.

    Parameters
    ----------
    graph : int, networkx graph, array_like or sparse matrix, optional
        The weights are the lines' susceptances b. A number gives a ring of so many generators.
    inertia, damping : float, sequence of float or dict, optional
        M and D, for all generators or for each. A dict gives them by node.
    noise : float, optional
        The size of a disturbance on each reading of an angle or a frequency.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.examples.swing(2).state_labels
    ('frequency[0]', 'angle[1]', 'frequency[1]')
    """
    nodes, _ = as_graph(graph := _or_ring(graph), "graph", weight=None)
    count = len(nodes)

    def each(value: Any, name: str, positive: bool) -> list[float]:
        is_dict = isinstance(value, Mapping)
        array = as_array(node_order.from_dict(value, nodes, name) if is_dict else value, name)
        if array.shape not in ((), (count,)):
            raise ValueError(f"{name} has shape {array.shape}. Give one number, or {count}.")
        values = [as_number(x, name, positive=positive) for x in np.broadcast_to(array, count)]
        if not is_dict:
            node_order.check_list(values, nodes, name)
        return values

    machines = [
        _node(
            [[0, 1], [0, -D / M]], [0, 1 / M], [0, -1 / M], ["angle", "frequency"], 2, "load", noise
        )
        for M, D in zip(
            each(inertia, "inertia", True), each(damping, "damping", False), strict=True
        )
    ]
    lines = np.zeros((machines[0].ndist, 2))
    lines[0, 0] = -1  # power that flows in lightens the load
    by_node = dict(zip(nodes, machines, strict=True))
    plant = Plant.from_graph(graph, by_node, lines, relative="angle", name="swing")
    return plant.minimal(verbose=False)


def _or_ring(graph: Any) -> Any:
    if not np.isscalar(graph):
        return graph
    count = as_count(graph, "graph", minimum=2)
    check_size((count, count), "The ring")
    after = np.roll(np.eye(count), 1, axis=1)
    return np.maximum(after, after.T)
