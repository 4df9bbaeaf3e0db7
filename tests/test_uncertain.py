"""Uncertain parameters, against closed forms and fine grids."""

import math
import pickle

import control
import numpy as np
import pytest
from block_cases import s, uncertain_chain
from loop_judge import closed, swept
from slycot_judge import norm

import sparsehinf as sh
from sparsehinf import controllers, specs
from sparsehinf._solve import revision
from sparsehinf._solve.journal import Journal

ROUGH = {"restarts": 0, "tol": 0.01}


def bump(a, b=0.0):
    """A lag whose pole is furthest right, at 1, for a = 0.3 and b = −0.2."""
    pole = 1 - 9 * (a - 0.3) ** 2 - (b + 0.2) ** 2
    return sh.Plant.from_matrices(pole, 1, 1, [1, 0], [0, 0.1], name="lag")


def springs(k):
    """Two masses whose modes meet near k = 1, where the one damper misses one of them."""
    stiffness = np.array([[1.2, -0.2], [-0.2, k + 0.2]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-stiffness, -0.02 * np.eye(2)]])
    B, z = np.eye(4, 2, -2), (np.eye(4, 4) * [[1], [1], [0], [0]], 0.3 * np.eye(4, 2, -2))
    return sh.Plant.from_matrices(A, B, B, *z)


BUMP = sh.Plant.uncertain(bump, a=(-1, 1), b=(-1, 2))


def test_the_worst_case_inside_the_box_is_found_and_named():
    result = sh.evaluate(BUMP, -3)
    assert result.gamma == pytest.approx(math.hypot(1, 0.3) / 2, rel=1e-6)
    assert result.worst_values == pytest.approx({"a": 0.3, "b": -0.2}, abs=2e-3)
    name = max(result.cases, key=lambda name: result.cases[name].gamma)
    assert name.startswith("lag(a=0.") and result.cases[name].plant.values == result.worst_values
    assert name in str(result) and "a in [-1, 1], b in [-1, 2] (searched, not proved)" in str(
        result
    )
    assert result.plant is BUMP and result.verify() and result.cases[name].verify()


def test_an_island_of_instability_is_found():
    result = sh.evaluate(BUMP, -0.9999)
    assert result.status == "unstable" and BUMP.at(**result.worst_values).A > 0.9999


@pytest.mark.parametrize("seed", range(3))
def test_the_search_reaches_a_fine_grid(seed):
    build, ranges, K = uncertain_chain(seed, 1)
    ((name, ends),) = ranges.items()
    grid = max(norm(closed(build(**{name: x}), control.ss(K)))[0] for x in np.linspace(*ends, 201))
    assert sh.evaluate(sh.Plant.uncertain(build, **ranges), K).gamma >= 0.999 * grid


def test_twelve_parameters_take_far_fewer_plants_than_vertices():
    calls, centre = [], np.linspace(-0.5, 0.5, 12)

    def build(**values):
        calls.append(x := np.array(list(values.values())))
        return sh.Plant.from_matrices(-1 - np.square(x - centre).sum(), 1, 1, 1)

    result = sh.evaluate(sh.Plant.uncertain(build, **{f"p{i}": (-1, 1) for i in range(12)}), 0)
    assert result.gamma == pytest.approx(1, rel=1e-4) and len(calls) < 2**12 / 2


def test_a_bound_holds_between_the_first_members():
    # √(1 + K²/100)/(−K − 1) ≤ 0.5 needs K ≤ −3.093, where the centre and the ends need far less.
    result = sh.BoundedGamma(BUMP, 0.5, gain_tolerance=0).solve()
    assert -3.3 < result.K.item() < -3.09 and result.status == "converged"


def test_an_early_end_never_returns_a_gain_that_fails_inside_the_box(monkeypatch):
    design = sh.BoundedGamma(BUMP, 0.5, gain_tolerance=0)
    monkeypatch.setattr(revision, "revise_for_members", lambda *_: None)
    try:
        with pytest.warns(sh.SynthesisWarning, match="other values"):
            assert design.solve().K.item() < -3.09
    except sh.SynthesisError as error:
        assert error.best.gamma > 0.5 and error.best.worst_values["a"] == pytest.approx(
            0.3, abs=0.01
        )


def test_an_interruption_leaves_no_gain_unjudged(monkeypatch):
    def once(journal, task):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "begin_again", once)
    with pytest.warns(sh.SynthesisWarning, match="interrupted"):
        result = sh.BoundedGamma(BUMP, 0.5, gain_tolerance=0).solve()
    assert result.K.item() < -3.09 and result.verify()


@pytest.mark.slow
def test_limits_apply_to_the_members_of_their_own_plant():
    other, limit = sh.Plant.from_matrices(-0.1, 0.01, 1, 1), specs.poles(decay=2, on=1)
    result = sh.Sparsest([other, BUMP], subject_to=limit, gain_tolerance=0).solve()
    assert result.K.item() <= -3 and result.specs[0].where.count("lag(a=0.")
    result = sh.BoundedGamma([other, BUMP], [20, 0.5], gain_tolerance=0).solve()
    assert -3.3 < result.K.item() < -3.09


