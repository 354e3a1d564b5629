"""What a step holds: from the selection, and from the parameters that the user holds."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...core.checks import Array
from ..records import Holding, Node, Summary
from .history import History
from .selector import start_given_state


def choose(
    history: History,
    summary: Summary,
    nodes: Sequence[Node],
    points: Array,
    held: tuple[int, ...],
    preferred: tuple[int, ...],
) -> tuple[int, ...]:
    """Return the entries of the state to estimate. `points` are those of the window's stages."""
    window, selector, size = history.window, history.selector, history.window.stage.n_state
    if not (selector and selector.enabled):
        return tuple(i for i in range(size) if i not in held)
    # The host's padding has no readings of its own, and the start is part of it.
    count = min(nodes[-1].step + (not window.padded), selector.span or len(points))
    nodes, points = nodes[-count:], points[-count:]
    window.stage.settle(points[-1:])
    outputs, jacobians = window.stage.linearise(points, by_state_only=True)
    states = points[:, :size]
    if older := [node.departure.transition for node in nodes[: -len(points)] if node.departure]:
        states = np.vstack([*(each.point[:size] for each in older), states])
        outputs = np.vstack([*(each.output for each in older), outputs])
        jacobians = np.concatenate([[each.A for each in older], jacobians])
    deviations = history.deviations(np.array([node.row for node in nodes]), nodes[-1].R)
    so_far = selector.extend(
        summary.sensitivities, history.initial, states, outputs, jacobians, deviations
    )
    return selector.choose(so_far.factor, held, preferred)


def holding_for(
    history: History,
    summary: Summary,
    selected: tuple[int, ...],
    before: Holding,
    values: Array,
    last_covariance: Callable[[], Array],
) -> Holding:
    """Return what is held now. `values` is the last estimate of the window's first state."""
    window, selector, stage = history.window, history.selector, history.window.stage
    states = tuple(i for i in range(stage.n_x) if i not in selected)
    parameters = tuple(i for i in range(stage.n_x, stage.n_state) if i not in selected)
    covariance, starts = before.covariance, before.starts
    if parameters != before.parameters:
        covariance = last_covariance()[np.ix_(parameters, parameters)]
    if states != before.states and selector and selector.span is None and not window.padded:
        c, M, _ = start_given_state(history.with_start(summary), stage.n_state)
        starts = c + M.dot(values)
        if before.starts is not None:
            starts[list(before.states)] = before.starts[list(before.states)]
    return Holding(selected, states, parameters, covariance, starts)
