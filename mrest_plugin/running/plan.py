"""From a tidy log to what an estimator is given at each step."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..core.checks import Array, as_array, check_names
from ..core.errors import InputError
from .clock import Clock
from .drivers import SLACK, FilterDriver

Inputs: TypeAlias = Sequence[str] | Callable[[float], Any] | None

# More idle steps than this, and than the log is long, mean that the two clocks do not agree.
_LONGEST_WAIT = 100_000
_MOST_STEPS = 10_000_000  # the history of more would not fit in memory


@dataclass
class Plan:
    """A run of an estimator over a log.

    Attributes
    ----------
    rows : DataFrame
        The log, with ``t`` and ``due`` (sample and arrival time on the estimator's clock), ``step``
        (after which the row is handed over), ``is_input`` and ``reason`` ("" if it is used).
    inputs : ndarray, shape (steps + 1, instants in a step, inputs), or None
        Row k belongs to the step that starts after k steps.
    """

    clock: Clock
    rows: pd.DataFrame
    steps: int
    inputs: Array | None

    @property
    def readings(self) -> pd.DataFrame:
        """The rows that are handed over."""
        return self.rows[(self.rows["reason"] == "") & ~self.rows["is_input"]]


def make_plan(
    driver: FilterDriver,
    log: pd.DataFrame,
    *,
    inputs: Inputs = None,
    delays: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    time_unit: Any = None,
    max_delay: float = np.inf,
) -> Plan:
    """Check everything, and decide when each row is handed over or why it is not."""
    rows, t0, dt = _checked_log(log), driver.t, driver.dt
    clock = Clock.of(rows["time"], t0, start, time_unit)
    channel, present = rows["channel"], rows["channel"].dropna().unique().tolist()
    names = _input_names(inputs, driver, present)
    measured, is_input = channel.isin(driver.channels).to_numpy(), channel.isin(names).to_numpy()
    if not measured.any():
        raise InputError(
            f"the log has {present} and none of the estimator's {list(driver.channels)}; "
            f"rename them with read_log(channels=...)"
        )
    t = clock.to_estimator(rows["time"])
    arrival = clock.to_estimator(rows["arrival"])
    due = np.fmax(arrival, t + _delays(delays, channel, clock, [*driver.channels, *present]))
    step = np.maximum(np.ceil((due - t0) / dt - SLACK), 0)

    reason = np.full(len(rows), "", object)

    def refuse(why: str, which: Array) -> None:
        reason[which & (reason == "")] = why

    refuse("not a channel or an input of the estimator", ~measured & ~is_input)
    refuse("no finite time or value", ~np.isfinite(t + due + rows["value"].to_numpy()))
    refuse("arrives before it was sampled", arrival < t - SLACK * dt)
    refuse("an input cannot be below a limit", is_input & ~measured & rows["below"].to_numpy())
    held = is_input & (reason == "")
    early = measured & (t < t0 - SLACK * dt)
    if (early & (step > 0)).any():  # still at the laboratory when an earlier run stopped
        early &= (step == 0) | (t < driver.history_start() - SLACK * dt)
    refuse("sampled before the start", early)
    given = channel.isin(driver.channels_read_now()).to_numpy() & (step == 0)
    refuse("the estimator has that reading already", given)
    refuse("later than max_delay", measured & (t0 + step * dt - t > max_delay + SLACK * dt))
    open_rows = np.flatnonzero(measured & (reason == ""))
    off = driver.off_schedule(t[open_rows], channel.iloc[open_rows].tolist())
    reason[open_rows[off]] = "not on the sampling schedule"

    steps = _step_count(step[reason == ""], clock, end, dt, start)
    if steps > _MOST_STEPS:
        raise InputError(
            f"the run from {clock.start} would take {steps:,} steps, and the limit is "
            f"{_MOST_STEPS:,}; check time_unit= and the log's last time, or pass end="
        )
    refuse("arrives after the end", step > steps)
    rows = rows.assign(t=t, due=due, step=step, is_input=is_input & ~measured, reason=reason)
    times = (t0 + dt * np.arange(steps + 1))[:, None] + driver.input_offsets
    u: Array | None
    if callable(inputs):
        values = [np.ravel(as_array("inputs(t)", inputs(time))) for time in times.ravel().tolist()]
        u = as_array("the results of inputs(t)", values).reshape(*times.shape, -1)
    else:
        u = np.stack([_hold(rows[held], name, times, dt) for name in names], -1) if names else None
    return Plan(clock, rows, steps, u)


def _checked_log(log: Any) -> pd.DataFrame:
    if not is_tidy(log) or log.empty:
        found = (
            f"{len(log)} rows of {list(log)}" if isinstance(log, pd.DataFrame) else f"{log!r:.80}"
        )
        raise InputError(
            f"log must be a DataFrame with readings in the columns time, channel and value, "
            f"as read_log returns it; got {found}"
        )
    rows = log.reset_index(drop=True)
    rows.attrs = {}
    time = rows["time"] if rows["time"].dtype.kind == "M" else _floats(rows, "time")
    arrival = rows.get("arrival")
    if arrival is None or arrival.isna().all():
        arrival = time.where(np.zeros(len(rows), bool))
    elif time.dtype.kind != "M":
        arrival = _floats(rows, "arrival")
    elif arrival.dtype.kind != "M" or (arrival.dt.tz is None) != (time.dt.tz is None):
        raise InputError(f"log['arrival'] must be like its time, {time.dtype}, got {arrival.dtype}")
    variance = _floats(rows, "variance") if "variance" in rows else np.nan
    if np.any((variance < 0) | np.isinf(variance)):
        raise InputError("log['variance'] must be finite and not negative, or NaN for the default")
    below = _floats(rows, "below") > 0 if "below" in rows else False
    return rows[["time", "channel"]].assign(
        time=time, value=_floats(rows, "value"), below=below, arrival=arrival, variance=variance
    )


def is_tidy(log: Any) -> bool:
    return isinstance(log, pd.DataFrame) and {"time", "channel", "value"} <= set(log.columns)


def _floats(rows: pd.DataFrame, column: str) -> pd.Series:
    try:
        if rows[column].dtype.kind in "mM":
            raise TypeError
        return rows[column].astype("Float64").astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"log[{column!r}] must hold numbers, got {rows[column].dtype}; pass it through read_log"
        ) from None


def _input_names(inputs: Inputs, driver: FilterDriver, present: list[str]) -> list[str]:
    if callable(inputs):
        return []
    if inputs is None:
        names = list(driver.input_names)
        return names if set(names) <= set(present) else []
    if isinstance(inputs, Mapping | set) or not np.iterable(inputs):
        raise InputError(
            f"inputs must be a list of the log's channels or a function, got {inputs!r}"
        )
    names = [inputs] if isinstance(inputs, str) else list(inputs)
    check_names("input", names, present)
    return names


def _delays(delays: Any, channel: pd.Series, clock: Clock, known: list[str]) -> Array:
    if delays is None:
        delays = {}
    if not isinstance(delays, Mapping):
        raise InputError(f"delays must be a dict by channel, got {delays!r}")
    check_names("channel in delays:", delays, dict.fromkeys(known))
    result = np.zeros(len(channel))
    for name, delay in delays.items():
        result[(channel == name).to_numpy(bool)] = clock.span(f"delays[{name!r}]", delay)
    return result


def _step_count(step: Array, clock: Clock, end: Any, dt: float, start: Any) -> int:
    if end is not None:
        steps = np.floor((clock.moment("end", end) - clock.t0) / dt + SLACK)
        if steps < 0:
            raise InputError(f"end must not be before the start, {clock.start}, got {end}")
        return int(steps)
    if not len(step):
        return 0
    if start is None and step.min() > max(_LONGEST_WAIT, np.ptp(step)):
        raise InputError(
            f"the log begins {step.min():.0f} steps after the estimator's t={clock.t0:g}; "
            f"pass start= with the log's time that this stands for"
        )
    return int(step.max())


def _hold(rows: pd.DataFrame, name: str, times: Array, dt: float) -> Array:
    """Return the newest value of an input that is known at each of `times`."""
    own = rows[rows["channel"] == name].sort_values("due", kind="stable")
    own = own[own["t"] >= own["t"].cummax()]
    newest = np.searchsorted(own["due"].to_numpy(), times + SLACK * dt, side="right") - 1
    if newest.min() < 0:
        first = f"its first is at {own['time'].iloc[0]}" if len(own) else "it has none"
        raise InputError(
            f"input {name!r} needs a value at the start, but {first}; "
            f"add one, or pass a later start="
        )
    return own["value"].to_numpy()[newest]
