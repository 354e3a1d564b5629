"""`tune_noise`: the scales of Q and R under which the logs are most likely."""

from __future__ import annotations

import copy
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import Array, as_covariance, check_names
from ..core.errors import InputError, MrestWarning
from ..core.readings import Innovation
from ..running.drivers import HorizonDriver, driver_for
from ..running.plan import Inputs, make_plan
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
    """

    scales: pd.DataFrame
    Q: Array
    R: Array
    log_likelihood: float
    initial_log_likelihood: float
    converged: bool
    outliers: pd.DataFrame

    def apply(self, estimator: Any) -> None:
        """Give a filter like the tuned one these `Q` and `R`."""
        _set_noise(estimator, self.Q, self.R)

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
    inputs, start, time_unit, predict_args
        As in `replay`. `start` may be a list, with an entry for each log.

    Returns
    -------
    TunedNoise
    """
    logs = list(log) if isinstance(log, list | tuple) else [log]
    if not logs:
        raise InputError("log must be a DataFrame or a list of them, got an empty list")
    options = {"inputs": inputs, "time_unit": time_unit}
    each = _one_each("estimator", estimator, len(logs)), logs, _one_each("start", start, len(logs))
    runs = [
        _Run(kf, one, predict_args, start=at, **options) for kf, one, at in zip(*each, strict=True)
    ]
    noise = _Noise(runs, states, channels)

    def residuals(parameters: Array) -> Residuals:
        return whiten([record for one in runs for record in one.innovations(noise, parameters)])

    guess = np.zeros(len(noise.labels))
    try:
        best = maximise(residuals, guess)
        for _ in range(_GATE_ROUNDS):
            if not sum(one.apply_gate(noise, best.parameters) for one in runs):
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
    Q, R = noise.matrices(best.parameters)
    return TunedNoise(
        noise.table(best), Q, R, best.log_likelihood, initial, best.converged, outliers
    )


def _one_each(name: str, value: Any, count: int) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} must have an entry for each of {count} logs, got {len(value)}")
    return list(value)


def _process_noise_name(kf: Any) -> str:
    return "Q" if getattr(kf, "Qc", None) is None else "Qc"


def _set_noise(kf: Any, Q: Array, R: Array) -> None:
    if hasattr(kf, "add_measurement"):
        raise InputError("an MHE takes its noise through set_covariances, before setup()")
    setattr(kf, _process_noise_name(kf), Q.copy())
    kf.R = R.copy()


class _Run:
    """One filter and one log."""

    def __init__(self, estimator: Any, log: Any, predict_args: Any, **options: Any) -> None:
        self.driver, self._predict_args = driver_for(estimator, predict_args), predict_args
        if isinstance(self.driver, HorizonDriver):
            raise InputError(
                "estimator must be a filter, got an MHE; tune "
                "MultirateExtendedKalmanFilter.from_model(...) of the same model"
            )
        if isinstance(log, pd.DataFrame):
            log = log.drop(columns="arrival", errors="ignore")
        self._plan = make_plan(self.driver, log, **options)
        self.readings = self._kept = self._plan.readings
        self._batches = batches_by_step(self._kept)

    def innovations(
        self, noise: _Noise, parameters: Array, gated: bool = False
    ) -> list[Innovation]:
        kf = copy.deepcopy(self.driver.estimator)
        _set_noise(kf, *noise.matrices(parameters))
        kf.max_delay, kf.gate = np.inf, kf.gate if gated else None
        batches = batches_by_step(self.readings) if gated else self._batches
        if self.readings["variance"].notna().any():
            factors = noise.channel_factors(parameters)
            batches = {
                step: [
                    b._replace(R=b.R and {n: v * factors.get(n, 1) for n, v in b.R.items()})
                    for b in calls
                ]
                for step, calls in batches.items()
            }
        deque(run(driver_for(kf, self._predict_args), self._plan, batches), maxlen=0)
        return kf.innovations(self.driver.t0)

    def apply_gate(self, noise: _Noise, parameters: Array) -> bool:
        """Keep the readings that the gate passes. Return whether they are others than before."""
        if self.driver.estimator.gate is None:
            return False
        table = innovation_table(self.innovations(noise, parameters, gated=True))
        refused = match_readings(self.driver, table, self.readings)[table["rejected"]]
        before, self._kept = self._kept, self.readings.drop(index=refused, errors="ignore")
        self._batches = batches_by_step(self._kept)
        return not before.index.equals(self._kept.index)

    def left_out(self) -> pd.DataFrame:
        return self.readings.drop(index=self._kept.index)[["time", "channel", "value"]]


