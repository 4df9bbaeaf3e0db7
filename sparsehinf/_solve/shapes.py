"""Controllers as an engineer would first try them: one transfer function, times one matrix."""

from abc import ABC, abstractmethod

import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller, parts
from sparsehinf._solve.task import Task


class Shapes(ABC):
    """The controllers ``direction``·k(s/``rate``) of a task's form, by the coefficients of k.

    The direction and the rate are in the user's units. In discrete time, s is (z − 1)/dt.
    """

    def __init__(self, task: Task, direction: Array, rate: float, count: int) -> None:
        self.task, self.direction, self.rate = task, direction, rate
        self.count = count
        # A gain is affine in its ``count`` terms.
        gains = [task.gain(self._controller(terms)) for terms in 1 + np.eye(count + 1, count, -1)]
        self._basis = (np.array(gains[1:]) - gains[0]) / task.scaling.gain
        self._origin = gains[0] / task.scaling.gain - self._basis.sum(0)

    def gains(self, coefficients: Array) -> Array:
        """Return a gain in working units for each row, within the structure's bounds."""
        gains = self._origin + np.tensordot(self._terms(coefficients), self._basis, 1)
        return self.task.problem.structure.each_projected(gains)

    @abstractmethod
    def drawn(self, crossovers: Array, rng: np.random.Generator) -> Array:
        """Draw coefficients under which |k| is 1 at each crossover, given relative to the rate."""

    @abstractmethod
    def amplified(self, coefficients: Array, factors: Array) -> Array:
        """Multiply each k by a factor."""

    @abstractmethod
    def _controller(self, terms: Array) -> Controller: ...

    def _terms(self, coefficients: Array) -> Array:
        return coefficients


class PidShapes(Shapes):
    """k(p) = c₀ + c₁/p + c₂ p/(p/c₃ + 1), as far as the form has these."""

    def __init__(self, task: Task, direction: Array, rate: float) -> None:
        is_pid, self._tau = task.request.form.kind == "pid", task.request.form.tau
        super().__init__(task, direction, rate, 2 + is_pid + (is_pid and not self._tau))

    def drawn(self, crossovers: Array, rng: np.random.Generator) -> Array:
        p, count = 1j * crossovers, self.count
        c = _decades(rng, len(p), [-2, -3, -2, 0], [1, 0.5, 1, 3])
        c *= crossovers[:, None] ** [0, 1, -1, 1]
        c[:, :3] *= _signs(rng, len(p), 3)
        if self._tau:
            c[:, 3] = 1 / (self._tau * self.rate)
        size = np.abs(c[:, 0] + c[:, 1] / p + (count > 2) * c[:, 2] * p / (p / c[:, 3] + 1))
        c[:, :3] /= size[:, None]
        return c[:, :count]

    def amplified(self, coefficients: Array, factors: Array) -> Array:
        return coefficients * np.where(np.arange(self.count) < 3, factors[:, None], 1)

    def _controller(self, terms: Array) -> Controller:
        units = zip(("Kp", "Ki", "Kd"), terms, (1, self.rate, 1 / self.rate), strict=False)
        gains = {name: c * unit * self.direction for name, c, unit in units}
        tau = {"tau": self._tau or 1 / (terms[3] * self.rate)} if "Kd" in gains else {}
        return Controller.pid(gains | tau, self.task.tunable.period)


class RationalShapes(Shapes):
    """k(p) is a ratio of polynomials of this ``order``, with the denominator's coefficients last.

    States that serve several signals follow the leading singular vectors of the direction. The rest
    of the direction has a static gain, which is the first coefficient.
    """

    def __init__(self, task: Task, direction: Array, rate: float, order: int) -> None:
        self._order = order
        super().__init__(task, direction, rate, 2 * order + 2)

    def drawn(self, crossovers: Array, rng: np.random.Generator) -> Array:
        top, bottom = (
            _polynomials(rng, crossovers, self._order, *decades) for decades in ((-2, 2), (-4, 3))
        )
        powers = (1j * crossovers[:, None]) ** np.arange(self._order, -1, -1)
        top *= np.abs((bottom * powers).sum(1) / (top * powers).sum(1))[:, None]
        return np.hstack([np.ones((len(top), 1)), top, bottom[:, 1:]])

    def amplified(self, coefficients: Array, factors: Array) -> Array:
        is_gain = np.arange(self.count) < self._order + 2
        return coefficients * np.where(is_gain, factors[:, None], 1)

    def _terms(self, coefficients: Array) -> Array:
        rest, direct, top, bottom = np.split(coefficients, [1, 2, 2 + self._order], axis=1)
        return np.hstack([rest, direct, top - direct * bottom, bottom])

    def _controller(self, terms: Array) -> Controller:
        tunable, k, units = self.task.tunable, self._order, self.task.plant_scalings[0].gain
        (m, p), K = tunable.shape, np.zeros(tunable.wiring.shape)
        rest, direct, top, bottom = np.split(terms, [1, 2, 2 + k])
        step, K[:m, :p] = self.rate * (tunable.period or 1), rest * self.direction
        for part in parts(tunable.wiring, tunable.shape):
            block = np.ix_(part.controls, part.measurements)
            U, sizes, Vt = np.linalg.svd((self.direction / units)[block])
            leading = sizes[0] * np.outer(U[:, 0], Vt[0]) * units[block]
            U, sizes, Vt = np.linalg.svd(leading)
            K[:m, :p][block] += (direct - rest) * leading
            states, root = np.flatnonzero(part.states)[:k], np.sqrt(sizes[0] * step)
            A = np.vstack([-bottom, np.eye(k - 1, k)])
            K[np.ix_(m + states, p + states)] = bool(tunable.period) * np.eye(k) + step * A
            K[m + states[0], :p][part.measurements] = root * Vt[0]
            K[np.ix_(np.flatnonzero(part.controls), p + states)] = root * np.outer(U[:, 0], top)
        return Controller(K, tunable.shape, tunable.period)


def _decades(rng: np.random.Generator, count: int, low: list[float], high: list[float]) -> Array:
    return 10 ** rng.uniform(low, high, (count, len(low)))


def _signs(rng: np.random.Generator, *shape: int) -> Array:
    """Most good controllers are stable and of minimum phase, but not all."""
    return np.where(rng.random(shape) < 0.1, -1, 1)


def _polynomials(
    rng: np.random.Generator, centres: Array, degree: int, low: float, high: float
) -> Array:
    """Draw monic polynomials, with roots within these decades of each centre."""
    count = len(centres)
    roots = -centres[:, None] * _decades(rng, count, [low] * degree, [high] * degree) + 0j
    roots *= _signs(rng, count, degree)
    for k in range(1, degree, 2):
        paired, angles = rng.random(count) < 0.3, rng.uniform(0, np.pi / 2, count)
        pairs = roots[:, [k]] * np.exp(1j * np.outer(angles, [1, -1]))
        roots[paired, k - 1 : k + 1] = pairs[paired]
    product = np.eye(1, degree + 1, dtype=complex).repeat(count, axis=0)
    for root in roots.T:
        product[:, 1:] -= root[:, None] * product[:, :-1]
    return product.real
