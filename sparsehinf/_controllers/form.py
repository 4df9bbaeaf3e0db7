"""What the functions of `sparsehinf.controllers` return."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._plants.controller import cover


@dataclass(frozen=True, eq=False, repr=False)
class ControllerForm:
    """The form of a controller. Its arrays are checked once a design knows the shape of K."""

    kind: str = "gain"
    tied: Array | None = None
    fixed: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    tau: float | None = None
    order: int | None = None
    owners: Array | None = None

    def arguments(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {name: value for name, value in given.items() if value is not None}

    def settings(self) -> dict[str, Any]:
        plain = self.kind == "gain" and not self.arguments()
        return {} if plain else {"controller": self.kind} | self.arguments()

    @property
    def tunes_tau(self) -> bool:
        return self.kind == "pid" and self.tau is None

    def most_states(self, allowed: Array) -> int:
        """Count the states that a design on these links has, without allocating any."""
        if self.kind in ("pi", "pid"):
            filters = allowed.any(0).sum() * (self.kind == "pid")
            return int(sum(side.sum() for side in cover(allowed)) + filters)
        return (self.order or 0) * (1 if self.owners is None else len(np.unique(self.owners)))

    def simpler(self) -> "ControllerForm | None":
        """Return the form next below, whose controllers are all of this form too."""
        if self.kind in ("pi", "pid"):
            return ControllerForm("gain" if self.kind == "pi" else "pi", self.tied)
        if self.order == 1:
            return ControllerForm()
        return (
            ControllerForm(self.kind, order=self.order - 1, owners=self.owners)
            if self.order
            else None
        )

    def __repr__(self) -> str:
        shown = {n: np.asarray(v).tolist() for n, v in self.arguments().items()}
        texts = (f"{n}={v}" if np.size(v) <= 16 else f"{n}=..." for n, v in shown.items())
        return f"controllers.{self.kind}({', '.join(texts)})"
