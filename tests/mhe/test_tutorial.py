"""The rotating masses of do-mpc's MHE tutorial, whose first window has two local optima."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import MultirateMHE
from tests.mhe.linear import new_model
from tests.mhe.projects import host_class

SPRINGS = 1e-3 * np.array([2.697, 2.66, 3.05, 2.86])
FRICTION = 1e-5 * np.array([6.78, 8.01, 8.82])
INERTIA = 2.25e-4


def three_discs(symbols):
    """Three discs in a row of springs, with a motor at each end."""
    model = new_model("continuous", symbols)
    angles, rates = (model.set_variable("_x", name, (3, 1)) for name in ("angles", "rates"))
    motors, targets = model.set_variable("_x", "motors", 2), model.set_variable("_u", "targets", 2)
    inertias = ca.vertcat(*(model.set_variable("_p", f"inertia_{i}") for i in range(3)))
    model.set_variable("_p", "P_p")
    model.set_variable("_tvp", "P_v", (5, 5))
    torques = SPRINGS * ca.diff(ca.vertcat(motors[0], angles, motors[1]))
    model.set_rhs("angles", rates)
    model.set_rhs("rates", (ca.diff(torques) - FRICTION * rates) / inertias)
    model.set_rhs("motors", 100 * (targets - motors))
    model.set_meas("angles_read", angles)
    model.set_meas("targets_read", targets)
    model.setup()
    return model


def simulate(model, steps=8):
    from do_mpc.simulator import Simulator

    simulator = Simulator(model)
    simulator.set_param(t_step=0.1)
    p, tvp = simulator.get_p_template(), simulator.get_tvp_template()
    simulator.set_p_fun(lambda t: p(INERTIA))
    simulator.set_tvp_fun(lambda t: tvp)
    simulator.setup()
    simulator.x0 = np.random.RandomState(99).rand(8) - 0.5  # the tutorial's
    return [simulator.make_step(np.sin(k + np.array([[0.0], [1.0]]))) for k in range(steps)]


def estimator(cls, model):
    mhe = cls(model, ["inertia_0"])
    mhe.set_param(n_horizon=10, t_step=0.1, nl_cons_check_colloc_points=True)
    mhe.settings.supress_ipopt_output()
    mhe.settings.nlpsol_opts["ipopt.tol"] = 1e-11
    mhe.set_default_objective(1e-4 * np.eye(8), model.tvp["P_v"], model.p["P_p"])
    tvp, p, y = mhe.get_tvp_template(), mhe.get_p_template()(INERTIA), mhe.get_y_template()
    tvp["_tvp", :, "P_v"], p["P_p"] = np.diag([1.0, 1.0, 1.0, 20.0, 20.0]), 1.0

    def y_fun(t):
        for k, row in enumerate(mhe.data._y[::-1][:10]):
            y["y_meas", -1 - k] = row
        return y

    mhe.set_tvp_fun(lambda t: tvp)
    mhe.set_p_fun(lambda t: p)
    mhe.set_y_fun(y_fun)
    for kind, name, limit in (("_u", "targets", 5.0), ("_x", "rates", 6.0)):
        mhe.bounds["lower", kind, name], mhe.bounds["upper", kind, name] = -limit, limit
    mhe.set_nl_cons("light", 1e-5 - mhe._p_est["inertia_0"], 0)
    mhe.set_nl_cons("heavy", mhe._p_est["inertia_0"] - 1e-3, 0)
    mhe.setup()
    return mhe


def run(mhe, readings):
    mhe.p_est0 = 1e-4
    mhe.set_initial_guess()
    return [[*mhe.make_step(y).ravel(), float(mhe.p_est0.cat) / INERTIA] for y in readings]


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_the_tutorial_gives_the_hosts_estimates_from_the_first_step(symbols):
    model = three_discs(symbols)
    readings = simulate(model)
    ours, host = (run(estimator(cls, model), readings) for cls in (MultirateMHE, host_class()))
    assert_allclose(ours, host, atol=1e-4)  # the host stays 1e-8 off a limit on the inertia