def test_failures_and_delays_are_searched_too():
    K, plant = -0.4 * np.eye(2, 4, 2), sh.Plant.uncertain(springs, k=(0.5, 2))
    result = sh.evaluate(plant, K, failures="actuators", delay=0.3, gain_tolerance=0)
    gain, w = control.ss([], [], [], K), np.linspace(0.7, 1.6, 2000)

    def worst(k):
        return max(swept(springs(k), gain, lost, 0.3, w) for lost in ([[0], [1]], [[1], [0]]))

    assert result.gamma == pytest.approx(worst(**result.worst_values), rel=1e-3)
    assert result.gamma >= 0.999 * max(map(worst, np.linspace(0.5, 2, 16)))


@pytest.mark.slow
def test_a_design_keeps_its_specifications_on_a_grid():
    def loop(gain, w):
        return sh.Plant.from_loop(gain / (s + 1) * w**2 / (s**2 + 0.3 * w * s + w**2))

    limits = [specs.margins(gain_db=6, phase_deg=40), specs.step("r", "y", overshoot=0.1)]
    keywords = {"controller": controllers.pi(), "subject_to": limits, "gain_tolerance": 0}
    plant, goal = sh.Plant.uncertain(loop, gain=(0.8, 1.2), w=(1, 4)), specs.gain("d", "y")
    result = sh.Structured(plant, objective=goal, **keywords).solve()
    for w in np.linspace(1, 4, 13):
        for gain in (0.8, 1.2):
            member = sh.evaluate(
                loop(gain, w), result, subject_to=[*limits, goal], gain_tolerance=0
            )
            assert member.verify() and member.specs[-1].value <= 1.001 * result.objective


@pytest.mark.slow
def test_each_point_of_a_tradeoff_has_its_worst_case(tmp_path):
    sweep = sh.tradeoff(sh.Plant.uncertain(springs, k=(0.5, 2)), points=3, max_gain=5)
    sweep.save(tmp_path / "sweep.shinf")
    for point in sh.load(tmp_path / "sweep.shinf"):
        grid = [norm(closed(springs(k), point.controller()))[0] for k in np.linspace(0.5, 2, 61)]
        assert max(grid) == pytest.approx(point.gamma, rel=2e-3) and point.verify()


@pytest.mark.parametrize("name", ["a.shinf", "a.mat"])
def test_a_saved_result_needs_no_build(tmp_path, name):
    result = sh.evaluate(sh.Plant.uncertain(lambda a: bump(a), a=(-1, 1)), -3)
    result.save(tmp_path / name)
    loaded = sh.load(tmp_path / name)
    assert str(loaded) == str(result) and loaded.worst_values == result.worst_values
    assert loaded.verify() and "only the saved values" in loaded.sample(0.01).message
    with pytest.raises(ValueError, match=r"evaluate\(Plant.uncertain"):
        loaded.plot_uncertainty()


@pytest.mark.slow
def test_copies_and_samples_stay_uncertain():
    for plant in (pickle.loads(pickle.dumps(BUMP)), BUMP.sample(1e-3), BUMP.minimal(verbose=False)):
        assert sh.evaluate(plant, -3).gamma == pytest.approx(math.hypot(1, 0.3) / 2, rel=1e-3)
    assert sh.evaluate(BUMP, -3).sample(0.01).worst_values["a"] == pytest.approx(0.3, abs=0.01)
    assert sh.Plant.uncertain(bump, a=(0.01, 100)).values == pytest.approx({"a": 1})


def test_the_plots_pass_through_the_worst_case():
    result = sh.evaluate(BUMP, -3)
    a, gamma = result.plot_uncertainty("a").lines[0, 0][0].get_data()
    np.testing.assert_allclose(gamma, math.hypot(1, 0.3) / (2 + 9 * (a - 0.3) ** 2), rtol=1e-4)
    mesh = result.plot_uncertainty().axes[0, 0].collections[-1]
    assert mesh.get_array().max() == pytest.approx(result.gamma)
    with pytest.raises(ValueError, match="one or two of the uncertain parameters: a, b"):
        result.plot_uncertainty("c")


def changing(k):
    return sh.examples.mass_spring(1 + (k > 0.9))


@pytest.mark.parametrize(
    ("build", "ranges", "message"),
    [
        (lambda k: bump(1 / k), {"k": (0, 1)}, r"build\(k=0.0\) raised ZeroDivisionError"),
        (lambda k: bump(math.sqrt(abs(k - 0.25) - 0.01)), {"k": (0, 1)}, r"build\(k=0.25\) raised"),
        (
            changing,
            {"k": (0, 1)},
            r"build\(k=1.0\) has nstates=4, but build\(k=0.5\) has nstates=2",
        ),
        (lambda k: 1 / (s + k), {"k": (1, 2)}, "must return a plain Plant, not TransferFunction"),
        (lambda k: BUMP, {"k": (1, 2)}, "not an uncertain plant"),
        (bump, {"q": (1, 2)}, "unexpected keyword argument 'q'"),
        (bump, {"a": (2, 1)}, r"range of a must be \(low, high\)"),
        (bump, {}, "needs the range"),
        (BUMP, {"a": (1, 2)}, "build must be a function"),
    ],
)
def test_a_fault_of_build_gives_the_values(build, ranges, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sh.Structured(sh.Plant.uncertain(build, **ranges), max_gain=20).solve(**ROUGH)
