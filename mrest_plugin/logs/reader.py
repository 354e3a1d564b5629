"""`read_log`: files as they come, to one tidy DataFrame."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, MrestWarning
from .files import MAX_BYTES
from .options import Column, Options
from .report import Report, describe
from .table import load_table
from .tidy import Tidy, clock_kind, make_tidy

_WARNING_LINES = 20


def read_log(
    source: Any,
    *,
    time: Column | tuple[Column, Column] | None = None,
    arrival: Column | tuple[Column, Column] | None = None,
    channels: Iterable[Column] | Mapping[Any, str] | None = None,
    channel: Column | None = None,
    value: Column | None = None,
    header: int | bool | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: Any = None,
    ambiguous: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read a historian, instrument or laboratory export, with one reading a row.

    An ordinary CSV, TSV or xlsx file needs no options. A column is given by its name, in any
    letter case, or by its position from 0.

    Parameters
    ----------
    source : path, open file, DataFrame, or a list of them
        Wide (a column for each channel) or long (a channel column and a value column).
    time, arrival : column or (date column, time column), optional
        When the sample was taken, and when its result became known. Of several sources, one with
        the arrival column is enough.
    channels : list or dict, optional
        The channels to keep. A dict also renames them: ``{"cX": "biomass"}``.
    channel, value : column, optional
        The columns of a long table that hold the channel's name and the reading.
    header : int or False, optional
        The line with the column names, from 1, or False if there is none.
    dayfirst : bool, optional
        Whether 03/04/2020 is in April. Needed only if no date in the column settles it.
    time_format : str, optional
        A `strptime` format, for stamps that are not recognised, or "excel" for day numbers.
    timezone : str or tzinfo, optional
        The zone of stamps that state none, and of the result.
    ambiguous : {"infer", "earlier", "later"}, optional
        How to take local times that occur twice. "infer" goes by the order of the rows.
    decimal, delimiter, encoding : str, optional
        Override what is detected.
    sheet : str or int, optional
        The sheet of a workbook. By default the first that holds a table.
    max_bytes : int, default 512 MiB
        The largest file to read. It applies to the unpacked size of a workbook too.

    Returns
    -------
    DataFrame
        Sorted by ``time`` (floats or datetimes), with ``channel``, ``value``, ``below`` (the value
        is a detection limit, as in ``< 0.4``) and ``arrival`` (missing unless the source has it).
        Gaps such as ``NA``, ``Bad`` and empty cells give no row. ``attrs["report"]`` lists what
        was left out or assumed, and ``attrs["units"]`` has the units that the source states.
        ``attrs["start"]`` is the time of the first source's first row, even if that has no reading:
        a number or ISO text, as `replay` takes for its `start`.

    Raises
    ------
    InputError
        If the source cannot be read, or can be read in two ways. It names the option to pass.

    Warns
    -----
    MrestWarning
        Once, if text columns, unreadable cells or rows with no time were left out. Columns that
        `channels` does not choose are not looked at.
    """
    sources = _as_sources(source)
    options = Options(
        time, arrival, _as_renaming(channels), channel, value, header, dayfirst, time_format,
        timezone, ambiguous, decimal, delimiter, encoding, sheet, max_bytes, len(sources) > 1,
    )  # fmt: skip
    reports = [Report(_source_name(one)) for one in sources]
    parts = [_read_one(one, options, report) for one, report in zip(sources, reports, strict=True)]
    for key in options.channels or ():
        if not any(key in part.chosen for part in parts):
            offered = list(dict.fromkeys(name for part in parts for name in part.offered))
            raise InputError(f"unknown channel {key!r}; the known ones are {offered}")
    if arrival is not None and not any(part.found_arrival for part in parts):
        raise InputError(f"arrival={arrival!r} is not a column of any of the sources")
    log = _merge([part.log for part in parts], reports)
    notes = [note for report in reports for note in report.notes]
    lines = [describe(note) for note in notes if note["warned"]]
    if len(lines) > _WARNING_LINES:
        lines[_WARNING_LINES:] = [f"and {len(lines) - _WARNING_LINES} more"]
    if log.empty and options.channels is None:
        names = ", ".join(report.source for report in reports)
        raise InputError("\n  ".join([f"{names}: found no readings", *lines]))
    units = {name: unit for part in parts for name, unit in part.units.items()}
    log.attrs = {"report": notes, "units": units, "start": parts[0].start}
    if lines:
        message = "\n  ".join(["read_log has notes, in full in attrs['report']:", *lines])
        warnings.warn(message, MrestWarning, stacklevel=2)
    return log


def _as_renaming(channels: Any) -> dict[Column, str | None] | None:
    if channels is None:
        return None
    if isinstance(channels, Mapping):
        if all(isinstance(name, str) and name for name in channels.values()):
            return dict(channels)
    elif isinstance(channels, str):
        return {channels: None}
    elif isinstance(channels, Iterable):
        return dict.fromkeys(channels)
    raise InputError(f"channels must be a list of names or a dict to new names, got {channels!r}")


def _as_sources(source: Any) -> list[Any]:
    def is_one(item: Any) -> bool:
        return isinstance(item, str | os.PathLike | pd.DataFrame) or hasattr(item, "read")

    single = is_one(source) or isinstance(source, Mapping) or not isinstance(source, Iterable)
    sources = [source] if single else list(source)
    if not sources or not all(map(is_one, sources)):
        raise InputError(
            f"source must be a path, an open file, a DataFrame or a list of them, "
            f"got {source!r:.80}"
        )
    return sources


def _source_name(source: Any) -> str:
    if isinstance(source, pd.DataFrame):
        return "the DataFrame"
    return str(source if isinstance(source, str | os.PathLike) else getattr(source, "name", "file"))


def _read_one(source: Any, options: Options, report: Report) -> Tidy:
    try:
        return make_tidy(load_table(source, options, report), options, report)
    except InputError as error:
        raise InputError(f"{report.source}: {error}") from error.__cause__


def _merge(logs: list[pd.DataFrame], reports: list[Report]) -> pd.DataFrame:
    filled = [(log, report) for log, report in zip(logs, reports, strict=True) if len(log)]
    if len(filled) < 2:
        return filled[0][0] if filled else logs[0]
    kinds = {clock_kind(log["time"]): report.source for log, report in filled}
    if len(kinds) > 1:
        found = " and ".join(f"{source} has {kind}" for kind, source in kinds.items())
        raise InputError(f"the times do not compare: {found}; pass time= or timezone=")
    merged = pd.concat([log for log, _ in filled], ignore_index=True)

    # Exports often overlap. Equal rows within a file are replicates, but across files, copies.
    origin = np.repeat(np.arange(len(filled)), [len(log) for log, _ in filled])
    shared = np.zeros(len(merged), bool)
    for i, (log, _) in enumerate(filled):
        shared |= (origin != i) & merged["time"].between(*log["time"].iloc[[0, -1]]).to_numpy()
    keys = [merged[column][shared] for column in ("time", "channel", "value", "below")]
    first = pd.Series(origin)[shared].groupby(keys).transform("min")
    copies = first.index[first.to_numpy() != origin[shared]]
    for i, count in zip(*np.unique(origin[copies], return_counts=True), strict=True):
        filled[i][1].note(f"left out {count} readings that an earlier source has too", warn=False)
    return merged.drop(index=copies).sort_values("time", kind="stable", ignore_index=True)
