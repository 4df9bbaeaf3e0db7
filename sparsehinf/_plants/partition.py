"""Split a python-control system into the arguments of `Plant.from_matrices`."""

import re
from collections.abc import Mapping
from typing import Any

import control
import numpy as np

from sparsehinf._numerics.fidelity import advise_state_space
from sparsehinf._numerics.realization import has_spare_unstable_mode, hides_lasting_mode, minimal
from sparsehinf._numerics.system import Array, Loop
from sparsehinf._plants.inputs import as_array, as_count, as_loop
from sparsehinf._plants.labels import check_distinct, find, numbered


def by_count(sys: Any, ncon: int, nmeas: int | None) -> dict[str, Any]:
    """Take the last `ncon` inputs as u and the last `nmeas` outputs as y."""
    _check_kind(sys)
    controls = _last(ncon, "ncon", sys.ninputs, "inputs [d, u]", "disturbance")
    if nmeas is None:
        return by_label(sys, controls, None, None, None)
    measurements = _last(nmeas, "nmeas", sys.noutputs, "outputs [z, y]", "performance output")
    return by_label(sys, controls, None, None, measurements)


def _last(count: int, name: str, total: int, signals: str, other: str) -> range:
    count = as_count(count, name, minimum=1)
    if count >= total:
        raise ValueError(
            f"{name}={count} leaves no {other}: the {signals} of sys number {total}. "
            f"Add a {other} to sys, or use Plant.from_matrices or Plant.from_lq."
        )
    return range(total - count, total)


def _check_kind(sys: Any) -> None:
    if not isinstance(sys, control.StateSpace | control.TransferFunction):
        raise TypeError(
            f"sys must be a control.StateSpace or control.TransferFunction, not "
            f"{type(sys).__name__}. For matrices use Plant.from_matrices, for a file "
            "Plant.from_file, and for a nonlinear system control.linearize first."
        )
    if len(sys.input_labels) != sys.ninputs or len(sys.output_labels) != sys.noutputs:
        raise ValueError("sys uses a label twice. Give its inputs and outputs distinct labels.")


def by_label(
    sys: Any, controls: Any, disturbances: Any, performance: Any, measurements: Any
) -> dict[str, Any]:
    _check_kind(sys)
    if isinstance(sys, control.TransferFunction) and measurements is None:
        raise ValueError(
            "A transfer function has no states of its own, so a state-feedback gain would have no "
            "meaning. Say which outputs are measured (nmeas= or measurements=), or pass a "
            "control.StateSpace in your own coordinates."
        )
    loop, states = realized(sys)
    inputs, outputs = sys.input_labels, sys.output_labels
    u = find(controls, "controls", inputs)
    d = _chosen_or_rest(disturbances, "disturbances", u, inputs)
    check_distinct([inputs[i] for i in d + u], "the disturbances and controls")

    readable = outputs, states, inputs
    if measurements is None:
        y = list(range(len(outputs), len(outputs) + len(states)))
    else:
        y = find(measurements, "measurements", *readable)
    if isinstance(performance, Mapping):
        z, weights = _weighted(performance, *readable)
    else:
        z, weights = _chosen_or_rest(performance, "performance", y, *readable), np.ones(1)
    names = [name for namespace in readable for name in namespace]
    # The rows of C and D follow `names`: the outputs, then the states, then the inputs.
    n, m = loop.G.shape
    C = np.vstack([loop.C, np.eye(len(states), n), np.zeros((m, n))])
    D = np.vstack([loop.H, np.zeros((len(states), m)), np.eye(m)])
    if isinstance(sys, control.TransferFunction):
        _warn_of_copies(sys, loop._replace(G=loop.G[:, u], C=C[y], H=D[np.ix_(y, u)]))
    return {
        "A": loop.A,
        "B": loop.G[:, u],
        "G": loop.G[:, d],
        "C": weights[:, None] * C[z],
        "D": weights[:, None] * D[np.ix_(z, u)],
        "H": weights[:, None] * D[np.ix_(z, d)],
        "Cy": C[y],
        "Dyd": D[np.ix_(y, d)],
        "Dyu": D[np.ix_(y, u)],
        "dt": sys.dt,
        "name": None if re.match(r"sys\[\d+\]", sys.name) else sys.name,
        "states": states or numbered("x", n),
        "controls": [inputs[i] for i in u],
        "disturbances": [inputs[i] for i in d],
        "performance": [names[i] for i in z],
        "measurements": [names[i] for i in y],
    }


