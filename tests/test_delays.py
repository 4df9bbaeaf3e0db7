"""The verdict, γ, the poles, the margins and the plots under delays are those of e^(−sτ)."""

import dataclasses
import math

import control
import numpy as np
import pytest
from delay_judge import poles, true_norm
from kernel_cases import task_of
from loop_judge import static, swept

import sparsehinf as sh
from sparsehinf._numerics.budget import Budget, OutOfTime
from sparsehinf._numerics.wiring import _approximant
from sparsehinf._solve import delays
from sparsehinf._solve.journal import Journal
from sparsehinf.examples import mass_spring, mass_spring_pattern

pytestmark = pytest.mark.filterwarnings("error::sparsehinf.SynthesisWarning")
OSCILLATOR = sh.Plant.from_matrices([[0, 1], [-100, -0.2]], [0, 1], [0, 1], [0, 1], Cy=[0, 1])


def with_fast_mode(w=361.0, gain=7.22):
    A = [[-1, 0, 0], [0, -0.005 * w, w], [0, -w, -0.005 * w]]
    C = [[1, 0, 0], [0, 0, 0]]
    return sh.Plant.from_matrices(A, [1, 0, gain], [1, 0, 0], C, [0, 0.3], Cy=[1, 0, 1])


def random_loop(seed):
    """Light modes, at times unstable or undamped, under delays of up to several of their cycles."""
    rng = np.random.default_rng(seed)
    modes, (m, p) = rng.integers(1, 4), rng.integers(1, 4, 2)
    w, damping = 10 ** rng.uniform(-0.5, 1, modes), rng.choice([-0.003, 0, 0.01, 0.1, 0.7], modes)
    A = np.kron(np.diag(w), [[0, 1], [-1, 0]]) - np.kron(np.diag(w * damping), np.eye(2))
    shapes = [(len(A), m), (len(A), 2), (2, len(A)), (2, m), (2, 2), (p, len(A)), (p, 2), (p, m)]
    B, G, C, D, H, Cy, Dyd, Dyu = (rng.normal(size=shape) for shape in shapes)
    H, Dyd, Dyu = (M * rng.choice([0, 0, 0.3]) for M in (H, Dyd, Dyu))
    plant = sh.Plant.from_matrices(A, B, G, C, D, H, Cy=Cy, Dyd=Dyd, Dyu=Dyu)
    K, delay = rng.normal(size=(m, p)) * 10 ** rng.uniform(-1.5, -0.3), 10 ** rng.uniform(-1, 0.6)
    if seed % 3 == 0:
        return plant, control.ss(-2, rng.normal(size=(1, p)), K[:, :1], K), delay
    shares = np.maximum(rng.choice([0, 0.5, 1], K.shape), np.eye(m, p)) if seed % 3 == 1 else 1
    return plant, static(plant, K), delay * shares


@pytest.mark.parametrize("seed", range(45))
def test_a_random_loop_is_judged_by_its_true_delays(seed):
    plant, controller, delay = random_loop(seed)
    result = sh.evaluate(plant, controller, delay=delay, gain_tolerance=0)
    rightmost = poles(plant, controller, delay, 60).real.max()
    assert (result.status == "unstable") == (rightmost > 0)
    assert sh.compare(it=result).slowest_poles[0].real == pytest.approx(rightmost, rel=2e-3)
    if rightmost < 0:
        assert result.gamma == pytest.approx(true_norm(plant, controller, delay, 60), rel=1e-6)
        assert sh.hinf_norm(result.closed_loop()) == pytest.approx(result.gamma, rel=1e-7)
        assert result.verify() and result.P is not None


