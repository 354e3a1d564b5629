import os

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
        assert archive["version"] == 1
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
    np.savez(path, version=2)
    with pytest.raises(CheckpointError, match="format version 2"):
        checkpoint.load(path, {})
    with pytest.raises(FileNotFoundError):
        checkpoint.load(tmp_path / "absent", {})


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    checkpoint.save(tmp_path / "state", {}, "old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        checkpoint.save(tmp_path / "state", {}, "new")
    assert checkpoint.load(tmp_path / "state", {}) == "old"
    assert os.listdir(tmp_path) == ["state"]
