"""Check a result's promises again, from its plants and its controller."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._designs import display
from sparsehinf._designs.loops import Loops
from sparsehinf._numerics.certificate import certifies
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._problem.controllers.law import Law, parts
from sparsehinf._problem.labels import counted

# Two computations of a norm agree to this, even on different machines. Bounds get no tolerance.
_AGREEMENT = 1e-7
# Files from release 0.2.0 have the norm of a Padé model, which was promised to be this accurate.
_PADE = 0.01


class Check(NamedTuple):
    """One promise. `passed` is None for evidence that the result does not claim to have."""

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
        absent = [check.name for check in self.checks if check.passed is None]
        lacks = " or ".join(absent).replace("certificate", "a certificate")
        return f"Verified, but without {lacks}" if absent else "Verified"

    def _rows(self) -> display.Rows:
        words = {True: "ok", False: "FAILED", None: "absent"}
        return [(check.name, words[check.passed], check.detail) for check in self.checks]

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{display.text_table(self._rows(), '  ')}"

    def _repr_html_(self) -> str:
        return display.html_table(self._verdict(), self._rows())


def verify(
    loops: Loops,
    reported: float,
    worst_gamma: float,
    floor: float,
    certificate: tuple[Array | None, float],
) -> Verification:
    """Check a `reported` γ, its lower bound `floor`, and a P with the level that it proves."""
    cases, settings = loops.cases, loops.settings
    gammas = np.array([top.gamma for top in loops.peaks])
    decays = np.array([loops.decay_rate(pole) for pole in loops.slowest_poles])
    gamma, decay = float(gammas.max()), float(decays.min())

    def where(index: Any) -> str:
        return f" in {cases[index].name!r}" if len(cases) > 1 else ""

    slowest, agrees = where(decays.argmin()), math.isclose(gamma, reported, rel_tol=_AGREEMENT)
    recomputed = f"recomputed {gamma:.9g}{where(gammas.argmax())}"
    if not agrees and loops.delay.order and math.isclose(gamma, reported, rel_tol=_PADE):
        modelled = max(peak(loops.closed(case)).gamma for case in cases)
        agrees = math.isclose(modelled, reported, rel_tol=_AGREEMENT)
        recomputed += f" under the true delays and {modelled:.9g} under their model"
    checks = [
        Check(
            "stability", decay > 0 and gamma < math.inf, f"slowest decay rate {decay:.6g}{slowest}"
        ),
        Check("norm", agrees, f"{recomputed}, reported {reported:.9g}"),
    ]
    if (bound := loops.bounds.max()) < math.inf:
        # The reported figure must meet the bound too.
        gammas[gammas.argmax()] = max(gamma, reported)
        bounds = loops.bounds[[case.position for case in cases]]
        k = np.lexsort((gammas / bounds, gammas > bounds))[-1]
        checks.append(_at_most("gamma_bound", gammas[k], bounds[k], where(k)))
        if settings.get("gain_tolerance") and math.isnan(worst_gamma):
            checks.append(Check("worst_gamma", None, "the search for gain errors was cut short"))
        elif settings.get("gain_tolerance"):
            checks.append(_at_most("worst_gamma", worst_gamma, bound))
    checks += gain_checks(loops)
    if rate := settings.get("decay_rate"):
        check = _at_most("decay_rate", rate, decay, slowest)
        # Under delays the slowest pole is only located, while the poles beyond a line are counted.
        counted_too = not loops.delay.order or loops.decays()
        checks.append(check._replace(passed=check.passed and counted_too))
    proof = _certificate(loops.closed(cases[0]), reported, *certificate)
    return Verification((*checks, proof, _at_most("lower_bound", floor, reported)))


def _at_most(name: str, small: float, large: float, where: str = "") -> Check:
    holds = bool(small <= large)
    return Check(name, holds, f"{small:.9g} {'<=' if holds else 'exceeds'} {large:.9g}{where}")


def gain_checks(loops: Loops) -> Iterator[Check]:
    """Check what the user asked of the gains themselves."""
    law, gains = loops.law, np.array(list(loops.law.gains.values()))

    def asked(name: str, default: Any = None) -> Any:
        value = default if loops.settings.get(name) is None else loops.settings[name]
        if value is None:
            return None
        return np.reshape(value, law.shape) if np.ndim(value) else np.full(law.shape, value)

    def none_of(name: str, broken: Array, fault: str, noun: str = "gain") -> Check:
        count = int(np.count_nonzero(broken))
        return Check(name, not count, f"{counted(count, noun)} {fault}")

    if law.parameters:
        made = Law.pid(law.parameters, law.period).K
        same = made.shape == law.K.shape and np.allclose(made, law.K, rtol=_AGREEMENT, atol=1e-12)
        yield Check("parameters", same, f"K {'realises' if same else 'does not realise'} them")
    if (pattern := asked("pattern")) is not None:
        noun = "link" if law.order else "nonzero"
        yield none_of("pattern", law.pattern & (pattern == 0), "outside it", noun)
    limit = asked("max_gain", math.inf).astype(float)
    if np.isfinite(limit).any():
        over = np.abs(gains) > (limit if law.parameters else _on_entries(limit, law))
        yield none_of(
            "max_gain", over, f"above the limit; the largest is {np.abs(gains).max():.6g}"
        )
    allowed = (asked("pattern", True) != 0) & (limit > 0)
    if (tied := asked("tied")) is not None:
        members = allowed & (tied != 0)
        _, first, ties = np.unique(np.abs(tied[members]), return_index=True, return_inverse=True)
        values = (gains * np.sign(tied))[:, members]
        yield none_of("tied", values != values[:, first[ties]], "unlike the first of their tie")
    if (fixed := asked("fixed")) is not None:
        yield none_of("fixed", (gains != fixed) & ~np.isnan(fixed), "not at the value given")
    if (lower := asked("lower")) is not None:
        yield none_of("lower", allowed & (gains < lower), "below the limit")
    if (upper := asked("upper")) is not None:
        yield none_of("upper", allowed & (gains > upper), "above the limit")


def _on_entries(limit: Array, law: Law) -> Array:
    """An entry of Bk or Ck has the least limit of the links that it serves, and Ak the highest."""
    (m, p), placed = law.shape, np.pad(limit, (0, law.order), constant_values=limit.max())
    for states, controls, measurements in parts(law.K != 0, law.shape) if law.order else ():
        block = limit[np.ix_(controls, measurements)]
        placed[m:, :p][np.ix_(states, measurements)] = block.min(0, initial=math.inf)
        placed[:m, p:][np.ix_(controls, states)] = block.min(1, initial=math.inf)[:, None]
    return placed


def _certificate(loop: Loop, gamma: float, P: Array | None, level: float) -> Check:
    if P is None:
        if level == math.inf:
            return Check("certificate", None, "the result has no P")
        return Check("certificate", False, f"no P supports the certified gamma {level:.9g}")
    holds = bool(gamma <= level < math.inf and certifies(loop, P, level))
    return Check("certificate", holds, f"P {'proves' if holds else 'fails at'} gamma < {level:.9g}")
