"""Which method runs, and whether the problem fits it."""

from sparsehinf._designs.checked import Checked, refuse_undescribed
from sparsehinf._designs.options import Options
from sparsehinf._designs.task import Task
from sparsehinf._methods.direct.direct import DEFAULT_TOL, Direct, brief_stages
from sparsehinf._methods.ilmi.classic import Classic, refuse_uncovered
from sparsehinf._methods.ilmi.ilmi import Ilmi, memory_needed
from sparsehinf._methods.method import Method

MEMORY_LIMIT = 4e9
# Refinement leaves the ℓ1 solution at once. It keeps at most that solution's γ.
_FOR_ITS_GAMMA = 3e-3


def check_size(task: Task, options: Options, caller: str = "") -> None:
    """Refuse a problem that the method does not cover or cannot hold, before any work is done."""
    name, n = options.resolved_method, max(system.nstates for system in task.asked.systems)
    if isinstance(name, Method):
        refuse_undescribed(name, task)
    elif name == "classic" and not caller:
        refuse_uncovered(task.asked, task.settings)
    if name in ("ilmi", "classic"):
        needed = memory_needed(task.asked, options.solver, name == "classic")
        if needed > MEMORY_LIMIT:
            remedy = "Use Structured" if caller else "Solve"
            caller = caller or f'method="{name}"'
            several = " and a P for each case" * (
                len(task.asked.cases) > 1 or bool(task.asked.error)
            )
            raise ValueError(
                f"With {n} states{several}, {caller} would need about {needed / 1e9:.3g} GB of "
                f"memory, and the limit is {MEMORY_LIMIT / 1e9:g} GB. {remedy} with "
                'method="direct" instead.'
            )


def chosen_method(task: Task, options: Options, floor: float, brief: bool) -> Method:
    """Return the method that the options ask for. ``floor`` is the scaled lower bound."""
    method, tol = options.resolved_method, options.tol
    if isinstance(method, Method):
        return Checked(method, task)
    if method == "classic":
        return Classic(options.solver, tol or Classic.tol)
    if method == "ilmi":
        return Ilmi(options.solver, tol or Ilmi.tol)
    if not brief:
        return Direct(tol or DEFAULT_TOL, floor)
    return Direct(tol or _FOR_ITS_GAMMA, floor, brief_stages(task.asked), first_gap=0.06)
