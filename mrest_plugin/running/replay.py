"""`replay`: run an estimator over a log as it would have run on the plant."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import Array
from ..core.errors import InputError
from ..core.readings import Above, Below
from ..logs.reader import read_log
from .drivers import driver_for
from .drivers.protocol import SLACK, Batch, Driver
from .inputs import Inputs
from .plan import Plan, is_tidy, make_plan
from .progress import progress_bar
from .residuals import innovation_table
from .result import ReplayResult, Trajectory
from .stepping import BEHIND_THE_WINDOW, batches_by_step, match_readings, run


def replay(
    estimator: Any,
    log: Any,
    *,
    inputs: Inputs = None,
    mean_inputs: bool | Sequence[str] | None = None,
    delays: Mapping[str, Any] | None = None,
    jumps: Any = None,
    valid: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    time_unit: Any = None,
    state_names: Sequence[str] | None = None,
    predict_args: Callable[[float], Mapping[str, Any]] | None = None,
    progress: bool | None = None,
) -> ReplayResult:
    """Step an estimator through a log, and hand over each reading only once it has arrived.

    A reading is handed over, with its own sample time, at the first step at or after its arrival.
    The estimator is left at the end of the run, so pass a ``copy.deepcopy`` to keep it as it is.
    A run that stopped at `end` resumes with that time as `start`, pending samples included.

    Parameters
    ----------
    estimator : any filter of this package, or MultirateMHE
        Ready to run. Its channels are looked up in the log by name.
    log : DataFrame, or whatever `read_log` takes
        An optional column ``variance`` gives readings their own variance in place of `R`. A log of
        inputs alone runs the model with no readings.
    inputs : list of str or callable, optional
        The log's channels that make up `u`, in order, or a function of the estimator's time. Each
        step holds the newest value known at its start. By default, a do-mpc model's inputs if the
        log has them all.
    mean_inputs : list of str or bool, optional
        The logged inputs that a step takes as their mean over it, which keeps the amount of a short
        pulse. True means all. The others are held, with a warning if that misses much of one;
        False holds all without it.
    delays : dict by channel, optional
        The time from sample to result: a number in the estimator's unit or, if the log has dates,
        also the like of "45min". Where the log records an arrival too, the later one counts.
    jumps : DataFrame, or anything that makes one, optional
        A row for each state that a jump changes, as in `add_jump`: its ``time`` and ``state``, and
        any of ``shift``, ``scale``, ``variance`` and ``arrival``. Times are as the log has them.
    valid : dict of (low, high) by channel or input, optional
        Values outside these ranges, or outside the estimator's own, are listed in `unused`. In the
        place of such an input, the one before it is held.
    start : optional
        The log's time at which the estimator now stands. By default the first of its dates;
        numeric times are taken to be on the estimator's clock.
    end : optional
        The log's time at which to stop. By default, when all has arrived.
    time_unit : str, timedelta or float
        The estimator's unit of time. A log with dates needs it: "s", "min", "h". For numeric times
        it is the number of the log's units in one of the estimator's, and 1 by default.
    state_names : list of str, optional
        Names for the result's columns. By default the model's, or ``x[0]``, ``x[1]``, ...
    predict_args : callable, optional
        Returns further keywords for a filter's `predict`, such as ``tvp``, from the step's start.
    progress : bool, optional
        Show a progress bar. By default only on a terminal, once the run has taken two seconds.

    Returns
    -------
    ReplayResult
        With times as the log has them.

    Raises
    ------
    InputError
        If an argument is unfit, before the estimator is touched. A reading that cannot be used is
        no error: it is listed in the result's `unused`.
    """
    driver = driver_for(estimator, predict_args)
    names = _state_names(state_names, driver)
    log = as_log(log)
    plan = make_plan(
        driver,
        log,
        inputs=inputs,
        mean_inputs=mean_inputs,
        delays=delays,
        jumps=jumps,
        valid=valid,
        state_names=names,
        start=start,
        end=end,
        time_unit=time_unit,
        max_delay=driver.max_delay,
    )
    with driver.keeping_all():
        online, too_late = follow(driver, plan, progress)
        times = online.times
        smoothed, smoothed_Ps = _hindsight(driver, times)
        earliest = plan.readings["t"].min()  # before the start, if the run is a resumed one
        since = earliest - driver.dt if earliest < times[0] else times[0]
        table = innovation_table(driver.innovations(since))

    online.names = names
    return ReplayResult(
        online,
        replace(online, xs=smoothed, Ps=smoothed_Ps),
        *_account(driver, plan, table, too_late),
        inputs=_input_table(driver, plan, times),
        units=dict(log.attrs.get("units", {})),
    )


def follow(driver: Driver, plan: Plan, progress: bool | None) -> tuple[Trajectory, list[Batch]]:
    """Carry a plan out. Return what was known after each step, and the batches that were left."""
    count, names = plan.steps + 1, driver.state_names
    times, xs = np.empty(count), np.empty((count, len(names)))
    Ps = np.empty((count, len(names), len(names)))
    steps = run(driver, plan, batches_by_step(plan.readings))
    too_late: list[Batch] = []
    for k, left in enumerate(progress_bar(steps, "replay", count, "step", progress)):
        times[k], (xs[k], Ps[k]) = driver.t, driver.belief()
        too_late += left
    u = plan.inputs
    if u is not None and not driver.framed:  # an output goes with the step that led to it
        u = np.concatenate([u[:1], u[:-1]])
    index = plan.clock.to_log(times)
    return Trajectory(xs, Ps, index, times, u, names, driver.channels, driver.sensors()), too_late


def as_log(log: Any) -> pd.DataFrame:
    """Take a tidy log as it is, unless its cells are still to be read, as text and `Below` are."""
    if not is_tidy(log):
        return read_log(log)
    columns = log.filter(["time", "value", "arrival"]).dropna(axis=1, how="all").infer_objects()
    unread = any(dtype.kind == "O" for dtype in columns.dtypes)
    return read_log(log) if unread and "variance" not in log else log.assign(**columns)


def _state_names(given: Sequence[str] | None, driver: Driver) -> tuple[str, ...]:
    size = len(driver.state_names)
    if given is None:
        return driver.state_names
    if (
        isinstance(given, str)
        or not np.iterable(given)
        or not len(set(given)) == len(given) == size
    ):
        raise InputError(f"state_names must be {size} distinct names, got {given!r}")
    return tuple(given)


def _hindsight(driver: Driver, times: Array) -> tuple[Array, Array]:
    """Return the smoothed means and covariances at `times`; NaN where the estimator has none."""
    kept, xs, Ps = driver.smooth()
    slack = 1e-3 * SLACK * driver.dt + 4 * np.spacing(np.abs(times))
    nearest = np.minimum(np.searchsorted(kept, times - slack), len(kept) - 1)
    xs, Ps = xs[nearest], Ps[nearest]
    missing = np.abs(kept[nearest] - times) > slack
    xs[missing], Ps[missing] = np.nan, np.nan
    return xs, Ps


def _input_table(driver: Driver, plan: Plan, times: Array) -> pd.DataFrame:
    """Return the inputs by the time from which they applied."""
    index = plan.clock.to_log((times[:, None] + driver.input_offsets).ravel())
    if plan.inputs is None:
        return pd.DataFrame(index=index)
    values, names = plan.inputs.reshape(len(index), -1), plan.input_names or driver.input_names
    if len(names) != values.shape[1]:
        names = [f"u[{i}]" for i in range(values.shape[1])]
    return pd.DataFrame(values, index, list(names))


def _account(
    driver: Driver, plan: Plan, table: pd.DataFrame, too_late: list[Batch]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return what became of each row of the log, and the innovations with their readings."""
    rows, reason = plan.rows, plan.rows["reason"].copy()
    if too_late:
        reason[_among(rows, too_late) & (reason == "")] = BEHIND_THE_WINDOW
    labels = match_readings(driver, table, rows[(reason == "") & ~rows["is_input"]])
    if not driver.softens_outliers:
        reason.loc[labels[table["rejected"] & (labels >= 0)]] = "refused by the gate"
    readings = rows[["time", "channel", "value", "below"]].assign(
        arrival=_applied_arrivals(plan),
        used=reason == "",
        reason=reason.astype(str),
        above=rows["above"],
    )
    readings = readings[~rows["is_input"] | ~readings["used"]].reset_index(drop=True)
    if plan.jumps is not None and (plan.jumps["reason"] != "").any():
        readings = pd.concat([readings, _unused_jumps(plan, plan.jumps)], ignore_index=True)
    of_this_run = (labels >= 0) | (table["time"] >= driver.t0 - SLACK * driver.dt).to_numpy()
    return readings, _with_readings(table[of_this_run], labels[of_this_run], plan)


