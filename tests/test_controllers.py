"""PI, PID and fixed-order controllers, ties and limits, against searches that use slycot."""

import control
import numpy as np
import pytest
from loop_judge import closed, static, swept
from scipy.optimize import minimize, minimize_scalar
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf._plants.pid_controller import PidController, cover
from sparsehinf.controllers import fixed_order, gain, pi, pid
from sparsehinf.examples import mass_spring, mass_spring_pattern

pytestmark = pytest.mark.filterwarnings("ignore::sparsehinf.SynthesisWarning")
s, NAN = control.tf("s"), np.nan


def mixed(G, W1, W2=None):
    return sh.Plant(control.augw(G, W1, W2 and control.tf(W2, 1)), ncon=1, nmeas=1)


def tanks(dt=0):
    """Three coupled levels with a load on each. z is the levels, their slow average and u."""
    A = np.array([[-1.0, 0.2, 0], [0.1, -0.7, 0.2], [0, 0.1, -1.3]])
    one, zero = np.eye(3), np.zeros((3, 3))
    A, B = np.block([[A, zero], [one, -0.01 * one]]), np.vstack([one + 0.1, zero])
    C, D = np.vstack([np.c_[zero, one], np.zeros((3, 6))]), np.vstack([zero, 0.5 * one])
    plant = sh.Plant.from_matrices(A, B, np.eye(6, 3), C, D, Cy=np.eye(3, 6))
    return plant.sample(dt) if dt else plant


def true_gamma(result):
    return norm(closed(result.plant, result.controller()))[0]


def test_a_pid_reaches_the_global_optimum():
    plant = mixed(1 / (s + 1) ** 3, (0.5 * s + 0.3) / (s + 0.003), 0.05)
    result = sh.Structured(plant, controller=pid(tau=0.1)).solve(restarts=2)
    Kp, Ki, Kd = (result.parameters[name].item() for name in ("Kp", "Ki", "Kd"))
    assert (result.gamma, Kp, Ki, Kd) == pytest.approx((0.6728, 1.12, 0.449, 0.788), rel=0.01)
    typed = control.ss(Kp + Ki / s + Kd * s / (0.1 * s + 1))
    assert norm(closed(plant, typed))[0] == pytest.approx(result.gamma, rel=1e-7)
    assert result.controller().nstates == 2 and len(result.P) == plant.nstates + 2


@pytest.mark.parametrize("form", [pid(), fixed_order(3)], ids=str)
@pytest.mark.slow
def test_a_near_integrator_in_the_weight_does_not_hide_the_optimum(form):
    plant = mixed(11.2 / (s * (s + 0.12)), (s / 1.5 + 20) / (s + 2e-7), 1)
    result = sh.Structured(plant, controller=form).solve(restarts=2)
    assert result.gamma == pytest.approx(4.46, rel=0.01)
    assert swept(plant, result.controller()) == pytest.approx(result.gamma, rel=1e-3)


def test_two_gains_serve_twenty_masses():
    shared = gain(tied=np.kron([1, 2], np.eye(20)))
    plant, local = mass_spring(20, feedthrough=0), mass_spring_pattern(20)
    result = sh.Structured(plant, local, controller=shared, max_gain=3).solve(restarts=0)
    assert true_gamma(result) == pytest.approx(2.2379, rel=0.01)
    assert len(np.unique(result.K[local])) == 2


def test_negated_fixed_and_limited_gains_match_a_scalar_search():
    plant = mass_spring(2, feedthrough=0)
    fixed = [[NAN, NAN, -1, 0], [0, 0, 0, NAN]]
    form = gain(
        tied=[[1, -1, 2, 0], [0, 0, 0, 2]], fixed=fixed, lower=-2, upper=[[-0.1, 1, 1, 1], [1] * 4]
    )
    result = sh.Structured(plant, controller=form).solve()

    def gamma(k):
        return norm(closed(plant, static(plant, [[k, -k, -1, 0], [0, 0, 0, -1]])))[0]

    k = result.K[0, 0]
    assert result.K.tolist() == [[k, -k, -1, 0], [0, 0, 0, -1]] and -1 <= k <= -0.1
    assert result.gamma <= minimize_scalar(gamma, bounds=(-1, -0.1)).fun * 1.001


