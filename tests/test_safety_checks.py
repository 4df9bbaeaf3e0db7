"""Each of these fails if one check behind a promise is taken away."""

import dataclasses
import itertools
import math

import control
import numpy as np
import pytest
from kernel_cases import task_of
from loop_judge import closed, static
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf._designs import models
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.certificate import certifies
from sparsehinf._numerics.grid_barrier import losses
from sparsehinf._numerics.modes import obstruction
from sparsehinf._numerics.responses import Responses
from sparsehinf._numerics.system import Loop
from sparsehinf._plants.pid_controller import PidController
from sparsehinf._search import search
from sparsehinf._solve import evidence
from sparsehinf._solve.journal import Journal
from sparsehinf._solve.options import Options

pytestmark = pytest.mark.filterwarnings("error::sparsehinf.SynthesisWarning")


def gamma_of(plant, K):
    return norm(closed(plant, static(plant, K)))[0]


def scalar(a=1.0, b=1.0, g=1.0):
    """The norm is g/(−a − b k)."""
    return sh.Plant.from_matrices(a, b, g, 1)


def test_exchanges_find_links_that_pruning_misses():
    links = 0
    for seed in (15, 21, 24):  # pruning alone leaves 17
        rng = np.random.default_rng(seed)
        plant = sh.Plant.from_lq(rng.normal(size=(5, 5)), rng.normal(size=(5, 3)), 1, 1)
        result = sh.BoundedGamma(plant, 1.5, gain_tolerance=0).solve()
        assert gamma_of(plant, result.K) <= 1.5
        links += result.nnz
    assert links <= 12


@pytest.mark.parametrize(("a", "may_go"), [(-1.0, True), (1.0, False)])
def test_a_link_may_not_go_if_stability_goes_with_it(a, may_go):
    # Without the link the gain is 1/|jω − a|, which is far below the level for either sign.
    K, grid = np.array([[-3.0]]), np.r_[-np.inf, np.linspace(-4, 4, 17), np.inf]
    responses = Responses(scalar(a)._system, K, None, UNLIMITED)
    (share,) = losses(responses, responses.close(K, grid), 2.0, np.array([0]), K[0]).shares()
    assert (share < 1) == may_go


@pytest.mark.parametrize(
    ("pole", "request_"),
    [(-0.1, {"decay_rate": 0.5}), (-1e-14, {}), (0.1, {})],
    ids=["too slow", "stable by round-off", "unstable"],
)
def test_the_run_refuses_a_sparser_gain_that_leaves_a_hidden_mode(pole, request_, monkeypatch):
    def drop_the_second_link(problem, K, *_):
        answers.append((yield K * [[1, 0], [0, 0]], "prune"))

    answers, plant = [], sh.Plant.from_matrices(np.diag([1, pole]), np.eye(2), [1, 0], [1, 0])
    monkeypatch.setattr(search, "_trials", drop_the_second_link)
    result = sh.BoundedGamma(plant, 2, pattern=np.eye(2), **request_).solve()
    assert answers == [False] and result.nnz == 2
    assert result.closed_loop().poles().real.max() < -request_.get("decay_rate", 1e-9)


@pytest.mark.parametrize(
    ("request_", "model"),
    [
        ({}, {"g": 1 - 5e-4}),
        ({"gain_tolerance": 0.1}, {"g": 1 - 5e-4}),
        ({"decay_rate": 3}, {"a": 1 - 1e-3}),
    ],
    ids=["bound", "gain_tolerance", "decay_rate"],
)
def test_a_model_that_is_close_must_still_meet_the_request_on_the_plant(
    request_, model, monkeypatch
):
    monkeypatch.setattr(models, "_model_of", lambda *_: scalar(**model))
    # The ℓ1 solution lies on the model's constraint, and so just outside the plant's.
    result = sh.BoundedGamma(scalar(), 0.5, refine=False, **request_).solve()
    rate = -1 - result.K.item() * (1 - request_.get("gain_tolerance", 0))
    assert rate >= request_.get("decay_rate", 2) and "check" not in result.history.phase


@pytest.mark.parametrize("seed", [49, 73, 247, 324])
def test_the_search_for_gain_errors_climbs_beyond_its_first_guesses(seed):
    rng = np.random.default_rng(seed)
    B, Cy, K, A = (rng.normal(size=shape) for shape in [(4, 2), (3, 4), (2, 3), (4, 4)])
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(4)
    plant = sh.Plant.from_lq(A - B @ K @ Cy, B, 1, 1, Cy=Cy)
    corners = itertools.product([0.92, 1.08], repeat=6)
    worst = max(gamma_of(plant, K * np.reshape(corner, K.shape)) for corner in corners)
    assert sh.evaluate(plant, K, gain_tolerance=0.08).worst_gamma == pytest.approx(worst, rel=0.02)
    assert (worst == math.inf) == (seed == 324)


def test_a_model_whose_norm_is_off_is_not_trusted_for_the_optimum(monkeypatch):
    def plant(weight):
        return sh.Plant.from_matrices(-1, 1, 1, [1, 0], [0, weight])

    monkeypatch.setattr(models, "_model_of", lambda *_: plant(0.5))
    assert sh.Structured(plant(1)).solve().gamma == pytest.approx(0.5**0.5, rel=1e-3)


def test_a_gain_that_is_too_slow_is_not_handed_over_as_the_best_miss():
    plant = sh.Plant.from_matrices(np.diag([1, -0.1]), np.eye(2), [1, 0], [1, 0])
    design = sh.BoundedGamma(plant, 0.1, max_gain=3, decay_rate=0.5)
    run = Journal(task_of(design), Options())
    run.initial = np.diag([-3.0, 0])
    run.fall_back()
    assert run.best is run.near_miss is None
    run.initial = np.diag([-3.0, -1])
    run.fall_back()
    assert run.best is None and run.near_miss.gamma == pytest.approx(0.5)


