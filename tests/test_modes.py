import numpy as np
import pytest
from kernel_cases import chain, plant
from scipy.linalg import block_diag

from sparsehinf._numerics.modes import obstruction
from sparsehinf._plants.scaling import equilibrate


def find(system, pattern=None, decay=0.0):
    scaling = equilibrate(system)
    pattern = np.ones(system.gain_shape, bool) if pattern is None else np.array(pattern, bool)
    found = obstruction(scaling.system, pattern, decay / scaling.rate)
    return found and (found.kind, found.eigenvalue * scaling.rate)


def hiding(block, seed, states=4, discrete=False, dual=False):
    """A dense plant in which the controls (or the sensors) miss exactly the modes of ``block``."""
    rng, block = np.random.default_rng(seed), np.atleast_2d(block)
    A = block_diag(rng.normal(size=(states, states)), block)
    A[:states, states:] = rng.normal(size=(states, len(block)))
    B = np.vstack([rng.normal(size=(states, 2)), np.zeros((len(block), 2))])
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    A, B = Q.T @ A @ Q, Q.T @ B
    return plant(A.T, Q, Cy=B.T, discrete=discrete) if dual else plant(A, B, discrete=discrete)


def jordan(value, size):
    return value * np.eye(size) + np.eye(size, k=1)


@pytest.mark.parametrize(
    ("block", "value"),
    [(0.5, 0.5), (0.0, 0), ([[0, 2], [-2, 0]], 2j), (np.eye(2), 1), (jordan(1, 3), 1)],
)
@pytest.mark.parametrize("dual", [False, True])
def test_hidden_modes_are_found(block, value, dual):
    for seed in range(10):
        kind, eigenvalue = find(hiding(block, seed, dual=dual))
        assert kind == ("undetectable" if dual else "unstabilisable")
        assert eigenvalue == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    "block", [-1e-9, jordan(-1e-6, 3), jordan(-1e-9, 2), block_diag(*[jordan(-1e-9, 2)] * 2)]
)
def test_stable_hidden_modes_are_no_obstruction(block):
    assert not any(find(hiding(block, seed)) for seed in range(20))


def test_decay_rate_and_discrete_time():
    assert find(hiding(-0.1, 0), decay=0.2) == ("unstabilisable", pytest.approx(-0.1))
    assert find(hiding(-0.1, 0), decay=0.05) is None
    assert find(hiding(-1.0, 0, discrete=True)) == ("unstabilisable", pytest.approx(-1))
    assert find(hiding(0.9, 0, discrete=True)) is None
    assert find(hiding(0.9, 0, discrete=True), decay=0.2) == ("unstabilisable", pytest.approx(0.9))


@pytest.mark.parametrize(
    "system",
    [
        plant(0, 0),
        plant(np.zeros((2, 2)), [[1], [1]]),
        plant(jordan(0, 3), [[1], [1], [0]]),
        plant(block_diag(*[jordan(0, 2)] * 2), [[0], [1], [0], [1]]),
    ],
)
def test_integrators_out_of_reach(system):
    assert find(system) == ("unstabilisable", 0)


def test_weak_coupling_is_no_proof():
    Q = np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert find(plant(Q.T @ np.diag([1, -1]) @ Q, Q.T @ [[1e-8], [1]])) is None
    # The unstable mode lives at one end of a diffusion, and the control is at the other.
    A = np.eye(30, k=1) + np.eye(30, k=-1) - 5 * np.eye(30)
    A[0, 0] = 1
    assert find(plant(A, np.eye(30)[:, -1:])) is None
    assert find(plant(np.diag([-1e-12, -1e6]), [[0], [1]])) is None


def test_fixed_modes_of_a_pattern():
    # The first control reaches the unstable mode, but only the second sensor sees it.
    A, B, Cy = np.diag([-1, 2, -3]), [[1, 0], [1, 0], [0, 1]], [[1, 0, 0], [0, 1, 1]]
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    for system in (plant(A, B, Cy=Cy), plant(Q.T @ A @ Q, Q.T @ B, Cy=Cy @ Q)):
        assert find(system, np.eye(2)) == ("fixed", pytest.approx(2))
        assert find(system, [[0, 1], [0, 0]]) is None
    assert find(plant(1, 1), [[0]]) == ("fixed", pytest.approx(1))


def test_mode_that_moves_only_through_two_links_is_not_fixed():
    A, B, Cy = np.diag([2, -1]), np.eye(2), np.eye(2)
    assert find(plant(A, B, Cy=Cy), [[0, 1], [1, 0]]) is None


def test_chain_with_poles_on_the_axis():
    assert find(chain(30), np.hstack([np.eye(30), np.eye(30)])) is None
    middle = np.zeros((5, 10))
    middle[2] = 1
    assert find(chain(5), middle)[0] == "fixed"
