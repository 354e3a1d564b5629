"""A run of the estimator: one step after another, each worked out in full before it counts."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.readings import Readings
from ..core.timeline import Timeline
from .arrival import Arrival
from .history import History, new_node
from .posterior import Posterior
from .programme import Solution
from .records import Belief, Estimate, Holding, Node, Summary
from .selector import Selector, hold, joint_with_start, start_given_state
from .solvers import Solvers
from .window import Window


@dataclass(frozen=True)
class Machinery:
    """All that `setup()` builds. The arrival cost is None for the host's."""

    window: Window
    solvers: Solvers
    arrival: Arrival | None
    selector: Selector | None


class Inputs(NamedTuple):
    """What the user and the host's structures give a step.

    Attributes
    ----------
    tvp, y : ndarray
        A row for each stage. `y` is None without a user's `y_fun`.
    state : ndarray
        The last estimate.
    guess : ndarray
        The host's `opt_x_num`.
    bounds : list of ndarray
        See `Window.bounds`.
    held : tuple of int
        The entries of the state that the user holds.
    """

    readings: Readings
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
    ) -> None:
        self._machinery, self._window = machinery, machinery.window
        self.history = History(
            self._window, machinery.arrival, machinery.selector, initial, timeline
        )
        self.estimate = estimate
        self._posterior: Posterior | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Run:
        # Records are never modified, so the copy shares them.
        timeline = copy.copy(self.history.timeline)
        return Run(
            copy.deepcopy(self._machinery, memo), self.history.initial, timeline, self.estimate
        )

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
        window = history.fill(history.timeline.tail(self._window.problem.stages), None)
        if self._window.padded:
            return [], self.estimate.prior, window
        return [node for node in nodes if node.departure], history.before_window().belief, window

    def work_out(self, inputs: Inputs, settings: Any) -> Step:
        """Return the next step. Nothing changes until it is committed."""
        window, history, machinery = self._window, self.history, self._machinery
        problem, timeline, n_x = window.problem, history.timeline, window.stage.n_x
        given, p_est = (inputs.u, inputs.tvp[-1], inputs.p_set), inputs.state[n_x:]
        time, step = timeline.next_time(settings.t_step), timeline.last.step + 1
        node = new_node(window, time, step, given, p_est, (inputs.readings,))
        nodes = [*timeline.tail(problem.stages), node]
        last = self.estimate or self._opening(inputs, nodes)
        previous = self._with_guess(last.solution, inputs.guess)

        summary = Summary(history.initial)
        if len(nodes) > problem.stages and (machinery.arrival or machinery.selector):
            point = problem.gather(last.solution.values, last.parameters, slice(0, 1))
            transition = window.transitions(point, nodes[:1], last.holding.parameters)[0]
            nodes[0] = history.depart(nodes[0], transition, last.prior)
            summary = history.summary(nodes[0])
        if inputs.y is not None:
            nodes[-problem.stages :] = history.follow_y_fun(nodes[-problem.stages :], inputs.y)
        filled = history.fill(nodes[-problem.stages :], inputs.y)

        rows = np.array([each.row for each in filled])
        fade = window.fade(rows)
        parameters, bounds = window.fill(
            rows, inputs.bounds, inputs.tvp if window.padded else None, fade
        )
        start = window.shifted(previous, nodes[-1], parameters)
        first = problem.variables["x"][0, -1]
        values = np.concatenate([start.values.take(first) * problem.scaling.take(first), p_est])
        prior = Belief(values, history.initial.P) if window.padded else summary.belief

        holding = last.holding
        if machinery.selector or inputs.held or holding.parameters:
            chosen = self._choose(inputs.held, summary, nodes, rows, start, parameters, holding)
            holding = self._holding(chosen, holding, values, summary)
        if holding.states or holding.parameters:
            window.set_prior(parameters, *hold(prior, holding, values, self._joint(summary)))
            window.pin(bounds, parameters, holding)
        else:
            window.set_prior(parameters, prior.x, prior.P)

        solution, stats = self._solve(start, parameters, bounds, settings)
        if not stats["success"]:
            solution = start
            window.settle(solution.values, parameters, slice(-1, None))
        elif holding.parameters:  # to the last bit
            places = problem.variables["state"][:, list(holding.parameters)]
            solution.values[places] = previous.values[places[-1]]
        return Step(
            nodes, Estimate(tuple(filled), prior, holding, fade, parameters, solution), stats
        )

    def commit(self, step: Step, settings: Any) -> None:
        selector, timeline = self._machinery.selector, self.history.timeline
        keep = 1 + max(self._window.problem.stages, (selector and selector.span) or 0)
        timeline.swap(1 - len(step.nodes), step.nodes[:-1])
        timeline.append(step.nodes[-1], settings.t_step, settings.longest_delay, keep)
        self.estimate = step.estimate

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
        start = self._with_guess(self.estimate.solution, guess)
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
        parameters, _ = window.fill(
            np.tile(nodes[0].row, (problem.stages, 1)), inputs.bounds, None, None
        )
        blank = Solution(*np.zeros((3, problem.size)))
        solution = self._with_guess(blank, inputs.guess)
        values = solution.values
        values[variables["u"]] = u / scaling[variables["u"]]
        if not window.padded:
            window.settle(values, parameters, slice(None))
        everything = tuple(range(len(initial.x)))
        holding = Holding(everything, (), (), np.zeros((0, 0)))
        return Estimate((), initial, holding, None, parameters, solution)

    def _with_guess(self, solution: Solution, guess: Array) -> Solution:
        """Return `solution` with what the user has written to `opt_x_num`."""
        if guess.base is solution.values:
            return solution
        values, copies = solution.values.copy(), self._window.problem.variables["p"]
        change = guess[copies[-1]] - values[copies[-1]]
        values[copies] += change
        values[: len(guess)] = guess
        return solution._replace(values=values)

    def _choose(
        self,
        held: tuple[int, ...],
        summary: Summary,
        nodes: list[Node],
        rows: Array,
        start: Solution,
        parameters: Array,
        before: Holding,
    ) -> tuple[int, ...]:
        """Return the entries of the state to estimate."""
        window, history, selector = self._window, self.history, self._machinery.selector
        size, stages = window.stage.n_state, window.problem.stages
        if not (selector and selector.enabled):
            return tuple(i for i in range(size) if i not in held)
        real = nodes[-1].step + (not window.padded)
        count = min(real, stages, selector.span or stages)
        points = window.problem.gather(start.values, parameters, slice(stages - count, None))
        window.stage.settle(points[-1:])
        outputs, jacobians = window.stage.linearise(points, by_state_only=True)
        states, rows = points[:, :size], rows[stages - count :]
        if (behind := min(real, selector.span or 0) - stages) > 0:
            older = [*history.timeline.tail(stages + behind - 1)[:-stages], nodes[0]]
            found = [node.departure.transition for node in older if node.departure]
            states = np.vstack([*(each.point[:size] for each in found), states])
            outputs = np.vstack([*(each.output for each in found), outputs])
            jacobians = np.concatenate([[each.A for each in found], jacobians])
            rows = np.vstack([*(node.row for node in older), rows])
        deviations = history.deviations(rows, nodes[-1].R)
        so_far = selector.extend(
            summary.sensitivities, history.initial, states, outputs, jacobians, deviations
        )
        return selector.choose(so_far.factor, held, before.selected if self.estimate else ())

    def _joint(self, summary: Summary) -> Belief:
        return summary.with_start or joint_with_start(self.history.initial, self._window.stage.n_x)

    def _holding(
        self, selected: tuple[int, ...], before: Holding, values: Array, summary: Summary
    ) -> Holding:
        """Return what is held now. `values` is the last estimate of the window's first state."""
        stage, selector = self._window.stage, self._machinery.selector
        states = tuple(i for i in range(stage.n_x) if i not in selected)
        parameters = tuple(i for i in range(stage.n_x, stage.n_state) if i not in selected)
        covariance, starts = before.covariance, before.starts
        if parameters != before.parameters:
            P = self.posterior.P if self.estimate else self.history.initial.P
            covariance = P[np.ix_(parameters, parameters)]
        if (
            states != before.states
            and selector
            and selector.span is None
            and not self._window.padded
        ):
            c, M, _ = start_given_state(self._joint(summary), stage.n_state)
            starts = c + M.dot(values)
            if before.starts is not None:
                starts[list(before.states)] = before.starts[list(before.states)]
        return Holding(selected, states, parameters, covariance, starts)