def in_a_loop(process: Any, two_dof: Any) -> dict[str, Any]:
    """Return the plant of `Plant.from_loop`."""
    _check_kind(process)
    if not isinstance(two_dof, bool | np.bool_):
        raise TypeError(f"two_dof must be True or False, not {two_dof!r:.40}.")
    (A, B, C, D, _), states = realized(process)
    p, m = D.shape
    # Each signal is a matrix on these.
    x, u, r, d, n = np.split(np.eye(len(A) + 2 * m + 2 * p), np.cumsum([len(A), m, p, m]))
    y, w = C @ x + D @ (u + d), np.vstack([r, d, n])
    z, measured = np.vstack([y, r - y, u]), np.vstack([r, y + n]) if two_dof else r - y - n

    def named(**sizes: int) -> list[str]:
        return [
            label for base, k in sizes.items() for label in (numbered(base, k) if k > 1 else [base])
        ]

    rows = {
        ("A", "B", "G"): A @ x + B @ (u + d),
        ("C", "D", "H"): z,
        ("Cy", "Dyu", "Dyd"): measured,
    }
    return {
        **{
            letter: M @ part.T + 0.0
            for letters, M in rows.items()
            for letter, part in zip(letters, (x, u, w), strict=True)
        },
        "dt": process.dt,
        "name": "loop" if re.match(r"sys\[\d+\]", process.name) else process.name,
        "states": states or None,
        "controls": named(u=m),
        "disturbances": named(r=p, d=m, n=p),
        "performance": named(y=p, e=p, u=m),
        "measurements": named(reference=p, measured=p) if two_dof else named(error=p),
    }


def realized(sys: control.StateSpace | control.TransferFunction) -> tuple[Loop, list[str]]:
    """Return the matrices, and the labels of the states if they are the user's own."""
    is_transfer = isinstance(sys, control.TransferFunction)
    loop = realization(sys) if is_transfer else as_loop(sys)
    if not loop.A.size:
        raise ValueError("sys is a static gain. A plant needs at least one state.")
    states = [] if is_transfer else sys.state_labels
    if not is_transfer and len(states) != sys.nstates:  # python-control merges repeated names
        states = list(numbered("x", sys.nstates))
    return loop, states


def _warn_of_copies(sys: control.TransferFunction, controlled: Loop) -> None:
    """Warn if a mode that rules out every design may be a copy that the realisation added."""
    degree = max(len(d) - 1 for row in sys.den for d in row)
    if len(controlled.A) > degree and hides_lasting_mode(controlled):
        advise_state_space(
            "The realisation of this transfer matrix has a mode that does not decay and that no "
            "gain moves, so a design will seem infeasible. Unless the model has such a mode, it "
            "is a spare copy of a pole that round-off in the coefficients has blurred."
        )


def realization(sys: control.TransferFunction) -> Loop:
    plain = as_loop(sys, strict=True)
    fractions = [
        [(np.trim_zeros(n, "f"), np.trim_zeros(d, "f")) for n, d in zip(*row, strict=True)]
        for row in zip(sys.num, sys.den, strict=True)
    ]
    loop = minimal(fractions, plain.discrete) or plain
    # A spare copy of a stable pole is harmless. One of an unstable pole could not be stabilised.
    if has_spare_unstable_mode(loop):
        raise ValueError(
            "This unstable transfer function is too badly conditioned for a reliable minimal "
            "realisation. Pass the model as a control.StateSpace."
        )
    return loop


def _weighted(performance: Mapping[Any, Any], *namespaces: list[str]) -> tuple[list[int], Array]:
    """Return the positions of the signals, and the factor on each."""
    positions, factors = find(list(performance), "performance", *namespaces), []
    for signal, weight in performance.items():
        name, count = f"performance[{signal!r}]", len(find(signal, "performance", *namespaces))
        if isinstance(weight, control.InputOutputSystem):
            raise TypeError(
                f"{name} must be a number, not a system. Join a weighting filter to sys with "
                "control.interconnect, and name its output."
            )
        factor = as_array(weight, name)
        if factor.size != 1 and factor.squeeze().shape != (count,):
            raise ValueError(
                f"{name} has shape {factor.shape}. Give one number, or a list of {count}."
            )
        factors.append(np.broadcast_to(factor.ravel(), count))
    return positions, np.concatenate(factors)


def _chosen_or_rest(wanted: Any, name: str, taken: list[int], *namespaces: list[str]) -> list[int]:
    if wanted is not None:
        return find(wanted, name, *namespaces)
    rest = [i for i in range(len(namespaces[0])) if i not in taken]
    if not rest:
        raise ValueError(f"No signal of sys is left for {name}. Add one to sys, or pass {name}=.")
    return rest
