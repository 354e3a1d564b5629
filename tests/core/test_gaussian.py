import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import truncnorm

from mrest_plugin.core import draws, gaussian
from mrest_plugin.core.discretise import discretise
from tests.filters.oracle import LinearModel, assert_close, batch


def test_the_update_equals_the_information_form():
    model = LinearModel.random(np.random.default_rng(0), 4, 2)
    H, R, y = model.H, model.R, np.array([1.0, -2.0])
    x, P, K, S = gaussian.update(model.x0, model.P0, y, H, R)
    expected = np.linalg.inv(np.linalg.inv(model.P0) + H.T @ np.linalg.solve(R, H))
    assert_close(P, expected)
    assert_close(x, model.x0 + expected @ H.T @ np.linalg.solve(R, y))
    repeated = gaussian.RepeatedUpdate(*H.shape).covariances(model.P0, H, R)
    for mine, theirs in zip(repeated, (S, K, np.linalg.inv(S), P), strict=True):
        assert_close(mine, theirs)


def test_a_singular_S_leaves_out_what_is_already_known():
    H = np.array([[0.1, 0.0], [0.3, 0.0], [0.0, 1.0]])
    x, P, _, _ = gaussian.update(np.zeros(2), np.diag([0.7, 0]), H @ [2, 0], H, np.zeros((3, 3)))
    assert_close(x, [2, 0])
    assert_close(P, np.zeros((2, 2)))


@pytest.mark.parametrize("rank", [0, 1, 3, 5])
def test_the_square_root_keeps_each_scale(rank):
    scales = np.array([1e-9, 1.0, 0.0, 1e7, 1e-3])
    for seed in range(50):
        factor = np.random.default_rng(seed).normal(size=(5, rank))
        P = factor @ factor.T * np.outer(scales, scales)
        root = gaussian.square_root(P)
        assert (np.abs(root @ root.T - P) <= 1e-10 * np.outer(scales, scales) + 1e-300).all()


def test_the_square_root_of_a_slightly_indefinite_matrix():
    P = np.array([[1e-30, 1e-14], [1e-14, 1.0]])
    root = gaussian.square_root(P)
    assert_close(root @ root.T, P, 1e-13)


def test_the_smoother_step_equals_the_batch_solution():
    m = LinearModel.random(np.random.default_rng(1))
    xs, Ps = batch(m.x0, m.P0, [(m.F, 0, m.Q)], [(1, m.H, m.R, np.ones(3))])
    prior = m.F @ m.P0 @ m.F.T + m.Q
    change, P = gaussian.smooth_step(m.P0, m.P0 @ m.F.T, prior, xs[1] - m.F @ m.x0, Ps[1])
    assert_close(m.x0 + change, xs[0])
    assert_close(P, Ps[0])


@pytest.mark.parametrize("limit", [-20.0, -2.0, 0.0, 3.0, 7.9, 30.0])
def test_a_censored_reading_truncates_the_normal(limit):
    one = np.eye(1)
    x, P, _, _ = gaussian.update(
        np.zeros(1), one, np.array([limit]), one, 0 * one, np.array([True])
    )
    assert_close([x[0], P[0, 0]], truncnorm.stats(-np.inf, limit), 1e-8)


def test_the_far_tails_series_joins_the_closed_form():
    np.testing.assert_allclose(gaussian._truncation(-60), gaussian._truncation(-60 - 1e-9), 1e-8)


def test_draws_depend_on_their_key_alone_and_are_independent():
    keys = [(1, 0, 0, 0), (2, 0, 0, 0), (1, 1, 0, 0), (1, 0, 1, 0), (1, 0, 0, 1), (1, -1, -1, 0)]
    samples = [draws.standard_normal(*key[:3], 10_000, key[3]) for key in keys]
    assert np.abs(np.cov(samples) - np.eye(len(keys))).max() < 0.05
    together = draws.channel_normals(1, 0, (0, 1, 2), 10_000)
    assert (draws.channel_normals(1, 0, (1,), 10_000)[:, 0] == together[:, 1]).all()
    assert np.abs(np.cov(together.T) - np.eye(3)).max() < 0.05


def test_discretisation_of_an_ordinary_and_a_stiff_model():
    A, Qc = np.array([[0.0, 1.0], [-4.0, -0.5]]), np.array([[0.2, 0.1], [0.1, 1.0]])
    F, G, Q = discretise(A, Qc, 3.0)
    assert_close(F, expm(3 * A))
    assert_close(G, quad_vec(lambda s: expm(A * s), 0, 3)[0])
    assert_close(Q, quad_vec(lambda s: expm(A * s) @ Qc @ expm(A * s).T, 0, 3)[0])
    _, G, Q = discretise(np.diag([-1e6, 0.0]), np.eye(2), 10.0)
    np.testing.assert_allclose([G.diagonal(), Q.diagonal()], [[1e-6, 10], [5e-7, 10]], rtol=1e-9)
