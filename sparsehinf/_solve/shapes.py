"""Controllers as an engineer would first try them, by a few coefficients."""

from abc import ABC, abstractmethod

import numpy as np

from sparsehinf._controllers.tunable import Draw
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import Controller, parts
from sparsehinf._solve.plant_response import PlantResponse
from sparsehinf._solve.task import Task


class Shapes(ABC):
    """Controllers of a task's form, by so many coefficients. A ``direction`` sizes the links."""

    count: int

    def __init__(self, task: Task, plant: PlantResponse, direction: Array) -> None:
        self.task, self.plant, self.direction = task, plant, direction

    def gains(self, coefficients: Array) -> Array:
        """Return a gain in working units for each row, within the structure's bounds."""
        gains = self._gains(coefficients) / self.task.scaling.gain
        return self.task.problem.structure.each_projected(gains)

    @abstractmethod
    def _gains(self, coefficients: Array) -> Array: ...

    @abstractmethod
    def drawn(self, crossovers: Array, gains: Array, rng: np.random.Generator) -> Array:
        """Draw coefficients under which the loop has about these gains at these frequencies."""


class BlockShapes(Shapes):
    """Each parameter is a coefficient. Unless they are ``apart``, one serves all links of a term.

    ``controls`` tells the control of each coefficient's links, or −1.
    """

    def __init__(self, task: Task, plant: PlantResponse, direction: Array, apart: bool) -> None:
        super().__init__(task, plant, direction)
        tunable, self._apart = task.tunable, apart
        (thetas, places), traits, structure = tunable.carried, tunable.traits, tunable.structure
        controls = np.full(len(traits), -1)
        controls[thetas] = places // tunable.shape[1]
        sizes = structure.pulled_back(tunable.on_entries(direction * bool(len(thetas)), ""))
        is_gain = np.array([trait.is_gain for trait in traits], bool)
        is_sized = (controls >= 0) & is_gain
        self._factors = np.where(is_sized, sizes / np.bincount(structure.owners), 1.0)
        keys = [t.name if is_sized[i] and not apart else str(i) for i, t in enumerate(traits)]
        _, self._firsts, self._groups = np.unique(keys, return_index=True, return_inverse=True)
        self._origin, self.count = np.array([trait.origin for trait in traits]), len(self._firsts)
        self.controls, self.is_gain = controls[self._firsts], is_gain[self._firsts]
        self._frame = response(tunable.frame.whole, plant.w * (tunable.period or 1))

    def _own_gains(self, coefficients: Array) -> Array:
        s, theta = (
            self.task.tunable.structure,
            self._origin + self._factors * coefficients[:, self._groups],
        )
        K = np.tile(s.K0.ravel(), (len(theta), 1))
        K[:, s.entries] += s.factors * theta[:, s.owners]
        return K.reshape(-1, *s.K0.shape)

    def _gains(self, coefficients: Array) -> Array:
        shape = self.task.asked.pattern.shape
        gains = np.zeros((len(coefficients), shape[0] * shape[1]))
        gains[:, self.task.places] = self._own_gains(coefficients)
        return gains.reshape(-1, *shape)

    def drawn(self, crossovers: Array, gains: Array, rng: np.random.Generator) -> Array:
        draw = Draw(crossovers, self.plant.resonances, rng)
        unit = (self.task.tunable.drawn(draw) - self._origin)[:, self._firsts]
        if self._apart:
            factors = np.array([draw.signs() * draw.decades(-1, 1) for _ in self.direction]).T
            unit *= np.where(self.controls >= 0, factors[:, self.controls], 1)
        loops = np.nan_to_num(self.loops(unit, crossovers))
        factors = gains / np.abs(np.linalg.eigvals(loops)).max(1)
        return unit * np.where(self.is_gain, factors[:, None], 1)

    def loops(self, coefficients: Array, frequencies: Array) -> Array:
        """Return the loop's response at the controls, in working units, at a frequency for each."""
        (m, p), at = self.task.tunable.shape, self.plant.nearest(frequencies)
        K, F = self._own_gains(coefficients), self._frame[at]
        inner = np.linalg.solve(np.eye(K.shape[1]) - K @ F[:, m:, p:], K @ F[:, m:, :p])
        return (F[:, :m, :p] + F[:, :m, p:] @ inner) / self.plant.units @ self.plant.values[at]


class RationalShapes(Shapes):
    """The direction times k(s/crossover), a ratio of polynomials of this ``order``.

    The denominator's coefficients come last. In discrete time, s is (z − 1)/dt. States that serve
    several signals follow the leading singular vectors of the direction. The rest of the direction
    has a static gain, which is the first coefficient.
    """

    def __init__(self, task: Task, plant: PlantResponse, direction: Array, order: int) -> None:
        super().__init__(task, plant, direction)
        self._order, self.rate, self.count = order, plant.crossover, 2 * order + 2
        # A gain is affine in its terms.
        units = 1 + np.eye(self.count + 1, self.count, -1)
        first, *gains = (task.gain(self._controller(terms)) for terms in units)
        self._basis = np.array(gains) - first
        self._origin = first - self._basis.sum(0)

    def _gains(self, coefficients: Array) -> Array:
        return self._origin + np.tensordot(self._terms(coefficients), self._basis, 1)

    def drawn(self, crossovers: Array, gains: Array, rng: np.random.Generator) -> Array:
        factors = gains / self.plant.loop_gains(self.direction, crossovers)
        crossovers = crossovers / self.rate
        top, bottom = (
            _polynomials(rng, crossovers, self._order, *decades) for decades in ((-2, 2), (-4, 3))
        )
        powers = (1j * crossovers[:, None]) ** np.arange(self._order, -1, -1)
        top *= np.abs((bottom * powers).sum(1) / (top * powers).sum(1))[:, None]
        return np.hstack([factors[:, None], factors[:, None] * top, bottom[:, 1:]])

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
