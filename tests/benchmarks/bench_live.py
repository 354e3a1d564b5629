"""What `LiveEstimator` adds to an MHE step, and what a checkpoint costs."""

import datetime as dt
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from mrest_plugin import LiveEstimator, MultirateMHE
from mrest_plugin.plants import reactor
from tests.benchmarks.timing import take_turns

STEPS, PERIOD, DELAY = 1200, 20, 12
START, STEP = dt.datetime(2024, 5, 13, tzinfo=dt.UTC), dt.timedelta(seconds=reactor.T_STEP)


def make_mhe(model_type, horizon):
    mhe = MultirateMHE(reactor.make_model(model_type))
    mhe.set_param(n_horizon=horizon, t_step=reactor.T_STEP, max_data_rows=100)
    by_step = reactor.T_STEP**2 if model_type == "continuous" else 1.0
    mhe.set_covariances(P0=[1.0, 4.0], Q=reactor.Q / by_step, R=reactor.R)
    mhe.setup()
    mhe.x0 = reactor.STEADY_STATES[0]
    mhe.set_initial_guess()
    return mhe


def compare(model_type, horizon, checkpoint):
    y, times = reactor.simulate(STEPS).y.tolist(), [START + k * STEP for k in range(STEPS + 1)]
    mhe = make_mhe(model_type, horizon)
    options = {"checkpoint": checkpoint, "checkpoint_seconds": 1e9}
    live = LiveEstimator(make_mhe(model_type, horizon), start=START, time_unit="s", **options)

    def bare(k):
        if k > DELAY and (k - DELAY) % PERIOD == 0:
            mhe.add_measurement({"CA_meas": y[k - DELAY - 1][0]}, (k - DELAY) * reactor.T_STEP)
        mhe.make_step({"T_meas": y[k][1]}, u=reactor.FEED)

    def wrapped(k):
        if k > DELAY and (k - DELAY) % PERIOD == 0:
            live.add("CA_meas", y[k - DELAY - 1][0], times[k - DELAY])
        live.add("CA_in", reactor.FEED, times[k])
        live.add("T_meas", y[k][1], times[k + 1])
        live.advance(times[k + 1])

    seconds = take_turns({"bare": bare, "live": wrapped}, STEPS, warm_up=50, turn=10)
    assert np.array_equal(live.estimator.x0.cat, mhe.x0.cat)
    before = perf_counter()
    live.close()
    saving = perf_counter() - before
    print(f"{model_type} reactor, horizon {horizon}")
    for name, average in (("median", np.median), ("mean", np.mean)):
        alone, whole = (1e3 * average(each) for each in seconds.values())
        print(f"  {name:<6} {alone:.3f} ms alone, {whole:.3f} ms live: {whole / alone - 1:+.0%}")
    print(f"  a checkpoint of {checkpoint.stat().st_size / 1e3:.0f} kB takes {1e3 * saving:.0f} ms")


def main():
    with tempfile.TemporaryDirectory() as folder:
        for model_type, horizon in (("discrete", 10), ("continuous", 20)):
            compare(model_type, horizon, Path(folder, f"{model_type}.npz"))
