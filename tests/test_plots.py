import dataclasses
import math

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from loop_judge import swept
from matplotlib.patches import FancyArrowPatch
from result_cases import AWKWARD, awkward, chain, example, lqr_gain, measured, sweep

from sparsehinf import examples, patterns
from sparsehinf._plants.plant import Plant
from sparsehinf._plots.subsystems import from_plant
from sparsehinf._results.tradeoff_result import TradeoffResult

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore::DeprecationWarning:matplotlib",  # its older versions, of their own use of pyparsing
)
PLOTS = ["plot_pattern", "plot_graph", "plot_history", "plot_sigma", "plot", "plot_front"]


@pytest.fixture(autouse=True)
def nothing_is_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))


def draw(result, name, **options):
    owner = result if hasattr(result, name) else TradeoffResult([0], [result])
    plot = getattr(owner, name)(**options)
    plot.figure.canvas.draw()
    return plot


def line(plot, label):
    (found,) = [
        drawn for row in plot.lines[:, 0] for drawn in row if drawn.get_label().startswith(label)
    ]
    return found


@pytest.mark.parametrize("name", PLOTS)
def test_conventions_hold_with_awkward_labels(name):
    figure, (ax, other) = plt.subplots(2)
    before = dict(plt.rcParams)
    plot = draw(awkward(True), name, ax=ax)
    assert isinstance(plot, control.ControlPlot) and plot.lines.shape == plot.axes.shape
    assert plot.axes[0, 0] is ax and plot.figure is figure and plt.get_fignums() == [figure.number]
    assert ax.has_data() and not other.has_data() and dict(plt.rcParams) == before
    with pytest.raises(TypeError, match="ax must be"):
        draw(awkward(), name, ax=figure)


@pytest.mark.parametrize("name", PLOTS)
def test_one_state_with_no_gain_and_no_norm(name):
    result = measured(Plant.from_matrices(-1, 1, 1, 0), 0)
    assert result.gamma == 0 and draw(result, name).axes[0, 0].has_data()


def test_an_unstable_result():
    result = measured(Plant.from_matrices(1, 1, 1, 1), 3)
    assert "inf" in draw(result, "plot_pattern").axes[0, 0].get_title()
    assert line(draw(result, "plot_history"), "unstable").get_xdata() == [0]
    with pytest.raises(ValueError, match="unstable"):
        result.plot_sigma()


def test_the_pattern_shows_each_gain_by_label():
    result = awkward()
    ax = draw(result, "plot_pattern").axes[0, 0]
    cells = ax.images[0].get_array()
    np.testing.assert_array_equal(cells.filled(0), result.K)
    np.testing.assert_array_equal(cells.mask, ~result.pattern)
    assert [text.get_text() for text in ax.get_yticklabels() + ax.get_xticklabels()] == AWKWARD


def test_tiny_gains_keep_their_sign():
    result = dataclasses.replace(awkward(), K=[[1e-12, -1e-12], [1e3, -1e3]])
    image = result.plot_pattern().axes[0, 0].images[0]
    colors = image.to_rgba(result.K)
    np.testing.assert_array_equal(colors[..., 0] > colors[..., 2], result.K > 0)


def test_the_pattern_of_an_iterate():
    result = chain()
    cells = result.plot_pattern(iteration=1).axes[0, 0].images[0].get_array()
    np.testing.assert_array_equal(cells.filled(0), result.history[1].K)
    with pytest.raises(ValueError, match="has 5 records"):
        result.plot_pattern(iteration=5)


def test_borders_follow_groups_or_blocks():
    def borders(plot):
        return np.array(plot.axes[0, 0].collections[-1].get_segments())

    result = chain(groups="rows")
    assert set(borders(result.plot_pattern())[..., 1].flat) == {0.5, 1.5}
    assert set(borders(result.plot_pattern(blocks=([3], [2, 4])))[..., 0].flat) == {1.5}


def test_400_states_stay_legible():
    K = np.random.default_rng(0).normal(size=(200, 400))
    K[np.abs(K) < 2.7] = 0
    plant = examples.mass_spring(200)
    result = dataclasses.replace(chain(), plant=plant, K=K, P=None, history=())
    ax = draw(result, "plot_pattern").axes[0, 0]
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert len(ax.collections[0].get_offsets()) == result.nnz
    assert len(draw(result, "plot_graph").axes[0, 0].texts) == 20


