"""Small and large matrices take different routes, and both must give the same answers."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import cho_factor, cho_solve, cholesky

from mrest_plugin import InputError, MultirateKalmanFilter
from mrest_plugin.core import gaussian, lapack

pytestmark = pytest.mark.parametrize("size", [3, 31, 32, 70])


def random_covariance(size, rank, seed=0):
    root = np.random.default_rng(seed).normal(size=(size, rank))
    return root @ root.T / rank


@pytest.mark.parametrize("columns", [(), (2,), (400,)])
def test_a_solve_is_accurate_in_any_units(size, columns):
    rng, S = np.random.default_rng(0), random_covariance(size, 2 * size)
    units, B = 10 ** rng.uniform(-9, 9, size), rng.normal(size=(size, *columns))
    upper, X, failed = lapack.factor_and_solve(S * np.outer(units, units), (B.T * units).T)
    assert not failed
    np.testing.assert_allclose((X.T * units).T, cho_solve(cho_factor(S), B), atol=1e-10)
    np.testing.assert_allclose(np.triu(upper) / units, cholesky(S), atol=1e-12)


@pytest.mark.parametrize("lower", [False, True])
def test_the_factor_is_scipys(size, lower):
    S = random_covariance(size, 2 * size)
    triangle, failed = lapack.factor(S, lower)
    assert not failed
    np.testing.assert_allclose(triangle, cholesky(S, lower), atol=1e-12)
    assert lapack.factor(-S, lower)[1]


def test_a_singular_matrix_still_has_a_root_and_an_inverse(size):
    for seed in range(30):  # rounding lets some of these be factored
        S = random_covariance(size, size - 1, seed)
        root = gaussian.square_root(S)
        np.testing.assert_allclose(root @ root.T, S, atol=1e-10)
        np.testing.assert_allclose(S @ gaussian.inverse(S) @ S, S, atol=1e-9)


def test_a_filter_reports_the_inverse_of_a_singular_S(size):
    for seed in range(30):
        kf = MultirateKalmanFilter(size - 1, size)
        kf.H = np.random.default_rng(seed).normal(size=(size, size - 1)) / np.sqrt(size)
        kf.R = np.zeros((size, size))
        kf.update(kf.H.sum(axis=1))
        np.testing.assert_allclose(kf.x, 1.0, atol=1e-8)
        np.testing.assert_allclose(kf.S @ kf.SI @ kf.S, kf.S, atol=1e-9)


def test_a_filter_of_any_size_equals_filterpys(size):
    rng = np.random.default_rng(0)
    H, zs = rng.normal(size=(size, size)), rng.normal(size=(5, size))
    host, ours = KalmanFilter(size, size), MultirateKalmanFilter(size, size)
    for kf in (host, ours):
        kf.H, kf.R = H, random_covariance(size, 2 * size)
        for z in zs:
            kf.predict()
            kf.update(z)
    for name in ("x", "P", "K", "SI", "log_likelihood"):
        np.testing.assert_allclose(getattr(ours, name), getattr(host, name), 1e-10, 1e-11)
    with pytest.raises(InputError, match="Q"):
        ours.predict(Q=-np.eye(size))
