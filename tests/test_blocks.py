"""Controllers from blocks, against their formulas written out by hand."""

import math
import pickle

import control
import numpy as np
import pytest
from block_cases import Formulas, elastic_arm, s, weighted
from loop_judge import closed, swept
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf import controllers as c
from sparsehinf import specs
from sparsehinf._cli import main
from sparsehinf._controllers.reading import parsed_form
from sparsehinf._controllers.tunable import Draw
from sparsehinf._solve import shaping

nan, k = math.nan, c.parameter("k")
LAGS = weighted(1 / (s + 1) ** 3, (0.5 * s + 0.3) / (s + 0.003), 0.05)
LAG = sh.Plant.from_matrices(-1, 1, 1, [1, 0], [0, 1])
ROUGH = {"restarts": 0, "tol": 0.01}


def stable_plant(rng, m, p, dt=0):
    A, B, Cy = (
        rng.normal(size=(3, 3)) / 3 - 2 * np.eye(3),
        *map(rng.normal, (0, 0), (1, 1), [(3, m), (p, 3)]),
    )
    z = np.vstack([np.eye(3), np.zeros((m, 3))]), np.eye(3 + m, m, -3)
    plant = sh.Plant.from_matrices(A, B, np.eye(3), *z, Cy=Cy, Dyu=0.1 * rng.normal(size=(p, m)))
    return plant.sample(dt) if dt else plant


@pytest.mark.parametrize("seed", range(60))
def test_a_formula_has_the_response_that_it_spells(seed):
    rng, dt = np.random.default_rng(seed), 0.1 * (seed % 3 == 0)
    (m, p), formulas = rng.integers(1, 3, 2), Formulas(seed)
    form, response = formulas.whole(m, p)
    form, plant = parsed_form((1 * form).text()), stable_plant(rng, m, p, dt)
    tunable = sh.Structured(plant, controller=form)._request().tunable
    theta, structure = tunable.drawn(Draw(np.ones(1), np.zeros(0), rng))[0], tunable.structure
    K = structure.projected(structure.gain(theta * rng.uniform(0.5, 1, len(theta))))
    controller, point = tunable.controller(K), np.exp(0.7j * dt) if dt else 0.7j
    pid, own = ((point - 1) / dt, 2 / dt * (point - 1) / (point + 1)) if dt else (point, point)
    expected = response(controller.parameters, pid, own)
    built = control.ss(*controller.loop[:4], dt)
    np.testing.assert_allclose(
        built(point, squeeze=False), expected, atol=1e-8 * abs(expected).max()
    )
    # The methods' plant under the static gain is the same loop.
    seen = control.ss(*tunable.augmented(plant._system).close(K)[:4], dt)(point)
    true = control.ss(*closed(plant, built)[:4], dt)(point)
    np.testing.assert_allclose(seen, true, atol=1e-7 * abs(true).max())


@pytest.fixture(scope="module")
def lead():
    gain, zero = c.parameter("k", lower=0.01, upper=100), c.parameter("zero", lower=0.1)
    form = gain * c.tf([1, zero], [1, 10]) + c.lowpass()
    return sh.Structured(LAGS, controller=form, gain_tolerance=0).solve(**ROUGH)


def test_the_parameters_are_the_controller(lead):
    gain, zero, w = (lead.parameters[name] for name in ("k", "zero", "lowpass_frequency"))
    by_hand = gain * (s + zero) / (s + 10) + w / (s + w)
    assert norm(closed(LAGS, control.ss(by_hand)))[0] == pytest.approx(lead.gamma, rel=1e-6)
    assert lead.verify() and 0.01 <= gain <= 100 and zero >= 0.1
    assert f"(s + {zero:.4g})/(s + 10)" in str(lead) and "lowpass_frequency" in lead._repr_html_()


@pytest.mark.parametrize("name", ["a.shinf", "a.mat"])
def test_a_saved_design_keeps_its_blocks(lead, tmp_path, name):
    lead.save(tmp_path / name)
    for copy in (sh.load(tmp_path / name), pickle.loads(pickle.dumps(lead))):
        assert str(copy) == str(lead) and copy.verify()


def test_verify_sees_parameters_that_were_changed(lead):
    assert "parameters" in lead._with(parameters={**lead.parameters, "k": 1.0}).verify().failed
    text = lead.settings["controller"].replace("upper=100.0", "upper=0.011")
    assert lead._with(settings={**lead.settings, "controller": text}).verify().failed == ("limits",)


