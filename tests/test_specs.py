"""Designs to specifications reach known optima, keep their limits, and say what they cannot do."""

import itertools
import math
import pickle
import warnings
from dataclasses import replace
from unittest.mock import patch

import control
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from spec_cases import random_request
from spec_judge import Loop, faults, h2

import sparsehinf as sh
from sparsehinf import controllers, specs
from sparsehinf._cli import main
from sparsehinf._request.requirements.time_response import TimeTerm
from sparsehinf.examples import mass_spring, mass_spring_pattern

pytestmark = pytest.mark.filterwarnings("error::sparsehinf.SynthesisWarning")

s = control.tf("s")
SERVO = sh.Plant.from_loop(1 / (s * (s + 1)))  # under a gain k, its damping is 1/(2√k)
CHAIN = mass_spring(3, feedthrough=0)
STIFFEST = specs.gain("d", "y", band=(0, 0.01))  # about 1/k
NOMINAL = {"gain_tolerance": 0}


def solved(design, **options):
    result = design.solve(**{"restarts": 0} | options)
    assert result.verify() and faults(result) == []
    return result


def gain_for(damping):
    return 1 / (2 * damping) ** 2


def servo_ratio(spec, k):
    return Loop(SERVO, control.ss([], [], [], k)).ratio(spec)


@pytest.mark.parametrize(
    ("limit", "best"),
    [
        (specs.poles(damping=0.4), gain_for(0.4)),
        (specs.poles(max_frequency=3), 9),
        (specs.step("r", "y", overshoot=math.exp(-math.pi * 0.75)), gain_for(0.6)),
        (specs.step("r", "y", overshoot=0), 0.2556),  # whose overshoot is the 1e-9 that is none
        (specs.step("r", "u", peak=2.5), 2.5),
        (specs.h2("r", "y", at_most=1.2), 2 * 1.2**2),
        (specs.gain("r", "y", at_most=1 / (0.6 * math.sqrt(0.91))), gain_for(0.3)),
        (specs.gain("n", "u", at_most=4 * (s + 1) / (s + 1), band=(1e3, math.inf)), 4),
        (specs.margins(phase_deg=30), None),
        (specs.margins(gain_db=3, at="both"), None),
        (specs.impulse("r", "y", peak=1), None),
    ],
    ids=repr,
)
def test_each_limit_stops_the_gain_where_it_should(limit, best):
    best = best or brentq(lambda k: servo_ratio(limit, k) - 1, 0.3, 30, xtol=1e-4)
    result = solved(sh.Structured(SERVO, objective=STIFFEST, subject_to=limit, **NOMINAL))
    assert result.K.item() == pytest.approx(best, rel=0.02 if best == 0.2556 else 2e-3)
    assert result.objective == pytest.approx(1 / best, rel=0.02)
    assert result.gamma == pytest.approx(sh.hinf_norm(result.closed_loop()))


@pytest.mark.parametrize("method", ["direct", "ilmi"])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_least_h2_norm_under_state_feedback_is_lqr(dt, method):
    plant = CHAIN.sample(dt) if dt else CHAIN
    lqr = (control.dlqr if dt else control.lqr)(
        plant.A, plant.B, plant.C.T @ plant.C, plant.D.T @ plant.D
    )
    design = sh.Structured(plant, objective=specs.h2(), **NOMINAL)
    result = solved(design, method=method, initial=-0.5 * lqr[0])
    assert result.objective == pytest.approx(h2(plant.closed_loop(-lqr[0])), rel=1e-4)


@pytest.mark.parametrize("method", ["direct", "ilmi"])
def test_a_controller_of_full_order_is_lqg_and_has_no_direct_term(method):
    plant = sh.Plant.from_matrices(1, 1, [[1, 0]], [[1], [0]], [[0], [1]], Cy=1, Dyd=[[0, 1]])
    design = sh.Structured(
        plant, controller=controllers.fixed_order(1), objective=specs.h2(), **NOMINAL
    )
    result, X = solved(design, method=method), 1 + math.sqrt(2)
    assert result.objective == pytest.approx(math.sqrt(X + X**3), rel=1e-3)
    assert not result.controller().D.any() and "held at zero" in result.message


