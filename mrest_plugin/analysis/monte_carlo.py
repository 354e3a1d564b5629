"""Paired Monte Carlo comparison of estimators."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed
from tqdm.auto import tqdm

from ..core.checks import as_count, check_choice, check_names
from ..core.errors import InputError
from .parallel import in_order


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `monte_carlo`. It prints as a table of means and standard errors.

    Attributes
    ----------
    scores : dict of str to DataFrame
        For each estimator, a row for each run and a column for each score.
    failures : dict of str to dict of int to str
        For each estimator, why it failed, by run. A failed run is NaN in `scores`. It is left out
        of that estimator's statistics, which flatters the estimator, so the table counts them.
    """

    scores: dict[str, pd.DataFrame]
    failures: dict[str, dict[int, str]]

    @property
    def mean(self) -> pd.DataFrame:
        """The mean over the runs, with a row for each estimator and a column for each score."""
        return self._summary("mean")

    @property
    def std(self) -> pd.DataFrame:
        """The standard deviation between runs, laid out like `mean`."""
        return self._summary("std")

    @property
    def standard_error(self) -> pd.DataFrame:
        """The standard error of `mean`."""
        return self._summary("sem")

    def difference(self, estimator: str, baseline: str) -> pd.DataFrame:
        """Compare two estimators run by run, over the runs that both finished.

        The noise that they share cancels, so this resolves far smaller differences than the two
        standard errors suggest. There is a row for each score. The columns are ``difference``
        (`estimator` minus `baseline`), ``relative`` (the ratio of their means, minus 1), and
        the standard errors of those: ``standard_error`` and ``relative_error``.
        """
        check_names("estimator", (estimator, baseline), self.scores)
        differences = self.scores[estimator] - self.scores[baseline]
        base = self.scores[baseline].reindex_like(differences).where(differences.notna())
        relative = differences.mean() / base.mean()
        return pd.DataFrame(
            {
                "difference": differences.mean(),
                "standard_error": differences.sem(),
                "relative": relative,
                # The delta method: the baseline's mean is uncertain too.
                "relative_error": (differences - relative * base).sem() / base.mean().abs(),
            }
        )

    def _summary(self, statistic: str) -> pd.DataFrame:
        rows = [getattr(scores, statistic)() for scores in self.scores.values()]
        return pd.DataFrame(rows, index=list(self.scores))

    def __repr__(self) -> str:
        means, errors = self.mean, self.standard_error
        table = means.map("{:.4g}".format) + errors.map(" +- {:.2g}".format)
        table = table.where(means.notna(), "")
        if any(self.failures.values()):
            table["failed runs"] = [len(failed) for failed in self.failures.values()]
        runs = len(next(iter(self.scores.values())))
        return f"Mean +- standard error over {runs} paired runs\n{table.to_string()}"


def monte_carlo(
    simulate: Callable[[np.random.Generator], Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    runs: int,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    on_failure: str = "raise",
) -> Study:
    """Score several estimators on the same simulated runs.

    Parameters
    ----------
    simulate : callable
        ``simulate(rng)`` returns the data of one run, drawing only from the generator it gets.
    estimators : dict of str to callable
        ``estimator(data)`` builds an estimator, runs it on its own copy of the data, and returns
        its scores: a number, an array, or a dict of those. It must keep nothing between calls.
    runs : int
    seed : int
        Run i draws from ``SeedSequence(seed, spawn_key=(i,))``. So the result is the same for any
        `n_jobs` and backend, and a longer study begins with the runs of a shorter one.
    n_jobs : int, optional
        As in joblib: -1 uses every core. By default it follows `joblib.parallel_config`, which
        also chooses the backend, such as Dask.
    progress : bool, optional
        Show a progress bar. By default it is shown on a terminal only.
    on_failure : {"raise", "record"}
        What to do when an estimator raises an exception or scores NaN or infinity.

    Returns
    -------
    Study
    """
    if not callable(simulate):
        raise InputError(f"simulate must be a function of a random generator, got {simulate!r}")
    if not (
        isinstance(estimators, Mapping) and estimators and all(map(callable, estimators.values()))
    ):
        raise InputError(f"estimators must be a dict of functions by name, got {estimators!r}")
    runs, seed = as_count("runs", runs, minimum=1), as_count("seed", seed)
    check_choice("on_failure", on_failure, ("raise", "record"))

    tasks = (delayed(_run)(simulate, estimators, seed, i, on_failure) for i in range(runs))
    hidden = None if progress is None else not progress
    outcomes = list(tqdm(in_order(tasks, n_jobs), total=runs, unit="run", disable=hidden))
    scores, failures = {}, {}
    for name in estimators:
        own = {i: outcome[name] for i, outcome in enumerate(outcomes)}
        failures[name] = {i: result for i, result in own.items() if isinstance(result, str)}
        finished = {i: result for i, result in own.items() if i not in failures[name]}
        if len(layouts := {frozenset(result) for result in finished.values()}) > 1:
            raise InputError(
                f"estimator {name!r} must return the same scores in every run, "
                f"got {sorted(map(sorted, layouts))}"
            )
        table = pd.DataFrame(list(finished.values()), index=list(finished), dtype=float)
        scores[name] = table.reindex(pd.RangeIndex(runs, name="run"))
    return Study(scores, failures)


def _run(
    simulate: Callable[..., Any],
    estimators: Mapping[str, Callable[..., Any]],
    seed: int,
    run: int,
    on_failure: str,
) -> dict[str, Any]:
    """Return each estimator's scores by name, or the text of its failure."""
    data = simulate(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(run,))))
    outcome: dict[str, Any] = {}
    for name, estimator in estimators.items():
        own_data = deepcopy(data)
        try:
            result = estimator(own_data)
        except Exception as error:
            if on_failure == "raise":
                error.add_note(f"In estimator {name!r}, run {run} of the study with seed {seed}.")
                raise
            outcome[name] = f"{type(error).__name__}: {error}"
            continue
        outcome[name] = scores = _flatten(name, result)
        if not np.isfinite(list(scores.values())).all():
            outcome[name] = (
                f"estimator {name!r} must return finite scores, got {scores} in run {run}"
            )
            if on_failure == "raise":
                raise InputError(outcome[name])
    return outcome


def _flatten(estimator: str, result: Any) -> dict[str, float]:
    named = result if isinstance(result, Mapping | pd.Series) else {"score": result}
    scores = {}
    for name, value in named.items():
        values = np.asarray(value)
        if values.dtype.kind not in "biuf":
            raise InputError(
                f"estimator {estimator!r} must return a number, an array or a dict of those, "
                f"got {result!r}"
            )
        for i, number in enumerate(values.flat):
            scores[f"{name}[{i}]" if values.size > 1 else str(name)] = float(number)
    return scores
