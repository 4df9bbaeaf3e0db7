"""Why a run ended, and what to do about it."""

from enum import StrEnum, auto


class Status(StrEnum):
    """Why a run ended. A status is also a string: its name in lower case.

    Every status but `UNSTABLE` comes with a verified, stabilising gain.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.Status.MAX_ITER == "max_iter"
    True
    """

    CONVERGED = auto()
    MAX_ITER = auto()
    TIME_LIMIT = auto()
    INTERRUPTED = auto()
    STOPPED = auto()
    NUMERICAL_TROUBLE = auto()
    GAIN_UNBOUNDED = auto()
    EVALUATED = auto()
    UNSTABLE = auto()
    WORK_LIMIT = auto()

    @property
    def advice(self) -> str:
        """What the status means, and what to try next."""
        return _ADVICE[self]


_RESUME = "go on from here with a design's solve(initial=result.K)."
_ADVICE = {
    Status.CONVERGED: "The search found no further improvement nearby.",
    Status.MAX_ITER: f"The iteration limit was reached. Raise max_iter, or {_RESUME}",
    Status.TIME_LIMIT: f"The time limit was reached. Raise time_limit, or {_RESUME}",
    Status.INTERRUPTED: f"The run was interrupted; {_RESUME}",
    Status.STOPPED: f"The callback asked to stop; {_RESUME}",
    Status.NUMERICAL_TROUBLE: (
        "A step could not be computed, so this is the best gain found before it. "
        "Try another method, or set max_gain or decay_rate."
    ),
    Status.GAIN_UNBOUNDED: (
        "Gamma keeps falling only as the gain grows, so the run stopped where more gain lowered "
        "it very little. Set max_gain to choose the limit yourself."
    ),
    Status.WORK_LIMIT: (
        "The search for links stopped when further work no longer paid on a plant of this size, "
        "so a sparser gain may exist. Set restarts to search for longer."
    ),
    Status.EVALUATED: "The gain was measured as given, not optimised.",
    Status.UNSTABLE: (
        "The gain does not stabilise the plant under u = +K y. "
        "If it comes from control.lqr, which uses u = -K x, negate it."
    ),
}
