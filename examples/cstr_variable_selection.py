"""An MHE for 3 states and 8 parameters that estimates only what two sensors can tell apart.

Prints Tables 2 to 5 of the variable-selection paper beside this package's figures. Everything is
in units of its nominal value, and every first guess is 5 % off.
"""

import argparse
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from mrest_plugin import (
    MultirateMHE,
    monte_carlo,
    noise_cutoff,
    select_variables,
    sensitivity_matrix,
)
from mrest_plugin.plants import cstr
from mrest_plugin.plants.simulation import Run

NAMES = (*cstr.STATES, *cstr.PARAMETERS)
MISMATCH = 0.05
PAPER_SET = {"T", "h", "F0", "T0", "c0", "E_R", "U"}
PAPER_SET_3 = PAPER_SET - {"c0"} | {"c"}  # in Case 3, which always estimates the states
ASSAY_PERIOD, ASSAY_DELAY = 25, 15  # steps


def cutoff(alpha: float = 2.0) -> float:
    """The paper's cut-off, asked of a change of 5 % in a variable and not one of 100 %."""
    return noise_cutoff(cstr.NOISE, cstr.NOISE, alpha) / MISMATCH


@dataclass(frozen=True)
class Case:
    """An estimator, and the paper's RMSE_xa for it in % if there is one."""

    paper: float | None = None
    cutoff: float | None = None
    count: int | None = None
    keep: tuple[str, ...] = ()
    prior_sd: float = 0.3
    drift_sd: float = cstr.NOISE
    assay: bool = False
    horizon: int = 20


CASE_2 = Case(3.30, cutoff())
CASES = {
    "Case 1": Case(8.09),
    "Case 1, prior 100 %": Case(8.09, prior_sd=1.0),
    "Case 2": CASE_2,
    "Case 3": Case(3.63, cutoff(), keep=tuple(cstr.STATES)),
    "all, prior 5 %": Case(prior_sd=MISMATCH, drift_sd=0.0),
    "Case 2, prior 5 %": Case(None, cutoff(), prior_sd=MISMATCH, drift_sd=0.0),
    "Case 2, assay of c": replace(CASE_2, paper=None, assay=True),
}
CONTENDERS = ("Case 2", "Case 3", "all, prior 5 %", "Case 2, prior 5 %")
SWEEPS = {
    **{
        f"count {n}": Case(rmse, count=n)
        for n, rmse in enumerate((6.22, 3.75, 4.29, 3.74, 7.59), 4)
    },
    **{
        f"alpha {a}": Case(rmse, cutoff(a))
        for a, rmse in enumerate((3.69, 3.30, 3.64, 3.63, 3.79), 1)
    },
    "printed cut-off": Case(3.30, noise_cutoff(cstr.NOISE, cstr.NOISE)),
}
PAPER_ERRORS = {
    "Case 1": (7.40, 0.05, 0.05, 0.27, 1.04, 2.73, 19.83, 2.21, 7.93, 11.33, 13.25),
    "Case 2": (4.29, 0.05, 0.05, 0.27, 0.92, 3.79, 5.00, 0.73, 3.59, 5.00, 5.00),
    "Case 3": (5.62, 0.05, 0.05, 0.27, 0.91, 5.00, 5.00, 0.75, 3.61, 5.00, 5.00),
}
PAPER_COUNTS = {
    "Case 2": (0, 400, 400, 399, 399, 331, 0, 393, 367, 0, 0),
    "Case 3": (399, 400, 400, 399, 398, 0, 0, 393, 369, 0, 0),
}


class Trial(NamedTuple):
    """A run with readings of T, h and c, the readings at its start, and the first guess."""

    run: Run
    first_readings: np.ndarray
    guess: np.ndarray


