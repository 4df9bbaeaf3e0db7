"""A user's own method: the paper's step in cvxpy, and methods that go wrong."""

import pickle
import time

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from kernel_cases import pose

import sparsehinf as sh
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.ilmi.classic import Classic
from sparsehinf._methods.ilmi.ilmi import Ilmi
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.certificate import certifies

chain = sh.examples.mass_spring
pytestmark = pytest.mark.filterwarnings("error::sparsehinf.SynthesisWarning")
LOCAL = sh.examples.mass_spring_pattern(2)
START = -1.0 * LOCAL


class PaperStep(sh.Method):
    """One proximal step of the paper's algorithms, for state feedback in continuous time."""

    def step(self, problem, iterate, budget):
        s, K0, P0 = problem.system, iterate.K, iterate.P
        n, (nz, nd) = len(s.A), s.H.shape
        K = cp.multiply(problem.pattern, cp.Variable(K0.shape))
        P, gamma = cp.Variable((n, n), symmetric=True), cp.Variable()
        M0, M = s.A + s.B @ K0 - P0, s.A + s.B @ K - P
        L = (M.T @ M0 + M0.T @ M - M0.T @ M0) / 2
        F, Z = (s.A + s.B @ K + P) / np.sqrt(2), s.C + s.D @ K
        lmi = cp.bmat(
            [
                [-L, F.T, P @ s.G, Z.T],
                [F, -np.eye(n), np.zeros((n, nd)), np.zeros((n, nz))],
                [s.G.T @ P, np.zeros((nd, n)), -gamma * np.eye(nd), s.H.T],
                [Z, np.zeros((nz, n)), s.H, -gamma * np.eye(nz)],
            ]
        )
        constraints = [lmi << 0, P >> 0]
        if problem.gamma_bound < np.inf:  # with a margin for the solver's tolerance
            constraints.append(gamma <= problem.gamma_bound * (1 - 1e-5))
        l1 = cp.sum(cp.abs(cp.multiply(problem.weights, K)))
        proximal = cp.sum_squares(K - K0) + cp.sum_squares(cp.vec(P - P0, order="F"))
        cost = problem.gamma_weight * gamma + problem.penalty_weight * l1 + proximal
        cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
        if K.value is None:
            return sh.Iterate(None)
        return sh.Iterate(np.where(abs(K.value) > 1e-6, K.value, 0), P.value, gamma.value)


def damped():
    """With every state damped and driven, the least γ needs only a small gain."""
    plant = chain(2, feedthrough=0)
    return sh.Plant.from_matrices(plant.A - np.eye(4), plant.B, np.eye(4), plant.C, plant.D)


class Returns(sh.Method):
    """Each step returns a given function of the last gain."""

    def __init__(self, function):
        self.function = function

    def step(self, problem, iterate, budget):
        return self.function(iterate.K)


@pytest.mark.parametrize(
    "design",
    [
        sh.BoundedGamma(chain(2), 3, refine=False),
        sh.SparsityPromoting(chain(2), 3, refine=False),
        sh.Structured(damped(), LOCAL),
    ],
)
@pytest.mark.slow
def test_the_papers_step_follows_the_classic_method(design):
    mine, classic, ilmi = (
        design.solve(method=method, initial=START) for method in (PaperStep(), "classic", "ilmi")
    )
    assert mine.verify()
    for ours, theirs in zip(mine.history[:4], classic.history[:4], strict=True):
        np.testing.assert_allclose(ours.K, theirs.K, atol=1e-3)
    np.testing.assert_allclose(mine.history.step_P[1:4], classic.history.step_P[1:4], atol=1e-3)
    assert mine.history[-1].objective == pytest.approx(classic.history[-1].objective, rel=1e-3)
    assert mine.history[-1].objective == pytest.approx(ilmi.history[-1].objective, rel=1e-2)


@pytest.mark.slow
def test_a_users_method_gets_refinement_plots_and_files(tmp_path):
    result = sh.BoundedGamma(chain(2), 3).solve(method=PaperStep(), initial=START)
    assert result.gamma <= 3
    assert result.verify()
    assert result.history.phase[:2].tolist() == ["start", "PaperStep"]
    result.plot_history()
    assert "PaperStep" in [text.get_text() for text in plt.gcf().findobj(plt.Text)]
    result.save(tmp_path / "mine.shinf")
    assert sh.load(tmp_path / "mine.shinf").settings["method"] == "PaperStep"


def test_a_method_works_in_the_users_units_and_carries_its_state():
    plant = sh.Plant.from_matrices(A=1e3, B=1e-2, G=1e4, C=1)

    class Counting(sh.Method):
        name = "counting"

        def step(self, problem, iterate, budget):
            assert (problem.system.B, problem.limit, problem.weights) == (1e-2, 1e7, 3)
            assert problem.gamma_bound == pytest.approx(5)
            assert certifies(problem.system.close(iterate.K), iterate.P, iterate.level)
            K = 0.9 * iterate.K
            first = self.start(problem, K, budget)
            return sh.Iterate(K, first.P, first.level, state=(iterate.state or 0) + 1)

        def converged(self, problem, previous, iterate):
            return iterate.state == 2

    design = sh.BoundedGamma(plant, 5, weights=3, max_gain=1e7, refine=False)
    method = Counting()
    for _ in range(2):
        result = design.solve(method=method, initial=-1e6)
        assert result.history.l1 == pytest.approx([1e6, 9e5, 8.1e5])
    assert result.settings["method"] == result.history[1].phase == "counting"


