import copy
import pickle

import control
import numpy as np
import pytest
import scipy.linalg

from sparsehinf import evaluate, load
from sparsehinf._plants.matrices import LETTERS
from sparsehinf._plants.plant import Plant

SHAPES = [(3, 3), (3, 2), (3, 1), (4, 3), (4, 2), (4, 1), (2, 3), (2, 1), (2, 2)]
K = np.array([[0.3, -0.2], [0.1, 0.4]])


@pytest.fixture
def matrices():
    rng = np.random.default_rng(0)
    return {letter: rng.normal(size=shape) for letter, shape in zip(LETTERS, SHAPES, strict=True)}


def test_a_plant_is_immutable_and_owns_its_data(matrices):
    plant = Plant.from_matrices(**matrices)
    before = copy.deepcopy(matrices)
    for matrix in matrices.values():
        matrix[:] = 0
    plant.sys.A[:] = 0
    plant.closed_loop(K).B[:] = 0
    for twin in plant, copy.deepcopy(plant), pickle.loads(pickle.dumps(plant)):
        assert repr(twin) == repr(plant)
        for letter in LETTERS:
            assert np.array_equal(getattr(twin, letter), before[letter])
            assert not getattr(twin, letter).flags.writeable
    for attribute in ("A", "dt", "name", "other"):
        with pytest.raises(AttributeError):
            setattr(plant, attribute, 1)


@pytest.mark.parametrize("dt", [0, True, 0.1, None])
def test_sys_round_trips_with_labels_and_time_base(matrices, dt):
    plant = Plant.from_matrices(**matrices, dt=dt, controls=["a", "b"], states="q", name="rig")
    again = Plant(plant.sys, ncon=2, nmeas=2)
    assert repr(plant.dt) == repr(dt) and repr(again.dt) == repr(dt or 0)
    assert again._system.discrete == (dt in (True, 0.1))
    assert again._period == (0.1 if dt == 0.1 else 1)
    assert again.name == "rig" and again.state_labels == ("q[0]", "q[1]", "q[2]")
    assert again.sys.input_labels == ["d[0]", "a", "b"]
    assert all(np.array_equal(getattr(again, letter), matrices[letter]) for letter in LETTERS)


@pytest.mark.parametrize("performance", [None, ["y[0]", "u[1]", "d[0]", "z_y[0]"]])
def test_closed_loop_agrees_with_lft_and_interconnect(matrices, performance):
    plant = Plant.from_matrices(**matrices | {"Dyu": 0}, performance=performance)
    controller = control.ss(
        [], [], [], K, inputs=list(plant.measurement_labels), outputs=list(plant.control_labels)
    )
    joined = control.interconnect(
        [plant.sys, controller], inplist=["d[0]"], outlist=plant.sys.output_labels[:4]
    )
    for loop in plant.sys.lft(controller), joined:
        assert np.allclose(loop(1j), plant.closed_loop(K)(1j))


def test_closed_loop_outputs(matrices):
    plant = Plant.from_matrices(**matrices)
    u, x, y = np.split(plant.closed_loop(K, outputs=("u", "x", "y"))(1j), [2, 5])
    assert np.allclose(y, plant.Cy @ x + plant.Dyu @ u + plant.Dyd) and np.allclose(u, K @ y)
    assert np.allclose(1j * x, plant.A @ x + plant.B @ u + plant.G)
    scalar = Plant.from_matrices(1, 1, 1, 1)
    assert scalar.closed_loop(-2, outputs=("x", "y")).output_labels == ["x[0]", "y_x[0]"]
    for bad in ("w", (), None):
        with pytest.raises(ValueError, match="outputs must be"):
            scalar.closed_loop(-2, outputs=bad)


def test_state_feedback_measures_the_states():
    plant = Plant(control.ss(-1, [[1, 2]], 3, 0, states="level", outputs="level"), ncon=1)
    assert plant.is_state_feedback and plant.measurement_labels == ("level",)
    assert plant.sys.output_labels == ["z_level", "level"]
    assert (plant.G.item(), plant.B.item()) == (1, 2)


@pytest.fixture
def labelled():
    B, C = [[1, 2, 3], [4, 5, 6]], [[1, 2], [3, 4]]
    return control.ss(
        -np.eye(2), B, C, 0, inputs=["f[0]", "wind", "f[1]"], outputs=["tilt", "gyro"], states=2
    )


def test_from_signals_selects_by_label_base_name_and_index(labelled):
    plant = Plant.from_signals(labelled, controls="f", measurements=["gyro", "x[0]", "wind"])
    assert plant.B.tolist() == [[1, 3], [4, 6]] and plant.G.tolist() == [[2], [5]]
    assert plant.Cy.tolist() == [[3, 4], [1, 0], [0, 0]] and plant.Dyd.tolist() == [[0], [0], [1]]
    assert plant.performance_labels == ("tilt",)
    assert plant.measurement_labels == ("gyro", "x[0]", "y_wind")
    assert Plant.from_signals(labelled, controls=[2, 0]).control_labels == ("f[1]", "f[0]")


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"controls": "wnd"}, r"Did you mean 'wind'\? Known labels: f\[0\], wind, f\[1\]"),
        ({"controls": "f", "disturbances": "f[0]"}, "twice"),
        ({"controls": ["f", "wind"]}, "left for disturbances"),
        ({"controls": []}, "empty"),
        ({"controls": 3}, "Index 3"),
    ],
)
def test_from_signals_mistakes(labelled, roles, message):
    with pytest.raises(ValueError, match=message):
        Plant.from_signals(labelled, **roles)


