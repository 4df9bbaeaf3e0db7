"""The public names and signatures of a release, as text.

Run this file with a release on the path to write that release's table for `tests/fixtures`.
"""

import contextlib
import functools
import inspect
import io
import math
import re
from pathlib import Path
from types import SimpleNamespace

import sparsehinf as sh
from sparsehinf._cli import main

FIXTURES = Path(__file__).with_name("fixtures")
RELEASES = ("0.1.0", "0.2.0", "0.3.0")
# These objects have more attributes, for the package's own use.
DOCUMENTED = {
    "Record": "K gamma iteration l1 nnz objective phase step_K step_P time",
    "problem": "system gamma_weight penalty_weight gamma_bound pattern limit weights groups decay "
    "norm objective",
    "problem.system": "A B G C D H Cy Dyd discrete",
    "budget": "seconds_left check",
}


class Idle(sh.Method):
    def step(self, problem, iterate, budget):
        self.handed = {"problem": problem, "problem.system": problem.system, "budget": budget}
        return iterate


@functools.cache
def owners():
    """Return an object of each public kind, since some attributes exist only on instances."""
    plant = sh.examples.mass_spring(1)
    result, sweep = sh.evaluate(plant, [[-1, -1]]), sh.tradeoff(plant, [1], tol=0.1)
    objects = [
        *(plant, sh.Goal(gamma_weight=1), sh.SynthesisError(""), sh.InfeasibleError("")),
        *(sh.BoundedGamma(plant, 5), sh.SparsityPromoting(plant, 1), sh.Structured(plant)),
        *(result, result.status, result.history, sweep, sh.Iterate(result.K)),
    ]
    subclass = type("Subclass", (sh.Synthesizer,), {"goal": lambda self: None})
    sh.BoundedGamma(plant, 5, refine=False).solve(method=(idle := Idle()))
    designs = _of_each_kind(plant) | {"evaluate": result, "tradeoff": sweep[0]}
    limited = designs["Sparsest"]
    return {
        "sh": sh,
        "specs": sh.specs,
        "Sparsest": sh.Sparsest(plant),
        "specs[0]": limited.specs[0],
        "count_proof": limited.count_proof,
        "controllers": sh.controllers,
        "examples": sh.examples,
        "patterns": sh.patterns,
        **{type(item).__name__: item for item in objects},
        "Record": result.history[0],
        "Synthesizer": subclass(plant),
        "Method": Idle(),
        **idle.handed,
        "verify()": result.verify(),
        "verify().checks[0]": result.verify().checks[0],
        "worst_case()": result.worst_case(),
        "links()[0]": result.links()[0],
        "links()[0] of pid": designs["pid"].links()[0],
        "margins()[0]": result.margins()[0],
        "compare()": sh.compare(result=result),
        "explore()": sweep.explore(),
        "network": sh.examples.platoon(2).network,
        **{f"settings of {name}": SimpleNamespace(**r.settings) for name, r in designs.items()},
        **{f"parameters of {n}": SimpleNamespace(**designs[n].parameters) for n in ("pi", "pid")},
        "command": SimpleNamespace(**dict.fromkeys(_flags())),
    }


def _of_each_kind(plant):
    """Return results that between them have every key of `settings`."""
    lag, forms = sh.Plant.from_lq(-1, 1, 1, 1), sh.controllers

    def rough(design, *arguments, **keywords):
        posed = design(*arguments, **{"max_gain": 2, "gain_tolerance": 0} | keywords)
        return posed.solve(tol=0.1, restarts=0)

    ties = forms.gain(tied=[[1, 0]], fixed=[[math.nan, -1]], lower=-2, upper=2)
    return {
        "BoundedGamma": rough(sh.BoundedGamma, lag, 5),
        "SparsityPromoting": rough(sh.SparsityPromoting, lag, 0.1),
        "Structured": rough(sh.Structured, lag, groups="rows"),
        "cases": rough(sh.BoundedGamma, [lag, lag], [5, 6], failures="links", delay=0.1),
        "gain": rough(sh.Structured, plant, controller=ties),
        "pi": rough(sh.Structured, lag, controller=forms.pi(tied=[[1]])),
        "pid": rough(sh.Structured, lag, controller=forms.pid(tau=0.1)),
        "fixed_order": rough(sh.Structured, lag, controller=forms.fixed_order(1, owners=[0])),
        "Sparsest": rough(sh.Sparsest, lag, subject_to=sh.specs.poles(decay=1.5)),
        "max_links": rough(sh.Structured, lag, max_links=1, objective=sh.specs.h2()),
        "centralized": sh.centralized(lag, max_gain=2),
        "convex_structured": sh.convex_structured(lag, [[1]], alpha=0.1),
    }


def _flags():
    """Yield each flag of the command, and each of its choices as --flag=choice."""
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
        main(["--help"])
    for flag, choices in re.findall(
        r"^  (?:-h, )?(--[\w-]+)(?: \{(.*?)\})?", text.getvalue(), re.M
    ):
        yield flag
        yield from (f"{flag}={choice}" for choice in choices.split(",") if choice)


@functools.cache
def released(release):
    """Return {(owner, name): signature}, with None where a name is only an attribute."""
    table = {}
    for line in (FIXTURES / f"api-{release}.txt").read_text().splitlines():
        if not line.startswith(" "):
            owner, _, attributes = line.partition(":")
            table |= {(owner, name): None for name in attributes.split()}
        else:
            name, _, parameters = line.strip().removesuffix(")").partition("(")
            function = eval(f"lambda {parameters}: None", {"inf": math.inf, "nan": math.nan})
            table[owner, name] = inspect.signature(function)
    return table


def _public_names(owner):
    if inspect.ismodule(owner):
        return owner.__all__
    foreign = [base for base in type(owner).__mro__ if "sparsehinf" not in base.__module__]
    inherited = {name for base in foreign if base is not type(owner) for name in dir(base)}
    names = {*dir(owner), *getattr(type(owner), "__members__", ())} - inherited
    return sorted(name for name in names if not name.startswith("_"))


def _signature(value, only_required):
    """Return the parameters without annotations. A default of ... is one made by a factory."""
    is_code = inspect.isroutine(value) or inspect.isclass(value)
    if not is_code or value in (sh.Status, sh.SynthesisWarning):
        return None
    parameters = inspect.signature(value).parameters.values()
    parameters = [p for p in parameters if p.default is p.empty or not only_required]
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return str(bare).replace("<factory>", "...")


if __name__ == "__main__":
    for title, owner in owners().items():
        names = DOCUMENTED[title].split() if title in DOCUMENTED else _public_names(owner)
        members = {name: _signature(getattr(owner, name), title in DOCUMENTED) for name in names}
        print(f"{title}:", *(name for name, signature in members.items() if not signature))
        for name, signature in members.items():
            if signature:
                print(f"    {name}{signature}")