def test_the_highest_ripple_of_a_flat_response_is_found():
    # Each resonance adds a singular value that comes near 1, and a lag holds the rest just below.
    w = np.array([1.0, 1.21, 1.46, 1.77, 2.14])
    for highest in range(5):
        heights = 1 + 1e-5 * (np.arange(5) == highest)
        parts = [
            control.ss(control.tf([h * x, 0], [1, x, x * x]))
            for h, x in zip(heights, w, strict=True)
        ]
        G = control.append(*parts, control.ss(control.tf(99.999, [1, 100])))
        plant = sh.Plant.from_matrices(G.A, G.B[:, -1], G.B, G.C, Cy=G.C[-1])
        assert sh.evaluate(plant, -1e-9, delay=0.1).gamma == pytest.approx(1.00001, rel=1e-8)


def test_an_oscillator_is_stable_only_under_some_delays():
    result, K = sh.evaluate(OSCILLATOR, -1, delay=1.9), static(OSCILLATOR, -np.eye(1))
    assert result.gamma == pytest.approx(2.1713, abs=1e-4) and result.verify()
    assert result.history.gamma.tolist() == [result.gamma]
    corners = (true_norm(OSCILLATOR, K * error, 1.9, 30) for error in (0.99, 1.01))
    assert result.worst_gamma == pytest.approx(max(corners))
    for delay in 1.7, 5.3, 1e3:
        result = sh.evaluate(OSCILLATOR, -1, delay=delay)
        assert result.status == "unstable" and result.gamma == math.inf
        with pytest.raises(ValueError, match="unstable"):
            result.margins()


def test_margins_and_plots_have_the_true_delay():
    result = sh.evaluate(OSCILLATOR, -1, delay=1.9)
    # Even a model as poor as a saved file may hold plays no part.
    result = dataclasses.replace(result, P=None, settings={**result.settings, "pade_order": 1})

    def L(w):
        return 1j * w / (100 - w**2 + 0.2j * w) * np.exp(-1.9j * w)

    (margin,), w = result.margins(), np.linspace(0, 30, 300_001)
    assert margin.disk == pytest.approx(1 / abs(1 / (1 + L(w)) - 0.5).max(), rel=1e-5)
    crossovers = abs(np.roots([1, 0.96**0.5, -100]))
    assert margin.delay == pytest.approx(
        (np.angle(-L(crossovers)) % (2 * np.pi) / crossovers).min()
    )
    w, drawn = result.plot_sigma().lines.flat[0][0].get_data()
    np.testing.assert_allclose(drawn, abs(L(w) / (1 + L(w))), rtol=1e-8)
    assert drawn.max() == pytest.approx(result.gamma)


@pytest.mark.parametrize(("w", "delay"), [(361.0, 0.2), (150.0, 0.27)])
def test_a_design_stabilises_a_mode_far_above_the_first_model(w, delay):
    plant = with_fast_mode(w, 0.02 * w)
    result = sh.Structured(plant, delay=delay, gain_tolerance=0).solve(restarts=0)
    assert poles(plant, result.controller(), delay, 120).real.max() < 0 and result.verify()
    assert result.gamma == pytest.approx(
        true_norm(plant, result.controller(), delay, 2 * w, 40_001)
    )
    assert result.status == "converged" and result.gamma == result.history[-1].gamma < 0.72


@pytest.mark.parametrize("dt", [0, 0.005])
@pytest.mark.slow
def test_a_limit_on_the_gain_that_only_the_first_model_has_is_left_behind(dt):
    # The delay is three turns of the fast mode, so gain damps it. At order 3 it is half a turn.
    plant, delay = with_fast_mode(2 * np.pi / 0.1, 4.0), 0.3
    plant = plant.sample(dt) if dt else plant
    scanned = min(
        sh.evaluate(plant, k, delay=delay, gain_tolerance=0).gamma for k in -np.linspace(0.2, 1, 5)
    )
    assert sh.Structured(plant, delay=delay).solve(restarts=0).gamma <= 1.001 * scanned
    assert sh.BoundedGamma(plant, 1.03 * scanned, delay=delay).solve(restarts=0).verify()


