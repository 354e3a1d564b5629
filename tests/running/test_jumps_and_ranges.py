"""A table of jumps and valid ranges, in `replay`, live, and in `tune_noise`."""

import numpy as np
import pandas as pd
import pytest

import mrest_plugin as mp
from mrest_plugin import Above, InputError, replay
from tests.filters.oracle import assert_close, batch
from tests.running import trial
from tests.running.trial import DT, KINDS, B, F, H, Q, R, make, simulate

NAMED = {"inputs": ["u"], "state_names": ["a", "b"]}
JUMPS = pd.DataFrame(
    [
        {"time": 0.0, "state": "a", "shift": 1.0},
        {"time": 2.0, "state": "a", "scale": 0.5, "arrival": 5.0},
        {"time": 2.0, "state": "b", "shift": 2.0, "variance": 0.3, "arrival": 5.0},
        {"time": 4.0, "state": "b", "shift": -1.0, "scale": 2.0},
    ]
)


def solved(log):
    """Return the batch solution at each step, before its jumps."""
    steps, groups = [], []
    for t, rows in log.groupby("time"):
        values = rows.set_index("channel")["value"]
        read = [i for i, name in enumerate(trial.CHANNELS) if name in values]
        groups.append((len(steps), H[read], R[np.ix_(read, read)], values.drop("u").to_numpy()))
        own = JUMPS[JUMPS["time"] == t].set_index("state").reindex(["a", "b"])
        scale, own = np.diag(own["scale"].fillna(1.0)), own.fillna(0.0)
        steps += [(scale, own["shift"].to_numpy(), np.diag(own["variance"]))]
        steps += [(F, B[:, 0] * values["u"], Q)]
    return batch(np.zeros(2), np.eye(2), steps, groups)[0][:-1:2]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "enkf"])
def test_a_table_of_jumps_equals_the_batch_solution(kind):
    log = simulate(12)[0]
    result = replay(make(kind), log, jumps=JUMPS, delays={"lab": 1.0}, end=6.0, **NAMED)
    expected = solved(log[(log["channel"] != "lab") | (log["time"] <= 5.0)])
    assert_close(result.estimates.iloc[-1], expected[-1], 1e-6 if kind == "mhe" else 1e-9)
    assert_close(result.smoothed, expected, 1e-6 if kind == "mhe" else 1e-9)


def test_a_jump_counts_only_once_it_has_arrived():
    log = simulate(12)[0]
    result = replay(make(), log, jumps=JUMPS, **NAMED).estimates
    without = replay(make(), log, jumps=JUMPS[JUMPS["arrival"].isna()], **NAMED).estimates
    assert result.loc[:4.5].equals(without.loc[:4.5])
    assert abs(result.loc[5.0, "b"] - without.loc[5.0, "b"]) > 0.01


@pytest.mark.parametrize(("kind", "stop"), [("kf", 0.0), ("kf", 3.0), *((k, 4.0) for k in KINDS)])
def test_a_resumed_run_takes_each_jump_once(kind, stop):
    log, estimator = simulate(12)[0], make(kind)
    whole = replay(make(kind), log, jumps=JUMPS, **NAMED)
    replay(estimator, log, jumps=JUMPS, end=stop, **NAMED)
    rest = replay(estimator, log, jumps=JUMPS, start=stop, **NAMED)
    assert_close(rest.estimates.iloc[-1], whole.estimates.iloc[-1], 1e-8)


def test_dates_and_jumps_that_cannot_be_used():
    def dated(table):
        start = pd.Timestamp("2024-05-01", tz="Europe/Oslo")
        times = table.filter(["time", "arrival"])
        return table.assign(**{c: start + pd.to_timedelta(times[c], "min") for c in times})

    log = simulate(12)[0]
    result = replay(make(max_delay=2.0), dated(log), jumps=dated(JUMPS), time_unit="min", **NAMED)
    expected = replay(make(), log, jumps=JUMPS[JUMPS["arrival"].isna()], **NAMED)
    assert_close(result.estimates, expected.estimates)
    assert list(result.unused["channel"]) == ["jump of a", "jump of b"]
    assert list(result.unused["time"]) == list(dated(JUMPS)["time"][1:3])
    assert "2 unused: later than max_delay" in repr(result)


