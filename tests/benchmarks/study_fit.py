"""How often the 95 % intervals of `fit` hold the true parameters, spread and noise levels."""

import warnings

import pandas as pd

from tests.analysis.fitting.cases import Culture, Lags, recovery

FITS, RUNS, STEPS, SPREAD = 100, 6, 100, 0.06


def main():
    warnings.filterwarnings("ignore", "a variance collapsed")
    for plant, varying in ((Lags, "gain"), (Culture, "rate")):
        fits = [recovery(plant, seed, RUNS, STEPS, varying, SPREAD) for seed in range(FITS)]
        table = pd.concat(fits)
        held = table["true"].between(table["low"], table["high"])
        summary = {
            "median / truth": (table["value"] / table["true"])
            .groupby(level=0, sort=False)
            .median(),
            "held": held.groupby(level=0, sort=False).sum(),
        }
        print(f"{plant.__name__}: {FITS} fits of {RUNS} runs of {STEPS} steps")
        print(pd.DataFrame(summary).round(3))
        print(f"held {held.mean():.1%} in all; converged {table['converged'].mean():.0%}\n")
