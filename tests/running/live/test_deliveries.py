"""Repeats, corrections, junk and failures: each is reported, and none stops the loop."""

import datetime as dt
import gc
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import mrest_plugin as mp
from tests.running import trial
from tests.running.live.plant import START, at, go_live

both = pytest.mark.parametrize("kind", ["kf", "mhe"])


def running(kind="kf", steps=6, estimator=None, **options):
    live = go_live(estimator or trial.make(kind), **options)
    live.add("u", 1.0, time=START)
    for k in range(1, steps + 1):
        live.add("fast", 0.1 * k, time=at(k))
    live.advance(at(steps))
    return live


def assert_alike(live, other, step=8):
    for each in (live, other):
        each.advance(at(step))
        assert each.time == at(step)
    assert live.estimate().values == pytest.approx(other.estimate().values, abs=1e-8)
    np.testing.assert_allclose(live.estimator.P, other.estimator.P, atol=1e-8)


def reasons(live):
    return [row.reason for row in live.unused]


@both
@pytest.mark.parametrize("was_used", [False, True])
def test_a_correction_leaves_no_trace_of_the_first_result(kind, was_used):
    live, clean = running(kind), running(kind)
    live.add("lab", 9.3, time=at(1.8))
    live.advance(at(6 + was_used))
    assert live.correct("lab", 0.93, time=at(1.8))
    assert not live.correct("lab", 0.93, time=at(1.8))
    assert not live.add("lab", 9.3, time=at(1.8))
    clean.add("lab", 0.93, time=at(1.8))
    assert_alike(live, clean)
    assert live.unused == []


@both
@pytest.mark.parametrize("was_used", [False, True])
def test_a_withdrawn_result_stays_withdrawn_and_spares_its_replicate(kind, was_used):
    live, clean = running(kind), running(kind)
    for value in (mp.Below(0.2), 0.9):
        live.add("lab", value, time=at(2))
    live.advance(at(6 + was_used))
    live.retract("lab", time=at(2), value=mp.Below(0.2))
    live.retract("fast", time=at(6))
    assert not live.add("lab", mp.Below(0.2), time=at(2))
    assert live.correct("fast", 0.1 * 6, time=at(6))
    clean.add("lab", 0.9, time=at(2))
    assert_alike(live, clean)
    assert live.unused == []


def test_a_correction_may_overtake_what_it_corrects_or_change_only_the_variance():
    live, clean = running(), running()
    live.correct("lab", 0.93, time=at(2))
    live.add("lab", 9.3, time=at(2))
    live.advance(at(7))
    live.correct("lab", 0.93, time=at(2), variance=0.5)
    clean.add("lab", 0.93, time=at(2), variance=0.5)
    assert_alike(live, clean)
    assert reasons(live) == ["the result has been corrected"]


def test_equal_replicates_count_if_numbered_and_a_repeat_is_known_in_any_zone():
    live, clean = running(), running()
    assert [live.add("lab", 1.0, time=at(2), replicate=n) for n in (0, 1, 1)] == [True, True, False]
    assert not live.add("lab", 1, time=at(2).tz_convert("Asia/Tokyo").isoformat())
    clean.add("lab", 1.0, time=at(2), variance=trial.R[1, 1] / 2)
    assert_alike(live, clean)


