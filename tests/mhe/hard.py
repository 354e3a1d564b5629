"""Plants on which an MHE is hard, and the solution of all their data at once, by IPOPT."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from mrest_plugin import Below, MultirateMHE
from tests.mhe.linear import new_model


@dataclass
class Plant:
    """x+ = f(x, u) + w and y = h(x) + v, with independent noise of the given deviations.

    The last channel is an assay if `every` is set: taken that often, and `delay` steps late.
    """

    f: Callable
    h: Callable
    start: list
    guess: list
    prior: list
    w: list
    v: list
    steps: int = 60
    u: Callable = lambda k: 0.0
    lower: float | list = -np.inf
    upper: float | list = np.inf
    least_w: float = -np.inf
    limit: Callable | None = None  # limit(x) <= 0
    project: Callable = lambda x: x  # keeps the truth within `limit`
    huber: float | None = None
    outliers: float = 0.0
    detection: float = -np.inf
    every: int = 0
    delay: int = 0
    rate: Callable | None = None  # makes the estimator's model continuous, with f as its flow
    _solver: object = field(default=None, repr=False)

    def simulate(self, seed):
        """Return the true states from the start on, and the readings from the first step on."""
        rng, xs = np.random.default_rng(seed), [np.array(self.start, float)]
        for k in range(self.steps):
            w = self.w * rng.standard_normal(len(self.w))
            x = ca.DM(self.f(ca.DM(xs[-1]), self.u(k))).full().ravel()
            x += np.abs(w) if self.least_w == 0 else w
            xs.append(self.project(np.clip(x, self.lower, self.upper)))
        ys = np.array([ca.DM(self.h(ca.DM(x))).full().ravel() for x in xs[1:]])
        wild = rng.random(ys.shape) < self.outliers
        ys += self.v * rng.standard_normal(ys.shape) * np.where(wild, 40.0, 1.0)
        if self.every:
            ys[np.arange(1, self.steps + 1) % self.every != 0, -1] = np.nan
        return np.array(xs), ys

    def model(self):
        model = new_model("continuous" if self.rate else "discrete")
        x, u = model.set_variable("_x", "x", (len(self.start), 1)), model.set_variable("_u", "u")
        model.set_rhs("x", (self.rate or self.f)(x, u), process_noise=True)
        for i, channel in enumerate(ca.vertsplit(self.h(x))):
            model.set_meas(f"y{i}", channel)
        model.setup()
        return model

    def mhe(self, horizon, **settings):
        mhe = MultirateMHE(self.model())
        mhe.set_param(**{"n_horizon": horizon, "t_step": 1.0, "huber": self.huber} | settings)
        mhe.settings.collocation_deg = 3
        mhe.set_covariances(P0=np.square(self.prior), Q=np.square(self.w), R=np.square(self.v))
        mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = self.lower, self.upper
        mhe.bounds["lower", "_w", "x"] = self.least_w
        if self.limit:
            mhe.set_nl_cons("limit", self.limit(mhe.model.x["x"]), ub=0.0)
        mhe.setup()
        mhe.x0 = np.array(self.guess, float)
        mhe.set_initial_guess()
        return mhe

    def arrivals(self, ys, k):
        """Return the readings that come with step k, and the late ones with their time."""
        y = [Below(self.detection) if value < self.detection else value for value in ys[k - 1]]
        if not self.delay:
            return y, []
        taken, late = k - self.delay, []
        if taken > 0 and not np.isnan(assay := ys[taken - 1, -1]):
            assay = Below(self.detection) if assay < self.detection else assay
            late.append(([None] * (len(y) - 1) + [assay], taken))
        return [*y[:-1], None], late

    def drive(self, mhe, ys):
        """Yield the number and the estimate of each step."""
        for k in range(1, len(ys) + 1):
            y, late = self.arrivals(ys, k)
            for reading, t in late:
                mhe.add_measurement(reading, t=t)
            yield k, mhe.make_step(y, u=self.u(k - 1)).ravel()

    def all_at_once(self, xs, ys, k):
        """Return the states up to step k, given what has arrived by then.

        It is the better of the optima that are found from the truth and from the guess.
        """
        known, (steps, n) = ys.copy(), xs[1:].shape
        known[k:] = np.nan
        if self.delay:
            known[max(k - self.delay, 0) :, -1] = np.nan
        read, below = ~np.isnan(known), known < self.detection
        known = np.where(below, self.detection, np.nan_to_num(known))
        past = np.arange(steps + 1) <= k
        lower, upper = (
            np.where(past[:, None], side, free) + np.zeros(n)
            for side, free in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        # A reading's residual has a part that Huber's cost charges linearly, and a part under a
        # detection limit that costs nothing.
        parts = [np.full(ys.shape, np.inf if self.huber else 0.0)] * 2 + [
            np.where(below, np.inf, 0.0)
        ]
        bounds = {
            "lbx": np.r_[lower.ravel(), np.zeros(3 * ys.size)],
            "ubx": np.r_[upper.ravel(), np.ravel(parts)],
            "lbg": np.r_[np.full(steps * n, self.least_w), np.full(steps + 1, -np.inf)],
            "ubg": np.r_[np.full(steps * n, np.inf), np.where(past, 0.0, np.inf)],
        }
        self._solver, found = self._solver or self._build(), []
        for start in (xs, np.tile(self.guess, (steps + 1, 1))):
            x0, p = np.r_[start.ravel(), np.zeros(3 * ys.size)], np.r_[known.ravel(), read.ravel()]
            result = self._solver(x0=x0, p=p, **bounds)
            if self._solver.stats()["success"]:
                found.append((float(result["f"]), result["x"].full()[: xs.size].reshape(xs.shape)))
        return min(found, key=lambda pair: pair[0])[1][: k + 1]

    def _build(self):
        X = ca.SX.sym("X", len(self.start), self.steps + 1)
        y, read, up, down, under = (ca.SX.sym("s", len(self.v), self.steps) for _ in range(5))
        cost, noises = ca.sumsqr((X[:, 0] - ca.DM(self.guess)) / ca.DM(self.prior)), []
        for k in range(self.steps):
            noises.append(X[:, k + 1] - self.f(X[:, k], self.u(k)))
            if self.rate:  # the noise on the rate that has this effect, to first order
                w = ca.SX.sym("w", len(self.w))
                reached = _flow(lambda x, u, w=w: self.rate(x, u) + w)(X[:, k], self.u(k))
                effect = ca.substitute(ca.jacobian(reached, w), w, 0 * w)
                noises[-1] = ca.solve(effect, noises[-1])
            residual = read[:, k] * (y[:, k] - self.h(X[:, k + 1])) / ca.DM(self.v)
            cost += ca.sumsqr(noises[-1] / ca.DM(self.w))
            cost += ca.sumsqr(residual - up[:, k] + down[:, k] - under[:, k])
            cost += 2 * (self.huber or 0.0) * ca.sum1(up[:, k] + down[:, k])
        limits = [self.limit(x) if self.limit else 0 * x[0] - 1 for x in ca.horzsplit(X)]
        problem = {
            "x": ca.veccat(X, up, down, under),
            "p": ca.veccat(y, read),
            "f": cost,
            "g": ca.vertcat(*noises, *limits),
        }
        quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0, "ipopt.max_iter": 300}
        return ca.nlpsol("all", "ipopt", problem, quiet | {"show_eval_warnings": False})


def _dimerise(x, u):
    return ca.vertcat(x[0] / (0.032 * x[0] + 1), x[1] + 0.016 * x[0] ** 2 / (0.032 * x[0] + 1))


def _flow(rate):
    """Return one Runge-Kutta step of unit length."""

    def f(x, u):
        slopes = [rate(x, u)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(rate(x + share * slopes[-1], u))
        return x + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

    return f


def _three_species(c, u):
    first, second = 0.5 * c[0] - 0.05 * c[1] * c[2], 0.2 * c[1] ** 2 - 0.01 * c[2]
    reactions = ca.vertcat(-first, first - 2 * second, first + second)
    return 0.25 * (reactions + 0.01 * (ca.DM([0.5, 0.05, 0.0]) - c))


def _second_order_decay(x, u):
    return ca.vertcat(u - 0.05 * x[1] * x[0] ** 2, 0)


def _grow(x, u):
    biomass, sugar, rate = ca.vertsplit(x)
    growth = 0.2 * rate * biomass * sugar / (1.0 + sugar)
    return ca.vertcat(biomass + growth - 0.01 * biomass, sugar - 1.5 * growth + u - 0.02, rate)


def _swing(x, u):
    speed = x[1] - 0.2 * (ca.sin(x[0]) + 0.1 * x[1])
    return ca.vertcat(x[0] + 0.2 * speed, speed)


def _into_circle(x):
    return x / max(1.0, np.hypot(*x))


PLANTS = {
    # The tank is empty from step 10 to step 40.
    "empty tank": Plant(
        lambda x, u: x + u,
        lambda x: ca.vertcat(x, x),
        [0.5],
        [0.5],
        [0.1],
        [0.02],
        [0.5, 0.05],
        u=lambda k: -0.05 if k < 40 else 0.05,
        lower=0.0,
        every=6,
        delay=7,
    ),
    "level at zero": Plant(
        lambda x, u: x,
        lambda x: x,
        [0.0],
        [1.0],
        [1.0],
        [0.02],
        [0.3],
        lower=0.0,
    ),
    "overflowing tanks": Plant(
        lambda x, u: ca.vertcat(0.95 * x[0] + u, 0.05 * x[0] + 0.95 * x[1]),
        lambda x: ca.vertcat(x[1], x[0]),
        [1.0, 1.0],
        [0.2, 1.5],
        [1.0, 1.0],
        [0.03, 0.01],
        [0.1, 0.1],
        u=lambda k: 0.2 if k % 40 < 25 else 0.0,
        lower=0.0,
        upper=2.0,
        every=8,
        delay=12,
    ),
    "one-sided noise": Plant(
        lambda x, u: ca.vertcat(0.99 * x[0] + 0.2 * x[1], -0.1 * x[0] + 0.3 * x[1]),
        lambda x: x[0] - 3 * x[1],
        [0.0, 0.0],
        [0.0, 0.0],
        [1.0, 1.0],
        [0.02, 1.0],
        [0.3],
        least_w=0.0,
    ),
    "within a circle": Plant(
        lambda x, u: ca.vertcat(1.02 * x[0] - 0.1 * x[1], 0.1 * x[0] + 1.02 * x[1]),
        lambda x: x[0],
        [0.7, 0.0],
        [0.3, 0.3],
        [0.5, 0.5],
        [0.03, 0.03],
        [0.1],
        limit=lambda x: ca.sumsqr(x) - 1,
        project=_into_circle,
    ),
    "outliers": Plant(
        lambda x, u: ca.vertcat(x[0] + 0.1 * x[1], 0.98 * x[1]),
        lambda x: ca.vertcat(x[0], x[0] + x[1]),
        [5.0, 0.5],
        [0.0, 0.0],
        [10.0, 1.0],
        [0.01, 0.01],
        [0.3, 0.1],
        huber=2.0,
        outliers=0.15,
        every=4,
        delay=6,
    ),
    "pendulum with outliers": Plant(
        _swing,
        lambda x: ca.vertcat(ca.sin(x[0]), x[1]),
        [1.2, 0.0],
        [0.5, 0.3],
        [0.7, 0.7],
        [0.003, 0.02],
        [0.1, 0.05],
        huber=1.5,
        outliers=0.1,
        every=5,
        delay=3,
    ),
    # The next two are from Haseltine and Rawlings (2005).
    "2A -> B": Plant(
        _dimerise,
        ca.sum1,
        [3.0, 1.0],
        [0.1, 4.5],
        [6.0, 6.0],
        [1e-3, 1e-3],
        [0.1],
        lower=0.0,
    ),
    "three species": Plant(
        _flow(_three_species),
        lambda x: 32.84 * ca.sum1(x),
        [0.5, 0.05, 0.0],
        [0.0, 0.0, 3.5],
        [4.0] * 3,
        [1e-3] * 3,
        [0.25],
        lower=0.0,
    ),
    "starved culture": Plant(
        _grow,
        lambda x: ca.vertcat(x[0] * x[2], x[1]),
        [1.0, 3.0, 0.8],
        [0.6, 4.0, 1.3],
        [0.5, 1.5, 0.6],
        [0.01, 0.02, 1e-3],
        [0.1, 0.05],
        u=lambda k: 0.15 * (k > 40),
        lower=0.0,
        detection=0.1,
        every=4,
        delay=6,
    ),
}
PLANTS["one sensor with outliers"] = Plant(
    lambda x, u: x, lambda x: x, [5.0], [5.2], [0.3], [0.02], [0.1], huber=2.0, outliers=0.05
)
PLANTS["2A -> B, continuous"] = replace(
    PLANTS["2A -> B"], rate=lambda x, u: 0.016 * x[0] ** 2 * ca.DM([-2, 1])
)
PLANTS["unknown rate, continuous"] = Plant(
    _flow(_second_order_decay),
    lambda x: ca.vertcat(x[0], x[0]),
    [2.0, 0.6],
    [1.0, 1.5],
    [1.0, 1.0],
    [2e-3, 1e-4],
    [0.5, 0.01],
    u=lambda k: 0.1 * (k % 20 > 12),
    every=7,
    delay=11,
    rate=_second_order_decay,
)
