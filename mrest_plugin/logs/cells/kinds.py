"""The kind of a single cell, from which the layout of a file is worked out."""

from __future__ import annotations

from functools import lru_cache

from .dates import stamp_kind
from .numbers import GAPS, is_number


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """Return "gap", "number", "date", "clock" or "text"."""
    if cell.strip().lower() in GAPS:
        return "gap"
    return "number" if is_number(cell) else stamp_kind(cell) or "text"


def is_value(cell: str) -> bool:
    return cell_kind(cell) not in ("gap", "text")
