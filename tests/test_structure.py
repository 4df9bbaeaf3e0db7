"""Structures, and the direct method on ties, fixed gains and several cases."""

from dataclasses import replace

import numpy as np
import pytest
from kernel_cases import chain, plant, pose, problem_of, slycot_norm, static
from scipy.optimize import brentq, minimize_scalar

from sparsehinf._controllers.structure import Structure
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.direct.high_gain import gain_runs_away
from sparsehinf._methods.direct.restarts import rough_descent
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._methods.direct.starts import is_convex, stabilising_gains
from sparsehinf._methods.method import iterates
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._plants.scaling import equilibrate
from sparsehinf._request.case import Case
from sparsehinf._request.problem import Problem


def tied(numbers, K0=0.0, lower=-np.inf, upper=np.inf):
    """Entries that share a number share a θ, negated where it is negative. Each θ is a link."""
    numbers = np.array(numbers)
    entries, each = np.flatnonzero(numbers), np.ones(np.abs(numbers).max())
    terms = entries, np.abs(numbers.flat[entries]) - 1, np.sign(numbers.flat[entries]) * 1.0
    K0, links = K0 + np.zeros(numbers.shape), np.arange(len(each))
    return Structure(K0, *terms, lower * each, upper * each, links, each, each)


def scalar(a, b=1.0):
    """dx = a x + b u + d and z = (x, u), whose norm is √(1 + k²)/(−a − b k)."""
    return plant(a, b, C=[[1], [0]], D=[[0], [1]])


def solved(problem):
    """Start and descend in equilibrated units, as a run does."""
    scaling = equilibrate(problem.system)
    scaled, rng = problem.scaled(scaling), np.random.default_rng(0)
    starts = stabilising_gains(scaled, 0.0, None, rng, UNLIMITED)
    K = next(K for K in starts if scaled.norm(K) < scaled.gamma_bound)
    *_, last = iterates(Direct(), scaled, K, UNLIMITED)
    return problem.structure.projected(last.K * scaling.gain)


def true_norm(problem, K):
    return max(c.weight * slycot_norm(c.system.close(c.multiplier * K))[0] for c in problem.cases)


def least_along(problem, gain, low, high):
    return minimize_scalar(lambda t: true_norm(problem, gain(t)), bounds=(low, high)).fun


MIXED = tied([[1, 0, 2], [-1, 3, 0]], [[0, 7, 1], [0, 0, 0]], lower=[-1, -2, 0.5], upper=4)


def test_a_static_structure_has_a_parameter_for_each_free_gain():
    pattern, limit = np.array([[1, 1, 0], [1, 1, 1]], bool), np.array([[1, 2, 3], [0, 5, np.inf]])
    weights, groups = np.array([[1.0, 2, 9], [9, 3, 0]]), np.array([[4, 4, 4], [-1, 8, 9]])
    structure = static(pattern, weights, groups, limit)
    assert structure.pattern.tolist() == [[True, True, False], [False, True, True]]
    assert structure.costs.tolist() == [2, 3, 0]
    assert structure.projected(np.full((2, 3), -9.0)).tolist() == [[-1, -2, 0], [0, -5, -9]]
    assert structure.penalty(np.array([3.0, 2, -1, 8])) == pytest.approx(5 + 3)
    assert structure.cost(np.array([0, 2, 0, 8])) == 2


def test_ties_offsets_and_bounds():
    assert MIXED.gain(np.array([2.0, 3, 4])).tolist() == [[2, 7, 4], [-2, 4, 0]]
    assert MIXED.parameters(np.array([[1.0, 0, -9], [-3, 0, 5]])).tolist() == [2, -2, 0.5]
    fewer = MIXED.restricted(np.array([True, False, True]))
    assert fewer.gain(np.array([2.0, 4])).tolist() == [[2, 7, 1], [-2, 4, 0]]
    assert fewer.links.tolist() == [0, 2]


def test_derivatives_follow_the_chain_rule():
    rng = np.random.default_rng(0)
    J = np.array([(MIXED.gain(unit) - MIXED.K0).ravel() for unit in np.eye(3)])
    gradient, hessian = rng.normal(size=6), rng.normal(size=(6, 6))
    block = hessian[np.ix_(MIXED.entries, MIXED.entries)]
    np.testing.assert_allclose(MIXED.pulled_back(gradient.reshape(2, 3)), J @ gradient)
    np.testing.assert_allclose(MIXED.pulled_back_hessian(block), J @ hessian @ J.T)
    np.testing.assert_allclose(MIXED.pulled_back_diagonal(gradient.reshape(2, 3)), J**2 @ gradient)


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_a_scaled_structure_has_the_same_gains_bounds_and_penalty(size):
    units = size * np.array([[1, 10, 0.1], [100, 3, 7]])
    scaled, K = MIXED.scaled(units), MIXED.gain(np.array([2.0, -1, 3]))
    np.testing.assert_allclose(scaled.projected(K / units) * units, K)
    np.testing.assert_allclose(scaled.gain(scaled.lower) * units, MIXED.gain(MIXED.lower))
    assert scaled.penalty(scaled.parameters(K / units)) == pytest.approx(6)


