import re
import warnings

import control
import numpy as np
import pytest
import scipy.signal
from transfer_cases import (
    converted,
    exact_response,
    lag,
    mixed_sensitivity,
    random_problem,
    sampled,
)

import sparsehinf as sh

s, z = control.tf("s"), control.tf("z")
ROUND_OFF = "Round-off in the coefficients"
may_warn = pytest.mark.filterwarnings(f"ignore:{ROUND_OFF}")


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
@may_warn
@pytest.mark.slow
def test_repeated_factors_are_not_states(seed, size, dt):
    assert_realised(*random_problem(seed, size, dt), size)


@pytest.mark.parametrize(
    ("seed", "dt", "convert"),
    [(0, 0, control.tf), (1, 0, control.tf), (2, 0, control.tf), (1, 0.1, None)],
)
@may_warn
@pytest.mark.slow
def test_noisy_copies_of_unstable_poles_are_merged(seed, dt, convert):
    transfer, truth = random_problem(seed, 2, dt)
    assert_realised(convert(truth) if convert else transfer, truth, 2)


@pytest.mark.parametrize("convert", [converted, control.tf])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("order", "dt"), [(4, 0.01), (6, 0.1), (8, 0.1)])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_silent_realisation_has_the_response_of_its_coefficients(order, dt, seed, convert):
    transfer = convert(truth := sampled(seed, order, dt))
    plant = sh.Plant(transfer, ncon=1, nmeas=1)
    assert plant.nstates == order
    for point in np.exp(1j * np.geomspace(1e-5, 3, 12)):
        for response in exact_response(transfer, point), truth(point):
            assert np.abs(plant.sys(point) - response).max() < 1e-3 * np.abs(response).max()


@pytest.mark.parametrize("seed", range(2))
def test_doubtful_coefficients_get_a_warning_and_no_further_error(seed):
    transfer = converted(truth := sampled(seed, 4, 0.001))
    with warnings.catch_warnings(record=True, action="always") as caught:
        plant = sh.Plant(transfer, ncon=1, nmeas=1)
    assert re.match(f"{ROUND_OFF}.*StateSpace", str(caught[0].message))
    unstable = [(abs(np.linalg.eigvals(sys.A)) >= 1).sum() for sys in (plant, truth)]
    spare = int(unstable[0] > unstable[1])  # such copies get a warning of their own
    assert [(w.category, w.filename) for w in caught] == [(UserWarning, __file__)] * (1 + spare)
    for point in np.exp(1j * np.geomspace(1e-5, 3, 12)):
        assert np.abs(plant.sys(point) - truth(point)).max() < 0.05 * np.abs(truth(point)).max()


@pytest.mark.parametrize("convert", [converted, control.tf])
@pytest.mark.parametrize(("order", "dt"), [(8, 0.01), (12, 0.1)])
def test_coefficients_that_have_lost_the_poles_are_refused(order, dt, convert):
    transfer, point = convert(truth := sampled(0, order, dt)), np.exp(0.03j * dt)
    error = exact_response(transfer, point) - truth(point)
    assert np.abs(error).max() > 0.1 * np.abs(truth(point)).max()
    with pytest.raises(ValueError, match=r"do not fix its poles.*StateSpace"):
        sh.Plant(transfer, ncon=1, nmeas=1)
    with pytest.warns(UserWarning, match=f"{ROUND_OFF}.*entirely.*StateSpace"):
        sh.hinf_norm(transfer)


@pytest.mark.parametrize(
    ("design", "arguments"),
    [
        (scipy.signal.butter, (6, 0.002, "high")),
        (scipy.signal.butter, (5, 0.001, "high")),
        (scipy.signal.ellip, (3, 1, 40, [0.002, 0.004], "bandpass")),
        (scipy.signal.cheby1, (4, 1, 0.001, "low")),
    ],
)
@may_warn
def test_a_narrow_filter_has_the_norm_of_its_coefficients(design, arguments):
    transfer = control.tf(*design(*arguments), True)
    points = np.exp(1j * np.r_[np.geomspace(1e-3, 0.03, 300), 0.1, np.pi])
    truth = max(abs(exact_response(transfer, point).item()) for point in points)
    assert sh.hinf_norm(transfer) == pytest.approx(truth, rel=5e-4)
    b, a = transfer.num[0][0], transfer.den[0][0]
    weighted = control.tf([[b, [1]], [[1], [0]]], [[a, [1]], [[1], [1]]], True)
    plant = sh.Plant(weighted, ncon=1, nmeas=1)
    assert sh.evaluate(plant, 0).gamma == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize(("seed", "removed"), [(6, True), (14, False)])
@pytest.mark.slow
def test_spare_integrators_are_removed_or_reported(seed, removed):
    truth = random_problem(seed, 2, 0)[1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        plant = sh.Plant(control.tf(truth), ncon=2, nmeas=2)
    advice = [w.filename for w in caught if "control.StateSpace" in str(w.message)]
    lasting = [(np.linalg.eigvals(sys.A).real > -1e-7).sum() for sys in (plant, truth)]
    assert advice == [__file__] * bool(lasting[0] > lasting[1])
    assert lasting[0] == lasting[1] or not removed


@pytest.mark.parametrize(
    ("sys", "norm"),
    [
        (1 / (z - 1) ** 3, np.inf),
        ((1 / s**2).sample(1e-4), np.inf),
        (z**-200 / (z - 0.999), 1000),
        ((z - 1) ** 4 / z**4, 16),
        (1 / (s**2 + 2e-6 * s + 1), 5e5),
        (1 / ((s + 1e-7) * (1e-7 * s + 1)), 1e7),
        (control.tf(*control.pade(1e-3, 10)), 1),
    ],
)
def test_sound_coefficients_get_no_warning(sys, norm):
    with warnings.catch_warnings(action="error"):
        assert sh.hinf_norm(sys) == pytest.approx(norm, rel=1e-6)


@pytest.mark.parametrize(("pole", "dt"), [(-1e-5, 0), (0, 0), (0, 0.1)])
@pytest.mark.slow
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


@may_warn
def test_factors_cancel_at_fast_sampling():
    L = (11.2 * (s + 1) / (s * (s + 0.12) * (0.1 * s + 1))).sample(0.01)
    gains = [L(point) for point in np.exp(1j * np.geomspace(0.01, 0.3, 500))]
    truth = max(abs(gain / (1 + gain)) for gain in gains)
    assert sh.hinf_norm(L / (1 + L)) == pytest.approx(truth, rel=1e-4)


def test_true_unstable_modes_still_count():
    hidden = control.ss(np.diag([1.0, -1.0]), [[0], [1]], [[1, 1]], 0)
    assert sh.hinf_norm(converted(hidden)) == pytest.approx(1)
    for sys in hidden, (s - 1 + 1e-8) / ((s - 1) * (s + 1)), (s + 1e-9) / s, s / s**2:
        assert sh.hinf_norm(sys) == np.inf
