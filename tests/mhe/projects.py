"""Ordinary do-mpc projects, written for the host, that either class can run."""

import casadi as ca
import numpy as np

from mrest_plugin import MultirateMHE
from tests.mhe.linear import new_model


def host_class():
    from do_mpc.estimator import MHE

    return MHE


def pendulum(kind="continuous", symbols="SX", algebraic=False):
    """A damped pendulum with a measured torque, a drifting load and two parameters."""
    model = new_model(kind, symbols)
    angle, rate = model.set_variable("_x", "angle"), model.set_variable("_x", "rate")
    torque, load = model.set_variable("_u", "torque"), model.set_variable("_tvp", "load")
    gravity, damping = model.set_variable("_p", "gravity"), model.set_variable("_p", "damping")
    friction = damping * rate
    if algebraic:
        friction = model.set_variable("_z", "friction")
        model.set_alg("friction", friction + 0.1 * friction**3 - damping * rate)
    rates = {"angle": rate, "rate": torque - gravity * ca.sin(angle) - friction - load}
    for name, state in (("angle", angle), ("rate", rate)):
        rhs = rates[name] if kind == "continuous" else state + 0.1 * rates[name]
        model.set_rhs(name, rhs, process_noise=name == "rate")
    model.set_meas("height", ca.sin(angle))
    model.set_meas("speed", rate + 0.1 * friction)
    model.set_meas("torque_read", torque, meas_noise=False)
    model.set_expression("power", damping * rate**2)
    model.setup()
    return model


def pendulum_readings(steps=15, seed=0):
    t = 0.1 * np.arange(1, steps + 1)
    clean = np.column_stack([0.5 * np.cos(2 * t), -np.sin(2 * t), 0.3 * np.sin(t)])
    return clean + 0.03 * np.random.default_rng(seed).standard_normal(clean.shape)


def pendulum_mhe(cls=MultirateMHE, model=None, prepare=None, extend=None, **settings):
    mhe = cls(model or pendulum(), ["damping"])
    mhe.set_param(n_horizon=5, t_step=0.1, meas_from_data=True, store_full_solution=True)
    mhe.set_param(**settings)
    mhe.settings.supress_ipopt_output()
    mhe.settings.nlpsol_opts["ipopt.tol"] = 1e-11
    mhe.set_default_objective(
        np.diag([5.0, 2.0]), np.array([[30.0, 5.0], [5.0, 20.0]]), np.array([[4.0]]), np.eye(1)
    )
    tvp, p = mhe.get_tvp_template(), mhe.get_p_template()

    def tvp_fun(t):
        for k in range(mhe.settings.n_horizon + 1):
            tvp["_tvp", k, "load"] = 0.1 * np.sin(t + 0.1 * k)
        return tvp

    def p_fun(t):
        p["gravity"] = 4.0 + 0.1 * t
        return p

    mhe.set_tvp_fun(tvp_fun)
    mhe.set_p_fun(p_fun)
    if prepare:
        prepare(mhe)
    mhe.prepare_nlp()
    if extend:
        extend(mhe)
    mhe.create_nlp()
    mhe.x0, mhe.p_est0 = np.array([0.4, 0.1]), 0.3
    mhe.set_initial_guess()
    return mhe


def small_mhe(rhs, measurements, prepare=None, **settings):
    """One state x and one estimated parameter k, from x = 1 and k = 2, with precise channels."""
    model = new_model("discrete")
    x, k = model.set_variable("_x", "x"), model.set_variable("_p", "k")
    model.set_rhs("x", rhs(x, k), process_noise=True)
    for i, measurement in enumerate(measurements):
        model.set_meas(f"y{i}", measurement(x, k))
    model.setup()
    mhe = MultirateMHE(model, ["k"])
    mhe.set_param(**{"n_horizon": 5, "t_step": 1.0} | settings)
    mhe.set_covariances(P0=1.0, Q=1e-6, R=1e-4, P_p=1.0)
    if prepare:
        prepare(mhe)
    mhe.setup()
    mhe.x0, mhe.p_est0 = 1.0, 2.0
    mhe.set_initial_guess()
    return mhe


def scalar_model(noise=True, gain=False):
    """x+ = x (+ w) and y = x + v, or y = g x + v."""
    model = new_model("discrete")
    x = model.set_variable("_x", "x")
    model.set_rhs("x", x, process_noise=noise)
    model.set_meas("y", x * model.set_variable("_p", "g") if gain else x)
    model.setup()
    return model


def scalar_mhe(prepare=None, covariances=True, noise=True, **settings):
    """Unit weights or unit covariances on `scalar_model`, from x0 = 0."""
    mhe = MultirateMHE(scalar_model(noise))
    mhe.set_param(**{"n_horizon": 5, "t_step": 1.0, "meas_from_data": True} | settings)
    mhe.settings.supress_ipopt_output()
    if covariances:
        mhe.set_covariances(P0=1.0, Q=1.0 if noise else None, R=1.0)
    else:
        mhe.set_default_objective(np.eye(1), np.eye(1), None, np.eye(1) if noise else None)
    if prepare:
        prepare(mhe)
    mhe.setup()
    mhe.set_initial_guess()
    return mhe


def bounded_noise(mhe):
    mhe.bounds["upper", "_x", "x"] = 1.0
    mhe.bounds["lower", "_v", "y"], mhe.bounds["upper", "_v", "y_noise"] = -0.5, 0.5
