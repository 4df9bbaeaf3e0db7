"""The public names and signatures of a release, as text.

Run this file with a release on the path to write that release's table for `tests/fixtures`.
"""

import functools
import inspect
import math
from pathlib import Path

import sparsehinf as sh

FIXTURES = Path(__file__).with_name("fixtures")


@functools.cache
def owners():
    """Return an object of each public kind, since some attributes exist only on instances."""
    plant = sh.examples.mass_spring(1)
    result = sh.evaluate(plant, [[-1, -1]])
    objects = [
        *(plant, sh.Goal(gamma_weight=1), sh.SynthesisError(""), sh.InfeasibleError("")),
        *(sh.BoundedGamma(plant, 5), sh.SparsityPromoting(plant, 1), sh.Structured(plant)),
        *(result, result.status, result.history),
        sh.TradeoffResult([1], [result]),
    ]
    subclass = type("Subclass", (sh.Synthesizer,), {"goal": lambda self: None})
    return {
        "sh": sh,
        "examples": sh.examples,
        "patterns": sh.patterns,
        **{type(item).__name__: item for item in objects},
        "Record": result.history[0],
        "Synthesizer": subclass(plant),
        "verify()": result.verify(),
        "verify().checks[0]": result.verify().checks[0],
        "worst_case()": result.worst_case(),
        "links()[0]": result.links()[0],
    }


def released():
    """Return {(owner, name): signature}, with None where a name is only an attribute."""
    table = {}
    for line in (FIXTURES / "api-0.1.0.txt").read_text().splitlines():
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


def _signature(value):
    """Return the parameters without annotations. A default of ... is one made by a factory."""
    is_code = inspect.isroutine(value) or inspect.isclass(value)
    if not is_code or value in (sh.Status, sh.SynthesisWarning):
        return None
    parameters = inspect.signature(value).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return str(bare).replace("<factory>", "...")


if __name__ == "__main__":
    for title, owner in owners().items():
        members = {name: _signature(getattr(owner, name)) for name in _public_names(owner)}
        print(f"{title}:", *(name for name, signature in members.items() if not signature))
        for name, signature in members.items():
            if signature:
                print(f"    {name}{signature}")
