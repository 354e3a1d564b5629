"""Does an MHE beat the filter that supplies its arrival cost? The pH process, on paired runs.

Prints Tables 3 and 4 of Bavdekar, Gopaluni and Shah, "A Comparison of Moving Horizon and Bayesian
State Estimators with an Application to a pH Process", beside this package's figures.
"""

import argparse
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from filterpy.kalman import JulierSigmaPoints

from mrest_plugin import (
    MultirateEnsembleKalmanFilter,
    MultirateMHE,
    MultirateUnscentedKalmanFilter,
    monte_carlo,
)
from mrest_plugin.plants import ph
from mrest_plugin.plants.simulation import Run

UNIT = 1e-4  # mol/l
# The paper's RMSE of acid, base and buffer: with the exact model, then with Kx doubled. The number
# beside an estimator is kappa for the UKF, the members of the EnKF, or the MHE's horizon.
PAPER = {
    ("UKF", 2): (0.1459, 0.1365, 0.1505, 0.2187, 0.1785, 0.1634),
    ("UKF", 3): (0.1407, 0.1357, 0.1428, 0.2165, 0.1862, 0.1658),
    ("UKF", 4): (0.1423, 0.1317, 0.1511, 0.2154, 0.1723, 0.1745),
    ("UKF", 5): (0.1371, 0.1368, 0.1537, 0.2167, 0.1675, 0.1664),
    ("MHE-UKF", 2): (0.1409, 0.1341, 0.1411, 0.2073, 0.1836, 0.1614),
    ("MHE-UKF", 4): (0.1380, 0.1321, 0.1344, 0.2119, 0.1812, 0.1531),
    ("MHE-UKF", 8): (0.1374, 0.1294, 0.1285, 0.2105, 0.1778, 0.1490),
    ("EnKF", 30): (0.1760, 0.1650, 0.1771, 0.2550, 0.1893, 0.1961),
    ("EnKF", 50): (0.1691, 0.1567, 0.1703, 0.2326, 0.1934, 0.1748),
    ("EnKF", 80): (0.1685, 0.1607, 0.1638, 0.2185, 0.1802, 0.1766),
    ("EnKF", 150): (0.1583, 0.1450, 0.1601, 0.2276, 0.1772, 0.1784),
    ("EnKF", 200): (0.1560, 0.1445, 0.1544, 0.2230, 0.1765, 0.1778),
    ("MHE-EnKF", 2): (0.1494, 0.1486, 0.1602, 0.2143, 0.1811, 0.1779),
    ("MHE-EnKF", 4): (0.1465, 0.1451, 0.1575, 0.2087, 0.1774, 0.1757),
    ("MHE-EnKF", 8): (0.1436, 0.1445, 0.1550, 0.2058, 0.1762, 0.1732),
}
HEADLINE = [("UKF", 3), ("MHE-UKF", 8), ("EnKF", 150), ("MHE-EnKF", 8)]


def simulate(rng: np.random.Generator, steps: int = 600) -> tuple[Run, int]:
    """Return a run, and the seed of the ensembles that estimate it."""
    return ph.simulate(steps, rng), int(rng.integers(2**31))


def run_filter(run: Run, model: Any, kind: str, setting: int, seed: int) -> np.ndarray:
    kf: Any
    if kind == "EnKF":
        kf = MultirateEnsembleKalmanFilter.from_model(model, ph.T_STEP, N=setting, seed=seed)
        kf.initialize(ph.X0_ESTIMATE.copy(), ph.P0.copy())
    else:
        points = JulierSigmaPoints(3, kappa=setting)
        kf = MultirateUnscentedKalmanFilter.from_model(model, ph.T_STEP, points=points)
        kf.x, kf.P = ph.X0_ESTIMATE.copy(), ph.P0.copy()
    kf.Q, kf.R = ph.Q * np.eye(3), ph.R * np.eye(1)
    estimates = []
    for u, y in zip(run.u, run.y, strict=True):
        kf.predict(u=u)
        kf.update(None if kind == "no readings" else y)
        estimates.append(kf.x.copy())
    return np.array(estimates)


