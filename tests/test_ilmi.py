"""The two ILMI methods: their inequalities, their guarantees and their answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from kernel_cases import pose
from scipy.optimize import minimize_scalar

from sparsehinf import Structured, examples
from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.ilmi import steps
from sparsehinf._methods.ilmi.classic import Classic
from sparsehinf._methods.ilmi.ferrante import structured_lmi
from sparsehinf._methods.ilmi.ilmi import Ilmi, memory_needed
from sparsehinf._methods.ilmi.inequalities import printed_step, tangent_step
from sparsehinf._methods.ilmi.kkt import kkt_residual
from sparsehinf._methods.ilmi.sdp.program import Outcome, Solution, Variable
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.centralized import gain_at
from sparsehinf._numerics.certificate import bounded_real_matrix
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import System, growth_rate
from sparsehinf._request.case import Case


def bounded(system, bound, **changes):
    return pose(system, gamma_weight=0.0, penalty_weight=1.0, gamma_bound=bound, **changes)


def scalar_plant(a=-1.0, discrete=False):
    """dx = a x + u + d and z = (x, u). For a = −1 the norm is √(1 + k²)/(1 − k)."""
    one, (x, u) = np.ones((1, 1)), np.eye(2)[:, :, None]
    return System(a * one, one, one, x, u, np.zeros((2, 1)), one, 0 * one, discrete)


def random_plant(rng, discrete):
    n, m, p, nd, nz = rng.integers(2, 5), *rng.integers(1, 4, size=4)
    shapes = (n, n), (n, m), (n, nd), (nz, n), (nz, m), (nz, nd), (p, n), (p, nd)
    A, *others = (rng.normal(size=shape) for shape in shapes)
    rate = growth_rate(A, discrete) + 0.3
    return System(A / math.exp(rate) if discrete else A - rate * np.eye(n), *others, discrete)


def descend(method, problem, point, steps=500):
    """Iterate, checking every promise on the way. Return the last K, its norm and objective."""
    objective = math.inf
    for _ in range(steps):
        previous, point = point, method.step(problem, point, UNLIMITED)
        K, loop = point.K, problem.system.close(point.K)
        gamma = peak(loop).gamma
        assert gamma <= problem.gamma_bound
        assert growth_rate(loop.A, loop.discrete) <= -problem.decay
        assert not K[~problem.pattern].any()
        assert (np.abs(K) <= problem.limit).all()
        assert problem.objective(K, gamma) <= objective
        objective = problem.objective(K, gamma)
        if method.converged(problem, previous, point):
            break
    return K, gamma, objective


def run(problem, K, kind=Ilmi, solver=None, steps=500):
    method = kind(solver)
    return descend(method, problem, method.start(problem, np.array(K, float), UNLIMITED), steps)


def schur_complement(M, keep):
    drop = np.setdiff1d(np.arange(len(M)), keep)
    side = M[np.ix_(drop, keep)]
    return M[np.ix_(keep, keep)] - side.T @ np.linalg.solve(M[np.ix_(drop, drop)], side)


@pytest.mark.parametrize("kind", ["printed", "continuous", "discrete", "direct term"])
@pytest.mark.parametrize("seed", range(3))
def test_steps_are_inner_and_tight_to_first_order(kind, seed):
    rng = np.random.default_rng(seed)
    system = random_plant(rng, kind == "discrete")
    n, (m, p), nd = system.nstates, system.gain_shape, system.G.shape[1]
    if kind == "direct term":
        system = replace(system, Dyu=0.2 * rng.normal(size=(p, m)))
    K, P = rng.normal(size=(m, p)), np.diag(rng.uniform(1, 2, n))
    dK, dP = Variable(np.ones((m, p), bool)), Variable.symmetric_matrix(n)
    keep, factors = np.r_[:n, 2 * n : 2 * n + nd], np.ones(n + nd)
    if kind == "printed":
        inequality = printed_step(system, K, P, 1.0, dK, dP)
    else:
        S = np.eye(m) + 0.2 * rng.normal(size=(m, m))
        tangent = tangent_step(Case(system).plant_at(K), P, S, dK, dP)
        inequality, factors[:n] = tangent.inequality, tangent.v.diagonal()
        keep = keep if system.discrete else np.arange(n + nd)
    towards_K, half = rng.normal(size=(m, p)), rng.normal(size=(n, n))
    excess = []
    for t in (1e-2, 1e-3):
        values = {dK: t * towards_K, dP: t * (half + half.T)}
        bound = schur_complement(inequality.value(values, 0.0), keep) / np.outer(factors, factors)
        lemma = bounded_real_matrix(system.close(K + values[dK]), P + values[dP], 1.0)
        spectrum = np.linalg.eigvalsh(bound - schur_complement(lemma, np.arange(n + nd)))
        assert spectrum[0] > -1e-10
        excess.append(spectrum[-1])
    assert excess[1] == pytest.approx(excess[0] / 100, rel=0.2)


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
@pytest.mark.parametrize("kind", [Ilmi, Classic])
def test_least_gain_for_a_bound(kind, solver):
    # √(1 + k²) = 0.8 (1 − k) has the roots of 0.36 k² + 1.28 k + 0.36.
    K, _, _ = run(bounded(scalar_plant(), 0.8), [[-1]], kind, solver)
    assert K[0, 0] == pytest.approx(np.roots([0.36, 1.28, 0.36]).max(), rel=1e-3)


@pytest.mark.parametrize("kind", [Ilmi, Classic])
@pytest.mark.parametrize("lam", [0.0, 0.2, 2.0])
def test_price_on_the_gain(kind, lam):
    def objective(k):
        return math.hypot(1, k) / (1 - k) - lam * k

    best = minimize_scalar(objective, bounds=(-3, 0), options={"xatol": 1e-9})
    K, _, found = run(pose(scalar_plant(), penalty_weight=lam), [[-2]], kind)
    assert found == pytest.approx(best.fun, rel=1e-3)
    assert (K[0, 0] == 0) == (lam > 1)


@pytest.mark.parametrize("kind", [Ilmi, Classic])
def test_price_and_bound_together(kind):
    K, _, _ = run(pose(scalar_plant(), penalty_weight=2.0, gamma_bound=0.8), [[-1]], kind)
    assert K[0, 0] == pytest.approx(np.roots([0.36, 1.28, 0.36]).max(), rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "decay", "start", "best"),
    [(scalar_plant(), 3.0, -5.0, -2.0), (scalar_plant(0.9, True), math.log(2), -0.8, -0.4)],
)
def test_an_active_decay_rate(plant, decay, start, best):
    problem = bounded(plant, 50.0, decay=decay)
    K, _, _ = run(problem, [[start]])
    assert K[0, 0] == pytest.approx(best, rel=1e-3)
    assert kkt_residual(problem, K) < 1e-2


@pytest.mark.parametrize("kind", [Ilmi, Classic])
@pytest.mark.slow
def test_five_masses(kind):
    system = examples.mass_spring(5)._system
    method, problem = kind(), bounded(system, 5.0)
    if kind is Classic:
        first = method._own_start(problem, UNLIMITED)
    else:
        first = method.start(problem, gain_at(system, 4.0), UNLIMITED)
    K, _, l1 = descend(method, problem, first)
    assert l1 <= 1.87
    assert np.abs(K[K != 0]).min() > 1e-4
    assert kkt_residual(problem, K) < 0.05


def test_a_gain_that_costs_next_to_nothing_is_kept_where_needed():
    eye, zero = np.eye(2), np.zeros((2, 2))
    C, D = np.vstack([eye, zero]), np.vstack([zero, eye])
    system = System(-eye, eye, eye, C, D, 0 * C, eye, zero)
    problem = bounded(system, 0.8, pattern=eye > 0, weights=np.diag([1.0, 1e-7]))
    K, _, _ = run(problem, -eye)
    assert K[0, 0] == pytest.approx(np.roots([0.36, 1.28, 0.36]).max(), rel=1e-3)


def test_whole_groups_vanish():
    system = examples.mass_spring(4)._system
    columns = np.tile(np.arange(8), (4, 1))
    problem = bounded(system, 6.0, groups=columns)
    K, _, _ = run(problem, gain_at(system, 4.0))
    assert 0 < K.any(0).sum() < 8
    assert np.linalg.norm(K[:, K.any(0)], axis=0).min() > 1e-3
    assert kkt_residual(problem, K) < 0.02


def test_overlapping_under_a_gain_limit():
    system, pattern = examples.overlapping()._system, examples.overlapping_pattern()
    problem = pose(system, pattern=pattern, limit=np.full(pattern.shape, 300.0))
    K, gamma, _ = run(problem, structured_lmi(system, pattern, 0.09, 200.0, None).K)
    assert gamma <= 0.06
    assert kkt_residual(problem, K) < 0.01


def test_a_runaway_gain_ends_the_run():
    system = replace(scalar_plant(), D=np.zeros((2, 1)))
    K, gamma, _ = run(pose(system), [[-1]])
    assert gamma < 1e-2
    assert abs(K[0, 0]) < 1e6


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_reach_a_stationary_point(seed):
    rng = np.random.default_rng(seed)
    system = random_plant(rng, discrete=bool(seed % 2))
    shape = system.gain_shape
    problem = pose(
        system,
        pattern=rng.uniform(size=shape) < 0.8,
        weights=rng.uniform(0.1, 2, shape),
        limit=rng.uniform(0.1, 2, shape),
        penalty_weight=[0.0, 0.1, 1.0][seed % 3],
        decay=0.25 if seed % 4 > 1 else 0.0,
    )
    K, _, objective = run(problem, np.zeros(shape))
    assert objective <= peak(system.close(np.zeros(shape))).gamma
    assert kkt_residual(problem, K) < 0.03


def test_classic_with_noisy_measurements_agrees_with_ilmi():
    system = replace(scalar_plant(), Dyd=np.array([[0.3]]))
    found = [run(pose(system), [[0]], kind)[1] for kind in (Classic, Ilmi)]
    assert found[0] == pytest.approx(found[1], rel=2e-3)
    assert Classic()._own_start(pose(system), UNLIMITED) is None


@pytest.mark.parametrize(("dt", "rate"), [(0.1, 0), (0, 0.1)])
def test_classic_refuses_what_the_paper_does_not_cover(dt, rate):
    with pytest.raises(ValueError, match='method="ilmi"'):
        Structured(examples.mass_spring(1, dt=dt), decay_rate=rate).solve(method="classic")


@pytest.mark.parametrize("kind", [Ilmi, Classic])
def test_a_failing_solver_is_not_called_convergence(kind, monkeypatch):
    monkeypatch.setattr(steps, "solve", lambda *_, **__: Solution(Outcome.FAILED))
    with pytest.raises(NumericalTrouble):
        run(pose(scalar_plant()), [[-3]], kind)


def test_memory_estimate_covers_the_schur_complement():
    problem = pose(examples.mass_spring(20)._system)
    assert 8 * 1620**2 < memory_needed(problem, None, False) < 500e6
    assert memory_needed(problem, "CLARABEL", True) > 1.4e9
