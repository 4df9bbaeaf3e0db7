"""The command line of each release keeps working, and the files that it wrote keep opening."""

import io
import json
import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from release_api import FIXTURES

import sparsehinf as sh

LAG = {"Af": 1, "B": 1, "Q": 1, "R": 1}
# No static gain on the position stabilises a double integrator, yet no mode is fixed.
INTEGRATORS = {"A": [[0, 1], [0, 0]], "B": [0, 1], "Q": 1, "R": 1, "mask": [1, 0]}
SAVED = sorted(
    path.name for path in FIXTURES.iterdir() if path.suffix in (".shinf", ".npz", ".mat")
)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run ``python -m sparsehinf`` in this process, and return the code that a shell would see."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lag.json").write_text(json.dumps(LAG))
    (tmp_path / "stable.json").write_text(json.dumps(LAG | {"Af": -1}))
    (tmp_path / "masks.json").write_text(json.dumps({"all": 1, "other": 0}))
    (tmp_path / "integrators.json").write_text(json.dumps(INTEGRATORS))

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["sparsehinf", *arguments.split()])
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("sparsehinf", run_name="__main__")
        return stop.value.code

    return run


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--gamma 5 --pattern masks.json --var pattern=all", {"gamma_bound": 5, "pattern": True}),
        ("--lam 0.1 --decay-rate 0.1", {"lam": 0.1, "decay_rate": 0.1}),
        ("--lam 1 --time-limit 600 --seed 7", {"time_limit": 600, "seed": 7}),
        *(
            (f"--lam 1 --method {method}", {"method": method})
            for method in ("auto", "direct", "ilmi", "classic")
        ),
        ("lag.json --gamma 5 6", {"gamma_bounds": [5, 6]}),
        ("--controller gain", {"design": "Structured"}),
        ("--controller pi --gain-tolerance 0", {"controller": "pi", "gain_tolerance": 0}),
        ("--controller pid --tau 0.5", {"controller": "pid", "tau": 0.5}),
        ("--order 1", {"controller": "fixed_order", "order": 1}),
        ("--delay 0.1 --gain-tolerance 0.05", {"delay": 0.1, "gain_tolerance": 0.05}),
        *((f"--failures {kind}", {"failures": kind}) for kind in ("links", "actuators", "sensors")),
    ],
)
def test_flags_reach_the_settings(command, flags, settings):
    assert (
        command(f"stable.json {flags} --var A=Af --max-gain 3 --out out.npz --export K.json") == 0
    )
    result = sh.load("out.npz")
    assert_contains(result.settings, settings | {"max_gain": 3}, "settings")
    assert json.loads(Path("K.json").read_text())["controls"] == ["u[0]"]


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


def assert_contains(new, old, place):
    """Later releases may add entries, at any depth."""
    if isinstance(old, dict):
        for name, value in old.items():
            assert_contains(new[name], value, f"{place}.{name}")
    elif isinstance(old, list):
        for i, pair in enumerate(zip(new, old, strict=True)):
            assert_contains(*pair, f"{place}[{i}]")
    elif isinstance(old, np.ndarray) and old.dtype == object:  # a cell array
        assert_contains(new, old.tolist(), place)
    else:
        np.testing.assert_array_equal(new, old, err_msg=place)


def stored(path):
    """Return a file's manifest as NumPy and JSON read it, without the package's own decoder."""
    if path.suffix == ".mat":
        path = io.BytesIO(scipy.io.loadmat(path)["sparsehinf_archive"].tobytes())

    def decoded(entry):
        readers = {"array": members.__getitem__, "float": float, "tuple": list}
        return next((readers[key](entry[key]) for key in readers if key in entry), entry)

    with np.load(path) as members:
        return json.loads(members["sparsehinf.json"], object_hook=decoded)


def public(plant, name):
    """Return what the format calls `name`, by the attribute that a user would read."""
    if name == "point":
        return [list(each) for each in plant._point]
    if plant._source:  # a file holds the continuous plant
        return plant.__getstate__()[name]
    label = f"{name.removesuffix('s')}_labels"
    holders = [(plant, name), (plant, label), (plant.network, name)]
    return next(getattr(*pair) for pair in holders if hasattr(*pair))


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_opens_whole_and_verifies(name):
    loaded, manifest = sh.load(FIXTURES / name), stored(FIXTURES / name)
    assert manifest["version"] == (1 if "-v1." in name else 3 if "-0.3." in name else 2)
    assert manifest["lams"] is None or loaded.lams.tolist() == manifest["lams"]
    results = [loaded] if manifest["lams"] is None else loaded
    for result, entry in zip(results, manifest["results"], strict=True):
        assert result.verify() and result.P is not None and result.history
        assert_contains({n: getattr(result, n) for n in entry["values"]}, entry["values"], name)
        assert_contains(result.settings, entry["settings"], "settings")
        assert_contains(result.parameters, entry.get("parameters", {}), "parameters")
        places = entry["plant"], *entry.get("other_plants", ())
        for plant, place in zip((result.plant, *result.other_plants), places, strict=True):
            fields = manifest["plants"][place]
            assert_contains({n: public(plant, n) for n in fields}, fields, "plant")
        columns = entry["history"]
        orders = columns.pop("order", [0] * len(result.history))
        columns["K"] = [
            K[: result.plant.ncon + order, : result.plant.nmeas + order]
            for K, order in zip(columns["K"], orders, strict=True)
        ]
        found = {n: [getattr(record, n) for record in result.history] for n in columns}
        assert_contains(found, columns, "history")
        if manifest["version"] == 1:
            assert math.isnan(result.worst_gamma) and not result.plant.Dyu.any()


@pytest.mark.parametrize("name", [name for name in SAVED if name.endswith(".mat")])
def test_matlab_gets_the_same_variables_again(name, tmp_path):
    old = scipy.io.loadmat(FIXTURES / name, simplify_cells=True)
    sh.load(FIXTURES / name).save(tmp_path / name)
    data = {key: old[key] for key in old.keys() - {"readme", "sparsehinf_archive"} if key[0] != "_"}
    assert_contains(scipy.io.loadmat(tmp_path / name, simplify_cells=True), data, name)


@pytest.mark.parametrize("stem", ["pid-0.2.0", "network-0.2.0", "blocks-0.3.0"])
def test_a_controller_is_exported_as_before(stem, tmp_path):
    result = sh.load(FIXTURES / f"{stem}.mat")
    for name, parse in {f"{stem}.csv": str.splitlines, f"{stem}.json": json.loads}.items():
        result.export(tmp_path / name)
        assert_contains(*(parse((path / name).read_text()) for path in (tmp_path, FIXTURES)), name)


def test_cases_keep_their_names():
    lost = [f"{plant} without y[0] -> u[0] (failure 0)" for plant in ("servo", "light")]
    assert list(sh.load(FIXTURES / "given-0.2.0.shinf").cases) == ["servo", "light", *lost]
    assert "mass_spring without v[1] -> u[1]" in sh.load(FIXTURES / "failures-0.2.0.shinf").cases
