"""The search for links: what it finds, what it leaves of the gain, and how it ends."""

from dataclasses import replace

import control
import joblib
import numpy as np
import pytest
from kernel_cases import task_of

import sparsehinf as sh
from sparsehinf._designs.given import task_for
from sparsehinf._numerics import responses
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._request.case import Case
from sparsehinf._request.problem import Problem
from sparsehinf._search import rescue
from sparsehinf._search.search import LinkSearch
from sparsehinf._solve.sparsify import _searched

chain = sh.examples.mass_spring
pytestmark = pytest.mark.filterwarnings("error::sparsehinf.SynthesisWarning")


@pytest.mark.parametrize("bound", [0.75, 0.1, 1e-3])
@pytest.mark.parametrize("initial, most", [(None, 1.2), (-1e5, 2)])
def test_spare_gamma_buys_a_moderate_gain(bound, initial, most):
    # γ = 1/(k − 1), so the least gain that meets the bound is 1 + 1/bound.
    result = sh.BoundedGamma(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), bound).solve(
        initial=initial
    )
    assert 1 + 1 / bound < result.largest_gain < most * (1 + 1 / bound)


def test_a_loose_bound_does_not_take_the_gain_to_the_edge_of_stability():
    result = sh.BoundedGamma(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), 3).solve()
    assert 1.5 < result.largest_gain < 3


def test_a_pole_that_z_does_not_see_keeps_its_distance():
    plant = sh.Plant.from_matrices(np.eye(2), np.eye(2), [[1], [0]], [[1, 0]])
    result = sh.BoundedGamma(plant, 0.5).solve()
    assert result.nnz == 2
    assert result.closed_loop().poles().real.max() < -0.01


@pytest.mark.parametrize("dt", [0, 0.1])
def test_links_go_under_a_decay_rate_and_a_gain_limit(dt):
    plant = chain(4, feedthrough=0, dt=dt)
    result = sh.BoundedGamma(plant, 4, decay_rate=0.15, max_gain=1.5).solve()
    poles = result.closed_loop().poles()
    assert (np.log(abs(poles)) / dt if dt else poles.real).max() <= -0.15
    assert result.largest_gain <= 1.5
    assert result.nnz <= 6
    assert control.linfnorm(result.closed_loop())[0] <= 4


def test_every_gain_in_the_history_meets_the_bound():
    result = sh.BoundedGamma(chain(8, feedthrough=0), 4).solve()
    norms = [control.linfnorm(result.plant.closed_loop(record.K))[0] for record in result.history]
    assert max(norms) <= 4
    assert (np.diff(result.history.nnz) <= 0).all()


def test_refinement_never_raises_gamma_by_more_than_its_room():
    rough, refined = (sh.SparsityPromoting(chain(3), 0.5, refine=r).solve() for r in (False, True))
    assert refined.gamma <= refined.history.gamma[refined.history.phase == "direct"][-1] * 1.0001
    assert refined.nnz <= rough.nnz


def test_a_search_that_runs_out_of_work_says_so_and_restarts_buy_more(monkeypatch):
    monkeypatch.setattr(Problem, "expense", 1e4)
    design = sh.BoundedGamma(chain(40), 5)
    with pytest.warns(sh.SynthesisWarning, match="restarts"):
        short = design.solve()
    assert short.status == "work_limit"
    assert short.verify()
    longer = design.solve(restarts=3)
    assert longer.status == "converged"
    assert longer.nnz <= short.nnz


def test_the_number_of_threads_does_not_change_the_result(monkeypatch):
    monkeypatch.setattr(responses, "_WORTH_THREADS", 1)
    monkeypatch.setattr(responses, "_BATCH", 2000)
    gains = []
    for threads in 1, 4:
        monkeypatch.setattr(joblib, "cpu_count", lambda threads=threads: threads)
        gains.append(sh.BoundedGamma(chain(5), 4).solve().K)
    np.testing.assert_array_equal(*gains)


def test_the_search_serves_every_case():
    # Either of two equal actuators would do, unless the first may be lost.
    plant = sh.Plant.from_matrices(A=1, B=[[2, 1]], G=1, C=1)
    problem = task_of(sh.BoundedGamma(plant, 0.5)).asked
    cases = problem.cases[0], Case(problem.system, np.array([[0.0], [1.0]]))
    problem, found = replace(problem, cases=cases), []

    def offer(K, phase):
        found.append(K)
        return problem.norm(K) <= 0.5

    with np.errstate(all="ignore"):
        method = LinkSearch(np.random.default_rng(0))
        _searched(method, problem, np.full((2, 1), -5.0), offer, UNLIMITED)
    assert found[-1][0, 0] == 0
    assert -3.6 < found[-1][1, 0] <= -3


def test_rescues_skip_fixed_modes_and_end_after_two_failures(monkeypatch):
    plant = sh.Plant.from_lq(np.diag([1.0, 2]), np.eye(2), 1, 1)
    problem, attempts = task_for(sh.Structured(plant)._request()).problem, []
    monkeypatch.setattr(rescue, "stabilised", lambda *arguments: attempts.append(arguments))
    rescues, whole = rescue.Rescues(UNLIMITED), problem.structure
    for links, so_far in [
        (whole.restricted(np.arange(4) == 0), 0),
        *zip([whole] * 3, (1, 2, 2), strict=True),
    ]:
        assert rescues(problem, links, np.zeros((2, 2))) is None and len(attempts) == so_far
