"""The best design within a budget of links or groups, against enumeration."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from test_counts import APART, network, riccati

import sparsehinf as sh
from sparsehinf import specs
from sparsehinf._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sparsehinf.SynthesisWarning")
CHAIN = sh.examples.mass_spring(2)


def best_pattern(plant, count, **keywords):
    def least(links):
        pattern = np.isin(np.arange(plant.ncon * plant.nmeas), links).reshape(plant.ncon, -1)
        try:
            return sh.Structured(plant, pattern, **keywords).solve(restarts=0, tol=1e-3).objective
        except sh.SynthesisError:
            return math.inf

    return min(map(least, itertools.combinations(range(plant.ncon * plant.nmeas), count)))


@pytest.mark.parametrize(
    ("count", "keywords"),
    [
        (1, {}),
        pytest.param(2, {}, marks=pytest.mark.slow),
        pytest.param(3, {"decay_rate": 0.1}, marks=pytest.mark.slow),
        pytest.param(2, {"objective": specs.h2()}, marks=pytest.mark.slow),
        pytest.param(2, {"delay": 0.1}, marks=pytest.mark.slow),
    ],
)
def test_no_pattern_of_that_size_does_better(count, keywords):
    plant = sh.examples.mass_spring(2, feedthrough=0)
    keywords = keywords | {"max_gain": 3, "gain_tolerance": 0}
    result = sh.Structured(plant, max_links=count, **keywords).solve()
    assert result.nnz <= count and result.verify()
    assert result.objective <= 1.01 * best_pattern(plant, count, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_set_of_so_many_actuators_does_better(seed):
    plant = network(seed, 8)
    result = sh.Structured(plant, groups="rows", max_groups=4, gain_tolerance=0).solve()
    assert len(result.kept_groups) <= 4 and result.verify()
    for rows in itertools.combinations(range(8), 4):
        assert riccati(plant, list(rows), result.gamma / 1.01) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"controller": sh.controllers.pi()},
        {"controller": sh.controllers.gain() * sh.controllers.lowpass(20)},
        {"failures": "actuators"},
        {"subject_to": specs.poles(damping=0.2)},
        {"gain_tolerance": 0.05},
    ],
    ids=["pi", "blocks", "failures", "damping", "error"],
)
def test_a_budget_holds_beside_other_requests(keywords):
    result = sh.Structured(CHAIN, max_links=2, max_gain=3, **keywords).solve(restarts=0)
    assert result.nnz <= 2 and result.verify()


def test_a_budget_is_shown_saved_and_verified(tmp_path):
    sh.Structured(CHAIN, groups="columns", max_groups=1, max_gain=3).solve().save(tmp_path / "a")
    result = sh.load(tmp_path / "a")
    assert result.pattern.any(0).sum() == 1 and result.settings["pattern"].all()
    assert "max_groups 1 <= 1" in " ".join(str(result).split()) and result.verify()
    tighter = replace(result, settings={**result.settings, "max_groups": 0})
    assert tighter.verify().failed == ("max_groups",)


def test_too_small_a_budget_is_refused_with_a_proof():
    with pytest.raises(sh.InfeasibleError, match="fewer than 2 links"):
        sh.Structured(APART, max_links=1).solve()


@pytest.mark.slow
def test_without_a_proof_it_is_only_not_found():
    integrators = sh.Plant.from_lq([[0, 1], [0, 0]], [0, 1], 1, 1)
    with pytest.raises(sh.SynthesisError, match=r"max_links.*no proof") as caught:
        sh.Structured(integrators, max_links=1).solve()
    assert not isinstance(caught.value, sh.InfeasibleError) and caught.value.best.nnz == 2


def test_a_budget_of_nothing_leaves_a_stable_plant_alone():
    result = sh.Structured(sh.Plant.from_matrices(-2, 1, 1, 1), max_links=0).solve()
    assert result.nnz == 0 and result.gamma == pytest.approx(0.5)


def test_an_early_end_returns_a_design_within_the_budget():
    result = sh.Structured(CHAIN, max_links=2).solve(callback=lambda record: record.nnz <= 2)
    assert result.status == "stopped" and result.nnz <= 2 and result.verify()


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"max_groups": 1}, ValueError, "needs groups"),
        ({"max_links": 1, "groups": "rows"}, ValueError, "Give max_groups"),
        ({"max_links": -1}, ValueError, "max_links"),
        ({"max_links": 1.5}, ValueError, "max_links"),
    ],
)
def test_a_bad_budget_names_its_fault(keywords, error, words):
    with pytest.raises(error, match=words):
        sh.Structured(CHAIN, **keywords)


def test_a_sweep_over_counts_leaves_out_those_that_fail(tmp_path):
    with pytest.warns(sh.SynthesisWarning, match="counts 1, which are left out"):
        sh.tradeoff(APART, counts=[3, 1, 2], max_gain=20).save(tmp_path / "a")
    sweep = sh.load(tmp_path / "a")
    # Each loop is 1/(s − a + k), and the third needs its link only once the others beat 1/9.
    np.testing.assert_allclose(sweep.gammas, [1 / 9, 1 / 18], rtol=2e-3)
    assert sweep.link_counts.tolist() == [2, 3] and "max_links" in str(sweep)
    assert sweep.plot().axes.flat[0].get_xlabel() == "max_links"
    with pytest.raises(ValueError, match="smaller counts"):
        sweep.best(links=1)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"lams": [1]}, "one of the two"),
        ({"weights": 2}, "same cost"),
        ({"counts": []}, "at least"),
    ],
)
def test_a_bad_sweep_over_counts_names_its_fault(keywords, words):
    with pytest.raises(ValueError, match=words):
        sh.tradeoff(CHAIN, **{"counts": [1]} | keywords)


@pytest.mark.slow
def test_a_sweep_of_groups_does_as_well_as_a_bound():
    places = np.array([(column, row) for row in range(3) for column in range(4)])
    touching = np.abs(places[:, None] - places).sum(axis=2) == 1
    growth = np.full(12, -0.4)
    growth[[1, 7, 8]] = 1.0, 1.2, 0.8
    A, B = np.diag(growth - touching.sum(axis=1)) + touching, np.eye(12)[:, [0, 2, 5, 9, 11]]
    plant, keywords = (
        sh.Plant.from_lq(A, B, 1, 0.1, G=np.eye(12)),
        {"groups": "columns", "max_gain": 10},
    )
    bounded = sh.BoundedGamma(plant, 1.5, **keywords).solve()
    assert sh.tradeoff(plant, **keywords).best(len(bounded.kept_groups)).gamma <= bounded.gamma


def test_the_command_line_counts_actuators(tmp_path, capsys):
    np.savez(file := str(tmp_path / "a.npz"), A=APART.A, B=APART.B, G=APART.G, C=APART.C)
    assert not main([file, "--gamma", "1", "--groups", "actuators", "--exact"])
    assert "2 actuators, and no fewer can do" in capsys.readouterr().out
    assert main([file, "--groups", "sensors", "--at-most", "1"]) == 3
    for flags in (["--at-most", "2", "--exact"], ["--controller", "pi", "--groups", "sensors"]):
        with pytest.raises(SystemExit):
            main([file, *flags])
        assert "add --gamma G" in capsys.readouterr().err
