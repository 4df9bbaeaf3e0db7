import re
from pathlib import Path

import numpy as np
import pytest
from spec_judge import faults

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def block(language, place=-1):
    return re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)[place]


def figures(table):
    """Return the links and the norm in each row."""
    return np.array([row.split()[1:3] for row in table.splitlines()[1:]], float)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_ten_lines_tune_a_pid_loop(capsys):
    exec(code := block("python", 0), names := {})
    assert len(code.splitlines()) <= 10 and "step overshoot r -> y" in capsys.readouterr().out
    assert names["pid"].status == "converged" and faults(names["pid"]) == []
    assert len(names["plt"].gcf().axes) == 4
    assert names["pid"].closed_loop().poles().real.max() < -0.1, "no slow tail"


@pytest.mark.slow
def test_the_example_prints_what_is_shown(capsys):
    names = {}
    exec(block("python"), names)
    assert names["sparse"].status == "converged"
    assert names["sparse"].verify()
    printed, shown = capsys.readouterr().out, block("text")
    assert printed.splitlines()[0].split() == shown.splitlines()[0].split()
    # Another BLAS can end at another local optimum.
    np.testing.assert_allclose(figures(printed), figures(shown), rtol=0.15)


def test_the_links_lead_to_files():
    targets = re.findall(r"\]\((?!http)([^)#]+)", README)
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
