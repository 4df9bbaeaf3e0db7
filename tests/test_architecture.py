"""What docs/architecture.md says of the source, beyond the contracts on its imports."""

import ast
import re
from collections import Counter
from pathlib import Path

import sparsehinf as sh
from sparsehinf._search.search import LinkSearch
from sparsehinf.examples import mass_spring

PACKAGE = Path(sh.__file__).parent
SOURCES = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def test_no_two_classes_have_one_name():
    nodes = (node for text in SOURCES.values() for node in ast.walk(ast.parse(text)))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_the_summary_reads_the_settings_of_a_result():
    readers = {path.name for path, text in SOURCES.items() if re.search(r"\.settings(\[|\.)", text)}
    assert readers - {"cvxpy_solver.py"} == {"summary.py"}


def test_a_default_design_takes_its_steps_from_a_method(monkeypatch):
    step, gains = LinkSearch.step, []

    def watched(*arguments):
        gains.append((iterate := step(*arguments)).K)
        return iterate

    monkeypatch.setattr(LinkSearch, "step", watched)
    result = sh.BoundedGamma(mass_spring(3), 3).solve()
    assert len(gains) >= len(result.history) - 1 > 0


def test_a_method_that_does_nothing_is_not_credited_with_the_links():
    class Idle(sh.Method):
        def step(self, problem, iterate, budget):
            return iterate

    result = sh.BoundedGamma(mass_spring(3), 3).solve(method=Idle())
    history = result.history
    assert history.nnz[history.phase == "Idle"].min() == history.nnz[0] > result.nnz
    assert "method Idle, then direct" in repr(result) and result.settings["method"] == "Idle"