def test_constructor_mistakes(labelled):
    with pytest.raises(ValueError, match="leaves no disturbance"):
        Plant(labelled, ncon=3)
    with pytest.raises(ValueError, match="leaves no performance"):
        Plant(labelled, ncon=1, nmeas=2)
    with pytest.raises(TypeError, match="from_matrices"):
        Plant(np.eye(2), ncon=1)


def test_a_transfer_matrix_shares_its_unstable_pole():
    sys = control.tf([[[1], [2]], [[3], [6]]], [[[1, -1]] * 2] * 2)
    plant = Plant(sys, ncon=1, nmeas=1)
    assert plant.nstates == 1
    assert np.allclose(plant.sys(2j), sys(2j))
    with pytest.raises(ValueError, match="no states of its own"):
        Plant(sys, ncon=1)


@pytest.mark.parametrize("order", [3, 4, 8])
def test_a_sampled_transfer_matrix_never_keeps_spare_unstable_modes(order):
    rng = np.random.default_rng(order)
    A, B, C = (rng.normal(size=shape) for shape in [(order, order), (order, 3), (3, order)])
    sys = control.tf(control.ss(A + np.eye(order), B, C, 0).sample(0.01))
    try:
        assert Plant(sys, ncon=1, nmeas=1).nstates == order
    except ValueError as error:
        assert "control.StateSpace" in str(error)


@pytest.mark.parametrize("decades", [3, 6, 9, 12, 15])
def test_a_transfer_matrix_keeps_slow_modes_beside_fast_ones(decades):
    fast = 10.0**decades
    sys = control.tf(
        [[[1], [2]], [[fast], [1, 3]]], [[[1, 1], [1, 2]], [[1, fast], np.poly([-5, -fast])]]
    )
    plant = Plant(sys, ncon=1, nmeas=1)
    for s in (0.1j, 3j, fast * 1j):
        assert np.allclose(plant.sys(s), sys(s), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"B": np.ones((2, 3))}, r"B has shape \(2, 3\).*\(3, any\): A has shape \(3, 3\).*B\.T"),
        ({"D": np.ones((4, 4))}, r"\(4, 2\): C has shape \(4, 3\) and B has shape \(3, 2\)"),
        ({"G": np.ones((3, 0))}, "G is empty"),
        ({"dt": -1}, "0 for continuous time"),
        ({"controls": ["a"]}, "1 labels, but the plant has 2"),
        ({"controls": ["a", "a"]}, "twice"),
        ({"controls": ["a", "d[0]"]}, "twice"),
        ({"controls": ["a", "b.c"]}, r"no '\.'"),
    ],
)
def test_from_matrices_mistakes(matrices, change, message):
    with pytest.raises(ValueError, match=message):
        Plant.from_matrices(**matrices | change)


def test_from_lq_takes_symmetric_square_roots(matrices):
    A, B = matrices["A"], matrices["B"]
    Q = A @ A.T
    plant = Plant.from_lq(A, B, Q, 4)
    assert np.allclose(plant.C[:3], scipy.linalg.sqrtm(Q)) and not plant.C[3:].any()
    assert np.array_equal(plant.D, 2 * np.eye(5, 2, k=-3)) and np.array_equal(plant.G, B)


def test_from_lq_keeps_small_weights_and_exact_null_spaces(matrices):
    A, B = matrices["A"], matrices["B"]
    units = np.array([1e-6, 1, 1e6])
    Q = A @ A.T * units * units[:, None]
    C = Plant.from_lq(A, B, Q, 1).C
    assert np.allclose(C.T @ C, Q, rtol=1e-10, atol=0)
    for round_off in (-1e-15, 0):
        C = Plant.from_lq(A, B, np.eye(3) * (1 + round_off) - 1 / 3, 1).C
        assert np.abs(C @ np.ones(3)).max() < 1e-14


@pytest.mark.parametrize(
    ("Q", "message"),
    [([1, -1e-6], "eigenvalue -1e-06"), ([[1, 2], [2, 1]], "semidef"), ([[1, 1], [0, 1]], "symm")],
)
def test_from_lq_mistakes(Q, message):
    with pytest.raises(ValueError, match=message):
        Plant.from_lq(np.eye(2), [0, 1], Q, 1)