@both
def test_junk_is_logged_and_listed(kind, caplog):
    live, clean = (running(estimator=trial.make(kind, max_delay=2.0)) for _ in range(2))
    junk = [
        ("lap", 1.0, at(6), "not a channel"),
        (["lab"], 1.0, at(6), "not a channel"),
        ("lab", np.nan, at(6), "finite"),
        ("lab", None, at(6), "finite"),
        ("lab", 10**400, at(6), "too large"),
        ("lab", "n/a", at(6), "real numbers"),
        ("lab", [1, 2], at(6), "one number"),
        ("u", mp.Below(1), at(6), "an input cannot"),
        ("lab", 1.0, None, "time must be"),
        ("lab", 1.0, 3.0, "time must be"),
        ("lab", 1.0, pd.NaT, "time must be"),
        ("lab", 1.0, dt.datetime(2024, 3, 31, 2, 30), "time must be"),  # there was no such time
        ("lab", 1.0, dt.datetime(1601, 1, 1, tzinfo=dt.UTC), "before the start"),
        ("lab", 1.0, at(1), "later than max_delay"),
    ]
    for channel, value, time, _ in junk:
        live.add(channel, value, time=time)
    assert_alike(live, clean)
    for row, record, (*_, reason) in zip(live.unused, caplog.records, junk, strict=True):
        assert reason in row.reason
        assert row.reason in record.getMessage()
    assert live.unused[-1][:3] == (at(1), "lab", 1.0)
    live.add("lab", 1.0, time=at(7), arrival=at(6))
    live.retract("lab", time=at(5))
    live.retract("u", time=START)
    assert [text.split()[0] for text in reasons(live)[-3:]] == ["arrives", "there", "only"]


def test_a_result_above_the_range_waits_in_the_checkpoint(tmp_path):
    with running(checkpoint=tmp_path / "state") as live:
        live.add("lab", mp.Above(2.0), time=at(3))
    clean = running()
    clean.estimator.update({"lab": mp.Above(2.0)}, t=3 * trial.DT)
    assert_alike(go_live(trial.make(), checkpoint=tmp_path / "state"), clean)


def test_the_gate_is_reported():
    live = running(estimator=trial.make(gate=4))
    live.add("lab", 99.0, time=at(7))
    live.add("fast", 0.7, time=at(7))
    live.advance(at(7))
    assert live.unused == [(at(7), "lab", 99.0, "refused by the gate")]


def test_a_reading_behind_a_fixed_arrival_cost_is_reported():
    live = running(estimator=trial.make("mhe", arrival_cost="fixed"))
    live.add("lab", 1.0, time=at(1))
    assert live.advance(at(7)) == 1
    assert reasons(live)[0].startswith("LateMeasurementError")


def test_a_reading_that_the_estimator_refuses_spares_the_others_of_its_instant():
    class Fussy(mp.MultirateKalmanFilter):
        def update(self, z, **options):
            if z.get("lab") == 13:
                raise ArithmeticError("unlucky")
            super().update(z, **options)

    kf, clean = Fussy(2, 2, dt=trial.DT, channels=trial.CHANNELS), running(steps=7)
    kf.F, kf.B, kf.H, kf.Q, kf.R = trial.F, trial.B, trial.H, trial.Q, trial.R
    live = running(estimator=kf)
    live.add("lab", 13, time=at(7))
    live.add("fast", 0.7, time=at(7))
    assert_alike(live, clean)
    assert reasons(live) == ["ArithmeticError: unlucky"]


def test_a_step_that_fails_is_taken_without_its_readings():
    live, clean = running("mhe"), running("mhe")
    make_step = live.estimator.make_step

    def failing(y, **options):
        if y.get("fast") == 13:
            raise mp.SolverError("no solution")
        return make_step(y, **options)

    live.estimator.make_step = failing
    live.add("fast", 13, time=at(7))
    for each in (live, clean):
        each.add("lab", 0.5, time=at(3))  # goes in before the failure, and must not go in again
    assert (live.advance(at(7)), live.failed) == (1, True)
    assert_alike(live, clean)
    assert not live.failed
    assert reasons(live) == ["the step failed with it: SolverError: no solution"]


@pytest.mark.parametrize("action", ["ignore", "error"])
def test_a_failed_solve_is_marked(action):
    live = running("mhe")
    live.estimator.settings.max_step_time = 1e-9
    live.add("fast", 5.0, time=at(7))
    with warnings.catch_warnings(action=action):
        assert (live.advance(at(7)), live.estimate().failed) == (1, True)
    live.estimator.settings.max_step_time = None
    assert (live.advance(at(8)), live.failed, live.estimator.t0) == (1, False, 8 * trial.DT)


