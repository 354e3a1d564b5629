"""A linear and a nonlinear plant to fit, simulated without the package."""

import casadi as ca
import numpy as np
import pandas as pd
from do_mpc.model import Model
from scipy.stats import multivariate_normal

import mrest_plugin as mp


def as_log(rows):
    return pd.DataFrame(rows, columns=["time", "channel", "value"])


def as_mhe(model, dt, x0, p, estimated=(), settings=None, **covariances):
    mhe = mp.MultirateMHE(model, estimated)
    for name, value in {"n_horizon": 4, "t_step": dt, **(settings or {})}.items():
        setattr(mhe.settings, name, value)
    mhe.set_covariances(**covariances)
    template = mhe.get_p_template()
    for name in p.keys() - set(estimated):
        template[name] = p[name]
    mhe.set_p_fun(lambda t: template)
    mhe.setup()
    mhe.x0, mhe.p_est0 = np.array(x0, float), np.array([p[name] for name in estimated])
    mhe.set_initial_guess()
    return mhe


class Lags:
    """Two lags in series. The first is read every step, and the second every third."""

    true = {"pole": 0.8, "gain": 0.5, "second": 2.0}  # noqa: RUF012
    guess = {"pole": (0.5, 0.0, 1.0), "gain": 1.0, "second": 0.0}  # noqa: RUF012
    Q, R, P0 = np.diag([0.04, 0.02]), np.diag([0.09, 0.04]), np.diag([0.1, 0.05])
    channels = ("fast", "lab")

    @staticmethod
    def matrices(pole, gain):
        return np.array([[pole, 0.0], [0.3, 0.7]]), np.array([[gain], [0.0]])

    @staticmethod
    def model():
        model = Model("discrete")
        a, b = (model.set_variable("_x", name) for name in ("first", "second"))
        pole, gain = (model.set_variable("_p", name) for name in ("pole", "gain"))
        model.set_rhs("first", pole * a + gain * model.set_variable("_u", "u"), process_noise=True)
        model.set_rhs("second", 0.3 * a + 0.7 * b, process_noise=True)
        model.set_meas("fast", a)
        model.set_meas("lab", b)
        model.setup()
        return model

    @classmethod
    def ekf(cls, **options):
        kf = mp.MultirateExtendedKalmanFilter.from_model(cls.model(), 1.0, **options)
        kf.P, kf.Q, kf.R = cls.P0.copy(), 0.3 * np.eye(2), 0.01 * np.eye(2)
        return kf

    @classmethod
    def mhe(cls, estimated=(), **settings):
        prior = {"P_p": 1.0} if estimated else {}
        p = {"pole": 0.5, "gain": 1.0}
        return as_mhe(
            cls.model(), 1.0, [0, 0], p, estimated, settings, P0=cls.P0, Q=0.3, R=0.01, **prior
        )

    @classmethod
    def matrix_filter(cls, pole, gain, second):
        kf = mp.MultirateKalmanFilter(2, 2, dim_u=1, channels=cls.channels)
        (kf.F, kf.B), kf.H, kf.x = cls.matrices(pole, gain), np.eye(2), np.array([0.0, second])
        kf.P, kf.Q, kf.R = cls.P0.copy(), 0.3 * np.eye(2), 0.01 * np.eye(2)
        return kf

    @classmethod
    def simulate(cls, rng, steps, spread=0.0):
        F, B = cls.matrices(cls.true["pole"], rng.normal(cls.true["gain"], spread))
        x, rows = rng.normal([0, cls.true["second"]], np.sqrt(cls.P0.diagonal())), []
        for k, u in enumerate(rng.normal(0, 2, steps + 1)):
            y = rng.normal(x, np.sqrt(cls.R.diagonal()))
            rows += [(k, "u", u), (k, "fast", y[0])] + [(k, "lab", y[1])] * (k % 3 == 0)
            x = rng.normal(F @ x + B[:, 0] * u, np.sqrt(cls.Q.diagonal()))
        return as_log(rows)

    @classmethod
    def log_density(cls, log, values, Q, R, spread=0.0):
        """Of all readings at once, as a linear function of the start, the gain and the noise."""
        F, B = cls.matrices(values["pole"], 1.0)
        u = log[log["channel"] == "u"]["value"].to_numpy()
        free, forced = [np.array([0.0, values["second"]])], [np.zeros(2)]
        maps = [np.sqrt(cls.P0) @ np.eye(2, 2 * len(u))]
        for k in range(1, len(u)):
            free.append(F @ free[-1])
            forced.append(F @ forced[-1] + B[:, 0] * u[k - 1])
            maps.append(F @ maps[-1] + np.linalg.cholesky(Q) @ np.eye(2, 2 * len(u), 2 * k))
        rows = log[log["channel"] != "u"]
        k, i = rows["time"].to_numpy(int), (rows["channel"] == "lab").to_numpy(int)
        G, by_gain = np.array(maps)[k, i], np.array(forced)[k, i]
        S = G @ G.T + spread**2 * np.outer(by_gain, by_gain) + (k == k[:, None]) * R[np.ix_(i, i)]
        return multivariate_normal.logpdf(
            rows["value"], np.array(free)[k, i] + values["gain"] * by_gain, S
        )


