"""A family of designs that trade γ against the number of links."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, overload

import control
import numpy as np
from matplotlib.axes import Axes

from sparsehinf._numerics.system import Array
from sparsehinf._plants.frozen import Rebuilt, frozen_copy
from sparsehinf._plants.inputs import as_array, as_count, as_number, read_only
from sparsehinf._plants.labels import counted
from sparsehinf._plots.tradeoff import plot_front, plot_sweep
from sparsehinf._results import display, summary
from sparsehinf._results.explorer import Explorer, explore
from sparsehinf._results.result import Result
from sparsehinf._results.saving import save


@dataclass(frozen=True, init=False, eq=False, repr=False)
class TradeoffResult(Rebuilt, Sequence[Result]):
    """An immutable sequence of results, one for each sparsity weight λ or each count.

    A *link* is a measurement that reaches a control or, in a design with groups, a group that is
    kept. Those of weight 0 are free, and do not count. Where the sweep had an ``objective``, the
    front and the plots are of that, in place of γ.

    Attributes
    ----------
    lams : ndarray
        They are 0 in a sweep over counts.
    results : tuple of Result

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sweep = sh.tradeoff(sh.examples.mass_spring(2), [0.01, 1])
    >>> len(sweep), sweep.sparsest(gamma=2.5).gamma <= 2.5
    (2, True)
    """

    lams: Array
    results: tuple[Result, ...]

    def __init__(self, lams: Any, results: Iterable[Result]) -> None:
        vars(self).update(lams=read_only(as_array(lams, "lams").flatten()), results=tuple(results))
        if not self.results or len(self.lams) != len(self.results):
            raise ValueError(
                "A trade-off needs at least one result and one lam for each, but got "
                f"{counted(len(self.lams), 'lam')} and {counted(len(self.results), 'result')}."
            )

    @property
    def gammas(self) -> Array:
        """The H∞ norm of each point."""
        return frozen_copy([result.gamma for result in self])

    @property
    def objectives(self) -> Array:
        """`Result.objective` of each point, which is γ unless the sweep had another."""
        return frozen_copy([result.objective for result in self])

    @property
    def _swept(self) -> tuple[str, Array]:
        """The name and the values of what the points differ in."""
        budgets = [budget for result in self if (budget := result._request.link_budget)]
        if len(budgets) < len(self):
            return "lam", self.lams
        return budgets[0].name, np.array([budget.most for budget in budgets])

    @property
    def _remedies(self) -> tuple[str, str]:
        """What to sweep for a lower objective, and for fewer links."""
        by_lams = self._swept[0] == "lam"
        return ("smaller lams", "larger lams") if by_lams else ("larger counts", "smaller counts")

    @property
    def _has_objective(self) -> bool:
        return bool(self.results[0]._request.objectives)

    @property
    def _objective_axis(self) -> tuple[str, float]:
        """Its name, and any lower bound."""
        first = self.results[0]
        if not self._has_objective:
            return "γ", first.lower_bound
        rows = [row for row in first.specs if row.is_objective]
        return rows[0].name if len(rows) == 1 and rows[0].ratio == rows[
            0
        ].value else "objective", 0.0

    @property
    def nnz(self) -> Array:
        """The number of nonzeros of each point."""
        return frozen_copy([result.nnz for result in self], int)

    @property
    def link_counts(self) -> Array:
        """The number of links of each point, which are its nonzeros or groups with a weight."""
        return frozen_copy([result._link_count for result in self], int)

    @property
    def dominated(self) -> Array:
        """True for each point that another beats in objective or links, and ties otherwise."""
        values, links = self.objectives, self.link_counts
        no_worse = (values <= values[:, None]) & (links <= links[:, None])
        return frozen_copy((no_worse & ~no_worse.T).any(axis=1), bool)

    @property
    def _link_noun(self) -> str:
        if self.results[0].kept_groups is None:
            noun, kept = "nonzero", self.nnz.tolist()
        else:
            noun, kept = "group", [len(result.kept_groups or ()) for result in self]
        return noun if kept == self.link_counts.tolist() else "link"

    @property
    def _link_axis(self) -> str:
        return "groups kept" if self._link_noun == "group" else f"{self._link_noun}s"

    def sparsest(self, gamma: float | None = None, *, objective: float | None = None) -> Result:
        """Return the point with the fewest links among those with an H∞ norm of at most `gamma`.

        For a sweep with an `objective`, give the most that it may be instead. Ties go to the lower
        value. If no point qualifies, this raises ValueError.
        """
        if (gamma is None) == (objective is None):
            raise TypeError("sparsest needs one limit, as gamma or as objective.")
        if objective is not None:
            limit = as_number(objective, "objective")
            if qualified := [result for result in self if result.objective <= limit]:
                return min(qualified, key=lambda result: (result._link_count, result.objective))
            raise ValueError(
                f"No point has an objective <= {limit:.9g}: the lowest is "
                f"{self.objectives.min():.9g}. Sweep {self._remedies[0]}, or use Sparsest."
            )
        gamma = as_number(gamma, "gamma")
        if qualified := [result for result in self if result.gamma <= gamma]:
            return min(qualified, key=lambda result: (result._link_count, result.gamma))
        lower_bound = self.results[0].lower_bound
        advice = f"Sweep {self._remedies[0]}, or use BoundedGamma."
        if gamma < lower_bound:
            advice = f"No controller can go below {lower_bound:.9g}."
        raise ValueError(
            f"No point has gamma <= {gamma:.9g}: the lowest is {self.gammas.min():.9g}. {advice}"
        )

    def best(self, links: int) -> Result:
        """Return the point with the lowest objective among those with at most `links` links.

        Ties go to the fewer links. If no point qualifies, this raises ValueError.
        """
        links = as_count(links, "links")
        if qualified := [result for result in self if result._link_count <= links]:
            return min(qualified, key=lambda result: (result.objective, result._link_count))
        raise ValueError(
            f"No point has at most {counted(links, self._link_noun)}: the sparsest has "
            f"{self.link_counts.min()}. Sweep {self._remedies[1]}."
        )

    def plot(self, *, ax: Axes | Sequence[Axes] | None = None) -> control.ControlPlot:
        """Draw γ and the number of links against λ, or against the budget.

        `ax` is two matplotlib axes, or one (the default) with γ on the left and links on the right.
        """
        figures = *self._swept, self.objectives, self.link_counts
        return plot_sweep(*figures, self._link_axis, *self._objective_axis, ax)

    def plot_front(self, *, ax: Axes | None = None) -> control.ControlPlot:
        """Draw γ against the number of links, with the lower bound. Dominated points are crosses.

        `ax` is the matplotlib axes to draw in; the default is a new figure.
        """
        figures = self.link_counts, self.objectives, self.dominated
        return plot_front(*figures, self._link_axis, *self._objective_axis, ax)

    def explore(
        self, *, disturbance: str | int | None = None, duration: float | None = None
    ) -> Explorer:
        """Return a slider over the points' patterns, singular values and step responses.

        It shows in a notebook, and its ``save`` writes one HTML file.

        Parameters
        ----------
        disturbance : str or int, optional
            The label or index of the disturbance that steps. The default is the one that is
            amplified most at the highest peak.
        duration : float, optional
            The seconds to simulate. By default, most points have time to settle.
        """
        return explore(self, disturbance, duration)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every point to one file, as `Result.save` does for a single result."""
        columns = {"gammas": self.gammas, "nonzeros": self.nnz, "dominated": self.dominated}
        save(path, [result._fields() for result in self], {"lams": self.lams} | columns)

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Result, ...]: ...
    def __getitem__(self, index: int | slice) -> Result | tuple[Result, ...]:
        return self.results[index]

    def _method_note(self) -> str:
        names = [name for name in dict.fromkeys(map(summary.method, self)) if name]
        return f", method {' and '.join(names)}" if names else ""

    def _title(self) -> str:
        first = self.results[0]
        return (
            f"Trade-off on {first.plant.name!r}, {summary.lower_bound(first)}{self._method_note()}"
        )

    def _table(self) -> display.Rows:
        swept, values = self._swept
        columns = {
            swept: [f"{value:.4g}" for value in values],
            "objective": [f"{value:.6g}" for value in self.objectives],
            "gamma": [f"{gamma:.6g}" for gamma in self.gammas],
            "nonzeros": [str(count) for count in self.nnz],
            f"{self._link_noun}s": [str(count) for count in self.link_counts],
            "largest gain": [f"{result.largest_gain:.4g}" for result in self],
            "status": [_status(*point) for point in zip(self, self.dominated, strict=True)],
        }
        if not self._has_objective:
            del columns["objective"]
        if len(set(methods := [summary.method(result) or "-" for result in self])) > 1:
            columns["method"] = methods
        return [list(columns), *zip(*columns.values(), strict=True)]

    def __repr__(self) -> str:
        gammas, links = self.gammas, self.link_counts
        return (
            f"<TradeoffResult: {counted(len(self), 'point')}, gamma {gammas.min():.6g} to "
            f"{gammas.max():.6g} ({summary.lower_bound(self.results[0])}), "
            f"{links.max()} to {links.min()} {self._link_noun}s{self._method_note()}>"
        )

    def __str__(self) -> str:
        return f"{self._title()}\n{display.text_table(self._table(), '  ')}"

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return display.html_table(self._title(), display.shortened(rows), header)


def _status(result: Result, dominated: bool) -> str:
    uncertified = summary.lacks_certificate(result)
    notes = {"no certificate": uncertified, "fragile": result.fragile, "dominated": dominated}
    return ", ".join([result.status, *(note for note, applies in notes.items() if applies)])
