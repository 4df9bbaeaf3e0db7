"""What a method must offer, be it one of the package's or a user's own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.certificate import certify, storage
from sparsehinf._numerics.system import Array
from sparsehinf._request.problem import Problem
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.requirement import Verdict

_MAX_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where a `Method` stands after a step.

    Attributes
    ----------
    K : ndarray
        The gain of u = +K y.
    P : ndarray, optional
        A matrix that satisfies the bounded real lemma, the paper's Lemma 1, at `level`.
    level : float
        The bound on γ that `P` proves. A result's γ and certificate come from `K` alone.
    state : object
        Whatever else the next step needs.
    """

    K: Array
    P: Array | None = None
    level: float = math.nan
    state: Any = None


class Run(NamedTuple):
    """What a run can tell its method. A ``brief`` one leads only to a further stage.

    ``fault`` takes a gain in the method's units, and returns the first verdict against it.
    """

    tol: float | None
    lower_bound: float
    brief: bool
    fault: Callable[[Array], Verdict | None]


class Method(ABC):
    """A way to improve a gain step by step. `Synthesizer.solve` takes an instance.

    A subclass writes `step`. It holds only settings, and carries what it learns in the
    `Iterate`, so that one instance can serve any number of runs.

    Every call gets the ``problem``, in the plant's own units: minimise
    ``gamma_weight·γ + penalty_weight·‖weights∘K‖₁``. These attributes are public:

    - ``system``, with ``A``, ``B``, ``G``, ``C``, ``D``, ``H``, ``Cy``, ``Dyd`` and ``discrete``.
    - ``gamma_weight``, ``penalty_weight``, and ``gamma_bound``, which is inf if there is none.
    - ``pattern``, ``limit``, ``weights`` and ``groups``, all shaped like K. K is zero outside
      the pattern and no larger than the limit. A group enters the penalty by its 2-norm.
    - ``decay``, the least decay rate of the poles; in discrete time, the rate per sample.
    - ``norm(K)``, the closed loop's γ, and ``objective(K, gamma)``.

    With a dynamic controller or a delay, ``system`` is the plant with their states added, and K
    is a static gain on it. For ``fixed_order`` that is [[Dk, Ck], [Bk, Ak]]. A request that these
    attributes cannot describe raises `ValueError` before any work: several plants, failures, a
    gain tolerance, tied or fixed gains, unequal limits, a tuned ``tau``, or a direct term from
    u to y.

    A long step should heed ``budget.seconds_left``, or call ``budget.check()``, which ends the
    run once its time is up.

    Every iterate is checked. A gain of the wrong shape, or outside the pattern or the limits,
    raises `ValueError`. One that is None, not finite, unstable, too slow or above the bound
    ends the run at the best gain so far, with the status "numerical_trouble".

    Attributes
    ----------
    tol : float
        The paper's ε, which the default `converged` uses.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> class Shrink(sh.Method):
    ...     def step(self, problem, iterate, budget):
    ...         K = 0.9 * iterate.K
    ...         return sh.Iterate(K) if problem.norm(K) < problem.gamma_bound else iterate
    >>> design = sh.BoundedGamma(sh.examples.mass_spring(2), 5, refine=False)
    >>> design.solve(method=Shrink()).history[1].phase
    'Shrink'
    """

    tol: float = 1e-3
    # Whether the problem is posed on the equilibrated plant, and not in the user's units.
    _equilibrated = False
    # Whether a run is quick enough to repeat: from other starts, under gain error, or on a model.
    _is_quick = False
    # Whether it finds a local optimum of any problem that it takes, rather than follow a rule.
    _is_general = False

    @cached_property
    def name(self) -> str:
        """The name in a result's settings and history. By default it is the class's."""
        return type(self).__name__

    def start(self, problem: Problem, K: Array, budget: Budget) -> Iterate:
        """Make the first iterate from a gain that meets every constraint strictly.

        By default it has a P for the bound on γ or, where γ is minimised, for a level just
        above the norm. P is None only if floating point allows none.
        """
        loop, gamma = problem.system.close(K), problem.norm(K, budget)
        P = storage(loop, level := first_level(problem, gamma), budget)
        return Iterate(K, *(certify(loop, gamma, budget) if P is None else (P, level)))

    @abstractmethod
    def step(self, problem: Problem, iterate: Iterate, budget: Budget) -> Iterate:
        """Return the next iterate."""

    def converged(self, problem: Problem, previous: Iterate, iterate: Iterate) -> bool:
        """Tell whether to stop: by default, once K and any P both move by less than `tol`."""
        changes = [iterate.K - previous.K]
        if iterate.P is not None and previous.P is not None:
            changes.append(iterate.P - previous.P)
        return all(np.linalg.norm(change) < self.tol for change in changes)

    def _refuse(self, request: Request, problem: Problem) -> None:
        """Raise ValueError for what the method does not cover or cannot hold."""
        return

    def _for_run(self, run: Run) -> "Method":
        return self

    def _own_start(self, problem: Problem, budget: Budget) -> Iterate | None:
        """Return a first iterate, if the method prescribes one."""
        return None


def judge(problem: Problem, K: Array, budget: Budget, tol: float = 1e-10) -> tuple[float, float]:
    """Return γ, and the objective or, if K is beyond a limit, inf."""
    gamma = problem.norm(K, budget, tol)
    feasible = gamma < math.inf and gamma <= problem.lead.limit and problem.within_limits(K)
    return gamma, problem.objective(K, gamma) if feasible else math.inf


def first_level(problem: Problem, gamma: float) -> float:
    """Return the level that a first P is to prove: the bound, or just above γ."""
    return gamma * 1.01 if problem.gamma_is_free else problem.lead.limit


def steps(method: Method, problem: Problem, iterate: Iterate, budget: Budget) -> Iterator[Iterate]:
    """The loop of the paper's Algorithms 1 to 3, which every method runs in."""
    while True:
        previous, iterate = iterate, method.step(problem, iterate, budget)
        yield iterate
        if method.converged(problem, previous, iterate):
            return


def iterates(method: Method, problem: Problem, K: Array, budget: Budget) -> Iterator[Iterate]:
    """Yield the start and a bounded number of steps, for the inner runs that nobody watches."""
    yield (first := method.start(problem, K, budget))
    yield from islice(steps(method, problem, first, budget), _MAX_STEPS)
