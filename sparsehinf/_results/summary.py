"""What printing a result shows."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sparsehinf._controllers.tunable import matrix_text
from sparsehinf._controllers.wired import BlockController
from sparsehinf._numerics import crests
from sparsehinf._numerics.norm import response
from sparsehinf._numerics.paths import feedback_part
from sparsehinf._numerics.system import Array, largest_entry
from sparsehinf._numerics.threads import computing
from sparsehinf._numerics.true_loop import slowest_pole
from sparsehinf._numerics.zeros import transmission_zeros
from sparsehinf._plants.controller import Controller
from sparsehinf._plants.labels import abridged, conjugates, counted, seconds
from sparsehinf._plants.ranges import ranges_text
from sparsehinf._request.loops import Loops
from sparsehinf._request.requirements.requirement import Claims
from sparsehinf._request.scenarios import Scenario
from sparsehinf._results import display
from sparsehinf._results.deferred import is_pending
from sparsehinf._results.digits import FEWEST, spelt

Row = tuple[str, str]

# The search for links and the restarts are by the direct method, whichever method came before.
_DIRECT_PHASES = {"prune", "swap", "polish", "neighbour", "restart", "exact"}
_MOST_LINKS, _MOST_ENTRIES, _MOST_FOR_ZEROS = 10, 36, 200
# Round-off moves a double integrator's poles by about this share of the controller's speed.
_MARGINAL = 1e-7
_LOSS = 0.1
_COUNTED_AT_ONCE = 60  # states


# A `result` is untyped here, so that Result can import this module.
def line(result: Any) -> str:
    name, request = method(result), result._request
    objective = f"objective={result.objective:.6g}, " if request.objectives else ""
    size = f"largest gain {result.largest_gain:.4g}"
    if order := result._controller.order:
        size = counted(order, "state")
    is_over = request.bounds.max() < result.gamma < math.inf
    missed = "misses a limit, " * (is_over or any(row.met is False for row in result.specs))
    return (
        f"<Result: {objective}{missed}gamma={result.gamma:.6g} ({lower_bound(result)}), "
        f"{result.nnz} of {result.pattern.size} {_noun(result)}, "
        f"{size}, {'no certificate, ' * lacks_certificate(result)}"
        f"{'fragile, ' * result.fragile}{f'method {name}, ' * bool(name)}{result.status}, "
        f"{seconds(result.time)}>"
    )


def text(result: Any, more: Sequence[Row] = ()) -> str:
    tables = filter(None, (_rows(result, more), _specs(result), *_gains(result)))
    return f"{_title(result)}\n" + "\n\n".join(display.text_table(rows, "  ") for rows in tables)


def html(result: Any, more: Sequence[Row] = ()) -> str:
    summary = display.html_table(_title(result), _rows(result, more))
    summary += result.specs._repr_html_() if result._request.specs else ""
    tables = (display.html_table("u = +K y", rows[1:], rows[0]) for rows in _gains(result))
    return summary + "".join(tables)


def _specs(result: Any) -> display.Rows:
    return result.specs._table() if result._request.specs else []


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
    count = len(result.other_plants) - len(result._request.origins)
    others = f" and {counted(count, 'other plant')}" if count else ""
    return f"{result._request.design or 'Result'} on {result.plant.name!r}{others}"


def _noun(result: Any) -> str:
    return "links" if result._controller.order or result.parameters else "nonzeros"


def _rows(result: Any, more: Sequence[Row]) -> list[Row]:
    return [*_performance(result), *_controller(result), *more, *_run(result)]


def sampling_rows(result: Any) -> Iterator[Row]:
    def period(loss: float | None) -> str:
        found = result.longest_period(loss=loss)
        return f"{found:.3g} s" if 0 < found < math.inf else "any tried" if found else "none found"

    request = result._request
    text = f"{period(None)} to stay stable and within every limit, by Tustin's rule"
    if request.gamma_weight and result.gamma < math.inf:
        what = "the objective" if request.objectives else "gamma"
        text += f"; {period(_LOSS)} to keep {what} within {_LOSS:.0%}"
    yield "longest period", text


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
    for k in dict.fromkeys(result._request.origins):
        yield "uncertain", f"{ranges_text(loops.plants[k]._point)} (searched, not proved)"
    if method := result.settings.get("sampled_by"):
        yield "sampling", f"every {result.plant.dt:g} s with u held; the controller by {method!r}"
    if bounds.min() < bounds.max():
        own = bounds[[case.position for case in loops.cases]]
        k = (loops.gammas / own).argmax()
        yield "nearest its bound", f"{loops.cases[k].name!r}: {loops.gammas[k]:.6g} of {own[k]:.6g}"
    if error := gain_error(result):
        errors = f"with gain errors of {error}"
        yield "worst gamma", f"{result.worst_gamma:.6g} {errors}{' (fragile)' * result.fragile}"
    yield "slowest pole", _slowest_text(loops)
    for requirement in (result._request.decay, *result._request.others):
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
    lags = result.plant._lags if result.plant._source else 0
    if not np.any(lengths := result._request.delay + lags):
        return ""
    unit = "samples" if result.plant.dt is True else "s"
    return f"{'up to ' * bool(np.ptp(lengths))}{np.max(lengths):.6g} {unit}"


def slowest(loops: Loops) -> tuple[complex, Scenario]:
    pairs = zip(loops.slowest_poles, loops.cases, strict=True)
    return min(pairs, key=lambda pair: loops.decay_rate(pair[0]))


def _slowest_text(loops: Loops) -> str:
    """A pole outside the feedback loop, such as a weight's, says nothing of the controller."""
    (pole, case), outside = slowest(loops), ""
    parts = [feedback_part(plant._system) for plant in loops.plants]
    is_partial = any(
        p.nstates < plant.nstates for p, plant in zip(parts, loops.plants, strict=True)
    )
    if is_partial and all(part.nstates for part in parts) and loops.gamma < math.inf:
        with computing():
            poles = [(loops.around(parts[c.position], c).slowest_pole, c) for c in loops.cases]
        inner = min(poles, key=lambda pair: loops.decay_rate(pair[0]))
        if loops.decay_rate(inner[0]) > 1.001 * loops.decay_rate(pole):
            outside = f", besides {pole_text(pole, loops)} outside the feedback loop"
            pole, case = inner
    return pole_text(pole, loops) + f" in {case.name!r}" * (len(loops.cases) > 1) + outside


