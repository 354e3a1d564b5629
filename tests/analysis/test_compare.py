import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import InputError, MultirateKalmanFilter, compare, replay
from tests.running.trial import DT, KINDS, B, F, R, make, simulate

OPTIONS = {"inputs": ["u"], "delays": {"lab": 1.5}}


def with_arrivals(seed):
    """Results that come 0.2 to 5 late, and so overtake each other."""
    log, _ = simulate(80, seed)
    lateness = np.random.default_rng(seed).uniform(0.2, 5.0, len(log))
    return log.assign(arrival=(log["time"] + lateness).where(log["channel"] == "lab"))


def by_hand(log, gain):
    """Walk through the log in real time. Return the errors of hold, model and bias update."""
    model, x = {}, np.zeros(2)
    for row in log[log["channel"] == "u"].itertuples():
        model[row.time], x = x[1], F @ x + B[:, 0] * row.value
    lab = log[log["channel"] == "lab"]
    events = [(row.time, "drawn", row) for row in lab.itertuples()]
    events += [(row.arrival, "arrived", row) for row in lab.itertuples()]
    held, held_time, bias, errors = 0.0, -1.0, 0.0, []
    for _, what, row in sorted(events, key=lambda event: event[0]):
        if what == "drawn":
            errors.append(np.array([held, model[row.time], model[row.time] + bias]) - row.value)
            continue
        bias += gain * (row.value - model[row.time] - bias)
        if row.time > held_time:
            held, held_time = row.value, row.time
    return np.array(errors)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def test_it_equals_baselines_written_by_hand():
    scored, training = [with_arrivals(0), with_arrivals(1)], [with_arrivals(2), with_arrivals(3)]
    report = compare({"KF": make()}, scored, "lab", inputs=["u"], training=training)
    gains = np.linspace(0, 1, 101)
    gain = min(gains, key=lambda g: rms(np.vstack([by_hand(log, g) for log in training]))[2])
    assert 0 < report.gain == gain < 1
    assert list(report.table.index) == ["KF", "hold", "model", "bias update"]
    assert list(report.table) == ["rmse", "standard_error", "coverage", "count"]
    assert_allclose(report.table["rmse"][1:], rms(np.vstack([by_hand(x, gain) for x in scored])))
    assert_allclose(report.by_log[1][1:], rms(by_hand(scored[1], gain)))
    assert (report.table["count"] == 42).all()

    errors, inside = [], []
    for log in scored:
        lab, result = log[log["channel"] == "lab"], replay(make(), log, inputs=["u"])
        error = result.outputs["lab"][lab["time"]].to_numpy() - lab["value"].to_numpy()
        std = np.sqrt(result.outputs_std["lab"][lab["time"]] ** 2 + R[1, 1])
        errors += list(error)
        inside += list(np.abs(error) <= 1.96 * std)
    assert_allclose(report.table.loc["KF", ["rmse", "coverage"]], [rms(errors), np.mean(inside)])

    by_position = compare({"KF": make()}, scored + training, "lab", inputs=["u"], training=[2, 3])
    assert by_position.table.equals(report.table)


@pytest.mark.parametrize("delay", [0.0, 0.7, 4.0])
def test_no_method_sees_a_result_before_it_arrives(delay):
    log, training = simulate(40)[0], simulate(40, seed=1)[0]
    changed = log.assign(value=log["value"] + 5 * ((log["channel"] == "lab") & (log["time"] == 8)))
    estimators = {"KF": make(), "MHE": make("mhe")}
    options = {"inputs": ["u"], "delays": {"lab": delay}, "training": training}
    before, after = (compare(estimators, x, "lab", **options).scores for x in (log, changed))
    differs = (before["estimate"] != after["estimate"]).groupby(before["method"])
    first = {name: before["time"][rows.index[rows]].min() for name, rows in differs}
    assert np.isnan(first.pop("model"))
    assert first == dict.fromkeys(["KF", "MHE", "hold", "bias update"], 12 if delay == 4 else 10)
    assert estimators["KF"].t == 0


@pytest.mark.parametrize("kind", KINDS)
def test_any_estimator_lends_its_model(kind):
    log = simulate(16)[0]
    expected, found = (compare({"ours": make(k)}, log, "lab", **OPTIONS) for k in ("kf", kind))
    exact = slice(1 if kind == "enkf" else 0, None)
    assert_allclose(found.table["rmse"][exact], expected.table["rmse"][exact], rtol=1e-5)


