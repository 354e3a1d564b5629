"""A table of jumps: checked, put on the estimator's clock, and made into calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import as_array, check_names
from ..core.errors import InputError
from ..core.jumps import Jump, combined, read_jump
from .clock import Clock
from .drivers.protocol import Driver
from .schedule import Grid, Screen

_DEFAULTS = {"shift": 0.0, "scale": 1.0, "variance": 0.0}
_COLUMNS = ("time", "state", *_DEFAULTS, "arrival")


def planned_jumps(
    table: Any, driver: Driver, clock: Clock, screen: Screen, names: Sequence[str]
) -> pd.DataFrame:
    """Return the table in full, with `t`, `due`, `step` and `reason` as a plan's rows have them.

    Its `state` is one of `names`, and `position` says which.
    """
    rows, grid = _checked(table), Grid(driver.t0, driver.dt)
    position = [_position(state, names, driver.state_names) for state in rows["state"]]
    t = np.array([_moment(clock, grid, "time", time) for time in rows["time"]])
    arrival = rows["arrival"].astype(object).where(rows["arrival"].notna(), rows["time"])
    due = np.array([_moment(clock, grid, "arrival", time) for time in arrival])
    step = grid.first_step_from(due)
    for row, at, known in zip(rows.itertuples(), t, due, strict=True):
        if known < at - grid.slack:
            raise InputError(f"the jump at {row.time} must not arrive before it, got {row.arrival}")
        if driver.framed and row.scale != 1.0 and at != grid.time(grid.first_step_from(at)):
            raise InputError(
                f"a lifted filter takes a scale only at the start of a frame, got one at {row.time}"
            )
    return rows.assign(
        state=[names[i] for i in position],
        position=position,
        t=t,
        due=due,
        step=step,
        reason=list(map(screen.reason_of_jump, t, step)),
    )


def jumps_by_step(rows: pd.DataFrame, size: int) -> dict[int, list[tuple[float, Jump]]]:
    """Return the time and the record of each jump that is used, by the step that hands it over."""
    parts: dict[tuple[int, float], list[Jump]] = {}
    for row in rows[rows["reason"] == ""].itertuples():
        entries = ({row.position: value} for value in (row.shift, row.scale, row.variance))
        parts.setdefault((int(row.step), row.t), []).append(read_jump(size, *entries))
    by_step: dict[int, list[tuple[float, Jump]]] = {}
    for step, t in sorted(parts):
        by_step.setdefault(step, []).append((t, combined(parts[step, t])))
    return by_step


def _checked(table: Any) -> pd.DataFrame:
    try:
        rows = pd.DataFrame(table).reset_index(drop=True)
    except (TypeError, ValueError):
        raise InputError(f"jumps must be a DataFrame, or make one, got {table!r:.80}") from None
    if len(rows):
        check_names("column in jumps:", rows, _COLUMNS)
        if not {"time", "state"} < set(rows) or _DEFAULTS.keys().isdisjoint(rows):
            raise InputError(
                "jumps must have the columns time and state, and one of shift, scale and variance; "
                f"got {list(rows)}"
            )
    rows = rows.reindex(columns=_COLUMNS)
    for name, default in _DEFAULTS.items():
        given = rows[name].astype(object).where(rows[name].notna(), default)
        rows[name] = as_array(f"jumps[{name!r}]", given.tolist())
    if (rows["variance"] < 0).any():
        raise InputError(f"jumps['variance'] must not be negative, got {rows['variance'].min():g}")
    return rows


def _position(state: Any, names: Sequence[str], own_names: Sequence[str]) -> int:
    if isinstance(state, int | np.integer) and 0 <= state < len(names):
        return int(state)
    known = list(own_names if state in own_names and state not in names else names)
    check_names("state in jumps:", [state], known)
    return known.index(state)


def _moment(clock: Clock, grid: Grid, column: str, time: Any) -> float:
    if pd.isna(time):
        raise InputError(f"jumps[{column!r}] must have a time in every row, got {time!r}")
    return grid.snapped(clock.moment(f"jumps[{column!r}]", time))
