"""Run this file with a release on the path to write that release's files into `tests/fixtures`."""

import tempfile
from pathlib import Path

import control
import networkx as nx
import numpy as np
from release_api import FIXTURES

import sparsehinf as sh
from sparsehinf._cli import main

LETTERS = ("A", "B", "G", "C", "D", "H", "Cy", "Dyd")


def servo(damping=1.0, name="servo", Dyu=0):
    """A mass on a spring, and a weight on its error that calls for integral action."""
    A, G = [[0, 1, 0], [-1, -damping, 0], [-1, 0, -0.1]], [0, 0, 1]
    z = {"C": [[-0.5, 0, 0.95], [0, 0, 0]], "D": [0, 0.1], "H": [0.5, 0]}
    return sh.Plant.from_matrices(A, [0, 1, 0], G, **z, Cy=[-1, 0, 0], Dyd=1, Dyu=Dyu, name=name)


def rough(design, *arguments, **keywords):
    return design(*arguments, **{"max_gain": 3} | keywords).solve(tol=0.01, restarts=0)


def designs():
    forms, pair = sh.controllers, [servo(), servo(0.5, "light", Dyu=0.1)]
    masses, local = sh.examples.mass_spring(2, feedthrough=0), sh.examples.mass_spring_pattern(2)
    ties = forms.gain(tied=[[0, 0, 1, 0], [0, 0, 0, 1]], lower=-2, upper=1)
    grid = sh.examples.swing(nx.path_graph(["north", ("bus", 1), 7]))
    platoon = sh.examples.platoon(2)
    lead = control.ss([[-3, 1], [0, -5]], [[0], [1.1]], [[3, -0.3]], 1 / 3)
    resonance = sh.Plant.from_matrices([[0, 1], [-100, -0.2]], [0, 1], [0, 1], [0, 1], Cy=[0, 1])
    return {
        "pid.mat": rough(sh.Structured, pair, controller=forms.pid()),
        "order.npz": rough(sh.Structured, servo(Dyu=0.1), controller=forms.fixed_order(2)),
        "plants.shinf": rough(sh.BoundedGamma, pair, [4, 5], gain_tolerance=0.05),
        "failures.shinf": rough(sh.Structured, masses, local, controller=ties, failures="links"),
        "delay.mat": rough(sh.Structured, servo(), controller=forms.pid(tau=0.1), delay=0.1),
        "delays.shinf": rough(
            sh.Structured, platoon, delay=sh.patterns.delays(platoon, per_hop=0.1)
        ),
        "long-delay.shinf": sh.evaluate(resonance, -1, delay=0.6),
        "sampled-delay.mat": rough(
            sh.Structured, servo().sample(0.1), controller=forms.pi(), delay=0.2
        ),
        "network.mat": rough(sh.BoundedGamma, grid, 3, groups=sh.patterns.links(grid)),
        "given.shinf": sh.evaluate(pair, lead, failures=[np.ones((1, 1), bool)]),
        "tradeoff.shinf": sh.tradeoff(masses, [0.01, 1], max_gain=3, delay=0.05, tol=0.01),
        "tradeoff.mat": sh.tradeoff(pair, [0.01, 1], controller=forms.pi(), max_gain=3, tol=0.01),
    }


def place(name):
    return FIXTURES / name.replace(".", f"-{sh.__version__}.")


if __name__ == "__main__":
    for name, design in designs().items():
        design.save(place(name))
    for name in ("pid.csv", "pid.json", "network.csv", "network.json"):
        sh.load(place(name).with_suffix(".mat")).export(place(name))
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{name}.npz")) for name in ("light", "heavy")]
        for damping, file in enumerate(files, 1):
            np.savez(file, **{letter: getattr(servo(damping), letter) for letter in LETTERS})
        options = "--gamma 5 4 --gain-tolerance 0.05 --delay 0.1 --max-gain 3 --seed 7"
        assert not main([*files, *options.split(), "--out", str(place("command.npz"))])
        options = "--order 1 --max-gain 3"
        assert not main([files[0], *options.split(), "--out", str(place("command.mat"))])
