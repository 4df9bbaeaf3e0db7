"""The bound on the count, against enumeration with Riccati equations and with linear algebra."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg

import sparsehinf as sh
from sparsehinf import specs
from sparsehinf._search.counts import Counts

EXACT = {"groups": "rows", "gain_tolerance": 0}


def network(seed, m, dt=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, m)) * (rng.random((m, m)) < 0.4) - rng.uniform(0, 1.5) * np.eye(m)
    plant = sh.Plant.from_lq(A, np.eye(m), 1, rng.uniform(0.3, 2, m))
    return plant.sample(dt) if dt else plant


def riccati(plant, rows, gamma=math.inf):
    """Return the game's stabilising solution, if it has one that is positive; else None."""
    A, G, B, R = plant.A, plant.G, plant.B[:, rows], (plant.D.T @ plant.D)[np.ix_(rows, rows)]
    S = B @ np.linalg.solve(R, B.T) - G @ G.T / gamma**2
    hamiltonian = np.block([[A, -S], [-plant.C.T @ plant.C, -A.T]])
    if abs(np.linalg.eigvals(hamiltonian).real).min() < 1e-7:
        return None
    U, V = np.split(scipy.linalg.schur(hamiltonian, sort="lhp")[1][:, : len(A)], 2)
    if np.linalg.cond(U) > 1e10:
        return None
    X = V @ np.linalg.inv(U)
    return X if np.linalg.eigvalsh(X + X.T)[0] > 0 else None


def fewest(plant, passes):
    sets = (c for k in range(plant.ncon + 1) for c in itertools.combinations(range(plant.ncon), k))
    return next(len(rows) for rows in sets if passes(list(rows)))


def check_actuators(seed, m):
    plant = network(seed, m)
    gamma = sh.centralized(plant).gamma * (1.2 + seed % 3)
    least = fewest(plant, lambda rows: riccati(plant, rows, gamma) is not None)
    design = sh.BoundedGamma(plant, gamma, **EXACT)
    rough, result = design.solve(), design.solve(exact=True)
    assert rough.count_bound <= least == result.count_bound == len(result.kept_groups)
    assert result.verify() and "and no fewer can do" in str(result)
    for labels in result.count_proof.actuators:
        others = [i for i, label in enumerate(plant.control_labels) if label not in labels]
        assert riccati(plant, others, gamma) is None


@pytest.mark.filterwarnings("ignore::sparsehinf.SynthesisWarning")
class TestAgainstEnumeration:
    def test_the_fewest_actuators_for_gamma(self):
        check_actuators(0, 5)

    @pytest.mark.slow
    @pytest.mark.parametrize("seed", range(1, 9))
    def test_the_fewest_of_up_to_ten(self, seed):
        check_actuators(seed, 6 + seed % 5)

    @pytest.mark.slow
    @pytest.mark.parametrize("seed", range(4))
    def test_the_fewest_actuators_for_h2(self, seed):
        plant = network(seed, 7)

        def norm(rows):
            X = riccati(plant, rows)
            return math.inf if X is None else math.sqrt(np.trace(plant.G.T @ X @ plant.G))

        limit = norm(list(range(7))) * (1.15 + 0.3 * seed)
        result = sh.Sparsest(plant, subject_to=specs.h2(at_most=limit), **EXACT).solve(exact=True)
        least = fewest(plant, lambda rows: norm(rows) <= limit)
        assert result.count_bound == len(result.kept_groups) == least and result.verify()

    @pytest.mark.slow
    @pytest.mark.parametrize("seed", range(8))
    def test_no_pattern_with_fewer_links_meets_the_bound(self, seed):
        plant = network(seed, 3, dt=0.1 * (seed % 2))
        if seed > 5:
            four = network(seed, 4)
            plant = sh.Plant.from_lq(four.A, np.eye(4, 3) + 0.2, 1, 1)
        shape = plant.ncon, plant.nmeas
        gamma = 1.3 * sh.centralized(plant).gamma
        result = sh.BoundedGamma(plant, gamma, gain_tolerance=0).solve(exact=True)
        assert 0 < result.count_bound <= result.nnz
        for links in itertools.combinations(range(result.K.size), result.count_bound - 1):
            pattern = np.isin(np.arange(result.K.size), links).reshape(shape)
            design = sh.Structured(plant, pattern, gain_tolerance=0)
            try:
                assert design.solve(restarts=0, tol=0.01).gamma > gamma
            except sh.SynthesisError:
                continue


APART = sh.Plant.from_matrices(np.diag([1.0, 2, -9]), np.eye(3), np.eye(3), np.eye(3))


def test_each_unstable_mode_names_its_actuator_and_its_sensor(tmp_path):
    result = sh.BoundedGamma(APART, 1, **EXACT).solve(exact=True)
    assert set(result.count_proof.actuators) == {("u[0]",), ("u[1]",)}
    assert "2 actuators, and no fewer can do" in str(result)
    assert "Every solution needs one of these actuators:\n  u[" in str(result.count_proof)
    result.save(tmp_path / "a.mat")
    assert sh.load(tmp_path / "a.mat").count_proof == result.count_proof
    sensors = sh.Sparsest(APART, groups="columns").solve(exact=True)
    assert set(sensors.count_proof.sensors) == {("x[0]",), ("x[1]",)} and sensors.count_bound == 2


def test_free_links_are_not_counted():
    result = sh.BoundedGamma(APART, 1, weights=1 - np.diag([1, 0, 0])).solve()
    assert result.count_bound == 1 and "1 link, and no fewer can do" in str(result)


def test_without_a_bound_the_count_is_for_the_gamma_reached():
    assert sh.evaluate(APART, -np.diag([20, 20, 20])).count_bound == 3
    assert sh.evaluate(APART, -np.diag([4, 4, 0])).count_bound == 2


def test_a_bound_that_a_result_refutes_is_withdrawn(monkeypatch):
    result = sh.BoundedGamma(APART, 1).solve()
    monkeypatch.setattr(Counts, "rank", 3)
    with pytest.warns(sh.SynthesisWarning, match="withdrawn"):
        assert result.count_bound == 0


def test_exact_needs_a_design_that_drops_links():
    with pytest.raises(ValueError, match="drops none"):
        sh.Structured(APART).solve(exact=True)


def test_a_time_limit_leaves_a_true_gap():
    design = sh.BoundedGamma(sh.examples.mass_spring(20), 5, **EXACT)
    with pytest.warns(sh.SynthesisWarning, match="time limit"):
        result = design.solve(exact=True, time_limit=1.5)
    assert result.count_bound <= 10 <= len(result.kept_groups) and result.verify()
