"""A run of the estimator: one step after another, each worked out in full before it counts."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.errors import MrestWarning
from ..core.jumps import combined
from ..core.readings import Innovation
from ..core.timeline import Timeline
from ..solver.programme import Solution
from .arrival.history import History, new_node
from .arrival.posterior import Posterior
from .arrival.start import Start
from .machinery import Machinery
from .problem.packing import NO_READINGS
from .records import Belief, Estimate, Holding, Inputs, Node, Summary
from .stepping.effort import Effort
from .stepping.forecast import forecast
from .stepping.splitting import Splitter
from .stepping.stepper import Stepper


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
        parts = machinery.arrival, machinery.selector, machinery.pulls, machinery.screen
        self.history = History(machinery.watcher, *parts, initial, timeline, stale)
        self.estimate, self._guesses = estimate, machinery.guesses
        self._posterior: Posterior | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Run:
        # Records are never modified, so the copy shares them.
        machinery, history = copy.deepcopy(self._machinery, memo), self.history
        timeline = copy.copy(history.timeline)
        return Run(machinery, history.initial, timeline, self.estimate, history.stale)

    def covariance(self) -> Array:
        """Return the covariance of the last estimate."""
        P = self.posterior.P if self.estimate else self.history.initial.P
        jumps = self.history.timeline.last.jumps
        return combined(jumps).covariance(P) if jumps else P

    def state(self) -> Array:
        """Return the last estimate, after the jumps of its instant."""
        history, estimate = self.history, self.estimate
        x = self._window.estimated_states(estimate)[-1] if estimate else history.initial.x
        jumps = history.timeline.last.jumps
        return combined(jumps).mean(x) if jumps else x

    def present(self, bounds: list[Array], settings: Any) -> Belief:
        """Return the belief of the newest state, given all that has come since the last step."""
        machinery, window = self._machinery, self._window
        _, prior, nodes = self.standing([], bounds)
        belief = self.posterior.newest(prior, nodes)
        if self.posterior.is_as_solved(prior, nodes) or window.padded or window.problem.extended:
            return belief
        estimate, effort = self._as_it_stands(prior, nodes), Effort(settings.solver, None, False)
        if stretch := machinery.reviser(self.history).solve([], estimate, bounds, effort):
            return belief._replace(x=machinery.table.physical(stretch.window.values[-1], "end"))
        return belief

    def start(self, u: Array, z: Array, bounds: list[Array]) -> Start:
        """Return what is known before the first step."""
        history, limits = self.history, self.history.table.state_limits(bounds)
        return Start(self._machinery, history.timeline.last, history.initial, u, z, limits)

    def _as_it_stands(self, prior: Belief, nodes: list[Node]) -> Estimate:
        assert self.estimate
        fade = self._window.fade(np.array([node.row for node in nodes]))
        return self.estimate._replace(window=tuple(nodes), prior=prior, fade=fade)

    def with_instant(
        self, t: Any, bounds: list[Array], settings: Any, jump: bool = False
    ) -> tuple[Run, int]:
        """Return the position of the time `t`, and this run or a copy with a step split for it."""
        history = self.history
        position, exists = history.find(t, settings, jump)
        if exists:
            return self, position
        assert self.estimate
        timeline = copy.copy(history.timeline)
        run = Run(self._machinery, history.initial, timeline, self.estimate, history.stale)
        run.estimate = Splitter(run.history, bounds).split(position, float(t), self.estimate)
        return run, position - 1

    def forecast(
        self,
        given: Sequence[tuple[Array, Array, Array]],
        belief: Belief,
        z: Array,
        bounds: list[Array],
        settings: Any,
    ) -> tuple[Array, Array, Array]:
        """Return the times, states and covariances after steps with the `given` u, tvp and p."""
        window, table, nodes = self._window, self._machinery.table, [self.history.timeline.last]
        dt = settings.t_step
        for k, each in enumerate(given, start=1):
            time, p_est = nodes[0].time + k * dt, belief.x[window.stage.n_x :]
            nodes.append(new_node(window, time, each, p_est, (NO_READINGS,), nodes[-1], 1.0))
        xs, Ps = forecast(self._machinery, belief, z, nodes[1:], table.state_limits(bounds))
        return np.array([node.time for node in nodes[1:]]), xs, Ps

    @property
    def posterior(self) -> Posterior:
        assert self.estimate
        if self._posterior is None or self._posterior.estimate is not self.estimate:
            self._posterior = Posterior(self._window, self.estimate)
        return self._posterior

    def standing(
        self, nodes: list[Node], bounds: list[Array]
    ) -> tuple[list[Node], Belief, list[Node]]:
        """Return those of `nodes` that are behind the window, its prior, and the whole window."""
        assert self.estimate
        history = self.history
        recent = history.timeline.tail(history.reach)
        window = history.fill(recent[-self._window.problem.stages :], None)
        padded, screen = self._window.padded, self._machinery.screen
        summary = Summary(self.estimate.prior) if padded else history.behind(recent, len(recent))
        prior = summary.belief
        if screen.concerns(window) and not self.posterior.is_as_solved(prior, window):
            limits = history.table.state_limits(bounds)
            window = self.posterior.gated(summary.predictive, window, screen, limits)
        return [node for node in nodes if node.departure and not padded], prior, window

    def innovations(
        self, since: float | None, linearised: bool, bounds: list[Array]
    ) -> list[Innovation]:
        """Return the records of the kept history from the time `since` on."""
        timeline = self.history.timeline
        wanted = timeline.since(since, self._window.t_step)
        if not wanted:
            return []
        count = len(wanted)
        if linearised:  # the first F reaches back to the record before
            while count < len(timeline) and not len(timeline[-count - 1].observation.rows):
                count += 1
        standing = self.standing(timeline.tail(count), bounds)
        records = self.posterior.innovations(*standing, linearised)
        return [record for record in records if record.time >= wanted[0].time]

    def smooth(self, bounds: list[Array], settings: Any) -> tuple[Array, Array, Array]:
        """Return the times, states and covariances of the kept history, solved as one problem."""
        assert self.estimate
        machinery, window, table = self._machinery, self._window, self._machinery.table
        departed, prior, nodes = self.standing(list(self.history.timeline), bounds)
        if window.padded:
            return self.posterior.smooth(departed, prior, nodes)
        estimate = self._as_it_stands(prior, nodes)
        reviser = machinery.reviser(self.history)
        effort = Effort(settings.solver, None, patient=True)
        stretch = reviser.solve(departed, estimate, bounds, effort)
        if stretch is None:
            message = "the kept history has no solution as a whole, so smooth() is linearised"
            warnings.warn(message, MrestWarning, stacklevel=4)
            times, xs, Ps = self.posterior.smooth(departed, prior, nodes)
            return times, np.clip(xs, *table.state_limits(bounds)), Ps

        posterior = self.posterior
        if machinery.faithful:  # the covariances are linearised along the solution too
            if departed and (absorbed := reviser.absorb(departed, stretch, effort)):
                departed, prior = absorbed, self.history.after(absorbed[-1]).belief
            solution = table.write(stretch.window, table.places, estimate.solution)
            estimate = estimate._replace(prior=prior, solution=solution, solved=True)
            posterior = Posterior(window, estimate)
        times, as_solved, Ps = posterior.smooth(departed, prior, nodes)
        xs = table.physical(np.vstack([stretch.departed.values, stretch.window.values]), "end")
        xs = xs[len(xs) - len(times) :]
        if window.problem.extended:  # the user's additions hold in the window
            xs[len(departed) :] = as_solved[len(departed) :]
        return times, xs, Ps

    def work_out(self, inputs: Inputs, settings: Any) -> Step:
        """Return the next step. Nothing changes until it is committed."""
        window, history, timeline = self._window, self.history, self.history.timeline
        effort = Effort(settings.solver, settings.max_step_time, patient=window.padded)
        given, p_est = (inputs.u, inputs.tvp[-1], inputs.p_set), inputs.state[window.stage.n_x :]
        dt, calls = inputs.dt or settings.t_step, (inputs.readings,)
        time, length = timeline.next_time(dt), dt / settings.t_step
        node = new_node(window, time, given, p_est, calls, timeline.last, length, inputs.recorded)
        history.look_back(inputs.usual_delay, settings.t_step)
        past = timeline.tail(history.reach)
        if self.estimate:
            last = self._with_guess(self.estimate, inputs.guess)
        else:
            past[0], last = self._opening(inputs, past[0], node)
        stepper = Stepper(self._machinery, history, inputs, effort, self.covariance)
        attempt = stepper.step(past, node, last)
        return Step(attempt.nodes, attempt.estimate, effort.total(attempt.stats))

    def commit(self, step: Step, settings: Any, dt: float) -> None:
        history = self.history
        history.timeline.swap(1 - len(step.nodes), step.nodes[:-1])
        kept = history.kept_time(settings.longest_delay, settings.t_step)
        history.timeline.append(step.nodes[-1], dt, kept, keep=history.reach + 1)
        self.estimate, history.stale = step.estimate, None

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
        window.waive(limits, self.estimate.window)
        effort = Effort(settings.solver, settings.max_step_time, patient=window.padded)
        once = window.stated_once(limits, parameters)
        solution, stats = effort.solve(self._machinery.solvers, start, parameters, limits, once)
        return self.estimate._replace(parameters=parameters, solution=solution), effort.total(stats)

    def _opening(self, inputs: Inputs, start: Node, first: Node) -> tuple[Node, Estimate]:
        """Return the `start` with the `first` step's inputs, and a window that ends with it."""
        window, problem, initial = self._window, self._window.problem, self.history.initial
        variables, scaling = problem.variables, problem.scaling
        u, read = inputs.guess[variables["u"][-1]] * scaling[variables["u"][-1]], first.row
        u = np.where(np.isnan(read[window.packer.at["guess"]]), u, read[window.packer.at["guess"]])
        given = u, inputs.tvp[max(len(inputs.tvp) - 2, 0)], inputs.p_set
        p_est = inputs.state[window.stage.n_x :]
        start = new_node(window, start.time, given, p_est, start.calls)._replace(jumps=start.jumps)
        rows = np.tile(start.row, (problem.stages, 1))
        parameters, bounds = window.fill(rows, inputs.bounds, None, None)
        holding = Holding(tuple(range(len(initial.x))), (), (), np.zeros((0, 0)))
        blank = Estimate(
            (), initial, holding, None, parameters, Solution(*np.zeros((3, problem.size)))
        )
        opening = self._with_guess(blank, inputs.guess)
        values, z = opening.solution.values, variables["z"]
        values[variables["u"]] = u / scaling[variables["u"]]
        if not window.padded:
            if window.stage.n_z_end:
                values[z[:, -1]] = values[z[:, -2]]
            values[z] = np.clip(values[z], bounds[0, z], bounds[1, z])
            self._guesses.settle(values, parameters, slice(None))
        return start, opening

    def _with_guess(self, estimate: Estimate, guess: Array) -> Estimate:
        """Return `estimate` with what the user has written to `opt_x_num`."""
        if guess.base is estimate.solution.values:
            return estimate
        values, copies = estimate.solution.values.copy(), self._window.problem.variables["p"]
        values[copies] += guess[copies[-1]] - values[copies[-1]]
        values[: len(guess)] = guess
        return estimate._replace(solution=estimate.solution._replace(values=values))
