import copy
import dataclasses
import math
import pickle

import control
import numpy as np
import pytest
from result_cases import AWKWARD, awkward, chain, measured, sweep

from sparsehinf import patterns
from sparsehinf._plants.plant import Plant
from sparsehinf._results.history import History
from sparsehinf._results.result import Status
from sparsehinf._results.tradeoff_result import TradeoffResult

COPIES = [lambda x: x, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
LAG = Plant.from_matrices(A=1, B=1, G=1, C=1)  # under K = -3, the loop is 1 / (s + 2)


@pytest.mark.parametrize("duplicate", COPIES)
def test_results_and_their_copies_are_immutable(duplicate):
    original = chain(weights=np.ones((3, 6)), seed=2**100)
    result = duplicate(original)
    assert result.settings == original.settings and result.verify()
    np.testing.assert_array_equal(result.history.gamma, original.history.gamma)
    arrays = [result.K, result.P, result.pattern, result.settings["weights"], result.plant.A]
    arrays += [result.history[1].K, result.history.gamma, duplicate(sweep()).lams]
    arrays += [duplicate(result.worst_case()).inputs, duplicate(result.settings)["weights"]]
    assert not any(array.flags.writeable for array in arrays)
    for owner, name in [(result, "gamma"), (result.history, "l1"), (result.history[0], "K")]:
        with pytest.raises(AttributeError):
            setattr(owner, name, 0)
    with pytest.raises(TypeError):
        result.settings["seed"] = 1


def test_the_callers_arrays_are_neither_aliased_nor_frozen():
    K, weights = np.array([[-3.0]]), np.ones((1, 1))
    result = dataclasses.replace(measured(LAG, K, weights=weights), K=K)
    K[:] = weights[:] = 7
    assert result.K == -3 and result.settings["weights"] == 1


def test_settings_that_cannot_be_saved_are_refused():
    with pytest.raises(TypeError, match="'callback'"):
        measured(LAG, -3, callback=print)


def test_derived_quantities():
    result = awkward()
    assert (result.nnz, result.largest_gain, result.kept_groups) == (3, 0.3, None)
    assert result.l1 == pytest.approx(0.6)
    assert result.pattern.tolist() == [[True, True], [False, True]]
    assert list(result.links()) == [
        (AWKWARD[0], AWKWARD[2], -0.2),
        (AWKWARD[0], AWKWARD[3], 0.1),
        (AWKWARD[1], AWKWARD[3], -0.3),
    ]


@pytest.mark.parametrize(
    ("groups", "kept"), [("rows", (0,)), ("columns", (1,)), ([[3, -7], [5, 5]], (-7,))]
)
def test_kept_groups_are_the_users_ids(groups, kept):
    assert measured(awkward().plant, [[0, -0.1], [0, 0]], groups=groups).kept_groups == kept


def test_history_is_a_sequence_with_columns():
    history = chain().history
    assert history.iteration.tolist() == [0, 1, 2, 3, 4]
    assert history.gamma[0] == math.inf and np.isnan(history.step_P).all()
    assert history[3:].phase.tolist() == ["prune", "polish"]
    assert repr(history) == "<History of 5 records: start, direct x2, prune, polish>"
    assert len(str(history).splitlines()) == 6
    assert History().gamma.shape == (0,)


def test_each_status_is_its_name_and_has_advice():
    assert all(status == status.name.lower() and status.advice for status in Status)


def test_verify_passes_requests_that_are_just_met():
    result = measured(LAG, -3, gamma_bound=0.5, pattern=[[True]], max_gain=3, decay_rate=2)
    report = result.verify()
    assert report and len(report.checks) == 8
    assert all(check.name in str(report) for check in report.checks)


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        ({"gamma": 0.4999}, "norm"),
        ({"P": [[100.0]]}, "certificate"),
        ({"P": None}, "certificate"),
        ({"certified_gamma": 0.499}, "certificate"),
        ({"lower_bound": 0.5000001}, "lower_bound"),
        ({"settings": {"gamma_bound": 0.5 - 1e-15}}, "gamma_bound"),
        ({"settings": {"pattern": [[False]]}}, "pattern"),
        ({"settings": {"max_gain": 3 - 1e-15}}, "max_gain"),
        ({"settings": {"max_gain": [[2.0]]}}, "max_gain"),
        ({"settings": {"decay_rate": 2 + 1e-15}}, "decay_rate"),
    ],
)
def test_verify_catches_each_broken_promise(change, failed):
    report = dataclasses.replace(measured(LAG, -3), **change).verify()
    assert not report and report.failed == (failed,) and "FAILED" in str(report)


