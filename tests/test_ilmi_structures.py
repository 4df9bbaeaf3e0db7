"""ILMI beyond one static gain: ties, limits, dynamics, several cases and a direct term."""

import itertools
import math

import control
import numpy as np
import pytest
from kernel_cases import task_of
from scipy.optimize import brentq, minimize, minimize_scalar

import sparsehinf as sh
from sparsehinf._methods.ilmi import steps
from sparsehinf._methods.ilmi.ilmi import memory_needed
from sparsehinf.controllers import fixed_order, gain, pi, pid

pytestmark = pytest.mark.filterwarnings("ignore::sparsehinf.SynthesisWarning")
EYE = np.eye(2)


def chain(masses):
    return sh.examples.mass_spring(masses, feedthrough=0)


def lags(A, B=None, **more):
    """dx = A x + B u + d and z = (x, u)."""
    A = np.atleast_2d(A)
    B = np.eye(len(A)) if B is None else np.atleast_2d(B)
    n, m = B.shape
    C, D = np.split(np.eye(n + m), [n], axis=1)
    return sh.Plant.from_matrices(A, B, np.eye(n), C, D, **more)


def loop(plant, K):
    p, dt = plant, plant.dt or 0
    direct = np.block([[p.H, p.D], [p.Dyd, p.Dyu]])
    whole = control.ss(p.A, np.c_[p.G, p.B], np.r_[p.C, p.Cy], direct, dt)
    K = K if isinstance(K, control.LTI) else control.ss([], [], [], np.atleast_2d(K), dt)
    return whole.lft(control.ss(K), p.ncon, p.nmeas)


def norm(plant, K):
    closed = loop(plant, K)
    poles = closed.poles()
    stable = (np.abs(poles) < 1 if plant.dt else poles.real < 0).all()
    return control.linfnorm(closed, tol=1e-9)[0] if stable else 1e9


def least(function, low, high):
    return minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-7})


def nearby(function, x):
    """The least value that a simplex search finds from x."""
    return minimize(function, x, method="Nelder-Mead", options={"maxfev": 50}).fun


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_negated_ties_beside_a_fixed_gain(solver, dt):
    A = np.array([[-1, 0.5], [0.2, -3]])
    plant = lags(EYE + dt * A if dt else A, np.diag([1, -20]) * (dt or 1), dt=dt)
    form = gain(tied=[[1, 0], [0, -1]], fixed=[[np.nan, -0.3], [0, np.nan]])
    result = sh.Structured(plant, controller=form).solve(method="ilmi", solver=solver)
    best = least(lambda k: norm(plant, [[k, -0.3], [0, -k]]), -3, 0)
    k = result.K[0, 0]
    assert result.K.tolist() == [[k, -0.3], [0, -k]]
    assert norm(plant, result.K) == pytest.approx(best.fun, rel=1e-3)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("groups", [None, "rows"])
def test_the_l1_norm_drops_tied_gains_together(solver, groups):
    plant, form = lags(np.diag([-1, -2])), gain(tied=[[1, 2], [2, 1]])
    design = sh.BoundedGamma(plant, 0.8, controller=form, groups=groups, refine=False)
    K = design.solve(method="ilmi", solver=solver).K
    # √(1 + k²) = 0.8 (1 − k) has the roots of 0.36 k² + 1.28 k + 0.36.
    np.testing.assert_allclose(K, np.roots([0.36, 1.28, 0.36]).max() * EYE, atol=1e-3)
    assert K[0, 1] == K[1, 0]
    assert groups or K[0, 1] == 0


def test_a_price_counts_every_tied_gain():
    design = sh.SparsityPromoting(lags(-EYE), 0.1, controller=gain(tied=EYE), refine=False)
    best = least(lambda k: math.hypot(1, k) / (1 - k) - 0.2 * k, -2, 0)
    np.testing.assert_allclose(design.solve(method="ilmi").K, best.x * EYE, atol=5e-3)


@pytest.mark.parametrize(
    ("lower", "upper", "best"), [(-0.4, 5, -0.4), (-9, -2, -2), (0, 0.5, 0), (0.2, 0.5, 0.2)]
)
def test_unequal_limits(lower, upper, best):
    design = sh.Structured(lags(-1), controller=gain(lower=lower, upper=upper))
    result = design.solve(method="ilmi", initial=[[(lower + min(upper, 0.5)) / 2]])
    assert result.K[0, 0] == pytest.approx(best, rel=1e-3, abs=0)
    assert result.kkt_residual < 1e-3


