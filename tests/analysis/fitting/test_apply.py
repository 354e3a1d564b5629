import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrest_plugin as mp
from tests.analysis.fitting.cases import Culture, Lags, as_mhe

OPTIONS = {"inputs": ["u"], "delays": {"lab": 7}}
RNG = np.random.default_rng(0)
LOGS = [Lags.simulate(RNG, 50, spread=0.1).assign(variance=np.nan) for _ in range(4)]
for each in LOGS:
    each.loc[each.index[each["channel"] == "lab"][::2], "variance"] = 0.01


@pytest.fixture(scope="module")
def fitted():
    return mp.fit(Lags.ekf(), LOGS, Lags.guess, per_run=["gain"])


def by_hand(fitted):
    kf = Lags.matrix_filter(**fitted.values)
    kf.Q, kf.R, kf.variance_scales = fitted.Q, fitted.R, {"lab": fitted.R[1, 1] / 0.01}
    return kf


@pytest.mark.parametrize("make", [Lags.ekf, Lags.mhe])
def test_a_filter_and_an_mhe_become_the_fitted_model(fitted, make):
    estimator = make()
    fitted.apply(estimator)
    found, expected = (mp.replay(e, LOGS[0], **OPTIONS) for e in (estimator, by_hand(fitted)))
    assert_allclose(found.estimates[1:], expected.estimates[1:], atol=1e-6)


def test_the_spread_becomes_the_prior_of_a_parameter_that_is_estimated(fitted):
    kf = mp.MultirateExtendedKalmanFilter.from_model(Lags.model(), 1.0, ["gain"])
    kf.P[:2, :2], kf.Q[2, 2], mhe = Lags.P0, 0.0, Lags.mhe(["gain"])
    for estimator in (kf, mhe):
        fitted.apply(estimator)
        assert estimator.P[2, 2] == pytest.approx(fitted.spreads.loc["gain", "value"] ** 2)
    assert kf.x[2] == float(mhe.p_est0["gain"]) == fitted.values["gain"]
    found, expected = (mp.replay(e, LOGS[0], **OPTIONS) for e in (mhe, kf))
    assert_allclose(found.estimates[1:], expected.estimates[1:], atol=1e-6)


@pytest.mark.parametrize("steps", [2, 20])
def test_a_running_mhe_carries_on_as_if_it_had_been_tuned_from_the_start(fitted, steps, tmp_path):
    log = LOGS[0].drop(columns="variance")
    mhe, reference, restarted = Lags.mhe(), Lags.mhe(), Lags.mhe()
    for estimator in (reference, restarted):
        fitted.apply(estimator)
    mhe.x0 = reference.x0
    for estimator in (mhe, reference):
        mp.replay(estimator, log, end=steps, **OPTIONS)
        estimator.add_measurement({"lab": 1.0}, t=1.0)  # it counts only from the next step
    x, data = mhe.x0.cat.full(), mhe.data["_x"].copy()
    fitted.apply(mhe)
    assert mhe.t0 == steps
    assert (mhe.x0.cat.full() == x).all()
    assert (mhe.data["_x"] == data).all()
    mhe.save_state(tmp_path / "state.npz")
    restarted.load_state(tmp_path / "state.npz")
    expected = mp.replay(reference, log, start=steps, **OPTIONS)
    # While its start is in the window there is nothing to revise, and the result is exact too.
    for estimator in (copy.deepcopy(mhe), restarted, mhe):
        found = mp.replay(estimator, log, start=steps, **OPTIONS)
        assert_allclose(found.estimates[1:], expected.estimates[1:], atol=1e-6)
        assert_allclose(found.std[1:], expected.std[1:], atol=1e-6)
    assert len(mhe.data["_x"]) == len(reference.data["_x"])


@pytest.mark.parametrize("arrival_cost", ["fixed", "ukf", "enkf", "smoothed"])
def test_any_arrival_cost_is_retuned(fitted, arrival_cost):
    mhe, reference = (Lags.mhe(arrival_cost=arrival_cost) for _ in range(2))
    fitted.apply(reference)
    mp.replay(mhe, LOGS[0], end=10)
    fitted.apply(mhe)
    found, expected = mp.replay(mhe, LOGS[0], start=10), mp.replay(reference, LOGS[0])
    assert_allclose(found.estimates[-5:], expected.estimates[-5:], atol=1e-3)