def pole_text(pole: complex, loops: Loops) -> str:
    return conjugates(pole) + (
        f" (decay rate {loops.decay_rate(pole):.4g})" if loops.controller.period else ""
    )


def form_text(controller: Controller) -> str:
    states = counted(controller.order, "state")
    if isinstance(controller, BlockController):
        return f"{_formula(controller)} with {states}"
    if controller.parameters:
        return f"{'PID' if 'Kd' in controller.parameters else 'PI'} with {states}"
    return f"dynamic with {states}" if controller.order else "static gain"


def is_quickly_counted(result: Any) -> bool:
    states = sum(plant.nstates for plant in result._request.plants)
    return states <= _COUNTED_AT_ONCE or result.cuts is not None


def _controller(result: Any) -> Iterator[Row]:
    loops: Loops = result._loops
    controller, form = loops.controller, form_text(loops.controller)
    if controller.order:
        pole = slowest_pole(controller.loop)
        speed = 1 / controller.period if controller.period else largest_entry(controller.loop.A)
        if loops.decay_rate(pole) < -_MARGINAL * speed:
            form += f"; itself unstable, with a pole at {pole_text(pole, loops)}"
    yield "controller", form
    if controller.order:
        yield "its poles", _roots_text(np.linalg.eigvals(controller.loop.A))
        if controller.order <= _MOST_FOR_ZEROS:
            yield "its zeros", _roots_text(transmission_zeros(controller.loop))
    yield _noun(result), f"{result.nnz} of {result.pattern.size}"
    if (groups := result._groups) is not None:
        kept, charged = len(result.kept_groups), result._link_count
        free = f" ({kept - charged} of weight 0)" if kept > charged else ""
        yield "groups kept", f"{kept} of {len(np.unique(groups))}{free}"
    if result._request.sparsity_weight and result._request.refine and result.gamma < math.inf:
        yield "fewest", _fewest_text(result)
    if controller.order:  # the entries of its matrices depend on how it is realised
        yield "peak gain", f"{_peak_text(controller)} (u = +K y)"
        return
    # A lone gain is the whole design.
    digits = result._digits if np.count_nonzero(controller.K) == 1 else FEWEST
    yield "largest gain", f"{spelt(result.largest_gain, digits, '')} (u = +K y)"


