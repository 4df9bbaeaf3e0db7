"""Run this file with a release on the path to write that release's files into `tests/fixtures`."""

import control
from release_api import FIXTURES

import sparsehinf as sh


def servo(damping=1.0, name="servo", Dyu=0):
    """A mass on a spring, and a weight on its error that calls for integral action."""
    A, G = [[0, 1, 0], [-1, -damping, 0], [-1, 0, -0.1]], [0, 0, 1]
    z = {"C": [[-0.5, 0, 0.95], [0, 0, 0]], "D": [0, 0.1], "H": [0.5, 0]}
    return sh.Plant.from_matrices(A, [0, 1, 0], G, **z, Cy=[-1, 0, 0], Dyd=1, Dyu=Dyu, name=name)


def rough(design, *arguments, **keywords):
    return design(*arguments, **{"max_gain": 3} | keywords).solve(tol=0.01, restarts=0)


def designs():
    """One of each kind that this release's format adds. The files of earlier releases stay."""
    forms, specs, s = sh.controllers, sh.specs, control.tf("s")
    loop, masses = sh.Plant.from_loop(1 / (s + 1) ** 2), sh.examples.mass_spring(3, feedthrough=0)
    limits = [specs.margins(gain_db=6, phase_deg=45), specs.step("r", "y", overshoot=0.2)]
    tracking = specs.gain("r", "e", at_most=(s + 0.01) / (s + 1))
    pi = rough(sh.Structured, loop, controller=forms.pi(), objective=tracking, subject_to=limits)
    filtered = forms.parameter("k", lower=0.1, upper=2) * forms.lead_lag() * (10 / (s + 10))
    ranges = sh.Plant.uncertain(servo, damping=(0.5, 1.5))
    return {
        "specs.shinf": pi,
        "sampled.mat": pi.sample(0.05),
        "blocks.mat": sh.Structured(servo(), controller=filtered).solve(tol=0.01, restarts=0),
        "uncertain.shinf": rough(sh.Structured, ranges, gain_tolerance=0.05),
        "sparsest.npz": rough(sh.Sparsest, masses, subject_to=specs.poles(damping=0.05)),
        "exact.mat": sh.BoundedGamma(masses, 5, groups="rows").solve(exact=True),
        "counts.shinf": sh.tradeoff(masses, counts=[1, 2], groups="rows", max_gain=3, tol=0.01),
    }


def place(name):
    return FIXTURES / name.replace(".", f"-{sh.__version__}.")


if __name__ == "__main__":
    for name, design in designs().items():
        design.save(place(name))
    for name in ("blocks.csv", "blocks.json"):
        sh.load(place(name).with_suffix(".mat")).export(place(name))