def test_a_sparse_design_drops_ties_whole_and_keeps_what_must_stay():
    tied, lower = np.kron([1, 2], np.eye(3)), np.full((3, 6), -np.inf)
    lower[0, 1] = 0.05
    result = sh.BoundedGamma(mass_spring(3), 4, controller=gain(tied=tied, lower=lower)).solve()
    assert result.K[0, 1] >= 0.05 and true_gamma(result) <= 4 and result.nnz <= 4
    assert all(len(np.unique(result.K[tied == number])) == 1 for number in (1, 2))


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_sparse_design_chooses_its_pi_loops(dt):
    plant = tanks(dt)
    tight, loose = (sh.BoundedGamma(plant, gamma, controller=pi()).solve() for gamma in (1.5, 150))
    assert tight.nnz == 3 and loose.nnz < 3
    for result, bound in (tight, 1.5), (loose, 150):
        Kp, Ki = result.parameters.values()
        assert result.controller().nstates == np.linalg.matrix_rank(Ki)
        assert true_gamma(result) == pytest.approx(result.gamma, rel=1e-6) and result.gamma <= bound
        point = (0.4 + 0.5j - 1) / dt if dt else 0.4 + 0.5j
        np.testing.assert_allclose(result.controller()(0.4 + 0.5j), Kp + Ki / point, atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_a_pid_has_as_many_states_as_its_gains_have_rank(seed):
    rng = np.random.default_rng(seed)
    pattern = rng.random((4, 5)) < 0.35
    Kp, Ki, Kd = rng.choice([-1.0, 1.0], (3, 4, 5)) * pattern
    controller = PidController.realising({"Kp": Kp, "Ki": Ki, "Kd": Kd, "tau": 0.3}, 0)
    assert controller.order == np.linalg.matrix_rank(Ki) + np.linalg.matrix_rank(Kd)
    np.testing.assert_allclose(
        control.ss(*controller.loop[:4])(2j), Kp + Ki / 2j + Kd * 2j / (0.6j + 1), atol=1e-12
    )
    rows, columns = cover(pattern)
    assert not pattern[np.ix_(~rows, ~columns)].any()
    assert rows.sum() + columns.sum() == np.linalg.matrix_rank(rng.normal(size=(4, 5)) * pattern)


@pytest.mark.slow
def test_a_pattern_of_low_rank_leaves_no_pole_at_zero():
    pattern = np.array([[1, 1, 0], [0, 0, 1], [0, 0, 1]], bool)
    result = sh.Structured(tanks(), pattern, controller=pid(tau=0.5), max_gain=4).solve(restarts=0)
    assert result.controller().nstates <= 4 and true_gamma(result) == pytest.approx(result.gamma)
    assert not result.controller()(1j)[~pattern].any()
    assert max(abs(result.parameters[name]).max() for name in ("Kp", "Ki", "Kd")) <= 4


def test_local_controllers_choose_the_neighbours_that_they_hear():
    chain = mass_spring(3, feedthrough=0)
    plant = sh.Plant.from_matrices(chain.A, chain.B, chain.G, chain.C, chain.D, Cy=np.eye(3, 6))
    form = fixed_order(1, owners=([0, 1, 2], [0, 1, 2]))
    result = sh.BoundedGamma(plant, 6, controller=form).solve()
    # Positions alone cannot damp the chain through a static gain.
    assert true_gamma(result) <= 6 and 0 < result.nnz <= 3
    assert not result.controller()(1j)[~result.pattern].any()
    assert ((result.controller().C != 0).sum(0) == 1).all()


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.slow
def test_a_higher_order_is_never_worse_and_the_full_one_nears_the_floor(dt):
    plant = mixed(control.tf(2, [1, 0.4, 1]), (0.5 * s + 0.5) / (s + 0.05), 0.3)
    plant = plant.sample(dt) if dt else plant
    designs = (sh.Structured(plant, controller=fixed_order(k), gain_tolerance=0) for k in range(4))
    results = [design.solve(restarts=3) for design in designs]
    gammas = [true_gamma(result) for result in results]
    assert (np.diff(gammas) <= 1e-7).all() and gammas[3] < 1.02 * results[3].lower_bound
    assert [result.controller().nstates for result in results[:3]] == [0, 1, 2]


@pytest.mark.slow
def test_initial_takes_a_system_or_a_result_of_lower_order():
    plant = mixed(1 / (s + 1) ** 3, (0.5 * s + 0.3) / (s + 0.003))
    typed = 1 + 0.4 / s + 0.5 * s / (0.2 * s + 1)
    for form in pid(), fixed_order(2), fixed_order(3):
        first = sh.Structured(plant, controller=form).solve(initial=typed, max_iter=0, restarts=0)
        assert first.controller()(1j) == pytest.approx(typed(1j))
    lower = sh.evaluate(plant, 1 + 0.4 / s)
    design = sh.Structured(plant, controller=fixed_order(2), max_gain=50)
    assert design.solve(initial=lower, restarts=0).gamma < 0.9 * lower.gamma
    with pytest.raises(ValueError, match="Raise the order"):
        sh.Structured(plant, controller=fixed_order(1)).solve(initial=typed)
    with pytest.raises(ValueError, match="static gain"):
        sh.Structured(plant).solve(initial=typed)
    with pytest.raises(ValueError, match="its negative does"):
        design.solve(initial=-typed)


@pytest.mark.slow
def test_a_trade_off_of_pi_controllers_loses_loops():
    sweep = sh.tradeoff(tanks(), [0.01, 1e5], controller=pi())
    assert sweep.nnz[1] < sweep.nnz[0]
    assert [true_gamma(point) for point in sweep] == pytest.approx(sweep.gammas, rel=1e-6)


@pytest.mark.parametrize("method", ["bilinear", None])
def test_a_direct_term_keeps_the_pattern_in_the_gain_that_is_built(method):
    chain = mass_spring(2, feedthrough=0)
    if method:
        plant = chain.sample(0.5, method)
    else:
        direct = [[0.3, 0], [0, 0], [0.1, -0.2], [0.2, 0.1]]
        plant = sh.Plant.from_matrices(chain.A, chain.B, chain.G, chain.C, chain.D, Dyu=direct)
    pattern = np.array([[0, 0, 1, 0], [0, 0, 0, 1]], bool)
    result = sh.Structured(plant, pattern).solve()

    def gamma(gains):
        return norm(closed(plant, static(plant, np.c_[np.zeros((2, 2)), np.diag(gains)])))[0]

    assert plant.Dyu.any() and not result.K[~pattern].any()
    assert gamma(result.K[pattern]) == pytest.approx(result.gamma, rel=1e-7)
    assert result.gamma <= 1.002 * minimize(gamma, [-1, -1], method="Nelder-Mead").fun
    assert true_gamma(sh.BoundedGamma(plant, 1.5 * result.gamma).solve()) <= 1.5 * result.gamma


def test_an_ill_posed_loop_is_an_error():
    plant = sh.Plant.from_matrices(-1, 1, 1, 1, Cy=1, Dyu=0.5)
    for call in (
        plant.closed_loop,
        lambda K: sh.evaluate(plant, K),
        lambda K: sh.Structured(plant).solve(initial=K),
    ):
        with pytest.raises(ValueError, match="ill-posed"):
            call(2)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (
            {"tied": [[1, 1]], "fixed": [[1, 2]]},
            r"K\[0, 0\], K\[0, 1\] are tied, but fixed at 1, 2",
        ),
        ({"fixed": [[NAN, 2]], "pattern": [[1, 0]]}, r"fixed sets K\[0, 1\], which the pattern"),
        ({"lower": [[0, 2]], "upper": 1}, r"lower limit of K\[0, 1\] is above"),
        ({"tied": [[1, -1]], "lower": 1}, r"K\[0, 0\], K\[0, 1\] are tied, but no value"),
        ({"fixed": [[5, NAN]], "upper": 1}, r"fixed sets K\[0, 0\] beyond"),
        ({"tied": [[1], [2], [3]]}, r"tied has shape \(3, 1\)"),
    ],
)
def test_a_contradiction_names_its_entries(request_, message):
    form = {name: value for name, value in request_.items() if name != "pattern"}
    with pytest.raises(ValueError, match=message):
        sh.Structured(mass_spring(1), request_.get("pattern"), controller=gain(**form))


