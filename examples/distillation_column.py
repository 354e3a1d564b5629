"""A distillation column's whole profile, from four temperatures and late assays of its products.

The MHE knows neither the feed's composition nor the temperature sensors' offsets, and starts from a
straight line as its guess at the profile. Every 20 minutes both products go to a laboratory, which
takes 15 minutes.
"""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from mrest_plugin import MultirateMHE
from mrest_plugin.plants import column
from mrest_plugin.plants.simulation import Run

warnings.filterwarnings("ignore", module="do_mpc")  # about its optional features

OFFSETS = np.array([0.01, -0.02, 0.015, 0.02])


def make_estimator(n: int) -> MultirateMHE:
    mhe = MultirateMHE(column.make_model(n=n, uncertain=True), ["feed_fraction", "offsets"])
    mhe.settings.n_horizon, mhe.settings.t_step = 10, column.T_STEP  # shorter than the delay
    mhe.set_covariances(P0=0.1**2, Q=column.Q, R=column.R, P_p=0.03**2)
    mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = 0.0, 1.0
    mhe.setup()
    mhe.x0 = np.linspace(0.9, 0.1, n)  # all that is known of the profile
    mhe.p_est0 = np.array([0.48, 0.0, 0.0, 0.0, 0.0])
    mhe.set_initial_guess()
    return mhe


def estimate(run: Run, *, assays: bool) -> tuple[Any, Any, Any]:
    """Return each step's estimate, its standard deviation and the seconds that it took."""
    mhe, steps = make_estimator(len(run.x0)), []
    for k, (u, y) in enumerate(zip(run.u, run.y, strict=True)):
        began = time.perf_counter()
        if assays and (due := column.assays_due(run, k)):
            mhe.add_measurement(*due)
        temperatures = y[: len(OFFSETS)] + OFFSETS
        x = mhe.make_step(dict(zip(column.SENSORS, temperatures, strict=True)), u=u)
        steps.append((x.ravel(), np.sqrt(mhe.P.diagonal()), time.perf_counter() - began))
    xs, stds, seconds = map(np.array, zip(*steps, strict=True))
    return xs, stds, seconds


def plot(run: Run, xs: Any, stds: Any) -> Any:
    figure, axes = plt.subplot_mosaic(
        [["profile", "distillate"], ["profile", "bottoms"]],
        figsize=(10, 5.5),
        width_ratios=[1, 2],
        layout="constrained",
    )
    n, t = len(run.x0), column.T_STEP * np.arange(1, len(xs) + 1)
    ax, stages, sensors = axes["profile"], np.arange(n), column.sensor_stages(n)
    ax.plot(run.x[-1], stages, "k")
    ax.plot(xs[-1], stages, "C0")
    ax.plot(run.x[-1, sensors], sensors, "C2s", label="stage with a sensor")
    ax.set(xlabel=f"light fraction at {t[-1]:g} min", ylabel="stage", ylim=(n - 0.5, -0.5))
    ax.legend()

    arrivals = [(t[k], *due) for k in range(len(t)) if (due := column.assays_due(run, k))]
    arrived, results, sampled = zip(*arrivals, strict=True)
    for name, stage in zip(column.ASSAYS, (0, n - 1), strict=True):
        ax, x, band = axes[name], xs[:, stage], 2 * stds[:, stage]
        values = [result[name] for result in results]
        ax.plot(t, run.x[:, stage], "k", label="truth")
        ax.plot(t, x, "C0", label="estimate ± 2 sd")
        ax.plot(sampled, values, "C3o", ms=5, label="assay, joined to its arrival")
        ax.hlines(values, sampled, arrived, "C3", lw=1)
        ax.set(ylabel=name, ylim=ax.get_ylim())  # so that the vague start flattens nothing
        ax.fill_between(t, x - band, x + band, color="C0", alpha=0.2, lw=0)
    axes["distillate"].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    axes["bottoms"].set_xlabel("time, min")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stages", type=int, default=32)
    parser.add_argument("--quick", action="store_true", help="run for 40 minutes, not 200")
    args = parser.parse_args()
    run = column.simulate(40 if args.quick else 200, n=args.stages)
    settled = len(run.x) // 4
    for label, assays in (("temperatures alone", False), ("with the assays", True)):
        xs, stds, seconds = estimate(run, assays=assays)
        squares = (xs - run.x)[settled:] ** 2
        print(
            f"{label}: RMSE {np.sqrt(squares.mean()):.4f} on all stages and "
            f"{np.sqrt(squares[:, [0, -1]].mean()):.4f} on the products, "
            f"{1e3 * np.median(seconds):.1f} ms a step"
        )
    plot(run, xs, stds).savefig("distillation_column.png", dpi=110)
    print("Saved distillation_column.png")


if __name__ == "__main__":
    main()
