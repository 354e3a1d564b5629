"""The MHE's `Innovation` records: of the readings that were used, and of those left out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import Innovation, Move, pack
from ..problem.packing import merge_layers
from ..problem.window import Window
from ..records import Belief, Node, Observation, Transition
from .conditioning import Conditioned, predict


class Report(NamedTuple):
    """A record, the positions of its channels, and the gain with which it was absorbed."""

    record: Innovation
    rows: Array
    gain: Array


def records_of(
    window: Window, stages: Iterable[tuple[Node, Transition, Belief, Conditioned]], linearised: bool
) -> list[Innovation]:
    """Return the records of successive stages, each with the belief before it and its update."""
    size, records = window.stage.n_state, []
    F = identity = gaussian.identity(size + window.stage.n_y)
    moves: list[Move] = []
    for node, transition, before, result in stages:
        if linearised:
            into = transition.A.dot(identity[:size])
            known = {"u": node.known_u.copy(), "tvp": node.tvp.copy(), "p": node.p_set.copy()}
            dt = node.length * window.t_step
            moves.append(Move(dt, before.x.copy(), into, False, known))
            F = into.dot(F)
        if node.step < window.padded:
            continue
        for record, rows, gain in _reports(window.channels.names, node, transition, before, result):
            if linearised:
                K, H = gain[: len(F)], identity[size + rows]
                record = replace(record, K=K, H=H, F=F, moves=tuple(moves))
            records.append(record)
            F, moves = identity, []
    return records


def _reports(
    names: tuple[str, ...], node: Node, transition: Transition, before: Belief, result: Conditioned
) -> list[Report]:
    """Return the instant's records, given the belief `before` it and the `result` of its update.

    Readings that were left out share the record of the others, unless they are replicates of
    those, or those were conditioned on the readings that fix an unknown input.
    """

    def report(readings: Observation, y: Array, S: Array, rejected: Array, gain: Array) -> Report:
        channels, sides = tuple(names[row] for row in readings.rows), _sides(readings)
        record = Innovation(
            node.time, channels, y, S, rejected, sides < 0, z=readings.values, above=sides > 0
        )
        return Report(record, readings.rows, gain)

    def from_prediction(readings: Observation, rejected: Array, gain: Array) -> Report:
        mean, covariance = predict(transition, before.x, before.P)
        if transition.free.size:  # only the readings that were used say what the inputs were
            mean, covariance = result.mean, result.covariance
        places = len(before.x) + readings.rows
        S = covariance[np.ix_(places, places)] + readings.R
        return report(readings, readings.values - mean[places], S, rejected, gain)

    used, left, refused, found = node.observation, result.left, _refused(node), []
    outlier = np.zeros(len(used.rows), bool) if result.outlier is None else result.outlier
    if refused and not transition.free.size and set(refused[0].rows).isdisjoint(used.rows):
        first, *refused = refused
        both, count = _joined(first, used), len(first.rows)
        order = np.argsort(both.rows)
        rejected = np.append(np.ones(count, bool), outlier)
        gain = np.hstack([np.zeros((len(result.K), count)), result.K])
        found.append(from_prediction(both.select(order), rejected[order], gain[:, order]))
    elif len(left):
        found.append(
            report(used.select(left), result.y, result.S, outlier[left], result.K[:, left])
        )
    for layer in refused:
        count = len(layer.rows)
        found.append(from_prediction(layer, np.ones(count, bool), np.zeros((len(result.K), count))))
    return found


def _refused(node: Node) -> list[Observation]:
    """Return the layers of the readings that are left out."""
    if not (node.gated or node.faulty):
        return []
    used = tuple((i, row) for i, call in enumerate(node.used) for row in call.rows)
    return [merge_layers([layer], node.R) for layer in pack(node.calls_without(used))]


def _joined(first: Observation, second: Observation) -> Observation:
    sides = np.append(_sides(first), _sides(second))
    rows, values = np.append(first.rows, second.rows), np.append(first.values, second.values)
    return Observation(rows, values, block_diag(first.R, second.R), sides < 0, sides > 0)


def _sides(readings: Observation) -> Array:
    return np.zeros(len(readings.rows)) if readings.sides is None else readings.sides
