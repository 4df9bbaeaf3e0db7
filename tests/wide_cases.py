"""Random requests with dynamic controllers, plants, failures and delays, and their judge."""

import math
from dataclasses import dataclass, field

import control
import numpy as np
from loop_judge import closed, swept
from promise_cases import random_case
from slycot_judge import Model, certificate_faults, decay, settled_norm

import sparsehinf as sh


@dataclass(frozen=True)
class WideCase:
    seed: int
    plants: list
    design: str
    request: dict
    options: dict
    traits: tuple
    built: str = "open"
    form: dict = field(default_factory=dict)

    def solve(self, **options):
        return getattr(sh, self.design)(self.plants, **self.request).solve(**self.options | options)

    def __str__(self):
        words = [
            self.options["method"],
            *self.traits,
            *self.request,
            self.request.get("controller"),
        ]
        return f"{self.design}, {len(self.plants)} plants: {', '.join(map(str, words))}"


def wide_case(seed):
    """Widen the plain case of this seed. Its witness need not meet the wider request."""
    base, rng = random_case(seed), np.random.default_rng([seed, 1])
    (A, B, G, C, D, H, Cy, Dyd, dt), request = base.model, dict(base.request)
    shape, period = (B.shape[1], len(Cy)), float(dt)
    rate = 1 / period if dt else np.abs(np.linalg.eigvals(A)).max() or 1.0
    speeds = np.outer(np.linalg.norm(Cy, axis=1), np.linalg.norm(B, axis=0))
    Dyu = 0.1 * rng.normal(size=speeds.shape) * speeds / (1 if dt else rate) * (rng.random() < 0.25)
    plants = [
        sh.Plant.from_matrices(
            A, B * rng.normal(1, spread, B.shape), G, C, D, H, Cy=Cy, Dyd=Dyd, Dyu=Dyu, dt=dt
        )
        for spread in (0, 0.05, 0.1)[: rng.choice([1, 1, 2, 3])]
    ]
    kind, form = rng.choice(["gain", "pi", "pid", "fixed_order"]), {}
    if kind != "fixed_order" and "badly scaled" not in base.traits and rng.random() < 0.4:
        form["tied"] = rng.integers(-1, 3, shape) * (rng.random(shape) < 0.5)
    if (
        kind == "gain"
        and not form
        and not {"pattern", "max_gain"} & request.keys()
        and base.witness is not None
    ):
        form["fixed"] = np.where(rng.random(shape) < 0.2, base.witness, np.nan)
        form["lower"] = np.where(
            rng.random(shape) < 0.4, base.witness - 0.3 * abs(base.witness), -np.inf
        )
    if kind == "pid" and rng.random() < 0.6:
        form["tau"] = 1 / rate
    if kind == "fixed_order":
        form = {
            "order": rng.integers(1, 3),
            "owners": np.arange(shape[0]) if rng.random() < 0.4 else None,
        }
    request["controller"] = getattr(sh.controllers, kind)(**form)
    if rng.random() < 0.35:
        request["failures"] = str(rng.choice(["links", "actuators", "sensors"]))
    if rng.random() < 0.3:
        each = rng.integers(
            0, 3, (1, shape[1]) if kind == "fixed_order" or "tied" in form else shape
        )
        request["delay"] = (each if rng.random() < 0.4 else 1) * (period or 0.1 / rate)
    if rng.random() < 0.4:
        request["gain_tolerance"] = rng.choice([0, 0.03])
    if "gamma" in request:
        request["gamma"] *= rng.uniform(1, 4, len(plants)) if rng.random() < 0.3 else 3
    options = base.options | ({"method": "ilmi"} if base.options["method"] == "classic" else {})
    return WideCase(seed, plants, base.design, request, options, base.traits, form=form)


