"""A controller, with the evidence for what it achieves."""

import math
import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import control
import numpy as np
from matplotlib.axes import Axes

from sparsehinf._designs import display
from sparsehinf._designs.cases import Cases
from sparsehinf._designs.history import History
from sparsehinf._designs.links import Link, Links
from sparsehinf._designs.saving import save
from sparsehinf._designs.status import Status
from sparsehinf._designs.verification import Verification, verify
from sparsehinf._designs.worst_case import WorstCase, worst_case
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._plots import subsystems
from sparsehinf._plots.graph import plot_graph
from sparsehinf._plots.history import plot_history
from sparsehinf._plots.pattern import plot_pattern
from sparsehinf._plots.sigma import plot_sigma
from sparsehinf._problem.controllers.law import Delay, Law
from sparsehinf._problem.frozen import Rebuilt, Settings, frozen_copy
from sparsehinf._problem.inputs import as_array, as_gain, as_groups, as_matrix, as_weights
from sparsehinf._problem.labels import counted
from sparsehinf._problem.plant import Plant
from sparsehinf._problem.scenarios import Scenario, as_plants, delay_of, scenarios


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Rebuilt):
    """A static gain for u = +K y, and what it achieves. It is immutable.

    Attributes
    ----------
    plant : Plant
    K : ndarray
        The gain, with a row for each control and a column for each measurement. Its zeros are
        exact. The sign is opposite to that of `control.lqr`.
    gamma : float
        The H∞ norm of the closed loop, computed from `K`.
    P : ndarray or None
        A positive definite matrix that satisfies the bounded real inequality at
        `certified_gamma`. None if floating point allows none, or the loop is unstable.
    certified_gamma : float
        The level that `P` proves, normally within 0.1% of `gamma`; inf without `P`.
    lower_bound : float
        A level that no controller beats, however dense or dynamic.
    kkt_residual : float
        How far `K` is from a stationary point; nan where that does not apply.
    status : Status
        Why the run ended.
    message : str
        The same in words.
    history : History
    time : float
        Seconds that the run took.
    settings : mapping
        What was asked for, such as "gamma_bound", "lam", "pattern" and "method".
    level, alpha : float or None
        The level and the α of the LMI, from `convex_structured` only.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> result = sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3)
    >>> round(result.gamma, 6), result.nnz, bool(result.verify())
    (0.5, 1, True)
    """

    plant: Plant
    K: Array
    gamma: float
    P: Array | None
    certified_gamma: float
    lower_bound: float
    kkt_residual: float = math.nan
    status: Status
    message: str = ""
    history: History = field(default_factory=History)
    time: float = 0.0
    settings: Mapping[str, Any] = field(default_factory=dict)
    level: float | None = None
    alpha: float | None = None
    other_plants: tuple[Plant, ...] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    worst_gamma: float = math.nan
    fragile: bool = False
    lower_bound_case: str = ""

    def __post_init__(self) -> None:
        (m, p), K = self.plant._system.gain_shape, as_array(self.K, "K")
        order = max(len(K) - m, 0) if K.ndim == 2 and len(K) - m == K.shape[1] - p else 0
        numbers = ("gamma", "certified_gamma", "lower_bound", "kkt_residual", "time", "worst_gamma")
        vars(self).update(
            {name: float(getattr(self, name)) for name in numbers},
            K=as_gain(K, "K", (m + order, p + order)),
            other_plants=as_plants([self.plant, *self.other_plants])[1:],
            parameters=Settings(self.parameters),
            fragile=bool(self.fragile),
            status=Status(self.status),
            message=str(self.message or Status(self.status).advice),
            history=History(self.history),
            settings=Settings(self.settings),
            level=None if self.level is None else float(self.level),
            alpha=None if self.alpha is None else float(self.alpha),
        )
        if self.P is not None:
            n = self._law.joined(self.plant._system, self._delay)[0].nstates
            vars(self)["P"] = as_matrix(self.P, "P", (n, n))

    @cached_property
    def _law(self) -> Law:
        return Law(
            self.K, self.plant._system.gain_shape, float(self.plant.dt or 0), self.parameters
        )

    @property
    def _delay(self) -> Delay:
        return delay_of(self.settings, self.plant)

    @property
    def _loop(self) -> Loop:
        return self._law.close(self.plant._system, self._delay)

    @property
    def _scenarios(self) -> list[Scenario]:
        failures, groups = self.settings.get("failures"), self.settings.get("groups")
        # Each link of a PID controller stands alone, however it is realised.
        wiring = self.pattern if self.parameters else self.K != 0
        return scenarios([self.plant, *self.other_plants], failures, groups, self.pattern, wiring)

    def _in(self, scenario: Scenario) -> tuple[Plant, Law]:
        plant = (self.plant, *self.other_plants)[scenario.position]
        return plant, self._law if scenario.lost is None else self._law.without(scenario.lost)

    @cached_property
    def cases(self) -> Mapping[str, "Result"]:
        """Each case's name, and a result with its own `gamma`, `P` and plots.

        A case is one of the plants, intact or under one failure. Its `K` is what is left then.
        """
        return Cases(self._scenarios, self._evaluated)

    def _evaluated(self, scenario: Scenario) -> "Result":
        raise NotImplementedError

    @property
    def nnz(self) -> int:
        """The number of nonzeros of K."""
        return int(self.pattern.sum())

    @property
    def pattern(self) -> Array:
        """A boolean array that is True where K is not zero."""
        return frozen_copy(self._law.pattern, bool)

    @property
    def l1(self) -> float:
        """The sum of the sizes of the entries of K, without weights."""
        return float(np.abs(self.K).sum())

    @property
    def largest_gain(self) -> float:
        """The size of the largest entry of K."""
        return float(np.abs(self.K).max())

    @property
    def kept_groups(self) -> tuple[int, ...] | None:
        """The ids of the groups that have a nonzero gain, in order; None without groups.

        For ``groups="rows"`` or ``"columns"``, an id is the index of a row or a column.
        """
        groups = self._groups
        return None if groups is None else tuple(np.unique(groups[self.pattern]).tolist())

    @property
    def _groups(self) -> Array | None:
        groups = self.settings.get("groups")
        return None if groups is None else as_groups(groups, self.pattern.shape)

    @property
    def _link_count(self) -> int:
        """The number of groups kept, or else of nonzeros, without those that cost nothing."""
        groups = as_groups(self.settings.get("groups"), self.pattern.shape)
        charged = as_weights(self.settings.get("weights"), self.pattern.shape) > 0
        for name in ("pattern", "max_gain"):  # the weight of a gain held at zero counts for nothing
            if self.settings.get(name) is not None:
                charged &= np.asarray(self.settings[name]) > 0
        return len(np.intersect1d(groups[self.pattern], groups[charged]))

    def verify(self) -> Verification:
        """Check every promise again, from the plant and K.

        The checks are stability, the norm, any bound, pattern, gain limit and decay rate that was
        asked for, the certificate, and that `lower_bound` does not exceed `gamma`.

        The report is true unless a check fails, and printing it lists them. A result that openly
        has no `P` can still pass, and the report then says that it has none.
        """
        certificate = self.P, self.certified_gamma
        return verify(self.plant, self.K, self.settings, self.gamma, self.lower_bound, certificate)

    def closed_loop(self, *, outputs: str | Sequence[str] = "z") -> control.StateSpace:
        """Return the closed loop, with the disturbances as inputs and the plant's labels and dt.

        `outputs` is any of "z", "u", "x" and "y", as in `Plant.closed_loop`.
        """
        return self.plant._closed_loop(self._law, self._delay, outputs)

    def controller(self) -> control.StateSpace:
        """Return u = +K y as a system without states, with the plant's labels and dt.

        It suits ``plant.sys.lft`` and `control.interconnect`. `control.feedback` needs ``sign=1``.
        """
        plant, name = self.plant, f"{self.plant.name}_controller"
        y, u = list(plant.measurement_labels), list(plant.control_labels)
        return control.ss(
            *(M.copy() for M in self._law.loop[:4]), plant.dt or 0, inputs=y, outputs=u, name=name
        )

    def links(self) -> Links:
        """Return a named tuple (control, measurement, gain) for each nonzero of K, row by row."""
        u, y = self.plant.control_labels, self.plant.measurement_labels
        return Links(Link(u[i], y[j], float(self.K[i, j])) for i, j in np.argwhere(self.K))

    def worst_case(self) -> WorstCase:
        """Return the peak frequency and the disturbance that attains `gamma`.

        An unstable closed loop has none, and raises ValueError.

        Examples
        --------
        >>> import control
        >>> import sparsehinf as sh
        >>> result = sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3)
        >>> worst = result.worst_case()
        >>> response = control.forced_response(result.closed_loop(), worst.time, worst.inputs)
        >>> worst.frequency, round(float(response.outputs.max()), 3)
        (0.0, 0.5)
        """
        return worst_case(self._loop, self.plant._period)

    def plot_pattern(
        self, *, iteration: int | None = None, blocks: Any = None, ax: Axes | None = None
    ) -> control.ControlPlot:
        """Draw the sign and size of each nonzero of K.

        Parameters
        ----------
        iteration : int, optional
            Draw ``history[iteration].K`` instead.
        blocks : pair of sequences of int, optional
            The heights and the widths of blocks to draw borders between. The default is the
            borders of the design's groups.
        ax : matplotlib.axes.Axes, optional
            The default is a new figure.
        """
        K, gamma, prefix = self.K, self.gamma, ""
        if iteration is not None:
            count = len(self.history)
            if not -count <= operator.index(iteration) < count:
                raise ValueError(
                    f"There is no iteration {iteration}: the history has "
                    f"{counted(count, 'record')}, numbered from 0."
                )
            record = self.history[iteration]
            K, gamma, prefix = record.K, record.gamma, f"Iteration {record.iteration}: "
        return plot_pattern(self.plant, K, gamma, prefix, self._groups, blocks, ax)

    def plot_graph(
        self,
        *,
        blocks: Any = None,
        owners: Any = None,
        names: Sequence[str] | None = None,
        positions: Any = None,
        ax: Axes | None = None,
    ) -> control.ControlPlot:
        """Draw an arrow from each subsystem to those whose controls read its measurements.

        By default the subsystems are those of the design's groups, as from `patterns.links`, or
        of its block-diagonal pattern. Failing that, each control is a subsystem, and a measurement
        belongs to the control that acts on it soonest and most strongly.

        Parameters
        ----------
        blocks : pair of sequences of int, optional
            How many consecutive controls, and how many measurements, each subsystem has.
        owners : pair of sequences of int, optional
            Instead of `blocks`: the subsystem (0, 1, ...) of each control and of each measurement.
        names : sequence of str, optional
            A name for each subsystem.
        positions : array_like, optional
            A row (x, y) for each subsystem. The default is a circle.
        ax : matplotlib.axes.Axes, optional
        """
        design = self._groups, self.settings.get("pattern")
        layout = subsystems.layout(self.plant, blocks, owners, *design)
        return plot_graph(self.K, self.gamma, layout, names, positions, ax)

    def plot_history(self, *, ax: Axes | Sequence[Axes] | None = None) -> control.ControlPlot:
        """Draw γ, ‖K‖₁ and the number of nonzeros against the iteration, with the phases shaded.

        `ax` is three matplotlib axes, or one that gets γ with the nonzeros on a second scale.
        """
        bound = self.settings.get("gamma_bound") or math.inf
        return plot_history(self.history._columns(), bound, self.lower_bound, ax)

    def plot_sigma(self, *, omega: Any = None, ax: Axes | None = None) -> control.ControlPlot:
        """Draw the singular values of the closed loop, with γ and the lower bound.

        `omega` lists positive frequencies in rad/s; the default covers the poles and the peak.
        `ax` is as in `plot_pattern`.
        """
        return plot_sigma(self.plant, self.K, self.lower_bound, omega, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its plant, settings and history, for `load` to read.

        A name that ends in ``.mat`` exports to MATLAB. Any other name is used as given. A file
        that exists is replaced only once the new one is complete.
        """
        save(path, [vars(self)], sweep={})

    def _title(self) -> str:
        return f"{self.settings.get('design') or 'Result'} on {self.plant.name!r}"

    def _rows(self) -> display.Rows:
        gamma = f"{self.gamma:.6g} (lower bound {self.lower_bound:.6g}"
        if (bound := self.settings.get("gamma_bound")) is not None and bound < math.inf:
            gamma += f", requested {bound:.6g}"
        proof = "none" if self.P is None else f"P proves gamma < {self.certified_gamma:.6g}"
        rows = [("gamma", f"{gamma})"), ("certificate", proof)]
        if self.level is not None:
            alpha = "" if self.alpha is None else f" at alpha = {self.alpha:.4g}"
            rows.append(("LMI level", f"{self.level:.6g}{alpha}"))
        rows.append(("nonzeros", f"{self.nnz} of {self.K.size}"))
        if (groups := self._groups) is not None:
            kept = len(self.kept_groups or ())
            free = f" ({kept - self._link_count} of weight 0)" if kept > self._link_count else ""
            rows.append(("groups kept", f"{kept} of {len(np.unique(groups))}{free}"))
        steps = f", {counted(len(self.history) - 1, 'step')}" if len(self.history) > 1 else ""
        return [
            *rows,
            ("largest gain", f"{self.largest_gain:.4g} (u = +K y)"),
            ("status", f"{self.status}: {self.message}"),
            ("time", display.seconds(self.time) + steps),
        ]

    def __repr__(self) -> str:
        return (
            f"<Result: gamma={self.gamma:.6g} (lower bound {self.lower_bound:.6g}), "
            f"{self.nnz} of {self.K.size} nonzeros, largest gain {self.largest_gain:.4g}, "
            f"{'no certificate, ' if self.P is None else ''}"
            f"{self.status}, {display.seconds(self.time)}>"
        )

    def __str__(self) -> str:
        return f"{self._title()}\n{display.text_table(self._rows(), '  ')}"

    def _repr_html_(self) -> str:
        return display.html_table(self._title(), self._rows())
