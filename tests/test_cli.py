import configparser
import errno
import json
import os
import subprocess
import sys
import tempfile
from importlib.metadata import EntryPoint
from pathlib import Path
from runpy import run_module

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sparsehinf as sh
from sparsehinf._cli import main

CHAIN = sh.examples.mass_spring(2)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrices = {letter: getattr(CHAIN, letter) for letter in "ABGCDH"}
    np.savez("chain.npz", **matrices, K_mask=sh.examples.mass_spring_pattern(2))
    (tmp_path / "mask.csv").write_text("0,0,1,0\n0,0,0,1\n")


def run(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


def test_no_file_designs_the_example_and_saves_its_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sh.examples, "mass_spring", lambda: CHAIN)
    assert run("--out result.npz") == 0
    result = sh.load("result.npz")
    assert result.settings["gamma_bound"] == 5 and result.gamma <= 5
    assert str(result) in capsys.readouterr().out
    for plot in ("pattern", "history", "sigma"):
        assert (tmp_path / "sparsehinf-output" / f"{plot}.png").read_bytes().startswith(b"\x89PNG")


def test_options_reach_the_design(capsys):
    assert run("chain.npz --lam 0.1 --max-gain 1.5 --decay-rate 0.1 --out out.npz") == 0
    result = sh.load("out.npz")
    assert result.settings["lam"] == 0.1 and np.abs(result.K).max() <= 1.5
    assert result.closed_loop().poles().real.max() <= -0.1
    assert "K_mask is not used" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "free"),
    [
        ("--pattern chain.npz", sh.examples.mass_spring_pattern(2)),
        ("--pattern mask.csv --gamma 5", np.eye(2, 4, k=2, dtype=bool)),
    ],
)
def test_patterns_and_matlab_export(arguments, free):
    assert run(f"chain.npz {arguments} --out out.mat") == 0
    K = scipy.io.loadmat("out.mat")["K"]
    assert K.any() and not K[~free].any()


@pytest.fixture
def lags(tmp_path):
    for name, pole in {"fast": 2, "slow": 1}.items():
        (tmp_path / f"{name}.json").write_text(json.dumps({"A": -pole, "B": 1, "Q": 1, "R": 1}))


@pytest.mark.parametrize(
    ("arguments", "settings"),
    [
        ("--gamma 0.8 slow.json", {"gamma_bound": 0.8}),
        ("--gamma 0.48 0.8 fast.json slow.json", {"gamma_bounds": [0.48, 0.8]}),
        ("fast.json slow.json --gamma 0.48,0.8", {"gamma_bounds": [0.48, 0.8]}),
        ("fast.json slow.json --seed 7", {"design": "Structured", "seed": 7}),
        ("slow.json --controller gain", {"design": "Structured"}),
        ("slow.json --controller pi", {"controller": "pi"}),
        ("slow.json --controller pid --tau 0.5", {"controller": "pid", "tau": 0.5}),
        ("slow.json --order 1", {"controller": "fixed_order", "order": 1}),
        ("slow.json --delay 0.1 --gain-tolerance 0.05", {"delay": 0.1, "gain_tolerance": 0.05}),
    ],
)
def test_controllers_and_cases_reach_the_design(lags, arguments, settings):
    assert run(f"{arguments} --max-gain 3 --out out.npz") == 0
    result = sh.load("out.npz")
    assert result.verify() and len(result.cases) == arguments.count(".json")
    for name, value in settings.items():
        np.testing.assert_array_equal(result.settings[name], value)


def test_failures_get_a_plot_of_the_cases(lags, tmp_path):
    assert run("slow.json --failures sensors --plots . --out out.npz") == 0
    assert sh.load("out.npz").gamma == pytest.approx(1)  # that of the open loop
    assert (tmp_path / "cases.png").read_bytes().startswith(b"\x89PNG")