def wide_faults(case, result):
    """Yield what is wrong with a result, from its controller and the request alone."""
    request, controller, plant = case.request, result.controller(), case.plants[0]
    point = 0.3 + 0.9j if plant.dt else (0.1 + 1j) * (abs(result.closed_loop().poles()).mean() or 1)
    response = np.reshape(controller(point), result.pattern.shape)
    yield from _structure_faults(case, result, response)
    survivors = _survivors(request.get("failures"), result, case)
    if survivors is None:
        survivors = [each.pattern for each in result.cases.values()]
    masks = [np.ones(response.shape, bool), *survivors]
    bounds = np.broadcast_to(request.get("gamma", math.inf), len(case.plants))
    highest, errors = 0.0, 0.0
    for plant, bound in zip(case.plants, bounds, strict=True):
        for mask in masks:
            left = _matching(result, plant, mask * response, point)
            if left is None:
                yield f"no case has the controller that is left by {mask.tolist()}"
                continue
            gamma, error, rate = _norm(left, request.get("delay", 0))
            highest, errors = max(highest, gamma), max(errors, error)
            if not rate >= request.get("decay_rate", 0) * (1 - 1e-7) or gamma == math.inf:
                yield f"a case decays at the rate {rate:.9g}"
            if gamma - error > bound:
                yield f"a case has gamma = {gamma:.9g}, above its bound {bound:.9g}"
            if "delay" not in request:
                continue
            top = np.pi / plant.dt if plant.dt else 1e3 * abs(left.closed_loop().poles()).max()
            frequencies = np.geomspace(min(0.1 * rate, top / 10), 0.999 * top, 3001)
            true = swept(plant, controller, mask, request["delay"], frequencies)
            if true > 1.01 * result.gamma + 10 * error:
                yield f"the true delay gives {true:.6g}, but gamma is {result.gamma:.6g}"
    if not abs(highest - result.gamma) <= errors:
        yield f"gamma is {result.gamma:.9g}, but the norm is {highest:.9g} ± {errors:.1g}"
    if not (result.lower_bound <= result.gamma and not result.worst_gamma < result.gamma):
        yield "lower_bound, gamma and worst_gamma are out of order"
    if request.get("gain_tolerance") and result.worst_gamma > bounds.max():
        yield f"worst_gamma = {result.worst_gamma:.9g} exceeds the bound"
    certified = type("Proof", (), vars(result) | {"K": np.zeros((1, 1))})
    yield from certificate_faults(_as_model(result.closed_loop()), certified)


def _structure_faults(case, result, response):
    request, form = case.request, case.form
    if (
        response[~result.pattern].any()
        or result.pattern[~request.get("pattern", result.pattern)].any()
    ):
        yield "the controller leaves its pattern"
    gains = [value for value in result.parameters.values() if np.ndim(value)] or [
        result.controller().D
    ]
    allowed = request.get("pattern", True) & (np.asarray(request.get("max_gain", 1)) > 0)
    for K in gains:
        if (np.abs(K) > request.get("max_gain", math.inf)).any() or (
            form.get("lower", -math.inf) > K
        ).any():
            yield "a gain is beyond its limit"
        if (np.abs(K - form.get("fixed", K)) > 0).any():
            yield "a fixed gain has moved"
        tied = form.get("tied", np.zeros(K.shape)) * allowed
        if any(np.ptp((K * np.sign(tied))[abs(tied) == k]) for k in np.unique(abs(tied)) if k):
            yield "tied gains differ"


def _survivors(failures, result, case):
    rows, columns = np.indices(result.pattern.shape)
    if failures == "links" and case.form.get("order") and case.form["owners"] is None:
        return None  # which links share states is for the design to choose
    return {
        None: [],
        "actuators": [rows != i for i in rows[:, 0]],
        "sensors": [columns != j for j in columns[0]],
        "links": [(rows != i) | (columns != j) for i, j in np.argwhere(result.pattern)],
    }[failures]


def _matching(result, plant, response, point):
    """Return the case of this plant whose controller has this response."""
    for case in result.cases.values():
        own = np.reshape(case.controller()(point), response.shape)
        if case.plant is plant and np.allclose(
            own, response, rtol=1e-7, atol=1e-12 * abs(response).max()
        ):
            return case
    return None


def _norm(case, delay):
    """Return a case's norm, its error and its decay rate. A delay's model is taken on trust."""
    loop = case.closed_loop() if np.any(delay) else closed(case.plant, case.controller())
    model = _as_model(control.ss(*loop) if isinstance(loop, tuple) else loop)
    gamma, error = settled_norm(
        model, np.zeros((1, 1)), case.worst_case().frequency if case.gamma < math.inf else 0
    )
    plant = case.plant
    # Terms that cancel as the loop is closed leave their round-off.
    terms = abs(plant.H).max() + abs(plant.C).max() * abs(plant.G).max() / max(
        decay(model.A, model.dt), 1e-300
    )
    terms += (abs(plant.D) @ abs(case.controller().D) @ abs(plant.Dyd)).max()
    return gamma, 1e-5 * gamma + 100 * error + 1e-12 * terms, decay(model.A, model.dt)


def _as_model(loop):
    n, (nz, nd) = loop.nstates, loop.D.shape
    unused = [np.zeros(shape) for shape in [(n, 1), (nz, 1), (1, n), (1, nd)]]
    return Model(loop.A, unused[0], loop.B, loop.C, unused[1], loop.D, *unused[2:], float(loop.dt))