def test_the_run_admits_no_gain_that_its_tolerance_destabilises():
    run = Journal(task_of(sh.Structured(scalar(), gain_tolerance=0.1)), Options())
    assert [run.admits(run.measured(np.array([[k]]), "")) for k in (-1.05, -1.2)] == [False, True]


def test_the_run_holds_each_plant_to_its_own_bound():
    run = Journal(task_of(sh.BoundedGamma([scalar(), scalar(g=2)], [0.4, 5])), Options())
    assert [run.admits(run.measured(np.array([[k]]), "")) for k in (-3, -4)] == [False, True]


def test_a_history_ends_with_the_gain_that_is_returned():
    # z does not see the second state, so these gains have the same γ, and the first fewer links.
    plant = sh.Plant.from_matrices(np.diag([1, -1]), np.eye(2), [1, 0], [1, 0])
    run = Journal(task_of(sh.BoundedGamma(plant, 1)), Options())
    for K in np.diag([-3.0, 0]), np.diag([-3.0, -1]):
        run._enter(run.measured(K, "prune"))
    assert [record.nnz for record in run.history()] == [1, 2, 1]


@pytest.mark.parametrize(
    ("failures", "B", "Cy"), [("actuators", [[1, 1]], 1), ("sensors", 1, [[1], [1]])]
)
def test_a_lost_actuator_or_sensor_has_a_bound_of_its_own(failures, B, Cy):
    # Two of either halve the effort or the noise.
    m, p = np.size(B), np.size(Cy)
    G, C, Dyd = np.eye(1, 1 + p), np.eye(1 + m, 1), np.eye(p, 1 + p, 1)
    plant = sh.Plant.from_matrices(-0.1, B, G, C, np.eye(1 + m, m, -1), Cy=Cy, Dyd=Dyd)
    alone = sh.Plant.from_matrices(-0.1, 1, [1, 0], [1, 0], [0, 1], Cy=1, Dyd=[0, 1])
    bound = sh.evaluate(plant, -np.ones((m, p)), failures=failures).lower_bound
    assert bound == pytest.approx(sh.evaluate(alone, -1).lower_bound, rel=1e-4)
    assert bound > 1.1 * sh.evaluate(plant, -np.ones((m, p))).lower_bound


def test_a_certificate_proves_the_bound_that_was_asked_for_or_says_what_it_lacks(monkeypatch):
    design = sh.BoundedGamma(scalar(), 0.5, refine=False)
    assert design.solve().certified_gamma == 0.5
    monkeypatch.setattr(evidence, "certify", lambda *_: (None, math.inf))
    assert "no certificate" in sh.evaluate(scalar(), -3).message
    monkeypatch.setattr(evidence, "MANY_STATES", 0)
    with pytest.warns(sh.SynthesisWarning, match="no certificate"):
        assert sh.evaluate(scalar(), -3).P is None


def test_verify_wants_a_certified_level_above_the_gamma_of_every_case():
    result, first = sh.evaluate([scalar(), scalar(g=2)], -3), sh.evaluate(scalar(), -3)
    forged = dataclasses.replace(result, P=first.P, certified_gamma=first.certified_gamma)
    assert result.verify() and forged.verify().failed == ("certificate",)


def test_weak_coupling_is_no_fixed_mode_of_a_pattern():
    # The unstable mode lives at one end of a diffusion, and the one free link is at the other.
    for n in (12, 20, 30):
        A = np.eye(n, k=1) + np.eye(n, k=-1) - 5 * np.eye(n)
        A[0, 0] = 1
        for end in (0, n - 1):
            system = sh.Plant.from_matrices(A, np.eye(n), np.eye(n), np.eye(n))._system
            pattern = np.zeros((n, n), bool)
            pattern[n - 1, end] = True
            assert obstruction(system, pattern, 0.0) is None


def test_a_tiny_input_is_no_proof_that_a_mode_is_unstabilisable():
    system = sh.Plant.from_matrices(np.diag([1.0, -1]), [1e-15, 1], [1, 1], [1, 1])._system
    assert obstruction(system, np.ones((1, 2), bool), 0.0) is None


def test_a_link_with_a_faint_hold_on_a_mode_does_not_make_it_fixed():
    # Under any moderate gain the mode stays at 1 to the last digit, but a large gain moves it.
    for driven, seen in (1e-6, 1e-9), (1e-7, 1e-10):
        B = [driven, 1]
        plant = sh.Plant.from_matrices(np.diag([1, -3]), B, B, B, Cy=[[seen, 1], [1, 0]])
        assert obstruction(plant._system, np.array([[True, False]]), 0.0) is None


def test_a_discrete_certificate_needs_more_margin_than_its_round_off():
    def proves(margin):
        one, zero = np.ones((1, 1)), np.zeros((1, 1))
        return certifies(Loop(one - margin, zero, zero, zero, True), one, 1.0)

    assert proves(1e-12) and not proves(1e-16)


def test_verify_holds_each_term_of_a_pi_controller_to_its_own_limit():
    plant = sh.Plant.from_lq(-np.eye(2), np.eye(2), 1, 1)
    controller = PidController.realising(
        {"Kp": -np.diag([0.1, 0.2]), "Ki": -np.diag([0.3, 0.1])}, 0
    )
    result = sh.evaluate(plant, control.ss(*controller.loop[:4]))
    for limit, failed in (0.3, ()), (0.25, ("max_gain",)):
        settings = {**result.settings, "max_gain": limit}
        checked = dataclasses.replace(result, parameters=controller.parameters, settings=settings)
        assert checked.verify().failed == failed
