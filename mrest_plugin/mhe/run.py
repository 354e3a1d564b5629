"""A run of the estimator: one step after another, each worked out in full before it counts."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.readings import Readings
from ..core.timeline import Timeline
from ..solver.programme import Solution
from ..solver.solvers import Solvers
from .arrival.choosing import choose, holding_for
from .arrival.costs import Arrival
from .arrival.history import History, new_node
from .arrival.posterior import Posterior
from .arrival.selector import Selector, hold
from .problem.guesses import Guesses
from .problem.window import Window
from .records import Belief, Estimate, Holding, Node


@dataclass(frozen=True)
class Machinery:
    """All that `setup()` builds. The arrival cost is None for the host's."""

    window: Window
    guesses: Guesses
    solvers: Solvers
    arrival: Arrival | None
    selector: Selector | None


class Inputs(NamedTuple):
    """What the user and the host's structures give a step.

    Attributes
    ----------
    recorded : ndarray
        The readings as they are in `data`.
    tvp, y : ndarray
        A row for each stage. `y` is None without a user's `y_fun`.
    state : ndarray
        The last estimate.
    guess : ndarray
        The host's `opt_x_num`.
    bounds : list of ndarray
        See `Window.fill`.
    held : tuple of int
        The entries of the state that the user holds.
    """

    readings: Readings
    recorded: Array
    u: Array
    tvp: Array
    p_set: Array
    y: Array | None
    state: Array
    guess: Array
    bounds: list[Array]
    held: tuple[int, ...]


class Step(NamedTuple):
    """A step that has been worked out: the timeline's newest nodes, the new one last."""

    nodes: list[Node]
    estimate: Estimate
    stats: dict[str, Any]