def test_the_worst_of_several_objectives_is_minimised():
    objective = [specs.h2("d", "y", at_most=0.5), specs.h2("r", "y")]  # 2/√(2k) and √(k/2)
    result = solved(sh.Structured(SERVO, objective=objective, **NOMINAL))
    assert (result.K.item(), result.objective) == pytest.approx((2, 1), rel=1e-3)
    assert all(row.binding and row.is_objective and row.met is None for row in result.specs)


@pytest.mark.parametrize(
    "limit",
    [
        specs.h2(at_most=3.1),
        specs.gain(0, [0, 3], at_most=0.15 * (s + 10) / (s + 2)),
        specs.poles(damping=0.8),
        specs.poles(decay=0.3, max_frequency=2.2),
    ],
    ids=repr,
)
def test_ilmi_takes_further_inequalities(limit):
    design = sh.Structured(CHAIN, mass_spring_pattern(3), subject_to=limit, max_gain=5, **NOMINAL)
    direct = solved(design)
    # It must get there by its own steps, from a gain that is well inside the limit.
    start = sh.Structured(CHAIN, mass_spring_pattern(3), objective=limit, max_gain=5, **NOMINAL)
    ilmi = solved(design, method="ilmi", initial=start.solve(restarts=0))
    assert ilmi.gamma == pytest.approx(direct.gamma, rel=0.02) and ilmi.history[-1].phase == "ilmi"
    assert ilmi.gamma < 0.99 * ilmi.history[0].gamma


@pytest.mark.slow
def test_sparsest_has_as_few_links_as_enumeration():
    plant = sh.Plant.from_lq(CHAIN.A, CHAIN.B[:, :2], 1, 1, Cy=np.eye(6)[3:])

    def least(links):
        pattern = np.isin(np.arange(6), links).reshape(2, 3)
        try:
            return (
                sh.Structured(plant, pattern, objective=specs.h2(), **NOMINAL)
                .solve(restarts=0)
                .objective
            )
        except sh.SynthesisError:
            return math.inf

    limit = 1.001 * min(map(least, itertools.combinations(range(6), 2)))
    assert min(least([k]) for k in (0, 4)) > limit
    assert solved(sh.Sparsest(plant, subject_to=specs.h2(at_most=limit), **NOMINAL)).nnz == 2


def test_sparsest_under_a_gain_alone_is_bounded_gamma():
    plant = mass_spring(6)
    assert (
        solved(sh.Sparsest(plant, subject_to=specs.gain(at_most=5))).nnz
        == sh.BoundedGamma(plant, 5).solve().nnz
    )


def test_one_link_damps_a_chain_and_one_stabilises_it():
    for limits in specs.poles(damping=0.03), []:
        result = solved(sh.Sparsest(CHAIN, subject_to=limits))
        assert result.nnz == 1 and result.largest_gain < 3


def test_a_limit_applies_to_the_plants_that_it_is_on():
    plants = [sh.Plant.from_loop(b / (s * (s + 1))) for b in (1, 4)]
    for on, best in ([0], 1), (None, 0.25):
        limit = specs.poles(damping=0.5, on=on)
        result = solved(sh.Structured(plants, objective=STIFFEST, subject_to=limit, **NOMINAL))
        assert result.K.item() == pytest.approx(best, rel=2e-3)
        assert [len(case.specs) for case in result.cases.values()] == [2, 2 - bool(on)]


def test_a_stated_gain_error_applies_to_a_limit():
    limit = specs.poles(damping=0.5)
    result = solved(sh.Structured(SERVO, objective=STIFFEST, subject_to=limit, gain_tolerance=0.2))
    assert result.K.item() == pytest.approx(1 / 1.2, rel=2e-3)
    assert result.specs[1].worst == pytest.approx(0.5, rel=1e-3) and result.specs[1].binding


def test_by_default_an_error_of_a_percent_does_not_ruin_a_settling_time():
    # Nominally the overshoot grazes the band, and the least error makes it leave.
    limit = specs.step("r", "y", settling_time=5.7)
    nominal, default = (
        solved(
            sh.Structured(SERVO, objective=STIFFEST, subject_to=limit, max_gain=0.45, **error),
            initial=0.41,
        )
        for error in (NOMINAL, {})
    )
    with pytest.warns(sh.SynthesisWarning, match="fragile.*settling time"):
        assert sh.evaluate(SERVO, nominal, subject_to=limit).specs[0].worst > 1.25 * 5.7
    assert default.specs[1].worst <= 1.25 * 5.7 and not default.fragile


