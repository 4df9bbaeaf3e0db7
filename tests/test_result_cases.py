"""What a result shows of dynamic controllers, several plants, failures and delays."""

import dataclasses
import math

import control
import numpy as np
import pytest
from result_cases import EXAMPLES, example, lag, lqr_gain, measured

import sparsehinf as sh
from sparsehinf._results import digits

LAG = sh.Plant.from_matrices(A=1, B=1, G=1, C=1)  # under K = -k, gamma is 1 / (k - 1)
s = control.tf("s")


def changed(result, **settings):
    return dataclasses.replace(result, settings=dict(result.settings) | settings)


def delayed(result):
    """The controller in series with python-control's model of its delay."""
    controller, delay = result.controller(), result.settings.get("delay", 0)
    if delay and result.plant.dt:
        samples = round(delay / result.plant.dt)
        return controller * control.tf(1, [1] + [0] * samples, result.plant.dt)
    return controller * control.tf(*control.pade(delay, result.settings.get("pade_order", 1)))


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_case_has_the_norm_of_python_controls_loop(name):
    result = example(name)
    assert result.verify()
    for case in result.cases.values():
        controller = delayed(case) if "delay" in case.settings else case.controller()
        assert control.linfnorm(case.plant.sys.lft(controller))[0] == pytest.approx(case.gamma)
        assert case.verify() and case.lower_bound <= case.gamma < case.certified_gamma
        assert len(case.P) == case.closed_loop().nstates
    assert max(case.gamma for case in result.cases.values()) == pytest.approx(result.gamma)
    floor = result.cases[result.lower_bound_case].lower_bound
    assert floor == pytest.approx(result.lower_bound, rel=1e-4)


def test_a_failure_zeroes_its_links_and_a_lone_case_is_the_result():
    result = example("failures")
    np.testing.assert_array_equal(result.cases["mass_spring without u[0]"].K, result.K * [[0], [1]])
    assert list(example("order").cases.values()) == [example("order")]
    with pytest.raises(KeyError, match="The cases are 'mass_spring'"):
        result.cases["other"]


def test_a_dynamic_controller_joins_the_plant_in_every_way():
    result = example("given")
    plant, controller, loop = result.plant.sys, result.controller(), result.closed_loop()
    assert controller.state_labels == loop.state_labels[-2:] == ["xk[0]", "xk[1]"]
    padded = control.ss([], [], [], [[0], [0], [1]]) * controller * np.array([[0, 0, 1]])
    for joined in plant.lft(controller), control.feedback(plant, padded, sign=1)[:2, :2]:
        np.testing.assert_allclose(joined(0.3j), loop(0.3j), atol=1e-10)
    result = result.cases["fast"]  # interconnect refuses the algebraic loop that Dyu makes
    loop, parts = result.closed_loop(), [result.plant.sys, result.controller()]
    joined = control.interconnect(parts, inplist=loop.input_labels, outlist=loop.output_labels)
    np.testing.assert_allclose(joined(0.3j), loop(0.3j), atol=1e-8)


@pytest.mark.parametrize("name", ["pid", "pi", "order"])
def test_the_worst_disturbance_attains_the_first_cases_norm(name):
    result = example(name)
    worst, loop = result.worst_case(), result.closed_loop()
    w = worst.signal_frequency
    z = loop(np.exp(1j * w * loop.dt) if loop.dt else 1j * w) @ worst.direction
    assert np.linalg.norm(z) == pytest.approx(control.linfnorm(loop)[0], rel=1e-3)
    assert len(worst.initial_state) == loop.nstates > result.plant.nstates


def test_pid_links_are_the_controller():
    result = example("pid")
    ((u, y, Kp, Ki, Kd),) = links = result.links()
    controller = Kp + Ki / s + Kd * s / (0.1 * s + 1)
    assert controller(2j) == pytest.approx(result.controller()(2j)) and Ki and Kd
    assert (links[0].control, links[0].measurement, links[0].gain) == (u, y, Kp)
    sizes = np.abs([Kp, Ki, Kd])
    assert (result.nnz, result.largest_gain) == (1, sizes.max())
    assert result.l1 == pytest.approx(sizes.sum())
    assert str(links).splitlines()[1] in str(result) and "Ki" in result._repr_html_()


