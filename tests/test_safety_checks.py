"""Each of these fails if one check behind a promise is taken away."""

import itertools
import math

import numpy as np
import pytest
from loop_judge import closed, static
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf._designs import models, refinement
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.grid_barrier import losses
from sparsehinf._numerics.responses import Responses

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
    def drop_the_second_link(problem, K, offer, *_):
        answers.append(offer(K * [[1, 0], [0, 0]], "prune"))

    answers, plant = [], sh.Plant.from_matrices(np.diag([1, pole]), np.eye(2), [1, 0], [1, 0])
    monkeypatch.setattr(refinement, "search_links", drop_the_second_link)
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
