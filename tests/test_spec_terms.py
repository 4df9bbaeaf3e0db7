"""Each specification's term has the judge's value, and its barrier has true derivatives."""

import control
import numpy as np
import pytest
from spec_cases import random_loop

import sparsehinf as sh
from sparsehinf import specs
from sparsehinf._designs.given import initial_gain, task_for
from sparsehinf._numerics.budget import UNLIMITED
from sparsehinf._numerics.threads import computing

s = control.tf("s")
SPECS = [
    specs.gain("d", "y", at_most=3),
    specs.gain("r", "e", at_most=(s + 0.1) / (s / 2 + 1)),
    specs.gain(["d", "n"], "u", at_most=5 / (s + 1), band=(0.3, 4)),
    specs.tracking("r", "y", response_time=4, steady_error=0.3),
    specs.margins(phase_deg=30),
    specs.margins(gain_db=3, at="both"),
    specs.h2("d", "u", at_most=2),
    specs.poles(decay=0.1),
    specs.poles(damping=0.3),
    specs.poles(max_frequency=30, decay=0.01),
    specs.step("r", "y", final=0.01, overshoot=0.1),
    specs.step("d", ["y", "u"], final=0, settling_time=2, tolerance=0.1, peak=3),
    specs.impulse("d", "u", peak=1, settling_time=1.3, tolerance=0.2),
]


def posed(spec, seed):
    plant, controller = random_loop(seed, direct=spec.kind not in ("h2", "impulse"))
    form = sh.controllers.fixed_order(controller.nstates)
    task = task_for(sh.Structured(plant, controller=form, objective=spec)._request())
    K = task.to_scaled(initial_gain(task, controller))
    (term,) = task.problem.lead.parts
    return task, term, task.problem.cases[0], K


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spec", SPECS, ids=repr)
def test_value_and_derivatives(spec, seed):
    task, term, case, K = posed(spec, seed)
    with computing():
        value = term.value(case, K, UNLIMITED)
        true = task.assess(task.to_user(K), UNLIMITED).objective
        assert true <= value <= true * (1 + 3e-4) + 1e-12
        assert term.screened(case, K[None], UNLIMITED)[0] == pytest.approx(value, rel=0.3, abs=0.02)
        barrier, level = term.barrier(case, K), 1.1 * value + 1e-3
        assert not value or barrier(case.at(K), 0.999 * value) is None
        slopes, step = barrier(case.at(K), level)[1](), 1e-5
        E = np.random.default_rng(seed).normal(size=K.shape) * K

        def slope(change, growth):
            ends = (
                barrier(case.at(K + h * change), level * np.exp(h * growth)) for h in (step, -step)
            )
            return np.subtract(*(end[0] for end in ends)) / (2 * step)

        accuracy = {"rel": 3e-3, "abs": 1e-3}
        assert np.vdot(slopes.K, E) == pytest.approx(slope(E, 0), **accuracy)
        assert slopes.level == pytest.approx(slope(0, 1), **accuracy)
        assert all(np.isfinite(M).all() for pair in slopes.factors() for M in pair)