def test_a_priced_gain_on_a_limit_of_zero_is_exactly_zero():
    plant, form = lags(-EYE, [[1, -3], [0, 0]]), gain(upper=0)
    design = sh.SparsityPromoting(plant, 0.01, controller=form, refine=False)
    assert not design.solve(method="ilmi", initial=-0.1 * np.ones((2, 2))).K[1, 0]


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_several_plants(solver):
    plants = [lags(-1), lags(-1.5, 0.4), lags([[-2, 1], [0, -4]], [[0], [1]], Cy=[[1, 0]])]
    result = sh.Structured(plants).solve(method="ilmi", solver=solver)
    best = least(lambda k: max(norm(plant, k) for plant in plants), -3, 0)
    assert max(norm(plant, result.K) for plant in plants) == pytest.approx(best.fun, rel=1e-4)
    assert result.kkt_residual < 1e-2


def test_a_bound_for_each_plant():
    design = sh.BoundedGamma([lags(-1), lags(-2)], [0.95, 0.46], refine=False)
    k = brentq(lambda k: math.hypot(1, k) / (2 - k) - 0.46, -0.5, 0)
    assert design.solve(method="ilmi").K[0, 0] == pytest.approx(k, rel=1e-3)


def test_the_decay_rate_holds_under_every_failure():
    plant = lags(-1, [[1, 2]])
    design = sh.BoundedGamma(plant, 50, failures="actuators", decay_rate=3, refine=False)
    result = design.solve(method="ilmi")
    np.testing.assert_allclose(result.K, [[-2], [-1]], rtol=1e-3)
    assert result.kkt_residual < 1e-2


def test_a_step_holds_only_the_failures_that_matter(monkeypatch):
    sizes, solve = [], steps.solve

    def counted(program, *arguments, **keywords):
        sizes.append(len(program.inequalities))
        return solve(program, *arguments, **keywords)

    monkeypatch.setattr(steps, "solve", counted)
    plant = chain(3)
    result = sh.BoundedGamma(plant, 6, failures="links", refine=False).solve(method="ilmi")
    lost = [np.arange(18).reshape(3, 6) == k for k in range(-1, 18)]
    assert 5.99 < max(norm(plant, result.K * ~each) for each in lost) <= 6
    assert 1 < max(sizes) < 12
    assert result.kkt_residual < 1e-2


def test_the_worst_corner_of_a_gain_tolerance():
    plant = lags([[0.5, 1], [-1, -1]], [[1], [0.5]], Cy=EYE, Dyd=0.3 * EYE)
    result = sh.Structured(plant, gain_tolerance=0.2).solve(method="ilmi")

    def worst(K):
        return max(norm(plant, K * corner) for corner in itertools.product([0.8, 1.2], repeat=2))

    assert worst(result.K[0]) <= nearby(worst, result.K[0]) * 1.001
    assert worst(result.K[0]) == pytest.approx(result.worst_gamma, rel=1e-4)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("direct", [-0.5, 3.0])
def test_a_direct_term(solver, direct):
    """The loop is that of the gain k/(1 − direct·k) without the term."""
    design = sh.BoundedGamma(lags(-1, Dyu=[[direct]]), 0.9, refine=False)
    result = design.solve(method="ilmi", solver=solver, initial=[[-1.0]])
    effective = brentq(lambda k: math.hypot(1, k) / (1 - k) - 0.9, -1, 0)
    assert result.K[0, 0] == pytest.approx(effective / (1 + direct * effective), rel=1e-3)
    assert result.kkt_residual < 1e-2


def test_a_delay_in_samples():
    plant, z = lags(0.9, 0.5, dt=1), control.tf([1, 0], 1, 1)
    result = sh.Structured(plant, delay=2).solve(method="ilmi")
    best = least(lambda k: norm(plant, k / z**2), -1, 0)
    assert norm(plant, result.K[0, 0] / z**2) == pytest.approx(best.fun, rel=1e-4)


def tracking():
    s = control.tf("s")
    whole = control.augw(1 / (s + 1) ** 2, (0.5 * s + 0.5) / (s + 0.05), control.tf(0.3, 1))
    return sh.Plant(whole, ncon=1, nmeas=1)


