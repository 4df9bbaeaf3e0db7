import math

import numpy as np
import pytest
from kernel_cases import chain, loop, random_loop, slycot_norm
from scipy.linalg import block_diag, solve_continuous_lyapunov

from sparsehinf._numerics import norm
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.norm import peak, response
from sparsehinf._numerics.system import Loop


def gain(system, frequency):
    return np.linalg.norm(response(system, [frequency])[0], 2)


def resonance(frequency, damping, height=1.0):
    """A band-pass filter, whose peak is exactly ``height`` at ``frequency``."""
    width = 2 * damping * frequency
    return loop([[0, frequency], [-frequency, -width]], [[0], [width]], [[0, height]], 0)


def side_by_side(parts):
    return Loop(*(block_diag(*matrices) for matrices in zip(*(p[:4] for p in parts), strict=True)))


def rotated(system, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=system.A.shape))[0]
    return Loop(Q.T @ system.A @ Q, Q.T @ system.G, system.C @ Q, system.H, system.discrete)


def sampled(system):
    """The bilinear image, which has the same norm."""
    A, G, C, H, _ = system
    N = np.linalg.inv(np.eye(len(A)) - A)
    return Loop(2 * N - np.eye(len(A)), 2 * N @ G, C @ N, H + C @ N @ G, True)


@pytest.mark.parametrize("seed", range(0, 300, 50))
def test_attains_at_least_what_slycot_finds(seed):
    for system in map(random_loop, range(seed, seed + 50)):
        found = peak(system)
        assert found.gamma >= slycot_norm(system)[0] * (1 - 1e-9)
        assert gain(system, found.frequency) == pytest.approx(found.gamma, rel=1e-9)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (loop(-1, [[1, 1]], 1, [[1, 2]]), math.sqrt(13)),
        (loop(-1, 1, -1, 1), 1.0),
        (loop(-1, 1, -2, 1), 1.0),
        (loop(-1, 0, 1, -3), 3.0),
        (loop(-1e-200, 1e-100, 1e50, 0), 1e150),
        (loop(-np.eye(2), [[1], [0]], [[0, 1]], 0), 0.0),
        (loop(np.eye(20, k=1) - np.eye(20), np.eye(20)[:, -1:], np.eye(20)[:1], 0), 1.0),
        (loop(0.5, 1, 1, 0, True), 2.0),
        (loop(-0.999999, 1, 1, 0, True), 1 / (1 - 0.999999)),
        (loop(np.eye(2, k=1), [[0], [1]], [[-1, 0]], 1, True), 2.0),
        (Loop(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), np.array([[3.0, 4.0]])), 5.0),
        (Loop(-np.eye(1), np.zeros((1, 0)), np.ones((2, 1)), np.zeros((2, 0))), 0.0),
    ],
)
def test_closed_forms(system, expected):
    assert peak(system).gamma == pytest.approx(expected, rel=1e-9, abs=0)


def test_response_that_vanishes_at_zero_infinity_and_its_poles_frequency():
    # s(s² + 1)/(s + 1)⁴
    A = np.vstack([np.eye(3, 4, k=1), [-1, -4, -6, -4]])
    assert peak(loop(A, np.eye(4)[:, 3:], [[0, 1, 0, 1]], 0)).gamma == pytest.approx(0.25, rel=1e-9)


