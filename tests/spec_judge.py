"""Specifications judged by python-control, SciPy and slycot on dense grids, without the package."""

import math

import control
import numpy as np
import scipy.linalg
from loop_judge import _response

from sparsehinf._request.requirements.gain_limit import Rational

# Sweeps and simulations understate a peak, so a limit that they find missed by this much is missed.
ROUND_OFF = 1e-7


def h2(loop):
    A, B, C, D = loop.A, loop.B, loop.C, loop.D
    if loop.dt:
        return math.sqrt(
            np.trace(C @ scipy.linalg.solve_discrete_lyapunov(A, B @ B.T) @ C.T + D @ D.T)
        )
    A, T = scipy.linalg.matrix_balance(A, permute=False)
    B, C = np.linalg.solve(T, B), C @ T
    L = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return math.inf if D.any() else math.sqrt(np.trace(C @ L @ C.T))


def chosen(labels, wanted):
    if wanted is None:
        return list(range(len(labels)))
    return [
        k
        for item in wanted
        for k, label in enumerate(labels)
        if item in (k, label) or label.startswith(f"{item}[")
    ]


def structured_norm(M):
    """Return slycot's bound on the structured singular value for scalar complex blocks."""
    from slycot import ab13md

    return abs(M[0, 0]) if len(M) == 1 else ab13md(M, np.ones(len(M), int), np.full(len(M), 2))[0]


