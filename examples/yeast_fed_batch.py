"""A measured yeast fed-batch: on-line biomass from off-gas CO2 and late laboratory assays.

The run's folder holds offline.csv and CO2.dat, as the laboratory and the analyser wrote them. They
record no delay: the hour by which the assays are late is imposed here. The score is the RMSE of the
on-line biomass estimate at each assay's sample time, against that assay, which is not yet known
then. docs/measured-plants.md says where to get the files.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mrest_plugin as mp
from mrest_plugin.plants import yeast

warnings.filterwarnings("ignore", module="do_mpc")  # about its optional features

HOUR, T_STEP, DELAY = pd.Timedelta(hours=1), 0.1, 1.0
ASSAYS = {"cx": "biomass", "cs": "glucose", "ce": "ethanol"}
DETECTION_LIMIT = 0.1  # g/L, about the least that the laboratory ever reports
SAMPLE_VOLUME = 0.005  # L. The files do not give it. Twenty such samples are a fifth of the broth.
CO2_SETTLING = 0.5  # hours for the broth, the head space and the line to fill

# The settings are the same for every run. Errors are standard deviations. The model misses the
# off-gas by 0.1 vol % for an hour at a time, which is worth this much white noise at every step.
ERROR = {"co2": 0.1 * np.sqrt(2 / T_STEP), "biomass": 0.1, "glucose": 0.2, "ethanol": 0.3}
# Over one hour. Balances hold well, the yield changes with age, and a calibration hardly moves.
DRIFT = {"mS": 0.002, "mX": 0.1, "mE": 0.01, "V": 0.0, "uptake": 0.3, "growth": 0.03, "gain": 0.01}
# No yield beyond 0.7 g/g, and nothing that would make the model meaningless.
LIMITS = {"mX": (0.01, np.inf), "V": (0.1, np.inf), "growth": (0.0, 1.3), "gain": (0.1, np.inf)}
OPTIONS = {
    "relative_noise": dict.fromkeys(ASSAYS.values(), 0.04),  # from diluting a sample
    # With less CO2, the analyser is not on the reactor. A biomass of 0 was not measured.
    "valid": {"co2": (0.15, 100), "biomass": (0.01, None)},
    # Off-gas spikes are common. An assay is refused only for a blunder, as nothing can replace it.
    "gate": {"co2": 3.0, "biomass": 10.0, "glucose": 10.0, "ethanol": 10.0},
}


def load(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the assays, and each step's median CO2, in hours from the first row of the assays."""
    assays, gas = mp.read_log(folder / "offline.csv"), mp.read_log(folder / "CO2.dat")
    if assays["time"].dtype.kind != "M" or gas["time"].dtype.kind != "M":
        raise mp.InputError("offline.csv or CO2.dat has no dates, to line the two up by")
    start = pd.Timestamp(assays.attrs["start"])
    assays["time"], gas["time"] = (assays["time"] - start) / HOUR, (gas["time"] - start) / HOUR
    assays = assays.assign(channel=assays["channel"].str.lower().map(ASSAYS), arrival=np.nan)
    undetected = (assays["value"] <= 0) & (assays["channel"] != "biomass")  # written as 0 here
    assays.loc[undetected, ["value", "below"]] = DETECTION_LIMIT, True
    gas = gas[gas["channel"].str.contains("concentration|co2", case=False)]
    if gas.empty or "biomass" not in set(assays["channel"]):
        raise mp.InputError("offline.csv needs a column cX, and CO2.dat one Concentration [Vol.%]")
    gas = gas[gas["time"] > max(gas["time"].min(), 0) + CO2_SETTLING]
    medians = gas["value"].groupby(np.ceil(gas["time"] / T_STEP) * T_STEP).median().reset_index()
    return assays.dropna(subset="channel").query("time >= 0"), medians.assign(channel="co2")


