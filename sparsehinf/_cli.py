"""The command line: read plants, design a controller, print it and save it."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from sparsehinf import controllers, examples
from sparsehinf._controllers.form import ControllerForm
from sparsehinf._controllers.reading import parsed_form
from sparsehinf._designs.designs import BoundedGamma, Sparsest, SparsityPromoting, Structured
from sparsehinf._designs.synthesizer import Synthesizer
from sparsehinf._errors import InfeasibleError, SynthesisError, SynthesisWarning
from sparsehinf._files import controller_export
from sparsehinf._files.atomic import check_writable
from sparsehinf._files.masks import mask_names, read_pattern
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.reading.contents import as_path, read_contents
from sparsehinf._plants.reading.plants import plant_arguments
from sparsehinf._request.requirements.limits import parsed
from sparsehinf._results.result import Result
from sparsehinf._solve.status import Status
from sparsehinf._version import __version__

EXAMPLE_GAMMA = 5.0
EXAMPLE_FOLDER = Path("sparsehinf-output")
PLOTS = ("pattern", "history", "sigma")
# With any of these, or several plants, a command that states no goal minimises the norm.
_SHAPING = (
    "controller",
    "blocks",
    "order",
    "tau",
    "gain_tolerance",
    "failures",
    "delay",
    "at_most",
)
_GROUPS = {"actuators": "rows", "sensors": "columns"}

_DESCRIPTION = f"""\
Design a sparse or structured H-infinity controller u = +K y.
With no FILE, design the paper's example (20 masses, gamma <= {EXAMPLE_GAMMA:g}) and save
its plots in ./{EXAMPLE_FOLDER}."""

_EPILOG = """\
examples:
  %(prog)s plant.mat --gamma 1.5 --out design.mat
  %(prog)s plant.mat --lam 0.1 --var A=Af --var B=Bf --var dt=0.01
  %(prog)s plant.npz --pattern mask.csv --export gain.csv --plots figures
  %(prog)s plant.mat --controller pid --tau 0.1 --delay 0.05
  %(prog)s light.mat heavy.mat --gamma 2 3 --failures sensors
  %(prog)s grid.mat --sparsest --subject-to "poles(damping=0.1)"
  %(prog)s grid.mat --gamma 2 --groups actuators --exact

