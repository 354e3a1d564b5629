"""The variable and the fixed structure of a multirate MHE: the same error, but smaller jumps.

Redraws Figures 3 and 4 of "Multirate State Estimation using Moving Horizon Estimation" (IFAC 2005).
The paper prints no scores and few values, so the plants and the noise are this project's.
"""

import argparse
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from mrest_plugin import MultirateExtendedKalmanFilter, MultirateMHE, monte_carlo
from mrest_plugin.plants import reactor, three_tanks
from mrest_plugin.plants.simulation import Run

PERIOD = HORIZON = 10  # steps
STRUCTURES = ("variable", "fixed")
SETTLED = 100  # the tanks are scored from this step on
REACTOR_DELAY = 4
REACTOR_START, REACTOR_P0 = np.array([6.5, 312.0]), np.diag([1.5, 1.5]) ** 2


def run_mhe(
    plant: Any, run: Run, prior: tuple[Any, Any], slow: str, delay: int, **settings: Any
) -> np.ndarray:
    """Estimate a run whose `slow` channel is sampled every `PERIOD` steps and is `delay` late."""
    mhe = MultirateMHE(plant.make_model())
    mhe.settings.n_horizon, mhe.settings.t_step = HORIZON, plant.T_STEP
    mhe.settings.slow_period, mhe.settings.on_failure = {slow: PERIOD * plant.T_STEP}, "raise"
    for name, value in settings.items():
        setattr(mhe.settings, name, value)
    mhe.set_covariances(P0=prior[1], Q=plant.Q, R=plant.R)
    mhe.setup()
    mhe.x0 = prior[0]
    mhe.set_initial_guess()

    readings = [dict(zip(plant.CHANNELS, y, strict=True)) for y in run.y]
    estimates = []
    for step, (u, now) in enumerate(zip(run.u, readings, strict=True), start=1):
        sampled = step - delay
        arrives = sampled > 0 and sampled % PERIOD == 0
        if arrives and delay:
            mhe.add_measurement({slow: readings[sampled - 1][slow]}, t=sampled * plant.T_STEP)
        punctual = now if arrives and not delay else now | {slow: None}
        estimates.append(mhe.make_step(punctual, u=u)[:, 0])
    return np.array(estimates)


def estimate_tanks(run: Run, delay: int, **settings: Any) -> np.ndarray:
    return run_mhe(three_tanks, run, (np.zeros(4), three_tanks.P0), "h3_meas", delay, **settings)


def score_tanks(run: Run, delay: int, **settings: Any) -> dict[str, float]:
    """Return the leak's RMSE, and the RMS of its corrections when a slow sample arrives."""
    estimates, steps = estimate_tanks(run, delay, **settings), np.arange(1, len(run.x) + 1)
    corrections = (estimates[1:] - estimates[:-1] @ three_tanks.A.T)[:, 3]
    arrivals = (steps >= SETTLED) & ((steps - delay) % PERIOD == 0)
    return {
        "leak RMSE": rms((estimates - run.x)[steps >= SETTLED, 3]),
        "correction": rms(corrections[arrivals[1:]]),
    }


def tank_estimators(delay: int) -> dict[str, Any]:
    scorers = {name: partial(score_tanks, delay=delay, structure=name) for name in STRUCTURES}
    return scorers | {"smoothed": partial(score_tanks, delay=delay, arrival_cost="smoothed")}


def estimate_reactor(run: Run, name: str) -> np.ndarray:
    if name in STRUCTURES:
        prior = REACTOR_START, REACTOR_P0
        return run_mhe(reactor, run, prior, "CA_meas", REACTOR_DELAY, structure=name)
    kf = MultirateExtendedKalmanFilter.from_model(reactor.make_model(), reactor.T_STEP)
    kf.x, kf.P, kf.Q, kf.R = REACTOR_START.copy(), REACTOR_P0.copy(), reactor.Q, reactor.R
    estimates = []
    for u, y in zip(run.u, run.y, strict=True):
        kf.predict(u=u)
        kf.update({"T_meas": y[1]} if name == "EKF, T only" else y)
        estimates.append(kf.x.copy())
    return np.array(estimates)


def score_reactor(run: Run, name: str) -> dict[str, float]:
    """Score CA over the second half of the run, and time its settling on the truth."""
    estimates, half = estimate_reactor(run, name)[:, 0], len(run.x) // 2
    errors = estimates - run.x[:, 0]
    far = np.flatnonzero(np.abs(errors) > 0.25) + 1
    return {
        "CA RMSE": rms(errors[half:]),
        "largest step": np.abs(np.diff(estimates[half:])).max(),
        "s to stay within 0.25": (far.max(initial=0) + 1) * reactor.T_STEP,
    }


REACTOR_ESTIMATORS = {
    name: partial(score_reactor, name=name)
    for name in ("EKF, T only", "EKF, T and CA", *STRUCTURES)
}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def plot(path: str) -> None:
    figure, (leak, *states) = plt.subplots(3, figsize=(9, 9), layout="constrained")
    run, steps = three_tanks.simulate(150, x0=[0, 0, 0, 0.3]), np.arange(1, 151)
    leak.plot(steps, run.x[:, 3], "k", label="true")
    for name in STRUCTURES:
        leak.plot(steps, estimate_tanks(run, 0, structure=name)[:, 3], label=name)
    leak.set(title="Three tanks, no delay (Figure 3)", xlabel="step", ylabel="leak")

    run = reactor.simulate()
    times = reactor.T_STEP * np.arange(1, len(run.x) + 1)
    series = {name: estimate_reactor(run, name) for name in sorted(REACTOR_ESTIMATORS)[::-1]}
    for i, (ax, label) in enumerate(zip(states, ["CA, kmol/m3", "T, K"], strict=True)):
        ax.plot(times, run.x[:, i], "k", label="true")
        for name, estimates in series.items():
            ax.plot(times, estimates[:, i], "-" if name in STRUCTURES else ":", label=name)
        ax.set(xlabel="time, s", ylabel=label)
    states[0].set_title("Reactor, CA every 50 s and 20 s late (Figure 4)")
    leak.legend()
    states[0].legend(ncols=3)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument("--quick", dest="runs", action="store_const", const=2, help="2 runs")
    effort.add_argument("--full", dest="runs", action="store_const", const=100, help="100 runs")
    effort.add_argument("--runs", type=int, help="the number of paired runs (default 10)")
    parser.add_argument("--output", default="multirate_structures.png")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    args = parser.parse_args()
    compare = partial(monte_carlo, runs=args.runs or 10, n_jobs=args.jobs)

    for delay in (0, 3):
        study = compare(partial(three_tanks.simulate, 300), tank_estimators(delay))
        print(f"Three tanks, delay {delay}. {study}")
        for name in ("fixed", "smoothed"):
            change = 100 * study.difference(name, "variable").loc["leak RMSE"]
            print(
                f"RMSE, {name} against variable: "
                f"{change['relative']:+.1f} +- {change['relative_error']:.1f} %"
            )
        jumps = study.mean["correction"]
        print(
            f"The fixed structure's corrections are {jumps.variable / jumps.fixed:.2f} times less."
        )
        print("The paper shows a smoother curve, and gives no figure.\n")
    print("Reactor.", compare(partial(reactor.simulate, 200), REACTOR_ESTIMATORS))
    print("The paper's error is gone at about 400 s (fixed) and 650 s (EKF, T only).")
    plot(args.output)


if __name__ == "__main__":
    main()
