"""Carrying a plan out, and tracing the innovations back to the log's rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import Array
from ..core.errors import LateMeasurementError
from ..core.jumps import Jump
from ..core.readings import Above, Below
from .drivers.protocol import Batch, Driver, Step
from .jumps import jumps_by_step
from .plan import Plan
from .schedule import Reading, batches_of

BEHIND_THE_WINDOW = "behind the window of the fixed arrival cost"


def batches_by_step(readings: pd.DataFrame) -> dict[int, list[Batch]]:
    """Group a plan's readings into calls. Within a step, the oldest sample goes first."""
    ordered = readings.sort_values(["step", "t", "due"], kind="stable")
    names = "t", "channel", "value", "below", "above", "variance"
    columns = (ordered[name].tolist() for name in names)
    each = (
        Reading(t, channel, Below(value) if below else Above(value) if above else value, variance)
        for t, channel, value, below, above, variance in zip(*columns, strict=True)
    )
    by_step = groupby(zip(ordered["step"].tolist(), each, strict=True), key=itemgetter(0))
    return {int(step): batches_of(reading for _, reading in pairs) for step, pairs in by_step}


def run(driver: Driver, plan: Plan, batches: Mapping[int, list[Batch]]) -> Iterator[list[Batch]]:
    """Step the estimator through the plan. At the start and after each step, yield what it left."""
    u = [None] * (plan.steps + 1) if plan.inputs is None else plan.inputs
    jumps = {} if plan.jumps is None else jumps_by_step(plan.jumps, len(driver.state_names))
    for k in range(plan.steps + 1):
        due, newer = batches.get(k, ()), []
        for t, jump in jumps.get(k, ()):
            if driver.belongs_before_step(t):
                _add_jump(driver, plan, k, t, jump)
            else:
                newer.append((t, jump))
        left = driver.step(Step(due, u[k - 1], u[k])) if k else driver.begin(due, u[0])
        for t, jump in newer:
            _add_jump(driver, plan, k, t, jump)
        yield left


def _add_jump(driver: Driver, plan: Plan, step: int, t: float, jump: Jump) -> None:
    try:
        driver.add_jump(t, jump)
    except LateMeasurementError:
        rows: Any = plan.jumps
        rows.loc[(rows["t"] == t) & (rows["step"] == step), "reason"] = BEHIND_THE_WINDOW


def match_readings(driver: Driver, table: pd.DataFrame, readings: pd.DataFrame) -> Array:
    """Return the label in `readings` of each row of an innovation table, or -1 if it has none."""
    labels = np.full(len(table), -1)
    for name, places in table.groupby("channel").indices.items():
        pairs = _pair_up(driver, table.iloc[places], readings[readings["channel"] == name])
        labels[pairs["label_record"]] = pairs["label_reading"]
    return labels


def _pair_up(driver: Driver, records: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    """Join one channel's innovations and readings, by their time and their place within it."""
    wanted = driver.record_times(readings["t"].to_numpy()) + 1e-9 * driver.dt  # a tie goes later
    times = _nearest(np.unique(records["time"]), wanted)
    if driver.framed:  # the entries of a frame come in order of time
        record_rank, reading_rank = 0, readings["t"]
    else:  # replicates pair up by size
        record_rank, reading_rank = records["residual"], readings["value"]
    of_records = _numbered(pd.DataFrame({"time": records["time"], "rank": record_rank}))
    of_readings = _numbered(pd.DataFrame({"time": times, "rank": reading_rank}))
    if driver.merges_replicates:  # so blame the one furthest out
        residual = records["residual"].groupby(records["time"]).first()
        too_high = residual.reindex(of_readings["time"]).to_numpy() > 0
        from_the_top = of_readings.groupby("time").cumcount(ascending=False)
        of_readings["place"] = np.where(too_high, from_the_top, of_readings["place"])
    return of_records.merge(of_readings, on=["time", "place"], suffixes=("_record", "_reading"))


def _nearest(choices: Array, times: Array) -> Array:
    middles = (choices[1:] + choices[:-1]) / 2
    return choices[np.searchsorted(middles, times, side="right")]


def _numbered(side: pd.DataFrame) -> pd.DataFrame:
    side = side.sort_values(["time", "rank"], kind="stable").reset_index(names="label")
    return side.assign(place=side.groupby("time").cumcount())