class Loop:
    """A plant under a controller, with each link multiplied by its ``factors`` and delayed."""

    def __init__(self, plant, controller, factors=1.0, delay=0.0, pade=12):
        self.plant, self.controller, self.dt = plant, controller, float(plant.dt or 0)
        shape = plant.ncon, plant.nmeas
        self.factors, self.delay = np.broadcast_to(factors, shape), np.broadcast_to(delay, shape)
        # Links that are all alike need no copies of the controller's states.
        if np.ptp(self.factors) or np.ptp(self.delay):
            links = [
                control.ss(
                    [], [], [], np.eye(plant.ncon)[:, [i]] * self.factors[i, j], plant.dt or 0
                )
                * self._late(self.delay[i, j], pade)
                * control.minreal(controller[i, j], verbose=False)
                * control.ss([], [], [], np.eye(plant.nmeas)[[j]], plant.dt or 0)
                for i, j in np.ndindex(shape)
            ]
            whole = sum(links[1:], links[0])
        else:
            late = control.append(*[self._late(self.delay[0, 0], pade)] * plant.ncon)
            whole = late * controller * self.factors[0, 0]
        self.model = plant.sys.lft(whole, plant.ncon, plant.nmeas)

    def _late(self, seconds, pade):
        if self.dt:
            return control.ss(control.tf(1, np.eye(round(seconds / self.dt) + 1)[0], self.plant.dt))
        return control.ss(*_stretched(seconds, pade))

    def frequencies(self, count):
        poles = self.model.poles() + 0j
        poles = np.log(poles[np.abs(poles) > 1e-9]) / self.dt if self.dt else poles
        top = math.pi / self.dt if self.dt else 1e3 * np.abs(poles).max()
        return np.union1d(
            np.geomspace(np.abs(poles).min() / 1e3, top, count), poles.imag[poles.imag > 1e-9]
        )

    def responses(self, w):
        """Return the plant's and the controller's."""
        s = np.exp(1j * w * self.dt) if self.dt else 1j * w
        K = (
            _response(self.controller, s)
            * self.factors
            * np.exp(-1j * w[:, None, None] * self.delay)
        )
        return _response(self.plant.sys, s), K

    def closed(self, w):
        (P, K), nz, nd = self.responses(w), self.plant.nperf, self.plant.ndist
        u = np.linalg.solve(np.eye(K.shape[1]) - K @ P[:, nz:, nd:], K @ P[:, nz:, :nd])
        return P[:, :nz, :nd] + P[:, :nz, nd:] @ u

    def ratio(self, spec):
        """Return the highest ratio of a value to its limit."""
        if spec.kind in ("margins", "poles"):
            return getattr(self, spec.kind)(spec)
        d = chosen(self.plant.disturbance_labels, spec.inputs)
        z = chosen(self.plant.performance_labels, spec.outputs)
        return getattr(self, spec.kind)(spec, d, z)

    def gain(self, spec, d, z):
        w = self.frequencies(4000) * (1 + 1e-9)
        if spec.band:
            w = np.unique(w.clip(*spec.band))
        limit = spec.at_most or 1
        if isinstance(limit, Rational):
            limit = np.abs(
                control.tf(*map(list, limit[:2]), limit.dt).frequency_response(w).magnitude
            )
        return (np.linalg.norm(self.closed(w)[:, z][:, :, d], 2, axis=(1, 2)) / limit).max()

    def tracking(self, spec, d, z):
        w, speed = self.frequencies(4000) * (1 - 1e-9), 2 / spec.response_time
        s = 2j / self.dt * np.tan(w * self.dt / 2) if self.dt else 1j * w
        limit = np.abs((s + speed * spec.steady_error) / (s / spec.peak_error + speed))
        return (
            np.linalg.norm(self.closed(w)[:, z][:, :, d] - np.eye(len(z)), 2, axis=(1, 2)) / limit
        ).max()

    def margins(self, spec, count=600):
        P, K = self.responses(self.frequencies(count) * (1 + 1e-7))
        G, m = P[:, self.plant.nperf :, self.plant.ndist :], K.shape[1]
        L = np.block([[0 * K @ G, K], [G, 0 * G @ K]])
        M = np.linalg.inv(np.eye(L.shape[1]) - L) - np.eye(L.shape[1]) / 2
        own = {"controls": slice(m), "measurements": slice(m, None), "both": slice(None)}[spec.at]
        g, phase = 10 ** ((spec.gain_db or 0) / 20), math.radians(spec.phase_deg or 0)
        least = max(2 * (g - 1) / (g + 1), 2 * math.tan(phase / 2)) or 1
        return least * max(map(structured_norm, M[:, own, own]))

    def poles(self, spec):
        poles = (self.controller if spec.of == "controller" else self.model).poles() + 0j
        s = np.log(poles + 1e-300) / self.dt if self.dt else poles
        decay, speeds, ratios = -s.real.max(initial=-math.inf), np.abs(s), [0]
        if spec.decay is not None:
            ratios.append(
                spec.decay / decay if decay > 0 else math.inf if spec.decay or decay else 1
            )
        if spec.damping:
            damping = (-s.real / speeds)[speeds > 0].min(initial=1)
            ratios.append(spec.damping / damping if damping > 0 else math.inf)
        return max(*ratios, speeds.max(initial=0) / (spec.max_frequency or math.inf))

    def h2(self, spec, d, z):
        return h2(self.model[z, d]) / (spec.at_most or 1)

    def simulated(self, d, z, is_step, start=0.0):
        """Return the response from a time on, by output, input and time."""
        A, B, C, D = self.model.A, self.model.B[:, d], self.model.C[z], self.model.D[np.ix_(z, d)]
        poles, n = np.linalg.eigvals(A), len(A)
        M = np.block([[A, B], [0 * B.T, (bool(self.dt) and is_step) * np.eye(len(d))]])
        x = np.eye(len(M))[:, n:] / (1 if is_step else self.dt or 1)
        x = x if is_step or self.dt else M @ x
        if self.dt:
            x = np.linalg.matrix_power(M, math.floor(start / self.dt + 1e-9)) @ x
            steps = [(M, int(min(n + 20 / -np.log(np.abs(poles).max() + 1e-9), 20_000)))]
        else:
            x, ends = (
                scipy.linalg.expm(M * start) @ x,
                (2 / np.abs(poles).max(), -20 / poles.real.max()),
            )
            steps = [(scipy.linalg.expm(M * span / 400), 400) for span in np.geomspace(*ends, 24)]
        states = [x]
        for step, count in steps:
            states += [x := step @ x for _ in range(count)]
        return np.moveaxis(np.hstack([C, D]) @ np.array(states), 0, 2)

    def step(self, spec, d, z):
        y, final = self.simulated(d, z, True), np.array(spec.final)
        if not final.ndim:
            final = final * (np.eye(len(d)) if len(d) == len(z) else 1) + 0 * y[..., 0]
        final = final.reshape(y.shape[:2])[..., None]
        largest = np.abs(final).max(0)
        sizes = np.where(final, np.abs(final), np.where(largest, largest, 1))
        ratios = [np.abs(y).max() / (spec.peak or 1) * bool(spec.peak or not spec.has_limit)]
        if spec.overshoot is not None:
            ratios.append((np.sign(final) * (y - final) / sizes).max() / max(spec.overshoot, 1e-8))
        if spec.settling_time:
            late = self.simulated(d, z, True, spec.settling_time)
            ratios.append(np.abs((late - final) / sizes).max() / spec.tolerance)
        return max(ratios)

    def impulse(self, spec, d, z):
        peak = np.abs(self.simulated(d, z, False)).max() / (spec.peak or 1)
        if not spec.settling_time:
            return peak
        late = np.abs(self.simulated(d, z, False, spec.settling_time)).max() / spec.tolerance
        return max(late, peak * bool(spec.peak))


def _stretched(seconds, order):
    """Return the matrices of Padé's approximant of a delay."""
    if not seconds:
        return [], [], [], 1
    unit = control.balred(control.ss(control.tf(*control.pade(1, order))), order)
    return unit.A / seconds, unit.B / seconds, unit.C, unit.D


def faults(result):
    """List the limits that a result misses in any of its cases, or under the errors it covers."""
    request, found = result._request, []
    tolerance = request.gain_tolerance or 0
    for scenario, case in zip(result._loops.cases, result.cases.values(), strict=True):
        for factor in {1, 1 - tolerance, 1 + tolerance}:
            loop = Loop(case.plant, case.controller(), factor, request.delay)
            poles = loop.model.poles()
            if not (np.abs(poles) < 1 if loop.dt else poles.real < 0).all():
                found.append(f"{scenario.name} is unstable")
                continue
            for spec in (s for s in request.limits.specs if s.applies_to(scenario.position)):
                # Padé's model rings where the true response in time has a kink or a jump.
                is_modelled = (
                    np.any(request.delay) and not loop.dt and spec.kind in ("step", "impulse", "h2")
                )
                if (ratio := loop.ratio(spec)) > 1 + (0.02 if is_modelled else ROUND_OFF):
                    found.append(f"{spec} reaches {ratio:.8g} in {scenario.name} at {factor}")
    return found