def test_verify_measures_decay_per_second_in_discrete_time():
    plant = Plant.from_matrices(A=1, B=1, G=1, C=1, dt=0.1)
    rate = math.log(2) / 0.1
    assert measured(plant, -0.5, decay_rate=0.999 * rate).verify()
    assert not measured(plant, -0.5, decay_rate=1.001 * rate).verify()


def test_an_unstable_loop_fails_and_has_no_worst_case():
    result = measured(LAG, 3)
    assert result.verify().failed == ("stability",)
    with pytest.raises(ValueError, match="unstable"):
        result.worst_case()


def test_a_missing_certificate_is_said_and_is_no_failure():
    result = dataclasses.replace(measured(LAG, -3), P=None, certified_gamma=math.inf)
    assert result.verify() and "without a certificate" in str(result.verify())
    assert "no certificate" in repr(result) and "certificate   none" in str(result)
    assert "no certificate" in str(TradeoffResult([1], [result]))


def test_summaries_show_the_figures_that_matter():
    result = chain(design="BoundedGamma", gamma_bound=9, groups="rows")
    figures = [f"{result.gamma:.6g}", "lower bound 2", f"{result.nnz} of 18", "converged", "0.5 s"]
    for text in (repr(result), str(result), result._repr_html_()):
        assert all(figure in text for figure in [*figures, f"{result.largest_gain:.4g}"])
    assert "3 of 3" in str(result) and "\n" not in repr(result)


def test_html_is_escaped():
    result = dataclasses.replace(awkward(), message="<b>")
    for shown in (result, result.links(), TradeoffResult([1], [result])):
        html = shown._repr_html_()
        assert "<b>" not in html and "<i>" not in html and "&lt;" in html


@pytest.mark.parametrize("make", [chain, lambda: chain(dt=0.1), awkward, lambda: awkward(True)])
def test_lft_and_interconnect_give_the_closed_loop(make):
    result = make()
    plant, controller, loop = result.plant, result.controller(), result.closed_loop()
    assert controller.dt is plant.dt or controller.dt == plant.dt == loop.dt
    assert controller.input_labels == list(plant.measurement_labels)
    assert controller.output_labels == list(plant.control_labels)
    np.testing.assert_allclose(plant.sys.lft(controller)(0.3j), loop(0.3j), atol=1e-12)
    assert control.linfnorm(loop)[0] == pytest.approx(result.gamma, rel=1e-7)
    joined = control.interconnect(
        [plant.sys, controller], inplist=loop.input_labels, outlist=loop.output_labels
    )
    np.testing.assert_allclose(joined(0.3j), loop(0.3j), atol=1e-9)


def test_step_response_gives_u_and_x():
    time = np.linspace(0, 3, 31)
    step = control.step_response(measured(LAG, -3).closed_loop(outputs=("x", "u")), time)
    x = (1 - np.exp(-2 * time)) / 2
    np.testing.assert_allclose(step.outputs[:, 0], [x, -3 * x], atol=1e-12)


def test_the_controller_holds_up_a_nonlinear_pendulum():
    pendulum = control.nlsys(
        lambda t, x, u, params: [x[1], np.sin(x[0]) + u[0] + u[1]],
        inputs=["wind", "torque"],
        states=["angle", "rate"],
        outputs=["angle", "rate"],
    )
    linear = pendulum.linearize([0, 0], [0, 0], copy_names=True, name="upright")
    result = measured(Plant.from_signals(linear, controls="torque"), [[-3, -2]])
    loop = control.interconnect([pendulum, result.controller()], inputs="wind", outputs="angle")
    response = control.input_output_response(loop, np.linspace(0, 20, 101), 0.5, [1, 0])
    angle = response.outputs[-1]
    assert np.sin(angle) - 3 * angle + 0.5 == pytest.approx(0, abs=2e-3)


def open_loop(A, G, C, H=0, dt=0):
    plant = Plant.from_matrices(A, np.ones((len(A), 1)), G, C, H=H, dt=dt)
    return measured(plant, np.zeros((1, len(A))))


