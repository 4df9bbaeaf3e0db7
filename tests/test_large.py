"""Large plants: reduced models, evidence on first use, sparse storage and prompt endings."""

import pickle
import threading

import control
import numpy as np
import pytest
from kernel_cases import problem_of, static

import sparsehinf as sh
from sparsehinf._designs import models
from sparsehinf._designs.given import task_for
from sparsehinf._methods.direct import merit
from sparsehinf._methods.direct.merit import Merit, Sampler
from sparsehinf._methods.direct.newton import Model
from sparsehinf._numerics import corners, norm, reduction, responses
from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.highest import is_below
from sparsehinf._numerics.local_gain import local_gain
from sparsehinf._numerics.resolvent import Resolvent
from sparsehinf._numerics.system import Loop
from sparsehinf._request import gain_error
from sparsehinf._request.case import Case
from sparsehinf._results.deferred import is_pending
from sparsehinf._search.moves import Moves
from sparsehinf._solve import evidence, start


def rod(n=310, wind=0.0, growth=12.0, measured=True):
    """Heat along a rod whose first mode grows, with three heaters and three sensors."""
    x, h = np.arange(1, n + 1) / (n + 1), 1 / (n + 1)
    A = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) / h**2 + growth * np.eye(n)
    A += wind * (np.eye(n, k=-1) - np.eye(n)) / h
    patches = np.exp(-(((x[:, None] - [0.2, 0.5, 0.8]) / 0.08) ** 2))
    Cy = 7 * h * patches.T
    C, D = np.vstack([Cy, 0 * Cy]), np.eye(6)[:, 3:]
    G = 10 * np.exp(-(((x - 0.35) / 0.08) ** 2))
    return sh.Plant.from_matrices(A, 10 * patches, G, C, D, Cy=Cy if measured else None)


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(reduction, "_LARGE", 100)


def response(s, points):
    B, C = np.hstack([s.B, s.G]), np.vstack([s.C, s.Cy])
    return np.array([C @ np.linalg.solve(z * np.eye(len(s.A)) - s.A, B) for z in points])


def true_norm(result):
    return control.linfnorm(result.closed_loop(), tol=1e-10)[0]


@pytest.mark.parametrize("kind", ["plain", "wind", "integrator", "sampled", "units", "states"])
def test_a_model_has_the_plants_response_and_unstable_poles(small_is_large, kind):
    plant = rod(150, wind=3.0 * (kind == "wind"), growth=16, measured=kind != "states")
    if kind == "integrator":
        plant = rod(150, growth=16 - np.linalg.eigvalsh(plant.A)[-1])
    elif kind == "sampled":
        with pytest.warns(UserWarning, match="Nyquist"):
            plant = plant.sample(1e-3)
    elif kind == "units":
        T = np.logspace(-4, 4, 150)[:, None]
        matrices = T * plant.A / T.T, T * plant.B, T * plant.G, plant.C / T.T, plant.D
        plant = sh.Plant.from_matrices(*matrices, Cy=plant.Cy / T.T)
    full, model = plant._system, models._model_of(plant, 0.0)._system
    # Units that hide the dissipation may leave the plant as it is, but never a wrong model.
    assert model.nstates <= 60 or kind == "units"
    s = 1j * np.geomspace(0.07, 900, 9)
    points = np.exp(1e-3 * s) if plant.dt else s
    for true, found in zip(response(full, points), response(model, points), strict=True):
        assert np.linalg.norm(true - found) < 2e-4 * np.linalg.norm(true)
    top = [np.sort(np.linalg.eigvals(each.A).real)[-2:] for each in (full, model)]
    np.testing.assert_allclose(*top, rtol=1e-4, atol=1e-4)


def test_light_damping_and_many_inputs_get_no_model(small_is_large):
    chain = sh.examples.mass_spring(60)
    assert models._model_of(chain, 0.0) is chain
    few = sh.Plant.from_matrices(chain.A, chain.B[:, :1], chain.G[:, :1], chain.C)
    assert models._model_of(few, 0.0) is few


@pytest.fixture(scope="module")
def designed():
    return sh.BoundedGamma(rod(), 1.5).solve()


