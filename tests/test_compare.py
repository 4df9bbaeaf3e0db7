import math
import pickle
import re
from dataclasses import replace

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from result_cases import AWKWARD, example, lqr_gain, measured, sweep

import sparsehinf as sh

LAG = sh.Plant.from_matrices(A=1, B=1, G=1, C=1)


def table(comparison):
    header, *rows = (re.split(r"  +", line) for line in str(comparison).splitlines())
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def drawn(comparison, **options):
    plot = comparison.plot(**options)
    plot.figure.canvas.draw()
    return list(plot.axes.flat)


def widths(ax):
    return [bar.get_width() for bar in ax.patches]


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_figures_are_those_of_python_control(dt):
    plant = sh.examples.mass_spring(2, dt=dt)
    gains = [lqr_gain(plant), lqr_gain(plant, 0.3)]
    both = sh.compare({"LQR": sh.evaluate(plant, gains[0])}, thin=sh.evaluate(plant, gains[1]))
    loops = [plant.sys.lft(control.ss([], [], [], K, dt)) for K in gains]
    norms = [control.linfnorm(loop)[0] for loop in loops]
    rates = [-np.log(abs(x.poles())).max() / dt if dt else -x.poles().real.max() for x in loops]
    links, largest = [np.count_nonzero(K) for K in gains], [abs(K).max() for K in gains]
    assert list(both) == table(both)["design"] == ["LQR", "thin"]
    assert both.nnz.tolist() == links and both.largest_gains.tolist() == largest
    assert both.gammas == pytest.approx(norms, rel=1e-7)
    assert list(map(float, table(both)["gamma"])) == pytest.approx(norms, rel=1e-5)
    for loop, pole in zip(loops, both.slowest_poles, strict=True):
        assert abs(loop.poles() - pole).min() < 1e-9
    assert ("decay rate" in str(both)) == bool(dt)
    expected = links, [*norms, *both.worst_gammas], largest, rates
    for ax, values in zip(drawn(both), expected, strict=True):
        assert widths(ax) == pytest.approx(values, rel=1e-7)


def test_worst_gamma_says_which_error_it_is_for():
    results = {str(e): sh.evaluate(LAG, -3, gain_tolerance=e) for e in (None, 0.5, 0.7, 0)}
    comparison = sh.compare(results, old=measured(LAG, -3), wrong=sh.evaluate(LAG, 3))
    expected = [1 / (3 * 0.99 - 1), 2, math.inf, *[math.nan] * 3]
    assert comparison.worst_gammas == pytest.approx(expected, nan_ok=True)
    cells = table(comparison)
    assert cells["worst gamma"] == ["0.507614 (1%)", "2 (50%)", "unstable (70%)", *"---"]
    assert cells["gamma"][-1] == "unstable" and cells["slowest pole"][-1] == "4"
    _, norms, _, rates = drawn(comparison)
    assert [text.get_text() for text in norms.texts].count("unstable") == 2
    assert widths(rates) == [2] * 5 and rates.texts[-1].get_text() == "unstable"
    fragile = sh.compare(a=replace(results["None"], fragile=True))
    assert table(fragile)["worst gamma (1%)"] == ["0.507614 (fragile)"]


def test_columns_appear_where_they_explain_a_difference():
    assert len(table(sh.compare(a=measured(LAG, -3)))) == 6
    pid, failures = example("pid"), example("failures")
    comparison = sh.compare(pid=pid, failures=failures, rows=sweep(groups="rows")[0])
    cells = table(comparison)
    assert cells["states"] == [str(pid.controller().nstates), "0", "0"]
    assert cells["cases"] == ["2", "3", "1"] and cells["groups"] == ["-", "-", "3"]
    assert cells["delay"] == ["0.1 s", "-", "-"] and cells["method"] == ["direct", "-", "-"]
    assert cells["plant"][0] == "lag" and cells["links"][0] == "1"
    slowest = max(case.closed_loop().poles().real.max() for case in pid.cases.values())
    assert comparison.slowest_poles[0].real == pytest.approx(slowest)
    assert not drawn(comparison)[1].lines  # no lower bound in common


def test_awkward_names_scales_and_axes():
    gains = [-2, -1e5, 0, 3]
    comparison = sh.compare({n: measured(LAG, K) for n, K in zip(AWKWARD, gains, strict=True)})
    assert "<b>" not in comparison._repr_html_() and "&lt;b&gt;" in comparison._repr_html_()
    assert repr(pickle.loads(pickle.dumps(comparison))) == str(comparison)
    own = plt.subplots(2, 2)[1]
    axes = drawn(comparison, ax=own)
    assert axes == list(own.flat) and axes[2].get_xscale() == "log"
    assert [label.get_text() for label in axes[0].get_yticklabels()] == AWKWARD
    assert widths(drawn(sh.compare(only=measured(LAG, 0)))[1]) == []
    with pytest.raises(ValueError, match="must hold 4 Axes"):
        comparison.plot(ax=own[0])
    shared = plt.subplots(1, 4, sharey=True)[1]
    assert drawn(comparison, ax=shared)[0].get_yticklabels()[0].get_text() == AWKWARD[0]


def test_mistakes_name_their_remedy():
    result = measured(LAG, -3)
    for results, named, error, message in [
        ({}, {}, ValueError, "nothing to compare"),
        ([result], {}, TypeError, "a name for each result"),
        (result, {}, TypeError, "a name for each result"),
        ({"a": result}, {"a": result}, ValueError, "Two results are named 'a'"),
        ({}, {"K": np.eye(1)}, TypeError, r"evaluate\(plant, K\)"),
        ({}, {"s": sweep()}, TypeError, "Choose a point"),
        ({}, {"d": sh.Structured(LAG)}, TypeError, r"\.solve\(\)"),
        ({}, {"results": {"a": result}}, TypeError, "without a keyword"),
    ]:
        with pytest.raises(error, match=message):
            sh.compare(results, **named)
    with pytest.raises(TypeError, match="a name for each result"):
        sh.compare(result, result)
