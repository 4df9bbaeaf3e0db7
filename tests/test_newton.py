"""The frequency grid, the merit and Newton's method, against slycot and finite differences."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.optimize
from kernel_cases import problem_of, static

from sparsehinf._controllers.structure import Structure
from sparsehinf._methods.direct import newton
from sparsehinf._methods.direct.merit import Merit, Sampler
from sparsehinf._numerics import grid_barrier, responses, unlocked
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.system import System
from sparsehinf._request.case import Case

SHAPE = (3, 4)


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


def random_system(rng, n, discrete, damping=0.5):
    A = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(A)
    A = (
        A / (abs(poles).max() + damping)
        if discrete
        else A - (poles.real.max() + damping) * np.eye(n)
    )
    shapes = (n, 3), (n, 2), (5, n), (5, 3), (5, 2), (4, n), (4, 2)
    return System(A, *(0.3 * rng.normal(size=shape) for shape in shapes), discrete)


def free_gains(limit=np.inf):
    ones = np.ones(SHAPE)
    return static(ones > 0, ones, np.arange(12).reshape(SHAPE), limit * ones)


def tied_gains():
    """Twelve entries move with five θᵢ, some of them negated, around a fixed gain."""
    five, factors = np.ones(5), np.tile([1.0, -1.0, 0.5], 4)
    terms = np.full(SHAPE, 0.01), np.arange(12), np.arange(12) % 5, factors
    return Structure(*terms, -np.inf * five, np.inf * five, np.arange(5), five, five)


def sampler_for(cases, structure, threads, **fields):
    problem = problem_of(cases, structure, gamma_bound=1e-3, **fields)
    return Sampler(problem, np.zeros(SHAPE), threads, UNLIMITED)


def true_norm(loop):
    return control.linfnorm(control.ss(*loop[:4], loop.discrete or 0), tol=1e-10)[0]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_grid_finds_even_a_narrow_peak(threads, seed, discrete):
    rng = np.random.default_rng(seed)
    system = random_system(rng, 8, discrete, damping=10.0**-seed)
    sampler = sampler_for((Case(system),), free_gains(), threads)
    norm = true_norm(system.close(np.zeros(SHAPE)))
    for fineness, error in (0.7, 0.07), (0.1, 0.002):
        peak = sampler.sample(np.zeros(12), None, fineness).peak
        assert norm * (1 - error) <= peak <= norm * (1 + 1e-7)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("structure", [free_gains(), tied_gains()], ids=["free", "tied"])
@pytest.mark.parametrize("worth_threads", [1, 1e9])
def test_the_model_matches_finite_differences(
    threads, monkeypatch, structure, discrete, worth_threads
):
    monkeypatch.setattr(responses, "_WORTH_THREADS", worth_threads)
    rng = np.random.default_rng(1)
    first, second = random_system(rng, 5, discrete), random_system(rng, 3, discrete)
    cases = Case(first), Case(second, rng.choice([0, 0.9, 1.1], SHAPE), 1.5)
    sampler, count = sampler_for(cases, structure, threads), len(structure)
    x = sampler.sample(0.05 * rng.normal(size=count))
    merit = Merit(price=1.0).with_gap(x, 0.3)

    def value(step):
        y = sampler.sample(x.theta + step, x)

        def at(log_level):
            barrier = grid_barrier.barrier(y.squares, x.weights, np.exp(log_level))[0]
            return log_level + merit.mu * barrier + y.size / 2

        bounds = np.log(y.peak * np.array([1.01, 2]))
        return scipy.optimize.minimize_scalar(at, bounds=bounds, options={"xatol": 1e-9}).fun

    monkeypatch.setattr(Merit, "level", lambda self, sample: 1.3 * x.peak)
    model, steps = newton.Model(sampler, merit, x, np.ones(count, bool)), 1e-3 * np.eye(count)
    gradient = np.array([value(a) - value(-a) for a in steps]) / 2e-3
    hessian = [
        [value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps] for b in steps
    ]
    values, axes = np.linalg.eigh(np.array(hessian) / 4e-6 * np.outer(model.units, model.units))
    expected = model.units * (axes @ (gradient * model.units @ axes / abs(values)))
    np.testing.assert_allclose(
        x.theta - model.step(0.0)[0], expected, atol=1e-3 * abs(expected).max()
    )


@pytest.mark.parametrize("limit", [np.inf, 0.2])
@pytest.mark.parametrize("block", [200, 4])
def test_a_fit_reaches_the_least_norm_that_a_simplex_search_finds(
    threads, monkeypatch, limit, block
):
    monkeypatch.setattr(newton, "_BLOCK", block)
    system = random_system(np.random.default_rng(2), 4, False)
    sampler = sampler_for((Case(system),), free_gains(limit), threads)
    x = sampler.sample(np.zeros(12))
    for gap in 0.1, 0.01, 0.001:
        merit = replace(Merit(price=1e-6).with_gap(x, gap), fineness=0.1)
        x = newton.fit(sampler, merit, x, 60, np.ones(12, bool))

    def norm(theta):
        loop = system.close(theta.reshape(SHAPE))
        return true_norm(loop) if np.linalg.eigvals(loop.A).real.max() < 0 else np.inf

    bounds = [(-limit, limit)] * 12
    simplex = scipy.optimize.minimize(norm, x.theta, method="Nelder-Mead", bounds=bounds)
    assert abs(x.theta).max() <= limit
    assert norm(x.theta) <= 1.02 * simplex.fun < norm(np.zeros(12))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_share_is_below_one_exactly_if_the_loss_keeps_the_level(threads, seed, discrete):
    rng = np.random.default_rng(seed)
    system = random_system(rng, 6, discrete, damping=2.0)
    sampler, K = sampler_for((Case(system),), free_gains(), threads), rng.normal(size=SHAPE) / 2
    x = sampler.sample(K.flatten(), None, 0.02)
    level, present, verdicts = 1.003 * x.peak, list(range(12)), set()
    stored, closure = sampler.cases[0].responses, x.cases[0].closure
    losses = grid_barrier.losses(stored, closure, level, np.arange(12), K.flatten())
    while present:
        shares = losses.shares()
        for entry in present:
            norm = true_norm(system.close(K * (np.arange(12) != entry).reshape(SHAPE)))
            if abs(norm / level - 1) > 2e-4:
                verdicts.add(norm < level)
                assert (shares[entry] < 1) == (norm < level)
        if shares[entry := min(present, key=shares.__getitem__)] > 0.95:
            break
        losses.drop(entry)
        present.remove(entry)
        K.flat[entry] = 0
    assert verdicts == {True, False} and len(present) < 11


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
def test_the_bare_routines_match_numpy(kind):
    root = np.random.default_rng(0).normal(size=(3, 61, 122)).view(complex)
    M, H = root + 30 * np.eye(61), root @ root.conj().swapaxes(1, 2)
    np.testing.assert_allclose(unlocked.inverses(M.astype(kind)), np.linalg.inv(M), atol=1e-6)
    found = unlocked.hermitian_eigenvalues(H.astype(kind))
    np.testing.assert_allclose(found, np.linalg.eigvalsh(H), atol=2e-3)
    with pytest.raises(np.linalg.LinAlgError):
        unlocked.inverses(np.zeros((1, 40, 40), kind))


@pytest.mark.parametrize("slowest", [-0.5, -1e-9, 1e-9])
def test_quick_poles_decide_stability_in_double_precision(slowest):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(70, 70)))[0]
    poles = np.append(np.linspace(-9, -1, 69), slowest)
    found = unlocked.quick_poles(Q * poles @ Q.T, False)
    np.testing.assert_allclose(np.sort(found.real), poles, rtol=1e-4)
