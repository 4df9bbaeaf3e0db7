from dataclasses import replace

import control
import numpy as np
import pytest
from kernel_cases import chain, in_other_units, plant, random_plant

from sparsehinf import Plant
from sparsehinf._numerics.centralized import lqr_gain
from sparsehinf._numerics.certificate import certifies, certify
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.wiring import with_states
from sparsehinf._plants.scaling import Scaling, equilibrate

NAMES = ("A", "B", "G", "C", "D", "H", "Cy", "Dyd")


@pytest.mark.parametrize("measured", [False, True])
def test_units_do_not_matter(measured):
    for seed in range(60):
        system = random_plant(seed, most=8, measured=measured)
        first, second = equilibrate(system).system, equilibrate(in_other_units(system, seed)).system
        for name in NAMES:
            np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-7)


@pytest.mark.parametrize("period", [None, 0.1])
def test_results_convert_back(period):
    system = in_other_units(chain(3, period=period), seed=1)
    scaling = equilibrate(system)
    K = lqr_gain(scaling.system)
    scaled, original = scaling.system.close(K), system.close(scaling.gain * K)
    gamma = peak(scaled).gamma
    assert peak(original).gamma == pytest.approx(scaling.gamma * gamma, rel=1e-9)
    sizes = [np.sort(np.abs(np.linalg.eigvals(loop.A))) for loop in (original, scaled)]
    np.testing.assert_allclose(sizes[0], scaling.rate * sizes[1])
    P, level = certify(scaled, gamma)
    assert certifies(original, scaling.P_to_user(P), scaling.gamma * level)
    assert np.array_equal(scaling.system.Cy, np.eye(6))


def test_signals_have_unit_norm_and_entries_are_moderate():
    for seed in range(40):
        s = equilibrate(in_other_units(random_plant(seed, measured=True), seed)).system
        for M in (np.vstack([s.B, s.D]), np.hstack([s.Cy, s.Dyd]).T):
            np.testing.assert_allclose(np.linalg.norm(M[:, M.any(0)], axis=0), 1)
        assert max(np.abs(getattr(s, name)).max() for name in NAMES) < 20


def test_a_well_scaled_plant_stays_uniform():
    scaling = equilibrate(chain(20))
    assert scaling.gain.max() < 2 * scaling.gain.min()
    assert 0.5 < scaling.rate < 2


def test_round_off_in_place_of_zeros_is_ignored():
    clean = chain(6)
    junk = 1e-17 * np.random.default_rng(0).normal(size=(12, 12))
    dirty = replace(clean, A=clean.A + junk, B=clean.B + junk[:, :6])
    ratio = equilibrate(dirty).gain / equilibrate(clean).gain
    assert np.abs(np.log(ratio)).max() < np.log(2)


@pytest.mark.parametrize(
    "system",
    [
        plant(np.zeros((2, 2)), np.eye(2)),
        plant(0, 0, 0, 0, Cy=0),
        plant(np.eye(2), [[1], [0]], discrete=True),
        plant(np.eye(4, k=1), np.eye(4)[:, 3:], np.zeros((4, 1)), np.eye(4)[:1]),
        plant(np.diag([-1, 0]), np.eye(2), [[1], [0]], [[1, 0]], Cy=[[2, 0], [0, 3]]),
    ],
)
def test_degenerate_plants_get_moderate_factors(system):
    scaling = equilibrate(system)
    factors = np.concatenate([scaling.gain.ravel(), scaling.states, [scaling.gamma, scaling.rate]])
    assert np.abs(np.log10(factors)).max() < 5


def test_identity():
    scaling = Scaling.identity(system := chain(2))
    assert scaling.system is system
    assert np.array_equal(scaling.gain, np.ones((2, 4)))
    assert np.array_equal(scaling.P_to_user(np.eye(4)), np.eye(4))


def test_a_chain_of_integrators_keeps_its_speed_beside_a_controllers_states():
    plant = Plant.from_loop(control.tf(1, [1, 0, 0]))
    assert 0.3 < equilibrate(with_states(plant._system, 2)).rate < 3
