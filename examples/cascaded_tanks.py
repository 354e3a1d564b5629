"""From a raw record to a proven soft sensor, on two measured tanks that overflow.

The model is fitted to FIT_FILE from rough guesses. In SCORE_FILE every 15th level plays the
laboratory, with an imposed delay of 40 s, and the on-line estimate is scored against all levels.
Both files have the columns time, pump and level. docs/measured-plants.md says where to get them.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import mrest_plugin as mp
from mrest_plugin.plants import cascaded_tanks as tanks

warnings.filterwarnings("ignore", module="do_mpc")  # about its optional features
warnings.filterwarnings("ignore", "a variance collapsed")  # the printed fit says so too
PERIOD, DELAY = 15, 40.0


def load(path: str) -> pd.DataFrame:
    log = mp.read_log(path, channels=["pump", "level"])
    return log.assign(time=log["time"] - log["time"].min())


def sampled(log: pd.DataFrame, first: int = 0) -> pd.DataFrame:
    """Return the log with only the levels that the laboratory gets."""
    return log[(log["channel"] != "level") | (log.groupby("channel").cumcount() % PERIOD == first)]


def estimators(log: pd.DataFrame) -> dict[str, Any]:
    model, x0 = tanks.make_model(), np.array([5.0, log["value"][log["channel"] == "level"].iloc[0]])
    P0, Q, R = np.diag([1.0, 0.01]), 1e-3 * np.eye(2), np.diag([1e-3])
    ekf = mp.MultirateExtendedKalmanFilter.from_model(model, tanks.T_STEP, p=tanks.GUESS)
    ekf.x, ekf.P, ekf.Q, ekf.R = x0, P0, Q, R
    mhe = mp.MultirateMHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step = 20, tanks.T_STEP
    mhe.set_covariances(P0=P0, Q=Q, R=R)
    mhe.set_p_fun(lambda t: mhe.get_p_template())  # zeros, until the fit is applied
    mhe.setup()
    mhe.x0 = x0
    return {"MHE": mhe, "EKF": ekf}


def fit_model(log: pd.DataFrame, guess: dict[str, Any]) -> Any:
    ekf, guess = estimators(log)["EKF"], guess | {"upper": (5.0, 0.0, tanks.BRIM)}
    with warnings.catch_warnings(action="ignore"):  # only a start, which may end on a kink
        shape = mp.fit(ekf, log, guess, method="simulation", gate={})
    # Then what the estimator will be asked: to predict over the laboratory's period. The sensor's
    # noise does not show there. The five logs overlap, so the intervals are too narrow.
    phases = [sampled(log, first) for first in range(0, PERIOD, 3)]
    return mp.fit(ekf, phases, shape.values, channels=[], gate={})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit_file", metavar="FIT_FILE")
    parser.add_argument("score_file", metavar="SCORE_FILE")
    parser.add_argument("--output", default="cascaded_tanks.png")
    args = parser.parse_args()
    try:
        known, new = load(args.fit_file), load(args.score_file)
    except (OSError, mp.InputError) as error:
        parser.error(str(error))

    fitted, ours = fit_model(known, tanks.GUESS), [estimators(new), estimators(known)]
    for estimator in (*ours[0].values(), *ours[1].values()):
        fitted.apply(estimator)
    report = mp.compare(
        {name: [each[name] for each in ours] for name in ours[0]},
        sampled(new),
        "level",
        delays={"level": DELAY},
        training=sampled(known),
        reference=[new, known],
    )
    report.plot(unit="V").savefig(args.output, dpi=120)
    print(f"{fitted}\n\n{report}\n\nPlot saved as {args.output}")
    print(f"RMSE {report.table.loc['MHE', 'rmse']:.3f}")


if __name__ == "__main__":
    main()