def test_a_running_mhe_keeps_its_jumps_and_its_split_steps():
    log = Culture.simulate(np.random.default_rng(0), 24)
    log["time"] += 0.1 * (log["channel"] == "lab")
    jumps = [{"time": t, "state": "food", "shift": 0.3, "variance": 0.01} for t in (0.6, 2.5, 4.0)]
    options = {"jumps": jumps, "delays": {"lab": 1.0}}
    settings, p = {"exact_times": True}, {"rate": 0.55, "half": 1.5}
    mhe, reference = (
        as_mhe(Culture.model(), Culture.dt, [1, 6], p, (), settings, P0=0.04, Q=0.1, R=0.01)
        for _ in range(2)
    )
    fitted = mp.fit(mhe, log, {"rate": 0.5}, states=[], channels=["gas"], jumps=jumps)
    fitted.apply(reference)
    mp.replay(mhe, log, end=3.0, **options)
    fitted.apply(mhe)
    found, expected = (
        mp.replay(mhe, log, start=3.0, **options),
        mp.replay(reference, log, **options),
    )
    assert ((found.estimates - expected.estimates).abs() / expected.std)[3.1:].max().max() < 0.05


def test_a_running_filter_keeps_its_estimate_and_its_history(fitted):
    kf = Lags.ekf(p={"pole": 0.5, "gain": 1.0})
    mp.replay(kf, LOGS[0], end=20, **OPTIONS)
    x = kf.x.copy()
    fitted.apply(kf)
    assert (kf.x == x).all()
    found = mp.replay(kf, LOGS[0], start=20, **OPTIONS)
    assert not found.readings["reason"][found.readings["arrival"] > 20].any()
    expected = mp.replay(by_hand(fitted), LOGS[0], **OPTIONS)
    assert_allclose(found.estimates[-5:], expected.estimates[-5:], atol=1e-5)


def test_noise_is_converted_for_a_continuous_model():
    log = Culture.simulate(np.random.default_rng(0), 120)
    fitted = mp.fit(Culture.ekf(), log, Culture.guess)
    kf, exact = Culture.ekf(), Culture.ekf()
    exact.set_continuous(1.0)
    mhe = as_mhe(Culture.model(), Culture.dt, kf.x, {"rate": 1, "half": 1}, P0=kf.P, Q=1, R=1)
    for estimator in (kf, exact, mhe):
        fitted.apply(estimator)
    assert_allclose(exact.Qc * Culture.dt, kf.Q)
    found, expected = (mp.replay(e, log, end=8) for e in (mhe, kf))
    assert_allclose(found.std[1:], expected.std[1:], rtol=0.1)
    assert ((found.estimates - expected.estimates).abs() / expected.std)[1:].max().max() < 0.3


def test_the_values_of_a_function_reach_a_matrix_filter():
    options = {"inputs": ["u"], "states": [0], "channels": []}
    fitted = mp.fit(Lags.matrix_filter, LOGS[0], Lags.guess, **options)
    kf = Lags.matrix_filter(0.1, 0.1, 0.1)
    kf.x[0] = 7.0  # which the values do not touch
    fitted.apply(kf)
    built = fitted.build()
    for name in "FBQR":
        assert_allclose(getattr(kf, name), getattr(built, name))
    assert_allclose(kf.x, [7.0, fitted.values["second"]])
    kf.set_continuous(-np.eye(2), 1.0)
    with pytest.raises(mp.InputError, match=r"use build\(\)"):
        fitted.apply(kf)


def test_an_estimator_that_cannot_take_the_fit_is_left_as_it_was(fitted):
    with pytest.raises(mp.InputError, match="unknown parameter 'pole'"):
        fitted.apply(Culture.ekf())
    kf = mp.MultirateExtendedKalmanFilter.from_model(Lags.model(), 1.0, ["gain"])
    kf.Q *= 0.01
    drifting = mp.fit(kf, LOGS[0], {"pole": 0.5}, states=[], channels=[])
    mhe, twin = Lags.mhe(["gain"]), Lags.mhe(["gain"])
    for estimator in (mhe, twin):
        mp.replay(estimator, LOGS[0], end=8)
    with pytest.raises(mp.InputError, match="before the first step"):
        drifting.apply(mhe)
    found, expected = (mp.replay(e, LOGS[0], start=8, end=12) for e in (mhe, twin))
    assert_allclose(found.estimates, expected.estimates)
