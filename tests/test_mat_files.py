"""MAT files as Octave and MATLAB write them, built here byte by byte."""

import gzip
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from result_cases import measured

from sparsehinf import load
from sparsehinf._files.masks import read_pattern
from sparsehinf._plants.plant import Plant

A, B = [[1, 0.1], [0, 1]], [[0], [0.1]]
LQ = {"A": A, "B": B, "Q": 1, "R": 1}


@pytest.fixture(autouse=True)
def frozen(monkeypatch):
    """Read as a frozen application must, which also saves starting a process for each file."""
    monkeypatch.setattr(sys, "frozen", True, raising=False)


def element(kind, data, excess=0):
    return struct.pack("<II", kind, len(data) + excess) + data + bytes(-len(data) % 8)


def integers(values):
    return element(5, np.array(values, "<i4").tobytes())


def matrix(flags, shape, *parts, excess=0):
    """Return a variable that only lacks its name."""
    heading = element(6, struct.pack("<II", flags, 0)) + integers(shape)
    return lambda name: element(14, heading + element(1, name.encode()) + b"".join(parts), excess)


def variable(value):
    if callable(value):
        return value
    if isinstance(value, dict):
        return matrix(2, (1, 1), *fields(value))
    array = np.array(value, "<f8", ndmin=2)
    return matrix(6, array.shape, element(9, array.tobytes("F")))


def fields(values):
    names = b"".join(name.encode().ljust(64, b"\0") for name in values)
    return integers([64]), element(1, names), *(variable(value)("") for value in values.values())


def octave_mask(mask):
    """Octave stores a sparse logical matrix under the class of dense bytes."""
    mask = scipy.sparse.csc_matrix(mask)
    ones = element(9, np.ones(mask.nnz, "<f8").tobytes())
    return matrix(0x209, mask.shape, integers(mask.indices), integers(mask.indptr), ones)


BROKEN = matrix(6, (2, 2), element(9, bytes(8)))
ODDITIES = {
    "sparse logical": octave_mask([[1, 0]]),
    "UTF-8 rows": matrix(4, (2, 2), element(16, "éé".encode())),
    "object of the wrong length": matrix(3, (1, 1), element(1, b"ss"), *fields({"a": 1}), excess=8),
    "unknown class": matrix(99, (1, 1)),
    "too few entries": BROKEN,
}


@pytest.fixture
def write(tmp_path):
    def write(variables):
        packed = [zlib.compress(variable(value)(name)) for name, value in variables.items()]
        body = b"".join(struct.pack("<II", 15, len(data)) + data for data in packed)
        (tmp_path / "p.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + body)
        return tmp_path / "p.mat"

    return write


@pytest.mark.parametrize("odd", ODDITIES)
def test_an_odd_variable_or_field_does_not_hide_the_plant(write, odd):
    variables = {"odd": ODDITIES[odd]} | LQ
    for contents in variables, {"model": variables}:
        plant = Plant.from_file(write(contents))
        assert (plant.A.tolist(), plant.B.tolist()) == (A, B)


def pickled(folder, name, **others):
    np.savez(folder / "p.npz", **LQ | {name: {"dt": 0.1}} | others)
    return folder / "p.npz"


@pytest.mark.parametrize(
    "name",
    ["A", "B", "G", "Cy", "Ts", "Bw", "E", "discrete", "InputDelay", "Ts_ctrl", "params", "cfg"],
)
def test_an_unreadable_variable_is_named_if_it_may_be_needed(write, tmp_path, name):
    with pytest.raises(ValueError, match=rf"p.mat: {name} .*\n.*{name} \(unreadable"):
        Plant.from_file(write(LQ | {name: BROKEN}))
    with pytest.raises(ValueError, match=rf"p.npz: {name} .*\n.*{name} \(a pickled"):
        Plant.from_file(pickled(tmp_path, name))


def test_a_pickled_variable_is_skipped_once_it_cannot_matter(tmp_path):
    assert Plant.from_file(pickled(tmp_path, "labels")).dt == 0
    for dt in 0, 0.1:
        assert Plant.from_file(pickled(tmp_path, "params"), dt=dt).dt == dt
        assert Plant.from_file(pickled(tmp_path, "params", Ts=dt)).dt == dt


@pytest.mark.parametrize("mask", [[[1, 0, 1], [0, 1, 1]], [[1, 1]], [[0, 0]]])
def test_octaves_sparse_masks_are_read(write, mask):
    path = write(LQ | {"K_mask": octave_mask(mask)})
    assert read_pattern(path, np.shape(mask)).tolist() == mask


def test_a_logical_period_is_no_period_of_one_second(write):
    assert Plant.from_file(write(LQ | {"dt": matrix(0x209, (1, 1), element(2, b"\1"))})).dt is True


def test_single_precision(tmp_path):
    c = np.random.default_rng(0).normal(size=(1, 6)).astype("f4")
    variables = {"A": -np.eye(6), "B": np.ones(6), "Q": c.T @ c, "R": 1, "Ts": np.float32(0.1)}
    scipy.io.savemat(tmp_path / "p.mat", variables)
    plant = Plant.from_file(tmp_path / "p.mat")
    assert plant.dt == 0.1 and np.allclose(plant.C.T @ plant.C, c.T @ c, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 2), (2, 1)])
