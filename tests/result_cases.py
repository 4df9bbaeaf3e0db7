"""Results made from known gains, so that their tests do not depend on any synthesizer."""

import dataclasses
import functools
import math

import control
import numpy as np

from sparsehinf import Structured, controllers, evaluate, examples
from sparsehinf._numerics.certificate import certify
from sparsehinf._numerics.lower_bound import lower_bound
from sparsehinf._numerics.norm import peak
from sparsehinf._plants.plant import Plant
from sparsehinf._results.history import History
from sparsehinf._results.result import Result, Status
from sparsehinf._results.tradeoff_result import TradeoffResult
from sparsehinf._solve.record import Record

AWKWARD = ["$x_1", r"a$\frac{$b", "_hidden", r"<b>\&\$"]


def record(plant, K, iteration=0, phase="start"):
    l1, gamma = np.abs(K).sum(), peak(plant._system.close(K)).gamma
    sizes = {"l1": l1, "nnz": np.count_nonzero(K), "objective": l1}
    return Record(iteration=iteration, phase=phase, gamma=gamma, time=0.1 * iteration, K=K, **sizes)


def measured(plant, K, **settings):
    K = np.atleast_2d(np.array(K, dtype=float))
    loop = plant._system.close(K)
    gamma = peak(loop).gamma
    P, level = certify(loop, gamma)
    return Result(
        plant=plant,
        K=K,
        gamma=gamma,
        P=P,
        certified_gamma=level,
        lower_bound=lower_bound(plant._system),
        status=Status.EVALUATED if gamma < math.inf else Status.UNSTABLE,
        history=History([record(plant, K)]),
        settings=settings,
    )


def lqr_gain(plant, cutoff=0.0):
    design = control.dlqr if plant.dt else control.lqr
    K = -design(plant.A, plant.B, np.eye(plant.nstates), np.eye(plant.ncon), method="scipy")[0]
    return np.where(np.abs(K) > cutoff, K, 0.0)


def chain(masses=3, dt=0, **settings):
    """A thinned LQR gain, with a history that starts unstable and has several phases."""
    plant = examples.mass_spring(masses, dt=dt)
    steps = [("start", 1e9), ("direct", 0), ("direct", 0.01), ("prune", 0.05), ("polish", 0.1)]
    dense = lqr_gain(plant)
    records = [
        record(plant, np.where(np.abs(dense) > cutoff, dense, 0.0), i, phase)
        for i, (phase, cutoff) in enumerate(steps)
    ]
    result = measured(plant, records[-1].K, **settings)
    return dataclasses.replace(result, history=History(records), status=Status.CONVERGED, time=0.5)


def awkward(dt=0):
    """Output feedback, with labels that are special to TeX, HTML and legends."""
    plant = Plant.from_matrices(
        0.5 * np.eye(2) if dt else -np.eye(2),
        np.eye(2),
        [[1], [2]],
        np.eye(2),
        Cy=[[1, 1], [0, 1]],
        Dyd=[[0.1], [0]],
        dt=dt,
        controls=AWKWARD[:2],
        measurements=AWKWARD[2:],
        states=["θ", "ω"],
        name="<i>$\\oops$",
    )
    return measured(plant, [[-0.2, 0.1], [0, -0.3]])


def sweep(masses=3, **settings):
    plant = examples.mass_spring(masses)
    gains = [lqr_gain(plant, cutoff) for cutoff in (0, 0.05, 0.1, 0.3)]
    gains.insert(2, 0.3 * gains[0])  # dense and poor
    return TradeoffResult([0, 0.01, 0.1, 1, 10], [measured(plant, K, **settings) for K in gains])


def lag(pole=1.0, name="lag", dt=0, Dyu=0):
    """Two lags in series, and a weight on their output that calls for integral action."""
    A = np.array([[-pole, 1, 0], [0, -2, 0], [1, 0, -0.01]])
    A, step = (np.eye(3) + dt * A, dt) if dt else (A, 1)
    B, G, C = [0, step, 0], [[0, 0], [step, 0], [0, 0]], [[0, 0, 1], [0, 0, 0]]
    return Plant.from_matrices(
        A, B, G, C, [0, 0.3], Cy=[1, 0, 0], Dyd=[0, 0.01], Dyu=Dyu, dt=dt, name=name
    )


def designed(plants, pattern=None, initial=None, **keywords):
    design = Structured(plants, pattern, **{"gain_tolerance": 0, "max_gain": 3} | keywords)
    return design.solve(initial=initial, restarts=0, tol=1e-3)


@functools.cache
def example(name):
    """A small result for each kind of controller and of case."""
    masses, local = examples.mass_spring(2, feedthrough=0), examples.mass_spring_pattern(2)
    lead = control.ss([[-3, 1], [0, -5]], [[0], [1.1]], [[-math.pi, 0.3]], -1 / 3)
    makers = {
        "pid": lambda: designed(
            [lag(), lag(0.5, "slow", Dyu=0.1)],
            initial=control.tf([-0.2, -1, -0.2], [0.1, 1, 0]),
            controller=controllers.pid(tau=0.1),
            delay=0.1,
        ),
        "pi": lambda: designed(lag(dt=0.1), controller=controllers.pi(), delay=0.2),
        "order": lambda: designed(lag(Dyu=0.1), controller=controllers.fixed_order(1)),
        "given": lambda: evaluate([lag(Dyu=0.2), lag(2, "fast")], lead),
        "failures": lambda: evaluate(masses, lqr_gain(masses), failures="actuators"),
        "tied": lambda: designed(
            masses,
            local,
            controller=controllers.gain(
                tied=[[0, 0, 1, 0], [0, 0, 0, 1]],
                fixed=[[-0.25, *[math.nan] * 3], [math.nan] * 4],
                lower=-2,
                upper=1,
            ),
            failures=[np.eye(2, 4, dtype=bool)],
        ),
    }
    return makers[name]()


EXAMPLES = ["pid", "pi", "order", "given", "failures", "tied"]