@pytest.mark.parametrize("suffix", ["csv", "json"])
@pytest.mark.slow
def test_an_export_is_read_back_as_the_same_result(lead, tmp_path, suffix):
    chain, local = sh.examples.mass_spring(2), sh.examples.mass_spring_pattern(2)
    washed = c.parameter("dt", 0.5, 2) * c.gain() * (s / (s + 0.1))
    pi = sh.Structured(LAGS, controller=c.pi()).solve(**ROUGH)
    results = [lead, pi, pi.sample(0.1), sh.evaluate(chain, -1.0 * local)]
    results.append(sh.Structured(chain, local, controller=washed).solve(initial={"K": -1}, **ROUGH))
    for result in results:
        result.export(path := tmp_path / f"controller.{suffix}")
        K = sh.read_controller(path)
        again, direct = (sh.evaluate(result.plant, each) for each in (K, result))
        assert K.input_labels == list(result.plant.measurement_labels) and K.dt == result.plant.dt
        assert again.parameters.keys() == K.parameters.keys() == result.parameters.keys()
        assert again.gamma == pytest.approx(result.gamma, rel=1e-9)
        assert again.worst_gamma == direct.worst_gamma and again.verify()


def test_a_changed_or_damaged_export_is_refused(lead, tmp_path):
    lead.export(path := tmp_path / "lead.json")
    path.write_text(path.read_text().replace('"parameter k": ', '"parameter k": 1'))
    with pytest.raises(ValueError, match="matrices and its parameters disagree"):
        sh.evaluate(LAGS, sh.read_controller(path))
    path.write_text(path.read_text().replace('"Bk"', '"B"'))
    with pytest.raises(ValueError, match="damaged: it lacks 'Bk'"):
        sh.read_controller(path)
    lead.save(tmp_path / "lead.shinf")
    with pytest.raises(ValueError, match="Use load"):
        sh.read_controller(tmp_path / "lead.shinf")


def test_a_result_or_a_dict_starts_another_design(lead):
    form = parsed_form(lead.settings["controller"])
    for start in (lead, dict(lead.parameters)):
        design = sh.Structured(LAGS, controller=form * c.notch(), gain_tolerance=0)
        with pytest.warns(sh.SynthesisWarning):
            first = design.solve(initial=start, max_iter=0)
        assert first.gamma == pytest.approx(lead.gamma)
    with pytest.raises(ValueError, match=r"names 'q', but the parameters .* are k, zero"):
        design.solve(initial={"q": 1})
    with pytest.raises(ValueError, match="none of the parameters"):
        design.solve(initial=1 / (s + 1))


def test_one_parameter_in_two_places_reaches_the_closed_form():
    # With u = Kx on dx = −x + u + d, γ² = (1 + K²)/(1 − K)², which is least at K = −1.
    result = sh.Structured(LAG, controller=k + k / 3).solve()
    assert result.parameters["k"] == pytest.approx(-0.75, rel=0.02)
    assert result.gamma == pytest.approx(0.5**0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("form", "holds"),
    [
        (c.pid(Kd=0.3, tau=0.1), lambda p: p["Kd"] == 0.3),
        (c.pid(Ki=0, tau=0.1, upper={"Kd": 0.2}), lambda p: p["Ki"] == 0 and 0.19 < p["Kd"] <= 0.2),
        (c.pi(lower={"Kp": 1.5}, upper={"Ki": 0.1}), lambda p: p["Kp"] >= 1.5 and p["Ki"] <= 0.1),
        (c.pi(Kp=k, Ki=k), lambda p: list(p) == ["k"]),
        (c.pid(tau=c.parameter("tau", 0.5, 1)), lambda p: 0.5 <= p["tau"] < 0.52),
    ],
)
@pytest.mark.slow
def test_each_term_is_fixed_or_limited_by_itself(form, holds):
    result = sh.Structured(LAGS, controller=form, gain_tolerance=0).solve(**ROUGH)
    assert holds(result.parameters) and result.verify()
    assert norm(closed(LAGS, result.controller()))[0] == pytest.approx(result.gamma, rel=1e-6)


