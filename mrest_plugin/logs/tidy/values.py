"""A column's readings: missing-value codes, switches, and units that are typed in the cells."""

from __future__ import annotations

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

    It is the one that the `stated` heading has, or else that of most cells, which may be none.
    """
    if numbers.units is None:
        return ""
    counts = Counter(numbers.units[rows & ~np.isnan(numbers.values)])
    if not counts:
        return ""
    in_heading = [unit for unit in counts if unit and _states(stated, unit)]
    unit = in_heading[0] if in_heading else max(counts, key=lambda unit: (counts[unit], not unit))
    other = rows & (numbers.units != unit) & (numbers.units != "")
    numbers.values[other], numbers.unreadable[other] = np.nan, True
    return unit


def _states(heading: str, unit: str) -> bool:
    return unit in heading.translate(str.maketrans("()[],", "     ")).split()


def check_values(table: Table, column: int, values: Array, report: Report) -> None:
    """Notice numbers that do not belong with the rest of their column."""
    if table.is_frame or not len(values):
        return
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for extreme in {low, high}:
        if extreme in _USUAL_CODES or abs(extreme) > 1e30:
            rest = np.abs(values[(values != extreme) & ~np.isnan(values)])
            if np.median(rest) < abs(extreme) / 3 if rest.size else extreme < 0:
                reason = f"kept {extreme:g}, which looks like a code for no reading; pass missing="
                table.note(report, reason, column, values == extreme)
    if not table.decimal.proven and low >= 0 and 100 <= high < 1000:
        _refuse_thousands(table, column, values[~np.isnan(values)])


def _refuse_thousands(table: Table, column: int, values: Array) -> None:
    """950, 1.050, 1.200: whole numbers that turn into small fractions just where they pass 999."""
    fractions = values[values % 1 != 0]
    if len(values) < 3 or not fractions.size or fractions.min() < 1:
        return
    if fractions.max() < values.max() / 10 and np.allclose(fractions, fractions.round(3), 1e-12):
        raise InputError(
            f"column {table.names[column]!r} has {values.max():g} beside {fractions[0]:.3f}, which "
            f"may be a number of thousands; pass decimal='.' or decimal=','"
        )
