"""Chains of any length give the optimum, with long spells on a bound and noise of any size."""

import copy

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

from mrest_plugin.solver.derivatives import Derivatives
from tests.solver.problems import Smoother, huber, level, pendulum, swings


def level_by_least_squares(y, q, lower=-np.inf, r=0.1):
    identity = np.eye(len(y) + 1)
    rows = np.vstack([identity[0], np.diff(identity, axis=0) / q, identity[1:] / r])
    right = np.concatenate([[0.5], np.zeros(len(y)), y / r])
    best = lsq_linear(rows, right, (lower, np.inf), "bvls", tol=1e-14)
    return best.x, 2 * rows.T @ (right - rows @ best.x), 2 * best.cost


@pytest.mark.parametrize("q", [1e-1, 1e-3])
def test_a_long_spell_on_a_bound_with_its_multipliers(q):
    y, smoother = 3 * swings(300) - 1.4, level(q)
    found, stats = smoother.solve(y, lower=0.0)
    expected, multipliers, cost = level_by_least_squares(y, q, lower=0.0)
    states = smoother.states(len(y)).ravel()
    assert np.count_nonzero(expected == 0) > 60
    assert_allclose(found.ravel(), expected, atol=1e-9)
    assert_allclose(smoother.solution.multipliers[states], multipliers, atol=1e-5)
    assert_array_equal(smoother.solution.side[states], -1.0 * (expected == 0))
    assert stats["cost"] == pytest.approx(cost, rel=1e-10)


@pytest.mark.parametrize("q", [1e-7, 1e-10, 1e-13, 0.0])
@pytest.mark.parametrize("shift", [0.0, -0.6])
def test_a_level_with_next_to_no_noise_is_the_mean_or_the_bound(q, shift):
    y, smoother = swings(400) + shift, level(q)
    found, stats = smoother.solve(y, lower=0.0)
    free = (0.5 + 100 * y.sum()) / (1 + 100 * len(y))
    assert stats["success"]
    assert_allclose(found, max(free, 0.0), atol=1e-7)
    pulls = smoother.solution.multipliers[smoother.states(len(y))]
    assert pulls.max() <= 1e-6
    assert pulls.sum() == pytest.approx(2 * (1 + 100 * len(y)) * min(free, 0.0), abs=1e-2)


@pytest.mark.parametrize("q", [1e-2, 1e-4, 1e-7, 0.0])
def test_a_nonlinear_chain_agrees_with_ipopt(q):
    y = swings(150)
    y[40:70] = np.nan
    found, _ = pendulum(q).check_against_ipopt(y, upper=[0.45, np.inf, np.inf])
    assert found[:, 0].max() == 0.45


def test_a_precise_sensor_of_a_large_value():
    y = 1e7 + swings(50)
    smoother = Smoother(lambda x: x, lambda x: x, 1e7 + 0.5, 1.0, 0.01, 0.1)
    found, stats = smoother.solve(y)
    assert stats["success"]
    assert_allclose(found.ravel() - 1e7, level_by_least_squares(y - 1e7, 0.01)[0], atol=1e-7)


@pytest.mark.parametrize(("spread", "r"), [(1.0, 1e-4), (1e3, 1e-3), (1.0, 1e-6), (1e2, 1e-5)])
def test_a_wide_prior_and_a_precise_reading_of_another_state_with_no_noise(spread, r):
    A = np.array([[0.9, 0.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
    spreads = [spread, 0.0, 0.0]
    smoother = Smoother(lambda x: ca.DM(A) @ x, lambda x: x[2], [1.3, 0, 0], spreads, 0.0, r)
    gains = np.append(0.0, 0.9 ** np.arange(5))
    y = gains + r * np.random.default_rng(0).standard_normal(6)
    best = (1.3 / spread**2 + gains @ y / r**2) / (1 / spread**2 + gains @ gains / r**2)
    found, stats = smoother.solve(y)
    assert stats["success"]
    assert_allclose(found[:, 0], best * 0.9 ** np.arange(7), atol=1e-3 * r)


@pytest.mark.parametrize("outlier", [3.0, 1e3, 1e6])
def test_gross_outliers_under_a_robust_cost(outlier):
    smoother, y = level(0.02, loss=huber), swings(120)
    y[5::9] += 3.0
    expected, _ = smoother.check_against_ipopt(y)
    y[5::9] += outlier - 3.0  # in the straight part of the cost, its size makes no difference
    found, stats = smoother.solve(y)
    assert stats["success"]
    assert_allclose(found, expected, atol=1e-6)


def test_a_stage_that_has_no_scalar_form():
    def step(x):
        return ca.solve(ca.MX.eye(2) + 0.1 * x @ x.T, x, "qr")

    smoother = Smoother(step, lambda x: x[0] + x[1], [0.2, 0.1], 1.0, 0.1, 0.1, symbol=ca.MX)
    smoother.check_against_ipopt(swings(12))


def test_lengths_come_and_go_with_no_symbolic_work_and_bounded_memory(monkeypatch):
    smoother = level(0.05)
    first, _ = smoother.solve(swings(7))
    monkeypatch.delattr(Derivatives, "_linearisation")
    for count in [0, 1, *range(20, 30)]:
        found, _ = smoother.solve(swings(count))
        assert_allclose(found.ravel(), level_by_least_squares(swings(count), 0.05)[0], atol=1e-10)
    assert len(smoother.chain._solvers) <= 4
    assert_array_equal(copy.deepcopy(smoother).solve(swings(7))[0], first)


def test_a_variable_that_appears_nowhere_stays_where_it_is():
    smoother = Smoother(lambda x: x, lambda x: x, 0.5, 1.0, 0.05, 0.0, loss=lambda v: 0 * v)
    found, stats = smoother.solve(swings(5))
    assert stats["success"]
    assert_allclose(found[1:, 0], swings(5), atol=1e-12)
    assert not smoother.solution.values[smoother.states(5)[1:] - 1].any()
