"""Units, as they stand in a row of their own, in a column's name or behind a number."""

from __future__ import annotations

import re

SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_TIME_UNITS = {
    "ms": "ms|msecs?|milliseconds?",
    "s": "s|secs?|seconds?|sek|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|std|stunden",
    "d": "d|days?|tage",
}
_SYMBOL = (
    r"(?:[kMGhdcmµμunp]?(?:g|l|L|m|mol|M|s|V|A|W|Wh|VA|J|N|Pa|bar[ag]?|Hz|S|Ohm|Ω|U|Osm|AU)"
    r"|K|pH|mmHg|mmH2O|inH2O|[NS]m|Nl|NL|[°º] ?[CFK]?|℃|%|‰"
    r"|(?i:(?:deg(?:rees?)?|gra?d)[ _]?[CFKT]?|brix|m*scf[dh]|bpd|(?:mol|wt|mass) ?%"
    r"|celsius|kelvin|percent|pct|psi[ag]?|atm|torr|rpm|pp[mb]v?|vvm"
    r"|s?m?lpm|sccm|gpm|s?cfm|cfs|[NF]TU|lbs?|gal|ft|volts?|amps?|cells|counts|lux|vol\.?-? ?%"
    rf"|{'|'.join(_TIME_UNITS.values())}))(?:\^?-?[123]|[²³])?"
)
_MEASURE = rf"(?:{_SYMBOL}|[t1](?=/))(?:[/*·]{_SYMBOL})*|%\w+"
_UNIT_CELL = re.compile(
    rf"{_MEASURE}|[(\[].*[)\]]|[%°].*|(?i:[mµuk]?(?:g|l|mol|m3)/\w+|s|k|m?bar|units?|einheit)"
    r"|[a-z][\w^]{0,4}/[a-zL][\w^]{0,3}|-|C|F|TS|RN"
)
_FORMAT_CELL = re.compile(
    r"(?:hh?|dd|mm|yy|yyyy|tt)[-:./].*|\d+[sdn]|%[\d.]*[a-z].*|(?:u?int|float|real)\d*|double|long"
    r"|string|text|numeric|number|integer|bool(?:ean)?|datetime:\w+",
    re.IGNORECASE,
)
# A single letter needs a space before it, because 1A and 2A are more often labels.
_QUANTITY = re.compile(rf"(.*?\d)(?: +|(?![A-Za-gi-rt-z]$))({_MEASURE})")


def is_unit_row(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    if filled[:1] and filled[0].lower().rstrip(":") in ("unit", "units", "uom", "einheit"):
        return any(_UNIT_CELL.fullmatch(cell) for cell in filled[1:])
    return 2 * unit_count(filled) > len(filled)


def unit_count(row: list[str]) -> int:
    """How many of the cells are units or formats."""
    return sum(bool(_UNIT_CELL.fullmatch(cell) or _FORMAT_CELL.fullmatch(cell)) for cell in row)


def is_storage_format(cell: str) -> bool:
    """Whether a cell is the like of "float" or "10d", which says nothing about the readings."""
    return bool(_FORMAT_CELL.fullmatch(cell)) and not re.search(r"[-:./]|^%", cell)


def split_unit(text: str) -> tuple[str, str]:
    """Take a known unit from the end of a number."""
    match = None if text[-2:].isdigit() else _QUANTITY.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def time_unit(text: str) -> str | None:
    """The key of `SECONDS` that a name such as "Time (min)" or "t_h" ends with."""
    last = re.findall(r"[^\W\d_]+", text.lower())[-1:]
    if re.search(r"[a-z]:[a-z]", text, re.IGNORECASE):
        return None  # a format, as hh:mm:ss
    found = (unit for unit, names in _TIME_UNITS.items() if last and re.fullmatch(names, last[0]))
    return next(found, None)
