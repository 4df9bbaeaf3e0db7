"""The explorer in a browser. Values are read off the drawings, by the ticks on their axes."""

import configparser
import importlib
import os
import re
import shutil
import warnings
from pathlib import Path

import control
import numpy as np
import pytest
from result_cases import chain, example, lqr_gain, measured, sweep

import sparsehinf as sh

LABELS = ["a<b & \"c\" 'd'", "</script><img src=x>", "<!--<script>", "&amp; ${θ} `\\"]
READ = """figure => ({
  curves: [...figure.querySelectorAll(".curve")].map(path => path.getAttribute("d")).reverse(),
  x: [...figure.querySelectorAll("text.x")].map(t => [+t.getAttribute("x"), +t.textContent]),
  y: [...figure.querySelectorAll("text.y")].map(t => [+t.getAttribute("y"), +t.textContent]),
})"""


@pytest.fixture(scope="module")
def browser():
    missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    try:
        api = importlib.import_module("playwright.sync_api")
    except ImportError:
        missing('playwright is missing: pip install ".[browser]"')
    with api.sync_playwright() as playwright:
        names = "chromium", "chromium-browser", playwright.chromium.executable_path
        if not (path := next(filter(None, map(shutil.which, names)), None)):
            missing("Chromium is missing: playwright install chromium")
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def show(browser, tmp_path):
    """Open an explorer or some HTML from a file. Nothing else may be requested or logged."""
    page, file, requests, complaints = browser.new_page(), tmp_path / "sweep.html", [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))

    def opened(content):
        if isinstance(content, str):
            file.write_text(f'<!DOCTYPE html><meta charset="utf-8">{content}', "utf-8")
        else:
            content.save(file)
        page.goto(file.as_uri())
        return page

    yield opened
    page.evaluate("new Promise(requestAnimationFrame)")
    page.close()
    assert set(requests) == {file.as_uri()} and not complaints


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def figures(page):
    return dict(zip(texts(page, "dt"), texts(page, "dd"), strict=True))


def curves(page, panel):
    """Return (x, y) for each curve, in the order of the legend."""
    drawn, found = page.locator(f"#{panel}").evaluate(READ), []
    (across, x), (up, y), log = np.transpose(drawn["x"]), np.transpose(drawn["y"]), panel == "sigma"
    to_x, to_y = np.polyfit(across, np.log(x) if log else x, 1), np.polyfit(up, y, 1)
    for path in drawn["curves"]:
        a, b = np.array(re.split("[ L]", path[1:]), float).reshape(-1, 2).T
        found.append(
            (np.exp(np.polyval(to_x, a)) if log else np.polyval(to_x, a), np.polyval(to_y, b))
        )
    return found


def assert_singular_value(curve, loop, rank):
    x, y = curve
    w = np.geomspace(x[0], x[-1], 60)
    values = loop(np.exp(1j * w * loop.dt) if loop.dt else 1j * w, squeeze=False)
    true = np.linalg.svd(np.moveaxis(values, 2, 0), compute_uv=False)
    drawn = np.interp(np.log(w), np.log(x), y)
    np.testing.assert_allclose(drawn, true[:, rank], atol=0.01 * true.max())


