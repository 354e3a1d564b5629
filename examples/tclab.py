"""A measured temperature rig, with one of its two sensors playing a slow laboratory.

T2 is read every second. Of T1 only every 60th value is used, and it is handed over 45 s late. The
logs record no delay: it is imposed here. The score is the RMSE of the on-line estimate of T1
against the whole T1 record. docs/logs.md says where to get the files.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mrest_plugin import InputError, MultirateKalmanFilter, read_log, replay
from mrest_plugin.plants import tclab

warnings.filterwarnings("ignore", module="do_mpc")  # about its optional features

PERIOD, DELAY = 60, 45.0
OURS = "Kalman filter"


def load(path: Path) -> pd.DataFrame:
    """Return the log on a grid of 1 s, with temperatures relative to their first value."""
    log = read_log(path, channels=["T1", "T2", "Q1"])
    table = log.pivot_table("value", "time", "channel").ffill().dropna()
    # The logger stamps a row about 0.01 s after its second.
    table = table.groupby(np.round(table.index - table.index[0])).last()
    table = table.reindex(np.arange(table.index[-1] + 1), method="ffill").rename_axis("time")
    table[["T1", "T2"]] -= table[["T1", "T2"]].iloc[0]
    return table


def kalman_filter() -> MultirateKalmanFilter:
    kf = MultirateKalmanFilter(5, 2, dim_u=1, dt=tclab.T_STEP, channels=tclab.CHANNELS)
    kf.F, kf.B, kf.H = tclab.matrices()
    kf.P, kf.Q, kf.R = tclab.P0.copy(), tclab.Q.copy(), tclab.R.copy()
    return kf


def moving_horizon_estimator() -> Any:
    from mrest_plugin import MultirateMHE

    mhe = MultirateMHE(tclab.make_model())
    mhe.settings.n_horizon, mhe.settings.t_step = 10, tclab.T_STEP  # shorter than the delay
    variances = tclab.Q.diagonal()
    mhe.set_covariances(P0=tclab.P0, Q=variances[variances > 0], R=tclab.R)
    mhe.setup()
    mhe.x0 = np.zeros(5)
    mhe.set_initial_guess()
    return mhe


def compare(table: pd.DataFrame) -> tuple[dict[str, float], Any]:
    """Return each method's RMSE, and the Kalman filter's result."""
    sampled = table["T1"].iloc[::PERIOD]
    log = read_log(table.assign(T1=sampled))
    is_lab = log["channel"] == "T1"
    # That baseline does better without the first value, which is zero by construction.
    restamped = log.assign(time=log["time"] + DELAY * is_lab)[~is_lab | (log["time"] > 0)]

    def run(estimator: Any, log: pd.DataFrame, delay: float = 0.0) -> Any:
        options = {"inputs": ["Q1"], "end": table.index[-1], "state_names": tclab.STATES}
        return replay(estimator, log, delays={"T1": delay}, **options)

    ignoring_all = kalman_filter()
    ignoring_all.P[:], ignoring_all.Q[:] = 0.0, 0.0
    results = {
        "fuse it as if current": run(kalman_filter(), restamped),
        "model alone": run(ignoring_all, log),
        OURS: run(kalman_filter(), log, DELAY),
        "MHE": run(moving_horizon_estimator(), log, DELAY),
        "filter, with no delay": run(kalman_filter(), log),
    }
    held = sampled.set_axis(sampled.index + DELAY).reindex(table.index, method="ffill").fillna(0.0)
    estimates = {"hold the last value": held}
    estimates |= {name: result.estimates["T1"] for name, result in results.items()}
    record = table["T1"].to_numpy()
    scores = {
        name: float(np.sqrt(np.mean((estimate.to_numpy() - record) ** 2)))
        for name, estimate in estimates.items()
    }
    return scores, results[OURS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--quick", action="store_true", help="use only the first 200 s of each log")
    parser.add_argument("--output", default="tclab.png", help="the plot of the last file")
    args = parser.parse_args()
    try:
        tables = [load(path).iloc[: 201 if args.quick else None] for path in args.files]
    except (OSError, InputError) as error:
        parser.error(str(error))

    scores, results = zip(*map(compare, tables), strict=True)
    figure = results[-1].plot(["T1", "T2", "d"])
    figure.axes[0].plot(tables[-1]["T1"], color="black", linewidth=0.6, label="whole T1 record")
    figure.axes[0].legend(handles=figure.axes[0].lines[-1:], loc="lower right")
    for ax, label in zip(
        figure.axes, ["T1 rise, K", "T2 rise, K", "disturbance, K/s"], strict=True
    ):
        ax.set_ylabel(label)
    figure.axes[-1].set_xlabel("time, s")
    figure.savefig(args.output, dpi=120)

    for number, path in enumerate(args.files, start=1):
        print(f"{number}: {path.name}")
    report = pd.DataFrame(scores, index=range(1, len(scores) + 1)).T
    report["mean"] = report.mean(axis=1)
    print(f"\nRMSE of T1 in K, from every {PERIOD}th value with an imposed delay of {DELAY:g} s")
    print(report.to_string(float_format="{:.3f}".format))
    print(f"\nPlot saved as {args.output}")
    print(f"RMSE {report.loc[OURS, 'mean']:.3f} K")


if __name__ == "__main__":
    main()
