"""The three designs against closed forms, slycot and the paper's examples."""

import itertools
import warnings

import control
import numpy as np
import pytest
import scipy.optimize

import sparsehinf as sh

chain = sh.examples.mass_spring
METHODS = ["direct", "ilmi", "classic"]
pytestmark = pytest.mark.filterwarnings("error::sparsehinf.SynthesisWarning")


def slycot_norm(result):
    loop = result.closed_loop()
    poles = loop.poles()
    assert (abs(poles) < 1).all() if loop.isdtime(strict=True) else (poles.real < 0).all()
    return control.linfnorm(loop, tol=1e-12)[0]


def scalar_plant():
    """dx = x + u + d and z = x, so that γ = 1/(−1 − K)."""
    return sh.Plant.from_matrices(A=1, B=1, G=1, C=1)


@pytest.mark.parametrize("method", METHODS)
def test_bounded_gamma_finds_the_smallest_gain_that_meets_the_bound(method):
    design = sh.BoundedGamma(scalar_plant(), 0.5, refine=False)
    result = design.solve(method=method, initial=-4)
    assert result.K[0, 0] == pytest.approx(-3, rel=2e-3)
    assert slycot_norm(result) <= 0.5
    assert result.certified_gamma <= 0.5 * 1.001


@pytest.mark.parametrize("method", METHODS)
def test_sparsity_promoting_balances_its_two_terms(method):
    # 1/(k − 1) + k/4 is least at k = 3.
    result = sh.SparsityPromoting(scalar_plant(), 0.25, refine=False).solve(
        method=method, initial=-4
    )
    assert result.gamma + 0.25 * result.l1 == pytest.approx(1.25, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_structured_uses_all_of_the_gain_limit(method):
    result = sh.Structured(scalar_plant(), max_gain=5).solve(method=method, initial=-4)
    assert result.largest_gain <= 5
    assert result.gamma == pytest.approx(0.25, rel=5e-3)


def test_the_direct_method_reaches_the_l1_optimum_of_ilmi():
    design = sh.BoundedGamma(chain(5), 5, refine=False)
    result = design.solve(method="direct")
    assert result.l1 == pytest.approx(design.solve(method="ilmi").l1, rel=1e-3)
    assert (np.diff(result.history.objective) <= 0).all()
    assert result.kkt_residual < 0.02


def test_the_papers_example_needs_no_more_links_than_the_best_known():
    result = sh.BoundedGamma(chain(20), 5).solve()
    assert result.nnz <= 21
    assert result.gamma == pytest.approx(slycot_norm(result), rel=1e-8)
    assert result.gamma <= 5
    assert result.verify()
    assert {"start", "prune"} <= set(result.history.phase)
    np.testing.assert_array_equal(result.history[-1].K, result.K)


@pytest.mark.slow
def test_refinement_finds_the_sparsest_of_all_patterns():
    plant, bound = chain(2), 3.0
    result = sh.BoundedGamma(plant, bound).solve()
    for entries in itertools.combinations(range(8), result.nnz - 1):
        pattern = np.isin(np.arange(8), entries).reshape(2, 4)
        try:
            gamma = sh.Structured(plant, pattern, max_gain=1e3).solve(restarts=0).gamma
        except sh.SynthesisError:
            continue
        assert gamma > bound


def test_refinement_improves_on_the_l1_solution():
    rough, refined = (
        sh.SparsityPromoting(chain(5), 0.8, refine=refine).solve() for refine in (False, True)
    )
    assert refined.nnz < rough.nnz
    assert refined.gamma <= rough.gamma
    polished = sh.Structured(chain(5), refined.pattern, max_gain=100).solve(initial=refined)
    assert refined.gamma <= polished.gamma * 1.01


def test_a_plant_that_needs_no_feedback_gets_none():
    result = sh.BoundedGamma(sh.Plant.from_matrices(A=-1, B=1, G=1, C=1), 2).solve()
    assert (result.nnz, result.gamma) == (0, pytest.approx(1))


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("cheap", [0, 1])
def test_weights_choose_between_equal_actuators(cheap, refine):
    plant = sh.Plant.from_matrices(A=1, B=[[1, 1]], G=1, C=1)
    weights = np.where(np.arange(2) == cheap, 1, 3)[:, None]
    result = sh.BoundedGamma(plant, 0.5, weights=weights, refine=refine, max_gain=10).solve()
    assert np.flatnonzero(result.K).tolist() == [cheap]


@pytest.mark.parametrize("groups, axis", [("rows", 1), ("columns", 0)])
def test_whole_groups_vanish(groups, axis):
    result = sh.BoundedGamma(chain(4), 6, groups=groups).solve()
    used = result.K.any(axis=axis)
    assert result.kept_groups == tuple(np.flatnonzero(used))
    assert 0 < used.sum() < len(used)
    assert slycot_norm(result) <= 6


def test_links_between_subsystems_go_while_free_local_gains_stay():
    owner = np.arange(4)[:, None]
    groups = 4 * owner + np.tile(np.arange(4), 2)
    local = sh.examples.mass_spring_pattern(4)
    result = sh.BoundedGamma(chain(4), 2.1, groups=groups, weights=~local).solve()
    assert not result.K[~local].any()


def test_decentralised_gains_reach_the_floor_of_the_chain():
    result = sh.Structured(chain(20), sh.examples.mass_spring_pattern(20)).solve()
    assert slycot_norm(result) <= 2.001


def test_a_sampled_chain_reaches_its_floor():
    plant = chain(4, feedthrough=0, dt=0.01)
    result = sh.Structured(plant, sh.examples.mass_spring_pattern(4)).solve()
    assert slycot_norm(result) <= 2.002
    assert result.controller().dt == 0.01
    assert result.verify()


def test_the_water_network_comes_near_its_floor_and_warns_of_the_gain():
    design = sh.Structured(sh.examples.water_network(), sh.examples.water_network_pattern())
    with pytest.warns(sh.SynthesisWarning, match="max_gain"):
        result = design.solve()
    assert result.status == "gain_unbounded"
    assert slycot_norm(result) <= 1.786
    assert result.largest_gain < 1e4
    assert result.lower_bound == pytest.approx(1.78136, abs=2e-5)


def test_a_norm_that_tends_to_zero_does_not_take_the_gain_to_infinity():
    with pytest.warns(sh.SynthesisWarning, match="max_gain"):
        result = sh.Structured(scalar_plant()).solve()
    assert result.gamma < 1e-3
    assert result.largest_gain < 1e8
    assert result.verify()


def test_an_optimum_of_zero_at_a_finite_gain_is_reached():
    plant = sh.Plant.from_matrices(A=1, B=1, G=1, C=3, D=1, Cy=2)
    result = sh.Structured(plant, gain_tolerance=0).solve()
    assert result.K[0, 0] == pytest.approx(-1.5, abs=1e-5)
    assert result.gamma < 1e-5


def output_feedback_plant(states=1.0, time=1.0):
    A = np.array([[0, 1, 0], [0, 0, 1], [1, -2, -3.0]])
    B, G = np.array([[0], [0], [1.0]]), np.array([[1], [0], [1.0]])
    C, Cy, t = np.array([[1, 0, 0], [0, 0, 0.0]]), np.array([[1, 0.5, 0]]), np.ones(3) * states
    per_time = time / t[:, None]
    return sh.Plant.from_matrices(
        A * t * per_time, B * per_time, G * per_time, C * t, [[0], [1]], Cy=Cy * t, Dyd=0.1
    )


@pytest.mark.parametrize("method", ["direct", "ilmi"])
def test_output_feedback_matches_a_search_along_its_one_gain(method):
    plant = output_feedback_plant()
    search = scipy.optimize.minimize_scalar(
        lambda k: control.linfnorm(plant.closed_loop(k))[0], bounds=(-10, -1.01)
    )
    assert sh.Structured(plant).solve(method=method).gamma == pytest.approx(search.fun, rel=1e-3)


def test_units_of_states_and_time_do_not_matter():
    plain = sh.Structured(output_feedback_plant()).solve()
    awkward = sh.Structured(output_feedback_plant(np.array([1e-3, 1, 1e3]), 1e3)).solve()
    assert awkward.gamma == pytest.approx(plain.gamma, rel=1e-4)


def test_a_useful_gain_that_is_large_in_scaled_units_is_found():
    plant = sh.Plant.from_matrices(A=1e-3, B=1e-4, G=1, C=[[1], [0]], D=[[0], [1]], Cy=1e-4, Dyd=1)
    assert slycot_norm(sh.Structured(plant).solve()) < np.inf


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_decay_rate_holds_and_is_not_overdone(dt):
    # Only u is penalised, so the best gain is the smallest that the decay rate allows.
    plant = sh.Plant.from_matrices(A=1 if dt else 0, B=1, G=0, C=0, D=1, Cy=1, Dyd=1, dt=dt)
    pole = sh.Structured(plant, decay_rate=0.5).solve().closed_loop().poles()[0].real
    rate = -np.log(pole) / dt if dt else -pole
    assert 0.5 <= rate < 0.505


def test_gamma_is_not_bought_with_a_pole_at_round_off():
    plant = sh.Plant.from_matrices(A=0, B=1, G=0, C=0, D=1, Cy=1, Dyd=1)
    assert sh.Structured(plant).solve().closed_loop().poles()[0].real < -1e-9


def test_a_subclass_needs_only_a_goal():
    class Capped(sh.Synthesizer):
        def goal(self):
            return sh.Goal(gamma_weight=1, sparsity_weight=10, gamma_bound=0.5)

        def starting_gain(self):
            return -7

    result = Capped(scalar_plant(), refine=False).solve()
    assert result.history[0].K[0, 0] == pytest.approx(-7)
    assert result.K[0, 0] == pytest.approx(-3, rel=2e-3)
    assert result.settings["design"] == "Capped"


def test_the_centralised_optimum_of_the_chain_is_two():
    result = sh.centralized(chain(20))
    assert control.linfnorm(result.closed_loop())[0] == pytest.approx(2, abs=1e-9)
    assert result.largest_gain < 10


def test_the_convex_design_reproduces_the_published_level():
    plant, pattern = sh.examples.overlapping(), sh.examples.overlapping_pattern()
    result = sh.convex_structured(plant, pattern, alpha=0.09, lmi_bound=200)
    assert round(result.level, 5) == 0.13724
    assert slycot_norm(result) == pytest.approx(0.1022, abs=1e-4)
    assert sh.Structured(plant, pattern, max_gain=300).solve().gamma <= 0.06


def test_evaluate_measures_any_gain_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stable, unstable = (sh.evaluate(scalar_plant(), K) for K in (-3, 3))
    assert (stable.gamma, stable.status) == (pytest.approx(0.5), "evaluated")
    assert (unstable.gamma, unstable.status, unstable.P) == (np.inf, "unstable", None)
