"""What the mixin adds to the history. The fields' order is part of the checkpoint format.

A record's `settings` are the filter's plain attributes at the time. `edited` names those that the
user had set since the last call. It is None in the records of release 0.1.0, where all count so.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..engine.records import RECORDS, Continuous


class Arguments(NamedTuple):
    """A call's arguments, and the position or keyword of the one that a replay fills in."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    place: int | str | None


class MethodStep(NamedTuple):
    """A call of the subclass's `predict` with `arguments`, or the filter's `inner` step."""

    dt: float
    continuous: Continuous | None
    arguments: Arguments | None
    settings: dict[str, Any]
    edited: tuple[str, ...] | None = None
    inner: Any = None


class MethodSensor(NamedTuple):
    """A call of the subclass's `update` with `arguments`, or the filter's `inner` sensor."""

    R: Any
    arguments: Arguments | None
    settings: dict[str, Any]
    inner: Any = None
    shape: tuple[int, ...] | None = None  # of z as it was given, if as a complete vector
    edited: tuple[str, ...] | None = None
    form: str = "array"  # or "list" or "tuple"; "whole" if the readings are among the arguments


METHOD_RECORDS = (*RECORDS, Arguments, MethodStep, MethodSensor)
