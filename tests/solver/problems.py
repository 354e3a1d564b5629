"""Smoothing problems as chains, and small programmes, with helpers to solve and check them."""

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

from mrest_plugin.solver.chain import Chain
from mrest_plugin.solver.ipopt import QUIET
from mrest_plugin.solver.programme import Programme, Solution
from mrest_plugin.solver.solvers import Solvers

TIGHT = QUIET | {"ipopt.tol": 1e-11, "ipopt.bound_relax_factor": 0.0}


def huber(v, limit=1.5):
    return ca.if_else(ca.fabs(v) <= limit, v**2, limit * (2 * ca.fabs(v) - limit))


class Smoother:
    """x+ = step(x) + q w, y = read(x+) + r v and x0 = mean + spread e, at a cost of w, v and e.

    The head's variables are [e; x0], and a stage's are [w; v; x+]. A NaN is no reading.
    """

    def __init__(self, step, read, mean, spread, q, r, loss=lambda v: v**2, symbol=ca.SX):
        self.mean, self.r = np.atleast_1d(mean).astype(float), r
        self.n = n = len(self.mean)
        link, e, w, x = (symbol.sym(name, n) for name in ("link", "e", "w", "x"))
        self.m = m = read(x).numel()
        v, y, none = symbol.sym("v", m), symbol.sym("y", m), symbol.sym("none", 0)
        prior = x - self.mean - ca.DM(spread) * e
        head = ca.Function("head", [ca.vertcat(e, x), none], [ca.sumsqr(e), prior])
        rows = ca.vertcat(step(link) + ca.DM(q) * w - x, read(x) + ca.DM(r) * v - y)
        cost = ca.sumsqr(w) + ca.sum1(loss(v))
        stage = ca.Function("stage", [link, ca.vertcat(w, v, x), y], [cost, rows])
        quantities = [*[-1] * n, *range(n)], [*[-1] * (n + m), *range(n)]
        self.chain = Chain(head, stage, n, *quantities, TIGHT)

    def states(self, count):
        return self.n + (2 * self.n + self.m) * np.arange(count + 1)[:, None] + np.arange(self.n)

    def solve(self, y, choice="fast", lower=-np.inf, upper=np.inf, guess=None, budget=None):
        """Return the states and the statistics. The whole solution is kept as `solution`."""
        y = np.reshape(y, (-1, self.m))
        states = self.states(len(y))
        first_row = states[-1, -1] + 1 + self.n
        bounds = np.zeros((2, first_row + len(y) * (self.n + self.m)))
        bounds[:, : states[-1, -1] + 1] = [[-np.inf], [np.inf]]
        bounds[0, states], bounds[1, states] = lower, upper
        read = np.arange(first_row, bounds.shape[1]).reshape(len(y), self.n + self.m)[:, self.n :]
        bounds[:, read[np.isnan(y)]] = [[-np.inf], [np.inf]]
        start = Solution(*np.zeros((3, bounds.shape[1])))
        start.values[states] = self.mean if guess is None else guess
        self.solution, stats = self.chain.solve(choice, start, y.ravel(), bounds, bounds, budget)
        return self.solution.values[states], stats

    def check_against_ipopt(self, y, atol=1e-6, **given):
        expected, reference = self.solve(y, "ipopt", **given)
        found, stats = self.solve(y, "fast", **given)
        assert reference["success"], reference["return_status"]
        assert stats["success"], stats["return_status"]
        assert_allclose(found, expected, atol=atol)
        assert_allclose(stats["cost"], reference["cost"], rtol=1e-6)
        return found, stats


def level(q, r=0.1, **given):
    """One state that stays where it is."""
    return Smoother(lambda x: x, lambda x: x, 0.5, 1.0, q, r, **given)


def pendulum(q=0.01, **given):
    """Angle, speed and a slowly changing torque. The angle is read."""

    def step(x):
        return x + 0.1 * ca.vertcat(x[1], x[2] - ca.sin(x[0]) - 0.3 * x[1], -0.05 * x[2])

    return Smoother(step, lambda x: x[0], [0.3, 0.0, 0.2], 0.5, q, 0.05, **given)


def swings(count, seed=0):
    noise = 0.05 * np.random.default_rng(seed).standard_normal(count)
    return 0.4 + 0.3 * np.sin(np.arange(count) / 60) + noise


def minimise(
    problem, start, choice="fast", lower=-np.inf, upper=np.inf, options=QUIET, budget=None
):
    """Solve `problem`: x -> (cost, rows that must be zero). Return x and the statistics."""
    x = ca.SX.sym("x", len(start))
    cost, rows = problem(x)
    function = ca.Function("problem", [x, ca.SX.sym("p", 0)], [cost, ca.vertcat(*rows)])
    size = len(start) + len(rows)
    programme = Programme(function, np.ones(size, bool), np.arange(len(start)))
    bounds, first = np.zeros((2, size)), Solution(*np.zeros((3, size)))
    bounds[0, : len(start)], bounds[1, : len(start)] = lower, upper
    first.values[: len(start)] = start
    solvers = Solvers(programme, options, np.zeros(0, bool))
    solution, stats = solvers.solve(choice, first, np.zeros(0), bounds, bounds, budget)
    return solution.values[: len(start)], stats