def test_an_input_that_breaks_the_model_gives_way_to_the_last_one():
    live, clean = running("ekf"), running("ekf")
    live.estimator.fx = lambda x, dt, u: trial.fx(x, dt, u) if u[0] > 0 else np.full(2, np.nan)
    live.add("u", -999, time=at(6))
    live.add("u", 1.0, time=at(7))
    for each in (live, clean):
        each.add("fast", 0.5, time=at(7))
    assert_alike(live, clean)
    assert [row[:3] for row in live.unused] == [(at(6), "u", [-999])]


def test_a_step_that_cannot_be_taken_waits_and_loses_nothing(caplog, tmp_path):
    live, clean = running("ekf", checkpoint=tmp_path / "state"), running("ekf")
    for each in (live, clean):
        each.add("fast", 0.5, time=at(7))
    live.estimator.fx = lambda x, dt, u: 1 / 0
    assert (live.advance(at(8)), live.advance(at(8)), live.failed) == (0, 0, True)
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    live.estimator.fx = trial.fx
    live.close()
    assert_alike(go_live(trial.make("ekf"), checkpoint=tmp_path / "state"), clean)


def test_steps_wait_for_the_first_input_even_with_a_full_queue(caplog):
    live = go_live(trial.make(), queue_limit=6)
    for k in range(1, 7):
        live.add("fast", 0.1 * k, time=at(k))
    assert live.advance(at(6)) == 0
    assert "no value yet of the inputs ['u']" in caplog.text
    live.add("u", 1.0, time=at(6.5))
    assert_alike(live, running())


def test_a_move_for_the_present_step_applies_though_the_step_was_taken():
    live, clean = running(), running(steps=0)
    clean.add("u", 3.0, time=at(6))
    for k in range(1, 7):
        clean.add("fast", 0.1 * k, time=at(k))
    live.advance(at(6.2))
    live.add("u", 2.0, time=live.time)
    live.correct("u", 3.0, time=live.time)
    assert_alike(live, clean)


def test_dates_far_ahead_cannot_block_the_queue_and_the_list_is_bounded():
    live, clean = running(queue_limit=7), running()
    for k in range(1100):
        live.add("lab", 1.0, time=at(10_000 + k))
    for each in (live, clean):
        assert each.add("fast", 0.5, time=at(7))
    assert (live.waiting, len(live.unused), {*reasons(live)}) == (7, 1000, {"the queue is full"})
    assert_alike(live, clean)
    assert live.add("lab", 1.0, time=at(10_006))  # the one that had to make room


def test_memory_is_flat():
    live, blocks = mp.LiveEstimator(trial.make(max_delay=5.0), start=0, inputs=["u"]), []
    for k in range(1501):
        for channel, delay in (("u", 0), ("fast", 0), ("lab", min(k, 3))):
            live.add(channel, 1.0, time=(k - delay) * trial.DT)
        live.advance(k * trial.DT)
        if k in (500, 1500):
            gc.collect()
            blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 500  # less than one object a step


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_unit": None}, "the times are dates, so time_unit"),
        ({"start": "soon"}, "start"),
        ({"start": None}, "start"),
        ({"inputs": [1]}, "inputs"),
        ({"mean_inputs": ["v"]}, "mean_inputs"),
        ({"queue_limit": 0}, "queue_limit"),
        ({"checkpoint": 3}, "checkpoint"),
        ({"checkpoint_seconds": -1}, "checkpoint_seconds"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mp.InputError, match=message):
        go_live(trial.make(), **options)


def test_a_wrong_clock_and_a_closed_estimator_are_errors():
    live = running()
    for now in (None, 5.0, at(1e8)):
        with pytest.raises(mp.InputError, match="now"):
            live.advance(now)
    live.close()
    for call in (lambda: live.advance(at(7)), lambda: live.add("lab", 1.0, time=at(7))):
        with pytest.raises(mp.InputError, match="closed"):
            call()
