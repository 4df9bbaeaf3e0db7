"""A program written for any release keeps working. Later releases may only add to this."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence

import control
import numpy as np
import pytest
from release_api import RELEASES, Idle, owners, released

import sparsehinf as sh

PLANT = sh.examples.mass_spring(1)
LIMITS = {"pattern": [[False, True]], "max_gain": 20.0, "decay_rate": 0.01}
CASES = {"gain_tolerance": 0.0, "delay": 0.01}
FORM = {"controller": sh.controllers.gain(lower=-10), "failures": None, "subject_to": []}
FORM |= {"objective": None, "max_links": None, "max_groups": 1, "counts": None}
SPARSITY = {"weights": [[1.0, 2.0]], "groups": [[0, 1]], "refine": False}
OPTIONS = {
    "method": "ilmi",
    "solver": "CLARABEL",
    "tol": 0.01,
    "max_iter": 200,
    "time_limit": 600.0,
    "restarts": 0,
    "seed": 3,
}
QUIET = {"n_jobs": 1, "progress": False, "exact": False}
DEFAULT_LIMITS = {"pattern": [[True, True]], "max_gain": None, "decay_rate": 0}
DEFAULT_SPARSITY = {"weights": [[1, 1]], "groups": None, "refine": True}


def positional(signature):
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [p.name for p in signature.parameters.values() if p.kind in kinds]


def call_with_every_keyword(release, owner, name, function, **keywords):
    """Return what the call gives, and those of the keywords that this release knows."""
    known = {key: keywords[key] for key in released(release)[owner, name].parameters}
    return function(**known), known


def only(known, keywords):
    return {name: value for name, value in keywords.items() if name in known}


def assert_holds(found, expected):
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value, err_msg=name)


def assert_attributes(design, expected):
    assert_holds({name: getattr(design, name) for name in expected}, expected)


@pytest.mark.parametrize(
    ("release", "owner"), dict.fromkeys((r, owner) for r in RELEASES for owner, _ in released(r))
)
def test_every_name_remains(release, owner):
    holder, table = owners()[owner], released(release)
    for name in (name for title, name in table if title == owner):
        assert not inspect.ismodule(holder) or name in holder.__all__
        value = getattr(holder, name)
        assert table[owner, name] is not None or not inspect.isroutine(value), name


@pytest.mark.parametrize(
    ("release", "owner", "name"),
    [(r, *key) for r in RELEASES for key, old in released(r).items() if old],
)
def test_every_parameter_keeps_its_kind_place_and_default(release, owner, name):
    old, new = released(release)[owner, name], inspect.signature(getattr(owners()[owner], name))
    assert positional(new)[: len(positional(old))] == positional(old)
    for before in old.parameters.values():
        now = new.parameters[before.name]
        assert now.kind == before.kind, now
        if before.default is ...:
            assert now.default is not now.empty, now
        elif before.default is not before.empty:
            np.testing.assert_equal(now.default, before.default, err_msg=now.name)
    for added in (p for p in new.parameters.values() if p.name not in old.parameters):
        variadic = added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
        assert variadic or added.default is not added.empty, added


def test_classes_keep_their_bases():
    for design in (sh.BoundedGamma, sh.SparsityPromoting, sh.Structured):
        assert issubclass(design, sh.Synthesizer)
    assert issubclass(sh.History, Sequence) and issubclass(sh.TradeoffResult, Sequence)
    assert issubclass(sh.Status, str)
    assert issubclass(sh.InfeasibleError, sh.SynthesisError)
    assert issubclass(sh.SynthesisError, RuntimeError)
    assert issubclass(sh.SynthesisWarning, UserWarning)
    result = owners()["Result"]
    for mapping in (owners()["compare()"], result.cases, result.settings, result.parameters):
        assert isinstance(mapping, Mapping)
    assert isinstance(result.links(), tuple) and isinstance(result.margins(), tuple)


@pytest.mark.parametrize(
    ("owner", "fields"),
    [
        ("links()[0] of pid", "control measurement Kp Ki Kd"),
        ("margins()[0]", "control disk gain phase delay plant"),
        ("network", "nodes adjacency control_owners measurement_owners"),
    ],
)
def test_named_tuples_unpack_as_before(owner, fields):
    for name, value in zip(fields.split(), owners()[owner], strict=True):
        assert getattr(owners()[owner], name) is value


def test_what_a_result_hands_out_unpacks_as_before():
    result = sh.evaluate(plant=PLANT, K=[[0, -1]])
    assert list(result.links()) == [(PLANT.control_labels[0], PLANT.measurement_labels[1], -1)]
    checks = {name: passed for name, passed, _detail in result.verify().checks}
    assert_holds(checks, dict.fromkeys(["stability", "norm", "certificate", "lower_bound"], True))
    assert len(dataclasses.replace(result, history=()).history) == 0


@pytest.mark.parametrize(
    ("name", "own", "settings"),
    [
        ("BoundedGamma", {"gamma": 5.0} | SPARSITY, {"gamma_bound": 5, "lam": None} | SPARSITY),
        (
            "SparsityPromoting",
            {"lam": 0.1} | SPARSITY,
            {"gamma_bound": None, "lam": 0.1} | SPARSITY,
        ),
        ("Structured", {"groups": [[0, 1]]}, {"gamma_bound": None}),
    ],
)
@pytest.mark.parametrize("release", RELEASES)
def test_designs_and_solve_take_every_keyword(release, name, own, settings):
    design, known = call_with_every_keyword(
        release, "sh", name, getattr(sh, name), plant=PLANT, **own, **LIMITS, **CASES, **FORM
    )
    assert design.plant is PLANT
    assert_attributes(design, only(known, own | LIMITS))
    records = []
    options = OPTIONS | QUIET | {"initial": [[0, -1]], "callback": records.append}
    result, _ = call_with_every_keyword(release, name, "solve", design.solve, **options)
    expected = {"design": name} | settings | LIMITS | OPTIONS | only(known, CASES)
    assert_holds(result.settings, expected)
    assert result.verify() and result.K[0, 0] == 0 and result.plant is PLANT
    assert records and all(isinstance(record, sh.Record) for record in records)


@pytest.mark.parametrize("release", RELEASES)
def test_tradeoff_takes_every_keyword(release):
    shared = SPARSITY | LIMITS | OPTIONS | CASES
    own = {"plant": PLANT, "lams": [0.1, 1], "points": 2}
    sweep, known = call_with_every_keyword(
        release, "sh", "tradeoff", sh.tradeoff, **own, **shared, **FORM, **QUIET
    )
    assert sweep.lams.tolist() == [0.1, 1] and len(sweep) == 2
    del shared["time_limit"]  # each point reports its share
    for lam, result in zip(sweep.lams, sweep, strict=True):
        expected = {"design": "SparsityPromoting", "lam": lam} | only(known, shared)
        assert_holds(result.settings, expected)
        assert result.verify() and "time_limit" in result.settings


@pytest.mark.parametrize("release", RELEASES)
def test_the_defaults_of_a_design_and_its_settings(release):
    design, solve = sh.BoundedGamma(PLANT, 5), released(release)["Synthesizer", "solve"]
    assert_attributes(design, DEFAULT_LIMITS | DEFAULT_SPARSITY)
    defaults = {name: solve.parameters[name].default for name in OPTIONS}
    assert_holds(design.solve().settings, DEFAULT_LIMITS | DEFAULT_SPARSITY | defaults)


@pytest.mark.parametrize("release", RELEASES)
def test_baselines_keep_their_keywords_and_settings(release):
    lmi = {"lmi_bound": 200, "solver": "CLARABEL"}
    limits = {"max_gain": 20, "decay_rate": 0.01}
    cases = CASES | {"failures": "groups", "groups": [[0, 1]]}
    own = {"plant": PLANT, "pattern": [1, 1], "alpha": 0.1, "K": [[-0.1, -1]], "controller": None}
    own["subject_to"] = []
    results = {}
    for name in ("convex_structured", "centralized", "evaluate"):
        results[name], known = call_with_every_keyword(
            release, "sh", name, getattr(sh, name), **own, **lmi, **limits, **cases
        )
        expected = DEFAULT_LIMITS | only(known, lmi | limits | cases)
        assert_holds(results[name].settings, {"design": name, "gamma_bound": None} | expected)
    convex, centralized = results["convex_structured"], results["centralized"]
    assert convex.alpha == 0.1 and convex.gamma <= convex.level
    assert centralized.settings.keys() >= OPTIONS.keys()
    for result in (convex, centralized, sh.evaluate(PLANT, convex.K)):
        assert sh.hinf_norm(sys=result.closed_loop()) == pytest.approx(result.gamma)


def test_a_method_is_handed_the_problem_in_the_plants_units():
    design = sh.BoundedGamma(PLANT, 5, **LIMITS, **SPARSITY)
    result = design.solve(method=(method := Idle()), initial=[[0, -1]])
    problem, budget = method.handed["problem"], method.handed["budget"]
    assert result.settings["method"] == method.name == "Idle" and method.tol == 1e-3
    assert_attributes(problem.system, {name: getattr(PLANT, name) for name in [*"ABGCDH", "Cy"]})
    assert_attributes(problem, {"gamma_weight": 0, "penalty_weight": 1})
    assert problem.gamma_bound == pytest.approx(5)
    assert_attributes(problem, {"pattern": LIMITS["pattern"], "decay": 0.01})
    assert (problem.limit[0, 1], problem.weights[0, 1]) == (20, 2)
    assert problem.norm(result.K) == pytest.approx(result.gamma)
    assert problem.objective(result.K, result.gamma) == 2 * result.l1
    assert budget.seconds_left == np.inf and budget.check() is None


def test_a_graph_keeps_its_attributes():
    pytest.importorskip("networkx")
    plant = sh.Plant.from_graph([[0, 1], [1, 0]], (-1, 1))
    result = sh.evaluate(plant, [[-1, 0.5], [0, 0]])
    graph, (local, remote) = result.graph(), result.links()
    assert list(graph.edges(data=True)) == [(1, 0, {"links": [remote], "weight": 0.5})]
    own = {"controls": ("u[0]",), "measurements": ("x[0]",), "links": [local], "weight": 1}
    assert graph.nodes[0] == own and graph.name == plant.name


class NearlyLqr(sh.Synthesizer):
    def __init__(self, plant, slack, **limits):
        super().__init__(plant=plant, weights=[[1, 2]], groups="columns", refine=True, **limits)
        self.slack, self.gammas_before_refinement = slack, []

    def starting_gain(self):
        A, B = self.plant.A, self.plant.B
        return -control.lqr(A, B, np.eye(2), np.eye(1), method="scipy")[0]

    def goal(self):
        bound = self.slack * sh.evaluate(self.plant, self.starting_gain()).gamma
        return sh.Goal(gamma_weight=0, sparsity_weight=1, gamma_bound=bound)

    def refinement_bound(self, gamma):
        self.gammas_before_refinement.append(gamma)
        return max(super().refinement_bound(gamma), self.goal().gamma_bound)


def test_a_subclass_with_its_own_constructor_and_every_hook():
    limits = {"pattern": [[True, True]], "max_gain": 5, "decay_rate": 0.01}
    design = NearlyLqr(PLANT, 1.5, **limits)
    result, bound = design.solve(), design.goal().gamma_bound
    assert result.verify() and result.gamma <= bound
    np.testing.assert_allclose(result.history[0].K, design.starting_gain())
    assert 0 < design.gammas_before_refinement[0] <= bound
    expected = {
        "design": "NearlyLqr",
        "gamma_bound": bound,
        "weights": [[1, 2]],
        "groups": [[0, 1]],
    }
    assert_holds(result.settings, expected | limits)