def assert_steps(page, loop, column):
    drawn, names = curves(page, "step"), texts(page, "#step .legend span:has(i)")
    end = drawn[0][0][-1]
    time = np.arange(round(end / loop.dt) + 1) * loop.dt if loop.dt else np.linspace(0, end, 200)
    true = control.step_response(loop, time, input=column, squeeze=False).outputs[:, 0]
    assert len(drawn) == min(4, loop.noutputs)
    for (x, y), name in zip(drawn, names, strict=True):
        expected = true[loop.output_labels.index(name)]
        np.testing.assert_allclose(np.interp(time, x, y), expected, atol=0.01 * abs(true).max())
    return end


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_slider_shows_each_point_with_any_labels(show, dt):
    masses = sh.examples.mass_spring(2, dt=dt)
    names = {"measurements": LABELS, "name": LABELS[1] + "</title>"}
    names |= {role: [role + x for x in LABELS[:2]] for role in ("controls", "disturbances")}
    plant = sh.Plant.from_matrices(*(getattr(masses, M) for M in "ABGCDH"), dt=dt, **names)
    gains = [lqr_gain(plant), lqr_gain(plant, 0.3), 0.5 * lqr_gain(plant, 0.3)]
    trade = sh.TradeoffResult([2, 0, 1], [measured(plant, gains[k]) for k in (2, 0, 1)])
    page = show(trade.explore(disturbance=plant.disturbance_labels[1], duration=8))
    assert plant.name in page.title() and plant.name in texts(page, "h2")[0]
    page.keyboard.press("Tab")
    u = plant.control_labels
    for K, place in zip(gains, (1, 2, 0), strict=True):
        loop = plant.sys.lft(control.ss([], [], [], K, dt))
        loop.update_names(outputs=list(plant.performance_labels))
        gamma = control.linfnorm(loop)[0]
        assert texts(page, "#place") == [f"sweep[{place}]"]
        assert float(figures(page)["γ"]) == pytest.approx(gamma, rel=1e-5)
        cells = [f"{u[i]} ← {LABELS[j]}: {K[i, j]:.3g}" for i, j in np.argwhere(K)]
        assert texts(page, "rect title") == cells
        largest, second = curves(page, "sigma")
        assert largest[1].max() == pytest.approx(gamma, rel=2e-3)
        assert_singular_value(largest, loop, 0)
        assert_singular_value(second, loop, 1)
        assert assert_steps(page, loop, 1) == pytest.approx(8, rel=1e-3)
        page.keyboard.press("ArrowLeft")
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")
    assert_steps(page, trade[0].closed_loop(outputs="u"), 1)
    assert texts(page, "#step small") == [f"in {plant.disturbance_labels[1]}"]
    assert figures(page).get("period") == (f"{dt} s" if dt else None)


def tap(page, dot, miss=0):
    box = page.locator("#front circle").nth(dot).bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2 + miss)


@pytest.mark.slow
def test_a_pi_design_is_chosen_as_python_has_it(show):
    plant, form = sh.examples.platoon(4), sh.controllers.pi()
    local, limit = sh.patterns.from_adjacency(plant), sh.specs.poles(damping=0.01)
    keywords = {"controller": form, "subject_to": limit, "gain_tolerance": 0, "max_gain": 3}
    designs = (sh.Structured(plant, own, **keywords) for own in (None, local))
    with warnings.catch_warnings(action="ignore"):
        trade = sh.TradeoffResult([0, 1], [each.solve(restarts=0, tol=0.1) for each in designs])
    page, meanings = show(trade.explore()), set()
    page.set_viewport_size({"width": 600, "height": 900})
    page.wait_for_timeout(100)
    for dot, result in enumerate(trade[::-1]):
        tap(page, dot, miss=15)
        assert texts(page, "#place") == [f"sweep[{1 - dot}]"] and page.input_value(
            "#slider"
        ) == str(dot)
        shown, cells = figures(page), texts(page, "section table:last-child td")
        assert shown["controller"].startswith("PI with") and shown["links"] == str(result.nnz)
        assert shown["above the best γ"] == f"{result.gamma / trade.gammas.min() - 1:.1%}"
        assert shown["links needed to do as well"] == f"at least {result.count_bound}"
        assert texts(page, "section table:first-child td")[0] == "damping"
        assert list(zip(cells[::4], cells[1::4], strict=True)) == [
            link[:2] for link in result.links()
        ]
        gains = np.array([cells[2::4], cells[3::4]], float).T
        np.testing.assert_allclose(gains, [link[2:4] for link in result.links()], rtol=1e-3)
        meanings |= set(texts(page, "#pattern small"))
    assert len(meanings) == 1 and set(plant.measurement_labels) <= set(texts(page, "#pattern text"))
    assert page.locator("#front text.x").first.bounding_box()["height"] >= 12
    page.keyboard.press("ArrowLeft")
    page.reload()
    assert texts(page, "#place") == ["sweep[1]"]


