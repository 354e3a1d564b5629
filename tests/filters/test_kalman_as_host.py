"""The linear filter beside filterpy's: equal where that is right, and right where it is not."""

import numpy as np
import pytest
from filterpy.common import Saver
from filterpy.kalman import IMMEstimator, KalmanFilter, MMAEFilterBank

from mrest_plugin import InputError, LateMeasurementError, MultirateKalmanFilter
from tests.filters.oracle import LinearModel, assert_close, assert_same_estimate

SHOWN = "x P x_prior P_prior x_post P_post y S SI K log_likelihood likelihood mahalanobis"


def pair(column=True, seed=0):
    model = LinearModel.random(np.random.default_rng(seed))
    filters = model.fill(KalmanFilter(3, 3)), model.filter()
    for kf in filters:
        kf.x = kf.x[:, None] if column else kf.x
    return filters


def assert_shows_the_same(ours, host, names=SHOWN):
    for name in names.split():
        assert np.shape(getattr(ours, name)) == np.shape(getattr(host, name)), name
        assert_close(getattr(ours, name), getattr(host, name), 1e-12)


@pytest.mark.parametrize("column", [False, True])
def test_equals_filterpy_with_nothing_new_in_use(column):
    rng = np.random.default_rng(1)
    host, ours = pair(column)
    shape = (-1, 1) if column else (-1,)
    for k in range(60):
        other, u, z = LinearModel.random(rng), rng.normal(size=2), rng.normal(size=3)
        step = [{}, {}, {"Q": 0.3}, {"F": other.F, "Q": other.Q, "B": other.B}, {}][k % 5]
        update = [{}, {}, {"R": 2.0}, {"R": other.R}, {"H": other.H}, {}][k % 6]
        for kf in (host, ours):
            kf.alpha = 1.02 if k > 40 else 1.0
            kf.predict(u.reshape(shape), **step)
            kf.update(z.reshape(shape), **update)
            if k % 7 == 0:
                kf.update(-z)
            if k % 11 == 0:
                kf.update(z[:2].reshape(shape), R=other.R[:2, :2], H=other.H[:2])
            if k % 13 == 0:
                kf.H = other.H
                kf.update(2 * z)
                kf.x[0] += 1
        assert_shows_the_same(ours, host, SHOWN + " z")


def test_scalar_and_integer_attributes_mean_what_they_do_in_filterpy():
    filters = KalmanFilter(2, 1), MultirateKalmanFilter(2, 1)
    for kf in filters:
        kf.x, kf.F, kf.H = np.array([[2], [0]]), np.array([[1, 1], [0, 1]]), np.array([[1, 0]])
        kf.P, kf.R, kf.Q = 10.0, 5, 0.01
        for z in (1, 2.5, [3.0], np.array([[4.0]]), None):
            kf.predict()
            kf.update(z)
    assert_shows_the_same(*filters)


def test_the_inv_hook_is_used():
    filters = pair()
    for kf in filters:
        kf.inv = lambda S: np.diag(1 / np.diag(S))
        for _ in range(3):
            kf.predict()
            kf.update([1.0, 2.0, 3.0])
    assert_shows_the_same(*filters)


@pytest.mark.parametrize("update_first", [False, True])
def test_batch_filter_and_rts_smoother(update_first):
    zs = [*np.random.default_rng(2).normal(size=(6, 3, 1)), None, np.ones((3, 1))]
    results = []
    for kf in pair():
        kf.B = None
        filtered = kf.batch_filter(zs, update_first=update_first)
        results.append([*filtered, *kf.rts_smoother(*filtered[:2])])
    for theirs, mine in zip(*results, strict=True):
        assert_close(mine, theirs, 1e-12)
    assert kf.t == 8.0


def test_a_late_reading_joins_those_of_batch_filter():
    late, punctual = pair()[1], pair()[1]
    late.batch_filter([[1.0, np.nan, 2.0], {0: 1.0}])
    late.update({1: 0.5}, t=1)
    punctual.batch_filter([[1.0, 0.5, 2.0], {0: 1.0}])
    assert_same_estimate(late, punctual)


def test_steady_state_methods():
    host, ours = pair()
    for kf in (host, ours):
        kf.predict()
        kf.update([1.0, 2.0, 3.0])
        for k in range(3):
            kf.predict_steadystate(np.ones((2, 1)))
            kf.update_steadystate([k, 0.0, 1.0])
    assert_shows_the_same(ours, host)
    assert ours.t == 4.0
    with pytest.raises(LateMeasurementError, match="update_steadystate does not keep P"):
        ours.update({0: 1.0}, t=2)
    with pytest.raises(InputError, match="fixed gain"):
        ours.update_steadystate([1.0, np.nan, 0.0])


