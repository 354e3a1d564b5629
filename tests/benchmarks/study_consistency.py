"""Whether each estimator's covariance can be believed on the nonlinear plants.

Every run starts the estimators from a state drawn from their prior. Slow channels are sampled every
10 steps and arrive 4 steps late. MREST_RUNS sets another number of runs.
"""

import copy
import os
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from filterpy.kalman import JulierSigmaPoints
from scipy.linalg import block_diag

import mrest_plugin as mp
from mrest_plugin.analysis.consistency import normalised_error
from mrest_plugin.plants import cstr, fermentation, ph, reactor
from tests.mhe import hard

STEPS, PERIOD, DELAY, HORIZON = 100, 10, 4, 8


class Plant(NamedTuple):
    make_model: Any
    simulate: Any
    t_step: float
    P0: Any
    Q: Any
    R: Any
    slow: tuple = ()
    estimated: tuple = ()


UNCERTAIN = ("F0", "U", "k0")
ASSAYED = {"nominal": True, "measured": ("T", "h", "c")}
PLANTS = {
    "pH": Plant(ph.make_model, ph.simulate, ph.T_STEP, ph.P0, ph.Q * np.eye(3), ph.R * np.eye(1)),
    "reactor": Plant(
        reactor.make_model,
        reactor.simulate,
        reactor.T_STEP,
        np.diag([0.5, 2.0]) ** 2,
        reactor.Q,
        reactor.R,
        ("CA_meas",),
    ),
    "CSTR": Plant(
        partial(cstr.make_model, parameters=UNCERTAIN, **ASSAYED),
        partial(cstr.simulate, **ASSAYED),
        cstr.T_STEP,
        np.diag([0.02, 0.002, 0.02, 0.05, 0.05, 0.05]) ** 2,
        cstr.NOISE**2 * np.eye(3),
        cstr.NOISE**2 * np.eye(3),
        ("c_meas",),
        UNCERTAIN,
    ),
    "fermentation": Plant(
        fermentation.make_model,
        fermentation.simulate,
        fermentation.T_STEP,
        fermentation.P0,
        fermentation.Q,
        fermentation.R,
        tuple(fermentation.DELAYS),
    ),
}
FILTERS = {
    "EKF": (mp.MultirateExtendedKalmanFilter, {}),
    "UKF": (mp.MultirateUnscentedKalmanFilter, {}),
    "EnKF, 150": (mp.MultirateEnsembleKalmanFilter, {"N": 150}),
    "EnKF, 20": (mp.MultirateEnsembleKalmanFilter, {"N": 20}),
    "receding": (mp.RecedingHorizonKalmanFilter, {"window": 5}),
    "receding, smoothed": (mp.RecedingHorizonKalmanFilter, {"window": 5, "prior": "smoothed"}),
}
ARRIVAL_COSTS = {f"MHE, {kind}": kind for kind in ("ekf", "ukf", "enkf", "smoothed", "fixed")}


@cache
def model_of(name):
    return PLANTS[name].make_model()


@cache
def fresh_mhe(name, arrival_cost):
    plant, model = PLANTS[name], model_of(name)
    mhe, n_x = mp.MultirateMHE(model, plant.estimated), model.n_x
    mhe.set_param(n_horizon=HORIZON, t_step=plant.t_step, arrival_cost=arrival_cost)
    mhe.settings.on_failure = "raise"
    Q = plant.Q / (plant.t_step**2 if model.model_type == "continuous" else 1.0)
    P_p = plant.P0[n_x:, n_x:] if plant.estimated else None
    mhe.set_covariances(plant.P0[:n_x, :n_x], Q, plant.R, P_p)
    mhe.setup()
    return mhe


def simulate(name, rng):
    plant = PLANTS[name]
    run, ones = plant.simulate(STEPS, rng), np.ones(len(plant.estimated))
    start = rng.multivariate_normal(np.concatenate([run.x0, ones]), plant.P0, method="cholesky")
    return run, np.hstack([run.x, np.tile(ones, (STEPS, 1))]), start, int(rng.integers(2**31))


