"""A replay that stops, goes through a checkpoint and carries on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import LiftedKalmanFilter, lift, replay
from tests.running.trial import DT, KINDS, make, simulate

OPTIONS = {"inputs": ["u"], "delays": {"lab": 5 * DT}}
CUT = 14 * DT  # the sample of step 12 is at the laboratory


@pytest.mark.parametrize("kind", KINDS)
def test_each_reading_counts_once(kind, tmp_path):
    log, _ = simulate(20)
    whole = replay(make(kind), log, **OPTIONS)
    first, second = make(kind), make(kind)
    before = replay(first, log, end=CUT, **OPTIONS)
    first.save_state(tmp_path / "state")
    second.load_state(tmp_path / "state")
    after = replay(second, log, start=CUT, **OPTIONS)
    assert_allclose(after.estimates, whole.estimates.loc[CUT:], atol=1e-7)
    assert_allclose(after.std, whole.std.loc[CUT:], atol=1e-7)
    earlier, later = (r.readings.query("channel != 'u'")["used"].array for r in (before, after))
    assert (earlier != later).all()
    ours, all_of_them = (r.innovations.query("channel == 'lab'") for r in (after, whole))
    columns = ["time", "value", "residual"]
    assert_allclose(ours[columns], all_of_them[columns].iloc[3:], atol=1e-7)


def test_the_lifted_filter():
    lifted = lift(-1.0, frame=1.0, output_times=[0, 0.6], output_names=["y"])
    times = lifted.sample_times(8).ravel()
    log = pd.DataFrame({"time": times, "channel": "y", "value": np.sin(times)})
    for delays in ({"y": 0.0}, {"y": 1.5}):
        whole, parts = LiftedKalmanFilter(lifted), LiftedKalmanFilter(lifted)
        expected = replay(whole, log, delays=delays).estimates.loc[4.0:]
        replay(parts, log, delays=delays, end=4.0)
        assert_allclose(replay(parts, log, delays=delays).estimates, expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["kf", "mhe"])
def test_a_new_estimator_takes_no_sample_from_before_its_start(kind):
    log, _ = simulate(20)
    result = replay(make(kind), log, start=CUT, **OPTIONS)
    assert set(result.unused["reason"]) == {"sampled before the start"}
    assert result.readings.query("used")["time"].min() == CUT
