"""Filters with one loop: a ratio of polynomials, each of whose coefficients is a block."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from sparsehinf._controllers.form import ControllerForm, Inverse, Number, as_block, spelt
from sparsehinf._controllers.formulas import fraction_text
from sparsehinf._controllers.gains import Parameter
from sparsehinf._controllers.ties import LinkRules
from sparsehinf._controllers.tunable import Role, Site, Spell, Tunable
from sparsehinf._controllers.wired import Member, Wired
from sparsehinf._numerics.frames import by_tustin, split
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._plants.given_controller import refuse_other_timebase
from sparsehinf._plants.inputs import Timebase, as_timebase

Polynomial = Sequence[ControllerForm]
_ONE, _ZERO, _SLOWEST = as_block(1), as_block(0), 1e-9


class FilterWiring(Wired):
    """The parts are the numerator's coefficients, and the denominator's with the first inverted."""

    label, variable = "", "s"

    def written(self, K: Array, spell: Spell) -> Iterator[tuple[str, str]]:
        top, bottom = np.split(np.array([b.loop(own).H[0, 0] for b, own in self._each(K)]), 2)
        bottom[0] = 1 / bottom[0]
        yield self.label, fraction_text(top, bottom, self.variable, spell)


def _canonical(degree: int, copies: int, discrete: bool) -> System:
    """Return the wiring of the controllable canonical form, for each of some signals."""
    n, inverse = degree, degree + 2
    # The columns are the states, the input, and the output of each coefficient.
    x, e, u = np.split(np.eye(n + 1 + 2 * (n + 1)), [n, n + 1])
    derivatives = np.vstack([u[[inverse - 1]], x])
    rows = [derivatives[:n], u[: n + 1].sum(0), derivatives, e - u[inverse:].sum(0), x]
    M, k = np.kron(np.vstack(rows), np.eye(copies)), n * copies
    return split(Loop(M[:k, :k], M[:k, k:], M[k:, :k], M[k:, k:], discrete), copies, copies)


class Filter(ControllerForm):
    """In discrete time, s is Tustin's (2/dt)(z − 1)/(z + 1)."""

    def _ratio(
        self, top: Polynomial, bottom: Polynomial, links: LinkRules, site: Site, suffix: str
    ) -> FilterWiring:
        in_z, degree = bool(getattr(self, "dt", 0)), len(bottom) - 1
        # A coefficient is sized beside one that is fixed.
        known = [(k, abs(float(c.value))) for k, c in enumerate(bottom) if isinstance(c, Number)]
        place, size = next((pair for pair in known if pair[1]), (0, 1.0))
        roles = [
            Role(0, (-1.0, 0.3), size) if in_z else Role(k - place, size=size)
            for k in range(degree + 1)
        ]
        top, first = [*[_ZERO] * (degree + 1 - len(top)), *top], roles[0]
        is_homogeneous = isinstance(self, Tf) and not any(_is_fixed(c) for c in top)
        parts = [
            Member(c.tunable(links, site, role), amplifies=is_homogeneous)
            for c, role in zip(top, roles, strict=True)
        ]
        roles[0] = first._replace(power=-first.power, size=1 / first.size)
        parts += [
            Member(c.tunable(links, site, role), amplifies=False)
            for c, role in zip([_inverse(bottom[0]), *bottom[1:]], roles, strict=True)
        ]
        wiring = _canonical(degree, len(links.pattern), in_z)
        if site.period and not in_z:
            wiring = by_tustin(wiring, site.period)
        ratio = FilterWiring(links, site.period, wiring, parts)
        ratio.label, ratio.variable = self.kind + suffix, "z" if in_z else "s"
        if not np.isfinite(ratio.frame.whole.H).all():
            raise ValueError(
                f"The block {self!r} has a pole at s = 2/dt, for which Tustin's rule gives an "
                "algebraic loop. Move the pole, or change the period."
            )
        return ratio


def _is_fixed(coefficient: ControllerForm) -> bool:
    return isinstance(coefficient, Number) and bool(coefficient.value)


def _inverse(coefficient: ControllerForm) -> ControllerForm:
    is_number = isinstance(coefficient, Number)
    return as_block(1 / coefficient.value) if is_number else Inverse(coefficient)  # type: ignore[attr-defined]


def as_coefficient(value: Any, name: str) -> ControllerForm:
    if not (block := as_block(value, name)).is_coefficient:
        raise TypeError(
            f"{name} must be a number, a parameter, or arithmetic on those, and not {block!r}."
        )
    return block


