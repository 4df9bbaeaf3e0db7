"""The plots of a result."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import control
import numpy as np
from matplotlib.axes import Axes

from sparsehinf._numerics.system import Array
from sparsehinf._numerics.threads import computing
from sparsehinf._plants.controller import Controller
from sparsehinf._plants.inputs import as_number
from sparsehinf._plants.labels import counted
from sparsehinf._plants.plant import Plant
from sparsehinf._plots import subsystems
from sparsehinf._plots.cases import plot_cases
from sparsehinf._plots.graph import plot_graph
from sparsehinf._plots.history import plot_history
from sparsehinf._plots.pattern import link_sizes, plot_pattern
from sparsehinf._plots.responses import plot_panels
from sparsehinf._plots.sigma import Curve, plot_sigma
from sparsehinf._plots.uncertainty import plot_uncertainty
from sparsehinf._request.assessment import Assessment
from sparsehinf._request.requirements.pole_region import PoleSpec
from sparsehinf._results import panels
from sparsehinf._results.history import History
from sparsehinf._results.uncertainty import gamma_map


class ResultPlots(ABC):
    """The methods of `Result` that draw, and what they need of it."""

    plant: Plant
    gamma: float
    lower_bound: float
    history: History

    @property
    @abstractmethod
    def _controller(self) -> Controller: ...
    @property
    @abstractmethod
    def _loops(self) -> Assessment: ...
    @property
    @abstractmethod
    def _groups(self) -> Array | None: ...

    def plot_pattern(
        self, *, iteration: int | None = None, blocks: Any = None, ax: Axes | None = None
    ) -> control.ControlPlot:
        """Draw the sign and size of each link.

        A link with dynamics is drawn by its response at a typical frequency of the closed loop.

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
        controller, gamma, prefix = self._controller, self.gamma, ""
        if iteration is not None:
            count = len(self.history)
            if not -count <= operator.index(iteration) < count:
                raise ValueError(
                    f"There is no iteration {iteration}: the history has "
                    f"{counted(count, 'record')}, numbered from 0."
                )
            record = self.history[iteration]
            controller = Controller(record.K, controller.shape, controller.period)
            gamma, prefix = record.gamma, f"Iteration {record.iteration}: "
        sizes = link_sizes(controller, self.plant)
        return plot_pattern(self.plant, sizes, gamma, prefix, self._groups, blocks, ax)

    def plot_graph(
        self,
        *,
        blocks: Any = None,
        owners: Any = None,
        names: Sequence[str] | Mapping[Any, str] | None = None,
        positions: Any = None,
        ax: Axes | None = None,
    ) -> control.ControlPlot:
        """Draw an arrow from each subsystem to those whose controls read its measurements.

        By default the subsystems are the nodes of the plant's network, or those of the design's
        groups, as from `patterns.links`, or of its block-diagonal pattern. Failing that, each
        control is one, and a measurement belongs to the control that acts on it soonest and most.

        Parameters
        ----------
        blocks : pair of sequences of int, optional
            How many consecutive controls, and how many measurements, each subsystem has.
        owners : pair of sequences of int, optional
            Instead of `blocks`: the subsystem (0, 1, ...) of each control and of each measurement.
        names : sequence of str or dict, optional
            A name for each subsystem. A dict goes by the nodes of `graph`.
        positions : array_like or dict, optional
            A row (x, y) for each subsystem, or a layout from networkx. The default is a circle.
        ax : matplotlib.axes.Axes, optional
        """
        sizes, _ = link_sizes(self._controller, self.plant)
        return plot_graph(sizes, self.gamma, self._layout(blocks, owners), names, positions, ax)

    def _layout(self, blocks: Any, owners: Any) -> subsystems.Subsystems:
        design = self._groups, self._loops.request.pattern
        return subsystems.layout(self.plant, blocks, owners, *design)

    def plot_history(self, *, ax: Axes | Sequence[Axes] | None = None) -> control.ControlPlot:
        """Draw γ, ‖K‖₁ and the number of nonzeros against the iteration, with the phases shaded.

        `ax` is three matplotlib axes, or one that gets γ with the nonzeros on a second scale.
        """
        bound = self._loops.request.gamma.limit
        return plot_history(self.history._columns(), bound, self.lower_bound, ax)

    def plot_sigma(self, *, omega: Any = None, ax: Axes | None = None) -> control.ControlPlot:
        """Draw the singular values of the closed loop, with γ and the lower bound.

        With several cases, it overlays the largest singular value of each.
        `omega` lists positive frequencies in rad/s; the default covers the poles and the peak.
        `ax` is as in `plot_pattern`.
        """
        return plot_sigma(self.plant, self._curves(), self.lower_bound, omega, ax)

    def _curves(self) -> list[Curve]:
        loops = self._loops
        pairs = zip(loops.cases, loops.peaks, strict=True)
        return [Curve(case.name, loops.true(case), top) for case, top in pairs]

    def plot_cases(self, *, ax: Axes | None = None) -> control.ControlPlot:
        """Draw γ for each case, with the worst on top. `ax` is as in `plot_pattern`."""
        loops = self._loops
        names, positions, losses = zip(*loops.cases, strict=True)
        intact = np.array([lost is None for lost in losses])
        bounds = loops.request.bounds[list(positions)]
        return plot_cases(names, loops.gammas, intact, bounds, self.lower_bound, ax)

    def plot_uncertainty(self, *names: str, ax: Axes | None = None) -> control.ControlPlot:
        """Draw γ over one or two uncertain parameters, with the others at their worst values.

        The `names` may be left out if the plant has no more. `ax` is as in `plot_pattern`.
        """
        with computing():
            return plot_uncertainty(*gamma_map(self._loops, names), ax)

    def plot_specs(self, *, ax: Axes | Sequence[Axes] | None = None) -> control.ControlPlot:
        """Draw each specification's response in its cases, with the forbidden region shaded.

        `ax` is one matplotlib axes for each specification; the default is a new figure.
        """
        with computing():
            return plot_panels(list(panels.spec_panels(self._loops)), ax)

    def plot_poles(self, *, ax: Axes | None = None) -> control.ControlPlot:
        """Draw the closed loop's poles in each case, beside the first plant's own.

        What is unstable, or breaks a limit on the loop's poles, is shaded. `ax` is as in
        `plot_pattern`.
        """
        request = self._loops.request
        whole = PoleSpec(decay=request.decay.rate)
        own = (s for s in request.limits.specs if isinstance(s, PoleSpec) and s.of != "controller")
        with computing():
            panel = panels.pole_panel(self._loops, whole, [whole, *own], "closed-loop poles")
        return plot_panels([panel._replace(open_loop=np.linalg.eigvals(self.plant.A))], ax)

    def plot_step(
        self,
        inputs: str | int | Sequence[str | int] | None = None,
        outputs: str | int | Sequence[str | int] | None = None,
        *,
        duration: float | None = None,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> control.ControlPlot:
        """Draw the true responses to a unit step in each disturbance, in each case.

        Parameters
        ----------
        inputs, outputs : str, int or a list of them, optional
            Disturbances and performance outputs, as in `sparsehinf.specs`; by default all.
        duration : float, optional
            The seconds to show. By default the responses have time to settle.
        ax : matplotlib.axes.Axes or a list of them, optional
            One for each output, or one for all if they are more than six.
        """
        end = None if duration is None else as_number(duration, "duration", positive=True)
        with computing():
            return plot_panels(panels.step_panels(self._loops, inputs, outputs, end), ax)

    def plot_sensitivity(
        self, *, at: str = "controls", ax: Axes | None = None
    ) -> control.ControlPlot:
        """Draw the largest singular values of the sensitivity S and of T = I − S.

        The loops are broken `at` the "controls" or the "measurements". Of several cases, three are
        drawn. `ax` is as in `plot_pattern`.
        """
        with computing():
            return plot_panels([panels.sensitivity_panel(self._loops, at)], ax)
