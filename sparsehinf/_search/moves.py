"""Drop links or add some, and fit the gains that remain."""

import math

import numpy as np

from sparsehinf._methods.direct.merit import Merit, Sample, Sampler, same_grids
from sparsehinf._methods.direct.newton import Model, fit
from sparsehinf._methods.direct.restore import most_missed, restored
from sparsehinf._numerics.grid_barrier import losses
from sparsehinf._numerics.system import Array
from sparsehinf._search.rescue import Rescues

# The other gains seldom make up for a loss that multiplies the peak by more than this.
OVERSHOOT = 1.3
# A link may go if it takes less than this share of the room below the level.
_ROOM = 0.9
# A batch is chosen among twice its size of links, but among no fewer than this.
_CANDIDATES = 150
# Links of one batch come back up to so many times.
_MOST_RETURNS = 7


class Moves:
    """Moves between sets of links, which are compared by the least ``merit`` of their gains.

    Links that have often been added are less likely to be chosen again.
    """

    def __init__(
        self, sampler: Sampler, merit: Merit, rng: np.random.Generator, rescues: Rescues
    ) -> None:
        self.sampler, self.merit, self.rng, self._rescues = sampler, merit, rng, rescues
        self._structure, self._costs = sampler.problem.structure, sampler.problem.structure.costs
        self._added = np.ones(len(self._costs))

    def links(self, x: Sample) -> int:
        return int(self._structure.kept(x.theta).sum())

    def with_more(self, x: Sample, count: int) -> Sample:
        """Add and fit links that promise much for their cost."""
        structure, kept = self._structure, self._structure.kept(x.theta)
        model = Model(self.sampler, self.merit, x, structure.free(kept), survey=True)
        promise = structure.link_sums(model.promise) / self._costs / self._added * self._noise(0.5)
        absent = np.flatnonzero(~kept & (self._costs > 0))
        chosen = absent[np.argsort(-promise[absent], kind="stable")[:count]]
        kept[chosen] = True
        self._added[chosen] += 1
        return fit(self.sampler, self.merit, x, 5, kept)

    def without_many(self, x: Sample, count: int) -> Sample | None:
        """Take a Newton step, and drop links in turn on the model alone."""
        model = self._model(x)
        # Identical subsystems have identical gains, and without noise none would yield.
        values, removal, noise = model.step()[0], _Removal(model), self._noise(0.3)
        for _ in range(count):
            values = removal.remove(values, int((removal.saliency(values) * noise).argmin()))
        return self._sampled(x, model, values)

    def without_spare(self, x: Sample, level: float, count: int, noise: float = 0) -> Sample | None:
        """Drop up to ``count`` links in turn, for as long as the peak stays below the level."""
        prices = self._noise(noise) / self._costs
        for _ in range(2):
            theta = self._spared(x, level, count, prices)
            y = None if theta is x.theta else self.sampler.sample(theta, x, self.merit.fineness)
            if y is None or y.peak < 1.01 * level or same_grids(x, y):
                break
            # A peak has grown between the points, so choose again on a grid that has it.
            x = self.sampler.on_both_grids(x, y)
            if x.peak >= level:
                break
        return y

    def _spared(self, x: Sample, level: float, count: int, prices: Array) -> Array:
        room, theta = _LinkLosses(self.sampler, x, level), x.theta
        room.keep_to_the_likeliest(max(2 * count, _CANDIDATES), prices)
        for _ in range(count):
            shares = room.shares()
            if not (spare := shares < _ROOM).any():
                break
            room.drop(link := int(np.where(spare, shares * prices, math.inf).argmin()))
            theta = theta * (self._structure.links != link)
        return theta

    def made_up_for(self, x: Sample, y: Sample) -> tuple[Sample, float | None]:
        """Bring y, which is x without a batch, below the bound, and take back links if need be.

        If any came back, also return the peak that they left for the gains to deal with.
        """
        sampler, structure, fineness = self.sampler, self._structure, self.merit.fineness
        y, peak = restored(sampler, y, fineness), None
        for _ in range(_MOST_RETURNS):
            gone = structure.kept(x.theta) & ~structure.kept(y.theta)
            if y.peak < sampler.problem.lead.limit or gone.sum() < 2:
                break
            back = most_missed(sampler, y, gone, int(gone.sum()) - 1)[structure.links]
            if not (back.any() and (z := sampler.sample(y.theta + back * x.theta, y, fineness))):
                break
            y, peak = restored(sampler, z, fineness), z.peak
        return y, peak

    def without_one(
        self, x: Sample, tries: int, noise: float, enough: float = 0.0
    ) -> Sample | None:
        """Try links that the others may make up for until a peak is below ``enough``."""
        model, shares = self._model(x), _LinkLosses(self.sampler, x, OVERSHOOT * x.peak).shares()
        saliency = _Removal(model).saliency(values := x.theta[model.free])
        order = np.argsort(np.sqrt(shares / self._costs * saliency) * self._noise(noise))
        trials: list[tuple[float, int, Sample]] = []
        # A small plant can afford to stabilise afresh after a loss.
        rescues = (tries - 1) * self.sampler.is_cheap
        for link in order[self._structure.kept(x.theta)[order]][:tries]:
            y = self._sampled(x, model, _Removal(model).remove(values, link))
            if y is None and rescues and not trials:
                y, rescues = self._stabilised(x, link), rescues - 1
            if y:
                rise = math.log(y.peak / x.peak) + 1e-3 * (self.merit(y) - self.merit(x))
                trials.append((rise / self._costs[link], link, y))
                if y.peak < enough:
                    break
        return min(trials)[2] if trials else None

    def _model(self, x: Sample) -> Model:
        return Model(
            self.sampler, self.merit, x, self._structure.free(self._structure.kept(x.theta))
        )

    def _sampled(self, x: Sample, model: Model, values: Array) -> Sample | None:
        """Sample the model's gains or, if those do not stabilise, the old ones on their links."""
        theta, sample, fineness = model.completed(values), self.sampler.sample, self.merit.fineness
        return sample(theta, x, fineness) or sample(x.theta * (theta != 0), x, fineness)

    def _stabilised(self, x: Sample, link: int) -> Sample | None:
        """Drop a link that stability seems to need, and look for other gains that do without."""
        sampler, kept = self.sampler, self._structure.kept(x.theta)
        kept[link] = False
        rest = self._structure.restricted(self._structure.free(kept))
        K = self._rescues(sampler.problem, rest, self._structure.gain(x.theta))
        sampler.count += 20
        if K is None:
            return None
        y = sampler.sample(self._structure.parameters(K), None, self.merit.fineness)
        return y and fit(sampler, self.merit, y, 12)

    def _noise(self, spread: float) -> Array:
        return self.rng.lognormal(0, spread, len(self._costs))


