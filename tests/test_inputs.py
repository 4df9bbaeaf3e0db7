from fractions import Fraction

import control
import numpy as np
import pytest
import scipy.sparse

from sparsehinf import BoundedGamma, Structured, examples, patterns
from sparsehinf._numerics.realization import minimal
from sparsehinf._plants import inputs
from sparsehinf._plants.given_controller import as_controller

M = [[1, 0, 2], [0, 3, 0]]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.array,
        np.matrix,
        np.ma.array,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda rows: np.array(rows, dtype=np.uint8, order="F"),
        lambda rows: np.array(rows, dtype=complex),
        lambda rows: [[Fraction(entry) for entry in row] for row in rows],
    ],
)
def test_every_matrix_form_gives_the_same_read_only_array(convert):
    matrix = inputs.as_matrix(convert(M), "M", (2, 3))
    assert type(matrix) is np.ndarray and matrix.dtype == float
    assert matrix.tolist() == M
    assert not matrix.flags.writeable and matrix.base is None


@pytest.mark.parametrize(
    ("value", "shape", "expected"),
    [
        ([1, 2], (2, None), (2, 1)),
        ([1, 2], (None, 2), (1, 2)),
        ([1, 2], (1, None), (1, 2)),
        (0, (2, 3), (2, 3)),
        (5, None, (1, 1)),
    ],
)
def test_vectors_and_scalars_take_the_shape_that_fits(value, shape, expected):
    assert inputs.as_matrix(value, "M", shape).shape == expected


@pytest.mark.parametrize(
    ("value", "shape", "error", "message"),
    [
        ([1, 2], None, ValueError, "row or a column"),
        ([1, 2, 3, 4], (2, 2), ValueError, r"\(4,\) but must have shape \(2, 2\)"),
        (1, (2, 2), ValueError, "is a scalar"),
        (M, (3, 2), ValueError, "transposed"),
        ([[1, np.nan]], None, ValueError, r"M\[0, 1\] is nan"),
        (np.inf, None, ValueError, "M is inf"),
        ([[1j]], None, ValueError, "Complex"),
        ([[1, 2], [3]], None, ValueError, "not rectangular"),
        (np.ones((1, 1, 1)), None, ValueError, "must be a matrix"),
        (np.ma.array([[1]], mask=True), None, ValueError, "masked"),
        (scipy.sparse.coo_array((10**6, 10**6)), None, ValueError, "limit"),
        ([["1"]], None, TypeError, "text"),
        (None, None, TypeError, "NoneType"),
        ([[10**400]], None, TypeError, "must hold numbers"),
        (control.tf(1, [1, 1]), None, TypeError, "not a system"),
    ],
)
def test_bad_matrices_are_explained(value, shape, error, message):
    with pytest.raises(error, match=message):
        inputs.as_matrix(value, "M", shape)


def test_patterns_weights_and_groups():
    assert inputs.as_pattern([1, 0], (1, 2)).tolist() == [[True, False]]
    assert inputs.as_pattern(None, (2, 2)).all()
    assert inputs.as_weights(2, (1, 2)).tolist() == [[2, 2]]
    assert inputs.as_groups("rows", (2, 2)).tolist() == [[0, 0], [1, 1]]
    assert inputs.as_groups("columns", (2, 2)).tolist() == [[0, 1], [0, 1]]
    assert inputs.as_groups([[7.0, -1.0]], (1, 2)).tolist() == [[7, -1]]