def test_an_integrator_on_a_velocity_is_refused_by_name():
    with pytest.raises(sh.InfeasibleError, match=r"integrator of K\[1, 3\]") as caught:
        sh.Structured(mass_spring(2), [[1, 0, 0, 0], [0, 0, 0, 1]], controller=pi()).solve()
    assert "K[0, 0]" not in str(caught.value)


def test_forms_refuse_bad_arguments():
    for call, message in [
        (lambda: pid(tau=0), "positive"),
        (lambda: fixed_order(-1), "at least 0"),
        (lambda: gain(tied=[[0.5]]), "integers"),
        (lambda: gain(fixed=[[np.inf]]), "finite"),
        (
            lambda: sh.Structured(mass_spring(2), controller=fixed_order(1, owners=[0])),
            "each control",
        ),
        (lambda: sh.Structured(mass_spring(1, dt=1), controller=pid(tau=0.4)), "half the period"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match=r"controllers\.pi\(\)"):
        sh.Structured(mass_spring(1), controller="pi")


def test_pi_is_never_worse_than_a_static_gain():
    A, G = [[0.9, 0.1], [0, 0.8]], [[0, 0], [0.1, 0]]
    plant = sh.Plant.from_matrices(
        A, [0, 0.1], G, np.diag([1, 0]), [0, 0.5], Cy=[1, 0], Dyd=[0, 0.1], dt=0.1
    )
    designs = (
        sh.Structured(plant, max_gain=3, delay=0.2, controller=form) for form in (None, pi())
    )
    static_gamma, pi_gamma = (design.solve(restarts=0).gamma for design in designs)
    assert pi_gamma <= static_gamma * (1 + 1e-9)


@pytest.mark.slow
def test_a_filter_that_runs_away_is_named():
    design = sh.Structured(mass_spring(2), np.eye(2, 4), controller=pid(), delay=0.1, max_gain=2)
    result = design.solve(restarts=0)
    assert result.status == "gain_unbounded" and "pid(tau=...)" in result.message
