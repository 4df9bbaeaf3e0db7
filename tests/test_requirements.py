"""A new requirement is one file. This one limits the Frobenius norm of K."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from loop_judge import closed, static
from scipy.optimize import minimize
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf._numerics.barrier import Slopes
from sparsehinf._request.requirements.requirement import Requirement, Term, at_most
from sparsehinf.examples import mass_spring

pytestmark = pytest.mark.filterwarnings("error::sparsehinf.SynthesisWarning")


@dataclass(frozen=True, eq=False)
class SizeTerm(Term):
    limit: float
    units: object = 1.0

    name = "frobenius"

    def value(self, case, K, budget, tol=0):
        return np.linalg.norm(self.units * case.multiplier * K)

    def barrier(self, case, K):
        def at_level(at, level):
            share = np.sum((self.units * at.gain / level) ** 2)
            if share >= 1:
                return None
            by_K = 2 * at.gain * (self.units / level) ** 2 / (1 - share)
            return -math.log1p(-share), lambda: Slopes(by_K, -2 * share / (1 - share), list)

        return at_level

    def scaled(self, scaling):
        return replace(self, units=scaling.gain)


@dataclass(frozen=True)
class Frobenius(Requirement):
    limit: float

    name = "frobenius"

    def verdicts(self, loops, claims):
        yield at_most(self.name, np.linalg.norm(loops.controller.K), self.limit)

    def terms(self, posing):
        return [SizeTerm(self.limit)]

    def settings(self):
        return {self.name: self.limit}

    @classmethod
    def read(cls, settings):
        return cls(settings[cls.name])


def limited(design, limit):
    request = replace(design._request(), others=(Frobenius(limit),))
    design._request = lambda: request
    return design


@pytest.mark.parametrize("limit", [0.3, 1.0, 2.0])
def test_it_is_designed_for(limit):
    plant = mass_spring(1, feedthrough=0)
    result = limited(sh.Structured(plant, gain_tolerance=0), limit).solve()

    def on_the_circle(angle):
        K = limit * np.array([[math.cos(angle[0]), math.sin(angle[0])]])
        return norm(closed(plant, static(plant, K)))[0]

    best = minimize(on_the_circle, [-1.8], method="Nelder-Mead").fun
    assert np.linalg.norm(result.K) <= limit and result.gamma == pytest.approx(best, rel=2e-3)
    # Without the limit's multiplier, this gain would be far from stationary.
    assert result.kkt_residual < 0.05 < sh.evaluate(plant, result.K).kkt_residual


def test_it_holds_while_links_are_dropped():
    plant = mass_spring(6)
    free = sh.BoundedGamma(plant, 5).solve()
    limit = 0.8 * np.linalg.norm(free.K)
    result = limited(sh.BoundedGamma(plant, 5), limit).solve()
    assert max(np.linalg.norm(record.K) for record in result.history) <= limit
    assert norm(closed(plant, result.controller()))[0] <= 5
    assert free.nnz <= result.nnz <= result.history[0].nnz / 3


@pytest.mark.slow
def test_it_holds_beside_the_others_and_under_failures():
    design = sh.SparsityPromoting(mass_spring(2), 0.01, decay_rate=0.05, failures="actuators")
    assert np.linalg.norm(design.solve().K) > 1.2
    result = limited(design, 1.2).solve()
    assert np.linalg.norm(result.K) <= 1.2 and result.verify()
    assert max(case.closed_loop().poles().real.max() for case in result.cases.values()) <= -0.05


def test_it_is_verified_shown_and_saved(tmp_path):
    limited(sh.BoundedGamma(mass_spring(2), 5), 0.9).solve().save(tmp_path / "design")
    result = sh.load(tmp_path / "design")
    assert result.settings["frobenius"] == 0.9 and result.verify()
    assert f"frobenius {np.linalg.norm(result.K):.9g} <= 0.9" in " ".join(str(result).split())
    tighter = replace(result, settings={**result.settings, "frobenius": 0.01})
    assert tighter.verify().failed == ("frobenius",)


def test_a_limit_out_of_reach_is_named():
    # Stability needs a gain beyond 1.
    with pytest.raises(sh.SynthesisError, match="meets frobenius") as caught:
        limited(sh.Structured(sh.Plant.from_matrices(1, 1, 1, 1)), 0.5).solve()
    assert caught.value.best.verify().failed == ("frobenius",)


class Idle(sh.Method):
    def step(self, problem, iterate, budget):
        return iterate


@pytest.mark.parametrize("method", ["ilmi", "classic", Idle()])
def test_a_method_that_cannot_see_it_says_so(method):
    with pytest.raises(ValueError, match="frobenius"):
        limited(sh.Structured(mass_spring(1)), 1).solve(method=method)
