"""The receding-horizon filter against do-mpc's MHE, and marked samples against replay."""

import copy

import numpy as np
from do_mpc.estimator import MHE

from mrest_plugin import Bounds, RecedingHorizonKalmanFilter
from mrest_plugin.plants import fermentation as plant
from tests.benchmarks.timing import report, take_turns

BATCHES = 3


def receding(model, R=plant.R_FAST, **options):
    rnk = RecedingHorizonKalmanFilter.from_model(
        model, plant.T_STEP, window=plant.WINDOW, **options
    )
    rnk.P, rnk.Q, rnk.R = plant.P0, plant.Q, R
    return rnk


def stock_mhe(model):
    """The same weights and horizon, with the bounds alone: it cannot take shapes."""
    mhe = MHE(model)
    mhe.set_param(n_horizon=plant.WINDOW, t_step=plant.T_STEP, meas_from_data=True)
    mhe.settings.supress_ipopt_output()
    weights = [np.linalg.inv(c) for c in (plant.P0, plant.R_FAST, plant.Q / plant.T_STEP**2)]
    mhe.set_default_objective(weights[0], weights[1], None, weights[2])
    for name in model.x.keys():  # noqa: SIM118
        mhe.bounds["lower", "_x", name] = 0.0
    mhe.setup()
    mhe.x0 = np.zeros(2)
    mhe.set_initial_guess()
    return mhe


def against_the_host():
    model = plant.SYSTEM.model()
    readings = [plant.simulate(seed=seed).y[:, :4] for seed in range(BATCHES)]
    hosts = [stock_mhe(model) for _ in readings]
    variants = {
        "all of Table II": {"constraints": plant.constraints()},
        "all of Table II, smoothed prior": {
            "constraints": plant.constraints(),
            "prior": "smoothed",
        },
        "bounds only, as the MHE": {"constraints": [Bounds(lower=0)]},
    }
    filters = {name: [receding(model, **o) for _ in readings] for name, o in variants.items()}

    def host(k):
        batch, step = divmod(k, plant.STEPS)
        hosts[batch].make_step(readings[batch][step])
        assert hosts[batch].solver_stats["success"]

    def stepper(batches):
        def step(k):
            batch, step = divmod(k, plant.STEPS)
            batches[batch].predict()
            batches[batch].update(readings[batch][step])

        return step

    contenders = {"do-mpc MHE": host} | {name: stepper(own) for name, own in filters.items()}
    report("Fermentation, window 5", take_turns(contenders, BATCHES * plant.STEPS))
    reports = [r for rnk in filters["all of Table II"] for r in rnk.constraint_reports()]
    print(f"  a constraint was active in {np.mean([bool(r.active) for r in reports]):.0%} of them")


def by_delay():
    model, run = plant.make_model(), plant.simulate()

    def waiting(delay, marked):
        rnk = receding(model, plant.R)
        for step, y in enumerate(run.y[:90], start=1):
            rnk.predict()
            rnk.update([*y[:4], None, None, None, None])
            if marked and step == 90 - delay:
                rnk.mark_sample(["X_lab", "G_lab"])
        return rnk

    def arrival(delay, marked):
        rnk = waiting(delay, marked)
        copies = [copy.copy(rnk) for _ in range(40)]
        value, t = run.y[89 - delay, 4], (90 - delay) * plant.T_STEP
        return lambda k: copies[k].update({"X_lab": value}, t=t)

    contenders = {
        f"{'marked' if marked else 'replayed'}, {delay} steps late": arrival(delay, marked)
        for marked in (False, True)
        for delay in (8, 80)
    }
    report("One laboratory result", take_turns(contenders, 40))


def main():
    against_the_host()
    by_delay()
