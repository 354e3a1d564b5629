"""Constrained estimation of a batch fermentation, in extents and in moles.

Repeats Tables III and IV of Srinesh et al., "Constrained multi-rate state estimator incorporating
delayed measurements". Spectroscopy reads four concentrations every 6 minutes. A sample goes to the
laboratory every hour, and its results come back after 12 and 30 minutes.
"""

from __future__ import annotations

import argparse
from copy import deepcopy
from functools import cache, partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from mrest_plugin import RecedingHorizonKalmanFilter, monte_carlo
from mrest_plugin.plants import fermentation as plant
from mrest_plugin.plants.simulation import Run

SYSTEM = plant.SYSTEM
LABELS = ("biomass", "glucose", "lactic acid", "hyaluronic acid")


class Variant(NamedTuple):
    slow: bool
    constrained_in: str | None = None  # the domain; without constraints it makes no difference
    prior: str = "filtered"


# Each row of the tables: the filter, and the paper's figures times 1e4.
ROWS = {
    "unconstrained, fast": (Variant(False), (71, 81, 491, 82)),
    "unconstrained, fast + slow": (Variant(True), (50, 24, 291, 24)),
    "extents, constrained, fast": (Variant(False, "extents"), (6, 2, 3, 1)),
    "extents, constrained, fast + slow": (Variant(True, "extents"), (5, 1, 3, 1)),
    "moles, constrained, fast": (Variant(False, "independent"), (33, 12, 23, 12)),
    "moles, constrained, fast + slow": (Variant(True, "independent"), (31, 10, 18, 12)),
}
PAPER_RAW = (320, 347, 787, 349)


@cache
def fresh_filter(constrained_in: str | None, prior: str) -> RecedingHorizonKalmanFilter:
    domain = constrained_in or "extents"
    rnk = RecedingHorizonKalmanFilter.from_model(
        plant.make_model(domain),
        plant.T_STEP,
        window=plant.WINDOW,
        prior=prior,
        constraints=plant.constraints(domain) if constrained_in else [],
    )
    rnk.x = SYSTEM.initial_state(domain)
    rnk.P = SYSTEM.convert_covariance(plant.P0, "extents", domain)
    rnk.Q = SYSTEM.convert_covariance(plant.Q, "extents", domain)
    rnk.R = plant.R
    return rnk


def estimate(variant: Variant, run: Run) -> np.ndarray:
    """Return the on-line estimates of the concentrations, a row a step."""
    rnk = deepcopy(fresh_filter(variant.constrained_in, variant.prior))
    states = []
    due: dict[int, list[tuple[float, str, float]]] = {}
    for step, row in enumerate(run.y, start=1):
        readings = dict(zip(plant.CHANNELS, row, strict=True))
        rnk.predict()
        rnk.update({name: readings[name] for name in plant.SPECIES})
        if variant.slow and step % plant.SLOW_PERIOD == 0:
            drawn = rnk.mark_sample(list(plant.DELAYS))
            for channel, delay in plant.DELAYS.items():
                due.setdefault(step + delay, []).append((drawn, channel, readings[channel]))
        for drawn, channel, value in due.pop(step, []):
            rnk.update({channel: value}, t=drawn)
        states.append(rnk.x)
    return SYSTEM.convert(states, variant.constrained_in or "extents", "moles")


def score(variant: Variant | None, run: Run) -> dict[str, float]:
    """Return each species' sum of squared errors over its squared range, times 1e4."""
    truth = SYSTEM.to_moles(run.x)
    estimates = run.y[:, :4] if variant is None else estimate(variant, run)
    errors = 1e4 * ((estimates - truth) ** 2).sum(axis=0) / np.ptp(truth, axis=0) ** 2
    return {**dict(zip(plant.SPECIES, errors, strict=True)), "mean": errors.mean()}


