"""What the coefficients of a transfer matrix say of its frequency response, and how surely."""

import numpy as np

from sparsehinf._notices import warn
from sparsehinf._numerics.factors import Dividend
from sparsehinf._numerics.system import Array, Loop

Fractions = list[list[tuple[Array, Array]]]

# Relative errors in the response: one that the user must hear of, and one that leaves nothing.
_NOTICEABLE, _RUINOUS = 1e-3, 0.3
# In radians per sample. Poles that are lost below this can still be taken for integrators.
_SLOW = 1e-3
_REMEDY = (
    "Pass the model as a control.StateSpace: the original one, or one whose factors were each "
    "converted with control.ss before they were joined or sampled."
)


class Response:
    """The response just off the stability boundary, and the relative ``doubts`` from round-off.

    Round-off moves any integrator, which shows at a low enough frequency. So the band starts at
    `_SLOW`, or two decades below the fastest pole if that is lower; in continuous time, four.
    """

    def __init__(self, fractions: Fractions, discrete: bool) -> None:
        self.discrete = discrete
        denominators = dict.fromkeys(tuple(d) for row in fractions for _, d in row)
        rates = np.concatenate([_rates(np.array(d), discrete) for d in denominators])
        fastest = np.abs(rates).max(initial=0) or 1.0
        low, high = (min(fastest / 100, _SLOW), np.pi) if discrete else (fastest / 1e4, 3 * fastest)
        grid = np.geomspace(low, high, 2 + int(4 * np.log10(high / low)))
        resonances = np.sort(rates.imag[rates.imag > np.maximum(low, 3 * np.abs(rates.real))])
        self.omega = np.union1d(grid, resonances[:: 1 + len(resonances) // 20])
        points = self.omega * (0.01 + 1j)
        self.points = np.exp(points) if discrete else points
        self.values = np.zeros((len(points), len(fractions), len(fractions[0])), complex)
        doubts = np.zeros(self.values.shape)
        for i, j in np.ndindex(self.values.shape[1:]):
            top, bottom = (np.polyval(p, self.points) for p in fractions[i][j])
            slack = [np.polyval(2e-16 * np.abs(p), np.abs(self.points)) for p in fractions[i][j]]
            bottom = np.where(bottom == 0, slack[1], bottom)
            self.values[:, i, j] = top / bottom
            doubts[:, i, j] = (slack[0] + slack[1] * abs(top / bottom)) / abs(bottom)
        sizes, others = sizes_nearby(self.values, self.omega)
        # A conversion from state space leaves round-off in place of an entry that is zero.
        self.sizes = np.maximum(sizes, others / 10) + 1e-300
        self.doubts = doubts / self.sizes

    def admits(self, loop: Loop) -> bool:
        """Tell whether a realisation agrees, except by as much as `check` warns of."""
        allowed = _NOTICEABLE + 10 * self.doubts * bool(self._reach(_NOTICEABLE))
        return not (self._errors(loop) > allowed)[self.doubts < _RUINOUS].any()

    def confirms(self, loop: Loop) -> bool:
        """Tell whether it is admitted, and agrees without any allowance from its fastest pole up.

        Among poles that round-off has blurred, factors seem to cancel which do not.
        """
        poles = np.linalg.eigvals(loop.A) - self.discrete
        band = self.omega >= np.abs(poles).max(initial=0) / 3
        return self.admits(loop) and bool((self._errors(loop)[band] <= _NOTICEABLE).all())

    def _errors(self, loop: Loop) -> Array:
        shifted = self.points[:, None, None] * np.eye(len(loop.A)) - loop.A
        values = loop.C @ np.linalg.solve(shifted, loop.G[None]) + loop.H
        return np.asarray(np.abs(values - self.values) / self.sizes)

    def check(self, strict: bool) -> None:
        """Warn of lost digits. If ``strict``, refuse when the main dynamics have gone with them."""
        if strict:
            self.refuse_if_lost(above=20 * self.omega[0])
        if reach := self._reach(_RUINOUS) or self._reach(_NOTICEABLE):
            worst = np.nanmax(self.doubts)
            how = f"by about {100 * worst:.2g}%" if worst < _RUINOUS else "entirely"
            advise_state_space(
                "Round-off in the coefficients of this transfer function may change its response "
                f"{how} {self._up_to(reach)}, and its realisation can be as far off."
            )

    def refuse_if_lost(self, above: float = 0.0) -> None:
        if (reach := self._reach(_RUINOUS)) > max(above, _SLOW * self.discrete):
            raise ValueError(
                "This transfer function is too badly conditioned: its coefficients do not fix its "
                f"poles, or its response {self._up_to(reach)}. {_REMEDY}"
            )

    def _reach(self, doubt: float) -> float:
        """Return the highest frequency that is in so much doubt, or 0."""
        return float(self.omega[(self.doubts > doubt).any((1, 2))].max(initial=0))

    def _up_to(self, omega: float) -> str:
        return f"at frequencies up to {omega:.2g} rad/{'sample' if self.discrete else 's'}"


def advise_state_space(problem: str) -> None:
    warn(f"{problem} {_REMEDY}")


def sizes_nearby(values: Array, omega: Array) -> tuple[Array, Array]:
    """Return each entry's size, which ignores its zeros, and the size of its row or column."""
    ratios = np.minimum(omega / omega[:, None], 1)[:, :, None, None]
    sizes = (ratios**2 * (ratios > 0.05) * np.abs(values)).max(1)
    return sizes, np.minimum(sizes.max(1, keepdims=True), sizes.max(2, keepdims=True))


def _rates(denominator: Array, discrete: bool) -> Array:
    """Return the poles in terms of s, without delays and what round-off makes of integrators."""
    rest = Dividend(np.trim_zeros(denominator), 4e-15)
    while discrete and rest.divide([1]):
        pass
    poles = np.roots(rest.quotient).astype(complex)
    return np.log(poles[poles != 0]) if discrete else poles
