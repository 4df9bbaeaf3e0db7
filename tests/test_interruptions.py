"""No way of ending a run loses its design, and what is too large is refused before any work."""

import tracemalloc

import control
import cvxpy
import numpy as np
import pytest
from loop_judge import closed
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf._plants import scaling
from sparsehinf._solve import lead_up
from sparsehinf.controllers import fixed_order, pi, pid
from sparsehinf.examples import mass_spring, mass_spring_pattern, platoon


def assert_sound(result):
    assert result.verify()
    assert norm(closed(result.plant, result.controller()))[0] == pytest.approx(result.gamma)


@pytest.mark.parametrize("form", [fixed_order(2), pid()], ids=str)
@pytest.mark.parametrize("ending", ["interrupted", "stopped"])
def test_a_run_that_ends_in_a_lower_order_keeps_that_design(form, ending):
    seen = []

    def watch(record):
        seen.append(record.gamma)
        if len(seen) == 3 and ending == "interrupted":
            raise KeyboardInterrupt
        return len(seen) == 3

    with pytest.warns(sh.SynthesisWarning):
        result = sh.Structured(platoon(2), controller=form).solve(callback=watch)
    assert result.status == ending and len(seen) == 3 and result.gamma == min(seen)
    assert not result.controller().nstates
    assert_sound(result)


def test_ctrl_c_between_two_orders_keeps_the_lower(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    static = sh.Structured(platoon(2), max_gain=3).solve(restarts=0)
    monkeypatch.setattr(lead_up, "shaped_start", interrupt)
    with pytest.warns(sh.SynthesisWarning, match="interrupted"):
        result = sh.Structured(platoon(2), controller=fixed_order(2), max_gain=3).solve(restarts=0)
    assert result.gamma == pytest.approx(static.gamma)
    assert_sound(result)


def test_the_callback_sees_every_order_and_each_has_its_own_max_iter():
    seen, plant = [], sh.Plant.from_lq([[0, 1], [-1, -0.2]], [0, 1], 1, 1, Cy=[1, 0])
    with pytest.warns(sh.SynthesisWarning, match="iteration limit"):
        design = sh.Structured(plant, controller=fixed_order(2), max_gain=5)
        result = design.solve(callback=seen.append, max_iter=1)
    assert seen == list(result.history)[: len(seen)] and len(seen) >= 6
    assert {len(record.K) - 1 for record in seen} >= {0, 1}


class Error(Exception):
    """As MOSEK's, which derives from nothing else."""

    __module__ = "mosek"


@pytest.fixture
def solver_breaks(monkeypatch):
    calls, solve = [], cvxpy.Problem.solve

    def breaking(*arguments, **keywords):
        calls.append(0)
        if len(calls) > 4:
            raise Error("rescode.err_license_expired(1001)")
        return solve(*arguments, **keywords)

    monkeypatch.setattr(cvxpy.Problem, "solve", breaking)


@pytest.mark.parametrize("method", ["ilmi", "classic"])
def test_a_solver_that_raises_leaves_the_design_so_far(method, solver_breaks):
    design = sh.BoundedGamma(mass_spring(2), 5, refine=False)
    with pytest.warns(sh.SynthesisWarning, match="CLARABEL raised Error: rescode"):
        result = design.solve(method=method, solver="CLARABEL")
    assert result.status == "numerical_trouble" and result.l1 < result.history[0].l1
    assert_sound(result)


def test_so_it_does_in_the_convex_design(solver_breaks):
    arguments = mass_spring(2), mass_spring_pattern(2)
    assert_sound(sh.convex_structured(*arguments, solver="CLARABEL"))


@pytest.mark.parametrize("kind", [Error, cvxpy.SolverError])
def test_and_in_a_method_of_the_users(kind):
    class Breaks(sh.Method):
        def step(self, problem, iterate, budget):
            raise kind("no licence")

    with pytest.warns(sh.SynthesisWarning, match="no licence"):
        assert_sound(sh.Structured(mass_spring(2)).solve(method=Breaks()))


def lags(states, signals=1, dt=0):
    B = np.eye(states, signals)
    return sh.Plant.from_matrices(-0.5 * np.eye(states), B, B[:, :1], B.T[:1], Cy=B.T, dt=dt)


DISTINCT = np.random.default_rng(0).uniform(0.1, 1, (30, 30))
TOO_LARGE = {
    "order": (lambda: lags(2), {"controller": fixed_order(10**4)}, "10000 of the controller"),
    "owners": (lambda: lags(30, 30), {"controller": fixed_order(99, owners=range(30))}, "order"),
    "samples": (lambda: lags(30, 30, dt=1), {"delay": 1500}, "45000 of the delays"),
    "distinct": (lambda: lags(30, 30), {"delay": DISTINCT}, "2700 of the delays"),
    "integrators": (lambda: lags(1990, 30), {"controller": pi()}, "30 of the controller"),
    "plant": (lambda: lags(2001), {"controller": pid()}, "Reduce the model"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_too_many_states_are_refused_before_any_work(name, monkeypatch):
    make, keywords, message = TOO_LARGE[name]
    plant = make()
    for module, work in (np.linalg, "eigvals"), (scaling, "working_units"):
        monkeypatch.setattr(module, work, lambda *_: pytest.fail("the work began"))
    calls = [
        lambda: sh.Structured(plant, **keywords).solve(),
        lambda: sh.tradeoff(plant, **keywords),
    ]
    K = np.ones((plant.ncon, plant.nmeas))
    if "delay" in keywords or name == "plant":
        calls.append(lambda: sh.evaluate(plant, K, delay=keywords.get("delay", 0)))
    tracemalloc.start()
    try:
        for call in calls:
            with pytest.raises(ValueError, match=f"(?=.*the limit is 2000).*{message}"):
                call()
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_a_given_controller_counts_towards_the_limit():
    controller = control.ss(-np.eye(20), np.ones((20, 1)), np.ones((1, 20)), 0)
    with pytest.raises(ValueError, match="20 of the controller"):
        sh.evaluate(lags(1990), controller)
