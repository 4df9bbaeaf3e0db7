"""A level that no controller beats, be it static or dynamic, sparse or full.

A level is ruled out by a frequency at which no control can meet it, by a Riccati solution of
the control or the estimation problem that is not positive, or by the coupling of the two.
Only a violation well beyond round-off counts. The plant should be equilibrated.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from sparsehinf._numerics.budget import UNLIMITED, Budget, OutOfTime
from sparsehinf._numerics.crossings import nominate
from sparsehinf._numerics.relaxation import (
    feedthrough_bound,
    frequency_bound,
    loses_early,
    regular_part,
)
from sparsehinf._numerics.riccati import Game, Subspace
from sparsehinf._numerics.system import Array, System, growth_rates

# Moving all modes towards stability only helps the controller, and takes zeros off the axis.
_SHIFTS = (0.0, 1e-7, 1e-5, 1e-3)
# A violation must exceed the estimate of its error this many times.
_CLEAR = 100.0
_SMALLEST, _LARGEST = 1e-7, 1e12
_LARGE_PLANT = 100
# The computed norm of an optimal loop may fall short of the true one by this share.
_NORM_ERROR = 1e-9


@dataclass(frozen=True, eq=False)
class _Side:
    """The control or the estimation problem, relaxed until it has a Riccati equation."""

    plant: System
    system: System
    basis: Array


class _Verdict(NamedTuple):
    """What a level revealed: a proved bound (0 if none), and whether it is clearly feasible."""

    bound: float
    feasible: bool = False
    X: Array | None = None
    frequencies: tuple[float, ...] = ()


def lower_bound(system: System, budget: Budget = UNLIMITED, *, tol: float = 1e-5) -> float:
    """Return a lower bound on the norm of every stable closed loop.

    For a regular problem it is within ``tol`` of the optimum over dynamic controllers. Out of
    time, return the best bound so far.
    """
    search = _Search(system, tol, budget)
    with np.errstate(all="ignore"), suppress(OutOfTime, np.linalg.LinAlgError):
        search.run()
    return float(search.bound * (1 - _NORM_ERROR))


class Ruling(NamedTuple):
    """Whether a level is ruled out; None if that is in doubt. Some ``frequencies`` may show why."""

    exceeds: bool | None
    frequencies: tuple[float, ...] = ()


def norm_exceeds(system: System, level: float, budget: Budget = UNLIMITED) -> Ruling:
    """Test one level, for far less than finding the bound costs."""
    with np.errstate(all="ignore"):
        return _Search(system, 0.0, budget).ruling(level)


def h2_exceeds(system: System, level: float, budget: Budget = UNLIMITED) -> bool:
    """Tell whether even full information, or its dual, leaves an H2 norm above a level."""
    for s in (system, system.dual()):
        if not s.B.any():
            s = replace(s, D=np.eye(len(s.C) + 1, s.B.shape[1], -len(s.C)))
            s = replace(s, C=np.pad(s.C, ((0, 1), (0, 0))), H=np.pad(s.H, ((0, 1), (0, 0))))
        if np.linalg.svd(s.D, compute_uv=False).min() < 1e-4 or len(s.D) < s.D.shape[1]:
            continue
        with np.errstate(all="ignore"):
            found = Game(s, math.inf).subspace(budget, for_proof=True)
        if found is None or not found.error < 1e-6 or len(nominate(found.roots)[0]):
            continue
        X = _solution_from_below(found, _CLEAR * found.error + 1e-11)
        cost = np.vdot(s.G, X @ s.G) + np.vdot(s.H, s.H) * s.discrete
        if s.discrete and s.Dyd.any():  # u may answer d within the same sample
            pull = s.B.T @ X @ s.G + s.D.T @ s.H
            cost -= np.vdot(pull, np.linalg.solve(s.B.T @ X @ s.B + s.D.T @ s.D, pull))
        if cost > level**2:
            return True
    return False


def direct_bound(system: System) -> float:
    """Return the bound that the direct terms set, which is the same for any units of the states."""
    return max(feedthrough_bound(system), feedthrough_bound(system.dual())) * (1 - _NORM_ERROR)


class _Search:
    def __init__(self, system: System, tol: float, budget: Budget) -> None:
        self.system, self.budget, self.bound = system, budget, 0.0
        large = system.nstates > _LARGE_PLANT
        self.tol, self.probes = max(tol, 1e-7), 20 if large else 60
        self.sides: list[_Side] = []
        # Discrete plants whose Riccati equation is singular.
        self.singular: list[System] = []
        self._judge_side = cache(_judge_side)  # the bisection begins with the level tried first

    def run(self) -> None:
        # The bound so far is often the optimum, and then one equation a side settles it.
        options = self._begin()
        if (
            options is not None
            and not self._judge(max(self.bound, _SMALLEST) * (1 + self.tol)).feasible
        ):
            self._choose_sides(options)
            self._bisect()

    def ruling(self, level: float) -> Ruling:
        if (options := self._begin(level)) is None or level <= _SMALLEST:
            return Ruling(self.bound > level or None, (0.0,))
        if self._judge(level).feasible:
            return Ruling(False if self.sides else None)
        self._choose_sides(options)
        verdict = self._judge(level)
        return Ruling(verdict.bound >= level or None, verdict.frequencies)

    def _begin(self, enough: float = math.inf) -> list[list[_Side]] | None:
        """Find the bounds that need no Riccati equation, and the relaxations of each side."""
        system = self.system
        self.bound = direct_bound(system)
        if not (system.nstates and system.H.size):
            return None
        plants = [system] if system.is_state_feedback else [system, system.dual()]
        for plant in plants:
            for frequency in (0.0, math.pi) if system.discrete else (0.0,):
                self.bound = max(self.bound, frequency_bound(plant, frequency, self.budget))
        if self.bound > enough:
            return None
        options = [sides for plant in plants if (sides := self._relaxations(plant))]
        self.sides = [sides[0] for sides in options]
        return options if self.bound <= enough else None

    def _choose_sides(self, options: list[list[_Side]]) -> None:
        """Find the least shift at which the Riccati equations are well posed."""
        self.sides = []
        for shift in _SHIFTS:
            found: list[_Side] = []
            for sides in options:
                moved = (replace(s, system=s.system.shifted(-shift)) if shift else s for s in sides)
                found += islice((side for side in moved if _is_well_posed(side, self.budget)), 1)
            if len(found) > len(self.sides):
                self.sides = found
            if len(found) == len(options):
                return

    def _relaxations(self, plant: System) -> list[_Side]:
        # In discrete time a singular D is no obstacle, and the relaxation would lose a delay.
        sides = []
        if plant.discrete and _is_left_invertible(plant):
            sides.append(_Side(plant, plant, np.eye(plant.nstates)))
        elif plant.discrete:
            self.singular.append(plant)
        regular = regular_part(plant, self.budget)
        if regular is None:
            return sides
        self.bound = max(self.bound, feedthrough_bound(regular[0]) * (1 - 1e-6) - _SMALLEST)
        # At a zero on the axis the bound jumps, and no Riccati equation can see that.
        frequencies = _undamped_frequencies(regular[0])
        if len(frequencies):
            self.bound = max(self.bound, _best_frequency(plant, frequencies, self.budget))
        return [*sides, _Side(plant, *regular)] if regular[0].nstates else sides

    def _bisect(self) -> None:
        low, high, leap = max(self.bound, _SMALLEST), math.inf, 2.0
        level, proved = low * (1 + self.tol), False
        for _ in range(self.probes):
            verdict = self._judge(level)
            self.bound = max(self.bound, verdict.bound)
            if verdict.bound:
                low, proved = verdict.bound, True
            elif verdict.feasible or proved:
                high = level
            else:  # tiny levels are ill-conditioned; higher ones may yet be ruled out
                low = level
            if high <= low * (1 + 1.01 * self.tol) or low > _LARGEST:
                return
            if verdict.bound > level:  # a frequency's bound is often the optimum itself
                level = low * (1 + self.tol)
            elif high < math.inf:
                level = math.sqrt(low * high)
            else:
                level, leap = low * leap, min(leap * leap, 1e3)

    def _judge(self, level: float) -> _Verdict:
        verdicts = []
        for side in self.sides:
            verdicts.append(self._judge_side(side, level, self.budget))
            if verdicts[-1].bound:
                return verdicts[-1]
        for plant in self.singular:
            own = (v.X for s, v in zip(self.sides, verdicts, strict=True) if s.plant is plant)
            if loses_early(plant, level, next(own, None), self.budget):
                return _Verdict(level)
        solutions = [verdict.X for verdict in verdicts if verdict.X is not None]
        if len(solutions) == 2:
            coupling = np.linalg.eigvals(solutions[0] @ solutions[1]).real.max()
            if coupling > level**2:
                return _Verdict(level)
        return _Verdict(0.0, all(verdict.feasible for verdict in verdicts))


def _is_left_invertible(system: System) -> bool:
    """Tell whether every control shows in z, judging at an arbitrary complex point."""
    n = system.nstates
    pencil = np.block([[system.A - (0.61 + 0.83j) * np.eye(n), system.B], [system.C, system.D]])
    sizes = np.linalg.svd(pencil, compute_uv=False)
    return len(sizes) == pencil.shape[1] and bool(sizes[-1] > 1e-6 * sizes[0])


def _undamped_frequencies(system: System) -> Array:
    """Return the frequencies of the modes on the axis that z does not see."""
    poles, vectors = np.linalg.eig(system.A)
    on_axis = np.abs(growth_rates(poles, system.discrete)) < 1e-12
    unseen = np.abs(system.C @ vectors).max(0, initial=0) < 1e-10
    poles = poles[on_axis & unseen & (poles.imag > 0)]
    return np.angle(poles) if system.discrete else poles.imag


def _is_well_posed(side: _Side, budget: Budget) -> bool:
    found = Game(side.system, math.inf).subspace(budget)
    return found is not None and found.error < 1e-6 and not len(nominate(found.roots)[0])


def _judge_side(side: _Side, level: float, budget: Budget) -> _Verdict:
    game = Game(side.system, level)
    found = game.subspace(budget, for_proof=True)
    if found is None:
        return _Verdict(0.0)
    crossings = nominate(found.roots)[0]
    if len(crossings):
        frequencies = 2 * np.arctan(crossings) if game.discrete else crossings
        bound = _best_frequency(side.system, frequencies, budget)
        return _Verdict(bound if bound >= level else 0.0, frequencies=tuple(frequencies))
    doubt = _CLEAR * found.error + 1e-11
    if not doubt < 0.1:
        return _Verdict(0.0)
    # UᵀV is bounded, and has the inertia of X.
    if np.linalg.eigvalsh(found.U.T.dot(found.V), "U")[0] < -doubt:
        return _Verdict(level)
    X = _solution_from_below(found, doubt)
    if game.discrete and _is_unbounded(game, X, acts_late=not side.plant.Dyd.any()):
        return _Verdict(level)
    return _Verdict(0.0, doubt < 1e-4, side.basis @ X @ side.basis.T)


def _solution_from_below(found: Subspace, doubt: float) -> Array:
    """Return a positive semidefinite matrix that X exceeds, even if the subspace is off a bit."""
    vectors, cosines, back = np.linalg.svd(found.U)
    # X = V U⁻¹ has eigenvalues tan θ. Damping the inverse keeps it finite near θ = π/2.
    X = found.V @ back.T / (cosines + doubt) @ vectors.T
    values, vectors = np.linalg.eigh((X + X.T) / 2)
    vectors = vectors / found.scale[:, None]
    return vectors * np.maximum(values - 2 * doubt, 0) @ vectors.T


def _is_unbounded(game: Game, X: Array, acts_late: bool) -> bool:
    """Tell whether one sample of d can win the discrete game. A late u cannot depend on it."""
    m, curvature = game.controls, game.curvature(X)
    by_d = curvature[m:, m:]
    if m and not acts_late:
        sizes = np.linalg.eigvalsh(curvature[:m, :m])
        if not sizes[0] > 1e-7 * sizes[-1]:
            return False
        by_d = by_d - curvature[m:, :m] @ np.linalg.solve(curvature[:m, :m], curvature[:m, m:])
    return bool(np.linalg.eigvalsh(by_d)[-1] > 1e-8 * (1 + np.abs(curvature[m:, m:]).max()))


def _best_frequency(system: System, frequencies: Array, budget: Budget) -> float:
    """Return the best bound among a few of the frequencies."""
    most = 3 if system.nstates > _LARGE_PLANT else 12
    chosen = frequencies[:: math.ceil(len(frequencies) / most)]
    return max(frequency_bound(system, w, budget) for w in chosen)
