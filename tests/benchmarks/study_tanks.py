"""The tanks example, with each quarter of one record held out of the fit in turn and scored."""

import os
import runpy
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from mrest_plugin import compare
from mrest_plugin.plants.cascaded_tanks import GUESS

EXAMPLE = Path(__file__).parents[2] / "examples" / "cascaded_tanks.py"
EDGES = [200, 1020, 2040, 3060, 4096]  # the first 200 s stay in, as they fix the initial state


def main():
    example = runpy.run_path(str(EXAMPLE))
    log = example["load"](Path(os.environ["MREST_DATA"]) / "tanks" / "estimation.csv")
    sampled, options = example["sampled"], {"delays": {"level": example["DELAY"]}}
    straight = {name: value for name, value in GUESS.items() if "bend" not in name}
    for title, guess in (("As in the example", GUESS), ("Without the two bends", straight)):
        scores = []
        for first, last in pairwise(EDGES):
            held = (log["channel"] == "level") & log["time"].between(first, last, "left")
            known, ours = log.assign(value=log["value"].mask(held)), example["estimators"](log)
            fitted = example["fit_model"](known, guess)
            for estimator in ours.values():
                fitted.apply(estimator)
            report = compare(
                ours if guess is GUESS else {"EKF": ours["EKF"]},
                sampled(log),
                "level",
                training=sampled(known),
                reference=[log[held], known],
                end=[last, None],
                **options,
            )
            scores.append(report.table)
        table = pd.concat([each["rmse"] for each in scores], axis=1, keys=[1, 2, 3, 4])
        counts = [each["count"].iloc[0] for each in scores]
        table["all"] = np.sqrt(np.average(table**2, axis=1, weights=counts))
        table["coverage"] = np.average([each["coverage"] for each in scores], 0, counts)
        print(f"{title}\n{table.round(3)}")