def test_a_link_through_states_counts_and_is_checked():
    plant = sh.examples.mass_spring(2)
    through = control.ss(-1, [[0, 0, 1, 0]], [[0], [0.1]], [[0, 0, -1, 0], [0, 0, 0, -1]])
    result = sh.evaluate(plant, through, groups="columns")
    assert result.pattern.tolist() == [[0, 0, 1, 0], [0, 0, 1, 1]] and result.kept_groups == (2, 3)
    assert result.links()[1] == ("u[1]", "v[0]", 0) and "3 of 8 links" in repr(result)
    assert changed(result, pattern=np.eye(2, 4, 2)).verify().failed == ("pattern",)
    assert changed(result, max_gain=[[0, 0, 1, 0], [0, 0, 1, 1]]).verify()
    assert changed(result, max_gain=[[0, 0, 1, 0], [0, 0, 0.5, 1]]).verify().failed == ("max_gain",)


def test_the_summary_names_the_cases():
    result = example("pid")
    text, cases = str(result), result.cases
    poles = np.concatenate([case.closed_loop().poles() for case in cases.values()])
    worst = max(cases, key=lambda name: cases[name].gamma)
    assert f"worst case    {worst!r}" in text and f"from {result.lower_bound_case!r}" in text
    # The slowest pole of all is the weight's, in each plant.
    first, _, inner = np.sort(poles.real)[::-1][:3]
    assert f"slowest pole  {inner:.4g}" in text and "method        direct" in text
    assert f"besides {first:.4g} outside the feedback loop" in text
    assert f"order {result.settings['pade_order']}" in text and "PID with 2 states" in text
    assert text.isascii() and "unstable" not in text
    assert f"{example('given').worst_gamma:.6g} with gain errors of 1%" in str(example("given"))


@pytest.mark.parametrize(
    ("controller", "unstable"),
    [(-3 * (s + 1) / (s - 0.5), True), (-3 * (s + 0.1) ** 2 / s**2, False)],
)
def test_the_summary_tells_an_unstable_controller_from_integrators(controller, unstable):
    result = sh.evaluate(LAG, controller)
    assert result.verify() and ("itself unstable" in str(result)) == unstable


@pytest.mark.parametrize(
    ("name", "settings", "failed"),
    [
        ("given", {"gamma_bounds": [1e3, 0.1]}, "gamma_bound"),
        ("given", {"max_gain": 4.9}, "max_gain"),  # an entry of Ak
        ("pid", {"max_gain": 0.1}, "max_gain"),
        ("failures", {"decay_rate": 0.3}, "decay_rate"),  # which the intact loop meets
        ("failures", {"failures": None}, "norm"),
        ("tied", {"tied": [[0, 0, 1, 0], [0, 0, 0, -1]]}, "tied"),
        ("tied", {"fixed": [[-0.26, *[math.nan] * 3], [math.nan] * 4]}, "fixed"),
        ("tied", {"lower": -0.2}, "lower"),
        ("tied", {"upper": -0.3}, "upper"),
    ],
)
def test_verify_catches_each_broken_request(name, settings, failed):
    assert changed(example(name), **settings).verify().failed == (failed,)


def test_verify_looks_at_every_case_and_at_worst_gamma():
    assert "stability" in measured(LAG, -3, failures="links").verify().failed
    result = sh.evaluate(LAG, -3, gain_tolerance=0.1)
    assert changed(result, gamma_bound=1.001 / 1.7).verify()
    assert changed(result, gamma_bound=0.999 / 1.7).verify().failed == ("worst_gamma",)
    unknown = dataclasses.replace(changed(result, gamma_bound=1), worst_gamma=math.nan)
    assert "without worst_gamma" in str(unknown.verify())
    pid = example("pid")
    edited = dataclasses.replace(pid, parameters=dict(pid.parameters) | {"tau": 0.2})
    assert edited.verify().failed == ("parameters",)


def typed_in(result):
    return float(str(result.links()).split()[-1])


@pytest.mark.parametrize("k", [3.14159265, 1.00123456789, 1.0000000123456789])
def test_printed_gains_keep_gamma_and_no_more(k):
    typed = -typed_in(measured(LAG, -k))
    assert 1 / (typed - 1) == pytest.approx(1 / (k - 1), rel=1e-3) and typed != k
    assert str(typed) in str(measured(LAG, -k))


