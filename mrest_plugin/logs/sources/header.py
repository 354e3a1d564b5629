"""The columns' names and units, from a header of one row or several."""

from __future__ import annotations

import re
from collections import Counter
from itertools import takewhile

from ..cells.kinds import cell_kind, is_value
from ..cells.units import is_storage_format, is_unit_row, time_unit, unit_count
from ..names import fold, is_plain_time, mentions_time, trim
from .layout import Layout


def read_header(layout: Layout) -> tuple[list[str], dict[int, str]]:
    """Return the names, with "" where a column has none, and the units by position."""
    if layout.header is None:
        return [], {}
    names = [trim(name) for name in layout.rows[layout.header]]
    if names:
        names[0] = re.sub(r"^#\s+", "", names[0])  # as numpy.savetxt writes it
    below = [row for row in layout.rows[layout.header + 1 : layout.start] if any(row)]
    unit_rows = [row for row in below if _holds_units(row)]
    best = max(unit_rows, key=is_unit_row, default=[])
    units = {i: re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit) for i, unit in enumerate(best) if unit}

    # Other rows join a name only where it would not tell its column from the others.
    for row in below:
        if row not in unit_rows and not any(map(is_storage_format, row)):
            names = _joined_with_row_below(names, row)
    for row in takewhile(any, reversed(layout.rows[max(layout.header - 3, 0) : layout.header])):
        if not is_unit_row(row):
            names = _joined_with_row_above(names, row)
    if layout.start < len(layout.rows):
        names = _moved_onto_values(names, units, layout.rows[layout.start])
    names = _told_apart(names, [f"{name} ({units.get(i, '')})" for i, name in enumerate(names)])
    while names and not names[-1]:
        names.pop()
    return names, units


def _holds_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    formats = sum(map(is_storage_format, filled))
    return 2 * formats < len(filled) and (is_unit_row(row) or 3 * unit_count(row) >= len(filled))


def _padded(row: list[str], width: int) -> list[str]:
    return [trim(cell) for cell in row[:width]] + [""] * (width - len(row))


def _spread(row: list[str]) -> list[str]:
    """A name that spans several columns is written above the first of them."""
    spread: list[str] = []
    for cell in row:
        spread.append(cell or (spread[-1] if spread else ""))
    return spread


def _joined_with_row_below(names: list[str], row: list[str]) -> list[str]:
    width = max(len(names), len(row))
    names, row = _padded(names, width), _padded(row, width)
    groups = [
        name or ((cell if not group or is_plain_time(group) else group) if cell else "")
        for name, group, cell in zip(names, _spread(names), row, strict=True)
    ]
    return _told_apart(groups, [f"{a} {b}".strip() for a, b in zip(groups, row, strict=True)])


def _joined_with_row_above(names: list[str], row: list[str]) -> list[str]:
    row = _padded(row, len(names))
    if sum(map(bool, row)) < 2 or any(map(is_value, row)):
        return names
    names = names[:1] + [name or cell for name, cell in zip(names[1:], row[1:], strict=True)]
    # Above "Time, Value, Time, Value", a tag may stand over either column of its pair.
    groups = _spread(row)
    for i in range(len(names) - 1):
        if is_plain_time(names[i]) and not row[i]:
            groups[i] = row[i + 1] if names.count(names[i]) > 1 else ""
    return _told_apart(names, [f"{a} {b}".strip() for a, b in zip(groups, names, strict=True)])


def _moved_onto_values(names: list[str], units: dict[int, str], data: list[str]) -> list[str]:
    """A tag may stand above its times, with no name above the values on their right."""
    names = _padded(names, max(len(names), len(data)))
    for i in range(len(data) - 1):
        is_time = cell_kind(data[i]) in ("date", "clock") or time_unit(units.get(i, ""))
        is_tag = names[i] and not mentions_time(names[i])
        if is_time and is_tag and not names[i + 1] and cell_kind(data[i + 1]) == "number":
            names[i : i + 2] = "time", names[i]
    return names


def _told_apart(names: list[str], longer: list[str]) -> list[str]:
    """Take the longer names for those columns that share a name, and do not share these."""
    variants = Counter(name for name, _ in set(zip(names, map(fold, longer), strict=True)))
    return [
        long if name and variants[name] > 1 and not long.endswith("()") else name
        for name, long in zip(names, longer, strict=True)
    ]
