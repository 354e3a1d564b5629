"""Taking a reading out of the history again."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from ...core.errors import InputError
from .engine import Engine
from .records import Call, Instant


def retract(engine: Engine, channel: Any, t: Any, value: Any) -> None:
    """Withdraw a channel's readings of time `t`, or the one equal to `value`, and replay."""
    timeline = engine.history()
    position, (instant, *_) = (-1, [timeline.last]) if t is None else engine.find(timeline, t)
    first = position  # a step of length 0 leaves several instants at one time
    while first > -len(timeline) and timeline[first - 1].time == instant.time:
        first -= 1
    held = [*(timeline[i] for i in range(first, position)), instant]
    amended = _withdrawn(engine, held, channel, value)
    if amended[-1].calls or instant.jumps or not instant.inserted or position == -len(timeline):
        instants = timeline.replay(position, fused_again(engine, amended), engine.recomputed)
    else:  # the step was split for this reading alone, so make it whole again
        before, after = timeline[position - 1], timeline[position + 1]
        whole = after._replace(step=engine.equations.part(after.step, after.time - before.time))
        instant = engine.recomputed(before, whole)
        instants = timeline.replay(position + 1, [instant], engine.recomputed)
    engine.commit_replay(timeline, first, instants, {}, engine.state.report)


def fused_again(engine: Engine, instants: Sequence[Instant]) -> list[Instant]:
    """Return consecutive instants brought up to date, after their calls have changed."""
    start = engine.fused_again(instants[0])
    return list(accumulate(instants[1:], engine.recomputed, initial=start))


def _withdrawn(engine: Engine, instants: list[Instant], channel: Any, value: Any) -> list[Instant]:
    """Return one time's instants without a channel's readings, or the one equal to `value`."""
    amended, refusals = list(instants), []
    for i, instant in reversed(list(enumerate(instants))):
        try:
            amended[i] = instant._replace(calls=_without(engine, instant, channel, value))
        except InputError as refusal:
            refusals.append(refusal)
        else:
            if value is not None:
                break
    if len(refusals) == len(instants):
        raise refusals[0]
    return amended


def _without(engine: Engine, instant: Instant, channel: Any, value: Any) -> tuple[Call, ...]:
    """Look among the filter's own channels, and failing that in the updates that follow."""
    channels, equations, time = engine.state.channels, engine.equations, instant.time
    rows, calls = set(channels.rows(channel)), list(instant.calls)
    # A marked sample's result that merely arrived at this instant is no reading of it.
    candidates = [i for i, call in enumerate(calls) if equations.sample_time(call, time) == time]
    places = [
        i
        for i in candidates
        if not calls[i].follows or equations.alike(calls[i].sensor, instant.sensor)
    ]
    if not any(rows.intersection(calls[i].readings.rows) for i in places):
        places = [i for i in candidates if calls[i].size == channels.size]
    remaining = channels.retract([calls[i].readings for i in places], channel, value, time)
    for i, readings in zip(places, remaining, strict=True):
        calls[i] = calls[i]._replace(readings=readings)
    return tuple(call for call in calls if call.readings.rows)
