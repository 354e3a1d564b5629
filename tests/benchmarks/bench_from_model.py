"""Filters from the distillation column's do-mpc model, against filterpy on do-mpc's integrator.

The baseline is what a user of both hosts would write: CVODES at the simulator's tolerances, with
CasADi's sensitivities for the EKF.
"""

from time import perf_counter

import casadi as ca
import numpy as np
from filterpy import kalman

import mrest_plugin as mp
from mrest_plugin.plants import column
from tests.benchmarks.timing import report, take_turns

SENSORS = len(column.SENSORS)
OURS = {
    "EKF": mp.MultirateExtendedKalmanFilter,
    "UKF": mp.MultirateUnscentedKalmanFilter,
    "EnKF": mp.MultirateEnsembleKalmanFilter,
}


def start(kf, run):
    n = len(run.x0)
    kf.x, kf.P, kf.Q = run.x0.copy(), 1e-5 * np.eye(n), column.Q * np.eye(n)
    kf.R = column.R[:SENSORS, :SENSORS]
    return kf


def ours(kind, model, run):
    kf = start(OURS[kind].from_model(model, column.T_STEP), run)

    def step(k):
        kf.predict(u=run.u[k])
        kf.update(run.y[k, :SENSORS])

    return kf, step


def baseline(kind, model, run):
    n, x, u = len(run.x0), model.x.cat, model.u.cat
    problem = {"x": x, "p": u, "ode": ca.substitute(model._rhs.cat, model.w.cat, np.zeros(n))}
    flow = ca.integrator("flow", "cvodes", problem, 0, 1, {"abstol": 1e-10, "reltol": 1e-10})
    linearised = flow.factory("linearised", ["x0", "p"], ["xf", "jac:xf:x0"])
    stages, held = column.sensor_stages(n), {}

    def fx(x, dt):
        return flow(x0=x, p=held["u"])["xf"].full().ravel()

    def hx(x):
        return x[stages] / (1 + 0.3 * x[stages])

    def slope(x):
        return np.eye(n)[stages] / (1 + 0.3 * x) ** 2

    class Extended(kalman.ExtendedKalmanFilter):
        def predict_x(self, u=0):
            end, F = linearised(self.x, held["u"])
            self.x, self.F = end.full().ravel(), F.full()

    if kind == "EKF":
        kf = Extended(n, SENSORS)
    elif kind == "UKF":
        points = kalman.MerweScaledSigmaPoints(n, 1.0, 2.0, 0.0)
        kf = kalman.UnscentedKalmanFilter(n, SENSORS, 1.0, hx, fx, points)
    else:
        kf = kalman.EnsembleKalmanFilter(run.x0, 1e-5 * np.eye(n), SENSORS, 1.0, 100, hx, fx)

    def step(k):
        held["u"] = run.u[k]
        kf.predict()
        kf.update(run.y[k, :SENSORS], *((slope, hx) if kind == "EKF" else ()))

    return start(kf, run), step


def main():
    for n, steps in ((32, 20), (100, 8)):
        model, run = column.make_model(n=n, assays=False), column.simulate(steps, n=n)
        for kind in OURS:
            began = perf_counter()
            ours(kind, model, run)[1](0)
            first = perf_counter() - began
            (theirs, their_step), (kf, step) = baseline(kind, model, run), ours(kind, model, run)
            seconds = take_turns({"filterpy on CVODES": their_step, "from_model": step}, steps, 1)
            gap = np.abs(kf.x - theirs.x).max()
            report(
                f"{kind}, {n} states: {first:.2f} s to the first estimate, gap {gap:.0e}", seconds
            )
