"""What one call hands over, and how the calls of one instant are fused and withdrawn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import MethodType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .checks import Array, as_number

Record = TypeVar("Record", bound=type)

# The fields of `Readings` that have an entry a reading, and the entry of one that lacks the field.
_OPTIONS = ("below", False), ("gate", np.inf), ("above", False), ("share", 0.0)


@dataclass(frozen=True)
class Below:
    """A result under the detection limit, given in place of a number.

    It states that the reading, noise included, was less than `limit`.

    Parameters
    ----------
    limit : float
        The detection limit, in the channel's units.

    Examples
    --------
    >>> kf.update({"glucose": Below(0.1)})  # doctest: +SKIP
    """

    limit: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "limit", as_number("the limit of Below", self.limit))


@dataclass(frozen=True)
class Above:
    """A result over the top of an instrument's range, given in place of a number.

    It states that the reading, noise included, was more than `limit`.

    Parameters
    ----------
    limit : float
        The top of the range, in the channel's units.

    Examples
    --------
    >>> kf.update({"OD": Above(10.0)})  # doctest: +SKIP
    """

    limit: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "limit", as_number("the limit of Above", self.limit))


class Move(NamedTuple):
    """One step on the way to an `Innovation`. In the lifted filter it is a frame, its own included.

    Attributes
    ----------
    dt : float
        Its length.
    x : ndarray
        The estimate at its start.
    F : ndarray
        Its factor in the record's `F`.
    continuous : bool
        Whether it is a step of a filter after `set_continuous`, or a frame.
    arguments : dict
        What the model's step was given, such as ``u``.
    push : ndarray or None
        What the input added to the state, if the step is ``F x + B u``.
    """

    dt: float
    x: Array
    F: Array
    continuous: bool
    arguments: dict[str, Any]
    push: Array | None = None


@dataclass(frozen=True, eq=False)
class Innovation:
    """How readings that were fused together differed from their prediction.

    Attributes
    ----------
    time : float
        The sample time.
    channels : tuple of str
        The channels that were read.
    y : ndarray, shape (k,)
        Reading minus prediction.
    S : ndarray, shape (k, k)
        The covariance that the estimator expected of `y`.
    rejected : ndarray of bool, shape (k,)
        The readings that the gate refused.
    below : ndarray of bool, shape (k,)
        The readings under a limit. For them `y` is the limit minus the prediction.
    K, H, F : ndarray or None
        How the estimator absorbed `y`, where it says so: the gain, with zero columns for rejected
        readings; the readings' sensitivity to the state; and the transition of the state since the
        previous record. ``innovations(linearised=True)`` has all three.
    z : ndarray, shape (k,), or None
        The readings.
    moves : tuple of Move, or None
        With `F`, the steps that it spans.
    above : ndarray of bool, shape (k,)
        The readings over a limit, with `y` as for `below`.
    """

    time: float
    channels: tuple[str, ...]
    y: Array
    S: Array
    rejected: Array
    below: Array
    K: Array | None = None
    H: Array | None = None
    F: Array | None = None
    z: Array | None = None
    moves: tuple[Move, ...] | None = None
    above: Array = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.above is None:
            object.__setattr__(self, "above", np.zeros(len(self.y), bool))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(**state)  # type: ignore[misc]  # an older pickle has fewer fields

    @property
    def censored(self) -> Array:
        """The readings that are `below` or `above` a limit."""
        return np.logical_or(self.below, self.above)


class Readings(NamedTuple):
    """Readings of distinct channels at one instant: one call's, or a layer. Never modified.

    Attributes
    ----------
    rows : tuple of int
        The channels' positions, ascending.
    values : ndarray, shape (k,)
        The readings, or the limit where one is censored.
    below : ndarray of bool, shape (k,), or None
        Which are under their limit. None if none is.
    R : ndarray, shape (k, k), or None
        Their own covariance, with NaN where the estimator's applies. None if it applies to all.
    gate : ndarray, shape (k,), or None
        The outlier gate of each, in standard deviations. None if there is none.
    above : ndarray of bool, shape (k,), or None
        Which are over their limit. None if none is.
    share : ndarray, shape (k,), or None
        The share of the predicted value that adds to each one's deviation. None if there is none.
    """

    rows: tuple[int, ...]
    values: Array
    below: Array | None = None
    R: Array | None = None
    gate: Array | None = None
    above: Array | None = None
    share: Array | None = None

    def noise(self, R: Array) -> Array:
        """Return these readings' covariance, given the estimator's `R` over all channels."""
        if len(self.rows) != len(R):
            R = R.take(self.rows, 0).take(self.rows, 1)
        return R if self.R is None else np.where(np.isnan(self.R), R, self.R)

    def with_relative_noise(self, noise: Array, predicted: Array) -> Array:
        """Return their `noise`, with `share` of the `predicted` values added to the deviations.

        A share of the readings themselves would trust low ones more, and bias the estimate low.
        """
        if self.share is None:
            return noise
        added = self.share * np.abs(predicted)
        return noise + np.diag(added * (added + 2 * np.sqrt(np.abs(noise.diagonal()))))

    def has_limits(self) -> bool:
        """Return whether any reading is censored."""
        return self.below is not None or self.above is not None

    def side(self) -> Array:
        """Return -1 for a reading under its limit, 1 for one over it, and 0 for a number."""
        side = np.zeros(len(self.rows), int)
        if self.below is not None:
            side[self.below] = -1
        if self.above is not None:
            side[self.above] = 1
        return side

    def censored(self) -> Array:
        """Return which readings are under or over a limit."""
        return self.side() != 0

    def spelled(self, place: int) -> str:
        """Return a reading for a message, such as ``"< 0.1"``."""
        return f"{'<=>'[self.side()[place] + 1]} {self.values[place]:.12g}"

    def select(self, keep: Sequence[int]) -> Readings:
        """Return the readings at the given places in this record."""
        keep = list(keep)
        return Readings(
            tuple(self.rows[i] for i in keep),
            self.values[keep],
            _marks(self.below, keep),
            None if self.R is None else self.R[np.ix_(keep, keep)],
            None if self.gate is None else self.gate[keep],
            _marks(self.above, keep),
            None if self.share is None else self.share[keep],
        )


def _marks(marks: Array | None, keep: list[int]) -> Array | None:
    return marks[keep] if marks is not None and marks[keep].any() else None


def quick_constructor(record: Record) -> Record:
    """Return a NamedTuple's constructor, less the third of its cost that calling a type adds."""
    return cast(Record, MethodType(record.__new__, record))


