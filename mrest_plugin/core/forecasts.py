"""The inputs of a forecast."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from .checks import as_array, as_count
from .errors import InputError


def inputs_by_step(u: Any, steps: Any, sizes: Collection[int] = ()) -> list[Any]:
    """Return an input for each step, from one for all of them or one for each.

    `sizes` are the numbers of entries that one input may have, if those are known. They tell a
    vector of inputs from a series of one.
    """
    count = as_count("steps", steps, minimum=1)
    if hasattr(u, "iloc"):
        u = _without_labels(u)
    if u is None or isinstance(u, Mapping):
        return [u] * count
    if isinstance(u, list | tuple) and any(isinstance(each, Mapping) for each in u):
        if len(u) == count:
            return list(u)
        raise InputError(f"u must be one input, or one for each of {count} steps; got {len(u)}")
    array = as_array("u", u)
    is_series = array.ndim and len(array) == count and (not sizes or array[0].size in sizes)
    if is_series and (array.ndim > 1 or array.size not in sizes):
        return list(array)
    if not array.ndim or not sizes or array.size in sizes:
        return [u] * count
    raise InputError(
        f"u must be one input of shape ({max(sizes)},), or have the shape ({count}, {max(sizes)}) "
        f"for one a step; got shape {array.shape}"
    )


def _without_labels(u: Any) -> Any:
    """Return a DataFrame or a Series as dicts if it names the inputs, and else as an array."""
    labels = u.columns if u.ndim == 2 else u.index
    if not all(isinstance(label, str) for label in labels):
        return u.to_numpy()
    return u.to_dict("records") if u.ndim == 2 else u.to_dict()
