"""Every summary says which method made the design."""

from dataclasses import replace

import pytest
from release_api import FIXTURES

import sparsehinf as sh

PLANT = sh.Plant.from_matrices(A=1, B=1, G=1, C=[1, 0], D=[0, 1])


class Idle(sh.Method):
    name = "my <own>"

    def step(self, problem, iterate, budget):
        return iterate

    def converged(self, problem, previous, iterate):
        return True


def assert_named(result, name):
    sweep, escaped = sh.TradeoffResult([1], [result]), name.replace("<own>", "&lt;own&gt;")
    assert ["method", name] in [line.split(maxsplit=1) for line in str(result).splitlines()]
    assert f">{escaped}</td>" in result._repr_html_()
    assert f"method {name}," in repr(result) and repr(sweep).endswith(f"method {name}>")
    assert f"method {name}\n" in str(sweep) and f"method {escaped}<" in sweep._repr_html_()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "direct"),
        ({"method": "ilmi"}, "ilmi"),
        ({"method": "classic"}, "classic"),
        ({"solver": "CLARABEL", "tol": 0.1}, "ilmi with CLARABEL"),
        ({"method": Idle()}, "my <own>"),
    ],
)
@pytest.mark.filterwarnings("ignore::sparsehinf.SynthesisWarning")
def test_the_method_is_named_also_after_loading(options, name, tmp_path):
    result = sh.Structured(PLANT).solve(initial=-3, restarts=0, max_iter=3, **options)
    result.save(tmp_path / "design.shinf")
    assert_named(result, name)
    assert_named(sh.load(tmp_path / "design.shinf"), name)


def test_the_baselines_and_files_of_the_first_release():
    assert_named(sh.convex_structured(PLANT, [[1]], alpha=0.1, lmi_bound=100), "convex LMI")
    assert_named(sh.load(FIXTURES / "result-v1.shinf"), "direct")
    given = sh.evaluate(PLANT, -3)
    assert "method" not in f"{given} {given!r} {sh.TradeoffResult([1], [given])}"


def test_a_mixed_tradeoff_names_the_method_of_each_point():
    given = sh.evaluate(PLANT, -3)
    points = [replace(given, settings={"method": name}) for name in ("ilmi", "auto", None)]
    title, *rows = str(sh.TradeoffResult([1, 2, 3], points)).splitlines()
    assert title.endswith("method ilmi and direct")
    assert [row.split()[-1] for row in rows] == ["method", "ilmi", "direct", "-"]
