"""The same programs through cvxpy: a second opinion, and the way to MOSEK."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csc_array

from sparsehinf._errors import NumericalTrouble
from sparsehinf._methods.ilmi.sdp.program import (
    Operand,
    Outcome,
    PenaltyCost,
    Program,
    Solution,
    Spread,
    Variable,
)
from sparsehinf._notices import muted
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.system import Array

_BUILT_IN = "leave solver=None for the built-in solver"


def check_solver(name: str) -> str:
    """Return cvxpy's name for a solver that can solve an SDP here, or raise ValueError."""
    if not isinstance(name, str):
        raise TypeError(f"solver must be None or a name such as 'CLARABEL', not {name!r}.")
    solver = name.strip().upper()
    if solver not in cp.settings.SOLVERS:
        raise ValueError(
            f"Unknown solver {name!r}. Use 'CLARABEL', 'SCS' or 'MOSEK', or {_BUILT_IN}."
        )
    X = cp.Variable((3, 3), symmetric=True)
    trial = cp.Problem(cp.Minimize(cp.trace(X)), [X >> np.eye(3)])
    try:
        with muted():
            trial.solve(solver=solver)
    except Exception as error:  # each solver has exception classes of its own
        raise ValueError(_diagnosis(solver, error)) from None
    return solver


def _diagnosis(solver: str, error: Exception) -> str:
    text = str(error).strip()
    if "not installed" in text:
        how = "pip install 'sparsehinf[mosek]'" if solver == "MOSEK" else "see cvxpy's guide"
        return f"The solver {solver} is not installed. Install it ({how}), or {_BUILT_IN}."
    if "licen" in text.lower():
        return f"{solver} has no valid licence. Install one, or {_BUILT_IN}. It reported: {text}"
    return (
        f"The solver {solver} cannot solve semidefinite programs here. Use 'CLARABEL' or 'SCS', "
        f"or {_BUILT_IN}. cvxpy reported: {text}"
    )


def solve(program: Program, solver: str, accuracy: float, scale: float, budget: Budget) -> Solution:
    """Solve with the named solver. Its points are feasible only to its own tolerance."""
    budget.check()
    level = cp.Variable() if program.has_level else cp.Constant(0.0)
    matrices: dict[Operand, Any] = {}
    cost = program.level_cost * level
    limits: list[Any] = []
    for variable in program.variables:
        matrices[variable], own_cost, own_limits = _declare(variable)
        cost, limits = cost + own_cost, limits + own_limits
        matrices |= {V: _spread(V, matrices[variable]) for V in program.spreads(variable)}
    if program.has_level and math.isfinite(program.level_limit):
        limits.append(level <= program.level_limit)
    inequalities = [each.value(matrices, level) << 0 for each in program.inequalities]
    problem = cp.Problem(cp.Minimize(cost / scale), inequalities + limits)
    outcome = _run(problem, solver, accuracy, budget)
    if outcome not in (Outcome.OPTIMAL, Outcome.INACCURATE):
        return Solution(outcome)
    values = {variable: np.array(V.value, float) for variable, V in matrices.items()}
    multipliers = [scale * np.atleast_2d(each.dual_value) for each in inequalities]
    if not all(np.isfinite(M).all() for M in (*values.values(), *multipliers)):
        return Solution(Outcome.FAILED)
    return Solution(outcome, values, float(np.asarray(level.value)), multipliers)


def _declare(variable: Variable) -> tuple[Any, Any, list[Any]]:
    """Return the variable as a cvxpy expression, with its cost and its limits."""
    mask = variable.mask
    if variable.symmetric:
        V = cp.Variable(mask.shape, symmetric=True)
        entries = cp.reshape(V, mask.size, order="C")  # cvxpy < 1.9.3 miscompiles sum_squares(V)
        return V, variable.proximal * cp.sum_squares(entries) if variable.proximal else 0.0, []
    free = np.flatnonzero(mask)
    if not len(free):
        return cp.Constant(np.zeros(mask.shape)), 0.0, []
    x = cp.Variable(len(free))
    spread = csc_array((np.ones(len(free)), (free, np.arange(len(free)))), (mask.size, len(free)))
    cost = variable.proximal * cp.sum_squares(x) if variable.proximal else 0.0
    if variable.penalty is not None:
        cost += _penalty(variable.penalty, spread @ x, mask)
    limits = []
    for sign, limit in ((-1, variable.lower), (1, variable.upper)):
        bound = np.broadcast_to(limit, mask.shape)[mask]
        finite = np.flatnonzero(np.isfinite(bound))
        if len(finite):
            limits.append(sign * x[finite] <= sign * bound[finite])
    return cp.reshape(spread @ x, mask.shape, order="C"), cost, limits


def _spread(V: Spread, v: Any) -> Any:
    shape = math.prod(V.shape), len(V.variable.mask)
    return cp.reshape(csc_array((V.factors, (V.entries, V.owners)), shape) @ v, V.shape, order="C")


def _penalty(penalty: PenaltyCost, entries: Any, mask: Array) -> Any:
    weights, offset, groups = (M.ravel() for M in penalty)
    weighted = cp.multiply(weights, offset + entries)
    counted = (weights > 0) & (mask.ravel() | (offset != 0))
    alone = counted & (np.bincount(groups, counted)[groups] == 1)
    total = cp.norm1(weighted[np.flatnonzero(alone)]) if alone.any() else 0.0
    for group in np.unique(groups[counted & ~alone]):
        total += cp.norm2(weighted[np.flatnonzero(counted & (groups == group))])
    return total


def _run(problem: Any, solver: str, accuracy: float, budget: Budget) -> Outcome:
    try:
        with muted(), np.errstate(all="ignore"):
            # Compiling first lets the solver's limit count only the time that is then left.
            problem.get_problem_data(solver)
            budget.check()
            problem.solve(solver=solver, **_options(solver, accuracy, budget.seconds_left))
        status = problem.status
    except (cp.SolverError, ValueError, ArithmeticError):
        status = cp.SOLVER_ERROR
    except (OutOfTime, MemoryError):
        raise
    except Exception as error:  # each solver has exception classes of its own
        raise NumericalTrouble(f"{solver} raised {type(error).__name__}: {error}") from error
    except BaseException as error:
        # Clarabel reports a failed eigenvalue problem as a Rust panic, which is no Exception.
        if type(error).__name__ != "PanicException":
            raise
        status = cp.SOLVER_ERROR
    if status != cp.OPTIMAL:
        budget.check()
    outcomes = {
        cp.OPTIMAL: Outcome.OPTIMAL,
        cp.OPTIMAL_INACCURATE: Outcome.INACCURATE,
        cp.INFEASIBLE: Outcome.INFEASIBLE,
    }
    return outcomes.get(status, Outcome.FAILED)


def _options(solver: str, accuracy: float, seconds: float) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if solver == "SCS":
        options = dict.fromkeys(("eps_abs", "eps_rel"), min(max(accuracy / 10, 1e-8), 1e-5))
        options["max_iters"] = 20_000
    if math.isfinite(seconds):
        seconds = max(seconds, 1e-3)
        time_limits: dict[str, dict[str, Any]] = {
            "CLARABEL": {"time_limit": seconds},
            "SCS": {"time_limit_secs": seconds},
            "MOSEK": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
        }
        options |= time_limits.get(solver, {})
    return options