class _Noise:
    """Q and R as functions of the logarithms of the chosen scales."""

    def __init__(self, runs: list[_Run], states: Any, channels: Any) -> None:
        driver = runs[0].driver
        kf, readings = driver.estimator, pd.concat([one.readings for one in runs])
        if readings.empty:
            raise InputError("the logs have no reading that the filter can use; check start=")
        self._given = {
            "Q": _matrix(kf, _process_noise_name(kf), kf.dim_x),
            "R": _matrix(kf, "R", len(kf.channels)),
        }
        state_names = driver.state_names
        if len(self._given["Q"]) != len(state_names):  # a lifted filter's may cover a whole frame
            state_names = tuple(f"w[{i}]" for i in range(len(self._given["Q"])))
        sensors = driver.channels
        if len(self._given["R"]) != len(sensors):
            sensors = tuple(sensors[i] for i in kf.lifted.entry_outputs)
        self._names = {"Q": np.array(state_names), "R": np.array(sensors)}
        read, own = set(readings["channel"]), set(readings["channel"][readings["variance"] > 0])
        tunable = {
            "Q": [
                name for name, q in zip(state_names, self._given["Q"].diagonal(), strict=True) if q
            ],
            "R": [
                name
                for name, r in zip(sensors, self._given["R"].diagonal(), strict=True)
                if (r and name in read) or name in own
            ],
        }
        self.labels = [
            (matrix, name)
            for matrix, kind, chosen, known in (
                ("Q", "state", states, state_names),
                ("R", "channel", channels, driver.channels),
            )
            for name in _choose(kind, chosen, known, tunable[matrix])
        ]
        if not self.labels:
            raise InputError("there is nothing to tune: no chosen state or channel has noise")

    def matrices(self, parameters: Array) -> tuple[Array, Array]:
        roots = {matrix: np.ones(len(names)) for matrix, names in self._names.items()}
        for (matrix, name), parameter in zip(self.labels, parameters, strict=True):
            roots[matrix][self._names[matrix] == name] = np.exp(parameter / 2)
        Q, R = (self._given[matrix] * np.outer(root, root) for matrix, root in roots.items())
        return Q, R

    def channel_factors(self, parameters: Array) -> dict[str, float]:
        pairs = zip(self.labels, np.exp(parameters).tolist(), strict=True)
        return {name: factor for (matrix, name), factor in pairs if matrix == "R"}

    def table(self, best: Maximum) -> pd.DataFrame:
        information = best.information + 1e-8 * np.eye(len(self.labels))
        reach = 1.96 * np.sqrt(np.abs(np.linalg.inv(information).diagonal()))
        reach[reach > 50] = np.inf
        scale = np.exp(best.parameters)
        given = [self._given[m].diagonal()[self._names[m] == name][0] for m, name in self.labels]
        return pd.DataFrame(
            {
                "scale": scale,
                "low": scale / np.exp(reach),
                "high": scale * np.exp(reach),
                "variance": scale * given,
            },
            pd.MultiIndex.from_tuples(self.labels, names=["matrix", "name"]),
        )


def _matrix(kf: Any, name: str, size: int) -> Array:
    value = getattr(kf, name)
    if name == "Q" and not np.ndim(value) and size > 1:
        raise InputError(
            f"Q must be a matrix, since filterpy adds a scalar to every entry of P; got {value!r}"
        )
    return as_covariance(name, value, len(value) if np.ndim(value) else size)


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
