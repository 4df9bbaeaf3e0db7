"""The built site, as a reader meets it in a browser."""

import inspect
import io
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from test_explorer import browser  # noqa: F401

import sparsehinf as sh

pytestmark = pytest.mark.slow

DOCS = Path(__file__).resolve().parents[1] / "docs"
DESIGNS = ["BoundedGamma", "SparsityPromoting", "Structured", "Sparsest"]
PARAMETERS = """signature => [...signature.parentNode.querySelectorAll(":scope > dd > dl > dt")]
  .find(term => term.textContent.startsWith("Parameters")).nextElementSibling.innerText"""


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Build the site and serve it, since a search shows no excerpts from file:// pages."""
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-b", "html", DOCS, folder], check=True)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture
def page(browser, site):  # noqa: F811
    page = browser.new_page(base_url=site, viewport={"width": 390, "height": 800})
    yield page
    page.close()


def test_the_reference_explains_every_argument(page):
    solves = {f"{name}.solve": sh.Synthesizer.solve for name in DESIGNS}
    others = {name: getattr(sh, name) for name in [*DESIGNS, "tradeoff", "centralized", "evaluate"]}
    page.goto("api.html")
    described = {}
    for name, documented in (solves | others).items():
        signature = page.locator(f'[id="sparsehinf.{name}"]')
        assert signature.count() == 1, f"{name} is not listed."
        rows = [row.partition(" – ") for row in signature.evaluate(PARAMETERS).splitlines() if row]
        described[name] = {head.partition(" (")[0]: text for head, _, text in rows}
        listed = ", ".join(described[name]).split(", ")
        assert sorted(listed) == sorted(set(inspect.signature(documented).parameters) - {"self"})
        assert all(text for key, text in described[name].items() if key != "plant"), name
    assert described["BoundedGamma"]["plant"]
    # An entry of the object's own outranks the shared one.
    assert described["tradeoff"]["time_limit"] != described["Structured.solve"]["time_limit"]
    assert described["tradeoff"]["seed"] == described["Structured.solve"]["seed"]


def test_the_figures_of_the_tutorials_have_alt_text(page):
    notebooks = sorted((DOCS.parent / "tutorials").glob("*.ipynb"))
    assert notebooks
    for notebook in notebooks:
        page.goto(f"tutorials/{notebook.stem}.html")
        texts = [image.get_attribute("alt") for image in page.locator("article img").all()]
        assert len(set(texts)) == len(texts) >= 2
        assert all(text.endswith(".") and ".png" not in text for text in texts), notebook.name


def test_a_search_excerpt_has_each_formula_once(page):
    page.goto("search.html?q=nonconvex")
    excerpt = page.locator('li:has(> a[href^="ilmi.html"]) .context').inner_text()
    assert "The product PBK makes this set nonconvex" in excerpt


def test_a_search_for_overshoot_leads_to_the_pid_example(page):
    page.goto("search.html?q=overshoot")
    assert page.locator("ul.search li a").first.get_attribute("href").startswith("specs.html")


def shaded_edges(box):
    """Return whether the left and right edges differ from the middle, halfway down the box."""
    picture = np.asarray(Image.open(io.BytesIO(box.screenshot())).convert("L"), dtype=int)
    row = picture[len(picture) // 2]
    return [bool(abs(row[edge] - row[len(row) // 2]) > 30) for edge in (2, -3)]


def test_a_box_is_shaded_where_it_hides_something(page):
    boxes = [
        ("ilmi.html", "div.math"),
        ("troubleshooting.html", ".table-wrapper"),
        ("first-controller.html", ".highlight pre"),
        ("tutorials/01_first_controller.html", ".cell_input pre"),
        ("tutorials/07_pi_and_pid.html", ".text_html"),
        ("tutorials/08_platoon.html", ".cell_output pre"),
    ]
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        for address, selector in boxes:
            page.goto(address)
            # Without their content, the boxes show the shadows alone.
            page.add_style_tag(content=f"{selector} * {{ visibility: hidden }}")
            found = page.locator(f"article {selector}").all()
            box = max(found, key=lambda box: box.evaluate("box => box.scrollWidth"))
            where = f"{selector} of {address}, {scheme}"
            assert shaded_edges(box) == [False, True], where
            box.evaluate("box => box.scrollLeft = box.scrollWidth")
            assert shaded_edges(box) == [True, False], where
    page.goto("ilmi.html")
    page.add_style_tag(content="math { visibility: hidden }")
    page.set_viewport_size({"width": 1400, "height": 800})
    assert shaded_edges(page.locator("div.math").first) == [False, False]