@pytest.mark.parametrize("method", [Direct(), Ilmi(), Classic()], ids=lambda method: method.name)
@pytest.mark.slow
def test_built_in_methods_hold_only_settings(method):
    design, saved = sh.SparsityPromoting(chain(1), 0.8, refine=False), pickle.dumps(method)
    named = design.solve(method=method.name, initial=[0, -1])
    for instance in (method, method, pickle.loads(saved)):
        np.testing.assert_allclose(design.solve(method=instance, initial=[0, -1]).K, named.K)
    assert pickle.dumps(method) == saved


def test_the_direct_method_can_step_from_an_iterate_twice():
    method, problem = Direct(), pose(chain(2, feedthrough=0)._system, LOCAL)
    iterate = method.step(problem, method.start(problem, START, UNLIMITED), UNLIMITED)
    first, second = (method.step(problem, iterate, UNLIMITED) for _ in range(2))
    np.testing.assert_array_equal(first.K, second.K)
    assert first.state.evaluations == second.state.evaluations > iterate.state.evaluations


def test_a_sweep_takes_a_method():
    sweep = sh.tradeoff(chain(1), [0.1, 1], method=Returns(sh.Iterate), refine=False)
    assert [result.settings["method"] for result in sweep] == ["Returns"] * 2


def solved(function, **options):
    design = sh.BoundedGamma(chain(2), 4, pattern=LOCAL, max_gain=5, decay_rate=0.1, refine=False)
    return design.solve(method=Returns(function), initial=START, **options)


@pytest.mark.parametrize(
    "function, error, words",
    [
        (lambda K: None, TypeError, "Returns.step returned a NoneType"),
        (lambda K: K, TypeError, "Iterate"),
        (lambda K: sh.Iterate(cp.Variable(K.shape)), TypeError, r"\.value"),
        (lambda K: sh.Iterate(K * 1j), TypeError, "real"),
        (lambda K: sh.Iterate(K.T), ValueError, r"K of shape \(4, 2\)"),
        (lambda K: sh.Iterate(K, np.eye(3)), ValueError, r"P of shape \(3, 3\)"),
        (lambda K: sh.Iterate(K - 0.01), ValueError, r"K\[0, 1\].*pattern"),
        (lambda K: sh.Iterate(6 * K), ValueError, r"K\[0, 0\].*limit"),
        (lambda K: sh.Iterate(np.multiply(K, 0.9, out=K)), ValueError, "read-only"),
    ],
)
def test_a_mistake_in_a_step_is_named(function, error, words):
    with pytest.raises(error, match=words):
        solved(function)


@pytest.mark.parametrize(
    "function, words",
    [
        (lambda K: sh.Iterate(None), "None"),
        (lambda K: sh.Iterate(K * np.nan), "NaN"),
        (lambda K: sh.Iterate(K, np.full((4, 4), np.inf)), "infinity"),
        (lambda K: sh.Iterate(-K), "does not stabilise"),
        (lambda K: sh.Iterate(K * [1, 1, 0.3, 0.3], level=1.0), "misses gamma_bound"),
    ],
)
def test_a_failed_step_ends_the_run_at_the_last_good_gain(function, words):
    with pytest.warns(sh.SynthesisWarning, match=f"Returns.step returned.*{words}"):
        result = solved(function)
    assert result.status == "numerical_trouble"
    np.testing.assert_allclose(result.K, START)
    assert result.verify()


def test_solver_noise_outside_the_pattern_is_cut_off():
    result = solved(lambda K: sh.Iterate(K + 1e-9))
    assert result.history[1].K[0, 0] > result.history[0].K[0, 0]
    assert not result.K[~LOCAL].any()


def test_a_method_that_never_settles_is_ended():
    def swinging(K):
        time.sleep(0.01)
        return sh.Iterate(2.1 * START - K)

    for limit, value in (("max_iter", 3), ("time_limit", 0.3)):
        with pytest.warns(sh.SynthesisWarning):
            assert solved(swinging, **{limit: value}).status == limit


def test_a_start_that_does_not_stabilise_is_refused():
    class Negated(PaperStep):
        def start(self, problem, K, budget):
            return sh.Iterate(-K)

    with pytest.raises(ValueError, match=r"Negated\.start returned.*stabilise"):
        sh.BoundedGamma(chain(2), 3).solve(method=Negated())


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"method": PaperStep}, TypeError, r"Pass PaperStep\(\)"),
        ({"method": print}, ValueError, "sparsehinf.Method"),
        ({"method": PaperStep(), "tol": 0.1}, ValueError, "own settings"),
        ({"method": PaperStep(), "solver": "SCS"}, ValueError, "own settings"),
        ({"method": type("Unnamed", (PaperStep,), {"name": None})()}, TypeError, "name"),
    ],
)
def test_what_cannot_run_as_a_method_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        sh.BoundedGamma(chain(2), 3).solve(**options)


def test_a_step_that_slows_a_mode_ends_the_run_too():
    design, slower = sh.Structured(chain(2), decay_rate=0.1), Returns(lambda K: sh.Iterate(0.1 * K))
    with pytest.warns(sh.SynthesisWarning, match="Returns.step returned.*misses decay_rate"):
        np.testing.assert_allclose(design.solve(method=slower, initial=START).K, START)
