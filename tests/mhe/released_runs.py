"""Runs that the first release saved part of the way through, as tests/checkpoints/mhe_*_v1.npz.

The files were written by that release, after `drive(mhe, range(SAVED_AT))` and the late readings
of the next step. They are never written again.
"""

import casadi as ca
import do_mpc
import numpy as np

from mrest_plugin import MultirateMHE

SAVED_AT, STEPS = 9, 16
_YS = [0.9, 0.5] + [0.1, 0.05] * np.random.default_rng(0).standard_normal((STEPS, 2))


def _tanks(kind, algebraic=False):
    model = do_mpc.model.Model(kind)
    x = model.set_variable("_x", "x", (2, 1))
    flow = 0.3 * ca.tanh(x[0])
    if algebraic:
        z = model.set_variable("_z", "flow")
        model.set_alg("valve", z - flow)
        flow = z
    rate = ca.vertcat(0.22 - flow, flow - 0.4 * x[1])
    model.set_rhs("x", rate if kind == "continuous" else x + rate, process_noise=True)
    model.set_meas("probe", x[0])
    model.set_meas("lab", x[1] + flow - 0.22)
    model.setup()
    return model


def build(name):
    dae = name == "legendre_dae"
    mhe = MultirateMHE(_tanks("continuous" if dae else "discrete", dae))
    mhe.set_param(n_horizon=3, t_step=1.0, max_delay=8.0)
    R = np.diag([0.01, 0.0025])
    if dae:
        mhe.settings.collocation_type = "legendre"
    if name == "correlated_huber":
        mhe.settings.huber, R = 1.5, R + 0.002 * (1 - np.eye(2))
    if name == "nl_cons":
        mhe.set_nl_cons("brim", mhe.model.x["x"][0], ub=0.93)
        mhe.set_nl_cons("sum", ca.sum1(mhe.model.x["x"]), ub=1.42, soft_constraint=True)
    mhe.set_covariances(P0=0.1, Q=1e-3, R=R)
    mhe.setup()
    mhe.x0 = np.array([0.7, 0.6])
    mhe.set_initial_guess()
    return mhe


def add_late_readings(mhe, k):
    """One for the window, and one for behind it."""
    if k % 3 == 0 and k > 5:
        mhe.add_measurement({"lab": _YS[k - 2, 1]}, t=k - 1)
        mhe.add_measurement({"lab": _YS[k - 6, 1]}, t=k - 5)


def drive(mhe, steps):
    """Return the estimates. The probe's third and eighth readings are far too low."""
    estimates = []
    for k in steps:
        y = [_YS[k, 0] - 0.6 * (k in (2, 7)), _YS[k, 1] if k % 3 == 2 else None]
        estimates.append(mhe.make_step(y).ravel())
        add_late_readings(mhe, k + 1)
    return np.array(estimates)
