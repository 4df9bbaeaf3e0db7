"""`Plant.minimal` on plants whose hidden modes are known by construction."""

import re

import control
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import sparsehinf as sh
from sparsehinf import Plant


def cycle(count):
    after = np.roll(np.eye(count), 1, axis=1)
    return after + after.T


def ring(count=8, digits=16):
    eye, zero = np.eye(count), np.zeros((count, count))
    C, D = np.vstack([np.round(eye - 1 / count, digits), zero]), np.vstack([zero, eye])
    return Plant.from_matrices(zero, eye, eye, C, D, Cy=np.roll(eye, 1, axis=1) - eye)


def formation(order, dimensions=1):
    A, B = (np.kron(M, np.eye(dimensions)) for M in (np.eye(order, k=1), np.eye(order)[:, -1:]))
    return Plant.from_graph(cycle(5), (A, B), relative=True)


def grid(error=0.0, extra=None):
    """Four machines whose speeds alone are seen. The `error` spoils one line's balance."""
    lines = cycle(4) * np.add.outer(range(1, 5), range(1, 5))
    stiffness = np.diag(lines.sum(1)) - lines - error * np.diag([1, 0, 0, 0])
    A = np.block([[0 * lines, 377 * np.eye(4)], [-stiffness / 100, -np.diag([0.3, 0.2, 0.4, 0.5])]])
    B, C = np.eye(8)[:, 4:], np.eye(8)[4:]
    if extra is not None:  # a mode with its own sensor
        A, B = scipy.linalg.block_diag(A, extra), np.vstack([B, [1, 0, 0, 0]])
        C = scipy.linalg.block_diag(C, 1)
    z, D = np.vstack([C, 0 * B.T]), np.vstack([0 * C @ B, np.eye(4)])
    return Plant.from_matrices(A, B, B, z, D, Cy=C)


def transformed(plant, T, speed=1.0):
    p, inverse = plant, np.linalg.inv(T)
    A, B, G = speed * T @ p.A @ inverse, speed * T @ p.B, speed * T @ p.G
    return Plant.from_matrices(A, B, G, p.C @ inverse, p.D, Cy=p.Cy @ inverse, dt=p.dt)


def in_odd_units(plant, speed=1.0):
    return transformed(
        plant, np.diag(10 ** np.random.default_rng(0).uniform(-5, 5, plant.nstates)), speed
    )


def rotated(plant):
    square = np.random.default_rng(0).normal(size=plant.A.shape)
    return transformed(plant, np.linalg.qr(square)[0])


def assert_same_response(found, plant, frequencies, share):
    for frequency in frequencies:
        point = np.exp(1j * frequency * plant.dt) if plant.dt else 1j * frequency
        expected = plant.sys(point)
        assert_allclose(found.sys(point), expected, atol=share * np.abs(expected).max())


def test_the_ring_is_refused_with_the_remedy_and_then_designed(capsys):
    plant, pattern = ring(), np.eye(8) + np.roll(np.eye(8), -1, axis=1)
    with pytest.raises(sh.InfeasibleError, match=r"plant\.minimal\(\)") as error:
        sh.Structured(plant, pattern, max_gain=5).solve()
    assert "Add a" not in str(error.value)
    result = sh.Structured(plant.minimal(), pattern, max_gain=5).solve()
    assert "1 mode that neither z nor y sees, at 0.\nDropped x[0]" in capsys.readouterr().out
    # On the whole ring, the loop has the mode at 0 and no other that fails to decay.
    loop = control.ss(result.K @ plant.Cy, np.eye(8), plant.C + plant.D @ result.K @ plant.Cy, 0)
    assert np.sort(loop.poles().real)[-2] < -0.1
    highest = max(np.linalg.norm(loop(1j * w), 2) for w in np.geomspace(1e-4, 1e3, 500))
    assert highest == pytest.approx(result.gamma, rel=1e-4) and result.gamma <= 1.057


CASES = {
    "ring": (ring, 1),
    "formation": (lambda: formation(2), 2),
    "formation in the plane": (lambda: formation(2, 2), 4),
    "triple integrators": (lambda: formation(3), 3),
    "grid": (grid, 1),
    "grid beside a seen integrator": (lambda: grid(extra=0), 1),
    "oscillators": (
        lambda: Plant.from_graph(cycle(6), ([[0, 1], [-4, 0.1]], [0, 1]), [1, 1], relative=True),
        2,
    ),
    "leader and followers": (
        lambda: Plant.from_graph(np.eye(6, k=-1), (np.eye(2, k=1), [0, 1]), [1, 2], relative=True),
        2,
    ),
    "nothing hidden": (lambda: sh.examples.mass_spring(3), 0),
}
FORMS = {
    "plain": lambda plant: plant,
    "sampled": lambda plant: plant.sample(0.05),
    "sampled fast": lambda plant: plant.sample(1e-4),
    "odd units": in_odd_units,
    "rotated": rotated,
}