@pytest.mark.parametrize(
    ("jumps", "message"),
    [
        (3, "jumps must be a DataFrame"),
        ([{"time": 1.0, "state": "a"}], "one of shift, scale and variance"),
        ([{"time": 1.0, "state": "a", "shfit": 1.0}], "unknown column in jumps: 'shfit'"),
        ([{"time": 1.0, "state": "V", "shift": 1.0}], "unknown state in jumps: 'V'"),
        ([{"time": np.nan, "state": "a", "shift": 1.0}], "a time in every row"),
        ([{"time": 1.0, "state": "a", "shift": "much"}], "real numbers"),
        ([{"time": 1.0, "state": 0, "variance": -1.0}], "negative"),
        ([{"time": 1.0, "state": 0, "shift": 1.0, "arrival": 0.5}], "not arrive before"),
    ],
)
def test_an_unfit_table_is_refused_before_the_first_step(jumps, message):
    kf = make()
    with pytest.raises(InputError, match=message):
        replay(kf, simulate(4)[0], jumps=jumps, **NAMED)
    assert kf.innovation is None


def test_a_lifted_filter_takes_a_shift_within_a_frame_but_no_scale():
    def lifted():
        model = mp.lift(-1.0, 1.0, 1.0, frame=1.0, output_times=[0], output_names=["level"])
        return mp.LiftedKalmanFilter(model)

    log = pd.DataFrame({"time": [0.0], "channel": "level", "value": 0.0})
    result = replay(lifted(), log, jumps=[{"time": 0.25, "state": 0, "shift": 2.0}])
    assert_close(result.estimates.iloc[-1], 2 * np.exp(-0.75))
    assert replay(lifted(), log, jumps=[]).unused.empty
    with pytest.raises(InputError, match="start of a frame"):
        replay(lifted(), log, jumps=[{"time": 0.25, "state": 0, "scale": 2.0}])


def with_junk(log):
    junk = log.index.isin([6, 7])
    assert list(log["channel"][junk]) == ["fast", "u"]
    return log.assign(value=log["value"].mask(junk, -999.0)), log[~junk]


@pytest.mark.parametrize("kind", KINDS)
def test_invalid_readings_and_inputs_are_listed_and_never_reach_the_model(kind):
    junk, clean = with_junk(simulate(8)[0])
    own, given = {"fast": (-50, 50)}, {"u": (-1, 1)}
    if kind in ("from_model", "mhe"):
        own, given = own | given, None
    result = replay(make(kind, valid=own), junk, inputs=["u"], valid=given)
    assert result.estimates.equals(replay(make(kind), clean, inputs=["u"]).estimates)
    assert list(result.unused["channel"]) == ["fast", "u"]
    assert set(result.unused["reason"]) == {"outside its valid range"}


@pytest.mark.parametrize("kind", KINDS)
def test_live_equals_replay_across_a_restart(kind, tmp_path):
    log, valid = with_junk(simulate(12)[0])[0], {"fast": (-50, 50), "u": (-1, 1)}
    log["above"] = (log["channel"] == "lab") & (log["time"] == 2.0)
    result = replay(make(kind), log, jumps=JUMPS, valid=valid, **NAMED)
    options = {"start": 0.0, "inputs": ["u"], "valid": valid, "checkpoint": tmp_path / "live.npz"}
    for now in (3.0, 6.0):  # all is delivered twice
        with mp.LiveEstimator(make(kind), **options) as live:
            for time, channel, value, above in log.itertuples(index=False):
                live.add(channel, Above(value) if above else value, time)
            live.add_jump({0: 1.0}, 0.0)
            live.add_jump({1: 2.0}, 2.0, scale={0: 0.5}, Q={1: 0.3}, arrival=5.0)
            live.add_jump({1: -1.0}, 4.0, scale={1: 2.0})
            assert not live.add_jump({"V": 1.0}, 1.0)
            live.advance(now)
            assert list(live.estimate().values.values()) == list(result.estimates.loc[now])
            assert [entry.value for entry in live.unused] == [-999.0, -999.0, {"V": 1.0}]


