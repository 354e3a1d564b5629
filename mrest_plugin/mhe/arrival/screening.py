"""Judging readings against their prediction: for the gate, and to find one that spoils a solve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import assign_layers, merge
from ..problem.packing import merge_layers
from ..problem.window import Window
from ..records import Belief, Node, Observation, Place, Transition
from .conditioning import condition, condition_along, predict, unknown_inputs


class Screen:
    """A Kalman filter whose predictions decide the gate, and the size of relative noise."""

    def __init__(self, window: Window) -> None:
        self._window, self._size = window, window.stage.n_state

    def concerns(self, nodes: Sequence[Node]) -> bool:
        """Tell whether the prediction has a say in any of the instants' readings."""
        for node in nodes:
            for call in node.calls:
                if call.gate is not None or call.share is not None:
                    return True
        return False

    def gate(self, node: Node, transition: Transition, before: Belief, limits: Array) -> Node:
        """Return `node` with those decisions, given the belief at the instant before.

        The prediction keeps to the state's `limits`. A prior that a bound holds lies behind it.
        """
        if not (node.gated or self.concerns([node])):
            return node
        before = Belief(_within(before.x, before.P, limits), before.P)
        mean, covariance = predict(transition, before.x, before.P)
        bounded, decided = _within(mean, covariance, limits), node
        transition = transition._replace(offset=transition.offset + (bounded - mean))
        if any(call.share is not None for call in node.calls):
            predicted = bounded[self._size :]
            if node.predicted is None or not np.allclose(predicted, node.predicted, 1e-9, 0.0):
                decided = node._replace(predicted=predicted)
        if node.gated or any(call.gate is not None for call in node.calls):
            gated = self.judge(decided, transition, before)[0]
            decided = decided if gated == node.gated else decided._replace(gated=gated)
        return node if decided is node else self._window.packer.node(decided)

    def gate_window(
        self, nodes: Sequence[Node], transitions: Sequence[Transition], prior: Belief, limits: Array
    ) -> list[Node]:
        """Return the window's nodes with the gate's decisions. `limits` bound the state."""
        decided = []
        for node, transition in zip(nodes, transitions, strict=True):
            decided.append(self.gate(node, transition, prior, limits))
            prior = self.update(decided[-1], transition, prior, limits)
        return decided

    def update(self, node: Node, transition: Transition, before: Belief, limits: Array) -> Belief:
        """Return the belief after a stage, with its mean within `limits`."""
        size, huber = self._size, self._window.weights.huber
        x, P, *_ = condition_along(transition, before.x, before.P, node.observation, huber)
        return Belief(np.clip(x[:size], *limits), P[:size, :size])

    def judge(
        self, node: Node, transition: Transition, before: Belief, wild: float = np.inf
    ) -> tuple[tuple[Place, ...], dict[Place, float]]:
        """Return the readings that their gate refuses, and how surprising each other one is.

        A surprise counts standard deviations. As in the filters, a replicate is judged after those
        of earlier layers have been absorbed, unless they are refused or more than `wild`.
        """
        mean, covariance = predict(transition, before.x, before.P)
        free, calls = unknown_inputs(transition), node.calls_without(node.faulty)
        gated, surprises = [], {}
        for members in assign_layers(calls):
            layer = merge([calls[i] for i in members])
            call_of = {row: i for i in members for row in calls[i].rows}
            observation = merge_layers([layer], node.R)
            # An exact reading of an input is that input's value, so nothing predicts it.
            given = self._window.packer.input_only[observation.rows]
            given &= observation.R.diagonal() == 0
            gate = np.where(given, np.inf, np.inf if layer.gate is None else layer.gate)
            limit = np.minimum(gate, wild)
            surprise = self._surprise(observation, mean, covariance, free, limit)
            for row, its_surprise, its_gate in zip(
                layer.rows, surprise.tolist(), gate, strict=True
            ):
                if its_surprise > its_gate:
                    gated.append((call_of[row], row))
                else:
                    surprises[call_of[row], row] = its_surprise
            accepted = observation.select(surprise <= limit)
            result = condition(mean, covariance, free, accepted, self._size, None)
            mean, covariance, free = result.mean, result.covariance, free[:, :0]
        return tuple(sorted(gated)), surprises

    def _surprise(
        self, observation: Observation, mean: Array, covariance: Array, free: Array, limit: Array
    ) -> Array:
        rows, values, R, *_ = observation
        places = self._size + rows
        y = values - mean[places]
        variances = covariance.diagonal()[places] + R.diagonal() + (free[places] ** 2).sum(axis=1)
        if free.size:  # some readings fix the unknown inputs, and the others are judged given them
            sound = np.flatnonzero(np.abs(y) <= limit * np.sqrt(np.abs(variances)))
            result = condition(mean, covariance, free, observation.select(sound), self._size, None)
            y[sound[result.left]], variances[sound[result.left]] = result.y, result.S.diagonal()
        if observation.sides is not None:  # a limit that is not reached is no surprise
            y[observation.sides * y < 0] = 0.0
        # Where nothing is uncertain, rounding is no surprise either.
        rounding = 1e-8 * np.abs(mean[places]) + 1e-100
        return np.abs(y) / np.maximum(np.sqrt(np.abs(variances)), rounding)


def _within(mean: Array, covariance: Array, limits: Array) -> Array:
    """Return the mean, given that the states at its head which cross `limits` lie on them."""
    state = mean[: limits.shape[1]]
    move = np.clip(state, *limits) - state
    crossed = np.flatnonzero(np.abs(move) > 0)
    if not crossed.size:
        return mean
    columns = covariance[:, crossed]
    return mean + columns.dot(gaussian.solve(columns[crossed], move[crossed]))
