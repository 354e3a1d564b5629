"""Carrying a plan out, and tracing the innovations back to the log's rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..core.checks import Array
from ..core.readings import Below
from .drivers import Batch, FilterDriver
from .plan import Plan


def batches_by_step(readings: pd.DataFrame) -> dict[int, list[Batch]]:
    """Group readings into calls, in the order of their arrival."""
    ordered = readings.sort_values(["due", "t"], kind="stable")
    batches: dict[int, list[Batch]] = {}
    columns = (
        ordered[key].tolist() for key in ("step", "t", "channel", "value", "below", "variance")
    )
    for step, t, name, value, below, variance in zip(*columns, strict=True):
        calls = batches.setdefault(int(step), [])
        if not calls or calls[-1].t != t or name in calls[-1].z:
            calls.append(Batch(t, {}, None))
        calls[-1].z[name] = Below(value) if below else value
        if variance == variance:
            calls[-1] = calls[-1]._replace(R={**(calls[-1].R or {}), name: variance})
    return batches


def run(driver: FilterDriver, plan: Plan, batches: Mapping[int, list[Batch]]) -> Iterator[int]:
    """Step the estimator through the plan. Yield the number of steps taken, from 0."""
    u = [None] * (plan.steps + 1) if plan.inputs is None else plan.inputs
    driver.begin(batches.get(0, ()), u[0])
    yield 0
    for k in range(1, plan.steps + 1):
        driver.step(batches.get(k, ()), u[k - 1], u[k])
        yield k


def match_readings(driver: FilterDriver, table: pd.DataFrame, readings: pd.DataFrame) -> Array:
    """Return the label in `readings` of each row of an innovation table, or -1 if it has none."""
    labels = np.full(len(table), -1)
    for name, places in table.groupby("channel").indices.items():
        own, records = readings[readings["channel"] == name], table.iloc[places]
        times = driver.record_times(own["t"].to_numpy(), np.unique(records["time"]))
        # Replicates pair up by size. The entries of a lifted frame come in order of time.
        framed = driver.framed
        theirs = pd.DataFrame({"time": times, "rank": own["t" if framed else "value"]})
        ours = pd.DataFrame({"time": records["time"], "rank": 0 if framed else records["residual"]})
        theirs, ours = (_numbered(side) for side in (theirs, ours))
        if not driver.drops_rejected:  # the MHE merges replicates, so blame the one furthest out
            sign = np.sign(records["residual"]).groupby(records["time"]).first()
            rising = sign.reindex(theirs["time"]).to_numpy() > 0
            count = theirs.groupby("time")["place"].transform("size")
            theirs["place"] = np.where(rising, count - 1 - theirs["place"], theirs["place"])
        pairs = ours.merge(theirs, on=["time", "place"])
        labels[pairs["label_x"]] = pairs["label_y"]
    return labels


def _numbered(side: pd.DataFrame) -> pd.DataFrame:
    side = side.sort_values(["time", "rank"], kind="stable").reset_index(names="label")
    return side.assign(place=side.groupby("time").cumcount())
