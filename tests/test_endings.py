"""A run's status and advice must be true."""

import time
from dataclasses import replace

import numpy as np
import pytest
from kernel_cases import chain, in_other_units, plant, pose

import sparsehinf as sh
from sparsehinf._methods.direct import direct
from sparsehinf._methods.direct.stall import clearly_better
from sparsehinf._methods.method import iterates
from sparsehinf._numerics.budget import UNLIMITED, OutOfTime
from sparsehinf._plants.scaling import equilibrate
from sparsehinf._request.case import Case

# With u = k·x, the norm is √(1 + k²)/(1 − k), which is least at k = −1.
SCALAR = {"A": -1, "B": 1, "G": 1, "C": [[1], [0]], "D": [[0], [1]]}


def test_a_descent_that_its_price_stalls_is_resumed():
    # The norm is √(1 + (εk)²)/(1 − k), and the best gain lies far beyond the top speed.
    problem = pose(plant(-1, 1, 1e6, [[1], [0]], [[0], [1e-7]]))
    *_, last = iterates(direct.Direct(), problem, np.array([[-1.0]]), UNLIMITED)
    stalled = problem.norm(np.array([[-2e5]]))
    assert last.state.gamma < 0.101 < stalled


def test_the_check_for_a_stall_sees_ties_and_every_case():
    system = plant(-np.eye(2), np.eye(2), C=np.eye(4, 2), D=np.eye(4, 2, -2))
    problem = pose(system, np.eye(2, dtype=bool))
    tied = replace(
        problem.structure.restricted(np.array([True, False])),
        entries=np.array([0, 3]),
        owners=np.array([0, 0]),
        factors=np.ones(2),
    )
    problem = replace(problem, structure=tied, cases=(Case(system, 1, 0.1), Case(system, 0.5)))
    for k in (0.0, -0.2, -40.0):
        K = k * np.eye(2)
        better = clearly_better(problem, K, problem.norm(K), UNLIMITED, 0.02)
        assert better[0, 0] == better[1, 1]
        assert problem.norm(better) < 0.98 * problem.norm(K)
    assert clearly_better(problem, -2 * np.eye(2), 0.5**0.5, UNLIMITED, 0.02) is None


def test_a_stall_that_remains_is_not_convergence(monkeypatch):
    monkeypatch.setattr(direct.Direct, "step", lambda self, problem, iterate, budget: iterate)
    monkeypatch.setattr(direct.Direct, "converged", lambda *_: True)
    with pytest.warns(sh.SynthesisWarning, match="stalled"):
        result = sh.Structured(sh.Plant.from_matrices(**SCALAR)).solve(initial=-0.1, restarts=0)
    assert result.status == "numerical_trouble"


@pytest.mark.parametrize("rate", [1.5, 1.9, 1.97])
def test_a_gain_that_the_decay_rate_holds_is_not_unbounded(rate):
    double = sh.Plant.from_lq([[0, 1], [0, 0]], [0, 1], 1, 1, Cy=[1, 1])
    assert sh.Structured(double, decay_rate=rate).solve(restarts=0).status == "converged"


@pytest.mark.parametrize("level", [1e-15, 1e-12, 1e-9])
@pytest.mark.parametrize("masses", [4, 15, 40])
def test_round_off_in_a_linearised_model_leaves_the_scaling_alone(masses, level):
    rng, clean = np.random.default_rng(masses), chain(masses)
    dirty = replace(
        clean,
        **{
            name: M + level * rng.normal(size=M.shape) * 10 ** rng.uniform(-3, 0, M.shape)
            for name in "ABGC"
            for M in [getattr(clean, name)]
        },
    )
    for first, second in (clean, dirty), (in_other_units(s, 1) for s in (clean, dirty)):
        first, second = equilibrate(first), equilibrate(second)
        ratios = [*(second.gain / first.gain).flat, second.rate / first.rate]
        assert np.abs(np.log(ratios)).max() < np.log(3)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    ("dual", "words"), [(False, "measurements barely see"), (True, "controls barely reach")]
)
def test_a_failure_names_the_mode_that_is_all_but_hidden(dual, words, dt):
    # The zero beside the unstable pole keeps every static gain from stabilising.
    A = np.array([[1e-5, 1], [0, -1]]) * (dt or 1) + np.eye(2) * bool(dt)
    B, Cy = np.array([[0], [1]]), np.array([[5e-6, 1]])
    A, B, Cy = (A.T, Cy.T, B.T) if dual else (A, B, Cy)
    weak = sh.Plant.from_matrices(A, B, np.eye(2), np.eye(2), Cy=Cy, dt=dt)
    with pytest.raises(sh.SynthesisError, match=f"eigenvalue 1.* {words}") as caught:
        sh.Structured(weak, max_gain=0.5).solve()
    assert "seed" not in str(caught.value)


def test_a_failure_names_a_limit_that_is_too_low():
    with pytest.raises(sh.SynthesisError, match=r"eigenvalue 2 .* Raise max_gain"):
        sh.centralized(sh.Plant.from_matrices(**SCALAR | {"A": 2}), max_gain=1)


@pytest.mark.parametrize("stage", ["obstacles.obstruction", "start.stabilising_gains"])
def test_a_time_limit_keeps_the_initial_gain(monkeypatch, stage):
    def slow(*_):
        time.sleep(0.02)
        raise OutOfTime

    monkeypatch.setattr(f"sparsehinf._solve.{stage}", slow)
    scalar = sh.Plant.from_matrices(**SCALAR)
    with pytest.warns(sh.SynthesisWarning, match="time limit"):
        result = sh.Structured(scalar).solve(initial=-3, time_limit=0.01)
    assert result.gamma == pytest.approx(10**0.5 / 4)
    monkeypatch.setattr("sparsehinf._solve.start.stabilising_gains", slow)
    with pytest.raises(sh.SynthesisError, match="The best reaches") as caught:
        sh.BoundedGamma(scalar, 0.75).solve(initial=-3, time_limit=0.01)
    assert caught.value.best.gamma == pytest.approx(10**0.5 / 4)


@pytest.mark.parametrize(("masses", "lam"), [(2, 0.3), (2, 1), (2, 3), (3, 1)])
def test_refinement_keeps_the_gamma_of_the_unrefined_design(masses, lam):
    chain = sh.examples.mass_spring(masses)
    plain, refined = (sh.SparsityPromoting(chain, lam, refine=r).solve() for r in (False, True))
    assert refined.gamma <= 1.0001 * plain.gamma
    assert refined.nnz <= plain.nnz


@pytest.mark.slow
def test_centralized_takes_the_limit_that_it_advises():
    cheap = sh.Plant.from_matrices(A=-1, B=1, G=1, C=1)
    with pytest.warns(sh.SynthesisWarning, match="Set max_gain"):
        sh.centralized(cheap)
    assert sh.centralized(cheap, max_gain=9).gamma == pytest.approx(0.1, rel=1e-3)
