import control
import numpy as np
import pytest

import sparsehinf as sh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DT = 0.02
NYQUIST = np.pi / DT
TANK = sh.Plant.from_matrices(-2, 3, 1, 1)


def weighted(pole):
    """A lag with z = [x; W u], where W = 0.1 (s/2 + 1)/(s/pole + 1)."""
    A, high = np.diag([-1.0, -pole]), 0.05 * pole
    return sh.Plant.from_matrices(
        A, [1, pole], [1, 0], np.diag([1, 0.1 - high]), [0, high], Cy=[1, 0]
    )


def rod(states=50):
    A, e = np.eye(states, k=1) + np.eye(states, k=-1) - 2 * np.eye(states), np.eye(states)
    return sh.Plant.from_matrices(A, e[3], e[5], [e[4], 0 * e[0]], [0, 0.1], Cy=e[[5, 3]])


@pytest.mark.parametrize("speed", [0.7, 1, 3, 100])
def test_a_fast_weight_warns_and_the_remedy_keeps_gamma(speed):
    plant = weighted(pole := speed * NYQUIST)
    with pytest.warns(UserWarning, match=r"Nyquist.* from u\[0\] to z\[1\].*tustin") as caught:
        held = plant.sample(DT)
    assert f"a pole at {-pole:.4g}, {speed:.3g} times" in str(caught[0].message)
    assert [warning.filename for warning in caught] == [__file__]
    true = sh.hinf_norm(plant.closed_loop(-20))
    assert sh.hinf_norm(held.closed_loop(-20)) > 2 * true
    assert sh.hinf_norm(plant.sample(DT, "tustin").closed_loop(-20)) == pytest.approx(true)
    for method in ("foh", "backward_diff"):
        assert sh.hinf_norm(plant.sample(DT, method).closed_loop(-20)) < 1.1 * true


@pytest.mark.parametrize("method", ["zoh", "impulse"])
def test_a_pole_far_above_nyquist_warns_without_a_direct_term(method):
    plant = sh.Plant.from_matrices([[-1, 2000], [-2000, -1]], [0, 1], [0, 1], [1, 0])
    with pytest.warns(UserWarning, match=r"poles at -1 \+/- 2000j, up to 12.7 times the Nyquist"):
        plant.sample(DT, method)


@pytest.mark.parametrize(
    ("plant", "dt"),
    [(rod(), 1), (rod(), 5), (weighted(0.1 * NYQUIST), DT), (sh.examples.mass_spring(3), 1)],
)
def test_harmless_sampling_is_silent(plant, dt):
    np.testing.assert_allclose(plant.sample(dt).A, plant.sys.sample(dt).A)


@pytest.mark.parametrize(("arguments", "longest"), [(("euler",), 1), (("gbt", 0.25), 2)])
def test_a_method_that_makes_a_pole_unstable_warns(arguments, longest):
    assert abs(TANK.sample(0.99 * longest, *arguments).A.item()) < 1
    with pytest.warns(UserWarning, match=f"a pole at -2, which.*unstable.*dt below {longest}"):
        assert abs(TANK.sample(1.01 * longest, *arguments).A.item()) > 1


@pytest.mark.parametrize("alpha", [0, 0.3, 0.5, 1])
def test_gbt_takes_its_alpha(alpha):
    z = np.exp(0.7j)
    s = (z - 1) / (0.1 * (alpha * z + 1 - alpha))
    np.testing.assert_allclose(TANK.sample(0.1, "gbt", alpha=alpha).sys(z), TANK.sys(s))


@pytest.mark.parametrize("method", [("tustin",), ("bilinear",), ("gbt", 0.5)])
def test_prewarping_makes_one_frequency_exact(method):
    sampled = TANK.sample(0.1, *method, prewarp_frequency=20)
    assert sampled.dt == 0.1 and isinstance(sampled.sys, control.StateSpace)
    np.testing.assert_allclose(sampled.sys(np.exp(2j)), TANK.sys(20j))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "matched"}, "Unknown method 'matched'.*'tustin'"),
        ({"method": "gbt"}, "needs an alpha from 0 to 1"),
        ({"method": "gbt", "alpha": 2}, "needs an alpha from 0 to 1"),
        ({"method": "gbt", "alpha": -1}, "alpha must not be negative"),
        ({"alpha": 0.5}, 'belongs to method="gbt"'),
        ({"prewarp_frequency": 1}, 'needs method="tustin"'),
        ({"method": "tustin", "prewarp_frequency": 0}, "must be positive"),
        ({"method": "tustin", "prewarp_frequency": 4}, "below the Nyquist frequency, 3.142"),
        ({"dt": 2, "method": "tustin"}, "to infinity. Sample faster"),
        ({"dt": 1e3}, "to infinity. Sample faster"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        sh.Plant.from_matrices(1, 1, 1, 1).sample(**{"dt": 1} | keywords)