@pytest.mark.parametrize(
    ("check", "value", "message"),
    [
        (inputs.as_pattern, np.ones((3, 2)), "transposed"),
        (inputs.as_pattern, M, r"pattern\[0, 2\] is 2"),
        (inputs.as_weights, -np.array(M), "must not be negative"),
        (inputs.as_groups, "row", "'rows'"),
        (inputs.as_groups, np.full((2, 3), 0.5), "integers"),
        (inputs.as_groups, np.ones((2, 3), bool), "pattern="),
    ],
)
def test_bad_patterns_weights_and_groups(check, value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        check(value, (2, 3))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ([1, 2], [[1] * 4, [2] * 4]),
        ([[1], [2]], [[1] * 4, [2] * 4]),
        ([1, 2, 3, 4], [[1, 2, 3, 4]] * 2),
        ([[1, 2, 3, 4]], [[1, 2, 3, 4]] * 2),
        ([[5]], [[5] * 4] * 2),
    ],
)
def test_weights_and_limits_for_each_actuator_or_sensor(value, expected):
    design = BoundedGamma(examples.mass_spring(2), 5, weights=value, max_gain=value)
    assert design.weights.tolist() == design.max_gain.tolist() == expected


def test_a_vector_for_a_square_gain_is_ambiguous():
    with pytest.raises(ValueError, match=r"np.reshape\(weights, \(-1, 1\)\)"):
        inputs.as_weights([1, 2], (2, 2))
    assert inputs.as_weights(np.reshape([1, 2], (-1, 1)), (2, 2)).tolist() == [[1, 1], [2, 2]]


@pytest.mark.filterwarnings("ignore::sparsehinf.SynthesisWarning")
@pytest.mark.parametrize("method", ["direct", "ilmi"])
@pytest.mark.slow
def test_only_some_actuators_are_limited(method):
    result = Structured(examples.mass_spring(2), max_gain=[0.1, np.inf]).solve(method=method)
    assert np.abs(result.K[0]).max() <= 0.1 < np.abs(result.K[1]).max() and result.verify()


def test_text_is_no_flag():
    with pytest.raises(TypeError, match="directed must be"):
        patterns.links([1, 1], directed="no")


def test_a_gain_may_be_a_static_system():
    assert as_controller(control.ss([], [], [], M), "K", (2, 3), 0.1).K.tolist() == M
    with pytest.raises(ValueError, match="one time base"):
        as_controller(control.tf(1, [1, 1]), "K", (1, 1), 0.1)


def test_numbers_and_counts():
    assert inputs.as_number(np.array([[2]]), "x") == 2.0
    assert inputs.as_count(1e3, "n") == 1000
    for bad in (-1, np.nan, np.inf, 10**400, "1", True, None, 1j, [1, 2]):
        with pytest.raises((ValueError, TypeError), match="x must"):
            inputs.as_number(bad, "x")
    with pytest.raises(ValueError, match="positive"):
        inputs.as_number(0, "x", positive=True)
    for bad in (0, 1.5, np.inf, True):
        with pytest.raises((ValueError, TypeError), match="n must"):
            inputs.as_count(bad, "n", minimum=1)


def response(loop, s):
    return loop.C @ np.linalg.solve(s * np.eye(len(loop.A)) - loop.A, loop.G) + loop.H


@pytest.mark.parametrize("seed", range(30))
def test_transfer_matrices_are_realised_with_their_true_order(seed):
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, [7, 4, 4])
    rate = 10.0 ** rng.integers(-3, 4)
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, m), (p, n), (p, m)])
    sys = control.ss(A * rate, B * rate, C, D)
    transfer = control.tf(sys)
    loop = inputs.as_loop(transfer)
    rows = zip(transfer.num, transfer.den, strict=True)
    reduced = minimal([list(zip(*row, strict=True)) for row in rows], discrete=False)
    assert len(reduced.A) == n
    for s in rate * np.array([0.1j, 1j, 10j]):
        for realisation in loop, reduced:
            assert np.allclose(response(realisation, s), sys(s, squeeze=False), atol=1e-7)


def test_as_loop_edges():
    assert inputs.as_loop(control.tf(3, 2)).H.tolist() == [[1.5]]
    assert inputs.as_loop(control.tf(0, [1, -1])).A.size == 0
    assert inputs.as_loop(control.tf(1, [1, 0.5], 0.1)).discrete
    with pytest.raises(ValueError, match="improper"):
        inputs.as_loop(control.tf([1, 0], 1))
    with pytest.raises(TypeError, match=r"control\.ss"):
        inputs.as_loop(np.eye(2))
