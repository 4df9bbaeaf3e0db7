"""`InfeasibleError` and `lower_bound` speak of every controller, so any one can refute them."""

import control
import numpy as np
import pytest
from graded_cases import Weighted, field, in_other_units, reached, rod, s, weighted
from kernel_cases import task_of
from loop_judge import closed, static, worst_corner
from scipy.optimize import minimize
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf._numerics import units
from sparsehinf._request import lower_bounds
from sparsehinf._solve.posing import posed, tunable_for
from sparsehinf.controllers import pi, pid

pytestmark = pytest.mark.filterwarnings("ignore:.*Nyquist")


def bound(plant):
    return sh.evaluate(plant, np.zeros((plant.ncon, plant.nmeas)), gain_tolerance=0).lower_bound


def gamma_of(plant, K):
    return norm(closed(plant, static(plant, np.atleast_2d(K))))[0]


def test_a_sampled_rod_is_feasible_and_tolerates_gain_error():
    plant, K = rod().sample(1), np.array([[-2.0, 0]])
    given = sh.evaluate(plant, K)
    assert given.gamma == pytest.approx(0.4675, abs=1e-4) and not given.fragile
    assert given.worst_gamma == pytest.approx(worst_corner(plant, K, starts=4))
    assert given.lower_bound == pytest.approx(0.2075, abs=1e-4)
    assert reached(plant, 0.2085) < 0.2085
    assert gamma_of(plant, sh.BoundedGamma(plant, 0.9).solve().K) <= 0.9


@pytest.mark.parametrize("seed", [*range(10), 20, 48])
def test_no_controller_beats_the_bound_of_a_field(seed):
    plant = field(seed)
    given = sh.evaluate(in_other_units(plant, seed) if seed % 2 else plant, [[0, -0.01]])
    assert given.lower_bound <= min(
        reached(plant, 0.98 * given.lower_bound), gamma_of(plant, [0, 0])
    )
    assert given.worst_gamma == pytest.approx(worst_corner(plant, given.K, starts=1), rel=0.02)


@pytest.mark.parametrize("seed", [0, 5, 11, 17, 18])
def test_a_design_for_a_field_is_a_local_optimum(seed):
    plant = field(seed, most=30)
    result = sh.Structured(plant, max_gain=3, gain_tolerance=0).solve(restarts=0)
    options = {"maxfev": 40, "initial_simplex": result.K + 0.03 * np.eye(3, 2)}
    nearby = minimize(
        lambda K: gamma_of(plant, K.clip(-3, 3)), result.K[0], method="Nelder-Mead", options=options
    )
    assert result.status == "converged" and result.gamma <= 1.01 * nearby.fun


def test_nothing_is_proved_in_units_that_sink_a_coupling():
    plant, x = rod().sample(1), 5.0 ** np.arange(50)[:, None]
    matrices = plant.A * x / x.T, plant.B * x, plant.G * x, plant.C / x.T, plant.D
    assert bound(sh.Plant.from_matrices(*matrices, Cy=plant.Cy / x.T, dt=1)) < 0.2076


@pytest.mark.parametrize("needlessly", [units._NEEDLESSLY, np.inf], ids=["best units", "fitted"])
def test_clustered_poles_give_no_false_proof(needlessly, monkeypatch):
    monkeypatch.setattr(units, "_NEEDLESSLY", needlessly)
    w, b = 240 * np.pi, 20 * np.pi
    G = 1 / (5 * s**2 + 2 * s + 50) * w**2 / (s**2 + 0.04 * w * s + w**2)
    weights = (s / 2**0.5 + b) ** 2 / (s + 0.03 * b) ** 2, 1e-7 * (s / 3e3 + 1) / (s / 3e5 + 1)
    plant = Weighted(G, *weights).plant.sample(2e-4)
    assert 0.775 < bound(plant) <= reached(plant, 0.785) < 0.785


@pytest.mark.parametrize("seed", [*range(22), 41, 67])
def test_no_controller_beats_the_bound_of_a_weighted_loop(seed):
    loop = weighted(seed)
    period = 10 ** np.random.default_rng(seed).uniform(-3.5, -1) / loop.bandwidth
    for plant in loop.plant, loop.plant.sample(period), loop.plant.sample(period, "tustin"):
        level = bound(plant)
        assert 0.4 < level <= min(reached(plant, share * level) for share in (0.5, 0.97, 1.01))


