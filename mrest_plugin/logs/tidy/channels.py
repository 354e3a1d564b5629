"""The readings of a wide or a long table, and the channel of each."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.numbers import ABOVE, BELOW, SWITCHES, Numbers, cell_text, is_quantity
from ..cells.statuses import is_fault
from ..names import UNIT, fold, matches
from ..options import Column, Options
from ..report import Report
from ..sources.table import Table
from .flags import apply_flags, flags_of_long_table, flags_of_wide_table
from .roles import Roles
from .values import note_codes, read_values, refuse_thousands, settle_unit


class Readings(NamedTuple):
    """Arrays with a row for each row of the table, and a column for each reading in it."""

    names: list[str]
    codes: Array  # into names
    values: Array
    side: Array
    units: dict[str, str]
    flags: set[int]  # the columns that were taken as statuses


@dataclass
class Choice:
    """What `channels=` asks for, and what the sources have had of it so far."""

    wanted: dict[Column, str | None] | None
    offered: list[str] = field(default_factory=list)
    found: set[Column] = field(default_factory=set)

    def among(self, names: list[str]) -> dict[int, str]:
        """The new name of each chosen position."""
        self.offered.extend(name for name in names if name)
        if self.wanted is None:
            return dict(enumerate(names))
        chosen = {}
        for key, new in self.wanted.items():
            for position in matches(names, key):
                chosen[position] = new or names[position] or str(position)
                self.found.add(key)
        return dict(sorted(chosen.items()))

    def check(self) -> None:
        for key in self.wanted or ():
            if key not in self.found:
                known = list(dict.fromkeys(self.offered))
                raise InputError(f"unknown channel {key!r}; the known ones are {known}")


def wide_readings(
    table: Table, roles: Roles, choice: Choice, options: Options, report: Report
) -> Readings:
    """Each column of numbers is a channel."""
    named = options.channels is not None
    chosen = choice.among(table.names)
    flags = flags_of_wide_table(table, roles.rest, options, report)
    statuses = {flag.column for own in flags.values() for flag in own}
    columns = roles.columns if named else [i for i in roles.rest if i not in statuses]
    everywhere = np.ones(len(table.cells), bool)
    kept: dict[int, Numbers] = {}
    units = {}
    for column in (i for i in columns if i in chosen):
        name = chosen[column]
        numbers = read_values(table, column, options, switches=named)
        unit = settle_unit(numbers, everywhere, table.heading(column))
        if not named and (what := _other_content(table, column, numbers)):
            filled = numbers.unreadable | ~np.isnan(numbers.values)
            table.note(report, f"left out a column of {what}", column, filled)
            continue
        table.note(report, "left out unreadable cells", column, numbers.unreadable)
        if np.isnan(numbers.values).all():
            report.note("no readings", column=name, warn=False)
        elif not name:
            report.note(f"left out the unnamed column at position {column}; channels= can name it")
        else:
            apply_flags(table, flags.get(column, []), numbers, everywhere, report)
            refuse_thousands(table, column, numbers.values)
            note_codes(table, column, numbers.values, 1, report)
            kept[column] = numbers
            if unit or column in table.units:
                units[name] = unit or table.units[column]
    _refuse_namesakes(table, list(kept), roles, options)
    values = np.empty((len(table.cells), len(kept)))
    side = np.zeros(values.shape, np.int8)
    for i, numbers in enumerate(kept.values()):
        values[:, i] = numbers.values
        if numbers.side.any():
            side[:, i] = numbers.side
    names = [chosen[column] for column in kept]
    return Readings(names, np.arange(len(kept)), values, side, units, statuses)


def _other_content(table: Table, column: int, numbers: Numbers) -> str | None:
    """What a column holds, if it is not readings."""
    values = numbers.values[~np.isnan(numbers.values)] if numbers.unreadable.any() else None
    if values is None or numbers.unreadable.sum() <= len(values):
        return None
    if table.kind(column) in ("date", "clock"):
        return "other times, which time= or arrival= can name"
    some = np.flatnonzero(numbers.unreadable)
    some = some[:: 1 + len(some) // 10_000]
    texts = [cell_text(cell) for cell in pd.unique(table.cells[column].iloc[some])]
    if all(fold(text) in SWITCHES for text in texts):
        return "true and false, which is read as 1 and 0 if channels= names it"
    if all(map(is_quantity, texts)):
        return "numbers in several units"
    # A sensor that is down for most of the time repeats a few words between its numbers.
    if len(values) and (len(np.unique(values)) >= max(len(texts), 2) or all(map(is_fault, texts))):
        return None
    return "text"


def _refuse_namesakes(table: Table, kept: list[int], roles: Roles, options: Options) -> None:
    """Columns of one name are merged only if `channels=` has them by position."""
    elsewhere = (i for i in range(len(table.names)) if i not in roles.columns)
    columns = {*kept, *(i for i in elsewhere if table.kind(i) == "number")}
    keys = [table.names[i] for i in kept] if options.channels is None else options.channels
    for key in keys:
        positions = [i for i in matches(table.names, key) if i in columns]
        if len(positions) > 1 and set(positions) & set(kept):
            raise InputError(
                f"the columns at positions {positions} are all called {key!r}; name them by "
                f"position with channels={{position: name}}, alike if they are replicates"
            )


def long_readings(
    table: Table, roles: Roles, choice: Choice, options: Options, report: Report
) -> Readings:
    """Each row has one reading, and the name of its channel."""
    channel, value = roles.long
    codes, labels = table.labels(channel)
    chosen = choice.among(labels)
    names = [chosen.get(code, "") for code in range(len(labels))]
    spellings: dict[str, str] = {}
    for name in filter(None, names):
        if (first := spellings.setdefault(fold(name), name)) != name:
            report.note(f"kept {first!r} and {name!r} apart; channels= can give them one name")
    wanted = np.isin(range(len(labels)), list(chosen))[codes]
    numbers = read_values(table, value, options, switches=True)
    units = {}
    for code in chosen if numbers.units is not None else ():
        if unit := settle_unit(numbers, codes == code, table.heading(value)):
            units[names[code]] = unit
    table.note(report, "left out unreadable cells", value, numbers.unreadable & wanted)
    wanted &= ~np.isnan(numbers.values)
    nameless = wanted & np.array([not name for name in names])[codes]
    table.note(report, "left out values with no channel", value, nameless)
    wanted &= ~nameless

    used = set()
    for name, side in (("below", BELOW), ("above", ABOVE)):
        if (column := table.named([name])) is not None:
            marks, texts = table.labels(column)
            numbers.side[np.isin(np.char.lower(texts), ["true", "1", "1.0", "yes"])[marks]] = side
            used.add(column)
    flags = flags_of_long_table(table, [i for i in roles.rest if i not in used], options, report)
    apply_flags(table, flags, numbers, wanted, report)
    used |= {flag.column for flag in flags}
    numbers.values[~wanted] = np.nan
    refuse_thousands(table, value, numbers.values)
    note_codes(table, value, numbers.values, len(labels) - 1, report)

    unit_column = table.named(UNIT)
    if unit_column is not None and unit_column in roles.rest:
        marks, texts = table.labels(unit_column)
        for pair in pd.unique((codes * len(texts) + marks)[~np.isnan(numbers.values)]):
            name, text = names[pair // len(texts)], texts[pair % len(texts)]
            if text and units.setdefault(name, text) != text:
                report.note(f"{name!r} comes in both {units[name]} and {text}, unconverted")
    for column in roles.rest:
        if column not in {*used, unit_column} and table.cells[column].notna().any():
            reason = "left out: the table has one reading a row"
            warn = options.value is None and not options.channels
            report.note(reason, column=table.names[column], warn=warn)
    values, side_of = numbers.values[:, None], numbers.side[:, None]
    return Readings(names, codes[:, None], values, side_of, units, used)
