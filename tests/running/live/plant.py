"""The plant of `trial` on dates, with arrival times, and a loop that runs it live."""

import numpy as np
import pandas as pd

from mrest_plugin import Below, LiveEstimator, replay
from tests.running import trial

START = pd.Timestamp("2024-03-31 01:50", tz="Europe/Berlin")  # 02:00 is 03:00 that night
STEP = pd.Timedelta(minutes=trial.DT)
CLOCK = {"start": START, "time_unit": "min"}


def at(step):
    return START + step * STEP


def make_log(steps=40, start=START, seed=0):
    """Assays are off the grid and overtake each other, and some inputs and readings are late."""
    log, _ = trial.simulate(steps, seed, period=3)
    rng, lab = np.random.default_rng(seed), (log["channel"] == "lab").to_numpy()
    later = (log["time"] > 0).to_numpy()
    t = log["time"] - later * (log["channel"] != "fast") * rng.uniform(0.01, 0.4, len(log))
    delay = np.where(lab, rng.uniform(0, 5, len(log)), later * rng.choice([0, 0, 0.7], len(log)))
    time, arrival = (start + pd.to_timedelta(np.round(60 * m), "s") for m in (t, t + delay))
    variance = np.where(lab & (rng.random(len(log)) < 0.3), 0.02, np.nan)
    return log.assign(time=time, arrival=arrival, below=False, variance=variance)


def deliver(live, row, **options):
    value = Below(row.value) if row.below else row.value
    variance = None if np.isnan(row.variance) else row.variance
    return live.add(row.channel, value, time=row.time, variance=variance, **options)


def arriving(log, times, k):
    """Return the rows that arrive after times[k - 1], and by times[k]."""
    new = (log["arrival"] <= times[k]) & (k == 0 or log["arrival"] > times[k - 1])
    return list(log[new].sort_values("arrival", kind="stable").itertuples())


def go_live(estimator, **options):
    return LiveEstimator(estimator, **{**CLOCK, "inputs": ["u"], **options})


def replayed(estimator, log, **options):
    options = {"time_unit": "min", "inputs": ["u"], "mean_inputs": False, **options}
    return replay(estimator, log, **options)


def assert_equal(live, result, k):
    estimate = live.estimate()
    assert estimate.time == result.estimates.index[k]
    np.testing.assert_array_equal(list(estimate.values.values()), result.estimates.iloc[k])
    np.testing.assert_array_equal(live.estimator.P, result.covariances[k])


def follow(live, log, result, steps):
    """Deliver each row as it arrives, and compare every step with the replay."""
    times = result.estimates.index
    for k in steps:
        for row in arriving(log, times, k):
            deliver(live, row)
        live.advance(times[k])
        assert_equal(live, result, k)