def test_a_bound_above_a_reached_norm_is_withdrawn_aloud(monkeypatch):
    plant = sh.Plant.from_matrices(-1, 1, 1, [1, 0], [0, 1])  # its optimum is √½
    monkeypatch.setattr(lower_bounds, "lower_bound", lambda *_: 1e3)
    for make in [
        lambda: sh.evaluate(plant, -1),
        lambda: sh.Structured(plant).solve(initial=-0.1),
        lambda: sh.evaluate([plant, plant], -1).cases["plant[1]"],
    ]:
        with pytest.warns(sh.SynthesisWarning, match="lower bound .* is withdrawn"):
            result = make()
        assert result.lower_bound == 0 and result.gamma == pytest.approx(0.5**0.5, rel=1e-3)


@pytest.mark.slow
def test_agents_that_measure_differences_get_a_sparse_pi_controller():
    plant = sh.examples.consensus(4)
    result = sh.BoundedGamma(plant, 3, controller=pi()).solve()
    assert result.nnz <= 3 and norm(closed(plant, result.controller()))[0] <= 3
    assert "Ki is held at zero on K[3, " in result.message


@pytest.mark.filterwarnings("ignore::sparsehinf.SynthesisWarning")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_plant_takes_as_many_integrators_as_its_steady_gain_has_rank(seed):
    rng, dt = np.random.default_rng(seed), 0.1 * (seed % 2)
    (m, p), rank = rng.integers(3, 5, 2), rng.integers(1, 3)
    steady = rng.normal(size=(p, rank)) @ rng.normal(size=(rank, m))
    A, B = -np.diag(rng.uniform(0.5, 3, 6)), rng.normal(size=(6, m))
    Cy = steady @ np.linalg.pinv(X := np.linalg.solve(-A, B))
    Cy += rng.normal(size=(p, 6)) @ (np.eye(6) - X @ np.linalg.pinv(X))
    plant = sh.Plant.from_lq(A, B, 1, 1, Cy=Cy)
    plant = plant.sample(dt) if dt else plant
    design = sh.Structured(plant, controller=pid(tau=1) if seed % 4 == 0 else pi(), max_gain=2)
    result = design.solve(restarts=0, max_iter=30)
    assert norm(closed(plant, result.controller()))[0] == pytest.approx(result.gamma, rel=1e-5)
    held = (
        1
        - task_of(design).asked.structure.pattern.mean()
        / posed(design._request(), tunable_for(design._request())).asked.structure.pattern.mean()
    )
    terms = 3 if seed % 4 == 0 else 2
    assert held == pytest.approx((1 - rank / min(m, p)) / terms)


def test_a_start_keeps_its_integrators_and_ties_need_none_dropped():
    plant = sh.examples.consensus(4)
    Kp = sh.Structured(plant, max_gain=1).solve(restarts=0).K
    Ki = 0.01 * Kp * np.c_[[0, 1, 1, 1]]
    start = control.ss(np.zeros((3, 3)), Ki[1:], np.eye(4)[:, 1:], Kp)
    with pytest.warns(sh.SynthesisWarning):
        result = sh.Structured(plant, controller=pi()).solve(initial=start, max_iter=0)
    assert "held at zero on K[0, " in result.message
    np.testing.assert_allclose(result.parameters["Ki"], Ki, atol=1e-9)
    one_integrator = pi(tied=np.outer([1, -1, 0, 0], [1, 0, 0, 0, 0, 0, 0, 0]))
    pattern = np.outer([1, 1, 0, 0], np.arange(8) == 0)
    assert not task_of(sh.Structured(plant, pattern, controller=one_integrator)).note


def test_a_sparse_design_does_without_the_integrator_of_a_velocity():
    plant, pattern = sh.examples.mass_spring(2), [[0, 0, 1, 0], [0, 0, 0, 1]]
    result = sh.BoundedGamma(plant, 5, pattern=pattern, controller=pi()).solve()
    assert not result.parameters["Ki"].any() and norm(closed(plant, result.controller()))[0] <= 5