def print_tables(study: Any) -> None:
    species = list(plant.SPECIES)
    print(f"{'':<34}{''.join(f'{name:>14}' for name in species)}   paper")
    for name, paper in {"raw": PAPER_RAW, **{name: row[1] for name, row in ROWS.items()}}.items():
        cells = zip(
            study.mean.loc[name, species], study.standard_error.loc[name, species], strict=True
        )
        own = "".join(f"{mean:7.1f} +-{error:4.1f}" for mean, error in cells)
        print(f"{name:<34}{own}  {''.join(f'{value:4d}' for value in paper)}")

    print("The extents rows are the paper's Table III and the moles rows its Table IV.")
    print("The raw and unconstrained rows are in both.")
    print("\nChange of the mean over the species, run by run:")
    for name, (variant, _) in list(ROWS.items())[1:]:
        baseline = list(ROWS)[int(variant.slow and variant.constrained_in is not None)]
        change = 100 * study.difference(name, baseline).loc["mean"]
        print(f"  {name:<34}{change.relative:+6.1f} +-{change.relative_error:4.1f} % on {baseline}")


def plot(study: Any, run: Run, prior: str, output: str) -> None:
    figure, axes = plt.subplot_mosaic(
        [list("abcd"), list("efgh"), list("ssss")], figsize=(13, 10), layout="constrained"
    )
    hours, truth = plant.T_STEP * np.arange(1, len(run.x) + 1), SYSTEM.to_moles(run.x)
    slow = slice(plant.SLOW_PERIOD - 1, None, plant.SLOW_PERIOD)
    shown = ("unconstrained, fast", "extents, constrained, fast + slow")
    estimates = {name: estimate(ROWS[name][0]._replace(prior=prior), run) for name in shown}
    for i, label in enumerate(LABELS):
        for key, offset in (("abcd"[i], 0 * hours), ("efgh"[i], truth[:, i])):
            axes[key].plot(hours, run.y[:, i] - offset, ".", color="0.7", label="spectroscopy")
            axes[key].plot(hours, truth[:, i] - offset, "k", linewidth=0.8, label="truth")
            for name, values in estimates.items():
                axes[key].plot(hours, values[:, i] - offset, label=name)
            axes[key].plot(hours[slow], (run.y[:, 4 + i] - offset)[slow], "kx", label="laboratory")
        axes["abcd"[i]].set_title(f"{label}, g/L")
        axes["efgh"[i]].set(title="error, g/L", xlabel="time, h")
    figure.legend(*axes["a"].get_legend_handles_labels(), loc="outside upper center", ncols=5)

    names, places = ["raw", *ROWS], np.arange(len(ROWS) + 1)
    paper = [np.mean(PAPER_RAW), *(np.mean(row[1]) for row in ROWS.values())]
    errors = study.standard_error["mean"]
    axes["s"].bar(places - 0.2, study.mean["mean"], 0.4, yerr=errors, color="C2", label="measured")
    axes["s"].bar(places + 0.2, paper, 0.4, color="0.7", label="paper")
    axes["s"].set_xticks(places, [name.replace(", f", ",\nf") for name in names])
    axes["s"].set(yscale="log", ylim=(1, None), ylabel="SSE / range$^2$ in 1e-4, mean of species")
    axes["s"].legend()
    figure.savefig(output, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="paired runs (default 20)")
    parser.add_argument("--quick", dest="runs", action="store_const", const=2, help="2 runs")
    parser.add_argument("--full", dest="runs", action="store_const", const=50, help="50 runs")
    parser.add_argument("--prior", choices=["filtered", "smoothed"], default="filtered")
    parser.add_argument(
        "--process-noise", action="store_true", help="let the plant break the constraints"
    )
    parser.add_argument("--jobs", type=int, default=None, help="processes; -1 for every core")
    parser.add_argument("--output", default="fermentation_extents.png")
    options = parser.parse_args()

    runs = options.runs
    simulate = partial(plant.simulate, plant.STEPS, process_noise=options.process_noise)
    variants = {name: row[0]._replace(prior=options.prior) for name, row in ROWS.items()}
    scorers = {name: partial(score, variant) for name, variant in {"raw": None, **variants}.items()}
    study = monte_carlo(simulate, scorers, runs, n_jobs=options.jobs)
    print(f"SSE / range^2 in 1e-4, prior={options.prior!r}: mean +- standard error of {runs} runs")
    print_tables(study)
    plot(study, simulate(0), options.prior, options.output)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
