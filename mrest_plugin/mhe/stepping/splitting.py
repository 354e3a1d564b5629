"""Splitting a step that has been taken, to give a sample or a jump an instant at its own time."""

from __future__ import annotations

import numpy as np

from ...core.checks import Array
from ...solver.programme import Solution
from ..arrival.history import History
from ..problem.packing import NO_READINGS
from ..records import Estimate, Node


class Splitter:
    """Puts a new instant into the history, and keeps the window's estimate in line with that."""

    def __init__(self, history: History, host_bounds: list[Array]) -> None:
        self._history, self._host_bounds = history, host_bounds
        self._window, self._table = history.window, history.table

    def split(self, position: int, t: float, estimate: Estimate) -> Estimate:
        """Split the step that leads to `position` at the time `t`, and return the new estimate."""
        timeline = self._history.timeline
        node, began = timeline[position], timeline[position - 1].time
        share = (t - began) / (node.time - began)
        nodes = [*self._halves(node, t, share), *map(_renumbered, timeline.tail(-1 - position))]
        solved_as = [_renumbered(n) if n.step > node.step else n for n in estimate.window]
        if node.departure:
            self._absorb(nodes, node)
            timeline.swap(position, nodes)
            return estimate._replace(window=tuple(solved_as))

        timeline.swap(position, nodes)
        old = solved_as[position]
        halves = nodes[:2] if old.row is node.row else self._halves(old, t, share)
        k = len(solved_as) + position
        solved_as[k : k + 1] = halves
        table = self._with_halves(estimate, k, halves)
        # The window holds a stage too many now, so its first one leaves.
        nodes = timeline.tail(self._history.reach + 1)
        self._history.depart(nodes, self._part(estimate, solved_as, table, 0), self._host_bounds)
        timeline.swap(-len(nodes), nodes)
        prior = self._history.behind(nodes, len(nodes)).belief
        return self._part(estimate._replace(prior=prior), solved_as, table, 1)

    def _halves(self, node: Node, t: float, share: float) -> list[Node]:
        """The first half has no readings, so it takes the inputs that the step read as given."""
        packer = self._window.packer
        first = node._replace(
            time=t,
            length=share * node.length,
            u=node.row[packer.at["guess"]],
            calls=(NO_READINGS,),
            from_y_fun=np.full(self._window.stage.n_y, np.nan),
            gated=(),
            faulty=(),
            jumps=(),
            predicted=None,
        )
        second = _renumbered(node)._replace(length=(1 - share) * node.length, entry=None)
        return [packer.node(first), packer.node(second)]

    def _points(self, point: Array, halves: list[Node]) -> Array:
        """Return the points of the two halves, on the way of the whole step's `point`."""
        stage, packer, points = self._window.stage, self._window.packer, np.array([point, point])
        shares = np.array([[half.length] for half in halves]) / point[stage.at["length"]]
        points[:, stage.at["noise"]] *= np.sqrt(shares)
        points[1, stage.at["kick"]] = 0.0
        for given in ("length", "jump"):
            points[:, stage.at[given]] = [half.row[packer.at[given]] for half in halves]
        for k in range(2):
            if not stage.settle(trial := points[k : k + 1].copy()):
                break
            points[k] = trial[0]
            points[k + 1 :, stage.at["state"]] = stage.outputs(trial)[0, : stage.n_state]
        return points

    def _absorb(self, nodes: list[Node], whole: Node) -> None:
        """Absorb the halves of a departed step, which are the first `nodes`, and the rest again."""
        departure, halves = whole.departure, nodes[:2]
        assert departure
        points = self._points(departure.transition.point, halves)
        for k, transition in enumerate(self._window.transitions(points, halves, ())):
            half = departure._replace(transition=transition, first_mean=points[0, :0], pull=None)
            nodes[k] = nodes[k]._replace(departure=half)
        self._history.absorb_again(nodes, list(nodes), whole.step)
        if departure.pull:
            nodes[-1] = nodes[-1]._replace(watch=nodes[-1].watch.with_due(whole.step))

    def _with_halves(self, estimate: Estimate, k: int, halves: list[Node]) -> Solution:
        """Return the window's table with two rows in place of row `k`."""
        window, table = self._window, self._table
        solved = table.read(estimate.solution, table.places)
        point = window.problem.gather(estimate.solution.values, estimate.parameters, k)
        points = self._points(point, halves)
        ends = np.array(
            [points[1, : window.stage.n_state], window.estimated_states(estimate)[k + 1]]
        )
        values = table.values(points, ends)
        values[1, table.at["v"]] = solved.values[k, table.at["v"]]
        rows = values, *np.zeros((2, *values.shape))
        return Solution(
            *(
                np.vstack([old[:k], new, old[k + 1 :]])
                for old, new in zip(solved, rows, strict=True)
            )
        )

    def _part(self, estimate: Estimate, nodes: list[Node], table: Solution, first: int) -> Estimate:
        """Return the window that starts with row `first` of a longer table."""
        window, part = self._window, slice(first, first + self._window.problem.stages)
        rows = np.array([node.row for node in nodes[part]])
        fade = window.fade(rows)
        parameters, _ = window.fill(rows, self._host_bounds, None, fade)
        window.set_prior(parameters, estimate.prior.x, estimate.prior.P)
        entries = Solution(*(each[part] for each in table))
        solution = self._table.write(entries, self._table.places, estimate.solution)
        return estimate._replace(
            window=tuple(nodes[part]), fade=fade, parameters=parameters, solution=solution
        )


def _renumbered(node: Node) -> Node:
    return node._replace(step=node.step + 1)