class Culture:
    """A chemostat with Monod's kinetics. Its gas is read every step, and its substrate rarely."""

    true = {"rate": 0.6, "half": 1.5, "cells": 1.0}  # noqa: RUF012
    guess = {"rate": (0.4, 0.05, 3.0), "half": (3.0, 0.1, 20.0), "cells": 1.5}  # noqa: RUF012
    Q, R, dt = np.diag([1e-3, 4e-3]), np.diag([4e-4, 1e-2]), 0.25

    @staticmethod
    def rates(cells, food, flow, rate, half):
        growth = rate * food / (half + food) * cells
        return growth - flow * cells, flow * (10 - food) - 2 * growth, growth

    @classmethod
    def model(cls):
        model = Model("continuous")
        x = [model.set_variable("_x", name) for name in ("cells", "food")]
        p = [model.set_variable("_p", name) for name in ("rate", "half")]
        *change, growth = cls.rates(*x, model.set_variable("_u", "flow"), *p)
        for name, rhs in zip(("cells", "food"), change, strict=True):
            model.set_rhs(name, rhs, process_noise=True)
        model.set_meas("gas", ca.log(1 + growth))
        model.set_meas("lab", x[1])
        model.setup()
        return model

    @classmethod
    def ekf(cls, **options):
        kf = mp.MultirateExtendedKalmanFilter.from_model(cls.model(), cls.dt, **options)
        kf.x, kf.P = np.array([1.5, 6.0]), np.diag([0.0, 0.04])
        kf.Q, kf.R = 0.01 * np.eye(2), 0.003 * np.eye(2)
        return kf

    @classmethod
    def simulate(cls, rng, steps, spread=0.0):
        p = rng.normal(cls.true["rate"], spread), cls.true["half"]
        x, rows, h = np.array([cls.true["cells"], rng.normal(6.0, 0.2)]), [], cls.dt / 2
        for k in range(steps + 1):
            flow = 0.4 if k // 20 % 2 else 0.2
            y = rng.normal([np.log1p(cls.rates(*x, flow, *p)[2]), x[1]], np.sqrt(cls.R.diagonal()))
            t = k * cls.dt
            rows += [(t, "flow", flow), (t, "gas", y[0])] + [(t, "lab", y[1])] * (k % 2 == 0)
            for _ in range(2):  # Runge and Kutta's classical steps
                slopes = [np.zeros(2)]
                for share in (0, 0.5, 0.5, 1):
                    slopes.append(np.array(cls.rates(*(x + share * h * slopes[-1]), flow, *p)[:2]))
                x = x + h * np.dot([0, 1, 2, 2, 1], slopes) / 6
            x = rng.normal(x, np.sqrt(cls.Q.diagonal()))
        return as_log(rows)


def recovery(plant, seed, runs, steps, varying, spread):
    """Fit simulated runs. Return each unknown's value, interval and truth."""
    rng = np.random.default_rng(seed)
    logs = [plant.simulate(rng, steps, spread) for _ in range(runs)]
    kf = plant.ekf()
    fitted = mp.fit(kf, logs, plant.guess, per_run=[varying])
    given = np.concatenate([kf.Q.diagonal(), kf.R.diagonal()])[:, None]
    noise = fitted.scales[["scale", "low", "high"]].set_axis(["value", "low", "high"], axis=1)
    noise = (noise * given).set_axis([" of ".join(label) for label in noise.index])
    table = pd.concat([fitted.parameters, fitted.spreads.set_axis(["spread"]), noise])
    truth = [*plant.true.values(), spread, *plant.Q.diagonal(), *plant.R.diagonal()]
    return table.assign(true=truth, converged=fitted.converged)
