"""do-mpc's `Data`, with rows appended in constant time."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ...core.checks import Array, check_names
from .structures import Data


class GrowingData(Data):
    """Each field is a view of the filled part of a larger array. It pickles as the host's class.

    Attributes
    ----------
    max_rows : int or None
        Older rows than this many are dropped.
    """

    def __init__(self, model: Any) -> None:
        self._stores: dict[str, tuple[Array, int]] = {}
        self.max_rows: int | None = None
        super().__init__(model)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_stores", ()):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        store, count = self._stores[name]
        return store[max(count - self.max_rows, 0) if self.max_rows else 0 : count]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("data_fields", ()):
            self._stores[name] = np.array(value, float), len(value)
        else:
            super().__setattr__(name, value)

    def update(self, **rows: Any) -> None:
        """Append a row to each of the named fields."""
        check_names("data field", rows, self.data_fields)
        self.append({name: np.ravel(getattr(row, "cat", row), "F") for name, row in rows.items()})

    def append(self, rows: dict[str, Any]) -> None:
        """Append flat rows to known fields: all of them, or none."""
        grown = {}
        for name, row in rows.items():
            store, count = self._stores[name]
            if count == len(store):
                # Always a new array, so that views which the user holds keep their values.
                kept = getattr(self, name)
                count = len(kept)
                store = np.empty((max(2 * count, 16), store.shape[1]))
                store[:count] = kept
            store[count] = row
            grown[name] = store, count + 1
        self._stores = self._stores | grown

    def mark(self) -> Any:
        """Return what `rewind` needs to take back all rows that are appended from now on."""
        return self._stores

    def rewind(self, mark: Any) -> None:
        self._stores = mark

    def __reduce__(self) -> tuple[Any, ...]:
        # Saved results open wherever do-mpc is installed.
        state = {name: value for name, value in vars(self).items() if name != "_stores"}
        return object.__new__, (Data,), state | self.export()

    def __deepcopy__(self, memo: dict[int, Any]) -> GrowingData:
        twin = object.__new__(type(self))
        for name, value in vars(self).items():
            symbolic = name in ("model", "opt_x", "opt_p", "opt_aux")
            twin.__dict__[name] = value if symbolic else copy.deepcopy(value, memo)
        return twin