class _LinkLosses:
    """The `Losses` of all cases, link by link. A link's share is the sum of its gains'."""

    def __init__(self, sampler: Sampler, x: Sample, level: float) -> None:
        structure = sampler.problem.structure
        self._kept = structure.kept(x.theta)
        present = self._kept[structure.links[structure.owners]]
        entries, owners = structure.entries[present], structure.owners[present]
        self._links, gains = structure.links[owners], structure.factors[present] * x.theta[owners]
        self._cases = []
        for each, closed in zip(sampler.cases, x.cases, strict=True):
            own = gains * np.broadcast_to(each.case.multiplier, structure.K0.shape).flat[entries]
            own_level = level / each.case.weight
            self._cases.append(losses(each.responses, closed.closure, own_level, entries, own))

    def shares(self) -> Array:
        each = [np.bincount(self._links, case.shares(), len(self._kept)) for case in self._cases]
        return np.where(self._kept, np.max(each, axis=0), math.inf)

    def keep_to_the_likeliest(self, count: int, prices: Array) -> None:
        if count < self._kept.sum():
            self._kept[np.argsort(self.shares() * prices)[count:]] = False
            wanted = self._kept[self._links]
            self._links, self._cases = self._links[wanted], [c.only(wanted) for c in self._cases]

    def drop(self, link: int) -> None:
        self._kept[link] = False
        for entry in np.flatnonzero(self._links == link).tolist():
            for case in self._cases:
                case.drop(entry)


class _Removal:
    """A model's minimum as links are held at zero, by rank-one updates of its inverse."""

    def __init__(self, model: Model) -> None:
        self._model, self._inverses = model, [inverse.copy() for inverse in model.inverses]
        self._kept = model.structure.kept(model.sample.theta[model.free])

    def saliency(self, values: Array) -> Array:
        """Estimate what each kept link's loss would cost the merit, for its own cost."""
        # The other gains make up for a loss, though less than the quadratic model expects.
        freedom = np.concatenate([inverse.diagonal() for inverse in self._inverses]).clip(1e-12)
        loss = self._model.structure.link_sums((values / self._model.units) ** 2 / np.sqrt(freedom))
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
