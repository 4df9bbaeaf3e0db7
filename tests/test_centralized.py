import numpy as np
import pytest
from kernel_cases import chain, plant, random_plant, sdp_gain

from sparsehinf._numerics import centralized
from sparsehinf._numerics.budget import OutOfTime
from sparsehinf._numerics.centralized import gain_at, lqr_gain, optimal_gain
from sparsehinf._numerics.certificate import certify
from sparsehinf._numerics.norm import peak
from sparsehinf._numerics.system import growth_rate
from sparsehinf._plants.scaling import equilibrate


def optimum(system, **settings):
    scaling = equilibrate(system)
    K = optimal_gain(scaling.system, **settings)
    return (None, np.inf) if K is None else (K, peak(system.close(K * scaling.gain)).gamma)


def test_chain_reaches_two_with_a_moderate_gain():
    K, gamma = optimum(chain(20))
    assert 2 <= gamma <= 2.0001
    assert np.abs(K).max() < 10


def test_optimum_that_needs_unbounded_gain():
    # With dx = x + u + d and z = (x, u) the norm is √(1 + k²)/(k − 1), which tends to 1.
    K, gamma = optimum(plant(1, 1, 1, [[1], [0]], [[0], [1]]))
    assert 1 < gamma < 1.002
    assert np.abs(K).max() < 1e5


def test_optimum_of_zero_stays_certifiable():
    system = plant([[0, 1], [0, 0]], [[0], [1]], [[0], [1]], [[1, 0]])
    K = optimal_gain(system)
    gamma = peak(system.close(K)).gamma
    assert gamma < 1e-5
    assert certify(system.close(K), gamma)[1] <= 1.001 * gamma


@pytest.mark.slow
def test_as_good_as_the_sdp():
    compared = 0
    for system in map(random_plant, range(50)):
        rival = sdp_gain(system)
        if rival is not None and (target := peak(system.close(rival[0])).gamma) < np.inf:
            compared += 1
            assert optimum(system)[1] <= 1.01 * target + 1e-4
    assert compared > 35


@pytest.mark.parametrize("period", [None, 0.01])
@pytest.mark.parametrize("decay", [0.0, 0.4])
def test_level_and_decay_are_met(period, decay):
    system, rate = chain(5, feedthrough=0.0, period=period), decay * (period or 1)
    for K, level in [(gain_at(system, 4.0, rate), 4.0), (lqr_gain(system, rate), np.inf)]:
        assert peak(system.close(K)).gamma < level
        assert growth_rate(system.close(K).A, system.discrete) < -rate
        assert np.abs(K).max() < 20


def test_impossible_requests():
    assert gain_at(chain(3), 1.99) is None
    assert gain_at(chain(3, feedthrough=0.0), 1.5) is None
    stuck = plant(np.diag([1, -1]), [[0], [1]])
    assert lqr_gain(stuck) is None
    assert optimal_gain(stuck) is None


def test_more_slack_is_cheaper(monkeypatch):
    calls, solve = [], centralized._riccati_gain
    monkeypatch.setattr(centralized, "_riccati_gain", lambda *a: calls.append(a) or solve(*a))
    assert optimum(chain(5, feedthrough=0.0), slack=0.05)[1] <= 2.1
    rough = len(calls)
    optimum(chain(5, feedthrough=0.0))
    assert 2 * rough < len(calls) - rough


def test_out_of_time_keeps_the_best_so_far(monkeypatch):
    def expire(*args, **kwargs):
        raise OutOfTime

    monkeypatch.setattr(centralized, "_design", expire)
    assert optimum(chain(3))[1] < np.inf
