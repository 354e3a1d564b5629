"""What one assay mistyped by a factor of 10 costs the Kalman filter, with and without the gate."""

import numpy as np

from tests.filters.test_assays import mistyped_assay

RUNS = 100


def main():
    errors, reports = zip(*map(mistyped_assay, range(RUNS)), strict=True)
    clean, ungated, gated = np.transpose(errors)
    for name, ratios in (("without the gate", ungated / clean), ("gate=4", gated / clean)):
        print(
            f"RMSE against clean data, {name}: {ratios.mean():.3f} "
            f"+- {ratios.std(ddof=1) / RUNS**0.5:.3f} times, at worst {ratios.max():.3f}"
        )
    caught = sum((150.0, "assay") in report for report in reports)
    print(
        f"reported in {caught} of {RUNS} runs; {sum(map(len, reports)) - caught} good ones refused"
    )
