"""How a plant prints. It is untyped here, so that Plant can import this module."""

import html
from typing import Any

from sparsehinf._plants import labels
from sparsehinf._plants.labels import Labels
from sparsehinf._plants.ranges import ranges_text


def _name(plant: Any) -> str:
    return plant.name if plant._builder else plant._title


def _roles(plant: Any) -> dict[str, Labels]:
    roles = {
        "state": plant.state_labels,
        "control": plant.control_labels,
        "disturbance": plant.disturbance_labels,
        "performance output": plant.performance_labels,
    }
    return roles if plant.is_state_feedback else roles | {"measurement": plant.measurement_labels}


def line(plant: Any) -> str:
    parts = [labels.counted(len(names), role) for role, names in _roles(plant).items()]
    parts += [labels.counted(len(plant.network.nodes), "node")] if plant.network else []
    parts += ["state feedback"] if plant.is_state_feedback else []
    parts += [f"dt={plant.dt}"] if plant.dt != 0 else []
    parts += [ranges_text(plant._point)] if plant._builder else []
    return f"<Plant {_name(plant)!r}: {', '.join(parts)}>"


def table(plant: Any) -> str:
    feedback = "state feedback" if plant.is_state_feedback else "output feedback"
    time = f"discrete time, dt={plant.dt}" if plant.dt else "continuous time"
    rows = "".join(
        f"<tr><th>{labels.counted(len(names), role)}</th>"
        f'<td style="text-align: left">{html.escape(labels.abridged(names, 8))}</td></tr>'
        for role, names in _roles(plant).items()
    )
    caption = f"Plant <b>{html.escape(_name(plant))}</b>: {feedback}, {time}"
    caption += f", {ranges_text(plant._point)}" if plant._builder else ""
    # The classes keep MathJax from reading a $ in a label as mathematics.
    classes = "tex2jax_ignore mathjax_ignore"
    return f'<table class="{classes}"><caption>{caption}</caption>{rows}</table>'
