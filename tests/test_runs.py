"""How runs fail, stop and leave the process."""

import inspect
import pickle
import time

import control
import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sparsehinf as sh
from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._numerics.budget import Budget

chain = sh.examples.mass_spring


@pytest.fixture
def design():
    return sh.BoundedGamma(chain(2), 3)


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"method": "newton"}, ValueError, "direct"),
        ({"solver": "nonesuch"}, ValueError, "CLARABEL"),
        ({"method": "direct", "solver": "SCS"}, ValueError, "ilmi"),
        ({"tol": 0}, ValueError, "tol"),
        ({"max_iter": -1}, ValueError, "max_iter"),
        ({"time_limit": np.nan}, ValueError, "time_limit"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"callback": 3}, TypeError, "callback"),
        ({"initial": np.zeros((4, 2))}, ValueError, "initial"),
    ],
)
def test_bad_options_are_named(design, options, error, words):
    with pytest.raises(error, match=words):
        design.solve(**options)


@pytest.mark.parametrize(
    "build, error, words",
    [
        (lambda: sh.BoundedGamma(control.rss(2), 1), TypeError, "ncon"),
        (lambda: sh.BoundedGamma(chain(2), 0), ValueError, "gamma"),
        (lambda: sh.SparsityPromoting(chain(2), -1), ValueError, "lam"),
        (lambda: sh.Structured(chain(2), np.ones((4, 2))), ValueError, "transpose"),
        (lambda: sh.Structured(chain(2), max_gain=-1), ValueError, "max_gain"),
        (lambda: sh.Structured(chain(2), decay_rate=-1), ValueError, "decay_rate"),
        (lambda: sh.Goal(sparsity_weight=1), ValueError, "gamma_bound"),
        (lambda: sh.tradeoff(chain(2), [1, -1]), ValueError, "lams"),
        (lambda: sh.tradeoff(chain(2), []), ValueError, "lams"),
    ],
)
def test_bad_problems_are_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_a_gain_from_lqr_is_recognised(design):
    K = control.lqr(design.plant.A, design.plant.B, np.eye(4), np.eye(2))[0]
    with pytest.raises(ValueError, match="lqr"):
        design.solve(initial=K)
    assert design.solve(initial=-K).gamma <= 3


@pytest.mark.parametrize(
    "B, Cy, pattern, kind",
    [
        ([[1, 0], [0, 0]], np.eye(2), None, "unstabilisable"),
        (np.eye(2), [[1, 0]], None, "undetectable"),
        (np.eye(2), np.eye(2), [[1, 0], [0, 0]], "fixed mode"),
    ],
)
def test_a_stuck_mode_is_proved_and_named(B, Cy, pattern, kind):
    plant = sh.Plant.from_matrices(np.diag([-1, 2.5]), B, np.eye(2), np.eye(2), Cy=Cy)
    with pytest.raises(sh.InfeasibleError, match=rf"2\.5 .*{kind}"):
        sh.Structured(plant, pattern).solve()


def test_a_bound_below_the_floor_is_proved_infeasible():
    with pytest.raises(sh.InfeasibleError, match="lower bound 2"):
        sh.BoundedGamma(chain(3), 1.9).solve()


def test_a_failed_search_hands_over_its_best_controller():
    plant = sh.Plant.from_matrices(A=1, B=1, G=1, C=1)
    with pytest.raises(sh.SynthesisError, match="no proof") as caught:
        sh.BoundedGamma(plant, 0.1, max_gain=3).solve()
    assert not isinstance(caught.value, sh.InfeasibleError)
    assert pickle.loads(pickle.dumps(caught.value)).best.gamma == pytest.approx(0.5)


def test_a_double_integrator_cannot_be_stabilised_by_its_position():
    plant = sh.Plant.from_matrices([[0, 1], [0, 0]], [0, 1], [0, 1], np.eye(2), Cy=[[1, 0]])
    with pytest.raises(sh.SynthesisError, match="No stabilising gain") as caught:
        sh.Structured(plant).solve()
    assert caught.value.best is None


@pytest.mark.parametrize("method", ["ilmi", "classic"])
def test_a_problem_too_large_for_the_method_is_refused(method):
    with pytest.raises(ValueError, match=r'GB.*method="direct"'):
        sh.BoundedGamma(chain(150), 5).solve(method=method)


def stopped(design, status, **options):
    with pytest.warns(sh.SynthesisWarning) as caught:
        result = design.solve(**options)
    assert caught[0].filename == __file__
    assert result.status == status
    assert result.verify()
    return result


@pytest.mark.parametrize("steps", [0, 2])
def test_max_iter_counts_steps(design, steps):
    assert len(stopped(design, "max_iter", max_iter=steps).history) == steps + 1


def test_a_callback_sees_every_record_and_can_stop(design):
    seen = []
    result = stopped(design, "stopped", callback=lambda r: seen.append(r) or r.iteration == 3)
    assert [record.iteration for record in seen] == [0, 1, 2, 3]
    assert any(np.array_equal(result.K, record.K) for record in seen[1:])


