"""A small linear plant with a fast and a slow channel, as a log and as every estimator."""

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints

import mrest_plugin as mp

F, B, H = np.array([[0.9, 0.2], [0.0, 0.95]]), np.array([[0.0], [0.1]]), np.eye(2)
Q, R = np.diag([0.02, 0.01]), np.diag([0.25, 0.01])
CHANNELS, DT = ["fast", "lab"], 0.5
KINDS = ["kf", "mixin", "ekf", "ukf", "enkf", "receding", "from_model", "mhe"]


def simulate(steps=30, seed=0, period=4, Q=Q, R=R):
    """Return the log, with the input "u", and the true states."""
    rng = np.random.default_rng(seed)
    rows, xs = [], [rng.normal(size=2)]
    for k in range(steps + 1):
        z, u = xs[-1] + np.sqrt(R.diagonal()) * rng.normal(size=2), np.sin(k / 3)
        rows += [(k * DT, "u", u), (k * DT, "fast", z[0])]
        if k % period == 0:
            rows.append((k * DT, "lab", z[1]))
        xs.append(F @ xs[-1] + B[:, 0] * u + np.sqrt(Q.diagonal()) * rng.normal(size=2))
    return pd.DataFrame(rows, columns=["time", "channel", "value"]), np.array(xs[:-1])


def fx(x, dt, u):
    return F @ np.ravel(x) + B @ u


def make_model():
    import casadi as ca
    from do_mpc.model import Model

    model = Model("discrete")
    x = ca.vertcat(model.set_variable("_x", "a"), model.set_variable("_x", "b"))
    after = F @ x + B @ model.set_variable("_u", "u")
    for i, (state, channel) in enumerate(zip("ab", CHANNELS, strict=True)):
        model.set_rhs(state, after[i], process_noise=True)
        model.set_meas(channel, x[i])
    model.setup()
    return model


class Mixed(mp.MultirateMixin, KalmanFilter):
    pass


def make(kind="kf", **options):
    if kind == "mhe":
        mhe = mp.MultirateMHE(make_model())
        for name, value in {"n_horizon": 3, "t_step": DT, **options}.items():
            setattr(mhe.settings, name, value)
        mhe.set_covariances(P0=1.0, Q=Q, R=R)
        mhe.setup()
        mhe.set_initial_guess()
        return mhe
    named = {"dt": DT, "channels": CHANNELS, **options}
    functions = {"fx": fx, "hx": np.ravel, **named}
    kf = {
        "kf": lambda: mp.MultirateKalmanFilter(2, 2, **named),
        "mixin": lambda: Mixed(2, 2, **named),
        "ekf": lambda: mp.MultirateExtendedKalmanFilter(2, 2, **functions),
        "ukf": lambda: mp.MultirateUnscentedKalmanFilter(
            2, 2, points=MerweScaledSigmaPoints(2, 1.0, 2.0, 0.0), **functions
        ),
        "enkf": lambda: mp.MultirateEnsembleKalmanFilter(
            np.zeros(2), np.eye(2), 2, N=20, seed=1, **functions
        ),
        "receding": lambda: mp.RecedingHorizonKalmanFilter(2, 2, window=3, **functions),
        "from_model": lambda: mp.MultirateExtendedKalmanFilter.from_model(
            make_model(), DT, **options
        ),
    }[kind]()
    if kind in ("kf", "mixin"):
        kf.F, kf.B, kf.H = F, B, H
    kf.Q, kf.R = Q.copy(), R.copy()
    return kf