def schedule(plant, channels, run):
    """Yield each step's input, its fast readings, and the slow ones that arrive with their time."""
    slow = np.isin(channels, plant.slow)
    for k in range(1, STEPS + 1):
        due = k > DELAY and (k - DELAY) % PERIOD == 0 and slow.any()
        late = np.where(slow, run.y[k - DELAY - 1], np.nan) if due else None
        yield run.u[k - 1], np.where(slow, np.nan, run.y[k - 1]), late, (k - DELAY) * plant.t_step


def run_filter(name, label, data):
    plant, (cls, options), (run, truth, start, seed) = PLANTS[name], FILTERS[label], data
    if label == "UKF":
        options = {"points": JulierSigmaPoints(len(start), kappa=1.0)}
    options = options | ({"seed": seed} if "N" in options else {})
    kf = cls.from_model(model_of(name), plant.t_step, plant.estimated, **options)
    kf.x, kf.P, kf.R = start, plant.P0.copy(), plant.R
    kf.Q, found = block_diag(plant.Q, 0 * np.eye(len(plant.estimated))), []
    for u, fast, late, t in schedule(plant, kf.channels, run):
        kf.predict(**({"u": u} if len(u) else {}))
        kf.update(fast)
        if late is not None:
            kf.update(late, t=t)
        found.append((kf.x.copy(), kf.P.copy()))
    return score(truth, found)


def run_mhe(name, arrival_cost, data):
    mhe, (run, truth, start, _), found = copy.deepcopy(fresh_mhe(name, arrival_cost)), data, []
    mhe.x0, mhe.p_est0 = np.split(start, [mhe.model.n_x])
    mhe.u0 = run.u[0]
    mhe.set_initial_guess()
    for u, fast, late, t in schedule(PLANTS[name], mhe.channels, run):
        if late is not None:
            mhe.add_measurement(late, t=t)
        x = mhe.make_step(fast, u=u)
        found.append((np.append(x, mhe.p_est0.cat.full()), mhe.P))
    return score(truth, found)


def score(truth, found):
    xs, Ps = map(np.array, zip(*found, strict=True))
    return {"error": normalised_error(xs - truth, Ps).mean()}


def run_hard(name, label, data):
    plant, (xs, ys), found = hard.PLANTS[name], data, []
    if label == "MHE":
        mhe = plant.mhe(HORIZON)
        return score(xs[1:], [(x, mhe.P) for _, x in plant.drive(mhe, ys)])
    gate = 4.0 if label == "EKF, gate 4" else None
    kf = mp.MultirateExtendedKalmanFilter.from_model(plant.model(), 1.0, gate=gate)
    kf.x = np.array(plant.guess, float)
    kf.P, kf.Q, kf.R = (np.diag(np.square(each)) for each in (plant.prior, plant.w, plant.v))
    for k in range(1, plant.steps + 1):
        y, late = plant.arrivals(ys, k)
        kf.predict(u=plant.u(k - 1))
        for reading, t in [(y, None), *late]:
            kf.update(reading, t=t)
        found.append((kf.x.copy(), kf.P.copy()))
    return score(xs[1:], found)


def report(name, simulator, estimators):
    runs = int(os.environ.get("MREST_RUNS", 50))
    study = mp.monte_carlo(simulator, estimators, runs, n_jobs=-1, on_failure="record")
    print(name)
    for label, scores in study.scores.items():
        errors, failures = scores["error"], study.failures.get(label, {})
        print(
            f"  {label:<20} mean {errors.mean():9.3g} +- {errors.sem():<8.2g} "
            f"median {errors.median():<8.3g} failed {len(failures)} "
            f"{next(iter(failures.values()), '')}",
            flush=True,
        )


def hard_cases():
    for name in ("2A -> B", "three species", "empty tank", "one sensor with outliers", "outliers"):
        labels = ["EKF", *["EKF, gate 4"] * ("outliers" in name), "MHE"]
        estimators = {label: partial(run_hard, name, label) for label in labels}
        report(name, hard.PLANTS[name].simulate, estimators)


def main():
    for name in PLANTS:
        estimators = {label: partial(run_filter, name, label) for label in FILTERS}
        estimators |= {label: partial(run_mhe, name, kind) for label, kind in ARRIVAL_COSTS.items()}
        report(name, partial(simulate, name), estimators)
    hard_cases()
