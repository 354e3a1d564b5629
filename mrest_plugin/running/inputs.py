"""The input of each step, from logged values or from a function of time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..core.checks import Array, as_array, check_names
from ..core.errors import InputError, MrestWarning
from .schedule import Grid

Inputs: TypeAlias = Sequence[str] | Callable[[float], Any] | None

# Holding misses much of an input if, over the run, it is off by this share of the input's moves ...
_SHARE_OF_MOVES = 0.2
# ... and in some step by this share of its size, so that a flow meter's noise does not count.
_SHARE_OF_SIZE = 0.05


class LoggedInput(NamedTuple):
    """Values with their sample and arrival times. Each stands until a newer sample is known."""

    t: Array
    due: Array
    values: Array

    def held(self, grid: Grid, times: Array) -> Array:
        """Return the newest value that is known at each of `times`; NaN before the first."""
        changes, values = self._staircase(self.due)
        newest = np.searchsorted(changes, times + grid.slack, side="right")
        return np.append(np.nan, values)[newest]

    def means(self, grid: Grid, edges: Array) -> Array:
        """Return the mean between each two `edges`, of the values known when that step ends."""
        # A value that comes late cannot change the steps that were taken without it.
        open_from = grid.time(grid.first_step_from(self.due) - 1)
        changes, values = self._staircase(np.maximum(self.t, open_from))
        inside = changes[(changes > edges[0]) & (changes < edges[-1])]
        cuts = np.union1d(edges, inside)
        newest = np.searchsorted(changes, cuts[:-1] + grid.slack, side="right")
        areas = np.append(np.nan, values)[newest] * np.diff(cuts)
        return np.add.reduceat(areas, np.searchsorted(cuts, edges[:-1])) / np.diff(edges)

    def _staircase(self, counts_from: Array) -> tuple[Array, Array]:
        """Return the times at which the input changes, and its value from each on."""
        order = np.lexsort((self.due, counts_from))
        newest_so_far = self.t[order] >= np.maximum.accumulate(self.t[order])
        kept = order[newest_so_far]
        return counts_from[kept], self.values[kept]


def input_names(
    inputs: Inputs, of_model: Sequence[str], present: Sequence[str] | None
) -> list[str]:
    """Return the channels that make up u: among `present`, unless those are not known yet."""
    if callable(inputs):
        return []
    if inputs is None:
        return list(of_model) if present is None or set(of_model) <= set(present) else []
    if isinstance(inputs, Mapping | set) or not np.iterable(inputs):
        raise InputError(
            f"inputs must be a list of the log's channels or a function, got {inputs!r}"
        )
    names = [inputs] if isinstance(inputs, str) else list(inputs)
    if present is not None:
        check_names("input", names, present)
    elif not all(isinstance(name, str) for name in names):
        raise InputError(f"inputs must be names, got {inputs!r}")
    return names


def averaged_names(mean_inputs: Any, names: Sequence[str]) -> list[str]:
    """Return those of the logged inputs `names` that `mean_inputs` chooses."""
    if mean_inputs is None or mean_inputs is False:
        return []
    if mean_inputs is not True and not np.iterable(mean_inputs):
        raise InputError(
            f"mean_inputs must be True, False or a list of inputs, got {mean_inputs!r}"
        )
    if mean_inputs is True:
        if not names:
            raise InputError("mean_inputs needs inputs that are channels of the log, got none")
        return list(names)
    chosen = [mean_inputs] if isinstance(mean_inputs, str) else list(mean_inputs)
    check_names("input in mean_inputs:", chosen, names)
    return chosen


def evaluate(function: Callable[[float], Any], times: Array) -> Array:
    """Return the user's input at each of `times`, along a new last axis."""
    values = [np.ravel(as_array("inputs(t)", function(time))) for time in times.ravel().tolist()]
    return as_array("the results of inputs(t)", values).reshape(*times.shape, -1)


def warn_if_missed(name: str, held: Array, means: Array) -> None:
    """Warn if the values that were held stand badly for what the input did within the steps."""
    if not held.size:
        return
    missed, moves = np.abs(held - means), np.abs(means - np.median(means))
    if (
        missed.sum() > _SHARE_OF_MOVES * moves.sum()
        and missed.max() > _SHARE_OF_SIZE * np.abs(means).max()
    ):
        warnings.warn(
            f"input {name!r} changes within steps, and holding its value at each step's start is "
            f"off by up to {missed.max():.3g}; pass mean_inputs=[{name!r}] to take its mean over "
            f"each step, or mean_inputs=False to hold it without this warning",
            MrestWarning,
            stacklevel=5,  # the caller of replay
        )