@pytest.mark.parametrize(
    "system",
    [
        loop(1, 1, 1, 0),
        loop(0, 1, 1, 0),
        loop([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0),
        loop(np.diag([-1, 1]), [[1], [0]], [[1, 0]], 0),
        loop(-1, 1, 1, 0, True),
        loop(np.nan, 1, 1, 0),
    ],
)
def test_infinite_unless_stable(system):
    assert peak(system).gamma == math.inf


@pytest.mark.parametrize("frequency", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("damping", [1e-7, 1e-2, 3.0])
def test_resonance_at_any_scale(frequency, damping):
    found = peak(resonance(frequency, damping, 7.0))
    assert found.gamma == pytest.approx(7, rel=1e-9)
    assert found.frequency == pytest.approx(frequency, rel=1e-6 * damping)


@pytest.mark.parametrize("modes", [4, 30])
@pytest.mark.parametrize("form", [rotated, lambda system: sampled(rotated(system))])
def test_highest_of_many_nearly_equal_peaks(modes, form):
    rng = np.random.default_rng(modes)
    heights = 1 + 1e-6 * rng.permutation(modes)
    parts = map(resonance, rng.uniform(0.1, 10, modes), 10 ** rng.uniform(-6, 0, modes), heights)
    assert peak(form(side_by_side(list(parts)))).gamma == pytest.approx(heights.max(), rel=1e-8)


def test_slow_peak_of_a_stiff_loop_that_no_pole_frequency_reveals():
    slow = loop(np.diag([-1e-6, -1e-4]), [[1e-6], [1e-4]], [[-1, 1]], 0)  # peaks at 99/101
    system = side_by_side([slow, resonance(1e7, 0.1, 0.98)])
    assert peak(system) == pytest.approx((99 / 101, 1e-5), rel=1e-7)


@pytest.mark.parametrize("spare_modes", [0, 10])
@pytest.mark.parametrize("excess", [1e-3, 1e-7])
def test_peak_barely_above_the_feedthrough(excess, spare_modes):
    bump = loop(np.diag([-1, -100]), [[1], [100]], [[-excess, excess]], 0)
    # The feedthrough is the highest value that the first guesses see.
    bump = bump._replace(H=np.array([[1 - 0.9 * excess]]))
    spare = [resonance(k + 1.0, 0.1, 0.5) for k in range(spare_modes)]
    system = side_by_side([bump, loop(-1, 1, -1, 1), *spare])
    assert peak(system).gamma == pytest.approx(1 + excess * (99 / 101 - 0.9), rel=1e-9)


@pytest.mark.parametrize("states", [3, 20])
def test_all_pass(states):
    rng = np.random.default_rng(states)
    skew, G = rng.normal(size=(states, states)), rng.normal(size=(states, 2))
    A = skew - skew.T - G @ G.T
    C = -np.linalg.solve(solve_continuous_lyapunov(A, -G @ G.T), G).T
    system = Loop(A, G, C, np.eye(2))
    assert peak(system).gamma == pytest.approx(1, rel=1e-8)
    assert peak(sampled(system)).gamma == pytest.approx(1, rel=1e-8)


def test_units_change_nothing():
    for seed in range(0, 40, 2):
        A, G, C, H, _ = system = random_loop(seed)
        x = 10 ** np.random.default_rng(seed).uniform(-6, 6, len(A))
        other = Loop(1e9 * A * x / x[:, None], 1e4 * G / x[:, None], C * x, 1e-5 * H)
        found = peak(other)
        assert found.gamma == pytest.approx(1e-5 * peak(system).gamma, rel=1e-8)


def test_one_eigenvalue_problem_usually_suffices(monkeypatch):
    calls, level_roots = [], norm.level_roots
    monkeypatch.setattr(norm, "level_roots", lambda *a: calls.append(a) or level_roots(*a))
    for seed in range(10):
        damping = np.random.default_rng(seed).uniform(0.1, 0.5, 15)
        peak(chain(15).close(np.hstack([-0.2 * np.eye(15), -np.diag(damping)])))
    assert 10 <= len(calls) <= 15


def test_response_at_finite_and_infinite_frequencies():
    values = response(loop(-1, 1, 2, 3), [0, 1, math.inf])
    np.testing.assert_allclose(values[:, 0, 0], [5, 4 - 1j, 3])


def test_honours_the_deadline():
    with pytest.raises(OutOfTime):
        peak(resonance(1.0, 0.1), Budget.of(-1))