def test_arrows_run_from_the_measurement_to_the_control():
    K = np.zeros((3, 6))
    K[0, 0] = K[0, 5] = K[0, 2] = 1  # mass 0 reads itself, and both states of mass 2
    result = dataclasses.replace(chain(), K=K)
    plot = draw(result, "plot_graph", positions=[[0, 0], [1, 1], [2, 0]], names=AWKWARD[:3])
    ax = plot.axes[0, 0]
    (arrow,) = ax.findobj(FancyArrowPatch)
    head = arrow.get_path().vertices[-4:-1]
    assert np.abs(head).max() < 0.3 and ax.get_title().startswith("1 link between 3")
    assert line(plot, "local").get_xydata().tolist() == [[0, 0]]
    merged = result.plot_graph(owners=([7, 1, 7], [7, 1, 7] * 2)).axes[0, 0]
    assert merged.get_title().startswith("0 links between 2")
    split = result.plot_graph(blocks=([1, 2], [3, 3])).axes[0, 0]
    assert split.get_title().startswith("1 link between 2")


def title(K, **settings):
    """Draw a gain on a plant in which the first control acts most strongly on everything."""
    m, n = np.shape(K)
    plant = Plant.from_matrices(-np.eye(n), np.ones((n, m)), np.ones(n), np.ones(n))
    result = measured(plant, -0.1 * np.array(K), **settings)
    return result.plot_graph().axes[0, 0].get_title()


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([0, 1, 2], [0, 0, 1, 1, 2, 2]),
        ([2, 0, 1, 0], [1, 2, 0, 1]),
        ([1, 2], [0, 1, 1, 2]),  # a leader with no control
        ([1, 2], [0, 1]),
        ([0, 1], [0, 1, 2]),
        ([7, 30, 4], [4, 7, 30, 30]),
    ],
)
def test_the_graph_follows_the_designs_groups(rows, columns, directed):
    owners = {"control_owners": rows, "measurement_owners": columns}
    groups, local = patterns.links(**owners, directed=directed), patterns.block_diagonal(**owners)
    assert title(local, groups=groups).startswith("0 links between 3 ")
    links = len(np.unique(groups[~local]))
    assert title(np.ones(local.shape), groups=groups).startswith(f"{links} links between 3 ")


def test_the_graph_follows_other_blocks_too():
    local = patterns.block_diagonal([1, 2], [2, 1])
    assert title(local, pattern=local).startswith("0 links between 2 ")
    groups = 10 * patterns.links([1, 2], [2, 1]) + 10
    assert title(local, groups=groups).startswith("0 links between 2 ")
    assert title(local, groups="rows") == title(local, groups="columns") == title(local)
    with pytest.raises(TypeError, match="names must be a list"):
        chain().plot_graph(names={"a", "b", "c"})
    with pytest.raises(ValueError, match=r"names has no entry for node 'u\[0\]'"):
        chain().plot_graph(names={0: "a", 1: "b", 2: "c"})


def test_default_subsystems():
    for dt in (0, 0.1):
        assert from_plant(examples.mass_spring(3, dt=dt)._system)[1].tolist() == [0, 1, 2] * 2
    beyond_reach = Plant.from_matrices(-np.eye(2), [1, 0], [1, 1], [1, 1])
    texts = measured(beyond_reach, [[0, 1]]).plot_graph().axes[0, 0].texts
    assert [text.get_text() for text in texts] == ["u[0]", "x[1]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": [1, 2]}, "two lists"),
        ({"blocks": 3}, "two lists"),
        ({"blocks": ([1, 2], [2, 2])}, "4 measurements, but there are 6"),
        ({"owners": ([0, 1], [0] * 6)}, "2 controls, but there are 3"),
        ({"owners": ([0] * 3, [0] * 6), "blocks": ([3], [6])}, "not both"),
        ({"names": ["a"]}, "3 subsystems"),
        ({"positions": np.zeros((2, 2))}, r"shape \(3, 2\)"),
    ],
)
def test_bad_subsystems_are_refused_before_a_figure_opens(options, message):
    with pytest.raises(ValueError, match=message):
        chain().plot_graph(**options)
    assert not plt.get_fignums()