def test_a_reference_may_be_a_series_a_log_or_a_channel_and_have_dates():
    log, states = simulate(60)
    truth = pd.Series(states[:, 1], DT * np.arange(61))
    report = compare({"KF": make()}, log, "lab", reference=truth, **OPTIONS)
    online = replay(make(), log, **OPTIONS).outputs["lab"][:30.0]
    assert report.table.loc["KF", "rmse"] == pytest.approx(rms(online - truth))
    assert (report.table["count"] == 61).all()
    as_log = truth.rename_axis("time").reset_index(name="value").assign(channel="lab")
    both = pd.concat([log, as_log.assign(channel="true")])
    dated = both.assign(time=pd.Timestamp("2024-05-13") + pd.to_timedelta(both["time"], "min"))
    for other in (
        compare({"KF": make()}, log, "lab", reference=as_log, **OPTIONS),
        compare({"KF": make()}, both, "lab", reference="true", **OPTIONS),
        compare({"KF": make()}, dated, "lab", reference="true", time_unit="min", **OPTIONS),
    ):
        assert_allclose(other.table, report.table)
    course, bars = other.plot(unit="g/L").axes
    assert {"KF", "hold", "reference"} <= {line.get_label() for line in course.lines}
    assert_allclose([bar.get_width() for bar in bars.patches], report.table["rmse"])


def test_the_standard_error_is_the_scatter_of_the_difference():
    def trial(seed):
        log, states = simulate(150, seed)
        truth = pd.Series(states[:, 1], DT * np.arange(151))  # dense, so its errors are correlated
        report = compare({"KF": make()}, log, "lab", reference=truth, **OPTIONS)
        return *report.difference("KF", "hold"), report.table.loc["KF", "coverage"]

    differences, errors, coverages = np.transpose([trial(seed) for seed in range(25)])
    assert 0.7 < rms(errors) / differences.std(ddof=1) < 1.4
    assert coverages.mean() == pytest.approx(0.95, abs=0.02)


def test_the_plot_of_a_dated_log_shows_its_local_hours():
    kf = MultirateKalmanFilter(1, 1, channels=["lab"])
    kf.H[:] = 1
    times = pd.date_range("2024-05-13 09:00", periods=6, freq="h", tz="Europe/Berlin")
    log = pd.DataFrame({"time": times, "channel": "lab", "value": 1.0})
    course, _ = compare({"KF": kf}, log, "lab", time_unit="h").plot().axes
    assert [label.get_text() for label in course.get_xticklabels()] == list(times.strftime("%H:%M"))


def test_a_filter_with_no_inputs_and_censored_results():
    kf = MultirateKalmanFilter(1, 1, channels=["lab"])
    kf.H[:], kf.x[:], kf.Q = 1, 2, 0.1
    log = pd.DataFrame({"time": [1.0, 2, 3], "channel": "lab", "value": [3.0, 9, 5]})
    report = compare({"KF": kf}, log.assign(below=[False, True, False]), "lab")
    assert_allclose(report.table["rmse"][["hold", "model"]], [rms([1, 2]), rms([1, 3])])


def test_a_sample_is_drawn_before_a_jump_of_its_time_and_relative_noise_widens_the_band():
    kf = MultirateKalmanFilter(1, 1, channels=["lab"], relative_noise={"lab": 0.1})
    kf.H[:], kf.x[:], kf.P[:], kf.Q[:] = 1, 2, 0, 0
    log = pd.DataFrame({"time": [1.0, 2, 3], "channel": "lab", "value": [2.0, 2, 7]})
    report = compare({"KF": kf}, log, "lab", jumps=[{"time": 2.0, "state": 0, "shift": 5.0}])
    assert_allclose(report.table["rmse"][["KF", "model", "bias update"]], 0)
    assert_allclose(report.scores["std"][:3], [1.2, 1.2, 1.7])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: compare(make(), log, "lab"), "dict of them by name"),
        (lambda log: compare({"hold": make()}, log, "lab"), "baseline's name"),
        (lambda log: compare({"KF": make()}, log, "Lab"), "unknown channel 'Lab'"),
        (
            lambda log: compare({"KF": make()}, log[log["channel"] != "lab"], "lab"),
            "no reading of 'lab'",
        ),
        (lambda log: compare({"KF": make()}, log, "lab", training=[0]), "leave one to score"),
        (lambda log: compare({"KF": [make()]}, log, "lab", training=log), "each of 2 logs"),
        (lambda log: compare({"KF": make()}, log, "lab", reference=3.0), "reference must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(simulate(8)[0])
