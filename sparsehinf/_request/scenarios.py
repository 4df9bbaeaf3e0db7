"""The situations that a controller must survive: several plants, failures and delays."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._plants import inputs
from sparsehinf._plants.controller import Shape, parts
from sparsehinf._plants.labels import abridged
from sparsehinf._plants.plant import Plant

FAILURES = ("links", "actuators", "sensors", "groups")
_MOST_MASK_ENTRIES = 1e8


class Scenario(NamedTuple):
    """One of the plants, by its ``position`` among them, with these links ``lost`` or none."""

    name: str
    position: int
    lost: Array | None = None


def as_plants(value: Any) -> tuple[Plant, ...]:
    plants = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not plants:
        raise ValueError("The list of plants is empty. Give at least one Plant.")
    for index, plant in enumerate(plants):
        if not isinstance(plant, Plant):
            raise TypeError(
                f"{f'plant[{index}]' if len(plants) > 1 else 'plant'} must be a sparsehinf Plant, "
                f"not a {type(plant).__name__}. Wrap a python-control system with "
                "Plant(sys, ncon=...), or use Plant.from_matrices."
            )
        for name in ("ncon", "nmeas", "dt"):
            own, first = (getattr(each, name) or 0 for each in (plant, plants[0]))
            if own != first or (own is True) != (first is True):
                names = plant_names(plants)
                raise ValueError(
                    f"{names[index]!r} has {name}={own}, but {names[0]!r} has {name}={first}. One "
                    "controller serves all the plants, so give them the same ncon, nmeas and dt."
                )
    return plants


def plant_names(plants: Sequence[Plant]) -> list[str]:
    names = [plant._title for plant in plants]
    distinct = len(set(names)) == len(names)
    return names if distinct else [f"{name}[{index}]" for index, name in enumerate(names)]


def as_failures(value: Any, shape: Shape, has_groups: bool) -> str | Array | None:
    if value is None:
        return None
    if isinstance(value, str):
        if value not in FAILURES:
            raise ValueError(
                f"Unknown failures {value!r}. Use one of {FAILURES}, or a list of masks."
            )
        if value == "groups" and not has_groups:
            raise ValueError(
                'failures="groups" needs groups=. Give those, or use failures="links".'
            )
        return value
    advice = "failures must list masks shaped like K, each True for links that are lost together."
    if not isinstance(value, list | tuple | np.ndarray):
        raise TypeError(f"{advice} Or it is one of {FAILURES}.")
    masks = np.zeros((len(value), *shape), bool)
    for index, mask in enumerate(value):
        name = f"failures[{index}]"
        given = inputs.as_array(mask, name)
        if given.shape != shape or not np.isin(given, (0, 1)).all():
            raise ValueError(f"{name} is not a mask of shape {shape}. {advice}")
        masks[index] = given
    return inputs.read_only(masks) if len(masks) else None


def as_delay(value: Any, plant: Plant) -> Array | float:
    """Check the seconds on each link."""
    delay = inputs.as_array(value, "delay")
    seconds = inputs.for_each_gain(delay, "delay", plant._system.gain_shape)
    samples = seconds / plant._period
    fractional = bool(plant.dt) & (np.abs(samples - samples.round()) > 1e-6)
    rules = {
        "A delay cannot be negative.": seconds < 0,
        f"In discrete time, give a whole multiple of the period {plant._period:g}.": fractional,
    }
    for rule, broken in rules.items():
        for i, j in np.argwhere(broken)[:1]:
            where = f" on the link {link_name(plant, i, j)}" if delay.ndim else ""
            raise ValueError(f"delay is {seconds[i, j]:g}{where}. {rule}")
    if plant.dt and samples.max() > inputs.MAX_STATES:
        raise ValueError(
            f"A delay of {samples.max():.0f} samples needs as many states, and the limit is "
            f"{inputs.MAX_STATES}. Sample more slowly, or design in continuous time."
        )
    return seconds if delay.ndim else float(delay)


def as_tolerance(value: Any) -> float | None:
    if value is not None and (value := inputs.as_number(value, "gain_tolerance")) >= 1:
        raise ValueError(f"gain_tolerance is a share below 1, but is {value:g}. For 5%, pass 0.05.")
    return value


def link_name(plant: Plant, i: int, j: int) -> str:
    return f"{plant.measurement_labels[j]} -> {plant.control_labels[i]}"


def scenarios(
    plants: Sequence[Plant], failures: str | Array | None, groups: Any, links: Array, used: Array
) -> list[Scenario]:
    """List each plant intact, and then under each failure that takes any of these ``links``.

    ``used`` marks the entries of K = [[Dk, Ck], [Bk, Ak]], to tell which links share states.
    """
    names = plant_names(plants)
    found = [Scenario(name, position) for position, name in enumerate(names)]
    for what, lost in _losses(plants[0], failures, groups, links, used):
        if (lost & links).any():
            found += [Scenario(f"{name} without {what}", k, lost) for k, name in enumerate(names)]
    return found


def _losses(
    plant: Plant, failures: str | Array | None, groups: Any, links: Array, used: Array
) -> Iterator[tuple[str, Array]]:
    rows, columns = np.indices(links.shape)
    if not isinstance(failures, str):
        for index, lost in enumerate(() if failures is None else failures):
            gone = abridged([link_name(plant, i, j) for i, j in np.argwhere(lost)], 2)
            yield f"{gone} (failure {index})", lost
    elif failures == "actuators":
        yield from ((label, rows == i) for i, label in enumerate(plant.control_labels))
    elif failures == "sensors":
        yield from ((label, columns == j) for j, label in enumerate(plant.measurement_labels))
    elif failures == "groups":
        numbers = inputs.as_groups(groups, links.shape)
        yield from ((f"group {k}", numbers == k) for k in np.unique(numbers[links]))
    else:
        if links.sum() * links.size > _MOST_MASK_ENTRIES:
            raise ValueError(
                f"{links.sum()} links can fail, and the limit for a K of this size is "
                f"{math.floor(_MOST_MASK_ENTRIES / links.size)}. Give a pattern with fewer, or let "
                '"actuators", "sensors" or "groups" fail.'
            )
        shared = [part for part in parts(used, links.shape) if part.measurements.sum() > 1]
        for i, j in np.argwhere(links):
            # States that lose a measurement lose it for all of their controls.
            reached = [
                part.controls for part in shared if part.controls[i] and part.measurements[j]
            ]
            controls = np.any([np.arange(len(links)) == i, *reached], axis=0)
            if i == controls.argmax():
                yield link_name(plant, i, j), controls[:, None] & (columns == j)
