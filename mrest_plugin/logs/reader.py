"""`read_log`: files as they come, to one tidy DataFrame."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ..core.errors import InputError, MrestWarning
from .names import matches
from .options import Column, Options, as_tuple
from .report import Report, describe
from .sources.files import MAX_BYTES
from .sources.loading import load_tables
from .tidy.assembly import make_tidy
from .tidy.channels import Choice
from .tidy.merging import merge_sources, merge_tables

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
    table: int | None = None,
    where: Mapping[Any, Any] | None = None,
    split: Column | Iterable[Column] | None = None,
    good: Any = None,
    missing: Any = None,
    period: Any = None,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Read a historian, instrument or laboratory export, with one reading a row.

    An ordinary CSV or TSV file, workbook or Parquet file needs no options. A column is given by
    its name, in any letter case, or by its position from 0.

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
        Whether 03/04/2020 is in April. Needed only if nothing in the file settles it.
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
    table : int, optional
        Which of the tables that are stacked in a file to read, from 0. By default all.
    where : dict, optional
        Keep the rows with a label, or one of a list of labels: ``{"Reactor": "R1"}``.
    split : column, list of columns or False, optional
        Give each label its own channels, such as "R1 OD". False says that the rows are one series.
    good : status or list of statuses, optional
        Words or codes of a quality column to accept, besides those known to be good.
    missing : number, text or a list of them, optional
        Codes that stand for no reading, such as -999.
    period : number or duration, optional
        The time from row to row, in a table with no time column. "10 s" gives seconds.
    time_unit : {"ms", "s", "min", "h", "d"}, optional
        Convert times that are numbers to this unit, from the one that their header states.

    Returns
    -------
    DataFrame
        Sorted by ``time`` (floats or datetimes), with ``channel``, ``value``, ``below`` (the value
        is a detection limit, as in ``< 0.4``) and ``arrival`` (missing unless the source has it).
        If a reading is like ``> 10``, there is also a column ``above``.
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
        Once, if text columns, unreadable cells, bad readings or rows with no time were left out,
        or if the reading of the file is in doubt.
    """
    sources = _as_sources(source)
    options = Options(
        time, arrival, _as_renaming(channels), channel, value, header, dayfirst, time_format,
        timezone, ambiguous, decimal, delimiter, encoding, sheet, max_bytes, table,
        where={} if where is None else where,
        split=None if split is None else () if split is False else as_tuple(split),
        good=as_tuple(good), missing=as_tuple(missing), period=period, time_unit=time_unit,
        several=len(sources) > 1,
    )  # fmt: skip
    choice = Choice(options.channels)
    reports = [Report(_source_name(one)) for one in sources]
    parts, names = [], []
    for one, report in zip(sources, reports, strict=True):
        try:
            tables = load_tables(one, options, report)
            parts.append(merge_tables(make_tidy(tables, choice, options, report), report))
        except InputError as error:
            raise InputError(f"{report.source}: {error}") from error.__cause__
        names += [table.names for table in tables]
    _check_named_columns(names, options)
    choice.check()
    merged = merge_sources(parts, reports)
    log = merged.log
    notes = [note for report in reports for note in report.notes]
    lines = [describe(note) for note in notes if note["warned"]]
    if len(lines) > _WARNING_LINES:
        lines[_WARNING_LINES:] = [f"and {len(lines) - _WARNING_LINES} more"]
    if log.empty and options.channels is None:
        empty = ", ".join(report.source for report in reports)
        raise InputError("\n  ".join([f"{empty}: found no readings", *lines]))
    log.attrs = {"report": notes, "units": merged.units, "start": merged.start}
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


def _check_named_columns(names: list[list[str]], options: Options) -> None:
    """Of several sources, one with the column is enough."""
    columns = {"arrival": as_tuple(options.arrival), "where": options.where, "split": options.split}
    for option, wanted in columns.items():
        for column in wanted or ():
            if not any(matches(own, column) for own in names):
                raise InputError(f"{option}={column!r} is not a column of any of the sources")
