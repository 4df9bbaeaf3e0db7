"""Direct terms from d to z, under which an H2 norm or an impulse response is infinite."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsehinf._numerics.paths import direct_gains
from sparsehinf._numerics.system import System
from sparsehinf._plants.plant import Plant
from sparsehinf._request.requirements.specification import ChannelSpec
from sparsehinf._solve.task import Task


def without_direct_gains(task: Task) -> Task:
    """Hold at zero the gains that would make such a term, as in Dk of an LQG controller."""
    structure, free = task.asked.structure, np.ones(len(task.asked.structure), bool)
    for _, _, view in _views(task):
        entries = np.zeros(structure.K0.shape, bool)
        entries.flat[task.places] = direct_gains(view, task.tunable.structure.pattern)
        free &= structure.pulled_back_diagonal(entries) == 0
    if free.all():
        return task
    note = " Direct gains are held at zero where they would make a specification infinite."
    asked = replace(task.asked, structure=structure.restricted(free))
    return replace(task, asked=asked, note=task.note + note)


def refuse_direct_terms(task: Task) -> None:
    """Name a term that the plant has, or that the form of controller cannot do without."""
    own, form = task.tunable.structure, task.request.form
    for spec, plant, view in _views(task):
        if view.H.any():
            raise ValueError(
                f"{spec!r} is infinite, because of {spec.direct_term(plant, view.H)} in "
                f"{plant.name!r}. Remove that term, filter the signal, or choose other inputs and "
                "outputs."
            )
        gains = direct_gains(view, own.pattern | (own.K0 != 0))
        is_needed = not len(task.asked.structure) or form.kind not in ("gain", "fixed_order")
        if gains.any() and (is_needed or own.K0[gains].any()):
            H = np.abs(view.D) @ gains @ np.abs(view.Dyd)
            term = spec.direct_term(plant, H) if H.any() else "a direct term"
            raise ValueError(
                f"{spec!r} is infinite, because {form!r} makes {term}: y has noise that its gain "
                "passes on to u. Filter the signal, choose other inputs and outputs, or use "
                "controllers.fixed_order(), whose Dk is then zero."
            )


def _views(task: Task) -> Iterator[tuple[ChannelSpec, Plant, System]]:
    """Yield each plant that must have no direct term, with the controller's states."""
    for spec in task.request.specs:
        for position, plant in enumerate(task.plants):
            if (
                isinstance(spec, ChannelSpec)
                and spec.applies_to(position)
                and spec.must_be_strictly_proper(plant)
            ):
                yield spec, plant, task.tunable.augmented(spec.view(plant))
