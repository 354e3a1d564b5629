import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrest_plugin import Below, InputError, LiftedKalmanFilter, lift, replay
from tests.running.trial import DT, KINDS, B, F, H, Q, R, make, make_model, simulate

LAG = 5  # steps, which is more than the window of the MHE
OPTIONS = {"inputs": ["u"], "delays": {"lab": LAG * DT}}


def by_hand(estimator, log):
    wide = log.pivot(index="time", columns="channel", values="value")
    u, fast, lab = (wide[name].to_numpy() for name in ("u", "fast", "lab"))
    is_mhe = hasattr(estimator, "make_step")
    (estimator.add_measurement if is_mhe else estimator.update)({"fast": fast[0]})
    xs, Ps = [], []
    for k in range(1, len(wide)):
        late = {"lab": lab[k - LAG]} if k >= LAG and np.isfinite(lab[k - LAG]) else None
        if is_mhe:
            if late:
                estimator.add_measurement(late, t=(k - LAG) * DT)
            xs.append(estimator.make_step({"fast": fast[k]}, u=u[k - 1 : k]).ravel())
        else:
            estimator.predict(u=u[k - 1 : k])
            estimator.update({"fast": fast[k]})
            if late:
                estimator.update(late, t=(k - LAG) * DT)
            xs.append(estimator.x.flatten())
        Ps.append(estimator.P.copy())
    return np.array(xs), np.array(Ps)


@pytest.mark.parametrize("kind", KINDS)
def test_replay_equals_the_loop(kind):
    log, _ = simulate()
    xs, Ps = by_hand(make(kind), log)
    result = replay(make(kind), log, end=30 * DT, **OPTIONS)
    assert_allclose(result.estimates.index, DT * np.arange(31))
    assert_allclose(result.estimates.iloc[1:], xs, atol=1e-9)
    assert_allclose(result.covariances[1:], Ps, atol=1e-9)
    assert_allclose(result.outputs, result.estimates, atol=1e-9)
    assert_allclose(result.outputs_std, result.std, atol=1e-7)
    assert list(result.unused["reason"]) == ["arrives after the end"]


@pytest.mark.parametrize("kind", KINDS)
def test_no_reading_acts_before_it_arrives(kind):
    log, _ = simulate(12)
    log["arrival"] = log["time"] + np.where(
        log["channel"] == "u", 0, np.arange(len(log)) % 7 * 0.37
    )
    whole = replay(make(kind), log, inputs=["u"]).estimates
    for now in (1.0, 2.5, 4.0):
        spoilt = log.assign(value=log["value"] + 100 * (log["arrival"] > now))
        other = replay(make(kind), spoilt, inputs=["u"]).estimates
        assert_array_equal(other.loc[:now], whole.loc[:now])
        first = log["arrival"][(log["arrival"] > now) & (log["channel"] != "u")].min()
        soonest = np.ceil(first / DT) * DT
        assert not np.allclose(other.loc[soonest], whole.loc[soonest])


def batch_solution(log, steps):
    """Weighted least squares over all states at once."""
    rows, targets = [np.eye(2, 2 * steps + 2)], [np.zeros(2)]
    for time, channel, value in log.itertuples(index=False):
        k = round(time / DT)
        here, after = np.eye(2, 2 * steps + 2, 2 * k), np.eye(2, 2 * steps + 2, 2 * k + 2)
        if channel != "u":
            i = int(channel == "lab")
            rows.append(H[[i]] @ here / R[i, i] ** 0.5)
            targets.append([value / R[i, i] ** 0.5])
        elif k < steps:
            rows.append((after - F @ here) / Q.diagonal()[:, None] ** 0.5)
            targets.append(B[:, 0] * value / Q.diagonal() ** 0.5)
    A = np.vstack(rows)
    P = np.linalg.inv(A.T @ A)
    return (P @ A.T @ np.concatenate(targets)).reshape(-1, 2), np.sqrt(P.diagonal()).reshape(-1, 2)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "enkf"])
def test_hindsight_covers_the_run_however_short_max_delay_is(kind):
    log, _ = simulate()
    log = pd.concat([log, log[log["channel"] != "u"].iloc[[4, 11]].assign(value=0.3)])  # replicates
    estimator = make(kind, max_delay=LAG * DT)
    result = replay(estimator, log, **OPTIONS)
    xs, stds = batch_solution(log, 30)
    assert_allclose(result.smoothed.iloc[:31], xs, atol=1e-6)
    assert_allclose(result.smoothed_std.iloc[:31], stds, atol=1e-6)
    assert result.unused.empty
    assert getattr(estimator, "settings", estimator).max_delay == LAG * DT


