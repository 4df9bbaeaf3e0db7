"""A program written for release 0.1.0 keeps working. Later releases may only add to this."""

import dataclasses
import inspect
from collections.abc import Sequence

import control
import numpy as np
import pytest
from release_api import owners, released

import sparsehinf as sh

RELEASED = released()
PLANT = sh.examples.mass_spring(1)
LIMITS = {"pattern": [[False, True]], "max_gain": 20.0, "decay_rate": 0.01}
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
QUIET = {"n_jobs": 1, "progress": False}
DEFAULT_LIMITS = {"pattern": [[True, True]], "max_gain": None, "decay_rate": 0}
DEFAULT_SPARSITY = {"weights": [[1, 1]], "groups": None, "refine": True}


def positional(signature):
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [p.name for p in signature.parameters.values() if p.kind in kinds]


def call_with_every_keyword(owner, name, function, **keywords):
    assert keywords.keys() == RELEASED[owner, name].parameters.keys()
    return function(**keywords)


def assert_holds(found, expected):
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value, err_msg=name)


def assert_attributes(design, expected):
    assert_holds({name: getattr(design, name) for name in expected}, expected)


@pytest.mark.parametrize("owner", dict.fromkeys(owner for owner, _ in RELEASED))
def test_every_name_remains(owner):
    holder = owners()[owner]
    for name in (name for title, name in RELEASED if title == owner):
        assert not inspect.ismodule(holder) or name in holder.__all__
        value = getattr(holder, name)
        assert RELEASED[owner, name] is not None or not inspect.isroutine(value), name


@pytest.mark.parametrize(("owner", "name"), [key for key, old in RELEASED.items() if old])
def test_every_parameter_keeps_its_kind_place_and_default(owner, name):
    old, new = RELEASED[owner, name], inspect.signature(getattr(owners()[owner], name))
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
        ("Structured", {}, {"gamma_bound": None}),
    ],
)
def test_designs_and_solve_take_every_keyword(name, own, settings):
    design = call_with_every_keyword("sh", name, getattr(sh, name), plant=PLANT, **own, **LIMITS)
    assert design.plant is PLANT
    assert_attributes(design, own | LIMITS)
    records = []
    options = OPTIONS | QUIET | {"initial": [[0, -1]], "callback": records.append}
    result = call_with_every_keyword(name, "solve", design.solve, **options)
    assert_holds(result.settings, {"design": name} | settings | LIMITS | OPTIONS)
    assert result.verify() and result.K[0, 0] == 0 and result.plant is PLANT
    assert records and all(isinstance(record, sh.Record) for record in records)


def test_tradeoff_takes_every_keyword():
    shared = SPARSITY | LIMITS | OPTIONS
    sweep = call_with_every_keyword(
        "sh", "tradeoff", sh.tradeoff, plant=PLANT, lams=[0.1, 1], points=2, **shared, **QUIET
    )
    assert sweep.lams.tolist() == [0.1, 1] and len(sweep) == 2
    del shared["time_limit"]  # each point reports its share
    for lam, result in zip(sweep.lams, sweep, strict=True):
        assert_holds(result.settings, {"design": "SparsityPromoting", "lam": lam} | shared)
        assert result.verify() and "time_limit" in result.settings


def test_the_defaults_of_a_design_and_its_settings():
    design = sh.BoundedGamma(PLANT, 5)
    assert_attributes(design, DEFAULT_LIMITS | DEFAULT_SPARSITY)
    defaults = {name: RELEASED["Synthesizer", "solve"].parameters[name].default for name in OPTIONS}
    assert_holds(design.solve().settings, DEFAULT_LIMITS | DEFAULT_SPARSITY | defaults)


def test_baselines_keep_their_keywords_and_settings():
    lmi = {"lmi_bound": 200, "solver": "CLARABEL"}
    convex = call_with_every_keyword(
        "sh",
        "convex_structured",
        sh.convex_structured,
        plant=PLANT,
        pattern=[1, 1],
        alpha=0.1,
        **lmi,
    )
    assert convex.alpha == 0.1 and convex.gamma <= convex.level
    assert_holds(convex.settings, lmi)
    centralized = sh.centralized(plant=PLANT)
    assert centralized.settings.keys() >= OPTIONS.keys()
    results = {"convex_structured": convex, "centralized": centralized}
    for name, result in (results | {"evaluate": sh.evaluate(PLANT, convex.K)}).items():
        assert_holds(result.settings, {"design": name, "gamma_bound": None} | DEFAULT_LIMITS)
        assert sh.hinf_norm(sys=result.closed_loop()) == pytest.approx(result.gamma)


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