new_readings = quick_constructor(Readings)


def pack(calls: Sequence[Readings]) -> list[Readings]:
    """Return the layers of one instant's calls, whatever order they came in.

    A layer holds each channel at most once and is fused jointly, with its block of `R`. Replicates
    go to further layers, whose noise is independent. The readings of one call stay together.
    """
    return [merge([calls[i] for i in members]) for members in assign_layers(calls)]


def assign_layers(calls: Sequence[Readings]) -> list[list[int]]:
    """Return for each layer of `pack` the positions of its calls."""
    if len(calls) == 1:
        return [[0]] if calls[0].rows else []
    layers: list[tuple[set[int], list[int]]] = []
    for i in _canonical_order(calls):
        for taken, members in layers:
            if taken.isdisjoint(calls[i].rows):
                taken.update(calls[i].rows)
                members.append(i)
                break
        else:
            layers.append((set(calls[i].rows), [i]))
    return [members for _, members in layers]


def merge(calls: Sequence[Readings]) -> Readings:
    """Join calls that share no channel. One with its own variance is independent of the rest."""
    if len(calls) == 1:
        return calls[0]
    rows = sorted(row for call in calls for row in call.rows)
    size = len(rows)
    values = np.empty(size)
    options: dict[str, Any] = {}
    R = np.zeros((size, size)) if any(call.R is not None for call in calls) else None
    for call in calls:
        places = [rows.index(row) for row in call.rows]
        values[places] = call.values
        if R is not None:
            R[np.ix_(places, places)] = np.nan if call.R is None else call.R
        for name, absent in _OPTIONS:
            if (option := getattr(call, name)) is not None:
                options.setdefault(name, np.full(size, absent))[places] = option
    if R is not None:
        shared = np.isnan(R.diagonal())
        R[np.ix_(shared, shared)] = np.nan
    return Readings(tuple(rows), values, R=R, **options)


def withdraw(
    calls: Sequence[Readings], rows: Sequence[int], only: Readings | None = None
) -> list[Readings] | None:
    """Return `calls` without their readings of `rows`, or None if there is no such reading.

    With `only`, one replicate of each of those readings goes and the others stay. The result lines
    up with `calls`, so it holds an empty record where a call has lost all its readings.
    """
    if only is None:
        gone = {(i, row) for i, call in enumerate(calls) for row in call.rows if row in rows}
    else:
        gone = set()
        for row, value, side in zip(only.rows, only.values, only.side(), strict=True):
            holders = [i for i in _canonical_order(calls) if _holds(calls[i], row, value, side)]
            if not holders:
                return None
            gone.add((holders[-1], row))
    if not gone:
        return None
    return [
        call.select([place for place, row in enumerate(call.rows) if (i, row) not in gone])
        for i, call in enumerate(calls)
    ]


def _holds(call: Readings, row: int, value: float, side: int) -> bool:
    if row not in call.rows:
        return False
    place = call.rows.index(row)
    return call.side()[place] == side and math.isclose(call.values[place], value, rel_tol=1e-12)


def _canonical_order(calls: Sequence[Readings]) -> list[int]:
    def key(i: int) -> tuple[Any, ...]:
        rows, values, *options = calls[i]
        tie_break = [b"" if option is None else np.asarray(option).tobytes() for option in options]
        return -len(rows), rows, np.asarray(values).tolist(), tie_break

    return sorted((i for i, call in enumerate(calls) if call.rows), key=key)