def test_the_lifted_filter():
    lifted = lift(
        -1.0,
        1.0,
        1.0,
        0.5,
        frame=1.0,
        input_times=[0, 0.4],
        output_times=[0, 0.6],
        output_names=["y"],
    )
    rng = np.random.default_rng(0)
    u, z = rng.normal(size=(2, 8, 2))
    z[5, 1] = 50.0
    starts = np.arange(8.0)[:, None]
    log = pd.concat(
        pd.DataFrame({"time": (starts + offsets).ravel(), "channel": name, "value": values.ravel()})
        for name, offsets, values in (("u", [0, 0.4], u), ("y", [0, 0.6], z))
    )
    kf, xs = LiftedKalmanFilter(lifted, Q=0.5, R=1.0, gate=6), []
    for k in range(8):
        kf.update([z[k, 0], np.nan], u=u[k])
        xs.append(kf.x.flatten())
        kf.update([np.nan, z[k, 1]], u=u[k])
        kf.predict(u[k])
    result = replay(LiftedKalmanFilter(lifted, Q=0.5, R=1.0, gate=6), log, inputs=["u"])
    assert_allclose(result.estimates, [*xs, kf.x.ravel()], atol=1e-12)
    assert_allclose(result.outputs["y"].iloc[:8], np.ravel(xs) + 0.5 * u[:, 0])
    assert_allclose(result.innovations["value"], z.ravel())
    assert result.unused[["time", "reason"]].to_numpy().tolist() == [[5.6, "refused by the gate"]]


def test_off_grid_times_own_variances_and_limits_are_passed_on():
    def continuous():
        kf = make()
        kf.set_continuous(-np.eye(2), np.eye(2))
        return kf

    log = pd.DataFrame(
        {
            "time": [0.2, 0.7],
            "channel": "lab",
            "value": [1.0, 0.4],
            "below": [False, True],
            "variance": [0.5, np.nan],
        }
    )
    kf = continuous()
    kf.predict()
    kf.update({"lab": 1.0}, t=0.2, R=0.5)
    kf.predict()
    kf.update({"lab": Below(0.4)}, t=0.7)
    result = replay(continuous(), log)
    assert_allclose(result.estimates.loc[1.0], kf.x.ravel(), atol=1e-14)
    assert_allclose(result.smoothed, kf.smooth()[1][[0, 2, 4], :, 0], atol=1e-14)
    assert list(result.innovations["below"]) == [False, True]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_and_other_units(zone):
    log, _ = simulate()
    expected = replay(make(), log, **OPTIONS).estimates
    origin = pd.Timestamp("2020-10-24 20:00", tz=zone)
    dated = log.assign(time=origin + pd.to_timedelta(log["time"], unit="h"))
    result = replay(make(), dated, inputs=["u"], delays={"lab": "150min"}, time_unit="h")
    assert_allclose(result.estimates, expected, atol=1e-12)
    assert result.estimates.index[-1] == origin + pd.Timedelta(hours=expected.index[-1])
    lab = result.readings[result.readings["channel"] == "lab"]
    assert set(lab["arrival"] - lab["time"]) == {pd.Timedelta("150min")}
    plt.close(result.plot())

    seconds = log.assign(time=1.7e9 + 60 * log["time"])
    result = replay(make(), seconds, start=1.7e9, time_unit=60, **OPTIONS)
    assert_allclose(result.estimates, expected, atol=1e-12)
    assert result.estimates.index[1] == 1.7e9 + 30


def test_a_file_a_models_own_inputs_and_an_input_function(tmp_path):
    log, _ = simulate()
    expected = replay(make(), log, inputs=["u"]).estimates
    log.pivot(index="time", columns="channel", values="value").to_csv(tmp_path / "log.csv")
    result = replay(make("from_model"), tmp_path / "log.csv")
    assert list(result.estimates) == ["a", "b"]
    assert_allclose(result.estimates, expected, atol=1e-12)
    result = replay(make(), log, inputs=lambda t: np.sin(t / DT / 3))
    assert_allclose(result.estimates, expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["from_model", "mhe"])
