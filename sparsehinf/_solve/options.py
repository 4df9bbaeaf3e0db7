"""How a design is run: the arguments of `solve`, checked once."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sparsehinf._methods.checked import Checked
from sparsehinf._methods.direct.direct import Direct
from sparsehinf._methods.ilmi.classic import Classic
from sparsehinf._methods.ilmi.ilmi import Ilmi
from sparsehinf._methods.method import Method
from sparsehinf._plants.inputs import as_count, as_number
from sparsehinf._solve.record import Record

_BY_NAME: dict[str, Callable[..., Method]] = {"direct": Direct, "ilmi": Ilmi, "classic": Classic}
METHODS = ("auto", *_BY_NAME)


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str | Method = "auto"
    solver: str | None = None
    tol: float | None = None
    max_iter: int = 1000
    time_limit: float | None = None
    restarts: int | None = None
    seed: int = 0
    n_jobs: int = 1
    callback: Callable[[Record], Any] | None = None
    progress: bool | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        self._check_method()
        if self.callback is not None and not callable(self.callback):
            raise TypeError("callback must be a function of one history record, or None.")
        if self.progress not in (None, True, False):
            raise TypeError("progress must be True, False, or None for a bar on long runs only.")
        if self.exact not in (True, False):
            raise TypeError(f"exact must be True or False, not {self.exact!r}.")
        if self.solver is not None:
            from sparsehinf._methods.ilmi.sdp import cvxpy_solver  # cvxpy is slow to import

            vars(self)["solver"] = cvxpy_solver.check_solver(self.solver)
        unlimited = self.time_limit is None or self.time_limit == math.inf
        vars(self).update(
            tol=None if self.tol is None else as_number(self.tol, "tol", positive=True),
            max_iter=as_count(self.max_iter, "max_iter"),
            time_limit=None if unlimited else as_number(self.time_limit, "time_limit"),
            restarts=None if self.restarts is None else as_count(self.restarts, "restarts"),
            seed=as_count(self.seed, "seed"),
            n_jobs=_as_jobs(self.n_jobs),
        )

    def _check_method(self) -> None:
        method = self.method
        if isinstance(method, Method):
            if not (isinstance(method.name, str) and method.name):
                raise TypeError(f"A Method's name must be some text, not {method.name!r}.")
            if self.solver is not None or self.tol is not None:
                raise ValueError(
                    f"The method {method.name} holds its own settings, so solver and tol would "
                    "not reach it. Drop them, and set the method's attributes, such as .tol."
                )
        elif isinstance(method, type) and issubclass(method, Method):
            raise TypeError(f"method must be an instance, not a class. Pass {method.__name__}().")
        elif not isinstance(method, str) or method not in METHODS:
            raise ValueError(
                f"Unknown method {method!r}. Choose one of {METHODS}, or pass an instance of a "
                "subclass of sparsehinf.Method."
            )
        elif self.solver is not None and method == "direct":
            raise ValueError(
                'method="direct" solves no SDP, so it takes no solver. Drop solver, or use '
                'method="ilmi".'
            )

    @property
    def algorithm(self) -> Method:
        """The method itself. "auto" is "direct", which measures best but uses no solver."""
        if isinstance(self.method, Method):
            return Checked(self.method)
        name = self.method if self.method != "auto" else "ilmi" if self.solver else "direct"
        given = {"solver": self.solver, "tol": self.tol}
        return _BY_NAME[name](**{key: value for key, value in given.items() if value})

    @property
    def seconds(self) -> float:
        return math.inf if self.time_limit is None else self.time_limit

    def settings(self) -> dict[str, Any]:
        """Return the options that bear on the result."""
        names = ("solver", "tol", "max_iter", "time_limit", "restarts", "seed")
        method = self.method if isinstance(self.method, str) else self.method.name
        exact = {"exact": True} if self.exact else {}
        return {"method": method} | {name: getattr(self, name) for name in names} | exact


def _as_jobs(n_jobs: Any) -> int:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral):
        raise TypeError(f"n_jobs must be an integer, such as 1 or -1, not {n_jobs!r}.")
    if n_jobs == 0:
        raise ValueError("n_jobs=0 would run nothing. Use 1 for this process, or -1 for all cores.")
    return int(n_jobs)
