"""How often the 95 % intervals of `tune_noise` hold the true noise levels."""

import numpy as np

from mrest_plugin import tune_noise
from tests.analysis.fitting.test_tuning import TRUE, mistuned
from tests.running.trial import simulate

RUNS, STEPS = 60, 400


def main():
    kf = mistuned()
    true = TRUE / np.concatenate([kf.Q.diagonal(), kf.R.diagonal()])
    logs = (simulate(STEPS, seed, period=2)[0] for seed in range(RUNS))
    results = [tune_noise(kf, log, inputs=["u"]).scales for log in logs]
    scale, low, high = (np.array([r[key] for r in results]) for key in ("scale", "low", "high"))
    print(f"{RUNS} logs of {STEPS} steps, from guesses that are 10 to 30 times off")
    for i, label in enumerate(results[0].index):
        held = np.sum((low[:, i] < true[i]) & (true[i] < high[:, i]))
        print(
            f"  {label}: median {np.median(scale[:, i]) / true[i]:.2f} of the truth, held in {held}"
        )
