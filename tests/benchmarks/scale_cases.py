"""Large models for timing the MHE, written for the host so that both classes can run them."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mrest_plugin import MultirateMHE
from mrest_plugin.plants import column
from tests.mhe.linear import new_model

HORIZON = 10


class Case(NamedTuple):
    """A model with its readings, and the deviations of the prior, the noise and the sensors."""

    model: Any
    x0: np.ndarray
    y: np.ndarray
    deviations: tuple[float, float, float]
    limits: tuple[float, float] | None = None

    def estimator(self, cls):
        mhe, model = cls(self.model), self.model
        mhe.set_param(n_horizon=HORIZON, t_step=1.0, meas_from_data=True)
        mhe.settings.supress_ipopt_output()
        prior, process, sensor = np.array(self.deviations) ** -2.0
        mhe.set_default_objective(
            prior * np.eye(model.n_x), sensor * np.eye(model.n_v), None, process * np.eye(model.n_w)
        )
        self.finish(mhe)
        mhe.u0 = self.y[0, model.n_v :]
        mhe.set_initial_guess()
        return mhe

    def finish(self, mhe):
        if self.limits:
            mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = self.limits
        mhe.setup()
        mhe.x0 = self.x0


def distillation(n, steps):
    run, model = (
        column.simulate(steps, n=n),
        column.make_model(n=n, assays=False, measured_reflux=True),
    )
    y = np.hstack([run.y[:, : len(column.SENSORS)], run.u])
    return Case(model, run.x0, y, (0.01, column.Q**0.5, column.R[0, 0] ** 0.5), (0.0, 1.0))


def with_assays(case, steps):
    """Return step(k) for the column with covariances, late assays and `P` read each time."""
    n = case.model.n_x
    run, mhe = column.simulate(steps, n=n), MultirateMHE(column.make_model(n=n))
    mhe.set_param(n_horizon=HORIZON, t_step=column.T_STEP, max_delay=2.0 * column.ASSAY_DELAY)
    mhe.set_covariances(P0=case.deviations[0] ** 2, Q=column.Q, R=column.R)
    case.finish(mhe)
    y = np.where(np.isin(column.CHANNELS, column.SENSORS), run.y, np.nan)

    def step(k):
        if due := column.assays_due(run, k):
            mhe.add_measurement(due[0], t=due[1])
        mhe.make_step(y[k], u=run.u[k])
        return mhe.P

    return step


def all_coupled(n, steps):
    """A discrete model in which every state drives every other, with a quarter of them read."""
    A = np.random.default_rng(0).standard_normal((n, n))
    A = ca.DM(0.9 * A / np.abs(np.linalg.eigvals(A)).max())
    return _simulated("discrete", n, steps, lambda x: A @ ca.tanh(x) + 0.1, range(0, n, 4))


def plate(side, steps):
    """A square plate that conducts and radiates, heated in a corner and read on its diagonal."""

    def rates(x):
        T = ca.reshape(x, side, side)
        before, after = [0, *range(side - 1)], [*range(1, side), side - 1]
        conduction = T[before, :] + T[after, :] + T[:, before] + T[:, after] - 4 * T
        heater = ca.DM.eye(side**2)[:, 0]
        return 0.3 * ca.vec(conduction) - 0.02 * ((1 + x) ** 4 - 1) + 0.5 * heater

    return _simulated("continuous", side**2, steps, rates, range(0, side**2, side + 1))


def _simulated(kind, n, steps, rhs, read):
    model, read, rng = new_model(kind), list(read), np.random.default_rng(1)
    x = model.set_variable("_x", "x", (n, 1))
    model.set_rhs("x", rhs(x), process_noise=True)
    model.set_meas("y", x[read])
    model.setup()
    x = end = ca.SX.sym("x", n)
    for _ in range(10 if kind == "continuous" else 0):
        end = end + 0.1 * rhs(end)
    advance = ca.Function("advance", [x], [end if kind == "continuous" else rhs(x)])
    state, y = np.zeros(n), []
    for _ in range(steps):
        state = advance(state).full().ravel() + 0.005 * rng.standard_normal(n)
        y.append(state[read] + 0.01 * rng.standard_normal(len(read)))
    return Case(model, np.zeros(n), np.array(y), (0.05, 0.005, 0.01))
