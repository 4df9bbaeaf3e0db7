"""The built-in SDP solver against closed forms and against Clarabel."""

import importlib.util
import warnings

import numpy as np
import pytest

from sparsehinf._methods.ilmi.sdp.cvxpy_solver import check_solver
from sparsehinf._methods.ilmi.sdp.layout import UnknownsLayout
from sparsehinf._methods.ilmi.sdp.program import (
    Inequality,
    Outcome,
    PenaltyCost,
    Product,
    Program,
    Spread,
    Variable,
)
from sparsehinf._methods.ilmi.sdp.solve import solve
from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime

SOLVERS = [None, "CLARABEL", "SCS"]


def random_program(seed):
    """Return a program with every feature, in which zero is feasible."""
    rng = np.random.default_rng(seed)
    n, m, order = rng.integers(1, 5), rng.integers(1, 4), rng.integers(5, 9)
    groups = [np.arange(m * n), np.arange(m * n) // n, rng.integers(3, size=m * n)][seed % 3]
    weights = rng.uniform(size=(m, n)) * (rng.uniform(size=(m, n)) < 0.85)
    limit = np.where(rng.uniform(size=(m, n)) < 0.5, 0.1, np.inf)
    penalty = PenaltyCost(weights, 0.1 * rng.normal(size=(m, n)), groups.reshape(m, n))
    mask = rng.uniform(size=(m, n)) < 0.8
    K = Variable(mask, proximal=0.05, penalty=penalty, lower=-limit, upper=2 * limit)
    P = Variable.symmetric_matrix(n, proximal=rng.choice([1e-3, 1.0]))

    def inequality(variables, level):
        root = rng.normal(size=(order, order))
        terms = [
            Product(rng.normal(size=(order, len(V.mask))), V, rng.normal(size=(n, order)))
            for V in variables
        ]
        return Inequality(-root @ root.T / order - 0.01 * np.eye(order), terms, level)

    level = -rng.uniform(size=order) if seed % 4 else None
    inequalities = [inequality([P, K, P], level), inequality([K, P], None)]
    return Program(inequalities, level_cost=rng.choice([0.01, 3.0]), level_limit=0.05)


def tied_program(seed):
    """Return a program whose two inequalities spread one vector in different ways."""
    rng = np.random.default_rng(seed)
    penalty = PenaltyCost(rng.uniform(size=4), 0.1 * rng.normal(size=4), np.array([0, 0, 1, 2]))
    v = Variable(np.arange(4) != seed, proximal=0.05, penalty=penalty, lower=-0.1, upper=0.3)
    P, inequalities = Variable.symmetric_matrix(2, proximal=0.1), []
    for _ in range(2):
        factors = rng.normal(size=7) * (rng.uniform(size=7) < 0.8)
        K = Spread(v, (3, 3), rng.permutation(9)[:7], np.arange(7) % 4, factors)
        terms = [
            Product(rng.normal(size=(5, k)), V, rng.normal(size=(k, 5)))
            for V, k in ((K, 3), (P, 2), (K, 3))
        ]
        inequalities.append(Inequality(-np.diag(rng.uniform(size=5)), terms, -np.ones(5)))
    return Program(inequalities, level_cost=3.0)


def largest_eigenvalue(M):
    nothing = Variable(np.zeros((1, 1), bool))
    term = Product(np.ones((len(M), 1)), nothing, np.ones((1, len(M))))
    return Program([Inequality(M, [term], -np.ones(len(M)))], level_cost=1.0)


@pytest.mark.parametrize("program", [*map(random_program, range(24)), *map(tied_program, range(5))])
def test_agrees_with_clarabel(program):
    ours, theirs = solve(program, accuracy=1e-7), solve(program, "CLARABEL")
    assert ours.outcome is Outcome.OPTIMAL
    costs = [program.cost(each.values, each.level) for each in (ours, theirs)]
    assert costs[0] == pytest.approx(costs[1], abs=1e-6)
    for inequality in program.inequalities:
        assert np.linalg.eigvalsh(inequality.value(ours.values, ours.level))[-1] < 0
    for variable in program.variables:
        V = ours.values[variable]
        assert not V[~variable.mask].any()
        assert np.all((variable.lower <= V) & (variable.upper >= V))
        np.testing.assert_allclose(V, theirs.values[variable], atol=1e-2)


@pytest.mark.parametrize("program", [*map(random_program, (0, 4, 8)), *map(tied_program, (0, 4))])
def test_schur_complement_is_the_gram_matrix(program):
    layout, inequality = UnknownsLayout(program, UNLIMITED), program.inequalities[0]
    H = np.zeros((layout.size, layout.size))
    layout.add_gram(H, inequality.terms)
    basis = [
        inequality.value(layout.unpacked(x)[0], 0) - inequality.constant for x in np.eye(len(H))
    ]
    gram = np.einsum("iab,jab->ij", basis, basis)
    np.testing.assert_allclose(np.triu(H), np.triu(gram), atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_largest_eigenvalue_and_its_multiplier(solver):
    M = np.random.default_rng(0).normal(size=(5, 5))
    values, vectors = np.linalg.eigh(M + M.T)
    solution = solve(largest_eigenvalue(M + M.T), solver)
    assert solution.level == pytest.approx(values[-1], rel=1e-6)
    projector = np.outer(vectors[:, -1], vectors[:, -1])
    np.testing.assert_allclose(solution.multipliers[0], projector, atol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_unstable_matrix_has_no_lyapunov_function(solver):
    A, identity, P = np.array([[0.5, 1], [0, -1]]), np.eye(2), Variable.symmetric_matrix(2)
    decreasing = Inequality(identity, [Product(identity, P, A)])
    positive = Inequality(identity, [Product(-identity, P, identity)])
    solution = solve(Program([decreasing, positive]), solver)
    assert solution.outcome is Outcome.INFEASIBLE
    assert not solution.found


def test_unreachable_accuracy_is_not_called_optimal():
    program = random_program(1)
    solution, reference = solve(program, accuracy=1e-30), solve(program, "CLARABEL")
    assert solution.outcome is Outcome.INACCURATE
    assert solution.level == pytest.approx(reference.level, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_deadline(solver):
    assert solve(random_program(1), solver, Budget.of(60), accuracy=1e-6).found
    with pytest.raises(OutOfTime):
        solve(random_program(1), solver, Budget.of(-1))


def test_solver_names():
    assert check_solver("Clarabel") == "CLARABEL"
    with pytest.raises(ValueError, match="Unknown solver"):
        check_solver("sedumi")
    with pytest.raises(ValueError, match="cannot solve semidefinite"):
        check_solver("SCIPY")
    with pytest.raises(TypeError, match="name"):
        check_solver(3)


def test_mosek_without_a_licence(monkeypatch, tmp_path, capfd):
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "absent.lic"))
    monkeypatch.setenv("HOME", str(tmp_path))
    reason = "no valid licence" if importlib.util.find_spec("mosek") else "not installed"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(ValueError, match=reason):
            check_solver("mosek")
        for solver in (None, "CLARABEL"):
            assert solve(largest_eigenvalue(np.eye(2)), solver).level == pytest.approx(1)
    assert capfd.readouterr() == ("", "")
