"""What the summary, the margins and the plots show of specifications and dynamic controllers."""

import math

import control
import numpy as np
import pytest
from test_specs import EVERY_KIND, SERVO

import sparsehinf as sh
from sparsehinf import specs
from sparsehinf._numerics.system import Loop
from sparsehinf._numerics.zeros import transmission_zeros

s = control.tf("s")


def words(thing):
    return " ".join(str(thing).split())


def is_shaded(axes, x, y):
    return any(
        path.contains_point((x, y)) for each in axes.collections for path in each.get_paths()
    )


def test_the_table_marks_what_binds_and_what_is_missed():
    limits = [specs.poles(damping=0.499), specs.poles(decay=0.1), specs.h2("r", "y", at_most=0.7)]
    result = sh.evaluate(SERVO, 1, subject_to=limits, gain_tolerance=0)
    assert "damping >= 0.499 0.5 binding at -0.5 +/- 0.866j" in words(result)
    assert "decay rate >= 0.1 0.5 met" in words(result) and "0.70711 MISSED" in words(result)
    assert "MISSED" in result._repr_html_() and "misses a limit" in repr(result)
    assert [check.passed for check in result.verify().checks[2:5]] == [True, True, False]


def test_a_dynamic_controller_shows_what_no_realisation_changes():
    K = control.ss(4 * (s + 0.5) * (s + 3) / ((s**2 + 2 * s + 5) * (s / 10 + 1)))
    for own in K, control.similarity_transform(K, np.diag([1e3, 1, 1e-2])):
        text = words(sh.evaluate(sh.Plant.from_loop(1 / (s + 1)), own))
        assert "its poles -1 +/- 2j, -10 its zeros -0.5, -3" in text
        assert f"peak gain {sh.hinf_norm(K):.4g} at 2." in text
    pid = 2 + 0.1 / s + 3 * s / (0.1 * s + 1)
    assert "peak gain 32 at high frequency" in words(sh.evaluate(SERVO, pid))


def test_zeros_of_a_system_that_is_not_square():
    one = control.ss((s + 2) / (s + 1))
    tall = control.ss(-np.diag([3.0, 4]), [[1], [1]], np.eye(2), 0) * one
    assert transmission_zeros(Loop(tall.A, tall.B, tall.C, tall.D)) == pytest.approx([-2])


def test_the_summary_names_the_plant_that_is_nearest_its_own_bound():
    plants = [
        sh.Plant.from_matrices(1, 1, G, 1, name=name) for G, name in ((9, "big"), (1, "small"))
    ]
    result = sh.BoundedGamma(plants, [100, 0.5]).solve()
    assert "worst case 'big'" in words(result) and "nearest its bound 'small'" in words(result)
    axes = result.plot_cases().axes[0, 0]
    axes.figure.canvas.draw()
    for text, bound in zip(axes.texts, (100, 0.5), strict=True):
        box = text.get_window_extent().transformed(axes.transData.inverted())
        assert not box.x0 < bound < box.x1


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("G", [2 / (s + 1) ** 3, 3 * (s + 1) / (s * (s - 1) * (s / 20 + 1))])
def test_classical_margins_are_those_of_python_control(G, dt):
    G = G.sample(dt) if dt else G
    (margin,) = sh.evaluate(sh.Plant.from_loop(G), 1).margins()
    data = control.FrequencyResponseData(control.ss(G), np.geomspace(0.05, 30, 3000))
    gain, phase, at_gain, at_phase = control.margin(data)
    assert (margin.gain_margin, margin.phase_crossover) == pytest.approx((gain, at_gain), rel=1e-4)
    assert (margin.phase_margin, margin.gain_crossover) == pytest.approx(
        (phase, at_phase), rel=1e-4
    )


def test_classical_margins_at_zero_frequency_under_a_delay_and_without_a_crossover():
    (unstable,) = sh.evaluate(sh.Plant.from_matrices(1, 1, 1, 1), -3).margins()
    assert (unstable.gain_margin, unstable.phase_crossover) == pytest.approx((1 / 3, 0))
    (late,) = margins = sh.evaluate(sh.Plant.from_loop(1 / s), 0.01, delay=1).margins()
    assert (late.gain_margin, late.phase_crossover) == pytest.approx((50 * math.pi, math.pi / 2))
    assert "43.9 at 1.57 89.4 at 0.01" in words(margins)
    (mild,) = sh.evaluate(sh.Plant.from_loop(1 / (s + 1)), 0.5).margins()
    assert mild.gain_margin == mild.phase_margin == math.inf and math.isnan(mild.gain_crossover)


def test_each_specification_is_drawn_with_its_forbidden_region():
    plot = sh.evaluate(SERVO, 1, subject_to=EVERY_KIND).plot_specs()
    gain, _, h2, poles, margin, step, impulse = plot.axes.flat
    assert is_shaded(gain, 10, 20) and not is_shaded(gain, 10, 5)
    assert is_shaded(poles, -0.02, 0.8) and not is_shaded(poles, -0.3, 0.8)
    assert is_shaded(step, 35, 1.1) and not is_shaded(step, 20, 1.1) and is_shaded(step, 1, 1.55)
    assert is_shaded(impulse, 1, -3.2) and not is_shaded(impulse, 1, -2.8)
    assert h2.patches[0].get_width() == pytest.approx(math.sqrt(0.5))
    w, sizes = margin.lines[0].get_data()
    np.testing.assert_allclose(sizes, np.abs(control.feedback(1, 1 / (s * (s + 1)))(1j * w) - 0.5))


@pytest.mark.parametrize("dt", [0, 0.2])
def test_poles_steps_and_sensitivities_are_the_loops(dt):
    G = (1 / (s * (s + 1))).sample(dt) if dt else 1 / (s * (s + 1))
    result, T = sh.evaluate(sh.Plant.from_loop(G), 1), control.feedback(G)
    x, y = result.plot_poles().lines[0, 0][0].get_data()
    np.testing.assert_allclose(np.sort_complex(x + 1j * y), np.sort_complex(T.poles()))
    t, y = result.plot_step("r", "y", duration=8).lines[0, 0][0].get_data()
    times = np.linspace(0, 8, 41)
    np.testing.assert_allclose(
        np.interp(times, t, y), control.step_response(T, times).outputs, atol=2e-3
    )
    assert result.plot_step().axes.shape == (3, 1)
    for line, system in zip(result.plot_sensitivity().lines[0, 0], (1 - T, T), strict=True):
        w, sizes = line.get_data()
        np.testing.assert_allclose(sizes, system.frequency_response(w).magnitude, 1e-6, 1e-9)
