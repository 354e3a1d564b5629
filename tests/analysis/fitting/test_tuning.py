import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm

from mrest_plugin import (
    InputError,
    LiftedKalmanFilter,
    MultirateKalmanFilter,
    lift,
    replay,
    tune_noise,
)
from tests.running.trial import DT, B, F, Q, R, make, simulate

TRUE = np.concatenate([Q.diagonal(), R.diagonal()])


def mistuned(kind="kf", **options):
    kf = make(kind, **options)
    kf.Q, kf.R = Q * [[20, 0], [0, 0.1]], R * [[0.05, 0], [0, 30]]
    return kf


def joint_log_density(log, variances):
    """Of all readings at once, from the plant's equations and with no filter."""
    u = log[log["channel"] == "u"]["value"].to_numpy()
    means, maps = [np.zeros(2)], [np.eye(2, 2 * len(u))]
    for k in range(1, len(u)):
        means.append(F @ means[-1] + B[:, 0] * u[k - 1])
        maps.append(F @ maps[-1] + np.sqrt(variances[:2, None]) * np.eye(2, 2 * len(u), 2 * k))
    rows = log[log["channel"] != "u"]
    k, i = np.round(rows["time"] / DT).astype(int), (rows["channel"] == "lab").astype(int)
    G = np.array(maps)[k, i]
    S = G @ G.T + np.diag(variances[2:][i])
    return multivariate_normal.logpdf(rows["value"], np.array(means)[k, i], S)


def test_it_finds_the_maximum_of_the_joint_density():
    log, _ = simulate(60, period=2)
    kf = mistuned()
    tuned = tune_noise(kf, log, inputs=["u"])
    found = tuned.scales["variance"].to_numpy()
    assert tuned.log_likelihood == pytest.approx(joint_log_density(log, found), abs=1e-8)
    best = minimize(lambda p: -joint_log_density(log, np.exp(p)), np.log(TRUE), method="L-BFGS-B")
    assert tuned.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert kf.t == 0
    assert_allclose(kf.Q, mistuned().Q)
    tuned.apply(kf)
    assert_allclose([*kf.Q.diagonal(), *kf.R.diagonal()], found)


def test_it_recovers_known_noise_from_several_logs():
    logs = [simulate(250, seed, period=2)[0] for seed in range(2)]
    tuned = tune_noise(mistuned(), logs, inputs=["u"])
    true = TRUE / np.concatenate([mistuned().Q.diagonal(), mistuned().R.diagonal()])
    assert tuned.converged
    assert ((tuned.scales["low"] < true) & (true < tuned.scales["high"])).all()
    assert (tuned.scales["high"] / tuned.scales["low"] < 5).all()


def constant(**options):
    """A state that is known to be 0, so that R is the readings' mean square."""
    kf = MultirateKalmanFilter(1, 1, channels=["y"], **options)
    kf.H[:], kf.P[:], kf.Q[:] = 1, 0, 0
    return kf


def as_log(values, **columns):
    return pd.DataFrame(
        {"time": np.arange(len(values)), "channel": "y", "value": values, **columns}
    )


NOISE = np.random.default_rng(0).normal(0, 3, 100)


def test_scale_and_interval_in_closed_form():
    row = tune_noise(constant(), as_log(NOISE)).scales.loc["R", "y"]
    assert row["scale"] == pytest.approx(np.mean(NOISE**2), rel=0.01)
    assert row["high"] / row["scale"] == pytest.approx(np.exp(1.96 * np.sqrt(2 / 100)), rel=1e-3)
    own = tune_noise(constant(), as_log(NOISE, variance=4.0)).scales.loc["R", "y"]
    assert own["scale"] == pytest.approx(row["scale"] / 4, rel=0.01)


def test_the_scale_of_a_logs_own_variances_is_applied_saved_and_tuned_again(tmp_path):
    log, kf, loaded = as_log(NOISE, variance=0.01), constant(), constant()
    tune_noise(kf, log).apply(kf)
    again = tune_noise(kf, log)
    assert again.scales.loc[("R", "y"), "scale"] == pytest.approx(1, abs=0.02)
    again.apply(kf)
    kf.save_state(tmp_path / "state.npz")
    loaded.load_state(tmp_path / "state.npz")
    assert replay(loaded, log).summary().loc["y", "rms"] == pytest.approx(1, abs=0.01)


def test_censored_readings_count_by_their_probability():
    below = NOISE < 1
    tuned = tune_noise(constant(), as_log(np.maximum(NOISE, 1), below=below))
    grid = np.linspace(2, 4, 2001)[:, None]
    curve = norm.logpdf(NOISE[~below], scale=grid).sum(axis=1) + below.sum() * norm.logcdf(
        1 / grid[:, 0]
    )
    assert tuned.R.item() == pytest.approx(grid[curve.argmax(), 0] ** 2, rel=0.02)
    assert tuned.log_likelihood == pytest.approx(curve.max(), abs=0.01)


def test_the_gate_keeps_a_blunder_out():
    tuned = tune_noise(constant(gate=4), as_log(np.append(NOISE, 300.0)))
    assert tuned.R.item() == pytest.approx(np.mean(NOISE**2), rel=0.01)
    assert list(tuned.outliers["value"]) == [300]


def test_what_the_logs_cannot_tell_gets_a_wide_interval():
    kf = MultirateKalmanFilter(2, 1, channels=["y"])
    kf.F[:], kf.H[:] = 0, [1, 0]  # white process noise looks like R, and x[1] is never seen
    scales = tune_noise(kf, as_log(NOISE).iloc[1:]).scales
    assert (scales["high"] > 1e3 * scales["low"]).all()


@pytest.mark.parametrize("kind", ["ekf", "ukf", "receding", "from_model"])
def test_other_filters_agree(kind):
    log, _ = simulate(25, period=2)
    options = {"inputs": ["u"], "states": [1], "channels": ["fast"]}
    expected, tuned = (tune_noise(mistuned(k), log, **options) for k in ("kf", kind))
    assert_allclose(tuned.scales, expected.scales, rtol=1e-3)
    assert tuned.Q[0, 0] == mistuned().Q[0, 0]


def test_continuous_and_lifted_filters_agree():
    times = (np.arange(40)[:, None] + [0, 0.3]).ravel()
    values = 3 * np.sin(times / 2) + NOISE[:80] / 3
    log = pd.DataFrame({"time": times, "channel": "y", "value": values})
    kf = MultirateKalmanFilter(1, 1, channels=["y"])
    kf.H[:] = 1
    kf.set_continuous([[-0.1]], [[1.0]])
    lifted = lift(
        -0.1, 1.0, 1.0, frame=1.0, output_times=[0, 0.3], output_names=["y"], disturbance="white"
    )
    tuned, other = tune_noise(kf, log), tune_noise(LiftedKalmanFilter(lifted), log)
    assert_allclose(tuned.scales, other.scales, rtol=1e-3)
    tuned.apply(kf)
    assert_allclose(kf.Qc, tuned.Q)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: tune_noise(make("mhe"), log), "from_model"),
        (lambda log: tune_noise([make()], [log, log]), "each of 2 logs"),
        (lambda log: tune_noise(make(), "log.csv"), "read_log"),
        (lambda log: tune_noise(make(), log, states=["c"]), "unknown state 'c'"),
        (lambda log: tune_noise(make(), log, states=[], channels=[]), "nothing to tune"),
        (lambda log: tune_noise(make(), log, start=100), "no reading"),
        (lambda log: tune_noise(constant(), as_log(NOISE), states=[0]), "cannot be tuned"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(simulate(4)[0])