class Run:
    """The history and the last estimate, which is None before the first step."""

    def __init__(
        self,
        machinery: Machinery,
        initial: Belief,
        timeline: Timeline[Node],
        estimate: Estimate | None = None,
        stale: int | None = None,
    ) -> None:
        self._machinery, self._window = machinery, machinery.window
        self.history = History(
            self._window, machinery.arrival, machinery.selector, initial, timeline, stale
        )
        self.estimate, self._guesses = estimate, machinery.guesses
        self._posterior: Posterior | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Run:
        # Records are never modified, so the copy shares them.
        machinery, history = copy.deepcopy(self._machinery, memo), self.history
        timeline = copy.copy(history.timeline)
        return Run(machinery, history.initial, timeline, self.estimate, history.stale)

    def covariance(self) -> Array:
        """Return the covariance of the last estimate."""
        return self.posterior.P if self.estimate else self.history.initial.P

    @property
    def posterior(self) -> Posterior:
        assert self.estimate
        if self._posterior is None or self._posterior.estimate is not self.estimate:
            self._posterior = Posterior(self._window, self.estimate)
        return self._posterior

    def standing(self, nodes: list[Node]) -> tuple[list[Node], Belief, list[Node]]:
        """Return those of `nodes` that are behind the window, its prior, and the whole window."""
        assert self.estimate
        history = self.history
        recent = history.timeline.tail(history.reach)
        window = history.fill(recent[-self._window.problem.stages :], None)
        if self._window.padded:
            return [], self.estimate.prior, window
        return (
            [node for node in nodes if node.departure],
            history.behind(recent, len(recent)).belief,
            window,
        )

    def work_out(self, inputs: Inputs, settings: Any) -> Step:
        """Return the next step. Nothing changes until it is committed."""
        history, stages = self.history, self._window.problem.stages
        step = self._attempt(inputs, settings, history.stale)
        if self.estimate is None or self._window.padded or history.stale is not None:
            return step
        # A late reading inside the window shows what it does only once the window is solved.
        pairs = zip(
            reversed(self.estimate.window), history.timeline.tail(stages)[::-1], strict=False
        )
        amended = [now.step for then, now in pairs if then.row is not now.row]
        if amended and len(step.nodes) > stages:
            problem, last = self._window.problem, self.estimate.solution.values
            first, second = problem.variables["state"][:2]
            move = (step.estimate.solution.values[first] - last[second]) * problem.scaling[first]
            left = step.nodes[:-stages][amended[-1] - step.nodes[-1].step :]
            if history.outdated(left, [move] * len(left)):
                return self._attempt(inputs, settings, amended[-1])
        return step

    def _attempt(self, inputs: Inputs, settings: Any, stale: int | None) -> Step:
        """Return the next step, after solving those from `stale` on again."""
        window, history, timeline = self._window, self.history, self.history.timeline
        stages, now = window.problem.stages, timeline.last.step
        given, p_est = (inputs.u, inputs.tvp[-1], inputs.p_set), inputs.state[window.stage.n_x :]
        time, calls = timeline.next_time(settings.t_step), (inputs.readings,)
        node = new_node(window, time, now + 1, given, p_est, calls, inputs.recorded)
        again = 0 if stale is None else now + 1 - stale
        nodes = [*timeline.tail(history.reach + again), node]
        last = self.estimate or self._opening(inputs, nodes)
        if again:
            last = self._solve_steps_again(nodes, again, last, inputs, settings)
        elif self.estimate:
            last = self._with_guess(last, inputs.guess)
        history.depart(nodes, len(nodes), last)
        if inputs.y is not None:
            nodes[-stages:] = history.follow_y_fun(nodes[-stages:], inputs.y)
        return Step(nodes, *self._solve_window(nodes, last, inputs, settings))

    def commit(self, step: Step, settings: Any) -> None:
        history = self.history
        history.timeline.swap(1 - len(step.nodes), step.nodes[:-1])
        kept = settings.longest_delay + history.reach * settings.t_step
        history.timeline.append(step.nodes[-1], settings.t_step, kept)
        self.estimate, history.stale = step.estimate, None

    def _solve_window(
        self,
        nodes: list[Node],
        last: Estimate,
        inputs: Inputs,
        settings: Any,
        revising: bool = False,
        start: Solution | None = None,
    ) -> tuple[Estimate, dict[str, Any]]:
        """Solve the window that ends with the last of `nodes`. `last` is the one before it."""
        window, history, problem = self._window, self.history, self._window.problem
        summary = history.behind(nodes, len(nodes))
        filled = history.fill(nodes[-problem.stages :], None if revising else inputs.y)
        rows = np.array([each.row for each in filled])
        fade, tvp = window.fade(rows), inputs.tvp if window.padded else None
        parameters, bounds = window.fill(rows, inputs.bounds, tvp, fade)
        start = start or self._guesses.shifted(last.solution, nodes[-1], parameters)
        first = problem.variables["x"][0, -1]
        x_first = start.values.take(first) * problem.scaling.take(first)
        values = np.concatenate([x_first, inputs.state[len(first) :]])
        prior = Belief(values, history.initial.P) if window.padded else summary.belief

        holding = last.holding
        if not revising and (history.selector or inputs.held or holding.parameters):
            points = problem.gather(start.values, parameters, slice(None))
            preferred = holding.selected if self.estimate else ()
            chosen = choose(history, summary, nodes, points, inputs.held, preferred)
            holding = holding_for(history, summary, chosen, holding, values, self.covariance)
        if holding.states or holding.parameters:
            window.set_prior(parameters, *hold(prior, holding, values, history.with_start(summary)))
            window.pin(bounds, parameters, holding)
        else:
            window.set_prior(parameters, prior.x, prior.P)

        solution, stats = self._solve(start, parameters, bounds, settings)
        if not stats["success"]:  # the last solution may be what is wrong
            afresh = self._guesses.cold(start, parameters[: len(values)], rows, parameters, bounds)
            solution, stats = self._solve(afresh, parameters, bounds, settings)
        if not stats["success"]:
            solution = start
            self._guesses.settle(solution.values, parameters, slice(-1, None))
        elif holding.parameters:  # not only to the solver's tolerance
            places = problem.variables["state"][:, list(holding.parameters)]
            solution.values[places] = values[list(holding.parameters)] / problem.scaling[places]
        return Estimate(tuple(filled), prior, holding, fade, parameters, solution), stats

    def _solve_steps_again(
        self, nodes: list[Node], count: int, last: Estimate, inputs: Inputs, settings: Any
    ) -> Estimate:
        """Take the last `count` steps before the newest of `nodes` again, with today's readings.

        Where a window has no solution, the stage that it leaves behind stays as it was linearised.
        """
        history, problem, revised = self.history, self._window.problem, None
        first = max(len(nodes) - count, 2 if nodes[0].step == 0 else history.reach)
        # Where each stage was last estimated, and then where the window ended.
        in_window = problem.gather(last.solution.values, last.parameters, slice(None))
        path = [node.departure.transition.point for node in nodes if node.departure]
        path += list(in_window[len(path) + 1 - len(nodes) :])
        path.append(last.solution.values[problem.variables["state"][-1]])
        path[-1] = path[-1] * problem.scaling[problem.variables["state"][-1]]
        for end in range(first, len(nodes)):
            if end > first:
                history.depart(nodes, end, revised)
            recent, start = nodes[max(end - history.reach, 0) : end], None
            if revised is None:
                start = self._guesses.along(
                    [path[max(k, 0)] for k in range(end - problem.stages, end + 1)]
                )
            estimate, stats = self._solve_window(
                recent, revised or last, inputs, settings, True, start
            )
            revised = estimate if stats["success"] else None
        return revised or last

    def solve_again(
        self, guess: Array, host_parameters: Array, bounds: list[Array], settings: Any
    ) -> tuple[Estimate, dict[str, Any]]:
        """Solve the last step's problem with the host's parameters and bounds as they are now."""
        assert self.estimate
        window, parameters = self._window, self.estimate.parameters.copy()
        parameters[: len(host_parameters)] = host_parameters
        _, limits = window.fill(np.array([n.row for n in self.estimate.window]), bounds, None, None)
        window.pin(limits, parameters, self.estimate.holding)
        missing = np.isnan(parameters[window.problem.parameters["y"]])
        limits[:, window.problem.rows["y"][missing]] = [[-np.inf], [np.inf]]
        start = self._with_guess(self.estimate, guess).solution
        solution, stats = self._solve(start, parameters, limits, settings)
        return self.estimate._replace(parameters=parameters, solution=solution), stats

    def _solve(
        self, start: Solution, parameters: Array, bounds: Array, settings: Any
    ) -> tuple[Solution, dict[str, Any]]:
        once = self._window.stated_once(bounds, parameters)
        return self._machinery.solvers.solve(settings.solver, start, parameters, bounds, once)

    def _opening(self, inputs: Inputs, nodes: list[Node]) -> Estimate:
        """Return a window that ends at the start, and give the start the first step's inputs."""
        window, problem, initial = self._window, self._window.problem, self.history.initial
        variables, scaling = problem.variables, problem.scaling
        u, read = inputs.guess[variables["u"][-1]] * scaling[variables["u"][-1]], nodes[-1].row
        u = np.where(np.isnan(read[window.packer.at["guess"]]), u, read[window.packer.at["guess"]])
        given = u, inputs.tvp[max(len(inputs.tvp) - 2, 0)], inputs.p_set
        p_est = inputs.state[window.stage.n_x :]
        nodes[0] = new_node(window, nodes[0].time, 0, given, p_est, nodes[0].calls)
        rows = np.tile(nodes[0].row, (problem.stages, 1))
        parameters, bounds = window.fill(rows, inputs.bounds, None, None)
        holding = Holding(tuple(range(len(initial.x))), (), (), np.zeros((0, 0)))
        blank = Estimate(
            (), initial, holding, None, parameters, Solution(*np.zeros((3, problem.size)))
        )
        opening = self._with_guess(blank, inputs.guess)
        values, z = opening.solution.values, variables["z"]
        values[variables["u"]] = u / scaling[variables["u"]]
        if not window.padded:
            values[z] = np.clip(values[z], bounds[0, z], bounds[1, z])
            self._guesses.settle(values, parameters, slice(None))
        return opening

    def _with_guess(self, estimate: Estimate, guess: Array) -> Estimate:
        """Return `estimate` with what the user has written to `opt_x_num`."""
        if guess.base is estimate.solution.values:
            return estimate
        values, copies = estimate.solution.values.copy(), self._window.problem.variables["p"]
        values[copies] += guess[copies[-1]] - values[copies[-1]]
        values[: len(guess)] = guess
        return estimate._replace(solution=estimate.solution._replace(values=values))
