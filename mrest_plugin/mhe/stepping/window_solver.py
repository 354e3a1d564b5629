"""One window: from its nodes to its problem, and to the best solution of that."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...core.checks import Array
from ...solver.programme import Solution
from ..arrival.choosing import choose, holding_for
from ..arrival.history import History
from ..arrival.selector import hold
from ..machinery import Machinery
from ..problem.optima import lower
from ..records import Attempt, Belief, Estimate, Holding, Inputs, Node, Summary
from .effort import Effort


class WindowSolver:
    """Solves the windows of one step: its own, and any that are taken again.

    Parameters
    ----------
    covariance : callable
        Returns the covariance of the last step's estimate.
    """

    def __init__(
        self,
        machinery: Machinery,
        history: History,
        inputs: Inputs,
        effort: Effort,
        covariance: Callable[[], Array],
    ) -> None:
        self._machinery, self._window, self._history = machinery, machinery.window, history
        self._inputs, self._effort, self._covariance = inputs, effort, covariance

    def solve(
        self, nodes: list[Node], last: Estimate, start: Solution | None, choosing: bool
    ) -> Attempt:
        """Return the estimate for the window that ends `nodes`, even if its solve fails.

        `last` is the estimate before, and the default start. Its choice of what to hold stays,
        unless the window is `choosing`.
        """
        attempt = self.attempt(nodes, last, start, choosing)

        def again(nodes: list[Node], start: Solution) -> Attempt:
            held = last._replace(holding=attempt.estimate.holding)
            return self.attempt(nodes, held, start, choosing=False)

        return self._machinery.rescue.review(attempt, last, self._effort, again)

    def attempt(
        self, nodes: list[Node], last: Estimate, start: Solution | None, choosing: bool
    ) -> Attempt:
        """As `solve`, with no remedy. If it fails, the estimate holds the start."""
        posed = self.pose(nodes, last, start, choosing, gating=True)
        window, (nodes, estimate, _, bounds) = self._window, posed
        start, parameters, optima = estimate.solution, estimate.parameters, self._machinery.optima
        solve = partial(
            self._effort.solve,
            self._machinery.solvers,
            parameters=parameters,
            bounds=bounds,
            once=window.stated_once(bounds, parameters),
        )
        solution, stats = solve(start)
        if not stats["success"]:
            return Attempt(nodes, estimate, stats, bounds)
        if optima.came_far(start, solution, stats):
            solution, stats = lower((solution, stats), solve(start, choice="ipopt"))
        if stats["solver"] == "fast" or not window.padded:  # else it is the host's own answer
            places, filled = self._machinery.table.places, estimate.window
            solution, stats = optima.best(
                solution, stats, places, bounds, filled, estimate.prior, solve
            )
        return Attempt(nodes, self.with_solution(estimate, solution), stats, bounds)

    def with_solution(self, estimate: Estimate, solution: Solution) -> Estimate:
        """Return a posed `estimate` with its solution."""
        if held := list(estimate.holding.parameters):  # not only to the solver's tolerance
            problem = self._window.problem
            places = problem.variables["state"][:, held]
            solution.values[places] = estimate.parameters[held] / problem.scaling[places]
        return estimate._replace(solution=solution)

    def pose(
        self,
        nodes: list[Node],
        last: Estimate,
        start: Solution | None,
        choosing: bool,
        gating: bool,
    ) -> Attempt:
        """Return the window's problem, with the start in place of a solution."""
        window, history, inputs = self._window, self._history, self._inputs
        summary = history.behind(nodes, len(nodes))
        filled = history.fill(nodes[-window.problem.stages :], inputs.y)
        fade, parameters, bounds = self._numbers(filled)
        guesses, fresh = self._machinery.guesses, start is None
        start = start or guesses.shifted(last.solution, nodes[-1], parameters)
        prior = summary.belief
        if window.padded:
            prior = Belief(self._first_state(start), history.initial.P)
        if fresh:
            guesses.start_outliers(start.values, parameters, prior.P, nodes[-1].R)

        if gating and self._machinery.screen.concerns(filled):
            predictive = prior if window.padded else summary.predictive
            filled = self._gated(filled, start, parameters, bounds, predictive)
            real = [node for node in filled if node.step >= window.padded]
            nodes = nodes[: -len(real)] + real
            fade, parameters, bounds = self._numbers(filled)

        holding = last.holding
        if choosing and (history.selector or inputs.held or holding.parameters):
            points = window.problem.gather(start.values, parameters, slice(None))
            holding = self._choose(nodes, summary, points, last, self._first_state(start))
        if holding.states or holding.parameters:
            values = self._first_state(start)
            window.set_prior(parameters, *hold(prior, holding, values, history.with_start(summary)))
            window.pin(bounds, parameters, holding)
        else:
            window.set_prior(parameters, prior.x, prior.P)

        estimate = Estimate(tuple(filled), prior, holding, fade, parameters, start)
        return Attempt(nodes, estimate, {}, bounds)

    def _first_state(self, start: Solution) -> Array:
        """Return x as `start` has it at the window's beginning, then the last estimate of p."""
        problem, state = self._window.problem, self._inputs.state.copy()
        first = problem.variables["x"][0, -1]
        state[: len(first)] = start.values.take(first) * problem.scaling.take(first)
        return state

    def _numbers(self, filled: list[Node]) -> tuple[Array | None, Array, Array]:
        """Return the window's fade, its parameters and its bounds."""
        window, inputs = self._window, self._inputs
        rows = np.array([node.row for node in filled])
        fade, tvp = window.fade(rows), inputs.tvp if window.padded else None
        parameters, bounds = window.fill(rows, inputs.bounds, tvp, fade)
        window.waive(bounds, filled)
        return fade, parameters, bounds

    def _gated(
        self, filled: list[Node], start: Solution, parameters: Array, bounds: Array, prior: Belief
    ) -> list[Node]:
        window, table = self._window, self._machinery.table
        points = window.problem.gather(start.values, parameters, slice(None))
        self._machinery.guesses.settle_point(points[-1])
        limits = table.physical(bounds[:, table.places[-1]], "end")
        transitions = window.transitions(points, filled, ())
        return self._machinery.screen.gate_window(filled, transitions, prior, limits)

    def _choose(
        self, nodes: list[Node], summary: Summary, points: Array, last: Estimate, values: Array
    ) -> Holding:
        preferred = last.holding.selected if last.window else ()
        chosen = choose(self._history, summary, nodes, points, self._inputs.held, preferred)
        return holding_for(self._history, summary, chosen, last.holding, values, self._covariance)