def test_a_design_on_a_model_is_exact_for_the_plant(designed):
    assert designed.plant.nstates == 310 and designed.history[-1].phase == "check"
    assert designed.nnz == 1 and designed.status == "converged"
    assert designed.gamma == pytest.approx(true_norm(designed), rel=1e-7)
    assert designed.gamma <= min(1.5, designed.worst_gamma)


@pytest.mark.slow
def test_evidence_waits_for_its_first_use(designed, tmp_path):
    result = pickle.loads(pickle.dumps(designed))
    assert "first use" in str(result) and "first use" in repr(result)
    assert "first use" in result._repr_html_()
    assert is_pending(result, "P") and is_pending(result, "lower_bound")
    result.save(tmp_path / "rod.shinf")
    loaded = sh.load(tmp_path / "rod.shinf")
    assert loaded.P.shape == (310, 310) and 0 < loaded.lower_bound == result.lower_bound
    assert loaded.verify() and "P proves" in str(result) and not result.P.flags.writeable


@pytest.mark.parametrize(
    "keywords",
    [{"decay_rate": 3.0}, {"controller": sh.controllers.pi()}, {"delay": 0.002}],
    ids=lambda keywords: next(iter(keywords)),
)
@pytest.mark.slow
def test_other_requests_go_by_the_model_too(small_is_large, keywords):
    design = sh.Structured(rod(120), np.diag([0, 1, 0]), max_gain=3, **keywords)
    result = design.solve(restarts=0, tol=1e-2)
    assert result.history[-1].phase == "check" and result.verify()
    assert result.gamma == pytest.approx(true_norm(result), rel=1e-7)


@pytest.mark.slow
def test_a_sweep_goes_by_the_model_too(small_is_large):
    sweep = sh.tradeoff(rod(120), [0.01, 1])
    assert [point.history[-1].phase for point in sweep] == ["check", "check"]
    assert "first use" in str(sweep) and "first use" in repr(sweep)
    np.testing.assert_allclose(sweep.gammas, [true_norm(point) for point in sweep], rtol=1e-7)


def test_a_model_that_misleads_gives_only_a_start(small_is_large, monkeypatch):
    monkeypatch.setattr(models, "_model_of", lambda plant, rate: rod(12, growth=11.5))
    result = sh.BoundedGamma(rod(30), 1.5).solve()
    assert "check" not in result.history.phase and result.plant.nstates == 30
    assert true_norm(result) <= 1.5


def test_only_the_plant_itself_proves_a_request_infeasible(small_is_large):
    plant = rod(120)
    with pytest.raises(sh.InfeasibleError, match="lower bound"):
        sh.BoundedGamma(plant, 0.01).solve()
    A, B, G = plant.A.copy(), plant.B.copy(), plant.G.copy()
    A[0], A[:, 0], B[0], G[0] = 0, 0, 0, 0
    A[0, 0] = 1
    with pytest.raises(sh.InfeasibleError, match="unstabilisable"):
        sh.Structured(sh.Plant.from_matrices(A, B, G, plant.C, plant.D, Cy=plant.Cy)).solve()


def test_sparse_factors_solve_as_dense_ones_do():
    plant, points = rod(wind=2.0), np.array([0.3j, 2 + 50j])
    dense = np.linalg.solve(points[:, None, None] * np.eye(310) - plant.A, plant.B[None])
    np.testing.assert_allclose(
        Resolvent(plant.A, plant.B, plant.Cy)(points), plant.Cy @ dense, rtol=1e-7
    )
    with pytest.raises(np.linalg.LinAlgError):
        Resolvent(np.diag(np.arange(310.0)), plant.B, plant.Cy)(np.array([3 + 0j]))


def chain_sampler(masses):
    """Return a sampler based on a dense gain, and a local gain."""
    system, shape = sh.examples.mass_spring(masses)._system, (masses, 2 * masses)
    ones, local = np.ones(shape), -np.hstack([0.3 * np.eye(masses), np.eye(masses)])
    structure = static(ones > 0, ones, np.arange(ones.size).reshape(shape), np.inf * ones)
    dense = local + 1e-3 * np.random.default_rng(0).normal(size=shape)
    problem = problem_of((Case(system),), structure, gamma_bound=5)
    return Sampler(problem, dense, None, UNLIMITED), system, local


