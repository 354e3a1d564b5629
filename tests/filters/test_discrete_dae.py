"""Filters from a discrete model whose channels read z, which do-mpc solves before the step."""

import copy
import pickle

import do_mpc
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrest_plugin as mp

EKF, UKF, ENKF = FILTERS = [
    mp.MultirateExtendedKalmanFilter,
    mp.MultirateUnscentedKalmanFilter,
    mp.MultirateEnsembleKalmanFilter,
]
# With z = 2 b + u eliminated: x+ = A x + B u + w, and y+ = NOW x+ + BEFORE x + D u + v.
A, B = np.array([[0.7, 0.3], [0.0, 0.5]]), np.array([1.0, -0.2])
NOW, BEFORE, D = np.array([[1.0, 0], [1, 0]]), np.array([[0, 0], [0, 2.0]]), np.array([0, 1.0])
X0, P0 = np.array([1.0, -2.0]), np.array([[1.0, 0.3], [0.3, 0.5]])
Q, R = np.array([[0.2, 0.05], [0.05, 0.4]]), np.diag([0.3, 0.05])
STEPS = 6
U, Y = np.sin(np.arange(STEPS)), np.random.default_rng(0).normal(size=(STEPS, 2))


def make(cls, **options):
    model = do_mpc.model.Model("discrete")
    a, b, z, u = (model.set_variable(f"_{kind}", n) for kind, n in zip("xxzu", "abzu", strict=True))
    model.set_rhs("a", 0.7 * a + 0.3 * b + u)
    model.set_rhs("b", 0.9 * b - 0.2 * z)
    model.set_alg("sum", z - 2 * b - u)
    model.set_meas("fast", a)
    model.set_meas("lab", a + z)
    model.setup()
    kf = cls.from_model(model, 1.0, **({"N": 3000} if cls is ENKF else {}), **options)
    kf.x, kf.P, kf.Q, kf.R = X0.copy(), P0.copy(), Q.copy(), R.copy()
    return kf


def batch_solution():
    """Weighted least squares over all states at once."""
    at = [np.eye(2, 2 * STEPS + 2, 2 * k) for k in range(STEPS + 1)]
    terms = [(at[0], X0, P0)]
    for k in range(STEPS):
        terms.append((at[k + 1] - A @ at[k], B * U[k], Q))
        terms.append((NOW @ at[k + 1] + BEFORE @ at[k], Y[k] - D * U[k], R))
    return least_squares(terms, at)


def least_squares(terms, at):
    P = np.linalg.inv(sum(M.T @ np.linalg.solve(C, M) for M, _, C in terms))
    x = P @ sum(M.T @ np.linalg.solve(C, target) for M, target, C in terms)
    return x.reshape(-1, 2), np.array([S @ P @ S.T for S in at])


def run(kf, late):
    for k in range(STEPS):
        kf.predict(u=U[k])
        kf.update({"fast": Y[k, 0]} if late else Y[k])
    for k in late:
        kf.update({"lab": Y[k, 1]}, t=k + 1.0)
    return kf


@pytest.mark.parametrize("late", [(), (3, 5, 0, 2, 4, 1)])
@pytest.mark.parametrize("cls", FILTERS)
def test_mean_covariance_and_hindsight_equal_the_batch_solution(cls, late):
    kf, (xs, Ps), atol = run(make(cls), late), batch_solution(), 0.08 if cls is ENKF else 1e-7
    assert_allclose(kf.x, xs[-1], atol=atol)
    assert_allclose(kf.P, Ps[-1], atol=atol)
    _, smoothed, smoothed_Ps = kf.smooth()
    assert_allclose(smoothed, xs, atol=atol)
    assert_allclose(smoothed_Ps, Ps, atol=atol)
    assert (kf.K.shape, kf.x_prior.shape, kf.P_post.shape) == ((2, 2), (2,), (2, 2))


@pytest.mark.parametrize("cls", FILTERS)
def test_copies_and_checkpoints_carry_on_alike(cls, tmp_path):
    kf, loaded = run(make(cls), (1,)), make(cls)
    kf.save_state(tmp_path / "state.npz")
    loaded.load_state(tmp_path / "state.npz")
    others = [loaded, copy.deepcopy(kf), pickle.loads(pickle.dumps(kf))]
    for each in (kf, *others):
        each.update({"lab": 0.5})
        each.update({"lab": 0.1}, t=3.0)
    for other in others:
        assert_allclose(other.x, kf.x, atol=1e-13)


@pytest.mark.parametrize("cls", FILTERS)
def test_project_and_writes_see_the_models_own_state(cls):
    kf = run(make(cls, project=lambda x: np.maximum(x, [0.5, -9.0])), ())
    assert kf.smooth()[1][:, 0].min() >= 0.5
    kf.x, kf.P = X0.copy(), P0.copy()
    kf.project = None
    assert_allclose(run(kf, ()).x, batch_solution()[0][-1], atol=0.08 if cls is ENKF else 1e-7)


@pytest.mark.parametrize("cls", FILTERS)
def test_a_write_between_the_step_and_its_readings_keeps_their_timing(cls):
    plain, written = make(cls), make(cls)
    for kf, nudge in ((plain, 0.0), (written, 1e-9)):
        kf.predict(u=1.0)
        kf.x = kf.x + nudge
        kf.update(Y[0])
    assert_allclose(written.x, plain.x, atol=1e-7)
    assert_allclose(written.P, plain.P, atol=1e-7)


def test_replay_gives_the_channels_values_in_hindsight():
    times = np.arange(STEPS + 1.0)
    log = pd.DataFrame({"time": times, "u": [*U, 0.0]}).join(
        pd.DataFrame(Y, range(1, STEPS + 1), ["fast", "lab"])
    )
    xs, _ = batch_solution()
    expected = xs[1:] @ NOW.T + xs[:-1] @ BEFORE.T + np.outer(U, D)
    assert_allclose(mp.replay(make(EKF), log).smoothed_outputs.iloc[1:], expected, atol=1e-9)


@pytest.mark.parametrize("cls", FILTERS)
def test_the_algebraic_state_of_a_step_sees_the_jump_before_it(cls):
    scale, shift = np.array([0.5, 2.0]), np.array([1.0, -1.0])
    at = [np.eye(2, 2 * STEPS + 2, 2 * k) for k in range(STEPS + 1)]
    terms, kf = [(at[0], X0, P0)], run(make(cls), ())
    for k in range(STEPS):
        start, added = (scale[:, None] * at[k], shift) if k % 3 == 0 else (at[k], np.zeros(2))
        terms.append((at[k + 1] - A @ start, B * U[k] + A @ added, Q))
        terms.append((NOW @ at[k + 1] + BEFORE @ start, Y[k] - D * U[k] - BEFORE @ added, R))
    for t in (3.0, 0.0):
        kf.add_jump(shift, t, scale=scale)
    xs, atol = least_squares(terms, at)[0], 0.08 if cls is ENKF else 1e-7
    assert_allclose(kf.smooth()[1], xs, atol=atol)
    assert_allclose(kf.forecast(1, 0.0)[1], [A @ xs[-1]], atol=atol)
