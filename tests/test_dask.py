"""Restarts, sweeps and cases on a local Dask cluster, against the same work done in turn."""

from contextlib import contextmanager

import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import sparsehinf as sh

LAGS = [sh.Plant.from_lq([[a]], [[1, 0.5]], 1, 1, dt=0.1) for a in (0.9, 0.5)]


@pytest.fixture(scope="module")
def cluster():
    options = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as local, Client(local):
        yield local


@contextmanager
def on_workers(cluster):
    """Select the cluster, and check that its worker, another process, was sent jobs."""
    before = cluster.scheduler.n_tasks
    with joblib.parallel_config(backend="dask"):
        yield
    assert cluster.scheduler.n_tasks >= before + 2


def assert_same(results, others):
    for one, other in zip(results, others, strict=True):
        for name in "K", "gamma", "P", "certified_gamma", "lower_bound", "status", "message":
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
        np.testing.assert_array_equal(one.history.gamma, other.history.gamma)


@pytest.mark.parametrize(
    "design",
    [
        sh.BoundedGamma(LAGS[0], 3, gain_tolerance=0),
        sh.Structured(LAGS, max_gain=0.3, failures="actuators"),
        sh.Structured(LAGS[0], max_gain=0.3, delay=0.1),
        sh.Structured(LAGS[0], [[1], [0]], max_gain=0.3, controller=sh.controllers.fixed_order(1)),
    ],
    ids=["links", "plants and failures", "delay", "dynamic"],
)
@pytest.mark.slow
def test_restarts(cluster, design):
    with on_workers(cluster):
        shared = design.solve(restarts=2, n_jobs=-1)
    assert_same([shared], [design.solve(restarts=2)])


@pytest.mark.parametrize("plant", [sh.examples.mass_spring(1), LAGS])
@pytest.mark.slow
def test_a_sweep(cluster, plant):
    keywords = {"lams": [3.0, 0.01], "tol": 1e-2, "gain_tolerance": 0}
    with on_workers(cluster):
        shared = sh.tradeoff(plant, n_jobs=-1, **keywords)
    assert_same(shared, sh.tradeoff(plant, **keywords))


def failing():
    return sh.evaluate(LAGS, [[-0.2], [-0.1]], failures="links", delay=0.1).cases


@pytest.mark.parametrize("view", ["values", "items"])
def test_cases(cluster, monkeypatch, view):
    cases, expected = failing(), dict(failing())
    first = cases[next(iter(cases))]
    monkeypatch.setattr("sparsehinf._results.result.certify", None)  # only workers can evaluate
    with on_workers(cluster):
        assert len(getattr(cases, view)()) == 6
    assert list(cases) == list(expected)
    assert next(iter(cases.values())) is first
    assert_same(cases.values(), expected.values())


def test_cases_stay_here_unless_the_cluster_is_selected(cluster):
    before = cluster.scheduler.n_tasks
    assert all(case.plant is LAGS[0] or case.plant is LAGS[1] for case in failing().values())
    assert cluster.scheduler.n_tasks == before
