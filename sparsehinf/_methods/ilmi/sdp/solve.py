"""The choice between the built-in solver and cvxpy's."""

from sparsehinf._methods.ilmi.sdp import interior_point
from sparsehinf._methods.ilmi.sdp.program import Program, Solution
from sparsehinf._numerics.budget import UNLIMITED, Budget


def solve(
    program: Program,
    solver: str | None = None,
    budget: Budget = UNLIMITED,
    *,
    accuracy: float = 1e-8,
    scale: float = 1.0,
    reach: float = 1.0,
) -> Solution:
    """Solve a program whose cost is of about the size ``scale``, to a relative ``accuracy``.

    ``reach`` tells the built-in solver how far from zero to expect the solution: 0.01 suits
    a step from a feasible point, and 1 or more a program about which nothing is known.
    """
    if solver is None:
        return interior_point.solve(program, accuracy, scale, reach, budget)
    from sparsehinf._methods.ilmi.sdp import cvxpy_solver  # cvxpy is slow to import

    return cvxpy_solver.solve(program, solver, accuracy, scale, budget)


def solver_memory(unknowns: int, orders: list[int], solver: str | None) -> int:
    """Estimate the bytes that a program with inequalities of these orders needs."""
    if solver is None:
        return 8 * (unknowns**2 + 64 * unknowns * max(orders) + 30 * sum(k * k for k in orders))
    entries = [k * (k + 1) // 2 for k in orders]
    data = 60 * unknowns * sum(entries)
    if solver == "CLARABEL":  # it factorises a dense block with a row for each entry of a slack
        return data + 24 * sum(k * k for k in entries)
    return data + 16 * unknowns**2
