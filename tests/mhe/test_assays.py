"""Censored readings and outliers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import huber

from mrest_plugin import Below, InputError, MultirateKalmanFilter, MultirateMHE, read_log, replay
from tests.mhe.linear import new_model
from tests.mhe.projects import scalar_mhe


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize(("limit", "expected"), [(1.0, 0.0), (-1.0, -2 / 3)])
def test_in_the_window_a_limit_pulls_only_from_above(limit, expected, solver):
    mhe = scalar_mhe(solver=solver)
    assert mhe.make_step([Below(limit)]) == pytest.approx(expected, abs=1e-7)
    assert mhe.innovations()[0].below.all()
    assert np.isnan(mhe.data["_y"]).all()


@pytest.mark.parametrize(("limit", "expected", "variance"), [(0.3, 0.0, 1.0), (-1.0, -0.5, 0.5)])
def test_behind_the_window_a_limit_acts_as_it_does_inside(limit, expected, variance):
    mhe = scalar_mhe(noise=False, n_horizon=2)
    for _ in range(5):
        mhe.make_step(None)
    mhe.add_measurement({"y": Below(limit)}, t=1.0)
    assert mhe.make_step(None) == pytest.approx(expected, abs=1e-9)
    assert pytest.approx(variance) == mhe.P


@pytest.mark.parametrize("age", [0, 4])
@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_hubers_cost_inside_and_behind_the_window(solver, age):
    mhe = scalar_mhe(noise=False, n_horizon=2, huber=1.5, solver=solver)
    for _ in range(5):
        mhe.make_step(None)
    mhe.add_measurement([20.0], t=5.0 - age)
    expected = minimize_scalar(lambda x: x**2 / 2 + huber(1.5, 20 - x)).x
    assert mhe.make_step(None) == pytest.approx(expected, abs=1e-6)
    assert [record.rejected.item() for record in mhe.innovations()] == [True]


def test_a_mistyped_assay_is_reported_and_costs_little():
    model = new_model("discrete")
    c, T = model.set_variable("_x", "c"), model.set_variable("_x", "T")
    model.set_rhs("c", 0.98 * c + 0.02, process_noise=True)
    model.set_rhs("T", 0.8 * T + 0.2 * c, process_noise=True)
    model.set_meas("T", T)
    model.set_meas("assay", c)
    model.setup()
    rng, truth = np.random.default_rng(0), [np.ones(2)]
    for w in 0.01 * rng.standard_normal((300, 2)):
        truth.append(np.array([[0.98, 0], [0.2, 0.8]]) @ truth[-1] + [0.02, 0] + w)
    truth = np.array(truth)
    y = truth[:, ::-1] + [0.1, 0.03] * rng.standard_normal(truth.shape)

    def run(factor, threshold):
        mhe, errors = MultirateMHE(model), []
        mhe.set_param(n_horizon=10, t_step=1.0, huber=threshold)
        mhe.set_covariances(P0=1e-3, Q=1e-4, R={"T": 0.1**2, "assay": 0.03**2})
        mhe.setup()
        mhe.x0 = truth[0]
        for k in range(1, 301):
            if k % 10 == 6:
                mhe.add_measurement({"assay": y[k - 6, 1] * (factor if k == 106 else 1)}, t=k - 6)
            errors.append(mhe.make_step({"T": y[k, 0]})[0, 0] - truth[k, 0])
            assert mhe.solver_stats["solver"] == "fast"
        flagged = [r.time for r in mhe.innovations() if r.rejected[-1] and "assay" in r.channels]
        return np.sqrt(np.mean(np.square(errors))), flagged

    clean, (robust, flagged) = run(1, None)[0], run(10, 2.0)
    assert 100.0 in flagged
    assert robust <= 1.1 * clean
    assert run(10, None)[0] > 5 * clean


def test_huber_needs_covariances():
    with pytest.raises(InputError, match="needs set_covariances"):
        scalar_mhe(covariances=False, huber=2.0)


def test_a_number_overrules_a_limit_of_the_same_instant():
    both, number = scalar_mhe(), scalar_mhe()
    for mhe in (both, number):
        mhe.make_step([-1.0])
    both.add_measurement([Below(0.5)])
    assert_allclose(both.make_step(None), number.make_step(None))


def correlated_pair(order, horizon=2, **settings):
    model = new_model("discrete")
    x = model.set_variable("_x", "x", (3, 1))
    model.set_rhs("x", x, process_noise=True)
    for i in order:
        model.set_meas("abc"[i], x[i])
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=horizon, t_step=1.0, **settings)
    mhe.set_covariances(P0=0.5, Q=0.0, R=CORRELATED[np.ix_(order, order)])
    mhe.setup()
    return mhe


CORRELATED = np.array([[1.0, 1.4, -0.1], [1.4, 4.0, 0.3], [-0.1, 0.3, 0.25]])


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
@pytest.mark.parametrize("age", [0, 4])
@pytest.mark.parametrize("arrival_cost", ["ekf", "smoothed"])
def test_hubers_cost_for_correlated_channels(order, age, arrival_cost):
    """With an outlier in `a` alone, its slope is capped, and the rest is least squares."""
    y, weight = np.array([60.0, 0.5, 0.2]), np.linalg.inv(CORRELATED)
    rows = np.c_[np.eye(3), [1, 0, 0]]  # the residual is y - x - (outlier, 0, 0)
    normal = rows.T @ weight @ rows + np.diag([2, 2, 2, 0])
    *right, outlier = np.linalg.solve(
        normal, rows.T @ weight @ y - [0, 0, 0, 2 * weight[0, 0] ** 0.5]
    )
    extra = outlier / (2 * weight[0, 0] ** 0.5)
    P = np.linalg.inv(2 * np.eye(3) + np.linalg.inv(CORRELATED + np.diag([extra, 0, 0])))

    mhe = correlated_pair(order, huber=2.0, arrival_cost=arrival_cost)
    for _ in range(5):
        mhe.make_step(None)
    mhe.add_measurement(dict(zip("abc", y, strict=True)), t=5.0 - age)
    for _ in range(4 if arrival_cost == "ekf" else 1):  # until it has left the window
        assert_allclose(mhe.make_step(None).ravel(), right, atol=1e-6)
        assert_allclose(mhe.P, P, atol=1e-6)
        (record,) = mhe.innovations()
        assert np.array(record.channels)[record.rejected].tolist() == ["a"]


def test_a_limit_beside_a_correlated_reading_counts_only_when_it_is_passed():
    for limit, same_as in ((3.0, None), (-3.0, -3.0)):
        mhe, plain = correlated_pair((0, 1, 2)), correlated_pair((0, 1, 2))
        for k in range(5):
            x = mhe.make_step(None if k else [Below(limit), 1.0, None])
            assert_allclose(x, plain.make_step(None if k else [same_as, 1.0, None]), atol=1e-7)
            assert_allclose(mhe.P, plain.P, atol=1e-7)


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("gate", [3.0, {"b": 2.0}], ids=str)
def test_the_gate_decides_as_the_kalman_filters_does(horizon, gate):
    rng, A = np.random.default_rng(horizon), np.array([[0.9, 0.2], [-0.1, 0.8]])
    model = new_model("discrete")
    x = model.set_variable("_x", "x", (2, 1))
    model.set_rhs("x", A @ x, process_noise=True)
    model.set_meas("a", x[0])
    model.set_meas("b", x[0] + x[1])
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=horizon, t_step=1.0, gate=gate)
    mhe.set_covariances(P0=1.0, Q=0.1, R=[0.2, 0.05])
    mhe.setup()
    kf = MultirateKalmanFilter(2, 2, dt=1.0, channels=["a", "b"], gate=gate)
    kf.F, kf.H, kf.Q, kf.R = A, np.tril(np.ones((2, 2))), 0.1 * np.eye(2), np.diag([0.2, 0.05])

    def decisions(estimator):
        return sorted(
            (record.time, name, y)
            for record in estimator.innovations()
            for name, y, rejected in zip(
                record.channels, record.y.round(6), record.rejected, strict=True
            )
            if rejected
        )

    for k in range(1, 41):
        if k > 8 and k % 2:
            t, late = k - 1 - rng.integers(7), {"b": rng.standard_t(2)}
            mhe.add_measurement(late, t=t)
            kf.update(late, t=t)
            assert [each[:2] for each in decisions(mhe)] == [each[:2] for each in decisions(kf)]
        y = [rng.standard_t(2), np.nan]
        kf.predict()
        kf.update(y)
        assert_allclose(mhe.make_step(y).ravel(), kf.x.ravel(), atol=1e-7)
        assert_allclose(mhe.P, kf.P, atol=1e-7)
    assert len(decisions(mhe)) >= 3


def test_a_replay_lists_what_the_gate_refused():
    log = read_log(pd.DataFrame({"time": [1.0, 2.0, 3.0], "y": [0.5, 50.0, 1.0]}))
    result = replay(scalar_mhe(gate=3.0), log, start=0.0)
    assert result.readings["used"].tolist() == [True, False, True]


def test_a_reading_keeps_the_gate_of_its_time():
    mhe = scalar_mhe(gate=3.0)
    assert mhe.make_step([50.0]) == 0
    mhe.settings.gate = None
    assert mhe.make_step([40.0]) == pytest.approx(30.0)
    assert [record.rejected.item() for record in mhe.innovations()] == [True, False]


@pytest.mark.parametrize(
    ("gate", "covariances", "message"),
    [
        (3.0, False, "needs set_covariances"),
        ({"z": 3.0}, True, "'z'"),
        (-1.0, True, "settings.gate"),
    ],
)
def test_a_bad_gate(gate, covariances, message):
    with pytest.raises(InputError, match=message):
        scalar_mhe(covariances=covariances, gate=gate)