def test_a_run_that_cannot_refine_its_model_keeps_only_what_holds(monkeypatch):
    plant, design = with_fast_mode(), sh.Structured(with_fast_mode(), delay=0.2)
    with pytest.warns(sh.SynthesisWarning, match="fails under the delays themselves"):
        cut_short = design.solve(max_iter=4)
    monkeypatch.setattr(delays, "_HIGHEST_ORDER", 4)
    with pytest.warns(sh.SynthesisWarning, match="fails under the delays themselves"):
        limited = design.solve(restarts=0)
    assert (cut_short.status, limited.status) == ("max_iter", "numerical_trouble")
    for result in cut_short, limited:
        assert poles(plant, result.controller(), 0.2, 120).real.max() < 0
        assert result.K.any() and result.gamma < 1 and result.verify()


def test_the_time_limit_ends_the_search_for_a_model_but_not_the_verdict():
    task = task_of(sh.Structured(OSCILLATOR, delay=1.9))
    K = task.gain(OSCILLATOR._controller(-1, "K"))
    late, in_time = delays.DelayCheck(task, K, Budget.of(-1)), delays.DelayCheck(task, K)
    assert late.holds and late.gamma == in_time.gamma == pytest.approx(2.1713, rel=1e-4)
    assert late.for_a_result is late.for_a_method is task and "time for" in late.mismatch
    assert in_time.is_matched and not late.is_matched


@pytest.mark.parametrize("ending", [OutOfTime, KeyboardInterrupt])
def test_a_run_that_ends_while_it_turns_to_a_finer_model_keeps_its_design(ending, monkeypatch):
    measured = Journal.measured

    def ends_on_a_finer_model(journal, *arguments, **keywords):
        if journal.task.delay.order > first_order:
            raise ending
        return measured(journal, *arguments, **keywords)

    plant, design = with_fast_mode(), sh.Structured(with_fast_mode(), delay=0.2)
    first_order = task_of(design).delay.order
    monkeypatch.setattr(Journal, "measured", ends_on_a_finer_model)
    with pytest.warns(sh.SynthesisWarning):
        result = design.solve(restarts=0)
    assert result.status in ("time_limit", "interrupted") and result.gamma < 1
    assert poles(plant, result.controller(), 0.2, 120).real.max() < 0


def test_verify_sees_a_pole_that_the_model_lacks():
    good = sh.evaluate(with_fast_mode(), -0.3, delay=0.2)
    old = {**good.settings, "pade_order": 3}
    bad = dataclasses.replace(good, K=[[-0.527]], gamma=0.663, P=None, settings=old)
    assert sh.hinf_norm(bad.closed_loop()) < 0.664 and "stability" in bad.verify().failed
    assert sh.compare(it=bad).slowest_poles[0] == pytest.approx(0.057 + 361j, abs=0.1)


@pytest.mark.parametrize(("bound", "rate"), [(0.72, 0), (0.9, 0.3)])
def test_a_bound_and_a_decay_rate_hold_under_the_true_delay(bound, rate):
    plant = with_fast_mode(100.0, 2.0)
    result = sh.BoundedGamma(plant, bound, decay_rate=rate, delay=0.28, gain_tolerance=0).solve()
    assert poles(plant, result.controller(), 0.28).real.max() < -rate
    assert true_norm(plant, result.controller(), 0.28, 200, 20_001) <= bound


@pytest.mark.parametrize(
    ("bound", "keywords", "holds"),
    [
        (2.18, {"decay_rate": 0.165}, True),
        (2.17, {}, False),
        (2.18, {"decay_rate": 0.167}, False),
        (2.21, {"gain_tolerance": 0.01}, True),
        (2.20, {"gain_tolerance": 0.01}, False),
        (math.inf, {"gain_tolerance": 0.9}, False),
    ],
)
def test_each_part_of_a_request_is_checked_under_the_true_delay(bound, keywords, holds):
    class Design(sh.Synthesizer):
        def goal(self):
            return sh.Goal(gamma_weight=1, gamma_bound=bound)

    task = task_of(Design(OSCILLATOR, delay=1.9, **keywords))
    assert delays.DelayCheck(task, task.gain(OSCILLATOR._controller(-1, "K"))).holds == holds


