import copy
import dataclasses
import io
import json
import math
import os
import pickle
import zipfile

import control
import numpy as np
import pytest
import scipy.io
from result_cases import EXAMPLES, awkward, chain, example, lag, measured, sweep

from sparsehinf._files import archive
from sparsehinf._files.archive import MANIFEST
from sparsehinf._plants.plant import Plant
from sparsehinf._results.loading import load
from sparsehinf._results.tradeoff_result import TradeoffResult
from sparsehinf._solve.record import Record

SETTINGS = {
    "design": "BoundedGamma",
    "gamma_bound": 9.0,
    "max_gain": math.inf,
    "pattern": np.ones((3, 6), bool),
    "groups": np.arange(18).reshape(3, 6) // 2,
    "refine": True,
    "solver": None,
    "seed": 2**70,
    "my weights/é": np.full((3, 6), 0.1),
}


def state(value):
    """Reduce a result to plain data in which types count too."""
    if isinstance(value, Plant):
        return state(value.__getstate__())
    if dataclasses.is_dataclass(value):
        kind = Record if isinstance(value, Record) else value  # a run keeps more, for its own use
        return {f.name: state(getattr(value, f.name)) for f in dataclasses.fields(kind)}
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes(), value.flags.writeable
    if hasattr(value, "items"):
        return {name: state(item) for name, item in value.items()}
    return [state(item) for item in value] if isinstance(value, tuple) else repr(value)


@pytest.fixture
def saved(tmp_path):
    chain().save(tmp_path / "design.shinf")
    return tmp_path / "design.shinf"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as old:
        members = {member: old.read(member) for member in old.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as new:
        for member, data in members.items():
            new.writestr(member, data)


def of_two_orders():
    result = example("given")
    history = [dataclasses.replace(result.history[0], K=[[-1]]), *result.history]
    return dataclasses.replace(result, history=history, fragile=True)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        lambda: chain(**SETTINGS),
        lambda: dataclasses.replace(awkward(), level=1.5, alpha=0.1, history=()),
        lambda: measured(Plant.from_matrices(1, 1, 1, 1), 3),  # unstable: inf and no P
        lambda: sweep(groups="rows"),
        lambda: TradeoffResult([0.5], [chain()]),
        lambda: TradeoffResult([1, 2], [awkward(True), awkward(1.0)]),
        *(lambda name=name: example(name) for name in EXAMPLES),
        lambda: of_two_orders(),
        lambda: TradeoffResult([1, 2], [example("order"), measured(lag(Dyu=0.1), -1)]),
    ],
)
@pytest.mark.parametrize("name", ["design", "design.MAT"])
def test_everything_comes_back(tmp_path, make, name):
    original = make()
    original.save(str(tmp_path / name))
    assert os.listdir(tmp_path) == [name]
    assert state(load(tmp_path / name)) == state(original)


@pytest.mark.parametrize("dt", [0, True, 1.0, 0.25, None])
def test_time_bases_are_kept_apart(tmp_path, dt):
    awkward(dt).save(tmp_path / "design.npz")
    assert repr(load(tmp_path / "design.npz").plant.dt) == repr(dt)


def test_copies_of_a_plant_are_stored_once(tmp_path):
    TradeoffResult([1, 2], [chain(), copy.deepcopy(chain())]).save(tmp_path / "sweep")
    first, second = load(tmp_path / "sweep")
    assert first.plant is second.plant


@pytest.mark.parametrize("name", EXAMPLES)
def test_pickles_and_copies_are_whole(name):
    result = example(name)
    printed = str(result), len(result.cases)  # which fills the caches
    for duplicate in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert state(duplicate) == state(result)
        assert (str(duplicate), len(duplicate.cases)) == printed
    assert str(pickle.loads(pickle.dumps(result.links()))) == str(result.links())


def test_matlab_can_close_the_loop_of_each_plant(tmp_path):
    result = example("given")
    result.save(tmp_path / "design.mat")
    found = scipy.io.loadmat(tmp_path / "design.mat")
    controller = control.ss(*(found[name] for name in ("Ak", "Bk", "Ck", "Dk")))
    other = found["other_plants"].item()
    plants = [found, {name: other[name].item() for name in other.dtype.names}]
    for p, case in zip(plants, result.cases.values(), strict=True):
        D = np.block([[p["H"], p["D"]], [p["Dyd"], p["Dyu"]]])
        plant = control.ss(p["A"], np.c_[p["G"], p["B"]], np.r_[p["C"], p["Cy"]], D)
        assert control.linfnorm(plant.lft(controller))[0] == pytest.approx(case.gamma)


@pytest.mark.parametrize("name", ["Ak", "Dyu", "parameters"])
def test_an_export_with_an_edited_controller_is_refused(tmp_path, name):
    example("pid").save(path := tmp_path / "design.mat")
    found = {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}
    edited = found[name]["Ki"].item() if name == "parameters" else found[name]
    edited += 1
    scipy.io.savemat(path, found, long_field_names=True)
    with pytest.raises(ValueError, match=f"{name}.* was changed"):
        load(path)


