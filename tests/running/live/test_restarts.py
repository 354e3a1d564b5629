"""The live checkpoint: whole after a kill, refused when unfit, and still open in later releases."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mrest_plugin as mp
from mrest_plugin.running.live import storage
from tests.running import trial
from tests.running.live.plant import assert_equal, at, deliver, go_live, make_log, replayed

ROOT = Path(__file__).parents[3]

# Starts services that step and write checkpoints, and kills each after another while.
SERVICES = """
import os, signal, sys, time
from tests.running import trial
from tests.running.live.plant import at, deliver, go_live, make_log
rows = list(make_log(60).itertuples())
for i, seconds in enumerate([0.0, 0.003, 0.011, 0.023, 0.037, 0.059, 0.083, 0.101]):
    ready, tell = os.pipe()
    if not (child := os.fork()):
        live = go_live(trial.make(), checkpoint=f"{sys.argv[1]}/{i}.npz", checkpoint_seconds=0)
        for row in rows:
            deliver(live, row, arrival=row.arrival)
        os.write(tell, b".")
        live.advance(at(60))
        os._exit(0)
    os.close(tell)
    os.read(ready, 1)
    time.sleep(seconds)
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
"""


def hand_over(live, log):
    for row in log.itertuples():
        deliver(live, row, arrival=row.arrival)


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_killed_at_any_moment_it_resumes_and_all_may_be_delivered_again(tmp_path):
    subprocess.run([sys.executable, "-c", SERVICES, tmp_path], cwd=ROOT, check=True, timeout=120)
    log = make_log(60)
    result, files = replayed(trial.make(), log), list(tmp_path.glob("*.npz"))
    assert len(files) == 8
    for path in files:
        live = go_live(trial.make(), checkpoint=path)
        hand_over(live, log)
        live.advance(result.estimates.index[-1])
        assert_equal(live, result, -1)
        assert live.unused == []


def test_the_checkpoint_is_written_at_its_interval(tmp_path, monkeypatch):
    path, seconds = tmp_path / "state.npz", [0.0]
    monkeypatch.setattr("mrest_plugin.running.live.estimator.monotonic", lambda: seconds[0])
    live, saved = go_live(trial.make(), checkpoint=path, inputs=np.cos), []
    for k in range(1, 7):
        seconds[0] += 4
        live.advance(at(k))
        saved.append(go_live(trial.make(), checkpoint=path, inputs=np.cos).time)
    assert saved == [at(k) for k in (0, 0, 3, 3, 3, 6)]


def test_a_checkpoint_that_cannot_be_written_stops_only_the_start_and_close(tmp_path, caplog):
    folder = tmp_path / "folder"
    options = {"checkpoint": folder / "state.npz", "checkpoint_seconds": 0, "inputs": np.cos}
    with pytest.raises(FileNotFoundError):
        go_live(trial.make(), **options)
    folder.mkdir()
    live = go_live(trial.make(), **options)
    shutil.rmtree(folder)
    assert live.advance(at(2)) == 2
    assert "was not written" in caplog.text
    with pytest.raises(FileNotFoundError):
        live.close()
    folder.mkdir()
    live.close()
    assert go_live(trial.make(), **options).time == at(2)


def test_half_a_step_is_never_saved(tmp_path):
    def interrupt(S):
        raise KeyboardInterrupt

    log, options = make_log(), {"checkpoint": tmp_path / "state.npz", "checkpoint_seconds": 0}
    result = replayed(trial.make(), log)
    with go_live(trial.make(), **options) as live:
        hand_over(live, log)
        live.advance(at(5))
        live.estimator.inv = interrupt
        with pytest.raises(KeyboardInterrupt):
            live.advance(at(40))
        with pytest.raises(mp.InputError, match="interrupted"):
            live.advance(at(40))
    live = go_live(trial.make(), **options)
    live.advance(at(40))
    assert_equal(live, result, 40)


def test_an_unfit_file_is_refused_and_left_alone(tmp_path, monkeypatch):
    path = tmp_path / "state.npz"

    def refused(message, estimator=None, **options):
        content = path.read_bytes()
        with pytest.raises(mp.CheckpointError, match=f"state.npz.*{message}"):
            go_live(estimator or trial.make(), checkpoint=path, **options)
        assert path.read_bytes() == content

    with monkeypatch.context() as later_release:
        later_release.setattr(storage, "VERSION", storage.VERSION + 1)
        go_live(trial.make(), checkpoint=path).close()
    refused("newer release")
    path.unlink()
    go_live(trial.make(), checkpoint=path).close()
    refused("time_unit", time_unit="s")
    refused("inputs", inputs=["v"])
    refused("time zone", start="2024-01-01")
    refused("max_delay", trial.make(max_delay=3.0))
    path.write_bytes(path.read_bytes()[:-40])
    refused("truncated")
    trial.make().save_state(path)
    refused("LiveEstimator")


def first_part(live, log):
    """What the stored files hold: waiting and held values, and a withdrawal that is still due."""
    hand_over(live, log)
    live.add("lab", mp.Below(-5.0), time=at(10))
    live.advance(at(12))
    live.retract("lab", time=at(10), value=mp.Below(-5.0))


@pytest.mark.parametrize("kind", ["kf", "mhe"])
def test_a_stored_file_of_version_1_carries_on(kind, tmp_path):
    path = shutil.copy(ROOT / "tests" / "checkpoints" / f"live_{kind}_v1.npz", tmp_path)
    resumed, unbroken = go_live(trial.make(kind), checkpoint=path), go_live(trial.make(kind))
    first_part(unbroken, make_log())
    assert (resumed.time, resumed.waiting) == (at(12), unbroken.waiting)
    assert not resumed.add("lab", mp.Below(-5.0), time=at(10))
    for live in (resumed, unbroken):
        live.advance(at(50))
    assert resumed.estimate().values == pytest.approx(unbroken.estimate().values, abs=1e-8)
    assert resumed.unused == []
