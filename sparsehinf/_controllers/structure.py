"""Which gains there are to tune: K = K₀ + Σ θᵢ Eᵢ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sparsehinf._numerics.system import Array


@dataclass(frozen=True, eq=False)
class Structure:
    """An affine family of gains, with bounds on θ, and a link and a weight for each θᵢ.

    The Eᵢ share no entry, so they are stored together: K.flat[``entries``] is K₀'s entry plus
    ``factors``·θ[``owners``]. A link is present when any of its θᵢ is nonzero, and then has its
    cost. ``weights`` are those of the ℓ1 penalty.
    """

    K0: Array
    entries: Array
    owners: Array
    factors: Array
    lower: Array
    upper: Array
    links: Array
    weights: Array
    costs: Array

    def __len__(self) -> int:
        return len(self.links)

    @cached_property
    def pattern(self) -> Array:
        """True for each entry of K that θ moves."""
        return self.spread(np.ones(len(self))) != 0

    def gain(self, theta: Array) -> Array:
        K = self.K0.copy()
        K.flat[self.entries] += self.factors * theta[self.owners]
        return K

    def parameters(self, K: Array) -> Array:
        """Return the θ within the bounds whose gain is nearest to K."""
        theta = self.pulled_back(K - self.K0) / self._by_owner(self.factors**2)
        return np.clip(theta, self.lower, self.upper)

    def projected(self, K: Array) -> Array:
        return self.gain(self.parameters(K))

    def each_projected(self, gains: Array) -> Array:
        """Project a stack of gains."""
        E = csr_array((self.factors, (self.owners, self.entries)), (len(self), self.K0.size))
        theta = (gains - self.K0).reshape(len(gains), -1) @ E.T / self._by_owner(self.factors**2)
        return self.K0 + (theta.clip(self.lower, self.upper) @ E).reshape(gains.shape)

    def pulled_back(self, by_K: Array) -> Array:
        """Turn a gradient by K into one by θ."""
        return self._by_owner(self.factors * by_K.flat[self.entries])

    def pulled_back_diagonal(self, by_K: Array) -> Array:
        """Turn a curvature for each entry of K into one for each θᵢ."""
        return self._by_owner(self.factors**2 * by_K.flat[self.entries])

    def pulled_back_hessian(self, by_entries: Array) -> Array:
        """Turn a Hessian by K.flat[``entries``] into one by θ."""
        hessian = by_entries * self.factors * self.factors[:, None]
        if len(self.entries) == len(self) and (np.diff(self.owners) > 0).all():
            return hessian
        member = self.owners == np.arange(len(self))[:, None]
        return member @ hessian @ member.T

    def spread(self, values: Array) -> Array:
        """Place a value for each θᵢ at its entries of K, and zero elsewhere."""
        matrix = np.zeros(self.K0.shape, values.dtype)
        matrix.flat[self.entries] = values[self.owners]
        return matrix

    def link_sums(self, values: Array) -> Array:
        """Add up a value for each θᵢ, link by link."""
        return np.bincount(self.links, values, len(self.costs))

    def penalty(self, theta: Array) -> float:
        return float(np.sqrt(self.link_sums((self.weights * theta) ** 2)).sum())

    def kept(self, theta: Array) -> Array:
        """Mark the links that are present and cost something."""
        return (self.link_sums(theta != 0) > 0) & (self.costs > 0)

    def free(self, kept: Array) -> Array:
        """Mark the θᵢ of the kept links, and of those that cost nothing."""
        return (kept | (self.costs == 0))[self.links]

    def cost(self, theta: Array) -> float:
        return float(self.costs[self.kept(theta)].sum())

    def restricted(self, free: Array) -> "Structure":
        """Keep the θᵢ that are marked free, and hold the rest at zero. Links keep their numbers."""
        kept, renumbered = free[self.owners], np.cumsum(free) - 1
        terms = self.entries[kept], renumbered[self.owners[kept]], self.factors[kept]
        each = (values[free] for values in (self.lower, self.upper, self.links, self.weights))
        return Structure(self.K0, *terms, *each, self.costs)  # type: ignore[call-arg]

    def moved(self, places: Array, shape: tuple[int, int]) -> "Structure":
        """Put each entry of K at a flat position in a larger matrix."""
        K0 = np.zeros(shape)
        K0.flat[places] = self.K0
        return replace(self, K0=K0, entries=places.flat[self.entries])

    def scaled(self, units: Array) -> "Structure":
        """Return the family of K/``units``, with each θᵢ about as large as its entries."""
        factors = self.factors / units.flat[self.entries]
        sizes = np.zeros(len(self))
        np.hypot.at(sizes, self.owners, factors)  # squares of extreme units would overflow
        return replace(
            self,
            K0=self.K0 / units,
            factors=factors / sizes[self.owners],
            lower=self.lower * sizes,
            upper=self.upper * sizes,
            weights=self.weights / sizes,
        )

    def _by_owner(self, values: Array) -> Array:
        return np.bincount(self.owners, values, len(self))