@pytest.mark.parametrize(
    ("make", "frequency"),
    [
        (lambda: open_loop([[0, 1], [-1, -0.2]], [0, 1], [1, 0]), math.sqrt(0.98)),
        (lambda: open_loop([[-2]], [[1, -2]], 1), 0),
        (lambda: open_loop([[-1]], 1, -1, H=2), math.inf),
        (lambda: open_loop([[0.5]], [[1, 2]], 1, dt=0.1), 0),
        (lambda: open_loop([[-0.5]], [[1, 2]], 1, dt=0.1), 10 * math.pi),
        (lambda: open_loop([[0, 1], [-0.81, 0]], np.eye(2), [1, 0], dt=True), math.pi / 2),
        (lambda: open_loop([[0]], 1, 1, dt=2), None),
        (chain, None),
        (lambda: chain(dt=0.1), None),
    ],
)
def test_the_worst_case_attains_gamma_in_simulation(make, frequency):
    result = make()
    worst, loop = result.worst_case(), result.closed_loop()
    if frequency is not None:
        assert worst.frequency == pytest.approx(frequency, rel=1e-6)
    assert np.linalg.norm(worst.direction) == pytest.approx(1)
    steady = control.forced_response(loop, worst.time, worst.inputs, worst.initial_state).y
    gain = np.linalg.norm(steady[:, 1:]) / np.linalg.norm(worst.inputs[:, 1:])
    assert gain == pytest.approx(result.gamma, rel=3e-3)
    from_rest = control.forced_response(loop, worst.time, worst.inputs).y
    np.testing.assert_allclose(from_rest[:, -1], steady[:, -1], atol=1e-3 * result.gamma)


def points(*pairs, **settings):
    """A trade-off with the given (gamma, nonzeros)."""
    base = chain(**settings)
    gains = [(np.arange(18) < count).reshape(3, 6) for _, count in pairs]
    results = [
        dataclasses.replace(base, gamma=p[0], K=K) for p, K in zip(pairs, gains, strict=True)
    ]
    return TradeoffResult(range(len(pairs)), results)


def test_a_tradeoff_answers_questions():
    trade = points((2.1, 18), (3.5, 8), (3, 8), (3, 9), (5, 2), (5, 2))
    assert trade.dominated.tolist() == [False, True, False, True, False, False]
    assert trade.nnz.tolist() == [result.nnz for result in trade] == [18, 8, 8, 9, 2, 2]
    assert trade.sparsest(4) is trade.sparsest(gamma=3) is trade.best(links=17) is trade[2]
    assert trade.best(2) is trade[4] and len(trade) == 6 and trade[-1] is trade.results[5]
    assert "6 points" in repr(trade) and str(trade).count("dominated") == 2


def test_with_groups_a_link_is_a_group():
    trade = points((3, 12), (4, 7), (5, 6), groups="rows")
    assert trade.link_counts.tolist() == [2, 2, 1]
    assert trade.dominated.tolist() == [False, True, False]
    assert trade.best(1) is trade[2] and trade.sparsest(4.5) is trade[0]


def test_a_tradeoff_says_when_no_point_qualifies():
    trade = points((3, 8), (5, 2))
    with pytest.raises(ValueError, match=r"lowest is 3\. Sweep smaller"):
        trade.sparsest(2.5)
    with pytest.raises(ValueError, match="No controller can go below"):
        trade.sparsest(1)
    with pytest.raises(ValueError, match="the sparsest has 2"):
        trade.best(1)
    with pytest.raises(ValueError, match="1 lam and 2 results"):
        TradeoffResult([1], trade.results)


def test_what_costs_nothing_is_no_link():
    owners = {"measurement_owners": [0, 1, 2] * 2}
    remote = ~patterns.block_diagonal(**owners)
    trade = points((3, 18), (4, 6), (5, 1), groups=patterns.links(**owners), weights=remote)
    assert trade.link_counts.tolist() == [6, 2, 0]
    assert trade.best(links=2) is trade[1] and trade.best(links=0) is trade[2]
    assert "9 of 9 (3 of weight 0)" in str(trade[0]) and "6 to 0 links" in repr(trade)
    assert points((3, 18), (4, 6), weights=remote).link_counts.tolist() == [12, 4]


def test_an_unspecified_time_base_simulates_as_designed():
    result = measured(Plant.from_matrices(1, 1, 1, 1, dt=None), -3)
    time = np.linspace(0, 2, 21)
    for loop in result.closed_loop(), result.plant.sys.lft(result.controller()):
        step = control.forced_response(loop, time, 1).outputs
        np.testing.assert_allclose(step, (1 - np.exp(-2 * time)) / 2, atol=1e-9)
    assert result.controller().dt == 0


def test_everything_prints_on_an_ascii_console():
    result = chain()
    parts = result.plant, result.history, result.history[0], result.links(), result.settings
    for shown in (result, *parts, result.verify(), result.worst_case(), points((3, 8))):
        assert f"{shown} {shown!r}".isascii()
