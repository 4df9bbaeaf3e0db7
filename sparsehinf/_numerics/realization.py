"""State-space forms of transfer matrices. python-control needs slycot for the MIMO case."""

import math
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import scipy.linalg

from sparsehinf._numerics.chains import Chains, Ratio
from sparsehinf._numerics.factors import Dividend, Roots, cancelled
from sparsehinf._numerics.fidelity import Fractions, Response, sizes_nearby
from sparsehinf._numerics.system import Array, Loop, growth_rates

# Relative errors that coefficients may have: from products of factors, up to a conversion from
# state space. A reduction is only proposed under one of them, and is then checked.
_TOLERANCES = (4e-15, 1e-13, 1e-11, 1e-9, 1e-7)
_RESPONSE_TOLERANCE = 1e-6
# Of the forms whose error is below this share of the tolerance, the first is as good as any.
_EXACT = 1e-3
# Further attempts take these shares of a polynomial's largest term for the noise of a conversion,
# and allow this multiple of the tolerance.
_NOISES, _SLACK = (1e-15, 1e-17, 1e-19), 100


def realize(fractions: Fractions, discrete: bool, strict: bool) -> Loop:
    """Realise a matrix of proper (numerator, denominator) pairs. The result need not be minimal.

    It has no unstable mode that a numerator cancels. Badly conditioned coefficients get a
    warning, or a ValueError if ``strict`` is set and they give poles that are lost and unstable.
    """
    with np.errstate(all="ignore"):
        strict = strict and _lasting(_companions(fractions, discrete)) > 0
        Response(fractions, discrete).check(strict)
    reduced = [[_without_false_modes(*pair, discrete) for pair in row] for row in fractions]
    return _companions(reduced, discrete, centred=discrete)


def _companions(fractions: Fractions, discrete: bool, centred: bool = False) -> Loop:
    H = np.zeros((len(fractions), len(fractions[0])))
    # (input, centre, denominator) -> rows of C
    blocks: dict[tuple[int, int, tuple[float, ...]], Array] = {}
    for i, row in enumerate(fractions):
        for j, (numerator, denominator) in enumerate(row):
            if centre := _centre(denominator) if centred else 0:
                numerator, denominator = (_about(centre, p) for p in (numerator, denominator))
            padded = np.pad(numerator, (denominator.size - numerator.size, 0)) / denominator[0]
            monic = denominator / denominator[0]
            H[i, j] = padded[0]
            remainder = (padded - padded[0] * monic)[1:]
            if remainder.any():
                rows = blocks.setdefault(
                    (j, centre, tuple(monic)), np.zeros((len(H), remainder.size))
                )
                rows[i] = remainder

    n = sum(rows.shape[1] for rows in blocks.values())
    A, G, C = np.zeros((n, n)), np.zeros((n, H.shape[1])), np.zeros((H.shape[0], n))
    start = 0
    for (j, centre, coefficients), rows in blocks.items():
        block = slice(start, start + rows.shape[1])
        with np.errstate(invalid="ignore"):  # scipy casts huge scale factors to integers
            A[block, block], (scale, _) = scipy.linalg.matrix_balance(
                scipy.linalg.companion(coefficients), permute=False, separate=True
            )
        A[block, block] += centre * np.eye(rows.shape[1])
        C[:, block] = rows * scale / scale[0]
        size = np.sqrt(np.abs(C[:, block]).max())
        G[start, j] = size
        C[:, block] /= size
        start = block.stop
    return Loop(A, G, C, H, discrete)


def _centre(denominator: Array) -> int:
    """Return 1 or −1 if the poles crowd there, and else 0."""
    mean = -denominator[1] / denominator[0] / (denominator.size - 1) if denominator.size > 1 else 0
    return int(np.sign(mean)) if 0.9 < abs(mean) < 1.1 else 0


def _about(centre: int, polynomial: Array) -> Array:
    """Return the coefficients in powers of z − ``centre``, exactly up to their own rounding.

    In powers of z, a companion form with crowded poles loses its response to round-off.
    """
    terms = [Fraction(float(term)) for term in polynomial]
    for end in range(len(terms), 1, -1):
        for k in range(1, end):
            terms[k] += centre * terms[k - 1]
    return np.array(terms, float)


def _without_false_modes(
    numerator: Array, denominator: Array, discrete: bool
) -> tuple[Array, Array]:
    """Cancel common factors if that makes a fraction stable. Otherwise it is best left exact."""

    def is_stable(p: Array) -> bool:
        poles = np.roots(p)
        edge = np.exp(1j * np.angle(poles)) if discrete else 1j * poles.imag
        clear = not any(map(Dividend(p, _TOLERANCES[0]).has, edge))
        return clear and bool((growth_rates(poles, discrete) < 0).all())

    with np.errstate(all="ignore"):
        top, bottom = _tidied(numerator, denominator, discrete)
        if top.any() and not is_stable(bottom):
            given = Response([[(top, bottom)]], discrete)
            for tol in _TOLERANCES[:3]:
                reduced = cancelled(top, bottom, float(discrete), tol)
                if is_stable(reduced[1]) and given.confirms(_companions([[reduced]], discrete)):
                    return reduced
    return numerator, denominator


