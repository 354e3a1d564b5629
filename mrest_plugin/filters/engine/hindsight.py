"""What a filter's history tells in hindsight: smoothed estimates and innovations."""

from __future__ import annotations

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import Innovation, Move
from ...core.timeline import Timeline
from .engine import Engine
from .fusion import layers_of
from .records import FunctionStep, Instant, LinearStep
from .reports import innovation_of
from .snapshots import fresh


def smooth(engine: Engine) -> tuple[Array, Array, Array]:
    """Return the times, means and covariances of the kept history, given all its readings."""
    instants = list(engine.history())
    xs, Ps = zip(*engine.equations.smoothed(instants)[::-1], strict=True)
    times = np.array([instant.time for instant in instants])
    return times, np.array(xs).reshape(len(xs), *engine.kf.x.shape), np.array(Ps)


def innovations(engine: Engine, since: float | None, linearised: bool) -> list[Innovation]:
    """Return a record for each layer of readings, in the order of fusing."""
    timeline, state, equations = engine.history(), engine.state, engine.equations
    start = -len(timeline.since(since, state.length()))
    if linearised:
        start = after_last_record(timeline, start)
    size = len(timeline.last.posterior.x)
    records, F, moves = [], np.eye(size), []
    for position in range(start, 0):
        instant = timeline[position]
        if linearised and position > -len(timeline):
            moves.append(_move(engine, timeline[position - 1], instant))
            F = moves[-1].F.dot(F)
        P = instant.prior.P
        layers = layers_of(instant.calls, equations.alike)
        for (call, _), correction in zip(layers, instant.corrections, strict=True):
            time = equations.sample_time(call, instant.time)
            names, H = state.channels_of(call.size).names, correction.H
            if not linearised:
                records.append(innovation_of(time, names, correction))
                continue
            if H is None:  # regress the readings on the state
                H = gaussian.solve(P, correction.cross).T
                P = P - correction.K.dot(correction.cross.T)
            records.append(innovation_of(time, names, correction, H.copy(), F, tuple(moves)))
            F, moves = np.eye(size), []
    return records


def _move(engine: Engine, before: Instant, instant: Instant) -> Move:
    F = engine.equations.slope_from(before, instant)
    step, arguments, push = instant.step, {}, None
    while getattr(step, "inner", None) is not None:
        step = step.inner
    if isinstance(step, LinearStep):
        push = fresh(step.push)
    elif isinstance(step, FunctionStep) and step.fx is not None and step.fx == engine.kf.fx:
        arguments = fresh(step.kwargs)
    x, continuous = before.posterior.x.copy(), step.continuous is not None
    return Move(step.dt, x, F.copy(), continuous, arguments, push)


def after_last_record(timeline: Timeline[Instant], position: int) -> int:
    """Go back from `position` over the instants without readings, which the first F spans."""
    while position > -len(timeline) and not timeline[position - 1].calls:
        position -= 1
    return position
