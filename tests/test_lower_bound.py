import math

import numpy as np
import pytest
from kernel_cases import chain, in_other_units, plant, random_plant, sdp_gain

from sparsehinf import examples
from sparsehinf._numerics.budget import Budget
from sparsehinf._numerics.lower_bound import lower_bound
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import System, growth_rate
from sparsehinf._plants.scaling import equilibrate


def bound(system):
    scaling = equilibrate(system)
    return scaling.gamma * lower_bound(scaling.system)


@pytest.mark.parametrize(
    ("system", "optimum"),
    [
        (chain(10), 2.0),
        (plant(-1, 1, 1, [[1], [0]], [[0], [1]]), math.sqrt(0.5)),
        (plant(1, 1, 1, [[1], [0]], [[0], [1]]), 1.0),
        # The zero at s = 1 pins the response there to that of d, 1/(s + 1).
        (plant(-1, 2, 1, 1, -1), 0.5),
        (plant(-1, 1, 1, 1, 0, 3), 3.0),
        (plant(0, 1, 1, 1), 0.0),
        # In discrete time d reaches z before u can answer.
        (plant(2, [[1, 1]], 3, 1, discrete=True), 3.0),
        (plant(2, 1, 3, 1, discrete=True), 3.0),
        # Stabilising 1/(s − 1) from a noisy measurement takes ‖KS‖ ≥ 2.
        (plant(1, 1, 0, 0, 1, Cy=1, Dyd=1), 2.0),
        # z sees neither the oscillator nor, at its frequency, anything but u = −d.
        (plant([[0, 1], [-1, 0]], [[0], [1]], [[0], [1]], [[0, 0]], 1), 1.0),
    ],
)
def test_known_optima(system, optimum):
    assert optimum * (1 - 1e-4) <= bound(system) <= optimum


def test_water_network():
    assert bound(examples.water_network()._system) == pytest.approx(1.78136, abs=1e-5)


@pytest.mark.slow
def test_never_above_the_sdp_and_nearly_always_tight():
    tight = []
    for seed in range(50, 110):
        system = random_plant(seed)
        rival = sdp_gain(system)
        if rival is not None and (gamma := peak(system.close(rival[0])).gamma) < np.inf:
            level = bound(in_other_units(system, seed))
            assert level <= gamma
            tight.append(level >= 0.999 * min(gamma, rival[1]) - 1e-3)
    assert len(tight) > 45
    assert np.mean(tight) > 0.9


def built_around_a_gain(seed):
    """A plant and a gain whose loop is barely stable, with a norm that is often tiny."""
    s, rng = random_plant(seed, most=4, measured=True), np.random.default_rng(seed + 7)
    K = rng.normal(size=s.gain_shape) * 10 ** rng.uniform(-1, 1.5)
    K *= rng.random(K.shape) < 0.7
    growth, margin = growth_rate(s.A, s.discrete), 10 ** rng.uniform(-6, 0)
    if s.discrete:
        A = s.A * np.exp(-max(growth, -1) - margin)
    else:
        A = s.A - (growth + margin) * np.eye(s.nstates)
    into, out, direct = rng.choice([0, 1e-6, 1e-2, 1], 3)
    G = into * s.G - s.B @ K @ s.Dyd if seed % 3 == 0 else s.G
    C, H = out * s.C - s.D @ K @ s.Cy, direct * s.H - s.D @ K @ s.Dyd
    return System(A - s.B @ K @ s.Cy, s.B, G, C, s.D, H, s.Cy, s.Dyd, s.discrete), K


@pytest.mark.slow
def test_never_above_a_known_gain():
    # The large seeds have zeros next to the unit circle, where round-off mimics a proof.
    for seed in [*range(150), 389, 425, 685, 1285, 3359, 4421]:
        system, K = built_around_a_gain(seed)
        assert bound(in_other_units(system, seed)) <= peak(system.close(K)).gamma + 1e-13


def test_out_of_time_returns_what_is_proved():
    assert lower_bound(chain(3, feedthrough=1.0), Budget.of(-1)) == pytest.approx(1.0)