def simulate(rng: np.random.Generator, steps: int = 400, random_signs: bool = False) -> Trial:
    run = cstr.simulate(steps, rng, nominal=True, measured=("T", "h", "c"))
    signs = rng.choice([-1.0, 1.0], len(NAMES))
    guess = 1 + MISMATCH * (signs if random_signs else np.abs(signs))
    return Trial(run, rng.normal(1.0, cstr.NOISE, 3), guess)


@cache
def build(case: Case) -> MultirateMHE:
    """Return an estimator that is set up. That takes as long as a run, so each run copies it."""
    measured = ("T", "h", "c") if case.assay else ("T", "h")
    model = cstr.make_model(parameters=cstr.PARAMETERS, nominal=True, measured=measured)
    mhe = MultirateMHE(model, list(cstr.PARAMETERS))
    settings = mhe.settings
    settings.n_horizon, settings.t_step, settings.on_failure = case.horizon, cstr.T_STEP, "raise"
    settings.selection_cutoff, settings.selection_count = case.cutoff, case.count
    settings.selection_keep = case.keep
    prior, noise = case.prior_sd**2, cstr.NOISE**2
    mhe.set_covariances(P0=prior, Q=noise, R=noise, P_p=prior, Q_p=case.drift_sd**2)
    for name in NAMES:
        kind = "_x" if name in cstr.STATES else "_p_est"
        mhe.bounds["lower", kind, name], mhe.bounds["upper", kind, name] = 0.7, 1.3
    mhe.setup()
    return mhe


