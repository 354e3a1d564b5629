"""A measured yeast fed-batch: on-line biomass from off-gas CO2 and late laboratory assays.

The run's folder holds offline.csv and CO2.dat, as the laboratory and the analyser wrote them. They
record no delay: the hour by which the assays are late is imposed here. The score is the RMSE of the
on-line biomass estimate at each assay's sample time, against that assay, which is not yet known
then. docs/logs.md says where to get the files.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mrest_plugin
from mrest_plugin import InputError, read_log, replay
from mrest_plugin.plants import yeast

warnings.filterwarnings("ignore", module="do_mpc")  # about its optional features

HOUR = pd.Timedelta(hours=1)
T_STEP, DELAY = 0.1, 1.0  # hours
ASSAYS = {"cx": "biomass", "cs": "glucose", "ce": "ethanol"}

# The settings are the same for every run. Errors are standard deviations.
# An assay has a floor in g/L, from weighing or the baseline, and a share, from dilution.
ASSAY_ERROR = {"biomass": (0.2, 0.05), "glucose": (0.2, 0.1), "ethanol": (0.3, 0.1)}
DETECTION_LIMIT = 0.1  # g/L, about the least that the laboratory ever reports
# The files do not give it. Twenty such samples are a fifth of the broth, too much to ignore.
SAMPLE_VOLUME = 0.005  # L
# The model misses the off-gas by about 0.1 vol % for an hour at a time. As white noise on readings
# that come every step, that is worth this much.
CO2_ERROR = 0.1 * np.sqrt(2 * 1.0 / T_STEP)
CO2_SETTLING = 0.5  # hours for the broth, the head space and the line to fill
CO2_OF_AIR = 0.15  # vol %; below it, the analyser is not on the reactor
# Over one hour. Glucose and ethanol follow from balances, the yield changes with the culture's
# age, and an analyser's calibration hardly moves.
DRIFT = {"mS": 0.002, "mX": 0.1, "mE": 0.01, "V": 0.0, "uptake": 0.3, "growth": 0.03, "gain": 0.01}
# Off-gas spikes are common. An assay is refused only for a blunder, as nothing else can replace it.
GATE = {"co2": 3.0, "biomass": 10.0, "glucose": 10.0, "ethanol": 10.0}
HUBER = 2.0
# No yield beyond 0.7 g/g, and nothing that would make the model meaningless.
LIMITS = {"mX": (0.01, np.inf), "V": (0.1, np.inf), "growth": (0.0, 1.3), "gain": (0.1, np.inf)}


def load_assays(path: Path) -> tuple[pd.DataFrame, pd.Timestamp]:
    """Return the assays in hours from the file's first row, and the time of that row."""
    log = read_log(path)
    if log["time"].dtype.kind != "M":
        raise InputError(f"{path} has no dates (column ts) to line up with the off-gas")
    start = pd.Timestamp(log.attrs["start"])
    log = log.assign(
        time=(log["time"] - start) / HOUR, channel=log["channel"].str.lower().map(ASSAYS)
    )
    log = log[log["time"] >= 0].dropna(subset="channel").drop(columns="arrival")
    # This laboratory writes 0 for "not detected". A biomass of 0 was not measured.
    log = log[(log["value"] > 0) | (log["channel"] != "biomass")].copy()
    if not (log["channel"] == "biomass").any():
        raise InputError(f"{path} has no biomass assay (column cX) to score against")
    log.loc[log["value"] <= 0, ["value", "below"]] = DETECTION_LIMIT, True
    floor, share = np.transpose([ASSAY_ERROR[name] for name in log["channel"]])
    return log.assign(variance=floor**2 + (share * log["value"]) ** 2), start


def load_off_gas(path: Path, start: pd.Timestamp) -> pd.DataFrame:
    """Return the median CO2 of each step, stamped at the step's end, when it is known."""
    log = read_log(path)
    log = log[log["channel"].str.contains("concentration|co2", case=False)]
    if log.empty or log["time"].dtype.kind != "M":
        raise InputError(f"{path} has no dated CO2 readings (column Concentration [Vol.%])")
    hours = (log["time"] - start) / HOUR
    trusted = (hours > max(hours.min(), 0) + CO2_SETTLING) & (log["value"] > CO2_OF_AIR)
    medians = log["value"][trusted].groupby(np.ceil(hours[trusted] / T_STEP) * T_STEP).median()
    return medians.reset_index().assign(channel="co2", below=False)


def flows(feed_on: float, sample_times: Any) -> Callable[[float], list[float]]:
    """Return the feed and the withdrawal, as means over the step that starts at a given time."""
    sample_steps = np.ceil(np.unique(sample_times) / T_STEP - 1e-9)

    def during_step(t: float) -> list[float]:
        feeding = np.clip((t + T_STEP - feed_on) / T_STEP, 0, 1)
        samples = np.count_nonzero(sample_steps == round(t / T_STEP))
        return [yeast.FEED * feeding, samples * SAMPLE_VOLUME / T_STEP]

    return during_step


