"""From a `Problem` to its `Fit`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from joblib import delayed

from ...core.checks import Array
from ...core.errors import MrestWarning
from ...running.progress import progress_bar
from ..parallel import in_order
from .intervals import Intervals
from .likelihood.residuals import RunLikelihood
from .problem import Problem
from .result import Fit
from .search import Maximum, Search
from .wild import WILD, Screen

ITERATIONS = 200


def solve(
    problem: Problem,
    gate: Array | None,
    progress: bool | None,
    *,
    points: Array | None = None,
    n_jobs: int | None = None,
    iterations: int = ITERATIONS,
) -> Fit:
    """Search from the guess, or from each of `points`. For `gate`, see `Screen`."""
    unknowns, channels = problem.unknowns, problem.source.driver.channels

    def screen_of(runs: list[RunLikelihood]) -> Screen:
        return Screen(Search(runs, unknowns, problem.bounds, iterations), channels, gate)

    screen = screen_of(problem.likelihoods(lambda runs: screen_of(runs).open(unknowns.guess)))
    ends = _search(screen, unknowns.guess[None] if points is None else points, n_jobs, progress)
    best, kept = max(ends, key=lambda end: end[0].log_likelihood - _price(end[1]))
    screen.keep(kept)
    return _result(problem, screen.search, best, [end for end, _ in ends])


def _search(
    screen: Screen, points: Array, n_jobs: int | None, progress: bool | None
) -> list[tuple[Maximum, list[Array]]]:
    """Return where each start ends, and the readings that count there."""
    if len(points) > 1:
        tasks = [delayed(screen.climb)(point, screen.kept(), _quiet) for point in points]
        return list(progress_bar(in_order(tasks, n_jobs), "fit", len(points), "start", progress))
    with progress_bar(None, "fit", None, "iteration", progress) as bar:

        def report(log_likelihood: float) -> None:
            bar.set_postfix_str(f"log-likelihood {log_likelihood:.1f}", refresh=False)
            bar.update()

        return [screen.climb(points[0], screen.kept(), report)]


def _quiet(log_likelihood: float) -> None:
    pass


def _price(kept: list[Array]) -> float:
    """A start must not win by leaving readings out, so each costs as one at the gate would."""
    return 0.5 * WILD**2 * sum(np.count_nonzero(~mask) for mask in kept)


def _result(problem: Problem, search: Search, best: Maximum, ends: list[Maximum]) -> Fit:
    unknowns, runs = problem.unknowns, search.runs
    given = problem.source.at(unknowns.values(best.vector)).noise()
    intervals = Intervals(best, unknowns, len(runs))
    parameters, spreads, scales = (
        intervals.parameters(),
        intervals.spreads(),
        intervals.scales(given),
    )
    # A channel with no variance in R has only the scale of its readings' own.
    variances = scales["variance"].where(scales["variance"] > 0, scales["scale"])
    shown = zip(unknowns.names, [*parameters["value"], *spreads["value"], *variances], strict=True)
    left_out = [
        run.readings.loc[~run.kept, ["time", "channel", "value"]].assign(log=i)
        for i, run in enumerate(runs)
    ]
    starts = pd.DataFrame([unknowns.values(end.vector) for end in ends]).assign(
        log_likelihood=[end.log_likelihood for end in ends],
        converged=[not end.failure for end in ends],
    )
    return Fit(
        parameters,
        spreads,
        scales,
        intervals.selection(),
        dict(pair for pair, held in zip(shown, best.at_floor, strict=True) if held),
        best.log_likelihood,
        search.log_likelihood(unknowns.guess),
        best.failure,
        starts,
        pd.concat([rows for rows in left_out if len(rows)] or left_out[:1], ignore_index=True),
        unknowns.noise(best.vector, given),
        unknowns.values(unknowns.guess),
        problem.source.builder,
    )


def warn_about(result: Fit, floors: Mapping[str, float], *, wild: bool) -> None:
    """Warn of a failed search, of these variances at their floors, and if `wild` of outliers."""
    messages = []
    if result.failure:
        messages.append(
            f"the fit did not converge: {result.failure}; try other guesses, bounds, more starts "
            f"or fewer unknowns"
        )
    if floors:
        held = ", ".join(f"{name} at {value:.3g}" for name, value in floors.items())
        messages.append(
            f"a variance collapsed, since the logs cannot tell it from zero, and is held at its "
            f"floor: {held}. If you know it, leave it out of the fit"
        )
    if wild and len(result.outliers):
        messages.append(
            f"{len(result.outliers)} wild readings were left out of the fit, and are listed in "
            f"its outliers; pass gate= to choose, and give the estimator a gate too"
        )
    for message in messages:
        warnings.warn(message, MrestWarning, stacklevel=3)