@dataclass(frozen=True, eq=False, repr=False)
class Tf(Filter):
    numerator: Polynomial
    denominator: Polynomial
    dt: Timebase = 0

    kind = family = "tf"

    def __post_init__(self) -> None:
        for name in ("numerator", "denominator"):
            given = getattr(self, name)
            items = given if isinstance(given, list | tuple) or np.ndim(given) == 1 else [given]
            own = [as_coefficient(c, f"Each coefficient of the {name} of tf") for c in items]
            while own and isinstance(own[0], Number) and not own[0].value:
                del own[0]
            vars(self)[name] = tuple(own)
        vars(self)["dt"] = as_timebase(self.dt) or 0
        if not self.denominator:
            raise ValueError(f"The block {self!r} has a denominator of zero. Give it a term.")
        if len(self.numerator) > len(self.denominator):
            raise ValueError(
                f"The block {self!r} is improper: its numerator has a higher degree than its "
                "denominator, so it cannot be built. Add the missing poles to this block."
            )

    @property
    def parts(self) -> tuple[ControllerForm, ...]:
        return *self.numerator, *self.denominator

    @property
    def has_integrators(self) -> bool:
        last = self.denominator[-1]
        return not self.dt and isinstance(last, Number) and not last.value

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        if self.dt:
            refuse_other_timebase(f"The block {self!r}", self.dt, site.plant.dt)
        return self._ratio(self.numerator, self.denominator, links, site, site.suffix(self.family))

    def text(self, most: float = math.inf) -> str:
        period = f", {self.dt!r}" * bool(self.dt)
        return f"controllers.tf({spelt((self.numerator, self.denominator), most)[1:-1]}{period})"


class NamedFilter(Filter):
    """A filter with a gain of 1 at rest. Its fields are its coefficients, and None is tuned."""

    roles: ClassVar[dict[str, Role]]

    def __post_init__(self) -> None:
        for name, value in self.arguments().items():
            vars(self)[name] = own = as_coefficient(value, f"The {name} of {self.kind}")
            may_vanish = not self.roles[name].least
            if isinstance(own, Number) and not (own.value > 0 or (own.value == 0 and may_vanish)):
                raise ValueError(f"The {name} of {self.kind} must be positive, but is {own!r}.")

    @property
    def parts(self) -> tuple[ControllerForm, ...]:
        return tuple(self.arguments().values())

    @property
    def has_shapes(self) -> bool:
        return len(self.parts) < len(self.roles) or super().has_shapes

    @abstractmethod
    def _polynomials(self, *coefficients: ControllerForm) -> tuple[Polynomial, Polynomial]: ...

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        suffix, own = site.suffix(self.family), []
        for name in (field.name for field in fields(self)):
            given = getattr(self, name) or Parameter(site.named(f"{self.kind}_{name}", suffix))
            if isinstance(given, Parameter):
                if getattr(self, name):
                    site.declare(given.name, given.limits)
                given = Parameter(given.name, given.lower, given.upper, self.roles[name])
            own.append(given)
        return self._ratio(*self._polynomials(*own), links, site, suffix)


@dataclass(frozen=True, eq=False, repr=False)
class Notch(NamedFilter):
    frequency: Any = None
    zeta1: Any = None
    zeta2: Any = None

    kind = family = "notch"
    roles: ClassVar = {
        "frequency": Role(1, (-0.5, 2), least=_SLOWEST, is_resonance=True),
        "zeta1": Role(0, (-2.5, 0), least=0, neutral=0.5),
        "zeta2": Role(0, (-1, 0.7), least=_SLOWEST, neutral=0.5),
    }

    def _polynomials(self, *coefficients: ControllerForm) -> tuple[Polynomial, Polynomial]:
        w, zeta1, zeta2 = coefficients
        return [_ONE, 2 * zeta1 * w, w * w], [_ONE, 2 * zeta2 * w, w * w]


@dataclass(frozen=True, eq=False, repr=False)
class LeadLag(NamedFilter):
    zero: Any = None
    pole: Any = None

    kind = family = "lead_lag"
    roles: ClassVar = {"zero": Role(1, (-2, 1), least=1e-6), "pole": Role(1, (-2, 2), least=1e-6)}

    def _polynomials(self, *coefficients: ControllerForm) -> tuple[Polynomial, Polynomial]:
        zero, pole = coefficients
        return [pole * _inverse(zero), pole], [_ONE, pole]


@dataclass(frozen=True, eq=False, repr=False)
class Lowpass(NamedFilter):
    frequency: Any = None

    kind = family = "lowpass"
    roles: ClassVar = {"frequency": Role(1, (-0.5, 2), least=_SLOWEST, neutral=30)}

    def _polynomials(self, *coefficients: ControllerForm) -> tuple[Polynomial, Polynomial]:
        return coefficients, [_ONE, *coefficients]