def test_var_names_variables_and_gives_values(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps({"Ad": 1.1, "B": 1, "Q": 1, "R": 1, "Cm": 2}))
    assert run("p.json --gamma 9 --var A=Ad --var dt=0.5 --var Cy=None --out out.npz") == 0
    plant = sh.load("out.npz").plant
    assert (plant.A.item(), plant.dt, plant.is_state_feedback) == (1.1, 0.5, True)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("chain.npz", "say what to design"),
        ("chain.npz --gamma 5 6", "one for each FILE"),
        ("chain.npz --gamma five", "expected numbers"),
        ("chain.npz --controller pi --tau 1", "add --controller pid"),
        ("chain.npz --controller pi --order 1", "not allowed with"),
        ("chain.npz --order -1", "order"),
        ("chain.npz --delay -1", "cannot be negative"),
        ("chain.npz --gain-tolerance 5", "pass 0.05"),
        ("chain.npz --gamma 5 --lam 1", "not allowed with"),
        ("chain.npz --gamma nan", "finite"),
        ("chain.npz --lam -1", "negative"),
        ("missing.mat --gamma 5", "missing.mat"),
        ("chain.npz --pattern missing.csv", "missing.csv"),
        ("--pattern mask.csv", "must have shape (20, 40)"),
        ("chain.npz --gamma 5 --var A", "NAME=VARIABLE"),
        ("chain.npz --gamma 5 --var X=A", "Unknown role"),
        ("chain.npz --gamma 5 --var A=Af", "The file holds"),
        ("chain.npz --gamma 5 --var A=A --var A=B", "twice"),
        ("--var A=Af", "needs a FILE"),
        ("chain.npz --gamma 5 --out ./chain.npz", "overwrite an input"),
        ("chain.npz --gamma 5 --out nowhere/out.npz", "Cannot write"),
        (f"chain.npz --gamma 5 --out {'x' * 300}.npz", "Cannot write xxx"),
        ("chain.npz --gamma 5 --out mask.csv/out.npz", "Cannot write mask.csv"),
        ("~nobody-here.mat --gamma 5", "~nobody-here.mat: No such file"),
        ("~nobody-here/plant.mat --gamma 5", "No such file"),
        ("chain.npz --gamma 5 --out out.xlsx", "must end in"),
        ("chain.npz --gamma 5 --plots mask.csv", "is a file"),
    ],
)
def test_mistakes_are_reported_before_the_design(command, message, capsys, monkeypatch):
    monkeypatch.setattr(sh.Synthesizer, "solve", lambda *_, **__: pytest.fail("the design began"))
    assert run(command) == 2
    output = capsys.readouterr()
    assert message in output.err and not output.out


@pytest.mark.parametrize("stem", ["~$plant", "~nobody-here", "~root", "~draft/M0.5"])
def test_a_name_may_start_with_a_tilde(stem):
    os.mkdir("~draft")
    Path(f"{stem}.json").write_text(json.dumps({"A": -1, "B": 1, "Q": 1, "R": 1, "mask": 1}))
    assert run(f"{stem}.json --pattern {stem}.json --out {stem}.shinf --export {stem}.csv") == 0
    assert sh.load(f"{stem}.shinf").verify() and os.path.isfile(f"{stem}.csv")


