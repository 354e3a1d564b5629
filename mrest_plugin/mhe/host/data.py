"""Appending to do-mpc's `Data` in constant time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from .structures import Data
from .subclassing import is_replaced

# A field's larger array, how many of its rows are filled, how many it has, and the view in `data`.
_Store = tuple[Array, int, int, Array]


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
        self._stores: dict[str, _Store] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Recorder:
        return Recorder(self._max_rows)  # the copy of a view is no view of the copied array

    def append(self, data: Any, rows: dict[str, Any]) -> None:
        """Append a flat row to each of the named fields."""
        if is_replaced(data.update, Data.update):
            self._append_through_update(data, rows)
            return
        fields, stores, most = vars(data), self._stores, self._max_rows
        for name, row in rows.items():
            store, count, room, view = stores.get(name) or self._new_store(data, name)
            if count == room or fields.get(name) is not view:
                store, count, room, view = self._new_store(data, name)
            store[count] = row
            count += 1
            fields[name] = view = store[count - most if most and count > most else 0 : count]
            stores[name] = store, count, room, view

    def _new_store(self, data: Any, name: str) -> _Store:
        """Copy a field into a new array, so that views which the user holds keep their values."""
        if name not in data.data_fields:
            raise InputError(
                f"data must have the fields that setup() gave it, got one without {name!r}"
            )
        field = getattr(data, name)
        room = max(2 * len(field), 16)
        store = np.empty((room, data.data_fields[name]))
        store[: len(field)] = field
        return store, len(field), room, field

    def _append_through_update(self, data: Any, rows: dict[str, Any]) -> None:
        """Let the user's own `update` see every row."""
        for name, row in rows.items():
            data.update(**{name: np.array(row, float)})
            if self._max_rows:
                setattr(data, name, getattr(data, name)[-self._max_rows :])
