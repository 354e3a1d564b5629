"""Stepping inside a model's domain, from a point where it or its derivative is not finite."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.checks import Array
from .programme import Solution

MARGIN = 1e-10
"""How near to the edge of the domain a solution may come, relative to the size of its values."""
_NUDGES = (1e-3, 0.1, 2.0)


def narrowed(bounds: Array, values: Array, quantity: Array) -> Array:
    """Return `bounds` with those on the model's quantities moved inwards by the `MARGIN`."""
    bounds, n = np.array(bounds), len(quantity)
    margin = np.fmin(MARGIN * _sizes(values, quantity), (bounds[1, :n] - bounds[0, :n]) / 4)
    bounds[:, :n] += [margin, -margin]
    return bounds


def nudged(start: Solution, bounds: Array, quantity: Array) -> Iterator[Solution]:
    """Yield starts ever further from `start`, in which all values of a quantity move together.

    They go up, down, and then apart, for the root of a difference between two quantities.
    """
    n = len(quantity)
    values = np.nan_to_num(start.values, posinf=0.0, neginf=0.0)
    sizes, rank = _sizes(values, quantity), (quantity + 1) / (quantity.max() + 2)
    lower, upper = bounds[0][:n], bounds[1][:n]
    x = np.clip(values[:n], lower, upper)
    for nudge in _NUDGES:
        for direction in (
            1 - rank,
            rank - 1,
            rank,
            -rank,
            (-1.0) ** quantity,
            -((-1.0) ** quantity),
        ):
            move = nudge * sizes * direction
            move = np.where(x == np.where(move > 0, upper, lower), -move, move)
            moved = np.clip(x + move, (x + lower) / 2, (x + upper) / 2)
            yield Solution(np.append(moved, values[n:]), *np.zeros((2, len(values))))


def _sizes(values: Array, quantity: Array) -> Array:
    """Return the size of each variable's quantity: 1 if it is all but zero, and 0 for noise."""
    largest = np.zeros(quantity.max() + 2)
    np.fmax.at(largest, quantity, np.abs(values[: len(quantity)]))
    return np.where(largest > 100 * MARGIN, largest, 1.0)[quantity] * (quantity >= 0)
