"""The linear filter against batch solutions."""

import copy
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from mrest_plugin import InputError, LateMeasurementError, MultirateKalmanFilter
from tests.filters.oracle import (
    LinearModel,
    assert_close,
    assert_same_estimate,
    batch,
    random_covariance,
)
from tests.filters.zoo import everything


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4))
def test_equals_the_batch_solution_after_every_arrival(seed, n, m):
    rng = np.random.default_rng(seed)
    model = LinearModel.random(rng, n, m)
    kf, inputs, known, pending = model.filter(dt=0.1), [], {}, []
    for k in range(9):
        if k:
            inputs.append(rng.normal(size=2))
            kf.predict(inputs[-1])
        pending += [(k + rng.integers(6), k, row) for row in range(m) if rng.random() < 0.6]
        for _, sampled, row in rng.permutation([p for p in pending if p[0] == k]).tolist():
            known[sampled, row] = rng.normal()
            kf.update({row: known[sampled, row]}, t=0.1 * sampled)
            xs, Ps = model.batch(inputs, known)
            assert_close(kf.x, xs[-1])
            assert_close(kf.P, Ps[-1])
    for mine, expected in zip(kf.smooth()[1:], model.batch(inputs, known), strict=True):
        assert_close(mine, expected)


def test_replay_uses_matrices_and_inputs_as_they_were():
    rng = np.random.default_rng(0)
    first = LinearModel.random(rng)
    kf, u, steps, models = first.filter(), np.zeros(2), [], []
    for _ in range(5):
        model = LinearModel.random(rng)
        kf.F[:], kf.Q[:], kf.B[:], u[:] = model.F, model.Q, model.B, rng.normal(size=2)
        kf.predict(u)
        kf.H[:], kf.R[:] = model.H, model.R
        kf.update([0.5, np.nan, np.nan])
        steps.append((model.F, model.B @ u, model.Q))
        models.append(model)
    kf.update([np.nan, 1.0, 2.0], t=2)
    groups = [(k, m.H[:1], m.R[:1, :1], [0.5]) for k, m in enumerate(models, 1) if k != 2]
    groups.append((2, models[1].H, models[1].R, [0.5, 1.0, 2.0]))
    xs, Ps = batch(first.x0, first.P0, steps, groups)
    assert_close(kf.x, xs[-1])
    assert_close(kf.P, Ps[-1])


def test_replicates_own_variances_and_own_H():
    model = LinearModel.random(np.random.default_rng(1))
    kf, own_H = model.filter(channels=["a", "b", "c"]), np.array([[1.0, 2.0, 3.0]])
    kf.predict()
    kf.predict()
    kf.update(0.4, R=0.3, H=own_H, t=1)
    kf.update({"a": 1.5}, t=1)
    kf.update({"a": 1.0, "b": 2.0, "c": 3.0}, R={"c": 0.01}, t=1)
    H, R = model.H, model.R
    groups = [
        (1, H[:2], R[:2, :2], [1.0, 2.0]),
        (1, H[2:], [[0.01]], [3.0]),
        (1, H[:1], R[:1, :1], [1.5]),
        (1, own_H, [[0.3]], [0.4]),
    ]
    xs, Ps = batch(model.x0, model.P0, [(model.F, 0, model.Q)] * 2, groups)
    assert_close(kf.x, xs[-1])
    assert_close(kf.P, Ps[-1])


