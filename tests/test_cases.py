"""Several plants, failures, delays and errors in the gains, against slycot and sweeps."""

import itertools
import math

import control
import numpy as np
import pytest
from loop_judge import closed, static, swept, worst_corner
from scipy.optimize import minimize_scalar
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf._methods.direct import descent
from sparsehinf.examples import mass_spring, mass_spring_pattern

pytestmark = pytest.mark.filterwarnings("error::sparsehinf.SynthesisWarning")


def scalar(a, b=1.0, name=None, dt=0):
    """dx = a x + b u + d and z = (x, u), whose norm is √(1 + k²)/(−a − b k)."""
    return sh.Plant.from_matrices(a, b, 1, [1, 0], [0, 1], name=name, dt=dt)


def gamma_of(plant, K):
    return norm(closed(plant, static(plant, K)))[0]


def cancelling():
    """Two nearly equal sensors, whose difference is the only sight of a velocity."""
    A, Cy = [[0, 1], [-1, -0.3]], [[1, 0], [1, 0.01]]
    return sh.Plant.from_matrices(A, [0, 1], [0, 1], np.diag([1, 0]), [0, 0.3], Cy=Cy)


def test_one_gain_serves_two_plants():
    plants = [scalar(1.0, 1.0, "weak"), scalar(3.0, 2.0, "fast")]
    result = sh.Structured(plants, max_gain=4).solve()
    best = minimize_scalar(
        lambda k: max(math.hypot(1, k) / (-a - b * k) for a, b in [(1, 1), (3, 2)]),
        bounds=(-4, -1.6),
    )
    assert result.gamma == pytest.approx(best.fun, rel=1e-3) and list(result.cases) == [
        "weak",
        "fast",
    ]
    assert result.lower_bound_case == "weak" and result.plant is plants[0]


@pytest.mark.slow
def test_a_third_order_controller_serves_three_springs():
    def two_masses(k):
        A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
        G, C = np.outer([0, 0, 0, 1], [1, 0]), np.outer([1, 0], [0, 1, 0, 0])
        return sh.Plant.from_matrices(A, [0, 0, 1, 0], G, C, [0, 1], Cy=[0, 1, 0, 0], Dyd=[0, 0.1])

    plants = [two_masses(k) for k in (0.5, 1, 2)]
    result = sh.Structured(plants, controller=sh.controllers.fixed_order(3)).solve(restarts=0)
    gamma = max(norm(closed(plant, result.controller()))[0] for plant in plants)
    assert gamma == pytest.approx(result.gamma) and gamma == pytest.approx(6.123, rel=0.01)


def test_each_plant_keeps_its_own_bound():
    chain = mass_spring(3, feedthrough=0)
    effort = sh.Plant.from_matrices(chain.A, chain.B, chain.G, np.zeros((3, 6)), np.eye(3))
    result = sh.BoundedGamma([chain, effort], [4, 1.2]).solve()
    assert gamma_of(chain, result.K) == pytest.approx(result.gamma) and result.gamma <= 4
    assert gamma_of(effort, result.K) <= 1.2
    with pytest.raises(ValueError, match="a list of 2"):
        sh.BoundedGamma([chain, effort], [1, 2, 3])


@pytest.mark.slow
def test_any_actuator_may_be_lost():
    plant = mass_spring(6, feedthrough=0)
    result = sh.Structured(plant, mass_spring_pattern(6), failures="actuators", max_gain=3).solve(
        restarts=0
    )
    gammas = [gamma_of(plant, result.K * (np.arange(6) != i)[:, None]) for i in range(-1, 6)]
    assert max(gammas) == pytest.approx(result.gamma) and result.gamma < 1.01 * 4.559


@pytest.mark.slow
def test_the_fewest_links_that_survive_any_loss():
    plant = mass_spring(3)
    plain, result = (sh.BoundedGamma(plant, 8, failures=kind).solve() for kind in (None, "links"))
    assert plain.nnz < result.nnz <= plain.nnz + 2
    for entry in np.flatnonzero(result.K):
        gamma = gamma_of(plant, result.K * (np.arange(18) != entry).reshape(3, 6))
        assert gamma <= 8 and gamma <= result.gamma * (1 + 1e-12)  # two routines round differently
    assert result.gamma <= 8