def test_a_filter_behind_the_gains_costs_no_link():
    plant, washout = sh.examples.mass_spring(3), control.ss(s / (s + 0.1))
    filters = control.append(control.ss([], [], [], np.eye(plant.nperf)), *[washout] * 6)
    inside = sh.BoundedGamma(sh.Plant(filters * plant.sys, ncon=3, nmeas=6), 3).solve()
    result = sh.BoundedGamma(plant, 3, controller=c.gain() * washout).solve()
    assert result.nnz == np.count_nonzero(result.parameters["K"]) <= inside.nnz
    assert result.controller().nstates == result.pattern.any(0).sum()
    assert [link.gain for link in result.links()] == result.parameters["K"][result.pattern].tolist()


def test_links_are_chosen_beside_a_tuned_filter():
    plant = sh.examples.mass_spring(3)
    result = sh.BoundedGamma(plant, 3, controller=c.lowpass() * c.gain(), max_gain=5).solve()
    assert result.nnz <= 4 and result.verify() and np.abs(result.parameters["K"]).max() <= 5


@pytest.mark.slow
def test_failures_and_delays_act_on_the_links_of_blocks():
    plant, local = sh.examples.mass_spring(2, feedthrough=0), sh.examples.mass_spring_pattern(2)
    form, delay = c.gain() * c.lowpass(20), np.array([[0.1, 0, 0.2, 0], [0, 0.05, 0, 0.1]])
    design = sh.Structured(plant, local, controller=form, failures="links", delay=delay, max_gain=2)
    result = design.solve(**ROUGH)
    factors = [1.0, *(np.arange(8).reshape(2, 4) != i for i in np.flatnonzero(local))]
    worst = max(swept(plant, result.controller(), each, delay) for each in factors)
    assert worst == pytest.approx(result.gamma, rel=1e-3)


def test_ilmi_and_the_command_line_take_blocks(tmp_path):
    result = sh.Structured(LAG, controller=k * c.lowpass(50)).solve(method="ilmi")
    assert result.gamma == pytest.approx(0.5**0.5, rel=1e-3)
    np.savez(tmp_path / "lag.npz", A=-1, B=1, Q=1, R=1)
    out = tmp_path / "out.shinf"
    assert not main(
        [str(tmp_path / "lag.npz"), "--blocks", "gain() * lowpass(9)", "--out", str(out)]
    )
    assert sh.load(out).controller().poles() == pytest.approx([-9])


@pytest.mark.parametrize(
    ("left", "expected"),
    [(2, 2), (np.array([[2.0]]), 2), (1 / (s + 1), 0.5), (control.ss(-1, 1, 4, 0), 2)],
)
def test_anything_linear_stands_on_either_side(left, expected):
    three = c.gain(fixed=[[3]])
    for form, value in [
        (left * three, 3 * expected),
        (three * left, 3 * expected),
        (left + three, 3 + expected),
        (left - three, expected - 3),
        (three - left, 3 - expected),
    ]:
        tunable = sh.Structured(LAG, controller=form)._request().tunable
        assert control.ss(*tunable.loop(tunable.K0)[:4])(1) == pytest.approx(value)


