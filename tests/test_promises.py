"""Every call returns a result that keeps the promises, or raises an error that is true."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("slycot")

from promise_cases import Case, random_case
from promise_judge import judge, request_faults, result_faults
from slycot_judge import Model, settled_norm
from wide_cases import wide_case

# In case 1647, round-off in forming the discrete inequality exceeds a thin margin.
# In case 312, the ℓ1 solution has γ = 0, which leaves the search for links no room.
SEEDS = [*range(80), 312, 1647]
TIME_LIMIT = 1.5


def a_third_quick(seeds):
    return [pytest.param(seed, marks=[pytest.mark.slow] * bool(seed % 3)) for seed in seeds]


@pytest.mark.parametrize("seed", a_third_quick(SEEDS))
def test_promises_hold_on_a_random_request(seed):
    case = random_case(seed)
    assert judge(case, TIME_LIMIT, repeat=seed % 8 == 0).faults == [], str(case)


@pytest.mark.parametrize("seed", a_third_quick(range(30)))
def test_promises_hold_on_a_wider_request(seed):
    case = wide_case(seed)
    assert judge(case, 1.0, repeat=seed % 8 == 0).faults == [], str(case)


def test_witnesses_meet_the_requests_built_around_them():
    for case in map(random_case, range(300)):
        if case.built == "feasible":
            gamma, _ = settled_norm(case.model, case.witness)
            assert np.isfinite(gamma), case.seed
            assert list(request_faults(case, case.witness, gamma)) == [], case.seed


def test_the_seeds_cover_the_hard_cases():
    cases = [random_case(seed) for seed in SEEDS]
    traits = {"unstable", "badly scaled", "discrete", "measured", "poles on the axis", "H ≠ 0"}
    traits |= {"D = 0", "D of rank 1", "unseen modes", "optimum 0"}
    assert traits <= {trait for case in cases for trait in case.traits}
    assert {case.built for case in cases} == {"feasible", "open", "infeasible"}
    assert {case.options["method"] for case in cases} == {"auto", "direct", "ilmi", "classic"}
    assert np.min([case.model.B.shape for case in cases], axis=0).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("forgery", "fault"),
    [
        ({"gamma": 0.49}, "but the norm is 0.5"),
        ({"K": [[-0.5]]}, "unstable"),
        ({"K": [[-3.1]]}, "max_gain"),
        ({"K": [[-1.5]]}, "decay rate"),
        ({"P": [[100.0]]}, "bounded real inequality"),
        ({"P": [[-1.0]]}, "positive definite"),
        ({"lower_bound": 0.6}, "the witness reaches"),
    ],
)
def test_the_judge_catches_a_forged_result(forgery, fault):
    one, zero = np.ones((1, 1)), np.zeros((1, 1))
    model = Model(one, one, one, one, zero, zero, one, zero, 0)
    request = {"max_gain": 3, "decay_rate": 1}
    case = Case(0, model, "Structured", request, {}, "feasible", (), -3 * one)
    result = case.solve()
    assert result_faults(case, result) == []
    assert fault in "; ".join(result_faults(case, replace(result, **forgery)))