def test_ctrl_c_returns_the_best_iterate(design):
    def interrupt(record):
        if record.iteration == 1:
            raise KeyboardInterrupt

    assert stopped(design, "interrupted", callback=interrupt).nnz < 8


def test_a_failure_in_mid_run_returns_the_best_iterate(monkeypatch):
    design = sh.BoundedGamma(chain(2), 3, refine=False)

    def fail(self, problem, iterate, budget):
        raise NumericalTrouble("a test broke it")

    monkeypatch.setattr(Direct, "step", fail)
    assert "a test broke it" in stopped(design, "numerical_trouble").message


def test_the_time_limit_ends_a_run(design):
    result = stopped(design, "time_limit", time_limit=0.5, callback=lambda _: time.sleep(0.6))
    assert len(result.history) == 1


@pytest.mark.filterwarnings("ignore::sparsehinf.SynthesisWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda **o: sh.BoundedGamma(chain(2), 3).solve(restarts=1, **o),
        lambda **o: sh.BoundedGamma(chain(2), 3, refine=False).solve(method="classic", **o),
        lambda **o: sh.BoundedGamma(chain(1), 3, refine=False).solve(solver="CLARABEL", **o),
        lambda **o: sh.Structured(chain(2), np.eye(2, 4, 2)).solve(method="classic", **o),
        lambda **o: sh.Structured(chain(1), decay_rate=2).solve(method="ilmi", **o),
        lambda **o: sh.Structured(chain(2, dt=0.1), np.eye(2, 4, 2)).solve(restarts=1, **o),
        lambda **o: sh.Structured(chain(2, feedthrough=0)).solve(**o),
        lambda **o: sh.Structured(sh.examples.overlapping()).solve(**o),
        lambda **o: sh.tradeoff(chain(1), points=2, **o),
    ],
)
@pytest.mark.slow
def test_every_kernel_is_handed_the_deadline(call, monkeypatch):
    deadlines = []
    left = property(lambda budget: deadlines.append(budget.deadline) or 100.0)
    monkeypatch.setattr(Budget, "seconds_left", left)
    call(time_limit=100)
    assert max(deadlines) < np.inf


@pytest.mark.parametrize(
    "function, arguments, keyword",
    [
        (sh.Structured, [chain(1)], "weights"),
        (sh.Structured, [chain(1)], "refine"),
        (sh.BoundedGamma, [chain(1), 3], "max_gains"),
        (sh.SparsityPromoting, [chain(1), 1], "tol"),
        (sh.Structured(chain(1)).solve, [], "timelimit"),
        (sh.tradeoff, [chain(1)], "callback"),
        (sh.tradeoff, [chain(1)], "initial"),
    ],
)
def test_a_keyword_that_does_not_apply_is_named(function, arguments, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'"):
        function(*arguments, **{keyword: None})


def test_signatures_show_the_shared_keywords_with_their_defaults():
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}

    limits = {"max_gain": None, "decay_rate": 0, "groups": None, "controller": None}
    limits |= {"gain_tolerance": None, "failures": None, "delay": 0, "subject_to": None}
    design = limits | {"weights": None, "pattern": None, "refine": True}
    run = dict.fromkeys(["solver", "tol", "time_limit", "restarts", "progress"])
    run |= {"method": "auto", "max_iter": 1000, "seed": 0, "n_jobs": 1}
    assert keywords(sh.Structured) == limits | dict.fromkeys(
        ["objective", "max_links", "max_groups"]
    )
    assert keywords(sh.BoundedGamma) == keywords(sh.Sparsest) == design
    assert keywords(sh.SparsityPromoting) == design | {"objective": None}
    assert keywords(sh.Synthesizer) == design
    assert keywords(sh.Synthesizer.solve) == run | {
        "initial": None,
        "callback": None,
        "exact": False,
    }
    assert keywords(sh.tradeoff) == design | run | {"points": 12, "counts": None, "objective": None}


def test_a_run_is_silent_repeatable_and_tidy(design, capfd):
    with threadpool_limits(2):
        random_state, pools = pickle.dumps(np.random.get_state()), threadpool_info()  # noqa: NPY002
        settings, float_errors = dict(matplotlib.rcParams), np.geterr()
        first, second = design.solve(), design.solve()
        assert threadpool_info() == pools
    np.testing.assert_array_equal(first.K, second.K)
    assert pickle.dumps(np.random.get_state()) == random_state  # noqa: NPY002
    assert (dict(matplotlib.rcParams), np.geterr()) == (settings, float_errors)
    assert capfd.readouterr() == ("", "")


def test_the_progress_bar_shows_gamma_and_nonzeros(design, capsys):
    result = design.solve(progress=True)
    assert f"gamma={result.gamma:.6g}, nonzeros={result.nnz}" in capsys.readouterr().err
