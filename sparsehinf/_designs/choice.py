"""Which method runs, and whether the problem fits it."""

from dataclasses import replace

from sparsehinf._designs.options import Options
from sparsehinf._designs.task import Task
from sparsehinf._methods.direct.direct import Direct, brief_stages
from sparsehinf._methods.ilmi.classic import Classic
from sparsehinf._methods.ilmi.ilmi import Ilmi, memory_needed
from sparsehinf._numerics.system import Array
from sparsehinf._problem.problem import Method, Point

MEMORY_LIMIT = 4e9
MAX_STATES = 2000
# Matrices of order n that one evaluation of the direct method holds.
_DIRECT_MATRICES = 150
# Refinement reweights the ℓ1 solution at once. It keeps at most that solution's γ.
_ROUGH, _FOR_ITS_GAMMA = 0.1, 3e-3


def method_name(options: Options) -> str:
    """Resolve "auto": the direct method measures best at every size, but uses no solver."""
    if options.method != "auto":
        return options.method
    return "ilmi" if options.solver else "direct"


def check_size(task: Task, options: Options, caller: str = "") -> None:
    """Refuse a problem that the method cannot hold, before any work is done."""
    name, n = method_name(options), task.plant.nstates
    if n > MAX_STATES:
        raise ValueError(
            f'The plant has {n} states, and the limit is {MAX_STATES}: even method="direct" '
            f"would need about {_DIRECT_MATRICES * 8 * n**2 / 1e9:.3g} GB of memory and days of "
            "time. Reduce the model first."
        )
    if name != "direct":
        needed = memory_needed(task.asked, options.solver, name == "classic")
        if needed > MEMORY_LIMIT:
            caller = caller or f'method="{name}"'
            raise ValueError(
                f"With {n} states, {caller} would need about {needed / 1e9:.3g} GB of memory, and "
                f'the limit is {MEMORY_LIMIT / 1e9:g} GB. Solve with method="direct" instead.'
            )


def make_method(task: Task, options: Options, floor: float, refining: bool) -> Method:
    """Return the method, working in scaled units. ``floor`` is the scaled lower bound."""
    problem, name, tol = task.problem, method_name(options), options.tol
    if name == "classic":
        return Printed(task, options)
    if name == "ilmi":
        return Ilmi(problem, options.solver, tol)
    if refining and tol is None:
        tol = _FOR_ITS_GAMMA if problem.gamma_weight else _ROUGH
    return Direct(
        problem, tol, floor=floor, stage_budget=brief_stages(problem) if refining else None
    )


class Printed:
    """`Classic`, whose proximal terms and stopping rule hold in the user's units."""

    def __init__(self, task: Task, options: Options) -> None:
        bound = task.problem.gamma_bound * task.scaling.gamma
        problem = replace(task.asked, gamma_bound=bound)
        self._classic, self._task = Classic(problem, options.solver, options.tol), task

    def printed_start(self) -> Point | None:
        point = self._classic.printed_start()
        return self._scaled(point) if point and self._task.is_stable(point.K) else None

    def start(self, K: Array) -> Point:
        return self._scaled(self._classic.start(self._task.to_user(K)))

    def step(self, point: Point) -> Point:
        self._previous = self._point
        return self._scaled(self._classic.step(self._point))

    def converged(self, previous: Point, point: Point) -> bool:
        return self._classic.converged(self._previous, self._point)

    def _scaled(self, point: Point) -> Point:
        self._point, scaling = point, self._task.scaling
        P = None if point.P is None else point.P / scaling.P_to_user(point.P * 0 + 1)
        return Point(self._task.to_scaled(point.K), point.phase, P, point.level / scaling.gamma)
