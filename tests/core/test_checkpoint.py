import os
import tracemalloc
import zipfile

import numpy as np
import pytest

from mrest_plugin import CheckpointError
from mrest_plugin.core import checkpoint
from mrest_plugin.core.readings import Readings


def test_a_round_trip_keeps_values_types_and_sharing(tmp_path):
    shared = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    state = {
        "scalars": [None, True, 2**70, 0.1, np.inf, np.nan, "é", np.float64(2.5)],
        3: (shared, shared, np.zeros((0, 2)), np.array(7), np.array([True]), np.float32([0.1])),
        "record": Readings((0, 2), np.array([1.0, 2.0])),
    }
    checkpoint.save(tmp_path / "state.bin", {"n": 2}, state, records=[Readings])
    assert os.listdir(tmp_path) == ["state.bin"]
    loaded = checkpoint.load(tmp_path / "state.bin", {"n": 2}, records=[Readings])
    assert checkpoint.same(loaded, state)
    assert loaded[3][0] is loaded[3][1]
    assert np.isfortran(loaded[3][0])
    assert [array.dtype for array in loaded[3]] == [array.dtype for array in state[3]]
    assert type(loaded["record"]) is Readings
    with np.load(tmp_path / "state.bin", allow_pickle=False) as archive:
        assert archive["version"] == 2
        assert all(archive[name].dtype != object for name in archive)


def test_every_difference_in_configuration_is_named(tmp_path):
    checkpoint.save(tmp_path / "state", {"n": 2, "names": ("a",), "W": np.ones(2)}, None)
    with pytest.raises(CheckpointError, match=r": n is 2 in the file and 3 here; W is [^;]*$"):
        checkpoint.load(tmp_path / "state", {"n": 3, "names": ["a"], "W": np.zeros(2)})


def test_damaged_foreign_and_newer_files(tmp_path):
    path = tmp_path / "state.npz"
    checkpoint.save(path, {}, np.random.default_rng(0).normal(size=200))
    good = path.read_bytes()
    flipped = good[:900] + bytes([good[900] ^ 1]) + good[901:]
    for content in [b"", b"time,value\n", flipped, *(good[:n] for n in range(1, len(good), 97))]:
        path.write_bytes(content)
        with pytest.raises(CheckpointError, match="truncated, damaged or not a saved state"):
            checkpoint.load(path, {})
    np.savez(path, x=np.ones(2))
    with pytest.raises(CheckpointError, match="not a saved state"):
        checkpoint.load(path, {})
    np.savez(path, version=3)
    with pytest.raises(CheckpointError, match="format version 3"):
        checkpoint.load(path, {})
    with pytest.raises(FileNotFoundError):
        checkpoint.load(tmp_path / "absent", {})


@pytest.mark.parametrize(
    ("member", "old", "new"),
    [
        ("floats", b"(3,), }" + b" " * 10, b"(10000000000,), }"),
        ("floats", b"(3,), }" + b" " * 29, b"(1" + b"0" * 29 + b",), }"),
        ("floats", b"(3,), }", b"(3,(, }"),
        ("floats", b"(3,), }", b"(2,), }"),
        ("floats", b"'<f8'", b"'|O8'"),
        ("floats", b"'<f8'", b"',,8'"),
        ("version", b"{", b"'"),
        ("tree", b'"f8","C",3],"' + b"x" * 9, b'"U100000000","C",3],"x'),
        ("tree", b'"C",3],"' + b"x" * 12, b'"C","a",999999999],"'),
    ],
)
def test_an_array_header_that_is_damaged_or_claims_too_much(tmp_path, member, old, new):
    checkpoint.save(path := tmp_path / "state", {}, [np.ones(3), "x" * 20])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members[f"{member}.npy"]
    members[f"{member}.npy"] = members[f"{member}.npy"].replace(old, new.ljust(len(old)))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    tracemalloc.start()
    try:
        with pytest.raises(CheckpointError, match="damaged"):
            checkpoint.load(path, {})
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    checkpoint.save(tmp_path / "state", {}, "old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        checkpoint.save(tmp_path / "state", {}, "new")
    assert checkpoint.load(tmp_path / "state", {}) == "old"
    assert os.listdir(tmp_path) == ["state"]
