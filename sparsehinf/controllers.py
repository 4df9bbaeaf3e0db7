"""The blocks that a controller is made of. Pass one, or a formula of them, as ``controller=``.

Blocks combine by ``*``, ``+`` and ``-``, with each other, with numbers and matrices, and with
python-control systems. In ``a * b``, b acts first. A block without a size takes it from its
neighbours and the plant, and one with a single loop acts on each signal.

Patterns, weights and groups stay shaped like a static K for all of them: a *link* is a
measurement that reaches a control.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from sparsehinf._controllers.filters import LeadLag, Lowpass, Notch, Tf
from sparsehinf._controllers.fixed_order import fixed_order_form
from sparsehinf._controllers.form import ControllerForm
from sparsehinf._controllers.gains import BlockMatrix, Gain, Parameter
from sparsehinf._controllers.pid import PidForm, PiForm

__all__ = [
    "block",
    "fixed_order",
    "gain",
    "lead_lag",
    "lowpass",
    "notch",
    "parameter",
    "pi",
    "pid",
    "tf",
]

_Coefficient = float | ControllerForm | None
_Term = ArrayLike | ControllerForm | None
_Limits = ArrayLike | Mapping[str, ArrayLike] | None


def gain(
    *,
    tied: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> ControllerForm:
    """A static gain u = +K y, which is the default.

    Parameters
    ----------
    tied : array_like of int, optional
        Shaped like K. Gains that share a number are equal, a negative number means the negated
        value, and 0 means untied. A gain outside the pattern stays zero, tied or not.
    fixed : array_like, optional
        Values shaped like K, with NaN where the gain is tuned.
    lower, upper : float or array_like, optional
        Limits on each gain in the pattern. They may be infinite.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> same = sh.controllers.gain(tied=[[1, 0, 2, 0], [0, 1, 0, 2]], lower=-1)
    >>> plant, local = sh.examples.mass_spring(2), sh.examples.mass_spring_pattern(2)
    >>> print(sh.Structured(plant, local, controller=same).solve().K.round(1))
    [[-0.4  0.  -1.   0. ]
     [ 0.  -0.4  0.  -1. ]]
    """
    return Gain(tied, fixed, lower, upper)  # type: ignore[arg-type]


def pi(
    *,
    Kp: _Term = None,
    Ki: _Term = None,
    tied: ArrayLike | None = None,
    lower: _Limits = None,
    upper: _Limits = None,
) -> ControllerForm:
    """Each link is Kp + Ki/s. In discrete time, s stands for (z − 1)/dt.

    The arguments are as for `pid`.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.Plant.from_matrices(A=-1, B=1, G=1, C=1)
    >>> list(sh.Structured(plant, controller=sh.controllers.pi(), max_gain=2).solve().parameters)
    ['Kp', 'Ki']
    """
    return PiForm(tied, None, Kp, Ki, None, lower, upper)  # type: ignore[arg-type]


def pid(
    *,
    Kp: _Term = None,
    Ki: _Term = None,
    Kd: _Term = None,
    tau: _Coefficient = None,
    tied: ArrayLike | None = None,
    lower: _Limits = None,
    upper: _Limits = None,
) -> ControllerForm:
    """Each link is Kp + Ki/s + Kd s/(tau s + 1). In discrete time, s stands for (z − 1)/dt.

    Parameters
    ----------
    Kp, Ki, Kd : float, array_like or parameter, optional
        By default each link's is tuned. A number fixes them all, and an array those that are not
        NaN. A `parameter` is one value for all links.
    tau : float or parameter, optional
        The time constant that all links share. By default it is tuned.
    tied : array_like of int, optional
        As for `gain`, for each term.
    lower, upper : float, array_like or dict, optional
        Limits on each link's gains, as for `gain`. A dict limits the terms that it names.
        ``max_gain`` limits every term too.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.controllers.pid(tau=0.1, Ki=0, upper={"Kd": 2})
    controllers.pid(tau=0.1, Ki=0.0, upper={'Kd': 2.0})
    """
    return PidForm(tied, tau, Kp, Ki, Kd, lower, upper)  # type: ignore[arg-type]


def fixed_order(order: int, *, owners: Any = None) -> ControllerForm:
    """A controller with ``order`` states. ``max_gain`` limits each entry of its four matrices.

    Parameters
    ----------
    order : int
    owners : sequence of int, optional
        The subsystem of each control, or that and the subsystem of each measurement as a pair.
        Each subsystem then has ``order`` states, which drive only its own controls and hear
        what the pattern lets all of those read. Without owners, controls with equal rows of
        the pattern are a subsystem, and the ``order`` states are dealt out among these in turn.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.controllers.fixed_order(1, owners=[0, 0, 1])
    controllers.fixed_order(order=1, owners=[0, 0, 1])
    """
    return fixed_order_form(order, owners)


def parameter(name: str, lower: float | None = None, upper: float | None = None) -> ControllerForm:
    """One tuned number, which is a block and can be any coefficient.

    Parameters also combine by ``/`` and ``**``. All that have one name are one value.

    Parameters
    ----------
    name : str
        Its key in `Result.parameters`.
    lower, upper : float, optional
        Limits on its value.

    Examples
    --------
    >>> import control, sparsehinf as sh
    >>> k = sh.controllers.parameter("k", lower=-3, upper=0)
    >>> plant = sh.Plant.from_matrices(A=-1, B=1, G=1, C=1)
    >>> round(sh.Structured(plant, controller=k).solve().parameters["k"], 2)
    -3.0
    """
    return Parameter(name, lower, upper)


def tf(num: Any, den: Any, dt: float | bool = 0) -> ControllerForm:
    """A proper transfer function with one loop, whose coefficients may be tuned.

    Parameters
    ----------
    num, den : list
        The coefficients, highest power first: numbers, a `parameter`, or formulas of those.
    dt : float or True, optional
        By default the variable is s, which for a sampled plant stands for Tustin's
        (2/dt)(z − 1)/(z + 1), as it does in the other filters. Given ``dt``, it is z.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> T = sh.controllers.parameter("T", lower=0.01)
    >>> lead = sh.controllers.tf([10 * T, 1], [T, 1])
    """
    return Tf(num, den, dt)


def notch(
    frequency: _Coefficient = None, zeta1: _Coefficient = None, zeta2: _Coefficient = None
) -> ControllerForm:
    """The filter (s² + 2ζ₁ωs + ω²)/(s² + 2ζ₂ωs + ω²), whose gain at ω is ζ₁/ζ₂.

    Parameters
    ----------
    frequency, zeta1, zeta2 : float or parameter, optional
        ω in rad/s, ζ₁ and ζ₂. Those that are left out are tuned, and none is negative.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.controllers.pid() * sh.controllers.notch(zeta2=0.7)
    controllers.pid() * controllers.notch(zeta2=0.7)
    """
    return Notch(frequency, zeta1, zeta2)


def lead_lag(zero: _Coefficient = None, pole: _Coefficient = None) -> ControllerForm:
    """The filter (s/zero + 1)/(s/pole + 1). Its gain at rest is 1, so multiply it by a `gain`.

    Parameters
    ----------
    zero, pole : float or parameter, optional
        Positive frequencies in rad/s. Those that are left out are tuned.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.controllers.gain() * sh.controllers.lead_lag(pole=50)
    controllers.gain() * controllers.lead_lag(pole=50)
    """
    return LeadLag(zero, pole)


def lowpass(frequency: _Coefficient = None) -> ControllerForm:
    """The filter ω/(s + ω).

    Parameters
    ----------
    frequency : float or parameter, optional
        ω in rad/s. By default it is tuned.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.controllers.pi() * sh.controllers.lowpass()
    controllers.pi() * controllers.lowpass()
    """
    return Lowpass(frequency)


def block(rows: Sequence[Sequence[Any]]) -> ControllerForm:
    """A matrix of blocks. An entry without a size is 1 × 1, and a 0 fits any place.

    Parameters
    ----------
    rows : list of lists
        Blocks, numbers, matrices or python-control systems. Each place is tuned by itself, even
        if one block stands in several; to share a value, use a `parameter`.

    Examples
    --------
    A cascade, whose outer loop reads y[0] and sets the reference for y[1]:

    >>> from sparsehinf import controllers as c
    >>> c.pi() * c.block([[c.pi(), -1]])
    controllers.pi() * controllers.block([[controllers.pi(), -1]])
    """
    return BlockMatrix(rows)  # type: ignore[arg-type]
