"""Named variables laid end to end in one flat vector."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.checks import Array, as_vector, check_names


class Variables:
    """The layout of a flat vector. An entry of a vector variable is called ``name[i]``.

    Parameters
    ----------
    sizes : mapping of str to int
        The size of each variable, in order. A matrix is counted column by column.
    """

    def __init__(self, sizes: Mapping[str, int]) -> None:
        names: list[str] = []
        self.slices: dict[str, slice] = {}
        for name, size in sizes.items():
            self.slices[name] = slice(len(names), len(names) + size)
            names += [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]
        self.names = tuple(names)
        self.size = len(names)
        self.places = self.slices | {name: slice(i, i + 1) for i, name in enumerate(names)}

    def fill(self, argument: str, values: Any, vector: Array) -> None:
        """Write `values` into `vector`: all entries in order, or some of them by name."""
        if not isinstance(values, Mapping) and hasattr(values, "to_dict"):
            labelled = values.to_dict()  # a pandas row goes by its labels, if it has any
            values = labelled if all(isinstance(key, str) for key in labelled) else values
        if not isinstance(values, Mapping):
            vector[:] = as_vector(argument, getattr(values, "cat", values), self.size)
            return
        check_names(f"name in {argument}:", values, self.places)
        for name, value in values.items():
            place = self.places[name]
            if np.ndim(value) == 2 and min(np.shape(value)) > 1:
                value = np.ravel(value, order="F")
            vector[place] = as_vector(f"{argument}[{name!r}]", value, place.stop - place.start)