exit codes:
  0    a verified controller was found
  1    none was found, although one may exist
  2    a mistake in the arguments or the files
  3    no controller can meet the request
  130  interrupted; the best verified controller so far, if any, was saved"""


class Exit(IntEnum):
    DESIGNED = 0
    NOT_FOUND = 1
    MISTAKE = 2
    INFEASIBLE = 3
    INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows cannot encode γ
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parse(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", SynthesisWarning)
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
        try:
            return _run(options)
        except InfeasibleError as error:
            _tell("infeasible", error)
            return Exit.INFEASIBLE
        except SynthesisError as error:
            _tell("no controller found", error)
            if error.best is not None:
                _tell("note", f"the best one met does not meet the request:\n{error.best}")
            return Exit.NOT_FOUND
        except OSError as error:
            _tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
            return Exit.MISTAKE
        except (ValueError, TypeError) as error:
            _tell("error", error)
            return Exit.MISTAKE
        except MemoryError:
            _tell("no controller found", "out of memory. Try --method direct or a smaller model.")
            return Exit.NOT_FOUND
        except KeyboardInterrupt:
            _tell("interrupted", "stopped before the output was complete.")
            return Exit.INTERRUPTED


def _tell(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    is_script = Path(sys.argv[0]).stem == "sparsehinf"
    parser = argparse.ArgumentParser(
        prog="sparsehinf" if is_script else "python -m sparsehinf",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "files",
        nargs="*",
        type=_path,
        metavar="FILE",
        help="a plant in .mat, .npz or .json; one controller serves all that are given",
    )
    parser.add_argument(
        "--var",
        action="append",
        default=[],
        type=_choice,
        metavar="NAME=VARIABLE",
        help="the variable that holds A, B, G, C, D, H, Cy, Dyd, Dyu, Q, R, dt or the pattern; "
        "a number or None also serves; may be repeated",
    )
    parser.add_argument("--version", action="version", version=f"sparsehinf {__version__}")

    design = parser.add_argument_group("design")
    goal = design.add_mutually_exclusive_group().add_argument
    goal(
        "--gamma",
        type=_bounds,
        metavar="G",
        help="the fewest gains that keep the norm at most G; or one G for each FILE",
    )
    goal("--lam", type=float, metavar="L", help="minimise the norm plus L times the l1 norm of K")
    add = design.add_argument
    goal(
        "--sparsest", action="store_true", help="the fewest gains that meet the --subject-to limits"
    )
    goal("--at-most", type=int, metavar="N", help="minimise the norm with so many links or groups")
    add("--groups", choices=_GROUPS, help="count actuators or sensors, in place of links")
    add("--exact", action="store_true", help="go on until no fewer can do, or the work runs out")
    spec: dict[str, Any] = {"action": "append", "default": [], "metavar": "SPEC"}
    add(
        "--objective",
        help='minimise this in place of the norm, such as "h2()"; may be repeated',
        **spec,
    )
    add("--subject-to", help='a hard limit, such as "poles(damping=0.1)"; may be repeated', **spec)
    add(
        "--pattern",
        type=_path,
        metavar="FILE",
        help="a 0/1 matrix of the free gains (.mat, .npz, .npy, .json, .csv, .tsv, .txt); "
        "alone, minimise the norm within it",
    )
    add("--max-gain", type=float, metavar="M", help="limit the size of each entry of K")
    add("--decay-rate", type=float, default=0.0, metavar="R", help="least decay rate of any mode")
    add("--time-limit", type=float, metavar="SECONDS", help="then keep the best design so far")
    add("--method", choices=("auto", "direct", "ilmi", "classic"), default="auto")
    add("--seed", type=int, default=0, metavar="N", help="another seed tries other random starts")

    shaping = parser.add_argument_group(
        "controller and cases", "Without --gamma or --lam, these minimise the norm."
    )
    form, add = shaping.add_mutually_exclusive_group().add_argument, shaping.add_argument
    form("--controller", choices=("gain", "pi", "pid"), help="the form of each link")
    form("--blocks", metavar="FORMULA", help='a controller from blocks, such as "pid() * notch()"')
    form("--order", type=int, metavar="N", help="a controller with N states")
    add("--tau", type=float, metavar="SECONDS", help="a PID's derivative filter; tuned by default")
    add("--gain-tolerance", type=float, metavar="E", help="survive gain errors of E, such as 0.05")
    add("--failures", choices=("links", "actuators", "sensors"), help="survive the loss of any one")
    add("--delay", type=float, metavar="SECONDS", help="the delay on each link")

    add = parser.add_argument_group("output").add_argument
    add("--out", type=_path, metavar="FILE", help="save the result: .shinf, .npz or MATLAB's .mat")
    add("--export", type=_path, metavar="FILE", help="write the controller alone: .csv or .json")
    add("--plots", type=_path, metavar="DIR", help="save the plots there, as PNG files")

    options = parser.parse_args(_with_bounds_joined(sys.argv[1:] if argv is None else argv))
    shaped = len(options.files) > 1 or any(getattr(options, name) is not None for name in _SHAPING)
    shaped = shaped or options.objective or options.subject_to or options.sparsest
    if options.objective and (options.gamma or options.sparsest):
        parser.error(
            "--gamma and --sparsest minimise the links, so they take no --objective: give it a "
            "limit, and pass it as --subject-to"
        )
    if options.gamma is None and options.lam is None and options.pattern is None and not shaped:
        if options.files:
            parser.error(
                "say what to design: --gamma G, --lam L, --pattern FILE, or --controller gain for "
                "the least norm"
            )
        options.gamma = [EXAMPLE_GAMMA]
    if options.gamma and len(options.gamma) not in (1, len(options.files)):
        parser.error(f"--gamma has {len(options.gamma)} bounds: give one, or one for each FILE")
    is_sparse = options.gamma or options.sparsest or options.lam is not None
    if options.exact and not is_sparse:
        parser.error("--exact proves the fewest links: add --gamma G, --lam L or --sparsest")
    if options.groups and not is_sparse and options.at_most is None:
        parser.error(
            "--groups says what to count: add --gamma G, --lam L, --sparsest or --at-most N"
        )
    if options.tau is not None and options.controller != "pid":
        parser.error("--tau is the derivative filter of a PID controller: add --controller pid")
    if not options.files and options.plots is None:
        options.plots = EXAMPLE_FOLDER
    options.choices = dict(options.var)
    if len(options.choices) < len(options.var):
        parser.error("--var gives the same NAME twice")
    options.mask = options.choices.pop("pattern", None)
    if options.choices and not options.files:
        parser.error("--var needs a FILE")
    if options.mask is not None and not (options.pattern and isinstance(options.mask, str)):
        parser.error("--var pattern=VARIABLE names a variable in the file given by --pattern")
    return options


def _with_bounds_joined(argv: Sequence[str]) -> list[str]:
    """Make one word of the numbers after --gamma. A list of any length would swallow a FILE."""
    words: list[str] = []
    for word in argv:
        if words[-2:-1] == ["--gamma"] and re.fullmatch(r"[\d.]+([eE][+-]?\d+)?", word):
            words[-1] += f",{word}"
        else:
            words.append(word)
    return words


def _bounds(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, but got {text!r}") from None


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return as_path(text)


def _choice(text: str) -> tuple[str, Any]:
    role, _, value = (part.strip() for part in text.partition("="))
    if not role or not value:
        raise argparse.ArgumentTypeError(f"expected NAME=VARIABLE, as in A=Af, but got {text!r}")
    words = {"none": None, "true": True}
    try:
        return role, float(value)
    except ValueError:
        return role, words.get(value.lower(), value)


def _run(options: argparse.Namespace) -> Exit:
    plants = [_plant(file, options) for file in options.files] or [examples.mass_spring()]
    synthesizer = _synthesizer(plants, options)
    _prepare_outputs(options)
    result = synthesizer.solve(
        method=options.method, time_limit=options.time_limit, seed=options.seed, exact=options.exact
    )
    try:
        print(result, flush=True)
    finally:  # a closed pipe must not cost the design
        saved = _save(result, options)
    if saved:
        print(f"Saved {', '.join(map(str, saved))}")
    return Exit.INTERRUPTED if result.status is Status.INTERRUPTED else Exit.DESIGNED


def _plant(file: Path, options: argparse.Namespace) -> Plant:
    contents = read_contents(file)
    plant = Plant.from_matrices(**plant_arguments(contents, options.choices, to_design=True))
    if options.pattern is None and (masks := mask_names(contents)):
        _tell("note", f"{masks[0]} is not used. To design within it, add --pattern {file}")
    return plant


def _controller(options: argparse.Namespace) -> ControllerForm | None:
    if options.order is not None:
        return controllers.fixed_order(options.order)
    if options.controller == "pid":
        return controllers.pid(tau=options.tau)
    if options.blocks is not None:
        return parsed_form(options.blocks)
    return controllers.pi() if options.controller == "pi" else None


def _synthesizer(plants: list[Plant], options: argparse.Namespace) -> Synthesizer:
    names = ("max_gain", "decay_rate", "gain_tolerance", "failures")
    settings = {name: getattr(options, name) for name in names}
    settings |= {"controller": _controller(options), "delay": options.delay or 0}
    settings["groups"] = _GROUPS.get(options.groups)
    if options.pattern is not None:
        shape = plants[0].ncon, plants[0].nmeas
        settings["pattern"] = read_pattern(options.pattern, shape, options.mask)
    objective, settings["subject_to"] = (
        [spec for text in texts for spec in parsed(text)]
        for texts in (options.objective, options.subject_to)
    )
    if options.sparsest:
        return Sparsest(plants, **settings)
    if bounds := options.gamma:
        return BoundedGamma(plants, bounds if len(bounds) > 1 else bounds[0], **settings)
    if options.lam is not None:
        return SparsityPromoting(plants, options.lam, objective=objective, **settings)
    settings["max_groups" if options.groups else "max_links"] = options.at_most
    return Structured(plants, objective=objective, **settings)


def _plot_files(options: argparse.Namespace) -> dict[str, Path]:
    plots = [*PLOTS] + ["cases"] * bool(len(options.files) > 1 or options.failures)
    plots += ["specs"] * bool(options.objective or options.subject_to)
    return {plot: options.plots / f"{plot}.png" for plot in plots} if options.plots else {}


def _prepare_outputs(options: argparse.Namespace) -> None:
    """Find out before the design, not after it, that it cannot be saved."""
    targets = list(_plot_files(options).values())
    if options.out:
        if options.out.suffix.lower() not in (".shinf", ".npz", ".mat"):
            raise ValueError(
                f"--out {options.out} must end in .shinf or .npz, or in .mat for MATLAB. For the "
                "controller as .csv or .json, use --export."
            )
        targets.append(options.out)
    if options.export:
        controller_export.check_name(options.export)
        targets.append(options.export)
    if options.plots:
        if options.plots.exists() and not options.plots.is_dir():
            raise ValueError(f"{options.plots} is a file. Give --plots a folder.")
        options.plots.mkdir(parents=True, exist_ok=True)
    sources = [source for source in (*options.files, options.pattern) if source]
    for target in targets:
        try:
            check_writable(target)
        except OSError as error:
            raise ValueError(
                f"Cannot write {target}: {error.strerror}. Choose another name or folder."
            ) from None
        if target.exists() and any(target.samefile(source) for source in sources):
            raise ValueError(f"Saving to {target} would overwrite an input. Choose another name.")


def _save(result: Result, options: argparse.Namespace) -> list[Path]:
    if options.out:
        result.save(options.out)
    if options.export:
        result.export(options.export)
    plots = _plot_files(options)
    for plot, path in plots.items():
        figure = getattr(result, f"plot_{plot}")().figure
        try:
            figure.savefig(path, dpi=150)
        finally:
            plt.close(figure)
    return [path for path in (options.out, options.export, *plots.values()) if path]