def test_printed_gains_keep_the_requests():
    k = 3.14141414141414
    assert -typed_in(measured(LAG, -k)) == 3.141
    assert (
        1 / (-typed_in(measured(LAG, -k, gamma_bound=1 / (k - 1) + 1e-9)) - 1) <= 1 / (k - 1) + 1e-9
    )
    assert -typed_in(measured(LAG, -k, decay_rate=k - 1 - 1e-9)) >= k - 1e-9
    assert -typed_in(measured(LAG, -2.99999, max_gain=2.999995)) <= 2.999995
    bound = 1 / (0.9 * k - 1) + 1e-9
    sturdy = changed(sh.evaluate(LAG, -k, gain_tolerance=0.1), gamma_bound=bound)
    assert 1 / (0.9 * -typed_in(sturdy) - 1) <= bound


def test_only_printing_a_small_design_costs_norms(monkeypatch):
    result = measured(LAG, -math.pi)
    monkeypatch.setattr(digits, "_serves", lambda *_: pytest.fail("a norm was computed"))
    assert repr(result) and result.links()[0].gain == -math.pi
    monkeypatch.setattr(digits, "_OVERHEAD", 1000)
    assert typed_in(result) == -math.pi


def test_margins_of_first_order_loops():
    # L = 3 / (s - 1), so S - 1/2 = (s - 4) / (2 s + 4), and |L| = 1 at the root of 8.
    ((label, *figures, name),) = measured(LAG, -3).margins()
    expected = [1, 3, math.degrees(2 * math.atan(0.5)), math.atan(8**0.5) / 8**0.5]
    assert figures == pytest.approx(expected) and (label, name) == ("u[0]", "plant")
    (integrator,) = measured(sh.Plant.from_matrices(0, 1, 1, 1), -4).margins()
    assert integrator[1:5] == pytest.approx((2, math.inf, 90, math.pi / 8))
    (idle,) = measured(sh.Plant.from_matrices(-1, 1, 1, 1), 0).margins()
    (biproper,) = measured(sh.Plant.from_matrices(-1, 1, 1, 1, Cy=1, Dyu=1), -2).margins()
    assert (idle.delay, biproper.delay) == (math.inf, 0)
    with pytest.raises(ValueError, match="'plant' is unstable"):
        measured(LAG, 3).margins()


def test_margins_count_the_delay_and_take_the_worst_plant():
    plants = [sh.Plant.from_matrices(0, b, 1, 1, name=f"b{b}") for b in (1, 2)]
    margins = sh.evaluate(plants, -2, delay=0.1).margins()
    jw = 1j * np.linspace(1, 60, 20001)
    disk = 1 / np.abs(jw / (jw + 4 * np.exp(-0.1 * jw)) - 0.5).max()
    assert (margins[0].disk, margins[0].delay) == pytest.approx((disk, math.pi / 8 - 0.1))
    assert margins[0].plant == "b2" and "b2" in str(margins) and "b2" in margins._repr_html_()


@pytest.mark.parametrize("dt", [0, 0.1])
def test_margins_agree_with_python_control_one_loop_at_a_time(dt):
    plant = sh.examples.mass_spring(2, dt=dt)
    K = lqr_gain(plant) * [[1], [3]]
    for i, margin in enumerate(measured(plant, K).margins()):
        A = plant.A + np.outer(plant.B[:, 1 - i], K[1 - i])
        L = control.ss(A, plant.B[:, i], -K[i], 0, dt)
        w = np.geomspace(0.01, math.pi / dt if dt else 1e3, 3000)
        data = control.frd(L(np.exp(1j * w * dt) if dt else 1j * w), w, smooth=True)
        _, phases, _, _, crossovers, _ = control.stability_margins(data, returnall=True)
        assert margin.delay == pytest.approx(min(np.radians(phases % 360) / crossovers), rel=1e-3)
        if hasattr(control, "disk_margins"):
            disk, decibels, phase = control.disk_margins(L, w)
            assert (margin.disk, margin.phase) == pytest.approx((disk, phase), rel=1e-3)
            assert 1 / margin.gain == pytest.approx(10 ** (-decibels / 20), abs=1e-3)


def test_the_margins_of_a_dynamic_controller_with_a_direct_term():
    result = example("given").cases["lag"]
    S = control.feedback(1, -result.controller() * lag(Dyu=0.2).sys[2, 2])
    assert result.margins()[0].disk == pytest.approx(1 / control.linfnorm(S - 0.5)[0])


def test_a_case_shows_the_request_that_it_came_from():
    design = sh.SparsityPromoting(sh.examples.mass_spring(2), 0.3, refine=False, failures="sensors")
    for case in design.solve().cases.values():
        assert (case.settings["lam"], case.settings["refine"]) == (0.3, False)
