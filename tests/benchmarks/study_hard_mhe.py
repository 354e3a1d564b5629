"""How far the MHE is from one solve of all the data, on plants that are hard for it."""

import numpy as np

from tests.mhe.hard import PLANTS

HORIZONS = (2, 5, 10)


def gaps(plant, seed, steps):
    """Return for each horizon and step the largest gap, in the estimate's standard deviations."""
    xs, ys = plant.simulate(seed)
    right = {k: plant.all_at_once(xs, ys, k)[-1] for k in steps}
    found = []
    for horizon in HORIZONS:
        mhe = plant.mhe(horizon)
        found.append(
            [
                np.max(np.abs(x - right[k]) / np.sqrt(mhe.P.diagonal()))
                for k, x in plant.drive(mhe, ys)
                if k in steps
            ]
        )
    return found


def main(seeds=range(100, 105), names=PLANTS):
    print("| Plant | Median | 90 % | 99 % | Largest | Over 0.5 |")
    for name in names:
        found = np.array([gaps(PLANTS[name], seed, range(2, 61, 2)) for seed in seeds])
        figures = " | ".join(f"{gap:.3f}" for gap in np.percentile(found, [50, 90, 99, 100]))
        print(f"| {name} | {figures} | {(found > 0.5).sum()} of {found.size} |", flush=True)
