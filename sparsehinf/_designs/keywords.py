"""The keywords that several public functions share.

`Synthesizer` and `Options` hold their defaults, and `Synthesizer` documents them. The types
here let a type checker follow them through ``**keywords``.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar, cast, get_args

from numpy.typing import ArrayLike

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._methods.method import Method
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._solve.record import Record

F = TypeVar("F", bound=Callable[..., Any])


class LimitKeywords(TypedDict, total=False):
    max_gain: ArrayLike | None
    decay_rate: float


class CaseKeywords(TypedDict, total=False):
    gain_tolerance: float | None
    failures: str | ArrayLike | None
    delay: ArrayLike
    groups: str | ArrayLike | None
    subject_to: Spec | Sequence[Spec] | None


class StructureKeywords(LimitKeywords, CaseKeywords, total=False):
    controller: ControllerForm | None


class DesignKeywords(StructureKeywords, total=False):
    weights: ArrayLike | None
    pattern: ArrayLike | None
    refine: bool


class RunKeywords(TypedDict, total=False):
    method: str | Method
    solver: str | None
    tol: float | None
    max_iter: int
    time_limit: float | None
    restarts: int | None
    seed: int
    n_jobs: int
    progress: bool | None


class SolveKeywords(RunKeywords, total=False):
    callback: Callable[[Record], Any] | None
    exact: bool


class SweepKeywords(DesignKeywords, RunKeywords):
    pass


def spelt_out(*sources: type) -> Callable[[F], F]:
    """Make a function's ``**keywords: Unpack[...]`` act and show as real keywords.

    Its signature gets their defaults from the ``sources``, and any other keyword is refused.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        names = get_args(rest.annotation)[0].__annotations__
        offered = [p for source in sources for p in inspect.signature(source).parameters.values()]
        signature = signature.replace(parameters=own + [p for p in offered if p.name in names])

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in signature.parameters:
                    raise TypeError(
                        f"{function.__qualname__}() got an unexpected keyword argument {name!r}. "
                        f"It takes {', '.join(p for p in signature.parameters if p != 'self')}."
                    )
            return function(*arguments, **keywords)

        vars(checked)["__signature__"] = signature
        return cast(F, checked)

    return decorate


def picked(keywords: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Return the keywords that belong to one of the types above."""
    return {name: value for name, value in keywords.items() if name in kind.__annotations__}
