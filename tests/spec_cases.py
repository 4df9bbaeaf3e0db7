"""Seeded loops and requests for the tests of specifications."""

import warnings

import control
import numpy as np

import sparsehinf as sh
from sparsehinf import specs


def random_loop(seed, direct=False, size=None):
    """Return a loop and a controller that stabilises it. Odd seeds are discrete."""
    rng = np.random.default_rng(seed)
    m, n = size or 1 + seed // 2 % 2, 4
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n)
    D = 0.1 * direct * rng.normal(size=(m, m))
    G = control.ss(A, rng.normal(size=(n, m)), rng.normal(size=(m, n)), D)
    K = control.ss(-1.5, rng.normal(size=(1, m)), rng.normal(size=(m, 1)), rng.normal(size=(m, m)))
    if seed % 2:
        G, K = G.sample(0.1), K.sample(0.1)
    plant = sh.Plant.from_loop(G)
    while np.isinf(sh.hinf_norm(plant.closed_loop(1.3 * K))):
        K = 0.6 * K
    return plant, K


def random_request(seed):
    """Return a design, the options of its run, and a controller that meets its limits.

    Each limit lies a little beyond what that controller reaches, which `evaluate` measures.
    """
    rng = np.random.default_rng([7, seed])

    def one(*choices):
        return choices[rng.integers(len(choices))]

    m, dt = one(1, 1, 2), one(0, 0, 0.1)
    A, B, C = (rng.normal(size=shape) for shape in ((3, 3), (3, m), (m, 3)))
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(3)
    if m > 1:  # a steady-state gain near the identity suits a diagonal controller
        B = B @ np.linalg.inv(C @ np.linalg.solve(-A, B)) @ (np.eye(2) + 0.3 * rng.random((2, 2)))
    processes = [control.ss(A, k * B, C, 0) for k in one([1], [1], [1, 1.3])]
    plants = [sh.Plant.from_loop(G.sample(dt) if dt else G) for G in processes]
    form = one(None, None, sh.controllers.pi(), sh.controllers.pid(), sh.controllers.fixed_order(1))
    cases = {
        "delay": one(0, 0, 0.2),
        "failures": one(None, None, "actuators") if m > 1 else None,
        "gain_tolerance": one(0, 0, None, 0.05),
    }
    s = control.tf([1, -1], [dt], dt) if dt else control.tf("s")
    k = {None: 1 + 0 * s, "fixed_order": 1 / (s + 1)}.get(form and form.kind, 1 + 0.4 / s)
    known = control.append(*[control.ss(k)] * m) * np.diag(
        0.5 / np.diag(processes[0].dcgain() * np.eye(m))
    )
    while not np.isfinite(_measured(plants, known, cases, []).worst_gamma):
        known = 0.5 * known

    on = {"on": [1]} if len(plants) > 1 and rng.random() < 0.3 else {}
    s, makers = control.tf("s"), [
        lambda x: specs.gain("d", "y", at_most=x, **on),
        lambda x: specs.gain("r", "e", at_most=x * (s + 0.3) / (s + 1)),
        lambda x: specs.gain("n", "u", at_most=x * 5 / (s + 5), band=(0.5, 20)),
        lambda x: specs.h2("d", ["y", "u"], at_most=x, **on),
        lambda x: specs.step("r", "u", peak=x),
        lambda x: specs.step("d", "y", final=0, settling_time=3, tolerance=x, **on),
        lambda x: specs.impulse("d", "y", settling_time=1, tolerance=x),
        lambda x: specs.poles(decay=0.5 / x),
        lambda x: specs.poles(damping=0.5 / x) if x > 0.51 else specs.poles(damping=0.98),
        lambda x: specs.margins(phase_deg=np.degrees(2 * np.arctan(0.25 / x)), at=at),
    ]  # fmt: skip
    at = one("controls", "measurements", "both")
    if cases["delay"] and not dt:
        del makers[8]
    limits = []
    for make in rng.choice(makers, rng.integers(1, 4), replace=False):
        (row,) = (result := _measured(plants, known, cases, make(1.0))).specs
        value, ratio = result.worst_specs[0] if cases["gain_tolerance"] else (row.value, row.ratio)
        ratio = row.limit / value if row.name in ("decay rate", "damping") else ratio
        limits.append(make(1.15 * ratio + 0.26 * (make is makers[-1])))
    objective = one(
        None,
        specs.h2("d", "y"),
        specs.gain("d", "y"),
        specs.impulse("d", "y"),
        specs.margins(),
        [
            specs.tracking("r", "y", response_time=5, steady_error=0.5),
            specs.gain("n", "u", at_most=3),
        ],
    )
    keywords = {"controller": form, "subject_to": limits, "max_gain": 1e3, **cases}
    groups = {"groups": one(None, "rows", "columns")}
    design = one(
        lambda: sh.Structured(plants, one(None, np.eye(m)), objective=objective, **keywords),
        lambda: sh.Sparsest(plants, **groups, **keywords),
        lambda: sh.SparsityPromoting(plants, 0.05, objective=objective, **groups, **keywords),
        lambda: sh.BoundedGamma(
            plants, 1.2 * _measured(plants, known, cases, []).worst_gamma, **keywords
        ),
    )()
    return design, {"method": one("direct", "direct", "ilmi"), "restarts": 0}, known


def _measured(plants, controller, cases, subject_to):
    with warnings.catch_warnings(action="ignore", category=sh.SynthesisWarning):
        return sh.evaluate(plants, controller, subject_to=subject_to, **cases)
