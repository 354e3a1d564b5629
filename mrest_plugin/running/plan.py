"""From a whole tidy log to what an estimator is given at each step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import Array, check_names
from ..core.errors import InputError
from ..core.screening import is_outside
from .clock import Clock
from .drivers.protocol import Driver
from .inputs import Inputs, LoggedInput, averaged_names, evaluate, input_names, warn_if_missed
from .jumps import planned_jumps
from .schedule import INVALID, MOST_STEPS, Grid, Reasons, Screen, Valid, ranges_by_name

AFTER_THE_END = "arrives after the end"

# More idle steps than this, and than the log is long, mean that the two clocks do not agree.
_LONGEST_WAIT = 100_000
_LIMITS = ("below", "above")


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
    input_names : list of str
        Empty unless the inputs come from the log.
    jumps : DataFrame or None
        As `planned_jumps` returns them.
    """

    clock: Clock
    rows: pd.DataFrame
    steps: int
    inputs: Array | None
    input_names: list[str]
    jumps: pd.DataFrame | None = None

    @property
    def readings(self) -> pd.DataFrame:
        """The rows that are handed over."""
        return self.rows[(self.rows["reason"] == "") & ~self.rows["is_input"]]


def make_plan(
    driver: Driver,
    log: pd.DataFrame,
    *,
    inputs: Inputs = None,
    mean_inputs: bool | Sequence[str] | None = None,
    delays: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    time_unit: Any = None,
    valid: Valid = None,
    jumps: Any = None,
    state_names: Sequence[str] | None = None,
    max_delay: float = np.inf,
) -> Plan:
    """Check everything, and decide when each row is handed over or why it is not."""
    rows, grid = _checked_log(log), Grid(driver.t0, driver.dt)
    clock = Clock.of(rows["time"], grid.t0, start, time_unit)
    present = rows["channel"].dropna().unique().tolist()
    names = input_names(inputs, driver.input_names, present)
    averaged = averaged_names(mean_inputs, names)
    inputs_alone = names and set(present) == set(names)
    if not inputs_alone and set(present).isdisjoint(driver.channels):
        raise InputError(
            f"the log has {present} and none of the estimator's {list(driver.channels)}; rename "
            f"them with read_log(channels=...), or keep only the inputs to run the model alone"
        )

    t, arrival = clock.to_estimator(rows["time"]), clock.to_estimator(rows["arrival"])
    delay = _delays(delays, rows["channel"], clock, [*driver.channels, *present])
    due = np.fmax(arrival, t + delay)
    step = grid.first_step_from(due)
    measured = rows["channel"].isin(driver.channels).to_numpy()
    is_input = rows["channel"].isin(names).to_numpy() & ~measured
    rows = rows.assign(t=t, due=due, step=step, is_input=is_input)

    reasons = Reasons(len(rows))
    reasons.add("not a channel or an input of the estimator", ~measured & ~is_input)
    reasons.add("no finite time or value", ~np.isfinite(t + due + rows["value"].to_numpy()))
    reasons.add("arrives before it was sampled", arrival < t - grid.slack)
    reasons.add("an input cannot be below a limit", is_input & rows["below"].to_numpy())
    reasons.add("an input cannot be above a limit", is_input & rows["above"].to_numpy())
    reasons.add(INVALID, _is_invalid(rows, ranges_by_name(driver, names, valid)))
    sound = rows[reasons.usable]  # a channel may be an input too, whatever becomes of its readings
    offered = measured & reasons.usable
    columns = (rows[name][offered].tolist() for name in ("t", "step", "channel"))
    screen = Screen(driver, max_delay)
    reasons.texts[offered] = list(map(screen.reason, *columns))

    busy = step[reasons.usable]
    if jumps is not None:
        jumps = planned_jumps(jumps, driver, clock, screen, state_names or driver.state_names)
        busy = np.append(busy, jumps["step"][jumps["reason"] == ""])
    steps = _step_count(busy, grid, clock, start, end)
    reasons.add(AFTER_THE_END, step > steps)
    if jumps is not None:
        jumps.loc[(jumps["reason"] == "") & (jumps["step"] > steps), "reason"] = AFTER_THE_END

    # One row more than the plan has, for the end of the last mean.
    times = grid.time(np.arange(steps + 2))[:, None] + driver.input_offsets
    u = evaluate(inputs, times[:-1]) if callable(inputs) else None
    if names:
        u = _logged_inputs(sound, names, averaged, grid, times, warn=mean_inputs is not False)
    return Plan(clock, rows.assign(reason=reasons.texts), steps, u, names, jumps)


def _is_invalid(rows: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]) -> Array:
    low, high = pd.DataFrame(ranges).T.reindex(rows["channel"]).to_numpy().T
    side = rows["above"].to_numpy(int) - rows["below"].to_numpy(int)
    return is_outside(rows["value"].to_numpy(), side, low, high)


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
    limits = {side: _floats(rows, side) > 0 if side in rows else False for side in _LIMITS}
    return rows[["time", "channel"]].assign(
        time=time, value=_floats(rows, "value"), **limits, arrival=arrival, variance=variance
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


def _step_count(step: Array, grid: Grid, clock: Clock, start: Any, end: Any) -> int:
    if end is not None:
        steps = grid.last_step_until(clock.moment("end", end))
        if steps < 0:
            raise InputError(f"end must not be before the start, {clock.start}, got {end}")
    elif start is None and len(step) and step.min() > max(_LONGEST_WAIT, np.ptp(step)):
        raise InputError(
            f"the log begins {step.min():.0f} steps after the estimator's t={clock.t0:g}; "
            f"pass start= with the log's time that this stands for"
        )
    else:
        steps = step.max(initial=0)
    if steps > MOST_STEPS:
        raise InputError(
            f"the run from {clock.start} would take {int(steps):,} steps, and the limit is "
            f"{MOST_STEPS:,}; check time_unit= and the log's last time, or pass end="
        )
    return int(steps)


def _logged_inputs(
    rows: pd.DataFrame, names: list[str], averaged: list[str], grid: Grid, times: Array, warn: bool
) -> Array:
    """Return the inputs from each of `times` to the next, for all but its last row."""
    starts = times[:-1]
    edges = np.append(starts, times[-1, 0])
    columns = []
    for name in names:
        own = rows[rows["channel"] == name]
        logged = LoggedInput(*(own[key].to_numpy() for key in ("t", "due", "value")))
        held, means = logged.held(grid, starts), logged.means(grid, edges).reshape(starts.shape)
        columns.append(means if name in averaged else held)
        if np.isnan(columns[-1]).any():
            first = f"its first is at {own['time'][own['due'].idxmin()]}" if len(own) else None
            raise InputError(
                f"input {name!r} needs a value at the start, but {first or 'it has none'}; "
                f"add one, or pass a later start="
            )
        if warn and name not in averaged:
            warn_if_missed(name, held[:-1], means[:-1])  # the last row's step is not taken
    return np.stack(columns, axis=-1)
