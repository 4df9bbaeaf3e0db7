"""A sweep over the number of links."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsehinf._designs.designs import Structured
from sparsehinf._designs.keywords import DesignKeywords, RunKeywords, picked
from sparsehinf._errors import SynthesisError, SynthesisWarning
from sparsehinf._numerics.budget import Budget
from sparsehinf._plants.inputs import as_count
from sparsehinf._plants.plant import Plant
from sparsehinf._results.result import Result
from sparsehinf._results.tradeoff_result import TradeoffResult
from sparsehinf._solve.options import Options
from sparsehinf._solve.progress import progress_bar
from sparsehinf._solve.status import Status


def as_counts(counts: Any) -> list[int]:
    if not (values := np.ravel(np.array(counts, object)).tolist()):
        raise ValueError("counts must be a list of at least one whole number.")
    return sorted({as_count(count, "each of counts") for count in values})


def sweep_counts(
    plant: Plant | Sequence[Plant], counts: list[int], objective: Any, keywords: Mapping[str, Any]
) -> TradeoffResult:
    """Design for each budget in turn. Each has the one before it to beat."""
    design, run = picked(keywords, DesignKeywords), picked(keywords, RunKeywords)
    if design.pop("weights", None) is not None or not design.pop("refine", True):
        raise ValueError(
            "counts gives every link the same cost. Drop weights and refine, or sweep lams."
        )
    name, options = "max_links" if design.get("groups") is None else "max_groups", Options(**run)
    budget, failures = Budget.of(options.seconds), {}
    points: list[Result] = []
    with progress_bar(options.progress, "tradeoff", "points", len(counts)) as bar:
        for done, count in enumerate(counts):
            seconds = max(budget.seconds_left, 0) / (len(counts) - done)
            design[name] = count
            run.update(time_limit=seconds, progress=False, initial=points[-1] if points else None)
            try:
                with warnings.catch_warnings(action="ignore", category=SynthesisWarning):
                    points.append(Structured(plant, objective=objective, **design).solve(**run))
            except SynthesisError as error:
                failures[count] = error
            except KeyboardInterrupt:
                if not points:
                    raise
                points[-1] = points[-1]._with(status=Status.INTERRUPTED, message="")
            bar.update()
            if points and points[-1].status == Status.INTERRUPTED:
                break
    if not points:
        raise failures[counts[-1]]
    if failures:
        listed, last = ", ".join(map(str, failures)), failures[max(failures)]
        message = f"No controller was found for the counts {listed}, which are left out. {last}"
        warnings.warn(message, SynthesisWarning, stacklevel=4)
    return TradeoffResult(np.zeros(len(points)), points)