def test_the_manifest_is_strict_json(saved):
    manifest = json.loads(zipfile.Path(saved, MANIFEST).read_text(), parse_constant=pytest.fail)
    assert manifest["results"][0]["values"]["kkt_residual"] == {"float": "nan"}


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file(saved, monkeypatch, failure):
    def fail(*args, **kwargs):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(failure):
        awkward().save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and file modes")
def test_overwriting_keeps_links_and_permissions(saved):
    saved.chmod(0o640)
    (link := saved.with_name("latest")).symlink_to(saved)
    awkward().save(link)
    assert link.is_symlink() and load(saved).nnz == 3 and saved.stat().st_mode & 0o777 == 0o640


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="design"):
        awkward().save(tmp_path / "absent" / "design")
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent")
    for action in (load, awkward().save):
        with pytest.raises(ValueError, match="file"):
            action(tmp_path)
        with pytest.raises(TypeError, match="file name"):
            action(3)


def test_truncated_files_are_refused(saved):
    data = saved.read_bytes()
    for length in [1, 2, len(data) - 1, *range(0, len(data), 97)]:
        saved.write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            load(saved)


def test_a_flipped_bit_is_refused_or_harmless(saved):
    data, expected, refused = saved.read_bytes(), state(load(saved)), 0
    for position in range(0, len(data), 11):
        damaged = bytearray(data)
        damaged[position] ^= 1 << position % 8
        saved.write_bytes(damaged)
        try:
            assert state(load(saved)) == expected
        except ValueError as error:
            assert "corrupted" in str(error)
            refused += 1
    assert refused > len(data) / 22


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "plant.npz", A=1)
    (tmp_path / "result.pkl").write_bytes(pickle.dumps(awkward()))
    scipy.io.savemat(tmp_path / "plant.mat", {"A": 1})
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"Plant\.from_file"):
            load(path)


def test_a_newer_version_asks_for_an_upgrade(saved):
    rewrite(saved, MANIFEST, lambda text: text.replace(b'"version": 3', b'"version": 4'))
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        load(saved)


@pytest.mark.parametrize(
    ("member", "change", "reason"),
    [
        ("results/0/K.npy", lambda _: npy(np.array([{}])), "plain numbers"),
        ("results/0/K.npy", lambda _: npy(np.ones((2, 2))), "shape"),
        ("results/0/K.npy", lambda data: data[:-8], "as long as"),
        ("results/0/history/l1.npy", lambda _: npy(np.ones(2)), "shorter"),
        ("results/0/history/K.npy", lambda _: npy(np.ones((5, 1, 1))), "do not fit"),
        (MANIFEST, lambda text: text.replace(b"converged", b"fine"), "Status"),
        (MANIFEST, lambda text: text.replace(b'"gamma"', b'"g"'), "gamma"),
    ],
)
def test_inconsistent_contents_are_refused(saved, member, change, reason):
    rewrite(saved, member, change)
    with pytest.raises(ValueError, match=f"corrupted.*{reason}"):
        load(saved)


@pytest.mark.parametrize("limit", ["MAX_ARRAY_BYTES", "MAX_MANIFEST_BYTES"])
def test_size_limits_hold_both_ways(saved, monkeypatch, limit):
    monkeypatch.setattr(archive, limit, 1000)
    for action in (load, chain().save):
        with pytest.raises(ValueError, match="size limit"):
            action(saved)


def test_matlab_gets_plain_variables(tmp_path):
    result, path = awkward(True), tmp_path / "design.mat"
    result.save(path)
    found = scipy.io.loadmat(path, simplify_cells=True)
    np.testing.assert_array_equal(found["K"], result.K)
    assert (found["gamma"], found["Ts"], found["status"]) == (result.gamma, -1, "evaluated")
    assert "u = +K y" in found["readme"] and found["labels"]["state"].tolist() == ["θ", "ω"]
    plant = Plant.from_file(path)
    assert plant.dt is True and np.array_equal(plant.Dyd, result.plant.Dyd)


def test_matlab_gets_a_tradeoff_as_a_struct_array(tmp_path):
    trade = sweep(**SETTINGS)
    trade.save(tmp_path / "sweep.mat")
    found = scipy.io.loadmat(tmp_path / "sweep.mat", simplify_cells=True)
    np.testing.assert_array_equal(found["K"][:, :, 3], trade[3].K)
    assert [point["gamma"] for point in found["results"]] == trade.gammas.tolist()
    assert found["results"][0]["settings"]["gamma_bound"] == 9


def test_an_edited_or_truncated_export_is_refused(tmp_path):
    chain().save(path := tmp_path / "design.mat")
    data = path.read_bytes()
    found = {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}
    scipy.io.savemat(path, found | {"K": 2 * found["K"]}, long_field_names=True)
    with pytest.raises(ValueError, match="K was changed"):
        load(path)
    path.write_bytes(data[:-100])
    with pytest.raises(ValueError, match="truncated"):
        load(path)
