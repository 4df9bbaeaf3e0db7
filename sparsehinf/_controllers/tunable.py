"""What every kind of controller offers, and the static gain."""

from abc import ABC, abstractmethod

import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._controllers.structure import Structure
from sparsehinf._controllers.ties import LinkRules, assembled, fixed_gains, tied_terms
from sparsehinf._numerics.system import Array, System
from sparsehinf._plants.controller import Controller, Shape
from sparsehinf._plants.inputs import as_matrix


class Tunable(ABC):
    """A controller as a ``structure`` of static gains, on a plant with its ``order`` states.

    ``states`` tells, for each entry of that gain, which freely wired state it drives and which
    it reads, counting from 1. ``wiring`` marks the entries of Dk and of such states.
    """

    structure: Structure
    states: Array | None = None
    has_integrators = False
    order = 0

    def __init__(self, links: LinkRules, period: float) -> None:
        self.shape: Shape = links.pattern.shape
        self.period, self.allowed = period, links.pattern & (links.limit > 0)
        self.wiring = self.allowed

    @abstractmethod
    def augmented(self, system: System) -> System:
        """Add the controller's states to a plant."""

    @abstractmethod
    def on_entries(self, values: Array, name: str) -> Array:
        """Place a value for each link on the entries of the gain, once along each path."""

    @abstractmethod
    def controller(self, K: Array) -> Controller:
        """Return the controller that a gain stands for."""

    @abstractmethod
    def gain(self, controller: Controller) -> Array:
        """Return the gain that comes nearest to a controller."""

    def error_sources(self) -> Array:
        """Number the errors that multiply each entry: one for each link."""
        numbers = self.on_entries(1 + np.arange(self.allowed.size).reshape(self.shape), "")
        return np.array([numbers, 0 * numbers])

    def _each(self, value: Array | None, name: str, default: float) -> Array:
        """Return an argument of the controller's form in the shape of the links."""
        if value is None or value.ndim == 0:
            return np.full(self.shape, default if value is None else value)
        because = "it has a row for each control and a column for each measurement"
        return value.reshape(as_matrix(np.zeros(value.shape), name, self.shape, because).shape)


class Static(Tunable):
    def __init__(self, form: ControllerForm, links: LinkRules, period: float) -> None:
        super().__init__(links, period)
        tied = self._each(form.tied, "tied", 0)
        lower = np.maximum(self._each(form.lower, "lower", -np.inf), -links.limit)
        upper = np.minimum(self._each(form.upper, "upper", np.inf), links.limit)
        fixed = self._each(form.fixed, "fixed", np.nan)
        fixed = fixed_gains(self.allowed, tied, fixed, lower, upper)
        self.allowed = self.allowed & (fixed != 0)
        terms = tied_terms(self.allowed & np.isnan(fixed), tied, lower, upper)
        carried = terms.owners, terms.entries
        self.structure = assembled(np.nan_to_num(fixed), terms, carried, links)

    def augmented(self, system: System) -> System:
        return system

    def on_entries(self, values: Array, name: str) -> Array:
        return values * self.allowed

    def controller(self, K: Array) -> Controller:
        return Controller(K, self.shape, self.period)

    def gain(self, controller: Controller) -> Array:
        if controller.order:
            raise ValueError(
                "initial has dynamics, but the design is of a static gain. Pass its .D, or ask "
                f"for controller=controllers.fixed_order({controller.order})."
            )
        return controller.K
