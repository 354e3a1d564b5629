"""Steps of no length, units far apart, and matrices in unusual forms or new at every step."""

import copy

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from scipy.stats import norm

from mrest_plugin import (
    Below,
    InputError,
    ModelError,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
)
from tests.filters import zoo
from tests.filters.oracle import assert_close, assert_same_estimate
from tests.filters.zoo import DT, everything, make, run


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.parametrize("value", [None, 0.9])
def test_readings_on_both_sides_of_a_discrete_step_of_no_length_can_be_retracted(kind, value):
    kf, expected = make(kind), make(kind)
    for f in (kf, expected):
        f.predict()
        f.update({"rate": 0.1, "lab": 0.9 if f is kf else None})
        P = f.P
        f.predict(dt=0)
        assert_close(f.P, P + zoo.Q)
        f.update({"lab": 0.7 if f is kf or value else None})
        run(f, 2)
    kf.retract("lab", t=DT, value=value)
    assert_same_estimate(kf, expected, 1e-12)


@pytest.mark.parametrize("kind", ["kf", "enkf", "receding"])
def test_a_discrete_step_of_no_length_is_refused_where_it_has_no_meaning(kind):
    kf = run(make(kind))
    before = everything(kf)
    with pytest.raises(InputError, match=r"dt must be.*got 0"):
        kf.predict(dt=0)
    assert everything(kf) == before


@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf", "receding", "mixed kf"])
@pytest.mark.parametrize("last", [np.nan, Below(1e9)])
def test_the_likelihood_does_not_depend_on_a_channels_units(kind, last):
    kf = make(kind)
    kf.x, kf.P, kf.R = np.zeros(2), np.diag([1e-12, 1.0]), np.diag([1e-12, 3.0, 1.0])
    if isinstance(kf, KalmanFilter):
        kf.H[0, 0] = 1.0
    kf.update([2e-6, 1.0, last])
    expected = norm.logpdf([2e-6, 1.0], scale=[2e-12**0.5, 2.0]).sum()
    assert kf.log_likelihood == pytest.approx(expected)
    assert kf.likelihood == pytest.approx(np.exp(expected))


@pytest.mark.parametrize("Q", [np.array(0.1), np.array([[0.1]])])
def test_an_array_of_one_entry_as_q_means_what_it_does_in_filterpy(Q):
    host, kf = KalmanFilter(2, 1), MultirateKalmanFilter(2, 1)
    for f in (host, kf):
        f.Q = Q
        f.predict()
        f.predict()
    assert_close(kf.P, host.P)


@pytest.mark.parametrize("as_arguments", [False, True])
def test_matrices_that_change_at_every_step_give_filterpys_numbers(as_arguments):
    rng = np.random.default_rng(0)
    host, kf = KalmanFilter(3, 2), MultirateKalmanFilter(3, 2)
    for _ in range(20):
        F, H, z = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), rng.normal(size=(2, 1))
        Q, R = np.cov(rng.normal(size=(3, 9))), np.cov(rng.normal(size=(2, 9)))
        for f in (host, kf):
            if not as_arguments:
                f.F, f.Q, f.H, f.R = F, Q, H, R
            f.predict(**({"F": F, "Q": Q} if as_arguments else {}))
            f.update(z, *((R, H) if as_arguments else ()))
        assert_same_estimate(kf, host, 1e-12)


@pytest.mark.parametrize("column", [False, True])
def test_the_extended_filters_caches_change_no_bit(column):
    def hx(x):
        return zoo.hx(x.ravel()).reshape(3, *x.shape[1:])

    def HJacobian(x):
        return zoo.HJacobian(x.ravel())

    cached, afresh = MultirateExtendedKalmanFilter(2, 3), MultirateExtendedKalmanFilter(2, 3)
    host = ExtendedKalmanFilter(2, 3)
    shape = (-1, 1) if column else (-1,)
    for kf in (cached, afresh, host):
        kf.x, kf.F, kf.B = zoo.X0.reshape(shape), np.eye(2) + DT * zoo.A, DT * zoo.B
        kf.Q, kf.R = zoo.Q.copy(), zoo.R.copy()
    for k, (u, z) in enumerate(zip(*zoo.plant(30), strict=True)):
        afresh = copy.copy(afresh)  # a copy starts with empty caches
        for kf in (cached, afresh, host)[: 3 if k < 20 else 2]:
            kf.F[1, 1] *= 0.9 if k == 5 else 1
            kf.predict(np.reshape(u, shape))
            kf.R[0, 0] *= 2 if k == 10 else 1
            kf.update(z.reshape(shape) if k < 20 else [z[0], None, z[2]], HJacobian, hx)
        if k == 19:
            assert_same_estimate(cached, host, 1e-12)
        assert everything(cached) == everything(afresh)
    for kf in (cached, afresh):
        kf.update({1: 0.2}, HJacobian, hx, t=3)
        kf.predict()
    with pytest.raises(ModelError, match=r"hx.*NaN at t=31"):
        cached.update(np.ones(3), HJacobian, lambda x: np.nan * hx(x))
    assert everything(cached) == everything(afresh)


@pytest.mark.parametrize("P", [1e8, 1e14, 1e20])
def test_redundant_sensors_under_a_vast_prior_are_averaged(P):
    H = np.ones((3, 1))
    kf = MultirateKalmanFilter(1, 3)
    ekf = MultirateExtendedKalmanFilter(1, 3, hx=H.dot, HJacobian=lambda x: H)
    for f in (kf, ekf):
        f.H, f.P, f.R = H, P, 0.01
        f.predict()
        f.update([1.0, 2.0, 3.0])
        assert_close([f.x.item(), f.P.item()], [2.0, 0.01 / 3], 1e-5)


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ({"F": np.full((2, 2), np.nan)}, "F must be finite"),
        ({"F": np.eye(3)}, r"F must have shape \(2, 2\)"),
        ({"Q": 1 - np.eye(2)}, "Q must be positive semidefinite"),
        ({"Q": np.tri(2)}, "Q must be symmetric"),
    ],
)
def test_a_matrix_that_turns_unfit_in_mid_run_is_refused(matrices, message):
    kf, spared = run(make("kf")), run(make("kf"))
    with pytest.raises(InputError, match=message):
        kf.predict(**matrices)
    assert everything(run(kf, 2)) == everything(run(spared, 2))


@pytest.mark.parametrize("seed", range(4))
def test_a_covariance_that_has_settled_is_still_filterpys_and_moves_when_it_should(seed, tmp_path):
    rng = np.random.default_rng(seed)
    F, H = rng.normal(size=(6, 6)), rng.normal(size=(3, 6))
    F *= 0.99 / np.abs(np.linalg.eigvals(F)).max()
    host, kf, restarted = (
        KalmanFilter(6, 3),
        MultirateKalmanFilter(6, 3),
        MultirateKalmanFilter(6, 3),
    )
    for f in (host, kf):
        f.F, f.H, f.Q = F, H, 0.01 * np.eye(6)
    for k in range(600):
        z, before = None if k == 510 else rng.normal(size=3), kf.P
        if k == 500:
            kf.save_state(tmp_path / "state")
            restarted.load_state(tmp_path / "state")
        for f in (host, kf, restarted):
            f.predict()
            f.update(z)
        assert_same_estimate(kf, host, 1e-13)
        assert k not in range(490, 510) or (before == kf.P).all()
    assert (kf.x.tolist(), kf.P.tolist()) == (restarted.x.tolist(), restarted.P.tolist())
