"""The plants of Yang et al., arXiv 2411.00370, with their patterns.

In a pattern, True marks a free gain of u = +K y.
"""

import numpy as np
import scipy.linalg

from sparsehinf._numerics.system import Array
from sparsehinf._problem.inputs import as_count, as_number, check_size
from sparsehinf._problem.labels import numbered
from sparsehinf._problem.plant import Plant

__all__ = [
    "mass_spring",
    "mass_spring_pattern",
    "overlapping",
    "overlapping_pattern",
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