def test_the_history_shows_phases_and_unstable_iterates():
    result = chain(gamma_bound=5)
    plot = draw(result, "plot_history")
    names = {text.get_text() for text in plot.legend.get_texts()}
    assert names == {"requested 5", "lower bound 2", "unstable", *result.history.phase}
    np.testing.assert_array_equal(line(plot, "γ").get_ydata()[1:], result.history.gamma[1:])
    np.testing.assert_array_equal(line(plot, "nonzeros").get_ydata(), result.history.nnz)
    with pytest.raises(ValueError, match="no history"):
        dataclasses.replace(result, history=()).plot_history()


@pytest.mark.parametrize("dt", [0, 0.1])
def test_singular_values_match_python_control(dt):
    result = chain(dt=dt)
    omega, largest = line(result.plot_sigma(), "largest").get_data()
    expected = control.singular_values_response(result.closed_loop(), omega * (1 - 1e-12))
    np.testing.assert_allclose(largest, expected.magnitude[0].ravel(), rtol=1e-8)
    assert not dt or omega[-1] == pytest.approx(math.pi / dt)
    assert line(result.plot_sigma(omega=[2, 1]), "largest").get_xdata() == pytest.approx([1, 2])
    with pytest.raises(ValueError, match="positive"):
        result.plot_sigma(omega=[0, 1])


def test_a_sharp_resonance_is_drawn_to_its_top():
    result = measured(Plant.from_matrices([[0, 1], [-7, 0]], [0, 1], [0, 1], [1, 0]), [[0, -1e-5]])
    assert line(result.plot_sigma(), "largest").get_ydata().max() == pytest.approx(result.gamma)


def test_the_sweep_shows_lam_zero():
    trade = sweep()
    plot = trade.plot(ax=plt.subplots(2)[1])
    assert plot.axes[0, 0].get_xlim()[0] < 0
    np.testing.assert_array_equal(line(plot, "γ").get_data(), [trade.lams, trade.gammas])
    np.testing.assert_array_equal(line(plot, "nonzeros").get_ydata(), trade.nnz)


def test_the_front_sets_dominated_points_apart():
    trade = sweep()
    plot = trade.plot_front()
    assert sorted(line(plot, "dominated").get_ydata()) == sorted(trade.gammas[trade.dominated])
    assert (np.diff(line(plot, "best").get_ydata()) <= 0).all()
    assert line(plot, "lower bound").get_ydata()[0] == trade[0].lower_bound


def test_a_dynamic_link_is_drawn_by_its_response():
    result = example("pid")
    for iteration in (0, None):
        axes = draw(result, "plot_pattern", iteration=iteration).axes[0, 0]
    (image,) = axes.images
    w = float(image.colorbar.ax.get_ylabel().split("= ")[1].split(",")[0])
    assert abs(image.get_array().item()) == pytest.approx(abs(result.controller()(1j * w)))
    assert "1 of 1 links" in axes.get_title()
    assert line(draw(result, "plot_graph"), "local feedback").get_xdata().size == 1


def test_sigma_overlays_the_cases():
    result = example("pid")
    plot = draw(result, "plot_sigma")
    for name, case in result.cases.items():
        w, values = line(plot, name).get_data()
        true = swept(case.plant, case.controller(), 1, result.settings["delay"], w, each=True)
        np.testing.assert_allclose(values, true, rtol=1e-8)


def test_a_crowd_of_cases_is_thinned_but_shows_the_worst_and_the_intact():
    plant = examples.mass_spring(5)
    result = measured(plant, lqr_gain(plant), failures="links")
    axes = draw(result, "plot_cases").axes[0, 0]
    bars = sorted(axes.patches, key=lambda bar: bar.get_y())
    names = [label.get_text() for label in axes.get_yticklabels()]
    widths = [bar.get_width() for bar in bars]
    assert len(bars) == 40 and plant.name in names and "11 more" in axes.get_xlabel()
    assert widths == sorted(widths, reverse=True)
    assert widths[0] == pytest.approx(control.linfnorm(result.cases[names[0]].closed_loop())[0])
    legend = [text.get_text() for text in result.plot_sigma(omega=[1, 2]).legend.get_texts()]
    assert len(legend) == 7 and {names[0], plant.name, "47 other cases"} <= set(legend)


def test_an_unstable_case_is_marked():
    result = measured(Plant.from_matrices(1, 1, 1, 1, name="_$"), -3, failures="links")
    for name in ("plot_sigma", "plot_cases"):
        assert any("unstable" in text.get_text() for text in draw(result, name).legend.get_texts())
