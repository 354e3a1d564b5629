"""Sudden changes of the state that the user knows of: a bolus, a drawn sample, a dilution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .channels import Channels
from .checks import Array, as_array, as_covariance, as_vector
from .errors import InputError


class Jump(NamedTuple):
    """x becomes scale * x + shift, with an error of covariance Q. Never modified."""

    scale: Array
    shift: Array
    Q: Array

    def mean(self, x: Array) -> Array:
        """Return the state after the jump, or the states if `x` has a row for each."""
        return self.scale * x + self.shift

    def covariance(self, P: Array) -> Array:
        """Return the state's covariance after the jump."""
        return P * np.outer(self.scale, self.scale) + self.Q

    def moved(self) -> tuple[int, ...]:
        """Return the positions of the states that it changes."""
        changes = (self.scale != 1.0) | (self.shift != 0.0) | (self.Q.diagonal() != 0.0)
        return tuple(np.flatnonzero(changes).tolist())

    def padded(self, size: int) -> Jump:
        """Return the jump of a longer state, whose further entries stay as they are."""
        more = (0, size - len(self.shift))
        scale = np.pad(self.scale, more, constant_values=1.0)
        return Jump(scale, np.pad(self.shift, more), np.pad(self.Q, more))


def read_jump(states: Sequence[str] | int, shift: Any, scale: Any, Q: Any) -> Jump:
    """Return the arguments of `add_jump` as a record, given the states' names or their number."""
    if shift is None and scale is None and Q is None:
        raise InputError("a jump needs a shift, a scale or Q; got none of them")
    names = Channels([f"x[{i}]" for i in range(states)] if isinstance(states, int) else states)
    noise = np.zeros((names.size, names.size))
    if _is_by_state(Q):
        for label, rows, value in _entries("Q", Q, names):
            noise[np.ix_(rows, rows)] = as_covariance(label, value, len(rows))
    elif Q is not None:
        noise = as_covariance("Q", Q, names.size)
    return Jump(_vector("scale", scale, names, 1.0), _vector("shift", shift, names, 0.0), noise)


def combined(jumps: Sequence[Jump]) -> Jump:
    """Return one instant's jumps as one: all scales first, then all shifts and their errors.

    The result is the same to the last bit, in whatever order they were reported.
    """
    if len(jumps) == 1:
        return jumps[0]
    scales, shifts, Qs = (np.sort(parts, axis=0) for parts in zip(*jumps, strict=True))
    return Jump(scales.prod(axis=0), shifts.sum(axis=0), Qs.sum(axis=0))


def _vector(name: str, given: Any, names: Channels, usual: float) -> Array:
    vector = np.full(names.size, usual)
    if _is_by_state(given):
        for label, rows, value in _entries(name, given, names):
            entries = as_array(label, value)
            vector[rows] = as_vector(label, entries, len(rows)) if entries.ndim else entries
    elif given is not None:
        # One factor can dilute everything, but one amount cannot fit states of different units.
        for_all = name == "scale" and not as_array(name, given).ndim
        vector[:] = as_vector(name, given, 1 if for_all else names.size)
    return vector


def _is_by_state(value: Any) -> bool:
    return isinstance(value, Mapping) or (hasattr(value, "iloc") and value.ndim == 1)


def _entries(name: str, given: Any, names: Channels) -> list[tuple[str, list[int], Any]]:
    """Return for each key of a dict its label in messages, its states' positions, and its value."""
    entries: list[tuple[str, list[int], Any]] = []
    for state, value in given.items():
        try:
            rows = list(names.rows(state))
        except InputError:
            raise InputError(
                f"unknown state {state!r} in {name}; give one of {list(names.names)}, or a position"
            ) from None
        if any(set(rows).intersection(earlier) for _, earlier, _ in entries):
            raise InputError(f"{name} gives state {state!r} twice")
        entries.append((f"{name}[{state!r}]", rows, value))
    return entries