def make_estimator(kind: str, glucose: float, biomass: float) -> Any:
    model, n = yeast.make_model(), len(yeast.STATES)
    x0 = np.array([glucose, biomass, 0.0, yeast.VOLUME, 1.0, 1.0, 1.0])
    P0 = np.square([0.2 * glucose + 0.1, 0.2 * biomass, 0.05, 0.01, 0.3, 0.1, 0.3])
    Qc = np.square(list(DRIFT.values()))
    R = np.square([CO2_ERROR, *(floor for floor, _ in ASSAY_ERROR.values())])
    if kind == "mhe":
        mhe = mrest_plugin.MultirateMHE(model, yeast.PARAMETERS)
        mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.huber = 12, T_STEP, HUBER
        # In a continuous do-mpc model, the noise adds to the rate.
        Q = Qc[:n][Qc[:n] > 0] / T_STEP
        mhe.set_covariances(P0=P0[:n], P_p=P0[n:], Q=Q, Q_p=Qc[n:] * T_STEP, R=R)
        for name, (lower, upper) in LIMITS.items():
            group = "_x" if name in yeast.STATES else "_p_est"
            mhe.bounds["lower", group, name], mhe.bounds["upper", group, name] = lower, upper
        mhe.setup()
        mhe.x0, mhe.p_est0 = x0[:n], x0[n:]
        mhe.set_initial_guess()
        return mhe
    lower, upper = np.transpose([LIMITS.get(name, (-np.inf, np.inf)) for name in DRIFT])
    filters: dict[str, Any] = {
        "ekf": mrest_plugin.MultirateExtendedKalmanFilter,
        "ukf": mrest_plugin.MultirateUnscentedKalmanFilter,
    }
    kf = filters[kind].from_model(
        model, T_STEP, yeast.PARAMETERS, gate=GATE, project=lambda x: np.clip(x, lower, upper)
    )
    kf.x, kf.P, kf.Q, kf.R = x0, np.diag(P0), np.diag(Qc * T_STEP), np.diag(R)
    return kf


def simulate(
    glucose: float, biomass: float, inputs: Callable[[float], Any], end: float
) -> pd.Series:
    """Return the biomass in g/L of the model as its source gives it, with no readings."""
    kf = mrest_plugin.MultirateExtendedKalmanFilter.from_model(
        yeast.make_model(rounding=0.0), T_STEP, p={"growth": 1.0, "gain": 1.0}
    )
    kf.x = np.array([glucose, biomass, 0.0, yeast.VOLUME, 1.0])
    curve = {0.0: biomass / yeast.VOLUME}
    while kf.t < end:
        kf.predict(u=inputs(kf.t))
        curve[kf.t] = kf.x[1] / kf.x[3]
    return pd.Series(curve)


def rmse(estimate: pd.Series, assays: pd.DataFrame) -> float:
    """Compare each assay with the newest estimate that there was when it was drawn."""
    known = estimate.asof(assays["time"].to_numpy() + 1e-9).to_numpy()
    return float(np.sqrt(np.mean((known - assays["value"].to_numpy()) ** 2)))


def save_plot(result: Any, model_alone: pd.Series, path: str) -> None:
    labels = {"biomass": "biomass, g/L", "glucose": "glucose, g/L", "ethanol": "ethanol, g/L"}
    labels |= {"co2": "off-gas CO2, vol %", "growth": "yield / nominal", "gain": "CO2 gain"}
    figure = result.plot(list(labels))
    for ax in figure.axes:
        ax.set(ylabel=labels[ax.get_ylabel()], xlabel=ax.get_xlabel() and "time, h")
    line = figure.axes[0].plot(model_alone, ":", color="black", label="model alone")
    figure.axes[0].legend(handles=line, loc="upper left")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="RUN_FOLDER")
    parser.add_argument("--glucose", type=float, required=True, help="g at the start")
    parser.add_argument("--biomass", type=float, required=True, help="g at the start")
    parser.add_argument("--feed-on", type=float, required=True, help="hours from the start")
    parser.add_argument("--estimator", choices=["ekf", "ukf", "mhe"], default="ekf")
    parser.add_argument("--quick", action="store_true", help="use only the first 4 h")
    parser.add_argument("--output", default="yeast_fed_batch.png")
    args = parser.parse_args()
    if not (args.glucose >= 0 and args.biomass > 0):
        parser.error("--glucose must not be negative, and --biomass must be positive")
    try:
        assays, start = load_assays(args.folder / "offline.csv")
        gas = load_off_gas(args.folder / "CO2.dat", start)
    except (OSError, InputError) as error:
        parser.error(str(error))
    if args.quick:
        assays = assays[assays["time"] <= 4]
    end = assays["time"].max() + DELAY + T_STEP
    log = pd.concat([assays, gas[gas["time"] < end]], ignore_index=True)

    inputs = flows(args.feed_on, assays["time"])
    estimator = make_estimator(args.estimator, args.glucose, args.biomass)
    delays = dict.fromkeys(ASSAYS.values(), DELAY)
    result = replay(estimator, log, inputs=inputs, delays=delays)

    scored = assays[assays["channel"] == "biomass"]
    held = pd.Series(
        [args.biomass / yeast.VOLUME, *scored["value"]], [0, *(scored["time"] + DELAY)]
    )
    ours = args.estimator.upper()
    estimates = {
        "hold the last assay": held,
        "model alone": simulate(args.glucose, args.biomass, flows(args.feed_on, []), end),
        "model with samples drawn": simulate(args.glucose, args.biomass, inputs, end),
        ours: result.outputs["biomass"],
    }
    save_plot(result, estimates["model alone"], args.output)
    print(result)
    print(f"\nBiomass RMSE over {len(scored)} assays, with an imposed delay of {DELAY:g} h")
    for name, estimate in estimates.items():
        print(f"  {name:<26}{rmse(estimate, scored):6.2f} g/L")
    print(f"\nPlot saved as {args.output}")
    print(f"RMSE {rmse(estimates[ours], scored):.3f} g/L")


if __name__ == "__main__":
    main()
