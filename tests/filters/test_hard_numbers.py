"""Corners of the arithmetic that ordinary runs do not reach, each against an independent result."""

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints
from scipy.linalg import solve_discrete_are
from scipy.stats import truncnorm

from mrest_plugin import Below, MultirateKalmanFilter, MultirateUnscentedKalmanFilter
from tests.filters.oracle import assert_close


def test_a_large_unstable_model_reaches_the_riccati_solution():
    rng, kf = np.random.default_rng(0), MultirateKalmanFilter(30, 15)
    kf.F, kf.H = 1.3 * np.linalg.qr(rng.normal(size=(30, 30)))[0], rng.normal(size=(15, 30))
    for _ in range(200):
        kf.predict()
        kf.update(np.zeros(15))
    assert_close(kf.P_prior, solve_discrete_are(kf.F.T, kf.H.T, kf.Q, kf.R))


@pytest.mark.parametrize("prior", [1e3, 3e9, 7e16])
def test_a_large_filter_keeps_small_variances_under_a_vast_prior(prior):
    kf, gains = MultirateKalmanFilter(40, 20), np.linspace(0.7, 1.9, 20)
    kf.P, kf.R, kf.H = prior * np.eye(40), 0.01 * np.eye(20), gains[:, None] * np.eye(20, 40)
    kf.update(np.ones(20))
    np.testing.assert_allclose(kf.P.diagonal()[:20], 1 / (1 / prior + gains**2 / 0.01), rtol=1e-9)


def test_the_parts_of_a_split_step_fade_as_much_as_the_whole():
    kf = MultirateKalmanFilter(1, 1)
    kf.H, kf.alpha = np.eye(1), 1.5
    kf.set_continuous(A=np.zeros((1, 1)), Qc=0.0)
    kf.predict()
    kf.update(1.0, t=0.25)
    assert_close(kf.P, [[1.5**1.5 / (1.5**-0.5 + 1)]])


def test_the_unscented_filter_takes_a_limit_beside_an_exact_reading():
    points = MerweScaledSigmaPoints(2, 1.0, 2.0, 1.0)
    kf = MultirateUnscentedKalmanFilter(2, 2, 1.0, lambda x: x, lambda x, dt: x, points)
    kf.R = np.diag([0.0, 1.0])
    kf.update([1.0, Below(0.5)])
    # The second state is half its reading, plus an independent error of variance 1/2.
    mean, variance = truncnorm(-np.inf, 0.5 / 2**0.5, scale=2**0.5).stats()
    assert_close(kf.x, [1.0, mean / 2])
    assert_close(kf.P, np.diag([0.0, 0.5 + variance / 4]))
