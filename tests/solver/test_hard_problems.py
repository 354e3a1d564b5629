"""Kinks, infinite slopes, saddle points and wild numbers."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from mrest_plugin.solver.budget import Budget
from tests.solver.problems import Smoother, level, minimise, pendulum, swings

CAPS = {
    "fmin": lambda x: ca.fmin(x, 1),
    "fmax": lambda x: x - ca.fmax(x - 1, 0),
    "fabs": lambda x: (x + 1 - ca.fabs(x - 1)) / 2,
    "if_else": lambda x: ca.if_else(x > 1, 1, x),
    "sign": lambda x: (x + 1 - (x - 1) * ca.sign(x - 1)) / 2,
}


@pytest.mark.parametrize("cap", CAPS)
@pytest.mark.parametrize("start", [-3.0, 0.5, 1.0, 4.0])
def test_an_optimum_on_a_kink(cap, start):
    # The reading pulls x up until its sensor saturates, and the prior pulls it down.
    def problem(x):
        return x[0] ** 2 + 10 * (x[1] - 2) ** 2, [x[1] - CAPS[cap](x[0])]

    budget = Budget()
    x, stats = minimise(problem, [start, 0.0], budget=budget)
    assert stats["success"]
    assert_allclose(x, 1.0, atol=1e-8)
    assert stats["cost"] == pytest.approx(11.0)
    assert budget.work < 30


def test_kinks_in_the_cost_give_the_median():
    data = np.array([0.3, -1.0, 2.0, 0.9, 7.0])
    x, stats = minimise(lambda x: (ca.norm_1(x - data) + 0.01 * x**2, []), [5.0])
    assert stats["success"]
    assert x == pytest.approx(0.9, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_no_neighbour_is_better_along_a_tank_that_overflows(seed):
    rng = np.random.default_rng(seed)
    y = 1 + 0.15 * rng.standard_normal(12)
    y[rng.random(12) < 0.5] = np.nan
    tank = Smoother(lambda x: ca.fmin(x + 0.02, 1), lambda x: x, 0.8, 0.5, 0.05, 0.02)
    found, stats = tank.solve(y)

    def cost(x):
        noise = (x[1:] - np.minimum(x[:-1] + 0.02, 1)) / 0.05
        return ((x[0] - 0.8) / 0.5) ** 2 + noise @ noise + np.nansum(((y - x[1:]) / 0.02) ** 2)

    x = found.ravel()
    assert stats["success"]
    assert stats["cost"] == pytest.approx(cost(x), rel=1e-8)
    nearby = minimize(cost, x, method="Powell", bounds=np.add.outer(x, [-1e-4, 1e-4]))
    assert nearby.fun > cost(x) - 1e-7


@pytest.mark.parametrize("choice", ["fast", "ipopt"])
@pytest.mark.parametrize(
    ("sensor", "start", "bounds"),
    [
        (lambda a, b: ca.sqrt(a), [0, 0], {}),
        (lambda a, b: ca.sqrt(a), [0, 0], {"lower": [0, -np.inf, -np.inf]}),
        (lambda a, b: ca.sqrt(a), [-0.05, 0], {}),
        (lambda a, b: ca.sqrt(1 - a), [1, 0], {}),
        (lambda a, b: ca.sqrt(a - b), [0.3, 0.3], {}),
        (lambda a, b: ca.sqrt(b - a), [0.3, 0.3], {}),
        (lambda a, b: 2 + ca.log(a), [0, 0], {}),
    ],
)
def test_a_start_on_the_edge_of_the_domain(choice, sensor, start, bounds):
    def problem(x):
        return ca.sumsqr(x[:2] - 0.5) + 1e4 * (x[2] - 0.6) ** 2, [x[2] - sensor(x[0], x[1])]

    x, stats = minimise(problem, [*start, 0.0], choice, **bounds)
    assert stats["success"]
    assert float(sensor(x[0], x[1])) == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("lower", [0.0, -np.inf])
def test_an_optimum_on_the_edge_of_the_domain(lower):
    tank = Smoother(lambda x: x, ca.sqrt, 0.5, 1.0, 0.1, 0.1)
    found, stats = tank.solve([0.5, -0.3, 0.4], lower=lower)
    inside = minimize(
        lambda r: (
            (r[0] ** 2 - 0.5) ** 2
            + 100 * (np.diff(r**2) @ np.diff(r**2) + np.sum((r[1:] - [0.5, -0.3, 0.4]) ** 2))
        ),
        np.full(4, 0.5),
        bounds=[(0, None)] * 4,
        tol=1e-14,
    )
    assert stats["success"]
    assert inside.x[2] == 0
    assert_allclose(found.ravel(), inside.x**2, atol=1e-5)


@pytest.mark.parametrize("reading", [0.8, 4.0, 1e3])
@pytest.mark.parametrize("bounds", [{}, {"lower": [0, -np.inf]}, {"upper": [0, np.inf]}])
def test_a_start_on_a_maximum_is_left(reading, bounds):
    def problem(x):
        return x[0] ** 2 + (x[1] - reading) ** 2, [x[1] - x[0] ** 2]

    x, stats = minimise(problem, [0.0, 0.0], **bounds)
    assert stats["success"]
    assert abs(x[0]) == pytest.approx(np.sqrt(reading - 0.5))


def test_a_saddle_point_between_two_like_states_is_left():
    def problem(x):
        return 10 * (x[0] + x[1] - 2) ** 2 + (x[0] - x[1]) ** 2 + 100 * x[2] ** 2, [
            x[2] - x[0] * x[1] + 0.5
        ]

    x, stats = minimise(problem, [1.0, 1.0, 0.5])
    best = minimize(lambda x: problem([*x, x[0] * x[1] - 0.5])[0], [1.5, 0.5], tol=1e-10)
    assert stats["success"]
    assert_allclose(np.sort(x[:2]), np.sort(best.x), atol=1e-5)
    assert np.ptp(best.x) > 0.5


def test_a_saddle_point_of_the_cost_is_no_success():
    def problem(x):
        return x[0] ** 2 + x[1] ** 2 + 3 * x[0] * x[1], []

    assert not minimise(problem, [0.0, 0.0])[1]["success"]


def test_rows_that_contradict_each_other_are_no_success():
    def problem(x):
        return ca.sumsqr(x), [x[0] + x[1] - 1, x[0] + x[1] - 1.001]

    assert "cannot all be met" in minimise(problem, [0.0, 0.0])[1]["return_status"]


@pytest.mark.parametrize("wild", [1e30, -1e200, np.inf])
@pytest.mark.parametrize("where", ["reading", "guess", "lower"])
def test_wild_numbers_end_in_bounded_work_with_no_false_success(wild, where):
    y, given, budget = swings(10), {"lower": -5.0, "guess": 0.3}, Budget()
    if where == "reading":
        y[4] = wild
    else:
        given[where] = wild
    found, stats = pendulum().solve(y, budget=budget, **given)
    assert budget.work <= 300
    if stats["success"]:
        assert np.isfinite(found).all()
        if where == "guess" or (where == "lower" and wild < 0):
            assert_allclose(found, pendulum().solve(y)[0], atol=1e-6)
        else:
            assert stats["cost"] > 1e20


def test_the_cost_of_a_failure_is_that_of_the_point_returned():
    def problem(x):
        return ca.sumsqr(x), [x[0] + x[1] - 1]

    x, stats = minimise(problem, [1e30, 1.0], "ipopt")
    assert not stats["success"]
    assert stats["cost"] == pytest.approx(x @ x)


def test_a_start_that_is_not_a_number():
    found, stats = level(0.1).solve(swings(10), guess=np.nan)
    assert stats["success"]
    assert_allclose(found, level(0.1).solve(swings(10))[0], atol=1e-9)
