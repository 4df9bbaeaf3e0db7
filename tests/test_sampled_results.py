"""A controller as a computer runs it, against closed forms and a simulation at fine steps."""

import math

import control
import numpy as np
import pytest
from block_cases import s, weighted

import sparsehinf as sh
from sparsehinf import specs

LOOP, PID = sh.Plant.from_loop(1 / (s + 1) ** 3), 2 + 0.8 / s + 1.2 * s / (0.2 * s + 1)
FINE = 200


def simulated(plant, K, d, delay=0.0):
    """Return z at fine steps, under a d with a row for each period."""
    P, nd, nz = control.c2d(plant.sys, K.dt / FINE), plant.ndist, plant.nperf
    x, xk, u, z = np.zeros(P.nstates), np.zeros(K.nstates), np.zeros(plant.ncon), []
    y = [np.zeros(plant.nmeas)] * round(delay / P.dt)
    for k in range(len(d) * FINE):
        y.append(P.C[nz:] @ x + P.D[nz:, :nd] @ d[k // FINE])
        if k % FINE == 0:
            u, xk = K.C @ xk + K.D @ y[k], K.A @ xk + K.B @ y[k]
        inputs = np.r_[d[k // FINE], u]
        z.append(P.C[:nz] @ x + P.D[:nz] @ inputs)
        x = P.A @ x + P.B @ inputs
    return np.array(z)


@pytest.mark.parametrize("delay", [0, 0.15, 0.65])
def test_the_step_response_is_that_between_the_samples(delay):
    limit = specs.step("r", "y", overshoot=0.9, settling_time=30, tolerance=0.05)
    result = sh.evaluate(LOOP, 0.7 * PID, subject_to=limit, delay=delay, gain_tolerance=0).sample(
        0.5
    )
    y = simulated(LOOP, result.controller(), np.tile([1.0, 0, 0], (70, 1)), delay)[:, 0]
    assert result.specs[0].value == pytest.approx(y.max() - 1, abs=1e-5)
    assert y.max() > y[::FINE].max() + 2e-5
    assert result.specs[1].value == pytest.approx(
        np.flatnonzero(abs(y - 1) > 0.05)[-1] / 400, abs=0.02
    )


def test_gamma_is_the_energy_gain_of_the_worst_held_disturbance():
    # The mode is at the sampling frequency, so the samples alone would not show it.
    A = [[-1, 0, 0], [0, -0.5, 4 * math.pi], [0, -4 * math.pi, -0.5]]
    plant = sh.Plant.from_matrices(A, [1, 0, 30], [1, 0, 0], [0, 1, 0], Cy=[1, 0, 0])
    result = sh.evaluate(plant, -1, gain_tolerance=0).sample(0.5)
    worst = result.worst_case()
    d = np.outer(np.exp(0.5j * worst.frequency * np.arange(120)), worst.direction)
    z = sum(simulated(plant, result.controller(), part)[-8000:] ** 2 for part in (d.real, d.imag))
    assert math.sqrt(z.mean()) == pytest.approx(result.gamma, rel=1e-3) and result.verify()


def test_the_h2_norm_is_that_of_held_noise():
    result = sh.evaluate(LOOP, PID, subject_to=specs.h2("d", "y"), gain_tolerance=0)
    sampled = result.sample(0.4)
    y = simulated(LOOP, sampled.controller(), np.outer(np.eye(100)[0], [0, 1 / 0.4, 0]))[:, 0]
    assert sampled.specs[0].value == pytest.approx(math.sqrt(y @ y * 0.4 / FINE), rel=1e-4)
    assert result.sample(1e-3).specs[0].value == pytest.approx(result.specs[0].value, rel=1e-3)


def with_fast_weight(height):
    """The weight on u rises to this height, far beyond any Nyquist frequency here."""
    W1, W2 = (0.5 * s + 0.3) / (s + 0.003), (1e-5 * height * s + 0.01) / (1e-5 * s + 1)
    P, one = weighted(1 / (s + 1) ** 3, W1, 1).sys, control.ss([], [], [], 1)
    return sh.Plant(control.append(one, control.ss(W2), one) * P, ncon=1, nmeas=1)


@pytest.mark.parametrize("method", ["tustin", "zoh", "backward_diff"])
def test_a_short_period_gives_the_continuous_gamma_under_a_fast_weight(method):
    result = sh.evaluate(with_fast_weight(0.07), PID, gain_tolerance=0)
    sampled = result.sample(0.002, method)
    assert sampled.gamma == pytest.approx(result.gamma, rel=0.01)
    assert sampled.controller()(1j) == pytest.approx(control.c2d(PID, 0.002, method)(1j))
    assert "Nyquist" not in sampled.message


def test_a_peak_beyond_the_nyquist_frequency_is_not_lost_silently():
    result = sh.evaluate(with_fast_weight(1), PID, gain_tolerance=0)
    assert "beyond the Nyquist frequency" in result.sample(0.002).message


def test_margins_are_those_of_the_discrete_loop():
    limit = specs.margins(gain_db=3)
    sampled = sh.evaluate(LOOP, PID, subject_to=limit, gain_tolerance=0).sample(0.3)
    L = control.c2d(1 / (s + 1) ** 3, 0.3) * control.c2d(PID, 0.3, "tustin")
    values = L(np.exp(1j * np.linspace(1e-3, math.pi, 20000)))
    assert sampled.specs[0].value == pytest.approx(1 / abs(1 / (1 + values) - 0.5).max(), rel=1e-4)


def test_the_longest_period_has_its_closed_form():
    # x⁺ = (1 − 3 dt) x is stable below dt = 2/3, and its decay rate falls below 1 at 0.5304.
    plant = sh.Plant.from_matrices(0, 1, 1, 1)
    free, limited = (sh.evaluate(plant, -3, subject_to=own) for own in ([], specs.poles(decay=1)))
    assert 0.66 < free.longest_period() < 2 / 3 and 0.525 < limited.longest_period() < 0.5305
    assert free.sample(0.67).status == "unstable" and "Sample faster" in free.sample(0.67).message
    assert "misses decay rate" in limited.sample(0.6).message and not limited.sample(0.6).verify()
    assert free.sample(free.longest_period(loss=0.1)).gamma == pytest.approx(1.09 / 3, rel=0.02)
    assert "longest period  0.66" in str(free.summary(sampling=True)) and free.summary() == str(
        free
    )
    # With errors of 20%, the gain may be 3.6.
    assert 0.55 < sh.evaluate(plant, -3, gain_tolerance=0.2).longest_period() < 2 / 3.6
    assert sh.evaluate(sh.Plant.from_matrices(-1, 1, 1, 1), -0.5).longest_period() == math.inf
    assert sh.evaluate(plant, 3).longest_period() == 0


def test_a_bound_that_sampling_puts_out_of_reach_is_missed_and_no_error():
    result = sh.BoundedGamma(sh.Plant.from_matrices(1, 1, 1, 1), 0.1).solve().sample(1.5)
    assert result.lower_bound > 0.1 and "gamma_bound" in result.verify().failed


@pytest.mark.parametrize("name", ["a.shinf", "a.mat"])
def test_a_sampled_result_is_saved_and_drawn(tmp_path, name):
    limits = [specs.step("r", "y", overshoot=0.5), specs.tracking("r", "y", response_time=9)]
    result = sh.evaluate(LOOP, PID, subject_to=limits, delay=0.13, gain_tolerance=0).sample(0.1)
    result.save(tmp_path / name)
    loaded = sh.load(tmp_path / name)
    assert str(loaded) == str(result) and loaded.verify() and "delay         0.13 s" in str(loaded)
    assert loaded.closed_loop().output_labels == ["y", "e", "u"]
    assert len(loaded.plot_specs().axes.flat) == 2


def test_unequal_delays_on_one_measurement_are_rounded_up_openly():
    plant = sh.Plant.from_matrices(-1, [[1, 1]], 1, 1)
    result, whole = (
        sh.evaluate(plant, [-1, -1], delay=[[0], [d]]).sample(0.1) for d in (0.15, 0.2)
    )
    assert result.gamma == whole.gamma and "rounded up" in result.message
    assert "rounded" not in whole.message


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.sample(0), "dt must be positive"),
        (lambda r: r.sample(0.1, "matched"), "Unknown method"),
        (lambda r: r.longest_period("matched"), "Unknown method"),
        (lambda r: r.sample(0.1).sample(0.1), "in discrete time already"),
        (lambda r: r.sample(0.1).longest_period(), "in discrete time already"),
        (lambda r: r.sample(2), "Lower the band, or sample faster"),
    ],
)
def test_what_cannot_be_sampled_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(sh.evaluate(LOOP, PID, subject_to=specs.gain("n", "y", band=(5, 9)), gain_tolerance=0))
