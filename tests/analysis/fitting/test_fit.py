import copy
import pickle

import casadi as ca
import joblib
import numpy as np
import pandas as pd
import pytest
from do_mpc.model import Model
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import curve_fit, minimize

import mrest_plugin as mp
from mrest_plugin import InputError, MrestWarning, fit
from tests.analysis.fitting.cases import Culture, Lags, as_log, recovery


def lags_log(steps=150, seed=0):
    return Lags.simulate(np.random.default_rng(seed), steps)


def one_state(rhs, names, kind="discrete", read=lambda x, *p: x, x0=0.0, P=0.0, Q=0.0):
    model = Model(kind)
    x, p = model.set_variable("_x", "x"), [model.set_variable("_p", name) for name in names]
    model.set_rhs("x", rhs(x, *p))
    model.set_meas("y", read(x, *p))
    model.setup()
    kf = mp.MultirateExtendedKalmanFilter.from_model(model, 1.0)
    kf.x[:], kf.P[:], kf.Q[:] = x0, P, Q
    return kf


def series(values):
    return as_log([(t, "y", value) for t, value in enumerate(values)])


def test_it_finds_the_maximum_of_the_joint_density():
    log, kf = lags_log(60), Lags.ekf()
    fitted = fit(kf, log, Lags.guess, channels=["fast"])

    def cost(v):
        variances = [*np.exp(v[3:]), kf.R[1, 1]]
        values = dict(zip(Lags.true, v, strict=False))
        return -Lags.log_density(log, values, np.diag(variances[:2]), np.diag(variances[2:]))

    truth = [*Lags.true.values(), *np.log([*Lags.Q.diagonal(), Lags.R[0, 0]])]
    best = minimize(cost, truth, method="L-BFGS-B")
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert_allclose(fitted.parameters["value"], best.x[:3], rtol=2e-3)
    assert list(fitted.parameters) == ["value", "low", "high"]
    assert (kf.t, kf.Q[0, 0]) == (0, 0.3)
    assert pickle.loads(pickle.dumps(fitted)).values == fitted.values


@pytest.mark.filterwarnings("ignore:a variance collapsed")
@pytest.mark.parametrize(("plant", "varying"), [(Lags, "gain"), (Culture, "rate")])
def test_the_intervals_hold_the_truth(plant, varying):
    """A small case of study_fit, which counts each unknown by itself."""
    table = pd.concat([recovery(plant, seed, 6, 60, varying, 0.06) for seed in range(8)])
    assert table["converged"].all()
    assert table["true"].between(table["low"], table["high"]).mean() >= 0.88
    # So few intervals may all hold by chance. That they are not too wide shows in the errors' size.
    own = table.loc[list(plant.true)]
    errors = (own["value"] - own["true"]) / (own["high"] - own["low"]) * 2 * 1.96
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=3 / np.sqrt(2 * len(errors)))


def test_a_mean_and_a_spread_have_the_textbook_intervals():
    rng = np.random.default_rng(0)
    values = rng.normal(3.0, 4.0, (6, 1)) + rng.normal(0, 1.0, (6, 10))
    kf = one_state(lambda x: x, [])
    fitted = fit(kf, [series(row) for row in values], {"x": 1.0}, per_run=["x"], channels=[])
    means = values.mean(axis=1)
    interval = stats.t.interval(0.95, 5, means.mean(), stats.sem(means))
    assert_allclose(fitted.parameters.loc["x"], [means.mean(), *interval], rtol=2e-3)
    totals = 6 * means.var() / np.array([6, *stats.chi2.isf([0.025, 0.975], 5)])
    assert_allclose(fitted.spreads.loc["x"], np.sqrt(totals - 1 / 10), rtol=5e-3)


def test_a_function_finds_the_spread_of_a_parameter_that_is_not_linear():
    rng, t = np.random.default_rng(0), np.arange(12)
    poles = rng.normal(0.7, 0.1, 5)
    logs = [series(10 * pole**t + rng.normal(0, 0.02, 12)) for pole in poles]

    def build(values):
        kf = mp.MultirateKalmanFilter(1, 1, channels=["y"])
        kf.x[:], kf.F[:], kf.H[:], kf.P[:], kf.Q[:] = 10, values["pole"], 1, 0, 0
        return kf

    fitted = fit(build, logs, {"pole": 0.5}, per_run=["pole"])
    assert fitted.values["pole"] == pytest.approx(poles.mean(), abs=2e-3)
    assert fitted.spreads.loc["pole", "value"] == pytest.approx(poles.std(), abs=2e-3)
    assert fitted.R.item() == pytest.approx(0.02**2, rel=0.4)