@pytest.mark.filterwarnings("ignore:connect:FutureWarning")
@pytest.mark.parametrize("form", [pi(), pid(tau=0.2), pid()], ids=repr)
def test_pid_gains_are_locally_best(form):
    plant, s = tracking(), control.tf("s")
    found = sh.Structured(plant, controller=form).solve(method="ilmi").parameters
    x = [np.ravel(found[name])[0] for name in ("Kp", "Ki", "Kd") if name in found]

    def gamma(x):
        derivative = x[2] * s / (found["tau"] * s + 1) if len(x) > 2 else 0
        return norm(plant, x[0] + x[1] / s + derivative)

    assert x[1] > 0
    assert gamma(x) <= nearby(gamma, x) * 1.005


def test_full_order_reaches_the_riccati_optimum():
    plant = sh.Plant.from_matrices([[1]], [[1]], [[1, 0]], [1, 0], [0, 1], Cy=[[1]], Dyd=[[0, 1]])
    result = sh.Structured(plant, controller=fixed_order(1)).solve(method="ilmi")
    # X = Y solves 2X + 1 − (1 − γ⁻²)X² = 0, and X = γ at the optimum.
    assert norm(plant, result.controller()) == pytest.approx(1 + math.sqrt(3), rel=2e-3)


def test_memory_grows_with_the_working_set_and_no_further():
    def needed(copies=1, **keywords):
        return memory_needed(
            task_of(sh.Structured([chain(10)] * copies, **keywords)).asked, None, False
        )

    assert needed(failures="actuators") > 8 * (11 * 210) ** 2 > needed()
    assert needed(gain_tolerance=0.1) > 8 * (5 * 210) ** 2
    assert needed(failures="links") == needed(copies=30)
    with pytest.raises(ValueError, match=r'a P for each case.*method="direct"'):
        sh.Structured(chain(30), failures="actuators").solve(method="ilmi")


class Shrink(sh.Method):
    def step(self, problem, iterate, budget):
        s, K = problem.system, iterate.K
        assert np.linalg.eigvals(s.A + s.B @ K @ s.Cy).real.max() < 0
        better = problem.norm(0.9 * K) < problem.norm(K)
        return sh.Iterate(0.9 * K) if better else iterate


BEYOND_ARRAYS = {
    "several plants": {"plant": [lags(-EYE), lags(-2 * EYE)]},
    "failures": {"failures": "links"},
    "gain_tolerance": {"gain_tolerance": 0.1},
    "tied gains": {"controller": gain(tied=EYE)},
    "fixed gains": {"controller": gain(fixed=[[-1, np.nan], [np.nan, np.nan]])},
    "upper limits": {"controller": gain(upper=0)},
    "direct term": {"plant": lags(-EYE, Dyu=EYE)},
}
BEYOND_THE_PAPER = {
    "controllers.pi": {"controller": pi()},
    "controllers.fixed_order": {"controller": fixed_order(1)},
    "delay": {"delay": 0.1},
}
REFUSED = [
    *(("classic", *each) for each in (BEYOND_ARRAYS | BEYOND_THE_PAPER).items()),
    *((Shrink(), *each) for each in BEYOND_ARRAYS.items()),
    (Shrink(), "tuned tau", {"controller": pid()}),
]


@pytest.mark.parametrize(("method", "name", "keywords"), REFUSED)
def test_refusals_come_by_name_before_any_work(method, name, keywords, monkeypatch):
    monkeypatch.delattr("sparsehinf._designs.synthesizer.run")
    keywords = dict(keywords)
    design = sh.Structured(keywords.pop("plant", lags(-EYE)), **keywords)
    with pytest.raises(ValueError, match=f'{name}.*method="direct"'):
        design.solve(method=method)


@pytest.mark.parametrize(
    ("keywords", "initial"),
    [
        ({"delay": 0.1}, [[-4.0]]),
        ({"controller": gain(lower=-5, upper=5), "gain_tolerance": 0}, [[-4.0]]),
        ({"controller": fixed_order(1)}, control.ss(-1, 1, -1, -4)),
        ({"controller": pi()}, control.tf([-1, -8], [1, 0])),
    ],
)
def test_a_users_method_runs_where_the_arrays_tell_all(keywords, initial):
    result = sh.Structured(lags(-1), **keywords).solve(method=Shrink(), initial=initial)
    assert result.history[1].phase == "Shrink"
    assert result.gamma < result.history[0].gamma
