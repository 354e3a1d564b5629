"""Predictions ahead of the present, which leave the filter as it is."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...core.checks import Array
from ...core.forecasts import inputs_by_step
from .engine import Engine


def forecast(
    engine: Engine, steps: int, u: Any, arguments: dict[str, Any]
) -> tuple[Array, Array, Array]:
    """Return the times, means and covariances after each of `steps` calls of `predict`."""
    kf, rows = engine.kf, []
    inputs = inputs_by_step(u, steps, engine.own.input_sizes())
    with _undone(engine):
        for each in inputs:
            kf.predict(**arguments) if each is None else kf.predict(u=each, **arguments)
            rows.append((kf.t, np.array(kf.x), np.array(kf.P)))
    times, xs, Ps = map(np.array, zip(*rows, strict=True))
    return times, xs, Ps


@contextmanager
def _undone(engine: Engine) -> Iterator[None]:
    """Put the filter back afterwards. A copy would not do, as users' functions refer to it."""
    kf, state = engine.kf, engine.state
    attributes, of_state = kf.__dict__, vars(state).copy()
    fields = [
        (e, name, getattr(e, name)) for e in (engine.own, engine.equations) for name in e.saved
    ]
    try:
        kf.__dict__ = {
            name: copy.copy(value) if type(value) in (np.ndarray, list, dict, set, deque) else value
            for name, value in attributes.items()
        }
        state.timeline = state.timeline and state.timeline.restart(state.timeline.last, None)
        state.max_delay, state.live = 0.0, {}
        yield
    finally:
        kf.__dict__ = attributes
        vars(state).update(of_state)
        for holder, name, value in fields:
            setattr(holder, name, value)
