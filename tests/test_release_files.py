"""The command line of release 0.1.0 keeps working, and the files that it wrote keep opening."""

import io
import json
import runpy
import sys

import numpy as np
import pytest
import scipy.io
from release_api import FIXTURES

import sparsehinf as sh

LAG = {"Af": 1, "B": 1, "Q": 1, "R": 1}
# No static gain on the position stabilises a double integrator, yet no mode is fixed.
INTEGRATORS = {"A": [[0, 1], [0, 0]], "B": [0, 1], "Q": 1, "R": 1, "mask": [1, 0]}


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run ``python -m sparsehinf`` in this process, and return the code that a shell would see."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.json").write_text(json.dumps(LAG))
    (tmp_path / "masks.json").write_text(json.dumps({"all": 1, "other": 0}))
    (tmp_path / "integrators.json").write_text(json.dumps(INTEGRATORS))

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["sparsehinf", *arguments.split()])
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("sparsehinf", run_name="__main__")
        return stop.value.code

    return run


def test_flags_reach_the_settings(command):
    design = "lag.json --var A=Af --gamma 5 --pattern masks.json --var pattern=all"
    limits = "--max-gain 9 --decay-rate 0.1 --time-limit 600"
    assert command(f"{design} {limits} --method direct --out out.npz") == 0
    settings = sh.load("out.npz").settings
    names = ("gamma_bound", "max_gain", "decay_rate", "time_limit", "method")
    assert [settings[name] for name in names] == [5, 9, 0.1, 600, "direct"]


@pytest.mark.parametrize("method", ["auto", "ilmi", "classic"])
def test_the_other_methods_keep_their_names(command, method):
    design = "lag.json --var A=Af --lam 1"
    assert command(f"{design} --method {method} --out out.npz") == 0
    assert sh.load("out.npz").settings["method"] == method


def test_plots_go_to_the_folder_named(command, tmp_path):
    assert command("lag.json --var A=Af --lam 1 --plots new/figures") == 0
    names = {path.name for path in (tmp_path / "new" / "figures").iterdir()}
    assert names >= {"pattern.png", "history.png", "sigma.png"}


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("integrators.json --pattern integrators.json --time-limit 0.1", 1),
        ("absent.json --gamma 5", 2),
        ("lag.json --var A=Af --gamma 0.1", 3),
    ],
)
def test_the_shell_sees_each_failure(command, arguments, code):
    assert command(arguments) == code


def test_the_shell_sees_ctrl_c_before_any_design(command, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(sh.Synthesizer, "solve", interrupt)
    assert command("lag.json --var A=Af --gamma 5") == 130


def assert_opened_whole(loaded, archive):
    """Compare with the archive as NumPy and JSON read it."""

    def compare(entries, get):
        for name, value in entries.items():
            if isinstance(value, dict):
                value = members[value["array"]] if "array" in value else float(value["float"])
            np.testing.assert_array_equal(get(name), value, err_msg=name)

    def of_plant(name):
        label = f"{name.removesuffix('s')}_labels"
        return getattr(result.plant, name if hasattr(result.plant, name) else label)

    with np.load(archive) as members:
        manifest = json.loads(members["sparsehinf.json"])
        results = [loaded] if manifest["lams"] is None else loaded
        assert manifest["lams"] is None or loaded.lams.tolist() == manifest["lams"]
        for result, entry in zip(results, manifest["results"], strict=True):
            assert result.verify() and len(result.history) > 1
            columns = {n: [getattr(r, n) for r in result.history] for n in entry["history"]}
            compare(entry["history"], columns.__getitem__)
            compare(entry["values"], result.__getattribute__)
            compare(entry["settings"], result.settings.__getitem__)
            compare(manifest["plants"][entry["plant"]], of_plant)


def assert_contains(new, old, place):
    if isinstance(old, dict):
        for name, value in old.items():
            assert_contains(new[name], value, f"{place}.{name}")
    elif isinstance(old, list):
        for i, pair in enumerate(zip(new, old, strict=True)):
            assert_contains(*pair, f"{place}({i + 1})")
    else:
        np.testing.assert_array_equal(new, old, err_msg=place)


def test_the_commands_output_opens_whole():
    assert_opened_whole(sh.load(FIXTURES / "command-v1.npz"), FIXTURES / "command-v1.npz")


@pytest.mark.parametrize("name", ["result-v1.mat", "tradeoff-v1.mat"])
def test_an_export_opens_whole_and_exports_the_same_variables(name, tmp_path):
    old, loaded = scipy.io.loadmat(FIXTURES / name, simplify_cells=True), sh.load(FIXTURES / name)
    assert_opened_whole(loaded, io.BytesIO(old.pop("sparsehinf_archive").tobytes()))
    loaded.save(tmp_path / name)
    data = {key: value for key, value in old.items() if key[0] != "_" and key != "readme"}
    assert_contains(scipy.io.loadmat(tmp_path / name, simplify_cells=True), data, name)
