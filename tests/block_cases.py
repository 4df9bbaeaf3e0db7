"""Random formulas of blocks, each with its own response, and plants with uncertain parameters."""

import control
import numpy as np

import sparsehinf as sh
from sparsehinf import controllers as c

s = control.tf("s")


def weighted(G, W1, W2):
    """The mixed-sensitivity plant, with the same weights on each signal."""
    G, n = control.ss(G), G.ninputs
    W1, W2 = control.append(*[control.ss(W1)] * n), control.ss([], [], [], W2 * np.eye(n))
    eye, zero = np.eye(n), np.zeros((n, n))
    A = np.block([[G.A, np.zeros((G.nstates, W1.nstates))], [-W1.B @ G.C, W1.A]])
    B, into = np.vstack([G.B, -W1.B @ G.D]), np.vstack([0 * G.B, W1.B])
    C = np.vstack([np.hstack([-W1.D @ G.C, W1.C]), np.zeros((n, len(A)))])
    D, H = np.vstack([-W1.D @ G.D, W2.D]), np.vstack([W1.D, zero])
    Cy = np.hstack([-G.C, 0 * W1.C])
    return sh.Plant.from_matrices(A, B, into, C, D, H, Cy=Cy, Dyd=eye, Dyu=-G.D)


def elastic_arm(joints, seed):
    """An upright arm with elastic joints. Odd seeds measure the links, and even ones the motors."""
    rng, n, masses = np.random.default_rng(seed), joints, np.geomspace(20, 1, joints)
    L = np.tril(np.ones((n, n))) * np.geomspace(1, 0.3, n)
    M = L.T @ np.diag(masses * rng.uniform(0.5, 2, n)) @ L
    J = np.diag(M.diagonal() * 10 ** rng.uniform(-1.5, 0.5, n))
    K = np.diag(M.diagonal() * 100 ** rng.uniform(0.7, 2, n))
    D, gravity = K * 10 ** rng.uniform(-4, -3), -9.8 * L.T @ np.diag(masses * rng.random(n)) @ L
    inverse = np.linalg.inv(np.block([[M, 0 * M], [0 * M, J]]))
    forces = np.block([[K + gravity, -K, D, -D], [-K, K, -D, D + 0.3 * J]])
    A = np.vstack([np.eye(2 * n, 4 * n, 2 * n), -inverse @ forces])
    B, C = np.vstack([np.zeros((2 * n, n)), inverse[:, n:]]), np.eye(n, 4 * n, n * (1 - seed % 2))
    G = control.ss(A, B, C, 0) * control.append(*[control.ss(-300, 1, 300, 0)] * n)
    return weighted(G, (s / 2 + 10 ** rng.uniform(0, 1.3)) / (s + 0.01), 1e-5)


class Formulas:
    """Draws a form, and a function of its parameters, s for a PID and s for a filter."""

    def __init__(self, seed):
        self.rng, self.names = np.random.default_rng(seed), []

    def whole(self, m, p):
        form, response = self.of_size(m, p, 2)

        def at(values, pid, s):
            def named(family, number, name):
                several = sum(each == family for each in self.names) > 1
                return np.asarray(values[f"{name}_{number}" if several else name])

            return response(named, values, pid, s)

        return form, at

    def _entered(self, family):
        self.names.append(family)
        number = self.names.count(family)
        return lambda named, name: named(family, number, name)

    def of_size(self, m, p, depth):
        kind = self.rng.choice(
            ["leaf", "leaf", "filtered", "sum", "matrix", "inner"][: 6 * depth or 1]
        )
        if kind == "filtered":
            if self.rng.random() < 0.5:
                (a, f), (b, g) = self.of_size(m, p, depth - 1), self.filter()
            else:
                (a, f), (b, g) = self.filter(), self.of_size(m, p, depth - 1)
            return a * b, lambda *x: f(*x) * g(*x)
        if kind == "sum":
            (a, f), (b, g) = self.of_size(m, p, depth - 1), self.of_size(m, p, 0)
            return a - b, lambda *x: f(*x) - g(*x)
        if kind == "inner":
            (a, f), (b, g) = self.of_size(m, 2, 0), self.of_size(2, p, depth - 1)
            return a * b, lambda *x: f(*x) @ g(*x)
        if kind == "matrix":
            cells = [[self.of_size(1, 1, depth - 1) for _ in range(p)] for _ in range(m)]
            form = c.block([[cell[0] for cell in row] for row in cells])
            return form, lambda *x: np.block([[cell[1](*x) for cell in row] for row in cells])
        free, kind = np.full((m, p), np.nan), self.rng.choice(["gain", "gain", "pi", "pid"])
        own = self._entered("gain" if kind == "gain" else "pid")
        if kind == "gain":
            return c.gain(fixed=free), lambda n, v, pid, s: own(n, "K")
        if kind == "pi":
            return c.pi(Kp=free), lambda n, v, pid, s: own(n, "Kp") + own(n, "Ki") / pid
        return c.pid(
            Ki=0 * np.eye(m, p)
        ), lambda n, v, pid, s: own(n, "Kp") + own(n, "Kd") * pid / (own(n, "tau") * pid + 1)

    def filter(self):
        kind = self.rng.choice(["notch", "lead_lag", "lowpass", "tf", "time", "parameter"])
        own, a, T = self._entered(kind), c.parameter("a", 0.1, 5), c.parameter("T", 0.2)
        if kind == "notch":
            return (
                c.notch(zeta2=0.7),
                lambda n, v, pid, s: (
                    (
                        s * s
                        + 2 * own(n, "notch_zeta1") * (w := own(n, "notch_frequency")) * s
                        + w * w
                    )
                    / (s * s + 1.4 * w * s + w * w)
                ),
            )
        if kind == "lead_lag":
            return (
                c.lead_lag(),
                lambda n, v, pid, s: (
                    (s / own(n, "lead_lag_zero") + 1) / (s / own(n, "lead_lag_pole") + 1)
                ),
            )
        if kind == "lowpass":
            return c.lowpass(), lambda n, v, pid, s: 1 / (s / own(n, "lowpass_frequency") + 1)
        if kind == "tf":
            return c.tf(
                [a, 1 + a**2], [2, 3, a]
            ), lambda n, v, pid, s: (v["a"] * s + 1 + v["a"] ** 2) / (2 * s * s + 3 * s + v["a"])
        if kind == "time":
            return c.tf([1], [T, 1]), lambda n, v, pid, s: 1 / (v["T"] * s + 1)
        return a / T, lambda n, v, pid, s: v["a"] / v["T"]


