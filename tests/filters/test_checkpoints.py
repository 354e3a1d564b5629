"""Saving and loading filters. The contract test covers carrying on exactly."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest

from mrest_plugin import (
    Below,
    CheckpointError,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
)
from tests.filters import zoo
from tests.filters.oracle import assert_close, assert_same_estimate
from tests.filters.zoo import HJacobian, everything, hx, make, run

VERSION_1 = Path(__file__).parents[1] / "checkpoints"


def history_in_the_version_1_file(kind):
    kf = run(make(kind, continuous=True, gate=5.0), steps=4)
    kf.update({"lab": Below(0.7)}, R=0.01, t=0.15)
    return kf


@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf", "enkf", "mixed ekf"])
def test_version_1_files_still_load(kind):
    loaded, expected = make(kind), history_in_the_version_1_file(kind)
    loaded.load_state(VERSION_1 / f"{kind.replace(' ', '_')}_v1.npz")
    for kf in (loaded, expected):
        run(kf, 2).update({"lab": 0.8}, t=0.05)
    assert_same_estimate(loaded, expected)
    assert loaded.t == expected.t


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: make("ekf"), "estimator is 'Kalman filter' in the file and 'extended"),
        (lambda: make("kf", dt=0.2), "dt is 0.1 in the file and 0.2 here"),
        (lambda: make("kf", channels=["a", "b", "c"]), "channels is"),
        (lambda: make("kf", max_delay=3.0), "max_delay is 100.0 in the file and 3.0 here"),
        (lambda: make("kf", project=np.abs), "project is 'absent'"),
        (lambda: MultirateKalmanFilter(4, 3), "dim_x is 2 in the file and 4 here"),
    ],
)
def test_another_configuration_is_named_and_changes_nothing(other, message, tmp_path):
    run(make("kf")).save_state(tmp_path / "state")
    kf = other()
    kf.predict()
    before = everything(kf)
    with pytest.raises(CheckpointError, match=message):
        kf.load_state(tmp_path / "state")
    assert everything(kf) == before


def test_a_truncated_file_changes_nothing(tmp_path):
    kf, path = run(make("ukf")), tmp_path / "state"
    kf.save_state(path)
    path.write_bytes(path.read_bytes()[:-40])
    before = everything(run(kf))
    with pytest.raises(CheckpointError, match="truncated"):
        kf.load_state(path)
    assert everything(kf) == before


@pytest.mark.parametrize("kind", ["kf", "enkf"])
@pytest.mark.parametrize("steps", [0, 3])
def test_settings_and_a_pending_write_are_saved_and_a_used_filter_can_load(kind, steps, tmp_path):
    kf, used = run(make(kind), steps), run(make(kind, continuous=True, gate=0.1), 5, seed=1)
    kf.x, kf.R = kf.x + 0.1, 2 * kf.R
    kf.save_state(tmp_path / "state")
    used.load_state(tmp_path / "state")
    assert everything(run(used)) == everything(run(kf))


def shifted(offset, x):
    return hx(x) + offset


def with_functions_in_each_call():
    ekf = MultirateExtendedKalmanFilter(2, 3, fx=zoo.fx, dt=0.1)
    ekf.x = zoo.X0
    return ekf, [hx, partial(shifted, 0.1), partial(shifted, 0.2), lambda x: 2 * hx(x)]


@pytest.mark.parametrize("way", ["list", "later calls", "dict"])
def test_functions_of_single_calls_are_handed_over_again(way, tmp_path):
    (kf, functions), (loaded, again) = with_functions_in_each_call(), with_functions_in_each_call()
    for function in functions:
        kf.predict()
        kf.update([0.5, 0.0, 0.7], HJacobian, function)
    kf.save_state(tmp_path / "state")
    given = {"list": [HJacobian, *again], "later calls": (), "dict": {"HJacobian": HJacobian}}
    loaded.load_state(tmp_path / "state", functions=given[way])
    if way != "list":
        with pytest.raises(CheckpointError, match=r"needs the function .*functions="):
            loaded.update({0: 0.4}, HJacobian, hx, t=0)
    for f, own in ((kf, functions), (loaded, again)):
        for function in own if way != "list" else ():
            f.update({1: 0.1}, HJacobian, function)
        f.update({0: 0.4}, HJacobian, hx, t=0)
    assert_same_estimate(loaded, kf, 0.0)


def test_an_hx_that_was_swapped_is_not_taken_for_the_fresh_filters(tmp_path):
    kf, loaded, other = run(make("ukf"), 2), make("ukf"), partial(shifted, 0.3)
    kf.hx = other
    run(kf, 2).save_state(tmp_path / "state")
    loaded.load_state(tmp_path / "state", functions=[other])
    for f in (kf, loaded):
        f.update({"lab": 0.5}, t=0.1)
    assert_same_estimate(loaded, kf, 0.0)


def test_an_argument_that_cannot_be_stored_is_named(tmp_path):
    kf = MultirateExtendedKalmanFilter(1, 1, fx=lambda x, dt, settings: x)
    kf.predict(settings=object())
    with pytest.raises(CheckpointError, match=r"settings cannot be saved.*object"):
        kf.save_state(tmp_path / "state")
    assert not list(tmp_path.iterdir())


def test_a_full_history_is_compact(tmp_path):
    kf, loaded = run(make("kf"), 1100), make("kf")
    kf.save_state(tmp_path / "state")
    assert (tmp_path / "state").stat().st_size < 250_000
    loaded.load_state(tmp_path / "state")
    assert_close(loaded.smooth()[1], kf.smooth()[1], 0.0)