def operations(feed_on: float, sampled: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a log of the inputs, and the jumps by which samples take their share of the broth."""
    flows = [(0.0, "drawn", 0.0), (0.0, "feed", 0.0), (feed_on, "feed", yeast.FEED)]
    t = np.unique(sampled)
    volume = yeast.VOLUME + yeast.FEED * (t - feed_on).clip(0) - SAMPLE_VOLUME * np.arange(len(t))
    samples = pd.DataFrame({"time": t, "scale": 1 - SAMPLE_VOLUME / volume})
    jumps = pd.concat(samples.assign(state=name) for name in ("mS", "mX", "mE", "V"))
    return pd.DataFrame(flows, columns=["time", "channel", "value"]), jumps


def make_estimator(kind: str, glucose: float, biomass: float) -> Any:
    model, n = yeast.make_model(), len(yeast.STATES)
    x0 = np.array([glucose, biomass, 0.0, yeast.VOLUME, 1.0, 1.0, 1.0])
    P0 = np.square([0.2 * glucose + 0.1, 0.2 * biomass, 0.05, 0.01, 0.3, 0.1, 0.3])
    Qc, R = np.square(list(DRIFT.values())), np.square(list(ERROR.values()))
    if kind == "mhe":
        mhe = mp.MultirateMHE(model, yeast.PARAMETERS)
        mhe.set_param(n_horizon=12, t_step=T_STEP, **OPTIONS)
        Q = Qc[:n][Qc[:n] > 0] / T_STEP  # in a continuous do-mpc model, the noise adds to the rate
        mhe.set_covariances(P0=P0[:n], P_p=P0[n:], Q=Q, Q_p=Qc[n:] * T_STEP, R=R)
        for name, (lower, upper) in LIMITS.items():
            group = "_x" if name in yeast.STATES else "_p_est"
            mhe.bounds["lower", group, name], mhe.bounds["upper", group, name] = lower, upper
        mhe.setup()
        mhe.x0, mhe.p_est0 = x0[:n], x0[n:]
        mhe.set_initial_guess()
        return mhe
    bounds = np.transpose([LIMITS.get(name, (-np.inf, np.inf)) for name in DRIFT])
    cls = mp.MultirateUnscentedKalmanFilter if kind == "ukf" else mp.MultirateExtendedKalmanFilter
    kf = cls.from_model(
        model, T_STEP, yeast.PARAMETERS, project=lambda x: x.clip(*bounds), **OPTIONS
    )
    kf.x, kf.P, kf.Q, kf.R = x0, np.diag(P0), np.diag(Qc * T_STEP), np.diag(R)
    return kf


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
        assays, gas = load(args.folder)
    except (OSError, mp.InputError) as error:
        parser.error(str(error))
    assays = assays.query("time <= 4") if args.quick else assays
    flows, jumps = operations(args.feed_on, assays["time"])
    end = assays["time"].max() + DELAY + T_STEP

    def compare(kind: str, log: pd.DataFrame, **options: Any) -> Any:
        ours = {kind.upper(): make_estimator(kind, args.glucose, args.biomass)}
        delays = dict.fromkeys(ASSAYS.values(), DELAY)
        return mp.compare(ours, log, "biomass", delays=delays, mean_inputs=True, end=end, **options)

    report = compare(
        args.estimator, pd.concat([flows, assays, gas[gas["time"] < end]]), jumps=jumps
    )
    names = {"hold": "hold the last assay", "model": "model with samples drawn"}
    scores = report.table["rmse"].rename(names)
    scores["model alone"] = compare("ekf", pd.concat([flows, assays])).table["rmse"]["model"]
    print(f"{report}\n\nBiomass RMSE, with a delay of {DELAY:g} h")
    for name, rmse in scores.items():
        print(f"  {name:<26}{rmse:6.2f} g/L")
    figure = report.plot(unit="g/L")
    figure.axes[0].set_xlabel("time, h")
    figure.savefig(args.output, dpi=120)
    print(f"\nPlot saved as {args.output}\nRMSE {scores.iloc[0]:.3f} g/L")


if __name__ == "__main__":
    main()
