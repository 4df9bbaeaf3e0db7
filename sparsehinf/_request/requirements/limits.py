"""The specifications that a design is subject to, and their text in files and commands."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._numerics.system import Array
from sparsehinf._plants.expressions import evaluated
from sparsehinf._plants.plant import Plant
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements import disk_margin, h2_limit, pole_region, time_response
from sparsehinf._request.requirements.gain_limit import Rational
from sparsehinf._request.requirements.requirement import (
    Claims,
    Posing,
    Requirement,
    Term,
    Verdict,
)
from sparsehinf._request.requirements.specification import Measure, Spec

# Importing these has entered their kinds.
__all__ = ["disk_margin", "h2_limit", "pole_region", "time_response"]


@dataclass(frozen=True)
class SubjectTo(Requirement):
    specs: tuple[Spec, ...] = ()

    name = "subject_to"

    def verdicts(self, loops: Loops, claims: Claims) -> Iterator[Verdict]:
        own = [measure for spec in self.specs for measure in spec.measures(loops)]
        yield from (_verdict(measure) for measure in own if measure.limit is not None)
        # The rows of any objectives come first.
        found = () if claims.worst_specs is None else claims.worst_specs[-len(own) :]
        for measure, (value, ratio) in zip(own, found, strict=False):
            name = f"worst {measure.name}"
            if measure.limit is None:
                continue
            if math.isnan(ratio):
                yield Verdict(name, None, lambda: "the search for gain errors was cut short")
            else:
                yield _verdict(measure._replace(name=name, value=value, ratio=ratio, where=""))

    def terms(self, posing: Posing) -> list[Term]:
        return [spec.term(posing) for spec in self.specs]

    def settings(self) -> dict[str, Any]:
        return {self.name: repr(list(self.specs))} if self.specs else {}

    @classmethod
    def read(cls, settings: Mapping[str, Any]) -> Self:
        return cls(parsed(settings.get(cls.name) or "[]"))


def _verdict(m: Measure) -> Verdict:
    holds = bool(m.ratio <= 1)
    relation = (">=" if holds else "is below") if m.is_least else "<=" if holds else "exceeds"
    digits = 9 if math.isclose(m.value, m.limit or 0, rel_tol=1e-4) else 5
    detail = f"{m.value:.{digits}g} {relation} {m.limit:.{digits}g} {m.where}".strip()
    return Verdict(m.name, holds, lambda: detail, m.ratio)


def for_plant(specs: Sequence[Spec], position: int) -> tuple[Spec, ...]:
    return tuple(replace(spec, on=None) for spec in specs if spec.applies_to(position))


def as_specs(value: Any, name: str) -> tuple[Spec, ...]:
    if value is None or isinstance(value, Spec):
        return () if value is None else (value,)
    specs = value if isinstance(value, list | tuple) else [value]
    for spec in specs:
        if not isinstance(spec, Spec):
            hint = " Call it, as in h2()." if callable(spec) and not hasattr(spec, "dt") else ""
            raise TypeError(
                f"{name} takes specifications from sparsehinf.specs, one or a list, and not a "
                f"{type(spec).__name__}.{hint}"
            )
    return tuple(specs)


def checked_specs(
    value: Any,
    name: str,
    plants: Sequence[Plant],
    delay: Array | float,
    form: ControllerForm | None,
) -> tuple[Spec, ...]:
    """Refuse at once what has no meaning for these plants. A design has a ``form``."""
    for spec in (specs := as_specs(value, name)):
        if max(spec.on or [0]) >= len(plants):
            raise ValueError(
                f"{spec!r} names a plant that is not there: on counts from 0, and there "
                f"{'is 1 plant' if len(plants) == 1 else f'are {len(plants)} plants'}."
            )
        for position in spec.on or range(len(plants)):
            spec.refuse(plants[position], delay, form)
    return specs


def parsed(text: str) -> tuple[Spec, ...]:
    """Read specifications as they print."""
    known, example = {**Spec.kinds, "tf": Rational}, '"margins(gain_db=6, phase_deg=45)"'
    return as_specs(evaluated(text, known, "specification", example), repr(text))
