"""Appending to do-mpc's `Data` in constant time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from .structures import Data
from .subclassing import is_replaced


class Recorder:
    """Appends rows to an ordinary `Data`, whose own `update` copies a whole field each time.

    Each field is a view of the filled part of a larger array. If the user has replaced a field, or
    the whole object, a new array carries on from what is there.

    Parameters
    ----------
    max_rows : int or None
        Older rows than this many are dropped.
    """

    def __init__(self, max_rows: int | None) -> None:
        self._max_rows = max_rows
        # By field: the larger array, how many of its rows are filled, and the view in `data`.
        self._stores: dict[str, tuple[Array, int, Array]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Recorder:
        return Recorder(self._max_rows)  # the copy of a view is no view of the copied array

    def append(self, data: Any, rows: dict[str, Any]) -> None:
        """Append a flat row to each of the named fields."""
        if missing := rows.keys() - data.data_fields.keys():
            raise InputError(
                f"data must have the fields that setup() gave it, got one without {sorted(missing)}"
            )
        if is_replaced(data.update, Data.update):
            self._append_through_update(data, rows)
            return
        fields, stores = vars(data), self._stores
        for name, row in rows.items():
            store, count, view = stores.get(name, (None, 0, None))
            if store is None or fields[name] is not view or count == len(store):
                # Always a new array, so that views which the user holds keep their values.
                count = len(fields[name])
                store = np.empty((max(2 * count, 16), data.data_fields[name]))
                store[:count] = fields[name]
            store[count] = row
            count += 1
            oldest = max(count - self._max_rows, 0) if self._max_rows else 0
            fields[name] = view = store[oldest:count]
            stores[name] = store, count, view

    def _append_through_update(self, data: Any, rows: dict[str, Any]) -> None:
        """Let the user's own `update` see every row."""
        for name, row in rows.items():
            data.update(**{name: np.array(row, float)})
            if self._max_rows:
                setattr(data, name, getattr(data, name)[-self._max_rows :])
