"""Several logs, and the arguments that may differ between them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.errors import InputError


def as_list(name: str, logs: Any) -> list[Any]:
    """Return one log, or a list of them, as a list."""
    if not isinstance(logs, list | tuple):
        return [logs]
    if not logs:
        raise InputError(f"{name} must be a DataFrame or a list of them, got an empty list")
    return list(logs)


def one_each(name: str, value: Any, count: int) -> list[Any]:
    """Return an entry for each log, from a list of them or from one for all."""
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} must have an entry for each of {count} logs, got {len(value)}")
    return list(value)


def options_by_log(count: int, **options: Any) -> list[dict[str, Any]]:
    """Return `replay`'s options for each log."""
    columns = {
        name: [value] * count if _is_one_list(name, value) else one_each(name, value, count)
        for name, value in options.items()
    }
    return [{name: column[i] for name, column in columns.items()} for i in range(count)]


def _is_one_list(name: str, value: Any) -> bool:
    """Tell a list that is one value, of names or of a table's rows, from a list of values."""
    if not isinstance(value, list | tuple):
        return False
    if name == "jumps":
        return all(isinstance(row, Mapping) and np.ndim(row.get("time", 0)) == 0 for row in value)
    return name in ("inputs", "mean_inputs") and all(isinstance(entry, str) for entry in value)
