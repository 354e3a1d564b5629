"""Results under the detection limit, and mistyped ones."""

import numpy as np
import pytest
from scipy.stats import norm

from mrest_plugin import Below, InputError, MultirateKalmanFilter
from tests.filters.oracle import assert_close, assert_same_estimate
from tests.filters.test_nonlinear import build, stay
from tests.filters.zoo import make, run

MEAN, P = np.array([0.3, 1.0]), np.array([[0.09, 0.05], [0.05, 0.25]])
H, R = np.array([[1.0, 0.2], [0.1, 1.0]]), np.array([[0.02, 0.015], [0.015, 0.05]])


def integrated(likelihood):
    """Return the posterior's mean and covariance, and the evidence, by quadrature on a grid."""
    axis = np.linspace(-9, 9, 401)
    unit = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    x = MEAN + unit @ np.linalg.cholesky(P).T
    weights = norm.pdf(unit).prod(axis=1) * (axis[1] - axis[0]) ** 2 * likelihood(x @ H.T)
    mean = np.average(x, axis=0, weights=weights)
    return mean, np.cov(x.T, aweights=weights, ddof=0), weights.sum()


def filter_of(kind):
    if kind == "kf":
        kf = MultirateKalmanFilter(2, 2)
        kf.H = H
    else:
        options = {"N": 100_000, "vectorized": True} if kind == "enkf" else {}
        kf = build(kind, 2, 2, stay, lambda x: x @ H.T, **options)
    kf.x, kf.P, kf.R = MEAN, P, R
    return kf


@pytest.mark.parametrize("limit", [-0.3, 0.1, 1.0, 50.0])
@pytest.mark.parametrize("other", [None, 1.4])
@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf", "enkf"])
def test_below_matches_numerical_integration(kind, limit, other):
    def likelihood(z):
        if other is None:
            return norm.cdf(limit, z[:, 0], R[0, 0] ** 0.5)
        slope = R[0, 1] / R[1, 1]
        mean, variance = z[:, 0] + slope * (other - z[:, 1]), R[0, 0] - slope * R[0, 1]
        return norm.pdf(other, z[:, 1], R[1, 1] ** 0.5) * norm.cdf(limit, mean, variance**0.5)

    kf = filter_of(kind)
    kf.update([Below(limit), other])
    mean, covariance, evidence = integrated(likelihood)
    tolerance = 0.01 if kind == "enkf" else 1e-8
    assert_close(kf.x, mean, tolerance)
    assert_close(kf.P, covariance, tolerance)
    assert kf.innovation.below[0]
    if kind != "enkf":
        assert_close(kf.log_likelihood, np.log(evidence), 1e-8)


def test_two_censored_readings_together_are_close_to_numerical_integration():
    kf = filter_of("kf")
    kf.R = np.diag(R.diagonal())
    kf.update([Below(0.3), Below(0.8)])
    mean, covariance, _ = integrated(lambda z: norm.cdf([0.3, 0.8], z, R.diagonal() ** 0.5).prod(1))
    assert_close(kf.x, mean, 2e-3)
    assert_close(kf.P, covariance, 2e-3)


def test_a_limit_far_under_the_prediction_acts_as_a_reading_of_the_limit():
    censored, read = filter_of("kf"), filter_of("kf")
    censored.update({0: Below(-1e6)})
    read.update({0: -1e6})
    assert_same_estimate(censored, read)


def test_below_can_be_retracted_and_must_be_a_number():
    kf = filter_of("kf")
    kf.update({0: Below(0.1)})
    with pytest.raises(InputError, match=r"holds z\[0\] < 0.1"):
        kf.retract(0, value=0.1)
    kf.retract(0, value=Below(0.1))
    assert_close(kf.x, MEAN)
    with pytest.raises(InputError, match="limit of Below"):
        Below("low")


@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf", "enkf"])
def test_the_gate_drops_one_channel_and_keeps_the_others(kind):
    gated, without = run(make(kind, gate=4.0)), run(make(kind))
    gated.update([0.5, -0.5, 8.0], t=0)
    without.update([0.5, -0.5, np.nan], t=0)
    assert gated.innovation.rejected.tolist() == [False, False, True]
    assert_same_estimate(gated, without)


def test_the_gate_by_channel_and_for_limits():
    kf = filter_of("kf")
    kf.gate = {0: 3.0}
    for z, rejected in [
        ([9.0, None], True),
        ([Below(9.0), None], False),
        ([Below(-9.0), None], True),
        ([None, 9.0], False),
    ]:
        kf.predict(Q=0.0)
        kf.update(z)
        assert kf.innovation.rejected.tolist() == [rejected]


def test_the_gate_decides_again_on_replay():
    kf = MultirateKalmanFilter(1, 1, gate=3.0)
    kf.H, kf.Q, kf.R = np.eye(1), 0.1, 0.1
    kf.predict()
    kf.predict()
    kf.update(3.6)
    assert kf.innovation.rejected[0]
    kf.update(2.9, t=1)
    assert not kf.innovations()[-1].rejected[0]
    assert kf.x.item() > 3
    kf.retract(0, t=1)
    assert kf.innovations()[-1].rejected[0]
    assert kf.x.item() == 0


def mistyped_assay(seed):
    """Return the RMSE with clean data, with a typo, and with a gate too; and what that refused."""
    rng = np.random.default_rng(seed)
    F, Q = np.array([[0.9, 0.1], [0.0, 1.0]]), np.diag([1e-3, 1e-3])
    x, filters = np.array([5.0, 5.0]), []
    for gate in (None, None, 4.0):
        kf = MultirateKalmanFilter(2, 2, channels=["probe", "assay"], gate=gate)
        kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = x, 0.1 * np.eye(2), F, Q, np.eye(2), [0.25, 0.01]
        filters.append(kf)
    truth, errors = [x], []
    for k in range(1, 301):
        truth.append(F @ truth[-1] + rng.normal(size=2) * Q.diagonal() ** 0.5)
        probe, assay = (
            truth[-1][0] + 0.5 * rng.normal(),
            truth[max(k - 5, 0)][1] + 0.1 * rng.normal(),
        )
        for kf in filters:
            kf.predict()
            kf.update({"probe": probe})
            if k % 10 == 5:
                kf.update(
                    {"assay": assay * (10 if k == 155 and kf is not filters[0] else 1)}, t=k - 5
                )
        errors.append([kf.x[1] - truth[-1][1] for kf in filters])
    reported = [
        (r.time, name) for r in kf.innovations() for name in np.array(r.channels)[r.rejected]
    ]
    return np.sqrt(np.mean(np.square(errors), axis=0)), reported


def test_a_mistyped_assay_is_reported_and_costs_little():
    errors, reports = zip(*map(mistyped_assay, range(3)), strict=True)
    clean, ungated, gated = np.mean(errors, axis=0)
    assert gated < 1.1 * clean
    assert ungated > 10 * clean
    assert all((150.0, "assay") in report for report in reports)
