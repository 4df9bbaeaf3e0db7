"""From patterns, ties, fixed gains and limits to the parameters that are left to tune."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sparsehinf._controllers.structure import Structure
from sparsehinf._numerics.system import Array
from sparsehinf._plants.labels import abridged


@dataclass(frozen=True, eq=False)
class LinkRules:
    """What a design says of each link, in arrays shaped like a static K.

    They do not ``apply`` to a block whose entries are not the controller's links.
    """

    pattern: Array
    weights: Array
    groups: Array
    limit: Array
    apply: bool = True

    @classmethod
    def none(cls, shape: tuple[int, int]) -> "LinkRules":
        numbers = np.arange(shape[0] * shape[1]).reshape(shape)
        return cls(numbers >= 0, np.zeros(shape), numbers, np.full(shape, np.inf), False)

    def within(self, rows: slice, columns: slice) -> "LinkRules":
        k = rows, columns
        return LinkRules(
            self.pattern[k], self.weights[k], self.groups[k], self.limit[k], self.apply
        )

    @property
    def charged(self) -> Array:
        """Mark the links that may be present, and whose group costs something."""
        allowed = self.pattern & (self.limit > 0)
        return allowed & np.isin(self.groups, self.groups[allowed & (self.weights > 0)])

    def count(self, links: Array) -> int:
        """Count the groups, or else the links themselves, without those that cost nothing."""
        return len(np.intersect1d(self.groups[links], self.groups[self.charged]))

    def unlimited(self) -> "LinkRules":
        return replace(self, limit=np.full(self.limit.shape, np.inf))


class Terms(NamedTuple):
    """K.flat[``entries``] = ``factors``·θ[``owners``], with bounds on θ."""

    entries: Array
    owners: Array
    factors: Array
    lower: Array
    upper: Array


def tied_terms(free: Array, tied: Array, lower: Array, upper: Array, name: str = "K") -> Terms:
    """Give the free entries that share a number one θ, and each of the others its own."""
    entries = np.flatnonzero(free)
    numbers = tied.flat[entries]
    owners = np.unique(np.where(numbers, -np.abs(numbers), entries), return_inverse=True)[1]
    factors = np.where(numbers < 0, -1.0, 1.0)
    ends = np.sort(factors * [lower.flat[entries], upper.flat[entries]], axis=0)
    low, high = np.full((2, owners.max(initial=-1) + 1), np.inf) * [[-1], [1]]
    np.maximum.at(low, owners, ends[0])
    np.minimum.at(high, owners, ends[1])
    if (low > high).any():
        clashing = np.isin(np.arange(free.size), entries[owners == (low > high).argmax()])
        raise ValueError(
            f"{named(clashing.reshape(free.shape), name)} are tied, but no value is within the "
            "limits of them all. Untie them, or widen lower, upper or max_gain."
        )
    return Terms(entries, owners, factors, low, high)


def fixed_gains(
    allowed: Array, tied: Array, fixed: Array, lower: Array, upper: Array, name: str = "K"
) -> Array:
    """Return the fixed values, and those that ties to them imply. The tuned gains are NaN."""
    argument = "fixed" if name == "K" else name
    if (outside := ~allowed & (np.nan_to_num(fixed) != 0)).any():
        raise ValueError(
            f"{argument} sets {named(outside, name)}, which the pattern or max_gain holds at "
            f"zero. Allow these gains, or set them to NaN in {argument}."
        )
    fixed = np.where(allowed, fixed, np.nan)
    for number in np.unique(np.abs(tied[~np.isnan(fixed) & (tied != 0)])):
        members = (np.abs(tied) == number) & allowed
        given = members & ~np.isnan(fixed)
        if np.ptp(values := (fixed * np.sign(tied))[given]):
            clash = abridged([f"{value:g}" for value in fixed[given]], 8)
            raise ValueError(
                f"{named(given, name)} are tied, but fixed at {clash}. Untie them, or fix one "
                "value."
            )
        fixed[members] = values[0] * np.sign(tied[members])
    if (crossed := allowed & (lower > upper)).any():
        raise ValueError(
            f"The lower limit of {named(crossed, name)} is above the upper. Widen lower, upper or "
            "max_gain."
        )
    if (beyond := (fixed < lower) | (fixed > upper)).any():
        raise ValueError(
            f"{argument} sets {named(beyond, name)} beyond lower, upper or max_gain. Widen "
            "those limits, or change the fixed values."
        )
    return fixed


def named(where: Array, name: str) -> str:
    return abridged([f"{name}[{i}, {j}]" for i, j in np.argwhere(where)], 8)


def assembled(
    K0: Array, terms: Terms, carried: tuple[Array, Array], present: Array, links: LinkRules
) -> Structure:
    """Return the structure in which θ[``carried[0]``] needs the links at ``carried[1]``.

    Groups that share a θ can only go together, so they are one link at the sum of their costs.
    A group with a link that is ``present`` whatever θ is costs nothing.
    """
    (thetas, places), count = carried, len(terms.lower)
    names, groups = np.unique(links.groups.flat[places], return_inverse=True)
    own_costs = np.zeros(len(names))
    np.maximum.at(own_costs, groups, links.weights.flat[places])
    size = len(names) + count
    graph = coo_array((np.ones(len(groups)), (groups, len(names) + thetas)), shape=(size, size))
    total, labels = connected_components(graph, directed=False)
    own_costs[np.isin(names, links.groups[present])] = 0
    costs, of_theta = np.bincount(labels[: len(names)], own_costs, total), labels[len(names) :]
    costs[of_theta[(terms.lower > 0) | (terms.upper < 0)]] = 0
    weights = np.bincount(thetas, links.weights.flat[places], count) * (costs[of_theta] > 0)
    return Structure(K0, *terms, of_theta, weights, costs)
