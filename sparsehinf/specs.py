"""What a controller must do, in an engineer's terms, for ``subject_to=`` or ``objective=``.

``inputs`` are disturbances and ``outputs`` are performance outputs: a name, an index or a list of
them, and by default all. The name "r" selects all of r[0], r[1] and so on. ``on`` lists the indices
of the plants that a specification applies to, by default all.
"""

from collections.abc import Sequence
from typing import Any

import control
from numpy.typing import ArrayLike

from sparsehinf._request.requirements.disk_margin import MarginSpec
from sparsehinf._request.requirements.gain_limit import GainSpec, TrackingSpec
from sparsehinf._request.requirements.h2_limit import H2Spec
from sparsehinf._request.requirements.pole_region import PoleSpec
from sparsehinf._request.requirements.specification import Spec
from sparsehinf._request.requirements.time_response import ImpulseSpec, StepSpec

__all__ = ["gain", "h2", "impulse", "margins", "poles", "step", "tracking"]

_Signals = str | int | Sequence[str | int] | None
_Plants = int | Sequence[int] | None


def gain(
    inputs: _Signals = None,
    outputs: _Signals = None,
    *,
    at_most: float | control.LTI | None = None,
    band: tuple[float, float] | None = None,
    on: _Plants = None,
) -> Spec:
    """The largest singular value of the response, at every frequency.

    Parameters
    ----------
    at_most : float or control.LTI, optional
        A number, or a system with one input and one output whose magnitude is the limit at each
        frequency. The system may be improper or unstable, and continuous for a discrete plant.
    band : (float, float), optional
        Only the frequencies between these count, in rad/s. The second may be inf.

    Examples
    --------
    >>> import control, sparsehinf as sh
    >>> sh.specs.gain("d", "y", at_most=control.tf([1, 0], [1, 2]), band=(0, 10))
    gain('d', 'y', at_most=tf([1.0, 0.0], [1.0, 2.0]), band=[0.0, 10.0])
    """
    return _made(GainSpec, locals())


def h2(
    inputs: _Signals = None,
    outputs: _Signals = None,
    *,
    at_most: float | None = None,
    on: _Plants = None,
) -> Spec:
    """The H2 norm, not squared: the root mean square of the outputs under unit white noise.

    In continuous time any direct term from the inputs to the outputs makes it infinite. A design
    holds at zero the direct gains that would make one.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.Plant.from_lq(A=0, B=1, Q=1, R=1)
    >>> round(sh.Structured(plant, objective=sh.specs.h2()).solve().objective, 3)
    1.0
    """
    return _made(H2Spec, locals())


def poles(
    *,
    decay: float | None = None,
    damping: float | None = None,
    max_frequency: float | None = None,
    of: str = "loop",
    on: _Plants = None,
) -> Spec:
    """A region for the poles. A discrete pole z counts as s = log(z)/dt.

    Parameters
    ----------
    decay : float, optional
        Each pole's real part is at most ``-decay``.
    damping : float, optional
        Each pole's damping ratio is at least this, such as 0.1.
    max_frequency : float, optional
        Each pole's modulus is at most this, in rad/s.
    of : {"loop", "feedback", "controller"}
        All poles of the closed loop; those without the states that lie on no path from u to y,
        such as a weight's; or those of the controller. ``poles(of="controller")`` alone asks for a
        controller with no unstable pole.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.specs.poles(damping=0.1, decay=0.5)
    poles(decay=0.5, damping=0.1)
    """
    return _made(PoleSpec, locals())


