"""What printing a result shows."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsehinf._numerics.system import largest_entry
from sparsehinf._numerics.true_loop import slowest_pole
from sparsehinf._plants.labels import counted, seconds
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import Claims
from sparsehinf._request.scenarios import Scenario
from sparsehinf._results import display
from sparsehinf._results.deferred import is_pending
from sparsehinf._results.digits import FEWEST, spelt

Row = tuple[str, str]

# The search for links and the restarts are by the direct method, whichever method came before.
_DIRECT_PHASES = {"prune", "swap", "polish", "neighbour", "restart"}
_MOST_LINKS, _MOST_ENTRIES = 10, 36
# Round-off moves a double integrator's poles by about this share of the controller's speed.
_MARGINAL = 1e-7


# A `result` is untyped here, so that Result can import this module.
def line(result: Any) -> str:
    name = method(result)
    return (
        f"<Result: gamma={result.gamma:.6g} ({lower_bound(result)}), "
        f"{result.nnz} of {result.pattern.size} {_noun(result)}, "
        f"largest gain {result.largest_gain:.4g}, {'no certificate, ' * lacks_certificate(result)}"
        f"{'fragile, ' * result.fragile}{f'method {name}, ' * bool(name)}{result.status}, "
        f"{seconds(result.time)}>"
    )


def text(result: Any) -> str:
    tables = filter(None, (_rows(result), _gains(result)))
    return f"{_title(result)}\n" + "\n\n".join(display.text_table(rows, "  ") for rows in tables)


def html(result: Any) -> str:
    summary, gains = display.html_table(_title(result), _rows(result)), _gains(result)
    return summary + (display.html_table("u = +K y", gains[1:], gains[0]) if gains else "")


def method(result: Any) -> str:
    """Name the methods that ran, never "auto". A controller that was only evaluated has none."""
    name, solver = result.settings.get("method"), result.settings.get("solver")
    if name == "auto":
        name = "ilmi" if solver else "direct"
    elif result._request.design == "convex_structured":
        name = "convex LMI"
    first = f"{name} with {solver}" if name and solver else str(name or "")
    helped = name not in (None, "direct") and not _DIRECT_PHASES.isdisjoint(result.history.phase)
    return f"{first}, then direct" if helped else first


def lower_bound(result: Any) -> str:
    """Printing must not set off a long computation."""
    pending = is_pending(result, "lower_bound")
    return "lower bound on first use" if pending else f"lower bound {result.lower_bound:.6g}"


def lacks_certificate(result: Any) -> bool:
    return not is_pending(result, "P") and result.P is None


def _title(result: Any) -> str:
    count = len(result.other_plants)
    others = f" and {counted(count, 'other plant')}" if count else ""
    return f"{result._request.design or 'Result'} on {result.plant.name!r}{others}"


def _noun(result: Any) -> str:
    return "links" if result._controller.order or result.parameters else "nonzeros"


def _rows(result: Any) -> list[Row]:
    return [*_performance(result), *_controller(result), *_run(result)]


def _performance(result: Any) -> Iterator[Row]:
    loops, bounds = result._loops, result._request.bounds
    several, gamma = len(loops.cases) > 1, f"{result.gamma:.6g} ({lower_bound(result)}"
    if several and not is_pending(result, "lower_bound") and result.lower_bound_case:
        gamma += f" from {result.lower_bound_case!r}"
    if bounds.min() < math.inf:
        each = bounds if np.ptp(bounds) else bounds[:1]
        gamma += f", requested {', '.join(f'{bound:.6g}' for bound in each)}"
    yield "gamma", f"{gamma})"
    if several:
        worst = loops.cases[loops.gammas.argmax()]
        yield "worst case", f"{worst.name!r}, of {len(loops.cases)} cases"
    if error := gain_error(result):
        errors = f"with gain errors of {error}"
        yield "worst gamma", f"{result.worst_gamma:.6g} {errors}{' (fragile)' * result.fragile}"
    pole, case = slowest(loops)
    where = f" in {case.name!r}" if several else ""
    yield "slowest pole", pole_text(pole, loops) + where
    for requirement in result._request.requirements[1:]:
        yield from ((each.name, each.detail()) for each in requirement.verdicts(loops, Claims()))
    if length := delay(result):
        order = loops.delay.order
        yield (
            "delay",
            length + (f" (P is for a Pade model of order {order})" if order else ""),
        )
    if is_pending(result, "P"):
        proof = "P is computed on first use"
    else:
        proof = f"P proves gamma < {result.certified_gamma:.6g}"
    proof += f" for {loops.cases[0].name!r}" if several else ""
    yield "certificate", "none" if lacks_certificate(result) else proof
    if result.level is not None:
        alpha = "" if result.alpha is None else f" at alpha = {result.alpha:.4g}"
        yield "LMI level", f"{result.level:.6g}{alpha}"


def gain_error(result: Any) -> str:
    """Return the error that `worst_gamma` allows for, such as "1%"; nothing if none was tried."""
    tolerance = result._request.gain_tolerance
    if tolerance == 0 or result.gamma == math.inf or math.isnan(result.worst_gamma):
        return ""
    return f"{100 * (tolerance or 0.01):g}%"


def delay(result: Any) -> str:
    if not np.any(lengths := result._request.delay):
        return ""
    unit = "samples" if result.plant.dt is True else "s"
    return f"{'up to ' * bool(np.ptp(lengths))}{np.max(lengths):.6g} {unit}"


def slowest(loops: Loops) -> tuple[complex, Scenario]:
    pairs = zip(loops.slowest_poles, loops.cases, strict=True)
    return min(pairs, key=lambda pair: loops.decay_rate(pair[0]))


def pole_text(pole: complex, loops: Loops) -> str:
    value = f"{pole.real:.4g}" + (f" +/- {abs(pole.imag):.4g}j" if pole.imag else "")
    return value + (
        f" (decay rate {loops.decay_rate(pole):.4g})" if loops.controller.period else ""
    )


def _controller(result: Any) -> Iterator[Row]:
    loops: Loops = result._loops
    controller, states = loops.controller, counted(loops.controller.order, "state")
    if controller.parameters:
        form = f"{'PID' if 'Kd' in controller.parameters else 'PI'} with {states}"
    else:
        form = f"dynamic with {states}" if controller.order else "static gain"
    if controller.order:
        pole = slowest_pole(controller.loop)
        speed = 1 / controller.period if controller.period else largest_entry(controller.loop.A)
        if loops.decay_rate(pole) < -_MARGINAL * speed:
            form += f"; itself unstable, with a pole at {pole_text(pole, loops)}"
    yield "controller", form
    yield _noun(result), f"{result.nnz} of {result.pattern.size}"
    if (groups := result._groups) is not None:
        kept, charged = len(result.kept_groups), result._link_count
        free = f" ({kept - charged} of weight 0)" if kept > charged else ""
        yield "groups kept", f"{kept} of {len(np.unique(groups))}{free}"
    # A lone gain is the whole design.
    digits = result._digits if np.count_nonzero(controller.K) == 1 else FEWEST
    yield "largest gain", f"{spelt(result.largest_gain, digits, '')} (u = +K y)"


def _run(result: Any) -> Iterator[Row]:
    if name := method(result):
        yield "method", name
    yield "status", f"{result.status}: {result.message}"
    steps = f", {counted(len(result.history) - 1, 'step')}" if len(result.history) > 1 else ""
    yield "time", seconds(result.time) + steps


def _gains(result: Any) -> display.Rows:
    """Return PID gains by link or a small controller's matrices, under a header; or nothing."""
    if result.parameters and result.nnz:
        return result.links()._table(_MOST_LINKS)
    if not result._controller.order or result.K.size > _MOST_ENTRIES:
        return []
    rows = [("matrix", "entries")]
    for name, M in zip(("Ak", "Bk", "Ck", "Dk"), result._controller.loop[:4], strict=True):
        lines = (", ".join(spelt(gain, result._digits, "") for gain in row) for row in M + 0.0)
        rows.append((name, f"[[{'], ['.join(lines)}]]"))
    return rows
