"""Named results side by side."""

import math
from collections.abc import Iterator, Mapping, Sequence

import control
from matplotlib.axes import Axes

from sparsehinf._numerics.system import Array
from sparsehinf._plants.frozen import frozen_copy
from sparsehinf._plants.labels import counted
from sparsehinf._plots.comparison import plot_comparison
from sparsehinf._results import display, summary
from sparsehinf._results.result import Result
from sparsehinf._results.tradeoff_result import TradeoffResult

_EXAMPLE = 'compare(dense=a, sparse=b) or compare({"dense": a, "sparse": b})'


class Comparison(Mapping[str, Result]):
    """A read-only mapping from names to results that prints as a table.

    Each array has one value for each name, in order. Each figure covers all of a result's cases.
    """

    def __init__(self, results: Mapping[str, Result]) -> None:
        self._results = dict(results)

    @property
    def nnz(self) -> Array:
        """The number of links."""
        return frozen_copy([result.nnz for result in self.values()], int)

    @property
    def gammas(self) -> Array:
        """The H∞ norm; inf if a loop is unstable."""
        return frozen_copy([result.gamma for result in self.values()])

    @property
    def worst_gammas(self) -> Array:
        """`Result.worst_gamma`; nan where no error in the gains was tried."""
        return frozen_copy(
            [r.worst_gamma if summary.gain_error(r) else math.nan for r in self.values()]
        )

    @property
    def largest_gains(self) -> Array:
        """`Result.largest_gain`."""
        return frozen_copy([result.largest_gain for result in self.values()])

    @property
    def slowest_poles(self) -> Array:
        """The closed-loop pole that decays most slowly, in the s-plane or the z-plane."""
        return frozen_copy([summary.slowest(r._loops)[0] for r in self.values()], complex)

    def plot(self, *, ax: Sequence[Axes] | None = None) -> control.ControlPlot:
        """Draw the links, γ and worst γ, the largest gain and the slowest pole's decay rate.

        `ax` is four matplotlib axes; the default is a new figure.
        """
        pairs = zip(self.values(), self.slowest_poles, strict=True)
        rates = frozen_copy([result._loops.decay_rate(pole) for result, pole in pairs])
        lower_bounds = [result.lower_bound for result in self.values()]
        # Results for different plants or cases have no bound in common.
        lower_bound = (
            min(lower_bounds)
            if math.isclose(min(lower_bounds), max(lower_bounds), rel_tol=1e-3)
            else 0.0
        )
        figures = self.nnz, self.gammas, self.worst_gammas, self.largest_gains, rates
        return plot_comparison(list(self), *figures, lower_bound, ax)

    def _table(self) -> display.Rows:
        results = list(self.values())
        errors = {summary.gain_error(result) for result in results} - {""}
        shared = errors.pop() if len(errors) == 1 else ""
        poles = zip(self.slowest_poles, results, strict=True)
        columns = {
            "design": list(self),
            "links": [str(count) for count in self.nnz],
            "gamma": [f"{gamma:.6g}" if gamma < math.inf else "unstable" for gamma in self.gammas],
            f"worst gamma{f' ({shared})' * bool(shared)}": [_worst(r, shared) for r in results],
            "largest gain": [f"{gain:.4g}" for gain in self.largest_gains],
            "slowest pole": [summary.pole_text(pole, result._loops) for pole, result in poles],
        }
        # These are shown only where they depart from the usual, as they then explain the rest.
        notes = {
            "groups": ("-", ["-" if r._groups is None else str(r._link_count) for r in results]),
            "states": ("0", [str(result._controller.order) for result in results]),
            "cases": ("1", [str(len(result.cases)) for result in results]),
            "delay": ("-", [summary.delay(result) or "-" for result in results]),
            "plant": (results[0].plant.name, [result.plant.name for result in results]),
            "method": ("-", [summary.method(result) or "-" for result in results]),
        }
        for k, result in enumerate(results):
            for row in result.specs:
                cell = f"{row.value:.5g}" + " (missed)" * (row.met is False)
                cells = columns.setdefault(row.name, ["-"] * len(results))
                cells[k] = cell if cells[k] in ("-", cell) else f"{cells[k]}; {cell}"
        columns |= {name: cells for name, (usual, cells) in notes.items() if set(cells) != {usual}}
        return [list(columns), *zip(*columns.values(), strict=True)]

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return display.text_table(self._table())

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return display.html_table(f"Comparison of {counted(len(self), 'design')}", rows, header)


def _worst(result: Result, shared_error: str) -> str:
    if not (error := summary.gain_error(result)):
        return "-"
    notes = ", ".join([error] * (not shared_error) + ["fragile"] * result.fragile)
    value = f"{result.worst_gamma:.6g}" if result.worst_gamma < math.inf else "unstable"
    return value + f" ({notes})" * bool(notes)


def compare(*mappings: Mapping[str, Result], **named: Result) -> Comparison:
    """Put named results side by side: links, γ, worst γ, largest gain and slowest pole.

    Each specification of any result gets a column too.
    Give mappings from names to results, keywords, or both. Print what is returned for the table,
    or call its ``plot``. To include a controller from elsewhere, `evaluate` it first.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.Plant.from_matrices(A=1, B=1, G=1, C=1)
    >>> sh.compare(soft=sh.evaluate(plant, -3), stiff=sh.evaluate(plant, -11))
    design  links  gamma  worst gamma (1%)  largest gain  slowest pole
    soft    1      0.5    0.507614          3             -2
    stiff   1      0.1    0.101112          11            -10
    """
    if not all(isinstance(mapping, Mapping) for mapping in mappings):
        raise TypeError(f"compare needs a name for each result. Write {_EXAMPLE}.")
    entries: dict[str, Result] = {}
    for key, result in (item for mapping in (*mappings, named) for item in mapping.items()):
        if (name := str(key)) in entries:
            raise ValueError(f"Two results are named {name!r}. Give each its own name.")
        if not isinstance(result, Result):
            raise TypeError(f"{name!r} is a {type(result).__name__}, not a Result. {_hint(result)}")
        entries[name] = result
    if not entries:
        raise ValueError(f"There is nothing to compare. Write {_EXAMPLE}.")
    return Comparison(entries)


def _hint(value: object) -> str:
    if isinstance(value, TradeoffResult):
        return "Choose a point of it, as with .best(links) or .sparsest(gamma)."
    if isinstance(value, Mapping):
        return "Pass a mapping of results without a keyword."
    if hasattr(value, "solve"):
        return "Call its .solve() first."
    return "Measure a gain or a controller with evaluate(plant, K) first."
