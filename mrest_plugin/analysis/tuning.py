"""`tune_noise`: the scales of Q and R under which the logs are most likely."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import Array, check_names
from ..core.errors import InputError, MrestWarning
from ..core.readings import Innovation
from ..running.drivers import driver_for
from ..running.drivers.protocol import Driver, Noise
from ..running.inputs import Inputs
from ..running.plan import Plan, make_plan
from ..running.residuals import innovation_table
from ..running.stepping import batches_by_step, match_readings, run
from .likelihood import Maximum, Residuals, maximise, whiten

_GATE_ROUNDS = 4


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
    variance_scales: Mapping[str, float] = field(default_factory=dict)

    def apply(self, estimator: Any) -> None:
        """Give a filter like the tuned one these `Q`, `R` and `variance_scales`."""
        driver_for(estimator).set_noise(self.Q, self.R, self.variance_scales)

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
    start: Any = None,
    time_unit: Any = None,
    predict_args: Callable[[float], Mapping[str, Any]] | None = None,
) -> TunedNoise:
    """Fit a factor for each state's process noise and each channel's measurement noise.

    The factors maximise the likelihood of the filter's innovations, so no true states are needed.
    Delays do not change that likelihood, and are ignored. If the filter has a gate, the readings
    that it refuses at the tuned values are left out. Each of about ten iterations runs the filter
    over the logs once for each factor.

    Parameters
    ----------
    estimator : filter, or list of filters with one for each log
        At its initial state, with a first guess at `Q` and `R`. It is not changed. A list lets the
        logs start from different states; the guess is then that of the first. For an MHE, tune the
        extended filter that ``from_model`` makes of the same model.
    log : DataFrame or list of DataFrames
        Independent runs, as `read_log` returns them. A ``variance`` column is scaled like `R`.
    states, channels : list, optional
        Which to tune, by name or position. By default each state that has process noise, and each
        channel that has noise and readings.
    inputs, mean_inputs, start, time_unit, predict_args
        As in `replay`. `start` may be a list, with an entry for each log.

    Returns
    -------
    TunedNoise
    """
    logs = list(log) if isinstance(log, list | tuple) else [log]
    if not logs:
        raise InputError("log must be a DataFrame or a list of them, got an empty list")
    drivers = [driver_for(kf, predict_args) for kf in _one_each("estimator", estimator, len(logs))]
    given, runs = drivers[0].noise(), []
    options = {"inputs": inputs, "mean_inputs": mean_inputs, "time_unit": time_unit}
    for driver, one, at in zip(drivers, logs, _one_each("start", start, len(logs)), strict=True):
        runs.append(_Run(driver, make_plan(driver, _without_delays(one), start=at, **options)))
    scaled = _ScaledNoise(given, runs, states, channels)

    def residuals(parameters: Array) -> Residuals:
        noise = scaled.at(parameters)
        return whiten([record for one in runs for record in one.innovations(noise)])

    guess = np.zeros(len(scaled.labels))
    try:
        best = maximise(residuals, guess)
        for _ in range(_GATE_ROUNDS):
            if not sum(one.apply_gate(scaled.at(best.parameters)) for one in runs):
                break
            best = maximise(residuals, best.parameters)
        initial = residuals(guess).log_likelihood()
    except np.linalg.LinAlgError:
        raise InputError("R must give every reading some variance, got one with none") from None
    if not best.converged:
        warnings.warn("tune_noise did not converge; tune fewer scales", MrestWarning, stacklevel=2)
    left_out = [one.left_out().assign(log=i) for i, one in enumerate(runs)]
    outliers = pd.concat(
        [rows for rows in left_out if len(rows)] or left_out[:1], ignore_index=True
    )
    tuned = scaled.at(best.parameters)
    return TunedNoise(
        scaled.table(best),
        tuned.Q,
        tuned.R,
        best.log_likelihood,
        initial,
        best.converged,
        outliers,
        tuned.variance_scales,
    )


def _one_each(name: str, value: Any, count: int) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} must have an entry for each of {count} logs, got {len(value)}")
    return list(value)


def _without_delays(log: Any) -> Any:
    return log.drop(columns="arrival", errors="ignore") if isinstance(log, pd.DataFrame) else log


class _Run:
    """One filter and one log."""

    def __init__(self, driver: Driver, plan: Plan) -> None:
        self.driver, self._plan = driver, plan
        self.readings = self._kept = plan.readings
        self._batches = batches_by_step(self._kept)

    def innovations(self, noise: Noise, *, gated: bool = False) -> list[Innovation]:
        """Run a copy of the filter over the kept readings, or over all of them with its gate."""
        trial = self.driver.trial(gated=gated)
        trial.set_noise(noise.Q, noise.R, noise.variance_scales)
        batches = batches_by_step(self.readings) if gated else self._batches
        deque(run(trial, self._plan, batches), maxlen=0)
        return trial.innovations(trial.t0)

    def apply_gate(self, noise: Noise) -> bool:
        """Keep the readings that the gate passes. Return whether they are others than before."""
        if not self.driver.gated:
            return False
        table = innovation_table(self.innovations(noise, gated=True))
        refused = match_readings(self.driver, table, self.readings)[table["rejected"]]
        before, self._kept = self._kept, self.readings.drop(index=refused, errors="ignore")
        self._batches = batches_by_step(self._kept)
        return not before.index.equals(self._kept.index)

    def left_out(self) -> pd.DataFrame:
        return self.readings.drop(index=self._kept.index)[["time", "channel", "value"]]


class _ScaledNoise:
    """The noise as a function of the logarithms of the chosen scales, which `labels` names."""

    def __init__(self, given: Noise, runs: list[_Run], states: Any, channels: Any) -> None:
        readings = pd.concat([one.readings for one in runs])
        if readings.empty:
            raise InputError("the logs have no reading that the filter can use; check start=")
        self._given = given
        self._with_own_variance = set(readings["channel"][readings["variance"] > 0])
        read = set(readings["channel"])
        noisy_states = [s for s, q in zip(given.sources, given.Q.diagonal(), strict=True) if q]
        noisy_channels = [
            name
            for name, r in zip(given.sensors, given.R.diagonal(), strict=True)
            if (r and name in read) or name in self._with_own_variance
        ]
        states = _choose("state", states, given.sources, noisy_states)
        channels = _choose("channel", channels, runs[0].driver.channels, noisy_channels)
        self.labels = [("Q", name) for name in states] + [("R", name) for name in channels]
        if not self.labels:
            raise InputError("there is nothing to tune: no chosen state or channel has noise")

    def at(self, parameters: Array) -> Noise:
        given = self._given
        scales = dict(zip(self.labels, np.exp(parameters).tolist(), strict=True))
        q = np.sqrt([scales.get(("Q", name), 1.0) for name in given.sources])
        r = np.sqrt([scales.get(("R", name), 1.0) for name in given.sensors])
        own = dict(given.variance_scales)
        for name in sorted(self._with_own_variance):
            own[name] = own.get(name, 1.0) * scales.get(("R", name), 1.0)
        return given._replace(
            Q=given.Q * np.outer(q, q), R=given.R * np.outer(r, r), variance_scales=own
        )

    def _given_variance(self, matrix: str, name: str) -> float:
        given = self._given
        if matrix == "Q":
            return given.Q.diagonal()[given.sources.index(name)]
        return given.R.diagonal()[given.sensors.index(name)]

    def table(self, best: Maximum) -> pd.DataFrame:
        information = best.information + 1e-8 * np.eye(len(self.labels))
        reach = 1.96 * np.sqrt(np.abs(np.linalg.inv(information).diagonal()))
        reach[reach > 50] = np.inf
        scale = np.exp(best.parameters)
        given = [self._given_variance(*label) for label in self.labels]
        return pd.DataFrame(
            {
                "scale": scale,
                "low": scale / np.exp(reach),
                "high": scale * np.exp(reach),
                "variance": scale * given,
            },
            pd.MultiIndex.from_tuples(self.labels, names=["matrix", "name"]),
        )


def _choose(kind: str, chosen: Any, known: Sequence[str], tunable: list[str]) -> list[str]:
    if chosen is None:
        return list(dict.fromkeys(tunable))
    chosen = [chosen] if isinstance(chosen, str) else chosen
    names = [known[c] if isinstance(c, int) and 0 <= c < len(known) else c for c in chosen]
    check_names(kind, names, known)
    for name in names:
        if name not in tunable:
            raise InputError(f"{kind} {name!r} cannot be tuned: it has no noise or no readings")
    return list(dict.fromkeys(names))
