"""Results made from known gains, so that their tests do not depend on any synthesizer."""

import dataclasses
import math

import control
import numpy as np

from sparsehinf import examples
from sparsehinf._designs.history import History, Record
from sparsehinf._designs.result import Result, Status
from sparsehinf._designs.tradeoff_result import TradeoffResult
from sparsehinf._numerics.certificate import certify
from sparsehinf._numerics.lower_bound import lower_bound
from sparsehinf._numerics.norm import peak
from sparsehinf._problem.plant import Plant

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