def _unused_jumps(plan: Plan, jumps: pd.DataFrame) -> pd.DataFrame:
    left = jumps[jumps["reason"] != ""]
    time, arrival = (plan.clock.to_log(left[name].to_numpy()) for name in ("t", "due"))
    rows = {"time": time, "channel": "jump of " + left["state"], "value": left["shift"]}
    flags = {"below": False, "above": False, "used": False}
    return pd.DataFrame({**rows, **flags, "arrival": arrival, "reason": left["reason"]})


def _among(rows: pd.DataFrame, batches: list[Batch]) -> Array:
    keys = {
        (batch.t, name, value.limit if isinstance(value, Below | Above) else value)
        for batch in batches
        for name, value in batch.z.items()
    }
    return pd.MultiIndex.from_frame(rows[["t", "channel", "value"]]).isin(keys)


def _applied_arrivals(plan: Plan) -> pd.Series:
    """Return each row's arrival with its channel's delay, but an impossible one as it was given."""
    rows = plan.rows
    due = pd.Series(plan.clock.to_log(np.where(np.isfinite(rows["due"]), rows["due"], np.nan)))
    applied = due.where(rows["due"] > rows["t"], rows["time"])
    return rows["arrival"].where(rows["arrival"] < rows["time"], applied)


def _with_readings(table: pd.DataFrame, labels: Array, plan: Plan) -> pd.DataFrame:
    """Give innovations the values and the sample times of the plan's rows with these labels."""
    matched = plan.rows.reindex(labels)
    sampled = np.where(labels < 0, table["time"], matched["t"])
    innovations = table.assign(time=plan.clock.to_log(sampled))
    innovations.insert(2, "value", matched["value"].to_numpy())
    return innovations.sort_values("time", kind="stable", ignore_index=True)