@pytest.mark.parametrize("tolerance", [1e-3, 0.0], ids=["single", "back to double"])
def test_a_large_sparse_loop_has_the_true_singular_values(monkeypatch, tolerance):
    monkeypatch.setattr(responses, "_ACCURATE", tolerance)
    sampler, system, K = chain_sampler(142)
    closure = sampler.sample(K.flatten()).cases[0].closure
    A, G, C, H, _ = system.close(K)
    T = C @ np.linalg.solve(1j * np.exp(closure.grid[3]) * np.eye(len(A)) - A, G) + H
    true = np.linalg.svd(T, compute_uv=False)[::-1] ** 2
    np.testing.assert_allclose(closure.squares[3], true, rtol=1e-4 if tolerance else 1e-10)
    assert sampler.cases[0].responses._is_sparse


def test_a_sample_whose_matrices_were_forgotten_gives_the_same_step(monkeypatch):
    monkeypatch.setattr(responses, "_CLOSED_BYTES", 0)
    sampler, _, K = chain_sampler(4)
    x = sampler.sample(K.flatten())
    own = Merit(0.01).with_gap(x, 0.05)
    step = Model(sampler, own, x, x.theta != 0).step()[0]
    x.expansions.clear()
    assert sampler.sample(2 * K.flatten()) and not x.cases[0].closure.kept
    np.testing.assert_array_equal(Model(sampler, own, x, x.theta != 0).step()[0], step)


def test_a_record_stores_a_sparse_gain_sparsely():
    K, figures = np.eye(500, 1000), {"gamma": 1, "l1": 500, "nnz": 500, "objective": 1, "time": 0}
    saved = pickle.dumps(sh.Record(iteration=0, phase="prune", K=K, **figures))
    record = pickle.loads(saved)
    assert len(saved) < 20_000 and type(record.K) is np.ndarray and not record.K.flags.writeable
    np.testing.assert_array_equal(record.K, K)


def test_a_deadline_does_not_wait_for_a_long_factorisation():
    release, M = threading.Event(), np.zeros((700, 1))
    with pytest.raises(OutOfTime):
        Budget.of(0.05).awaited(lambda _: release.wait(60), M)
    release.set()
    assert UNLIMITED.awaited(len, M) == 700


def test_a_long_ring_does_not_defeat_gaussian_elimination():
    nodes, shift = 200, np.roll(np.eye(200), 1, 0)
    L = 2 * np.eye(nodes) - shift - shift.T
    A = np.kron(np.eye(nodes), [[0, 1], [-0.1, -0.3]]) - np.kron(L, [[0, 0], [1, 0]])
    push, s = np.eye(2 * nodes)[:, [1]], 1j * np.linspace(0.2, 2.2, 20_001)[:, None]
    # One node's speed under its own force is the mean over the ring's modes.
    true = (s / (s * s + 0.3 * s + 0.1 + np.linalg.eigvalsh(L))).mean(1)
    assert sh.hinf_norm(control.ss(A, push, push.T, 0)) == pytest.approx(abs(true).max(), rel=1e-7)
    loop, some = Loop(A, push, push.T, np.zeros((1, 1))), slice(None, None, 2000)
    np.testing.assert_allclose(norm.response(loop, s[some].imag).ravel(), true[some], rtol=1e-10)
    for M in (A, A + 1e-30):  # sparse, and dense
        found = Resolvent(M, push, push.T)(s[some, 0])
        np.testing.assert_allclose(found.ravel(), true[some], rtol=1e-10)


def test_the_search_for_gain_errors_holds_few_signs_at_once(monkeypatch):
    plant = sh.examples.mass_spring(4, feedthrough=0)
    K = -control.lqr(plant.A, plant.B, np.eye(8), np.eye(4))[0]
    whole = sh.evaluate(plant, K, gain_tolerance=0.1)
    monkeypatch.setattr(corners, "_SIGNS", 1)
    in_parts = sh.evaluate(plant, K, gain_tolerance=0.1)
    assert 1.02 * whole.gamma < in_parts.worst_gamma == pytest.approx(whole.worst_gamma, rel=5e-3)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_local_gain_meets_its_bound_with_few_links(dt):
    plant = sh.examples.mass_spring(30, feedthrough=0)
    plant, worth = plant.sample(dt) if dt else plant, np.ones((30, 60))
    worth[:, 7] = 0
    K = local_gain(plant._system, 40, worth, 60, UNLIMITED)
    assert 60 <= np.count_nonzero(K) < K.size / 3 and not K[:, 7].any()
    assert true_norm(sh.evaluate(plant, K, gain_tolerance=0)) < 40
    assert local_gain(plant._system, 0.1, worth, 60, UNLIMITED) is None