@pytest.mark.parametrize("tol", [0, 1e-4])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", CASES)
def test_just_the_hidden_modes_go(case, form, tol):
    build, hidden = CASES[case]
    plant = FORMS[form](build())
    found = plant.minimal(tol)
    assert found.nstates == plant.nstates - hidden and found.dt == plant.dt
    assert_same_response(found, plant, [0.03, 0.7, 13], 1e-7)
    assert found.sys.input_labels == plant.sys.input_labels
    assert found.sys.output_labels == plant.sys.output_labels


def test_a_long_chain_with_one_sensor():
    chain = sh.examples.mass_spring(60)
    A = chain.A.copy()
    A[60, 0] = A[-1, 59] = -1  # free of the walls, and seen only by the stretch of one spring
    C = np.eye(120)[0] - np.eye(120)[1]
    plant = Plant.from_matrices(A, chain.B, chain.G, C, Cy=C)
    assert plant.minimal().nstates == 118


@pytest.mark.slow
def test_a_thousand_states_with_slow_modes_beside_the_hidden_ones():
    plant = Plant.from_graph(cycle(500), (np.eye(2, k=1), [0, 1]), [1, 0], relative=True)
    assert plant.minimal().nstates == 998


def test_states_become_relative_and_the_network_stays(capsys):
    plant = formation(2)
    found = plant.minimal(verbose=False)
    assert found.state_labels == plant.state_labels[2:] and not capsys.readouterr().out
    assert_array_equal(found.A != 0, np.kron(np.eye(4), [[0, 1], [0, 0]]))
    assert_allclose(found.B[1::2], np.eye(5)[1:] - np.eye(5)[0])
    pattern = sh.patterns.block_diagonal(found)
    assert_array_equal(pattern, sh.patterns.block_diagonal(plant))
    assert sh.Structured(found, pattern, max_gain=5).solve(restarts=0).verify()


@pytest.mark.parametrize("extra", [None, 0, -2e-5])
@pytest.mark.parametrize("form", FORMS)
def test_a_tolerance_removes_a_rounded_reference_angle(form, extra, capsys):
    plant = FORMS[form](grid(5e-6, extra))
    assert plant.minimal().nstates == plant.minimal(1e-6).nstates == plant.nstates
    assert capsys.readouterr().out.count("Removed nothing") == 2
    found = plant.minimal(tol=1e-4)
    assert found.nstates == plant.nstates - 1
    assert "Above 0.01 rad/s, the response changes" in capsys.readouterr().out
    assert_same_response(found, plant, [0.1, 1, 10], 1e-3)


def test_tol_is_a_rate():
    assert in_odd_units(grid(5e-6), speed=1e4).minimal(tol=1).nstates == 7


@pytest.mark.parametrize("tol", [1e-2, 1, 1e3])
def test_a_careless_tolerance_takes_no_real_mode(tol):
    plant = grid(5e-6)
    # Exciters, which the speeds see only faintly.
    A = np.block([[plant.A, 1e-4 * plant.B], [plant.B.T, -np.diag([0.1, 0.15, 0.2, 0.25])]])
    B, C = np.vstack([plant.B, np.eye(4)]), np.eye(12)[4:8]
    assert Plant.from_matrices(A, B, B, C, Cy=C).minimal(tol).nstates == 11


@pytest.mark.parametrize("pole", [0, -1e-5, 1e-5])
@pytest.mark.parametrize("drive", [0, 1e-5, 1])
def test_a_slow_mode_that_is_plainly_seen_stays(pole, drive):
    plant = Plant.from_matrices(np.diag([-1, pole]), [1, drive], [1, drive], [1, 1], Cy=[1, 1])
    assert plant.minimal(tol=1e-4).nstates == 2


@pytest.mark.parametrize("plant", [grid(5e-6), grid(5e-6).sample(0.02), ring(3, digits=6)])
@pytest.mark.slow
def test_the_error_names_a_call_that_works(plant):
    with pytest.raises(sh.SynthesisError, match="beyond rounding") as error:
        sh.Structured(plant, max_gain=5).solve(restarts=0)
    tol = float(re.search(r"minimal\(tol=(.+?)\)", str(error.value))[1])
    assert sh.Structured(plant.minimal(tol), max_gain=5).solve(restarts=0).verify()


def test_a_mode_that_z_sees_needs_a_sensor():
    plant = Plant.from_matrices(np.zeros((2, 2)), np.eye(2), np.eye(2), np.eye(2), Cy=[1, -1])
    assert plant.minimal(tol=1e-4).nstates == 2
    with pytest.raises(sh.InfeasibleError, match="Add a measurement"):
        sh.Structured(plant).solve()


def test_slow_modes_of_a_stiff_plant_are_told_apart():
    A, B = np.diag([-1e6, -1e-5, -2e-5]), [1e6, 1e-5, 1e-5]
    assert Plant.from_matrices(A, B, B, [1, 1, 1], Cy=[1, 1, 1]).minimal().nstates == 3


def test_a_changed_response_is_refused(monkeypatch):
    monkeypatch.setattr("sparsehinf._plants.minimal.unseen", lambda A, *_: np.eye(len(A), 1))
    with pytest.raises(ValueError, match="would change the response"):
        ring().minimal()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="tol must not be negative"):
        ring().minimal(-1)
    with pytest.raises(ValueError, match="none would be left"):
        Plant.from_matrices(1, 1, 1, 0, 1, Cy=0).minimal()