def _tidied(
    numerator: Array, denominator: Array, discrete: bool, noise: float = 0.0
) -> tuple[Array, Array]:
    """Make the denominator monic, and restore the roots at 0 that a conversion has blurred.

    Those show as last terms far below the one before, or below ``noise`` times the largest.
    """
    # The limit keeps ordinary poles from passing for round-off beside very fast ones.
    rate = 1.0 if discrete else min(np.abs(np.roots(denominator)).max(initial=0), 1e3)
    pair = numerator / denominator[0], denominator / denominator[0]
    for p in pair:
        terms = np.abs(p[::-1]) * rate ** np.arange(len(p))
        limits = np.maximum(1e-12 * terms[1:], noise * terms.max(initial=0))
        gaps = np.flatnonzero(np.maximum.accumulate(terms)[:-1] < limits)
        p[len(p) - 1 - gaps.max(initial=-1) :] = 0
    return pair


def minimal(fractions: Fractions, discrete: bool) -> Loop | None:
    """Realise with the fewest states that reproduce the response, or return None.

    Each input drives a chain of first- and second-order sections, and what no output sees of
    the chains is eliminated. Unlike partial fractions or orthogonal projections, this keeps
    near-integrators apart without large terms that cancel.
    """

    def tidied(noise: float) -> Fractions:
        return [[_tidied(*fraction, discrete, noise) for fraction in row] for row in fractions]

    with np.errstate(all="ignore"):
        given = Response(tidy := tidied(0), discrete)
        best = _smallest(tidy, given, 1)
        attempts = {_count_terms(quiet): quiet for quiet in map(tidied, _NOISES)}
        for (terms, _), quiet in attempts.items():
            if best is None or has_spare_unstable_mode(best):
                best = _smallest(quiet, given, _SLACK) or best
            elif _lasting(best) and terms < _count_terms(tidy)[0]:
                # Noise also splits the copies of an integrator, which then pass for distinct poles.
                other = _smallest(quiet, given, _SLACK) or best
                best = other if _lasting(other) < _lasting(best) else best
        plain = _companions(fractions, discrete)
        if not _lasting(plain) and not (best and given.confirms(best)):
            return None  # spare stable states do less harm than a changed response
    if best is None:  # only repeated and common factors could have made up for lost digits
        given.refuse_if_lost()
    return best


def _count_terms(fractions: Fractions) -> tuple[int, ...]:
    """Count the terms of the denominators, and of the numerators."""
    return tuple(
        sum(int(np.count_nonzero(pair[k])) for row in fractions for pair in row) for k in (1, 0)
    )


def _lasting(loop: Loop) -> int:
    """Count the modes that do not decay by more than round-off."""
    poles = np.linalg.eigvals(loop.A)
    return int((growth_rates(poles, loop.discrete) >= -1e-10 * np.abs(poles).max(initial=0)).sum())


def hides_lasting_mode(loop: Loop) -> bool:
    """Tell whether the inputs or the outputs miss a mode that does not decay (the Hautus test)."""
    poles = np.linalg.eigvals(loop.A)
    rate = min(np.abs(poles).max(), 1e3)  # beside very fast poles, ordinary ones still decay
    for pole in poles[growth_rates(poles, loop.discrete) >= -1e-10 * rate]:
        for A, G in (loop.A, loop.G), (loop.A.T, loop.C.T):
            unitless = G / np.maximum(np.linalg.norm(G, axis=0), 1e-300) * (np.abs(A).max() or 1)
            strengths = scipy.linalg.svdvals(np.hstack([A - pole * np.eye(len(A)), unitless]))
            if strengths[-1] <= 1e-13 * strengths[0]:
                return True
    return False


def _smallest(fractions: Fractions, given: Response, slack: float) -> Loop | None:
    discrete, centre = given.discrete, float(given.discrete)
    samples, best, least = _SampledResponse(fractions, centre), None, (math.inf, math.inf)
    for tol, entries in _factorisations(fractions, samples.blank, centre):
        for dual in (False, True):
            columns = entries if dual else list(map(list, zip(*entries, strict=True)))
            chains = Chains(columns, centre, tol)
            for rate in samples.rates:
                if (chains.order, _EXACT) >= least:
                    break
                A, G, C, H = chains.reduced(rate)
                loop = Loop(*((A.T, C.T, G.T, H.T) if dual else (A, G, C, H)), discrete)
                score = len(A), max(samples.error(loop), _EXACT)
                if score[1] <= slack and score < least and given.admits(loop):
                    best, least = loop, score
            if (chains.order, _EXACT) >= least:
                break
    return best