@pytest.fixture
def a_chain_is_large(monkeypatch):
    for module in (start, evidence, gain_error, norm):
        monkeypatch.setattr(module, "MANY_STATES", 10)
    monkeypatch.setattr(merit, "_CHEAP", 0)
    return sh.BoundedGamma(sh.examples.mass_spring(12), 5)


def test_a_large_network_starts_sparse_and_its_evidence_waits(a_chain_is_large):
    result = pickle.loads(pickle.dumps(a_chain_is_large.solve()))
    assert result.history[0].nnz <= 100 and result.nnz <= 14
    assert all(is_pending(result, name) for name in ("P", "lower_bound", "kkt_residual"))
    assert result.gamma == pytest.approx(true_norm(result), rel=1e-7) and result.verify()
    assert result.lower_bound == pytest.approx(2) and 0 <= result.kkt_residual <= 1
    assert result.gamma < result.worst_gamma < 1.1 * result.gamma


def test_a_local_start_that_misses_the_request_is_not_trusted(a_chain_is_large, monkeypatch):
    monkeypatch.setattr(start, "local_gain", lambda system, *_: np.zeros(system.gain_shape))
    with pytest.raises(sh.InfeasibleError, match="lower bound"):
        sh.BoundedGamma(a_chain_is_large.plant, 1.9).solve()


@pytest.mark.parametrize("end", [OutOfTime, KeyboardInterrupt])
def test_an_early_end_keeps_the_links_dropped_so_far(a_chain_is_large, monkeypatch, end):
    def stop(*_, **__):
        raise end

    monkeypatch.setattr(Moves, "without_one", stop)
    with pytest.warns(sh.SynthesisWarning, match="time limit|interrupted"):
        result = a_chain_is_large.solve()
    assert result.nnz < result.history[0].nnz / 2 and true_norm(result) <= 5


def test_a_hurried_check_finds_the_plants_own_peak_and_says_so(small_is_large, monkeypatch):
    monkeypatch.setattr(models, "_A_CHECK", 1e9)
    result = sh.BoundedGamma(rod(120), 1.5).solve(time_limit=600)
    assert result.gamma == pytest.approx(true_norm(result), rel=1e-7)
    assert "only a reduced model proves" in result.message and result.verify()


@pytest.mark.parametrize("discrete", [False, True])
def test_one_test_of_a_level_excludes_only_stable_loops_below_it(discrete):
    rng = np.random.default_rng(0)
    for _ in range(40):
        A, G, C, H = (rng.normal(size=shape) for shape in [(5, 5), (5, 2), (3, 5), (3, 2)])
        loop = Loop(0.4 * A - (not discrete) * np.eye(5) * 0.8, G, C, H, discrete)
        poles = np.linalg.eigvals(loop.A)
        is_stable = (abs(poles) < 1).all() if discrete else (poles.real < 0).all()
        height = control.linfnorm(control.ss(*loop[:4], discrete))[0]
        assert not is_below(loop, 0.999 * height, UNLIMITED)
        assert is_below(loop, 1.01 * height, UNLIMITED) == is_stable


def test_screening_many_failures_keeps_the_worst():
    plant = sh.examples.mass_spring(4, feedthrough=0)
    K = -control.lqr(plant.A, plant.B, np.eye(8), np.eye(4))[0]
    task = task_for(sh.Structured(plant, failures="links")._request())
    screened, exact = task.assess(K, UNLIMITED).gammas, sh.evaluate(plant, K, failures="links")
    true = np.sort([true_norm(case) for case in exact.cases.values()])
    assert not screened.all()
    np.testing.assert_allclose(np.sort(screened)[-12:], true[-12:], rtol=1e-7)
    assert task.asked.norm(K) == pytest.approx(true[-1], rel=1e-7)