def test_one_point_with_a_pid_controller_and_two_plants(show):
    result = example("pid")
    page = show(sh.TradeoffResult([1], [result]).explore(disturbance=0))
    assert page.is_disabled("#slider") and "|K| at ω" in texts(page, "#pattern small")[0]
    names = texts(page, "#sigma .legend span:has(i)")
    assert names == sorted(result.cases, key=lambda name: -result.cases[name].gamma)
    for curve, name in zip(curves(page, "sigma"), names, strict=True):
        assert_singular_value(curve, result.cases[name].closed_loop(), 0)
    assert_steps(page, result.closed_loop(), 0)


def test_the_default_step_is_the_most_harmful_and_has_time_to_settle(show):
    plant = sh.Plant.from_matrices(A=1, B=1, G=[[0.1, 1]], C=1)
    page = show(sh.TradeoffResult([1], [measured(plant, -3)]).explore())
    ((time, z),) = curves(page, "step")
    np.testing.assert_allclose(z, (1 - np.exp(-2 * time)) / 2, atol=1e-3)
    assert 4 < 2 * time[-1] < 6


def test_unstable_points_groups_and_big_patterns(show):
    good = chain(groups="rows")
    bad = measured(good.plant, 0 * good.K, groups="rows")
    page = show(sh.TradeoffResult([1, 2], [good, bad]).explore())
    assert figures(page)["groups"] == "3" and "groups kept" in texts(page, "#front text")
    page.fill("#slider", "0")
    assert page.get_by_text("The closed loop is unstable.").count() == 2
    assert texts(page, "#pattern .legend") == ["no links"]
    page = show(sh.TradeoffResult([1], [bad]).explore())
    assert page.get_by_text("The closed loop is unstable.").count() == 3
    wide = sh.Plant.from_matrices(-1, np.ones((1, 101)), 1, 1, Cy=np.ones((250, 1)))
    K = np.zeros((101, 250))
    K[0, 0], K[1, 2], K[100, 249] = 0.1, -0.3, -0.001
    assert texts(show(sh.TradeoffResult([1], [measured(wide, K)]).explore()), "rect title") == [
        "u[0] to u[1] ← y[0] to y[2]: -0.3",
        "u[100] to u[100] ← y[249] to y[249]: -0.001",
    ]


def test_several_in_a_dark_notebook(show):
    output = sweep(2).explore()._repr_html_()
    assert len(output) < 50_000 and "<table" in output
    page = show(f'<body style="background: black; color: white">{output}{output}')
    # A notebook adds outputs to a page that has loaded, and moves them about.
    page.evaluate("html => document.body.insertAdjacentHTML('beforeend', html)", output)
    page.evaluate("document.body.append(document.querySelectorAll('[data-sweep]')[2])")
    page.locator("#slider").nth(1).fill("0")
    assert texts(page, "#place") == ["sweep[0]", "sweep[4]", "sweep[0]"]
    color = page.locator("text").last.evaluate("text => getComputedStyle(text).fill")
    assert color == "rgb(255, 255, 255)" and not page.locator("table").first.is_visible()


def test_mistakes_name_their_remedy(tmp_path):
    trade = sweep(2)
    for options, message in [
        ({"disturbance": "wind"}, "Unknown label 'wind'"),
        ({"disturbance": "d"}, "Give one label"),
        ({"disturbance": 2}, "not in 0 to 1"),
        ({"duration": 0}, "must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            trade.explore(**options)
    with pytest.raises(ValueError, match=r"must end in \.html"):
        trade.explore().save(tmp_path / "sweep.png")
    with pytest.raises(ValueError, match="side by side with compare"):
        sh.TradeoffResult([1, 2], [trade[0], chain()]).explore()


def test_every_file_that_is_not_python_is_package_data():
    root = Path(__file__).parents[1]
    (setup := configparser.ConfigParser()).read(root / "setup.cfg")
    declared = {
        file
        for package, globs in setup["options.package_data"].items()
        for glob in globs.split(", ")
        for file in root.joinpath(*package.split(".")).glob(glob)
    }
    files = (file for file in (root / "sparsehinf").rglob("[!.]*.*") if file.is_file())
    assert declared == {file for file in files if file.suffix not in (".py", ".pyc")}