@pytest.mark.parametrize("size", [2, 6, 60])
def test_a_weight_is_judged_at_its_own_precision(size):
    A, B = -np.eye(size), np.ones(size)
    for seed in range(50):
        c = np.random.default_rng(seed).normal(size=(1, size)).astype("f4")
        C = Plant.from_lq(A, B, c.T @ c, 1).C
        assert np.allclose(C.T @ C, c.T @ c, atol=1e-5) and np.linalg.matrix_rank(C) == 1
    with pytest.raises(ValueError, match="semidefinite"):
        Plant.from_lq(A, B, c.T @ c - np.float32(0.01) * np.eye(size, dtype="f4"), 1)


def test_sizes_are_judged_before_any_eigenvalue_problem(monkeypatch):
    for name in ("eigh", "eigvalsh", "svd"):
        monkeypatch.setattr(np.linalg, name, lambda *_: pytest.fail("work began"))

    def ones(*shape):
        return np.broadcast_to(1.0, shape)

    for build in (
        lambda: Plant.from_matrices(ones(5200, 5200), ones(5200), ones(5200), ones(5200)),
        lambda: Plant.from_matrices(1, ones(1, 10**5), 1, ones(10**5, 1)),
        lambda: Plant.from_matrices(1, ones(1, 10**5), 1, 1, Cy=ones(10**5, 1)),
        lambda: Plant.from_lq(1, ones(1, 10**5), 1, 1),
    ):
        with pytest.raises(ValueError, match="beyond the limit"):
            build()
    assert Plant.from_lq(ones(2001, 2001), ones(2001), 4 * np.eye(2001), 1).C[5, 5] == 2


def test_a_mapping_weights_the_performance_outputs(labelled):
    weights = {"x": 10, "f": [0.1, 0.2], "wind": 3}
    plant = Plant.from_signals(labelled, controls="f", performance=weights)
    assert plant.performance_labels == ("x[0]", "x[1]", "f[0]", "f[1]", "wind")
    expected = np.diag([10, 10, 0.1, 0.2, 3])
    np.testing.assert_array_equal(np.hstack([plant.C, plant.D, plant.H]), expected)
    for bad, message in ([1, 2, 3], "a list of 2"), (control.tf(1, [1, 1]), "interconnect"):
        with pytest.raises((ValueError, TypeError), match=message):
            Plant.from_signals(labelled, controls="f", performance={"x": bad})


@pytest.mark.parametrize("value", [{"wind": 2}, {"wind"}, b"\1"])
def test_nothing_is_taken_for_a_list_by_accident(labelled, value):
    for role in ("controls", "disturbances", "measurements"):
        with pytest.raises(TypeError, match=f"{role} must be a list"):
            Plant.from_signals(labelled, **{"controls": "f", role: value})
        with pytest.raises(TypeError, match=f"{role} must be a list"):
            Plant.from_matrices(1, 1, 1, 1, **{role: value})
    with pytest.raises(ValueError, match="outputs must be"):
        Plant.from_matrices(1, 1, 1, 1).closed_loop(-2, outputs={"z": 2})


def test_states_may_have_dots_in_their_names():
    states = ["cart.v", "cart_v"]
    sys = control.ss(-np.eye(2), np.eye(2), [[1, 1]], 0, states=states)
    plant = Plant.from_signals(sys, controls=1, performance="cart.v")
    loop = plant.closed_loop([0, -1], outputs="x")
    assert plant.sys.state_labels == loop.state_labels == states
    assert list(plant.measurement_labels) == loop.output_labels == ["x_cart_v", "cart_v"]
    assert plant.performance_labels == ("cart_v",) and plant.C.tolist() == [[1, 0]]
    assert copy.copy(plant).measurement_labels == plant.measurement_labels


def test_html_escapes_labels():
    page = Plant.from_matrices(1, 1, 1, 1, states="<script>", name="a&b")._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;" in page and "a&amp;b" in page


def test_a_sampled_plant_keeps_its_labels():
    plant = Plant.from_matrices(-2, 3, 1, 1, controls="valve", states="level", name="tank")
    held, tustin = plant.sample(0.5), plant.sample(0.5, "tustin")
    assert held.A.item() == pytest.approx(np.exp(-1)) and held.is_state_feedback
    assert held.B.item() == pytest.approx(1.5 * (1 - np.exp(-1)))
    assert tustin.Dyu.item() == pytest.approx(3 / (4 + 2))  # the response at s = 2/dt
    assert (held.dt, held.name, held.control_labels) == (0.5, "tank", ("valve",))
    with pytest.raises(ValueError, match="already"):
        held.sample(0.1)


@pytest.mark.parametrize("suffix", [".shinf", ".mat"])
def test_a_name_keeps_its_dot_except_in_python_control(suffix, tmp_path):
    plants = [Plant.from_lq(-mass, 1, 1, 1, name=f"M{mass}") for mass in (0.5, 1.5)]
    evaluate(plants, -1).save(path := tmp_path / f"M0.5{suffix}")
    result = load(path)
    assert list(result.cases) == ["M0.5", "M1.5"] and result.plant.sample(0.1).name == "M0.5"
    assert (result.plant.sys.name, result.closed_loop().name) == ("M0_5", "M0_5_closed_loop")
    assert result.controller().name == "M0_5_controller"
