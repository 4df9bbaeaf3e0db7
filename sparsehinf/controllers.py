"""The forms that a controller can have. Pass one to a design as ``controller=``.

Patterns, weights and groups stay shaped like a static K for all of them: a *link* is a
measurement that reaches a control.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._numerics.system import Array
from sparsehinf._plants import inputs

__all__ = ["fixed_order", "gain", "pi", "pid"]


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
    values = None if fixed is None else _fixed(fixed)
    return ControllerForm(
        "gain", _ties(tied), values, _limits(lower, "lower"), _limits(upper, "upper")
    )


def pi(*, tied: ArrayLike | None = None) -> ControllerForm:
    """Each link is Kp + Ki/s. In discrete time, s stands for (z − 1)/dt.

    ``tied`` is as for `gain`, and ties Kp and Ki alike. ``max_gain`` limits both.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> plant = sh.Plant.from_matrices(A=-1, B=1, G=1, C=1)
    >>> list(sh.Structured(plant, controller=sh.controllers.pi(), max_gain=2).solve().parameters)
    ['Kp', 'Ki']
    """
    return ControllerForm("pi", _ties(tied))


def pid(*, tau: float | None = None, tied: ArrayLike | None = None) -> ControllerForm:
    """Each link is Kp + Ki/s + Kd s/(tau s + 1). In discrete time, s stands for (z − 1)/dt.

    All links share ``tau``, which is tuned if it is None. ``tied`` and ``max_gain`` apply to each
    of Kp, Ki and Kd.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> sh.controllers.pid(tau=0.1)
    controllers.pid(tau=0.1)
    """
    tau = None if tau is None else inputs.as_number(tau, "tau", positive=True)
    return ControllerForm("pid", _ties(tied), tau=tau)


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
    order = inputs.as_count(order, "order")
    if owners is not None:
        is_pair = isinstance(owners, tuple | list | np.ndarray) and len(owners) == 2
        owners = inputs.as_integers(
            owners[0] if is_pair and np.ndim(owners[0]) else owners, "owners"
        )
        if owners.ndim != 1:
            raise ValueError("owners must list the subsystem of each control, such as [0, 0, 1].")
    return ControllerForm("fixed_order", order=order, owners=owners) if order else ControllerForm()


def _ties(tied: Any) -> Array | None:
    return None if tied is None else inputs.read_only(inputs.as_integers(tied, "tied"))


def _limits(value: Any, name: str) -> Array | None:
    if value is None:
        return None
    limits = inputs.as_array(value, name, infinite=True)
    if (limits == (np.inf if name == "lower" else -np.inf)).any():
        raise ValueError(f"No gain can meet an infinite {name} limit of that sign. Negate it.")
    return inputs.read_only(limits)


def _fixed(fixed: Any) -> Array:
    try:
        tuned = np.isnan(values := np.array(fixed, dtype=float))
    except (TypeError, ValueError):
        raise TypeError("fixed must be an array of numbers, with NaN where K is tuned.") from None
    inputs.as_array(np.where(tuned, 0, values), "fixed")
    return inputs.read_only(values)