def test_a_start_that_only_the_true_delay_stabilises_is_kept():
    with pytest.warns(sh.SynthesisWarning, match="iteration limit"):
        result = sh.Structured(OSCILLATOR, delay=1.9).solve(initial=-1, max_iter=0)
    assert result.K.item() == pytest.approx(-1) and result.gamma == pytest.approx(2.1713, abs=1e-4)


def test_a_model_that_cannot_match_gives_no_certificate_even_if_it_has_one(monkeypatch):
    monkeypatch.setattr(delays, "_HIGHEST_ORDER", 3)
    result = sh.evaluate(OSCILLATOR, 0.1, delay=0.8 * np.pi)
    assert sh.hinf_norm(result.closed_loop()) < 0.9 * result.gamma < math.inf and result.P is None


@pytest.mark.slow
def test_a_miss_that_the_true_delay_destabilises_is_not_handed_over(monkeypatch):
    monkeypatch.setattr(delays, "_HIGHEST_ORDER", 3)
    with pytest.raises(sh.SynthesisError) as caught:
        sh.BoundedGamma(with_fast_mode(), 0.6, delay=0.2).solve(restarts=0)
    assert caught.value.best is None


def test_verify_allows_a_saved_model_its_error_and_no_more():
    def with_order(order):
        settings = {**result.settings, "pade_order": order}
        old = dataclasses.replace(result, P=None, certified_gamma=math.inf, settings=settings)
        return dataclasses.replace(old, gamma=sh.hinf_norm(old.closed_loop()))

    result = sh.evaluate(OSCILLATOR, -1, delay=1.9)
    close, far = with_order(14), with_order(12)
    assert 1e-6 < abs(close.gamma / result.gamma - 1) < 0.01 < abs(far.gamma / result.gamma - 1) < 9
    assert close.verify() and far.verify().failed == ("norm",)


@pytest.mark.parametrize(
    ("A", "K", "delay"),
    [(np.diag([-1, 0]), -0.5, 1), (np.diag([0, -1]), -1, math.pi / 2)],
    ids=["a hidden integrator", "the critical delay"],
)
def test_a_pole_on_the_axis_is_unstable(A, K, delay):
    plant = sh.Plant.from_matrices(A, [1, 0], [1, 0], [1, 0], Cy=[1, 0])
    assert sh.evaluate(plant, K, delay=delay).status == "unstable"


def test_a_verdict_that_the_sweep_cannot_reach_is_not_guessed():
    # These direct terms never have a gain of 1, but no bound on their sizes shows it.
    Dyu = 0.6 * np.array([[1, 1], [1, -1]])
    plant = sh.Plant.from_matrices(-1, [[1, 1]], 1, 1, Cy=[[0.01], [0.01]], Dyu=Dyu)
    assert sh.evaluate(plant, np.eye(2), delay=0.1, gain_tolerance=0).status == "evaluated"
    with pytest.raises(ValueError, match="cannot be decided"):
        sh.evaluate(plant, np.eye(2), delay=[[0.1, 0.2]])


def test_a_gain_that_never_falls_off_has_its_true_norm():
    # z = d − 0.5 d(t − τ)/(1 − 0.4 e^(−sτ)), beside a lag, peaks ever higher towards 1 + 0.5/1.4.
    plant = sh.Plant.from_matrices(-1, 0, 1, -1, -0.5, 1, Cy=0, Dyd=1, Dyu=0.4)
    result = sh.evaluate(plant, 1, delay=0.01, gain_tolerance=0)
    assert result.gamma == pytest.approx(1 + 0.5 / 1.4, rel=1e-4) and result.verify()
    assert sh.evaluate(plant, 2.6, delay=0.01).status == "unstable"