def test_channels_that_depend_on_inputs_and_parameters(kind):
    from do_mpc.model import Model

    from mrest_plugin import MultirateExtendedKalmanFilter, MultirateMHE

    model = Model("discrete")
    x, u, p, tvp = (model.set_variable(group, group[1:]) for group in ("_x", "_u", "_p", "_tvp"))
    model.set_rhs("x", 0.5 * x + u, process_noise=True)
    model.set_meas("y", p * x + u + tvp)
    model.setup()
    log = pd.DataFrame({"time": [1.0, 2, 3], "channel": "y", "value": [1.0, 2, 4]})
    options = {"inputs": lambda t: t}
    if kind == "mhe":
        estimator = MultirateMHE(model)
        estimator.settings.n_horizon, estimator.settings.t_step = 2, 1.0
        estimator.set_covariances(P0=1.0, Q=1.0, R=1e-10)
        templates = estimator.get_p_template(), estimator.get_tvp_template()
        estimator.set_p_fun(lambda t: templates[0](3.0))
        estimator.set_tvp_fun(lambda t: templates[1](10.0 * np.ravel(t)[0]))
        estimator.setup()
        estimator.set_initial_guess()
    else:
        estimator = MultirateExtendedKalmanFilter.from_model(model, 1.0, p={"p": 3.0})
        estimator.R = np.array([[1e-10]])
        options["predict_args"] = lambda t: {"tvp": [10.0 * t]}
        log.loc[3] = 0.0, "y", 7.0
    result = replay(estimator, log, **options)
    assert_allclose(result.outputs["y"][log["time"]], log["value"], atol=1e-6)


def test_an_mhe_with_the_hosts_objective_has_hindsight_over_its_window():
    from mrest_plugin import MultirateMHE

    def host_style():
        mhe = MultirateMHE(make_model())
        mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = 8, DT, True
        mhe.settings.supress_ipopt_output()
        mhe.set_default_objective(np.eye(2), np.linalg.inv(R), P_w=np.linalg.inv(Q))
        mhe.setup()
        mhe.set_initial_guess()
        return mhe

    log, _ = simulate()
    result = replay(host_style(), log, end=30 * DT, **OPTIONS)
    assert_allclose(result.estimates.iloc[1:], by_hand(host_style(), log)[0], atol=1e-9)
    assert list(result.smoothed["a"].notna()) == [False] * 23 + [True] * 8
    plt.close(result.plot())
    unused = replay(host_style(), log, inputs=["u"], delays={"lab": 12 * DT}).unused
    assert list(unused["reason"]) == ["behind the window of the fixed arrival cost"] * 8


def test_every_unused_reading_has_its_reason():
    cases = {
        "": (1.0, "lab", 0.1, 2.0),
        "sampled before the start": (-1.0, "lab", 0.1, 2.0),
        "later than max_delay": (1.0, "lab", 0.2, 5.0),
        "arrives before it was sampled": (2.0, "lab", 0.1, 1.0),
        "not a channel or an input of the estimator": (1.0, "pH", 7.0, np.nan),
        "no finite time or value": (1.0, "fast", np.inf, np.nan),
        "refused by the gate": (1.0, "lab", -90.0, 1.5),
        "arrives after the end": (5.0, "lab", 0.1, 6.5),
    }
    log = pd.DataFrame(cases.values(), columns=["time", "channel", "value", "arrival"])
    result = replay(make(max_delay=3.0, gate=5), log, end=6.0)
    assert list(result.readings["reason"]) == list(cases)
    assert result.summary()[["used", "unused"]].to_numpy().tolist() == [[0, 1], [1, 5]]
    assert_allclose(result.estimates, replay(make(), log.iloc[:1], end=6.0).estimates)
    assert "1 unused: refused by the gate" in repr(result)
    plt.close(result.plot())


GUARDS = [("kf", {"gate": 4}), ("mhe", {"huber": 2.0})]


