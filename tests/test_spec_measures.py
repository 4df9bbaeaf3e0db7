"""The value of each specification is that of the true loop, by closed forms and by other tools."""

import math
from unittest.mock import patch

import control
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from spec_cases import random_loop
from spec_judge import Loop

import sparsehinf as sh
from sparsehinf import specs
from sparsehinf._numerics.true_loop import TrueLoop

s = control.tf("s")
INTEGRATOR = sh.Plant.from_loop(1 / s)


def rows(plant, controller, spec, **cases):
    return sh.evaluate(plant, controller, subject_to=spec, **{"gain_tolerance": 0} | cases).specs


def value(*arguments, **cases):
    (row,) = rows(*arguments, **cases)
    return row.value


def open_loop(G):
    """Return a plant whose response from d to z is G's under a gain of 0."""
    G = control.ss(G)
    return sh.Plant.from_matrices(G.A, 0 * G.B, G.B, G.C, 0, G.D, Cy=G.C, dt=G.dt)


@pytest.mark.parametrize("seed", range(8))
def test_every_kind_agrees_with_other_tools(seed):
    plant, K = random_loop(seed, direct=seed >= 4, size=1 + seed // 2 % 3)
    every = [
        specs.gain(["r", "d"], "y", at_most=(s + 0.1) / (s + 2)),
        specs.gain("d", "u", at_most=3 / s, band=(0.2, 5)),
        specs.gain(0, at_most=(s - 1) / (s**2 - s + 4) * (s + 3)),
        specs.tracking("r", "y", response_time=3, steady_error=0.5),
        specs.poles(decay=0.1, damping=0.2, max_frequency=50),
        specs.poles(decay=1, of="controller"),
        specs.step("r", "y", final=0.02, overshoot=0.5, peak=2),
        specs.step("d", final=0, settling_time=1.234, tolerance=0.1),
        *(specs.margins(gain_db=3, phase_deg=10, at=at) for at in ("controls", "measurements")),
    ]
    if seed < 4 or plant.dt:
        every += [specs.h2("d"), specs.impulse("d", peak=2, settling_time=0.77, tolerance=0.1)]
    if plant.ncon == 1:
        every.append(specs.margins(phase_deg=20, at="both"))
    judge = Loop(plant, K)
    for spec in every:
        ours, theirs = max(row.ratio for row in rows(plant, K, spec)), judge.ratio(spec)
        ours = 1 / (2 - ours) if spec.kind == "poles" and ours > 1 else ours
        assert theirs * (1 - 1e-6) <= ours <= theirs * (1 + 2e-3), spec


def test_margins_of_several_loops_do_not_depend_on_the_units_of_the_controls():
    plant, K = random_loop(2, size=3)
    units, spec = np.diag([1e-4, 1, 1e4]), specs.margins(phase_deg=30)
    G = plant.sys[:3, -3:]
    other = sh.Plant.from_loop(G * units)
    assert value(other, np.linalg.inv(units) * K, spec) == pytest.approx(
        value(plant, K, spec), 1e-4
    )


@pytest.mark.parametrize("zeta", [0.003, 0.2, 0.9])
@pytest.mark.parametrize("w", [1e-3, 1, 1e4])
def test_a_second_order_loop(zeta, w):
    plant, root = sh.Plant.from_loop(w**2 / (s * (s + 2 * zeta * w))), math.sqrt(1 - zeta**2)
    (over,) = rows(plant, 1, specs.step("r", "y", overshoot=0.5))
    assert over.value == pytest.approx(math.exp(-math.pi * zeta / root), abs=1e-6)
    assert over.where == f"at {math.pi / root / w:.4g} s"
    peak = w * math.exp(-zeta * math.acos(zeta) / root)
    assert value(plant, 1, specs.impulse("r", "y")) == pytest.approx(peak, rel=1e-6)
    assert value(plant, 1, specs.h2("r", "y")) == pytest.approx(math.sqrt(w / 4 / zeta), rel=1e-9)
    found = [
        row.value for row in rows(plant, 1, specs.poles(decay=1, damping=0.5, max_frequency=2))
    ]
    assert found == pytest.approx([zeta * w, zeta, w])


def test_a_settling_time_is_the_last_crossing_of_the_band():
    (row,) = rows(INTEGRATOR, 2, specs.step("r", "y", settling_time=1.9))
    assert row.value == pytest.approx(math.log(50) / 2, rel=1e-3) and not row.met
    assert row.ratio == pytest.approx(50 * math.exp(-3.8), rel=1e-6)
    sampled = sh.Plant.from_loop(control.tf(1, [1, -1], 0.5))
    (row,) = rows(sampled, 0.5, specs.step("r", "y", settling_time=2.9))
    assert (row.value, row.met) == (3, False)
    (never,) = rows(sh.Plant.from_loop(1 / (s + 1)), 9, specs.step("r", "y", settling_time=99))
    assert (never.value, never.met) == (math.inf, False)


def test_an_overshoot_long_after_the_response_seems_settled_is_found():
    late = 0.3 * 1e-4 * s / (s + 1e-4) ** 2  # its step response is 0.3·x·exp(−x), x = t/10,000
    (row,) = rows(open_loop(control.ss(1e3 / (s + 1e3)) + late), 0, specs.step(overshoot=0.1))
    assert row.value == pytest.approx(0.3 / math.e, rel=1e-6) and row.where == "at 1e+04 s"


def test_a_response_that_rings_for_too_long_to_simulate_is_bounded():
    # Two modes beat, and reach their peak of 2 only after millions of cycles.
    modes = [
        control.ss([[-1e-10, w], [-w, -1e-10]], [[0], [1]], [[1, 0]], 0) for w in (1, 1 + 1e-7)
    ]
    (row,) = rows(open_loop(modes[0] - modes[1]), 0, specs.impulse(peak=1.9))
    assert 1.99 < row.value < 2.01 and not row.met and row.where == "in the end"


def test_a_loop_sampled_a_million_times_faster_than_it_moves():
    plant = open_loop(control.ss(1 / (s**2 + 0.4 * s + 1)).sample(1e-6))
    overshoot = math.exp(-math.pi * 0.2 / math.sqrt(0.96))
    assert value(plant, 0, specs.step(overshoot=0.5)) == pytest.approx(overshoot, rel=1e-6)


def test_a_discrete_impulse_is_that_of_python_control():
    plant, K = random_loop(1)
    response = control.impulse_response(plant.closed_loop(K), np.arange(300) * 0.1)
    assert value(plant, K, specs.impulse()) == pytest.approx(np.abs(response.outputs).max())


def test_a_narrow_peak_in_a_band_is_found():
    zeta, plant = 1e-6, open_loop(1e9 / (s + 1) * 1e-12 + 7.3**2 / (s**2 + 2e-6 * 7.3 * s + 7.3**2))
    (row,) = rows(plant, 0, specs.gain(band=(1, 100)))
    assert row.value == pytest.approx(1 / (2 * zeta), rel=1e-6) and row.where == "at 7.3 rad/s"
    edge = abs(1e-3 / (7j + 1) + 1 / (1 - (7 / 7.3) ** 2))
    assert value(plant, 0, specs.gain(band=(0, 7))) == pytest.approx(edge, rel=1e-6)


def test_a_limit_that_vanishes_at_one_end_needs_a_response_that_does():
    lag, limit = sh.Plant.from_loop(1 / (s + 1)), specs.gain("r", "e", at_most=s / (s + 2))
    assert value(lag, 1 + 1 / s, limit) == pytest.approx(2) and value(lag, 1e6, limit) == math.inf
    rolling = specs.gain("n", "u", at_most=1e9 / s)
    assert value(lag, 1, rolling) == math.inf and value(lag, 1 / (s + 1), rolling) == pytest.approx(
        1e-9, 0.7
    )


def test_tracking_takes_the_output_or_the_error():
    each = (value(INTEGRATOR, 2, specs.tracking("r", z, response_time=2)) for z in "ye")
    w = np.geomspace(1e-3, 1e3, 10**5) * 1j
    assert [*each] == pytest.approx(
        [np.abs(w / (w + 2) * (w / 2 + 1) / (w + 0.001)).max()] * 2, 1e-4
    )


def test_tracking_knows_the_error_where_the_reference_also_drives_a_weight():
    A, C, H = [[0, 0], [-1, -1]], [[-1, 0], [0, 1]], [[1], [0]]
    weighted = sh.Plant.from_matrices(A, [1, 0], [0, 1], C, H=H, Cy=C[0], Dyd=1)
    spec = specs.tracking(0, 0, response_time=2)
    assert value(weighted, 2, spec) == pytest.approx(
        value(INTEGRATOR, 2, specs.tracking("r", "y", response_time=2))
    )


def late_step(t, k, delay):
    """Return y of dy = k·(1 − y) of ``delay`` seconds before, by the method of steps."""
    count = int(t / delay)
    return -sum((-k * (t - j * delay)) ** j / math.factorial(j) for j in range(1, count + 1))


def test_responses_under_a_true_delay():
    k, cases = 1.0, {"delay": 1.0}
    top = minimize_scalar(lambda t: -late_step(t, k, 1), bounds=(2.2, 4), options={"xatol": 1e-9})
    overshoot, settling = rows(
        INTEGRATOR, k, specs.step("r", "y", overshoot=0.1, settling_time=5), **cases
    )
    assert overshoot.value == pytest.approx(-top.fun - 1, abs=1e-7)
    assert abs(late_step(settling.value, k, 1) - 1) == pytest.approx(0.02, rel=1e-3)
    # u jumps to k, where Padé's models ring, and the impulse response of y is the same signal.
    assert value(INTEGRATOR, k, specs.step("r", "u"), **cases) == pytest.approx(k, abs=1e-7)
    assert value(INTEGRATOR, k, specs.impulse("r", "y"), **cases) == pytest.approx(k, abs=1e-6)
    variance = (1 + math.sin(k)) / (2 * k * math.cos(k))
    assert value(INTEGRATOR, k, specs.h2("d", "y"), **cases) ** 2 == pytest.approx(
        variance, rel=1e-6
    )
    root = brentq(lambda w: w / math.tan(w) + math.log(k * math.sin(w) / w), 0.5, 1.5)
    decay = value(INTEGRATOR, k, specs.poles(decay=0.3), **cases)
    assert decay == pytest.approx(root / math.tan(root), rel=1e-6)


@pytest.mark.slow
def test_a_fast_filter_and_unequal_delays():
    plant, K = random_loop(2)
    K, delay = 0.3 * K + 0.002 * control.ss(s / (s / 300 + 1)) * np.eye(2), [[0.1, 0.25]] * 2
    judge = Loop(plant, K, delay=delay, pade=10)
    for spec in (
        specs.step("d", "y", final=0, settling_time=0.9, tolerance=0.1),
        specs.impulse("d", "y"),
        specs.h2("d", "y"),
        specs.gain("n", "u", band=(10, 2000)),
        specs.margins(phase_deg=30),
    ):
        (row,), theirs = rows(plant, K, spec, delay=delay), judge.ratio(spec)
        assert row.ratio == pytest.approx(theirs, rel=3e-3), spec


def test_an_infinite_value_names_its_direct_term():
    for spec in specs.h2("n", "u"), specs.impulse("n", "u"):
        (row,) = rows(INTEGRATOR, 1, spec)
        assert (row.value, row.where) == (math.inf, "by the direct term from n to u")


def test_an_unstable_loop_misses_every_limit():
    limits = [specs.margins(gain_db=1), specs.h2("d", "y", at_most=9), specs.poles(damping=0.1)]
    result = sh.evaluate(INTEGRATOR, -1, subject_to=[*limits, specs.step("r", "y", peak=9)])
    assert [row.met for row in result.specs] == [False] * 4 and len(result.verify().failed) == 5


def test_a_weight_is_no_part_of_the_feedback():
    weighted = sh.Plant.from_matrices([[0, 0], [1, -0.01]], [1, 0], [1, 0], [0, 1], Cy=[1, 0])
    found = [value(weighted, -2, specs.poles(decay=1, of=of)) for of in ("loop", "feedback")]
    assert found == pytest.approx([0.01, 2])


def test_the_worst_case_and_the_worst_error_are_reported():
    plants = [sh.Plant.from_loop(control.tf(b, [1, 0], name=f"b{b}")) for b in (4, 1)]
    plants.append(sh.Plant.from_loop(0.1 / s))
    (row,) = rows(plants, 2, specs.poles(decay=1.9, on=[0, 1]), gain_tolerance=0.1)
    assert (row.value, row.worst) == pytest.approx((2, 1.8)) and row.where == "at -2 in 'b1'"
    assert row.met is False
    result = sh.evaluate(plants[1], 2, subject_to=specs.poles(decay=1.9), gain_tolerance=0.1)
    assert result.verify().failed == ("worst decay rate",)


def test_under_a_delay_the_poles_beyond_a_decay_rate_are_counted():
    with patch.object(TrueLoop, "slowest_pole", -0.4 + 1j):  # it lies at −0.318
        (row,) = rows(INTEGRATOR, 1, specs.poles(decay=0.35), delay=1)
    assert row.met is False