def run_mhe(run: Run, model: Any, arrival_cost: str, horizon: int, seed: int) -> np.ndarray:
    mhe = MultirateMHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step = horizon, ph.T_STEP
    mhe.settings.arrival_cost, mhe.settings.on_failure = arrival_cost, "raise"
    mhe.settings.kappa, mhe.settings.ensemble_size, mhe.settings.seed = 3.0, 150, seed
    mhe.set_covariances(P0=ph.P0, Q=ph.Q, R=ph.R)
    for name in ph.STATES:
        mhe.scaling["_x", name] = UNIT
        mhe.bounds["lower", "_x", name] = 0.0
    mhe.setup()
    mhe.x0 = ph.X0_ESTIMATE
    mhe.set_initial_guess()
    return np.array([mhe.make_step(y, u=u)[:, 0] for u, y in zip(run.u, run.y, strict=True)])


def score(data: tuple[Run, int], kind: str, setting: int, Kx: float) -> dict[str, float]:
    """Return the RMSE of each state, in `UNIT`."""
    (run, seed), model = data, ph.make_model(Kx=Kx)
    if kind.startswith("MHE"):
        estimates = run_mhe(run, model, kind.removeprefix("MHE-").lower(), setting, seed)
    else:
        estimates = run_filter(run, model, kind, setting, seed)
    rmse = np.sqrt(np.mean((estimates - run.x) ** 2, axis=0)) / UNIT
    return dict(zip(ph.STATES, rmse, strict=True))


def estimators(rows: list[tuple[str, int]], Kx: float = ph.KX) -> dict[str, Any]:
    scorers = {f"{kind} {n}": partial(score, kind=kind, setting=n, Kx=Kx) for kind, n in rows}
    return scorers | {"no readings": partial(score, kind="no readings", setting=3, Kx=Kx)}


def report(study: Any, paper: dict[str, np.ndarray], ax: Any) -> None:
    """Print the RMSE and the MHE's paired gain beside the paper's, and plot the gain."""
    print(f"{'':14}{'acid':17}{'base':17}{'buffer':17}paper")
    for name in study.scores:
        cells = zip(study.mean.loc[name], study.standard_error.loc[name], strict=True)
        ours = "".join(f"{mean:.3f} +- {error:.3f}   " for mean, error in cells)
        print(f"{name:14}{ours}{' '.join(f'{value:.3f}' for value in paper.get(name, ()))}")
    print("Paired change in RMSE from the filter to its MHE, %")
    for offset, mhe, kf in [(-0.1, "MHE-UKF 8", "UKF 3"), (0.1, "MHE-EnKF 8", "EnKF 150")]:
        paired, printed = 100 * study.difference(mhe, kf), 100 * (paper[mhe] / paper[kf] - 1)
        change, error = paired["relative"], paired["relative_error"]
        ours = "".join(f"{a:+5.1f} +- {b:<5.1f}   " for a, b in zip(change, error, strict=True))
        print(f"{mhe:14}{ours}{' '.join(f'{value:+5.1f}' for value in printed)}")
        places = np.arange(3) + offset
        drawn = ax.errorbar(places, change, 2 * error, fmt="o", capsize=4, label=f"{mhe} / {kf}")
        ax.plot(places, printed, "x", color=drawn[0].get_color(), label=f"{mhe}, paper")
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set_xticks(range(3), ph.STATES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="2 runs of 60 steps")
    size.add_argument("--full", action="store_true", help="100 runs of every row of the tables")
    parser.add_argument("--runs", type=int, help="the number of paired runs (default 8)")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--output", default="ph_arrival_cost.png")
    args = parser.parse_args()
    runs = args.runs or (2 if args.quick else 100 if args.full else 8)
    rows = list(PAPER) if args.full else HEADLINE
    plant = partial(simulate, steps=60 if args.quick else 600)

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.5), sharey=True, layout="constrained")
    for i, title in enumerate(["Exact model (Table 3)", "Kx doubled (Table 4)"]):
        study = monte_carlo(plant, estimators(rows, ph.KX * (1 + i)), runs, n_jobs=args.jobs)
        print(f"\n{title}: RMSE in 1e-4 mol/l, mean +- standard error of {runs} runs")
        paper = {f"{kind} {n}": np.reshape(PAPER[kind, n], (2, 3))[i] for kind, n in rows}
        report(study, paper, axes[i])
        axes[i].set_title(title)
    axes[0].set_ylabel("change in RMSE, % (bars: two standard errors)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(args.output)


if __name__ == "__main__":
    main()