@pytest.mark.parametrize("period", [None, 0.1])
def test_a_scaled_problem_has_the_same_norm_and_poles_in_every_case(period):
    first = chain(2, period=period)
    larger = chain(3, 0.0, period)
    larger = replace(larger, B=50 * larger.B[:, :2], D=larger.D[:, :2], G=1e3 * larger.G)
    larger = replace(larger, Cy=larger.Cy[[0, 1, 3, 4]] / 100, Dyd=larger.Dyd[:4] + 0.1)
    cases = Case(first), Case(first, np.full((2, 4), 0.5), 2.0), Case(larger, weight=3.0)
    scaling, K = equilibrate(first), -0.7 * np.eye(2, 4, 2) + 0.01
    scaled = replace(pose(first), cases=cases).scaled(scaling)
    for case, same in zip(cases, scaled.cases, strict=True):
        loop, moved = case.close(K), same.close(K / scaling.gain)
        gamma = same.weight * slycot_norm(moved)[0] * scaling.gamma
        assert case.weight * slycot_norm(loop)[0] == pytest.approx(gamma, rel=1e-6)
        assert gamma < np.inf
        np.testing.assert_allclose(np.poly(moved.A * scaling.rate), np.poly(loop.A), rtol=1e-6)


@pytest.mark.parametrize("period", [None, 0.1])
def test_a_tied_gain_matches_a_search_along_it(period):
    system = chain(2, 0.0, period)
    system = replace(system, B=system.B * [1, -3], Dyd=-0.3 * np.eye(4, 2, -2))
    problem = Problem((Case(system),), tied([[0, 0, 1, 0], [0, 0, 0, -1]]))
    K = solved(problem)
    assert K[0, 2] == -K[1, 3]
    assert np.count_nonzero(K) == 2
    best = least_along(problem, lambda t: t * np.eye(2, 4, 2) * [[1], [-1]], -5, -0.01)
    assert true_norm(problem, K) == pytest.approx(best, rel=1e-3)


def test_a_fixed_gain_stays_while_the_other_is_tuned():
    system = replace(chain(1, 0.0), G=np.eye(2), H=np.zeros((3, 2)), Dyd=np.zeros((2, 2)))
    problem = Problem((Case(system),), tied([[0, 1]], [[-3, 0]]))
    K = solved(problem)
    assert K[0, 0] == -3
    best = least_along(problem, lambda t: np.array([[-3, t]]), -20, -0.01)
    assert true_norm(problem, K) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("lower, upper, best", [(-9, -3, -3), (-0.2, 5, -0.2), (2, 2, None)])
def test_bounds_need_not_be_symmetric(lower, upper, best):
    # Without bounds, the best gain is −1.
    problem = Problem((Case(scalar(-1)),), tied([[1]], lower=lower, upper=upper))
    if best is None:
        assert stabilised(problem, np.array([[2.0]]), UNLIMITED) is None
    else:
        assert solved(problem)[0, 0] == pytest.approx(best, rel=1e-9)


def test_two_weighted_cases_meet_where_their_norms_cross():
    # Alone, the first is best at k = −1/4 and the second at k = −2.
    cases = Case(scalar(-4), weight=2.5), Case(scalar(-1, 2))
    problem = Problem(cases, tied([[1]]))
    k = brentq(lambda k: 2.5 / (4 - k) - 1 / (1 - 2 * k), -2, -0.25)
    assert true_norm(problem, solved(problem)) == pytest.approx(np.hypot(1, k) / (1 - 2 * k), 1e-3)
    assert not is_convex(problem)


def test_cases_with_other_states_are_stabilised_and_tuned_together():
    lagged = plant(
        [[1, 1], [0, -20]], [[0], [20]], [[1], [0]], [[1, 0], [0, 0]], [[0], [1]], Cy=[1, 0]
    )
    problem = Problem((Case(scalar(-1), weight=2.0), Case(lagged)), tied([[1]]))
    best = least_along(problem, lambda t: np.array([[t]]), -18, -1.01)
    assert true_norm(problem, solved(problem)) == pytest.approx(best, rel=1e-3)
    found = rough_descent(problem, 0.0, (0, 1), UNLIMITED)
    assert true_norm(problem, found.K) == pytest.approx(best, rel=2e-2)


def test_each_link_must_suffice_when_the_other_may_be_lost():
    # dx = x + u₁ + 2 u₂ + d and z = x has a norm of 1/2 at k₁ + 2 k₂ = −3.
    system = plant(1, [[1, 2]])
    cases = tuple(Case(system, np.array(mask)) for mask in ([[1], [1]], [[0], [1]], [[1], [0]]))
    problem = problem_of(cases, tied([[1], [2]]), 0.0, 1.0, gamma_bound=0.5)
    K = stabilised(problem, np.zeros((2, 1)), UNLIMITED)
    assert K[0, 0] < -1 and K[1, 0] < -0.5
    *_, last = iterates(Direct(), problem, 10 * K, UNLIMITED)
    assert last.K.ravel() == pytest.approx([-3, -1.5], rel=1e-3)


def test_a_penalty_gives_tied_gains_exact_zeros():
    system = plant(np.diag([1, -9, -9]), np.eye(3))
    problem = problem_of((Case(system),), tied(np.diag([1, 2, 2])), 0.0, 1.0, gamma_bound=0.5)
    *_, last = iterates(Direct(), problem, -5 * np.eye(3), UNLIMITED)
    assert last.K[0, 0] == pytest.approx(-3, rel=1e-3)
    assert np.count_nonzero(last.K) == 1


@pytest.mark.parametrize(
    "structure, runs_away",
    [(tied([[1]], upper=0), True), (tied([[1]], lower=-1e3), False), (tied([[1]], -1e3), False)],
)
def test_only_a_tuned_gain_with_room_to_grow_runs_away(structure, runs_away):
    problem, K = Problem((Case(plant(1, 1)),), structure), np.array([[-1e3]])
    assert gain_runs_away(problem, K, problem.norm(K), 0.0, 30.0, UNLIMITED) == runs_away