def _fewest_text(result: Any) -> str:
    request, count, groups = result._request, result._link_count, result._groups
    if not is_quickly_counted(result):
        return "count_bound is computed on first use"
    noun = "link" if groups is None else "group"
    for axis, name in enumerate(("actuator", "sensor") if groups is not None else ()):
        lines = groups.take([0], 1 - axis)
        noun = name if (groups == lines).all() and len(np.unique(lines)) == lines.size else noun
    bound, own = result.count_bound, counted(count, noun)
    goal = " as well" * bool(request.gamma_weight and request.gamma.limit == math.inf)
    if bound == count:
        return f"{own}, and no fewer can do{goal}"
    advice = "; solve(exact=True) may narrow the gap" * (result.cuts is None)
    return f"{own}, and it takes at least {bound} to do{goal or ' it'}{advice}"


def _roots_text(roots: Array) -> str:
    noise = 1e-12 * np.abs(roots).max(initial=0)
    clean = roots.real * (np.abs(roots.real) > noise) + 1j * roots.imag * (np.abs(roots) > noise)
    upper = sorted(clean[clean.imag >= -1e-6 * np.abs(clean)], key=abs)
    return abridged([conjugates(root) for root in upper], 8) or "none"


def _peak_text(controller: Controller) -> str:
    """Give the highest gain of any link or, if there is an integrator, that on fast noise."""
    loop, period = controller.loop, controller.period or 1.0
    poles, top = np.linalg.eigvals(loop.A), math.pi if loop.discrete else math.inf
    if np.abs(poles - loop.discrete).min() <= _MARGINAL * max(np.abs(poles).max(), loop.discrete):
        return f"{np.abs(response(loop, [top])).max():.4g} at high frequency"

    def gains(x: Array) -> Array:
        return np.abs(response(loop, crests.to_frequency(x, loop.discrete))).max((1, 2))[:, None]

    x = crests.frequency_grid(poles, loop.discrete, 0.3)
    with computing():
        x, values = crests.refined(gains, x, gains(x), 2)
    # An end of the grid stands for all beyond it.
    ends = {"at low frequency": values[0, 0], "at high frequency": values[-1, 0]}
    w = crests.to_frequency(x[values.argmax()], loop.discrete) / period
    where = next(
        (end for end, gain in ends.items() if gain > 0.9999 * values.max()), f"at {w:.4g} rad/s"
    )
    return f"{values.max():.4g} {where}"


def _run(result: Any) -> Iterator[Row]:
    if name := method(result):
        yield "method", name
    yield "status", f"{result.status}: {result.message}"
    steps = f", {counted(len(result.history) - 1, 'step')}" if len(result.history) > 1 else ""
    yield "time", seconds(result.time) + steps


def _formula(controller: BlockController) -> str:
    return repr(controller.blocks.form).replace("controllers.", "").replace("control.", "")


def _gains(result: Any) -> list[display.Rows]:
    """Return tables with headers: of blocks, of PID gains, or of a small controller's matrices."""
    if isinstance(controller := result._controller, BlockController):

        def spell(value: float) -> str:
            return spelt(value, result._digits, "")

        # The formulas have rounded products, and only the parameters are for typing in.
        blocks = controller.written(lambda value: spelt(value, FEWEST, ""))
        values = [(n, matrix_text(np.atleast_2d(v), spell)) for n, v in result.parameters.items()]
        tables = [("block", "as tuned"), *blocks], [("parameter", "value"), *values]
        return [rows for rows in tables if rows[1:]]
    if result.parameters and result.nnz:
        return [result.links()._table(_MOST_LINKS)]
    if not result._controller.order or result.K.size > _MOST_ENTRIES:
        return []
    rows = [("matrix", "entries")]
    for name, M in zip(("Ak", "Bk", "Ck", "Dk"), result._controller.loop[:4], strict=True):
        lines = (", ".join(spelt(gain, result._digits, "") for gain in row) for row in M + 0.0)
        rows.append((name, f"[[{'], ['.join(lines)}]]"))
    return [rows]
