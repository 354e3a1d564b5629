"""Solving a stretch of the history at once: to revise the arrival cost, and for hindsight."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...solver.programme import Solution
from ..problem.guesses import Guesses
from ..problem.long_window import LongWindow
from ..problem.optima import Optima, Solved
from ..records import Belief, Departure, Estimate, Node, Summary
from ..stepping.effort import Effort
from .history import History
from .selector import hold


class Stretch(NamedTuple):
    """The table of the solution over some departed nodes and the window after them."""

    departed: Solution
    window: Solution
    points: Array
    limits: Array


class Reviser:
    """Poses the `LongWindow` from the history, and puts its solution back."""

    def __init__(
        self, history: History, long_window: LongWindow, optima: Optima, guesses: Guesses
    ) -> None:
        self._guesses = guesses
        self._history, self._long, self._optima = history, long_window, optima
        self._window, self._table = history.window, history.table

    def solve(
        self, departed: Sequence[Node], estimate: Estimate, host_bounds: list[Array], effort: Effort
    ) -> Stretch | None:
        """Return the solution over `departed` and the window of `estimate`, if one is found."""
        window, table, count = self._window, self._table, len(departed)
        nodes, now = [*departed, *estimate.window], table.limits(host_bounds, slice(None))
        table.with_slack_fixed(now, estimate.solution.values[table.places])
        limits = np.stack(
            [*(_limits(node, now[:, 0]) for node in departed), *now.swapaxes(0, 1)], 1
        )
        bounds = self._long.stage_bounds(nodes, limits)
        rows = np.array([node.row for node in nodes])
        if estimate.fade is not None:
            rows[count:, window.packer.at["T"]] *= window.fading(estimate.fade)
        prior = self._hold(departed, estimate, bounds)
        start = self._start(departed, estimate, rows, bounds)
        if window.problem.terms.final.size:
            u = table.physical(start.values[-1], "u")
            node, closing = self._long.closing_stage(nodes[-1], u, bounds[:, -1])
            rows, bounds = np.vstack([rows, node.row]), np.hstack([bounds, closing[:, None]])
            start = Solution(*(np.vstack([each, each[-1]]) for each in start))
            start.values[-1, table.at["start"]] = start.values[-1, table.at["end"]]

        problem = self._long.fill(prior, rows, bounds)

        def solve(guess: Solution) -> Solved:
            choice = effort.choice_for_history(len(guess.values))
            return effort.solve(self._long.chain, guess, *problem[1:], choice)

        solution, stats = solve(self._long.start(problem, start))
        if not stats["success"]:
            return None
        widest = estimate.prior._replace(
            P=np.diag(np.maximum(prior.P.diagonal(), estimate.prior.P.diagonal()))
        )
        solution, _ = self._optima.best(
            solution, stats, problem.places, problem.bounds, nodes, widest, solve
        )
        solved = table.read(solution, problem.places)
        table.gather_multipliers(solved, rows)
        return Stretch(
            Solution(*(each[:count] for each in solved)),
            Solution(*(each[count : len(nodes)] for each in solved)),
            table.points(solved.values[:count], rows[:count]),
            limits[:, :count],
        )

    def absorb(
        self, departed: Sequence[Node], stretch: Stretch, effort: Effort
    ) -> list[Node] | None:
        """Return the nodes absorbed again along `stretch`, or None if time runs out."""
        before, revised, batch = _departure(departed[0]).before, [], 16
        for first in range(0, len(departed), batch):
            if effort.out_of_time:
                return None
            part = slice(first, first + batch)
            revised += self._history.absorb_solved(
                departed[part],
                stretch.points[part],
                [_departure(node).transition.Q for node in departed[part]],
                Solution(*(each[part] for each in stretch.departed)),
                [_limits(node, stretch.limits[:, -1]) for node in departed[part]],
                before,
            )
            before = _departure(revised[-1]).after
        return revised

    def _start(
        self, departed: Sequence[Node], estimate: Estimate, rows: Array, bounds: Array
    ) -> Solution:
        """Return the table of each stage as it was last estimated."""
        window, table, size = self._window, self._table, self._window.stage.n_state
        in_window = table.read(estimate.solution, table.places)
        if not departed:
            return in_window
        transitions = [_departure(node).transition for node in departed]
        points = np.array([each.point for each in transitions])
        outputs = np.array([each.output for each in transitions])
        ends = np.vstack([points[1:, :size], table.physical(in_window.values[0], "start")])
        values, count = table.values(points, ends), len(departed)
        values[:, table.at["v"]] = window.misfits(rows[:count], outputs)
        for node, v in zip(departed, values[:, table.at["v"]], strict=True):
            if window.weights.huber and not (departure := _departure(node)).judged:
                A, P = departure.transition.A, departure.before.belief.P
                v[self._guesses.can_be_fitted(v, A, P, node.R)] = 0.0

        lower, upper = bounds[:, :count]
        side = np.zeros(values.shape)
        variables, near = table.at["variables"], 1e-9 * np.abs(values)
        side[:, variables] = ((values >= upper - near) * 1.0 - (values <= lower + near))[
            :, variables
        ]
        side[lower == upper] = 0.0
        older = values, np.zeros(values.shape), side
        return Solution(*map(np.vstack, zip(older, in_window, strict=True)))

    def _hold(self, departed: Sequence[Node], estimate: Estimate, bounds: Array) -> Belief:
        """Fix in `bounds` what the window holds, and return the prior that goes with that."""
        window, table, holding = self._window, self._table, estimate.holding
        summary = _departure(departed[0]).before if departed else None
        prior, count = summary.belief if summary else estimate.prior, len(departed)
        noise = np.arange(table.width)[table.at["noise"]]
        for k, node in enumerate(departed if window.problem.drifts else ()):
            still = _departure(node).transition.Q.diagonal()[: len(noise)] == 0  # held at the time
            bounds[:, k, noise[still]] = 0.0
        if not (holding.states or holding.parameters):
            return prior
        bounds[:, count:, noise[window.held_noise(holding)]] = 0.0
        values = window.estimated_states(estimate)[0]
        joint = self._history.with_start(summary or Summary(prior))
        if not departed:
            return Belief(*hold(prior, holding, values, joint))
        # What is held at the window's first state is pinned there. The rest is held by the prior.
        constant = [i for i in holding.parameters if i in window.constant_parameters]
        pinned = [i for i in holding.parameters if i not in constant]
        states = holding.states
        if holding.starts is None:
            pinned, states = [*pinned, *states], ()
        columns = table.at["end"].start + np.array(pinned, int)
        bounds[:, count - 1, columns] = values[pinned] / table.scaling[columns]
        by_prior = holding._replace(states=states, parameters=tuple(constant))
        return Belief(*hold(prior, by_prior, values, joint))


def _departure(node: Node) -> Departure:
    assert node.departure
    return node.departure


def _limits(node: Node, otherwise: Array) -> Array:
    """Checkpoints of version 1 do not hold the bounds of their time."""
    limits = _departure(node).limits
    return otherwise if limits is None else limits
