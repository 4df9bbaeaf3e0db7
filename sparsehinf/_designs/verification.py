"""Check a result's promises again, from its plant and its gain."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._designs import display
from sparsehinf._numerics.certificate import certifies
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array, Loop, growth_rate
from sparsehinf._problem.labels import counted
from sparsehinf._problem.plant import Plant

# Two computations of a norm agree to this, even on different machines. Bounds get no tolerance.
_AGREEMENT = 1e-7


class Check(NamedTuple):
    """One promise. `passed` is None for a certificate that the result does not claim to have."""

    name: str
    passed: bool | None
    detail: str


@dataclass(frozen=True, repr=False)
class Verification:
    """The outcome of `Result.verify`. It is true unless a check failed, and prints them all.

    Its `checks` hold a named tuple (name, passed, detail) for each check.
    """

    checks: tuple[Check, ...]

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the checks that failed."""
        return tuple(check.name for check in self.checks if check.passed is False)

    def __bool__(self) -> bool:
        return not self.failed

    def _verdict(self) -> str:
        if self.failed:
            return f"NOT verified: {', '.join(self.failed)}"
        complete = all(check.passed for check in self.checks)
        return "Verified" if complete else "Verified, but without a certificate"

    def _rows(self) -> display.Rows:
        words = {True: "ok", False: "FAILED", None: "absent"}
        return [(check.name, words[check.passed], check.detail) for check in self.checks]

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{display.text_table(self._rows(), '  ')}"

    def _repr_html_(self) -> str:
        return display.html_table(self._verdict(), self._rows())


def verify(
    plant: Plant,
    K: Array,
    settings: Mapping[str, Any],
    reported: float,
    floor: float,
    certificate: tuple[Array | None, float],
) -> Verification:
    """Check a `reported` γ, its lower bound `floor`, and a P with the level that it proves."""
    with np.errstate(all="ignore"):
        loop = plant._system.close(K)
        gamma = peak(loop).gamma
        growth = growth_rate(loop.A, loop.discrete) if np.isfinite(loop.A).all() else math.inf
    decay = -growth / plant._period
    agrees = math.isclose(gamma, reported, rel_tol=_AGREEMENT)
    checks = (
        Check("stability", decay > 0 and gamma < math.inf, f"slowest decay rate {decay:.6g}"),
        Check("norm", agrees, f"recomputed {gamma:.9g}, reported {reported:.9g}"),
        *_requests(settings, K, max(gamma, reported), decay),
        _certificate(loop, reported, *certificate),
        _at_most("lower_bound", floor, reported),
    )
    return Verification(checks)


def _at_most(name: str, small: float, large: float) -> Check:
    holds = bool(small <= large)
    return Check(name, holds, f"{small:.9g} {'<=' if holds else 'exceeds'} {large:.9g}")


def _requests(settings: Mapping[str, Any], K: Array, gamma: float, decay: float) -> Iterator[Check]:
    """Check what the user asked for."""
    if (bound := settings.get("gamma_bound")) is not None and bound < math.inf:
        yield _at_most("gamma_bound", gamma, bound)
    if (pattern := settings.get("pattern")) is not None:
        outside = int(np.count_nonzero(np.where(pattern, 0, K)))
        yield Check("pattern", not outside, f"{counted(outside, 'nonzero')} outside it")
    if (limit := settings.get("max_gain")) is not None and np.isfinite(limit).any():
        over = int(np.count_nonzero(np.abs(K) > limit))
        detail = f"{counted(over, 'gain')} above the limit; the largest is {np.abs(K).max():.6g}"
        yield Check("max_gain", not over, detail)
    if rate := settings.get("decay_rate"):
        yield _at_most("decay_rate", rate, decay)


def _certificate(loop: Loop, gamma: float, P: Array | None, level: float) -> Check:
    if P is None:
        if level == math.inf:
            return Check("certificate", None, "the result has no P")
        return Check("certificate", False, f"no P supports the certified gamma {level:.9g}")
    holds = bool(gamma <= level < math.inf and certifies(loop, P, level))
    return Check("certificate", holds, f"P {'proves' if holds else 'fails at'} gamma < {level:.9g}")