def margins(
    *,
    gain_db: float | None = None,
    phase_deg: float | None = None,
    at: str = "controls",
    on: _Plants = None,
) -> Spec:
    """Margins of all loops at once, in gain and in phase together.

    The balanced disk margin is at least max(2(g − 1)/(g + 1), 2 tan(φ/2)), so the classical
    margins are at least those asked for. It is exact for up to three loops, and safe beyond.
    As an objective without a limit, the margin is maximised.

    Parameters
    ----------
    gain_db : float, optional
        Each loop's gain may rise or fall by this many decibels.
    phase_deg : float, optional
        Each loop's phase may shift by this many degrees, below 90.
    at : {"controls", "measurements", "both"}
        Where the loops vary. "both" lets them vary at both ends at once, so for a single loop it
        asks for about twice the margin.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.Plant.from_matrices(A=1, B=1, G=1, C=1)
    >>> round(sh.evaluate(plant, -3, subject_to=sh.specs.margins(phase_deg=45)).specs[0].value, 6)
    1.0
    """
    return _made(MarginSpec, locals())


def tracking(
    inputs: _Signals = None,
    outputs: _Signals = None,
    *,
    response_time: float,
    steady_error: float = 0.001,
    peak_error: float = 2.0,
    on: _Plants = None,
) -> Spec:
    """The outputs follow the inputs: a `gain` limit on the error, relative to the reference.

    With ω = 2/``response_time``, the limit is (s + ω·``steady_error``)/(s/``peak_error`` + ω).
    In discrete time it is Tustin's image of that. If the outputs equal the inputs while u is zero,
    as ``e`` of `Plant.from_loop` does, they are taken for the error itself.

    Parameters
    ----------
    response_time : float
        Seconds.
    steady_error : float
        The most error under a constant reference, as a share of it. 0 needs an integrator.
    peak_error : float
        The most error at any frequency.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.specs.tracking("r", "y", response_time=5, steady_error=0.01)
    tracking('r', 'y', response_time=5.0, steady_error=0.01)
    """
    return _made(TrackingSpec, locals())


def step(
    inputs: _Signals = None,
    outputs: _Signals = None,
    *,
    final: ArrayLike = 1.0,
    overshoot: float | None = None,
    settling_time: float | None = None,
    tolerance: float = 0.02,
    peak: float | None = None,
    on: _Plants = None,
) -> Spec:
    """The response to a unit step in each input alone, over all time.

    As an objective without a limit, the peak is minimised.

    Parameters
    ----------
    final : float or array_like
        The value that the output is to reach; 0 for a disturbance. With as many outputs as inputs,
        a number is for each input's own output, and the others are to return to 0. An array has a
        row for each output and a column for each input.
    overshoot : float, optional
        The most by which the output passes `final`, as a share of it, such as 0.05. Anything below
        1e-9 counts as none.
    settling_time : float, optional
        After these seconds, the output stays within `tolerance` of `final`.
    tolerance : float
        A share of `final`, or of the largest for that input; in the output's units if all are 0.
    peak : float, optional
        A limit on the output's size.

    Examples
    --------
    >>> import control, sparsehinf as sh
    >>> loop = sh.Plant.from_loop(control.tf(1, [1, 1, 0]))
    >>> result = sh.evaluate(loop, 1, subject_to=sh.specs.step("r", "y", overshoot=0.2))
    >>> round(result.specs[0].value, 4)
    0.163
    """
    return _made(StepSpec, locals())


def impulse(
    inputs: _Signals = None,
    outputs: _Signals = None,
    *,
    peak: float | None = None,
    settling_time: float | None = None,
    tolerance: float | None = None,
    on: _Plants = None,
) -> Spec:
    """The response to an impulse of area 1 in each input alone, over all time.

    In discrete time the impulse lasts one period, as in python-control. As an objective without a
    limit, the peak is minimised.

    Parameters
    ----------
    peak : float, optional
        A limit on each output's size.
    settling_time, tolerance : float, optional
        After these seconds, each output stays within `tolerance` of zero, in its own units.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.specs.impulse("d", "y", settling_time=15, tolerance=0.1)
    impulse('d', 'y', settling_time=15.0, tolerance=0.1)
    """
    return _made(ImpulseSpec, locals())


def _made(kind: type[Spec], arguments: dict[str, Any]) -> Spec:
    return kind(**arguments)