CHAIN, SQUARE = sh.examples.mass_spring(2), sh.Plant.from_lq(-np.eye(2), np.eye(2), 1, 1)
DIRECT, SHARED = sh.Plant.from_matrices(-1, 1, 1, 1, Cy=1, Dyu=1), c.gain() * c.pi()
REFUSALS = {
    r"gain\(fixed=.*is 1 x 2.*3 x any": lambda: np.ones((1, 3)) * c.gain(fixed=[[1, nan]]),
    r"notch\(\) acts on each signal alone.*2 x 4": lambda: sh.Structured(
        CHAIN, controller=c.notch()
    ),
    r"neighbours in a sum": lambda: c.gain(fixed=[[1, nan]]) + c.lowpass(),
    r"row 0 of block, controllers.pi\(\) is 1 x 1": lambda: c.block([[c.pi(), np.eye(2)]]),
    r"rows of equal length": lambda: c.block([[1, 2], [3]]),
    r"tf\(\[1, 0, 0\], \[1, 1\]\) is improper": lambda: c.tf([1, 0, 0], [0, 1, 1]),
    r"block control.tf\(\[1.0, 0.0\], \[1.0\]\) is improper": lambda: c.pi() * s,
    r"denominator of zero": lambda: c.tf([1], [0]),
    r"1 \+ controllers.lowpass\(\) .* algebraic loop": lambda: sh.Structured(
        DIRECT, controller=1 + c.lowpass()
    ),
    r"zero whatever": lambda: sh.Structured(LAG, controller=1 / (k - k)),
    r"has dt=0, but the plant has dt=0.1": lambda: sh.Structured(
        LAG.sample(0.1), controller=k * (1 / (s + 1))
    ),
    r"named k have different limits": lambda: sh.Structured(
        LAG, controller=k * c.parameter("k", 0)
    ),
    r"named Kp include a block's own": lambda: sh.Structured(
        LAG, controller=c.pi() * c.parameter("Kp")
    ),
    r"frequency of notch must be positive": lambda: c.notch(-1),
    r"stands for a frequency": lambda: sh.Structured(
        LAG, controller=c.lowpass(c.parameter("w", upper=-1))
    ),
    r"lower above upper": lambda: c.parameter("k", 2, 1),
    r"cannot be named": lambda: c.parameter("a b"),
    r"has the key 'Kd'": lambda: c.pi(lower={"Kd": 0}),
    r"Kp sets Kp\[0, 0\] beyond": lambda: sh.Structured(LAG, controller=c.pi(Kp=3), max_gain=1),
    r"Call it": lambda: c.gain() * c.notch,
    r"Only numbers and parameters can divide": lambda: k / c.pi(),
    r"sparse design cannot act .* share blocks": lambda: sh.BoundedGamma(
        SQUARE, 5, controller=SHARED
    ).solve(),
    r"sparse design cannot act .* can be zero": lambda: sh.tradeoff(LAG, controller=c.lowpass()),
    r"pattern cannot act": lambda: sh.Structured(SQUARE, np.eye(2), controller=SHARED),
    r"max_gain cannot act": lambda: sh.Structured(SQUARE, controller=SHARED, max_gain=1),
    r"delay must be alike": lambda: sh.Structured(
        SQUARE, controller=SHARED, delay=np.eye(2)
    ).solve(),
    r"integrators do not decay": lambda: sh.Structured(
        LAG, controller=c.pi() * k, subject_to=specs.poles(decay=1, of="controller")
    ),
    r"cannot hold .*__import__": lambda: parsed_form("pid() * __import__('os')"),
    r"cannot hold '\[0\] \* 9'": lambda: parsed_form("[0] * 9"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_block_that_cannot_be_built_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


@pytest.mark.slow
def test_a_notch_finds_the_resonance():
    G = 1 / (s**2 + 0.1 * s + 0.1) * 64 / (s**2 + 0.16 * s + 64)
    plant = weighted(G, (s / 2**0.5 + 1) ** 2 / (s + 0.03) ** 2, 2e-3)
    result = sh.Structured(plant, controller=c.pid() * c.notch(), gain_tolerance=0).solve()
    assert result.gamma < 1.02 * 0.9074
    assert result.parameters["notch_frequency"] == pytest.approx(8, rel=0.02)


@pytest.mark.slow
def test_a_tf_with_free_coefficients_does_as_well_as_its_order():
    plant = weighted(3e5 / (s * (s + 40) * (s / 900 + 1)), (s / 1.6 + 80) / (s + 0.08), 0.2)
    b0, b1, b2, a1, a2 = map(c.parameter, ["b0", "b1", "b2", "a1", "a2"])
    own, free = (
        sh.Structured(plant, controller=form, gain_tolerance=0).solve().gamma
        for form in (c.tf([b0, b1, b2], [1, a1, a2]), c.fixed_order(2))
    )
    assert own == pytest.approx(free, rel=0.01)


@pytest.mark.slow
def test_loops_are_closed_one_at_a_time_where_no_common_shape_stabilises(monkeypatch):
    design = sh.Structured(elastic_arm(4, 3), np.eye(4), controller=c.pid(), gain_tolerance=0)
    task = sh._designs.given.task_for(design._request())

    def start():
        with np.errstate(all="ignore"):
            rng, budget = np.random.default_rng(0), sh._numerics.budget.UNLIMITED
            return shaping.shaped_start(task, None, 0.5 / task.unit, rng, budget)

    assert task.problem.norm(start()) < math.inf
    monkeypatch.setattr(shaping, "_further", lambda *_: [])
    assert start() is None