def test_correlated_and_sequential_updates_equal_filterpys_and_are_replayed():
    host, ours = pair()
    late = pair()[1]
    for kf in (host, ours, late):
        kf.M = 0.02 * np.arange(9.0).reshape(3, 3)
        if kf is not late:
            kf.update([1.0, 0.0, 0.0])
        kf.predict()
        kf.update_correlated([1.0, 2.0, 3.0])
        kf.predict()
        kf.update_sequential(0, 0.5)
        kf.update_sequential(1, [1.5, 2.5])
        kf.update_sequential(2, 1.0, R_i=0.3, H_i=[1.0, 0.0, 1.0])
    assert_shows_the_same(ours, host, "x P y K z")
    late.update([1.0, 0.0, 0.0], t=0)
    assert_same_estimate(late, host)


def test_queries_equal_filterpys_and_change_nothing():
    results = []
    z = np.array([1.0, 2.0, 3.0])
    for kf in pair():
        kf.predict()
        kf.update(z)
        kf.predict()
        results.append([*kf.get_prediction(Q=0.5), *kf.get_update(z), kf.residual_of(z)])
        results[-1] += [kf.log_likelihood_of(z), kf.measurement_of_state(kf.x), kf.x]
        kf.test_matrix_dimensions()
    for theirs, mine in zip(*results, strict=True):
        assert_close(mine, theirs, 1e-12)
    assert np.isnan(kf.residual_of({0: 1.0})).ravel().tolist() == [False, True, True]
    assert np.isfinite(kf.log_likelihood_of([1.0, np.nan, 3.0]))


@pytest.mark.parametrize("bank", ["imm", "mmae"])
def test_inside_a_bank_of_filters(bank):
    banks = []
    for filters in zip(pair(seed=3), pair(seed=4), strict=True):
        for kf in filters:
            kf.B = None
        switching = np.array([[0.9, 0.1], [0.2, 0.8]])
        if bank == "imm":
            banks.append(IMMEstimator(filters, [0.5, 0.5], switching))
        else:
            banks.append(MMAEFilterBank(filters, [0.5, 0.5], 3))
        for z in np.random.default_rng(5).normal(size=(10, 3)):
            banks[-1].predict()
            banks[-1].update(z)
    assert_same_estimate(*banks, 1e-12)
    banks[1].predict()
    banks[1].update([1.0, np.nan, np.nan])
    assert np.isfinite(banks[1].x).all()


def test_smoothing_takes_the_input():
    kf = MultirateKalmanFilter(1, 1)
    kf.H, kf.B = np.eye(1), np.eye(1)
    zs, us = [1.0, 2.0, 3.0, 4.0, 5.0], [1.0] * 5
    means, covariances, _, _ = kf.batch_filter(zs, us=us)
    assert_close(kf.smooth()[1].ravel(), [0, *zs])
    assert_close(kf.rts_smoother(means, covariances, us=us)[0].ravel(), zs)


def test_rts_smoother_with_inputs_equals_smooth():
    kf, rng = pair(column=False)[1], np.random.default_rng(6)
    us = rng.normal(size=(6, 2))
    means, covariances, _, _ = kf.batch_filter(rng.normal(size=(6, 3)), us=us)
    assert_close(kf.rts_smoother(means, covariances, us=us)[0], kf.smooth()[1][1:])


def test_flat_arguments_keep_a_column_x():
    host, ours = pair()
    host.predict(np.array([[1.0], [2.0]]))
    host.update(np.array([[1.0], [2.0]]), R=np.eye(2), H=host.H[:2])
    ours.predict(np.array([1.0, 2.0]))
    ours.update(np.array([1.0, 2.0]), R=np.eye(2), H=ours.H[:2])
    assert_shows_the_same(ours, host)


def test_nan_leaves_the_other_channel_in_use():
    kf = MultirateKalmanFilter(1, 2)
    kf.H = np.ones((2, 1))
    kf.update([1, np.nan])
    assert_close([kf.x.item(), kf.P.item()], [0.5, 0.5])


def test_saver_to_array_after_update_none_with_a_flat_x():
    kf = pair(column=False)[1]
    saver = Saver(kf)
    for z in ([1.0, 2.0, 3.0], None):
        kf.predict()
        kf.update(z)
        saver.save()
    saver.to_array()
    assert saver.y.shape == saver.z.shape == saver.x.shape == (2, 3)


def test_a_long_run_of_updates_without_a_predict():
    rng = np.random.default_rng(7)
    host, ours = pair()
    for k, z in enumerate(rng.normal(size=(400, 3))):
        H = rng.normal(size=(3, 3)) if k < 200 else host.H
        for kf in (host, ours):
            kf.H = H
            kf.update(z)
    assert_shows_the_same(ours, host)
    ours.retract(0)
    assert all(record.channels == ("z[1]", "z[2]") for record in ours.innovations()[-200:])


def test_update_none_after_a_sensor_of_another_size():
    kf = pair()[1]
    kf.update(1.0, R=1.0, H=np.ones((1, 3)))
    kf.update(None)
    assert (kf.mahalanobis, kf.likelihood) == (0.0, 1.0)
