"""Check a result's promises again, from its plants and its controller."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from sparsehinf._numerics.certificate import certifies
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._request.assessment import Assessment, assess
from sparsehinf._request.requirements.requirement import Claims, at_most
from sparsehinf._results import display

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
    loops: Assessment, claims: Claims, lower_bound: float, certificate: tuple[Array | None, float]
) -> Verification:
    """Report the verdicts, and check γ, its lower bound, and a P with the level that it proves."""
    verdicts = [*loops.verdicts(claims), at_most("lower_bound", lower_bound, claims.gamma)]
    stability, *rest, bound = (
        Check(name, passed, detail()) for name, passed, detail, _ in verdicts
    )
    proof = _certificate(loops.closed(loops.cases[0]), claims.gamma, *certificate)
    return Verification((stability, _norm(loops, claims.gamma), *rest, proof, bound))


def _norm(loops: Assessment, reported: float) -> Check:
    agrees = math.isclose(loops.gamma, reported, rel_tol=_AGREEMENT)
    recomputed = f"recomputed {loops.gamma:.9g}{loops.where(loops.gammas.argmax())}"
    if not agrees and loops.delay.order and math.isclose(loops.gamma, reported, rel_tol=_PADE):
        modelled = assess(loops.request, loops.controller, model=loops.delay).gamma
        agrees = math.isclose(modelled, reported, rel_tol=_AGREEMENT)
        recomputed += f" under the true delays and {modelled:.9g} under their model"
    return Check("norm", agrees, f"{recomputed}, reported {reported:.9g}")


def _certificate(loop: Loop, gamma: float, P: Array | None, level: float) -> Check:
    if P is None:
        if level == math.inf:
            return Check("certificate", None, "the result has no P")
        return Check("certificate", False, f"no P supports the certified gamma {level:.9g}")
    holds = bool(gamma <= level < math.inf and certifies(loop, P, level))
    return Check("certificate", holds, f"P {'proves' if holds else 'fails at'} gamma < {level:.9g}")
