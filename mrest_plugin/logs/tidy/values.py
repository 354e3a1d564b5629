"""A column's readings: missing-value codes, switches, and units that are typed in the cells."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.numbers import SWITCHES, Numbers, cell_text, is_number, parse_numbers
from ..names import fold
from ..options import Options
from ..report import Report
from ..sources.table import Table

_USUAL_CODES = {-999, -999.9, -999.99, -999.25, -9999, -9999.9, -99999, -999999, -6999, -7999}
_USUAL_CODES |= {-32767, -32768, 9999, 9999.9, 99999, 999999, 32767, 65535}
_FEWEST_ROWS = 8  # from which to tell what is far from the rest
_FRACTION = rb"[+-]?(?:(?:0|\d{4,})[.,]\d+|\d+[.,](?:\d\d?|\d{4,}))"  # and surely not thousands


def read_values(table: Table, column: int, options: Options, *, switches: bool) -> Numbers:
    """Read a column. With `switches`, true and on are 1, and false and off are 0."""
    numbers = parse_numbers(table.cells[column], table.names[column], table.decimal)
    rows = np.flatnonzero(numbers.unreadable)
    if rows.size and (switches or options.missing):
        meanings = dict.fromkeys(map(fold, options.missing), np.nan)
        meanings = SWITCHES | meanings if switches else meanings
        codes, labels = pd.factorize(table.cells[column].iloc[rows])
        texts = [fold(cell_text(label)) for label in labels]
        numbers.values[rows] = np.array([meanings.get(text, np.nan) for text in texts])[codes]
        numbers.unreadable[rows] = np.array([text not in meanings for text in texts])[codes]
    if options.missing:
        given = pd.Series([code for code in options.missing if is_number(str(code))], dtype=object)
        missing = parse_numbers(given.map(cell_text), "missing", table.decimal).values
        numbers.values[np.isin(numbers.values, missing)] = np.nan
    return numbers


def settle_unit(numbers: Numbers, rows: Array, stated: str) -> str:
    """Return the unit typed in one channel's `rows`, and make cells with any other unreadable.

    It is the one that the `stated` heading has, or else that of nearly all cells.
    """
    if numbers.units is None:
        return ""
    counts = Counter(numbers.units[rows & ~np.isnan(numbers.values)])
    plain = counts.pop("", 0)
    unit = next((unit for unit in counts if _states(stated, unit)), "")
    for usual, count in counts.most_common(1):
        if not unit and count > plain and count >= 0.8 * counts.total():
            unit = usual
    other = rows & (numbers.units != unit) & (numbers.units != "")
    numbers.values[other], numbers.unreadable[other] = np.nan, True
    return unit


def _states(heading: str, unit: str) -> bool:
    return unit in heading.translate(str.maketrans("()[],", "     ")).split()


def note_codes(table: Table, column: int, values: Array, channels: int, report: Report) -> None:
    """Notice a logger's code for no reading, which lies far from the rest of its column."""
    if not table.text or len(values) < _FEWEST_ROWS * max(channels, 1):
        return
    for extreme in {np.fmin.reduce(values), np.fmax.reduce(values)}:
        if extreme in _USUAL_CODES or abs(extreme) > 1e30:
            rest = np.abs(values[(values != extreme) & ~np.isnan(values)])
            if np.median(rest) < abs(extreme) / 3 if rest.size else extreme < 0:
                reason = f"kept {extreme:g}, which looks like a code for no reading; pass missing="
                table.note(report, reason, column, values == extreme)


def refuse_thousands(table: Table, column: int, values: Array) -> None:
    """950, 1.050, 1.200: whole numbers that turn into small fractions just where they pass 999."""
    if table.delimiter in ("", ",") or table.decimal.stated or len(values) < 3:
        return
    high = np.fmax.reduce(values)
    if not (100 <= high < 1000 and high % 1 == 0 and 0 <= np.fmin.reduce(values) < high / 10):
        return
    fractions = values[values % 1 > 0]
    if not fractions.size or fractions.min() < 1 or fractions.max() >= high / 10:
        return
    mark = re.escape(table.delimiter).encode()
    if not re.search(rb'(?m)(?:^|%b)[ "]*%b[ "\r]*(?:$|%b)' % (mark, _FRACTION, mark), table.text):
        raise InputError(
            f"column {table.names[column]!r} has {high:g} beside {fractions[0]:.3f}, which may be "
            f"a number of thousands; pass decimal='.' or decimal=','"
        )
