"""`tune_noise`: the scales of Q and R under which the logs are most likely."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ...running.drivers import driver_for
from ...running.drivers.protocol import Noise
from ...running.inputs import Inputs
from ..logs import as_list, one_each, options_by_log
from .estimators import tuning_for
from .problem import Problem
from .solving import solve, warn_about


@dataclass(frozen=True, eq=False)
class TunedNoise:
    """The result of `tune_noise`.

    Attributes
    ----------
    scales : DataFrame
        By ("Q", state) and ("R", channel): the ``scale`` of the variance, its 95 % interval from
        ``low`` to ``high``, and the tuned ``variance``. An interval of many decades means that the
        logs do not determine the scale.
    Q, R : ndarray
        The tuned matrices, with the correlations that they had. After `set_continuous`, `Q` is the
        spectral density `Qc`.
    log_likelihood, initial_log_likelihood : float
        At the tuned and at the given values.
    converged : bool
    outliers : DataFrame
        The readings that the filter's gate refuses, which were left out.
    variance_scales : dict
        By channel, the factor on the variances that readings bring with them in a log.
    """

    scales: pd.DataFrame
    Q: Array
    R: Array
    log_likelihood: float
    initial_log_likelihood: float
    converged: bool
    outliers: pd.DataFrame
    variance_scales: Mapping[str, float]
    _noise: Noise

    def apply(self, estimator: Any) -> None:
        """Give a filter or an MHE of the same model these `Q`, `R` and `variance_scales`."""
        driver = driver_for(estimator)
        driver.retune(tuning_for(driver, self._noise._replace(Q=self.Q, R=self.R), {}, {}))

    def __repr__(self) -> str:
        change = f"log-likelihood {self.initial_log_likelihood:.1f} -> {self.log_likelihood:.1f}"
        return f"{self.scales.to_string(float_format='{:.3g}'.format)}\n{change}"


def tune_noise(
    estimator: Any,
    log: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    states: Sequence[str | int] | None = None,
    channels: Sequence[str] | None = None,
    inputs: Inputs = None,
    mean_inputs: bool | Sequence[str] | None = None,
    jumps: Any = None,
    valid: Mapping[str, Any] | None = None,
    start: Any = None,
    time_unit: Any = None,
    predict_args: Callable[[float], Mapping[str, Any]] | None = None,
    progress: bool | None = None,
) -> TunedNoise:
    """Fit a factor for each state's process noise and each channel's measurement noise.

    This is `fit` with no parameters. Only the filter's own gate leaves readings out.

    Parameters
    ----------
    estimator : filter, or list of filters with one for each log
        At its initial state, with a first guess at `Q` and `R`. It is not changed. A list lets the
        logs start from different states; the guess is then that of the first.
        For an MHE, use `fit`.
    log : DataFrame or list of DataFrames
        Independent runs, as `read_log` returns them. A ``variance`` column is scaled like `R`.
    states, channels : list, optional
        Which to tune, by name or position. By default each state that has process noise, and each
        channel that has noise and readings.
    inputs, mean_inputs, jumps, valid, start, time_unit, predict_args
        As in `replay`. `jumps` and `start` may be lists, with an entry for each log.
    progress : bool, optional
        As in `fit`.

    Returns
    -------
    TunedNoise
    """
    logs = as_list("log", log)
    options = options_by_log(
        len(logs),
        inputs=inputs,
        mean_inputs=mean_inputs,
        jumps=jumps,
        valid=valid,
        start=start,
        time_unit=time_unit,
        predict_args=predict_args,
    )
    driver = driver_for(one_each("estimator", estimator, len(logs))[0])
    if driver.merges_replicates:
        raise InputError(
            "estimator must be a filter, got an MHE; use fit(), or tune "
            "MultirateExtendedKalmanFilter.from_model(...) of the same model"
        )
    problem = Problem(estimator, logs, options, {}, states=states, channels=channels)
    no_gate = np.full(len(driver.channels), np.inf)
    fitted = solve(problem, no_gate if driver.gate is None else driver.gate, progress)
    # That a state needs no process noise is a usual finding here, and its interval shows it.
    of_R = {name: value for name, value in fitted.floors.items() if name.startswith("R of ")}
    warn_about(fitted, of_R, wild=False)
    return TunedNoise(
        fitted.scales,
        fitted.Q,
        fitted.R,
        fitted.log_likelihood,
        fitted.initial_log_likelihood,
        fitted.converged,
        fitted.outliers,
        fitted.noise.variance_scales,
        fitted.noise,
    )