def test_rows_and_columns_stand_for_vectors(write, shape):
    vector = np.reshape([1, 4], shape)
    path = write(LQ | {"B": vector, "Q": vector, "Cy": vector, "mask": vector > 1})
    plant = Plant.from_file(path)
    assert (plant.B.tolist(), plant.Cy.tolist()) == ([[1], [4]], [[1, 4]])
    assert plant.C.tolist() == [[1, 0], [0, 2], [0, 0]]
    assert read_pattern(path, (1, 2)).tolist() == [[False, True]]
    with pytest.raises(ValueError, match="suit the role G"):
        Plant.from_file(write(LQ | {"Bw": vector}))


@pytest.mark.parametrize(
    "data",
    [gzip.compress(b"# name: A"), b" 1.00000000e+00 -Inf\n" * 20, b"1\t2\r\n", b"Octave-1-L\0"],
    ids=["zip", "ascii", "tabs", "binary"],
)
def test_other_formats_get_the_advice_to_use_v7(tmp_path, data):
    (tmp_path / "p.mat").write_bytes(data)
    with pytest.raises(ValueError, match=r"save\('-v7'"):
        Plant.from_file(tmp_path / "p.mat")


def test_a_path_object_in_sys_path(write, monkeypatch):
    monkeypatch.delattr(sys, "frozen")
    monkeypatch.setattr(sys, "path", [Path("lib"), *sys.path])
    assert Plant.from_file(write(LQ)).A.tolist() == A


@pytest.mark.parametrize(
    ("is_frozen", "program"), [(True, sys.executable), (False, None), (False, __file__)]
)
def test_an_application_is_never_started_again(write, monkeypatch, is_frozen, program):
    monkeypatch.setattr(sys, "frozen", is_frozen)
    monkeypatch.setattr(sys, "executable", program)
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: pytest.fail("a process was started"))
    assert Plant.from_file(write(LQ)).A.tolist() == A


@pytest.mark.parametrize(("label", "kind", "bits"), [("Größe θ", 17, 16), ("𝑥 one", 18, 32)])
def test_the_export_has_one_code_unit_for_each_letter(tmp_path, label, kind, bits):
    measured(Plant.from_matrices(-1, 1, 1, 1, controls=label), 0).save(path := tmp_path / "r.mat")
    data, unpacked = path.read_bytes()[128:], b""
    while data:
        stream = zlib.decompressobj()
        unpacked, data = unpacked + stream.decompress(data[8:]), stream.unused_data
    assert element(kind, label.encode(f"utf-{bits}-le")) in unpacked
    assert scipy.io.loadmat(path, simplify_cells=True)["labels"]["control"] == label
    assert load(path).plant.control_labels == (label,)
