"""Sweeps over λ, and everything that runs in parallel."""

import joblib
import numpy as np
import pytest

import sparsehinf as sh
from sparsehinf._search.incumbent import Incumbent

chain = sh.examples.mass_spring
LAMS = [3.0, 0.01]


@pytest.fixture(scope="module")
def serial():
    return sh.tradeoff(chain(2), LAMS, tol=1e-3)


def assert_same_gains(first, second):
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one.K, other.K)


def test_the_automatic_range_runs_from_the_optimum_to_few_links():
    sweep = sh.tradeoff(chain(4), points=5)
    assert len(sweep) == 5
    assert (np.diff(sweep.lams) > 0).all()
    assert sweep.gammas[0] < 2.01
    assert sweep.nnz[-1] <= 3
    assert all(result.verify() for result in sweep)


@pytest.mark.parametrize("masses, points", [(2, 12), (6, 6), (6, 1)])
@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.slow
def test_its_own_lams_give_a_clean_front(masses, points, refine):
    sweep = sh.tradeoff(chain(masses), points=points, refine=refine)
    assert min(points, 2) <= len(sweep) <= points
    assert not sweep.dominated.any()
    assert len(set(sweep.nnz)) == len(sweep)


@pytest.mark.parametrize(("keywords", "excess"), [({}, 0.1), ({"tol": 1e-5}, 2e-4)])
@pytest.mark.slow
def test_refinement_raises_gamma_only_by_the_roughness_of_l1(keywords, excess):
    sweep = sh.tradeoff(chain(2), points=4, **keywords)
    for lam, gamma in zip(sweep.lams, sweep.gammas, strict=True):
        l1 = sh.SparsityPromoting(chain(2), lam, refine=False).solve(**keywords)
        assert gamma <= (1 + excess) * l1.gamma


@pytest.mark.slow
def test_a_larger_lam_never_gives_more_links():
    sweep = sh.tradeoff(chain(6), np.geomspace(0.2, 2, 8))
    assert (np.diff(sweep.nnz) <= 0).all()
    assert "neighbour" in np.concatenate([result.history.phase for result in sweep])


def test_given_lams_keep_their_order(serial):
    assert serial.lams.tolist() == [result.settings["lam"] for result in serial] == LAMS
    assert serial.nnz[0] < serial.nnz[1]


@pytest.mark.slow
def test_workers_give_the_serial_sweep(serial):
    assert_same_gains(sh.tradeoff(chain(2), LAMS, tol=1e-3, n_jobs=2), serial)


@pytest.mark.parametrize(
    "design",
    [
        sh.Structured(chain(2), [[1, 0, 1, 0], [0, 0, 0, 0]], max_gain=5),
        sh.BoundedGamma(chain(2), 3),
    ],
)
@pytest.mark.slow
def test_workers_give_the_serial_restarts(design):
    assert_same_gains([design.solve(restarts=3, n_jobs=2)], [design.solve(restarts=3)])


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_back_end_gives_the_serial_sweep(serial, backend):
    with joblib.parallel_config(backend=backend):
        sweep = sh.tradeoff(chain(2), LAMS, tol=1e-3, n_jobs=2)
    assert_same_gains(sweep, serial)


def test_ctrl_c_keeps_the_points_so_far(monkeypatch):
    def interrupt(self, steps):
        raise KeyboardInterrupt

    monkeypatch.setattr(Incumbent, "polish", interrupt)
    with pytest.warns(sh.SynthesisWarning, match="interrupted"):
        sweep = sh.tradeoff(chain(2), LAMS)
    assert [result.status for result in sweep] == ["interrupted"] * 2
    assert all(result.verify() for result in sweep)


def test_the_time_limit_covers_the_whole_sweep():
    with pytest.warns(sh.SynthesisWarning, match="time_limit") as caught:
        sweep = sh.tradeoff(chain(20), time_limit=2)
    assert caught[0].filename == __file__
    assert all(result.verify() for result in sweep)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.slow
def test_the_time_limit_ends_any_number_of_restarts(n_jobs, refine):
    design = sh.BoundedGamma(chain(1), 3, refine=refine)
    with pytest.warns(sh.SynthesisWarning) as caught:
        result = design.solve(restarts=10**8, time_limit=1, n_jobs=n_jobs)
    assert [warning.category for warning in caught] == [sh.SynthesisWarning]
    assert result.status == "time_limit"
