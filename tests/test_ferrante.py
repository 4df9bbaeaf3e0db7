"""The convex structured LMI."""

import numpy as np
import pytest

from sparsehinf import examples
from sparsehinf._methods.ilmi.ferrante import multiplier_pattern, structured_lmi
from sparsehinf._numerics.certificate import certifies
from sparsehinf._numerics.norm import peak

OVERLAPPING = examples.overlapping()._system, examples.overlapping_pattern()
WATER = examples.water_network()._system, examples.water_network_pattern()


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_published_level(solver):
    design = structured_lmi(*OVERLAPPING, 0.09, 200.0, solver)
    assert round(design.level, 5) == 0.13724
    assert peak(OVERLAPPING[0].close(design.K)).gamma == pytest.approx(0.1022, abs=1e-4)


@pytest.mark.parametrize(
    ("example", "alpha", "bound"), [(OVERLAPPING, 0.09, 200), (WATER, 1, None)]
)
def test_gain_keeps_the_pattern_and_P_proves_the_level(example, alpha, bound):
    system, pattern = example
    design = structured_lmi(system, pattern, alpha, bound, None)
    assert design.alpha == alpha
    assert not design.K[~pattern].any()
    assert certifies(system.close(design.K), design.P, design.level * (1 + 1e-6))


def test_search_beats_a_scan():
    found = structured_lmi(*OVERLAPPING, None, 200.0, None)
    scan = [structured_lmi(*OVERLAPPING, alpha, 200.0, None) for alpha in (0.01, 0.05, 0.1, 0.3)]
    assert found.level <= min(design.level for design in scan)


@pytest.mark.parametrize("alpha", [0.1, None])
def test_no_solution_without_feedback(alpha):
    system, pattern = OVERLAPPING
    assert structured_lmi(system, np.zeros_like(pattern), alpha, None, None) is None


@pytest.mark.parametrize("seed", range(5))
def test_multipliers_are_exactly_those_that_keep_the_pattern(seed):
    pattern = np.random.default_rng(seed).uniform(size=(3, 5)) < 0.5
    for (i, j), free in np.ndenumerate(multiplier_pattern(pattern)):
        X = np.zeros((5, 5))
        X[i, j] = 1
        assert free == (not (pattern @ X)[~pattern].any())
