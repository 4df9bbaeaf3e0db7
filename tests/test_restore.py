"""Getting back below the bound after a batch of links is lost, and when that stops paying."""

from dataclasses import replace

import numpy as np
import pytest
from kernel_cases import problem_of, static
from test_newton import SHAPE, free_gains, random_system, tied_gains, true_norm

import sparsehinf as sh
from sparsehinf._methods.direct import newton, restore
from sparsehinf._methods.direct.merit import FINENESS, Merit, Sampler
from sparsehinf._numerics import lattice
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.unlocked import hermitian_eigenvectors
from sparsehinf._request.case import Case
from sparsehinf._search import prune
from sparsehinf._search.credit import Credit
from sparsehinf._search.incumbent import Incumbent
from sparsehinf._search.moves import Moves
from sparsehinf._search.rescue import Rescues


def excess_near(cases, structure, rng):
    """Return the model at a gain 20% above its bound, and the excess after a step from there."""
    theta = 0.05 * rng.normal(size=len(structure))

    def sampler_at(bound):
        problem = problem_of(cases, structure, gamma_bound=bound)
        return Sampler(problem, np.zeros(SHAPE), None, UNLIMITED)

    sampler = sampler_at(sampler_at(1e-3).sample(theta).peak / 1.2)
    model = restore._Excess(sampler, x := sampler.sample(theta), theta != 0)
    return model, lambda step: model.at(newton.reweighted(sampler.sample(theta + step, x), x))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("structure", [free_gains(), tied_gains()], ids=["free", "tied"])
def test_the_gradient_of_the_excess_matches_finite_differences(monkeypatch, structure, discrete):
    monkeypatch.setattr(newton, "_BLOCK", 4)
    system = random_system(rng := np.random.default_rng(1), 5, discrete)
    cases = Case(system), Case(system, rng.choice([0, 0.9, 1.1], SHAPE), 1.05)
    model, value = excess_near(cases, structure, rng)
    true = np.array([value(a) - value(-a) for a in 1e-6 * np.eye(len(structure))]) / 2e-6
    np.testing.assert_allclose(model.gradient / model.units, true, atol=1e-6 * abs(true).max())


@pytest.mark.parametrize("seed", range(3))
def test_its_hessian_is_exact_where_the_response_is_linear_in_the_gain(seed):
    system = random_system(rng := np.random.default_rng(seed), 5, False)
    model, value = excess_near((Case(replace(system, Cy=0 * system.Cy)),), tied_gains(), rng)
    steps = 1e-4 * np.eye(5)
    true = [
        [value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps] for b in steps
    ]
    found = 4e-8 * model.hessians[0] / np.outer(model.units, model.units)
    np.testing.assert_allclose(found, true, atol=1e-4 * np.abs(true).max())


def test_eigenvectors_in_single_precision():
    M = np.random.default_rng(0).normal(size=(3, 40, 80)).view(complex)
    M = M + M.conj().swapaxes(1, 2)
    values, Q = hermitian_eigenvectors(M.astype(np.complex64))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(M), atol=1e-4)
    np.testing.assert_allclose(M @ Q, Q * values[:, None], atol=1e-4)


def lags(pushes, gain):
    """Separate lags with local gains, under γ ≤ 1. Each has the norm push/(1 + gain)."""
    count = len(pushes)
    plant = sh.Plant.from_matrices(
        A=-np.eye(count), B=np.eye(count), G=np.diag(pushes), C=np.eye(count)
    )
    ones, own = np.ones((count, count)), np.eye(count, dtype=bool)
    structure = static(own, ones, np.diag(np.arange(count)), np.inf * ones)
    problem = problem_of((Case(plant._system),), structure, gamma_bound=1)
    sampler = Sampler(problem, -gain * np.eye(count), None, UNLIMITED)
    moves = Moves(sampler, Merit(1e-3), np.random.default_rng(0), Rescues(UNLIMITED))
    return moves, sampler.sample(np.full(count, -gain))


def test_a_few_steps_bring_a_peak_far_above_the_bound_below_it():
    moves, x = lags([2.5, 2.4, 2.2, 0.5], 1.0)
    y = restore.restored(moves.sampler, x, FINENESS)
    assert x.peak == pytest.approx(1.25)
    assert true_norm(moves.sampler.problem.system.close(np.diag(y.theta))) < 1
    assert moves.sampler.count < 6


@pytest.mark.parametrize("block", [200, 2])
def test_only_the_links_that_the_bound_needs_come_back(monkeypatch, block):
    monkeypatch.setattr(newton, "_BLOCK", block)
    moves, x = lags([1.2, 0.5, 1.15, 0.6, 0.4, 1.5], 1.0)
    y = moves.sampler.sample(x.theta * [0, 0, 0, 0, 0, 1])
    y, _ = moves.made_up_for(x, y)
    assert np.flatnonzero(y.theta).tolist() == [0, 2, 5] and y.peak < 1


def test_a_last_batch_that_misses_the_bound_is_not_undone_as_a_whole():
    moves, x = lags([1.05, 0.5, 0.6, 0.4, 1.5], 1.0)
    last, incumbent = moves.sampler.sample(x.theta * [0, 0, 0, 0, 1]), Incumbent(moves.sampler, x)
    moves.merit = moves.merit.with_gap(last, 0.02)
    trials, verdict = prune._settled(moves, incumbent, last, [x.theta, last.theta], 0), None
    with pytest.raises(StopIteration):
        while True:
            K, _ = trials.send(verdict)
            verdict = true_norm(moves.sampler.problem.system.close(K)) < 1
    assert np.flatnonzero(incumbent.best.theta).tolist() == [0, 4]


@pytest.mark.parametrize("frequency", [0.01, 1.2, 300.0])
def test_a_missed_peak_gets_points_near_it_even_beyond_the_grid(frequency):
    grid = np.array([-np.inf, -1, 0, 0.5, 1, np.inf])
    assert np.abs(lattice.around(grid, frequency, False) - np.log(frequency)).min() < 0.1


def test_on_a_larger_plant_pruning_and_polishing_share_one_exact_norm():
    result = sh.BoundedGamma(sh.examples.mass_spring(36), 5).solve()
    assert result.history.phase.tolist() == ["start", "prune"]
    assert result.nnz < 45 and result.largest_gain < 20 and result.verify()


def test_pruning_goes_on_while_it_pays_and_past_one_failure():
    credit = Credit(4)
    attempts = [(1000, 50), (800, 60), (800, 70), (700, 80), (695, 90)]
    assert [credit.lasts(*totals, 1.0) for totals in attempts] == [True] * 4 + [False]
    credit = Credit(4)
    assert [credit.lasts(1000, samples, 1.0) for samples in (0, 10, 20)] == [True, True, False]


@pytest.mark.parametrize("links, is_worth_it", [(5, True), (500, False)])
def test_one_link_is_worth_a_large_plants_work_only_among_few(links, is_worth_it):
    credit = Credit(4)
    assert credit.lasts(links, 0, 1.0) and credit.covers_one_link() == is_worth_it