def mistyped_trial(kind, guard, seed):
    """Return the RMSE with and without the guard over the clean one, and if it was reported."""
    log, truth = simulate(200, seed)
    lab = log[log["channel"] == "lab"]
    row = lab["value"].abs().sort_values().index[3 * len(lab) // 4]
    mistyped = log.assign(value=log["value"].mask(log.index == row, 10 * log["value"]))

    def run(log, **options):
        result = replay(make(kind, **options), log, **OPTIONS)
        return np.sqrt(np.mean((result.estimates.to_numpy()[:201] - truth) ** 2)), result

    clean, (guarded, result) = run(log)[0], run(mistyped, **guard)
    listed = result.outliers[["time", "channel", "value"]].to_numpy().tolist()
    return guarded / clean, run(mistyped)[0] / clean, mistyped.loc[row].tolist() in listed


@pytest.mark.parametrize(("kind", "guard"), GUARDS)
def test_a_mistyped_assay_is_reported_and_costs_little(kind, guard):
    guarded, unguarded, reported = mistyped_trial(kind, guard, seed=0)
    assert guarded < 1.1 < unguarded
    assert reported


def test_the_summary_tells_right_noise_from_wrong():
    log, _ = simulate(600)
    assert list(replay(make(), log, **OPTIONS).summary()["verdict"]) == ["consistent"] * 2
    for factor, verdict in ((0.25, "overconfident"), (4, "underconfident")):
        kf = make()
        kf.R[0, 0] *= factor
        assert verdict in replay(kf, log, **OPTIONS).summary().loc["fast", "verdict"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"delays": {"lba": 1}}, "unknown channel in delays: 'lba'"),
        ({}, {"delays": {"lab": -1}}, r"delays\['lab'\] must be at least 0"),
        ({}, {"inputs": ["v"]}, "unknown input 'v'"),
        ({}, {"inputs": ["u"], "start": -1}, "needs a value at the start"),
        ({}, {"end": -1}, "end must not be before"),
        ({}, {"time_unit": "h"}, "time_unit must be a number"),
        ({}, {"state_names": ["a"]}, "2 distinct names"),
        ({"channel": "other"}, {}, "none of the estimator's"),
        ({"time": 1.7e9}, {}, "pass start="),
        ({"time": pd.Timestamp("2020-01-01")}, {}, "time_unit must give"),
        (
            {"time": pd.Timestamp("2020-01-01")},
            {"time_unit": "s", "start": 3},
            "start must be a time",
        ),
        (
            {"time": pd.Timestamp("2020-01-01")},
            {"time_unit": "s", "delays": {"lab": "5"}},
            "duration",
        ),
        ({"time": 1.7e9}, {"start": 0}, "check time_unit="),
        ({"variance": -1.0}, {}, "not negative"),
    ],
)
def test_bad_input_is_refused_before_the_first_step(change, options, message):
    kf = make()
    with pytest.raises(InputError, match=message):
        replay(kf, simulate(4)[0].assign(**change), **options)
    assert kf.t == 0
    assert not kf.innovations()


def test_plot_progress_and_pickle(capsys):
    log, _ = simulate()
    result = replay(make("ukf"), log, state_names=["a", "b"], **OPTIONS)
    assert capsys.readouterr() == ("", "")
    assert_allclose(pickle.loads(pickle.dumps(result)).smoothed_outputs, result.smoothed)
    figure = result.plot()
    assert [ax.get_ylabel() for ax in figure.axes] == ["fast (a)", "lab (b)"]
    (joins,) = (c for c in figure.axes[1].collections if c.get_label() == "sample to arrival")
    lab = log[log["channel"] == "lab"]
    ends = [[[t, v], [t + LAG * DT, v]] for t, v in zip(lab["time"], lab["value"], strict=True)]
    assert_allclose(joins.get_segments(), ends)
    plt.close(figure)
    replay(make(), log, progress=True)
    assert "replay" in capsys.readouterr().err


def test_replaying_a_filter_does_not_import_do_mpc():
    code = (
        "import sys, pandas, mrest_plugin as m\n"
        "log = pandas.DataFrame({'time': [1.0], 'z[0]': [2.0]})\n"
        "kf = m.MultirateKalmanFilter(1, 1); kf.H[:] = 1\n"
        "repr(m.replay(kf, log)); m.tune_noise\n"
        "assert not {'do_mpc', 'casadi'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_log_that_is_written_by_hand_may_hold_text_and_limits():
    stamps = ["2024-05-13 08:00", "2024-05-13 08:30", "2024-05-13 09:00"]
    written = pd.DataFrame({"time": stamps, "channel": "lab", "value": [0.4, Below(1.125), "<0.2"]})
    tidy = written.assign(
        time=pd.to_datetime(stamps).as_unit("us"), value=[0.4, 1.125, 0.2], below=[0, 1, 1]
    )
    ours, expected = (replay(make(), log, time_unit="h") for log in (written, tidy))
    pd.testing.assert_frame_equal(ours.estimates, expected.estimates)