def test_simulation_error_is_least_squares():
    t = np.arange(40)
    y = 3 * np.exp(-0.1 * t) + np.random.default_rng(0).normal(0, 0.05, 40)
    kf = one_state(lambda x, k: -k * x, ["k"], "continuous", P=1.0, Q=1.0)
    fitted = fit(kf, series(y), {"k": 0.5, "x": 1.0}, method="simulation")
    best, covariance = curve_fit(lambda t, k, x: x * np.exp(-k * t), t, y, [0.1, 3])
    assert_allclose(fitted.parameters["value"], best, rtol=1e-3)
    reach = 1.96 * np.sqrt(covariance.diagonal() * 38 / 40)
    assert_allclose(fitted.parameters["high"] - fitted.parameters["value"], reach, rtol=1e-2)
    assert fitted.Q.item() == 1.0


def test_bounds_hold():
    fitted = fit(Lags.ekf(), lags_log(), Lags.guess | {"pole": (0.5, None, 0.7)}, channels=[])
    assert fitted.parameters.loc["pole", "value"] == fitted.parameters.loc["pole", "high"] == 0.7
    assert fitted.converged


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_further_starts_leave_a_local_maximum(n_jobs):
    kf = one_state(lambda x, w: x + w, ["w"], read=lambda x, w: ca.sin(x))
    log = series(np.sin(1.3 * np.arange(8)) + np.random.default_rng(0).normal(0, 0.05, 8))
    guess = {"w": (0.3, 0.0, 3.0)}
    assert abs(fit(kf, log, guess).values["w"] - 1.3) > 0.5
    with joblib.parallel_config("threading"):
        fitted = fit(kf, log, guess, starts=8, n_jobs=n_jobs)
    assert fitted.values["w"] == pytest.approx(1.3, abs=0.02)
    assert fitted.starts["log_likelihood"].max() == fitted.log_likelihood
    assert len(fitted.starts) == 8


def test_censored_readings_count_by_their_probability():
    values = np.random.default_rng(0).normal(1.0, 2.0, 200)
    log = series(np.maximum(values, 1.5)).assign(below=values < 1.5)
    fitted = fit(one_state(lambda x: x, []), log, {"x": 3.0})
    data = stats.CensoredData.left_censored(log["value"], log["below"])
    assert_allclose([fitted.values["x"], fitted.R.item() ** 0.5], stats.norm.fit(data), rtol=2e-3)


@pytest.mark.parametrize("gate", [None, 5.0])
@pytest.mark.filterwarnings("ignore:a variance collapsed")
def test_wild_readings_are_left_out(gate):
    log = Culture.simulate(np.random.default_rng(0), 200)
    lab = log.index[log["channel"] == "lab"]
    wild = log.copy()
    wild.loc[lab[5::12], "value"] += 3.0  # so many that they hide each other
    wild.loc[lab[20], "value"] = -999.0
    expected = fit(Culture.ekf(), log.drop([*lab[5::12], lab[20]]), Culture.guess)
    if gate:
        fitted = fit(Culture.ekf(gate=gate), wild, Culture.guess)
    else:
        with pytest.warns(MrestWarning, match="9 wild readings"):
            fitted = fit(Culture.ekf(), wild, Culture.guess)
    assert sorted(fitted.outliers["time"]) == sorted(wild["time"][[*lab[5::12], lab[20]]])
    assert fitted.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-2)


def test_jumps_of_each_log_and_readings_above_a_limit():
    rng, t = np.random.default_rng(0), np.arange(30)
    curves = [5 * 0.9**t + 4 * (t > at) * 0.9 ** (t - at) for at in (8, 15)]
    values = [curve + rng.normal(0, 0.05, 30) for curve in curves]
    logs = [series(np.minimum(y, 4.0)).assign(above=y > 4) for y in values]
    jumps = [[{"time": at, "state": "x", "shift": 4.0}] for at in (8, 15)]
    fitted = fit(one_state(lambda x, k: k * x, ["k"]), logs, {"k": 0.5, "x": 1.0}, jumps=jumps)
    assert_allclose(fitted.parameters["value"], [0.9, 5.0], rtol=0.01)
    assert fitted.R.item() == pytest.approx(0.05**2, rel=0.4)


def test_it_names_what_the_logs_cannot_tell_apart():
    kf = one_state(lambda x, a, b, c, idle: c * x + a * b, ["a", "b", "c", "idle"])
    log = series(5 * (1 - 0.8 ** np.arange(50)) + np.random.default_rng(0).normal(0, 0.1, 50))
    fitted = fit(kf, log, {"a": 2.0, "b": 1.0, "c": 0.5, "idle": 1.0})
    assert fitted.confounded in ({"a": ["b"]}, {"b": ["a"]})
    assert "is confounded with" in repr(fitted)
    assert "idle" not in fitted.selection.selected_names
    assert fitted.values["a"] * fitted.values["b"] == pytest.approx(1, abs=0.05)
    widths = fitted.parameters["high"] - fitted.parameters["low"]
    assert np.isinf(widths[["a", "b", "idle"]]).all()
    assert widths["c"] < 0.05