def uncertain_chain(seed, count):
    """Return lightly damped masses whose modes can meet, as build and ranges, with a controller."""
    rng, n = np.random.default_rng(seed), max(3, (count + 1) // 2)
    base = {f"{kind}{i}": 10 ** rng.uniform(-0.15, 0.15) for i in range(n) for kind in "km"}
    names, coupling = rng.permutation(list(base))[:count], 10 ** rng.uniform(-1.7, 0)
    damping, weight = 10 ** rng.uniform(-2, -1), rng.uniform(0, 2) * coupling ** (n - 1)
    ranges = {str(name): (base[name] / 2, base[name] * rng.uniform(1.5, 3)) for name in names}
    between = coupling * np.diff(np.eye(n), axis=0).T @ np.diff(np.eye(n), axis=0)

    def build(**values):
        own = base | values
        k, m = (np.array([own[f"{kind}{i}"] for i in range(n)])[:, None] for kind in "km")
        forces = np.hstack([k * np.eye(n) + between, damping * np.eye(n)])
        A, B = (
            np.vstack([np.eye(n, 2 * n, n), -forces / m]),
            np.eye(2 * n, n, -n) / np.vstack([m, m]),
        )
        C = np.vstack([np.eye(2 * n)[n - 1], weight * np.eye(2 * n)[0]])
        return sh.Plant.from_matrices(A, B[:, [1]], B[:, [0]], C, Cy=np.eye(2 * n)[[n + 1]])

    # Some of these damp the loop, and those with more lag can undamp it.
    w = 10 ** rng.uniform(0, 1)
    return build, ranges, -rng.uniform(0.02, 0.3) * w / (s + w)


def random_design(seed):
    """Return a design that mixes blocks with the other features, and a plant for any values."""
    rng, dt = np.random.default_rng(seed), 0.2 * (seed % 5 == 0)
    m, p = (int(count) for count in rng.integers(1, 3, 2))
    A, B, Cy = (
        rng.normal(size=(3, 3)) - 1.2 * np.eye(3),
        rng.normal(size=(3, m)),
        rng.normal(size=(p, 3)),
    )
    tilt, z = rng.normal(size=(3, 3)) / 3, (np.eye(3 + m, 3), 0.3 * np.eye(3 + m, m, -3))

    def build(a=0.0):
        plant = sh.Plant.from_matrices(A + np.sin(3 * a) * tilt, B, np.eye(3, 2), *z, Cy=Cy)
        return plant.sample(dt, "tustin") if dt else plant

    options = {
        "gain_tolerance": [None, 0, 0, 0.05],
        "failures": [None, None, None, "actuators", "links"],
        "delay": [0, 0, 0, 0.2],
        "decay_rate": [0, 0, 0, 0.01],
        "subject_to": [[], [], sh.specs.margins(phase_deg=20), sh.specs.step(peak=5)],
    }
    keywords = {name: values[rng.integers(len(values))] for name, values in options.items()}
    keywords["controller"] = Formulas(seed).whole(m, p)[0]
    plant = sh.Plant.uncertain(build, a=(-1, 1)) if rng.random() < 0.4 else build()
    if rng.random() < 0.4:
        return lambda: sh.BoundedGamma(plant, 4, **keywords), build
    return lambda: sh.Structured(plant, **keywords), build
