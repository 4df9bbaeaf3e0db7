"""A design that says "converged" must be at the optimum, and one that can succeed must not fail."""

import control
import numpy as np
import pytest
from global_search import best_controller, controller_form
from graded_cases import Weighted, s, weighted
from kernel_cases import task_of
from loop_judge import closed, swept
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf._designs import template
from sparsehinf._solve import start
from sparsehinf.controllers import fixed_order, pi, pid

pytestmark = pytest.mark.filterwarnings("ignore:Gamma keeps falling")
BANDWIDTH = 20 * np.pi
STAGE = Weighted(
    1 / (5 * s**2 + 2 * s + 50), (s / 2**0.5 + BANDWIDTH) ** 2 / (s + 0.03 * BANDWIDTH) ** 2, 1e-6
)


def true_gamma(result):
    return norm(closed(result.plant, result.controller()))[0]


def assert_optimal(seed, form, **options):
    loop = weighted(seed)
    design = sh.Structured(loop.plant, controller=controller_form(form, loop))
    with np.errstate(all="ignore"):
        best, _ = best_controller(loop, form, seeds=1)
    assert true_gamma(design.solve(**options)) <= 1.03 * best < np.inf


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_weighted_loop_reaches_the_optimum_of_a_global_search(seed):
    assert_optimal(seed, ["pi", "order 1", "pid(tau)"][seed % 3], restarts=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8, 40))
def test_so_do_more_of_them(seed):
    assert_optimal(seed, ["pid", "order 2", "order 1"][seed % 3])


@pytest.mark.parametrize("seed", [226, 306])
@pytest.mark.slow
def test_a_fast_pole_of_a_weight_does_not_keep_the_derivative_filter_fast(seed):
    assert_optimal(seed, "pid", restarts=0)


@pytest.mark.parametrize("form", [pi(), pid()], ids=str)
def test_no_loop_with_a_steady_state_gain_is_refused_an_integrator(form):
    # In these, the weights' poles lie up to nine decades apart.
    for seed in (326, 375, 532, 542, 783, 815, 942, 1054, 1275, 1327, 1378):
        assert not task_of(sh.Structured(weighted(seed).plant, controller=form)).note


def test_a_first_order_controller_finds_its_integrator():
    G = 400 / (s**2 + 28 * s + 400) * 22500 / (s**2 + 210 * s + 22500)
    plant = Weighted(G, (s / 2 + 5) / (s + 0.005), (s + 14) / (1e-3 * s + 27)).plant
    assert true_gamma(sh.Structured(plant, controller=fixed_order(1)).solve(restarts=0)) <= 1.1308


def test_a_pid_controller_reaches_a_crossover_far_above_the_plant():
    plant = Weighted(1 / (s**2 + s + 1), (s / 2 + 10) / (s + 0.1), 1e-3).plant
    result = sh.Structured(plant, controller=pid()).solve(restarts=0)
    assert true_gamma(result) == pytest.approx(0.788, rel=2e-3)


@pytest.mark.slow
def test_a_short_delay_costs_a_pid_controller_little():
    result = sh.Structured(STAGE.plant, controller=pid(), delay=4e-4).solve(restarts=0)
    true = swept(STAGE.plant, result.controller(), 1, 4e-4, np.geomspace(1e-2, 1e5, 3001))
    assert result.status == "converged" and true <= result.gamma * (1 + 1e-9) <= 0.729


@pytest.mark.parametrize(("seed", "form"), [(2, "pid"), (14, "order 1"), (25, "pid(tau)")])
def test_a_descent_from_a_good_start_does_not_halt_early(seed, form, monkeypatch):
    loop = weighted(seed)
    with np.errstate(all="ignore"):
        best, controller = best_controller(loop, form, seeds=1)
    monkeypatch.setattr(template, "try_other_shapes", lambda *_: None)
    design = sh.Structured(loop.plant, controller=controller_form(form, loop))
    assert true_gamma(design.solve(initial=0.7 * controller, restarts=0)) <= 1.01 * best


def test_a_start_in_a_poor_valley_is_left():
    plant = weighted(0).plant
    proportional = sh.Structured(plant).solve(restarts=0)
    result = sh.Structured(plant, controller=pi()).solve(initial=proportional, restarts=0)
    assert proportional.gamma > 2.6 and true_gamma(result) == pytest.approx(0.9474, rel=0.01)


@pytest.mark.parametrize(
    ("seed", "form"), [(3, "pi"), (7, "pid"), (19, "pid(tau)"), (21, "order 1")]
)
@pytest.mark.slow
def test_a_bound_that_structured_meets_is_met(seed, form):
    plant, controller = (loop := weighted(seed)).plant, controller_form(form, loop)
    keywords = {"controller": controller, "gain_tolerance": 0}
    bound = 1.01 * sh.Structured(plant, **keywords).solve(restarts=0).gamma
    assert true_gamma(sh.BoundedGamma(plant, bound, **keywords).solve(restarts=0)) <= bound


@pytest.mark.slow
def test_so_it_is_for_several_loops_whatever_the_first_starts_do(monkeypatch):
    G = control.ss(-np.diag([1, 0.3]), [[1, 0.6], [-0.2, 0.3]], np.eye(2), 0)
    W1 = control.append(*[control.ss((s / 2 + 1) / (s + 1e-3))] * 2)
    plant = Weighted(G, W1, control.ss([], [], [], 0.05 * np.eye(2))).plant
    bound = 1.02 * sh.Structured(plant, controller=pi()).solve(restarts=0).gamma
    admissible = start._admissible_gain

    def only_from_a_start(initial, journal, *rest):
        if initial is None and journal.task.asked.penalty_weight:
            return None
        return admissible(initial, journal, *rest)

    monkeypatch.setattr(start, "_admissible_gain", only_from_a_start)
    assert true_gamma(sh.BoundedGamma(plant, bound, controller=pi()).solve(restarts=0)) <= bound


def test_a_price_on_the_links_does_not_hide_the_integrator():
    result = sh.SparsityPromoting(weighted(0).plant, 1e-9, controller=pi()).solve()
    assert true_gamma(result) == pytest.approx(0.9474, rel=0.01)


def test_gamma_is_not_given_up_for_a_gain_that_stays_fragile():
    # The norm is |1 + k|/(1 + 0.9 k). It vanishes at k = −1, and errors hurt less just beside it.
    plant = sh.Plant.from_matrices(-1, 1, 1, 1, Cy=-0.9, Dyd=1)
    with pytest.warns(sh.SynthesisWarning, match="fragile"):
        result = sh.Structured(plant).solve(restarts=0)
    assert result.fragile and result.gamma < 1e-4 < result.history.gamma[-2]