def test_tuning_sees_through_jumps_and_takes_above_as_the_mirror_of_below():
    log = simulate(60)[0]
    plain = mp.tune_noise(make(), log, inputs=["u"], states=[], channels=["fast"])
    # A shift of a decays by F[0, 0] a step, and reaches no other state.
    since = (log["time"] - 10.0) / DT
    added = 50 * F[0, 0] ** since * (since > 0) * (log["channel"] == "fast")
    options = {
        "inputs": ["u"],
        "states": [],
        "channels": ["fast"],
        "jumps": [{"time": 10.0, "state": "x[0]", "shift": 50}],
    }
    jumped = mp.tune_noise(make(), log.assign(value=log["value"] + added), **options)
    assert_close(jumped.R, plain.R, 1e-5)

    high = (log["channel"] == "fast") & (log["value"] > 0.5)
    clipped = log["value"].mask(high, 0.5)
    for kind in ("kf", "from_model"):
        above, below = (
            mp.tune_noise(make(kind), one, inputs=["u"], states=[], channels=["fast"])
            for one in (
                log.assign(value=clipped, above=high),
                log.assign(value=-clipped, below=high),
            )
        )
        assert above.log_likelihood == pytest.approx(below.log_likelihood)
        assert_close(above.R, below.R, 1e-5)


def test_the_summary_takes_above_as_the_mirror_of_below():
    log = simulate(60)[0]
    high = (log["channel"] == "fast") & (log["value"] > 0.5)
    clipped = log["value"].mask(high, 0.5)
    above = replay(make(), log.assign(value=clipped, above=high), inputs=["u"]).summary()
    below = replay(make(), log.assign(value=-clipped, below=high), inputs=["u"]).summary()
    pd.testing.assert_frame_equal(above, below.assign(bias=-below["bias"]))


def test_a_jump_behind_a_fixed_arrival_costs_window_is_listed():
    result = replay(make("mhe", arrival_cost="fixed"), simulate(12)[0], jumps=JUMPS, **NAMED)
    assert list(result.unused["channel"]) == ["jump of a", "jump of b"]
    assert set(result.unused["reason"]) == {"behind the window of the fixed arrival cost"}


def test_an_mhe_with_exact_times_gets_them_as_they_are():
    from do_mpc.model import Model

    model = Model("continuous")
    x = model.set_variable("_x", "x")
    model.set_rhs("x", -0.5 * x)
    model.set_meas("lab", x)
    model.setup()
    mhe = mp.MultirateMHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.exact_times = 3, 0.5, True
    mhe.settings.collocation_deg = 4
    mhe.set_covariances(P0=1.0, R=0.01)
    mhe.setup()
    mhe.set_initial_guess()
    kf = mp.MultirateKalmanFilter(1, 1, dt=0.5, channels=["lab"])
    kf.H, kf.R = np.eye(1), np.eye(1) * 0.01
    kf.set_continuous([[-0.5]], 0.0)
    log = pd.DataFrame({"time": [0.1, 0.9, 1.0, 1.7], "channel": "lab", "value": [1, 0.6, 0.7, 2]})
    options = {"jumps": [{"time": 1.2, "state": 0, "shift": 2.0, "variance": 0.1}], "end": 3.0}
    ours, exact = replay(mhe, log, **options), replay(kf, log, **options)
    assert_close(ours.estimates.iloc[-1], exact.estimates.iloc[-1], 1e-6)
    assert_close(ours.smoothed, exact.smoothed, 1e-6)
    assert_close(ours.innovations["residual"], exact.innovations["residual"], 1e-6)