@pytest.mark.parametrize("tolerance", [0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_a_limit_holds_under_the_true_delay_where_its_model_flatters(tolerance):
    # The true response has a sharp peak of 20k/e, and Padé's models round that off.
    loop, limit = sh.Plant.from_loop(1 / (s / 20 + 1) ** 2), specs.impulse("r", "y", peak=2)
    request = {"subject_to": limit, "delay": 1, "gain_tolerance": tolerance}
    result = sh.Structured(loop, objective=STIFFEST, **request).solve(restarts=0)
    assert 0.9 < result.K.item() * (1 + tolerance) * 10 / math.e <= 1 and result.verify()


def test_overshoot_under_a_delay():
    loop, limit = sh.Plant.from_loop(1 / s), specs.step("r", "y", overshoot=0.1)
    result = solved(sh.Structured(loop, objective=STIFFEST, subject_to=limit, delay=1, **NOMINAL))
    assert 0.099 < result.specs[1].value <= 0.1


@pytest.mark.parametrize(
    "cases",
    [{"gain_tolerance": 0.2}, pytest.param({"failures": "links"}, marks=pytest.mark.slow)],
    ids=str,
)
@pytest.mark.slow
def test_the_fewest_links_keep_their_limits_in_every_case(cases):
    result = solved(sh.Sparsest(CHAIN, subject_to=specs.poles(damping=0.05), **cases))
    assert result.nnz <= 5


def test_a_method_that_understates_a_limit_is_not_believed():
    limit = specs.step("r", "y", overshoot=0.1)
    with patch.object(TimeTerm, "safety", -0.3), pytest.warns(sh.SynthesisWarning):
        assert solved(
            sh.Structured(SERVO, objective=STIFFEST, subject_to=limit, **NOMINAL), initial=0.3
        )


def test_a_controller_can_be_held_stable_and_slow():
    plant, limit = (
        sh.Plant.from_loop(1 / s**2),
        specs.poles(of="controller", decay=0.1, max_frequency=3),
    )
    design = sh.Structured(
        plant,
        controller=controllers.fixed_order(1),
        objective=specs.h2("d", "y"),
        subject_to=[limit, specs.margins(phase_deg=30)],
        **NOMINAL,
    )
    assert solved(design).controller().poles() == pytest.approx([-3], rel=5e-3)


def test_limits_in_conflict_are_named_with_the_best_reached():
    limits = [
        specs.poles(damping=0.7),
        specs.gain("d", "y", at_most=1),
        specs.gain("n", "u", at_most=99),
    ]
    with pytest.raises(
        sh.SynthesisError, match=r"meets (damping and gain d -> y|gain d -> y and damping) together"
    ) as caught:
        sh.Structured(SERVO, subject_to=limits).solve()
    best = caught.value.best

    def worst(k):
        return max(2 - 1 / (2 * math.sqrt(k)) / 0.7, servo_ratio(limits[1], k))

    assert best.K.item() == pytest.approx(minimize_scalar(worst, bounds=(0.5, 2)).x, rel=5e-3)
    assert [row.met for row in best.specs] == [False, False, True] and "n -> u" not in str(
        caught.value
    )
    assert f"{best.specs[0].value:.5g} is below 0.7" in str(caught.value) and not best.verify()


def test_a_pole_that_no_gain_moves_is_a_proof_against_a_decay_rate():
    weighted = sh.Plant.from_matrices([[0, 0], [1, -0.01]], [1, 0], [1, 0], [0, 1], Cy=[1, 0])
    with pytest.raises(
        sh.InfeasibleError, match=r'-0.01 .*does not decay at the rate 1.*of="feedback"'
    ):
        sh.Sparsest(weighted, subject_to=specs.poles(decay=1)).solve()
    result = sh.Sparsest(weighted, subject_to=specs.poles(decay=1, of="feedback")).solve()
    assert result.K.item() <= -1 and "besides -0.01 outside the feedback loop" in str(result)


REFUSED = {
    "'w' in the inputs of h2.*r, d, n": lambda: sh.Structured(SERVO, objective=specs.h2("w")),
    "Index 3 in the outputs": lambda: sh.evaluate(SERVO, 1, subject_to=specs.h2(0, 3)),
    "occurs twice": lambda: sh.Structured(SERVO, objective=specs.h2(["d", 1])),
    "direct term from r to e": lambda: sh.Structured(SERVO, objective=specs.h2()).solve(),
    r"gain\(\) makes the direct term from n to u": lambda: sh.Structured(
        SERVO, objective=specs.h2("n", "u")
    ).solve(),
    r"pi\(\) makes the direct term from r to u": lambda: sh.Sparsest(
        SERVO, controller=controllers.pi(), subject_to=specs.impulse("r", "u", peak=1)
    ).solve(),
    "has no limit": lambda: sh.Sparsest(SERVO, subject_to=specs.h2("d", "y")),
    "not a function. Call it": lambda: sh.Structured(SERVO, objective=specs.h2),
    "there is 1 plant": lambda: sh.Sparsest(SERVO, subject_to=specs.poles(decay=1, on=1)),
    "cannot hold under a delay": lambda: sh.Sparsest(
        SERVO, delay=1, subject_to=specs.poles(damping=0.1)
    ),
    "integrators do not decay": lambda: sh.Sparsest(
        SERVO, controller=controllers.pi(), subject_to=specs.poles(decay=1, of="controller")
    ),
    "too little in common": lambda: sh.Sparsest(
        CHAIN, delay=np.c_[[1, math.pi, 1]], subject_to=specs.step(peak=1)
    ),
    "one output for each reference": lambda: sh.Sparsest(
        SERVO, subject_to=specs.tracking("r", response_time=1)
    ),
    "frequencies end at": lambda: sh.Structured(SERVO.sample(1), objective=specs.gain(band=(4, 5))),
    "at_most has dt=0.5": lambda: sh.Structured(
        SERVO, objective=specs.gain(at_most=(1 / (s + 1)).sample(0.5))
    ),
    "final has shape": lambda: sh.Structured(SERVO, objective=specs.step("r", "y", final=[1, 2])),
    "no matrix inequality for step": lambda: sh.Sparsest(
        SERVO, subject_to=specs.step(peak=9)
    ).solve(method="ilmi"),
    "as an objective": lambda: sh.Structured(SERVO, objective=specs.poles(decay=1)).solve(
        method="ilmi"
    ),
    "does not cover h2": lambda: sh.Structured(CHAIN, objective=specs.h2()).solve(method="classic"),
    "For 5%, pass 0.05": lambda: specs.step(overshoot=5),
    "For 10%, pass 0.1": lambda: specs.poles(damping=10),
    "For 2%": lambda: specs.step(settling_time=1, tolerance=2),
    "at most 90": lambda: specs.margins(phase_deg=90),
    "Unknown at": lambda: specs.margins(at="input"),
    "Unknown of": lambda: specs.poles(decay=1, of="plant"),
    "at least one of": lambda: specs.poles(),
    "No pole decays": lambda: specs.poles(decay=2, max_frequency=1),
    "has no overshoot": lambda: specs.step(final=0, overshoot=0.1),
    "together": lambda: specs.impulse(settling_time=1),
    "low < high": lambda: specs.gain(band=(2, 1)),
    "one input and one output": lambda: specs.gain(at_most=control.rss(1, 2, 2)),
    "must be positive": lambda: specs.h2(at_most=0),
    "shares of the reference": lambda: specs.tracking(response_time=1, steady_error=2),
    "names or indices": lambda: specs.gain(1.5),
    "no specifications to draw": lambda: sh.evaluate(SERVO, 1).plot_specs(),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_work_is_refused_at_once(words):
    no_work = patch("sparsehinf._designs.synthesizer.run", side_effect=AssertionError)
    with no_work, pytest.raises((ValueError, TypeError), match=words):
        REFUSED[words]()


@pytest.mark.parametrize("two_dof", [False, True])
def test_the_usual_loop(two_dof):
    G, K = control.ss(-np.eye(2), [[1], [2]], np.eye(2), [[0.5], [0]]), np.array([[1.0, 3.0]])
    loop = sh.Plant.from_loop(G, two_dof).closed_loop(np.hstack([2 * K, -K]) if two_dof else K)
    G = G(0.7j)
    u = np.linalg.solve(np.eye(1) + K @ G, np.hstack([(1 + two_dof) * K, -K @ G, -K]))
    y = G @ (u + np.eye(1, 5, 2))
    np.testing.assert_allclose(loop(0.7j), np.vstack([y, np.eye(2, 5) - y, u]))
    assert loop.input_labels == ["r[0]", "r[1]", "d", "n[0]", "n[1]"]


EVERY_KIND = [
    specs.gain(["r", 1], "y", at_most=9 * (s + 1 / 3) / (s + 1e-3), band=(0, math.inf)),
    specs.tracking("r", "y", response_time=9, steady_error=0, on=0),
    specs.h2("d", "y", at_most=np.float32(5)),
    specs.poles(damping=0.1, of="feedback"),
    specs.margins(gain_db=2, at="measurements"),
    specs.step("r", ["y", "e"], final=[1, 0], overshoot=0.5, settling_time=30),
    specs.impulse("d", "y", peak=3),
]


@pytest.mark.parametrize("name", ["design.shinf", "design.mat"])
def test_specifications_are_saved(name, tmp_path):
    result = sh.evaluate(SERVO, 1, subject_to=EVERY_KIND, gain_tolerance=0.05)
    result.save(tmp_path / name)
    for copy in sh.load(tmp_path / name), pickle.loads(pickle.dumps(result)):
        assert copy.specs == result.specs and str(copy) == str(result) and copy.verify()
    tighter = result.settings["subject_to"].replace("damping=0.1", "damping=0.6")
    changed = replace(result, settings={**result.settings, "subject_to": tighter})
    assert changed.verify().failed == ("damping",)


def test_a_saved_specification_runs_no_code():
    result = sh.evaluate(SERVO, 1)
    with pytest.raises(ValueError, match="cannot hold"):
        replace(result, settings={"subject_to": "h2(at_most=__import__('os').getpid())"})


@pytest.mark.slow
def test_a_trade_off_of_another_objective(tmp_path):
    sweep = sh.tradeoff(CHAIN, objective=specs.h2(), subject_to=specs.poles(damping=0.1), points=4)
    assert (
        len(sweep) == 4 and (np.diff(sweep.objectives) > 0).all() and (np.diff(sweep.nnz) < 0).all()
    )
    assert sweep.objectives == pytest.approx([h2(point.closed_loop()) for point in sweep])
    assert not any(map(faults, sweep)) and sweep.sparsest(objective=sweep.objectives[2]) is sweep[2]
    assert sweep.plot_front().axes[0, 0].get_ylabel() == "H2 norm" and "objective" in str(sweep)
    sweep.save(tmp_path / "sweep.mat")
    assert sh.load(tmp_path / "sweep.mat").objectives.tolist() == sweep.objectives.tolist()
    table = str(
        sh.compare(
            dense=sweep[0],
            other=sh.evaluate(CHAIN, sweep[3].K / 9, subject_to=specs.poles(damping=0.1)),
        )
    )
    assert f"{sweep[0].objective:.5g}" in table and table.count("(missed)") == 1


@pytest.mark.slow
def test_the_command_line_takes_them(tmp_path, capsys):
    np.savez(file := tmp_path / "chain.npz", **{name: getattr(CHAIN, name) for name in "ABGCD"})
    out = ["--out", str(tmp_path / "out.shinf"), "--plots", str(tmp_path)]
    assert main([str(file), "--sparsest", "--subject-to", "poles(damping=0.03)", *out]) == 0
    assert sh.load(out[1]).nnz == 1 and (tmp_path / "specs.png").exists()
    limit = "gain(0, [0, 1], at_most=tf([9], [1, 1]))"
    assert main([str(file), "--objective", "h2()", "--subject-to", limit]) == 0
    assert "minimised" in capsys.readouterr().out
    assert main([str(file), "--subject-to", "h2(at_most=1)"]) == 1
    for wrong in "h2(", "damping(0.1)", "h2(limit=1)", "3":
        assert main([str(file), "--objective", wrong]) == 2


QUICK = (1, 3, 4)


@pytest.mark.parametrize(
    "seed", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in range(16)]
)
def test_random_combinations_keep_their_limits(seed):
    design, options, _ = random_request(seed)
    with warnings.catch_warnings(action="ignore", category=sh.SynthesisWarning):
        try:
            solved(design, **options, tol=0.01)
        except ValueError as refusal:
            assert "no matrix inequality" in str(refusal)
            solved(design, tol=0.01)