def test_a_tilde_alone_is_the_home_folder(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    assert run("chain.npz --gamma 5 --out=~/design.shinf") == 0
    assert os.listdir(home) == ["design.shinf"] and sh.load("~/design.shinf").gamma <= 5


@pytest.mark.parametrize("step", ["replace", "fsync"])
def test_a_failed_save_names_the_file_that_was_asked_for(step, monkeypatch, capsys):
    def refuse(source, *_):
        raise PermissionError(errno.EACCES, "In use", source if step == "replace" else None)

    monkeypatch.setattr(os, step, refuse)
    before = os.listdir()
    assert run("chain.npz --pattern mask.csv --out design.shinf") == 2
    assert capsys.readouterr().err == "error: design.shinf: In use\n" and os.listdir() == before


def test_a_folder_that_cannot_be_written_is_tried_once(monkeypatch, capsys):
    opened, tries = Path.open, []

    def refuse(path, mode="r", *arguments, **keywords):
        if mode.startswith("r"):
            return opened(path, mode, *arguments, **keywords)
        tries.append(path)
        raise PermissionError(errno.EACCES, "Denied", str(path))

    monkeypatch.setattr(Path, "open", refuse)
    monkeypatch.setattr(tempfile, "TemporaryFile", None)  # on Windows it retries almost for ever
    assert run("chain.npz --pattern mask.csv --out design.shinf") == 2 and len(tries) == 1
    assert capsys.readouterr().err.startswith("error: Cannot write design.shinf: Denied.")


def test_an_impossible_bound_saves_nothing(capsys):
    assert run("chain.npz --gamma 1 --out out.npz") == 3
    assert "infeasible: " in capsys.readouterr().err and not os.path.exists("out.npz")


def test_a_failed_search(tmp_path, capsys):
    # No static gain on the position stabilises a double integrator, yet no mode is fixed.
    plant = {"A": [[0, 1], [0, 0]], "B": [0, 1], "Q": 1, "R": 1, "mask": [1, 0]}
    (tmp_path / "p.json").write_text(json.dumps(plant))
    assert run("p.json --pattern p.json --time-limit 2") == 1
    assert "no controller found: " in capsys.readouterr().err


def test_ctrl_c_keeps_the_best_design(monkeypatch, capsys):
    solve = sh.Synthesizer.solve

    def interrupt(record):
        if record.iteration >= 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(
        sh.Synthesizer, "solve", lambda self, **options: solve(self, callback=interrupt, **options)
    )
    assert run("chain.npz --gamma 5 --out out.npz") == 130
    assert sh.load("out.npz").gamma <= 5
    assert "\nwarning: " in capsys.readouterr().err


@pytest.mark.slow
def test_the_module_runs_where_the_output_is_ascii():
    process = subprocess.run(
        [sys.executable, "-m", "sparsehinf", "chain.npz", "--pattern", "mask.csv"],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert process.returncode == 0 and process.stdout and "Traceback" not in process.stderr


def test_help_and_version(capsys):
    assert run("--help") == run("--version") == 0
    output = capsys.readouterr().out
    assert "exit codes" in output and output.endswith(f"sparsehinf {sh.__version__}\n")


@pytest.mark.parametrize("program", ["bin/sparsehinf", "Scripts/sparsehinf.exe", None])
def test_messages_name_the_command_as_it_was_called(program, monkeypatch, capsys):
    (setup := configparser.ConfigParser()).read(Path(__file__).parents[1] / "setup.cfg")
    name, target = setup["options.entry_points"]["console_scripts"].strip().split(" = ")
    script = EntryPoint(name, target, "console_scripts").load()

    def call(*words):
        monkeypatch.setattr(sys, "argv", [program or "-m", *words])
        with pytest.raises(SystemExit) as stop:
            if program:
                sys.exit(script())
            run_module("sparsehinf", run_name="__main__", alter_sys=True)
        return stop.value.code, "".join(capsys.readouterr())

    command = name if program else "python -m sparsehinf"
    code, text = call("--help")
    assert code == 0 and text.startswith(f"usage: {command} [-h]")
    assert f"\n  {command} plant.mat --gamma" in text and ("python -m" in text) == (not program)
    code, text = call("chain.npz")
    assert code == 2 and f"\n{command}: error: say what to design" in text
    assert call("chain.npz", "--gamma", "0.1")[0] == 3


def test_a_plant_too_large_to_design_for_is_refused_before_its_weights_are_factored(
    tmp_path, capsys, monkeypatch
):
    band = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (2001, 2001), format="csc")
    scipy.io.savemat(
        path := tmp_path / "large.mat", {"A": -band, "B": band[:, :1], "Q": band, "R": 1}
    )
    monkeypatch.setattr(np.linalg, "eigvalsh", None)
    assert main([str(path), "--gamma", "2"]) == 2
    assert "2001 states" in capsys.readouterr().err
