"""The KKT residual, at points whose optimality is known in closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from kernel_cases import pose

from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.system import System
from sparsehinf._request.case import Case

# For dx = −x + u + d and z = (x, u), the norm √(1 + k²)/(1 − k) is 0.8 at this gain.
AT_BOUND = np.roots([0.36, 1.28, 0.36]).max()
BOUNDED = {"gamma_weight": 0.0, "penalty_weight": 1.0, "gamma_bound": 0.8}


def copies(count=1, **changes):
    """Pose a problem for identical, uncoupled scalar plants."""
    eye, zero = np.eye(count), np.zeros((count, count))
    C, D = np.vstack([eye, zero]), np.vstack([zero, eye])
    system = System(-eye, eye, eye, C, D, 0 * C, eye, zero)
    return pose(system, **changes)


@pytest.mark.parametrize(
    ("changes", "optimum", "elsewhere"),
    [
        ({}, -1.0, 0.0),
        (BOUNDED, AT_BOUND, -1.0),
        ({"penalty_weight": 2.0}, 0.0, -1.0),
        ({"limit": np.array([[0.2]])}, -0.2, 0.2),
        ({"decay": 4.0, "penalty_weight": 1.0}, -3.0, -6.0),
    ],
)
def test_zero_only_at_the_optimum(changes, optimum, elsewhere):
    problem = copies(**changes)
    assert kkt_residual(problem, np.array([[optimum]])) < 1e-6
    assert 0.2 < kkt_residual(problem, np.array([[elsewhere]])) < 2


def test_a_zero_gain_that_would_pay_is_not_stationary():
    assert kkt_residual(copies(penalty_weight=0.2), np.zeros((1, 1))) > 0.2


def test_repeated_singular_values():
    problem = copies(4, **BOUNDED, weights=np.diag([1.0, 2, 3, 4]) + 5 * (1 - np.eye(4)))
    assert kkt_residual(problem, AT_BOUND * np.eye(4)) < 1e-3
    assert kkt_residual(problem, np.diag([AT_BOUND] * 3 + [-1])) > 0.2


def within(problem, lower, upper):
    lower, upper = (np.full(len(problem.structure), bound, float) for bound in (lower, upper))
    return replace(problem, structure=replace(problem.structure, lower=lower, upper=upper))


@pytest.mark.parametrize("price", [0.0, 0.2])
@pytest.mark.parametrize(
    ("lower", "upper", "optimum", "other"),
    [(0, 0.3, 0, 0.3), (-0.1, 0, -0.1, 0), (0.1, 0.3, 0.1, 0.3), (-4, -2, -2, -4)],
)
def test_only_the_right_limit_is_stationary(lower, upper, optimum, other, price):
    problem = within(copies(penalty_weight=price), lower, upper)
    assert kkt_residual(problem, np.array([[optimum]], float)) < 1e-6
    assert kkt_residual(problem, np.array([[other]], float)) > 0.1


def test_two_cases_balance_where_neither_is_stationary():
    """The norm √(1 + k²)/(1 − k) falls until k = −1, and is the same at k and 1/k."""
    one = copies()
    both = replace(one, cases=(Case(one.system), Case(one.system, 16.0)))
    assert kkt_residual(both, np.array([[-0.25]])) < 1e-6
    assert kkt_residual(one, np.array([[-0.25]])) > 0.2
    # Here the second case is stationary, but it is not the worst.
    assert kkt_residual(both, np.array([[-1 / 16]])) > 0.2
    heavier = replace(one, cases=(Case(one.system), Case(one.system, 16.0, 2.0)))
    assert kkt_residual(heavier, np.array([[-1 / 16]])) < 1e-6


def test_a_direct_term_moves_the_optimum():
    """With a price, the optimum has (1 + e)/((1 − e)²√(1 + e²))·de/dk = price, e = k/(1 − 2k)."""
    k, e = -0.5, -0.25
    price = (1 + e) / ((1 - e) ** 2 * math.hypot(1, e)) / (1 - 2 * k) ** 2
    problem = pose(replace(copies().system, Dyu=np.array([[2.0]])), penalty_weight=price)
    assert kkt_residual(problem, np.array([[k]])) < 1e-6
    assert kkt_residual(problem, np.array([[k / 4]])) > 0.2


def test_units_do_not_matter():
    problem, K = copies(penalty_weight=0.1), np.array([[-0.1]])
    system = problem.system
    rescaled = replace(system, A=50 * system.A, B=5e4 * system.B, G=50 * system.G, D=1e3 * system.D)
    other = pose(rescaled, gamma_weight=7.0, penalty_weight=700.0)
    assert kkt_residual(other, K / 1e3) == pytest.approx(kkt_residual(problem, K), rel=1e-3)


def test_no_value_for_an_unstable_loop_or_without_time():
    assert math.isnan(kkt_residual(copies(), np.array([[2.0]])))
    assert math.isnan(kkt_residual(copies(), np.array([[-1.0]]), Budget.of(-1)))
