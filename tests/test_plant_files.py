import importlib.util
import io
import json
import os
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sparsehinf._files.masks import read_pattern
from sparsehinf._plants.plant import Plant
from sparsehinf._plants.reading import contents

LETTERS = ("A", "B", "G", "C", "D", "H", "Cy", "Dyd")
SHAPES = [(3, 3), (3, 2), (3, 1), (4, 3), (4, 2), (4, 1), (2, 3), (2, 1)]
RNG = np.random.default_rng(0)
PAPER = {letter: RNG.normal(size=shape) for letter, shape in zip(LETTERS, SHAPES, strict=True)}
A, B, G, C, D, H, Cy, Dyd = PAPER.values()
NUMBERED = {"A": A, "B1": G, "B2": B, "C1": C, "C2": Cy, "D11": H, "D12": D, "D21": Dyd}
COMPLEIB = {"A": A, "B1": G, "B": B, "C1": C, "C": Cy, "D11": H, "D12": D, "D21": Dyd}
LQ = {"A": A, "B": B, "Q": np.eye(3), "R": np.eye(2)}


def as_json(variables):
    return json.dumps(variables, default=np.ndarray.tolist, ensure_ascii=False)


def save_hdf5(path, variables):
    def fill(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                fill(node := group.create_group(name), value)
            elif scipy.sparse.issparse(value):
                node = group.create_group(name)
                node["data"] = value.data
                node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                node = group.create_dataset(name, data=np.atleast_2d(value).T)
            node.attrs["MATLAB_class"] = np.bytes_("struct" if type(value) is dict else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "v4.mat": lambda path, variables: scipy.io.savemat(path, variables, format="4"),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_hdf5,
    "plant.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "plant.json": lambda path, variables: path.write_text(as_json(variables), encoding="utf-8"),
}


@pytest.fixture
def write(tmp_path):
    def write(variables, name="plant.json"):
        WRITERS[name](tmp_path / name, variables)
        return tmp_path / name

    return write


def is_the_plant(plant):
    return all(np.array_equal(getattr(plant, letter), PAPER[letter]) for letter in LETTERS)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(write, name):
    variables = NUMBERED | {"D22": 0.0, "Ts": 0.1, "weights": np.ones(7)}
    if name.endswith(".mat"):
        variables |= {"B2": scipy.sparse.csc_matrix(B), "poles": np.array([1j])}
    if name not in ("v4.mat", "plant.npz"):
        variables = {"model": variables, "seed": 1.0}
    plant = Plant.from_file(write(variables, name))
    assert is_the_plant(plant) and plant.dt == 0.1


@pytest.mark.parametrize("variables", [PAPER, NUMBERED, COMPLEIB])
@pytest.mark.parametrize("case", [str, str.lower, str.upper])
def test_every_scheme_in_any_case(write, variables, case):
    assert is_the_plant(Plant.from_file(write({case(k): v for k, v in variables.items()})))


def test_lq_schemes(write):
    assert np.array_equal(Plant.from_file(write(LQ)).G, B)
    plant = Plant.from_file(write({"A": A, "B1": G, "B2": B, "Q": [4, 4, 4], "R": [[1]]}))
    assert np.array_equal(plant.G, G) and np.array_equal(plant.C, 2 * np.eye(5, 3))


def test_the_caller_names_variables_or_gives_values(write):
    path = write({"fom": {f"{letter}f": PAPER[letter] for letter in LETTERS}})
    names = {letter: f"{letter}f" for letter in LETTERS}
    assert is_the_plant(Plant.from_file(path, **names | {"A": "fom.Af", "H": H}))
    assert Plant.from_file(write(COMPLEIB), Cy=None).is_state_feedback
    assert Plant.from_file(write(PAPER | {"Ts": 0.1}), dt=0).dt == 0
    with pytest.raises(ValueError, match=r"no variable 'Ax'.\nThe file holds A \(3×3\)"):
        Plant.from_file(path, A="Ax")
    with pytest.raises(TypeError, match="Unknown role 'B1'"):
        Plant.from_file(path, B1="G")


@pytest.mark.parametrize(
    ("stored", "dt"), [(0, 0), (0.5, 0.5), (True, True), (-1, True), (None, None), ([], 0)]
)
def test_time_base(write, stored, dt):
    found = Plant.from_file(write({"sys": PAPER, "dt": stored})).dt
    assert found == dt and type(found) is type(dt)


SAMPLED = {"A": [[1, 0.1], [0, 1]], "B": [0, 0.1], "Q": 1, "R": 1}


@pytest.mark.parametrize(
    ("extras", "dt"),
    [
        ({"tsam": 0.1}, 0.1),
        ({"T_sample": 0.1, "fs": 10}, 0.1),
        ({"samplingInterval": 0.1, "is_discrete": True}, 0.1),
        ({"discrete": 1}, True),
        ({"discrete": True, "dt": None}, True),
        ({"isct": False}, True),
        ({"discrete": False, "T": 10}, 0),
        ({"Ts": 0, "fs": 10}, 0),
        ({"domain": "continuous", "n_samples": 100}, 0),
        ({"A": -np.eye(2), "T": 300}, 0),
    ],
)
def test_periods_and_flags_are_read(write, extras, dt):
    assert repr(Plant.from_file(write(SAMPLED | extras)).dt) == repr(dt)


@pytest.mark.parametrize(
    "extras",
    [
        *(
            {name: 0.1}
            for name in ("Fs", "sample_rate", "timestep", "Ts_ctrl", "ctrlTs", "T", "Td")
        ),
        {"Ts": 0, "discrete": True},
        {"Ts": 0.1, "continuous": True},
        {"discrete": True, "fs": 10},
        {"discrete": "yes"},
        {"domain": "z"},
        {"kind": "Discrete-time model"},
        {"sampling": {"time": 0.1}},
        {"params": {"a": 2, "Ts": 0.1}},
    ],
    ids=str,
)
def test_a_hint_of_sampling_is_never_passed_over(write, extras):
    path = write(SAMPLED | extras)
    with pytest.raises(ValueError, match=f"{list(extras)[-1]}.*Pass dt=0"):
        Plant.from_file(path)
    assert Plant.from_file(path, dt=0.1).dt == 0.1


@pytest.mark.parametrize("name", ["v4.mat", "v7.mat", "plant.npz"])
def test_text_that_says_discrete_in_any_format(write, name):
    with pytest.raises(ValueError, match=r"kind \(the text 'discrete'\) may give"):
        Plant.from_file(write(SAMPLED | {"kind": "discrete"}, name))


def test_a_sampled_matrix_without_a_period(write):
    path = write({"Ad": 0.9, "B": 1, "Q": 1, "R": 1})
    with pytest.raises(ValueError, match="Ad looks sampled"):
        Plant.from_file(path, A="Ad")
    assert Plant.from_file(path, A="Ad", dt=True).dt is True


@pytest.mark.parametrize(
    "params", [{"a": 1, "b": 2, "c": 3}, {"A": 0.5}, {"a": [1, 2]}, {"a": "x"}]
)
def test_a_constant_named_a_is_no_second_plant(write, params):
    assert is_the_plant(Plant.from_file(write(PAPER | {"params": params})))
    assert is_the_plant(Plant.from_file(write({"sys": PAPER, "a": 2, "params": params})))
    assert Plant.from_file(write(SAMPLED | {"A": -3, "B": 1, "params": params})).A == -3


@pytest.mark.parametrize(
    ("variables", "message", "remedy"),
    [
        ({"A": A, "B": B, "C": C, "R": A}, "no disturbance matrix", {"G": "B"}),
        (PAPER | LQ, "would ignore Q, R", {"Q": None, "R": None}),
        (LQ | {"C": Cy}, "would ignore C", {"Cy": "C"}),
        (LQ | {"C": Cy, "D": np.ones((2, 2))}, "ambiguous", {"C": None, "D": None}),
        (PAPER | {"D12": 2 * D}, "would ignore D12", {"D": "D"}),
        (PAPER | {"a": -A}, "A could be A or a", {"A": "a"}),
        ({"one": PAPER, "two": PAPER}, "several plants", {"A": "two.A"}),
        ({"sys": NUMBERED, "D22": np.ones((2, 2))}, "would ignore D22", {"Dyu": None}),
        (LQ | {"Bw": G}, "suit the role G", {"G": "Bw"}),
        (LQ | {"Cm": Cy}, "suit the role Cy", {"Cy": None}),
        (LQ | {"N": B}, "cross weight", {"N": None}),
        (PAPER | {"E": A}, "descriptor", {"E": None}),
        (PAPER | {"InputDelay": [0, 1]}, "delays", None),
        (PAPER | {"dt": 0.1, "Ts": 0.2}, "different sampling periods", {"dt": "Ts"}),
        (PAPER | {"Ad": A, "Ts": 0.2}, "whether Ts belongs", {"dt": 0}),
        (PAPER | {"options": {"Ts": 0.2}}, "whether options.Ts belongs", {"dt": "Ts"}),
        (PAPER | {"dt": "fast"}, "not a sampling period", {"dt": 0.1}),
        ({"A": 1, "B": 1, "G": 1, "C": 1, "h": 0.01}, "unrelated value", {"H": None}),
        (NUMBERED | {"B2": B.T}, r"B2 has shape \(2, 3\).*A has shape \(3, 3\)", {"B": B}),
        (PAPER | {"D": [[1, 2], [3]]}, "rows differ in length", {"D": 0}),
        (PAPER | {"D": [["1"]]}, "no quotes", {"D": 0}),
        (PAPER | {"H": [np.nan] * 4}, r"H\[0\] is nan", {"H": None}),
    ],
)
def test_doubt_is_an_error_with_a_remedy(write, variables, message, remedy):
    path = write(variables)
    with pytest.raises(ValueError, match=f"{message}.*\nThe file holds"):
        Plant.from_file(path)
    if remedy:
        assert Plant.from_file(path, **remedy).nstates in (1, 3)


def test_unrelated_variables_do_not_disturb(write):
    extras = {"a": 2, "R": 8.314, "E": np.eye(3), "N": 3, "note": "hello", "t": [0, 1], "D22": []}
    assert is_the_plant(Plant.from_file(write(PAPER | extras)))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
def test_json_encodings(tmp_path, encoding):
    path = tmp_path / "PLANT.JSON"
    path.write_text(as_json(PAPER | {"note": "Größe"}), encoding=encoding)
    assert is_the_plant(Plant.from_file(path))


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("p.json", b'{"A": 1, "A": 2}', "'A' occurs twice"),
        ("p.json", b'{"s": {"A": 1}, "s": {"B": 2}}', "'s' occurs twice"),
        ("p.json", b'{"A": 1,\n}', "line"),
        ("p.json", b"[" * 100_000, "nested too deeply"),
        ("p.json", b"", "is empty"),
        ("p.mat", b"# Created by Octave 9", "-v7"),
        ("p.mat", b"<html>Not found</html>", "no MAT header"),
        ("p.npz", b"<html>Not found</html>", "not a .npz file"),
        ("p.xlsx", b"PK", "must end in"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_foreign_content(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=message):
        Plant.from_file(tmp_path / name)


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(FileNotFoundError):
        Plant.from_file(tmp_path / "none.mat")
    with pytest.raises(ValueError, match="not a regular file"):
        Plant.from_file(tmp_path)


def test_npz_is_never_unpickled(write, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(ValueError, match="never loaded"):
        Plant.from_file(write(PAPER | {"A": np.array([Trap()])}, "plant.npz"))
    assert not (tmp_path / "ran").exists()


def mat_element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def test_a_matlab_ss_object_is_explained(write):
    path = write({}, "v5.mat")
    names = b"".join(mat_element(1, text) for text in (b"sys", b"MCOS", b"ss"))
    opaque = mat_element(6, struct.pack("<II", 17, 0)) + names + mat_element(14, b"")
    path.write_bytes(path.read_bytes() + mat_element(14, opaque))
    with pytest.raises(ValueError, match=r"sys is a MATLAB ss object.*ssdata\(sys\)"):
        Plant.from_file(path)


def spoil(path, name, how):
    """Put a variable that cannot be read into a v7.3 file."""
    with h5py.File(path, "r+") as file:
        file.pop(name, None)
        if how == "indices":
            node = file.create_group(name)
            node.update(data=[1.0], ir=[7], jc=[0, 1])
            node.attrs["MATLAB_sparse"] = 2
        elif how == "no data":
            node = file.create_group(name)
        else:
            data = [b"words"] if how == "no numbers" else np.ones((9, 9))
            node = file.create_dataset(name, data=data, compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_("double")
        chunk = node.id.read_direct_chunk((0, 0))[1] if how == "checksum" else None
    if chunk:
        path.write_bytes(path.read_bytes().replace(chunk, chunk[:-4] + bytes(4)))
    return path


@pytest.mark.parametrize("how", ["indices", "no data", "no numbers", "checksum"])
def test_a_broken_v73_variable_is_named_only_if_needed(write, monkeypatch, how):
    monkeypatch.setattr(contents, "_has_interpreter", lambda: False)  # saves starting processes
    for variables, struct_name in (PAPER, ""), ({"model": PAPER}, "model/"):
        path = spoil(write(variables, "v73.mat"), f"{struct_name}Log", how)
        assert is_the_plant(Plant.from_file(path))
        for needed in "B", "Ts":
            with pytest.raises(ValueError, match=rf"{needed} \(unreadable"):
                Plant.from_file(spoil(write(variables, "v73.mat"), struct_name + needed, how))


def test_v73_without_h5py_names_the_extra(write, monkeypatch):
    path = write(PAPER, "v73.mat")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"sparsehinf\[hdf5\]"):
        Plant.from_file(path)


def test_declared_sizes_are_judged_before_unpacking(write, tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    path = write({"B": B, "G": G, "C": C}, "plant.npz")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("A.npy", header.getvalue())
    sparse = PAPER | {"A": scipy.sparse.csc_matrix((10**5, 10**5))}
    for file in path, write(sparse, "v7.mat"), write(sparse, "v73.mat"):
        with pytest.raises(ValueError, match=r"A \(10+×10+, beyond the size limit"):
            Plant.from_file(file)


def test_a_large_unrelated_variable_is_skipped(write, monkeypatch):
    monkeypatch.setattr(contents, "MAX_BYTES", 40_000_000)
    path = write({"log": np.zeros((2500, 2500))} | PAPER, "v7.mat")
    assert is_the_plant(Plant.from_file(path))


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files(write, name):
    path = write(PAPER, name)
    data = path.read_bytes()
    for length in [len(data) - 5] if name.endswith(".mat") else range(1, len(data), 23):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            Plant.from_file(path)


@pytest.mark.parametrize(("name", "trials"), [("plant.npz", 300), ("v7.mat", 4)])
@pytest.mark.slow
def test_corruption_of_a_checksummed_file_is_never_misread(write, name, trials):
    path = write(PAPER, name)
    data, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(trials):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert is_the_plant(Plant.from_file(path))
        except ValueError as error:
            refused += name in str(error)
    assert refused >= trials / 2


def test_a_file_that_crashes_scipy_gives_an_error(write):
    path = write(PAPER, "v5.mat")
    data = bytearray(path.read_bytes())
    data[176] = 0  # the data type of A's entries, which SciPy looks up unchecked
    path.write_bytes(data)
    with pytest.raises(ValueError, match="corrupted"):
        Plant.from_file(path)


def test_a_reader_that_does_not_return_is_ended(write, monkeypatch):
    monkeypatch.setattr(contents, "MAT_SECONDS", 0.001)
    with pytest.raises(ValueError, match="took more than"):
        Plant.from_file(write(PAPER, "v5.mat"))


MASK = [[1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.csv", "1,0,1\r\n0,1,0\r\n,,\r\n"),
        ("m.csv", '\ufeffsep=;\n"TRUE";FALSE;1,0\n0;1;0;\n'),
        ("m.txt", "# mask\n 1.0e+00  0 1\n\n0 1 0 % last\n"),
        ("m.tsv", "1\t0\t1\n0\t1\t0"),
        ("m.txt", "1 0 1;\n0 1 0;"),
        ("m.txt", "\t1 0 1\t\n\t0 1 0\t"),
        ("m.csv", "1,0,1;\n0,1,0\t\n"),
        ("m.txt", "1 0 1; 0 1 0"),
        ("m.txt", "mask = [1, 0, 1; % first\n  0, 1, 0];"),
        ("m.txt", "[[1, 0, 1], [0, 1, 0]]"),
        ("m.json", "[[true, false, true], [false, true, false]]"),
        ("m.json", as_json(LQ | {"K_mask": MASK})),
    ],
)
def test_pattern_files(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read_pattern(tmp_path / name, (2, 3)).tolist() == MASK


def test_pattern_variables(write, tmp_path):
    np.save(tmp_path / "m.npy", np.array(MASK, dtype=bool))
    assert read_pattern(tmp_path / "m.npy", (2, 3)).tolist() == MASK
    path = write({"S": MASK, "T": 1})
    assert read_pattern(path, (2, 3), "S").tolist() == MASK
    with pytest.raises(ValueError, match="--var pattern="):
        read_pattern(path, (2, 3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1,0,1\n0,1,0", "line 1 holds 'a'"),
        ("1,,1\n0,1,0", "no empty cells"),
        ("1,0,1\n0,1", "line 2 has 2 entries"),
        ("1,0\n0,1\n1,0", "transposed"),
        ("#DIV/0!,0,1\n0,1,0", "line 1 holds '#DIV/0!'"),
        ("# nothing", "no rows"),
    ],
)
def test_bad_pattern_tables(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_pattern(tmp_path / "m.csv", (2, 3))


def test_a_direct_term_from_u_to_y_is_read(write):
    plant = Plant.from_file(write(NUMBERED | {"D22": np.eye(2)}))
    assert plant.Dyu.tolist() == np.eye(2).tolist()
