"""Moving a run's records to a problem with more in it: after a first jump, or from an old file."""

from __future__ import annotations

import numpy as np

from ..core.checks import Array
from ..core.timeline import Timeline
from ..solver.programme import Solution
from .machinery import Machinery
from .problem.window import Window
from .records import Estimate, Node
from .run import Run


def with_room_for_jumps(run: Run, machinery: Machinery) -> Run:
    """Return `run` on a problem that holds more kinds of jump than its own."""
    window, history, estimate = machinery.window, run.history, run.estimate
    at, kicks = window.stage.at, window.stage.jumps.n_kicks - history.window.stage.jumps.n_kicks
    moved: dict[int, Array] = {}  # nodes that shared a row go on sharing one

    def move(node: Node) -> Node:
        row = moved.setdefault(id(node.row), window.packer.node(node).row)
        if not (departure := node.departure):
            return node._replace(row=row)
        transition, limits = departure.transition, departure.limits
        point = np.insert(transition.point, at["kick"].start, np.zeros(kicks))
        point = np.append(point[: at["jump"].start], row[window.packer.at["jump"]])
        Q = window.with_kicks(transition.Q, row)
        if limits is not None:
            free = np.tile([-np.inf, np.inf], (kicks, 1))
            limits = np.insert(limits, machinery.table.at["kick"].start, free, axis=1)
        departure = departure._replace(
            transition=transition._replace(point=point, Q=Q), limits=limits
        )
        return node._replace(row=row, departure=departure)

    state = history.timeline.state()
    state["entries"] = [move(node) for node in history.timeline]
    if estimate:
        problem, nodes = window.problem, tuple(map(move, estimate.window))
        old = np.ones(problem.size, bool)
        old[problem.variables["kick"][:, :kicks]] = False
        parameters = np.zeros(problem.n_parameters)
        parameters[: len(estimate.parameters)] = estimate.parameters
        parameters[problem.parameters["jump"]] = [n.row[window.packer.at["jump"]] for n in nodes]
        solution = _spread(estimate.solution, old)
        estimate = estimate._replace(window=nodes, parameters=parameters, solution=solution)
    return Run(machinery, history.initial, Timeline.from_state(state), estimate, history.stale)


def _spread(solution: Solution, old: Array) -> Solution:
    vectors = np.zeros((3, len(old)))
    vectors[:, old] = solution
    return Solution(*vectors)


def in_present_layout(window: Window, estimate: Estimate) -> Estimate:
    """Return an estimate with the variables and rows that version 1 did not have."""
    problem = window.problem
    if len(estimate.solution.values) == problem.size:
        return estimate
    solution, z = _spread(estimate.solution, problem.released), problem.variables["z"]
    if window.stage.n_z_end:
        solution.values[z[:, -1]] = solution.values[z[:, -2]]
    return estimate._replace(solution=solution)


def with_z_end(window: Window, points: Array) -> Array:
    """Return points of version 1 with algebraic states at their end: copies of the last ones."""
    count = window.stage.size - points.shape[-1]
    stop = window.stage.at["z"].stop - count
    return np.concatenate([points[..., :stop], points[..., stop - count :]], axis=-1)


def node_with_z_end(window: Window, node: Node) -> Node:
    if not node.departure:
        return node
    transition = node.departure.transition
    transition = transition._replace(point=with_z_end(window, transition.point))
    return node._replace(departure=node.departure._replace(transition=transition))
