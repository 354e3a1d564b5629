"""One log from the tables of a file, and from several sources."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.units import SECONDS
from ..report import Report
from ..times.reading import clock_kind
from .assembly import Tidy
from .series import overlap


def merge_tables(parts: list[Tidy], report: Report) -> Tidy:
    """Join the tables of one file, unless two of them give one channel for the same stretch."""
    filled = [part for part in parts if len(part.log)] or parts[:1]
    if len(filled) == 1 and filled[0].headers is None:
        return filled[0]
    merged = _joined(filled, ["one table", *["another"] * (len(filled) - 1)], report)
    if headers := [part.headers for part in filled if part.headers is not None]:
        merged.log["channel"] = _keep_apart(merged.log, np.concatenate(headers), report)
    return merged._replace(log=merged.log.sort_values("time", kind="stable", ignore_index=True))


def merge_sources(parts: list[Tidy], reports: list[Report]) -> Tidy:
    """Join sources. Equal rows within one are replicates, but across sources, copies."""
    start = parts[0].start
    reports = [report for part, report in zip(parts, reports, strict=True) if len(part.log)]
    filled = [part for part in parts if len(part.log)] or parts[:1]
    if len(filled) == 1:
        return filled[0]._replace(start=start)
    merged = _joined(filled, [report.source for report in reports], reports[-1])
    log = merged.log

    origin = np.repeat(np.arange(len(filled)), [len(part.log) for part in filled])
    shared = np.zeros(len(log), bool)
    for i, part in enumerate(filled):
        shared |= (origin != i) & log["time"].between(*part.log["time"].iloc[[0, -1]]).to_numpy()
    keys = [log[column][shared] for column in log if column != "arrival"]
    first = pd.Series(origin)[shared].groupby(keys).transform("min")
    copies = first.index[first.to_numpy() != origin[shared]]
    for i, count in zip(*np.unique(origin[copies], return_counts=True), strict=True):
        reports[i].note(f"left out {count} readings that an earlier source has too", warn=False)
    log = log.drop(index=copies).sort_values("time", kind="stable", ignore_index=True)
    return merged._replace(log=log, start=start)


def _joined(parts: list[Tidy], names: list[str], report: Report) -> Tidy:
    """The parts end to end, if their clocks compare."""
    named = list(zip(parts, names, strict=True))
    kinds = {clock_kind(part.log["time"]): name for part, name in named}
    if len(kinds) > 1:
        found = " and ".join(f"{name} has {kind}" for kind, name in kinds.items())
        raise InputError(f"the times do not compare: {found}; pass time= or timezone=")
    scales = {part.scale: name for part, name in named if part.scale}
    if len(scales) > 1:
        found = " and ".join(f"that of {name} is in {scale}" for scale, name in scales.items())
        option = "time_unit" if scales.keys() <= SECONDS.keys() else "timezone"
        raise InputError(f"the clocks differ: {found}; pass {option}= to convert them")
    units: dict[str, str] = {}
    for part in parts:
        for name, unit in part.units.items():
            if units.get(name, unit) != unit:
                report.note(f"{name!r} comes in both {units[name]} and {unit}, unconverted")
            units[name] = unit
    logs = [part.log for part in parts]
    if any("above" in log for log in logs):
        logs = [log.assign(above=log.get("above", False)) for log in logs]
    log = pd.concat(logs, ignore_index=True)
    return Tidy(log, None, units, next(iter(scales), None), parts[0].start)


def _keep_apart(log: pd.DataFrame, headers: Array, report: Report) -> pd.Series:
    """Return the channels, renamed where tables with names of their own also share some."""
    rows = log.assign(header=headers)
    tables = rows.groupby("channel")["header"].nunique()
    all_have_own = set(headers) == set(headers[rows["channel"].map(tables) == 1])
    if not all_have_own:  # exports that were pasted together may repeat each other's rows
        rows = rows.drop_duplicates(["time", "channel", "value"])
    rows = rows.drop_duplicates(["time", "channel", "header"])
    overlapping = overlap(rows.groupby(["channel", "header"])["time"].agg(["min", "max"]))
    repeated = rows[rows.duplicated(["time", "channel"])]
    clashes = {
        *overlapping.index[overlapping],
        *zip(repeated["channel"], repeated["header"], strict=True),
    }
    if not clashes:
        return log["channel"]
    if not all_have_own:
        channel, line = min(clashes, key=lambda clash: clash[::-1])
        raise InputError(
            f"a second header on line {line} starts another series of {channel!r} over the same "
            f"times; choose one table with table=0, table=1 and so on"
        )
    shared = sorted({channel for channel, _ in clashes})
    report.note(f"several tables have {shared}, so each is named after the line of its header")
    longer = log["channel"] + " (line " + pd.Series(headers).astype(str) + ")"
    return log["channel"].mask(log["channel"].isin(shared), longer)