def estimate(data: Trial, case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return each step's relative errors, and which variables it estimated."""
    (run, first, guess), mhe = data, deepcopy(build(case))
    mhe.x0, mhe.p_est0 = guess[:3], guess[3:]
    mhe.set_initial_guess()
    readings = np.vstack([first, run.y])
    mhe.add_measurement({"T_meas": first[0], "h_meas": first[1]})

    errors, selected = [], []
    for k, (u, x, y) in enumerate(zip(run.u, run.x, run.y, strict=True)):
        sampled = k + 1 - ASSAY_DELAY
        if case.assay and sampled >= 0 and sampled % ASSAY_PERIOD == 0:
            mhe.add_measurement({"c_meas": readings[sampled, 2]}, t=sampled * cstr.T_STEP)
        state = mhe.make_step({"T_meas": y[0], "h_meas": y[1]}, u=u)[:, 0]
        errors.append(np.append(state / x, mhe.p_est0.cat.full()) - 1)
        selected.append(np.isin(NAMES, mhe.selected))
    return np.array(errors), np.array(selected)


def score(data: Trial, case: Case) -> dict[str, Any]:
    """Return the paper's scores (its equations 26 and 27) in %, and what was selected."""
    errors, selected = estimate(data, case)
    squares = (100 * errors) ** 2
    papers = PAPER_SET_3 if case.keep else PAPER_SET
    parts = {"RMSE_x": squares[:, :3], "RMSE_theta": squares[:, 3:], "RMSE_xa": squares}
    return {name: np.sqrt(part.mean(axis=1)).mean() for name, part in parts.items()} | {
        "sigma": np.sqrt(squares.mean(axis=0)),
        "steps": selected.sum(axis=0),
        "paper's set": set(np.array(NAMES)[selected[-1]]) == papers,
    }


def estimators(cases: dict[str, Case]) -> dict[str, Any]:
    return {name: partial(score, case=case) for name, case in cases.items()}


def print_scores(title: str, study: Any, cases: dict[str, Case]) -> None:
    print(f"\n{title}; in %, mean +- standard error")
    print(f"{'':22}RMSE_x  RMSE_theta RMSE_xa        paper  worst  failed  ends on the paper's set")
    for name, case in cases.items():
        scores, hits = study.scores[name], "paper's set"
        if scores.empty:
            print(f"{name:22}failed in every run")
            continue
        error = f"+-{scores.RMSE_xa.sem():.2f}" if len(scores) > 1 else ""
        print(
            f"{name:22}{scores.RMSE_x.mean():6.2f}{scores.RMSE_theta.mean():12.2f}"
            f"{scores.RMSE_xa.mean():8.2f} {error:6}"
            f"{f'{case.paper:.2f}' if case.paper else '':>6}{scores.RMSE_xa.max():7.2f}"
            f"{len(study.failures[name]):8}  {scores[hits].sum():.0f} of {len(scores)}"
        )


def print_by_variable(title: str, study: Any, key: str, paper: dict[str, Any], form: str) -> None:
    print(f"\n{title}\n{'':22}" + "".join(f"{name:>7}" for name in NAMES))
    for name, row in study.mean.filter(like=f"{key}[").iterrows():
        print(f"{name:22}" + "".join(format(value, form) for value in row))
        if name in paper:
            print(f"{'  the paper':22}" + "".join(format(value, form) for value in paper[name]))


def plot(data: Trial, path: str) -> None:
    figure, (top, *rows) = plt.subplots(4, figsize=(9, 10), sharex=True, layout="constrained")
    times = cstr.T_STEP * np.arange(1, len(data.run.x) + 1)
    charts = dict(zip(["Case 2", "Case 3", "Case 2, assay of c"], rows, strict=True))
    for name in ("Case 1", *charts):
        errors, selected = estimate(data, CASES[name])
        (line,) = top.plot(times, 100 * np.sqrt(np.mean(errors**2, axis=1)), label=name)
        if ax := charts.get(name):
            for i in range(len(NAMES)):
                band = i - 0.35, i + 0.35
                ax.fill_between(times, *band, selected[:, i], step="mid", color=line.get_color())
            ax.set_yticks(range(len(NAMES)), NAMES)
            ax.set(title=f"Selected in {name}", ylim=(len(NAMES) - 0.5, -0.5))
    top.set(ylabel="RMSE_xa, %", ylim=(0, None), title="The first run")
    top.legend(ncols=4)
    rows[-1].set_xlabel("time, min")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 steps of Cases 1 to 3")
    parser.add_argument("--full", action="store_true", help="20 runs, and more cases")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--output", default="cstr_variable_selection.png")
    args = parser.parse_args()
    runs, steps = 20 if args.full else 1, 20 if args.quick else 400
    # The first run of each study below.
    data = simulate(np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,))), steps)

    model = cstr.make_model(parameters=cstr.PARAMETERS)
    S = sensitivity_matrix(model, cstr.STATES, steps, u=data.run.u, p=cstr.PARAMETERS)
    print(f"Before any data: rank {S.rank} of 11\n{select_variables(S, cutoff())}")

    def compare(title: str, cases: dict[str, Case], count: int = runs, signs: bool = False) -> Any:
        plant = partial(simulate, steps=steps, random_signs=signs)
        study = monte_carlo(plant, estimators(cases), count, n_jobs=args.jobs, on_failure="record")
        print_scores(title, study, cases)
        return study

    cases = {name: CASES[name] for name in PAPER_ERRORS} if args.quick else CASES
    study = compare("Table 2, every guess 5 % too high", cases)
    print_by_variable("Table 2, RMS error in %", study, "sigma", PAPER_ERRORS, "7.2f")
    print_by_variable(f"Table 3, steps selected of {steps}", study, "steps", PAPER_COUNTS, "7.0f")
    if not args.quick:
        sweep = SWEEPS if args.full else ("count 4", "count 6", "count 8", "alpha 1", "alpha 5")
        compare("Tables 4 and 5", {name: SWEEPS[name] for name in sweep}, min(runs, 10))
    if args.full:
        compare("Mismatch of random sign", {name: CASES[name] for name in CONTENDERS}, signs=True)
        whole = {name: replace(CASES[name], horizon=steps) for name in PAPER_ERRORS}
        compare("Full information, the first run only", whole, 1)
    plot(data, args.output)


if __name__ == "__main__":
    main()