def has_spare_unstable_mode(loop: Loop) -> bool:
    """Tell whether an unstable pole has more copies than the inputs reach or the outputs see."""
    poles = np.linalg.eigvals(loop.A)
    for pole in poles[growth_rates(poles, loop.discrete) >= 0]:
        left, strengths, right = np.linalg.svd(loop.A - pole * np.eye(len(poles)))
        copies = strengths <= 1e-13 * strengths[0]
        for coupling in loop.G.T @ left[:, copies], loop.C @ right[copies].conj().T:
            lengths = np.linalg.norm(coupling, axis=1, keepdims=True)
            unitless = coupling / np.where(lengths > 0, lengths, 1)
            if copies.sum() > 1 and np.linalg.matrix_rank(unitless, tol=1e-4) < copies.sum():
                return True
    return False


class _SampledResponse:
    """The response at every distance from steady state at which it has poles."""

    def __init__(self, fractions: Fractions, centre: float) -> None:
        poles = np.concatenate([np.roots(d) for row in fractions for _, d in row])
        speeds = np.abs(poles - centre)
        speeds = speeds[speeds > 1e-12 * centre] if (speeds > 1e-12 * centre).any() else np.ones(1)
        # The loop's bandwidth is unknown, so forms are tried for several.
        self.rates = [np.quantile(speeds, 0.6, method="higher"), *speeds.max() / 10 ** np.arange(5)]
        decades = np.log10([speeds.min() / 3, speeds.max() * 3])
        radii = np.logspace(decades[0], decades[1], 2 + int(2 * np.ptp(decades)))
        self.slow = radii < 3e-5 * speeds.max()
        self.points = centre + radii * np.exp(1j)  # an angle at which poles are unlikely
        self.values = np.zeros((len(radii), len(fractions), len(fractions[0])), complex)
        doubts, self.telling = np.zeros(self.values.shape), np.zeros(self.values.shape, bool)
        self.blank = np.zeros(self.values.shape[1:], bool)
        for i, j in np.ndindex(self.blank.shape):
            n, d = fractions[i][j]
            top, bottom = np.polyval(n, self.points), np.polyval(d, self.points)
            terms = [np.polyval(np.abs(p), np.abs(self.points)) for p in (n, d)]
            # Near z = 1, the coefficients may say nothing at all.
            self.telling[:, i, j] = telling = abs(bottom) > 10 * _TOLERANCES[0] * terms[1]
            self.values[:, i, j] = value = np.where(telling, top / bottom, 0)
            doubts[:, i, j] = _TOLERANCES[0] * (terms[0] + terms[1] * abs(value)) / abs(bottom)
            self.blank[i, j] = abs(n).max(initial=0) <= min(1e-13 * abs(d).max(), 1e-8)
        sizes, others = sizes_nearby(self.values, radii)
        # A conversion from state space leaves round-off in place of an entry that is zero.
        self.blank &= (sizes <= 1e-10 * others).any(0) | ~self.values.any(0)
        self.values[:, self.blank], sizes[:, self.blank] = 0, others[:, self.blank]
        # Round-off couples every entry to the integrators of its row and column.
        leak = 1e-12 * np.maximum(sizes.max(1, keepdims=True), sizes.max(2, keepdims=True))
        self.allowed = _RESPONSE_TOLERANCE * sizes + 10 * doubts + leak + 1e-300

    def error(self, loop: Loop) -> float:
        """Return the worst error of a realisation, as a multiple of what is allowed."""
        shifted = self.points[:, None, None] * np.eye(len(loop.A)) - loop.A
        try:
            inverse = np.linalg.inv(shifted)
        except np.linalg.LinAlgError:
            return math.inf
        states = inverse @ loop.G
        errors = np.abs(loop.C @ states + loop.H - self.values)
        # Round-off in A splits a double integrator, which shows only far below all other poles.
        blur = 1e-14 * np.abs(loop.C @ inverse) @ np.abs(loop.A) @ np.abs(states)
        allowed = self.allowed + np.where(self.slow[:, None, None], blur, 0)
        return float((errors / allowed)[self.telling].max(initial=0))


def _factorisations(
    fractions: Fractions, blank: Array, centre: float
) -> Iterator[tuple[float, list[list[Ratio]]]]:
    """Yield a tolerance and the entries in lowest terms, with equal values for shared poles."""
    denominators = dict.fromkeys(tuple(d) for row in fractions for _, d in row)
    seen = []
    for first, pole_tol in enumerate(_TOLERANCES):
        poles: dict[tuple[float, ...], Roots] = {}
        # Short denominators fix their roots best, and are often factors of the long ones.
        for d in sorted(denominators, key=len):
            singles = [[r] for r in dict.fromkeys(r for roots in poles.values() for r in roots)]
            known = [*reversed(poles.values()), *singles]
            poles[d] = Dividend(np.array(d), pole_tol).factorised(centre, known)
        if poles in seen:
            continue
        seen.append(poles)
        for tol in _TOLERANCES[first:]:
            entries = [[Ratio(np.zeros(1), Counter()) for _ in row] for row in fractions]
            for i, j in np.argwhere(~blank):
                top, own = Dividend(fractions[i][j][0], tol), poles[tuple(fractions[i][j][1])]
                left = [r for r in own if not top.divide([r])]
                entries[i][j] = Ratio(top.quotient, Counter(left))
            yield tol, entries
