"""Unstructured state-feedback gains, u = +K x, from Riccati equations.

A singular problem has no Riccati solution, so a small multiple of |x|² + |u|² is added to
|z|². The more is added, the more moderate the gain. Each gain is judged by its true norm.
The plant should be equilibrated; its measurements are ignored.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.certificate import certifies, storage
from sparsehinf._numerics.lower_bound import lower_bound
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.riccati import Game
from sparsehinf._numerics.stability import spare_decay
from sparsehinf._numerics.system import Array, Loop, System, largest_entry, spectral_norm

# Rung k adds (10⁻ᵏ·min(level, 1))²·(|x|² + |u|²).
_RUNGS = 9
# Beyond a moderate size, ten times the gain must lower the norm by a rising price.
_MODERATE, _ENORMOUS = 1e3, 1e9
_PRICE = 1e-3
# Against an equilibrated plant's entries, a norm this small is as good as zero.
_NEGLIGIBLE = 1e-7
# What may be given up for a certificate: a factor, and an amount where the optimum is zero.
_TOLERATED, _SMALL = 1.008, 1e-4
_MAX_LEVELS = 40


class _Design(NamedTuple):
    K: Array
    gamma: float
    rung: int


def lqr_gain(system: System, decay: float = 0.0, budget: Budget = UNLIMITED) -> Array | None:
    """Return a gain under which every mode decays faster than ``decay``."""
    with np.errstate(all="ignore"):
        moved = (system := _measuring_all(system)).shifted(decay)
        for regularisation in (1.0, 1e-4, 1e4, 1e-8):
            K, _ = _riccati_gain(moved, math.inf, regularisation, budget)
            if K is not None and spare_decay(system.close(K), decay) > 0:
                return K
    return None


def gain_at(
    system: System, level: float, decay: float = 0.0, budget: Budget = UNLIMITED
) -> Array | None:
    """Return a moderate gain with a norm below ``level`` and modes that beat ``decay``."""
    if not level > spectral_norm(system.H):
        return None
    full = _measuring_all(system)
    with np.errstate(all="ignore"):
        # Shifting overstates the norm, so a design for a looser level may still meet this one.
        for allowance in (1.0, 1.5, 4.0, 100.0) if decay else (1.0,):
            design = _design(full, level, budget, decay=decay, allowance=allowance)
            if design is not None:
                return design.K
    return None


def optimal_gain(
    system: System, budget: Budget = UNLIMITED, *, slack: float = 2e-5, largest: float = _ENORMOUS
) -> Array | None:
    """Return a gain within ``slack`` of the least norm, or as near as a moderate one comes.

    Out of time, return the best gain so far. None means that no gain was found to stabilise.
    """
    designs: list[_Design] = []
    system = _measuring_all(system)
    with np.errstate(all="ignore"), suppress(OutOfTime):
        for design in _descend(system, slack, budget):
            designs.append(design)
    if not designs:
        return None

    def cost(design: _Design) -> float:
        excess = math.log10(max(largest_entry(design.K) / _MODERATE, 1.0))
        return math.log(design.gamma + _NEGLIGIBLE) + max(slack, _PRICE) * excess * (1 + excess / 2)

    designs = [design for design in designs if largest_entry(design.K) < largest] or designs
    designs.sort(key=cost)
    # Give up a little of the norm for a gain whose loop floating point can certify.
    with suppress(OutOfTime):
        for K, gamma, _ in designs:
            if gamma > _TOLERATED * designs[0].gamma + _SMALL:
                continue
            loop, level = system.close(K), gamma * (1 + 5e-4)
            if largest_entry(K) < _MODERATE or storage(loop, level, budget) is not None:
                return K
    return designs[0].K


def through_y(system: System, *gains: Array | None) -> list[Array]:
    """Return the gains on y that come nearest to those on the states, of which some may be None."""
    found, Cy = [K for K in gains if K is not None], system.Cy
    return (
        found
        if np.array_equal(Cy, np.eye(Cy.shape[1]))
        else [K @ np.linalg.pinv(Cy) for K in found]
    )


def h2_gain(system: System, decay: float, budget: Budget) -> Array | None:
    """Return a moderate gain with nearly the least H2 norm, whose modes beat ``decay``."""
    with np.errstate(all="ignore"):
        moved = (system := _measuring_all(system)).shifted(decay)
        is_regular = np.linalg.matrix_rank(system.D) == system.D.shape[1]
        for regularisation in (0.0, 1e-8, 1e-3) if is_regular else (1e-3,):
            K, _ = _riccati_gain(moved, math.inf, regularisation, budget)
            if K is not None and spare_decay(system.close(K), decay) > 0:
                return K
    return lqr_gain(system, decay, budget)


def _descend(system: System, slack: float, budget: Budget) -> Iterator[_Design]:
    """Yield ever better designs, by bisection between the lower bound and the last of them."""
    K = lqr_gain(system, budget=budget)
    if K is None:
        return
    # Stabilising is worth something even if time runs out before the norm is known.
    yield _Design(K, math.inf, 0)
    low = max(lower_bound(system, budget, tol=slack / 4), _NEGLIGIBLE)
    # Where H alone sets the bound, a gain can attain it exactly. One that only comes near has an
    # all but flat response, on which other tools fail to find the norm.
    attainable = low <= spectral_norm(system.H) * (1 + slack)
    tol = 1e-10 if attainable else min(slack / 10, 1e-3)
    best = _Design(K, peak(system.close(K), budget, tol=tol).gamma, 0)
    yield best
    design = _design(system, 1.1 * low, budget, tol=tol) if attainable else None
    if design is not None and design.gamma < best.gamma:
        best = design
        yield best
    # The bound is usually tight. Closing in on it in steps also offers smaller gains.
    gaps = [gap for gap in (7e-3, 3e-3, 1e-3, 1e-4) if gap > 2 * slack and system.nstates <= 100]
    levels = [low * (1 + gap) for gap in (*gaps, 0.9 * slack)]
    if low == _NEGLIGIBLE:
        levels = [10.0**-k for k in range(1, 8)]
    for _ in range(_MAX_LEVELS):
        # Where the bound is out of reach, the last digits would cost an enormous gain.
        if not low * (1 + (slack if levels else max(slack, _PRICE / 4))) < best.gamma < math.inf:
            return
        level = levels.pop(0) if levels else math.sqrt(low * best.gamma)
        if level >= best.gamma:
            continue
        design = _design(system, level, budget, tol=tol, first_rung=best.rung)
        if design is None:
            low, levels = level, []
        else:
            best = design
            yield best


def _design(
    system: System,
    level: float,
    budget: Budget,
    *,
    tol: float | None = None,
    first_rung: int = 0,
    decay: float = 0.0,
    allowance: float = 1.0,
) -> _Design | None:
    """Lower the regularisation until the true norm is below ``level``.

    The norm is found to ``tol``. Without one, the design's ``gamma`` may be the level itself.
    """
    moved, best = system.shifted(decay), None
    for rung in range(first_rung, _RUNGS):
        K, X = _riccati_gain(moved, allowance * level, (min(level, 1.0) * 10.0**-rung) ** 2, budget)
        if best is not None and (K is None or largest_entry(K) > largest_entry(best.K) / 2):
            break
        if K is None or X is None or spare_decay(loop := system.close(K), decay) <= 0:
            continue
        # The Riccati solution usually proves the level, for far less than the norm costs.
        proved = tol is None and certifies(loop, X / level, level)
        gamma = level if proved else _norm_against(loop, level, tol or 1e-3, budget)
        if proved or gamma < level:
            best = _Design(K, gamma, rung)
            # A large gain may only mean that this rung was barely feasible.
            if largest_entry(K) < 10:
                break
    return best


def _norm_against(loop: Loop, level: float, tol: float, budget: Budget) -> float:
    gamma = peak(loop, budget, tol=tol).gamma
    return peak(loop, budget).gamma if gamma < level <= gamma * (1 + tol) else gamma


def _riccati_gain(
    system: System, level: float, regularisation: float, budget: Budget
) -> tuple[Array, Array] | tuple[None, None]:
    """Return the game's gain and its Riccati solution, if there is one."""
    game = Game(system, level, regularisation)
    found = game.subspace(budget)
    if found is not None and (X := found.solution()) is not None:
        # Roots on the axis can split evenly by chance, but leave a lopsided subspace.
        product = found.U.T @ found.V
        with suppress(np.linalg.LinAlgError):
            if np.abs(product - product.T).max() <= 1e-3 and np.isfinite(K := game.gain(X)).all():
                return K, X
    return None, None


def _measuring_all(s: System) -> System:
    return System(s.A, s.B, s.G, s.C, s.D, s.H, np.eye(s.nstates), 0 * s.G, s.discrete)