def test_continuous_model_with_off_grid_times_and_uneven_steps():
    rng = np.random.default_rng(2)
    model = LinearModel.random(rng)
    A, Qc = rng.normal(size=(3, 3)) - np.eye(3), random_covariance(rng, 3)
    kf = model.filter(dt=0.5)
    kf.set_continuous(A, Qc, model.B)
    inputs = rng.normal(size=(3, 2))
    for u, dt in zip(inputs, (None, 0.8, 0.2), strict=True):
        kf.predict(u, dt=dt)
    readings = {1.1: 0.3, 0.2: -1.0, 0.7: 2.0, 1.3: 0.5}
    for t, value in readings.items():
        kf.update({1: value}, t=t)

    times, steps = [0, 0.2, 0.5, 0.7, 1.1, 1.3, 1.5], []
    for dt, u in zip(np.diff(times), inputs[[0, 0, 1, 1, 1, 2]], strict=True):
        G = quad_vec(lambda s: expm(A * s), 0, dt, epsrel=1e-12)[0]
        Q = quad_vec(lambda s: expm(A * s) @ Qc @ expm(A * s).T, 0, dt, epsrel=1e-12)[0]
        steps.append((expm(A * dt), G @ model.B @ u, Q))
    groups = [(times.index(t), model.H[1:2], model.R[1:2, 1:2], [z]) for t, z in readings.items()]
    expected = times, *batch(model.x0, model.P0, steps, groups)
    for mine, theirs in zip(kf.smooth(), expected, strict=True):
        assert_close(mine, theirs)


def test_after_set_continuous_Qc_can_be_written_but_not_what_it_derives():
    kf = MultirateKalmanFilter(1, 1)
    kf.set_continuous([[0.0]], 1.0)
    kf.Qc = 3.0
    kf.predict(dt=2.0)
    assert_close(kf.P, [[7.0]])
    kf.Q *= 2
    with pytest.raises(InputError, match="Q was changed after set_continuous"):
        kf.predict()


def test_another_step_length_needs_a_continuous_model():
    with pytest.raises(InputError, match="set_continuous"):
        MultirateKalmanFilter(1, 1).predict(dt=0.5)


def test_a_time_goes_to_the_nearest_step():
    kf = LinearModel.random(np.random.default_rng(3)).filter()
    for _ in range(4):
        kf.predict()
    for t, step in [(1.4, 1), (1.6, 2), (4.3, 4), (-0.2, 0)]:
        kf.update({0: 1.0}, t=t)
        assert kf.innovation.time == step


def test_the_default_history_is_1000_steps_and_the_clock_does_not_drift():
    kf = MultirateKalmanFilter(1, 1, dt=0.1)
    for _ in range(5000):
        kf.predict()
    assert kf.t == 500.0
    kf.update(1.0, t=400.0)
    with pytest.raises(LateMeasurementError, match="max_delay=100"):
        kf.update(1.0, t=399.9)


def test_likelihoods_of_an_instants_calls_add_up_to_the_joint_one():
    model = LinearModel.random(np.random.default_rng(4))
    kf, z, total = model.filter(), np.array([0.3, -1.0, 0.8]), 0.0
    for row in (2, 0, 1):
        kf.update({row: z[row]})
        total += kf.log_likelihood
        assert_close(kf.mahalanobis, abs(kf.innovation.y[0]) / kf.innovation.S[0, 0] ** 0.5)
    S = model.H @ model.P0 @ model.H.T + model.R
    assert_close(total, multivariate_normal.logpdf(z, model.H @ model.x0, S))
    kf.update([np.nan] * 3)
    assert kf.likelihood == 1.0


def test_linearised_innovations_carry_the_model():
    model = LinearModel.random(np.random.default_rng(5))
    kf = model.filter()
    for z in ({0: 1.0}, None, None, {1: 1.0, 2: 0.0}):
        kf.predict()
        kf.update(z)
    (record,) = kf.innovations(since=4, linearised=True)
    assert_close(record.F, np.linalg.matrix_power(model.F, 3))
    assert_close(record.H, model.H[1:])
    assert_close(kf.x_prior + record.K @ record.y, kf.x)


