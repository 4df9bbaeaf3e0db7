"""Drop links or add one, and fit the gains that remain."""

import math

import numpy as np

from sparsehinf._methods.direct.merit import Merit, Sample, Sampler
from sparsehinf._methods.direct.newton import Model, fit
from sparsehinf._methods.direct.stabilise import stabilised
from sparsehinf._numerics.system import Array

_SMALL_PLANT = 30


class Moves:
    """Moves between sets of links, which are compared by the least ``merit`` of their gains.

    Links that have often been added are less likely to be chosen again.
    """

    def __init__(self, sampler: Sampler, merit: Merit, rng: np.random.Generator) -> None:
        self.sampler, self.merit, self.rng = sampler, merit, rng
        self._structure, self._costs = sampler.problem.structure, sampler.problem.structure.costs
        self._added = np.ones(len(self._costs))
        self._models: dict[Merit, Model] = {}

    def links(self, x: Sample) -> int:
        return int(self._structure.kept(x.theta).sum())

    def with_one(self, x: Sample, known: Sample, steps: int, to_beat: float = math.inf) -> Sample:
        """Add and fit a link that promises much for its cost, and that ``known`` lacks."""
        structure, kept = self._structure, self._structure.kept(x.theta)
        model = Model(self.sampler, self.merit, x, structure.free(kept), survey=True)
        promise = structure.link_sums(model.promise) / self._costs / self._added
        absent = ~structure.kept(known.theta) & (self._costs > 0)
        kept[link := np.where(absent, promise * self._noise(0.5), -1).argmax()] = True
        self._added[link] += 1
        return fit(self.sampler, self.merit, x, steps, kept, to_beat=to_beat)

    def without_one(
        self,
        x: Sample,
        ranking: Merit,
        tries: int,
        noise: float,
        enough: float = 0.0,
        among: Sample | None = None,
    ) -> Sample | None:
        """Try the least salient links until a peak is below ``enough``, and drop the best."""
        if not (
            droppable := self._structure.kept(x.theta) & self._structure.kept((among or x).theta)
        ).any():
            return None
        model = self._model(x, ranking)
        trials: list[tuple[float, int, Sample]] = []
        order = np.argsort(_Removal(model).saliency(x.theta[model.free]) * self._noise(noise))
        # A small plant can afford to stabilise afresh after one loss.
        rescues = int(tries > 1 and self.sampler.problem.system.nstates <= _SMALL_PLANT)
        for link in order[droppable[order]][:tries]:
            y = self._sampled(x, model, _Removal(model).remove(x.theta[model.free], link))
            if y is None and rescues and not trials:
                y, rescues = self._stabilised(x, link), 0
            if y:
                rise = math.log(y.peak / x.peak) + 1e-3 * (self.merit(y) - self.merit(x))
                trials.append((rise / self._costs[link], link, y))
                if y.peak < enough:
                    break
        return min(trials)[2] if trials else None

    def without_many(self, x: Sample, ranking: Merit, count: int) -> Sample | None:
        """Take a Newton step if ranking by the merit, and drop links in turn on the model alone."""
        model = self._model(x, ranking)
        values = model.step()[0] if ranking is self.merit else x.theta[model.free]
        # Identical subsystems have identical gains, and without noise none would yield.
        removal, noise = _Removal(model), self._noise(0.3)
        for _ in range(count):
            values = removal.remove(values, int((removal.saliency(values) * noise).argmin()))
        return self._sampled(x, model, values)

    def _model(self, x: Sample, merit: Merit) -> Model:
        """Expand around x, unless a move from there has just failed."""
        self._models = {key: model for key, model in self._models.items() if model.sample is x}
        if merit not in self._models:
            free = self._structure.free(self._structure.kept(x.theta))
            self._models[merit] = Model(self.sampler, merit, x, free)
        return self._models[merit]

    def _sampled(self, x: Sample, model: Model, values: Array) -> Sample | None:
        """Sample the model's gains or, if those do not stabilise, the old ones on their links."""
        theta, sample, fineness = model.completed(values), self.sampler.sample, self.merit.fineness
        return sample(theta, x, fineness) or sample(x.theta * (theta != 0), x, fineness)

    def _stabilised(self, x: Sample, link: int) -> Sample | None:
        """Drop a link that stability seems to need, and look for other gains that do without."""
        sampler, kept = self.sampler, self._structure.kept(x.theta)
        kept[link] = False
        sampler.count += 10
        rest = self._structure.restricted(self._structure.free(kept))
        guess = rest.projected(self._structure.gain(x.theta))
        K = stabilised(sampler.problem.least_gamma(rest), guess, sampler.budget)
        y = None if K is None else sampler.sample(self._structure.parameters(K))
        return y and fit(sampler, self.merit, y, 12)

    def _noise(self, spread: float) -> Array:
        return self.rng.lognormal(0, spread, len(self._costs))


class _Removal:
    """A model's minimum as links are held at zero, by rank-one updates of its inverse."""

    def __init__(self, model: Model) -> None:
        self._model, self._inverses, theta = model, model.inverses(), model.sample.theta[model.free]
        self._kept, self._stiffness = model.structure.kept(theta), model.loss / (theta**2 + 1e-300)

    def saliency(self, values: Array) -> Array:
        """Estimate what each kept link's loss would cost the merit, for its own cost."""
        # The other gains make up for a loss, though less than the quadratic model expects.
        freedom = np.concatenate([inverse.diagonal() for inverse in self._inverses]).clip(1e-12)
        loss = self._model.structure.link_sums(self._stiffness * values**2 / np.sqrt(freedom))
        return np.where(self._kept, np.nan_to_num(loss / self._model.structure.costs), math.inf)

    def remove(self, values: Array, link: int) -> Array:
        model, self._kept[link] = self._model, False
        z = values / model.units
        for index in np.flatnonzero(model.structure.links == link):
            block, inverse = model.blocks[k := model.block_of[index]], self._inverses[k]
            row = inverse[at := block[:index].sum()].copy()
            z[block] -= z[index] * row / row[at]
            inverse -= np.outer(row, row / row[at])
        return z * model.units * model.structure.free(self._kept)
