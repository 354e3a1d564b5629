"""A measured temperature rig, with one of its two sensors playing a slow laboratory.

T2 is read every second. Of T1 only every 60th value is used, and it is handed over 45 s late. The
logs record no delay: it is imposed here. The score is the RMSE of the on-line estimate of T1
against the whole T1 record. docs/measured-plants.md says where to get the files.
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import mrest_plugin as mp
from mrest_plugin.plants import tclab

warnings.filterwarnings("ignore", module="do_mpc")  # about its optional features

PERIOD, DELAY = 60, 45.0
OURS = "Kalman filter"
# With an uncertain gain, the disturbance has less to explain. T2 also feels the room, so its heater
# gets more noise than the first. They lie among those that held-out logs chose, and stood
# up well to a gain or a coupling that was 15 to 25 % off.
Q = np.diag([1e-3, 0.0, 2e-3, 0.0, 3e-7])


def load(path: Path) -> pd.DataFrame:
    """Return the log on a grid of 1 s, with temperatures relative to their first value."""
    log = mp.read_log(path, channels=["T1", "T2", "Q1"])
    table = log.pivot_table("value", "time", "channel").ffill().dropna()
    # The logger stamps a row about 0.01 s after its second.
    table = table.groupby(np.round(table.index - table.index[0])).last()
    table = table.reindex(np.arange(table.index[-1] + 1), method="ffill").rename_axis("time")
    table[["T1", "T2"]] -= table[["T1", "T2"]].iloc[0]
    return table


def kalman_filter() -> Any:
    """The gain multiplies an input that is known, so this extended filter is a linear one."""
    model = tclab.make_model(uncertain_gain=True)
    kf = mp.MultirateExtendedKalmanFilter.from_model(model, tclab.T_STEP, ["gain"])
    kf.x[-1], kf.P = 1.0, block_diag(tclab.P0, tclab.GAIN_SPREAD**2)
    kf.Q, kf.R = block_diag(Q, 0.0), tclab.R.copy()
    return kf


def filter_with_fixed_gain() -> Any:
    kf = mp.MultirateKalmanFilter(5, 2, dim_u=1, dt=tclab.T_STEP, channels=tclab.CHANNELS)
    kf.F, kf.B, kf.H = tclab.matrices()
    kf.P, kf.Q, kf.R = tclab.P0.copy(), tclab.Q.copy(), tclab.R.copy()
    return kf


def moving_horizon_estimator() -> Any:
    mhe = mp.MultirateMHE(tclab.make_model(uncertain_gain=True), ["gain"])
    mhe.settings.n_horizon, mhe.settings.t_step = 10, tclab.T_STEP  # shorter than the delay
    variances = Q.diagonal()
    mhe.set_covariances(tclab.P0, variances[variances > 0], tclab.R, P_p=tclab.GAIN_SPREAD**2)
    mhe.setup()
    mhe.x0, mhe.p_est0 = np.zeros(5), 1.0
    return mhe


def compare(tables: list[pd.DataFrame]) -> tuple[Any, pd.DataFrame]:
    """Return the comparison, and each log's RMSE with two more ways to treat the delay."""
    logs = [mp.read_log(table.assign(T1=table["T1"].iloc[::PERIOD])) for table in tables]
    records, ends = [table["T1"] for table in tables], [table.index[-1] for table in tables]
    run = partial(mp.compare, channel="T1", reference=records, inputs=["Q1"], end=ends)
    fixed = {"with a fixed gain": filter_with_fixed_gain()}
    ours = {**fixed, OURS: kalman_filter(), "MHE": moving_horizon_estimator()}
    report = run(ours, logs, delays={"T1": DELAY})

    def restamped(log: pd.DataFrame) -> pd.DataFrame:
        # This does better without the first value, which is zero by construction.
        is_lab = log["channel"] == "T1"
        return log.assign(time=log["time"] + DELAY * is_lab)[~is_lab | (log["time"] > 0)]

    others = {
        "fuse it as if current": run(fixed, [restamped(log) for log in logs]).by_log.iloc[0],
        "fixed gain, with no delay": run(fixed, logs).by_log.iloc[0],
    }
    by_log = report.by_log.rename({"hold": "hold the last value", "model": "model alone"})
    return report, pd.concat([by_log, pd.DataFrame(others).T])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--quick", action="store_true", help="use only the first 200 s of each log")
    parser.add_argument("--output", default="tclab.png", help="the plot of the last file")
    args = parser.parse_args()
    try:
        tables = [load(path).iloc[: 201 if args.quick else None] for path in args.files]
    except (OSError, mp.InputError) as error:
        parser.error(str(error))

    report, scores = compare(tables)
    figure = report.plot(unit="K")
    figure.axes[0].set(xlabel="time, s", ylabel="T1 rise, K")
    figure.savefig(args.output, dpi=120)

    for number, path in enumerate(args.files, start=1):
        print(f"{number}: {path.name}")
    scores = scores.set_axis(scores.columns + 1, axis=1).assign(mean=scores.mean(axis=1))
    print(f"\nRMSE of T1 in K, from every {PERIOD}th value with an imposed delay of {DELAY:g} s")
    print(f"\nAll logs together:\n{report}\n\nLog by log:")
    print(scores.rename_axis(index=None, columns=None).to_string(float_format="{:.3f}".format))
    print(f"\nPlot saved as {args.output}")
    print(f"RMSE {scores.loc[OURS, 'mean']:.3f} K")


if __name__ == "__main__":
    main()