@pytest.mark.slow
def test_a_descent_works_on_few_of_the_failures(monkeypatch):
    sizes, barriers = [], descent._evaluated
    monkeypatch.setattr(
        descent, "_evaluated", lambda p, *rest: sizes.append(len(p.cases)) or barriers(p, *rest)
    )
    result = sh.Structured(mass_spring(4), failures="links", max_gain=3).solve(restarts=0)
    assert len(result.cases) == 33 and np.mean(sizes) < 16


def test_groups_and_masks_fail_together():
    plant, groups = mass_spring(2), np.array([[0, 1, 0, 1], [2, 3, 2, 3]])
    K = -np.array([[0.2, 0.1, 1, 0.3], [0.1, 0.3, 0.2, 1.5]])
    expected = max(gamma_of(plant, K * (groups != k)) for k in range(-1, 4))
    assert sh.evaluate(plant, K, failures="groups", groups=groups).gamma == pytest.approx(expected)
    assert sh.evaluate(plant, K, failures=[groups == k for k in range(4)]).gamma == pytest.approx(
        expected
    )


@pytest.mark.slow
def test_a_pi_controller_survives_without_the_integrator_of_a_lost_link():
    plant = sh.Plant.from_lq(-np.eye(2) + 0.2, np.eye(2), 1, 0.1)
    design = sh.Structured(plant, controller=sh.controllers.pi(), failures="actuators", max_gain=2)
    first = control.ss(np.zeros((2, 2)), np.eye(2), -0.3 * np.eye(2) - 0.1, -np.eye(2))
    result = design.solve(initial=first, restarts=0)
    sweeps = [swept(plant, result.controller(), (np.arange(2) != i)[:, None]) for i in range(-1, 2)]
    assert max(sweeps) <= result.gamma * (1 + 1e-6) and max(sweeps) > 0.95 * result.gamma
    assert sorted(case.controller().nstates for case in result.cases.values()) == [1, 1, 2]


@pytest.mark.parametrize(
    ("plants", "keywords", "message"),
    [
        ([scalar(1), mass_spring(1)], {}, "'mass_spring' has nmeas=2, but 'plant' has nmeas=1"),
        ([scalar(1), scalar(1, dt=0.1)], {}, r"'plant\[1\]' has dt=0.1"),
        ([], {}, "empty"),
        (mass_spring(1), {"delay": [[0, -1]]}, r"delay is -1 on the link .* -> .*negative"),
        (mass_spring(1, dt=0.1), {"delay": 0.15}, "whole multiple"),
        (mass_spring(1), {"failures": "wires"}, "Unknown failures"),
        (mass_spring(1), {"failures": "groups"}, "needs groups"),
        (mass_spring(1), {"failures": [[1, 0, 1]]}, r"failures\[0\] is not a mask"),
        (mass_spring(1), {"gain_tolerance": 5}, "pass 0.05"),
    ],
)
def test_mistakes_are_named(plants, keywords, message):
    with pytest.raises(ValueError, match=message):
        sh.Structured(plants, **keywords)


def test_what_cannot_be_met_names_its_case():
    with pytest.raises(sh.InfeasibleError, match=r"of 'stuck' is not stable"):
        sh.Structured([scalar(1, name="fine"), scalar(1, 0, "stuck")]).solve()
    with pytest.raises(sh.InfeasibleError, match=r"without u\[0\]' is not stable"):
        sh.Structured(scalar(1), failures="actuators").solve()
    with pytest.raises(
        sh.InfeasibleError, match=r"lower bound 2(\.0*\d*)? of 'weak'|1\.99\d* of 'weak'"
    ):
        sh.BoundedGamma([scalar(1), scalar(1, 0.5, "weak")], 1.5).solve()
    with pytest.raises(sh.SynthesisError, match="alone, but not all together"):
        sh.Structured([scalar(1), scalar(1, -1)]).solve()