@pytest.mark.parametrize("column", [False, True])
def test_the_caches_change_no_bit(column):
    rng = np.random.default_rng(6)
    model = LinearModel.random(rng, 2, 2)
    cached, afresh = model.filter(max_delay=20), model.filter(max_delay=20)
    settled = False
    for k in range(600):
        u, z = rng.normal(size=(2, 2))
        afresh = copy.copy(afresh)  # a copy starts with empty caches
        before = cached.P
        for kf in (cached, afresh):
            if k == 0 and column:
                kf.x = kf.x[:, None]
            if k == 450:
                kf.R[0, 0] *= 2
            if k == 500:
                kf.F *= 0.9
                kf.alpha = 1.01
            kf.predict(
                u, **[{}, {"F": model.F / 2}, {"Q": 2 * model.Q}, {"Q": 0.1}][k % 4 * (k > 550)]
            )
            kf.update([z, z.tolist(), {1: z[1]}][k % (2 if 100 < k < 300 else 3)])
            if k == 400:
                kf.update({0: 3.0}, t=395)
        settled |= (before == cached.P).all()
        assert (cached.x.tolist(), cached.P.tolist()) == (afresh.x.tolist(), afresh.P.tolist())
    assert everything(cached) == everything(afresh)
    assert settled


def test_changing_shown_results_in_place_does_not_reach_the_history():
    model = LinearModel.random(np.random.default_rng(7))
    kf, clean = model.filter(), model.filter()
    for _ in range(4):
        z = np.ones(3)
        for f in (clean, kf):
            f.predict()
            f.update(z)
        for array in (z, kf.z, kf.y, kf.K, kf.S, kf.x_prior, kf.P_prior, kf.x_post, kf.P_post):
            array[...] = 99.0
    for f in (clean, kf):
        f.update({0: 1.0}, t=1)
    assert_same_estimate(kf, clean, 0.0)


def test_redundant_sensors_under_a_wide_prior_and_without_noise():
    kf = MultirateKalmanFilter(1, 2)
    kf.H, kf.P = np.ones((2, 1)), np.array([[1e11]])
    kf.update([1e5 + 1, 1e5 - 1])
    assert_close(kf.x, [[1e5]])
    assert_close(kf.P, [[0.5]], 1e-6)
    kf.R = np.zeros((2, 2))
    kf.predict()
    kf.update([3.0, 3.0])
    kf.update([3.0, 3.0])
    assert_close(kf.x, [[3.0]])


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("Q", np.array([[1.0, 2.0], [2.0, 1.0]]), "Q must be positive semidefinite"),
        ("P", np.array([[1.0, 0.5], [0.0, 1.0]]), "P must be symmetric"),
        ("R", np.array([[-1.0]]), "R must be positive semidefinite"),
        ("F", np.eye(3), r"F must have shape \(2, 2\)"),
        ("H", np.ones((1, 3)), r"H must have shape \(1, 2\)"),
        ("x", np.array([np.nan, 0.0]), "x must be finite"),
        ("gate", -1.0, "gate must be greater than 0"),
    ],
)
def test_an_unfit_attribute_is_named(name, value, message):
    kf = MultirateKalmanFilter(2, 1)
    for _ in range(2):
        kf.predict()
        kf.update(1.0)
    setattr(kf, name, value)
    with pytest.raises(InputError, match=message):
        kf.predict()
        kf.update(1.0)


def test_using_the_filters_imports_neither_do_mpc_nor_pandas():
    code = (
        "import sys, mrest_plugin as m; kf = m.MultirateKalmanFilter(1, 1); kf.predict();"
        "kf.update({0: 1.0}, t=0); kf.smooth(); m.MultirateMixin;"
        "assert not {'do_mpc', 'casadi', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_clock_and_the_channels_can_be_set_afterwards():
    kf = MultirateKalmanFilter(1, 2)
    kf.channels, kf.dt = ["a", "b"], 0.5
    kf.predict()
    kf.t = 7.0
    kf.predict()
    kf.update({"b": 1.0}, t=7.0)
    assert kf.smooth()[0].tolist() == [7.0, 7.5]
    with pytest.raises(LateMeasurementError, match="t was written to"):
        kf.update({"b": 1.0}, t=0.5)
    with pytest.raises(InputError, match="dim_z=2 names"):
        kf.channels = ["a"]
