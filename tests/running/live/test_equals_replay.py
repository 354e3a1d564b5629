"""What was replayed is what runs, to the last bit."""

import threading

import numpy as np
import pandas as pd
import pytest

import mrest_plugin as mp
from mrest_plugin.plants import reactor
from tests.running import trial
from tests.running.live.plant import (
    START,
    arriving,
    assert_equal,
    deliver,
    follow,
    go_live,
    make_log,
    replayed,
)

AUTUMN = pd.Timestamp("2024-10-27 00:50", tz="UTC").tz_convert(START.tz)  # 02:00 comes twice


@pytest.mark.parametrize("kind", trial.KINDS)
def test_over_the_change_to_summer_time_and_across_restarts(kind, tmp_path):
    log = make_log()
    result = replayed(trial.make(kind), log)
    assert result.estimates.index[0].utcoffset() != result.estimates.index[-1].utcoffset()
    for steps in (range(1), range(1, 14), range(14, len(result.estimates))):
        with go_live(trial.make(kind), checkpoint=tmp_path / "state.npz") as live:
            follow(live, log, result, steps)
            assert live.unused == []


@pytest.mark.parametrize("kind", ["kf", "mhe"])
def test_with_censored_readings_and_mean_inputs_as_the_clocks_go_back(kind):
    log = make_log(start=AUTUMN)
    log["below"] = (log["channel"] == "lab") & (log.index % 2 == 0)
    result = replayed(trial.make(kind), log, mean_inputs=True)
    live = go_live(trial.make(kind), start=AUTUMN.to_pydatetime(), mean_inputs=True)
    follow(live, log, result, range(len(result.estimates)))


@pytest.mark.parametrize("kind", ["kf", "mhe"])
def test_with_threads_that_repeat_each_other_while_it_steps(kind):
    log = make_log()
    result = replayed(trial.make(kind), log)
    times, live = result.estimates.index, go_live(trial.make(kind))
    barrier, queued = threading.Barrier(5, timeout=60), []

    def work(seed):
        for k in range(len(times)):  # one step ahead of the estimator
            rows = arriving(log, times, k)
            for i in np.random.default_rng(seed).permutation(len(rows)):
                queued.append(deliver(live, rows[i], arrival=rows[i].arrival))
            barrier.wait()

    threads = [threading.Thread(target=work, args=[seed], daemon=True) for seed in range(4)]
    for thread in threads:
        thread.start()
    for k, now in enumerate(times):
        barrier.wait()
        live.advance(now)
        assert_equal(live, result, k)
    assert sum(queued) == len(log) == len(queued) / 4


@pytest.mark.parametrize("kind", ["kf", "mhe"])
def test_a_backlog_in_any_order_waits_in_the_checkpoint_and_is_caught_up(kind, tmp_path):
    log, path = make_log(), tmp_path / "state.npz"
    result = replayed(trial.make(kind), log)
    times = result.estimates.index
    with go_live(trial.make(kind), checkpoint=path) as live:
        for row in log.sample(frac=1, random_state=0).itertuples():
            deliver(live, row, arrival=row.arrival)
        assert live.advance(times[-1], max_steps=9) == 9
        assert_equal(live, result, 9)
    live = go_live(trial.make(kind), checkpoint=path, start=times[20])  # the file's start counts
    assert live.advance(times[-1]) == len(times) - 10
    assert_equal(live, result, -1)
    assert live.advance(times[3]) == live.waiting == 0


def numeric(log):
    return log.assign(below=False, variance=np.nan)


def test_a_nonlinear_mhe_for_longer_than_its_history(tmp_path):
    def make():
        mhe = mp.MultirateMHE(reactor.make_model())
        mhe.set_param(n_horizon=4, t_step=reactor.T_STEP, max_delay=10 * reactor.T_STEP)
        mhe.set_covariances(P0=[4.0, 25.0], Q=reactor.Q, R=reactor.R)
        mhe.setup()
        mhe.x0 = np.array([1.5, 365.0])
        mhe.set_initial_guess()
        return mhe

    run, rows = reactor.simulate(80, x0=reactor.STEADY_STATES[1]), [(0, "CA_in", reactor.FEED, 0)]
    for k, (CA, T) in enumerate(run.y, 1):
        rows += [(5 * k, "T_meas", T, 5 * k)] + [(5 * k, "CA_meas", CA, 5 * k + 42)] * (k % 12 == 0)
    log = numeric(pd.DataFrame(rows, columns=["time", "channel", "value", "arrival"]))
    result = mp.replay(make(), log)
    for steps in (range(30), range(30, len(result.estimates))):
        with mp.LiveEstimator(make(), start=0, checkpoint=tmp_path / "state.npz") as live:
            follow(live, log, result, steps)


def test_a_lifted_filter_with_two_inputs_a_frame():
    def make():
        schedule = {"input_times": [0, 0.5], "output_times": {"fast": [0, 0.5], "lab": [0.25]}}
        system = [[-0.5]], [[1.0]], np.ones((2, 1)), np.ones((2, 1))
        lifted = mp.lift(*system, frame=1.0, output_names=["fast", "lab"], **schedule)
        return mp.LiftedKalmanFilter(lifted, Q=0.1, R=[1.0, 0.1])

    rng, rows = np.random.default_rng(0), []
    for t in np.arange(0, 8, 0.5).tolist():
        rows += [(t, "u", rng.normal(), t), (t, "fast", rng.normal(), t)]
        rows += [(t + 0.25, "lab", rng.normal(), t + 2.5)] * (t % 2 == 0)
    log = numeric(pd.DataFrame(rows, columns=["time", "channel", "value", "arrival"]))
    result = mp.replay(make(), log, inputs=["u"])
    live = mp.LiveEstimator(make(), start=0, inputs=["u"])
    follow(live, log, result, range(len(result.estimates)))
    live.add("lab", 1.0, time=7.7)
    live.advance(20)
    assert [row.reason for row in live.unused] == ["not on the sampling schedule"]


def test_inputs_from_a_function_on_a_clock_in_seconds():
    log, _ = trial.simulate(10)
    log = log[log["channel"] != "u"].assign(time=lambda log: 100 + 60 * log["time"])
    log = numeric(log.assign(arrival=log["time"]))
    options = {"start": 100, "time_unit": 60, "inputs": np.cos}
    result = mp.replay(trial.make(), log, **options)
    follow(mp.LiveEstimator(trial.make(), **options), log, result, range(11))