@pytest.mark.parametrize("dt", [0, 0.3])
@pytest.mark.parametrize("seed", range(6))
def test_the_worst_gamma_is_that_of_the_worst_corner(seed, dt):
    rng = np.random.default_rng(seed)
    B, Cy, K = rng.normal(size=(4, 2)), rng.normal(size=(3, 4)), 0.5 * rng.normal(size=(2, 3))
    A = rng.normal(size=(4, 4))
    poles = np.linalg.eigvals(A)
    A = 0.85 * A / abs(poles).max() if dt else A - (poles.real.max() + 0.15) * np.eye(4)
    plant = sh.Plant.from_lq(A - B @ K @ Cy, B, 1, 1, Cy=Cy, dt=dt)
    corners = itertools.product([0.97, 1.03], repeat=6)
    worst = max(gamma_of(plant, K * np.reshape(corner, K.shape)) for corner in corners)
    assert (
        worst / 1.03 <= sh.evaluate(plant, K, gain_tolerance=0.03).worst_gamma <= worst * (1 + 1e-7)
    )


def test_errors_apply_by_signal_where_links_share_states():
    plant, controller = mass_spring(1), control.ss(-2, [[1, 2]], -1, [[0, -0.5]])
    corners = itertools.product([0.95, 1.05], repeat=3)
    worst = max(norm(closed(plant, controller, u, y))[0] for u, *y in corners)
    assert sh.evaluate(plant, controller, gain_tolerance=0.05).worst_gamma == pytest.approx(worst)


def test_the_default_gives_up_a_little_gamma_for_a_sturdy_gain():
    plant = cancelling()
    nominal, sturdy = (
        sh.Structured(plant, max_gain=500, gain_tolerance=t).solve() for t in (0, None)
    )
    assert worst_corner(plant, nominal.K) > 1.5 * nominal.gamma == 1.5 * nominal.worst_gamma
    assert nominal.gamma < sturdy.gamma and not sturdy.fragile
    assert worst_corner(plant, sturdy.K) == pytest.approx(sturdy.worst_gamma, rel=0.02)
    assert sturdy.worst_gamma <= 1.26 * sturdy.gamma


def test_a_sturdy_design_is_left_alone():
    plain, ends_as_status = (
        sh.BoundedGamma(mass_spring(3), 4, gain_tolerance=t).solve() for t in (0, None)
    )
    assert (
        np.array_equal(plain.K, ends_as_status.K)
        and plain.gamma < ends_as_status.worst_gamma < 1.05 * plain.gamma
    )


@pytest.mark.slow
def test_a_tolerance_puts_the_bound_on_the_worst_error():
    plant = mass_spring(3)
    result = sh.BoundedGamma(plant, 4, gain_tolerance=0.2).solve()
    assert result.gamma < worst_corner(plant, result.K, 0.2, starts=3) <= 4 * 1.02
    assert result.worst_gamma <= 4


@pytest.mark.slow
def test_a_fragile_gain_always_warns():
    plant = cancelling()
    nominal = sh.Structured(plant, max_gain=500, gain_tolerance=0).solve()
    for call in [
        lambda: sh.evaluate(plant, nominal.K),
        lambda: sh.centralized(plant, max_gain=500),
        lambda: sh.SparsityPromoting(plant, 1e-7, max_gain=500, refine=False).solve(),
        lambda: sh.BoundedGamma(plant, 1.001 * nominal.gamma, max_gain=500).solve(),
    ]:
        with pytest.warns(sh.SynthesisWarning, match="fragile"):
            result = call()
        assert result.fragile and result.gamma <= 1.002 * nominal.gamma


def test_the_worst_gamma_covers_a_plant_that_is_far_from_its_bound():
    plants = [scalar(1.0, 2.0), scalar(1.0)]
    result = sh.BoundedGamma(plants, [1, 30], max_gain=3).solve()
    assert result.worst_gamma == pytest.approx(max(worst_corner(p, result.K) for p in plants))


@pytest.mark.slow
def test_a_quadrotor_keeps_the_sensors_that_make_it_sturdy():
    A, B = np.eye(12, k=6), np.zeros((12, 4))
    A[6, 4], A[7, 3], B[8:] = 9.81, -9.81, np.diag([1, 20, 20, 10])
    plant = sh.Plant.from_lq(A, B, 1, 1, G=np.eye(12)[:, 6:9])
    result = sh.BoundedGamma(plant, 1.5, groups="columns", max_gain=5).solve()
    errors = np.random.default_rng(0).choice([0.99, 1.01], (100, *result.K.shape))
    assert len(result.kept_groups) < 12 and result.worst_gamma <= 1.26 * 1.5
    assert max(gamma_of(plant, result.K * error) for error in errors) <= 1.05 * result.worst_gamma
