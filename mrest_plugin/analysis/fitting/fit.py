"""`fit`: the parameters, initial states and noise levels under which the logs are most likely."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from ...core.channels import Channels
from ...core.checks import as_count, check_choice
from ...running.inputs import Inputs
from ..logs import as_list, options_by_log
from .problem import Problem
from .result import Fit
from .solving import ITERATIONS, solve, warn_about
from .unknowns import read_parameters


def fit(
    estimator: Any,
    logs: pd.DataFrame | Sequence[pd.DataFrame],
    parameters: Mapping[str, Any] | None = None,
    *,
    per_run: Sequence[str] = (),
    states: Sequence[str | int] | None = None,
    channels: Sequence[str] | None = None,
    method: str = "prediction",
    gate: float | Mapping[str, float] | None = None,
    starts: int = 1,
    n_jobs: int | None = None,
    seed: int = 0,
    max_iterations: int = ITERATIONS,
    inputs: Inputs = None,
    mean_inputs: bool | Sequence[str] | None = None,
    jumps: Any = None,
    valid: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    time_unit: Any = None,
    predict_args: Callable[[float], Mapping[str, Any]] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model's constants, its initial states and its noise levels to logs, all together.

    The values maximise the likelihood of the readings, so no true states are needed. Delays do not
    change that likelihood, and are ignored. For a do-mpc model it is the extended Kalman filter's,
    with exact derivatives. Any other filter is run once for each unknown in each iteration.

    Parameters
    ----------
    estimator : filter, MultirateMHE or callable, or a list with one for each log
        At its initial state, with a first guess at the noise. It is not changed. A list lets the
        logs start from different states; the noise is then that of the first. A function takes the
        parameters, as keywords or as one dict, and returns a new filter.
    logs : DataFrame or list of DataFrames
        Independent runs, as `read_log` returns them. A ``variance`` column is scaled like `R`.
    parameters : dict, optional
        A guess, or ``(guess, low, high)``, by name. The name of a state, or of a parameter that is
        estimated, stands for its initial value. An entry of a vector is ``"k[0]"``.
    per_run : list of str
        Those of `parameters` that differ between runs. Their mean and spread are fitted.
    states, channels : list, optional
        Whose noise gets a factor, by name or position. By default each state that has process
        noise, and each channel that has noise and readings.
    method : {"prediction", "simulation"}
        Judge each reading by what the earlier ones predicted, or by the model alone, with a
        certain start and no process noise.
    gate : float or dict by channel, optional
        Leave out readings that are more standard deviations than this from their prediction. By
        default the estimator's, or else 6, with a warning. ``{}`` keeps all.
    starts : int
        Search from the guess, and from further points within the bounds.
    n_jobs : int, optional
        How many starts run at once, as in joblib.
    seed : int
        Of the further starts.
    max_iterations : int
        Of one search.
    inputs, mean_inputs, jumps, valid, start, end, time_unit, predict_args
        As in `replay`. Each may be a list, with an entry for each log.
    progress : bool, optional
        Show a progress bar. By default only on a terminal, once the fit has taken two seconds.

    Returns
    -------
    Fit

    Warns
    -----
    MrestWarning
        If the search did not converge, or a variance fell to its floor.
    """
    check_choice("method", method, ("prediction", "simulation"))
    count, seed = as_count("starts", starts, minimum=1), as_count("seed", seed)
    iterations, logs = as_count("max_iterations", max_iterations, minimum=1), as_list("logs", logs)
    options = options_by_log(
        len(logs),
        inputs=inputs,
        mean_inputs=mean_inputs,
        jumps=jumps,
        valid=valid,
        start=start,
        end=end,
        time_unit=time_unit,
        predict_args=predict_args,
    )
    problem = Problem(
        estimator,
        logs,
        options,
        read_parameters({} if parameters is None else parameters),
        per_run=[per_run] if isinstance(per_run, str) else list(dict.fromkeys(per_run or ())),
        states=states,
        channels=channels,
        simulated=method == "simulation",
    )
    driver = problem.source.driver
    limits = driver.gate if gate is None else Channels(driver.channels).thresholds("gate", gate)
    points = problem.unknowns.starts(count, seed)
    result = solve(problem, limits, progress, points=points, n_jobs=n_jobs, iterations=iterations)
    warn_about(result, result.floors, wild=limits is None)
    return result
