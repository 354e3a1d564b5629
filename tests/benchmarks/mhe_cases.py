"""The problems that the MHE is timed on, written for the host so that both classes can run them."""

from functools import partial

import casadi as ca
import numpy as np

from mrest_plugin.models.dompc.internals import read_model
from mrest_plugin.plants import cstr
from tests.mhe.linear import new_model

DEVIATIONS = cstr.NOISE * cstr.steady_state()


def reactor_model(kind="discrete", reactors=1, parameters=(), assay=False):
    """CSTRs that exchange a little heat in a row, with T, h and the inputs measured."""
    rhs, model = read_model(cstr.make_model(kind, parameters=parameters)).rhs, new_model(kind)
    states = [model.set_variable("_x", f"x{i}", (3, 1)) for i in range(reactors)]
    u = model.set_variable("_u", "u", (2, 1))
    p = ca.vertcat(*(model.set_variable("_p", name) for name in parameters))
    for i, x in enumerate(states):
        exchange = ca.vertcat(0, 0.01 * (states[max(i - 1, 0)][1] - x[1]), 0)
        model.set_rhs(f"x{i}", rhs(x, u, [], [], p, 0) + exchange, process_noise=True)
        model.set_meas(f"y{i}", x[1:])
    model.set_meas("u_read", u, meas_noise=False)
    if assay:
        model.set_meas("assay", states[0][0])
    model.setup()
    return model


def readings(steps, reactors=1):
    run, rng = cstr.simulate(steps, seed=0), np.random.default_rng(1)
    others = [
        run.x[:, 1:] + DEVIATIONS[1:] * rng.standard_normal((steps, 2)) for _ in range(1, reactors)
    ]
    return np.hstack([run.y, *others, run.u]), run


def estimator(cls, model, horizon=20, prepare=None, **settings):
    reactors, names = model.n_x // 3, model.p.keys()[1:]
    mhe, weights = cls(model, names), np.tile(DEVIATIONS, reactors) ** -2.0
    mhe.set_param(n_horizon=horizon, t_step=cstr.T_STEP, meas_from_data=True, **settings)
    mhe.settings.supress_ipopt_output()
    nominal = np.array([cstr.PARAMETERS[name] for name in names])
    by_step = cstr.T_STEP**2 if model.model_type == "continuous" else 1.0
    if "assay" in model.y.keys():  # noqa: SIM118
        mhe.set_covariances(P0=100 / weights, Q=1 / weights, R=DEVIATIONS[[1, 2, 0]] ** 2)
    else:
        mhe.set_default_objective(
            np.diag(weights / 100),
            np.diag(np.tile(DEVIATIONS[1:], reactors) ** -2.0),
            np.diag((0.01 * nominal) ** -2.0) if names else None,
            np.diag(weights * by_step),
        )
    if prepare:
        prepare(mhe)
    mhe.setup()
    mhe.x0, mhe.p_est0 = np.tile(cstr.steady_state(), reactors), 1.03 * nominal
    mhe.u0 = np.array(list(cstr.INPUTS.values()))
    mhe.set_initial_guess()
    return mhe


def cap_concentration(limit, mhe):
    mhe.bounds["upper", "_x", "x0", 0] = limit


def bound_active_half_the_time(run):
    return partial(cap_concentration, np.quantile(run.x[:, 0], 0.3))


def limit_reaction_rate(mhe):
    c, T = mhe.model.x["x0", 0], mhe.model.x["x0", 1]
    mhe.set_nl_cons("rate", c * ca.exp(8750 / 324.5 - 8750 / T), ub=1.1)


class FatropMHE:
    """The discrete case in its smallest form, for Fatrop, called through a buffer."""

    def __init__(self, horizon=20):
        rhs = read_model(cstr.make_model()).rhs
        x, w = ca.SX.sym("x", 3, horizon + 1), ca.SX.sym("w", 3, horizon)
        prior, y = ca.SX.sym("prior", 3), ca.SX.sym("y", 4, horizon)
        cost, gaps = ca.sumsqr((x[:, 0] - prior) / DEVIATIONS) / 100 + ca.sumsqr(w), []
        for k in range(horizon):
            gaps.append(x[:, k + 1] - rhs(x[:, k], y[2:, k], [], [], [], w[:, k] * DEVIATIONS))
            cost += ca.sumsqr((x[1:, k + 1] - y[:2, k]) / DEVIATIONS[1:])
        variables = ca.vertcat(ca.vec(ca.vertcat(x[:, :-1], w)), x[:, -1])
        problem = {"x": variables, "p": ca.veccat(prior, y), "f": cost, "g": ca.vertcat(*gaps)}
        options = {"structure_detection": "auto", "equality": [True] * 3 * horizon}
        options |= {"print_time": False, "calc_lam_p": False, "fatrop.print_level": 0}
        self.solver = ca.nlpsol("fatrop", "fatrop", problem, options)
        self.solution = np.resize([*cstr.steady_state(), 0, 0, 0], variables.numel())
        self.guess, self.p, self.zero = self.solution.copy(), None, np.zeros(3 * horizon)
        self.limits = np.full((2, len(self.guess)), np.inf) * [[-1], [1]]

    def make_step(self, y):
        if self.p is None:
            self.p = np.concatenate([np.zeros(3), np.resize(y, 4 * len(self.zero) // 3)])
            self.buffer, self.run = self.solver.buffer()
            for i, array in enumerate([self.guess, self.p, *self.limits, self.zero, self.zero]):
                self.buffer.set_arg(i, memoryview(array))
            self.buffer.set_res(0, memoryview(self.solution))
        self.p[3:-4], self.p[-4:], self.p[:3] = self.p[7:], y, self.solution[6:9]
        self.guess[:-6], self.guess[-6:-3], self.guess[-3:] = (
            self.solution[6:],
            0,
            self.solution[-3:],
        )
        self.run()
        return self.solution[-3:, None].copy()