def test_a_variance_that_collapses_is_held_at_a_floor():
    smooth = series(np.sin(np.arange(200) / 5))  # a random walk explains it best with no R
    kf = one_state(lambda x: x, [], P=1.0, Q=1.0)
    for method in (fit, mp.tune_noise):
        with pytest.warns(MrestWarning, match="held at its floor: R of y at"):
            result = method(kf, smooth)
        # An innovation's variance is Q + 2 R, and its neighbour's covariance with it -R.
        error = result.Q.item() / np.sqrt(3 * 200)
        assert result.R.item() == pytest.approx(0.01 * error, rel=0.1)
        assert result.converged
        assert result.scales.loc[("R", "y"), "low"] == 0
    with pytest.warns(MrestWarning, match="floor"):
        exact = fit(
            one_state(lambda x, k: k * x, ["k"], x0=1), series(0.9 ** np.arange(20)), {"k": 1}
        )
    assert exact.floors == {"R of y": pytest.approx(1e-10 * np.var(0.9 ** np.arange(20)))}


def test_a_fit_that_did_not_converge_says_so(capsys):
    with pytest.warns(MrestWarning, match="did not converge: it took all of max_iterations=2"):
        fitted = fit(Lags.ekf(), lags_log(), Lags.guess, max_iterations=2, progress=True)
    assert not fitted.converged
    assert "not converged" in repr(fitted)
    assert "iteration" in capsys.readouterr().err


def test_a_trial_point_where_the_model_is_not_finite_does_not_end_the_search():
    kf = one_state(lambda x, k: x, ["k"], read=lambda x, k: ca.log(k - 9))
    log = series(np.log(0.01) + np.random.default_rng(0).normal(0, 0.1, 30))
    assert fit(kf, log, {"k": 15.0}).values["k"] == pytest.approx(9.01, abs=1e-3)


def test_noise_that_a_function_takes_from_the_values_gets_no_second_factor():
    def build(q):
        kf = Lags.matrix_filter(**Lags.true)
        kf.Q = q * np.diag([2.0, 1.0])
        return kf

    fitted = fit(build, lags_log(150), {"q": (1.0, 0.0, None)}, inputs=["u"])
    assert list(fitted.scales.index) == [("R", "fast"), ("R", "lab")]
    assert fitted.values["q"] == pytest.approx(0.02, rel=0.5)
    assert_allclose(fitted.build().Q, build(fitted.values["q"]).Q)


def test_each_log_may_have_its_own_estimator_and_options():
    logs = [lags_log(80, seed) for seed in range(2)]
    expected = fit(Lags.ekf(), logs, Lags.guess, channels=[])
    later = [logs[0], logs[1].assign(time=logs[1]["time"] + 50)]
    kfs = [Lags.ekf(), copy.deepcopy(Lags.ekf())]
    found = fit(kfs, later, Lags.guess, channels=[], start=[0, 50], inputs=[["u"], ["u"]])
    assert_allclose(found.parameters, expected.parameters)


ROOT = {"rhs": lambda x, k: ca.sqrt(k) * x, "names": ["k"], "x0": 1.0}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda kf, log: fit(kf, log, {"pol": 0.5}), "unknown parameter 'pol'.*pole"),
        (lambda kf, log: fit(kf, log, {"pole": (2, 0, 1)}), "'pole'.*within its bounds"),
        (lambda kf, log: fit(kf, log, {"pole": (0.5, 1, 0)}), "low < high"),
        (lambda kf, log: fit(kf, log, {"pole": (0.5, 1)}), r"\(guess, low, high\)"),
        (lambda kf, log: fit(kf, log, {"pole": np.nan}), "must be finite"),
        (lambda kf, log: fit(kf, log, ["pole"]), "dict of guesses"),
        (lambda kf, log: fit(kf, log, {"pole": 0.5}), r"value for \['gain'\]"),
        (lambda kf, log: fit(kf, log, Lags.guess, per_run=["gain"]), "at least 2 logs"),
        (lambda kf, log: fit(kf, [log] * 2, Lags.guess, per_run=["k"]), "in per_run: 'k'"),
        (lambda kf, log: fit(kf, log, Lags.guess, method="best"), "method must be"),
        (lambda kf, log: fit(kf, log[log["channel"] == "u"], Lags.guess), "no reading of"),
        (
            lambda kf, log: fit(kf, log[log["channel"] != "lab"], Lags.guess, channels=["lab"]),
            "'lab' cannot be tuned: the logs have no reading",
        ),
        (
            lambda kf, log: fit(kf, log, Lags.guess, predict_args=lambda t: {"p": {"gain": t}}),
            "'gain' must be a constant",
        ),
        (lambda kf, log: fit(lambda a, b: kf, log, {"a": 1}), r"keywords \['a'\]"),
        (lambda kf, log: fit(lambda v: v["b"], log, {"a": 1}), "unknown parameter 'b'"),
        (
            lambda kf, log: fit(one_state(**ROOT), series([1, 2]), {"k": -1}),
            "not finite at the guess",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(Lags.ekf(), lags_log(6))
