"""Seeded families of plants that are unlike the uniform chain."""

import control
import numpy as np
import scipy.linalg
import scipy.sparse
from common import settled_norm

import sparsehinf as sh


def uneven(rng: np.random.Generator, states: int) -> sh.Plant:
    """A chain between two walls, with masses and springs from 0.5 to 2."""
    masses, springs = rng.uniform(0.5, 2, states // 2), rng.uniform(0.5, 2, states // 2 + 1)
    coupling = np.diag(springs[1:-1], 1)
    stiffness = np.diag(springs[:-1] + springs[1:]) - coupling - coupling.T
    return second_order(masses, np.zeros_like(masses), stiffness, effort=2)


def swing(rng: np.random.Generator, states: int) -> sh.Plant:
    """Lightly damped machines on a random tree with extra lines."""
    nodes = states // 2
    lines = np.zeros((nodes, nodes))
    for node in range(1, nodes):
        lines[node, rng.integers(node)] = rng.uniform(0.5, 2)
    for _ in range(nodes // 2):
        low, high = sorted(rng.choice(nodes, 2, replace=False))
        lines[high, low] = rng.uniform(0.5, 2)
    lines = lines + lines.T
    laplacian = np.diag(lines.sum(axis=1)) - lines
    return second_order(np.ones(nodes), rng.uniform(0.02, 0.1, nodes), laplacian, effort=1)


def unstable(rng: np.random.Generator, states: int) -> sh.Plant:
    """Nodes scattered over a square, every other one unstable, with coupling that fades."""
    nodes = states // 2
    places = rng.uniform(0, np.sqrt(nodes), (nodes, 2))
    coupling = np.exp(-np.linalg.norm(places[:, None] - places, axis=2)) - np.eye(nodes)
    own = [[[-2, 1], [1, -3]] if node % 2 else [[1, 1], [1, 2]] for node in range(nodes)]
    A = np.kron(coupling, np.eye(2)) + scipy.linalg.block_diag(*own)
    return sh.Plant.from_lq(A, np.kron(np.eye(nodes), [[0], [1]]), np.eye(len(A)), np.eye(nodes))


def dense(rng: np.random.Generator, states: int) -> sh.Plant:
    """Gaussian matrices, with half as many controls and disturbances as states."""
    A = rng.normal(size=(states, states)) / np.sqrt(states) - 0.3 * np.eye(states)
    B, G = rng.normal(size=(2, states, (states + 1) // 2))
    return sh.Plant.from_lq(A, B, np.eye(states), np.eye(B.shape[1]), G=G)


def platoon(rng: np.random.Generator, states: int) -> sh.Plant:
    """Vehicles with a spacing error, a speed and a lagging engine; wind pushes each."""
    count = states // 3
    lags, drags = rng.uniform(0.2, 0.8, count), rng.uniform(0, 0.1, count)
    own = [
        [[0, -1, 0], [0, -drag, 1], [0, 0, -1 / lag]] for lag, drag in zip(lags, drags, strict=True)
    ]
    A = scipy.linalg.block_diag(*own) + np.kron(np.eye(count, k=-1), np.outer([1, 0, 0], [0, 1, 0]))
    B, G = np.kron(np.diag(1 / lags), [[0], [0], [1]]), np.kron(np.eye(count), [[0], [1], [0]])
    return sh.Plant.from_lq(A, B, np.eye(len(A)), np.eye(count), G=G)


def digraph(rng: np.random.Generator, states: int) -> sh.Plant:
    """Scalar nodes on a random directed graph, two in three of them with a control."""
    A = (rng.random((states, states)) < 3 / states) * rng.normal(size=(states, states))
    A -= np.diag(rng.uniform(0.3, 1.2, states))
    A -= np.eye(states) * max(0, np.linalg.eigvals(A).real.max() - 0.3)
    B = np.eye(states)[:, rng.permutation(states)[: 2 * states // 3]]
    return sh.Plant.from_lq(A, B, np.eye(states), np.eye(B.shape[1]))


def rooms(rng: np.random.Generator, states: int) -> sh.Plant:
    """Rooms in two rows that exchange heat. Every other one has a heater, and all have loads."""
    walls = np.diag(rng.uniform(0.3, 1, states - 2), 2) + np.diag(np.arange(states - 1) % 2 == 0, 1)
    walls = walls + walls.T
    A = walls - np.diag(walls.sum(axis=1) + rng.uniform(0.02, 0.1, states))
    B = np.eye(states)[:, [k for k in range(states) if k % 4 in (0, 3)]]
    return sh.Plant.from_lq(A, B, np.eye(states), np.eye(B.shape[1]), G=np.eye(states))


def pendulums(rng: np.random.Generator, states: int) -> sh.Plant:
    """A ring of pendulums joined by springs, one in three of them upright."""
    count = states // 2
    springs = np.roll(np.diag(rng.uniform(0.5, 2, count)), 1, axis=1)
    springs = springs + springs.T
    gravity = np.where(np.arange(count) % 3, 1, -1) * rng.uniform(0.5, 1.5, count)
    stiffness = np.diag(springs.sum(axis=1) + gravity) - springs
    return second_order(np.ones(count), np.full(count, 0.05), stiffness, effort=1)


def canal(rng: np.random.Generator, states: int) -> sh.Plant:
    """Pools in series. A gate drains the pool above at once, and fills its own after a lag."""
    count = states // 2
    lags, identity = rng.uniform(0.5, 2, count), np.eye(count)
    A = np.block([[-0.01 * identity, identity], [0 * identity, -np.diag(1 / lags)]])
    B, G = np.vstack([-np.eye(count, k=1), np.diag(1 / lags)]), np.eye(2 * count, count)
    return sh.Plant.from_lq(A, B, np.diag(np.repeat([1, 0.1], count)), identity, G=G)


def second_order(
    masses: np.ndarray, damping: np.ndarray, stiffness: np.ndarray, effort: float
) -> sh.Plant:
    identity, zero = np.eye(len(masses)), np.zeros_like(stiffness)
    A = np.block([[zero, identity], [-stiffness / masses[:, None], -np.diag(damping / masses)]])
    B = np.vstack([zero, np.diag(1 / masses)])
    return sh.Plant.from_lq(A, B, np.eye(len(A)), effort**2 * identity)


# Each family, with its bound on γ as a multiple of the norm under LQR.
FAMILIES = {
    "uneven": (uneven, 1.5),
    "unstable": (unstable, 1.001),
    "swing": (swing, 1.3),
    "dense": (dense, 1.001),
    "platoon": (platoon, 1.2),
    "digraph": (digraph, 1.1),
}
# These are left out of the slow comparisons with ILMI and with enumeration.
MORE_FAMILIES = {"rooms": (rooms, 1.2), "pendulums": (pendulums, 1.3), "canal": (canal, 1.2)}


def instance(family: str, states: int, seed: int) -> tuple[sh.Plant, float]:
    """Return a plant and a bound that the dense LQR gain meets."""
    build, factor = (FAMILIES | MORE_FAMILIES)[family]
    plant = build(np.random.default_rng(seed), states)
    K = -control.lqr(plant.A, plant.B, plant.C.T @ plant.C, plant.D.T @ plant.D)[0]
    return plant, factor * settled_norm(plant, K)[0]


def heated_plate(m: int) -> sh.Plant:
    """Return an unstable plate on m × m points, with 16 heaters, 16 sensors and 4 disturbances."""
    second = scipy.sparse.diags([1, -2, 1], [-1, 0, 1], (m, m), dtype=float) * (m + 1) ** 2
    A = scipy.sparse.kronsum(second, second) + 22 * scipy.sparse.eye(m * m)
    points = np.arange(1, m + 1) / (m + 1)

    def patches(count: int, shift: float) -> np.ndarray:
        along = np.exp(
            -(((points[:, None] - (np.arange(count) + 0.5) / count - shift) / 0.08) ** 2)
        )
        return np.kron(along, along)

    Cy = 50 / m**2 * patches(4, 0.03).T
    C, D = np.vstack([Cy, 0 * Cy]), np.vstack([np.zeros((16, 16)), np.eye(16)])
    return sh.Plant.from_matrices(A, 100 * patches(4, 0), 100 * patches(2, 0.05), C, D, Cy=Cy)
