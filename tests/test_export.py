import csv
import itertools
import json
import os
import zipfile

import control
import numpy as np
import pytest
from result_cases import chain, example, measured, sweep

import sparsehinf as sh
from sparsehinf._cli import main


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


def read(path):
    """Return an export's dt, and its matrices by name."""
    if path.endswith("json"):
        with open(path) as file:
            found = json.load(file)
        assert found["feedback"] == "u = +K y"
        return found["dt"], found
    rows, found = rows_of(path), {}
    assert len(set(map(len, rows))) == 1
    rows[0][0], dt = rows[0][0].removesuffix(")").split(" (u = +K y; dt = ")
    rows = [[cell for cell in row if cell != ""] for row in rows]
    for header, *body in (group for filled, group in itertools.groupby(rows, bool) if filled):
        found[header[0]] = [row[1:] for row in body] if body else header[1]
    return json.loads(dt.lower()), found


def bits(values):
    return np.shape(values), np.array(values, float).tobytes()


@pytest.mark.parametrize("path", ["k.csv", "k.json", "K.CSV"])
@pytest.mark.parametrize("dt", [0, 1 / 3, True])
def test_a_gain_returns_bit_for_bit(path, dt):
    plant = sh.Plant.from_matrices(-np.eye(3) / 2, np.eye(3, 2), np.eye(3), np.eye(3), dt=dt)
    result = measured(plant, [[-1 / 3, 0, 5e-324], [0.1 + 0.2, -np.pi * 1e-20, 1e-300]])
    result.export(path)
    period, found = read(path)
    assert bits(found["K"]) == bits(result.K) and period == dt and (period is True) == (dt is True)
    if path != "k.json":
        table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3))
        assert bits(table) == bits(result.K)


@pytest.mark.parametrize("path", ["k.csv", "k.json"])
@pytest.mark.parametrize("name", ["pid", "pi", "given"])
def test_a_dynamic_controller_can_be_rebuilt(path, name):
    result = example(name)
    result.export(path)
    dt, found = read(path)
    A, B, C, D = (np.array(found[f"{letter}k"]) for letter in "ABCD")
    assert bits(np.block([[D, C], [B, A]])) == bits(result.K) and dt == result.plant.dt
    assert all(bits(found[key]) == bits(value) for key, value in result.parameters.items())
    if name != "given":
        s = (2j - 1) / dt if dt else 2j
        Kp, Ki, Kd, tau = (np.squeeze(found.get(key, 0)) for key in ("Kp", "Ki", "Kd", "tau"))
        expected = Kp + Ki / s + Kd * s / (tau * s + 1)
        assert control.ss(A, B, C, D, dt)(2j) == pytest.approx(expected)


def test_no_label_becomes_a_formula():
    risky = ["=1+1", "+a", "-b", "@c", "\td", "\re", " =f", "'g"]
    plain = ['h,"i"\nj', "θ=1"]
    plant = sh.Plant.from_matrices(
        -1, [[1, 1]], 1, 1, Cy=np.ones((8, 1)), measurements=risky[1:] + plain[:1],
        controls=[risky[0], plain[1]],
    )  # fmt: skip
    result = measured(plant, np.full((2, 8), -0.5))
    result.export("k.csv")
    header, first, second = rows_of("k.csv")
    assert [first[0], *header[1:], second[0]] == [f"'{label}" for label in risky] + plain
    assert first[1:] == [-0.5] * 8
    with open("k.csv", "rb") as file:
        assert file.read(3) == b"\xef\xbb\xbf"
    result.export("k.json")
    _, found = read("k.json")
    assert found["controls"] == [risky[0], plain[1]] and found["measurements"][:7] == risky[1:]
    for path in ("k.csv", "k.json"):
        with pytest.raises(ValueError, match=r"controller that Result\.export wrote"):
            sh.load(path)


def test_a_failed_export_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("The disk is full")

    result = chain()
    for name in ("k.mat", "k.xlsx", "k"):
        with pytest.raises(ValueError, match=r"must end in \.csv or \.json"):
            result.export(name)
    (old := tmp_path / "k.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="full"):
        result.export(old)
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "old"


@pytest.mark.parametrize(("path", "make"), [("k.csv", chain), ("k.JSON", sweep)])
def test_save_under_such_a_name_still_writes_an_archive(path, make):
    saved = make()
    with pytest.warns(UserWarning, match=rf"zip archive.*\.export\('{path}'\)") as caught:
        saved.save(path)
    assert caught[0].filename == __file__ and caught[0].category is UserWarning
    assert zipfile.is_zipfile(path) and str(sh.load(path)) == str(saved)


def test_the_command_line_exports(tmp_path, capsys):
    (tmp_path / "lag.json").write_text(plant := json.dumps({"A": -1, "B": 1, "Q": 1, "R": 1}))
    design = ["lag.json", "--gamma", "0.8"]
    assert main([*design, "--export", "k.csv", "--out", "all.npz"]) == 0
    assert bits(read("k.csv")[1]["K"]) == bits(sh.load("all.npz").K)
    assert "Saved all.npz, k.csv" in capsys.readouterr().out
    for option, name, message in [
        ("--export", "lag.json", "overwrite an input"),
        ("--export", "k.txt", "must end in .csv or .json"),
        ("--out", "k.csv", "use --export"),
    ]:
        assert main([*design, option, name]) == 2
        out, err = capsys.readouterr()
        assert message in err and not out
    assert (tmp_path / "lag.json").read_text() == plant
