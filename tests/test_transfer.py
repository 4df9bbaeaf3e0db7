import control
import numpy as np
import pytest
from transfer_cases import converted, lag, mixed_sensitivity, random_problem

import sparsehinf as sh

s = control.tf("s")


def assert_realised(transfer, truth, size):
    plant = sh.Plant(transfer, ncon=size, nmeas=size)
    assert plant.nstates == truth.nstates
    for point in (0.03j, 0.3j, 3j):
        point = np.exp(point * truth.dt) if truth.dt else point
        assert np.abs(plant.sys(point) - truth(point)).max() < 1e-5 * np.abs(truth(point)).max()


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(8))
def test_a_weighted_plant_has_its_true_order(seed, dt):
    transfer, truth = random_problem(seed, 1, dt)
    for form in transfer, converted(truth), control.tf(truth):
        assert_realised(form, truth, 1)


@pytest.mark.parametrize(("seed", "size", "dt"), [(0, 2, 0), (2, 2, 0), (3, 3, 0), (0, 2, 0.1)])
def test_repeated_factors_are_not_states(seed, size, dt):
    assert_realised(*random_problem(seed, size, dt), size)


@pytest.mark.parametrize(("pole", "dt"), [(-1e-5, 0), (0, 0), (0, 0.1)])
def test_a_transfer_matrix_designs_as_well_as_its_state_space_form(pole, dt):
    G, W = lag([pole, -0.12], [], 11.2, dt), lag([-2e-7], [-30], 1 / 1.5, dt)
    results = [
        sh.Structured(sh.Plant(form, ncon=1, nmeas=1)).solve(restarts=0)
        for form in mixed_sensitivity([G], W, np.ones((2, 1, 1)))
    ]
    scanned = min(sh.evaluate(results[1].plant, k).gamma for k in np.geomspace(0.01, 1, 15))
    for result in results:
        assert result.status == "converged"
        assert result.gamma < 1.002 * scanned


def test_a_complementary_sensitivity_has_its_norm():
    L = 11.2 * (s + 1) / (s * (s + 0.12) * (0.1 * s + 1))
    assert sh.hinf_norm(L / (1 + L)) == pytest.approx(1.358557, rel=1e-6)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("poles", [[0], [0, 0], [0, -1e-6], [0.3], [0.2, 0.2], [0.5j, -0.5j]])
def test_cancelling_factors_are_not_modes(poles, dt):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        roots = np.array([*poles, -rng.uniform(8, 12)]), -rng.uniform(0.3, 1, len(poles) - 1)
        bottom, top = (np.real(np.poly(np.exp(dt * r) if dt else r)) for r in roots)
        L = control.tf(rng.uniform(20, 40) * (dt or 1) ** 2 * top, bottom, dt)
        truth = sh.hinf_norm(control.feedback(control.ss(L)))
        assert truth < np.inf
        assert sh.hinf_norm(L / (1 + L)) == pytest.approx(truth, rel=1e-5)


def test_true_unstable_modes_still_count():
    hidden = control.ss(np.diag([1.0, -1.0]), [[0], [1]], [[1, 1]], 0)
    assert sh.hinf_norm(converted(hidden)) == pytest.approx(1)
    for sys in hidden, (s - 1 + 1e-8) / ((s - 1) * (s + 1)), (s + 1e-9) / s, s / s**2:
        assert sh.hinf_norm(sys) == np.inf