@pytest.mark.slow
def test_a_delay_beyond_any_model_has_a_norm_but_no_certificate():
    # The peak is 0.5, and some frequency on it has the worst phase.
    plant = sh.Plant.from_matrices(OSCILLATOR.A, [0, 1], [0, 1], [1, 0], Cy=[1, 0])
    result = sh.evaluate(plant, -1, delay=1e4)
    assert result.gamma == pytest.approx(0.5 / (1 - 0.5), rel=1e-3) and result.verify()
    assert (
        result.P is None and math.isnan(result.worst_gamma) and "no certificate" in result.message
    )
    with pytest.raises(ValueError, match="unit of time"):
        sh.evaluate(OSCILLATOR, -1, delay=1e9)


@pytest.mark.parametrize("order", [1, 2, 5, 12])
def test_the_model_of_a_delay_is_pades(order):
    A, G, C, H, _ = _approximant(0.7, order, False)
    assert control.ss(A, G, C, H)(3j) == pytest.approx(control.tf(*control.pade(0.7, order))(3j))
    A, G, C, H, _ = _approximant(order, order, True)
    assert control.ss(A, G, C, H, True)(0.6 + 0.8j) == pytest.approx((0.6 + 0.8j) ** -order)


def test_a_delay_of_many_samples_is_designed_on_few_states_and_judged_on_all():
    plant, sizes = mass_spring(1, feedthrough=0).sample(0.005), []

    class Watch(sh.Method):
        def step(self, problem, iterate, budget):
            sizes.append(len(problem.system.A))
            return iterate

    design = sh.Structured(plant, delay=0.5)
    result = design.solve(restarts=0)
    assert result.closed_loop().nstates == len(result.P) == 102 and result.verify()
    assert result.gamma == pytest.approx(swept(plant, result.controller(), delay=0.5), rel=1e-4)
    assert result.gamma == pytest.approx(2.2884, rel=1e-3)
    assert design.solve(method=Watch(), initial=result).gamma == result.gamma and max(sizes) < 12


def test_a_delay_in_continuous_time():
    plant = mass_spring(4, feedthrough=0)
    result = sh.Structured(plant, mass_spring_pattern(4), delay=0.4).solve(restarts=0)
    assert result.gamma == pytest.approx(3.593, rel=0.01) and not result.controller().nstates
    assert swept(plant, result.controller(), delay=0.4) == pytest.approx(result.gamma, rel=0.01)
    assert len(result.P) == result.closed_loop().nstates == 8 + 4 * result.settings["pade_order"]


def test_the_delay_margin_of_an_integrator():
    for delay in 0.99 * math.pi / 2, 1.01 * math.pi / 2:
        result = sh.evaluate(sh.Plant.from_matrices(0, 1, 1, 1), -1, delay=delay, gain_tolerance=0)
        assert (result.status == "unstable") == (delay > math.pi / 2)


@pytest.mark.parametrize("form", [sh.controllers.gain(), sh.controllers.pi()], ids=str)
@pytest.mark.slow
def test_delays_by_link_are_exact_in_discrete_time(form):
    plant = sh.Plant.from_lq([[0.9, 0.1], [0.05, 0.8]], np.eye(2), 1, 0.5, dt=0.1)
    delay = np.array([[0.1, 0.3], [0.2, 0]])
    result = sh.Structured(plant, controller=form, delay=delay).solve(restarts=0)
    peak = np.array([max(result.worst_case().frequency, 1e-9)])
    assert swept(plant, result.controller(), delay=delay) <= result.gamma * (1 + 1e-6)
    assert swept(plant, result.controller(), 1, delay, peak) == pytest.approx(
        result.gamma, rel=1e-4
    )
